"""`fit` with no selection option, on a halo in equilibrium that holds one satellite."""

import numpy as np
import pytest
from astropy.table import Table, vstack

import nimble_lib
from nimble_lib import InputError, fit
from nimble_lib.cli import main
from nimble_lib.core.frames import galactic_from_equatorial
from nimble_lib.mocks.accreted import smooth_galaxy
from nimble_lib.results.error_budget import PUBLISHED_DENSITIES, density_spread
from nimble_lib.results.systematics import systematic_correlation, systematic_fraction, systematics_table
from nimble_lib.tables.write import write_catalogue

FIELD, MEMBERS = 2500, 150


@pytest.fixture(scope="module")
def galaxy():
    return smooth_galaxy(np.random.default_rng(0))


@pytest.fixture(scope="module")
def table(galaxy, tmp_path_factory):
    """The field stars, and then the satellite's, which crowd round one of the farthest of them."""
    rng, path = np.random.default_rng(1), tmp_path_factory.mktemp("alone") / "stars.csv"
    write_catalogue(galaxy.survey(FIELD, rng, "bhb"), path)
    field = Table.read(path)
    members = field[[np.argsort(field["distance_modulus"])[-100]] * MEMBERS]
    for name in ("ra", "dec"):
        members[name] += 0.2 * rng.standard_normal(MEMBERS)
    for name in ("distance_modulus", "pmra", "pmdec", "radial_velocity"):
        members[name] += members[f"{name}_error"] * rng.standard_normal(MEMBERS)
    stars = vstack([field, members])
    stars["FEH"] = np.where(np.arange(len(stars)) % 5, -1.8, -0.9)
    stars.write(path, overwrite=True)
    return path


@pytest.fixture(scope="module")
def folder(table):
    assert main(["fit", str(table), "--where", "FEH < -1.2", "--out", str(table.parent / "out")]) == 0
    return table.parent / "out"


def test_the_default_is_df_and_finds_the_mass(folder, galaxy):
    result, radius = nimble_lib.load(folder), np.array([15.0, 20, 30])
    assert (result.settings["method"], result.settings["where"]) == ("df", ["FEH < -1.2"])
    # 2,000 stars give an error of about 10%.
    assert result.mass(radius)[1].value == pytest.approx(galaxy.enclosed_mass(radius), rel=0.3)


def test_the_removed_stars_are_listed_by_their_rows_in_the_whole_table(folder, table):
    removed, result = Table.read(folder / "clumps.ecsv"), nimble_lib.load(folder)
    members = {row for row in range(FIELD, FIELD + MEMBERS) if row % 5}
    assert len(members & {*removed["row"]}) > 0.9 * len(members)
    named = Table.read(table)[removed["row"]]
    assert np.allclose(galactic_from_equatorial(named["ra"], named["dec"]), [removed["l"], removed["b"]])
    assert np.all(removed["row"] % 5) and f"{len(removed)} stars" in repr(result)
    assert result.settings["stars"] + len(removed) == 0.8 * (FIELD + MEMBERS)


def test_the_systematic_error_is_the_calibrated_share_of_the_mass(folder):
    profile = Table.read(folder / "mass_profile.ecsv")
    expected = systematic_fraction("df", "sky", profile["r"]) * profile["mass_p50"]
    assert np.allclose(profile["mass_systematic"], expected, rtol=1e-6) and expected.min() > 0


def test_the_floor_of_the_systematic_error_moves_the_mass_and_not_its_slope(folder):
    result = nimble_lib.load(folder)
    radius = np.array([15.0, 30.0])
    added = np.log(result.draws(radius, total=True)["mass"] / result.draws(radius)["mass"]).value
    table = systematics_table()
    steps = np.interp(radius, table["radius"], table["fraction"]["df"]["sky"]) * [-1, 1]
    of_the_ensemble = np.sqrt(steps @ systematic_correlation(radius) @ steps)
    assert added.std(axis=0) == pytest.approx(systematic_fraction("df", "sky", radius), rel=0.06)
    assert np.diff(added).std() == pytest.approx(of_the_ensemble, rel=0.06)


@pytest.mark.parametrize("options", [{"keep_clumps": True}, {"method": "paper"}])
def test_clumps_stay_when_asked_and_in_the_papers_method(table, options):
    result = fit(Table.read(table)[-700:], density="power:-3.5", cross_check=False, **options)
    assert result.settings["stars"] == 700 and result.clumps is None


def test_the_spread_of_published_densities_is_that_of_fitting_each(stars):
    some, radius = stars.select(slice(1500)), 50.0
    results = [
        fit(some, survey="desi", density="broken:{},{},{}".format(*each), cross_check=False)
        for each in PUBLISHED_DENSITIES.values()
    ]
    scatter = np.std([np.log(each.mass(radius)[1].value) for each in results], ddof=1)
    profile = results[0].profile
    assert np.interp(radius, profile.radius, density_spread(profile)) == pytest.approx(scatter, rel=0.35)
    whole = np.hypot(scatter, systematic_fraction("direct", "density", radius))
    assert profile.systematic_at(radius) / results[0].mass(radius)[1].value == pytest.approx(whole, rel=0.35)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "direct"}, "--method df"),
        ({"method": "direct", "density": "none"}, "option of --method df"),
        ({"density": "counts"}, "--survey"),
    ],
)
def test_a_method_and_a_selection_that_do_not_go_together_are_refused(table, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(table, **options)


def test_the_methods_claim_the_density_prior_only_where_it_applied(rng):
    galaxy = smooth_galaxy(rng)
    stars = galaxy.survey(1000, rng)
    by_direct = nimble_lib.fit(galaxy.particles(20_000, rng), cross_check=False)
    for density, applied in ((None, True), ("none", False)):
        by_df = nimble_lib.fit(stars, density=density)
        joint = nimble_lib.combine({"stars": by_df, "particles": by_direct})
        assert joint.settings["prior_from"] == "particles"
        for result in (by_df, joint):
            assert (
                "slope of the density that $f$ implies is" in " ".join(result.methods().split())
            ) == applied
