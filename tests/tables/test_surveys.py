"""Each survey's names and flags, placeholders, and repeated observations."""

import re
import shlex

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK5, SkyCoord
from astropy.table import QTable

from nimble_lib.core.errors import InputError
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.aliases import key
from nimble_lib.tables.formats import text
from nimble_lib.tables.known_surveys import FLAGS, SURVEYS
from nimble_lib.tables.read import read_sample

MARKED = np.arange(300) % 25 == 3
# A good and a bad value of each flag, from the surveys' data models.
FLAG_VALUES = {
    "RVS_WARN": (0, 4),
    "RR_SPECTYPE": ("STAR", "QSO"),
    "PRIMARY": (True, False),
    "COADD_FIBERSTATUS": (0, 512),
    "SUCCESS": (True, False),
    **dict.fromkeys(("RUWE", "GAIAEDR3_RUWE"), (1.0, 2.5)),
    "duplicated_source": ("false", "true"),
    "non_single_star": (0, 2),
    "rv_expected_sig_to_noise": (20.0, 2.0),
    "zWarning": (16, 4),
    "sciencePrimary": (1, 0),
    "SPECPRIMARY": (1, 0),
    "class": ("STAR", "GALAXY"),
    "STARFLAG": (1 << 9, 1 << 18),
    "ASPCAPFLAG": (1 << 7, 1 << 23),
    "EXTRATARG": (1, 17),
    "fibermask": (0, 128),
    **dict.fromkeys(("rv_b_flag", "rv_r_flag", "rv_br_flag", "flag_sp"), (0, 1)),
    "good_star_pb": (0.99, 0.1),
    "good_star": (1, 0),
    **dict.fromkeys(("unreliable_astrometry", "unreliable_g_photometry", "rv_assumed_sb2"), (False, True)),
    "PROGRAM": ("bright", "backup"),
}
# These flags concern only some columns.
FLAGGED_COLUMNS = {"SUCCESS": "RV_ADOP", "PROGRAM": "VRAD"}


def with_velocity_called(name, table):
    renamed = {"radial_velocity": name, "radial_velocity_error": f"{name}_ERR"}
    return {renamed.get(old, old): values for old, values in table.items()}


def codes(reading):
    return [finding.code for finding in reading.findings]


def advised_cut(finding):
    return shlex.split(re.search("--where .*", finding.remedy)[0])[1]


def test_no_survey_replaces_the_flag_of_another():
    assert len(FLAGS) == sum(len(survey.flags) for survey in SURVEYS.values())


def test_every_flag_is_tried():
    assert {key(name).removeprefix("gaiaedr3") for name in FLAG_VALUES} == set(FLAGS)


@pytest.mark.parametrize("name", FLAG_VALUES)
def test_a_flag_is_named_and_its_cut_removes_the_marked_rows(name, with_distances):
    table = with_distances | {name: np.array(FLAG_VALUES[name])[MARKED.astype(int)]}
    table["radial_velocity"][MARKED] = np.resize([-1200, 1100], 12)
    if name in FLAGGED_COLUMNS:
        table = with_velocity_called(FLAGGED_COLUMNS[name], table)
    if "photometry" in name:
        table["phot_g_mean_mag"] = 5 * np.log10(table.pop("dist")) + 10 + DESI.absolute_magnitude
        del table["e_dist"]
    (finding,) = read_sample(table, None, DESI, False).findings
    assert finding.code == "quality_flag" and finding.numbers["rows"] == 12 and name in finding.message
    reading = read_sample(table, None, DESI, False, where=[advised_cut(finding)])
    assert reading.rows.tolist() == np.flatnonzero(~MARKED).tolist() and reading.findings == ()


@pytest.mark.parametrize(
    ("velocity", "columns", "advised"),
    [
        ("VRAD", {}, "RVS_WARN RUWE PROGRAM"),
        ("VRAD", {"pmra": "none"}, "RVS_WARN PROGRAM"),
        ("VRAD", {"radial_velocity": "none"}, "RUWE"),
        ("VRAD", {"radial_velocity": "VRAD_CORRECTED", "radial_velocity_error": "2"}, "RVS_WARN RUWE"),
        ("VRAD", {"radial_velocity": "RV", "radial_velocity_error": "2"}, "RUWE rv_expected_sig_to_noise"),
        ("vlos", {}, "RVS_WARN RUWE rv_expected_sig_to_noise"),  # it could be anyone's
    ],
)
def test_a_flag_is_advised_only_for_a_column_that_is_used(velocity, columns, advised, with_distances):
    table = with_velocity_called(velocity, with_distances)
    if columns.get("radial_velocity", "none") != "none":
        table[columns["radial_velocity"]] = table[velocity] + 1
    flags = ("RVS_WARN", "SUCCESS", "RUWE", "rv_expected_sig_to_noise", "PROGRAM", "unreliable_g_photometry")
    table |= {name: np.array(FLAG_VALUES[name])[MARKED.astype(int)] for name in flags}
    findings = [each for each in read_sample(table, columns).findings if each.code == "quality_flag"]
    assert [advised_cut(finding).split()[0] for finding in findings] == advised.split()


@pytest.mark.parametrize("name", ["extinction_g", "EXT_G", "A_g"])
def test_an_extinction_in_sloans_g_is_scaled_to_gaias(name, bare, stars, advice, assert_same):
    table = bare | {"phot_g_mean_mag": bare["phot_g_mean_mag"] + 0.2, name: np.full(300, 0.25)}
    for columns in ({}, {"extinction": name}):
        (finding,) = read_sample(table, columns, DESI, False).findings
        reading = read_sample(table, advice(finding), DESI, False)
        assert_same(reading.sample, stars)
        assert reading.findings == ()


def test_a_pulsating_stars_systemic_velocity_goes_before_one_spectrums(
    with_distances, stars, rng, assert_same
):
    names = {"dist": "dist_from_feh_k_mean", "e_dist": "dist_from_feh_k_err"}
    names |= {"radial_velocity": "v0_mean", "radial_velocity_error": "v0_std"}
    table = {names.get(name, name): values for name, values in with_distances.items()}
    table |= {"VRAD": table["v0_mean"] + rng.normal(0, 30, 300), "VRAD_ERR": np.ones(300)}
    reading = read_sample(table)
    assert_same(reading.sample, stars)
    assert reading.findings == ()
    assert set(read_sample(table, {"radial_velocity": "VRAD"}).sample.radial_velocity_error) == {1}


def test_a_blank_flag_or_another_kind_of_class_marks_nothing(with_distances):
    table = with_distances | {"class": ["RRab"] * 300, "primary": ["a", "b"] * 150}
    table["ruwe"] = np.r_[3.0, np.nan, np.ones(298)]
    (finding,) = read_sample(table).findings
    assert read_sample(table, where=[advised_cut(finding)]).rows.tolist() == list(range(1, 300))


@pytest.mark.parametrize("survey", ["S5", "McConnachie"])
def test_surveys_that_need_no_options(survey, with_distances, stars, assert_same):
    v, dv, d, dd = map(with_distances.pop, ("radial_velocity", "radial_velocity_error", "dist", "e_dist"))
    modulus, error = stars.distance_modulus, stars.distance_modulus_error
    own = {
        "S5": {"vel50": v + 1, "vel_std": dv / 2, "vel_calib": v, "vel_calib_std": dv, "alpha": d / 500}
        | {"starhorse_dist16": d - dd, "starhorse_dist50": d, "starhorse_dist84": d + dd},
        "McConnachie": {"vh": v, "vh+": dv, "vh-": dv, "sigma_s": dv * 3}
        | {"dmod": modulus, "dmod+": error, "dmod-": error},
    }
    reading = read_sample(with_distances | own[survey])
    assert_same(reading.sample, stars)
    assert reading.findings == ()


@pytest.mark.parametrize("names", ["int_average_g average_rv average_rv_error", "Gmagavg RVavg e_RVavg"])
def test_gaias_rr_lyrae_are_read_by_their_means_over_the_pulsation(names, bare, stars, rng, assert_same):
    *means, error = names.split()
    for mean, single in zip(means, ("phot_g_mean_mag", "radial_velocity"), strict=True):
        bare[mean], bare[single] = bare[single], bare[single] + rng.normal(0, 0.1, 300)
    bare[error] = bare["radial_velocity_error"]
    assert_same(read_sample(bare, survey=DESI).sample, stars)


@pytest.mark.parametrize("form", ["memory", "ecsv", "fits"])
@pytest.mark.parametrize("frame", ["icrs", "galactic"])
def test_a_skycoord_column(form, frame, with_distances, stars, tmp_path, assert_same):
    rate = u.mas / u.yr
    sky = SkyCoord(
        *(stars.l * u.deg, stars.b * u.deg, stars.distance * u.kpc),
        pm_l_cosb=stars.pml * rate,
        pm_b=stars.pmb * rate,
        radial_velocity=stars.radial_velocity * u.km / u.s,
        frame="galactic",
    )
    own = with_distances if frame == "icrs" else vars(stars)
    table = QTable({name: own[name] for name in own if re.search("^(pm|rad).*(error|corr)", name)})
    table["target"], table["distance_error"] = sky.transform_to(frame), with_distances["e_dist"]
    if form != "memory":
        table.write(table := tmp_path / f"stars.{form}")
    assert_same(read_sample(table).sample, stars, 1e-6)


@pytest.mark.parametrize("form", ["ecsv", "fits", "hdf5", "parquet"])
def test_a_saved_skycoord_of_another_equinox_is_refused(form, with_distances, stars, tmp_path, assert_same):
    def read(sky):
        table = QTable({name: with_distances[name] for name in with_distances.keys() - {"ra", "dec"}})
        table["target"] = sky
        options = {"path": "stars", "serialize_meta": True} if form == "hdf5" else {}
        table.write(tmp_path / f"stars.{form}", overwrite=True, **options)
        return read_sample(tmp_path / f"stars.{form}").sample

    sky = SkyCoord(with_distances["ra"], with_distances["dec"], unit="deg")
    for old in (sky.fk4, sky.transform_to(FK5(equinox="J1975"))):
        with pytest.raises(InputError, match=r"'target.ra' is not of the equinox J2000.*\.icrs"):
            read(old)
    assert_same(read(sky.fk4.icrs), stars, 1e-4)  # it remembers the old equinox
    assert read(sky.fk5).b == pytest.approx(stars.b, abs=1e-4)


@pytest.mark.parametrize("saved", [False, True])
def test_a_galactocentric_skycoord_is_an_error_free_sample(saved, points, tmp_path):
    parts = {n.replace("v", "v_"): v * (u.km / u.s if "v" in n else u.kpc) for n, v in points.items()}
    table = QTable({"coords": SkyCoord(**parts, frame="galactocentric")})
    if saved:
        table.write(table := tmp_path / "points.ecsv")
    sample = read_sample(table).sample
    np.testing.assert_allclose(np.c_[sample.position, sample.velocity].T, list(points.values()))


def test_flags_and_metallicities_cost_no_further_pass_through_a_file(with_distances, tmp_path, monkeypatch):
    more = {"RVS_WARN": 4 * MARKED, "ruwe": np.ones(300), "feh": np.linspace(-3, 0, 300)}
    QTable(with_distances | more).write(path := tmp_path / "stars.csv")
    passes, blocks = [], text._blocks
    monkeypatch.setattr(text, "_blocks", lambda *given: passes.append(1) or blocks(*given))
    reading = read_sample(path)
    assert len(passes) == 1 and reading.findings[0].numbers["rows"] == 12
    np.testing.assert_allclose(reading.metallicity, more["feh"])
    path.write_text(path.read_text().replace(",-3.0\n", ",low\n"))  # a word there spoils only that column
    assert read_sample(path).metallicity is None and read_sample(path).findings == reading.findings


@pytest.mark.parametrize("name", ["V_H", "[V/H]", "V-R", "rv_other"])
def test_another_quantitys_error_is_never_suggested(name, with_distances, rng):
    del with_distances["radial_velocity_error"]
    with_distances |= {name: rng.normal(-1, 0.3, 300), f"{name}_ERR": np.full(300, 0.1)}
    with pytest.raises(InputError, match=r"lacks radial_velocity_error\. "):
        read_sample(with_distances)
    del with_distances["radial_velocity"]
    with pytest.raises(InputError, match=r"lacks radial_velocity, radial_velocity_error\. "):
        read_sample(with_distances)


def test_a_velocity_of_an_unknown_name_is_suggested(with_distances):
    with_distances["v_h"] = with_distances.pop("radial_velocity")
    with pytest.raises(InputError, match="perhaps 'v_h'"):
        read_sample(with_distances)


@pytest.mark.parametrize("rows", [2, 30])
@pytest.mark.parametrize("filler", [0, -1, -9.999, 99.99])
@pytest.mark.parametrize("names", ["distance_modulus", "distance_modulus_error", "l b"])
def test_a_placeholder_for_a_distance_or_a_position_drops_the_row(names, filler, rows, stars):
    table = {name: values.copy() for name, values in vars(stars).items()}
    for name in names.split():
        table[name][:rows] = filler
    reading = read_sample(table)
    assert reading.rows.tolist() == list(range(rows, 300))
    assert codes(reading) == ["unusable_rows"] * (rows > 15)


@pytest.mark.parametrize("filler", [0, -1, -9.99, 9999])
@pytest.mark.parametrize(("name", "field"), [("radial_velocity_error",) * 2, ("pmdec_error", "pml")])
def test_a_placeholder_for_an_error_is_no_exact_measurement(name, field, filler, with_distances):
    with_distances[name][:30] = filler
    reading = read_sample(with_distances)
    assert np.flatnonzero(np.isnan(getattr(reading.sample, field))).tolist() == list(range(30))
    assert codes(reading) == ["missing_errors"]


def test_errors_that_are_all_zero_or_rounded_to_it_are_believed(with_distances, rng):
    for errors in (np.zeros(300), rng.lognormal(0, 1, 300).round()):
        sample = read_sample(with_distances | {"radial_velocity_error": errors}).sample
        assert sample.radial_velocity_error.tolist() == errors.tolist()


def observed_again(table, rng, arcsec):
    """Each star three times, with new errors in everything."""
    again = {name: np.tile(values, 3) for name, values in table.items()}
    again["dec"][300:] += rng.normal(0, arcsec / 3600, 600)
    again["ra"][300:] += rng.normal(0, arcsec / 3600, 600) / np.cos(np.radians(again["dec"][300:]))
    for name in ("pmra", "pmdec", "radial_velocity", "dist"):
        error = again["e_dist" if name == "dist" else f"{name}_error"]
        again[name] = again[name] + np.clip(rng.standard_normal(900), -3, 3) * error
    return again


@pytest.mark.parametrize(("arcsec", "identifier"), [(0.3, None), (20, "source_id"), (20, "TARGETID")])
def test_repeats_are_one_star_with_an_honest_error(arcsec, identifier, with_distances, stars, rng):
    table = observed_again(with_distances, rng, arcsec)
    if identifier:
        assert len(read_sample(table).sample) > 880
        table["source_id"] = np.zeros(900, dtype=int)  # as in DESI's tables, for stars that Gaia lacks
        table[identifier] = np.tile(4295806720123456789 + np.arange(300), 3)
    reading = read_sample(table)
    assert reading.rows.tolist() == list(range(300))
    assert [each.numbers for each in reading.findings] == [{"rows": 600, "stars": 300}]
    for name in ("radial_velocity", "pml", "distance_modulus"):
        residual = getattr(reading.sample, name) - getattr(stars, name)
        # The scatter of 300 is good to 4%; and disagreement widens the velocities' errors a little.
        assert 0.8 < np.std(residual / getattr(reading.sample, f"{name}_error")) < 1.15
    assert np.median(reading.sample.radial_velocity_error) < 0.65 * np.median(stars.radial_velocity_error)


def test_repeats_of_pulsating_stars_without_proper_motions_are_merged(with_distances, rng):
    table = observed_again(with_distances, rng, 0.3)
    table["radial_velocity"] += rng.normal(0, 30, 900)
    table["radial_velocity_error"][:] = 3
    sample = read_sample(table, {"pmra": "none"}).sample
    assert len(sample) == 300
    assert 12 < np.median(sample.radial_velocity_error) < 22  # their scatter, 30 km/s, over √3


def test_a_poor_observation_hardly_counts_beside_a_good_one(with_distances, stars):
    table = {name: np.tile(values, 2) for name, values in with_distances.items()}
    for name in ("radial_velocity", "pmra", "pmdec"):  # the first is ten times worse, and 1σ off
        table[f"{name}_error"][:300] *= 10
        table[name][:300] += table[f"{name}_error"][:300]
    sample = read_sample(table).sample
    np.testing.assert_allclose([sample.pml, sample.pml_error], [stars.pml, stars.pml_error], atol=1e-7)
    shift = 10 * stars.radial_velocity_error / 101  # its weight is 1 in 101
    np.testing.assert_allclose(sample.radial_velocity, stars.radial_velocity + shift)


def test_an_identifier_that_stars_far_apart_share_merges_none_of_them(with_distances):
    """As when a cross-match gives a second star its neighbour's row, with the proper motion."""
    table = {name: np.tile(values, 2) for name, values in with_distances.items()}
    table["ra"][300:] = (table["ra"][300:] + 1) % 360
    assert len(read_sample(table | {"source_id": np.tile(np.arange(1, 301), 2)}).sample) == 600


def test_a_repeat_fills_a_gap_and_a_copy_shrinks_no_error(with_distances, stars, assert_same):
    table = {name: np.tile(values, 2) for name, values in with_distances.items()}
    table["radial_velocity"][:50] = table["pmra"][50:100] = np.nan
    assert_same(read_sample(table).sample, stars)


def test_stars_that_share_a_label_or_a_rounded_position_are_not_repeats(with_distances):
    fields = {name: (with_distances[name] / 20).round() * 19 + 3 for name in ("ra", "dec")}
    for change in (fields, {"name": ["Sculptor"] * 300}, {"source_id": np.arange(300) % 7}):
        assert len(read_sample(with_distances | change).sample) == 300


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("astronn_vanadium.csv", {"radial_velocity_error": "3", "distance": "weighted_dist:pc"}),
        ("s5_vel_calib.csv", {}),
        ("mcconnachie_vh.csv", {}),
        ("skycoord_column.ecsv", {}),
    ],
)
def test_outside_surveys_give_their_controls_stars(name, columns, shared_data, assert_same):
    reading = read_sample(shared_data / "hard-tables" / name, columns)
    assert_same(reading.sample, read_sample(shared_data / "hard-tables" / "control_sky.csv").sample, 1e-3)
    assert reading.findings == ()


@pytest.mark.parametrize(
    ("name", "count", "found"),
    [
        ("observed_three_times", 2000, ["repeats"]),
        *((name, 1811, ["unusable_rows"]) for name in ("zero_modulus", "zero_position")),
        *((name, 2000, []) for name in ("thick_disc", "blue_stragglers", "distances_8pc_long")),
    ],
)
def test_outside_impure_samples(name, count, found, shared_data):
    reading = read_sample(shared_data / "impure" / f"{name}.csv")
    assert (len(reading.sample), codes(reading)) == (count, found)
