"""Data as astronomers hold it in Python."""

import json

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import Galactocentric, SkyCoord
from astropy.table import MaskedColumn, QTable

from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun, to_galactocentric
from nimble_lib.fit_options import FitOptions
from nimble_lib.samples import prepare
from nimble_lib.survey.selection import DESI
from nimble_lib.table_list import is_several, list_tables
from nimble_lib.tables import read_sample, read_survey
from nimble_lib.tables.density import read_density

MAS_YR = u.mas / u.yr


def sample(source, **options):
    return prepare(source, FitOptions(**options).checked())


@pytest.fixture
def parts(with_distances):
    table = with_distances
    return {
        "ra": table["ra"] * u.deg,
        "dec": table["dec"] * u.deg,
        "distance": table["dist"] * 1e3 * u.pc,
        "pm_ra_cosdec": table["pmra"] * MAS_YR,
        "pm_dec": table["pmdec"] * MAS_YR,
        "radial_velocity": table["radial_velocity"] * u.km / u.s,
    }


@pytest.fixture
def errors(with_distances):
    roles = ("pmdec_error", "pmra_pmdec_corr", "radial_velocity_error")
    return {role: with_distances[role] for role in roles} | {
        "pmra_error": with_distances["pmra_error"] * 1e3 * u.uas / u.yr,
        "distance_error": with_distances["e_dist"] * u.kpc,
    }


@pytest.mark.parametrize("frame", ["icrs", "galactic", "fk5"])
def test_a_skycoord_with_its_errors_is_the_table(parts, errors, stars, assert_same, frame):
    found = sample(SkyCoord(**parts).transform_to(frame), columns=errors)
    assert_same(found.stars, stars, 1e-5)
    assert not found.findings
    assert json.dumps(found.record)


def test_a_skycoord_without_errors_is_exact_and_says_so(parts, stars):
    reading = read_sample(SkyCoord(**parts), {"radial_velocity_error": 2000 * u.m / u.s})
    np.testing.assert_allclose(reading.sample.pml, stars.pml, atol=1e-7)
    np.testing.assert_allclose(reading.sample.radial_velocity_error, 2)
    assert not np.any([reading.sample.pml_error, reading.sample.distance_modulus_error])
    assert reading.findings[0].code == "no_errors"
    assert "zero: pmra_error, pmdec_error, distance_error." in reading.warnings[0]


@pytest.mark.parametrize(
    ("left_out", "blank"), [(["radial_velocity"], "radial_velocity"), (["pm_ra_cosdec", "pm_dec"], "pml")]
)
@pytest.mark.parametrize("frame", ["icrs", "fk5"])
def test_a_velocity_that_a_skycoord_lacks_is_missing_and_not_zero(parts, left_out, blank, frame):
    sky = SkyCoord(**{name: values for name, values in parts.items() if name not in left_out}, frame=frame)
    assert np.isnan(getattr(read_sample(sky).sample, blank)).all()


def test_one_missing_velocity_does_not_cost_a_star_its_others(parts, stars):
    parts["radial_velocity"][::2] = np.nan
    np.testing.assert_allclose(read_sample(SkyCoord(**parts)).sample.pml, stars.pml, atol=1e-7)


def test_a_galactocentric_skycoord_is_particles(parts, stars):
    sky = SkyCoord(**parts).transform_to(Galactocentric())
    sky.representation_type = "cylindrical"
    reading = read_sample(sky)
    np.testing.assert_allclose(reading.sample.velocity, to_galactocentric(stars, Sun()).velocity, atol=0.01)
    assert "no_errors" in [finding.code for finding in reading.findings]


def test_a_skycoord_that_cannot_be_fitted_is_refused(parts):
    for names, cause in ((("ra", "dec"), "no distances"), (("ra", "dec", "distance"), "no velocities")):
        with pytest.raises(InputError, match=cause):
            read_sample(SkyCoord(**{name: parts[name] for name in names}))
    with pytest.raises(InputError, match="one value for each star"):
        read_sample(SkyCoord(**parts), {"pmra_error": np.ones(3)})


def test_a_list_of_skycoords_is_several_tables(parts, errors):
    sky = SkyCoord(**parts)
    assert is_several([sky, sky]) and not is_several(sky)
    mask = np.arange(len(sky)) < 200
    listed = list_tables([sky, {"source": sky, "columns": errors, "where": mask}], FitOptions(), joint=True)
    assert [len(prepare(table.source, table.options).stars) for table in listed] == [300, 200]


def test_arrays_in_columns_leave_the_users_table_alone(with_distances):
    table = QTable(with_distances)
    reading = read_sample(table, {"radial_velocity_error": np.full(len(table), 7.0)})
    assert set(reading.sample.radial_velocity_error) == {7.0}
    assert table.colnames == list(with_distances)


@pytest.mark.parametrize("form", [np.array, list, pd.Series, MaskedColumn])
def test_a_mask_is_a_cut(with_distances, form):
    mask = np.arange(300) % 3 > 0
    found = sample(with_distances, where=form(mask))
    assert found.rows.tolist() == np.flatnonzero(mask).tolist()
    assert found.record["where"] != sample(with_distances, where=mask[::-1]).record["where"]


def test_a_mask_is_judged_as_a_condition_is(with_distances, stars):
    speed = np.linalg.norm(to_galactocentric(stars, Sun()).velocity, axis=1)
    finding = sample(with_distances, where=[speed < 300, "random < 2"]).findings[0]
    assert finding.numbers["speed_limit"] == pytest.approx(300, abs=3)
    far = stars.distance > np.median(stars.distance)
    assert "uneven_cut" in [each.code for each in sample(with_distances, where=far, survey="desi").findings]
    for bad, cause in (
        (far[1:], "299 values"),
        (np.flatnonzero(far), "True for each row"),
        (far & ~far, "No row"),
    ):
        with pytest.raises(InputError, match=cause):
            sample(with_distances, where=bad)


def test_a_density_as_a_table_or_a_function():
    radius = np.geomspace(10, 80, 5)
    tables = [
        {"r": radius, "density": radius**-3.5},
        QTable({"r": radius * 1e3 * u.pc, "rho": radius**-3.5 / u.kpc**3}),
        (radius, radius**-3.5),
    ]
    functions = [lambda r: r**-3.5, lambda r: float(r) ** -3.5, lambda r: (r / u.kpc).to("") ** -3.5]
    for given in tables + functions:
        density = read_density(given)
        assert np.diff(density.log_density(np.exp([3.0, 4.0]))) == pytest.approx(-3.5)
        assert density.covers == (None if callable(given) else pytest.approx((10, 80)))
    truncated = read_density(lambda r: np.where(r < 60, r**-3.0, np.nan))
    assert truncated.covers[1] == pytest.approx(60, rel=0.04)
    for bad, cause in (
        (lambda r: -3 * np.log(r), "logarithm"),
        (lambda r, z: r, "one argument"),
        (3.5, "table"),
    ):
        with pytest.raises(InputError, match=cause):
            read_density(bad)


def test_a_survey_as_a_dict():
    tracer = {"absolute_magnitude": 0.58, "scatter": 0.24 * u.mag}
    footprint = {"abs_b_min": 30 * u.deg, "dec_min": -35}
    assert (
        read_survey({"footprint": footprint, "magnitudes": {"min": 16, "max": 20.7}, "tracer": tracer})
        == DESI
    )
    assert read_survey(footprint | tracer | {"magnitude_min": 16, "magnitude_max": 20.7}) == DESI
    assert read_survey({"sun": {"velocity": (11, 250, 7) * u.km / u.s}}).sun.velocity == (11, 250, 7)
    for bad, cause in (({"abs_b": 30}, "no key 'abs_b'"), ({"dec_min": 3 * u.kpc}, "Give it in deg")):
        with pytest.raises(InputError, match=cause):
            read_survey(bad)


def test_a_frame_as_the_sun(with_distances):
    frame = Galactocentric(
        galcen_distance=8275 * u.pc, z_sun=25 * u.pc, galcen_v_sun=[8, 251, 9] * u.km / u.s
    )
    sun = sample(with_distances, sun=frame).survey.sun
    assert (sun.distance, sun.height, *sun.velocity) == pytest.approx((8.275, 0.025, 8, 251, 9))
    for bad, cause in (({"roll": 5 * u.deg}, "roll"), ({"galcen_v_sun": [11, 12, 7] * u.km / u.s}, "V from")):
        with pytest.raises(InputError, match=cause):
            sample(with_distances, sun=Galactocentric(**bad))
