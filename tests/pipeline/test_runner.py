"""Whole runs of the toy project: what is built, what is left alone, and what is refused."""

import ast
import json
import re
import sys

import pytest
from joblib import cpu_count

from nimble_lib.pipeline import ledger
from nimble_lib.pipeline.workspace import Workspace

GATHER = {"02_gather", "03_gather"}
EVERY_JOB = {"01_a_false", "01_b", "02_a", "02_b", "03_batch0", *GATHER}
NEED = "from nimble_lib.pipeline.workspace import Workspace; Workspace('', False).need('fits/a.txt')"


def test_a_run_gives_the_numbers_that_the_notebooks_describe(reference):
    expected = sum(2 * Workspace().rng(name).normal() for name in "ab")
    assert float(reference.results()["total.txt"]) == expected
    assert reference.err == ""
    assert "Equilibrium mocks: galpy" in reference.out
    assert "numpy==" in (reference.root / "figures/versions.txt").read_text()
    assert not reference.processes()


def test_jobs_get_their_parameters_one_thread_and_this_interpreter(reference):
    _, *seen = ast.literal_eval((reference.root / "data/mocks/a.txt").read_text())
    assert seen == ["false", [1, 2], "1", sys.prefix]


def test_the_exclusive_job_runs_last_on_every_core(reference):
    assert [job for job, _ in reference.log()][-2:] == ["gather", "time"]
    assert (reference.root / "data/threads_0_of_1.txt").read_text() == str(cpu_count())


@pytest.mark.parametrize(
    ("job", "written"),
    [
        ("01_b", "data/mocks/b.txt"),  # moved into place
        ("02_gather", "figures/total.txt"),  # by work.report
        ("03_batch0", "data/threads_0_of_1.txt"),  # without the Workspace
        ("03_gather", "data/small_figures/threads.txt"),  # and not the product that it only read
    ],
)
def test_a_job_records_what_it_wrote(reference, job, written):
    assert list(json.loads((reference.root / f"data/records/{job}.json").read_text())["outputs"]) == [written]


def test_committed_figures_wait_for_a_run_of_their_size(built, reference, tmp_path):
    assert (built.root / "figures/threads.txt").read_text() == "committed"
    assert "the committed ones need --calibrate, and were kept" in reference.out
    out, _ = built.run("--calibrate", "--simulations", tmp_path, "--only", "03")
    assert "were kept" not in out
    assert (built.root / "figures/threads.txt").read_text() == f"{cpu_count()}{tmp_path}"


def test_a_skipped_job_says_why_and_leaves_its_figure(reference):
    assert "skipped: 04_absent (1 job): its tables are absent" in reference.out
    assert (reference.root / "figures/kept.txt").read_text() == "committed"


def test_nothing_runs_when_nothing_has_changed(built):
    built.edit("notebooks/01_draw.py", "Draw a number.", "Other prose.")
    built.edit("notebooks/01_draw.py", 'print("drawn")', 'print("another illustration")')
    out, _ = built.finish(built.python("run_all.py", "--engine", "galpy"))
    assert "7 unchanged" in out
    assert "Running" not in out
    assert not (built.root / ".venv").exists()


@pytest.mark.parametrize(
    ("file", "old", "new", "due"),
    [
        ("nimble_lib/plots/toy.py", "repr", "str", GATHER),
        ("nimble_lib/plots/nimble.mplstyle", "\n", "\n\n", GATHER),
        ("nimble_lib/core/toy.py", "2", "3", EVERY_JOB),
        ("nimble_lib/results/systematics.json", "{", "{ ", EVERY_JOB),
        ("nimble_lib/core/__init__.py", '"""', '""" ', EVERY_JOB),  # it says where a name comes from
        ("nimble_lib/plots/__init__.py", '"""', '""" ', GATHER),
        ("nimble_lib/pipeline/cluster.py", '"""', '""" ', set()),
        ("notebooks/02_fit.py", ":.3f", ":.2f", {"02_gather"}),
        ("notebooks/02_fit.py", '"plain"', '"other"', set()),  # a parameter that no cell uses
        ("notebooks/01_draw.py", '"plain"', '"other"', {"01_b"}),  # a default that the other case overrides
        ("nimble_lib/pipeline/table.py", "(1, 2)", "(1, 3)", {"01_a_false"}),
        ("data/mocks/b.txt", "plain", "edited", {"01_b", "02_b", "02_gather"}),
        ("data/records/02_a.json", "}", "", {"02_a", "02_gather"}),
        ("figures/total.txt", ".", ",", {"02_gather"}),
        ("outside/table.csv", "1", "2", {"03_batch0", "03_gather"}),
    ],
)
def test_a_change_reaches_only_the_jobs_that_it_can_affect(built, file, old, new, due):
    built.edit(file, old, new)
    assert built.due() == due


@pytest.mark.parametrize(("package", "due"), [("h5py", EVERY_JOB), ("matplotlib", GATHER)])
def test_another_version_of_a_package_reruns_its_users(built, monkeypatch, package, due):
    installed = ledger.package_version
    monkeypatch.setattr(ledger, "package_version", lambda name: "0.1" if name == package else installed(name))
    assert built.due() == due


def test_quick_leaves_the_full_run_alone(built):
    before = {path: path.read_bytes() for path in built.root.glob("figures/*")}
    built.run("--quick", "--only", "1")
    assert built.ran() == ["draw_a", "draw_b"]
    assert (built.root / "data/quick/data/mocks/a.txt").is_file()
    assert {path: path.read_bytes() for path in built.root.glob("figures/*")} == before


def test_a_failure_names_its_place_and_stops_only_what_depends_on_it(project, tmp_path):
    (project.root / "do-draw_a").write_text("1 / 0")
    (project.root / "do-fit_b").write_text("work.need('mocks/a.txt')")
    (project.root / "do-time").write_text("sys.exit(0)")
    out, err = project.run("--out", tmp_path / "out", status=1)
    copy = tmp_path / "out/data/executed/01_a_false.ipynb"
    for part in ("notebook 01_draw", "cell In [4]", "ZeroDivisionError", str(copy)):
        assert part in err
    assert "ZeroDivisionError" in json.dumps(json.loads(copy.read_text())["cells"])
    assert "Job 02_b needs mocks/a.txt, which no job before it wrote" in err
    assert "it wrote nothing" in err
    assert "1 built, 1 skipped, 3 failed, 3 blocked" in out
    assert [path.name for path in (tmp_path / "out/data/mocks").iterdir()] == ["b.txt"]


def test_need_replaces_a_product_of_unknown_origin_once_and_silently(project, reference):
    (project.root / "data/fits").mkdir(parents=True)
    (project.root / "data/fits/a.txt").write_text("written by hand")
    both = [project.python("-c", NEED) for _ in range(2)]
    assert [project.finish(each) for each in both] == [("", "")] * 2
    assert project.ran() == ["draw_a", "fit_a"]
    assert (project.root / "data/fits/a.txt").read_text() == reference.results()["a.txt"]
    assert not project.due() & {"01_a_false", "02_a"}


def test_a_notebook_is_stored_without_its_times_and_judged_by_nbval(built):
    stored = built.root / "notebooks/01_draw.ipynb"
    built.finish(built.python("tests/run_checks.py", "notebooks", "01"))
    text = stored.read_text()
    assert "drawn\\n" in text
    assert not re.search(r"papermill|\d\d:\d\d:\d\d", text)
    stored.write_text(text.replace("drawn\\n", "wrong\\n"))
    code = "from tests.run_checks import *; n = notebook_checks(['01_draw'])['nbval']; "
    code += "print(*run_checks({'nbval': n}, live=False))"
    out, _ = built.finish(built.python("-c", code))
    assert "{'nbval': False}" in out
    assert "1 failed, 3 passed" in out
