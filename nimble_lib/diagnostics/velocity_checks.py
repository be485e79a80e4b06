"""Posterior predictive checks of a Jeans fit: the stars' positions and errors, with model velocities."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, pdtrc

from nimble_lib.core.findings import Finding
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import (
    CLIP,
    FALSE_ALARM,
    RADIUS,
    Checked,
    Comparison,
    binned_mean,
    radial_bins,
    thinning,
)
from nimble_lib.diagnostics.motion_checks import check_motions
from nimble_lib.estimators.estimate import Settings
from nimble_lib.estimators.jeans.halo_model import Halo
from nimble_lib.estimators.jeans.likelihood import Likelihood
from nimble_lib.estimators.jeans.nodes import Placement, StarFrames
from nimble_lib.estimators.jeans.outliers import tail_factors

LEAST_PREDICTED = 50_000
TAIL_LEVELS = np.array([4.0, 9.0, 16.0, 25.0, 50.0, 100.0])  # of a star's summed squared residuals
OUTLIER = 40.0  # summed squared residuals that a Gaussian gives once in 100 million


def check_velocities(
    likelihood: Likelihood, halo: Halo, settings: Settings, rng: np.random.Generator
) -> Checked:
    """The dispersions, the mean motions and the tails."""
    some = thinning(len(likelihood.frames))
    frames = likelihood.frames.select(some)
    weight = likelihood.weight[some]
    odds_factor = np.ones(len(likelihood.frames))
    if likelihood.outliers and halo.outlier_shape is not None:
        odds_factor = likelihood.outliers.precision_factor(halo.outlier_shape[0])
    copies = max(1, min(LEAST_PREDICTED // len(frames), 50))
    origin = np.tile(np.arange(len(frames)), copies)
    predicted = simulate(frames.select(origin), halo, likelihood.grid, rng, odds_factor[some][origin])
    offset, spread, at = residuals(frames, halo, likelihood.grid)
    seen = offset / spread
    simulated = residuals(predicted, halo, likelihood.grid)[0].reshape(3, copies, -1) / spread[:, None]
    judged = np.where(_resolved(frames, at), spread, np.inf)  # which gives the others no weight
    excess = np.clip(seen, -CLIP, CLIP) - np.clip(simulated, -CLIP, CLIP).mean(axis=1)
    checks = (
        _dispersions(seen, simulated, spread, frames, at, weight),
        check_motions(excess, judged, frames.basis, at.radial, at.s, settings, on_sky=True, weight=weight),
        _tails(seen, simulated, settings, weight),
    )
    comparisons = [each for panels, _ in checks for each in panels]
    return comparisons, [each for _, findings in checks for each in findings]


def _mean_velocity(frames: StarFrames, at: Placement, halo: Halo, grid: Array) -> Array:
    """W × r̂ + T in each star's basis, (3, N)."""
    mean = np.zeros_like(at.velocity)
    for name, vector in halo.motions.items():
        local = np.einsum("nij,jn->in", frames.basis, [np.interp(at.s, grid, part) for part in vector[0]])
        mean += np.cross(local, at.radial, axis=0) if name == "rotation" else local
    return mean


def _variances(at: Placement, halo: Halo, grid: Array) -> tuple[Array, Array]:
    return np.interp(at.s, grid, halo.radial_variance[0]), np.interp(at.s, grid, halo.tangential_variance[0])


def simulate(
    frames: StarFrames, halo: Halo, grid: Array, rng: np.random.Generator, odds_factor: Array
) -> StarFrames:
    """Draw each star's true distance given its measured one, then its velocity, then the errors."""
    count = len(frames)
    # ρ D³ is nearly a power law across the error, so it only shifts the Gaussian N(μ_obs | μ).
    up = frames.placed(frames.modulus + frames.modulus_error)
    down = frames.placed(frames.modulus - frames.modulus_error)
    rise = np.diff(np.interp([down.s, up.s], grid, halo.log_density[0]), axis=0)[0]
    shift = np.clip((rise + 3 * np.log(up.distance / down.distance)) / 2, -3, 3)
    modulus = frames.modulus + frames.modulus_error * (shift + rng.standard_normal(count))
    widening = np.ones(count)
    tails = np.ones(count)
    if halo.log_odds is not None and halo.outlier_shape is not None:
        odds = odds_factor * np.exp(np.interp(frames.placed(frames.modulus).s, grid, halo.log_odds[0]))
        nearer, wider, tail_share = halo.outlier_shape[0, :3]
        outlier = rng.random(count) < odds / (1 + odds)
        modulus -= np.where(outlier, 5 * np.log10(nearer) + frames.modulus_error * shift, 0)
        widening = np.where(outlier, wider, 1)
        tails = np.where(outlier, tail_factors(frames.known.sum(axis=1), tail_share, rng), 1)
    at = frames.placed(modulus)
    radial, tangential = np.sqrt(_variances(at, halo, grid)) * widening * tails
    normal = rng.standard_normal((3, count))
    velocity = tangential * normal + (radial - tangential) * (normal * at.radial).sum(axis=0) * at.radial
    velocity += _mean_velocity(frames, at, halo, grid)
    motion = velocity.T - frames.project(np.array(frames.sun.velocity))
    motion[:, 1:] /= at.distance[:, None]
    motion += tails[:, None] * np.sqrt(frames.variance) * rng.standard_normal((count, 3))
    return replace(frames, motion=np.where(frames.known, motion, 0))


def residuals(frames: StarFrames, halo: Halo, grid: Array) -> tuple[Array, Array, Placement]:
    """Each velocity less the model's mean, and its expected spread, both (3, N), at the measured distance."""
    at = frames.placed(frames.modulus)
    radial, tangential = _variances(at, halo, grid)
    spread = np.sqrt(tangential + (radial - tangential) * at.radial**2 + at.variance)
    offset = np.where(frames.known.T, at.velocity - _mean_velocity(frames, at, halo, grid), 0)
    return offset, spread, at


def _resolved(frames: StarFrames, at: Placement) -> np.ndarray:
    """Where a distance error could carry a star past the Galactic centre, its predicted draws are poor."""
    return np.exp(at.s) > 3 * at.distance * frames.modulus_error * np.log(10) / 5


def _dispersions(
    seen: Array, simulated: Array, spread: Array, frames: StarFrames, at: Placement, weight: Array
) -> Checked:
    edges = radial_bins(at.s)
    bins = np.searchsorted(edges, at.s)
    count = len(edges) + 1
    copies = simulated.shape[1]
    centre = np.exp(binned_mean(bins, at.s, count)[0])
    resolved = binned_mean(bins, _resolved(frames, at).astype(float), count)[0] > 0.9
    panels = []
    faults = []
    for label, axes in (("line of sight", slice(0, 1)), ("sky plane", slice(1, 3))):
        known = frames.known[:, axes.start]
        squares = np.minimum(seen[axes] ** 2, CLIP**2).mean(axis=0)[known]
        predicted_squares = np.minimum(simulated[axes] ** 2, CLIP**2).mean(axis=0)[:, known]
        observed = binned_mean(bins[known], squares, count, weight[known])[0]
        expected, error = binned_mean(
            np.tile(bins[known], copies), predicted_squares.ravel(), count, np.tile(weight[known], copies)
        )
        error *= np.sqrt(copies + 1)
        scale = binned_mean(bins[known], spread[axes].mean(axis=0)[known], count)[0]
        observed = scale * np.sqrt(observed)
        error = scale * error / (2 * np.sqrt(expected))
        expected = scale * np.sqrt(expected)
        panels.append(Comparison("dispersion [km/s]", label, RADIUS, centre, observed, error, expected))
        sigmas = np.nan_to_num((observed - expected) / error)
        excess = np.nan_to_num(observed / expected - 1)
        off = resolved & (4 * count * ndtr(-np.abs(sigmas)) < FALSE_ALARM) & (np.abs(excess) > 0.05)
        faults += [(abs(sigmas[i]), label, centre[i], excess[i]) for i in np.flatnonzero(off)]
    if not faults:
        return panels, []
    _, label, radius, excess = max(faults)
    message = f"the dispersions do not fit: near {radius:.3g} kpc, that in the {label} is {excess:+.0%} off."
    remedy = "Check the stated errors and the distances, try more --knots, or remove known streams."
    return panels, [Finding("dispersions", message, remedy, "symptom", {"radius": radius, "excess": excess})]


def _tails(seen: Array, simulated: Array, settings: Settings, weight: Array) -> Checked:
    copies = simulated.shape[1]
    squares = (seen**2).sum(axis=0)
    replicas = (simulated**2).sum(axis=0).ravel()
    observed = np.where(squares > TAIL_LEVELS[:, None], weight, 0).sum(axis=1)
    predicted = np.where(replicas > TAIL_LEVELS[:, None], np.tile(weight, copies), 0).sum(axis=1)
    axis = "squared residual above"
    expected = predicted / copies
    panel = Comparison("stars in the tails", "", axis, TAIL_LEVELS, observed, np.sqrt(observed), expected)
    generous = (predicted + 2 * np.sqrt(predicted) + 1) / copies  # the predicted count is uncertain
    matters = (observed - generous) * TAIL_LEVELS > 0.02 * seen.shape[1]  # about 1% of the kinetic energy
    rare = len(TAIL_LEVELS) * pdtrc(np.maximum(observed - 1, 0), generous) < FALSE_ALARM
    off = matters & rare & (observed > 1.5 * generous)
    extreme = squares[squares > max(OUTLIER, 1.5 * replicas.max())]
    if off.any():
        worst = np.flatnonzero(off)[-1]
        stars = observed[worst]
        level = TAIL_LEVELS[worst]
        expected = expected[worst]
    elif extreme.sum() >= 0.02 * len(squares):  # in a small sample, one outlier is enough to move the mass
        stars = len(extreme)
        level = np.floor(np.sqrt(extreme.min())) ** 2
        expected = 0.0
    else:
        return [panel], []
    message = (
        f"the velocities have heavy tails: {stars:.0f} of the stars lie more than {np.sqrt(level):.0f} sigma "
        f"out, where the model expects {expected:.0f}. They inflate the mass, and may be at wrong distances."
    )
    remedy = "Clean the sample, and check the stated errors." if settings.outliers else "Add --outliers."
    numbers = {"observed": stars, "expected": expected, "sigma": np.sqrt(level)}
    return [panel], [Finding("heavy_tails", message, remedy, "cause", numbers)]
