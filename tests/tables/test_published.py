"""Tables as journals and archives print them."""

import numpy as np
import pytest
from astropy.coordinates import Angle
from astropy.table import Table

from nimble_lib.core.errors import InputError
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.read import read_sample
from nimble_lib.tables.survey_file import read_survey

ERRORS = {
    "dist": "e_dist",
    "pmra": "pmra_error",
    "pmdec": "pmdec_error",
    "radial_velocity": "radial_velocity_error",
}
OFFSETS = (
    "{}_em {}_ep, {}err_low {}err_up, {}_err_lo {}_err_hi, {}_lerr {}_uerr, e_{} E_{}, {}_err- {}_err+, "
    "{}_minus {}_plus, {}_error_lower {}_error_upper, err_{}_m err_{}_p, {}err2 {}err1, em_{} ep_{}, "
    "{}_errm {}_errp, {}_lo {}_hi, {}_m {}_p, lower_{}_err upper_{}_err, -{}_err +{}_err, "
    "{}_down {}_up, {}_neg {}_pos, {}_err_left {}_err_right, err-_{} err+_{}, {}- {}+"
)
INTERVALS = (
    "b_{} B_{}, {}_lower {}_upper, {}16 {}84, {}_p16 {}_p84, {}_lo {}_hi, {}_lb {}_ub, {}_perc16 {}_perc84"
)


@pytest.mark.parametrize(
    ("spelling", "form"),
    [(spelling, form) for spelling in OFFSETS.split(", ") for form in ("sizes", "signed")]
    + [(spelling, "interval") for spelling in INTERVALS.split(", ")],
)
def test_two_sided_errors_are_averaged(spelling, form, with_distances, stars, assert_same):
    for name, error in ERRORS.items():
        size, centre = with_distances.pop(error), with_distances[name] * (form == "interval")
        lower, upper = (side.format(name) for side in spelling.split())
        with_distances |= {
            lower: centre + (0.8 if form == "sizes" else -0.8) * size,
            upper: centre + 1.2 * size,
        }
    reading = read_sample(with_distances)
    assert_same(reading.sample, stars)
    assert reading.warnings == ()


def test_sides_with_gaps_units_and_names_of_their_own(with_distances, stars, assert_same):
    error = with_distances.pop("e_dist")
    lower, upper = np.r_[-999, error[1:]], np.r_[error[:-1], np.nan]
    for sides, columns in (
        ({"dist_em": lower, "dist_ep [pc]": upper * 1000, "dist [kpc]": with_distances.pop("dist")}, {}),
        ({"a": lower, "c": upper, "dist": stars.distance}, {"distance_error": "a,c"}),
        ({"a": error * 900, "c": error * 1100, "dist": stars.distance}, {"distance_error": "a,c:pc"}),
        ({"x1": stars.distance, "x1_em": lower, "x1_ep": upper}, {"distance": "x1"}),
        ({"dist50": stars.distance, "dist16": stars.distance - error, "dist84": stars.distance + error}, {}),
        (
            {
                "d": stars.distance,
                "d05": stars.distance - 1.645 * error,
                "d95": stars.distance + 1.645 * error,
            },
            {},
        ),
        ({"dist": stars.distance, "dist_upper": stars.distance + error}, {}),
        ({"dist": stars.distance, "dist_err": error, "dist_lerr": error / 2, "dist_uerr": error / 2}, {}),
    ):
        assert_same(read_sample(with_distances | sides, columns).sample, stars)
    with pytest.raises(InputError, match="ends of an interval"):
        read_sample(
            with_distances | {"d": stars.distance, "b_d": stars.distance + 1, "B_d": stars.distance + 2}
        )


def test_inverse_variances_are_known(bare, stars, assert_same):
    for role in ("pmra", "pmdec", "radial_velocity"):
        bare[f"{role.upper()}_IVAR"] = bare.pop(f"{role}_error") ** -2.0
    table = Table(bare, units={"PMRA_IVAR": "yr2 / mas2"})
    assert_same(read_sample(table, survey=DESI).sample, stars)
    table["PMRA_IVAR"][0] = 0  # as the Legacy Surveys mark a star that Gaia lacks
    assert np.isnan(read_sample(table, survey=DESI).sample.pml).tolist() == [True] + [False] * 299


@pytest.mark.parametrize("name", ["dist_var", "dist_frac_err", "dist_relerr"])
def test_advice_never_takes_a_variance_or_a_fraction_for_sigma(
    name, with_distances, stars, advice, assert_same
):
    error = with_distances.pop("e_dist")
    with_distances[name] = error**2 if "var" in name else error / stars.distance
    reading = read_sample(with_distances, advice(read_sample(with_distances).warnings[0]))
    assert_same(reading.sample, stars)
    assert reading.warnings == ()


@pytest.mark.parametrize("spread", ["vlos_sigma", "sigma_vlos", "vlos_std"])
@pytest.mark.parametrize("errors", ["vlos_ep", "vlos_em vlos_ep", "e_vlos", "rv_err"])
def test_an_internal_dispersion_is_no_error(spread, errors, bare, stars, assert_same):
    bare |= {"vlos": bare.pop("radial_velocity"), spread: np.full(300, 7.0)}
    error = bare.pop("radial_velocity_error")
    reading = read_sample(bare | dict.fromkeys(errors.split(), error), survey=DESI)
    assert_same(reading.sample, stars)
    assert reading.warnings == ()
    assert "own stars" in read_sample(bare, survey=DESI).warnings[0]
    with pytest.raises(InputError, match="lacks radial_velocity_error"):
        read_sample(bare | {f"{spread}_em": error, f"{spread}_ep": error}, survey=DESI)


@pytest.mark.parametrize("form", ["ascii.csv", "ascii.fixed_width_two_line", "fits"])
@pytest.mark.parametrize(
    "names",
    [
        "RAh RAm RAs DE- DEd DEm DEs",
        "RA(h) RA(m) RA(s) . Dec(d) Dec(m) Dec(s)",
        "ra_h ra_m ra_s dec_sign dec_d dec_m dec_s",
        "RAh RAm RAs DE_ DEd DEm DEs",
        "ra_hh ra_mm ra_ss hemisphere dec_dd dec_mm dec_ss",
        "ra_hours ra_min ra_sec . dec_deg dec_arcmin dec_arcsec",
    ],
)
def test_split_sexagesimal_positions(names, form, bare, tmp_path, assert_same):
    bare["dec"][0] = -0.5  # its sign stands before a zero
    expected = read_sample(bare, survey=DESI, check_selection=False).sample
    sign, degrees, *rest = Angle(bare.pop("dec"), "deg").signed_dms
    cells = (
        *Angle(bare.pop("ra"), "deg").hms,
        np.where(sign < 0, "-", "+"),
        degrees * sign ** ("." in names),
        *rest,
    )
    bare |= {name: values for name, values in zip(names.split(), cells, strict=True) if name != "."}
    Table(bare).write(tmp_path / "stars", format=form)
    assert_same(read_sample(tmp_path / "stars", survey=DESI, check_selection=False).sample, expected)


def test_split_positions_in_a_journals_table(with_distances, stars, tmp_path, assert_same):
    sign, *dms = Angle(with_distances.pop("dec"), "deg").signed_dms
    hms = Angle(with_distances.pop("ra"), "deg").hms
    labels = [
        "I2 h RAh",
        "I2 min RAm",
        "F9.6 s RAs",
        "A1 --- DE-",
        "I2 deg DEd",
        "I2 arcmin DEm",
        "F9.6 arcsec DEs",
    ]
    labels += [f"E14.7 --- {name}" for name in with_distances]
    rows = [
        [
            f"{h:02.0f}",
            f"{m:02.0f}",
            f"{s:09.6f}",
            "+-"[int(n < 0)],
            f"{d:02.0f}",
            f"{am:02.0f}",
            f"{sec:09.6f}",
        ]
        + [f"{value:14.7e}" for value in rest]
        for h, m, s, n, d, am, sec, *rest in zip(*hms, sign, *dms, *with_distances.values(), strict=True)
    ]
    ends = np.cumsum([len(cell) for cell in rows[0]])
    spans = [f"{end - len(cell) + 1:4}-{end:3}" for cell, end in zip(rows[0], ends, strict=True)]
    lines = ["Byte-by-byte Description of file: table1.txt", rule := "-" * 80]
    lines += [" Bytes Format Units Label Explanations", rule]
    lines += [f"{span} {label} A column" for span, label in zip(spans, labels, strict=True)]
    (tmp_path / "table1.txt").write_text("\n".join([*lines, rule, *map("".join, rows)]))
    assert_same(read_sample(tmp_path / "table1.txt").sample, stars, 1e-5)


def test_two_names_over_six_cells(bare, stars, tmp_path, assert_same):
    bare["ra"] = Angle(bare["ra"], "deg").to_string("hourangle", sep=" ", precision=7)
    bare["dec"] = Angle(bare["dec"], "deg").to_string(sep=" ", precision=7)
    rows = (" ".join(map(str, row)) for row in (bare, *zip(*bare.values(), strict=True)))
    (tmp_path / "stars").write_text("\n".join(rows))
    assert_same(read_sample(tmp_path / "stars", survey=DESI).sample, stars, 1e-6)


NAMES = ["ra", "dec", "dist", "dist_err", "pmra", "pmra_err", "pmdec", "pmdec_err", "vlos", "vlos_err"]
UNITS = ["", "", "[pc]", "[pc]", "[uas/yr]", "", "[uas/yr]", "", "[km/s]", ""]


def aligned(cells):
    return "".join(f"{cell:>22}" for cell in cells)


NUMBERS = aligned(f"({k})" for k in range(1, 11))


@pytest.mark.parametrize(
    "top",
    [
        [aligned(NAMES), aligned(UNITS), NUMBERS],
        [aligned(NAMES), NUMBERS, aligned(UNITS), "-" * 220],
        [aligned(range(1, 11)), aligned(NAMES), aligned(UNITS)],
        [aligned(NAMES), aligned(UNITS), aligned(range(1, 11))],
        ["#" + line[1:] for line in (aligned(NAMES), aligned(UNITS), NUMBERS)],
        [aligned(NAMES), " " * 66 + "(pc)" + " " * 36 + "(uas yr^-1)" + " " * 33 + "uas / yr", NUMBERS],
        [aligned(NAMES), aligned(UNITS).replace("[", " ").replace("]", " ").replace("  km/s", "km s-1")],
        [" ".join(NAMES), "pc uas/yr km/s", "[1] [2] [3] [4] [5] [6] [7] [8] [9] [10]"],
        [",".join(NAMES), ",".join(UNITS), ",".join(map(str, range(10)))],
        [
            ",".join(NAMES),
            ",".join(unit or "..." for unit in UNITS),
            ",".join(f"{k + 1}.0" for k in range(10)),
        ],
    ],
)
def test_rows_of_units_with_gaps_and_of_column_numbers(top, with_distances, tmp_path, assert_same):
    del with_distances["pmra_pmdec_corr"]
    order = "ra dec dist e_dist pmra pmra_error pmdec pmdec_error radial_velocity radial_velocity_error"
    values = np.column_stack([with_distances[name] for name in order.split()]) * ([1, 1] + [1e3] * 6 + [1, 1])
    join = ",".join if "," in top[0] else aligned
    (tmp_path / "stars").write_text("\n".join(top + [join(f"{cell:.12g}" for cell in row) for row in values]))
    reading = read_sample(tmp_path / "stars")
    assert_same(reading.sample, read_sample(with_distances).sample)
    assert reading.report[-1] == "Used 300 of 300 rows."


def test_units_that_cannot_be_placed_are_refused(tmp_path):
    (tmp_path / "stars").write_text("x y z vx vy vz\npc kpc km/s\n" + "11.5 2 30 400 5 6\n" * 9)
    with pytest.raises(InputError, match="3 units for 6 columns"):
        read_sample(tmp_path / "stars")


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize("length", [2, 3, None])
def test_null_beside_a_column_of_arrays(length, delimiter, star_table, tmp_path):
    arrays = (
        np.ones((300, length)) if length else np.array([np.ones(k % 3) for k in range(300)], dtype=object)
    )
    star_table["amplitudes"] = arrays
    star_table["radial_velocity"][:5] = 12345.0
    star_table.write(path := tmp_path / "stars.ecsv", delimiter=delimiter)
    path.write_text(path.read_text().replace("12345.0", "null", 3).replace("12345.0", "NULL"))
    velocity = read_sample(path, survey=DESI).sample.radial_velocity
    assert np.isnan(velocity[:5]).all() and np.all(velocity[5:] == star_table["radial_velocity"][5:])


@pytest.mark.parametrize("ending", ["", "\n\n", "-" * 80 + "\n"])
def test_a_journals_table_has_no_row_beyond_its_stars(ending, star_table, tmp_path):
    star_table.write(path := tmp_path / "table1.txt", format="ascii.mrt")
    path.write_text(path.read_text() + ending)
    assert read_sample(path, survey=DESI).report[-1] == "Used 300 of 300 rows."


def healpix_survey(columns, header, folder, extra=""):
    pytest.importorskip("astropy_healpix")
    Table(columns, meta=header).write(folder / "map.fits", overwrite=True)
    (folder / "s.toml").write_text(
        f'[footprint]\nhealpix = "map.fits"\nframe = "galactic"\nthreshold = 0.5\n{extra}'
    )
    return read_survey(folder / "s.toml")


def test_pixel_numbers_are_never_the_map(rng, tmp_path):
    pixel, header = np.arange(768), {"HPXNSIDE": 8, "HPXNEST": True}
    seen, order = np.where(pixel % 8 < 3, 0.9, 0.1), rng.permutation(768)
    for columns, extra in (
        ({"HPXPIXEL": pixel, "FRACAREA": seen}, ""),
        ({"HPXPIXEL": pixel, "STARDENS": pixel + 1.5, "FRACAREA": seen, "FRACAREA_12290": 1 - seen}, ""),
        ({"number": order * 1.0, "w": seen[order]}, ""),
        ({"w": seen[order], "ipix": order}, ""),
        ({"PIXEL": pixel[seen > 0.5], "SIGNAL": seen[seen > 0.5]}, ""),
        ({"PIXEL": pixel[seen > 0.5]}, ""),
        ({"PIXEL": pixel, "depth": 1 - seen, "good": seen}, 'column = "GOOD"'),
    ):
        mask = healpix_survey(columns, header, tmp_path, extra).mask
        assert np.all(mask.cells == (seen > 0.5)) and dict(mask.settings)["ordering"] == "nested"
    for columns, cause in (
        ({"PIXEL": pixel, "depth": 1 - seen, "good": seen}, "several maps"),
        ({"EBV": 1 - seen, "good": seen}, "several maps"),
        ({"PIXEL": pixel}, "only the numbers"),
        ({"PIXEL": pixel + 1, "good": seen}, "from 0"),
    ):
        with pytest.raises(InputError, match=cause):
            healpix_survey(columns, header, tmp_path)


@pytest.mark.parametrize(
    ("name", "control", "columns"),
    [
        ("desi_extensions.fits", "survey", {}),
        ("reddened.csv", "survey", {"extinction": "A_G"}),
        ("vizier_gspphot_dist.ecsv", "survey", {}),
        ("giants_gmag_and_unknown_distance.csv", "sky", {"distance": "dist_phot"}),
        ("internal_dispersion_column.csv", "sky", {}),
        ("two_sided_errors.csv", "sky", {}),
        ("split_sexagesimal.csv", "sky", {}),
        ("shared_units_row.txt", "sky", {}),
        ("partial_units_row.txt", "sky", {}),
    ],
)
def test_hard_tables_give_their_controls_stars(name, control, columns, shared_data, assert_same):
    folder, survey = shared_data / "hard-tables", DESI if control == "survey" else None
    reading = read_sample(folder / name, columns, survey)
    assert_same(reading.sample, read_sample(folder / f"control_{control}.csv", survey=survey).sample, 1e-4)
    assert reading.warnings == ()


def test_hard_tables_with_gaps_keep_the_rest(shared_data):
    folder = shared_data / "hard-tables"
    for name, control, columns, measured in (
        ("gaia_null_and_array.ecsv", "survey", {}, 540),
        ("rvel_label.mrt", "sky", {"pmra": "none"}, 300),
    ):
        survey = DESI if control == "survey" else None
        ours = read_sample(folder / name, columns, survey).sample
        theirs = read_sample(folder / f"control_{control}.csv", survey=survey).sample
        known = np.isfinite(ours.radial_velocity)
        assert known.sum() == measured
        np.testing.assert_allclose(ours.distance, theirs.distance, rtol=1e-4)
        np.testing.assert_allclose(ours.radial_velocity[known], theirs.radial_velocity[known], atol=1e-3)


def test_real_tables_use_their_own_errors(shared_data):
    dwarfs = read_sample(shared_data / "milky-way" / "dwarfs_lvdb.csv").sample
    antlia = dwarfs.radial_velocity[0], dwarfs.radial_velocity_error[0], dwarfs.distance_modulus_error[0]
    assert len(dwarfs) == 68 and antlia == pytest.approx((288.8, 0.4, 0.09))
    columns = {"pmra": "none", "radial_velocity_error": "7"}
    giants = read_sample(shared_data / "milky-way" / "lamost_k_giants.dat", columns).sample
    assert giants.distance_modulus_error[1] == pytest.approx(5 / np.log(10) * (1.82 + 1.15) / 2 / 15.04)
    assert read_survey(shared_data / "hard-tables" / "pixweight.toml").mask.cells.mean() == 0.375


@pytest.mark.parametrize(
    ("cell", "separator"),
    [
        ("{0} +or- {1}", "\t"),
        ("{0} ± {1}", "  "),
        ("{0}+/-{1}", ","),
        ("{0} $\\pm$ {1}", " "),
        ("${{{0}}}_{{-{2}}}^{{+{3}}}$", "\t"),
        ("{0}^+{3}_-{2}", ";"),
    ],
)
def test_a_value_and_its_error_in_one_cell(cell, separator, with_distances, stars, tmp_path, assert_same):
    columns = {name: map(str, with_distances[name]) for name in ("ra", "dec", "pmra_pmdec_corr")}
    for name, error in ERRORS.items():
        scale = 1000 if name == "dist" else 1
        pairs = zip(scale * with_distances[name], scale * with_distances[error], strict=True)
        heading = "dist[pc]" if name == "dist" else name
        columns[heading] = [cell.format(value, size, 0.8 * size, 1.2 * size) for value, size in pairs]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    (tmp_path / "table").write_text("\n".join(map(separator.join, rows)), encoding="utf-8")
    reading = read_sample(tmp_path / "table")
    assert_same(reading.sample, stars)
    assert reading.warnings == ()


@pytest.mark.parametrize("gap", [1, 0], ids=["separated", "touching"])
def test_a_description_of_the_bytes_in_comments(gap, points, tmp_path):
    lines = ["# Title", "#  Bytes Format Units Label Explanations", "# " + "-" * 40]
    for number, name in enumerate(points):
        first = 1 + number * (10 + gap)
        unit = "m/s" if name.startswith("v") else "kpc"
        lines.append(f"# {first:2}-{first + 9:3} F10.2 {unit} {name} what it is, in 1 word")
    six = np.round(np.transpose([*points.values()]) * [1, 1, 1, 1e3, 1e3, 1e3], 2)
    lines += [(" " * gap).join(f"{value:10.2f}" for value in row) for row in six]
    (tmp_path / "table").write_text("\n".join(lines))
    sample = read_sample(tmp_path / "table").sample
    np.testing.assert_allclose(np.c_[sample.position, 1e3 * sample.velocity], six)


def test_a_journals_title_greek_headings_dots_and_notes(with_distances, stars, tmp_path):
    names = {"α": "ra", "δ": "dec", "d": "dist", "μα*": "pmra", "μδ": "pmdec", "v_los": "radial_velocity"}
    columns = [
        [f"{value} ± 0.5" if name in ERRORS else str(value) for value in with_distances[name]]
        for name in names.values()
    ]
    columns[-1][0] = "cdots"
    rows = ["\t".join(row) for row in (names, *zip(*columns, strict=True))]
    notes = ["", "Notes.", "^a From a survey, of 2020.", "Only a portion of this table is shown here."]
    (tmp_path / "table").write_text("\n".join(["Table 2", "Halo Stars", *rows, *notes]), encoding="utf-8")
    sample = read_sample(tmp_path / "table").sample
    np.testing.assert_allclose([sample.b, sample.pml], [stars.b, stars.pml], atol=1e-7)
    np.testing.assert_allclose(sample.radial_velocity, np.r_[np.nan, stars.radial_velocity[1:]])
