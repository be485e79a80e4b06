"""What a parsed condition says of each row: 1 if it holds, 0 if not, and NaN if a value is missing."""

import operator
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import reduce
from typing import Any

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.tables.cells import plain, quoted
from nimble_lib.tables.conditions import COMPARISONS, Node
from nimble_lib.tables.missing import SENTINELS
from nimble_lib.tables.raw import RawTable

DERIVED = ("r_gc", "z_gc", "sgr_b", "l", "b", "ra", "dec", "random")
EXACT = 2**53  # a float holds every whole number below this
FLAG_WORDS = dict.fromkeys(("true", "t", "yes", "y"), 1.0) | dict.fromkeys(("false", "f", "no", "n"), 0.0)
OPERATIONS: dict[str, Callable[..., Any]] = {
    **dict(
        zip(
            COMPARISONS,
            [getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")],
            strict=True,
        )
    ),
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{"abs": np.abs, "sqrt": np.sqrt, "log10": np.log10},
}
BITWISE = {"&": operator.and_, "|": operator.or_, "<<": operator.lshift, ">>": operator.rshift}


class Cells:
    """The values behind a condition's names. Each column is read once, and only if it is wanted."""

    def __init__(self, table: RawTable, derived: Mapping[str, Array]) -> None:
        self.table, self.derived, self.count = table, derived, len(derived["r_gc"])
        self.fillers: dict[str, list[float]] = {}  # the sentinels found in each column
        self._numbers: dict[int, Array] = {}
        self._texts: dict[int, Any] = {}

    def index(self, name: str) -> int | None:
        """The column of this name, or None for a derived quantity. Letter case counts only to break a tie."""
        headings, names = (
            [plain(label) for label in labels] for labels in (self.table.headings, self.table.names)
        )
        for fold in (str, str.lower):
            for labels in (headings, names, [name.rpartition(".")[2] for name in names]):
                found = [k for k, label in enumerate(labels) if fold(label) == fold(name)]
                if len(found) > 1:
                    listed = " or ".join(quoted(headings[k]) for k in found[:5])
                    raise InputError(
                        f"In --where, {quoted(name)} could be {listed}. Spell it in full, or rename one."
                    )
                if found:
                    return found[0]
            if fold(name) in DERIVED[:3]:
                return None
        if name.lower() in DERIVED:
            return None
        close = get_close_matches(name, [*names, *DERIVED], 3)
        known = f"The table has {', '.join(map(quoted, names[:25]))}, and r_gc, z_gc and sgr_b are derived."
        raise InputError(
            f"--where names {quoted(name)}, but there is no such column. "
            + (f"Did you mean {' or '.join(map(quoted, close))}? " if close else f"{known} ")
            + "Put text between quotes, and an awkward name between backticks."
        )

    def _checked(self, values: Any, name: str) -> Any:
        if len(values) != self.count:
            raise InputError(
                f"--where names {quoted(name)}, which has {len(values):,} rows where the sample has "
                f"{self.count:,}. Cut on a column of the sample's own table."
            )
        return values

    def text(self, name: str) -> Any:
        if (index := self.index(name)) is None:
            raise InputError(f"In --where, {name} is a number. Compare it with a number, without quotes.")
        if index not in self._texts:
            self._texts[index] = self._checked(self.table.text(index), name)
        return self._texts[index]

    def written(self, name: str) -> Array | None:
        """The numbers as the table has them, with true and false as 1 and 0; None for a column of text."""
        if (index := self.index(name)) is None:
            return self.derived[name.lower()]
        if index not in self._numbers:
            try:
                (column,) = self.table.load([index])
                self._numbers[index] = column.values
            except InputError:
                words, place = np.unique(self.text(name), return_inverse=True)
                if not {word.lower() for word in words} <= {"", "0", "1", *FLAG_WORDS}:
                    return None
                flags = [FLAG_WORDS.get(word.lower(), word or np.nan) for word in words.tolist()]
                self._numbers[index] = np.array([float(flag) for flag in flags])[place]
        return self._checked(self._numbers[index], name)

    def numbers(self, name: str, literal: bool = False) -> Array:
        """NaN where missing. Unless `literal`, so is a filler such as -9999 that lies far from the rest."""
        if (values := self.written(name)) is None:
            words = [word for word in dict.fromkeys(self.text(name)[:1000].tolist()) if word]
            word = next((word for word in words if any(map(str.isalpha, word))), "TEXT")
            raise InputError(
                f"--where takes {quoted(name)} as a number, but it holds text, such as {quoted(word)}. "
                "Compare it with quoted text by ==, != or in; or mend the cells that are not numbers."
            )
        if literal or self.index(name) is None:
            return values
        size = np.abs(values)
        nearest = SENTINELS[np.minimum(np.searchsorted(SENTINELS, size * (1 - 1e-7)), len(SENTINELS) - 1)]
        huge = (size >= 1e20) | (np.abs(size - 2**31) <= 1)
        filler = huge | (np.abs(nearest - size) <= 1e-7 * size)
        if len(others := values[~filler & ~np.isnan(values)]):
            low, high = others.min(), others.max()
            filler &= (values < 2 * low - high) | (values > 2 * high - low)
            if np.all(others == np.round(others)):  # among flags and counts, 9 is as good as any
                filler &= (size >= 99) | (values < 0)
        else:
            filler &= size >= 99
        if filler.any():
            self.fillers[name] = np.unique(values[filler]).tolist()
        return np.where(filler, np.nan, values)


def verdict(node: Node, cells: Cells) -> Array:
    """As in SQL, a missing value leaves a test undecided, unless the rest of an `and` or `or` decides it."""
    return np.broadcast_to(_truth(node, cells), cells.count)


def _truth(node: Node, cells: Cells) -> Any:
    kind, operands = node.kind, node.operands
    if kind in ("and", "or"):
        deciding = float(kind == "or")
        parts = np.array([verdict(operand, cells) for operand in operands])
        return np.where((parts == deciding).any(axis=0), deciding, parts.max(axis=0))
    if kind == "not":
        return 1 - _truth(operands[0], cells)
    if kind == "missing":
        if operands[0].kind == "name" and cells.written(operands[0].value) is None:
            return 1.0 * (cells.text(operands[0].value) == "")
        return 1.0 * np.isnan(_number(operands[0], cells))
    if kind in ("==", "!=", "in"):
        equal = _among(operands[0], operands[1:], cells)
        return 1 - equal if kind == "!=" else equal
    if kind in COMPARISONS:
        left, right = (_number(operand, cells) for operand in operands)
        return np.where(np.isnan(left) | np.isnan(right), np.nan, OPERATIONS[kind](left, right))
    values = _number(node, cells)
    if kind not in BITWISE and not (kind == "name" and np.isin(values[~np.isnan(values)], (0, 1)).all()):
        what = (
            f"{quoted(node.value)} is not a flag of 0 and 1" if kind == "name" else "a part is only a value"
        )
        raise InputError(f"In --where, {what}. Compare it with something, as in FEH < -1.2 or FLAG == 0.")
    return np.where(np.isnan(values), np.nan, values != 0)


def _among(first: Node, others: tuple[Node, ...], cells: Cells) -> Any:
    """Whether a value equals one of the others. A filler is taken as written, so that it can be named."""
    nodes = (first, *others)
    if any(n.kind == "text" for n in nodes) or all(
        n.kind == "name" and cells.written(n.value) is None for n in nodes
    ):
        if any(n.kind not in ("text", "name") for n in nodes):
            raise InputError("--where compares text with a number. Compare quoted text with a column.")
        values = [np.array(n.value) if n.kind == "text" else cells.text(n.value) for n in nodes]
        unknown = [v == "" if n.kind == "name" else False for n, v in zip(nodes, values, strict=True)]
        if any(n.kind == "text" and not n.value for n in nodes):  # name == '' asks for the blank cells
            unknown = [False]
    else:
        values = [_number(n, cells, literal=True) for n in nodes]
        unknown = [np.isnan(v) for v in values]
        if any(np.any(np.isfinite(v) & (np.abs(v) >= EXACT)) for v in values):  # such as Gaia's source_id
            values = [_whole(n, cells)[0] for n in nodes]
    equal = reduce(np.logical_or, (np.asarray(values[0] == value, dtype=bool) for value in values[1:]))
    return np.where(reduce(np.logical_or, unknown), np.nan, equal)


def _number(node: Node, cells: Cells, literal: bool = False) -> Any:
    if node.kind == "name":
        return cells.numbers(node.value, literal)
    if node.kind == "number":
        return np.float64(node.value)
    if node.kind == "text":
        raise InputError(
            f"--where takes the text {quoted(node.value)} as a number. Write a number without quotes, and a "
            "column's name bare or between backticks."
        )
    if node.is_test:
        return _truth(node, cells)
    if node.kind in BITWISE:
        whole, unknown = _whole(node, cells)
        return np.where(unknown, np.nan, np.asarray(whole).astype(float))
    return OPERATIONS[node.kind](*(_number(operand, cells) for operand in node.operands))


def _whole(node: Node, cells: Cells) -> tuple[Any, Any]:
    """Python's exact integers, since a 64-bit mask does not fit in a float, and which of them are missing."""
    if node.kind in BITWISE:
        (left, no_left), (right, no_right) = (_whole(operand, cells) for operand in node.operands)
        if node.kind in ("<<", ">>") and not np.all((right >= 0) & (right < 64) & (abs(left) < 2**64)):
            raise InputError("--where shifts by too much. Shift a mask by 0 to 63 bits, as in 1 << 62.")
        return BITWISE[node.kind](left, right), no_left | no_right
    if node.kind == "number" and isinstance(node.value, int):
        return node.value, False
    if node.kind == "-" and node.operands[0].value == 0:  # a minus sign
        whole, unknown = _whole(node.operands[1], cells)
        return -whole, unknown
    values = np.atleast_1d(_number(node, cells, literal=True))
    unknown = np.isnan(values)
    values = np.where(unknown, 0, values)
    if not np.all((values == np.round(values)) & (np.abs(values) <= 2.0**64)):
        raise InputError(
            "--where needs whole numbers of up to 64 bits for a mask or an identifier. To join two "
            "conditions, write 'and' or 'or'."
        )
    whole = [int(value) for value in values.tolist()]
    if node.kind == "name" and np.any(np.abs(values) >= EXACT) and cells.index(node.value) is not None:
        words = cells.text(node.value).tolist()
        whole = [int(w) if w.removeprefix("-").isdecimal() else v for w, v in zip(words, whole, strict=True)]
    return np.array(whole, dtype=object), unknown
