"""The Gaussian that stands for the posterior, with and without what is known of the density.

f and Φ are partly degenerate. Along that degeneracy the product of the stars' scores is a poor estimate of
the Hessian, and the posterior is skewed. So ln p is probed one standard deviation either way along each
direction in which the stars measure v_c, with all the other parameters following.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from nimble_lib.core.units import Array
from nimble_lib.estimators.df.posterior import DFPosterior

PROBES = 3  # the level of ln v_c, its slope and its bend; the prior sets the finer shapes
# A measured curvature is believed within these multiples of the expected one. A direction that is flatter
# still is not Gaussian at all, and the fit reports it.
FLATTEST = 0.25
STEEPEST = 1.0


@dataclass(frozen=True)
class Gaussian:
    mean: Array  # (P,)
    covariance: Array  # (P, P)


@dataclass(frozen=True)
class Laplace:
    """Laplace's approximation to a `DFPosterior`."""

    with_density: Gaussian
    without_density: Gaussian  # what the velocities and the other priors say
    density_rows: Array  # (n, P): the gradient of the density's residuals
    density_residuals: Array  # (n,): at the mean of `with_density`
    curvature: float  # the least ratio of the measured curvature to the expected one

    @classmethod
    def at(cls, posterior: DFPosterior, best: Array, scores: Array) -> "Laplace":
        """From the MAP estimate, and the stars' scores (N, P) there."""
        residuals, rows = posterior.density_residuals(best)
        gradient = scores.sum(axis=0) + posterior.log_prior(best)[1]  # what the search left
        hessian = posterior.outer_hessian(best, scores)
        directions = _probed_directions(posterior, hessian)
        measured, widening = _probe(posterior, best, directions)
        # The measured curvature replaces the expected one along the probes, and nowhere else. The density's
        # part of it is known exactly, so the correction falls on the velocities' part.
        of_velocities = hessian - rows.T @ rows
        expected = directions @ of_velocities @ directions.T
        curvature = 1.0
        if np.isfinite(measured).all() and np.isfinite(widening).all():
            ratios, axes = eigh(measured - np.eye(len(directions)) + expected, expected)
            dual = of_velocities @ directions.T @ axes
            of_velocities += dual * (np.clip(ratios, FLATTEST, STEEPEST) - 1) @ dual.T
            curvature = float(np.linalg.eigvalsh(measured)[0])
            gradient += hessian @ directions.T @ widening
        covariance = np.linalg.inv(of_velocities + rows.T @ rows).astype(float)
        alone = np.linalg.inv(of_velocities).astype(float)
        shift = covariance @ gradient
        return cls(
            Gaussian(best + shift, covariance),
            Gaussian(best + alone @ (gradient + residuals @ rows), alone),
            rows,
            residuals + rows @ shift,
            curvature,
        )


def _probed_directions(posterior: DFPosterior, hessian: Array) -> Array:
    """(PROBES, P): independent steps of 1σ, in the shapes of v_c that owe least to its prior."""
    speed = posterior.speed
    covariance = np.linalg.inv(hessian)
    marginal = np.linalg.inv(covariance[speed, speed])
    shapes = eigh(posterior.priors["speed"].precision, marginal)[1][:, :PROBES]
    return shapes.T @ marginal @ covariance[speed]


def _probe(posterior: DFPosterior, best: Array, directions: Array) -> tuple[Array, Array]:
    """The Hessian along the `directions`, and the gradient along them of Laplace's term.

    That term, −½ ln det of the other parameters' Hessian, is ln of the volume of the f that suit a potential.
    Without it, a small sample's mass comes out low.
    """
    others = slice(posterior.speed.stop, None)

    def look(point: Array) -> Array:
        scores = posterior.likelihood.evaluate(point).scores
        gradient = scores.sum(axis=0) + posterior.log_prior(point)[1]
        log_determinant = np.linalg.slogdet(posterior.outer_hessian(point, scores)[others, others])[1]
        return np.append(directions @ gradient, -log_determinant / 2)

    change = np.array([look(best + step) - look(best - step) for step in directions]) / 2
    return -(change[:, :-1] + change[:, :-1].T) / 2, change[:, -1]
