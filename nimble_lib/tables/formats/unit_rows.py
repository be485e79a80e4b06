"""The rows that stand between a text table's names and its stars: units, and the numbers of the columns."""

import re
from collections.abc import Sequence
from itertools import pairwise

from nimble_lib.tables.aliases import KINDS, meaning, split_unit
from nimble_lib.tables.cells import plain
from nimble_lib.tables.unit_names import UNITS, is_unit, known_size, stated_unit

Spans = tuple[tuple[int, int], ...]

# A bracketed unit may hold spaces, and so may km s-1 and mas / yr.
UNIT_WORD = re.compile(r"\[[^\[\]]*\]|\([^()]*\)|[^\s/]+(?: ?/ ?\S+| (?:s|yr|a)\S*[-−⁻]\S+)?|\S+")
BRACKETED = re.compile(r"\[.*\]|\(.*\)")
FEWEST_NUMBERED = 4  # columns


def is_column_numbers(line: str) -> bool:
    """Whether a line is (1) (2) (3) ..., perhaps with gaps, or counts the columns bare, without any."""
    line = re.sub(r"(?i)\bcol(umn)?\.? *", "", plain(line))
    cells = re.split(r"[\s,;|&\"]+", line.strip('# \t,;|"\\'))
    if len(cells) < FEWEST_NUMBERED:
        return False
    if all(re.fullmatch(r"[(\[]\d{1,4}[)\]]", cell) for cell in cells):
        return all(a < b for a, b in pairwise(int(cell[1:-1]) for cell in cells))
    if not all(re.fullmatch(r"-?\d{1,4}(\.0?)?", cell) for cell in cells):
        return False
    numbers = [abs(float(cell)) for cell in cells]  # a spreadsheet takes (1) for an accountant's −1
    return numbers[0] <= 2 and all(b == a + 1 for a, b in pairwise(numbers))


def are_units(cells: Sequence[str]) -> bool:
    """Two known units make a row of units. So does one, or none, if the rest is blank or in brackets."""
    stated = [cell for cell in cells if stated_unit(cell) or cell.strip().isdigit()]
    known = sum(map(is_unit, stated))
    return known >= 2 or (bool(stated) and all(is_unit(c) or BRACKETED.fullmatch(c.strip()) for c in stated))


def _suits(unit: str, heading: str) -> bool | None:
    """Whether a unit is of the kind that a column's name calls for; None if the name is not known."""
    role = meaning(split_unit(heading)[0])[0]
    return known_size(stated_unit(unit), KINDS[role]) is not None if role else None


def units_by_place(line: str, headings: Sequence[str], spans: Spans) -> list[str] | None:
    """Give each unit to the column above it, or to both if it stands between two. None if that fails."""
    units = [""] * len(spans)
    for word in UNIT_WORD.finditer(line):
        under = [k for k, (start, end) in enumerate(spans) if word.start() < end and word.end() > start]
        before = sum(end <= word.start() for _, end in spans)
        shared = under or [k for k in (before - 1, before) if 0 <= k < len(spans)]
        if len(under) != 1 or is_unit(word[0]):
            verdicts = {k: _suits(word[0], headings[k]) for k in shared}
            shared = [k for k in shared if verdicts[k]] or [k for k in shared if verdicts[k] is None]
        if (is_unit(word[0]) and not shared) or any(units[k] for k in under if len(under) == 1):
            return None
        for k in shared:
            units[k] = units[k] if units[k] and len(under) != 1 else word[0]
    return units


def units_by_kind(words: Sequence[str], headings: Sequence[str]) -> list[str] | None:
    """Where gaps cannot be seen, a unit goes to the known columns of its kind. None if that is ambiguous."""
    units = [""] * len(headings)
    for kind in UNITS:
        stated = [word for word in words if is_unit(word) and known_size(stated_unit(word), kind) is not None]
        columns = [k for k, heading in enumerate(headings) if stated and _suits(stated[0], heading)]
        if len({known_size(stated_unit(word), kind) for word in stated}) == 1:
            stated = stated[:1] * len(columns)
        if columns and len(stated) != len(columns):
            return None
        for k, unit in zip(columns, stated, strict=False):
            units[k] = unit
    return units
