"""The steps that a joint fit adds: reading the other evidence, and multiplying the likelihoods."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from nimble_lib.core.errors import TooLittleInformation
from nimble_lib.core.findings import Finding
from nimble_lib.fit_options import FitOptions
from nimble_lib.results.combining import join
from nimble_lib.results.evidence import EVIDENCE_ROLES, Evidence, open_evidence
from nimble_lib.results.result import Result
from nimble_lib.table_fit import TableFit, estimate, read
from nimble_lib.table_list import is_several

# For a table that "df" cannot fit. Within 1σ of the outer slope lie the Milky Way's satellites (−2.5), its
# globular clusters (−3.5) and its halo stars.
ANY_DENSITY: dict[str, Any] = {"method": "direct", "density": "broken:-2,-3,4", "slope_error": 0.75}


def is_joint(source: Any, options: FitOptions) -> bool:
    """Whether the fit has more than one table of stars to go on."""
    return is_several(source) or options.rotation_curve is not None or options.masses is not None


def read_evidence(options: FitOptions) -> Evidence:
    """What a joint fit takes besides its tables of stars."""
    columns = {role: text for role, text in (options.columns or {}).items() if role in EVIDENCE_ROLES}
    baryons = options.host(on_sky=True).baryons
    return open_evidence(options.rotation_curve, options.masses, columns, baryons)


def estimate_for_joint_fit(table: TableFit, select_stars: Callable[[TableFit], TableFit]) -> TableFit:
    """Estimate a table's mass. If its velocities alone give none, it joins by the Jeans equation."""
    try:
        return estimate(table)
    except TooLittleInformation as refusal:
        if table.sample.kind != "sky" or table.options.method:
            raise
        reason = str(refusal).partition(". ")[0].replace("stars", "tracers")  # they may be clusters
    table = select_stars(read(table.name, table.source, replace(table.options, **ANY_DENSITY)))
    finding = Finding(
        "density_marginalised",
        f"{reason}. The table therefore joins by the Jeans equation, with its density's slope marginalised "
        f"over -3 +- {ANY_DENSITY['slope_error']}. It says more about the profile's shape than its level.",
        "If you know its density or its selection, give it in a TOML list of the tables.",
    )
    notes = table.notes | {"density_marginalised": True}
    return estimate(replace(table, notes=notes, findings=(*table.findings, finding)))


def join_tables(
    tables: list[TableFit], results: list[Result], evidence: Evidence, options: FitOptions
) -> Result:
    """Multiply the likelihoods of the tables, whose checked fits are `results`, and of the `evidence`."""
    fits = {table.name: result for table, result in zip(tables, results, strict=True)}
    host = options.host(on_sky=any(table.on_sky for table in tables))
    joint = join(fits, evidence, host, options.seed)
    report = [line for name, result in fits.items() for line in (f"{name}:", *result.report, "")]
    return replace(joint, report=(*report, *joint.report))
