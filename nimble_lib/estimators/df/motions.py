"""The stars' mean motion, W(r) × r̂ + T(r), by weighted least squares on the measured components.

f(E, L) is even in the velocity. So a mean motion is measured apart from it, and the error of that
measurement reaches the mass only at second order.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from nimble_lib.core.splines import SplineBasis
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.estimate import log_knots, trimmed_range
from nimble_lib.estimators.jeans.halo_model import MOTION_KNOTS, MOTION_SPREAD
from nimble_lib.estimators.jeans.mean_motion import MeanMotion

MOST_STARS = 100_000  # evenly thinned to this many
WILD = 5.0  # standard deviations: a star with a velocity further out is left out


def fit_motions(stars: Stars, names: list[str]) -> MeanMotion:
    """Fit "rotation", "reflex" or both, with the direct method's knots and prior."""
    stars = stars.select(slice(None, None, 1 + len(stars) // MOST_STARS))
    at, span = stars.seen, trimmed_range(np.exp(stars.seen.s), 0.02, 2)
    bases = {name: SplineBasis(log_knots(*span, MOTION_KNOTS[name])) for name in names}
    axes = stars.frames.basis.transpose(0, 2, 1)  # (N, Galactocentric axis, component in the star's basis)
    effects = {"reflex": axes, "rotation": np.cross(axes, at.radial.T[:, None])}
    parts = [np.einsum("nac,nk->ncak", effects[name], b(b.clip(at.s))) for name, b in bases.items()]
    design = np.concatenate([part.reshape(len(stars), 3, -1) for part in parts], axis=2)
    variance = (at.variance + stars.dispersion() ** 2).T
    tame = (WILD**2 * variance > at.velocity.T**2).all(axis=1)
    weighted = design * ((stars.weight * tame)[:, None] / variance)[..., None]
    curves = [basis.roughness() + np.eye(basis.size) for basis in bases.values() for _ in range(3)]
    prior = block_diag(*curves) / MOTION_SPREAD**2
    response = np.linalg.inv(np.tensordot(weighted, design, ((0, 1), (0, 1))) + prior)
    coefficients = response @ np.einsum("ncp,cn->p", weighted, at.velocity)
    scores = np.einsum("ncp,nc->np", weighted, at.velocity.T - design @ coefficients)
    return MeanMotion(bases, coefficients, response @ (scores.T @ scores + prior) @ response)


def without_reflex(stars: Stars, motion: MeanMotion) -> Stars:
    """The reflex is the frame's motion, so it is taken away. Rotation stays in: it is angular momentum."""
    reflex = motion.vectors(motion.coefficients[None], stars.seen.s)["reflex"][0]
    return replace(stars, drift=np.einsum("nij,nj->ni", stars.frames.basis, reflex))
