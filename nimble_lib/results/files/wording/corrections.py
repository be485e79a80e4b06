"""The methods' words for two corrections: cuts on velocity, and the Large Magellanic Cloud."""

from collections.abc import Iterator, Sequence
from typing import Any

from nimble_lib.results.files.wording.phrases import (
    KMS,
    for_each,
    listed,
    signed_per_cent,
    solar_masses,
    with_error,
)
from nimble_lib.results.fitted_tables import FittedTable

QUOTED_RADII = (10.0, 30.0, 50.0, 100.0)  # kpc: the LMC's effect on the mass is given at these


def velocity_cuts(table: FittedTable) -> Iterator[str]:
    limit = table.settings.get("speed_limit")
    cut = table.diagnostics.get("velocity_cut")
    if limit:
        contradicted = "speed_limit_contradicted" in table.findings
        found = ", but its velocities contradict that" if contradicted else ""
        yield f"The sample was declared to be cut at a Galactocentric speed of {limit:g}~{KMS}{found}."
    if cut and "edges" in cut:
        yield (
            "The likelihood allows for a cut on velocity, which we fitted: it keeps "
            f"{listed(map(_edge, cut['edges']))}, and lets {100 * cut['leak']:.1f}~per cent of the other "
            "tracers through."
        )
    elif cut:  # an older release did not fit it
        yield f"The likelihood allows for a {cut['kind']} cut at {cut['speed']:.0f}~{KMS}."


def _edge(edge: dict[str, Any]) -> str:
    side = "below" if edge["upper"] else "above"
    limit = with_error(edge["speed"], edge["error"], KMS)
    return f"a {edge['measure']} {side} {limit} (with an edge {edge['width']:.0f}~{KMS} wide)"


def lmc(tables: Sequence[FittedTable]) -> Iterator[str]:
    yield from for_each(tables, _lmc_treatment, _lmc_mass)
    yield from _lmc_shifts(tables)


def _lmc_treatment(table: FittedTable) -> Iterator[str]:
    record = table.diagnostics.get("lmc")
    choice = table.settings.get("host", {}).get("lmc", "none")
    uncorrected = "did not correct for the Large Magellanic Cloud (LMC)"
    if choice == "none" or record is None:
        if record and record["outcome"] == "ignored":
            yield f"We {uncorrected}, although the outer halo shows its reflex."
        elif choice != "none":
            yield f"The tracers are unlike the Milky Way's halo, so we {uncorrected}."
        elif table.on_sky:
            yield f"We {uncorrected}."
    elif record["outcome"] == "not_shown":
        yield f"The tracers show no significant reflex motion, so we {uncorrected}."
    elif record["outcome"] == "elsewhere":
        yield f"We {uncorrected}, because the outer halo drifts in another direction than its reflex would."
    elif record["outcome"] == "refused":
        yield f"We {uncorrected}, because the tracers could not be fitted once they were weighted for it."
    else:
        yield (
            "We followed each tracer back for 2~Gyr through the tide of the Large Magellanic Cloud (LMC), "
            r"modelled as a rigid, truncated NFW sphere \citep{Vasiliev2021}, and used Liouville's theorem "
            "to weight the tracers so that they represent the undisturbed halo."
        )
        yield "Our masses exclude the LMC's own, and their errors include those of this correction."


def _lmc_mass(table: FittedTable) -> Iterator[str]:
    record = table.diagnostics.get("lmc")
    if record is None or record["outcome"] != "corrected":
        return
    whole = _interval(record["mass"])
    inner = _interval(record["mass_inside_50_kpc"])
    if record["choice"] == "auto":
        yield f"The reflex of the outer halo gives the LMC a mass of {whole}, with {inner} inside 50~kpc."
    else:
        yield f"We fixed the LMC's mass at {whole}, with {inner} inside 50~kpc."


def _interval(percentiles: Any) -> str:
    low, middle, high = percentiles
    return solar_masses(middle, middle - low, high - middle)


def _lmc_shifts(tables: Sequence[FittedTable]) -> Iterator[str]:
    """What the correction did to the mass: for several tables, the least and the most."""
    shifts = [pair for table in tables for pair in table.diagnostics.get("lmc", {}).get("shift", ())]
    changes = []
    for radius in QUOTED_RADII:
        values = [shift for at, shift in shifts if at == radius]
        if values:
            ends = dict.fromkeys([signed_per_cent(min(values)), signed_per_cent(max(values))])
            changes.append(f"{' to '.join(ends)}~per cent at {radius:g}~kpc")
    if changes:
        whose = "the enclosed mass" if len(tables) == 1 else "the masses that the tables give alone"
        yield f"The correction changes {whose} by {listed(changes)}."
