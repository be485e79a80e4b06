"""What nbval does not check: each pair agrees, every cell was run, and the runner can cut the notebook."""

import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
from run_checks import faults, sources

from nimble_lib.core.errors import InputError
from nimble_lib.pipeline import parameters
from nimble_lib.pipeline.notebooks import read_notebook
from nimble_lib.pipeline.plan import plan
from nimble_lib.pipeline.settings import INPUT_FOLDERS, Settings
from nimble_lib.pipeline.table import rows

each_notebook = pytest.mark.parametrize("source", sources(), ids=lambda path: path.stem)


@each_notebook
def test_the_stored_notebook_is_its_source_run_from_top_to_bottom(source):
    assert faults(source) == [], f"Run: python run_all.py notebooks {source.stem[:2]}"


@each_notebook
def test_the_defaults_are_quick_and_the_same_on_every_machine(source):
    required = {"out_dir": "''", "quick": "True", "engine": "'galpy'"} | dict.fromkeys(INPUT_FOLDERS, "''")
    defaults = read_notebook(source).defaults
    assert {"out_dir", "quick"} <= defaults.keys()
    assert all(defaults.get(name, value) == value for name, value in required.items())


@each_notebook
def test_a_misspelt_parameter_stops_the_first_cell_after_the_parameters(source, monkeypatch):
    notebook = read_notebook(source)
    defaults, first = [cell for cell in notebook.node.cells if cell.cell_type == "code"][:2]
    shell = SimpleNamespace(  # a kernel that papermill drives, as in pipeline/test_parameters.py
        kernel=SimpleNamespace(get_parent=lambda: {"content": {"allow_stdin": False}}),
        history_manager=SimpleNamespace(input_hist_parsed=[defaults.source, "# Parameters\nquik = False"]),
    )
    monkeypatch.setattr(
        parameters, "sys", SimpleNamespace(modules={"IPython": SimpleNamespace(get_ipython=lambda: shell)})
    )
    with pytest.raises(InputError, match=r"no parameter quik\. Did you mean quick"):
        exec(re.sub(r"(?m)^%.*", "", f"{defaults.source}\n{first.source}"), {})


@each_notebook
def test_restyling_a_figure_refits_nothing(source):
    notebook = read_notebook(source)
    computing = notebook.code("compute") if "compute" in notebook.parts else ""
    drawing = re.findall(r".*(?:plt\.|work\.figure\().*", computing)
    assert drawing == [], 'Move these lines to the gather part, or tag their cell "illustration".'


def test_each_part_defines_the_names_that_it_uses(tmp_path):
    for notebook in map(read_notebook, sources()):
        for part in notebook.parts:
            lines = [f"{parameter} = None" for parameter in (*notebook.defaults, "display")]
            code = "\n".join([*lines, re.sub(r"(?m)^%.*", "", notebook.code(part))])
            (tmp_path / f"{notebook.name}_{part}.py").write_text(code, encoding="utf-8")
    ruff = [sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache", "--select", "F821", tmp_path]
    process = subprocess.run(ruff, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout


@pytest.mark.parametrize("run", [Settings(), Settings("", False), Settings("", False, calibrate=True)])
def test_every_notebook_has_jobs_and_every_parameter_a_cell(run):
    jobs = plan(rows(run), run)
    assert {job.notebook for job in jobs} == {source.stem for source in sources()}
    assert all(job.parameters["quick"] is run.quick for job in jobs)


def test_only_a_run_of_their_size_replaces_the_committed_figures(tmp_path):
    def spared(*arguments, **flags):
        run = Settings(*arguments, **flags)
        return {job.notebook[:2] for job in plan(rows(run), run) if job.figures != run.figures}

    present = {source.stem[:2] for source in sources()}
    assert spared("", False) >= {"11", "12", "14", "15", "16"} & present
    assert spared("", False, calibrate=True) >= {"15"} & present
    assert not spared("", False, calibrate=True, simulations=tmp_path, catalogues=tmp_path)
    assert not spared(tmp_path, False) | spared("", True)
