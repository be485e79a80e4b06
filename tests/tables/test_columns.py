"""Roles, units, missing values and classic mistakes."""

import re
import shlex

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from nimble_lib.core.errors import InputError
from nimble_lib.survey.selection import DESI, Survey
from nimble_lib.tables.aliases import ALIASES, meaning
from nimble_lib.tables.read import read_sample
from nimble_lib.tables.unit_names import UNITS, library_unit, unit_size

MOTIONS = ("pmra", "pmdec", "pmra_error", "pmdec_error")


def suggested_options(source, **settings):
    """The --column options of the refusal, as a shell would pass them."""
    with pytest.raises(InputError) as refusal:
        read_sample(source, **settings)
    words = shlex.split(re.search("--column .*", str(refusal.value))[0].removesuffix("."))
    return dict(word.split("=", 1) for word in words[1::2])


def test_no_alias_has_two_roles():
    for role, (_, names) in ALIASES.items():
        assert {meaning(name)[0] for name in (role, *names.split())} == {role}


def test_the_units_known_here_are_astropys():
    for kind, sizes in UNITS.items():
        for unit, size in sizes.items():
            assert size == pytest.approx(u.Unit(unit).to(library_unit(kind)), rel=1e-12)
    assert unit_size("lyr", "length") == pytest.approx(3.066e-4, rel=1e-3)
    assert unit_size("km s-1", "speed") == 1
    assert unit_size("km/s", "length") is None


def test_equatorial_columns_become_what_astropy_makes_of_them(bare):
    sample = read_sample(bare, survey=DESI).sample
    rate = u.mas / u.yr
    sky = SkyCoord(
        bare["ra"] * u.deg, bare["dec"] * u.deg, pm_ra_cosdec=bare["pmra"] * rate, pm_dec=bare["pmdec"] * rate
    ).galactic
    np.testing.assert_allclose([sample.l, sample.b], [sky.l.deg, sky.b.deg], atol=1e-8)
    np.testing.assert_allclose([sample.pml, sample.pmb], [sky.pm_l_cosb.value, sky.pm_b.value], atol=1e-8)


def test_galactic_columns_distances_and_moduli(stars, with_distances, assert_same):
    assert_same(read_sample(vars(stars)).sample, stars)
    assert_same(read_sample(with_distances).sample, stars)
    mixed = {name: values for name, values in vars(stars).items() if name not in ("l", "b")}
    assert_same(read_sample(mixed | {key: with_distances[key] for key in ("ra", "dec")}).sample, stars)


def test_a_unit_in_a_name_is_honoured_and_shared_with_the_error(with_distances, stars, assert_same):
    with_distances["dist_pc"] = 1000 * with_distances.pop("dist")
    with_distances["e_dist"] *= 1000
    reading = read_sample(with_distances)
    assert_same(reading.sample, stars)
    assert "  distance: column 'dist_pc', in pc (from the file)" in reading.report


def test_two_columns_for_one_role_need_a_choice_and_the_error_follows_it(bare):
    bare |= {"VRAD": bare["radial_velocity"] + 1, "VRAD_ERR": np.full(300, 2.0)}
    with pytest.raises(InputError, match="'radial_velocity' and 'VRAD' could each be radial_velocity"):
        read_sample(bare, survey=DESI)
    sample = read_sample(bare, {"radial_velocity": "vrad"}, DESI).sample
    assert np.all(sample.radial_velocity == bare["VRAD"]) and np.all(sample.radial_velocity_error == 2)
    del bare["VRAD_ERR"]
    with pytest.raises(InputError, match="lacks radial_velocity_error"):
        read_sample(bare, {"radial_velocity": "VRAD"}, DESI)


def test_observables_are_preferred_to_derived_positions(with_distances, rng):
    both = with_distances | {name: rng.normal(0, 50, 300) for name in ("x", "y", "z", "vx", "vy", "vz")}
    assert type(read_sample(both).sample).__name__ == "Catalogue"
    assert type(read_sample(both, {"x": "x"}).sample).__name__ == "Particles"


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"pm_ra": "pmra"}, "no role 'pm_ra'. Did you mean pmra"),
        ({"pmra": "pmraa"}, "no column 'pmraa'.*Did you mean 'pmra'"),
        ({"pmra": "pmra:km/s"}, "cannot be converted to mas/yr"),
        ({"pmra": "pmra:furlongs"}, "cannot be converted"),
        ({"pmra": "pmdec", "pmdec": "pmdec"}, "named as both"),
        ({"pmra_error": "-1"}, "cannot be -1"),
        ({"weight": "ra", "ra": "ra"}, "cannot be used together"),
        ({"pmra_pmdec_corr": "radial_velocity_error", "radial_velocity_error": "1"}, "outside -1 to 1"),
        ({"ra": "dec", "dec": "ra"}, "swapped"),
        ({"ra": ""}, "needs a name"),
    ],
)
def test_bad_choices(columns, cause, bare):
    with pytest.raises(InputError, match=cause):
        read_sample(bare, columns, DESI)


@pytest.mark.parametrize(
    "name", ["ra", "phot_g_mean_mag", *MOTIONS, "radial_velocity", "radial_velocity_error"]
)
def test_an_absent_column_is_named(name, bare):
    del bare[name]
    with pytest.raises(InputError, match=f"lacks [^.]*{name}"):
        read_sample(bare, survey=DESI)


def test_magnitudes_need_a_tracer(bare):
    with pytest.raises(InputError, match=r"--survey.*--complete.*--density"):
        read_sample(bare)


def test_an_absent_distance_error_is_never_zero(with_distances, stars):
    del with_distances["e_dist"]
    reading = read_sample(with_distances)
    assert "10%" in reading.warnings[0]
    np.testing.assert_allclose(reading.sample.distance_modulus_error, 0.2171, rtol=1e-3)
    reading = read_sample(with_distances, {"distance_error": "5%", "radial_velocity_error": "2000:m/s"})
    np.testing.assert_allclose(reading.sample.distance_modulus_error, 0.10857, rtol=1e-3)
    assert reading.warnings == () and np.all(reading.sample.radial_velocity_error == 2)
    assert np.all(read_sample(with_distances, survey=DESI).sample.distance_modulus_error == 0.24)


@pytest.mark.parametrize("filler", [np.nan, np.inf, -999, 9999, -9999.99, np.float32(-999.9), 1e20, -99, 0])
def test_fillers_never_become_numbers_and_the_stars_still_count(filler, bare):
    bare["radial_velocity"][:20] = bare["pmdec"][10:30] = filler
    bare["phot_g_mean_mag"][-1] = 99.99
    reading = read_sample(bare, survey=DESI)
    sample = reading.sample
    assert reading.rows.tolist() == list(range(299))
    for values in (sample.radial_velocity, sample.radial_velocity_error):
        assert np.flatnonzero(np.isnan(values)).tolist() == list(range(20))
    for values in (sample.pml, sample.pmb, sample.pml_error, sample.pmb_error, sample.pml_pmb_corr):
        assert np.flatnonzero(np.isnan(values)).tolist() == list(range(10, 30))
    assert "  Dropped 1 without a valid distance (the first is row 300)." in reading.report


def test_a_real_velocity_that_looks_like_a_sentinel_is_kept(bare):
    bare["radial_velocity"][:3] = -99.0, 99.99, 0.0
    assert read_sample(bare, survey=DESI).sample.radial_velocity[:3].tolist() == [-99, 99.99, 0]


def test_a_value_without_an_error_or_beyond_reason_is_missing(bare):
    bare["radial_velocity_error"][:10] = np.nan
    bare["radial_velocity"][10] = -8888
    reading = read_sample(bare, survey=DESI)
    assert np.isnan(reading.sample.radial_velocity).sum() == 11 and len(reading.warnings) == 2


@pytest.mark.parametrize("role", ["radial_velocity", "pmra"])
def test_one_kind_of_velocity_alone_warns_of_the_anisotropy(role, bare):
    assert "anisotropy" in read_sample(bare, {role: "none"}, DESI).warnings[0]
    bare[role][:] = np.nan
    assert "anisotropy" in read_sample(bare, survey=DESI).warnings[0]
    with pytest.raises(InputError, match=f"lacks [^.]*{role}"):
        read_sample({name: values[:20] for name, values in bare.items()}, survey=DESI)


@pytest.mark.parametrize(
    ("names", "factor"),
    [
        (MOTIONS, 1e-3),
        (MOTIONS, 1e3),
        (MOTIONS[:2], 1e-3),
        (MOTIONS[:2], 1e3),
        (MOTIONS[2:], 1e3),
        (("pmdec",), 1e3),
        (("dist", "e_dist"), 1e3),
        (("dist",), 1e3),
        (("e_dist",), 1e3),
        (("radial_velocity", "radial_velocity_error"), 1e3),
        (("radial_velocity",), 1e3),
        (("radial_velocity_error",), 1e3),
        (("ra", "dec"), np.pi / 180),
        (("ra",), 1 / 15),
        ((*MOTIONS, "dist", "e_dist", "radial_velocity"), 1e3),
    ],
)
def test_the_option_in_the_refusal_corrects_a_wrong_unit(names, factor, with_distances, stars, assert_same):
    for name in names:
        with_distances[name] = with_distances[name] * factor
    reading = read_sample(with_distances, suggested_options(with_distances))
    assert_same(reading.sample, stars)
    assert reading.warnings == ()


@pytest.mark.parametrize(
    ("names", "factor"), [("x y z", 1e3), ("vx vy vz", 1e3), ("vx vy vz", 1 / 977.7922216807892)]
)
@pytest.mark.parametrize("scale", [(1, 1), (0.02, 0.06)], ids=["halo", "dwarf"])
def test_wrong_units_in_an_error_free_sample(names, factor, scale, points):
    points = {name: values * scale[name.startswith("v")] for name, values in points.items()}
    clean = read_sample(points)
    assert clean.warnings == ()
    wrong = points | {name: points[name] * factor for name in names.split()}
    mended = read_sample(wrong, suggested_options(wrong)).sample
    np.testing.assert_allclose(
        [mended.position, mended.velocity], [clean.sample.position, clean.sample.velocity]
    )


def test_a_stated_unit_is_believed(with_distances):
    with_distances["radial_velocity"] *= 1000
    sample = read_sample(with_distances, {"radial_velocity": "radial_velocity:km/s"}).sample
    assert np.nanmax(sample.radial_velocity) > 1e5


def test_no_false_alarm_on_a_small_field_at_a_low_right_ascension(with_distances, rng):
    field = {"ra": rng.normal(15, 0.3, 300), "dec": rng.normal(-33.7, 0.3, 300)}
    assert read_sample(with_distances | field).warnings == ()


def test_a_sample_off_its_centre(points):
    with pytest.raises(InputError, match="Subtract the galaxy's centre"):
        read_sample(points | {"x": points["x"] + 500})
    assert "relative to the Sun" in read_sample(points | {"vy": points["vy"] - 245}).warnings[0]


def test_duplicates_are_counted_once_with_a_warning(bare, points, stars):
    twice = {name: np.r_[values, values[:40]] for name, values in bare.items()}
    twice["radial_velocity"][300:] += 3  # a second spectrum
    reading = read_sample(twice, survey=DESI)
    np.testing.assert_allclose(
        reading.sample.radial_velocity - stars.radial_velocity, 1.5 * (np.arange(300) < 40), atol=1e-9
    )
    np.testing.assert_allclose(reading.sample.pml_error, stars.pml_error)
    assert reading.warnings[0].startswith("40 rows are duplicates")
    reading = read_sample({name: np.r_[values, values[:5]] for name, values in points.items()})
    assert len(reading.sample) == 200 and reading.warnings[0].startswith("5 rows are duplicates")


def test_two_stars_in_one_direction_are_not_duplicates(bare):
    bare["ra"][1], bare["dec"][1] = bare["ra"][0], bare["dec"][0]
    assert len(read_sample(bare, survey=DESI).sample) == 300


def test_stars_outside_the_stated_selection(bare, stars):
    tracer = {"absolute_magnitude": 0.58, "scatter": 0.24}
    narrow = Survey(abs_b_min=40, magnitude_max=19, **tracer)
    reading = read_sample(bare, survey=narrow)
    inside = (np.abs(stars.b) > 39.99) & (bare["phot_g_mean_mag"] < 19.01)
    assert reading.rows.tolist() == np.flatnonzero(inside).tolist()
    assert "footprint" in reading.warnings[0] and "'phot_g_mean_mag'" in reading.warnings[1]
    assert read_sample(bare, survey=narrow, check_selection=False).warnings == ()
    with pytest.raises(InputError, match="within the stated selection"):
        read_sample(bare, survey=Survey(abs_b_min=80, **tracer))


def test_a_hostile_name_stays_text(bare):
    bare["$(echo x); y"] = bare.pop("pmra") * 1000
    with pytest.raises(InputError) as refusal:
        read_sample(bare, {"pmra": "$(echo x); y"}, DESI)
    assert "--column 'pmra=$(echo x); y:uas/yr'" in str(refusal.value)


@pytest.mark.parametrize("name", ["pmra_error", "pmdec_error", "radial_velocity_error", "e_dist"])
def test_a_negative_error_is_refused_by_its_row(name, with_distances):
    with_distances[name][6] = -1
    with pytest.raises(InputError, match=f"{name}.* negative .* row 7"):
        read_sample(with_distances)
