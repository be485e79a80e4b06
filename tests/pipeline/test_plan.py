"""The parts of the runner that need no kernel."""

import argparse
import json
import socket
import sys

import pytest
import run_checks as checks

from nimble_lib.core.errors import InputError
from nimble_lib.pipeline import cluster, notebooks, options, reproduce
from nimble_lib.pipeline.build import likely_makers
from nimble_lib.pipeline.ledger import outside_content, package_version
from nimble_lib.pipeline.notebooks import read_notebook
from nimble_lib.pipeline.plan import Row, jobs_of, leading_to, plan
from nimble_lib.pipeline.settings import Settings, checkout
from nimble_lib.pipeline.table import cases, rows
from nimble_lib.pipeline.workspace import Workspace


@pytest.fixture
def toys(tmp_path, monkeypatch):
    """Notebooks 01_toy to 03_toy, with both parts."""
    text = '# %% tags=["parameters"]\nname = ""\nbatch = 0\nbatches = 1\n\n'
    text += '# %% tags=["compute"]\n1\n\n# %% tags=["gather"]\n2\n'
    for number in "123":
        (tmp_path / f"0{number}_toy.py").write_text(text)
    monkeypatch.setattr(notebooks, "notebook_folder", lambda: tmp_path)


def command(*flags):
    parser = argparse.ArgumentParser()
    options.add_arguments(parser)
    return reproduce.main(parser.parse_args(["--engine", "galpy", *map(str, flags)]))


def test_folders(tmp_path):
    assert Workspace("", False).figures == checkout() / "figures"
    assert Workspace().figures.is_relative_to(checkout() / "data" / "quick")
    assert Workspace(tmp_path).product("a/b.h5") == tmp_path / "data/a/b.h5"


@pytest.mark.parametrize("setting", [{"quick": "false"}, {"engine": "gala"}])
def test_a_bad_setting_is_refused(setting):
    with pytest.raises(InputError):
        Workspace(**setting)


def test_a_job_waits_for_the_cases_that_it_shares_and_inherits_their_skip(toys):
    table = [
        Row("01_toy", cases(name="ab"), skip="no tables"),
        Row("02_toy", cases(name="ab"), after="01"),
        Row("03_toy", batches=2, after="02"),
    ]
    jobs = {job.name: job for job in plan(table, Workspace())}
    assert jobs["02_b"].after == ("01_b",)
    assert jobs["03_batch1"].after == ("01_a", "01_b", "02_a", "02_b")
    assert jobs["03_batch1"].parameters == {"batch": 1, "batches": 2}
    assert jobs["03_gather"].parameters == {"batches": 2}
    assert jobs["03_gather"].skip == "no tables"
    order = [job.name for job in leading_to([jobs["02_gather"]], list(jobs.values()))]
    assert order == ["01_a", "01_b", "02_a", "02_b", "02_gather"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([Row("01_toy", cases(name="aa"))], "Two jobs are called 01_a"),
        ([Row("01_toy", after="02"), Row("02_toy")], "no earlier row"),
        ([Row("01_toy", cases(nmae="a"))], "no parameter nmae. Did you mean name"),
        ([Row("01_toy", cases(name=[{1}]))], "plain literals"),
    ],
)
def test_an_unsound_table_is_refused(toys, table, message):
    with pytest.raises(InputError, match=message):
        plan(table, Workspace())


@pytest.mark.parametrize(
    ("product", "maker"),
    [
        ("mocks/halo_q0.6.h5", "01_halo_q0.6"),
        ("surveys/quiet_sun0_dr3.h5", "04_quiet_sun0"),
        ("fits/lumpy.h5", "03_lumpy"),
        ("fits/stream_sun0_dr5.h5", "05_stream_sun0_dr5"),
    ],
)
def test_a_product_is_traced_before_any_job_has_run(product, maker):
    assert likely_makers(product, plan(rows(Workspace()), Workspace()))[0].name == maker


def test_a_product_that_nothing_makes_is_refused(tmp_path):
    with pytest.raises(InputError, match="No job makes moks/quiet"):
        Workspace(tmp_path).need("moks/quiet.h5")


def test_a_derived_parameter_is_refused(tmp_path):
    (path := tmp_path / "01_toy.py").write_text('# %% tags=["parameters"]\nn = 3\nm = 2 * n\n')
    with pytest.raises(InputError, match="m = 2 \\* n"):
        read_notebook(path)


def test_an_upgraded_agama_is_noticed_though_pip_calls_both_one_version(tmp_path, monkeypatch):
    files = {"agama/__init__.py": "", "agama/agama.so": "old", "agama-1.0.dist-info/METADATA": "Version: 1.0"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    before = package_version.__wrapped__("agama")
    (tmp_path / "agama/agama.so").write_text("newer")
    assert package_version.__wrapped__("agama") != before


def test_an_outside_folder_is_known_by_its_content(tmp_path):
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep/table.csv").write_text("1")
    before = outside_content(tmp_path)
    (tmp_path / ".hidden").touch()
    assert outside_content(tmp_path) == before
    (tmp_path / "deep/table.csv").write_text("2")
    assert outside_content(tmp_path) != before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--m12b", "absent"], "lacks DataStars000.ffly. Add --download"),
        (["--workers", "2", "--scheduler", "tcp://127.0.0.1:1"], "Give only one"),
        (["--latte", "nowhere"], "is not a folder"),
        (["--simulations", "nowhere"], "is not a folder"),
        (["--catalogues", ""], "is empty"),
        (["--only", "77"], "no notebook 77"),
        (["--out", __file__], "is a file"),
    ],
)
def test_a_refusal_is_one_line(flags, message, tmp_path, capsys):
    assert command("--out", tmp_path, *flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert message in line
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "papermill", None)
    assert command() == 2
    assert '"reproduce" extra' in capsys.readouterr().err


def test_a_silent_scheduler_is_refused(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match="No dask scheduler answers"), cluster.remote_client(address):
            pass


def test_a_worker_with_a_folder_of_its_own_is_found_out(tmp_path):
    run = cluster.Run(Workspace(tmp_path), [])
    run.token.parent.mkdir(parents=True)
    run.token.write_text("an earlier run")
    assert "cannot use" in run.find_problem()
    run.token.write_text(run.name)
    assert run.find_problem() == ""


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({}, None),
        ({"source": "print(2)"}, "does not agree"),
        ({"execution_count": None}, "top to bottom"),
        ({"outputs": [{"output_type": "stream", "name": "stderr", "text": "Warning"}]}, "a warning"),
        ({"outputs": [{"output_type": "stream", "name": "stdout", "text": "in /home/me"}]}, "a path"),
    ],
)
def test_faults_of_a_pair(tmp_path, change, fault):
    (source := tmp_path / "01_toy.py").write_text('# %% tags=["parameters"]\nn = 1\n')
    cell = {"cell_type": "code", "source": "n = 1", "execution_count": 1, "outputs": []}
    cell["metadata"] = {"tags": ["parameters"]}
    source.with_suffix(".ipynb").write_text(json.dumps({"cells": [cell | change]}))
    assert [fault in found for found in checks.faults(source)] == ([True] if fault else [])


def test_notebook_06_alone_draws_every_figure_of_the_paper():
    run = Settings("", False)
    jobs = plan(rows(run), run)

    def drawn(notebook):
        return [job.notebook[:2] for job in jobs_of([notebook], jobs) if job.part == "gather"]

    assert drawn("06_jeans_masses") == ["01", "02", "03", "04", "05", "06"]
    assert drawn("03_error_free_fits") == ["03"]
