"""A direct fit says so when df, on the same stars, finds another mass."""

from dataclasses import replace

import numpy as np
import pytest

from nimble_lib import fit
from nimble_lib.core.data import MassProfile
from nimble_lib.core.frames import Sun
from nimble_lib.diagnostics.cross_check import check_against_df
from nimble_lib.estimators.estimate import Settings
from nimble_lib.mocks.accreted import smooth_galaxy
from nimble_lib.mocks.spherical import SphericalHalo, survey_mock


@pytest.fixture(scope="module")
def galaxy_and_stars():
    galaxy = smooth_galaxy(rng := np.random.default_rng(0))
    return galaxy, galaxy.observe(2500, rng)


def claimed(galaxy, factor):
    """The true mass times `factor`, with an error of 3%."""
    radius = np.geomspace(8, 80, 20)
    mass = galaxy.enclosed_mass(radius) * np.random.default_rng(0).normal(factor, 0.03 * factor, (200, 1))
    return MassProfile(radius, mass, 0 * mass, (8, 80))


def test_a_density_that_is_far_too_steep_is_exposed(galaxy_and_stars):
    result = fit(galaxy_and_stars[1], density="power:-6", slope_error=0)
    (found,) = (each for each in result.findings if each.code == "methods_disagree")
    assert found.numbers["ratio"] > 1.3 and "--method df" in found.remedy


def test_the_true_mass_passes(galaxy_and_stars):
    galaxy, stars = galaxy_and_stars
    assert check_against_df(claimed(galaxy, 1), stars, Sun(), Settings()) == []


def test_wrong_distances_are_a_reason_to_use_df(galaxy_and_stars):
    galaxy, stars = galaxy_and_stars
    long = replace(stars, distance_modulus=stars.distance_modulus + 5 * np.log10(1.1)).select(slice(1500))
    (found,) = check_against_df(claimed(galaxy, 1), long, Sun(), Settings())
    assert found.code == "df_would_serve" and "--method df --density counts" in found.remedy
    assert found.numbers["distance_scale"] == pytest.approx(1 / 1.1, abs=0.035)


def test_nothing_is_said_where_df_does_not_apply(rng):
    halo = SphericalHalo()  # its velocities are Gaussian
    assert check_against_df(claimed(halo, 3), survey_mock(halo, 400, rng), Sun(), Settings()) == []
