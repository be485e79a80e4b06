"""What df does to a star before f sees it, and to the MAP estimate after: each against a known answer."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import maxwell

from nimble_lib.core.data import band
from nimble_lib.core.frames import Sun
from nimble_lib.estimators.df import contaminants
from nimble_lib.estimators.df.calibration import FACTORS, NAMES, Calibration, calibration_prior
from nimble_lib.estimators.df.estimator import DFFit
from nimble_lib.estimators.df.likelihood import DFLikelihood
from nimble_lib.estimators.df.posterior import DFPosterior
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.df.summary import estimate_of
from nimble_lib.estimators.df.velocity_cuts import TOP_SPEED, Edge, VelocityCut
from nimble_lib.estimators.estimate import Settings
from nimble_lib.mocks.accreted import smooth_galaxy
from nimble_lib.mocks.accreted.faults import miscalibrate

SETTINGS = Settings("df")


@pytest.fixture(scope="module")
def stars():
    return smooth_galaxy(np.random.default_rng(21)).survey(1500, np.random.default_rng(22), "bhb")


@pytest.fixture(scope="module")
def exact(stars):
    return replace(stars, distance_modulus_error=0 * stars.distance_modulus_error)


@pytest.fixture(scope="module")
def fitted(stars):
    with np.errstate(all="ignore"):
        return DFFit(stars, Sun(), SETTINGS)


def calibrated(sample, slope=-3.0, **values):
    table = Stars.of(sample, Sun())
    anchor = calibration_prior(table, SETTINGS)[0]
    for name, value in values.items():
        anchor[NAMES.index(name)] = np.log(value) if name in FACTORS else value
    return Calibration(table, anchor, slope)


def by_row(stars, values):
    return values[..., np.argsort(stars.row)]


def test_the_true_calibration_undoes_a_miscalibration(exact, rng):
    faulty, truth = miscalibrate(exact, rng)
    before, after = calibrated(exact).stars, calibrated(faulty, **truth).stars
    # The faults are of several km/s, and undoing them is exact algebra.
    assert by_row(after, after.seen.velocity) == pytest.approx(by_row(before, before.seen.velocity), abs=0.01)
    assert by_row(after, after.seen.variance) == pytest.approx(by_row(before, before.seen.variance))


@pytest.mark.parametrize("slope", [-1.5, -3.0, -5.0])
def test_a_far_stars_distance_is_its_mean_under_the_volume_and_the_density(slope, stars):
    far = replace(stars, distance_modulus=np.full(len(stars), 26.0))  # where r is D
    far = replace(far, distance_modulus_error=np.full(len(stars), 0.3))
    log_ratio = np.linspace(-1, 1, 401)
    weight = np.exp((3 + slope) * log_ratio - (5 * log_ratio / np.log(10) / 0.3) ** 2 / 2)
    expected = np.average(log_ratio, weights=weight)
    assert calibrated(far, slope).stars.log_stretch == pytest.approx(expected, abs=0.001)


def test_a_stars_membership_does_not_depend_on_the_unit_of_distance(exact):
    def halo_log_odds(factor):
        stretched = replace(exact, distance_modulus=exact.distance_modulus + 5 * np.log10(factor))
        likelihood = DFLikelihood(calibrated(stretched, distance_scale=1 / factor), SETTINGS)
        point = DFPosterior(likelihood, SETTINGS).start()
        point[likelihood.slices["calibration"]] = likelihood.calibration.anchor
        chances = likelihood.evaluate(point).membership
        return np.median(np.log(chances[0] / chances[1:].sum(axis=0)))

    assert halo_log_odds(1.3) == pytest.approx(halo_log_odds(1.0), abs=0.02)  # a lost Jacobian gives 0.5


def test_a_contaminants_density_is_divided_by_its_chance_of_passing_a_cut(exact, rng, monkeypatch):
    monkeypatch.setattr(contaminants, "DEVIATES", rng.standard_normal((3, 4000)))  # a chance to 0.008
    errors = ("pml_error", "pmb_error", "radial_velocity_error")
    sharp = replace(exact, **{name: 1e-3 * getattr(exact, name) for name in errors}).select(slice(20))
    free, cut = (
        contaminants.Contaminants(calibrated(sharp).stars, 60.0, each, set(), {})
        for each in (None, VelocityCut.of(Edge(TOP_SPEED, 300)))
    )
    slow = TOP_SPEED.of_table(calibrated(sharp).stars) < 280
    passing = np.exp(free.log_density - cut.log_density)[free.population == "outlier"][:, slow]
    assert passing == pytest.approx(maxwell.cdf(300, scale=60 * contaminants.OUTLIER[0]), abs=0.035)


def test_the_fitted_potential_is_deepest_in_the_plane(fitted):
    shells = fitted.likelihood.potential(fitted.block("speed"))[0][..., 0]
    at_ten_kpc = np.abs(np.linspace(*fitted.likelihood.axes.grid[[0, -1]], shells.shape[1]) - 2.3).argmin()
    assert np.all(np.diff(shells[:, at_ten_kpc]) > 0)


def test_the_mean_lies_on_the_side_where_the_posterior_is_wider(fitted):
    def log_marginal(point):
        rest = slice(fitted.posterior.speed.stop, None)
        log_determinant = np.linalg.slogdet(fitted.posterior.outer_hessian(point)[rest, rest])[1]
        return fitted.posterior(point)[0] - log_determinant / 2

    assert log_marginal(fitted.mean) > log_marginal(2 * fitted.best - fitted.mean)


def test_the_draws_have_the_posteriors_width(fitted, rng):
    radius = np.array([12.0, 20, 30])
    # Percentiles of 2,000 independent draws give a width to 2%.
    drawn, formal = band(estimate_of(fitted, rng).profile.mass_at(radius)), fitted.mass(radius)
    assert drawn[2] - drawn[0] == pytest.approx(formal[2] - formal[0], rel=0.08)
