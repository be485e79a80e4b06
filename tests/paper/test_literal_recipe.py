from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import sky_basis
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import KMS_PER_MASYR_KPC, distance_from_modulus
from nimble_lib.mocks.spherical import SphericalHalo, survey_mock
from nimble_lib.paper.literal_recipe import (
    CORRECTED,
    LiteralRecipe,
    departure_effects,
    sample_as_printed,
)
from nimble_lib.survey.selection import DESI

KNOTS = (10, 80, 3)
PARAMETERS = np.array([-3.2, -7.5, *np.log([150, 115, 90]), *np.log([110, 80, 55])])


@pytest.fixture(scope="module")
def stars():
    return survey_mock(SphericalHalo(), 4000, np.random.default_rng(0))


def by_hand(stars, index, offsets, jacobian, full_covariance):
    """One star's term of equation 4, in the units of the measurements, before ρ is normalised."""
    star, total = stars.select(np.array([index])), 0.0
    basis = sky_basis(star.l, star.b)[0] @ DESI.sun.tilt.T
    errors = np.concatenate([star.radial_velocity_error, star.pml_error, star.pmb_error])
    noise = np.outer(errors, errors) * [[1, 0, 0], [0, 1, *star.pml_pmb_corr], [0, *star.pml_pmb_corr, 1]]
    splines = SplineBasis(np.linspace(np.log(10), np.log(80), 3))
    for distance in distance_from_modulus(star.distance_modulus + star.distance_modulus_error * offsets):
        position = DESI.sun.position + distance * basis[0]
        radius = np.linalg.norm(position)
        density, radial, across = np.exp(
            np.append(0, PARAMETERS).reshape(3, 3) @ splines(np.log([radius]))[0]
        )
        spread = across**2 * np.eye(3) + (radial**2 - across**2) * np.outer(position, position) / radius**2
        to_sky = basis / np.array([1, *2 * [KMS_PER_MASYR_KPC * distance]])[:, None]
        covariance = to_sky @ spread @ to_sky.T + noise
        gaussian = multivariate_normal(
            -to_sky @ DESI.sun.velocity, covariance * (1 if full_covariance else np.eye(3))
        )
        measured = np.concatenate([star.radial_velocity, star.pml, star.pmb])
        total += density * distance ** (3 * jacobian) * gaussian.pdf(measured)
    return np.log(total)


@pytest.mark.parametrize(("jacobian", "full_covariance"), [(False, False), (True, False), (True, True)])
def test_equation_4_star_by_star(stars, jacobian, full_covariance):
    few = stars.select(np.argsort(stars.distance)[::363])  # from inside the first knot to beyond the last
    recipe = LiteralRecipe(few, DESI, np.random.default_rng(1), KNOTS, 20, jacobian, full_covariance)
    offsets = np.random.default_rng(1).standard_normal((20, len(few)))
    expected = [by_hand(few, i, offsets[:, i], jacobian, full_covariance) for i in range(len(few))]
    assert np.ptp(recipe.per_star(PARAMETERS) - expected) < 1e-9


def test_the_corrected_recipe_finds_the_mass(stars, rng):
    recipe, radius = LiteralRecipe(stars, DESI, rng, KNOTS, **CORRECTED), np.array([20.0, 40, 60])
    peak, covariance = recipe.find_map()
    draws = np.array(
        [recipe.enclosed_mass(p, radius) for p in rng.multivariate_normal(peak, covariance, 100)]
    )
    assert np.all(np.abs(draws.mean(axis=0) - SphericalHalo().enclosed_mass(radius)) < 4 * draws.std(axis=0))
    assert np.all(draws.std(axis=0) < 0.06 * draws.mean(axis=0))


def test_nelder_mead_and_the_stretch_move_agree_with_newton(stars, rng):
    recipe = LiteralRecipe(stars.select(slice(300)), DESI, rng, KNOTS, samples=5)
    peak, covariance = recipe.find_map()
    best, chain, _ = sample_as_printed(
        lambda points: np.array([*map(recipe.log_likelihood, points)]), recipe.start, 240, rng
    )
    assert recipe.log_likelihood(best) == pytest.approx(recipe.log_likelihood(peak), abs=0.5)
    # About 30 independent draws measure a width to 13%.
    assert chain.std(axis=(0, 1)) == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.5)


def test_with_exact_distances_only_the_covariance_departs(stars, rng):
    exact = replace(stars.select(slice(2000)), distance_modulus_error=np.zeros(2000))
    effects = departure_effects(exact, DESI, np.array([20.0, 50]), rng, KNOTS)
    # Each peak is found to a tenth of a 4% standard error, and the last Newton step does better still.
    assert effects["no Jacobian"] == pytest.approx(0, abs=2e-3)
    assert effects["20 random distances"] == pytest.approx(0, abs=2e-3)
    assert effects["equation 4 as printed"] == pytest.approx(effects["diagonal covariance"], abs=2e-3)
    assert np.abs(effects["diagonal covariance"]).max() > 2e-3


def test_missing_velocities_are_refused(stars, rng):
    with pytest.raises(InputError, match="three velocities"):
        LiteralRecipe(replace(stars, pml=np.full(len(stars), np.nan)), DESI, rng)
