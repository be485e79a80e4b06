"""Builds the table of systematic errors from the scores of many galaxies, and checks that it is up to date.

The scores come from `calibration.score`, with the labels "galaxy", "sample", "method" and "kind". They are
NaN wherever the stars did not constrain the mass. The column "correlation", (R, R), is the correlation of a
fit's own draws between radii. The optional column "other" is the part of a fit's systematic error that does
not come from the table. F is the number of fits, and R is the number of radii.
"""

from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from nimble_lib.core.data import band
from nimble_lib.core.units import Array
from nimble_lib.fitting import fit
from nimble_lib.mocks.accreted import lumpy_galaxy
from nimble_lib.paper.calibration import Scores
from nimble_lib.results.systematics import systematic_correlation

COVERAGE = 0.68
LEAST = 0.03  # a smaller systematic error would hide inside the ensemble's scatter, so none is claimed
FLOORS = ("floor", "particle_floor")  # for sky tables, and for error-free particles
PIVOT = 20.0  # kpc
# The logarithm of the fractional systematic error f is a parabola in ln(r / PIVOT). This is a weak prior on
# its constant, linear and quadratic coefficients.
PRIOR_MEAN = np.array([np.log(0.1), 0, 0])
PRIOR_WIDTH = np.array([1.0, 0.5, 0.25])
RADII_PER_TRIAL = 3  # errors at neighbouring radii are correlated, so about this many radii count as one
SOFTNESS = 0.1  # in ln f: the scale over which a score passes from missed to covered
RESAMPLES = 200
CLIP = 3.0  # errors are clipped at this many σ when a correlation is measured
# A table is stale if a value changes by more than both of these limits, which are roughly its uncertainty
# when it is measured from 30 galaxies.
LEAST_MOVE = 0.02
LEAST_RELATIVE_MOVE = 0.2
PROBE_MOVE = 0.25  # it is also stale if a probe's percentiles move by this fraction of its statistical error


def measure_systematics(
    scores: Scores, rng: np.random.Generator, outside: Scores | None = None
) -> dict[str, Any]:
    """Measure the table that `systematic_fraction` reads, apart from its "probes" entry.

    Parameters
    ----------
    scores : Scores
        Fits of several galaxies, all scored at the same radii.
    rng : numpy.random.Generator
        It resamples the galaxies. Each correlation is its mean over the resamples.
    outside : Scores, optional
        Fits of galaxies that the project did not make, with a row for each radius. They set the floor.

    Returns
    -------
    dict
        "radius" (R,) in kpc; "fraction", by method and kind, (R,); "correlation_length" in ln r; "shared",
        by the kind of pair; "uncertainty", the 1σ errors of those correlations; and "galaxies", their number.
        If `outside` is given, there is also an entry for each name in FLOORS, which gives the floor by
        method. "floor_without" then gives the same floors with each galaxy left out in turn.
    """
    radius = scores.array("radius")[0]
    galaxies = scores.distinct("galaxy")
    fraction: dict[str, dict[str, list[float]]] = {}
    for method in sorted(scores.distinct("method")):
        for kind in sorted(scores.where(method=method).distinct("kind"), key=lambda k: k != "particles"):
            # Wide intervals can hide a systematic error that a more precise fit reveals, so that fit sets a
            # minimum. For the paper's method it is the direct fit, which solves the same equation. For the
            # other methods it is their own fit of error-free particles.
            sharper = ("direct", kind) if method == "paper" else (method, "particles")
            least = fraction.get(sharper[0], {}).get(sharper[1], LEAST)
            needed = scores.where(method=method, kind=kind).needed_systematic()
            curve = _covering_curve(needed, radius, np.array(least))
            fraction.setdefault(method, {})[kind] = curve.round(3).tolist()

    fits = scores[scores["method"] != "paper"]  # the others' masses are positive, so they have a logarithm
    mass = 1 + fits.array("error")
    own = np.hypot(fits.half_width() / mass, fits.array("other") if "other" in fits.colnames else 0.0)
    errors = np.array([np.log(mass), own, [fraction[f["method"]][f["kind"]] for f in fits]])
    counts = rng.multinomial(len(galaxies), np.full(len(galaxies), 1 / len(galaxies)), RESAMPLES)
    weights = counts[:, [galaxies.index(name) for name in fits["galaxy"].tolist()]]
    lengths = _correlation_lengths(fits, errors, weights)
    shared = _shared(fits, errors, weights)
    floors = {} if outside is None else _floors(outside, radius, fraction)
    return floors | {
        "galaxies": len(galaxies),
        "radius": radius.tolist(),
        "fraction": fraction,
        "correlation_length": round(float(np.exp(np.log(lengths).mean())), 2),
        "shared": {pair: round(float(each.mean()), 2) for pair, each in shared.items()},
        "uncertainty": {
            name: round(float(each.std()), 2)
            for name, each in {"correlation_length": lengths, **shared}.items()
        },
    }


def _floors(outside: Scores, radius: Array, fraction: dict) -> dict[str, Any]:
    """The floors of each method for sky tables and for particles, and those with each galaxy left out."""
    found: dict[str, Any] = {"floor_without": {name: {} for name in FLOORS}}
    is_particles = outside["kind"] == "particles"
    for name, fits in zip(FLOORS, (outside[~is_particles], outside[is_particles]), strict=True):
        found[name] = {}
        for method in fraction:
            floors = _floor(fits.where(method=method), radius, fraction[method])
            found[name][method] = floors.pop("")
            found["floor_without"][name][method] = floors
    return found


def _floor(fits: Scores, radius: Array, fraction: dict[str, list[float]]) -> dict[str, float]:
    """The smallest floor on the systematic error with which a fraction COVERAGE of these fits hold the truth.

    The floor applies only where the ensemble's error is smaller. The key "" gives the floor from all the
    galaxies, and a galaxy's name gives the floor without that galaxy. The galaxies have equal weights, as do
    the samples within each galaxy.
    """
    if not len(fits):
        return {"": 0.0}
    usual = [np.interp(np.log(fit["radius"]), np.log(radius), fraction[fit["kind"]]) for fit in fits]
    needed = fits.needed_systematic()
    needed = np.where(needed > usual, needed, 0.0)
    order = np.argsort(needed)
    weight = fits.balanced("galaxy", "sample")[order]
    floors = {}
    for name in ["", *fits.distinct("galaxy")]:
        share = np.cumsum(np.where(fits["galaxy"][order] == name, 0, weight))
        enough = np.searchsorted(share, COVERAGE * share[-1])
        floors[name] = round(float(needed[order][enough]), 3) if share[-1] > 0 else 0.0
    return floors


def _covering_curve(needed: Array, radius: Array, least: Array) -> Array:
    """(R,): a smooth systematic error, nowhere below `least`, that covers a fraction COVERAGE of the scores.

    This is quantile regression, so an outlying fit counts for no more than any other miss.
    """
    scored = np.isfinite(needed)
    at = np.nonzero(scored)[1]
    log_needed = np.log(np.maximum(needed[scored], 1e-9))
    design = np.vander(np.log(radius / PIVOT), len(PRIOR_MEAN), increasing=True)

    def curve(terms: Array) -> Array:
        return np.hypot(least, np.exp(design @ terms))

    def cost(terms: Array) -> float:
        log_curve = np.log(curve(terms))[at]
        misses = SOFTNESS * np.logaddexp(0, (log_needed - log_curve) / SOFTNESS)
        # Dividing by q (1 − q) and multiplying by the density of ln(needed), about 0.3, makes this a −ln L.
        scale = 0.3 / (COVERAGE * (1 - COVERAGE) * RADII_PER_TRIAL)
        prior = np.sum(((terms - PRIOR_MEAN) / PRIOR_WIDTH) ** 2) / 2
        return float(scale * np.sum((1 - COVERAGE) * log_curve + misses) + prior)

    return curve(minimize(cost, PRIOR_MEAN).x)


def _correlation_lengths(fits: Scores, errors: Array, weights: NDArray[np.int64]) -> Array:
    """For each resample, the length that best explains how the errors correlate between radii.

    `errors` (3, F, R) holds the actual error of ln M, the sample's own uncertainty, and the table's
    systematic error. `weights` (resamples, F) gives how often each fit is drawn. The correlation that a fit's
    own draws explain is not systematic, so it is subtracted. A bias is systematic, so the mean error is not.
    """
    residual, own, systematic = np.nan_to_num(errors / np.hypot(errors[1], errors[2]))
    residual = np.clip(residual, -CLIP, CLIP)
    scored = (systematic > 0).astype(float)

    def total(first: Array, second: Array, factor: Array | float = 1.0) -> Array:
        return np.tensordot(weights, first[:, :, None] * second[:, None] * factor, 1)

    power = total(residual**2, scored)
    pairs = total(scored, scored)
    measured = pairs * total(residual, residual) / np.maximum(np.sqrt(power * power.swapaxes(1, 2)), 1e-12)
    left = measured - total(own, own, np.nan_to_num(fits.array("correlation")))
    lengths = np.geomspace(0.1, 5, 100)
    radius = fits.array("radius")[0]
    share = total(systematic, systematic)
    misfit = [
        np.sum((left - share * systematic_correlation(radius, x)) ** 2 / np.maximum(pairs, 1), axis=(1, 2))
        for x in lengths
    ]
    return lengths[np.argmin(misfit, axis=0)]


def _shared(fits: Scores, errors: Array, weights: NDArray[np.int64]) -> dict[str, Array]:
    """For each resample, the correlation ρ between the systematic errors of two samples of one galaxy.

    `combine` takes the variance of their difference to be σ₁² + σ₂² + f₁² + f₂² − 2 ρ f₁ f₂. ρ is chosen so
    that a fraction COVERAGE of the differences lie within one standard deviation. Both samples see the same
    substructure, and both intervals include it, so ρ can exceed 1. It is clipped to the range from 0 to 1.
    """
    error, own, systematic = errors
    found: dict[str, list[tuple[float, int]]] = {}
    for galaxy in fits.distinct("galaxy"):
        for i, j in combinations(np.flatnonzero(fits["galaxy"] == galaxy), 2):
            whole_sky = [fits["kind"][each] == "particles" for each in (i, j)]
            alike = fits["method"][i] == fits["method"][j]
            if fits["sample"][i] == fits["sample"][j] or (any(whole_sky) and not (all(whole_sky) and alike)):
                continue
            pair = "same selection" if all(whole_sky) else "same method" if alike else "different methods"
            spare = np.sum(own[[i, j]] ** 2 + systematic[[i, j]] ** 2, axis=0) - (error[i] - error[j]) ** 2
            most = spare / (2 * systematic[i] * systematic[j])
            found.setdefault(pair, []).extend((value, int(i)) for value in most[np.isfinite(most)])
    shared = {}
    for pair in sorted(pair for pair in found if found[pair]):
        most, index = map(np.array, zip(*found[pair], strict=True))
        drawn = [each for each in weights[:, index] if each.any()]
        shared[pair] = np.clip([np.quantile(np.repeat(most, each), 1 - COVERAGE) for each in drawn], 0, 1)
    return shared


def probe_fits() -> dict[str, list[list[float]]]:
    """Run a few quick fits of one fixed galaxy, which reveal any change in the mocks or in an estimator.

    Returns
    -------
    dict
        For each fit, an array (3, 2): the 16th, 50th and 84th percentiles of the ratio of the fitted mass to
        the true mass, at 15 and 40 kpc.
    """
    rng = np.random.default_rng(15)
    radius = np.array([15.0, 40.0])
    galaxy = lumpy_galaxy(rng)
    particles = galaxy.particles(3000, rng)
    stars = galaxy.survey(2000, rng, "bhb")
    results = {
        "direct, particles": fit(particles, cross_check=False),
        "paper, particles": fit(particles, method="paper"),
        "direct, density": fit(stars, density="broken:-2.3,-4.2,25", cross_check=False),
        "df, sky": fit(stars, method="df"),
    }
    truth = galaxy.enclosed_mass(radius)
    return {
        name: band(each.profile.mass_at(radius) / truth).round(4).tolist() for name, each in results.items()
    }


def stale_entries(stored: dict[str, Any], measured: dict[str, Any]) -> list[str]:
    """List the entries of a stored table that are out of date.

    Parameters
    ----------
    stored : dict
        The library's table.
    measured : dict
        The current "probes", from `probe_fits`, and optionally all that `measure_systematics` returns.

    Returns
    -------
    list of str
        The names of the entries that have moved. It is empty if the table is up to date.
    """
    stale = []
    for name, now in measured["probes"].items():
        then = np.array(stored["probes"].get(name, np.full((3, 2), np.nan)))
        if not np.all(np.abs(now - then) <= PROBE_MOVE * (then[2] - then[0]) / 2):
            stale.append(f"the probe {name}")
    if "fraction" not in measured:
        return stale
    if stored["radius"] != measured["radius"]:
        return [*stale, "the radii"]
    entries = {"the correlation length": (stored["correlation_length"], measured["correlation_length"])}
    for name, now in measured["shared"].items():
        entries[f"shared, {name}"] = (stored["shared"].get(name, np.nan), now)
    for floor in FLOORS:
        for method, now in measured.get(floor, {}).items():
            entries[f"{method}, {floor}"] = (stored[floor].get(method, np.nan), now)
    for method, kinds in measured["fraction"].items():
        for kind, now in kinds.items():
            entries[f"{method}, {kind}"] = (stored["fraction"].get(method, {}).get(kind, np.nan), now)
    for name, (then, now) in entries.items():
        allowed = np.maximum(LEAST_MOVE, LEAST_RELATIVE_MOVE * np.array(then))
        if not np.all(np.abs(np.subtract(now, then)) <= allowed):
            stale.append(name)
    return stale
