"""How well a catalogue's velocities suit any halo at all, in a few milliseconds.

Every heliocentric velocity reflects the Sun's motion of 246 km/s, and a mistake of frame, unit or distance
spoils that pattern. The model is loose: it may rotate, drift and expand, its dispersions vary with radius and
direction, and its tails are heavy. Its score means nothing alone, and serves to compare readings of a table.
"""

from dataclasses import dataclass

import numpy as np

from nimble_lib.core.frames import Sun
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array

FREEDOM = 6  # of Student's t
STEPS = 6
# Priors in km/s: rotation about x, y and z; more about z among the inner stars, for a disc; drift; expansion.
MOTION_SPREADS = np.array([40.0, 40, 60, 120, 20, 20, 20, 20])
WRONG_FRAME_SPREAD = 300.0
# Priors on ln σ² = c₀ + c₁ q + (c₂ + c₃ q) ln(r / median r), where q is the squared cosine to the radius.
VARIANCE_CENTRES = np.array([2 * np.log(110), 0.5, -0.3, 0])
VARIANCE_SPREADS = np.array([1.5, 1.2, 0.5, 0.6])


@dataclass(frozen=True)
class Observed:
    """N stars in the table's own frame. The components are the line of sight, longitude and latitude."""

    basis: Array  # (3, N, 3): each component's direction, on Galactocentric axes
    distance: Array  # (N,)
    blur: Array  # (N,): the relative error of the distance
    motion: Array  # (3, N): km/s, mas/yr, mas/yr; NaN where missing
    error: Array  # (3, N)
    stretch: Array  # (3, N): the derivative of `motion` by the table's values
    weight: Array  # (N,): under 1 where stars crowd, since a stream's count as one


@dataclass(frozen=True)
class RoughHalo:
    score: float  # the log posterior at the MAP estimate, as a density in the table's values
    dispersion: Array  # (2,): tangential and radial, at the median radius
    frame_error: Array  # (2, 3): the velocity shared by all stars along the line of sight, and across it


def fit_rough_halo(stars: Observed, sun: Sun, free_frame: bool = False) -> RoughHalo:
    """With `free_frame`, each kind of velocity may also have an offset of any size and direction."""
    position = sun.position + stars.distance[:, None] * stars.basis[0]
    radius = np.linalg.norm(position, axis=1)
    outward = position / radius[:, None]
    radial = (stars.basis * outward).sum(axis=2)
    turning = np.cross(outward, stars.basis)
    inner = turning[..., 2] / (1 + (radius / 12) ** 2)
    effects = [turning, inner[..., None], stars.basis, radial[..., None]]
    spreads = MOTION_SPREADS
    if free_frame:
        effects += [stars.basis * np.array(kind)[:, None, None] for kind in ([1, 0, 0], [0, 1, 1])]
        spreads = np.r_[spreads, np.full(6, WRONG_FRAME_SPREAD)]
    s = np.broadcast_to(np.clip(np.log(radius / np.median(radius)), -2, 2), radial.shape)
    across = np.array([[0.0], [1], [1]])
    scale = 1 - across + across * KMS_PER_MASYR_KPC * stars.distance
    solar = stars.basis @ sun.velocity

    known = np.isfinite(stars.motion + stars.error)
    design = np.concatenate(effects, axis=2)[known]
    shape = np.stack([np.ones_like(s), radial**2, s, s * radial**2], axis=2)[known]
    velocity = (scale * stars.motion + solar)[known]
    noise = ((scale * stars.error) ** 2 + across * (stars.blur * solar) ** 2)[known]
    weight = np.broadcast_to(stars.weight, known.shape)[known]

    means = np.zeros(len(spreads))
    residual = velocity
    logs = VARIANCE_CENTRES.copy()
    logs[0] = np.log(max(np.median(velocity**2), 100))
    for _ in range(STEPS):  # reweighted least squares for the means, and Fisher scoring for the variances
        own = np.exp(shape @ logs)
        variance = own + noise
        trust = (FREEDOM + 1) / (FREEDOM + residual**2 / variance)
        weighted = design.T * (weight * trust / variance)
        means = np.linalg.solve(weighted @ design + np.diag(spreads**-2.0), weighted @ velocity)
        residual = velocity - design @ means
        squares = residual**2 / variance
        share = own / variance
        gradient = shape.T @ (weight * share * ((FREEDOM + 1) * squares / (FREEDOM + squares) - 1)) / 2
        information = (shape.T * (weight * share**2)) @ shape * FREEDOM / (2 * FREEDOM + 6)
        gradient -= (logs - VARIANCE_CENTRES) / VARIANCE_SPREADS**2
        step = np.linalg.solve(information + np.diag(VARIANCE_SPREADS**-2.0), gradient)
        logs += step / max(1, np.abs(step).max() / 1.5)
    variance = np.exp(shape @ logs) + noise
    each = -np.log(variance) / 2 - (FREEDOM + 1) / 2 * np.log1p(residual**2 / variance / FREEDOM)
    priors = np.sum((means / spreads) ** 2) + np.sum(((logs - VARIANCE_CENTRES) / VARIANCE_SPREADS) ** 2)
    return RoughHalo(
        float(weight @ (each + np.log(scale * stars.stretch)[known]) - priors / 2),
        np.exp(np.cumsum(logs[:2]) / 2),
        means[-6:].reshape(2, 3) if free_frame else np.zeros((2, 3)),
    )
