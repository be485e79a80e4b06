"""The scatter between patches of sky, and the band that it widens."""

from dataclasses import replace

import numpy as np
import pytest

import nimble_lib
from nimble_lib.core.data import Particles, half_band
from nimble_lib.core.speed_likelihood import SpeedLikelihood
from nimble_lib.estimators.estimate import Settings
from nimble_lib.estimators.jeans.error_free import ErrorFreeFit
from nimble_lib.survey.patches import PATCHES, sky_patch

KNOTS, RADII = (6, 90, 4), np.array([15.0, 30, 50])


@pytest.fixture(scope="module")
def patchy(halo):
    """Each patch of sky is hotter or colder than the rest by 15% in velocity."""
    rng = np.random.default_rng(1)
    stars = halo.sample(20_000, rng)
    heat = np.exp(0.15 * rng.standard_normal(PATCHES))[sky_patch(stars.position)]
    return Particles(stars.position, stars.velocity * heat[:, None])


def at(profile, values):
    return np.interp(RADII, profile.radius, values)


@pytest.mark.parametrize("method", ["direct", "paper"])
def test_the_patch_scatter_is_that_of_refitting_without_each_patch(patchy, method):
    def profile_of(stars):
        return ErrorFreeFit(stars, Settings(method, KNOTS)).estimate(np.random.default_rng(0)).profile

    patch, whole = sky_patch(patchy.position), profile_of(patchy)
    refits = [profile_of(patchy.select(patch != gone)).mass_at(RADII).mean(axis=0) for gone in range(PATCHES)]
    jackknife = np.sqrt(PATCHES - 1) * np.std(refits, axis=0)
    # The library's is linearised, and holds the smoothing fixed.
    assert at(whole, whole.patch_scatter) == pytest.approx(jackknife, rel=0.2)


@pytest.mark.parametrize("method", ["direct", "paper"])
def test_the_draws_carry_the_patch_variance_about_the_same_median(patchy, method):
    profile = nimble_lib.fit(patchy, method=method, knots=KNOTS, cross_check=False).profile
    formal = ErrorFreeFit(patchy, Settings(method, KNOTS)).estimate(np.random.default_rng(0)).profile
    assert profile.formal_error == pytest.approx(half_band(formal.mass))
    assert (profile.patch_scatter / profile.formal_error).max() > 2
    assert half_band(profile.mass) == pytest.approx(
        np.maximum(profile.patch_scatter, profile.formal_error), rel=0.03
    )
    assert np.median(profile.mass, axis=0) == pytest.approx(np.median(formal.mass, axis=0), rel=1e-4)
    assert method == "paper" or np.all(np.diff(profile.mass) > 0)


def test_a_smooth_halo_keeps_nearly_its_formal_band(clean):
    profile = clean.profile
    assert at(profile, half_band(profile.mass) / profile.formal_error) == pytest.approx(1.15, abs=0.16)


def test_the_likelihood_is_the_posterior_without_its_prior(rng):
    root, centre, measured = rng.standard_normal((2, 4)), rng.standard_normal(4), rng.standard_normal(4)
    information, precision = root.T @ root, np.diag([1.0, 2, 3, 4])  # the stars see two shapes of the four
    covariance = np.linalg.inv(information + precision)
    mean = covariance @ (information @ measured + precision @ centre)
    found = SpeedLikelihood.of_posterior(np.arange(1, 5), mean, covariance, centre, precision)
    assert found.information == pytest.approx(information)
    assert found.pull == pytest.approx(information @ measured)

    wider = replace(found, information=precision, pull=precision @ measured).widened(np.eye(4))
    assert np.linalg.inv(wider.information) == pytest.approx(np.linalg.inv(precision) + np.eye(4))
    assert np.linalg.solve(wider.information, wider.pull) == pytest.approx(measured)
