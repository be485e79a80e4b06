"""Which column gives the distances, dust, and the columns that go unused."""

import numpy as np
import pytest
from astropy.table import Table

from nimble_lib.core.errors import InputError
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.read import read_sample


@pytest.fixture
def gspphot(stars):
    """In pc. Gaia's distances level off at a few kpc."""
    return 8000 * np.tanh(stars.distance / 20)


@pytest.mark.parametrize("unit", ["pc", None])
@pytest.mark.parametrize("interval", [False, True])
def test_viziers_dist_does_not_override_a_candle(unit, interval, bare, gspphot, stars, assert_same):
    bare |= {"Gmag": bare.pop("phot_g_mean_mag"), "Dist": gspphot}
    table = Table(bare | ({"b_Dist": 0.9 * gspphot, "B_Dist": 1.1 * gspphot} if interval else {}))
    table["Dist"].unit = unit
    reading = read_sample(table, survey=DESI)
    assert_same(reading.sample, stars)
    assert reading.warnings == () and "'Dist' is not used" in " ".join(reading.report)
    with pytest.raises(InputError, match="'Dist' is not used"):
        read_sample(table)
    assert "parallaxes" in read_sample(table, {"distance": "Dist:pc"}).warnings[0]


def test_a_dist_is_gaias_only_if_its_values_could_be(bare, stars, assert_same):
    bare["Gmag"] = bare.pop("phot_g_mean_mag")
    assert_same(read_sample(bare | {"Dist": np.full(300, np.nan)}, survey=DESI).sample, stars)
    giants = read_sample(bare | {"Dist [pc]": 1000 * stars.distance}).sample
    np.testing.assert_allclose(giants.distance, stars.distance)


def test_distances_that_contradict_the_candle_are_put_to_the_user(bare, gspphot, stars, advice, assert_same):
    with pytest.raises(InputError, match=r"'d' typically differ") as refusal:
        read_sample(table := bare | {"d": gspphot / 1000}, survey=DESI)
    assert_same(read_sample(table, advice(refusal.value), DESI).sample, stars)
    own = read_sample(table | {"e_d": gspphot / 1e4}, survey=DESI, check_selection=False)
    assert "'d' typically differ" in " ".join(own.warnings)
    np.testing.assert_allclose(own.sample.distance, gspphot / 1000)
    assert read_sample(bare | {"d": stars.distance * 1.02}, survey=DESI, check_selection=False).warnings == ()


def test_a_modulus_and_a_distance_that_disagree(with_distances, stars):
    table = with_distances | {"DM": stars.distance_modulus, "e_DM": np.full(300, 0.1)}
    assert read_sample(table).warnings == ()
    assert "'dist' gives other distances" in read_sample(table | {"dist": 1.2 * stars.distance}).warnings[0]


@pytest.mark.parametrize(
    ("name", "beside"),
    [
        ("gmag", "rmag"),
        ("gmag", "RAJ2000"),
        ("MAG_G", "MAG_R"),
        ("g", "r i"),
        ("GMAG", "IMAG"),
        ("gMag", "rMag"),
    ],
)
def test_another_bands_g_is_not_gaias(name, beside, bare, stars, assert_same):
    gaias = bare.pop("phot_g_mean_mag")
    bare |= {name: gaias + 0.3} | dict.fromkeys(beside.split(), bare["ra"])
    with pytest.raises(InputError, match=f"'{name}' is taken for another band"):
        read_sample(bare, survey=DESI)
    assert_same(read_sample(bare | {"Gmag": gaias}, survey=DESI).sample, stars)
    named = read_sample(bare, {"phot_g_mean_mag": name}, DESI, check_selection=False)
    np.testing.assert_allclose(named.sample.distance_modulus, stars.distance_modulus + 0.3)


@pytest.mark.parametrize(("name", "beside"), [("Gmag", "Rmag"), ("G", "R")])
def test_a_capital_g_beside_an_r_draws_a_warning(bare, name, beside):
    bare[name] = bare[beside] = bare.pop("phot_g_mean_mag")
    assert "is taken as Gaia's G" in read_sample(bare, survey=DESI).warnings[0]
    assert read_sample(bare | {"BPmag": bare[name]}, survey=DESI).warnings == ()


def test_a_gmag_that_could_be_either_draws_a_warning(bare):
    bare["gmag"] = bare.pop("phot_g_mean_mag")
    assert "SDSS" in read_sample(bare, survey=DESI).warnings[0]
    assert read_sample(bare, {"phot_g_mean_mag": "gmag"}, DESI).warnings == ()
    assert read_sample(bare | {"bpmag": bare["gmag"]}, survey=DESI).warnings == ()


@pytest.mark.parametrize(
    "name", ["dist_phot", "photodist", "D_spec", "specdist", "distKG", "DMpeak", "dmod_bhb", "d50", "Dh"]
)
def test_an_unknown_distance_beside_a_magnitude_is_named(name, bare, stars, advice):
    own = stars.distance_modulus + 1 if "m" in name.lower() else stars.distance * 10**0.2
    bare |= {name: own, f"{name}_err": own / 100}
    [warning] = read_sample(bare, survey=DESI).warnings
    np.testing.assert_allclose(read_sample(bare, advice(warning)).sample.distance, stars.distance * 10**0.2)
    with pytest.raises(InputError, match=name):
        read_sample(bare)


def test_columns_that_are_something_else_raise_no_alarm(bare, stars):
    names = (
        "distance_gspphot r_med_geo angDist dist_gc distance_flag rv_nb_transits rv_template_teff vlos_gsr "
        "VRAD_SKEW ra_pmra_corr parallax_pmdec_corr ra_dec_corr age phot_bp_rp_excess_factor AFE next "
        "e_g-r dispersion"
    )
    assert read_sample(bare | dict.fromkeys(names.split(), stars.distance), survey=DESI).warnings == ()


def test_other_likely_columns_are_named(with_distances, advice):
    velocity = with_distances["radial_velocity"].copy()
    with_distances["radial_velocity"][150:] = np.nan
    with_distances |= {"rv_lasp": velocity, "rv_lasp_err": np.ones(300)}
    with_distances["rho_pm"] = with_distances.pop("pmra_pmdec_corr")
    with_distances["dist_total_uncert"] = with_distances.pop("e_dist")
    warnings = [warning for warning in read_sample(with_distances).warnings if "Not used" in warning]
    columns = {role: name for warning in warnings for role, name in advice(warning).items()}
    assert set(columns.values()) == {"rv_lasp", "rho_pm", "dist_total_uncert"}
    assert read_sample(with_distances, columns).warnings == ()


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("A_G", 1),
        ("ag_gspphot", 1),
        ("AG", 1),
        ("extinction", 1),
        ("EBV", 2.7),
        ("E(B-V)", 2.7),
        ("Av", 0.87),
        ("AVmag", 0.87),
        ("g_absorption", 1),
        ("ebv_gal", 2.7),
        ("E(g-r)", 2.7),
    ],
)
def test_dust_is_subtracted_before_the_surveys_limits(name, factor, bare, stars, rng, assert_same):
    dust = rng.uniform(0, 1, 300)
    bare |= {"phot_g_mean_mag": bare["phot_g_mean_mag"] + dust, name: dust / factor}
    ignored = read_sample(bare, survey=DESI)
    assert len(ignored.sample) < 300 and name in ignored.warnings[0]
    option = name + f":{factor}mag" * (factor != 1)
    assert f"extinction={option}" in ignored.warnings[0]
    reading = read_sample(bare, {"extinction": option}, DESI)
    assert_same(reading.sample, stars)
    assert reading.warnings == () and "taken as dereddened" not in " ".join(reading.report)
    waived = read_sample(bare, {"extinction": "none"}, DESI, check_selection=False)
    assert waived.warnings == () and "taken as dereddened" in " ".join(waived.report)


def test_one_extinction_for_all_and_a_missing_one(bare, stars, assert_same):
    bare["phot_g_mean_mag"] += 0.1
    assert_same(read_sample(bare, {"extinction": "0.1"}, DESI).sample, stars)
    reading = read_sample(bare | {"A": np.r_[np.nan, -999, [0.1] * 298]}, {"extinction": "A"}, DESI)
    assert "  Dropped 2 without a valid extinction (the first is row 1)." in reading.report


def test_a_dereddened_magnitude_that_goes_unused_is_named(bare, stars, advice, assert_same):
    bare |= {
        "G0": bare["phot_g_mean_mag"],
        "phot_g_mean_mag": bare["phot_g_mean_mag"] + 0.1,
        "AG": [0.1] * 300,
    }
    reading = read_sample(bare, advice(read_sample(bare, survey=DESI).warnings[0]), DESI)
    assert_same(reading.sample, stars)
    assert reading.warnings == ()


def test_what_is_no_extinction_is_refused(bare):
    bare |= {"EBV": np.full(300, 0.03), "less": np.full(300, -0.1)}
    for name, cause in (("EBV", "reddening"), ("less", "median is -0.1"), ("radial_velocity_error", "both")):
        with pytest.raises(InputError, match=cause):
            read_sample(bare, {"extinction": name, "radial_velocity_error": "radial_velocity_error"}, DESI)


def test_dust_is_never_taken_off_a_distance_unasked(with_distances, stars):
    with_distances["A_G"] = np.full(300, 0.2)
    assert read_sample(with_distances).warnings == ()
    with_distances["DM"] = stars.distance_modulus + 0.2
    with pytest.raises(InputError, match="free of dust"):
        read_sample(with_distances, {"extinction": "A_G"})
    sample = read_sample(with_distances, {"extinction": "A_G", "distance_modulus": "DM"}).sample
    np.testing.assert_allclose(sample.distance, stars.distance)


def test_other_galaxies_are_dropped_as_too_far(with_distances):
    with_distances["dist"] = np.r_[np.linspace(6000, 90000, 60), with_distances["dist"][60:]]
    with_distances["radial_velocity"][:60] = 0.07 * with_distances["dist"][:60]
    with_distances["e_dist"][:30] = np.nan
    reading = read_sample(with_distances)
    assert reading.rows.tolist() == list(range(60, 300))
    assert reading.report[-1].startswith("  Dropped 60 too far")
    assert len(reading.warnings) == 1 and "too far" in reading.warnings[0]
