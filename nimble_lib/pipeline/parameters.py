"""Refuse a misspelt parameter. papermill only warns of one, and then runs with the default."""

import ast
import difflib
import itertools
import sys
from collections.abc import Collection, Iterable

from nimble_lib.core.errors import InputError

INJECTED = "# Parameters\n"  # how the cell that papermill adds begins


def refuse_unknown(given: Iterable[str], declared: Collection[str], notebook: str) -> None:
    for name in given:
        if name not in declared and not name.startswith("PAPERMILL_"):  # which --inject-paths adds
            nearest = difflib.get_close_matches(name.lower(), declared, n=1, cutoff=0.5)
            advice = f"Did you mean {nearest[0]}?" if nearest else "Correct the name."
            raise InputError(f"{notebook} has no parameter {name}. {advice} It has {', '.join(declared)}.")


def check_injected() -> None:
    """In a kernel that papermill drives, compare the cell that it added with the one before it."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel") or shell is None:
        return
    if shell.kernel.get_parent().get("content", {}).get("allow_stdin", True):
        return  # somebody is at the keyboard, and may have typed such a cell
    for before, cell in itertools.pairwise(shell.history_manager.input_hist_parsed):
        if cell.startswith(INJECTED) and (declared := _assigned(before)):
            refuse_unknown(_assigned(cell), declared, "This notebook")
            return


def _assigned(cell: str) -> list[str]:
    """The names that a cell sets, if it does nothing else."""
    try:
        lines = ast.parse(cell).body
    except SyntaxError:
        return []
    names = []
    for line in lines:
        match line:
            case ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name)):
                names.append(name)
            case _:
                return []
    return names
