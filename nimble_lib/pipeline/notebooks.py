"""Read a notebook's source, and cut it into the parts that jobs run."""

import ast
import copy
import functools
import sys
import threading
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from nimble_lib.core.errors import InputError, import_extra
from nimble_lib.pipeline.settings import notebook_folder

Part = Literal["compute", "gather"]
PARTS: tuple[Part, ...] = ("compute", "gather")
_PARSING = threading.Lock()  # in Python 3.11, ast.parse can fail while another thread parses


def tags(cell: Any) -> list[str]:
    return cell.metadata.get("tags", [])


@dataclass(frozen=True)
class Notebook:
    """A notebook as its .py file gives it. The .ipynb file plays no part in a run."""

    name: str
    node: Any  # an nbformat notebook
    defaults: dict[str, str]  # each parameter, and the source of its default value

    @property
    def parts(self) -> list[Part]:
        return [part for part in PARTS if any(part in tags(cell) for cell in self.node.cells)]

    def cells(self, part: Part) -> list[Any]:
        """The preamble and one part. Illustrations stay only in the gather part."""
        kept = []
        section = "preamble"
        for cell in self.node.cells:
            section = next((tag for tag in tags(cell) if tag in PARTS), section)
            if section in ("preamble", part) and (section == "gather" or "illustration" not in tags(cell)):
                kept.append(cell)
        return kept

    def code(self, part: Part) -> str:
        """The code that a part runs, without the parameters cell."""
        cells = [cell for cell in self.cells(part) if cell.cell_type == "code"]
        return "\n".join(cell.source for cell in cells if "parameters" not in tags(cell))

    def copy(self, part: Part | None = None) -> Any:
        """One part or the whole, to execute. The ids of its cells depend only on their place."""
        node = copy.deepcopy(self.node)
        node.nbformat_minor = 5
        if part:
            node.cells = copy.deepcopy(self.cells(part))
        for number, cell in enumerate(node.cells):
            cell["id"] = f"cell-{number:02d}"
        return node


def _defaults(notebook: str, node: Any) -> dict[str, str]:
    cells = [cell for cell in node.cells if "parameters" in tags(cell)]
    if len(cells) != 1:
        raise InputError(f'{notebook} has {len(cells)} cells tagged "parameters". Give it one.')
    try:
        lines = ast.parse(cells[0].source).body
    except SyntaxError as error:
        raise InputError(f"The parameters of {notebook} are not Python ({error}). Correct them.") from error
    defaults = {}
    for line in lines:
        match line:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value) if (
                value and not any(isinstance(each, ast.Name) for each in ast.walk(value))
            ):
                defaults[name] = ast.unparse(value)
            case _:
                raise InputError(
                    f"`{ast.unparse(line)}` in the parameters of {notebook} is not `name = literal`, "
                    "so it would ignore the runner's values. Move it to the next cell."
                )
    return defaults


def source_of(notebook: str) -> Path:
    return notebook_folder() / f"{notebook}.py"


def read_notebook(path: Path) -> Notebook:
    if not path.is_file():
        raise InputError(f"The notebook {path} is missing. Restore it, or install the package again.")
    with _PARSING:
        return _parse(path.stem, path.read_text(encoding="utf-8"))


def _jupytext() -> ModuleType:
    """jupytext, without the checker of IRIs that JupyterLab brings. jsonschema would take 2 s to load it."""
    hidden = sys.modules.setdefault("rfc3987_syntax", None) is None  # type: ignore[arg-type]
    try:
        return import_extra("jupytext", "reproduce", "Running the notebooks")
    finally:
        if hidden:
            del sys.modules["rfc3987_syntax"]


@functools.lru_cache(maxsize=64)
def _parse(name: str, text: str) -> Notebook:
    node = _jupytext().reads(text, fmt="py:percent")
    return Notebook(name, node, _defaults(name, node))
