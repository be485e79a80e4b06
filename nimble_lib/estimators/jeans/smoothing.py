"""Two penalised spline fits, each smoothed by cross-validation: a regression and a density estimate.

They do the work of `splineApprox` and `splineLogDensity` in Agama (Vasiliev 2019), which the paper uses. The
mathematics is that of appendix A2 of Agama's reference manual.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import roots_legendre

from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array

# The logarithms of the penalties that are tried, in units of one typical particle. The smoothest is first.
LOG_PENALTIES = np.log(10) * np.arange(6.0, -4.0, -1.0)
NODES, NODE_WEIGHTS = roots_legendre(12)  # for the integral of a density between two knots


@dataclass(frozen=True)
class Smoothed:
    """One fitted spline."""

    coefficients: Array  # (K,)
    precision: Array  # (K, K): the Hessian of the penalised cost
    penalty: float  # the weight of the roughness, in units of one typical particle
    cost: float  # by cross-validation; the least is the best


def regression(basis: SplineBasis, design: Array, values: Array, weight: Array) -> Smoothed:
    """Minimise Σ w (y − f(s))² + λ ∫ f″² ds, with the λ that generalised cross-validation prefers.

    Parameters
    ----------
    basis : SplineBasis
    design : ndarray, shape (N, K)
        `basis` at each point. Points beyond the end knots count too, and there f is a straight line.
    values, weight : ndarray, shape (N,)
    """
    normal = design.T @ (weight[:, None] * design)
    projection = (weight * values) @ design
    sum_of_squares = weight @ values**2
    roughness = weight.mean() * basis.roughness()

    def solve(penalty: float) -> Smoothed:
        precision = normal + penalty * roughness
        coefficients = np.linalg.solve(precision, projection)
        residual = sum_of_squares - coefficients @ (2 * projection - normal @ coefficients)
        free_parameters = np.trace(np.linalg.solve(precision, normal))
        return Smoothed(coefficients, precision, penalty, residual / (len(values) - free_parameters) ** 2)

    return _cross_validated(solve)


def log_density(basis: SplineBasis, totals: Array, noise: Array, limits: tuple[float, float]) -> Smoothed:
    """Maximise Σ w f(s) − ∫ eᶠ ds − ½ λ ∫ f″² ds, with the λ whose leave-one-out likelihood is best.

    At the maximum, eᶠ integrates to Σ w between the limits.

    Parameters
    ----------
    basis : SplineBasis
    totals : ndarray, shape (K,)
        Σ w B(s), over the points between the limits.
    noise : ndarray, shape (K, K)
        Σ w² B(s) B(s)ᵀ, over the same points.
    limits : (float, float)
        The range of s outside which the density is taken to be zero.
    """
    edges = np.union1d(limits, np.clip(basis.knots, *limits))
    half_width = np.diff(edges)[:, None] / 2
    design = basis((edges[:-1, None] + half_width * (1 + NODES)).ravel())
    widths = (half_width * NODE_WEIGHTS).ravel()
    roughness = noise.sum() / totals.sum() * basis.roughness()  # the factor is Σ w² / Σ w
    coefficients = np.full(basis.size, np.log(totals.sum() / widths.sum()))

    def solve(penalty: float) -> Smoothed:
        nonlocal coefficients  # Newton's method starts from the last solution
        for _ in range(200):
            expected = widths * np.exp(design @ coefficients)
            precision = design.T @ (expected[:, None] * design) + penalty * roughness
            gradient = totals - expected @ design - penalty * roughness @ coefficients
            step = np.linalg.solve(precision, gradient)
            change = design @ step
            coefficients = coefficients + step / max(1.0, change.max())  # eᶠ grows by at most e in a step
            if np.abs(change).max() < 1e-6:
                break
        log_likelihood = totals @ coefficients - widths @ np.exp(design @ coefficients)
        optimism = np.trace(np.linalg.solve(precision, noise))  # what the points gain by fitting themselves
        return Smoothed(coefficients, precision, penalty, optimism - log_likelihood)

    return _cross_validated(solve)


def _cross_validated(solve: Callable[[float], Smoothed]) -> Smoothed:
    """The solution of least cost. The cost may have several minima, so a scan finds the deepest first."""

    def cost(log_penalty: float) -> float:
        return solve(float(np.exp(log_penalty))).cost

    best = min(LOG_PENALTIES, key=cost)
    bounds = (best - np.log(10), best + np.log(10))
    refined = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 0.02})
    return solve(float(np.exp(refined.x)))
