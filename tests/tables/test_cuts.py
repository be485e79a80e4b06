"""--where: its grammar against the same cuts made by hand, and what a cut does to the fit's assumptions."""

import operator

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Galactocentric, SkyCoord, galactocentric_frame_defaults
from astropy.table import Table
from hypothesis import example, given, settings
from hypothesis import strategies as st

from nimble_lib import fit, load
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun, to_galactocentric
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.read import read_sample

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=120)
ROWS = 60
RNG = np.random.default_rng(3)
EXTRA = {
    "FEH": np.where(RNG.random(ROWS) < 0.2, np.nan, RNG.normal(-1.5, 0.6, ROWS).round(1)),
    "[a/Fe]": RNG.normal(0.2, 1, ROWS).round(1),
    "S N": RNG.uniform(-3, 3, ROWS).round(1),
    "FLAGS": RNG.integers(0, 8, ROWS) + (RNG.integers(0, 2, ROWS) << 62),
    "type": RNG.choice(["RRab", "RRc", "BHB", ""], ROWS),
    "primary": RNG.random(ROWS) < 0.7,
}
POINTS = dict(zip(("x", "y", "z", "vx", "vy", "vz"), RNG.normal(0, 1, (6, ROWS)) * 60, strict=True))
TABLE = Table(POINTS | EXTRA)
SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "!=": operator.ne}


def kept(source, *where, **options):
    return read_sample(source, where=where, **options).rows.tolist()


# A strategy gives a condition's text and, for each row, what a person makes of it: None if undecided.
def compared(name, spelling, sign, value, absolute):
    cells = [abs(cell) if absolute else cell for cell in EXTRA[name]]
    left = f"abs({spelling.format(name)})" if absolute else spelling.format(name)
    return f"{left} {sign} {value}", [None if np.isnan(c) else SIGNS[sign](c, value) for c in cells]


def joined(word, first, second):
    decisive = word.lower() in ("or", "|")
    pairs = zip(first[1], second[1], strict=True)
    truth = [decisive if decisive in pair else None if None in pair else not decisive for pair in pairs]
    return f"({first[0]}) {word} ({second[0]})", truth


VALUES = st.integers(-25, 25).map(lambda tenths: tenths / 10)
TESTS = st.one_of(
    st.builds(
        compared,
        st.sampled_from(["FEH", "[a/Fe]", "S N"]),
        st.sampled_from(["{}", "`{}`"]),
        st.sampled_from(list(SIGNS)),
        VALUES,
        st.booleans(),
    ),
    st.builds(
        lambda a, b: (f"{a} < 2*`S N` - 1 <= {b}", [a < 2 * v - 1 <= b for v in EXTRA["S N"]]), VALUES, VALUES
    ),
    st.sampled_from([0, 1, 2, 62]).map(
        lambda bit: (f"FLAGS & (1 << {bit}) == 0", [not int(v) >> bit & 1 for v in EXTRA["FLAGS"]])
    ),
    st.lists(st.sampled_from(["RRab", "RRc", "BHB", "rrab"]), min_size=1, max_size=3).map(
        lambda words: (f"type in {words}", [word in words if word else None for word in EXTRA["type"]])
    ),
    st.just(("primary", list(EXTRA["primary"]))),
    st.just(("missing(feh)", list(np.isnan(EXTRA["FEH"])))),
)
CONDITIONS = st.recursive(
    TESTS,
    lambda inner: (
        st.builds(joined, st.sampled_from(["and", "or", "AND", "&", "|"]), inner, inner)
        | inner.map(lambda c: (f"not ({c[0]})", [None if t is None else not t for t in c[1]]))
    ),
    max_leaves=5,
)


@SEEDED
@given(st.lists(CONDITIONS, min_size=1, max_size=2))
def test_a_cut_agrees_with_the_same_cut_by_hand(conditions):
    left, lines = list(range(ROWS)), []
    for text, truth in conditions:
        before, left = len(left), [row for row in left if truth[row]]
        lines.append(f"  --where {text!r} removed {before - len(left)} rows")
    where = [text for text, _ in conditions]
    if not left:
        with pytest.raises(InputError, match="No row is left"):
            read_sample(TABLE, where=where)
        return
    reading = read_sample(TABLE, where=where)
    assert reading.rows.tolist() == left
    assert reading.sample.position[:, 0].tolist() == POINTS["x"][left].tolist()
    assert all(any(said.startswith(line) for said in reading.report) for line in lines)


WORDS = "FEH FLAGS type primary r_gc ( ) [ ] , < == & | ~ - ** / << 0 1.5 1e999 64 'RRab' '' abs sqrt missing"
WORDS += " and or not in is null between true ` ' . 18446744073709551615"


@settings(SEEDED, max_examples=300)
@given(st.text(max_size=30) | st.lists(st.sampled_from(WORDS.split()), max_size=7).map(" ".join))
@example("FLAGS & 1e999")
@example("FLAGS == 1e300")
@example("FEH < 9**9**9**9")
@example("FLAGS & 1 << 63 << 63 << 63")
def test_any_other_text_is_a_cut_or_a_clean_refusal(text):
    try:
        rows = kept(TABLE, text)
    except InputError as refusal:
        assert "--where" in str(refusal) and str(refusal).isprintable()
    else:
        assert rows and any(name.lower() in text.lower() for name in [*TABLE.colnames, "l", "b", "ra", "dec"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "lacks a value"),
        ("FEH <", "lacks a value"),
        ("FEH < -1 FLAGS", "a sign"),
        ("FHE < -1", "no such column. Did you mean"),
        ("type == RRab", "Put text between quotes"),
        ("type > 1", "holds text"),
        ("FEH < '1'", "without quotes"),
        ("FEH", "not a flag"),
        ("FEH + 1", "only a value"),
        ("1 < 2", "names no column"),
        ("FEH < 1 & FLAGS > 2", "Write 'and'"),
        ("FEH & 1", "whole numbers"),
        ("FEH.real < 0", "no such column"),
        ("len(type) > 1", "no function 'len'"),
        ("__import__('math').pi > FEH", "cannot be read"),
        ("(" * 500 + "FEH < 0" + ")" * 500, "nests more"),
        ("FEH" + " + 1" * 500 + " < 0", "nests more"),
        ("FEH < -9", "No row is left"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        kept(TABLE, text)


@pytest.mark.parametrize("suffix", ["csv", "fits", "ecsv"])
def test_text_flags_and_long_identifiers_in_files(suffix, tmp_path):
    table = Table(POINTS | {name: EXTRA[name] for name in ("FEH", "FLAGS", "type", "primary")})
    table["source_id"] = 4295806720123456789 + np.arange(ROWS)
    table.write(path := tmp_path / f"stars.{suffix}")
    for text, truth in {
        "source_id not in (4295806720123456790, 7)": np.arange(ROWS) != 1,
        "FLAGS & 0x1": EXTRA["FLAGS"] % 2 == 1,
        "type = 'BHB' OR primary == False": (EXTRA["type"] == "BHB") | ~EXTRA["primary"],
        "~primary & (FEH between -2 and -1)": ~EXTRA["primary"] & (EXTRA["FEH"] >= -2) & (EXTRA["FEH"] <= -1),
        "FEH not between -2 and -1": (EXTRA["FEH"] < -2) | (EXTRA["FEH"] > -1),
        "FEH is null || type in ('RRc')": np.isnan(EXTRA["FEH"]) | (EXTRA["type"] == "RRc"),
        "type is not null": EXTRA["type"] != "",
    }.items():
        assert kept(path, text) == np.flatnonzero(truth).tolist(), text


@pytest.mark.parametrize("filler", [np.nan, -9999, -9.999, 1e20])
def test_a_filler_is_not_a_low_metallicity(filler):
    reading = read_sample(POINTS | {"FEH": np.nan_to_num(EXTRA["FEH"], nan=filler)}, where=["FEH < -1.2"])
    assert reading.rows.tolist() == np.flatnonzero(EXTRA["FEH"] < -1.2).tolist()
    assert f"{np.isnan(EXTRA['FEH']).sum()} of them for a missing value" in "".join(reading.report)


def test_derived_columns_are_astropys(stars):
    sky = SkyCoord(l=stars.l * u.deg, b=stars.b * u.deg, distance=stars.distance * u.kpc, frame="galactic")
    with galactocentric_frame_defaults.set("v4.0"):
        x, y, z = sky.transform_to(Galactocentric()).cartesian.xyz.value
    pole = SkyCoord(l=273.75 * u.deg, b=-13.46 * u.deg, frame="galactic")
    for text, truth in {
        "r_gc > 25": np.sqrt(x**2 + y**2 + z**2) > 25,
        "z_gc > 12": z > 12,
        "sgr_b > 15": sky.separation(pole).deg < 75,
        "dec > 10": sky.icrs.dec.deg > 10,
    }.items():
        assert kept(vars(stars), text) == np.flatnonzero(truth).tolist(), text


def test_the_tables_own_column_goes_before_a_derived_one(stars):
    reading = read_sample(vars(stars) | {"r_gc": np.arange(300.0)}, where=["r_gc < 200"])
    assert reading.rows.tolist() == list(range(200)) and "own column" in "".join(reading.report)


def test_rows_that_are_cut_trouble_no_later_check(bare):
    twice = {name: np.r_[values, values] for name, values in bare.items()}
    twice["radial_velocity_error"][:300], twice["primary"] = -1, np.arange(600) >= 300
    reading = read_sample(twice, survey=DESI, check_selection=False, where=["primary"])
    assert reading.rows.tolist() == list(range(300, 600)) and reading.warnings == ()


@pytest.mark.parametrize(
    "text",
    ["abs(z_gc) > 12", "abs(sgr_b) > 10", "dec > 0", "phot_g_mean_mag < 19", "q < 30", "pmra_error < 0.2"],
)
def test_a_cut_on_position_contradicts_a_stated_selection(text, bare, stars, rng):
    bare["q"] = stars.distance * rng.lognormal(0, 0.1, 300)
    with pytest.raises(InputError, match=r"cut on position.*--survey.*--density"):
        kept(bare, text, survey=DESI)
    with pytest.raises(InputError, match=r"cut on position.*--complete"):
        kept(bare, text, survey=DESI, check_selection=False, complete=True)
    reading = read_sample(bare, survey=DESI, check_selection=False, where=[text])
    assert len(reading.rows) < 300 and reading.warnings == ()


def test_harmless_cuts_pass_with_a_survey_and_a_hidden_one_is_warned_of(bare, stars, rng):
    bare |= {"FEH": rng.normal(-1.5, 0.5, 300), "field": np.where(stars.b > 0, "north", "south")}
    assert read_sample(bare, survey=DESI, where=["FEH < -1.2", "abs(b) > 20"]).warnings == ()
    assert "unevenly" in read_sample(bare, survey=DESI, where=["field == 'north'"]).warnings[0]


def test_a_metallicity_cut_is_harmless_though_the_populations_move_differently(bare, stars):
    bare["[Fe/H]"] = np.where(to_galactocentric(stars, Sun()).spherical_velocity()[2] < -50, -0.8, -1.8)
    assert read_sample(bare, survey=DESI, where=["[Fe/H] < -1.2"]).warnings == ()


def test_particles_may_lose_only_whole_shells_at_either_end():
    radius = np.sqrt(POINTS["x"] ** 2 + POINTS["y"] ** 2 + POINTS["z"] ** 2)
    assert kept(POINTS, "40 < r_gc < 140") == np.flatnonzero((radius > 40) & (radius < 140)).tolist()
    for text in ("abs(z) > 20", "r_gc < 80 or r_gc > 100"):
        with pytest.raises(InputError, match=r"cut on position.*complete"):
            kept(POINTS, text)


def test_particles_may_be_cut_anywhere_if_only_their_velocities_count():
    reading = read_sample(POINTS, where=["z > 0 and x > 0"], velocities_only=True)
    assert reading.rows.tolist() == np.flatnonzero((POINTS["z"] > 0) & (POINTS["x"] > 0)).tolist()
    assert reading.warnings == ()


def test_the_fit_knows_which_cuts_it_can_bear_and_stores_them(bare, rng, tmp_path):
    bare["FEH"] = rng.normal(-1.5, 0.5, 300)
    where = ["FEH < -1.2", "abs(z_gc) > 12"]
    for options in ({"survey": "desi"}, {"survey": DESI, "reflex": True}):
        with pytest.raises(InputError, match="cut on position"):
            fit(bare, where=where, **options)
    with pytest.raises(InputError, match="Too few stars"):  # and not for the cut
        fit(POINTS, where="z > 0", method="df")
    fit(bare, where=where, survey="desi", density="power:-3.5").save(tmp_path)
    stored = load(tmp_path)
    assert stored.settings["where"] == where
    assert f"'FEH < -1.2' removed {np.sum(bare['FEH'] >= -1.2)} rows" in "".join(stored.report)


@pytest.mark.parametrize("text", ["abs(radial_velocity) < 200", "pmra > -2", "Lz < 0", "q < 250", "slow"])
def test_a_cut_on_velocity_warns(text, bare, stars, rng):
    speed = np.linalg.norm(to_galactocentric(stars, Sun()).velocity, axis=1)
    bare |= {"Lz": rng.normal(size=300), "q": speed, "slow": np.where(speed < 250, "yes", "no")}
    assert "cut on velocity" in read_sample(bare, survey=DESI, where=[text]).warnings[0]
