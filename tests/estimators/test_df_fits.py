"""Whole fits by df: of one galaxy in equilibrium, of its table with each fault, and of what holds no mass.

A faulty table is compared with the fit of the same stars without the fault, so most of the noise cancels.
"""

from dataclasses import fields, replace

import numpy as np
import pytest

from nimble_lib import InputError, fit
from nimble_lib.core.data import Catalogue, Particles, half_band
from nimble_lib.core.frames import Sun, to_galactocentric
from nimble_lib.estimators.df import estimator
from nimble_lib.estimators.df.summary import estimate_of
from nimble_lib.estimators.estimate import Settings
from nimble_lib.mocks.accreted import smooth_galaxy
from nimble_lib.mocks.accreted.faults import with_disc, with_stragglers
from nimble_lib.mocks.observation import observe
from nimble_lib.mocks.spherical import SphericalHalo, survey_mock
from nimble_lib.survey.selection import DESI

RADII = np.array([15.0, 20, 30])
PROPER_MOTION = ("pml", "pmb", "pml_error", "pmb_error", "pml_pmb_corr")


@pytest.fixture(scope="module")
def galaxy():
    return smooth_galaxy(np.random.default_rng(11))


@pytest.fixture(scope="module")
def catalogue(galaxy):
    return galaxy.survey(3000, np.random.default_rng(12), "bhb")


@pytest.fixture(scope="module")
def plain(catalogue):
    return quickly(catalogue)


def quickly(stars, **options):
    return fit(stars, keep_clumps=True, **options)


def median(result):
    return result.mass(RADII)[1].value


def width(result):
    return half_band(result.profile.mass_at(RADII))


def found(result, name):
    return np.median(result.estimate.calibration[0][name])


def codes(result):
    return [finding.code for finding in result.findings]


def stretched(stars, factor):
    return replace(stars, distance_modulus=stars.distance_modulus + 5 * np.log10(factor))


def without(stars, names, rows=True):
    return replace(stars, **{name: np.where(rows, np.nan, getattr(stars, name)) for name in names})


def assert_right(result, galaxy):
    """Within 2.5σ of the truth, and within a fifth of it."""
    truth = galaxy.enclosed_mass(RADII)
    assert np.all(np.abs(median(result) - truth) < np.minimum(2.5 * width(result), 0.2 * truth))


def assert_unmoved(result, plain, sigmas=1.0):
    assert np.all(np.abs(median(result) - median(plain)) < sigmas * width(result))
    assert np.all(width(result) < 2.5 * width(plain))


def test_a_hidden_selection_gives_the_mass_and_no_fault(plain, galaxy):
    assert_right(plain, galaxy)
    assert np.all(width(plain) < 0.15 * median(plain))
    assert plain.warnings == () and plain.comparisons
    assert np.all(plain.profile.patch_scatter > 0)
    assert found(plain, "distance_scale") == pytest.approx(1, abs=0.025)
    # Prograde halo stars near the plane pass for the disc's. That must stay under a third of a planted tenth.
    assert found(plain, "disc_share") < 0.033 and found(plain, "wrong_distance_share") < 0.01


def test_error_free_particles_give_the_mass_the_dispersion_and_the_anisotropy(galaxy, rng):
    particles = galaxy.particles(10_000, rng)
    result = quickly(particles, method="df")
    assert_right(result, galaxy)
    radial, *across = (
        np.mean(v[np.abs(particles.radius - 20) < 3] ** 2) for v in particles.spherical_velocity()
    )
    at = np.abs(result.profile.radius - 20).argmin()
    # The shell's 1,500 stars give σ_r to 2% and β to 0.02.
    assert np.median(result.profile.tracer["sigma_r"][:, at]) == pytest.approx(np.sqrt(radial), rel=0.07)
    assert np.median(result.profile.beta[:, at]) == pytest.approx(1 - sum(across) / (2 * radial), abs=0.07)


def test_the_mass_scales_as_speed_squared(galaxy, rng):
    particles = galaxy.particles(3000, rng)
    slow, fast = (
        quickly(Particles(particles.position, factor * particles.velocity), method="df")
        for factor in (1, 1.5)
    )
    assert median(fast) == pytest.approx(2.25 * median(slow), rel=0.01)


@pytest.mark.parametrize("start", [0.6, 2.0])
def test_the_answer_does_not_depend_on_the_start(start, catalogue, plain, rng):
    with np.errstate(all="ignore"):
        estimate = estimate_of(estimator.DFFit(catalogue, Sun(), Settings("df"), start), rng)
    assert np.all(
        np.abs(np.median(estimate.profile.mass_at(RADII), axis=0) - median(plain)) < 0.2 * width(plain)
    )


def test_nor_on_the_order_of_the_rows(catalogue, plain, rng):
    assert median(quickly(catalogue.select(rng.permutation(len(catalogue))))) == pytest.approx(median(plain))


def test_dropping_faint_stars_moves_the_mass_within_its_errors(catalogue, plain, rng):
    kept = rng.random(len(catalogue)) < 10 ** (-0.2 * (catalogue.distance_modulus - 15.5))
    assert_unmoved(quickly(catalogue.select(kept)), plain, 2)


def test_stars_that_lack_a_velocity_still_count(catalogue, plain, rng):
    lacks = rng.integers(5, size=len(catalogue))
    gaps = without(catalogue, ("radial_velocity", "radial_velocity_error"), lacks == 0)
    result = quickly(without(gaps, PROPER_MOTION, lacks == 1))
    assert result.settings["stars"] == len(catalogue)
    assert_unmoved(result, plain, 2)


@pytest.mark.parametrize("factor", [0.9, 1.08, 1.25])
def test_a_wrong_distance_scale_is_found_and_moves_nothing(factor, catalogue, plain):
    result = quickly(stretched(catalogue, factor))
    assert factor * found(result, "distance_scale") == pytest.approx(found(plain, "distance_scale"), rel=0.01)
    assert median(result) == pytest.approx(median(plain), rel=0.04)
    assert codes(result) == ["distance_scale"] * (factor > 1.2)


def test_a_wrong_scale_that_is_held_fixed_is_never_silent(catalogue):
    result = quickly(stretched(catalogue, 1.15), distance_scale=(1, 0))
    assert found(result, "distance_scale") == 1
    assert "distance_scale" in codes(result)


def test_a_fit_that_runs_away_is_refused(catalogue, monkeypatch):
    monkeypatch.setattr(estimator.DFFit, "_density_slope", lambda fit: np.full(len(fit.table), -9.0))
    with pytest.raises(InputError, match="ran away"):
        quickly(catalogue.select(slice(1500)))


def test_a_scale_that_drifts_with_distance_is_named(catalogue):
    modulus = catalogue.distance_modulus
    result = quickly(replace(catalogue, distance_modulus=modulus + 0.12 * (modulus - np.median(modulus))))
    drift = next(each for each in result.findings if each.code == "scale_drift")
    assert drift.numbers["per_magnitude"] == pytest.approx(-0.05, abs=0.025)


def test_an_older_sun_moves_nothing(catalogue, plain):
    result = quickly(catalogue, sun=(Sun().distance, 11.1, 232.24, 7.25))
    assert median(result) == pytest.approx(median(plain), rel=0.04)
    assert found(result, "sun_v") == pytest.approx(found(plain, "sun_v"), abs=4)


def test_understated_proper_motion_errors_are_found(catalogue, plain):
    result = quickly(replace(catalogue, pml_error=catalogue.pml_error / 2, pmb_error=catalogue.pmb_error / 2))
    assert found(result, "pm_error_scale") == pytest.approx(2, rel=0.12)
    assert codes(result) == ["pm_error_scale"]
    assert_unmoved(result, plain, 0.5)


@pytest.mark.parametrize(("spoil", "name"), [(with_disc, "disc"), (with_stragglers, "wrong_distance")])
def test_a_tenth_of_contaminants_is_found_and_taken_for_nothing_else(spoil, name, catalogue, plain, rng):
    stars = spoil(catalogue, 0.1, rng)
    result = quickly(stars)
    assert_unmoved(result, plain)
    assert found(result, f"{name}_share") == pytest.approx(0.1, rel=1 / 3)
    assert found(result, "distance_scale") == pytest.approx(found(plain, "distance_scale"), abs=0.015)
    assert found(result, "rotation") == pytest.approx(found(plain, "rotation"), abs=5)
    assert codes(result) == [f"{name}_share"]
    planted = (stars.pml != catalogue.pml) | (stars.distance_modulus != catalogue.distance_modulus)
    chance = np.array(result.tables()["membership"][f"p_{name}"])
    assert chance[planted].mean() > 0.5 and chance[~planted].mean() < 0.05


def test_a_sample_that_is_mostly_disc_is_refused(catalogue, rng):
    with pytest.raises(InputError, match="mostly disc"):
        quickly(with_disc(catalogue.select(slice(1200)), 0.8, rng))


def test_outliers_do_no_harm_and_are_listed(catalogue, plain, rng):
    fast = np.arange(len(catalogue)) % 100 == 0
    kick = fast * rng.choice([-1, 1], len(fast)) * rng.uniform(800, 1200, len(fast))
    result = quickly(replace(catalogue, radial_velocity=catalogue.radial_velocity + kick), outliers=True)
    assert_unmoved(result, plain)
    listed = result.outliers()["outlier_probability"] > 0.5
    assert listed[fast].mean() > 0.8 and listed[~fast].mean() < 0.002


def test_the_reflex_and_the_rotation_are_measured(galaxy, rng):
    spun = replace(galaxy, populations=tuple(replace(each, prograde=0.4) for each in galaxy.populations))
    particles = spun.particles(20_000, rng)
    drift = 1 / (1 + (40 / particles.radius[:, None]) ** 2) * [0, 0, 60]
    stars = observe(Particles(particles.position, particles.velocity + drift), DESI, rng)
    result = quickly(stars)
    assert np.all(np.abs(median(result) - galaxy.enclosed_mass(RADII)) < 2.5 * width(result))
    assert [found(result, f"reflex_{axis}") for axis in "xyz"] == pytest.approx([0, 0, 60], abs=15)
    seen = to_galactocentric(stars, Sun())
    (x, y, _), (u, v, _) = seen.position.T, seen.velocity.T
    assert found(result, "rotation") == pytest.approx(np.mean((y * u - x * v) / np.hypot(x, y)), abs=6)
    assert found(result, "rotation") > 12


def test_the_slope_prior_decides_only_where_the_stars_do_not(catalogue):
    near = catalogue.select(catalogue.distance < 20)
    profile, steep = quickly(near).profile, quickly(near, slope_prior=(-0.45, 0.01)).profile
    assert profile.extrapolated[profile.radius > 30].all()
    assert not profile.extrapolated[np.abs(profile.radius - 15).argmin()]
    inner, outer = np.interp([12, 100], profile.radius, profile.prior_share)
    assert inner < 0.5 < outer
    inner, outer = np.log(np.median(steep.mass_at(np.array([23.0, 27])), axis=0))
    assert ((outer - inner) / np.log(27 / 23) - 1) / 2 == pytest.approx(-0.45, abs=0.03)


def test_what_holds_no_mass_is_refused_with_the_remedy(catalogue, rng):
    samples = {
        "Too few stars": catalogue.select(slice(150)),
        "Line-of-sight velocities alone": without(catalogue, PROPER_MOTION),
        "cannot be told from Gaussians": survey_mock(SphericalHalo(), 3000, rng),
    }
    for cause, sample in samples.items():
        with pytest.raises(InputError, match=f"{cause}.*--survey.*--complete.*--density"):
            quickly(sample)
    with pytest.raises(InputError, match=r"Gaussians.*--method direct"):
        quickly(SphericalHalo().sample(3000, rng), method="df")


def test_two_gaussian_populations_are_named(rng):
    halos = SphericalHalo(inner_beta=0.85, outer_beta=0.9), SphericalHalo(inner_beta=0.0, outer_beta=0.2)
    parts = [survey_mock(halo, 2500, rng) for halo in halos]
    both = Catalogue(
        *(np.concatenate([getattr(p, column.name) for p in parts]) for column in fields(Catalogue))
    )
    try:
        said = " ".join(quickly(both).warnings)
    except InputError as refusal:
        said = str(refusal)
    assert "two Gaussian populations" in said


def test_a_mass_that_stops_rising_is_named(catalogue):
    assert "level_mass" in codes(quickly(catalogue, slope_prior=(-0.5, 0.01)))
