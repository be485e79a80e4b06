"""The error-free estimator of the paper's section 2.1 gives what the Agama routines that it names give."""

import json
from dataclasses import replace

import numpy as np
import pytest
from agama_reference import KNOTS, RADIUS, STORED, by_agama, seeded_sample

from nimble_lib import InputError, fit
from nimble_lib.estimators.estimate import Settings
from nimble_lib.estimators.jeans.error_free import ErrorFreeFit
from nimble_lib.estimators.jeans.regression_fit import RegressionFit
from nimble_lib.mocks.spherical import SphericalHalo

# The two programs stop their searches for the best smoothing at slightly different points. The tolerance is
# about a tenth of these samples' noise.
TOLERANCE = 0.005


def best_profiles(splines):
    profiles = splines.profiles(splines.coefficients[None], np.log(RADIUS))
    return {name: values[0] for name, values in profiles.items()}


def assert_agrees(particles, expected):
    ours = best_profiles(RegressionFit.of(particles, KNOTS))
    for name in ("mass", "sigma_r", "sigma_t"):
        assert ours[name] == pytest.approx(expected[name], rel=TOLERANCE), name
    ratio = ours["density"] / expected["density"]
    assert ratio == pytest.approx(ratio.mean(), rel=TOLERANCE)


@pytest.fixture(scope="module")
def stored():
    return json.loads(STORED.read_text(encoding="utf-8"))


@pytest.mark.parametrize("label", ["equal", "weighted"])
def test_it_agrees_with_the_stored_output_of_agama(label, stored):
    assert_agrees(seeded_sample(label == "weighted"), stored[label])


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("count", "seed"), [(10_000, 0), (20_000, 1), (200_000, 2)])
def test_it_agrees_with_agama_itself(count, seed, weighted):
    pytest.importorskip("agama", reason="Agama is not installed")
    particles = seeded_sample(weighted, count, seed)
    assert_agrees(particles, by_agama(particles))


def test_the_papers_method_in_fit_is_the_same_estimator(stored):
    result = fit(seeded_sample(False), method="paper", knots=KNOTS)
    # The median of 2,000 draws has a noise of 3% of their spread, which is up to a tenth of the mass.
    assert result.mass(RADIUS)[1].value == pytest.approx(stored["equal"]["mass"], rel=0.01)


def test_particles_beyond_the_knots_move_the_velocities_and_not_the_density():
    particles = seeded_sample(False)
    whole = best_profiles(RegressionFit.of(particles, KNOTS))
    cut = best_profiles(ErrorFreeFit(particles, Settings("paper", KNOTS), span=KNOTS[:2]).tracer_fit)
    assert cut["density"] == pytest.approx(whole["density"], rel=1e-6)
    assert cut["sigma_r"] != pytest.approx(whole["sigma_r"], rel=0.005)


def test_the_unit_of_the_weights_and_particles_without_weight_change_nothing():
    particles = seeded_sample(True)
    kept = np.arange(len(particles)) % 3 > 0
    masked = RegressionFit.of(replace(particles, weight=1e6 * particles.weight * kept), KNOTS)
    dropped = RegressionFit.of(particles.select(kept), KNOTS)
    assert masked.coefficients == pytest.approx(dropped.coefficients, rel=1e-4)


def test_the_covariance_is_the_scatter_between_samples():
    fits = [RegressionFit.of(seeded_sample(True, 4000, seed), (5, 80, 4)) for seed in range(40)]
    s = np.log([10.0, 20.0, 40.0])
    masses = [each.profiles(each.coefficients[None], s)["mass"][0] for each in fits]
    covariance = np.mean([each.covariance for each in fits], axis=0)
    draws = np.random.default_rng(0).multivariate_normal(fits[0].coefficients, covariance, 2000)
    # Forty samples measure a scatter to 11%.
    assert fits[0].profiles(draws, s)["mass"].std(axis=0) == pytest.approx(np.std(masses, axis=0), rel=0.33)


def test_an_extrapolation_below_zero_leaves_every_profile_finite():
    splines = RegressionFit.of(seeded_sample(False), KNOTS)
    s = np.log([1e5])
    assert splines.basis(s) @ splines.coefficients.reshape(4, -1)[1] < 0
    assert np.isfinite(list(splines.profiles(splines.coefficients[None], s).values())).all()


def test_knots_that_miss_the_stars_are_refused():
    with pytest.raises(InputError, match="Move --knots"):
        RegressionFit.of(seeded_sample(False), (5000, 8000, 5))


def test_the_default_knots_follow_a_sample_that_spans_many_decades(rng):
    halo = SphericalHalo()
    fitted = ErrorFreeFit(halo.sample(40_000, rng), Settings("paper"))
    splines = fitted.tracer_fit
    assert np.exp(splines.basis.knots[[0, -1]]) == pytest.approx(fitted.constrained)
    radius = np.geomspace(5, 80, 6)
    # The noise at these radii is about 2%.
    mass = splines.profiles(splines.coefficients[None], np.log(radius))["mass"][0]
    assert mass == pytest.approx(halo.enclosed_mass(radius), rel=0.07)
