"""The mean motion of error-free particles, W(r) × r̂ + T(r), by least squares."""

from dataclasses import dataclass

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import log_knots, trimmed_range
from nimble_lib.estimators.jeans.halo_model import MOTION_KNOTS

MOST_PARTICLES = 200_000  # evenly thinned to this many, which measure the motion to better than 1% of σ


@dataclass(frozen=True)
class MeanMotion:
    """Vector splines, constant beyond their knots. The coefficients run by motion, axis and knot."""

    bases: dict[str, SplineBasis]
    coefficients: Array
    covariance: Array

    def vectors(self, coefficients: Array, s: Array) -> dict[str, Array]:
        """Each motion at s, (W, S, 3), for coefficients (W, P)."""
        ends = np.cumsum([3 * basis.size for basis in self.bases.values()])[:-1]
        parts = [part.reshape(len(part), 3, -1).swapaxes(1, 2) for part in np.split(coefficients, ends, 1)]
        return {name: basis(basis.clip(s)) @ parts[i] for i, (name, basis) in enumerate(self.bases.items())}

    def without_reflex(self, particles: Particles) -> Particles:
        """The reflex is the frame's motion, so it stays out of the second moments. Rotation stays in."""
        if "reflex" not in self.bases:
            return particles
        s = np.log(np.maximum(particles.radius, 1e-300))
        reflex = self.vectors(self.coefficients[None], s)["reflex"][0]
        return Particles(particles.position, particles.velocity - reflex, particles.weight)


def fit_mean_motion(particles: Particles, names: list[str]) -> MeanMotion:
    """Fit "rotation", "reflex" or both."""
    some = particles.select(slice(None, None, 1 + len(particles) // MOST_PARTICLES))
    radius = np.maximum(some.radius, 1e-300)
    bases = {
        name: SplineBasis(log_knots(*trimmed_range(radius, 0.02, 2), MOTION_KNOTS[name])) for name in names
    }
    axes = np.broadcast_to(np.eye(3), (len(some), 3, 3))
    effects = {"reflex": axes, "rotation": np.cross(axes, (some.position / radius[:, None])[:, None])}
    parts = [
        np.einsum("nac,nk->ncak", effects[name], basis(basis.clip(np.log(radius))))
        for name, basis in bases.items()
    ]
    design = np.concatenate([part.reshape(len(some), 3, -1) for part in parts], axis=2)
    weight = np.ones(len(some)) if some.weight is None else some.weight
    flat = design.reshape(-1, design.shape[2])
    response = np.linalg.pinv(flat.T @ (np.repeat(weight, 3)[:, None] * flat))
    coefficients = response @ flat.T @ (weight[:, None] * some.velocity).ravel()
    scores = np.einsum("n,nc,ncp->np", weight, some.velocity - design @ coefficients, design)
    return MeanMotion(bases, coefficients, response @ scores.T @ scores @ response)
