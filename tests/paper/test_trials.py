"""Trials and their files, and the functions around them that a release offered."""

import numpy as np
import pytest

from nimble_lib.core.errors import InputError
from nimble_lib.estimators.estimate import Settings
from nimble_lib.estimators.jeans.deconvolution import Deconvolution
from nimble_lib.estimators.jeans.error_free import ErrorFreeFit
from nimble_lib.mocks.mock import Mock
from nimble_lib.mocks.spherical import SphericalHalo, survey_mock
from nimble_lib.paper import estimate_over, save_fit, with_natural_ends
from nimble_lib.paper.trials import Trial, laplace_estimate, shell_profiles
from nimble_lib.survey.selection import DESI

HALO = SphericalHalo()
RADIUS = np.geomspace(1, 300, 100)


def mock_of(tracers):
    return Mock("sphere", "galpy", tracers, RADIUS, HALO.enclosed_mass(RADIUS))


def test_the_gaussian_at_the_peak_stands_for_the_chain(rng, tmp_path):
    problem = Deconvolution(survey_mock(HALO, 3000, rng), DESI, Settings("paper", (10, 80, 3)))
    save_fit(problem, laplace_estimate(problem, rng), "a smooth halo", tmp_path / "fit.h5")
    mock = mock_of(HALO.sample(10, rng))
    radius = np.array([20.0, 40, 60])
    quick = Trial.load(mock, tmp_path / "fit.h5")
    chain = Trial(mock, problem.estimate(problem.sample(rng), rng).profile)
    assert quick.stars == 3000
    assert np.all(np.abs(quick.error(radius) - chain.error(radius)) < chain.width(radius) / 3)
    # 200 independent draws measure a width to 7%.
    assert quick.width(radius) == pytest.approx(chain.width(radius), rel=0.25)


def test_an_estimate_reaches_radii_beyond_its_particles(rng):
    mock = mock_of(HALO.sample(50_000, rng, (5, 100)))
    estimate = estimate_over(ErrorFreeFit(mock.tracers, Settings("paper", (5, 100, 5))), (2, 250), rng, 300)
    trial = Trial(mock, estimate.profile)
    assert np.isfinite(trial.errors([2, 250])).all()
    assert trial.errors([20]).shape == (300, 1)
    assert abs(trial.error(20)) < 4 * trial.width(20) < 0.1


def test_the_kink_at_an_end_knot_is_not_smoothed_away(rng):
    fit = ErrorFreeFit(HALO.sample(20_000, rng, (2, 250)), Settings("paper", (5, 80, 5)), (0, np.inf))
    estimate = estimate_over(fit, (5, 100), rng, 50)
    exact = fit.tracer_fit.profiles(estimate.parameters["splines"], np.log([5.0, 80.0]))["mass"]
    assert estimate.profile.mass_at([5, 80]) == pytest.approx(exact, rel=1e-8)


def test_natural_ends_have_no_curvature_and_still_weigh_a_halo(rng):
    mock = mock_of(HALO.sample(50_000, rng, (5, 100)))
    free = ErrorFreeFit(mock.tracers, Settings("direct", (5, 100, 5)))
    natural = with_natural_ends(free)
    assert (free.splines.coefficients.size, natural.splines.coefficients.size) == (3 * 7, 3 * 5)
    ends = natural.splines.basis.knots[[0, -1]]
    inward = np.array([1e-4, -1e-4])
    slope = natural.splines.basis.slope
    assert np.abs(slope(ends + inward) - slope(ends)).max() / 1e-4 < 1e-3
    trial = Trial(mock, estimate_over(natural, (5, 100), rng, 300).profile)
    assert abs(trial.offset((10, 70))[0]) < 0.03  # the noise is under 1%


def test_a_trial_is_centred_on_its_best_fit_and_survives_its_file(rng, tmp_path):
    mock = mock_of(HALO.sample(20_000, rng, (2, 250)))
    splines = ErrorFreeFit(mock.tracers, Settings("paper", (5, 80, 5))).tracer_fit
    trial = Trial.of_splines(mock, splines, (5, 100), rng)
    radius = np.array([5.0, 20.0, 80.0, 100.0])
    best = splines.profiles(splines.coefficients[None], np.log(radius))["mass"][0]
    assert 1 + trial.error(radius) == pytest.approx(best / mock.true_mass(radius), rel=0.002)

    path = tmp_path / "trial.h5"
    Trial(mock, trial.profile, 7, {"drift": 0.1}).save(path)
    loaded = Trial.load(mock, path)
    assert (loaded.stars, loaded.diagnostics, loaded.profile.constrained) == (7, {"drift": 0.1}, (5, 80))
    assert np.array_equal(loaded.errors(radius), trial.errors(radius))
    assert np.array_equal(loaded.profile.tracer["sigma_t"], trial.profile.tracer["sigma_t"])
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(InputError, match="damaged"):
        Trial.load(mock, path)


def test_shells_hold_the_halos_profiles_and_an_empty_one_is_nan(rng):
    radius, profiles = shell_profiles(HALO.sample(100_000, rng, (4, 70)))
    full = radius < 60
    # A shell holds at least 2,000 particles, so the noise is at most 3%.
    assert profiles["radial"][full] == pytest.approx(HALO.radial_dispersion(radius[full]) ** 2, rel=0.1)
    assert profiles["tangential"][full] == pytest.approx(
        HALO.tangential_dispersion(radius[full]) ** 2, rel=0.1
    )
    ratio = profiles["density"][full] / HALO.density(radius[full])
    assert ratio == pytest.approx(ratio.mean(), rel=0.1)
    assert np.isnan(profiles["density"][-1])
