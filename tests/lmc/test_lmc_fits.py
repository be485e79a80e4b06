"""`--lmc` as a user meets it."""

from dataclasses import replace

import numpy as np
import pytest

import nimble_lib
from nimble_lib import InputError
from nimble_lib.core.calibration import reflex_share
from nimble_lib.core.data import Particles, half_band
from nimble_lib.core.frames import galactic_from_equatorial
from nimble_lib.core.units import modulus_from_distance
from nimble_lib.estimators.estimate import Settings
from nimble_lib.estimators.jeans.deconvolution import Deconvolution
from nimble_lib.fit_options import FitOptions
from nimble_lib.lmc.companions import find_companions
from nimble_lib.lmc.correction import Correction
from nimble_lib.lmc.inference import Response
from nimble_lib.lmc.orbit import Cloud, Encounter
from nimble_lib.lmc.prediction import Predictor
from nimble_lib.lmc.reflex import MeasuredReflex
from nimble_lib.mocks import SphericalHalo, observe, random_encounter, survey_mock
from nimble_lib.robustness import LMC_IGNORED, _judge, _standard
from nimble_lib.survey.selection import DESI, Survey

FAST = {"keep_clumps": True, "cross_check": False}
OUTER = [50.0, 70.0, 100.0]
DEEP_SKY = Survey(magnitude_max=20.5, absolute_magnitude=-1.5, scatter=0.05)


def codes(result):
    return {finding.code for finding in result.findings}


def median_mass(result, radius=OUTER):
    return np.median(result.profile.mass_at(radius), axis=0)


@pytest.fixture(scope="module")
def encounter():
    return random_encounter(np.random.default_rng(1), 3e11)


def halo_of(galaxy):
    stars = galaxy.particles(30_000, np.random.default_rng(1))
    return stars.select((stars.radius > 10) & (stars.radius < 200))


@pytest.fixture(scope="module")
def before(encounter):
    return halo_of(encounter.undisturbed)


@pytest.fixture(scope="module")
def today(encounter):
    return halo_of(encounter.disturbed)


@pytest.fixture(scope="module")
def undisturbed(before):
    return nimble_lib.fit(before, **FAST)


@pytest.fixture(scope="module")
def ignored(today):
    return nimble_lib.fit(today, lmc="none", **FAST)


@pytest.fixture(scope="module")
def corrected(today):
    return nimble_lib.fit(today, lmc="auto", **FAST)


def test_the_correction_removes_most_of_the_bias(encounter, undisturbed, ignored, corrected):
    bias = np.mean(median_mass(ignored) / median_mass(undisturbed) - 1)
    left = np.mean(median_mass(corrected) / median_mass(undisturbed) - 1)
    assert bias > 0.07 and abs(left) < bias / 2
    found = corrected.diagnostics["lmc"]
    low, middle, high = found["mass_inside_50_kpc"]
    assert abs(middle - encounter.lmc_mass(50.0)) < high - low  # two standard deviations
    shift = dict(found["shift"])[100.0]
    assert shift == pytest.approx((median_mass(corrected) / median_mass(ignored) - 1)[-1], abs=0.005)


def test_the_uncertainty_of_the_lmc_reaches_the_mass(corrected):
    profile = corrected.profile
    at = np.searchsorted(profile.radius, 70)
    assert half_band(profile.mass)[at] > 1.1 * profile.formal_error[at]
    assert np.corrcoef(corrected.estimate.calibration[0]["lmc_mass"], profile.mass[:, at])[0, 1] < -0.2


def test_the_record_and_the_lmc_mass_are_saved(corrected, tmp_path):
    corrected.save(tmp_path, figures=False)
    assert nimble_lib.load(tmp_path).diagnostics["lmc"] == corrected.diagnostics["lmc"]
    assert "lmc_mass" in (tmp_path / "calibration.ecsv").read_text(encoding="utf-8")


def test_a_halo_with_no_lmc_is_left_exactly_as_it_was(before, undisturbed):
    tried = nimble_lib.fit(before, lmc="auto", **FAST)
    assert "lmc" not in undisturbed.diagnostics  # particles are not tried by default
    assert tried.diagnostics["lmc"]["outcome"] == "not_shown"
    assert tried.diagnostics["lmc"]["mass_upper_limit"] < 0.5e11
    assert np.array_equal(tried.profile.mass, undisturbed.profile.mass)


def test_ignoring_an_lmc_that_the_stars_show_is_warned_of(ignored, corrected):
    assert "lmc_ignored" in codes(ignored) - codes(corrected)
    assert not ignored.estimate.calibration


def test_a_reflex_that_points_elsewhere_is_not_forced(before):
    drifting = replace(
        before, velocity=before.velocity + np.outer(reflex_share(before.radius), [40.0, 0, 15])
    )
    result = nimble_lib.fit(drifting, lmc="auto", **FAST)
    found = result.diagnostics["lmc"]
    assert found["outcome"] == "elsewhere" and "reflex_not_lmc" in codes(result)
    assert found["measured_reflex"]["vector"] == pytest.approx([40, 0, 15], abs=6)


def test_a_chosen_mass_is_used_and_doubted_if_the_stars_disagree(before):
    result = nimble_lib.fit(before, lmc=2e11, **FAST)
    assert result.diagnostics["lmc"]["mass"] == [2e11] * 3
    assert "lmc_mass_disfavoured" in codes(result)


def test_another_galaxy_is_left_alone_or_refused(today):
    dwarf = Particles(today.position / 100, today.velocity / 10)
    assert "lmc" not in nimble_lib.fit(dwarf, lmc="auto", **FAST).diagnostics
    with pytest.raises(InputError, match="not those of the Milky Way's halo"):
        nimble_lib.fit(dwarf, lmc=1.5e11, **FAST)


def test_a_table_that_cannot_spare_any_stars_keeps_its_first_fit(today):
    few = today.select((today.radius > 50) & (today.radius < 150)).select(slice(32))
    result = nimble_lib.fit(few, lmc=3e11, **FAST)
    assert result.diagnostics["lmc"]["outcome"] == "refused" and "lmc_refit_refused" in codes(result)
    assert np.array_equal(result.profile.mass, nimble_lib.fit(few, **FAST).profile.mass)


def test_robustness_shows_what_the_correction_did(today, corrected):
    variation = dict(_standard(corrected))[LMC_IGNORED]
    outcome = _judge(LMC_IGNORED, corrected, today, FitOptions(lmc="auto", **FAST), variation)
    undone = {radius: shift for radius, shift, _ in outcome.shifts}[50.0]
    assert (1 + undone) * (1 + dict(corrected.diagnostics["lmc"]["shift"])[50.0]) == pytest.approx(
        1, abs=0.005
    )


def test_the_reflex_grows_with_the_mass_by_the_assumed_law(today, ignored, rng):
    correction = Correction.of(today, ignored.estimate, rng)
    galaxy = correction.encounter.galaxy
    halos = [correction.tables[0].equilibrium(galaxy)]
    predict = Predictor(MeasuredReflex.of(correction.tables), halos, 300, rng)
    response = Response.of(predict, Encounter(galaxy, Cloud(1.5e11)))
    for mass in (0.5e11, 3e11):
        speed = np.linalg.norm(predict(Encounter(galaxy, Cloud(mass))).reflex)
        assert speed == pytest.approx(response.growth(mass) * np.linalg.norm(response.reflex), rel=0.1)


def with_entry(stars, row, ra, dec, distance, radial_velocity):
    columns = {name: column.copy() for name, column in vars(stars).items()}
    l, b = galactic_from_equatorial(np.array(ra), np.array(dec))
    entry = {"l": l, "b": b, "distance_modulus": modulus_from_distance(distance)}
    for name, value in (entry | {"radial_velocity": radial_velocity}).items():
        columns[name][row] = value
    return type(stars)(**columns)


def test_a_companion_is_known_by_its_position_distance_and_velocity(rng):
    stars = survey_mock(SphericalHalo(), 10, rng)
    stars = with_entry(stars, 1, 80.89, -69.76, 51.0, 262.2)  # McConnachie's (2012) centre of the LMC
    stars = with_entry(stars, 2, 80.89, -69.76, 20.0, 262.2)
    stars = with_entry(stars, 3, 53.93, -54.05, 30.0, np.nan)
    stars = with_entry(stars, 4, 53.93, -54.05, 30.0, -100.0)
    found = {name: rows.tolist() for name, rows in find_companions(stars).items()}
    assert found == {"LMC": [1], "Reticulum II": [3]}


def test_a_few_satellites_are_corrected_with_the_lmc_that_the_stars_show(today, rng):
    """The satellites are too few for df, so the joint fit reads their table a second time."""
    satellites = observe(today.select(today.radius > 40).select(slice(60)), DEEP_SKY, rng)
    satellites = with_entry(satellites, 0, 80.89, -69.76, 49.6, 262.2)
    tables = [{"source": today, "name": "stars", "keep_clumps": True}, {"source": satellites, "name": "few"}]
    parts = nimble_lib.fit(tables, lmc="auto", cross_check=False).parts
    few = parts["few"].diagnostics
    assert few["lmc_companions"] == {"LMC": [0]} and 0 not in parts["few"].rows
    assert few["lmc"]["outcome"] == "corrected"
    assert few["lmc"]["mass"] == parts["stars"].diagnostics["lmc"]["mass"]
    assert any("Magellanic Clouds: LMC." in line for line in parts["few"].report)
    assert parts["few"].stars.weight is None
    assert np.array_equal(parts["few"].stars.radial_velocity, satellites.radial_velocity[parts["few"].rows])


def test_in_the_jeans_likelihood_a_star_of_weight_two_counts_twice(rng):
    stars = survey_mock(SphericalHalo(), 300, rng)
    weight = np.tile([1.0, 2.0], 150)
    weighted = Deconvolution(stars.with_weight(weight), DESI, Settings())
    repeated = type(weighted.likelihood)(
        stars.select(np.repeat(np.arange(300), weight.astype(int))),
        DESI,
        Settings(),
        grid=weighted.model.grid,
    )
    halo = weighted.model.halo(weighted.start + 0.05 * rng.standard_normal((3, len(weighted.start))))
    effective_share = weight.sum() / (weight @ weight)
    assert weighted.likelihood(halo) == pytest.approx(effective_share * repeated(halo), rel=1e-6)


@pytest.mark.parametrize(("model", "lmc_mass"), [("round", 1.5e11), ("triaxial", 1.5e11), ("light", 0.5e11)])
def test_n_body_encounters_are_undone(model, lmc_mass, shared_data):
    """docs/lmc.md quotes these limits. Each sample measures the mass to 2 to 3%."""
    folder = shared_data / "lmc" / model / "today"
    radius, truth = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1).T
    result = nimble_lib.fit(folder / "particles.csv", lmc="auto", **FAST)
    assert median_mass(result, radius) == pytest.approx(truth, rel=0.06)
    assert result.diagnostics["lmc"]["mass"][1] == pytest.approx(lmc_mass, rel=0.25)
