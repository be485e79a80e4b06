"""`robustness`: what it refits, what it names, and what it refuses."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import nimble_lib
from nimble_lib import InputError
from nimble_lib.core.data import half_band
from nimble_lib.estimators.estimate import Settings
from nimble_lib.fit_options import FitOptions
from nimble_lib.fit_steps import run_steps
from nimble_lib.mocks import smooth_galaxy
from nimble_lib.robustness import Variation, _judge, _moved_priors
from nimble_lib.samples import prepare
from nimble_lib.tables.write import write_catalogue

STRETCH = 1.25  # of the northern distances: so large that 1,500 stars show it
OWN = {
    "high latitudes": {"where": "abs(b) > 40"},
    "no stars": {"where": "abs(b) > 89.99"},
}


@pytest.fixture(scope="module")
def stars():
    rng = np.random.default_rng(0)
    stars = smooth_galaxy(rng).survey(1500, rng, tracer="bhb")
    return replace(stars, distance_modulus=stars.distance_modulus + 5 * np.log10(STRETCH) * (stars.b > 0))


@pytest.fixture(scope="module")
def result(stars, tmp_path_factory):
    write_catalogue(stars, path := tmp_path_factory.mktemp("robustness") / "stars.csv")
    return nimble_lib.fit(path, where="abs(z_gc) > 0.5", robustness=OWN)


@pytest.fixture(scope="module")
def table(result, tmp_path_factory):
    result.save(folder := tmp_path_factory.mktemp("saved"), figures=False)
    return Table.read(folder / "robustness.ecsv")


def rows(table, name):
    return table[table["variation"] == name]


def test_a_distance_error_in_one_hemisphere_is_named(result, table):
    north, south = (rows(table, name)[0] for name in ("north", "south"))
    assert (1 + south["scale_shift"]) / (1 + north["scale_shift"]) == pytest.approx(STRETCH, rel=0.06)
    named = " ".join(str(finding) for finding in result.findings if finding.code == "not_robust")
    assert '"north"' in named or '"south"' in named
    assert "random half" not in named and named[:40] in " ".join(table.meta["warnings"])


def test_the_halves_make_up_the_whole(result, table, stars):
    sample = prepare(stars, FitOptions())
    first = replace(result, clumps=None)
    for by in ("latitude", "radius", "random"):
        halves = [Variation(first, part=(by, upper)).apply(sample, Settings())[0] for upper in (False, True)]
        assert sorted([*halves[0].rows, *halves[1].rows]) == [*range(len(stars))]
        assert by == "latitude" or len(halves[0].rows) == len(halves[1].rows)
    for pair in (("north", "south"), ("random half 1", "random half 2")):
        assert sum(rows(table, name)["stars"][0] for name in pair) == result.settings["stars"]
    assert {"near", "far", "calibration fixed", "another Sun", "slope prior doubled", "two more knots"} <= {
        *table["variation"],
        *table.meta["refused"],
    }


def test_a_users_variation_adds_to_the_cuts_and_gives_the_shift_of_a_fit_by_hand(
    result, table, stars, tmp_path
):
    write_catalogue(stars, tmp_path / "stars.csv")
    by_hand = nimble_lib.fit(tmp_path / "stars.csv", where=["abs(z_gc) > 0.5", "abs(b) > 40"])
    own = rows(table, "high latitudes")
    assert np.array(own["shift"]) == pytest.approx(
        (by_hand.mass(own["r"])[1] / result.mass(own["r"])[1]).value - 1
    )


def test_a_raised_prior_shifts_the_mass_by_the_closed_form(result, rng):
    """With M ∝ s³, a prior of 6% on s and a posterior of 3%, the prior has a quarter of the say."""
    scale = np.exp(rng.normal(0, 0.03, len(result.profile.mass)))
    profile = result.profile
    profile = replace(profile, mass=np.outer(scale**3, profile.radius), formal_error=None)
    estimate = replace(result.estimate, profile=profile, calibration=({"distance_scale": scale},))
    (moved,) = _moved_priors(replace(result, estimate=estimate))
    assert np.log1p(np.array(moved.shifts)[:, 1]) == pytest.approx(3 * 0.06 / 4, rel=0.07)  # 3σ of the draws


def test_a_random_half_is_judged_by_the_difference_of_the_variances(result, table, stars, tmp_path):
    write_catalogue(stars, tmp_path / "stars.csv")
    half = Variation(result, part=("random", False))
    fits = result, run_steps(tmp_path / "stars.csv", FitOptions(where="abs(z_gc) > 0.5"), half.select_stars)
    row = rows(table, "random half 1")
    at = np.searchsorted(result.profile.radius, 10)
    whole, part = (
        np.interp(10, one.profile.radius, one.profile.formal_error / np.median(one.profile.mass, axis=0))
        for one in fits
    )
    widening = (half_band(result.profile.mass) / result.profile.formal_error)[at]
    (row,) = row[row["r"] == 10]
    chance = widening * np.sqrt(abs(part**2 - whole**2) + max(whole, part) ** 2 / 4)
    assert row["significance"] == pytest.approx(np.log1p(row["shift"]) / chance, rel=0.1)


def test_dropping_the_density_prior_is_a_variation(result, table, stars):
    assert (
        Variation(result, any_density=True).apply(prepare(stars, FitOptions()), Settings())[1].density_prior
        == ()
    )
    assert np.abs(rows(table, "density prior dropped")["shift"]).max() > 0.01


def test_a_refused_variation_is_listed_with_its_reason(result, table):
    assert "[Fe/H]" in table.meta["refused"]["metal-rich"] and "no stars" in table.meta["refused"]
    assert "metal-rich: refused" in repr(result)


def test_a_known_footprint_is_cut_with_the_stars(result, stars):
    sample = prepare(stars, FitOptions(survey="desi"))
    south, _ = Variation(result, part=("latitude", False)).apply(sample, Settings())
    assert south.survey.covers(np.array([120.0, 120.0]), np.array([-45.0, 45.0])).tolist() == [True, False]
    assert np.all(south.stars.b < 0)
    with pytest.raises(InputError, match="changes the selection"):
        Variation(result, part=("radius", False)).apply(sample, Settings())


@pytest.mark.parametrize("robustness", ["yes", ["north"], {"a": "b > 0"}, {"a": {"wear": "b > 0"}}])
def test_bad_variations_are_refused_before_any_fit(robustness):
    with pytest.raises(InputError, match="keywords of fit"):
        nimble_lib.fit("absent.csv", robustness=robustness)


def test_a_joint_variation_that_df_refuses_does_not_pass_as_a_shift(result, stars):
    few = stars.select(slice(150))
    outcome = _judge("few", result, [few], FitOptions(cross_check=False), None)
    assert "the velocities alone then give no mass" in outcome.refused
