"""What df makes of each source of the tracers' density, and what it says when its search goes badly."""

from dataclasses import replace

import numpy as np
import pytest

from nimble_lib import InputError, fit
from nimble_lib.core.data import Particles, half_band
from nimble_lib.core.frames import Sun
from nimble_lib.core.mass_models import TracerDensity
from nimble_lib.diagnostics.density_checks import check_search
from nimble_lib.estimators.df import estimator, laplace
from nimble_lib.estimators.df.counts import counted_slopes
from nimble_lib.estimators.df.density import measured_slopes
from nimble_lib.estimators.df.estimator import DFFit
from nimble_lib.estimators.df.search import maximize
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.df.tension import velocity_slopes
from nimble_lib.estimators.estimate import Settings
from nimble_lib.mocks.accreted import smooth_galaxy
from nimble_lib.mocks.observation import observe
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.density import read_density

DEEP = replace(DESI, magnitude_min=14.5, absolute_magnitude=0.0, scatter=0.12)
FAR = np.array([50.0, 70.0])


@pytest.fixture(scope="module")
def galaxy():
    return smooth_galaxy(np.random.default_rng(31), any_density=True)


@pytest.fixture(scope="module")
def stars(galaxy):
    return galaxy.observe(2000, np.random.default_rng(32), DEEP)


@pytest.fixture(scope="module")
def alone(stars):
    return fitted(stars, density_source="none")


def fitted(stars, **settings):
    with np.errstate(all="ignore"):
        return DFFit(stars, Sun(), Settings("df", **settings))


def quickly(stars, **options):
    return fit(stars, method="df", keep_clumps=True, lmc="none", **options)


def tilted(galaxy, change):
    s = np.array(galaxy.density.log_radius)
    return np.exp(s), np.exp(galaxy.density.log_value + change * s)


def codes(result):
    return [finding.code for finding in result.findings]


@pytest.mark.parametrize("source", ["measured", "counts"])
def test_a_known_density_weighs_the_outer_halo(source, galaxy, stars, alone):
    options = {"density": "counts", "survey": DEEP} if source == "counts" else {"density": tilted(galaxy, 0)}
    result = quickly(stars, **options)
    log_error = np.log(result.profile.mass_at(FAR) / galaxy.enclosed_mass(FAR))
    assert np.all(np.abs(np.median(log_error, axis=0)) < 2.5 * half_band(log_error))
    assert np.all(half_band(log_error) < 0.6 * np.diff(np.log(alone.mass(FAR)), axis=0)[0])
    record = result.diagnostics["density"]
    assert record["source"] == source and "density_tension" not in codes(result)
    assert [part["on"] for part in record["rests_on"] if part["inner"] < 50 < part["outer"]] == ["density"]


def test_a_density_that_is_too_steep_is_named(galaxy, stars):
    result = quickly(stars, density=tilted(galaxy, -1.5))
    (found,) = (each for each in result.findings if each.code == "density_tension")
    assert found.numbers["change"] == pytest.approx(1.5, abs=2.5 * found.numbers["error"])
    assert "too high" in found.message
    # A steeper slope raises the mass, and a joint fit shares that error between tables by its name.
    assert result.estimate.likelihood.names[-1] == "slope 0"
    deviates = result.estimate.parameters["slope_deviates"][:, 0]
    assert np.corrcoef(deviates, result.profile.mass_at(FAR)[:, 0])[0, 1] < -0.15
    assert deviates.mean() > 0.5


def test_a_prior_pulls_the_implied_slope_by_bayes_rule_and_is_counted(stars, alone):
    vague = fitted(stars, density_prior=((40, -4, 50),))
    (slope,), ((variance,),) = velocity_slopes(vague)
    error = np.sqrt(variance)
    # A prior as sharp as the stars, and one of their σ away, meets them about half way. It is not exactly
    # half, since their posterior is wider on the steep side. No star reaches 900 kpc.
    pulled = fitted(stars, density_prior=((40, slope - error, error), (900, 0, 0.01)))
    assert pulled.laplace.density_residuals == pytest.approx([0.5], abs=0.3)
    assert velocity_slopes(pulled)[0] == pytest.approx([slope], abs=0.5 * error)
    assert pulled.mass(FAR)[1, 0] > 1.02 * alone.mass(FAR)[1, 0]  # as the Jeans equation has it
    assert pulled.prior_share(np.log([40])) > alone.prior_share(np.log([40])) + 0.1


def test_particles_get_no_prior_on_their_density(galaxy, rng):
    assert fitted(galaxy.particles(1000, rng)).density_source == "none"


def test_a_formulas_errors_are_shared_on_each_side_of_its_break():
    slopes = measured_slopes(read_density("broken:-2,-4.5,25"), 0.2, (5, 125))
    assert slopes.slope == pytest.approx([-2] * 4 + [-4.5] * 4)
    assert slopes.covariance[0, 2] > 0.2**2 and slopes.covariance[5, 7] > 0.2**2
    assert abs(slopes.covariance[0, 7]) < 0.01 * 0.2**2


def test_a_table_constrains_only_the_radii_that_it_covers():
    table = TracerDensity((np.log(20), np.log(60)), (0.0, -4.0), covers=(20, 60))
    assert np.exp(measured_slopes(table, 0.15, (5, 125)).edges[[0, -1], [0, 1]]) == pytest.approx([20, 60])
    with pytest.raises(InputError, match=r"runs from 20 to 60 kpc, and the stars from 2 to 15"):
        measured_slopes(table, 0.15, (2, 15))


def test_the_noise_of_a_tables_rows_reaches_its_slopes(rng):
    s = np.linspace(np.log(5), np.log(125), 25)

    def chi_squared():
        table = TracerDensity(tuple(s), tuple(rng.normal(-3.5 * s, 0.2)))
        slopes = measured_slopes(table, 0.0, (5, 125))
        return np.mean((slopes.whitening @ (slopes.slope + 3.5)) ** 2)

    assert 0.6 < np.mean([chi_squared() for _ in range(100)]) < 1.8  # were the noise ignored, it would be 300


def test_counts_give_a_flattened_power_law_through_a_selection(rng):
    count = 150_000
    direction = rng.standard_normal((count, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    radius = 4 * rng.random(count) ** (-1 / 0.5)  # ρ ∝ r^−3.5
    position = (radius[:, None] * direction * [1, 1, 0.7])[radius < 1000]
    survey = replace(DEEP, scatter=0.25, completeness=((17.0, 20.7), (1.0, 0.2)))
    table = Stars.of(observe(Particles(position, 0 * position), survey, rng), Sun())

    def misses(selection):
        slopes = counted_slopes(table, table.weight, selection, 1.0, 1.0)
        return slopes.whitening @ (slopes.slope + 3.5)

    assert np.abs(misses(survey)).max() < 3
    assert np.abs(misses(DEEP)).max() > 5  # without the completeness


def test_a_search_that_ends_unsettled_says_so(stars, monkeypatch):
    monkeypatch.setattr(estimator, "MOST_PASSES", 2)
    monkeypatch.setattr(estimator, "SETTLED_SHIFT", 0.0)
    assert "unsettled" in codes(quickly(stars.select(slice(800))))


def test_a_maximum_on_a_cusp_is_found():
    def log_posterior(x):
        return -(x @ x) / 2 - 1.5 * abs(x[0] - 0.3), -x - [1.5 * np.sign(x[0] - 0.3), 0]

    best, _, converged = maximize(log_posterior, lambda _: np.eye(2), np.array([2.0, 2.0]))
    assert converged and best == pytest.approx([0.3, 0], abs=0.15)


def test_a_flatter_posterior_than_expected_widens_the_errors(alone, monkeypatch):
    def variance(flatness):
        monkeypatch.setattr(laplace, "_probe", lambda *_: (np.eye(3) * flatness, np.zeros(3)))
        found = laplace.Laplace.at(alone.posterior, alone.best, alone.each.scores)
        row = alone.likelihood.basis(np.log([25.0]))[0]
        speed = alone.posterior.speed
        findings = check_search({"settled": True, "curvature": found.curvature})
        return row @ found.with_density.covariance[speed, speed] @ row, [each.code for each in findings]

    # The three probed shapes hold most of the variance of the mass, but not all.
    assert 1.7 < variance(0.5)[0] / variance(1.0)[0] <= 2
    assert variance(0.5)[1] == [] and variance(0.05)[1] == ["flat_posterior"]


def test_an_n_body_halo_is_weighed_to_100_kpc(shared_data):
    folder = shared_data / "lmc" / "round" / "before"
    points, truth = (
        np.loadtxt(folder / f"{n}.csv", delimiter=",", skiprows=1) for n in ("particles", "truth")
    )
    mass = fitted(Particles(points[:, :3], points[:, 3:])).mass(truth[:, 0])[1]
    assert mass == pytest.approx(truth[:, 1], rel=0.12)  # a uniform penalty on ln f gives +30% at 100 kpc
