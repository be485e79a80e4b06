"""The paper's error-free estimator, as its section 2.1 gives it. Here s = ln r."""

from dataclasses import dataclass

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array
from nimble_lib.estimators import equation
from nimble_lib.estimators.estimate import log_knots
from nimble_lib.estimators.jeans import smoothing
from nimble_lib.survey.patches import PATCHES, sky_patch

LEAST_SHARE = 1e-3  # of the largest mean square velocity at a knot; see `RegressionFit.profiles`


@dataclass(frozen=True)
class RegressionFit:
    """Four natural splines in s: ln(dN/ds), ⟨v_r²⟩, ⟨v_θ²⟩ and ⟨v_φ²⟩. Make one with `RegressionFit.of`.

    Each spline continues as a straight line beyond its end knots.

    Attributes
    ----------
    basis : SplineBasis
        It has K functions, one for each knot.
    coefficients : ndarray, shape (4 K,)
        The values of the four splines at the knots, end to end. Squared velocities are in km²/s².
    covariance : ndarray, shape (4 K, 4 K)
        From the noise of sampling independent particles.
    influence : ndarray, shape (PATCHES, 4 K)
        How far each patch of sky moves the coefficients.
    penalties : tuple of float
        The smoothing that cross-validation chose for each spline.
    """

    basis: SplineBasis
    coefficients: Array
    covariance: Array
    influence: Array
    penalties: tuple[float, ...]

    @classmethod
    def of(cls, particles: Particles, knots: tuple[float, float, int]) -> "RegressionFit":
        """Fit the squared velocities of every particle, and the density of those between the end knots.

        Parameters
        ----------
        particles : Particles
        knots : (float, float, int)
            The first and the last in kpc, and their number. They are evenly spaced in s.
        """
        weight = np.ones(len(particles)) if particles.weight is None else particles.weight
        usable = (particles.radius > 0) & (weight > 0)
        particles = particles.select(usable)
        weight = weight[usable]
        basis = SplineBasis(log_knots(*knots))
        s = np.log(particles.radius)
        between = (s >= basis.knots[0]) & (s <= basis.knots[-1])
        if between.sum() <= basis.size:
            raise InputError(
                f"Only {between.sum()} stars lie between the end knots, at {knots[0]:g} and {knots[1]:g} "
                "kpc. Move --knots to cover the stars."
            )
        weight = weight / weight.mean()
        design = basis(s)
        counted = (weight[:, None] * design)[between]
        totals = counted.sum(axis=0)
        density = smoothing.log_density(basis, totals, counted.T @ counted, (basis.knots[0], basis.knots[-1]))
        squares = np.square(particles.spherical_velocity())
        velocities = [smoothing.regression(basis, design, square, weight) for square in squares]

        # A particle moves each spline by the inverse Hessian times its own share of the gradient.
        fits = [density, *velocities]
        responses = [np.linalg.inv(fit.precision) for fit in fits]
        residuals = squares - np.array([design @ fit.coefficients for fit in velocities])
        patch = sky_patch(particles.position)
        covariance = np.zeros((4 * basis.size, 4 * basis.size))
        influence = np.zeros((PATCHES, 4 * basis.size))
        for index in range(PATCHES):
            here = np.flatnonzero(patch == index)
            of_density = np.where(between[here, None], design[here] - totals / totals.sum(), 0)
            gradients = np.concatenate([of_density[None], residuals[:, here, None] * design[here]])
            shifts = weight[here, None] * np.concatenate(gradients @ responses, axis=1)
            covariance += shifts.T @ shifts
            influence[index] = shifts.sum(axis=0)
        coefficients = np.concatenate([fit.coefficients for fit in fits])
        return cls(basis, coefficients, covariance, influence, tuple(fit.penalty for fit in fits))

    def profiles(self, coefficients: Array, s: Array) -> dict[str, Array]:
        """The mass, β and the tracers' profiles at s, each (W, S), for coefficients (W, 4 K).

        A regression can fall below zero, above all where it is extrapolated. The mass is given as it comes.
        The dispersions and β need positive squares, so for them the squares have a small floor.
        """
        splines = coefficients.reshape(len(coefficients), 4, -1).transpose(1, 0, 2)
        log_number, radial, polar, azimuthal = splines @ self.basis(s).T
        number_slope, radial_slope = splines[:2] @ self.basis.slope(s).T
        tangential = polar + azimuthal
        pressure_slope = number_slope - 3 + radial_slope / radial
        mass = equation.jeans_mass(np.exp(s), radial, pressure_slope, equation.anisotropy(radial, tangential))
        floor = LEAST_SHARE * self.coefficients[self.basis.size :].max()
        radial = np.maximum(radial, floor)
        tangential = np.maximum(tangential, 2 * floor)
        return {
            "mass": mass,
            "beta": equation.anisotropy(radial, tangential),
            "density": np.exp(np.clip(log_number, -300, 300) - 3 * s) / (4 * np.pi),
            "sigma_r": np.sqrt(radial),
            "sigma_t": np.sqrt(tangential / 2),
        }
