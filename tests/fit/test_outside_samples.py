"""Samples of known mass that others made. They skip where the samples are absent."""

import numpy as np
import pytest

from nimble_lib import fit
from nimble_lib.core.mass_models import nfw_shape
from nimble_lib.tables.read import read_sample


def cored(r):
    return 4 * np.pi * 4e8 * (np.log1p(r) - r * (2 + 3 * r) / (2 * (1 + r) ** 2))


def rms_error(path, true_mass, **options):
    radius = np.geomspace(
        *np.percentile(read_sample(path, options.get("columns")).sample.radius, [10, 90]), 40
    )
    return np.sqrt(np.mean((fit(path, **options).mass(radius)[1].value / true_mass(radius) - 1) ** 2))


def test_the_gaia_challenge(shared_data):
    assert rms_error(shared_data / "error-free/gaia_challenge_core_10000.dat", cored, method="direct") < 0.05


def test_the_papers_method_meets_the_gaia_challenge_within_its_own_noise(shared_data):
    """Its wiggles are independent at about four radii, so chance seldom doubles their RMS."""
    radius = np.geomspace(0.13, 0.9, 40)  # the middle 80% of the stars
    result = fit(shared_data / "error-free/gaia_challenge_core_10000.dat", method="paper")
    low, middle, high = result.mass(radius).value / cored(radius) - 1
    noise = np.sqrt(np.mean(((high - low) / 2) ** 2))
    assert np.sqrt(np.mean(middle**2)) < 2 * noise
    assert noise < 0.15


def test_the_opdf_halo(shared_data):
    def true_mass(r):  # the file states no unit, so its kpc/h are read as kpc and its masses come out times h
        return 0.73 * 1.835017e12 * nfw_shape(r / 0.73 / 15.2) / nfw_shape(16.156)

    assert rms_error(shared_data / "error-free/opdf_mockhalo.hdf5", true_mass) < 0.03


@pytest.mark.parametrize("method", ["paper", "direct"])
def test_the_survey_mock(shared_data, method):
    folder = shared_data / "survey-mock"
    result = fit(folder / "stars.csv", survey=folder / "survey.toml", method=method)
    radius, truth = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    judged = (radius >= 20) & (radius <= 100)
    errors = result.mass(radius[judged])[1].value / truth[judged] - 1
    assert np.all(np.abs(errors) < np.where(radius[judged] <= 70, 0.1, 0.15))
    assert result.warnings == ()
