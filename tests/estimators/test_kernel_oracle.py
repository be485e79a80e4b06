"""The compiled likelihood against the formula, written star by star with matrices and exact splines."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from nimble_lib.core.frames import sky_basis
from nimble_lib.core.units import KMS_PER_MASYR_KPC, distance_from_modulus
from nimble_lib.estimators.estimate import Settings
from nimble_lib.estimators.jeans.deconvolution import Deconvolution
from nimble_lib.estimators.jeans.halo_model import Halo
from nimble_lib.estimators.jeans.likelihood import Likelihood
from nimble_lib.mocks.spherical import SphericalHalo, survey_mock
from nimble_lib.paper.literal_recipe import CORRECTED, LiteralRecipe
from nimble_lib.survey.kernel import SelectionKernel
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.density import read_density

NODES = 5


def profiles(s):
    """ln ρ, σ_r², σ_t², the rotation and the reflex."""
    x = s - 3
    rotation, reflex = (
        np.array([20 + 5 * x, -30 + 0 * x, 40 * np.cos(x)]),
        np.array([10 * x, 15 * x, -25 + 0 * x]),
    )
    return (
        -3.4 * x - 0.3 * x**2,
        140**2 * np.exp(-0.4 * x),
        90**2 * np.exp(-0.2 * x - 0.1 * x**2),
        rotation,
        reflex,
    )


def stars_expected(grid):
    return (grid[1] - grid[0]) * np.exp(profiles(grid)[0]) @ SelectionKernel(DESI, grid)(DESI.scatter)


def oracle(stars, moving, given, grid):
    sun, terms = DESI.sun, []
    offsets, weights = np.polynomial.hermite_e.hermegauss(NODES)
    expected = stars_expected(grid)
    for star in map(stars.select, range(len(stars))):
        basis, total, own = sky_basis(star.l, star.b) @ sun.tilt.T, 0.0, 0.0
        for offset, weight in zip(offsets, weights / weights.sum(), strict=True):
            distance = distance_from_modulus(star.distance_modulus + offset * star.distance_modulus_error)
            position = sun.position + distance * basis[0]
            radius = np.linalg.norm(position)
            log_density, radial, tangential, rotation, reflex = profiles(np.log(radius))
            density = np.exp(given.log_density(np.array([radius]))[0] if given else log_density)
            n, lever = basis @ position / radius, np.array([1, *2 * [KMS_PER_MASYR_KPC * distance]])
            y = lever * [star.radial_velocity, star.pml, star.pmb]
            mean = basis @ (moving * (np.cross(rotation, position / radius) + reflex) - sun.velocity)
            errors = lever * [star.radial_velocity_error, star.pml_error, star.pmb_error]
            noise = np.diag(errors**2)
            noise[1, 2] = noise[2, 1] = star.pml_pmb_corr * errors[1] * errors[2]
            covariance, known = (
                tangential * np.eye(3) + (radial - tangential) * np.outer(n, n) + noise,
                np.isfinite(y),
            )
            gaussian = multivariate_normal.pdf(y[known], mean[known], covariance[np.ix_(known, known)])
            total += weight * density * distance**3 * (distance**2 if known[1] else 1) * gaussian
            own += weight * density * distance**3
        terms.append(np.log(total / (own if given else expected)))
    return np.array(terms)


@pytest.fixture(scope="module")
def stars():
    rng = np.random.default_rng(0)
    stars = survey_mock(SphericalHalo(), 300, rng)
    stars = replace(stars, pml_pmb_corr=rng.uniform(-0.8, 0.8, len(stars)))
    stars.radial_velocity[::7] = stars.radial_velocity_error[::7] = np.nan
    for column in (stars.pml, stars.pmb, stars.pml_error, stars.pmb_error, stars.pml_pmb_corr):
        column[1::7] = np.nan
    return stars


@pytest.mark.parametrize(("moving", "density"), [(False, None), (True, None), (False, "broken:-2,-4.5,25")])
def test_the_kernel_is_the_formula(stars, moving, density):
    given = density and read_density(density)
    likelihood = Likelihood(stars, DESI, Settings(density=given, streaming=moving, reflex=moving), NODES)
    log_density, radial, tangential, rotation, reflex = (each[None] for each in profiles(likelihood.grid))
    motions = {"rotation": rotation, "reflex": reflex} if moving else {}
    halo = Halo(log_density, radial, tangential, 0 * radial, 0 * radial, motions, None, None)
    expected = oracle(stars, moving, given, likelihood.grid)
    finer = np.linspace(np.log(0.5), np.log(500), 1500)
    assert stars_expected(likelihood.grid) == pytest.approx(stars_expected(finer), rel=1e-4)
    assert likelihood(halo)[0] == pytest.approx(expected.sum(), rel=1e-6)
    assert likelihood.per_star(halo)[0] == pytest.approx(expected[likelihood.order], abs=1e-4)


@pytest.fixture(scope="module")
def survey():
    catalogue = survey_mock(SphericalHalo(), 25_000, np.random.default_rng(1))
    problem = Deconvolution(catalogue, DESI, Settings("paper", (5, 80, 5)))
    problem.find_map()
    points = np.random.default_rng(2).multivariate_normal(
        problem.map_estimate, np.linalg.inv(problem.precision), 8
    )
    return catalogue, problem, points


def test_differences_between_nearby_models_hold_for_a_whole_survey(survey, rng):
    catalogue, problem, points = survey
    recipe = LiteralRecipe(catalogue, DESI, rng, **CORRECTED | {"samples": NODES})
    halo = problem.model.halo(points)
    exact = [recipe.log_likelihood(row) for row in recipe.parameters_of(halo, problem.model.grid)]
    assert np.ptp(exact) > 1 and np.ptp(problem.likelihood(halo) - exact) < 0.01


def test_threads_and_batches_change_no_bit(survey):
    catalogue, problem, points = survey
    halo = problem.model.halo(points)
    one, three = (Likelihood(catalogue, DESI, problem.settings, threads=count)(halo) for count in (1, 3))
    assert np.array_equal(one, three)
    assert problem.likelihood(problem.model.halo(points[:1]))[0] == pytest.approx(one[0], abs=1e-3)


def test_five_nodes_are_enough(survey):
    catalogue, problem, points = survey
    halo = problem.model.halo(points)
    many = Likelihood(catalogue, DESI, problem.settings, nodes=31)(halo)
    assert np.ptp(problem.likelihood(halo) - many) < 0.3  # the models themselves differ by several units
