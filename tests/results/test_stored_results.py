"""A result's trip to disk and back, and what faults of the disk or a kill leave behind."""

import os
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import nimble_lib
from nimble_lib import InputError
from nimble_lib.core.calibration import REFLEX
from nimble_lib.core.data import Catalogue
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import direction
from nimble_lib.results.files.folder import WRITTEN, write_folder
from nimble_lib.results.fit_file import Outcome, write_result

STORED = Path(__file__).parents[1] / "stored"
FINDING = Finding("odd", 'A "σ" of 5%: # see {x}\nbelow.', "Look.", "cause", {"share": np.float32(0.5)})


@pytest.fixture(scope="module")
def result():
    """A stored fit, given all that version 3 adds, with values that the tests know."""
    old, rng = nimble_lib.load(STORED / "version_2" / "fit"), np.random.default_rng(0)
    draws, stars = len(old.profile.mass), len(old.sky)
    noise = np.resize([-1.0, 1.0], draws)
    reflex = -32 * direction(56.0, -33.0)  # the disc's travel of Petersen & Peñarrubia (2021), reversed
    calibration = {"distance_scale": 1 / (1.028 + 0.009 * noise), "disc_share": 0.1 + 0.02 * noise}
    calibration |= {name: value + noise for name, value in zip(REFLEX, reflex, strict=True)}
    estimate = replace(
        old.estimate,
        profile=replace(old.profile, prior_share=np.linspace(0, 1, len(old.profile.radius))),
        likelihood=replace(old.estimate.likelihood, names=("sun_u", "sun_v")),
        calibration=(calibration,),
        membership={"halo": (halo := rng.random(stars)), "disc": 1 - halo},
    )
    old = replace(
        old, variations=(Outcome("north", 9, [[15, 0.2, 5]], [0.1, 4]), Outcome("a", refused="No."))
    )
    return replace(old, estimate=estimate, findings=(FINDING,), stars=Catalogue(*rng.random((11, stars))))


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    result.save(folder := tmp_path_factory.mktemp("saved"), figures=False)
    return folder


def test_all_that_version_3_adds_comes_back(result, folder):
    again = nimble_lib.load(folder)
    np.testing.assert_equal(asdict(again), asdict(result))
    assert again.findings == (FINDING,) and again.estimate.likelihood.names == ("sun_u", "sun_v")
    assert {path.name for path in folder.iterdir()} <= {*WRITTEN}


def test_every_table_and_latex_file_carries_the_warnings(result, folder):
    tables = {path.stem: Table.read(path) for path in folder.glob("*.ecsv")}
    assert tables.keys() == result.tables().keys() >= {"mass_profile", "calibration", "membership"}
    for name, table in tables.items():
        assert table.meta["warnings"] == result.tables()[name].meta["warnings"] == [str(FINDING)]
    for path in folder.glob("*.tex"):
        assert path.read_text(encoding="utf-8").startswith('% warning: A "σ" of 5%: # see {x} below. Look.\n')
    assert np.allclose(tables["mass_profile"]["prior_share"], result.profile.prior_share)
    assert np.allclose(tables["membership"]["p_halo"], result.estimate.membership["halo"])
    assert np.array_equal(tables["membership"]["row"], result.rows)
    table, parameter, value, error, _ = tables["calibration"][1]
    assert (table, parameter, value, error) == (0, "disc_share", pytest.approx(0.1), pytest.approx(0.02))


def test_what_was_found_is_printed(result):
    assert "your distances are 2.8 +- 0.9% too long" in repr(result)
    assert "10.0 +- 2.0% thick disc" in repr(result)
    assert "the apex of the disc's travel is l = 56, b = -33" in repr(result)


def test_the_draws_are_those_of_the_tables(result):
    draws = result.draws([15, 20])
    assert np.allclose(np.percentile(draws["mass"], [16, 50, 84], axis=0), result.mass([15, 20]))
    for row in result.tables()["quantities"]:
        assert np.median(np.asarray(draws[row["quantity"]])) == pytest.approx(row["p50"], nan_ok=True)
    assert np.array_equal(draws["disc_share"], result.estimate.calibration[0]["disc_share"])


@pytest.mark.parametrize("share", [1e-4, 0.003, 0.02, 0.1, 0.5, 0.99])
@pytest.mark.parametrize("version", ["version_1", "version_2/fit", "today"])
def test_a_file_whose_end_is_zeroed_is_called_damaged(version, share, folder, tmp_path):
    data = ((folder if version == "today" else STORED / version) / "fit.h5").read_bytes()
    # Older files have no checksum, so the zeros must reach more than the last numbers of a check.
    count = max(int(share * len(data.rstrip(b"\0"))), 1 if version == "today" else 4096)
    (tmp_path / "fit.h5").write_bytes(data.rstrip(b"\0")[:-count].ljust(len(data), b"\0"))
    with pytest.raises(InputError, match="damaged"):
        nimble_lib.load(tmp_path)


def test_zeros_among_the_draws_are_noticed(result, folder, tmp_path):
    data, draw = (folder / "fit.h5").read_bytes(), result.profile.mass[3].tobytes()
    (tmp_path / "fit.h5").write_bytes(data.replace(draw, bytes(len(draw))))
    with pytest.raises(InputError, match="damaged"):
        nimble_lib.load(tmp_path)


def texts(word, *names):
    return dict.fromkeys(names, lambda path: path.write_text(word))


def test_a_kill_at_any_move_leaves_no_mixture_and_a_rerun_cleans_up(result, tmp_path, monkeypatch):
    write_folder(result, texts("old", "mass_profile.ecsv", "clumps.ecsv"), out := tmp_path / "out")
    (out / "outliers.ecsv").write_text("the user's own")
    move, states = os.replace, []

    def watched(source, target):  # a kill runs no clean-up, so the folder stays just as it is now
        states.append(shutil.copytree(out, tmp_path / str(len(states))))
        move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", watched)
        write_folder(
            replace(result, report=("new",)), texts("new", "mass_profile.ecsv", "robustness.ecsv"), out
        )
    assert len(states) >= 4
    for state in states:
        found = {path.read_text() for path in state.glob("[!.]*.ecsv")} - {"the user's own"}
        if (state / "fit.h5").exists():
            assert found == {"old"} and nimble_lib.load(state).report != ("new",)
        else:
            assert found <= {"new"}
            with pytest.raises(InputError, match="did not finish"):
                nimble_lib.load(state)
        write_folder(result, texts("third", "mass_profile.ecsv"), state)
        assert {path.name for path in state.iterdir()} == {"fit.h5", "mass_profile.ecsv", "outliers.ecsv"}


def test_a_full_disk_leaves_the_earlier_fit_whole(result, tmp_path):
    write_folder(result, texts("old", "mass_profile.ecsv"), tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(_):
        raise OSError(28, "No space left on device")

    with pytest.raises(InputError, match="No space left"):
        write_folder(result, texts("new", "mass_profile.ecsv") | {"masses.tex": full}, tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_tables_of_a_version_2_fit_leave_with_it(result, tmp_path):
    shutil.copy(STORED / "version_2" / "fit" / "fit.h5", tmp_path)
    (tmp_path / "clumps.ecsv").touch()
    write_folder(result, {}, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.h5"]


def test_the_same_result_gives_the_same_bytes(result, tmp_path):
    for name in "ab":
        write_result(result, tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
