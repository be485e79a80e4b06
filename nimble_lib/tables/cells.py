"""Numbers as people type them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array

MISSING_WORDS = frozenset(
    {"", "nan", "na", "n/a", "n.a.", "<na>", "null", "none", "nil", "masked", "missing", "indef"}
    | {"\\n", "\\nodata", "cdots", "\\cdots", "ldots", "\\ldots", "⋯"}
)
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]{3,6}[!?])")
PLACEHOLDER = re.compile(r"[-.?*_~]+")
DASHES = str.maketrans("−–—‐‑", "-----")
DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")  # 1,234 may be a thousand or one
SEXAGESIMAL = re.compile(
    r"(?P<sign>[+-]?) ?(?P<whole>\d{1,3})(?P<mark>[:hd° ]) ?(?P<minutes>\d{1,2}(\.\d*)?)"
    r"([:m'′ ] ?(?P<seconds>\d{1,2}(\.\d*)?)(s|\"|''|′′)?|[m'′])?"
)


# A value and its error in one cell: 42.5 ± 2.1, 42.5 +or- 2.1, or 42.5^{+2.1}_{-1.9}.
PLUS_OR_MINUS = r"(?:±|\+ ?or ?-|\+ ?/ ?[-−]|\+[-−]|\$?\\pm\$?)"
SYMMETRIC_ERROR = re.compile(rf"(\S.*?) *{PLUS_OR_MINUS} *(\S.*)")
LONGEST_CELL = 100  # characters, for a value with its error
UNSIGNED = r"[\d.,]+(?:[eE][+-]?\d+)?"
TWO_SIDED_ERROR = re.compile(rf"([+-]?{UNSIGNED}) ?[_^]?([+-]{UNSIGNED}) ?[_^/]?([+-]{UNSIGNED})")


@dataclass
class Column:
    """A column's numbers, NaN where missing."""

    values: Array
    # How its cells were written: "decimal", or sexagesimal marked as "hours", as "degrees" or "unmarked".
    notations: set[str] = field(default_factory=lambda: {"decimal"})


def quoted(text: object) -> str:
    """A user's text, made safe and short for a message."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def plain(text: str) -> str:
    """Text with full-width letters, no-break spaces and typographic minus signs made ordinary."""
    return (text if text.isascii() else unicodedata.normalize("NFKC", text).translate(DASHES)).strip()


def as_text(cells: ArrayLike) -> NDArray[np.str_]:
    """The cells, stripped, and empty where missing. A lone mark such as - or * stays: it may be a flag."""
    text = np.char.strip(np.array(cells, dtype=str))
    words = np.flatnonzero(~np.char.isdigit(text) & (np.char.str_len(text) > 1))
    missing = [cell for cell in set(text[words].tolist()) if len(cell) < 12 and _is_missing(plain(cell))]
    text[words[np.isin(text[words], missing)]] = ""
    return text


def _is_missing(text: str) -> bool:
    return text.lower() in MISSING_WORDS or bool(
        PLACEHOLDER.fullmatch(text) or SPREADSHEET_ERROR.fullmatch(text)
    )


def split_error(cell: str, decimal_comma: bool = False) -> tuple[float, float] | None:
    """The value and the error of a cell such as 42.5 ± 2.1, or None. Two sides give their mean."""
    if len(cell) > LONGEST_CELL:
        return None
    text = re.sub(r"[${}]", "", plain(cell))
    found = SYMMETRIC_ERROR.fullmatch(text)
    if found is None:
        found = TWO_SIDED_ERROR.fullmatch(text)
        if found and found[2][0] == found[3][0]:  # a date, such as 2020-01-02
            return None
    parts = [_parse_number(part, decimal_comma) for part in found.groups()] if found else []
    numbers = [part[0] for part in parts if part and part[1] in ("", "decimal")]
    if not parts or len(numbers) < len(parts):
        return None
    return numbers[0], float(np.mean(np.abs(numbers[1:])))


def parse_cell(cell: str, decimal_comma: bool = False) -> tuple[float, str] | None:
    """A cell's value and its notation ("" if it is missing), or None if it is not a number."""
    parsed = _parse_number(cell, decimal_comma)
    if parsed is None and (measured := split_error(cell, decimal_comma)):
        return measured[0], "" if np.isnan(measured[0]) else "decimal"
    return parsed


def _parse_number(cell: str, decimal_comma: bool) -> tuple[float, str] | None:
    text = plain(cell)
    if _is_missing(text):
        return np.nan, ""
    if decimal_comma:
        if "." in text and THOUSANDS.fullmatch(text):
            return None
        if re.fullmatch(r"[+-]?\d{1,3}(( \d{3})+(,\d+)?|(\.\d{3})+,\d+)", text):
            text = text.replace(" ", "").replace(".", "")
        text = text.replace(",", ".")
    elif re.fullmatch(r"[+-]?\d{1,3}(,\d{3})+\.\d*", text):
        text = text.replace(",", "")
    try:
        value = float(re.sub(r"(?<=[\d.])[dD](?=[+-]\d+$)", "e", text))  # Fortran writes 1.0D+02
    except ValueError:
        return _parse_sexagesimal(text)
    return value, "" if np.isnan(value) else "decimal"


def _parse_sexagesimal(text: str) -> tuple[float, str] | None:
    match = SEXAGESIMAL.fullmatch(" ".join(text.split()))
    if match is None:
        return None
    minutes = float(match["minutes"])
    seconds = float(match["seconds"] or 0)
    if minutes > 60 or seconds > 60:
        return None
    size = int(match["whole"]) + minutes / 60 + seconds / 3600
    notation = {"h": "hours", "d": "degrees", "°": "degrees"}.get(match["mark"], "unmarked")
    return -size if match["sign"] == "-" else size, notation


def parse_column(
    cells: Sequence[str], name: str, where: Callable[[int], str], decimal_comma: bool = False
) -> Column:
    """Every cell as a number, or a refusal that names the first that is none. `where` says where one is."""
    values = np.empty(len(cells))
    notations = set()
    for index, cell in enumerate(cells):
        if not decimal_comma:
            try:
                value = float(cell)
            except ValueError:
                pass
            else:
                values[index] = value
                if value == value:
                    notations.add("decimal")
                continue
        parsed = parse_cell(cell, decimal_comma)
        if parsed is None:
            remedy = "Write a plain number there, or leave the cell empty"
            if THOUSANDS.fullmatch(plain(cell)):
                remedy = "Its mark may separate thousands or decimals: save the table with decimal points"
            raise InputError(
                f"In {where(index)}, column {quoted(name)} holds {quoted(cell.strip())}, "
                f"which cannot be read as a number. {remedy}."
            )
        values[index] = parsed[0]
        notations.add(parsed[1])
    return Column(values, notations - {""})
