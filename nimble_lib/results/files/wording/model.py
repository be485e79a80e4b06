"""The second paragraph of the methods: the model, its priors, and the corrections that it makes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from nimble_lib.core.calibration import DISTANCE_SCALE, SUN, SUN_ERROR
from nimble_lib.core.data import half_band
from nimble_lib.core.host import Host
from nimble_lib.estimators.priors import SLOPE_RADIUS
from nimble_lib.results.files.escaping import typewriter
from nimble_lib.results.files.wording.corrections import lmc, velocity_cuts
from nimble_lib.results.files.wording.phrases import KMS, MASYR, Topic, for_each, listed, span, with_error
from nimble_lib.results.fit_file import FitRecord
from nimble_lib.results.fitted_tables import FittedTable, fitted_tables

MODELS = {
    "df": r"We fitted a spherical potential and a distribution function $f(E, L)$ to each tracer's velocity "
    "given its position, which needs no selection function.",
    "direct": r"We fitted the spherical Jeans equation, with splines for the circular velocity and the "
    r"anisotropy, in a variant of the method of \citet{Rehemtulla2022}.",
    "paper": r"We fitted B-splines to the tracers' density and velocity dispersions, and took the mass from "
    r"the spherical Jeans equation, following \citet{Rehemtulla2022}.",
}
PARAMETERS = {  # the words for each calibration parameter, and its unit
    "distance_scale": ("the factor on the distances", ""),
    "distance_error_scale": ("the factor on the distance errors", ""),
    "pm_error_scale": ("the factor on the proper-motion errors", ""),
    "vlos_scatter": ("the scatter that the line-of-sight errors leave out", KMS),
    **{f"sun_{axis}": (rf"${axis.upper()}_\odot$", KMS) for axis in "uvw"},
    **{f"reflex_{axis}": ("each component of the outer halo's reflex motion", KMS) for axis in "xyz"},
    "vlos_zero_point": ("the zero point of the line-of-sight velocities", KMS),
    **dict.fromkeys(("pmra_zero_point", "pmdec_zero_point"), ("the proper motions' zero points", MASYR)),
    "rotation": ("the halo's rotation", KMS),
    "disc_share": ("the share of the thick disc", ""),
    "wrong_distance_share": ("the share at a wrong distance", ""),
    "outlier_share": ("the share of outliers", ""),
}
OWN_VALUES = (
    "distance_scale",
    "pm_error_scale",
    "vlos_scatter",
    "rotation",
    "disc_share",
    "wrong_distance_share",
)
JEANS_SWITCHES = {"streaming": "rotation", "reflex": "a bulk motion of the halo", "outliers": "outliers"}
DF_SWITCHES = {  # it always allows for all three, so these only add to what is reported
    "streaming": "the axis of the halo's rotation",
    "reflex": "its reflex motion at each radius",
    "outliers": "each tracer's chance of being an outlier",
}


def describe_model(result: FitRecord) -> Iterator[str]:
    tables = fitted_tables(result)
    joint = "inputs" in result.diagnostics
    topics: list[Topic] = [_method, _flattening, _switches, partial(_density, result)]
    if joint:
        topics.append(_given_knots)
    yield from for_each(tables, *topics, velocity_cuts, _marginalised, _held, _fitted_values)
    yield from _fitted_sun(tables)
    if joint:
        yield "We multiplied the likelihoods of all the inputs, with one potential and one prior on it."
    yield from _potential(result)
    yield from lmc(tables)


def _method(table: FittedTable) -> Iterator[str]:
    yield MODELS[table.method]


def _flattening(table: FittedTable) -> Iterator[str]:
    if table.method != "df" or "host" not in table.settings:
        return
    baryons = Host.from_record(table.settings["host"]).flattening_baryons(table.on_sky)
    if baryons.discs:
        source = rf"\citet{{{baryons.citation}}}" if baryons.citation else typewriter(baryons.name)
        yield f"The energies allow for the flattening of the potential by the discs of {source}."


def _switches(table: FittedTable) -> Iterator[str]:
    switches = DF_SWITCHES if table.method == "df" else JEANS_SWITCHES
    chosen = [words for switch, words in switches.items() if table.settings.get(switch)]
    if chosen:
        yield f"We also {'derived' if table.method == 'df' else 'allowed for'} {listed(chosen)}."


def _has_density_prior(result: FitRecord, table: FittedTable) -> bool:
    """The broad prior on the density counts once in a joint fit, with one of its tables."""
    settings = result.settings
    return table.name == settings.get("density_prior_from", settings.get("prior_from", table.name))


def _density(result: FitRecord, table: FittedTable) -> Iterator[str]:
    has_prior = _has_density_prior(result, table)
    settings = table.settings
    source = settings.get("density_source", "prior")
    if settings.get("density"):
        given = f"{_profile(settings)}, with an error of {settings['slope_error']:g} on each slope"
        if settings.get("density_marginalised"):
            yield "The data could not fix a distribution function, so we marginalised over the density."
        if table.method == "df":
            yield f"We tied the density that $f$ implies to a measured one, which we took to be {given}."
        else:
            yield f"We took the tracers' density to be {given}."
    elif table.method != "df":
        yield "We fitted the tracers' density to their counts."
    elif source == "counts":
        yield "We tied the density that $f$ implies to the density of the tracers' own counts."
    elif source == "prior" and has_prior and settings.get("kind") == "sky" and settings.get("density_prior"):
        slopes = [rf"${mean:g}\pm{sigma:g}$ at {r:g}~kpc" for r, mean, sigma in settings["density_prior"]]
        yield (
            f"The prior on the logarithmic slope of the density that $f$ implies is {listed(slopes)}, where "
            "the tracers reach."
        )
    else:
        yield "We put no prior on the density that $f$ implies."
    worst = table.diagnostics.get("density", {}).get("worst")
    if worst and source in ("measured", "counts"):
        change = with_error(worst["change"], worst["error"])
        yield (
            f"The velocities disagree most with that density {span(worst['inner'], worst['outer'])}, where "
            f"they would change its slope by {change}."
        )


def _profile(settings: dict[str, Any]) -> str:
    """A given density in words."""
    density = settings["density"]
    log_radius = np.array(density["log_radius"])
    radius = np.exp(log_radius)
    log_value = np.array(density["log_value"])
    slopes = np.diff(log_value) / np.diff(log_radius)
    if np.ptp(slopes) < 1e-6:
        return f"a power law of slope ${slopes[0]:.3g}$"
    if len(slopes) == 2:
        inner, outer = slopes
        return f"a power law whose slope breaks from ${inner:.3g}$ to ${outer:.3g}$ at {radius[1]:.3g}~kpc"
    name = f" of {typewriter(settings['density_name'])}" if settings.get("density_name") else ""
    mean_slope = (log_value[-1] - log_value[0]) / (log_radius[-1] - log_radius[0])
    return f"the profile{name}, whose mean slope {span(radius[0], radius[-1])} is ${mean_slope:.2f}$"


def _given_knots(table: FittedTable) -> Iterator[str]:
    if table.settings.get("knots"):
        inner, outer, count = table.settings["knots"]
        yield f"We chose {count:g} knots for the splines, {span(inner, outer)}."


def _potential(result: FitRecord) -> Iterator[str]:
    knots = result.diagnostics.get("knots")
    leading = result.inputs.get(result.settings.get("prior_from", "")) or next(iter(result.inputs.values()))
    if isinstance(knots, dict) and knots.get("speed"):
        radii = knots["speed"]
        chosen = ", which we chose" if result.settings.get("knots") else ""
        yield (
            f"The logarithm of the circular velocity is a spline under a smoothness prior, with {len(radii)} "
            f"knots {span(radii[0], radii[-1])}{chosen}."
        )
    elif result.settings.get("knots"):
        yield from _given_knots(fitted_tables(result)[0])
    elif knots:
        radii = next(iter(knots.values())) if isinstance(knots, dict) else knots
        yield f"The splines have {len(radii)} knots {span(radii[0], radii[-1])}."
    slope = leading.get("slope_prior") or leading.get("priors", {}).get("slope")
    if slope:
        where = "" if result.halo is None else f" at {SLOPE_RADIUS:g}~kpc"
        yield rf"The prior on its logarithmic slope{where} is ${slope[0]:g}\pm{slope[1]:g}$."


def _words(parameter: str) -> tuple[str, str]:
    return PARAMETERS.get(parameter, (typewriter(parameter), ""))


def _priors(settings: dict[str, Any]) -> dict[str, tuple[float, float]]:
    """The mean and the 1σ of each calibration parameter's prior."""
    priors = {"distance_scale": settings.get("distance_scale", DISTANCE_SCALE)}
    if settings.get("sun_error"):
        priors |= zip(SUN, zip(settings["sun"]["velocity"], settings["sun_error"], strict=True), strict=True)
    priors |= settings.get("priors", {})
    return {name: (mean, sigma) for name, (mean, sigma) in priors.items() if sigma > 0}


def _marginalised(table: FittedTable) -> Iterator[str]:
    """For df, the fitted parameters. For the Jeans equation, those whose priors widen the errors."""
    settings = table.settings
    if table.method == "df":
        priors = _priors(settings)
        phrases = []
        for name in dict.fromkeys([*PARAMETERS, *table.fitted]):
            if name in table.fitted and name != "lmc_mass":
                words, unit = _words(name)
                phrases.append(
                    f"{words} ({with_error(*priors[name], unit=unit)})" if name in priors else words
                )
        if phrases:
            brackets = (
                " these quantities, with their priors in brackets:" if priors.keys() & table.fitted else ""
            )
            yield f"We marginalised over{brackets} {listed(phrases)}."
    elif table.on_sky and "distance_scale" in settings:
        mean, sigma = settings["distance_scale"]
        sun_error = ", ".join(f"{each:g}" for each in settings.get("sun_error") or SUN_ERROR)
        if mean != DISTANCE_SCALE[0]:
            yield f"We multiplied the distances by {mean:g}."
        yield (
            f"We did not fit the calibration, but carried errors of {100 * sigma / mean:.3g}~per cent in the "
            f"distances and $({sun_error})$~{KMS} in the Sun's velocity into the systematic error."
        )


def _held(table: FittedTable) -> Iterator[str]:
    """What the user kept df from fitting."""
    if table.method != "df":
        return
    settings = table.settings
    held = dict(settings.get("fixed", {}))
    mean, sigma = settings.get("distance_scale", DISTANCE_SCALE)
    if sigma == 0:
        held["distance_scale"] = mean
    for index, width in enumerate(settings.get("sun_error") or ()):
        if width == 0:
            held[SUN[index]] = settings["sun"]["velocity"][index]
    if held:
        values = [
            f"{_words(name)[0]} at ${value:g}$~{_words(name)[1]}".rstrip("~") for name, value in held.items()
        ]
        yield f"We held {listed(values)}."


def _value(name: str, table: FittedTable) -> str:
    words, unit = _words(name)
    draws = table.fitted[name]
    error = float(half_band(draws))
    return f"{words} is {with_error(float(np.median(draws)), error, unit)}"


def _fitted_values(table: FittedTable) -> Iterator[str]:
    values = [_value(name, table) for name in OWN_VALUES if name in table.fitted]
    if values:
        yield f"We find that {listed(values)}."


def _fitted_sun(tables: list[FittedTable]) -> Iterator[str]:
    """All the tables share one Sun."""
    for table in tables:
        values = [_value(name, table) for name in SUN if name in table.fitted]
        if values:
            yield f"In the fitted velocity of the Sun, {listed(values)}."
            return
