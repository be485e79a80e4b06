"""Write a table, vary it as people and spreadsheets do, and read it back."""

import numpy as np
import pytest
from astropy.coordinates import Angle

from nimble_lib.core.errors import InputError
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.formats import text
from nimble_lib.tables.read import read_sample

NAMES = {
    "ra": ["ra", "RA_ICRS", "_RAJ2000", "TARGET_RA"],
    "dec": ["dec", "DE_ICRS", "DEJ2000", "Declination"],
    "phot_g_mean_mag": ["phot_g_mean_mag", "Gmag"],
    "pmra": ["pmra", "pmRA", "mu_alpha"],
    "pmra_error": ["pmra_error", "e_pmRA", "PMRA_ERR"],
    "pmdec": ["pmdec", "pmDE"],
    "pmdec_error": ["pmdec_error", "e_pmDE"],
    "pmra_pmdec_corr": ["pmra_pmdec_corr", "pmRApmDEcor"],
    "radial_velocity": ["radial_velocity", "VRAD", "RV", "ELODIERVFINAL"],
    "radial_velocity_error": ["radial_velocity_error", "VRAD_ERR", "e_RV"],
}
UNITS = {
    "ra": {"deg": 1, "rad": np.pi / 180, "h": 1 / 15},
    "dec": {"deg": 1, "rad": np.pi / 180},
    "phot_g_mean_mag": {"mag": 1},
    "pmra_pmdec_corr": {"-": 1},
    "radial_velocity": {"km/s": 1, "m/s": 1e3, "km.s-1": 1},
    "radial_velocity_error": {"km/s": 1, "m/s": 1e3},
}
MOTIONS = {"mas/yr": 1, "µas/yr": 1e3, "arcsec/yr": 1e-3, "mas.yr**-1": 1}


def as_someone_saves(columns, rng):
    def pick(options):
        return list(options)[rng.integers(len(options))]

    separator = pick([",", ", ", ";", "\t", " ", " | "])
    encoding = pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"])
    units_in = pick([None, "row", "brackets", "parentheses"])
    point = "," if separator[0] != "," and rng.random() < 0.4 else "."
    minus = "−" if encoding != "latin-1" and rng.random() < 0.3 else "-"
    gap = pick(["nan", "NULL", "--", "-999", "-9999.0", "N/A", "1e20", *[""] * 4 * (separator != " ")])
    case, padding = pick([str, str.upper, str.lower]), pick([0, 0, 24])
    table = [["name", "-", *(f"Señal_{number}" for number in range(len(columns["ra"])))]]
    for role, values in columns.items():
        unit, factor = pick(UNITS.get(role, MOTIONS).items()) if units_in else ("-", 1)
        heading = case(pick(NAMES[role])) + {"brackets": f" [{unit}]", "parentheses": f"({unit})"}.get(
            units_in, ""
        )
        cells = [gap if np.isnan(value) else f"{value * factor:.13g}" for value in values]
        table.append([heading, unit, *(cell.replace(".", point).replace("-", minus) for cell in cells)])
    rows = zip(*(table[k] for k in rng.permutation(len(table))), strict=True)
    lines = [separator.join(cell.rjust(padding) for cell in row) for row in rows]
    lines[:2] = [pick(["", "# "]) + line for line in lines[: 2 if units_in == "row" else 1]]
    for _ in range(rng.integers(3)):
        lines.insert(rng.integers(3, len(lines)), pick(["", "  ", "# checked", separator * 10]))
    title = pick([[], ["Halo stars, 2nd cut", ""], ["# ra and dec from Gaia DR3", "# 300 stars"]])
    ending = pick(["\n", "\r\n", "\r"])
    return (ending.join(title + lines) + pick(["", ending])).encode(encoding)


@pytest.mark.parametrize("seed", range(120))
def test_any_mix_of_habits_gives_the_clean_result(seed, bare, tmp_path, assert_same, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(text, "BLOCK", 4000)  # so that tidy and untidy blocks alternate
    if seed % 2:
        bare["radial_velocity"][rng.random(300) < 0.3] = np.nan
        bare["pmra"][rng.random(300) < 0.1] = np.nan
    (tmp_path / "stars.txt").write_bytes(as_someone_saves(bare, rng))
    reading = read_sample(tmp_path / "stars.txt", survey=DESI)
    assert_same(reading.sample, read_sample(bare, survey=DESI).sample)
    assert all("'gmag' is taken as Gaia's G" in warning for warning in reading.warnings)  # it may be SDSS's


def lines_of(columns, separator=","):
    return [separator.join(map(str, row)) for row in (columns, *zip(*columns.values(), strict=True))]


def read_lines(lines, folder, columns=None):
    (folder / "stars.txt").write_text("\n".join(lines), encoding="utf-8")
    return read_sample(folder / "stars.txt", columns, DESI)


@pytest.mark.parametrize("separator", [",", "  "])
@pytest.mark.parametrize("marks", [(":", ":"), ("hms", "dms"), ("hms", "°′″"), (" ", " ")])
def test_sexagesimal_positions(marks, separator, bare, tmp_path, assert_same):
    bare["dec"][0] = -0.5  # its sign stands before a zero
    expected = read_sample(bare, survey=DESI, check_selection=False).sample
    style = {"precision": 7, "pad": True}
    bare["ra"] = Angle(bare["ra"], "deg").to_string("hourangle", sep=marks[0], **style)
    bare["dec"] = Angle(bare["dec"], "deg").to_string(sep=marks[1], alwayssign=True, **style)
    aligned = {name.ljust(24): [str(cell).ljust(24) for cell in cells] for name, cells in bare.items()}
    (tmp_path / "stars.txt").write_text("\n".join(lines_of(aligned, separator)), encoding="utf-8")
    for source in (tmp_path / "stars.txt", bare):
        assert_same(read_sample(source, survey=DESI, check_selection=False).sample, expected, 1e-6)


@pytest.mark.parametrize(
    "vary",
    [
        lambda lines: ["sep=,", *lines],
        lambda lines: [line + "," for line in lines],
        lambda lines: [lines[0], *(line + "," for line in lines[1:])],
        lambda lines: [*lines[:100], lines[0], *lines[100:]],
        lambda lines: [*lines, "Total" + ",1" * 9],
        lambda lines: ["position,,light,motion,,,,,speed,", *lines],
        lambda lines: ['"' + line.replace(",", '","') + '"' for line in lines],
        lambda lines: [lines[0] + ",note", *(line + ',"two\nlines, quoted"' for line in lines[1:])],
        lambda lines: [lines[0].replace(",", "; "), *(line.replace(",", " ") for line in lines[1:])],
        lambda lines: [line.replace(",", "\t\t" if k % 2 else "\t") for k, line in enumerate(lines)],
        lambda lines: [lines[0].replace("_", " "), *lines[1:]],
    ],
)
def test_other_habits(vary, bare, stars, tmp_path, assert_same):
    assert_same(read_lines(vary(lines_of(bare)), tmp_path).sample, stars)


def test_points_between_thousands_beside_decimal_commas(bare, tmp_path):
    bare["radial_velocity"][5] = -1478.725
    lines = [line.replace(".", ",").replace("-1478,", "-1.478,") for line in lines_of(bare, ";")]
    assert read_lines(lines, tmp_path).sample.radial_velocity[5] == -1478.725


def test_a_row_that_is_commented_out_is_not_a_star(bare, tmp_path):
    lines = lines_of({"name": ["star"] * 300} | bare)
    lines[250] = "#" + lines[250]
    assert len(read_lines(lines, tmp_path).sample) == 299


@pytest.mark.parametrize(
    ("separator", "cell", "cause"),
    [
        (",", "about 12", r"line 252, column 'pmra' holds 'about 12'"),
        (",", "<0.3", r"line 252, column 'pmra'"),
        (",", "1,5", "Line 252 has 11 cells where 10"),
        (",", '"1.5', "Line 252 opens a quote"),
        (" ", "", "Line 252 has 9 cells where 10"),
        (";", "1,234", "thousands or decimals"),
        (",", "12 30", "several numbers"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place(separator, cell, cause, bare, tmp_path):
    bare["pmra"] = [*bare["pmra"][:250], cell, *bare["pmra"][251:]]
    with pytest.raises(InputError, match=cause):
        read_lines(lines_of(bare, separator), tmp_path)


def test_a_header_that_does_not_match_the_rows_is_refused(bare, tmp_path):
    header, *rows = lines_of(bare)
    with pytest.raises(InputError, match="names 10 columns, and the rows below it have 11"):
        read_lines([header, *(f"{number},{row}" for number, row in enumerate(rows))], tmp_path)


def test_columns_without_a_header_go_by_number(bare, stars, tmp_path, assert_same):
    rows = lines_of(bare)[1:]
    with pytest.raises(InputError, match="no header"):
        read_lines(rows, tmp_path)
    numbers = {role: f"col{number}" for number, role in enumerate(bare, 1)}
    assert_same(read_lines(rows, tmp_path, numbers).sample, stars)
