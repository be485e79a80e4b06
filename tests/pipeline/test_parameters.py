"""A misspelt parameter stops a notebook under papermill, and nothing like it does elsewhere."""

import sys
from types import SimpleNamespace

import pytest

from nimble_lib.core.errors import InputError
from nimble_lib.pipeline.execute import Kernels, execute
from nimble_lib.pipeline.notebooks import read_notebook
from nimble_lib.pipeline.settings import notebook_folder
from nimble_lib.pipeline.workspace import Workspace

DEFAULTS = 'catalogue = ""  # a path\nseed: int = 0'


def test_papermill_with_a_misspelt_parameter_fails_before_any_fit(tmp_path):
    notebook = read_notebook(notebook_folder() / "07_your_catalogue.py").copy()
    error = execute(notebook, {"catalog": "stars.csv", "out_dir": str(tmp_path)}, {}, Kernels()).error
    assert "InputError: This notebook has no parameter catalog. Did you mean catalogue?" in error
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("cells", "keyboard", "refusal"),
    [
        ([DEFAULTS, "# Parameters\nseed = 1\nSEED = 2"], False, "Did you mean seed"),
        (["import os", DEFAULTS, "# Parameters\nxyz = 2"], False, "Correct the name. It has catalogue, seed"),
        ([DEFAULTS, "# Parameters\nseed = 1\nPAPERMILL_INPUT_PATH = 'a'"], False, ""),
        ([DEFAULTS, "# Parameters\nmine = 1"], True, ""),  # typed in JupyterLab
        ([DEFAULTS, "mine = 1"], False, ""),
        (["import os", "# Parameters\nmine = 1"], False, ""),
        (["%%% not Python", "# Parameters\nmine = 1"], False, ""),
    ],
)
def test_only_what_papermill_injects_is_judged(cells, keyboard, refusal, monkeypatch):
    shell = SimpleNamespace(
        kernel=SimpleNamespace(get_parent=lambda: {"content": {"allow_stdin": keyboard}}),
        history_manager=SimpleNamespace(input_hist_parsed=["", *cells]),
    )
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    if refusal:
        with pytest.raises(InputError, match=refusal):
            Workspace()
    else:
        assert Workspace().quick
