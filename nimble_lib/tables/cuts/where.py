"""Applies --where. For each row, a condition is 1 if it holds, 0 if not, and NaN if a value is missing."""

import ast
import operator
from collections.abc import Callable
from difflib import get_close_matches
from functools import cache, reduce
from typing import Any

import numpy as np

from nimble_lib.core import frames
from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.tables.cells import plain, quoted
from nimble_lib.tables.columns.placeholders import stray_placeholders
from nimble_lib.tables.columns.stars import Cut, Draft
from nimble_lib.tables.cuts.conditions import EXAMPLE, RowMask, is_test, joined, names_in, parse_condition

DERIVED = ("r_gc", "z_gc", "sgr_b", "v_gc", "random")
SKY = ("l", "b", "ra", "dec")  # derived too, if the table lacks them
EXACT = 2**53  # a float holds every whole number below this
FLAG_WORDS = dict.fromkeys(("true", "t", "yes", "y", "1"), 1.0) | {"": np.nan}
FLAG_WORDS |= dict.fromkeys(("false", "f", "no", "n", "0"), 0.0)
Operations = dict[Any, Callable[..., Any]]
ORDERS: Operations = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal}
ARITHMETIC: Operations = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
ARITHMETIC |= {ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive}
BITWISE: Operations = {ast.BitAnd: operator.and_, ast.BitOr: operator.or_}
BITWISE |= {ast.LShift: operator.lshift, ast.RShift: operator.rshift}


def apply_where(text: str, draft: Draft, cells: "Cells") -> None:
    """Leave out the rows that do not meet a condition, and report them."""
    if isinstance(text, RowMask):
        _apply_mask(text, draft)
        return
    parts = parse_condition(text, [*cells.table.headings, *cells.table.names])
    verdicts = np.array([cells.verdict(part) for part in parts])
    for part, holds in zip(parts, verdicts, strict=True):
        constants = [node.value for node in ast.walk(part) if isinstance(node, ast.Constant)]
        numbers = [float(value) for value in constants if isinstance(value, int | float)]
        draft.cuts.append(Cut(text, names_in(part, compared=True), numbers, holds != 1))
    removed = draft.wanted & np.any(verdicts != 1, axis=0)
    draft.wanted &= ~removed
    draft.keep &= ~removed
    undecided = np.sum(removed & np.all(verdicts != 0, axis=0))
    lack = f", {undecided:,} of them for a missing value" if undecided else ""
    if not draft.keep.any():
        raise InputError(
            f"No row is left: --where {quoted(text)} removed the last {removed.sum():,}{lack}. Relax it. "
            "Check the letter case of its text, and the units of its columns and of the distances."
        )
    draft.report.append(f"  --where {text!r} removed {removed.sum():,} rows{lack}.")
    for name in dict.fromkeys(name for part in parts for name in names_in(part)):
        if name.lower() in DERIVED and cells.index(name) is not None:
            draft.report.append(f"    {name} is the table's own column, and was not derived.")
        if placeholders := cells.placeholders.get(name):
            listed = ", ".join(f"{value:g}" for value in placeholders[:4])
            draft.report.append(f"    In {quoted(name)}, {listed} taken as missing.")


def _apply_mask(mask: RowMask, draft: Draft) -> None:
    if len(mask.keep) != len(draft.keep):
        raise InputError(
            f"The mask in where has {len(mask.keep):,} values, and the table has {len(draft.keep):,} rows. "
            "Give one value for each row. Among several tables, give each its own mask."
        )
    draft.cuts.append(Cut(str(mask), [], [], ~mask.keep))
    draft.report.append(f"  The {mask}, removed {np.sum(draft.wanted & ~mask.keep):,} rows.")
    draft.wanted &= mask.keep
    draft.keep &= mask.keep
    if not draft.keep.any():
        raise InputError("No row is left after the mask in where. Make it True for the rows to keep.")


def derived_positions(stars: Particles | Catalogue, sun: frames.Sun) -> dict[str, Array]:
    """Galactocentric radius and height in kpc, and directions from the Sun in degrees, at face value."""
    if isinstance(stars, Particles):
        position = stars.position
        (l, b) = frames.angles((stars.position - sun.position) @ sun.tilt)
    else:
        l = stars.l
        b = stars.b
        position = sun.position + stars.distance[:, None] * frames.direction(l, b) @ sun.tilt.T
    ra, dec = frames.equatorial_from_galactic(l, b)
    galactocentric = {"r_gc": np.linalg.norm(position, axis=1), "z_gc": position[:, 2]}
    return galactocentric | {"sgr_b": frames.sagittarius_latitude(l, b), "l": l, "b": b, "ra": ra, "dec": dec}


def galactocentric_speed(stars: Particles | Catalogue, sun: frames.Sun) -> Array:
    points = stars if isinstance(stars, Particles) else frames.to_galactocentric(stars, sun)
    return np.linalg.norm(points.velocity, axis=1)


class Cells:
    """The values behind a condition's names. Each column is read once, and only if it is wanted."""

    def __init__(self, draft: Draft) -> None:
        self.table = draft.chooser.table
        self.stars = draft.stars
        self.sun = draft.survey.sun
        self.placeholders: dict[str, list[float]] = {}  # those found in each column
        self.positions = cache(lambda: derived_positions(self.stars, self.sun))
        self.text = cache(self._text)
        self.written = cache(self._written)

    def index(self, name: str) -> int | None:
        """The column of this name, or None for a derived quantity. Letter case counts only to break a tie."""
        headings, names = ([*map(plain, labels)] for labels in (self.table.headings, self.table.names))
        for fold in (str, str.lower):
            for labels in (headings, names, [name.rpartition(".")[2] for name in names]):
                found = [k for k, label in enumerate(labels) if fold(label) == fold(name)]
                if len(found) > 1:
                    listed = " or ".join(quoted(headings[k]) for k in found[:5])
                    raise InputError(f"In --where, {quoted(name)} could be {listed}. Spell it in full.")
                if found:
                    return found[0]
            if fold(name) in DERIVED:
                return None
        if name.lower() in SKY:
            return None
        close = get_close_matches(name, [*names, *DERIVED, *SKY], 3)
        known = f"The table has {', '.join(map(quoted, names[:25]))}, and {', '.join(DERIVED)} are derived."
        raise InputError(
            f"--where names {quoted(name)}, but there is no such column. "
            + (f"Did you mean {' or '.join(map(quoted, close))}? " if close else f"{known} ")
            + "Put text between quotes, and an awkward name between backticks."
        )

    def _checked(self, values: Any, name: str) -> Any:
        if len(values) != len(self.stars):
            raise InputError(
                f"--where names {quoted(name)}, which has {len(values):,} rows where the sample has "
                f"{len(self.stars):,}. Cut on a column of the sample's own table."
            )
        return values

    def _text(self, name: str) -> Any:
        if (index := self.index(name)) is None:
            raise InputError(f"In --where, {name} is a number. Compare it with a number, without quotes.")
        return self._checked(self.table.text(index), name)

    def _written(self, name: str) -> Array | None:
        """The numbers as the table has them, with true and false as 1 and 0; None for a column of text."""
        if (index := self.index(name)) is None:
            if name.lower() == "random":  # the same on every run
                return np.random.default_rng(0).random(len(self.stars))
            speed = name.lower() == "v_gc"
            return galactocentric_speed(self.stars, self.sun) if speed else self.positions()[name.lower()]
        if (column := self.table.numbers(index)) is not None:
            return self._checked(column.values, name)
        words, rows = np.unique(self.text(name), return_inverse=True)
        flags = [FLAG_WORDS.get(word.lower()) for word in words.tolist()]
        return None if None in flags else np.array(flags)[rows]

    def numbers(self, name: str, literal: bool = False) -> Array:
        """NaN where missing. Unless `literal`, so is a placeholder such as -9999, far from the rest."""
        if (values := self.written(name)) is None:
            word = next((w for w in self.text(name)[:1000].tolist() if any(map(str.isalpha, w))), "TEXT")
            raise InputError(
                f"--where takes {quoted(name)} as a number, but it holds text, such as {quoted(word)}. "
                "Compare it with quoted text by ==, != or in; or correct the cells that are not numbers."
            )
        if literal or self.index(name) is None:
            return values
        stray = stray_placeholders(values)
        self.placeholders[name] = np.unique(values[stray]).tolist()
        return np.where(stray, np.nan, values)

    def verdict(self, node: ast.expr) -> Array:
        """As in SQL, a missing value leaves a test undecided, unless the rest of `and` or `or` decides it."""
        return np.broadcast_to(self._truth(node), len(self.stars))

    def _truth(self, node: ast.expr) -> Any:
        word, operands = joined(node)
        if word:
            deciding = 1.0 if word == "or" else 0.0
            parts = np.array([self.verdict(each) for each in operands])
            return np.where((parts == deciding).any(axis=0), deciding, parts.max(axis=0))
        match node:
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return 1 - self._truth(operand)
            case ast.Compare(value, [ast.Is()], [ast.Constant(None)]):
                return self._truth(ast.Call(ast.Name("missing"), [value], []))
            case ast.Call(ast.Name("missing"), [value]):
                if isinstance(value, ast.Name) and self._is_text(value):
                    return (self.text(value.id) == "").astype(float)
                return np.isnan(self._number(value)).astype(float)
            case ast.Compare(left, [ast.Eq() | ast.In()], [right]):
                return self._among([left, *(right.elts if isinstance(right, ast.Tuple) else [right])])
            case ast.Compare(left, [ast.NotEq() | ast.NotIn() | ast.IsNot() as op], rights):
                opposite = ast.Is() if isinstance(op, ast.IsNot) else ast.In()
                return 1 - self._truth(ast.Compare(left, [opposite], rights))
            case ast.Compare(left, [op], [right]) if type(op) in ORDERS:
                one = self._number(left)
                other = self._number(right)
                return np.where(np.isnan(one) | np.isnan(other), np.nan, ORDERS[type(op)](one, other))
        values = np.atleast_1d(np.nan if is_test(node) else self._number(node))
        flag = isinstance(node, ast.Name) and np.isin(values[~np.isnan(values)], (0, 1)).all()
        if not flag and type(getattr(node, "op", None)) not in BITWISE:
            what = (
                f"{quoted(node.id)} is not a flag" if isinstance(node, ast.Name) else "a part is only a value"
            )
            raise InputError(f"In --where, {what}. Compare it with something, as in FEH < -1.2 or FLAG == 0.")
        return np.where(np.isnan(values), np.nan, values != 0)

    def _is_text(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and self.written(node.id) is None

    def _among(self, nodes: list[Any]) -> Any:
        """Whether the first equals one of the others. A placeholder such as -999 counts as that number."""
        texts = [node.value for node in nodes if isinstance(getattr(node, "value", None), str)]
        if texts or all(map(self._is_text, nodes)):
            if len(texts) + sum(isinstance(node, ast.Name) for node in nodes) < len(nodes):
                raise InputError("--where compares text with a number. Compare quoted text with a column.")
            values = [self.text(n.id) if isinstance(n, ast.Name) else np.array(n.value) for n in nodes]
            unknown = [(each == "") & ("" not in texts) for each in values]  # == '' asks for the blank cells
        else:
            values = [self._number(node, literal=True) for node in nodes]
            unknown = [np.isnan(each) for each in values]
            if any(np.any(np.isfinite(each) & (np.abs(each) >= EXACT)) for each in values):  # a source_id
                values = [self._whole(node)[0] for node in nodes]
        equal = np.zeros(1, dtype=bool)
        for each in values[1:]:
            equal = equal | np.asarray(values[0] == each, dtype=bool)
        return np.where(reduce(np.logical_or, unknown), np.nan, equal)

    def _number(self, node: ast.expr, literal: bool = False) -> Any:
        match node:
            case ast.Name(name):
                return self.numbers(name, literal)
            case ast.Constant(int(value) | float(value)):
                return np.float64(value)
            case ast.Constant(str(text)):
                raise InputError(
                    f"--where takes the text {quoted(text)} as a number. Write a number without quotes, and "
                    "a column's name bare or between backticks."
                )
            case _ if is_test(node):
                return self._truth(node)
            case ast.BinOp(op=op) if type(op) in BITWISE:
                whole, unknown = self._whole(node)
                return np.where(unknown, np.nan, np.asarray(whole).astype(float))
            case ast.BinOp(left, op, right):
                return ARITHMETIC[type(op)](self._number(left), self._number(right))
            case ast.UnaryOp(sign, operand):
                return ARITHMETIC[type(sign)](self._number(operand))
            case ast.Call(ast.Name("abs" | "sqrt" | "log10" as function), [operand], []):
                return getattr(np, function)(self._number(operand))
        raise InputError(f"A part of --where is not a value. Compare columns with values, {EXAMPLE}.")

    def _whole(self, node: ast.expr) -> tuple[Any, Any]:
        """The values as exact integers, and which are missing. A 64-bit mask does not fit in a float."""
        match node:
            case ast.Constant(int(value)):
                return value, False
            case ast.UnaryOp(ast.USub(), operand):
                whole, unknown = self._whole(operand)
                return -whole, unknown
            case ast.BinOp(first, op, second) if type(op) in BITWISE:
                (left, no_left) = self._whole(first)
                (right, no_right) = self._whole(second)
                shifts = isinstance(op, ast.LShift | ast.RShift)
                if shifts and not np.all((right >= 0) & (right < 64) & (abs(left) < 2**64)):
                    raise InputError("--where shifts by too much. Shift by 0 to 63 bits, as in 1 << 62.")
                return BITWISE[type(op)](left, right), no_left | no_right
        values = np.atleast_1d(self._number(node, literal=True))
        unknown = np.isnan(values)
        values = np.where(unknown, 0, values)
        if not np.all((values == np.round(values)) & (np.abs(values) <= 2.0**64)):
            raise InputError(
                "--where needs whole numbers of up to 64 bits for a mask or an identifier. To join two "
                "conditions, write 'and' or 'or'."
            )
        whole = [int(value) for value in values.tolist()]
        if isinstance(node, ast.Name) and np.any(np.abs(values) >= EXACT) and self.index(node.id) is not None:
            words = self.text(node.id).tolist()
            whole = [
                int(w) if w.removeprefix("-").isdecimal() else v for w, v in zip(words, whole, strict=True)
            ]
        return np.array(whole, dtype=object), unknown
