"""A copy of notebook 07 that papermill writes again shows its new run, and not the one before."""

import shutil

import jupytext
import nbformat
import pytest

from nimble_lib.pipeline.settings import checkout

NAME = "07_your_catalogue"


@pytest.fixture
def lab(tmp_path):
    """What JupyterLab opens and saves files through, in a folder laid out as the project is."""
    (tmp_path / "notebooks").mkdir()
    shutil.copy(checkout() / "pyproject.toml", tmp_path)
    shutil.copy(checkout() / "notebooks" / f"{NAME}.py", tmp_path / "notebooks")
    manager = jupytext.TextFileContentsManager(root_dir=str(tmp_path))
    manager.notary.db_file, manager.notary.secret = ":memory:", b"for this test"
    return manager


def open_and_save(lab, path):
    notebook = lab.get(path)["content"]
    lab.save({"type": "notebook", "content": notebook}, path)
    return notebook


@pytest.mark.parametrize("copy", ["mine.ipynb", "notebooks/mine.ipynb"])
def test_a_second_catalogue_does_not_reopen_the_first(lab, tmp_path, copy):
    open_and_save(lab, f"notebooks/{NAME}.py")  # so the template has been through JupyterLab too
    for catalogue in ("first.csv", "second.csv"):
        notebook = nbformat.read(tmp_path / "notebooks" / f"{NAME}.ipynb", 4)
        notebook.cells.append(nbformat.v4.new_code_cell(f"catalogue = {catalogue!r}"))  # as papermill does
        nbformat.write(notebook, tmp_path / copy)
        assert catalogue in open_and_save(lab, copy).cells[-1].source
    assert not list(tmp_path.rglob("mine.py"))


def test_the_projects_own_notebook_is_still_saved_to_its_source(lab, tmp_path):
    notebook = open_and_save(lab, f"notebooks/{NAME}.py")
    notebook.cells.append(nbformat.v4.new_code_cell("edited = True"))
    lab.save({"type": "notebook", "content": notebook}, f"notebooks/{NAME}.ipynb")
    assert "edited = True" in (tmp_path / "notebooks" / f"{NAME}.py").read_text(encoding="utf-8")


def test_no_notebook_carries_a_pairing_that_its_copies_would_inherit():
    sources = sorted(checkout().glob("notebooks/*.py"))
    assert sources and not [
        path.name for path in sources if "formats" in jupytext.read(path).metadata["jupytext"]
    ]
