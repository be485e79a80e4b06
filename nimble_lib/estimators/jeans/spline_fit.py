"""The paper's alternative for error-free particles: the densities of their number and their kinetic energy.

Its section 2.1 names this alternative, and its appendix A describes it. The direct method takes β from it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from nimble_lib.core.errors import InputError
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array
from nimble_lib.estimators import equation
from nimble_lib.estimators.jeans import smoothing
from nimble_lib.estimators.jeans.moments import Moments


@dataclass(frozen=True)
class SplineFit:
    """f = ln(dN/ds), ln(dN/ds ⟨v_r²⟩) and ln(dN/ds ⟨v_θ² + v_φ²⟩), with their coefficients end to end."""

    basis: SplineBasis
    coefficients: Array  # (3 K,)
    covariance: Array  # (3 K, 3 K)
    influence: Array  # (PATCHES, 3 K): how far each patch of sky moves the coefficients
    penalties: tuple[float, ...]

    def curves(self, coefficients: Array, s: Array) -> Array:
        """The three f at s, (3, W, S), for coefficients (W, 3 K)."""
        return (coefficients.reshape(len(coefficients), 3, -1) @ self.basis(s).T).transpose(1, 0, 2)

    def profiles(self, coefficients: Array, s: Array) -> dict[str, Array]:
        """The mass, β and the tracers' profiles, each (W, S)."""
        number, radial, tangential = np.clip(self.curves(coefficients, s), -300, 300)
        radial_moment = np.exp(radial - number)
        tangential_moment = np.exp(tangential - number)
        pressure_slope = coefficients.reshape(len(coefficients), 3, -1)[:, 1] @ self.basis.slope(s).T - 3
        beta = equation.anisotropy(radial_moment, tangential_moment)
        return {
            "mass": equation.jeans_mass(np.exp(s), radial_moment, pressure_slope, beta),
            "beta": beta,
            "density": np.exp(number - 3 * s) / (4 * np.pi),
            "sigma_r": np.sqrt(radial_moment),
            "sigma_t": np.sqrt(tangential_moment / 2),
        }


def fit_splines(moments: Moments, basis: SplineBasis) -> SplineFit:
    """Fit the three splines. They share their particles, so one covariance joins them."""
    sums = moments.sums
    if not (sums.sum(axis=0) > 0).all():
        raise InputError("The radial or the tangential velocities are all zero. Check the velocity columns.")
    design = basis(moments.s)
    limits = (moments.s[0] - moments.width / 2, moments.s[-1] + moments.width / 2)
    noise = [[design.T @ (moments.products[:, a, b, None] * design) for b in range(3)] for a in range(3)]
    fits = [smoothing.log_density(basis, sums[:, a] @ design, noise[a][a], limits) for a in range(3)]
    coefficients = np.array([fit.coefficients for fit in fits])
    response = np.linalg.inv(block_diag(*(fit.precision for fit in fits)))
    expected = moments.width * np.exp(design @ coefficients.T)
    share = moments.by_patch[..., 0].sum(axis=1) / sums[:, 0].sum()
    gradients = (moments.by_patch - share[:, None, None] * expected).transpose(0, 2, 1) @ design
    return SplineFit(
        basis,
        coefficients.ravel(),
        covariance=response @ np.block(noise) @ response,
        influence=gradients.reshape(len(gradients), -1) @ response,
        penalties=tuple(fit.penalty for fit in fits),
    )
