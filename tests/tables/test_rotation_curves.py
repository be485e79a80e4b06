"""Rotation curves in the forms that they are published in."""

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nimble_lib.core.errors import InputError
from nimble_lib.tables.masses import read_masses
from nimble_lib.tables.rotation_curve import read_rotation_curve, read_rotation_curves

R = np.arange(5.0, 25)
V, ERROR = 240 - 1.5 * R, R / 10
PLAIN = {"r": R, "vcirc": V, "vcirc_error": ERROR}


def read(table, columns=None):
    curve, _, findings = read_rotation_curve(table, columns)
    return np.array([curve.radius, curve.speed, curve.error, curve.systematic]), [f.code for f in findings]


@pytest.mark.parametrize(
    ("table", "columns", "codes"),
    [
        (PLAIN | {"vcirc_systematic": 0.02 * V}, {}, []),
        (PLAIN | {"vcirc_sys": 0.02 * V}, {}, []),
        (PLAIN | {"sys_err [%]": 0 * V + 2}, {}, []),
        (PLAIN | {"vcirc_systematic": 0 * V + 0.02}, {}, ["systematic_fraction"]),
        (PLAIN, {"vcirc_systematic": "2%"}, []),
        (PLAIN | {"floor": 0 * V + 0.02}, {"vcirc_systematic": "floor:fraction"}, []),
        (
            {"R_pc": R * 1e3, "vc_kms": V, "sig_plus": 1.2 * ERROR, "sig_minus": -0.8 * ERROR, "sys": V / 50},
            {},
            [],
        ),
        ({"Rgc": R, "Vrot": V, "Vrot_lo": V - ERROR, "Vrot_hi": V + ERROR, "syst": V / 50}, {}, []),
        ({"R": R, "Vc": V, "e_Vc": ERROR / 2, "E_Vc": 1.5 * ERROR, "syst": V / 50}, {}, []),
        (
            {"a": R, "c": V * 1e3, "d": ERROR / 2, "f": 1.5 * ERROR, "g": V / 50},
            {"r": "a", "vcirc": "c:m/s", "vcirc_error": "d,f", "vcirc_systematic": "g"},
            [],
        ),
    ],
)
def test_every_form_gives_the_same_curve(table, columns, codes):
    rows, found = read(table, columns)
    np.testing.assert_allclose(rows, [R, V, ERROR, 0.02 * V])
    assert found == codes


def test_a_shared_error_is_assumed_and_a_likely_column_is_named():
    rows, codes = read(PLAIN | {"model_uncertainty": ERROR})
    np.testing.assert_allclose(rows[3], 0.03 * V)
    assert codes == ["assumed_systematic", "unused_column"]


def test_a_header_that_numbers_its_columns(tmp_path):
    header = "(1) R [kpc]   (2) vc [km s−1 ]  (3) σvc [km s−1 ]   (4) σvc [km s−1 ]   (5)systematic_error[%]"
    np.savetxt(tmp_path / "curve", np.c_[R, V, ERROR, ERROR, 0 * R + 2], header=header, encoding="utf-8")
    np.testing.assert_allclose(read(tmp_path / "curve")[0], [R, V, ERROR, 0.02 * V])


def test_stacked_curves_are_counted_but_scattered_rows_are_one(rng):
    stacked = {name: np.r_[values, 1.04 * values, 1.08 * values] for name, values in PLAIN.items()}
    for table in (stacked, {name: np.repeat(values, 3) for name, values in PLAIN.items()}):
        assert read_rotation_curve(table)[2][0].numbers == {"curves": 3}
    for order in (rng.permutation(20), np.arange(20)[::-1]):
        assert "stacked_curves" not in read({name: values[order] for name, values in PLAIN.items()})[1]


def test_a_noisy_row_is_kept_and_a_wrong_one_is_refused():
    table = PLAIN | {"vcirc": np.r_[600, V[1:]]}
    assert read(table | {"vcirc_error": np.r_[480, ERROR[1:]]})[0][1:3, 0].tolist() == [600, 480]
    with pytest.raises(InputError, match="not the Milky Way's"):
        read(table)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [({"speed": "vcirc"}, "has no 'speed'"), ({"vcirc": "vc"}, "no column 'vc'"), ({"r": "r:km/s"}, "unit")],
)
def test_bad_choices(columns, cause):
    with pytest.raises(InputError, match=cause):
        read(PLAIN, columns)


def test_rows_within_the_bar_are_left_out():
    inner = {"r": [1.0, 2.0], "vcirc": [150.0, 190.0], "vcirc_error": [5.0, 5.0]}
    table = {name: np.r_[inner[name], values] for name, values in PLAIN.items()}
    np.testing.assert_allclose(read(table)[0][:3], [R, V, ERROR])
    assert any("Left out 2 rows" in line for line in read_rotation_curve(table)[1])


def level_and_slope(table):
    """The estimates of ln v_c at 10 kpc and of its slope, and their errors, as a joint fit weighs a curve."""
    curve = read_rotation_curve(table)[0]
    value, own, shared, _ = curve.in_logarithms()
    design = np.polynomial.polynomial.polyvander(np.log(curve.radius / 10), 1)
    weighted = np.linalg.solve(np.diag(own**2) + shared.T @ shared, design).T
    covariance = np.linalg.inv(weighted @ design)
    return covariance @ weighted @ value, np.sqrt(np.diag(covariance))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32 - 1),
    per_bin=st.integers(15, 40),
    dispersion=st.floats(0, 25),
    stated_error=st.floats(1, 15),
    systematic=st.sampled_from(["assumed", "a share of each speed", "in km/s"]),
)
def test_a_curve_and_its_binned_copy_agree(seed, per_bin, dispersion, stated_error, systematic):
    rng = np.random.default_rng(seed)
    radius = np.sort(rng.uniform(5, 17, 12 * per_bin))
    speed = rng.normal(245 - 1.5 * radius, np.hypot(dispersion, stated_error))
    stars = {"r": radius, "vcirc": speed, "vcirc_error": np.full(len(radius), stated_error)}
    if systematic != "assumed":
        stars["vcirc_systematic"] = np.full(len(radius), 7.0) if systematic == "in km/s" else 0.03 * speed
    binned = {name: values.reshape(12, -1).mean(axis=1) for name, values in stars.items()}
    binned["vcirc_error"] = np.full(12, np.hypot(dispersion, stated_error) / np.sqrt(per_bin))
    estimate, error = level_and_slope(stars)
    binned_estimate, binned_error = level_and_slope(binned)
    # Both use the same stars. They differ only through the scatter that each measures, and the bins' widths.
    assert np.all(np.abs(estimate - binned_estimate) < error / 3)
    # Twelve bins measure their own scatter to a quarter, and by chance that can enlarge their errors.
    np.testing.assert_allclose(error, binned_error, rtol=0.3)


def test_a_table_of_stars_loses_only_its_few_bad_rows(rng):
    radius = rng.uniform(5, 17, 200)
    speed = np.r_[np.nan, 20, rng.normal(230, 12, 198)]
    ones = np.ones(200)
    stars = {"R": radius, "R_err": ones / 10, "d": radius, "e_d": ones, "Vphi": -speed, "e_Vphi": 3 * ones}
    curve, _, findings = read_rotation_curve(stars, {"vcirc_systematic": "2%"})
    assert sorted(curve.speed) == sorted(speed[2:])
    assert curve.scatter == pytest.approx(np.sqrt(12**2 - 3**2), rel=0.15)
    assert [(each.code, each.numbers) for each in findings] == [("unusable_rows", {"rows": 2})]


def test_several_curves():
    other = {"r": R, "speed_of_gas": V + 3, "vcirc_error": ERROR}
    readings = read_rotation_curves(["eilers2019", PLAIN, other], {"vcirc": "speed_of_gas"})
    assert len({curve.name for curve, _, _ in readings}) == 3
    np.testing.assert_allclose([readings[1][0].speed, readings[2][0].speed], [V, V + 3])
    with pytest.raises(InputError, match="count twice"):
        read_rotation_curves([PLAIN, PLAIN])
    with pytest.raises(InputError, match="No rotation curve has"):
        read_rotation_curves([PLAIN, "eilers2019"], {"vcirc": "speed_of_gas"})


MASS_RADII = np.array([20.0, 50.0])
MASSES = np.array([2e11, 4e11])


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        ({"r": MASS_RADII, "mass": MASSES, "mass_error": MASSES / 10}, {}),
        (
            {"R_kpc": MASS_RADII, "M [10^11 Msun]": [2, 4], "sig_minus": [0.1, 0.3], "sig_plus": [0.3, 0.5]},
            {},
        ),
        ({"r": MASS_RADII, "M": [2, 4] * u.Unit(1e11 * u.Msun), "M_lo": [1.8, 3.6], "M_hi": [2.2, 4.4]}, {}),
        ({"r": MASS_RADII[::-1], "a": [40, 20]}, {"mass": "a:1e10Msun", "mass_error": "10%"}),
    ],
)
def test_every_form_gives_the_same_masses(table, columns):
    masses = read_masses(table, columns)[0]
    np.testing.assert_allclose([masses.radius, masses.mass, masses.error], [MASS_RADII, MASSES, MASSES / 10])
    log_vcirc, error = masses.in_logarithms()
    np.testing.assert_allclose([np.exp(log_vcirc), error], [[207.4, 185.5], [0.05, 0.05]], rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mass": [2, 4]}, "mass=NAME:1e11Msun"),
        ({"mass_error": [0.2, 0.4]}, "error's unit"),
        ({"r": [0, 9]}, "Row 1"),
    ],
)
def test_masses_in_an_unstated_unit_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        read_masses({"r": MASS_RADII, "mass": MASSES, "mass_error": MASSES / 10} | change)
