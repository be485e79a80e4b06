"""The paper's notebooks, 01 to 06, stand on a small part of the library, and so does their runner."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from nimble_lib.pipeline.settings import checkout, notebook_folder

MOST_LINES = 8000
THE_TOOL = re.compile(r"nimble_lib\.(tables|substructure|estimators\.df|diagnostics|results)\b")
ENGINE = "import nimble_lib.mocks.equilibrium.galpy_engine"  # notebook 01 loads it once it has chosen
RUNNER = "from nimble_lib.pipeline import cluster, reproduce"
LOADED = """
names = [name for name in sys.modules if name.startswith("nimble_lib")]
print(json.dumps({name: sys.modules[name].__file__ for name in names}))
"""


def library_imports(path):
    """Each statement of a file that imports from the library, inside a function too."""
    nodes = ast.walk(ast.parse(Path(path).read_bytes()))
    statements = [ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    return [statement for statement in statements if "nimble_lib" in statement]


@pytest.fixture(scope="module")
def loaded():
    """The library's files by name: those that the notebooks load, and those loaded with the runner too."""
    notebooks = sorted(notebook_folder().glob("0[1-6]_*.py"))
    assert len(notebooks) == 6
    statements = [statement for notebook in notebooks for statement in library_imports(notebook)]
    script = "\n".join(["import json, sys", *statements, ENGINE, LOADED, RUNNER, LOADED])
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=checkout(), text=True)
    return dict(zip(["notebooks", "runner"], map(json.loads, printed.splitlines()), strict=True))


def test_they_load_nothing_that_only_a_users_catalogue_needs(loaded):
    assert "nimble_lib.estimators.jeans.deconvolution" in loaded["runner"]
    assert list(filter(THE_TOOL.match, loaded["runner"])) == []


def test_no_function_that_they_can_call_would_load_it_later(loaded):
    files = {name: file for name, file in loaded["runner"].items() if name != "nimble_lib"}  # it offers `fit`
    statements = [(name, each) for name, file in files.items() for each in library_imports(file)]
    assert [(name, each) for name, each in statements if THE_TOOL.search(each)] == []


def test_they_load_at_most_8000_lines(loaded):
    lines = {name: len(Path(file).read_bytes().splitlines()) for name, file in loaded["notebooks"].items()}
    assert sum(lines.values()) <= MOST_LINES, sorted(lines.items(), key=lambda item: -item[1])
