"""The grammar of --where. A condition is respelt as Python and parsed by `ast`, and is never run as code."""

import ast
import hashlib
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.errors import InputError
from nimble_lib.tables.cells import plain, quoted

LONGEST = 20_000  # characters
LONGEST_INTEGER = 20  # digits: enough for 64 bits
DEEPEST = 40  # operations, one within another
FUNCTIONS = ("abs", "sqrt", "log10", "missing")
# `is` has no other use, so it stands for both `between` and the `and` that follows it.
SPELLINGS = {word: word for word in ("and", "or", "not", "in", "is")} | {"between": "is", "null": "None"}
SPELLINGS |= {"true": "1", "false": "0", "&&": "and", "||": "or", "!": "not", "[": "(", "]": ")"}
SPELLINGS |= {"=": "==", "<>": "!=", "≤": "<=", "≥": ">=", "≠": "!="}
TOKEN = (
    r"(?P<number>0[xX][0-9a-fA-F]{1,16}|0[bB][01]{1,64}|([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)(?![\w.])"
    r"|(?P<function>[^\W\d]\w*)(?=\s*\()|(?P<word>[^\W\d][\w.]*)|`(?P<name>[^`]+)`|(?P<text>'[^']*'|\"[^\"]*\")"
    r"|(?P<sign>\*\*|<<|>>|[<>=!]=|<>|&&|\|\||[-+*/()\[\],<>=!~&|≤≥≠])|(?P<other>\S)"
)
EXAMPLE = "as in --where \"FEH < -1.2 and abs(z_gc) > 4 and type == 'RRab'\""


class RowMask(str):
    """A mask of the rows to keep. It travels with the conditions, as the text that a fit records for it."""

    keep: NDArray[np.bool_]

    @classmethod
    def of(cls, values: Any) -> "RowMask":
        keep = np.asarray(getattr(values, "unmasked", values))
        if keep.dtype != bool or keep.ndim != 1:
            raise InputError(
                f"--where takes conditions as text, {EXAMPLE}. From Python it also takes an array that is "
                "True for each row to keep and False for the others."
            )
        hidden = getattr(values, "mask", False)
        keep = keep & ~(hidden if isinstance(hidden, np.ndarray) else np.zeros_like(keep))
        digest = hashlib.sha256(keep.tobytes()).hexdigest()[:8]
        mask = cls(f"mask {digest}, true for {keep.sum()} of {len(keep)} rows")
        mask.keep = keep
        return mask


def conditions_given(where: Any) -> list[str]:
    """The cuts in None, a condition, a mask or a list of those. Each mask becomes a RowMask."""
    if where is None:
        return []
    is_list = isinstance(where, list | tuple) and not any(isinstance(each, bool | np.bool_) for each in where)
    return [each if isinstance(each, str) else RowMask.of(each) for each in (where if is_list else [where])]


def parse_condition(text: str, headings: Sequence[str] = ()) -> list[ast.expr]:
    """The parts that `and` joins. A heading such as [Fe/H] or BP-RP needs no backticks."""
    if len(text) > LONGEST:
        _refuse(text, f"it is longer than the limit of {LONGEST:,} characters")
    columns: list[str] = []
    python = " ".join(_respelt(text, headings, columns)).replace(" not is ", " is not ")  # not between
    try:
        tree = ast.parse(python, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        deep = not isinstance(error, SyntaxError) or "too many" in error.msg
        _refuse(text, "it nests more than Python can" if deep else "it lacks a value, a sign or a bracket")
    level = [tree]
    for _ in range(DEEPEST):
        level = [child for node in level for child in ast.iter_child_nodes(node)]  # type: ignore[misc]
    if level:
        _refuse(text, f"it nests more than {DEEPEST} operations", "Split it into several --where")
    if not columns:
        _refuse(text, "it names no column", "Write a column's name bare or between backticks, not quotes")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id not in FUNCTIONS:
            node.id = columns[int(node.id[1:])]
        for right in node.comparators if isinstance(node, ast.Compare) else ():
            bare = not python[: right.col_offset].endswith("( ")
            if bare and isinstance(getattr(right, "op", None), ast.BitAnd | ast.BitOr):
                _refuse(text, "& and | bind more tightly than a comparison", "Write 'and' or 'or' instead")
    return _parts(tree)


def _refuse(text: str, cause: str, remedy: str = f"Compare columns with values, {EXAMPLE}") -> NoReturn:
    raise InputError(f"--where {quoted(text)} cannot be read: {cause}. {remedy}.") from None


def _respelt(text: str, headings: Sequence[str], columns: list[str]) -> Iterator[str]:
    """The tokens as Python's, in ASCII. Each column joins `columns`, and is named by its number there."""
    awkward = {
        name for name in map(plain, headings) if not name.isidentifier() and re.search(r"[^\W\d]", name)
    }
    heading = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True))) or "(?!)"
    within_between = False  # after "between", and before its "and"
    for match in re.finditer(rf"(?P<heading>{heading})(?![\w.])|{TOKEN}", plain(text)):
        word = match[0]
        keyword = SPELLINGS.get(word.lower())
        if match["other"]:
            remedy = "Close every quote, and put a column's name between backticks if it holds such signs"
            _refuse(text, f"nothing starts like {quoted(plain(text)[match.start() :][:12])}", remedy)
        elif match["number"] and word.isdigit():
            yield str(int(word)) if len(word) <= LONGEST_INTEGER else f"{word}.0"
        elif match["number"]:
            yield word
        elif match["text"]:
            yield ascii(word[1:-1]).replace(" ", r"\x20")
        elif within_between and keyword == "and":
            within_between = False
            yield "is"
        elif keyword or match["sign"]:
            within_between = within_between or word.lower() == "between"
            yield keyword or word
        elif match["function"]:
            name = re.sub("isnan|isnull", "missing", word.lower())
            if name not in FUNCTIONS:
                _refuse(text, f"there is no function {quoted(word)}", f"Use {', '.join(FUNCTIONS)}")
            yield name
        else:
            columns.append(match["name"] or word)
            yield f"c{len(columns) - 1}"


def joined(node: ast.AST) -> tuple[str, list[ast.expr]]:
    """("and" or "or", the conditions that a node joins), also for (a < 1) & (b > 2); or else ("", [])."""
    match node:
        case ast.BoolOp(op, values):
            return "and" if isinstance(op, ast.And) else "or", values
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right) if is_test(left) or is_test(right):
            return "and" if isinstance(op, ast.BitAnd) else "or", [left, right]
        case ast.Compare(value, [ast.Is() | ast.IsNot() as op, ast.Is()], [low, high]):
            inside = isinstance(op, ast.Is)
            signs = (ast.GtE(), ast.LtE()) if inside else (ast.Lt(), ast.Gt())
            tests = [ast.Compare(value, [sign], [end]) for sign, end in zip(signs, (low, high), strict=True)]
            return "and" if inside else "or", [*tests]
        case ast.Compare(left, ops, rights) if len(ops) > 1:
            steps = zip(ops, pairwise([left, *rights]), strict=True)
            return "and", [ast.Compare(one, [op], [other]) for op, (one, other) in steps]
    return "", []


def is_test(node: ast.AST) -> bool:
    match node:
        case ast.Compare() | ast.UnaryOp(ast.Not() | ast.Invert()) | ast.Call(ast.Name("missing")):
            return True
    return bool(joined(node)[0])


def _parts(node: ast.expr) -> list[ast.expr]:
    word, operands = joined(node)
    return [part for each in operands for part in _parts(each)] if word == "and" else [node]


def names_in(node: ast.AST, compared: bool = False) -> list[str]:
    """The columns that a node uses. With `compared`, those only tested for being missing are left out."""
    match node:
        case ast.Name(name):
            return [name]
        case ast.Call(ast.Name("missing")) | ast.Compare(_, _, [ast.Constant(None)]) if compared:
            return []
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [name for child in children for name in names_in(child, compared)]
