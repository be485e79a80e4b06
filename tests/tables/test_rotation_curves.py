"""Rotation curves in the forms that they are published in."""

import numpy as np
import pytest

from nimble_lib.core.errors import InputError
from nimble_lib.tables.rotation_curve import read_rotation_curve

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
