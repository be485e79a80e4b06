"""Posterior predictive draws: the observed stars' places and errors, with velocities from the model."""

from dataclasses import replace

import numpy as np

from nimble_lib.core.units import Array
from nimble_lib.estimators.jeans.halo_model import Halo
from nimble_lib.estimators.jeans.nodes import Placement, StarFrames
from nimble_lib.estimators.jeans.outliers import tail_factors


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
    up, down = (frames.placed(frames.modulus + side * frames.modulus_error) for side in (1, -1))
    rise = np.diff(np.interp([down.s, up.s], grid, halo.log_density[0]), axis=0)[0]
    shift = np.clip((rise + 3 * np.log(up.distance / down.distance)) / 2, -3, 3)
    modulus = frames.modulus + frames.modulus_error * (shift + rng.standard_normal(count))
    widening = tails = np.ones(count)
    if halo.log_odds is not None and halo.outlier_shape is not None:
        odds = odds_factor * np.exp(np.interp(frames.placed(frames.modulus).s, grid, halo.log_odds[0]))
        outlier, (nearer, wider, tail_share) = (
            rng.random(count) < odds / (1 + odds),
            halo.outlier_shape[0, :3],
        )
        modulus -= outlier * (5 * np.log10(nearer) + frames.modulus_error * shift)
        widening = np.where(outlier, wider, 1)
        tails = np.where(outlier, tail_factors(frames.known.sum(axis=1), tail_share, rng), 1)
    at = frames.placed(modulus)
    radial, tangential = np.sqrt(_variances(at, halo, grid)) * widening * tails
    normal = rng.standard_normal((3, count))
    velocity = tangential * normal + (radial - tangential) * (normal * at.radial).sum(axis=0) * at.radial
    motion = (velocity + _mean_velocity(frames, at, halo, grid)).T - frames.project(
        np.array(frames.sun.velocity)
    )
    motion[:, 1:] /= at.distance[:, None]
    motion += tails[:, None] * np.sqrt(frames.variance) * rng.standard_normal((count, 3))
    return replace(frames, motion=np.where(frames.known, motion, 0))


def residuals(frames: StarFrames, halo: Halo, grid: Array) -> tuple[Array, Array, Placement]:
    """Each velocity less the model's mean, and its expected spread, both (3, N), at the measured distance."""
    at = frames.placed(frames.modulus)
    radial, tangential = _variances(at, halo, grid)
    spread = np.sqrt(tangential + (radial - tangential) * at.radial**2 + at.variance)
    return frames.known.T * (at.velocity - _mean_velocity(frames, at, halo, grid)), spread, at
