"""The steps of `fit` that allow for the LMC: leave the Clouds out, and refit with their tide undone."""

from dataclasses import replace
from typing import Any

import numpy as np

from nimble_lib.core.data import Catalogue
from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.units import Array
from nimble_lib.lmc.companions import find_companions
from nimble_lib.lmc.correction import Correction, could_be_milky_way, log_shift, without_reflex
from nimble_lib.lmc.inference import STRONG
from nimble_lib.lmc.tracers import Tracers
from nimble_lib.table_fit import TableFit, estimate, require_stars

SHIFT_RADII = np.array([10.0, 20.0, 30.0, 50.0, 70.0, 100.0])  # kpc: the shift of the mass is recorded here
LEAST_DRIFT = 15.0  # km/s: a slower reflex is too small to matter, wherever it points
MOST_TENSION = 3.0  # standard deviations by which a chosen mass may differ from the one that the stars show


def leave_out_clouds(table: TableFit) -> TableFit:
    """Leave out the Clouds and the satellites that came with them, unless substructure is to be kept."""
    sample = table.sample
    if not isinstance(sample.stars, Catalogue) or sample.method == "paper" or table.options.keep_clumps:
        return table
    found = find_companions(sample.stars)
    if not found:
        return table
    rows = {name: sample.rows[index].tolist() for name, index in found.items()}
    kept = np.ones(len(sample.stars), bool)
    kept[np.concatenate(list(found.values()))] = False
    names = [name if len(each) == 1 else f"{name} ({len(each)} rows)" for name, each in rows.items()]
    line = f"Left out, because they arrived with the Magellanic Clouds: {', '.join(names)}."
    sample = replace(sample.select(kept), report=(*sample.report, line))
    table = replace(table, sample=sample, diagnostics=table.diagnostics | {"lmc_companions": rows})
    require_stars(table, " besides the Magellanic Clouds and their satellites")
    return table


def correct_for_lmc(tables: list[TableFit]) -> list[TableFit]:
    """Find the one LMC that all the tables show, and refit each of them without its effect."""
    tracers = {index: found for index, table in enumerate(tables) if (found := _tracers(table)) is not None}
    if not tracers:
        return tables
    first = tables[min(tracers)]
    rng = np.random.default_rng([first.options.seed, 1])  # so that the tables' own draws do not change
    correction = Correction(list(tracers.values()), first.settings.host.lmc, rng)
    tables = list(tables)
    for position, index in enumerate(tracers):
        table = tables[index]
        record = correction.record()
        findings = _findings(record, correction) if position == 0 else []
        if correction.outcome == "corrected":
            try:
                table, changes = _refitted(table, correction, position)
            except (InputError, np.linalg.LinAlgError) as refusal:
                changes = {"outcome": "refused"}
                findings.append(_refusal(refusal))
            record |= changes
        if correction.choice != "none":
            table = _with_lmc_mass(table, correction.draws.mass)
        diagnostics = table.diagnostics | {"lmc": record}
        tables[index] = replace(table, diagnostics=diagnostics, findings=(*table.findings, *findings))
    return tables


def _tracers(table: TableFit) -> Tracers | None:
    """The table's stars, if they could feel the LMC. A simulation's do only if the user says so."""
    sample = table.sample
    if sample.method == "paper" or (not table.on_sky and table.options.lmc is None):
        return None
    tracers = Tracers.of(sample.stars, sample.survey.sun, table.settings, table.estimate)
    if could_be_milky_way(tracers):
        return tracers
    if isinstance(table.settings.host.lmc, str):
        return None
    raise InputError(
        f"The radii or the velocities in {table.name} are not those of the Milky Way's halo, so it cannot be "
        "corrected for the LMC. Check the units, or leave --lmc out."
    )


def _refitted(table: TableFit, correction: Correction, position: int) -> tuple[TableFit, dict[str, Any]]:
    """The table with its weighted fit, and the record of what that changed."""
    sample = table.sample
    fits_counts = sample.kind == "survey" or (sample.kind == "particles" and sample.method != "df")
    weight = correction.weights(position, by_radius=not fits_counts)
    stars = sample.stars.with_weight(weight if sample.stars.weight is None else weight * sample.stars.weight)
    start = table.start
    if sample.method == "df":  # it always fits the reflex
        start = table.estimator.solution()
    elif not table.settings.reflex:
        stars = without_reflex(stars, sample.survey.sun, correction.reflex)
    options = table.options
    if options.checkpoint:  # the second chain must not overwrite the first
        options = replace(options, checkpoint=f"{options.checkpoint}.lmc")
    refit = estimate(replace(table, sample=replace(sample, stars=stars), start=start, options=options))
    before = table.estimate.profile
    radius = SHIFT_RADII[np.isfinite(before.mass_at(SHIFT_RADII)[0])]
    farthest = np.array_split(weight[correction.tables[position].stars.row], 4)[-1]
    changes = {
        "shift": np.c_[radius, np.expm1(log_shift(before, refit.estimate.profile, radius))].tolist(),
        "effective_share": float(farthest.mean() ** 2 / (farthest**2).mean()),
    }
    answer = correction.with_uncertainty(table.estimate, refit.estimate)
    return replace(table, estimator=refit.estimator, estimate=answer), changes


def _refusal(error: Exception) -> Finding:
    """The weights cost some of the stars' effective number, which a marginal table cannot spare."""
    reason = str(error).partition(". ")[0]
    message = (
        "the mass is not corrected for the LMC, and is likely too high beyond 30 kpc. With the correction's "
        f"weights, the fit was refused: {reason}."
    )
    return Finding("lmc_refit_refused", message, "Add stars, or give their density and use --method direct.")


def _with_lmc_mass(table: TableFit, masses: Array) -> TableFit:
    answer = table.estimate
    calibration = answer.calibration[0] if answer.calibration else {}
    calibration = calibration | {"lmc_mass": masses[: len(answer.profile.mass)]}
    return replace(table, estimate=replace(answer, calibration=(calibration,)))


def _findings(record: dict[str, Any], correction: Correction) -> list[Finding]:
    """Where the stars and the user's choice disagree."""
    measured = record["measured_reflex"]
    predicted = record["predicted_reflex"]
    posterior = correction.posterior
    seen = (
        f"the outer halo moves at {measured['speed']:.0f} +- {measured['error']:.0f} km/s towards "
        f"l = {measured['l']:.0f}, b = {measured['b']:.0f}"
    )
    numbers = {"speed": measured["speed"], "l": measured["l"], "b": measured["b"]}
    if record["outcome"] == "ignored" and posterior.evidence.lmc > STRONG:
        numbers["lmc_mass"] = posterior.quantile(0.5)
        message = (
            f"{seen}, as it would after the arrival of an LMC of {numbers['lmc_mass']:.1e} Msun. That was "
            "not corrected for, so the mass beyond 30 kpc is likely too high."
        )
        return [Finding("lmc_ignored", message, "Use --lmc auto.", numbers=numbers)]
    if record["outcome"] == "elsewhere" and record["choice"] == "auto" and measured["speed"] > LEAST_DRIFT:
        message = (
            f"{seen}, but the LMC would move it towards l = {predicted['l']:.0f}, b = {predicted['b']:.0f}. "
            "So the mass was not corrected for the LMC."
        )
        remedy = (
            "Check the Sun's velocity and the zero points, and remove known streams. To correct for the LMC "
            "all the same, give its mass, as with --lmc 1.5e11."
        )
        return [Finding("reflex_not_lmc", message, remedy, "symptom", numbers)]
    chosen = record["outcome"] == "corrected" and record["choice"] != "auto"
    if chosen and (sigmas := correction.tension()) > MOST_TENSION:
        message = (
            f"{seen}, but an LMC of {record['model_mass']:.1e} Msun would move it at "
            f"{predicted['speed']:.0f} km/s towards l = {predicted['l']:.0f}, b = {predicted['b']:.0f}. "
            "Weights for the wrong LMC bias the mass."
        )
        return [
            Finding("lmc_mass_disfavoured", message, "Use --lmc auto.", numbers=numbers | {"sigma": sigmas})
        ]
    return []
