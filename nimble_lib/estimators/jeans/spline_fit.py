"""The paper's error-free estimator (its section 2.1 and appendix A): three penalised log-density splines."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from nimble_lib.core.errors import InputError
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array
from nimble_lib.estimators import equation
from nimble_lib.estimators.jeans.moments import Moments

PENALTIES = 10 ** np.arange(4, -2.5, -0.5)  # tried in turn, in units of one particle's variance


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
        radial_moment, tangential_moment = np.exp(radial - number), np.exp(tangential - number)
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
    """Fit the three splines. They share their particles, so the sandwich covariance joins them."""
    design, sums, roughness = basis(moments.s), moments.sums, basis.roughness()
    if not (sums.sum(axis=0) > 0).all():
        raise InputError("The radial or the tangential velocities are all zero. Check the velocity columns.")
    noise = [[design.T @ (moments.products[:, a, b, None] * design) for b in range(3)] for a in range(3)]
    fits = [_cross_validate(design, sums[:, a], noise[a][a], roughness, moments.width) for a in range(3)]
    coefficients, precisions, penalties = zip(*fits, strict=True)
    response = np.linalg.inv(block_diag(*precisions))
    expected = moments.width * np.exp(design @ np.transpose(coefficients))
    share = moments.by_patch[..., 0].sum(axis=1) / sums[:, 0].sum()
    scores = (moments.by_patch - share[:, None, None] * expected).transpose(0, 2, 1) @ design
    influence = scores.reshape(len(scores), -1) @ response
    return SplineFit(
        basis, np.concatenate(coefficients), response @ np.block(noise) @ response, influence, penalties
    )


def _cross_validate(
    design: Array, sums: Array, noise: Array, roughness: Array, width: float
) -> tuple[Array, Array, float]:
    """The fit whose penalty has the best leave-one-out likelihood, to first order in one particle."""
    unit = noise.sum() / sums.sum()  # Σ m² / Σ m
    coefficients = np.full(design.shape[1], np.log(sums.mean() / width))
    fits, scores = [], []
    for penalty in PENALTIES:
        coefficients, precision = _newton(design, sums, penalty * unit * roughness, width, coefficients)
        curve = design @ coefficients
        scores.append(
            sums @ curve - width * np.exp(curve).sum() - np.trace(np.linalg.solve(precision, noise))
        )
        fits.append((coefficients, precision, float(penalty)))
    return fits[int(np.argmax(scores))]


def _newton(design: Array, sums: Array, penalty: Array, width: float, start: Array) -> tuple[Array, Array]:
    """Maximise the concave Σ m f(s) − ∫ eᶠ ds − ½ aᵀ P a. Returns a and minus the Hessian."""
    coefficients = start
    for _ in range(200):
        expected = width * np.exp(design @ coefficients)
        precision = design.T @ (expected[:, None] * design) + penalty
        step = np.linalg.solve(precision, design.T @ (sums - expected) - penalty @ coefficients)
        change = design @ step
        coefficients = coefficients + step / max(1.0, change.max())  # never raise eᶠ by more than e at once
        if np.abs(change).max() < 1e-7:
            break
    return coefficients, precision
