"""The steps that a joint fit adds: reading the other evidence, and multiplying the likelihoods."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from nimble_lib.core.errors import TooLittleInformation
from nimble_lib.core.findings import Finding
from nimble_lib.fit_options import FitOptions
from nimble_lib.results.combining import Curve, join, open_curve
from nimble_lib.results.result import Result
from nimble_lib.table_fit import TableFit, estimate, read
from nimble_lib.table_list import is_several
from nimble_lib.tables.rotation_curve import CURVE_ROLES

# For a table that "df" cannot fit. Within 1σ of the outer slope lie the Milky Way's satellites (−2.5), its
# globular clusters (−3.5) and its halo stars.
ANY_DENSITY: dict[str, Any] = {"method": "direct", "density": "broken:-2,-3,4", "slope_error": 0.75}


def is_joint(source: Any, options: FitOptions) -> bool:
    """Whether the fit has more than one table of stars to go on."""
    return is_several(source) or options.rotation_curve is not None or options.masses is not None


def read_evidence(options: FitOptions) -> Curve:
    """What a joint fit takes besides its tables of stars."""
    columns = {role: text for role, text in (options.columns or {}).items() if role in CURVE_ROLES}
    return open_curve(options.rotation_curve, columns)


def estimate_for_joint_fit(table: TableFit, select_stars: Callable[[TableFit], TableFit]) -> TableFit:
    """Estimate a table's mass. If its velocities alone give none, it joins by the Jeans equation."""
    try:
        return estimate(table)
    except TooLittleInformation as refusal:
        if table.sample.kind != "sky" or table.options.method:
            raise
        reason = str(refusal).partition(". ")[0]
    table = select_stars(read(table.name, table.source, replace(table.options, **ANY_DENSITY)))
    finding = Finding(
        "density_marginalised",
        f"{reason}. So it joins by the Jeans equation, with its density's slope marginalised over "
        f"-3 +- {ANY_DENSITY['slope_error']}, and tells more of the profile's shape than of its level.",
        "If you know its density or its selection, give it in a TOML list of the tables.",
    )
    notes = table.notes | {"density_marginalised": True}
    return estimate(replace(table, notes=notes, findings=(*table.findings, finding)))


def join_tables(
    tables: list[TableFit], results: list[Result], evidence: Curve, options: FitOptions
) -> Result:
    """Multiply the likelihoods of the tables, whose checked fits are `results`, and of the `evidence`."""
    # Stars in substructure are not fitted, but they compare the calibrations as well as any.
    whole = {
        table.name: replace(result, stars=table.whole.stars) if table.on_sky else result  # type: ignore[arg-type]
        for table, result in zip(tables, results, strict=True)
    }
    joint = join(whole, evidence, int(options.seed))
    report = [line for name, result in whole.items() for line in (f"{name}:", *result.report, "")]
    return replace(_with_stars(joint, results), report=(*report, *joint.report))


def _with_stars(joint: Result, fits: list[Result]) -> Result:
    """Keep what the fits know of each star, one table after another."""
    counts = [len(fit.sky) for fit in fits]  # type: ignore[arg-type]

    def column(parts: list[Any]) -> Any:
        filled = [np.full(n, np.nan) if part is None else part for part, n in zip(parts, counts, strict=True)]
        return None if all(part is None for part in parts) else np.concatenate(filled)

    def joined(records: list[Any]) -> Any:
        kind = type(records[0])
        return kind(*(np.concatenate([getattr(one, each.name) for one in records]) for each in fields(kind)))

    populations = dict.fromkeys(name for fit in fits for name in fit.estimate.membership)
    estimate = replace(
        joint.estimate,
        membership={
            name: column([fit.estimate.membership.get(name) for fit in fits]) for name in populations
        },
        outlier_probability=column([fit.estimate.outlier_probability for fit in fits]),
    )
    clumps = [replace(fit.clumps, table=0 * fit.clumps.row + at) for at, fit in enumerate(fits) if fit.clumps]
    return replace(
        joint,
        estimate=estimate,
        rows=column([fit.rows for fit in fits]),
        sky=column([fit.sky for fit in fits]),
        clumps=joined(clumps) if clumps else None,
        stars=joined([fit.stars for fit in fits]) if all(fit.stars for fit in fits) else None,
        star_table=np.repeat(np.arange(len(fits)), counts),
    )
