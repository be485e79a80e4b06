"""The methods' words for two corrections: cuts on velocity, and the Large Magellanic Cloud."""

from collections.abc import Iterator, Sequence
from typing import Any

from nimble_lib.results.files.escaping import escape
from nimble_lib.results.files.wording.phrases import KMS, for_each, listed, solar_masses
from nimble_lib.results.fitted_tables import FittedTable

QUOTED_RADII = (30.0, 50.0, 100.0)  # kpc: the LMC's effect on the mass is given at these


def velocity_cuts(table: FittedTable) -> Iterator[str]:
    limit = table.settings.get("speed_limit")
    cut = table.diagnostics.get("velocity_cut")
    if limit:
        yield f"The table was declared to be cut at a Galactocentric speed of {limit:g}~{KMS}."
    if cut:
        yield f"The likelihood allows for a {escape(cut['kind'])} cut at {cut['speed']:.0f}~{KMS}."


def lmc(tables: Sequence[FittedTable]) -> Iterator[str]:
    yield from for_each(tables, _lmc_treatment, _lmc_mass, _lmc_shift)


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
        yield f"The outer halo shows no significant reflex motion, so we {uncorrected}."
    elif record["outcome"] == "elsewhere":
        yield f"We {uncorrected}, because the outer halo drifts in another direction than its reflex would."
    else:
        yield (
            "We followed each tracer back for 2~Gyr through the tide of the Large Magellanic Cloud (LMC), "
            r"modelled as a rigid, truncated NFW sphere \citep{Vasiliev2021}, and used Liouville's theorem "
            "to weight the tracers so that they represent the undisturbed halo."
        )
        yield "Our masses exclude the LMC's own, and their errors include the uncertainty of the correction."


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


def _lmc_shift(table: FittedTable) -> Iterator[str]:
    shifts = table.diagnostics.get("lmc", {}).get("shift", ())
    changes = [f"${100 * shift:+.0f}$~per cent at {r:g}~kpc" for r, shift in shifts if r in QUOTED_RADII]
    if changes:
        yield f"The correction changes the enclosed mass by {listed(changes)}."
