"""From the user's options to the sample that a method fits."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import nimble_lib.tables
from nimble_lib import samples
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun, sky_basis, to_galactocentric
from nimble_lib.fit_options import FitOptions
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.read import read_table
from nimble_lib.tables.survey_file import read_survey, write_survey

OLD_SUN = Sun(8.3, velocity=(11.1, 232.24, 7.25))


def prepare(source, **options):
    return samples.prepare(source, FitOptions(**options))


def test_a_survey_file_of_the_sun_alone_states_no_selection(with_distances, tmp_path):
    (path := tmp_path / "sun.toml").write_text("[sun]\ndistance = 8.3\nvelocity = [11.1, 232.24, 7.25]\n")
    write_survey(read_survey(path), copy := tmp_path / "copy.toml")
    for survey in (path, copy):
        sample = prepare(with_distances, survey=survey, where="z_gc > 0")
        assert (sample.method, sample.kind, sample.survey.sun) == ("df", "sky", OLD_SUN)
    assert prepare(with_distances, survey=path, complete=True).kind == "survey"
    with pytest.raises(InputError, match="Choose one"):
        prepare(with_distances, survey=path, method="direct")


def test_the_sun_that_is_given_reaches_the_reader(with_distances, stars):
    with_distances["radial_velocity"] += (sky_basis(stars.l, stars.b) @ (OLD_SUN.velocity @ OLD_SUN.tilt))[
        :, 0
    ]
    sample = prepare(with_distances, columns={"radial_velocity": ":gsr"}, sun=(8.3, *OLD_SUN.velocity))
    assert sample.method == "df"
    np.testing.assert_allclose(sample.stars.radial_velocity, stars.radial_velocity)


def test_metallicities_and_identifiers_follow_their_stars(with_distances, tmp_path):
    table = with_distances | {"[Fe/H]": np.r_[-9999, np.linspace(-3, 0, 300)[1:]]}
    table["source_id"] = 4295806720123456789 + np.arange(300)
    table["dist"] = np.r_[table["dist"][:5], np.nan, table["dist"][6:]]
    rows = (",".join(map(str, row)) for row in (table, *zip(*table.values(), strict=True)))
    (tmp_path / "stars.csv").write_text("\n".join(rows))
    for source in (table, tmp_path / "stars.csv"):
        sample = prepare(source).select(np.array([0, 5]))
        assert sample.rows.tolist() == [0, 6] and len(sample.stars) == 2
        np.testing.assert_allclose(sample.metallicity, [np.nan, table["[Fe/H]"][6]])
        identifiers = read_table(source, None, DESI, ()).identifier[sample.rows]
        assert identifiers.tolist() == ["4295806720123456789", "4295806720123456795"]


def test_random_halves_are_harmless_and_make_the_whole(bare):
    halves = [prepare(bare, survey="desi", where=f"random {sign} 0.5") for sign in ("<", ">=")]
    assert sorted(np.r_[halves[0].rows, halves[1].rows]) == list(range(300))
    assert all(120 < len(half.rows) < 180 and half.findings == () for half in halves)


@pytest.mark.parametrize(
    ("where", "limit"),
    [("v_gc < 300", 300), ("own <= 300", 300), ("own**2 < 9e4", 300), ("abs(radial_velocity) < 200", 0)],
)
def test_a_top_speed_is_told_from_other_cuts_on_velocity(where, limit, with_distances, stars):
    with_distances["own"] = np.linalg.norm(to_galactocentric(stars, Sun()).velocity, axis=1)
    (finding,) = prepare(with_distances, where=where).findings
    assert (finding.code, finding.severity) == ("velocity_cut", "cause")
    assert finding.numbers.get("speed_limit", 0) == pytest.approx(limit, rel=0.02)


@pytest.mark.parametrize("fault", ["near", "far", "stragglers", "errors"])
def test_what_df_models_draws_no_warning_from_the_reader(fault, stars):
    shift = {"near": -0.23, "far": 0.21, "stragglers": 2.0 * (np.arange(300) % 10 == 0)}.get(fault, 0)
    factor = 0.5 if fault == "errors" else 1
    errors = {"pml_error": factor * stars.pml_error, "pmb_error": factor * stars.pmb_error}
    assert (
        prepare(vars(replace(stars, distance_modulus=stars.distance_modulus + shift, **errors))).findings
        == ()
    )


def test_the_steps_of_a_reading_never_go_back():
    steps, folder = ["formats", "columns", "cuts", "checks"], Path(nimble_lib.tables.__file__).parent
    for rank, step in enumerate(steps):
        nodes = [
            node for path in (folder / step).glob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))
        ]
        used = {part for node in nodes if isinstance(node, ast.ImportFrom) for part in node.module.split(".")}
        assert step in used and not used & {*steps[rank + 1 :], "read"}
