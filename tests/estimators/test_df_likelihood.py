"""The likelihood of df, against finite differences and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import maxwell

from nimble_lib.core.baryons import CAUTUN_2020
from nimble_lib.core.data import Particles
from nimble_lib.estimators.df.calibration import NAMES, Calibration, calibration_prior
from nimble_lib.estimators.df.contaminants import POPULATIONS
from nimble_lib.estimators.df.edges import HOLES
from nimble_lib.estimators.df.likelihood import DFLikelihood
from nimble_lib.estimators.df.points import HEIGHT_WEIGHTS
from nimble_lib.estimators.df.posterior import DFPosterior
from nimble_lib.estimators.df.potential import disc_flattening
from nimble_lib.estimators.df.velocity_cuts import TOP_SPEED, Edge, VelocityCut
from nimble_lib.estimators.estimate import Settings
from nimble_lib.mocks.accreted import smooth_galaxy
from nimble_lib.paper.df_oracle import df_problem, numpy_df_likelihood

SETTINGS = Settings("df")
EDGES = (Edge(TOP_SPEED, 330.0, width=30.0, leak=0.1), Edge(HOLES[-2][0], 40.0, upper=False, width=12.0))


@pytest.fixture(scope="module")
def galaxy():
    return smooth_galaxy(np.random.default_rng(3), wide=True)


@pytest.fixture(scope="module")
def stars(galaxy):
    return galaxy.survey(2000, np.random.default_rng(4), "giants")


@pytest.fixture(scope="module", params=["survey", "gaps", "cut", "particles"])
def problem(request, galaxy, stars):
    """A posterior, and a point at which no parameter has its usual value."""
    rng, sample = np.random.default_rng(5), stars.select(np.arange(120))
    if request.param == "particles":
        sample = galaxy.particles(120, rng)
    if request.param == "gaps":
        sample.radial_velocity[::3] = sample.radial_velocity_error[::3] = np.nan
        for name in ("pml", "pmb", "pml_error", "pmb_error", "pml_pmb_corr"):
            getattr(sample, name)[1::3] = np.nan
    likelihood = df_problem(sample)[0]
    if request.param == "gaps":  # with a scatter in the line of sight too
        table = replace(likelihood.calibration.table, scattered=True)
        calibration = Calibration(table, calibration_prior(table, SETTINGS)[0], -3.0)
        likelihood = DFLikelihood(calibration, SETTINGS)
    if request.param == "cut":
        likelihood = DFLikelihood(likelihood.calibration, SETTINGS, VelocityCut.of(*EDGES), refine=0.25)
    posterior = DFPosterior(likelihood, SETTINGS)
    spread = np.minimum(np.diag(posterior.precision) ** -0.5, 1)
    spread[likelihood.slices["calibration"]] = posterior.priors["calibration"].spread
    return posterior, posterior.start() + 0.3 * spread * rng.standard_normal(likelihood.size), spread


def differences(function, point, steps):
    each = [step.any() and function(point + step) - function(point - step) for step in np.diag(steps)]
    return np.array(each) / 2


def test_the_gradient_by_every_parameter_is_that_of_the_value(problem):
    posterior, point, spread = problem
    slices, steps = posterior.likelihood.slices, 1e-5 * spread
    steps[slices["log_f"]][np.arange(steps[slices["log_f"]].size) % 11 > 0] = (
        0  # its coefficients are all treated alike
    )
    found = differences(lambda x: posterior(x)[0], point, steps)
    # Rounding in a sum of 120 logarithms is about 1e-12.
    assert found == pytest.approx(posterior(point)[1] * steps, rel=1e-4, abs=1e-10)


def test_so_is_that_of_the_prior_against_a_falling_mass(problem):
    posterior, point, _ = problem
    point = point.copy()
    point[posterior.speed] -= 0.7 * (posterior.likelihood.basis.knots - posterior.likelihood.axes.middle)
    step = np.zeros(len(point))
    step[posterior.speed] = 1e-6 * np.arange(posterior.speed.stop)
    change = (posterior(point + step)[0] - posterior(point - step)[0]) / 2
    assert change == pytest.approx(posterior(point)[1] @ step, rel=1e-4)


@pytest.mark.parametrize("population", POPULATIONS)
def test_and_that_of_each_contaminants_share(population, stars, rng):
    mixture = df_problem(stars.select(np.arange(120)))[0].contaminants
    point = mixture.centre + 3 * rng.random(len(mixture.centre))
    found = differences(lambda x: mixture.share(population, x)[0], point, np.full(len(point), 1e-6))
    assert found / 1e-6 == pytest.approx(mixture.share(population, point)[1], abs=1e-8)


def test_the_stars_scores_add_up_to_the_gradient(problem):
    likelihood, point = problem[0].likelihood, problem[1]
    assert likelihood.evaluate(point).scores.sum(axis=0) == pytest.approx(likelihood(point)[1], abs=1e-8)


def test_compiling_the_kernel_changes_nothing(stars):
    likelihood, point = df_problem(stars.select(np.arange(30)))
    (value, gradient), (slow, slow_gradient) = likelihood(point), numpy_df_likelihood(likelihood, point)
    assert value == pytest.approx(slow, rel=1e-8)
    assert gradient == pytest.approx(slow_gradient, rel=1e-5, abs=1e-6)


def isothermal(sample, speed=1.0, cut=None):
    """Each star's evaluation under a Maxwellian f with no contaminants, and its dispersion."""
    settings = replace(SETTINGS, fixed={f"{name}_share": 0.0 for name in POPULATIONS})
    likelihood = DFLikelihood(df_problem(sample)[0].calibration, settings, cut)
    return likelihood, DFPosterior(likelihood, settings).start(speed)


@pytest.mark.parametrize("speed", [0.5, 1.0, 1.5])
def test_an_isothermal_f_gives_the_maxwellian_whatever_the_potential(speed, rng):
    sample = Particles(rng.normal(0, 20, (500, 3)), rng.normal(0, 120, (500, 3)))
    likelihood, point = isothermal(sample, speed)
    variance = likelihood.axes.dispersion**2
    expected = np.sum(-(sample.velocity**2) / variance - np.log(2 * np.pi * variance)) / 2
    # An error of 0.001 for each star is far below their scatter in ln L, which is about 1.
    assert likelihood(point)[0] == pytest.approx(expected, abs=500 * 1e-3)


def test_with_errors_it_gives_the_wider_gaussian_at_any_calibration(stars):
    """The measured velocities have the variance σ² + error², and a change of scale has its Jacobian."""
    exact = replace(stars, distance_modulus_error=0 * stars.distance_modulus_error)
    likelihood, point = isothermal(exact)
    table, part = likelihood.calibration.table, likelihood.slices["calibration"]
    for change in ({}, {"distance_scale": 0.03, "pm_error_scale": 0.1, "sun_v": 5.0, "vlos_zero_point": 3.0}):
        moved = point.copy()
        moved[part] += [change.get(name, 0.0) for name in NAMES]
        seen = Calibration(table, moved[part], -3.0).stars.seen
        variance = likelihood.axes.dispersion**2 + seen.variance
        expected = -(seen.velocity**2 / variance + np.log(2 * np.pi * variance)).sum(axis=0) / 2
        found = likelihood.evaluate(moved).log_likelihood - 2 * change.get("distance_scale", 0.0)
        # The draws' noise is a few per cent for a star. Leaving the Jacobian out would add 0.06 to each.
        assert np.mean(found - expected) == pytest.approx(0, abs=0.008)


def test_the_chance_of_passing_a_speed_limit_is_the_maxwellians(stars):
    errors = ("distance_modulus_error", "pml_error", "pmb_error", "radial_velocity_error")
    sharp = replace(stars, **{name: 1e-3 * getattr(stars, name) for name in errors}).select(np.arange(400))
    likelihood, point = isothermal(sharp, cut=VelocityCut.of(Edge(TOP_SPEED, 250.0)))
    expected = maxwell.cdf(250, scale=likelihood.axes.dispersion)
    assert 0.4 < expected < 0.9
    assert likelihood.evaluate(point).passed.mean.mean() == pytest.approx(expected, abs=0.01)


def test_the_disc_deepens_the_potential_in_its_plane_and_adds_no_mass():
    flattening = disc_flattening(CAUTUN_2020, np.array([8.0, 16.0, 80.0]))
    assert np.all(np.diff(flattening, axis=0) > 0)
    assert HEIGHT_WEIGHTS @ flattening == pytest.approx(0, abs=1e-9)
    assert np.all(np.diff(np.ptp(flattening, axis=0)) < 0)
