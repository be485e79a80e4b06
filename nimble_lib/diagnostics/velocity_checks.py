"""Do the observed velocities look like simulated ones: their dispersions, mean motions and tails?"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc, ndtr, pdtrc

from nimble_lib.core.frames import Sun
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import FALSE_ALARM, Comparison, binned_mean, radial_bins
from nimble_lib.diagnostics.symptoms import FASTEST_REFLEX, MISREAD
from nimble_lib.estimators.estimate import Settings

if TYPE_CHECKING:  # these load Numba, which an error-free fit does without
    from nimble_lib.estimators.jeans.halo_model import Halo
    from nimble_lib.estimators.jeans.likelihood import Likelihood
    from nimble_lib.estimators.jeans.nodes import Placement, StarFrames

MOST_STARS = 100_000  # evenly thinned to this many
LEAST_PREDICTED = 50_000
CLIP = 4.0  # residuals are cut here, in standard deviations, so that the tails speak only in their own check
TAIL_LEVELS = np.array([4.0, 9.0, 16.0, 25.0, 50.0, 100.0])  # of a star's summed squared residuals
WILD = 40.0  # summed squared residuals that a Gaussian gives once in 100 million
LEAST_MOTION = 0.1  # of the dispersion: a slower mean motion changes the mass by under 1%
LEAST_BLEND = 0.2  # the same for motions that cannot be told apart, as an r.m.s. over all the velocities
USUAL_MOTION = 100.0  # km/s: a prior that keeps what the data cannot see out of a quoted speed
# km/s. Beyond these a motion is a symptom of a mistake, which a flag would only hide.
FASTEST_MOTION = {"rotation": 300.0, "reflex": FASTEST_REFLEX, "expansion": 300.0}
RADIUS = "radius [kpc]"
MOTION_WARNINGS = {
    "rotation": "the stars rotate about the Galactic centre, at up to {:.0f} km/s beyond the model.",
    "reflex": "the stars drift together, at up to {:.0f} km/s beyond the model, as from the LMC's reflex or "
    "a wrong solar motion.",
    "expansion": "the stars move inward or outward together, at up to {:.0f} km/s, so they are not in "
    "equilibrium.",
}
ABSURD_MOTIONS = {
    "rotation": "the stars seem to rotate faster than any orbit",
    "reflex": "the stars seem to drift together far faster than the LMC could make them",
    "expansion": "the stars seem to move inward or outward together faster than any orbit",
}
FLAGS = {"rotation": "streaming", "reflex": "reflex"}


def check_velocities(
    likelihood: Likelihood, halo: Halo, settings: Settings, rng: np.random.Generator
) -> tuple[list[Comparison], list[str]]:
    from nimble_lib.diagnostics.posterior_predictive import residuals, simulate

    some = slice(None, None, 1 + len(likelihood.frames) // MOST_STARS)
    frames, odds_factor = likelihood.frames.select(some), np.ones(len(likelihood.frames))
    if likelihood.outliers and halo.outlier_shape is not None:
        odds_factor = likelihood.outliers.precision_factor(halo.outlier_shape[0])
    copies = max(1, min(LEAST_PREDICTED // len(frames), 50))
    origin = np.tile(np.arange(len(frames)), copies)
    predicted = simulate(frames.select(origin), halo, likelihood.grid, rng, odds_factor[some][origin])
    offset, spread, at = residuals(frames, halo, likelihood.grid)
    seen = offset / spread
    simulated = residuals(predicted, halo, likelihood.grid)[0].reshape(3, copies, -1) / spread[:, None]
    judged = np.where(_resolved(frames, at), spread, np.inf)  # which gives the others no weight
    parts = [
        _dispersions(seen, simulated, spread, frames, at),
        check_motions(seen, simulated, judged, frames.basis, at.radial, at.s, settings),
        _tails(seen, simulated, settings),
    ]
    warnings = [text for part in parts for text in part[1]]
    # Misplaced stars also widen the dispersions and carry a false drift, so their warning stands alone. So
    # does that of a mistake in the table, which no flag mends.
    if any(text.endswith(MISREAD) for text in warnings):
        warnings = parts[1][1]
    elif parts[2][1] and not settings.outliers:
        warnings = parts[2][1]
    return [panel for part in parts for panel in part[0]], warnings


def _resolved(frames: StarFrames, at: Placement) -> np.ndarray:
    """Where a distance error could carry a star past the Galactic centre, its predicted draws are poor."""
    return np.exp(at.s) > 3 * at.distance * frames.modulus_error * np.log(10) / 5


def _dispersions(
    seen: Array, simulated: Array, spread: Array, frames: StarFrames, at: Placement
) -> tuple[list[Comparison], list[str]]:
    edges = radial_bins(at.s)
    bins, count, copies = np.searchsorted(edges, at.s), len(edges) + 1, simulated.shape[1]
    centre = np.exp(binned_mean(bins, at.s, count)[0])
    resolved = binned_mean(bins, _resolved(frames, at).astype(float), count)[0] > 0.9
    panels, faults = [], []
    for label, axes in (("line of sight", slice(0, 1)), ("sky plane", slice(1, 3))):
        known = frames.known[:, axes.start]
        squares = np.minimum(seen[axes] ** 2, CLIP**2).mean(axis=0)[known]
        predicted_squares = np.minimum(simulated[axes] ** 2, CLIP**2).mean(axis=0)[:, known]
        observed = binned_mean(bins[known], squares, count)[0]
        expected, error = binned_mean(np.tile(bins[known], copies), predicted_squares.ravel(), count)
        error *= np.sqrt(copies + 1)
        scale = binned_mean(bins[known], spread[axes].mean(axis=0)[known], count)[0]
        observed, error, expected = scale * np.sqrt([observed, error**2 / (4 * expected), expected])
        panels.append(Comparison("dispersion [km/s]", label, RADIUS, centre, observed, error, expected))
        sigmas, excess = np.nan_to_num((observed - expected) / error), np.nan_to_num(observed / expected - 1)
        off = resolved & (4 * count * ndtr(-np.abs(sigmas)) < FALSE_ALARM) & (np.abs(excess) > 0.05)
        faults += [(abs(sigmas[i]), label, centre[i], excess[i]) for i in np.flatnonzero(off)]
    if not faults:
        return panels, []
    _, label, radius, excess = max(faults)
    return panels, [
        f"the dispersions do not fit: near {radius:.3g} kpc, that in the {label} is {excess:+.0%} off the "
        "model. Check the stated errors and the distances, try more --knots, or remove known streams."
    ]


def check_motions(
    seen: Array,
    simulated: Array | None,
    spread: Array,
    basis: Array,
    radial: Array,
    s: Array,
    settings: Settings,
) -> tuple[list[Comparison], list[str]]:
    """Regress the residuals (3, N) on rotation, drift and expansion at once, in the inner and outer halo.

    On part of the sky these mimic one another, so each is tested with the others free. Distance errors
    turn the Sun's motion into a small false drift; the `simulated` residuals (3, copies, N) have it too.
    """
    ends = np.quantile(s, [0.1, 0.95])
    outer = np.clip((s - ends[0]) / (ends[1] - ends[0]), 0, 1)
    axes = basis.transpose(2, 1, 0)  # each Galactocentric axis in each star's basis: (axis, component, N)
    effects = np.concatenate([np.cross(axes, radial[None], axis=1), axes, radial[None]]) / spread
    design = (effects[:, None] * np.array([1 - outer, outer])[:, None]).reshape(14, 3, -1)
    flat = design.reshape(14, -1)
    response = np.linalg.pinv(flat @ flat.T, rcond=1e-10, hermitian=True)
    excess = np.clip(seen, -CLIP, CLIP) - (
        0 if simulated is None else np.clip(simulated, -CLIP, CLIP).mean(axis=1)
    )
    speeds = response @ (flat @ excess.ravel())
    scores = (design * excess).sum(axis=1)
    covariance = response @ (scores @ scores.T) @ response
    panels, warnings, absurd = [], [], []
    for name, part in (("rotation", slice(0, 6)), ("reflex", slice(6, 12)), ("expansion", slice(12, 14))):
        # Without proper motions, say, some directions of rotation are all but unseen, and fit any speed.
        errors = covariance[part, part]
        shrink = np.linalg.inv(np.eye(len(errors)) + errors / USUAL_MOTION**2)
        size = np.linalg.norm((shrink @ speeds[part]).reshape(-1, 2), axis=0)
        variance = np.diag(shrink @ errors @ shrink).reshape(-1, 2)
        noise = np.sqrt(variance.sum(axis=0))
        panels.append(
            Comparison(
                "mean motion left [km/s]",
                name,
                RADIUS,
                np.exp(ends),
                size,
                np.sqrt(variance.mean(axis=0)),
                noise,
            )
        )
        chi_squared = speeds[part] @ np.linalg.pinv(errors, hermitian=True) @ speeds[part]
        if chdtrc(len(speeds[part]), chi_squared) < FALSE_ALARM and size.max() > LEAST_MOTION * np.median(
            spread.min(axis=0)
        ):
            if size.max() - 2 * noise[size.argmax()] > FASTEST_MOTION[name]:
                absurd.append(f"{ABSURD_MOTIONS[name]}, so the mass is likely wrong. {MISREAD}")
            untried = name in FLAGS and not getattr(settings, FLAGS[name])
            remedy = (
                f"Add --{FLAGS[name]}."
                if untried
                else "Remove known streams and shells, and check the velocities."
            )
            warnings.append(f"{MOTION_WARNINGS[name].format(size.max())} {remedy}")
    pattern = speeds @ flat  # the residuals that the three motions account for together
    if (
        not warnings
        and pattern @ pattern > LEAST_BLEND**2 * np.isfinite(spread).sum()
        and chdtrc(len(speeds), speeds @ np.linalg.pinv(covariance, hermitian=True) @ speeds) < FALSE_ALARM
    ):
        warnings.append(
            "the stars rotate, drift or expand together, and these data cannot tell which. Check that the "
            "velocities are in the frame that is assumed, and remove known streams and disc stars."
        )
    if _follow_the_sun(excess, effects):
        absurd = [
            "the stars drift together at much of the Sun's own speed, along its path. That is the mark of a "
            f"wrong frame or wrong distances, and no halo's motion, so the mass is likely wrong. {MISREAD}"
        ]
    return panels, absurd[:1] or warnings


def _follow_the_sun(excess: Array, effects: Array) -> bool:
    """Does either kind of velocity have half of the Sun's motion too much or too little, rotation allowed?"""
    solar = np.tensordot(Sun().velocity, effects[3:6], 1)
    kinds = solar * np.array([[1, 0, 0], [0, 1, 1]])[..., None]
    design = np.concatenate([kinds, USUAL_MOTION * effects[:3]])
    flat = design.reshape(5, -1)
    response = np.linalg.inv(flat @ flat.T + np.eye(5))
    share, error = (response @ flat @ excess.ravel())[:2], np.sqrt(np.diag(response))[:2]
    return bool(np.any((np.abs(share) > 0.45) & (2 * 2 * ndtr(-np.abs(share) / error) < FALSE_ALARM)))


def _tails(seen: Array, simulated: Array, settings: Settings) -> tuple[list[Comparison], list[str]]:
    copies = simulated.shape[1]
    observed = ((seen**2).sum(axis=0) > TAIL_LEVELS[:, None]).sum(axis=1).astype(float)
    predicted = ((simulated**2).sum(axis=0).ravel() > TAIL_LEVELS[:, None]).sum(axis=1)
    panel = Comparison(
        "stars in the tails",
        "",
        "squared residual above",
        TAIL_LEVELS,
        observed,
        np.sqrt(observed),
        predicted / copies,
    )
    generous = (predicted + 2 * np.sqrt(predicted) + 1) / copies  # the predicted count is uncertain
    weighty = (observed - generous) * TAIL_LEVELS > 0.02 * seen.shape[1]  # about 1% of the kinetic energy
    off = (
        weighty
        & (observed > 1.5 * generous)
        & (len(TAIL_LEVELS) * pdtrc(np.maximum(observed - 1, 0), generous) < FALSE_ALARM)
    )
    remedy = "Clean the sample, and check the stated errors." if settings.outliers else "Add --outliers."
    if not off.any():  # in a small sample, one wild star is enough to move the mass
        squares = (seen**2).sum(axis=0)
        wild = squares[squares > max(WILD, 1.5 * (simulated**2).sum(axis=0).max())]
        if wild.sum() < 0.02 * len(squares):
            return [panel], []
        return [panel], [
            f"the velocities have heavy tails: the wildest star lies {np.sqrt(wild.max()):.0f} sigma out, "
            f"beyond all the simulated ones, and inflates the mass. {remedy}"
        ]
    worst = np.flatnonzero(off)[-1]
    return [panel], [
        f"the velocities have heavy tails: {observed[worst]:.0f} stars lie more than "
        f"{np.sqrt(TAIL_LEVELS[worst]):.0f} sigma out, where the model expects "
        f"{predicted[worst] / copies:.0f}. Some may be at wrong distances. {remedy}"
    ]
