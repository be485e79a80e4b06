"""How a text table is laid out: its separator, its header, its units and where its rows begin."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from nimble_lib.core.errors import InputError
from nimble_lib.tables.aliases import KINDS, PHASE_SPACE, count_known, meaning, split_unit
from nimble_lib.tables.cells import (
    DECIMAL_COMMA,
    PLUS_OR_MINUS,
    SPREADSHEET_ERROR,
    THOUSANDS,
    parse_cell,
    plain,
)
from nimble_lib.tables.formats.limits import check_shape
from nimble_lib.tables.formats.raw import numbered
from nimble_lib.tables.unit_names import UNITS, is_unit, known_size, stated_unit

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", None: "spaces"}
COMMENT_MARKS = ("#", "%", "//", "```")
EMPTY_OR_RULE = re.compile(r"[-=+:|,;\"\s\x1a]*")
WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
HEADING = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\([^()]*\)|\[[^\[\]]*\]))*(?!\S)|\S+')
SPACED_SIGN = re.compile(rf"(?<=[\d.]) +{PLUS_OR_MINUS} *(?=[\d.])|(?<=[\d.]){PLUS_OR_MINUS} +(?=[\d.])")
ROWS_SAMPLED = 40
Spans = tuple[tuple[int, int], ...]

# A bracketed unit may hold spaces, and so may km s-1 and mas / yr.
UNIT_WORD = re.compile(r"\[[^\[\]]*\]|\([^()]*\)|[^\s/]+(?: ?/ ?\S+| (?:s|yr|a)\S*[-−⁻]\S+)?|\S+")
BRACKETED = re.compile(r"\[.*\]|\(.*\)")
FEWEST_NUMBERED = 4  # columns


@dataclass(frozen=True)
class Layout:
    headings: Sequence[str]
    units: Sequence[str]
    separator: str | None  # None is any run of blanks
    start: int  # the number of lines above the rows
    decimal_comma: bool = False
    spans: Spans = ()  # the characters that each column takes, if the columns are aligned
    ragged: bool = False  # cells are empty or hold spaces, so that only the alignment tells them apart


class RowShape(NamedTuple):
    """What a header must fit."""

    rows: list[str]
    separator: str | None
    width: int  # the usual number of cells
    filled: int  # that number without the empty cells at the end
    widths: set[int]  # all that occur


class Misfit(NamedTuple):
    """A line that has known names, and does not fit the rows."""

    known: int
    number: int
    cells: list[str]


def is_comment(line: str) -> bool:
    line = line.lstrip().removeprefix('"')
    return line.startswith(COMMENT_MARKS) and not SPREADSHEET_ERROR.match(line)


def is_row(line: str) -> bool:
    return not is_comment(line) and not EMPTY_OR_RULE.fullmatch(line)


def split_line(line: str, separator: str | None) -> list[str]:
    if separator is None:
        line = SPACED_SIGN.sub("±", line.partition(" # ")[0])
        return [inside or bare for inside, bare in WORD.findall(line)] if '"' in line else line.split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def split_aligned(line: str, spans: Spans) -> list[str] | None:
    """Give each word to the column that it stands in. None if a word stands in two, or in none."""
    cells: list[list[str]] = [[] for _ in spans]
    for word in re.finditer(r"\S+", line):
        under = [k for k, (start, end) in enumerate(spans) if word.start() < end and word.end() > start]
        if len(under) != 1:
            return None
        cells[under[0]].append(word[0])
    return [" ".join(words) for words in cells]


def find_layout(lines: Sequence[str], named: Collection[str] = ()) -> Layout:
    """The layout of a table that begins with these lines. `named` are names that its header should hold."""
    counting = _find_column_numbers(lines)
    lines = ["" if number == counting else line for number, line in enumerate(lines)]
    body = [number for number, line in enumerate(lines) if is_row(line)]
    if not body:
        raise InputError("The file holds no rows. Check that it was saved in full.")
    sample = [lines[number] for number in body[-ROWS_SAMPLED:]]
    separator = _find_separator(sample)
    try:
        layout = _find_header(lines, body, separator, named)
    except InputError:
        if separator != "\t":
            raise
        layout = _find_header(lines, body, None, named)  # tabs that align the columns, several at a time
    layout = replace(layout, start=max(layout.start, counting + 1))
    rows = [lines[number] for number in body if number >= layout.start]
    if any("," in row for row in rows) and (layout.separator != "," or any('"' in row for row in rows)):
        whole = (plain(cell) for row in rows for cell in split_line(row, layout.separator))
        cells = (part.strip() for cell in whole for part in re.split(PLUS_OR_MINUS, cell))
        if any(DECIMAL_COMMA.fullmatch(cell) and not THOUSANDS.fullmatch(cell) for cell in cells):
            return replace(layout, decimal_comma=True)
    return layout


def _find_column_numbers(lines: Sequence[str]) -> int:
    """The line above the stars that numbers the columns, or -1."""
    for number, line in enumerate(lines):
        # col1 col2 ... is a header, unless there is one above it.
        if is_column_numbers(line) and ("col" not in line.lower() or any(map(is_row, lines[:number]))):
            return number
        if is_row(line) and _count_numbers(re.split(r"[\s,;|]+", line)) >= 4:
            break
    return -1


def _count_numbers(cells: Sequence[str]) -> int:
    parsed = (parse_cell(cell, "," in cell) for cell in cells[:200])
    return sum(cell is not None and cell[1] != "" for cell in parsed)


def _find_separator(sample: Sequence[str]) -> str | None:
    """The separator that yields most numbers. Blanks must win clearly, as they also split "NGC 104"."""
    present = [
        mark for mark in SEPARATORS if mark and 2 * sum(mark in line for line in sample) >= len(sample)
    ]
    if not present:
        return None
    yields = {
        mark: sum(_count_numbers(split_line(line, mark)) for line in sample[-10:])
        for mark in (*present, None)
    }
    best = max(present, key=yields.__getitem__)
    return best if 1.6 * yields[best] >= yields[None] else None


def _split_header(line: str, separator: str | None) -> list[list[str]]:
    """The ways to read a line as a header, the likeliest first. Its separator may not be that of the rows."""
    line = re.sub(r"^\s*[#%/]+ *((columns?|fields|format) *[:=])?", "", line, flags=re.I)
    words = [word.strip('"') for word in HEADING.findall(plain(line))]
    marked = [split_line(line, mark) for mark in (separator, *SEPARATORS) if mark and mark in line]
    ways = [*marked, words, re.split(r"\s{2,}", line.strip())]
    if re.search(PLUS_OR_MINUS, line):  # "dist ± error" heads one column
        ways.append(HEADING.findall(re.sub(rf" *{PLUS_OR_MINUS} *\S+", "", plain(line))))
    if line.lstrip().startswith("(1)"):  # (1) R [kpc]  (2) vc [km/s]
        ways.insert(0, [cell.strip() for cell in re.split(r"\(\d+\)", line)[1:]])
    roles = [meaning(split_unit(word)[0])[0] for word in words] if separator is None else []
    for k in range(len(roles) - 1):
        if roles[k : k + 2] == ["ra", "dec"]:  # each may head three cells: 12 34 56.7 +12 34 56
            ways.append([*words[:k], "RAh", "RAm", "RAs", "DEd", "DEm", "DEs", *words[k + 2 :]])
    return ways


def _fit_width(cells: list[str], width: int, filled: int) -> list[str] | None:
    """The cells, padded or cut to the rows' width, if only empty ones at the end differ."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return (cells + [""] * width)[:width] if len(cells) == width or filled <= count <= width else None


def _find_header(
    lines: Sequence[str], body: list[int], separator: str | None, named: Collection[str]
) -> Layout:
    """The layout for this separator. `body` numbers the lines that are neither blank nor comments."""
    cells = {number: split_line(lines[number], separator) for number in body}
    check_shape(0, max(map(len, cells.values())))
    typical = median(_count_numbers(cells[number]) for number in body[-9:])  # the last lines are stars
    first = next((number for number in body if _count_numbers(cells[number]) >= max(0.75 * typical, 1)), None)
    if first is None:
        raise InputError(
            "The file holds no rows of numbers. Check that it is a table, and was saved in full."
        )
    rows = [lines[number] for number in body if number >= first]
    split_rows = [cells[number] for number in body if number >= first]
    widths = Counter(map(len, split_rows))
    width = widths.most_common(1)[0][0]
    if separator == "\t" and len(widths) > 1 and len({len(row.split()) for row in rows}) == 1:
        return _find_header(lines, body, None, named)
    full_rows = [row for row in split_rows if len(row) == width]
    filled = max(k + 1 for row in full_rows for k, cell in enumerate(row) if cell or k == 0)
    shape = RowShape(rows, separator, width, filled, set(widths))
    header = _best_header(lines, first, shape, named)
    if header is not None:
        return _find_units(lines, header, first)
    while first - 1 in cells and len(cells[first - 1]) == width:
        first -= 1
    return Layout(numbered(width), [""] * width, separator, first)


def _best_header(lines: Sequence[str], first: int, shape: RowShape, named: Collection[str]) -> Layout | None:
    """The line above the rows that fits them and has most known names. Of two such lines, the lower."""
    best = None
    most_known = 0
    misfit = Misfit(0, 0, [""])
    for number in range(max(first - 100, 0), first):
        line = lines[number]
        if EMPTY_OR_RULE.fullmatch(line.lstrip("#")):
            continue
        ways = _split_header(line, shape.separator)
        fits = False
        for cells in ways:
            known = count_known(cells, named)
            layout = _as_header(line, number, cells, known, shape)
            if layout is None:
                continue
            fits = fits or known > 0
            # A comment of six unknown words above six columns is a title, and so is a line with numbers.
            is_title = not known and ((is_comment(line) and shape.width == 6) or _count_numbers(cells) > 0)
            is_better = best is None or known > most_known or (known == most_known and number >= best.start)
            if is_better and not is_title:
                best = layout
                most_known = known
        if not fits:
            misfit = max(misfit, *(Misfit(count_known(cells, named), number, cells) for cells in ways))
    describes_particles = shape.width == 6 and _describes_phase_space(misfit.cells)
    if misfit.known >= 4 and misfit.known > most_known and not describes_particles:
        raise InputError(
            f"The header in line {misfit.number + 1} names {len(misfit.cells)} columns, and the rows below "
            f"it have {shape.width}. Give each column one name, and separate the cells with commas."
        )
    return best


def _as_header(line: str, number: int, cells: list[str], known: int, shape: RowShape) -> Layout | None:
    """The layout that these headings give, or None if they do not fit the rows."""
    spans = _find_spans(line, shape.rows) if shape.separator is None and known else ()
    if len(spans) != len(cells):
        spans = ()
    headings = cells if spans else _fit_width(cells, shape.width, shape.filled)
    if headings is None:
        return None
    ragged = bool(spans) and shape.widths != {len(spans)}
    return Layout(headings, [""] * len(headings), shape.separator, number + 1, spans=spans, ragged=ragged)


def _describes_phase_space(words: Sequence[str]) -> bool:
    roles = (meaning(split_unit(word)[0])[0] for word in words)
    return tuple(role for role in roles if role) == PHASE_SPACE


def _find_units(lines: Sequence[str], layout: Layout, first: int) -> Layout:
    """Take in a row of units, which may be a comment, between the header and the first row."""
    width = len(layout.headings)
    for number in range(layout.start, first):
        line = re.sub(r"^\s*#", lambda mark: " " * len(mark[0]), lines[number])
        words = UNIT_WORD.findall(line)
        ways = [split_line(line, layout.separator)] if line.strip() else []
        if layout.separator is None:
            ways.append(words)
        if not any(map(are_units, ways)) or (
            is_comment(lines[number]) and not any(map(is_unit, words + ways[0]))
        ):
            continue
        fitted = (_fit_width(cells, width, width if layout.separator is None else 0) for cells in ways)
        units = next(filter(None, fitted), None)
        prose = is_comment(lines[number]) and 2 * sum(map(is_unit, words)) <= len(words)
        if layout.spans and not units and not prose:
            units = units_by_place(line, layout.headings, layout.spans)
        if not units and not prose:
            units = units_by_kind(ways[-1], layout.headings)
        if units:
            return replace(layout, units=units, start=number + 1)
        if not prose:
            raise InputError(
                f"Line {number + 1} gives {len(ways[-1])} units for {width} columns. "
                "Write - for each column that has no unit."
            )
    return layout


def _find_spans(header: str, rows: Sequence[str]) -> Spans:
    """The stretches of characters that blank gutters divide, one under each heading; none if not aligned."""
    header = re.sub(r"^\s*#+", lambda mark: " " * len(mark[0]), header)
    headings = [word.span() for word in HEADING.finditer(header)]
    if any("\t" in line for line in (header, *rows)):
        return ()
    taken = bytearray(max(map(len, (header, *rows))))
    for start, end in {*headings, *(word.span() for row in rows for word in re.finditer(r"\S+", row))}:
        taken[start:end] = b"x" * (end - start)
    spans = [stretch.span() for stretch in re.finditer(b"x+", taken)]
    headed = [any(start <= heading < end for heading, _ in headings) for start, end in spans]
    if sum(headed) != len(headings) or not headings:
        return ()
    # A stretch without a heading is part of a cell with a space in it, so only one blank sets it off.
    while not all(headed):
        joins = (k for k in range(len(spans) - 1) if spans[k + 1][0] - spans[k][1] == 1)
        k = next((k for k in joins if not (headed[k] and headed[k + 1])), -1)
        if k < 0:
            return ()
        spans[k : k + 2] = [(spans[k][0], spans[k + 1][1])]
        headed[k : k + 2] = [headed[k] or headed[k + 1]]
    return tuple(spans)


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
    for match in UNIT_WORD.finditer(line):
        word = match[0]
        above = [k for k, (start, end) in enumerate(spans) if match.start() < end and match.end() > start]
        has_own_column = len(above) == 1
        to_the_left = sum(end <= match.start() for _, end in spans)
        columns = above or [k for k in (to_the_left - 1, to_the_left) if 0 <= k < len(spans)]
        if not has_own_column or is_unit(word):
            suits = {k: _suits(word, headings[k]) for k in columns}
            columns = [k for k in columns if suits[k]] or [k for k in columns if suits[k] is None]
        if (is_unit(word) and not columns) or (has_own_column and units[above[0]]):
            return None
        for k in columns:
            if has_own_column or not units[k]:
                units[k] = word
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
