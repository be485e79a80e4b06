"""What a release has promised. Add to these lists and files; never change or remove an entry."""

import inspect
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.table import Table

import nimble_lib
from nimble_lib.cli import build_parser
from nimble_lib.mocks.mock import load_mock
from nimble_lib.tables.survey_file import read_survey

STORED = Path(__file__).parents[1] / "stored" / "version_1"
SIGNATURES = {
    "fit": "(source, *, method='direct', knots=None, survey=None, complete=False, density=None, "
    "slope_error=0.15, columns=None, streaming=False, reflex=False, outliers=False, seed=0, checkpoint=None)",
    "load": "(path)",
    "combine": "(results, *, rotation_curve=None, seed=0)",
    "Result.mass": "(self, radius)",
    "Result.table": "(self)",
    "Result.nfw": "(self)",
    "Result.potential": "(self, draw=None, package='galpy')",
    "Result.outliers": "(self)",
    "Result.plot": "(self)",
    "Result.plot_checks": "(self)",
    "Result.save": "(self, folder)",
    "Result.tables": "(self)",
    "Result.draws": "(self, radius=None)",
    "Result.figures": "(self)",
    "Result.methods": "(self)",
}
FLAGS = {
    "fit": "--out --method --knots --survey --complete --density --slope-error --column --streaming --reflex "
    "--outliers --seed --where --keep-clumps",
    "combine": "--out --rotation-curve --seed",
    "reproduce": "--quick --out --only --engine --latte --catalogues --download --workers --scheduler "
    "--calibrate --simulations",
}


def test_the_names():
    assert {*nimble_lib.__all__} >= {"InputError", "Result", "fit", "load"}
    assert issubclass(nimble_lib.InputError, ValueError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_signatures(name):
    owner, _, member = name.rpartition(".")
    parameters = inspect.signature(getattr(nimble_lib.Result if owner else nimble_lib, member)).parameters
    bare = [
        each.replace(annotation=each.empty)
        for each in parameters.values()
        if re.search(rf"\b{each.name}\b", SIGNATURES[name])
        or each.kind != each.KEYWORD_ONLY
        or each.default is each.empty
    ]  # an optional keyword may be added, and the method may be left to the table
    assert str(inspect.Signature(bare)).replace("method=None", "method='direct'") == SIGNATURES[name]


def test_the_names_and_keywords_that_version_2_added():
    parameters = inspect.signature(nimble_lib.fit).parameters
    assert (parameters["where"].default, parameters["keep_clumps"].default) == (None, False)
    assert "combine" in nimble_lib.__all__


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([command, "--help"])
    listed = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line.startswith("  --")}
    assert listed >= {*FLAGS[command].split()}


def test_a_fit_of_version_1_opens_whole(tmp_path):
    result, written = nimble_lib.load(STORED / "fit.h5"), Table.read(STORED / "mass_profile.ecsv")
    for name in written.colnames:
        assert np.allclose(np.asarray(result.table()[name]), written[name], rtol=1e-9), name
    assert result.settings["stars"] == len(result.outliers()) == 80
    assert {"rotation", "reflex", "outliers", "best_radius"} <= result.diagnostics.keys()
    assert "80 stars" in result.warnings[0] and "Used 80" in " ".join(result.report)
    result.save(tmp_path)
    with h5py.File(STORED / "fit.h5") as old, h5py.File(tmp_path / "fit.h5") as new:
        names = []
        old.visit(names.append)
        datasets = [name for name in names if isinstance(old[name], h5py.Dataset)]
        assert len(datasets) > 30
        for name in datasets:
            np.testing.assert_array_equal(old[name][()], new[name][()], err_msg=name)


@pytest.mark.parametrize("name", ["fit", "joint"])
def test_a_result_of_version_2_opens_whole(name, tmp_path):
    folder = STORED.with_name("version_2") / name
    result, written = nimble_lib.load(folder), Table.read(folder / "mass_profile.ecsv")
    for column in written.colnames:
        assert np.allclose(np.asarray(result.table()[column]), written[column], rtol=1e-9, equal_nan=True)
    assert np.all(written["mass_systematic"] > 0)
    result.save(tmp_path, figures=name == "joint")  # test_publication.py draws the other
    with h5py.File(folder / "fit.h5") as old, h5py.File(tmp_path / "fit.h5") as new:
        names = []
        old.visit(names.append)
        assert old.attrs["format_version"] == 2 and "profile/systematic" in names
        assert name == "joint" or {"likelihood", "clumps", "sky", "outliers", "motions"} <= {*names}
        for each in (each for each in names if isinstance(old[each], h5py.Dataset)):
            np.testing.assert_array_equal(old[each][()], new[each][()], err_msg=each)


def test_the_keywords_and_flags_that_version_3_added():
    added = {"sun", "distance_scale", "slope_prior", "speed_limit", "rotation_curve", "robustness"}
    assert added <= inspect.signature(nimble_lib.fit).parameters.keys()
    assert added <= vars(build_parser().parse_args(["fit", "stars.csv", "--out", "result"])).keys()
    assert inspect.signature(nimble_lib.fit).parameters["cross_check"].default is True
    assert inspect.signature(nimble_lib.Result.save).parameters["figures"].default is True


def test_the_keywords_flags_and_command_that_version_4_added():
    shared = {"baryons", "halo", "masses"}
    added = {"lmc", "sun_error", *shared}
    assert added <= inspect.signature(nimble_lib.fit).parameters.keys()
    assert added <= vars(build_parser().parse_args(["fit", "stars.csv", "--out", "result"])).keys()
    assert shared <= inspect.signature(nimble_lib.combine).parameters.keys()
    assert shared <= vars(build_parser().parse_args(["combine", "one", "--out", "result"])).keys()
    assert inspect.signature(nimble_lib.Result.draws).parameters["total"].default is False
    assert build_parser().parse_args(["example", "stars.csv"]).file == "stars.csv"
    assert build_parser().parse_args(["reproduce", "--out", "out", "--m12b", "here"]).m12b


@pytest.mark.parametrize("name", ["fit", "joint"])
def test_a_result_of_version_3_opens_whole(name, tmp_path):
    folder = STORED.with_name("version_3") / name
    result = nimble_lib.load(folder)
    written = {path.stem: Table.read(path) for path in folder.glob("*.ecsv")}
    assert {"mass_profile", "calibration"} <= written.keys()
    for stem, table in written.items():
        now = result.tables()[stem]
        assert now.meta["warnings"] == table.meta["warnings"] == [str(each) for each in result.findings] != []
        for column in (each for each in table.itercols() if each.dtype.kind != "U"):
            assert np.allclose(np.asarray(now[column.name]), column, rtol=1e-9, equal_nan=True), column.name
    result.save(tmp_path, figures=False)
    with h5py.File(folder / "fit.h5") as old, h5py.File(tmp_path / "fit.h5") as new:
        names = []
        old.visit(names.append)
        assert old.attrs["format_version"] == 3
        assert {"findings", "calibration/0/distance_scale", "membership/halo", "stars/pml", "rows"} <= {
            *names
        }
        assert {"star_table", "calibration/1"} <= {*names} if name == "joint" else "likelihood/names" in names
        for each in (each for each in names if isinstance(old[each], h5py.Dataset)):
            np.testing.assert_array_equal(old[each][()], new[each][()], err_msg=each)


def test_a_fit_of_version_3_combines_to_itself():
    result = nimble_lib.load(STORED.with_name("version_3") / "fit")
    assert nimble_lib.combine([result]).mass(20).value == pytest.approx(result.mass(20).value, rel=0.01)


def test_a_fit_of_version_2_combines():
    result = nimble_lib.load(STORED.with_name("version_2") / "fit")
    joint = nimble_lib.combine([result], rotation_curve="eilers2019")
    assert np.ptp(joint.mass(15)) < np.ptp(result.mass(15))


def test_a_survey_and_a_mock_of_version_1_open():
    survey, mock = read_survey(STORED / "survey.toml"), load_mock(STORED / "mock.h5")
    assert (survey.abs_b_min, survey.dec_max, survey.magnitude_max, survey.scatter) == (30, 80, 20.7, 0.24)
    assert survey.completeness == ((18, 20.7), (1, 0.5)) and survey.sun.velocity == (11, 240, 7)
    assert (mock.name, len(mock.tracers), mock.details, mock.observers.shape) == (
        "tiny",
        100,
        {"seed": 0},
        (1, 6),
    )
    assert nimble_lib.fit(STORED / "mock.h5").mass(20)[1].value == pytest.approx(mock.true_mass(20), rel=0.5)


@pytest.mark.parametrize(
    ("name", "read"), [("fit.h5", nimble_lib.load), ("mock.h5", load_mock), ("mock.h5", nimble_lib.fit)]
)
def test_a_newer_or_damaged_file_is_refused(name, read, tmp_path):
    path = Path(shutil.copy(STORED / name, tmp_path))
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(nimble_lib.InputError, match=r"version 99.*Upgrade"):
        read(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(nimble_lib.InputError, match=r"damaged|cut short|truncated"):
        read(path)
