"""Imports run one way, from the later layers to the earlier ones."""

import ast
import graphlib
import importlib.util
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from nimble_lib.mocks.spherical import SphericalHalo
from nimble_lib.tables.write import write_particles

PACKAGE = Path(__file__).resolve().parents[1] / "nimble_lib"
LAYERS = [
    ["core"],
    ["survey"],
    ["estimators", "substructure"],
    ["lmc"],
    ["tables"],
    ["diagnostics"],
    ["plots"],
    ["fit_arguments", "fit_options"],
    ["results"],
    ["samples"],
    ["table_fit", "table_list"],
    ["joint_fit", "lmc_step"],
    ["fit_steps"],
    ["robustness"],
    ["fitting"],
    ["__init__"],
    ["mocks"],
    ["paper"],
    ["pipeline"],
    ["cli", "__main__"],
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
FLAGS = {"nimble_lib.pipeline", "nimble_lib.pipeline.options"}  # the parser lists those of `reproduce`
# The declared package that provides an import, where the names differ.
DISTRIBUTIONS = {"IPython": "ipython", "PIL": "pillow", "yaml": "pyyaml", "distributed": "dask"}


def imported_names(tree, package):
    """The dotted name of all that is imported: inside functions, by `import_extra` and lazily too."""
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level):
                base = importlib.util.resolve_name("." * level + (module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in names)
            case ast.Call(ast.Name("attach"), [_, *tables], keywords):
                for table in (*tables, *(keyword.value for keyword in keywords)):  # each must be a literal
                    yield from (f"{package}.{name}" for name in ast.literal_eval(table) or ())
            case ast.Call(function, [ast.Constant(str(name)), *_]):
                if ast.unparse(function).split(".")[-1] in ("import_extra", "import_module", "importorskip"):
                    yield name


def import_graph(folder):
    """The modules of a package, and the modules and outside packages that each imports."""
    files = {path.relative_to(folder.parent).with_suffix("").parts: path for path in folder.rglob("*.py")}
    modules = {".".join(parts).removesuffix(".__init__"): parts for parts in files}

    def provider(name):
        return name if name in modules or "." not in name else provider(name.rpartition(".")[0])

    def imports(parts):
        names = imported_names(ast.parse(files[parts].read_bytes()), ".".join(parts[:-1]))
        return {provider(name) for name in names if name != "nimble_lib.__version__"}

    return {module: imports(parts) for module, parts in modules.items()}


def rank(module):
    layer = [*module.split("."), "__init__"][1]
    assert layer in RANK, f"Give {module} a place in LAYERS."
    return RANK[layer]


def upward(graph):
    return [(a, b) for a in graph for b in graph[a] if b in graph and rank(b) > rank(a)]


def circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


@pytest.fixture(scope="module")
def graph():
    found = import_graph(PACKAGE)
    assert "nimble_lib.core.errors" in found["nimble_lib.core.storage"]
    return found


def test_no_module_imports_a_later_layer(graph):
    assert upward(graph) == []
    assert set(map(rank, graph)) == set(range(len(LAYERS)))


def test_no_modules_import_each_other(graph):
    assert circle(graph) == []


@pytest.mark.parametrize(
    ("check", "files"),
    [
        (upward, {"estimators/a": "def f():\n    from ..tables import b", "tables/b": ""}),
        (upward, {"fitting": "import nimble_lib.mocks.b", "mocks/b": ""}),
        (upward, {"results/a": "import_module('nimble_lib.paper.b')", "paper/b": ""}),
        (upward, {"fitting": "from nimble_lib.pipeline import Workspace", "pipeline/__init__": ""}),
        (upward, {"samples": "from .paper import b", "paper/b": ""}),
        (upward, {"fit_arguments": "from .mocks import Halo", "mocks/__init__": ""}),
        (upward, {"plots/a": "from nimble_lib.results.b import Result", "results/b": ""}),
        (upward, {"results/a": "from nimble_lib import fit", "__init__": ""}),
        (circle, {"core/a": "from .b import f", "core/b": "from .c import f", "core/c": "from . import a"}),
        (circle, {"core/x/a": "from .. import B", "core/__init__": "attach(__name__, [], {'x.a': []})"}),
        (circle, {"core/a": "from .b import f", "core/b": "if TYPE_CHECKING:\n    from .a import A"}),
        (circle, {"core/a": "from . import B", "core/__init__": "attach(__name__, submod_attrs={'a': []})"}),
    ],
)
def test_each_fault_is_found(check, files, tmp_path):
    for name, text in files.items():
        (path := tmp_path / "nimble_lib" / f"{name}.py").parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert check(import_graph(tmp_path / "nimble_lib"))


def test_each_name_that_a_package_offers_exists_and_no_file_hides_it(graph):
    """Importing a file sets its name in the package, over a lazy function or class of the same name."""
    packages = [path.parent.relative_to(PACKAGE.parent) for path in PACKAGE.rglob("__init__.py")]
    for package in (importlib.import_module(".".join(path.parts)) for path in packages):
        for name in getattr(package, "__all__", ()):
            assert f"{package.__name__}.{name}" not in graph
            assert hasattr(package, name)


def test_a_fit_loads_no_mocks_paper_or_pipeline(tmp_path, rng):
    write_particles(SphericalHalo().sample(1000, rng), tmp_path / "particles.csv")
    code = "import sys; from nimble_lib.__main__ import run; assert run() == 0; print(*sys.modules)"
    command = [sys.executable, "-c", code, "fit", tmp_path / "particles.csv", "--out", tmp_path / "out"]
    loaded = subprocess.check_output(command, cwd=PACKAGE.parent, text=True).splitlines()[-1].split()
    assert "nimble_lib.fitting" in loaded
    assert {name for name in loaded if re.match(r"nimble_lib\.(mocks|paper|pipeline)", name)} <= FLAGS


def declared(*extras):
    """The packages that installing the project with these extras asks for."""
    needs = runpy.run_path(str(PACKAGE.parent / "run_all.py"))["requirements"](list(extras))
    return {re.match(r"[\w-]+", need)[0].replace("-", "_") for need in needs}


def outside(names):
    packages = {name.split(".")[0] for name in names} - {
        *sys.stdlib_module_names,
        "nimble_lib",
        "run_checks",
        "warm_jobs",
        "agama_reference",
    }
    return {DISTRIBUTIONS.get(name, name) for name in packages}


def imports_of(pattern):
    texts = (path.read_text(encoding="utf-8") for path in PACKAGE.parent.glob(pattern))
    trees = (ast.parse(re.sub(r"(?m)^%.*", "", text)) for text in texts)
    return {name for tree in trees for name in imported_names(tree, "nimble_lib")}


@pytest.mark.parametrize(
    ("files", "extra"),
    [("nimble_lib/**/*.py", "reproduce"), ("notebooks/*.py", "reproduce"), ("tests/**/*.py", "test")],
)
def test_every_outside_package_is_declared(files, extra):
    used = outside(imports_of(files))
    assert "numpy" in used
    assert used - declared(extra, "agama", "gala") == set()


def test_a_fit_needs_no_extra():
    """Below the mocks, a file imports an optional package only inside the function that needs it."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        if rank(".".join(parts)) < RANK["mocks"]:
            lines = [
                line
                for line in ast.parse(path.read_bytes()).body
                if isinstance(line, ast.Import | ast.ImportFrom)
            ]
            names = [name for line in lines for name in imported_names(line, ".".join(parts[:-1]))]
            assert outside(names) <= declared(), path
