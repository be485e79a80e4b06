"""Saving to a folder that holds the user's own files, an earlier result, or another save in progress."""

import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

import nimble_lib
from nimble_lib import InputError
from nimble_lib.results import files
from nimble_lib.results.files.folder import check_folder, write_folder
from nimble_lib.results.fit_file import write_result

STORED = Path(__file__).parents[1] / "stored"
# The beginning of the methods.tex that release 32ecc14 wrote, without a hash.
OLD_METHODS = r"""% warning: 5% of it
\providecommand{\citep}{\cite}\providecommand{\citet}{\cite}%
We used \texttt{nimble\_lib} 3.0.0, an independent implementation and extension of the method of
\citet{Rehemtulla2022}. We took 4,726 stars from \texttt{desi\_bhb.csv}.
"""


@pytest.fixture(scope="module")
def result():
    return nimble_lib.load(STORED / "version_1")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_refused(result, folder, name):
    before = contents(folder)
    with pytest.raises(InputError, match=name):
        check_folder(folder)
    with pytest.raises(InputError, match=name):
        write_folder(result, texts("new", "methods.tex", "references.bib", "mass.pdf"), folder)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["references.bib", "methods.tex", "mass.pdf", "fit.h5"])
def test_a_users_file_is_named_and_spared(result, name, tmp_path):
    (tmp_path / name).write_text("mine")
    assert_refused(result, tmp_path, name)


def test_a_file_that_the_user_has_edited_is_theirs(result, tmp_path):
    write_folder(result, texts("old", "methods.tex", "robustness.tex", "masses.tex"), tmp_path)
    for name in ("methods.tex", "robustness.tex"):
        (tmp_path / name).write_text("old, and improved")
    assert_refused(result, tmp_path, "methods.tex")
    (tmp_path / "methods.tex").unlink()
    (tmp_path / ".partial-notes").write_text("mine")
    check_folder(tmp_path)
    with pytest.raises(InputError, match=r"robustness\.tex"):
        check_folder(tmp_path, robustness=True)
    write_folder(result, {}, tmp_path)
    assert contents(tmp_path).keys() == {"fit.h5", "robustness.tex", ".partial-notes"}


def test_an_input_is_never_overwritten(result, tmp_path):
    write_folder(result, {}, tmp_path)
    with pytest.raises(InputError, match="is an input"):
        check_folder(tmp_path, [tmp_path / "fit.h5"])


@pytest.mark.parametrize("version", ["version_1", "version_2/fit", "version_2/joint"])
def test_the_result_of_an_old_release_is_replaced_but_not_the_users_files_beside_it(
    result, version, tmp_path
):
    for name in ("fit.h5", "mass_profile.ecsv"):
        shutil.copy(STORED / version / name, tmp_path)
    (tmp_path / "methods.tex").write_text(OLD_METHODS)  # those releases wrote none
    assert_refused(result, tmp_path, "methods.tex")
    write_folder(result, {}, tmp_path)
    assert contents(tmp_path).keys() == {"fit.h5", "methods.tex"}


@pytest.mark.parametrize(
    ("name", "addition"),
    [("methods.tex", "We then left.\n"), ("references.bib", "\n@article{Mine, year = 2020}\n")],
)
def test_an_edit_is_noticed_in_a_result_that_has_no_hashes(result, name, addition, tmp_path):
    write_result(result, tmp_path / "fit.h5", ["methods.tex", "references.bib"])
    (tmp_path / "methods.tex").write_text(OLD_METHODS)
    shutil.copy(Path(files.__file__).with_name("references.bib"), tmp_path)
    check_folder(tmp_path)
    path = tmp_path / name
    original = path.read_text()
    path.write_text(original + addition)
    assert_refused(result, tmp_path, name)
    path.write_text(original)
    next_day = path.stat().st_mtime + 86_400
    os.utime(path, (next_day, next_day))
    assert_refused(result, tmp_path, name)


def test_two_saves_to_one_folder_take_turns(result, tmp_path):
    first_is_writing = threading.Event()
    second_is_writing = threading.Event()

    def first(path):
        first_is_writing.set()
        assert not second_is_writing.wait(0.2)
        path.write_text("first")

    def second(path):
        second_is_writing.set()
        path.write_text("second")

    with ThreadPoolExecutor() as pool:
        earlier = pool.submit(write_folder, result, {"masses.tex": first, "sky.png": first}, tmp_path)
        first_is_writing.wait()
        write_folder(result, {"masses.tex": second}, tmp_path)
        earlier.result()
    assert contents(tmp_path).keys() == {"fit.h5", "masses.tex"}
    assert (tmp_path / "masses.tex").read_text() == "second"


def texts(word, *names):
    return dict.fromkeys(names, lambda path: path.write_text(word))


def test_a_kill_at_any_move_leaves_no_mixture_and_a_rerun_cleans_up(result, tmp_path, monkeypatch):
    write_folder(result, texts("old", "mass_profile.ecsv", "clumps.ecsv"), out := tmp_path / "out")
    (out / "outliers.ecsv").write_text("the user's own")
    move = os.replace
    states = []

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
