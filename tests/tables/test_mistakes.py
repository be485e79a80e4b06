"""Mistakes of frame, unit and distance: each is named before the fit, and the advice restores the stars."""

import re
import shlex
from dataclasses import replace

import numpy as np
import pytest

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun, sky_basis, to_galactocentric, to_sky
from nimble_lib.core.units import KMS_PER_MASYR_KPC
from nimble_lib.mocks.accreted import lumpy_galaxy
from nimble_lib.mocks.spherical import SphericalHalo, random_halo, survey_mock
from nimble_lib.mocks.spherical_perturbations import ReflexHalo, RotatingHalo
from nimble_lib.survey.selection import DESI, Survey
from nimble_lib.tables.read import read_sample
from nimble_lib.tables.write import catalogue_columns

WHOLE_SKY = Survey(magnitude_min=13.0, magnitude_max=19.0, absolute_magnitude=-1.0, scatter=0.1)
MOTIONS = ("pmra", "pmdec", "pmra_error", "pmdec_error")


@pytest.fixture(scope="module")
def halo_stars():
    return survey_mock(SphericalHalo(), 300, np.random.default_rng(5), WHOLE_SKY)


def as_table(stars):
    table = {name: values.copy() for name, (values, _) in catalogue_columns(stars).items()}
    relative = table.pop("distance_modulus_error") * np.log(10) / 5
    del table["distance_modulus"]
    return table | {"dist": stars.distance, "dist_err": stars.distance * relative}


def spoilt(stars, *mistakes):
    """The table that someone who made these mistakes would have."""
    solar = (sky_basis(stars.l, stars.b) @ (Sun().velocity @ Sun().tilt)).T
    if "rest-frame motions" in mistakes:
        pml, pmb = np.array([stars.pml, stars.pmb]) + solar[1:] / (KMS_PER_MASYR_KPC * stars.distance)
        stars = replace(stars, pml=pml, pmb=pmb)
    t = as_table(stars)
    cosine = np.cos(np.radians(t["dec"]))
    changes = {
        "rest-frame motions": {},
        "rest frame": {"radial_velocity": t["radial_velocity"] + solar[0]},
        "no cosine": {"pmra": t["pmra"] / cosine},
        "none in the error": {"pmra_error": t["pmra_error"] / cosine},
        "km/s/kpc": {name: t[name] * KMS_PER_MASYR_KPC for name in MOTIONS},
        "modulus": {"dist": stars.distance_modulus, "dist_err": stars.distance_modulus_error},
        "sign": {"radial_velocity": -t["radial_velocity"]},
        "swapped": {"pmra": t["pmdec"], "pmdec": t["pmra"]},
        "cosine twice": {"pmra": t["pmra"] * cosine},
        "too far": {"dist": t["dist"] * 2.5},
        "too near": {"dist": t["dist"] / 4, "dist_err": t["dist_err"] / 4},
        "galactic": {"ra": stars.l, "dec": stars.b},
    }
    return t | {name: values for mistake in mistakes for name, values in changes[mistake].items()}


def complaint(table, columns=None, **options):
    """All that is said against a table, be it a refusal or warnings."""
    try:
        warnings = read_sample(table, columns, **options).warnings
    except InputError as refusal:
        return str(refusal)
    return " ".join(text for text in warnings if "anisotropy, and" not in text)


def advised(message):
    words = shlex.split(re.search("give (--column .*)", message)[1])
    return dict(word.split("=", 1) for word in words[1::2])


@pytest.mark.parametrize(
    ("mistakes", "cause"),
    [
        (["rest frame"], "rest frame.*radial_velocity=radial_velocity:gsr"),
        (["rest-frame motions"], "rest frame.*pmra=pmra:gsr"),
        (["rest frame", "rest-frame motions"], "radial_velocity:gsr.*pmra:gsr"),
        (["no cosine"], "lack the cosine.*pmra=pmra:nocosdec$"),
        (["no cosine", "none in the error"], "pmra_error=pmra_error:nocosdec"),
        (["km/s/kpc"], "in km/s/kpc"),
        (["modulus"], "distance modulus.*distance_modulus=dist"),
        (["rest frame", "no cosine", "modulus"], "modulus.*rest frame.*cosine"),
    ],
)
def test_the_refusal_names_the_mistake_and_its_options_correct_it(mistakes, cause, halo_stars, assert_same):
    table = spoilt(halo_stars, *mistakes)
    with pytest.raises(InputError, match=cause) as refusal:
        read_sample(table)
    reading = read_sample(table, advised(str(refusal.value)))
    assert_same(reading.sample, halo_stars)
    assert reading.warnings == ()


@pytest.mark.parametrize(("mistake", "cause"), [("rest frame", "rest frame"), ("modulus", "modulus")])
def test_without_proper_motions(mistake, cause, halo_stars):
    table, columns = spoilt(halo_stars, mistake), {"pmra": "none"}
    message = complaint(table, columns)
    assert cause in message
    columns |= advised(message)
    found = read_sample(table, columns).sample
    np.testing.assert_allclose(found.radial_velocity, halo_stars.radial_velocity)
    np.testing.assert_allclose(found.distance, halo_stars.distance)
    assert complaint(table, columns) == ""


def test_galactic_proper_motions_without_the_cosine(halo_stars, assert_same):
    table = vars(halo_stars) | {"pml": halo_stars.pml / np.cos(np.radians(halo_stars.b))}
    assert advised(complaint(table)) == {"pml": "pml:nocosb"}
    assert_same(read_sample(table, {"pml": "pml:nocosb"}).sample, halo_stars)


def test_distances_taken_for_moduli(halo_stars, assert_same):
    table = as_table(halo_stars)
    table["DM"], table["e_DM"] = table.pop("dist"), table.pop("dist_err")
    message = complaint(table)
    assert "in kpc" in message
    assert_same(read_sample(table, advised(message)).sample, halo_stars)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ("sign", "wrong sign"),
        ("swapped", "swapped"),
        ("cosine twice", "twice"),
        ("too far", "too large"),
        ("too near", "too small"),
        ("galactic", "do not show the Sun's motion"),
    ],
)
def test_a_mistake_that_no_option_corrects_is_not_blamed_on_one_that_does(mistake, cause, halo_stars):
    message = complaint(spoilt(halo_stars, mistake))
    assert cause in message and "--column" not in message


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"radial_velocity": "radial_velocity:gsr"}, "heliocentric already"),
        ({"pmdec": "pmdec:GSR"}, "heliocentric already"),
        ({"pmra": "pmra:nocosdec"}, r"include cos\(dec\) already"),
        ({"pmra": "pmra:km/s/kpc"}, "in mas/yr"),
    ],
)
def test_a_correction_of_a_clean_column_is_noticed(columns, cause, halo_stars, assert_same):
    (warning,) = read_sample(table := as_table(halo_stars), columns).warnings
    assert re.search(cause, warning) and not advised(warning).items() & columns.items()
    assert_same(read_sample(table, columns | advised(warning)).sample, halo_stars)


@pytest.mark.parametrize(
    ("mistake", "columns"),
    [
        ("rest frame", {"radial_velocity": "radial_velocity:helio"}),
        ("no cosine", {"pmra": "pmra:cosdec"}),
        ("km/s/kpc", {"pmra": "pmra:mas/yr"}),
        ("modulus", {"distance": "dist:kpc"}),
    ],
)
def test_to_insist_turns_the_refusal_into_a_warning(mistake, columns, halo_stars, assert_same):
    table, (stated,) = spoilt(halo_stars, mistake), columns.values()
    assert f"say so with :{stated.partition(':')[2]} " in complaint(table)
    (warning,) = read_sample(table, columns).warnings
    assert "the mass is wrong" in warning and not advised(warning).items() & columns.items()


def test_the_advice_keeps_a_stated_unit_and_the_sun_is_the_surveys(halo_stars):
    table = spoilt(halo_stars, "rest frame")
    table["radial_velocity"] *= 1000
    columns = {"radial_velocity": "radial_velocity:m/s", "radial_velocity_error": "10"}
    columns |= advised(complaint(table, columns))
    assert columns["radial_velocity"] == "radial_velocity:m/s:gsr"
    slower = Survey(sun=Sun(velocity=(12.9, 225.6, 7.78)))
    ahead = np.sin(np.radians(halo_stars.l)) * np.cos(np.radians(halo_stars.b))
    found = read_sample(table, columns, slower).sample.radial_velocity
    np.testing.assert_allclose(found, halo_stars.radial_velocity + 20 * ahead)


@pytest.mark.parametrize(
    "columns", [{"ra": "ra:gsr"}, {"pmdec": "pmdec:nocosdec"}, {"pmra": "pmra:gsr:helio"}]
)
def test_a_misplaced_word_is_refused(columns, halo_stars):
    with pytest.raises(InputError, match=r"does not apply|cannot be both"):
        read_sample(as_table(halo_stars), columns)


def test_a_cut_on_velocity_is_not_taken_for_the_rest_frame(halo_stars):
    (warning,) = read_sample(as_table(halo_stars), where=["abs(radial_velocity) < 100"]).warnings
    assert "cut on velocity" in warning


@pytest.mark.parametrize(("error", "share"), [(400, 1.0), (1200, 0.6), (6000, 1.0)])
def test_huge_errors_that_the_scatter_bears_out_are_believed(error, share, halo_stars, rng):
    table, noisy = as_table(halo_stars), rng.random(300) < share
    table["radial_velocity_error"][noisy] = error
    assert "in m/s" in complaint(table)
    table["radial_velocity"] += noisy * rng.normal(0, error, 300)
    said = " ".join(read_sample(table).warnings)
    assert "They are believed" in said and ":m/s" not in said


def test_no_unit_is_advised_that_gives_unlikely_speeds(halo_stars):
    table = as_table(halo_stars)
    table["radial_velocity"] /= 220  # in kpc/Myr, these would be over 500 km/s
    assert "does not look like radial_velocity" in complaint(table)
    assert "far too small" in complaint(table, {"radial_velocity": "radial_velocity:km/s"})


@pytest.mark.parametrize("columns", [{}, {"pmra": "none"}, {"radial_velocity": "none"}])
def test_one_satellite_is_refused_but_one_field_of_the_halo_is_not(columns, halo_stars, rng):
    centres = {"l": 237, "b": -66, "distance_modulus": 19.5, "pml": 0.4, "pmb": 0.3, "radial_velocity": 55}
    spreads = dict(zip(centres, (1, 0.5, 0.1, 0.04, 0.04, 14), strict=True))
    dwarf = vars(halo_stars) | {name: rng.normal(centres[name], spreads[name], 300) for name in centres}
    dwarf |= {"pml_error": np.full(300, 0.03), "pmb_error": np.full(300, 0.03)}
    with pytest.raises(InputError, match="one satellite"):
        read_sample(dwarf, columns)
    field = survey_mock(SphericalHalo(), 150, rng, replace(DESI, abs_b_min=76.0))
    assert complaint(vars(field), columns) == ""


@pytest.mark.parametrize("columns", [{}, {"pmra": "none"}])
def test_satellites_neither_pass_for_a_wrong_frame_nor_hide_one(columns):
    rng = np.random.default_rng([801, 1146])  # most of this galaxy's stars are in lumps
    stars = lumpy_galaxy(rng).survey(300, rng)
    assert complaint(as_table(stars), columns) == ""
    assert "rest frame" in complaint(spoilt(stars, "rest frame"), columns)


@pytest.mark.parametrize("seed", range(12))
def test_clean_halos_raise_no_alarm_though_they_rotate_or_drift(seed):
    rng = np.random.default_rng([13, seed])
    halo = [lambda still: still, RotatingHalo, ReflexHalo][seed % 3](random_halo(rng))
    stars = survey_mock(halo, (30, 120, 500, 2000)[seed % 4], rng, (DESI, WHOLE_SKY)[seed < 6])
    assert complaint(as_table(stars)) == ""
    assert len(stars) < 100 or complaint(as_table(stars), {"pmra": "none"}) == ""


@pytest.mark.parametrize(("length", "speed"), [(8, 220), (30, 200)], ids=["galpy", "N-body"])
def test_code_units(length, speed, points):
    scaled = {name: values / (speed if name.startswith("v") else length) for name, values in points.items()}
    message = complaint(scaled)
    assert "code units" in message and "kpc/Myr" not in message
    assert advised(message) == {"x": "x:8kpc", "vx": "vx:220km/s"}
    assert "positions are taken to be in kpc" in complaint(scaled, {"vx": f"vx:{speed}km/s"})
    reading = read_sample(scaled, {"x": f"x:{length}kpc", "vx": f"vx:{speed}km/s"})
    np.testing.assert_allclose(reading.sample.position[:, 2], points["z"])
    np.testing.assert_allclose(reading.sample.velocity[:, 2], points["vz"])
    assert reading.warnings == ()


def test_positions_in_mpc(points):
    small = points | {axis: points[axis] / 1000 for axis in "xyz"}
    reading = read_sample(small, advised(complaint(small)))
    np.testing.assert_allclose(reading.sample.position[:, 1], points["y"])
    assert reading.warnings == ()


def test_an_ultra_faint_dwarfs_particles_are_welcome(points):
    small = {name: values / (40 if name.startswith("v") else 500) for name, values in points.items()}
    assert complaint(small) == ""


@pytest.mark.parametrize("order", ["R vx vy z vz phi", "R degrees z vx vy vz", "r theta phi vx vy vz"])
def test_columns_without_a_header_that_are_not_cartesian(order, points):
    x, y, z = (points[axis] for axis in "xyz")
    points |= {"R": np.hypot(x, y), "phi": np.arctan2(y, x), "degrees": np.degrees(np.arctan2(y, x)) % 360}
    points |= {"r": np.hypot(points["R"], z), "theta": np.arctan2(points["R"], z)}
    with pytest.raises(InputError, match=r"no header.*cylindrical or spherical"):
        read_sample(table := np.transpose([points[name] for name in order.split()]))
    # To insist is no way to a silent mass, though the points may then be refused as off the centre.
    assert re.search("cylindrical|do not surround", complaint(table, {"x": "col1:kpc"}))


def test_columns_without_a_header_in_another_order(points):
    assert complaint(np.transpose(list(points.values()))) == ""
    assert "order" in complaint(np.transpose([points[name] for name in ("x", "vx", "y", "vy", "z", "vz")]))


@pytest.mark.parametrize(
    ("name", "columns", "cause"),
    [
        ("vlos_is_gsr.csv", {}, "vlos:gsr"),
        ("los_only_gsr.csv", {"pmra": "none"}, "vlos:gsr"),
        ("pmra_no_cosdec.csv", {}, "pmra:nocosdec"),
        ("pm_in_kms_per_kpc.csv", {}, "km/s/kpc"),
        ("modulus_named_dist.csv", {}, "modulus"),
        ("huge_true_vlos_errors.csv", {}, "They are believed"),
        ("one_satellite_sky.csv", {}, "one satellite"),
        ("natural_units.csv", {}, "code units"),
        ("headerless_cylindrical.txt", {}, "cylindrical"),
    ],
)
def test_outside_tables(name, columns, cause, shared_data):
    assert cause in complaint(shared_data / "hard-tables" / name, columns)


def test_points_made_from_noisy_measurements_have_their_errors_named(with_distances, stars, assert_same):
    points = to_galactocentric(stars, Sun())
    table = dict(
        zip(("x", "y", "z", "vx", "vy", "vz"), [*points.position.T, *points.velocity.T], strict=True)
    )
    table |= {
        {"ra": "first", "dec": "second"}.get(name, name): values for name, values in with_distances.items()
    }
    finding = read_sample(table).findings[0]
    assert finding.code == "unused_errors" and "'pmra_error'" in finding.message
    assert finding.remedy.endswith("--column ra=first --column dec=second")
    assert_same(read_sample(table, {"ra": "first", "dec": "second"}).sample, stars)
    assert "unused_errors" not in [each.code for each in read_sample(table, {"x": "x"}).findings]


@pytest.mark.parametrize("columns", [{}, {"pmra": "none"}, {"radial_velocity": "none"}])
def test_one_stream_is_refused_but_one_strip_of_the_halo_is_not(columns, rng):
    phase = rng.uniform(0, 4, 300)
    outward = np.c_[np.cos(phase), 0.3 * np.sin(phase), 0.95 * np.sin(phase)]
    forward = np.c_[-np.sin(phase), 0.3 * np.cos(phase), 0.95 * np.cos(phase)]
    position = (20 + 8 * phase[:, None]) * outward + rng.normal(0, 0.7, (300, 3))

    def table(velocity):
        l, b, distance, vlos, pml, pmb = to_sky(Particles(position, velocity), Sun())
        measured = {"dist": distance, "vlos": vlos, "pml": pml, "pmb": pmb}
        return measured | {f"e_{name}": 0.02 * np.abs(v) for name, v in measured.items()} | {"l": l, "b": b}

    with pytest.raises(InputError, match="stars of one stream"):
        read_sample(table(rng.normal(180 * forward + 90 * outward, 12)), columns)
    strip = read_sample(table(rng.normal(0, 50, (300, 3)) + rng.normal(0, 130, (300, 1)) * outward), columns)
    assert len(strip.sample) == 300
