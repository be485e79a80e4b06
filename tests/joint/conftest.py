"""Fits whose likelihood is exactly Gaussian, so that what a combination should give is known."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from nimble_lib import Result
from nimble_lib.core.baryons import CAUTUN_2020
from nimble_lib.core.data import Catalogue, MassProfile, half_band
from nimble_lib.core.speed_likelihood import SpeedLikelihood
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import G
from nimble_lib.estimators.estimate import DRAWS, Estimate, log_grid
from nimble_lib.estimators.priors import prior_share, speed_prior, with_slope_prior

NAMES = ("sun_v", "distance_scale", "vlos_zero_point")
PRIOR_MEAN = np.array([245.6, 1, 0])
PRIOR_SIGMA = np.array([8, 0.06, 5])
RADII = np.array([10.0, 20, 50, 80])


@dataclass
class LinearGalaxy:
    """Each "star" measures ln v_c at its radius, plus multiples of the errors of the calibration."""

    rng: np.random.Generator
    sun_v: float = 245.6
    slope: float = field(init=False)

    def __post_init__(self):
        self.slope = self.rng.uniform(-0.2, 0)

    def log_vcirc(self, radius):
        return np.log(210) + self.slope * np.log(radius / 20)

    def observe(self, count, span=(6, 80), scale=1.0, zero_point=0.0, factor=1.0):
        radius = np.exp(self.rng.uniform(*np.log(span), count))
        response = self.rng.normal([0.005, -1, 0], [0.1, 10, 0.1], (count, 3))
        errors = np.array([self.sun_v, scale, zero_point]) - PRIOR_MEAN
        value = self.log_vcirc(radius) + np.log(factor) + response @ errors + self.rng.normal(size=count)
        return np.column_stack([radius, value, response])

    def fit(self, data, span=(6, 80), method="df", stars=None, shared_mode=0.0):
        basis = SplineBasis(np.linspace(*np.log(span), 6))
        s = log_grid(4.5, 120)[::2]
        prior = with_slope_prior(speed_prior(basis, 200, np.log(20)), basis, np.log(20))
        centre = np.r_[prior.centre, PRIOR_MEAN]
        precision = np.diag(np.r_[np.zeros(6), PRIOR_SIGMA**-2.0])
        precision[:6, :6] = prior.precision
        design = np.column_stack([basis(np.log(data[:, 0])), data[:, 2:]])
        covariance = np.linalg.inv(design.T @ design + precision)
        mean = covariance @ (design.T @ (data[:, 1] + data[:, 2:] @ PRIOR_MEAN) + precision @ centre)
        steps = self.rng.standard_normal((DRAWS // 2, 10))
        steps = np.vstack([steps, -steps])
        draws = mean + steps[:, :9] @ np.linalg.cholesky(covariance).T
        radius = np.exp(s)
        mass = radius * np.exp(2 * (draws[:, :6] + shared_mode * steps[:, 9:]) @ basis(s).T) / G
        profile = MassProfile(
            radius,
            mass,
            0 * mass,
            span,
            systematic=np.interp(radius, [10, 100], [0.05, 0.25]) * np.median(mass, axis=0),
            prior_share=prior_share(basis(s), covariance[:6, :6], prior.precision),
        )
        influence = design @ covariance if stars is None or len(stars) == len(data) else None
        likelihood = SpeedLikelihood.of_posterior(
            np.exp(basis.knots), mean, covariance, centre, precision, NAMES, influence
        )
        likelihood = SpeedLikelihood(**vars(likelihood) | {"slope_errors": np.full((6, 1), shared_mode)})
        estimate = Estimate(
            profile,
            {},
            {"slope_deviates": steps[:, 9:]},
            likelihood=likelihood,
            calibration=(dict(zip(NAMES, draws[:, 6:].T, strict=True)),),
        )
        name = f"{self.rng.integers(10**9)}"
        settings = {"source": name, "input_hash": name, "method": method, "stars": len(data)}
        stars = stars or self.catalogue(len(data))
        return Result(estimate, settings, sky=np.c_[stars.l, stars.b], stars=stars)

    def catalogue(self, count):
        """Stars of a halo, without errors, on a third of the sky."""
        rng = self.rng
        ones = np.ones(count)
        sky = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(1 / 3, 1, count)))
        motions = rng.normal(0, 2, (2, count))
        modulus = rng.uniform(14, 19, count)
        velocity = rng.normal(0, 130, count)
        return Catalogue(
            *sky, modulus, 0.1 * ones, *motions, 0.1 * ones, 0.1 * ones, 0 * ones, velocity, 3 * ones
        )

    def masses(self, radius, error):
        radius = np.array(radius, dtype=float)
        mass = radius * np.exp(2 * self.log_vcirc(radius)) / G
        return {"r": radius, "mass": mass, "mass_error": error * mass}

    def curve(self, outer=24, error=0.01, systematic=0.03):
        radius = np.arange(5.0, outer + 1)
        speed = np.sqrt(np.exp(2 * self.log_vcirc(radius)) + CAUTUN_2020.plane_excess(radius))
        return {
            "r": radius,
            "vcirc": speed,
            "vcirc_error": error * speed,
            "vcirc_systematic": systematic * speed,
        }


@pytest.fixture(params=range(3))
def galaxy(request):
    return LinearGalaxy(np.random.default_rng(request.param))


@pytest.fixture(scope="session")
def figures():
    """A result's median mass, and its statistical and systematic errors as fractions of it: (3, radii)."""

    def of(result, radii=RADII):
        draws = result.profile.mass_at(radii)
        median = np.median(draws, axis=0)
        return np.array([median, half_band(draws) / median, result.profile.systematic_at(radii) / median])

    return of
