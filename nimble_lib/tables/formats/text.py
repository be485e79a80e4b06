"""Text tables, read a block at a time: by NumPy where a block is tidy, and cell by cell where it is not.

astropy's guessing reader does not replace this: it stumbles on UTF-16, semicolons, decimal commas, titles and
rows of units, which published tables have. It does read CDS/MRT and IPAC for us; see sources.py.
"""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.errors import InputError
from nimble_lib.tables.aliases import split_unit
from nimble_lib.tables.cells import PLUS_OR_MINUS, Column, as_text, parse_cell, parse_column, split_error
from nimble_lib.tables.formats.layout import (
    COMMENT_MARKS,
    Layout,
    is_comment,
    is_row,
    split_aligned,
    split_line,
)
from nimble_lib.tables.formats.limits import MAX_LINE, MAX_ROWS, check_line, check_shape
from nimble_lib.tables.formats.raw import RawTable

BLOCK = 2**20  # characters
HEAD_ROWS = 200
HEAD_CHARACTERS = 2**23
SAVE_AS = "Save the table as CSV, ECSV, FITS, VOTable, HDF5 or Parquet."
SUMMARY_ROW = re.compile(r'\W*(totals?|sum|mean|average)"?([,;|\s]|$)', re.I)
NOTE = re.compile(r"\W*((notes?|references?) ?[.:—]|only a portion of this table)", re.I)
ERROR_MARK = re.compile(rf"{PLUS_OR_MINUS}|[\d}}] ?[_^]?\{{?\+")  # a row without one has no error in a cell


def find_encoding(start: bytes) -> str:
    """The encoding of a file that begins with these bytes. One that is not Unicode is taken as Western."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start.removeprefix(codecs.BOM_UTF8))
    except UnicodeDecodeError:
        if not start.startswith(codecs.BOM_UTF8):
            return "cp1252"
    return "utf-8-sig"


def open_text(path: Path) -> TextIO:
    with open(path, "rb") as file:
        encoding = find_encoding(file.read(2**16))
    return open(path, encoding=encoding, errors="replace")


def read_head(path: Path) -> list[str]:
    """The lines at the top of a file, down to the first few hundred that are not comments."""
    lines: list[str] = []
    rows = 0
    size = 0
    with open_text(path) as file:
        while rows < HEAD_ROWS and size < HEAD_CHARACTERS and (line := file.readline(MAX_LINE + 1)):
            check_line(len(line))
            lines.append(line.removesuffix("\n"))
            if is_row(line):
                rows += 1
            size += len(line) + 100  # each line costs some memory beyond its characters
    text = "".join(lines)[:4096]
    if len(re.findall(r"[\x00-\x08\x0e-\x19\ufffd]", text)) > 4 + len(text) / 50:
        raise InputError(f"The file is neither text nor a format that is known here. {SAVE_AS}")
    return lines


def from_text(form: str, path: Path, layout: Layout, head: Sequence[str]) -> RawTable:
    """The table in a file of this layout. `head` holds its first lines."""
    check_shape(0, len(layout.headings))
    if path.stat().st_size > 2 * MAX_ROWS:
        with open(path, "rb") as file:
            blocks = iter(partial(file.read, BLOCK), b"")
            ends = sum(int(np.count_nonzero(np.frombuffer(block, np.uint8) == 10)) for block in blocks)
        check_shape(ends - layout.start, 0)
    load = partial(_load, path, layout)
    text = partial(_text, path, layout)
    numeric = [k for k, cell in enumerate(split_line(head[-1], layout.separator)) if parse_cell(cell)]
    table = RawTable(form, list(layout.headings), list(layout.units), load, text, numeric=numeric)
    holders = _columns_with_errors(head, layout)
    return _with_error_columns(table, holders, layout.decimal_comma) if holders else table


def _columns_with_errors(head: Sequence[str], layout: Layout) -> list[int]:
    """The columns that hold cells such as 42.5 ± 2.1."""
    holders = set()
    for line in head[layout.start :]:
        if is_row(line) and ERROR_MARK.search(line):
            cells = split_line(line, layout.separator)[: len(layout.headings)]
            holders |= {k for k, cell in enumerate(cells) if split_error(cell, layout.decimal_comma)}
    return sorted(holders)


def _with_error_columns(table: RawTable, holders: list[int], decimal_comma: bool) -> RawTable:
    """The table with one more column, NAME_error, for the errors in the cells of each of these."""
    width = len(table.headings)

    def errors(index: int) -> Column:
        cells = table.read_text(holders[index - width]).tolist()
        pairs = [split_error(cell, decimal_comma) for cell in cells]
        return Column(np.array([np.nan if pair is None else pair[1] for pair in pairs]))

    def read(indices: Sequence[int]) -> list[Column]:
        stored = [index for index in indices if index < width]
        columns = iter(table.read(stored) if stored else [])
        return [next(columns) if index < width else errors(index) for index in indices]

    def read_text(index: int) -> NDArray[np.str_]:
        return table.read_text(index) if index < width else as_text(errors(index).values)

    headings = table.headings.copy()
    for index in holders:  # "dist ± error" heads the distance
        headings[index] = re.sub(rf" *{PLUS_OR_MINUS} *[^\s(\[]*", "", headings[index])
    return replace(
        table,
        headings=headings + [f"{split_unit(headings[index])[0]}_error" for index in holders],
        units=table.units + [table.unit(index) for index in holders],
        read=read,
        read_text=read_text,
    )


def _text(path: Path, layout: Layout, index: int) -> NDArray[np.str_]:
    parts = [as_text([])]
    for first, text in _blocks(path, layout.start):
        rows = None if layout.ragged else _tidy_rows(text, layout, {index: "O"})
        cells = parts[0] if rows is None else as_text(rows[f"f{index}"])
        # A blank row, a rule or the header again is no star.
        plain = np.char.isalnum(cells).all() or all(map(is_row, text.splitlines()))
        if rows is None or not plain or layout.headings[index] in cells:
            cells = as_text([row[index] for _, row in _checked_rows(text, first, layout)])
        parts.append(cells)
    return np.concatenate(parts)


def _load(path: Path, layout: Layout, indices: Sequence[int]) -> list[Column]:
    parts: list[list[Column]] = [[] for _ in indices]
    rows = 0
    for number, text in _blocks(path, layout.start):
        columns = _parse_tidy(text, layout, indices) or _parse_cells(text, number, layout, indices)
        rows += len(columns[0].values)
        check_shape(rows, 0)
        for part, column in zip(parts, columns, strict=True):
            part.append(column)
    joined = []
    while parts:
        part = parts.pop(0)
        values = np.concatenate([np.empty(0), *(column.values for column in part)])
        joined.append(Column(values, set().union(*(column.notations for column in part))))
    return joined


def _blocks(path: Path, skip: int) -> Iterator[tuple[int, str]]:
    """Runs of whole rows, each with the number of its first line."""
    with open_text(path) as file:
        for _ in range(skip):
            file.readline()
        number = skip + 1
        while text := file.read(BLOCK):
            rest = file.readline(MAX_LINE + 1)
            check_line(len(rest))
            text += rest
            if '"' in text and text.count('"') % 2:  # perhaps within a quoted cell of several lines
                for _ in range(100):
                    rest = file.readline(MAX_LINE)
                    text += rest
                    if rest.count('"') % 2:
                        break
            yield number, text
            number += text.count("\n")


def _parse_tidy(text: str, layout: Layout, indices: Sequence[int]) -> list[Column] | None:
    """The block by NumPy's parser, or None if anything in it needs a closer look."""
    mark = layout.separator
    if layout.ragged or (layout.decimal_comma and (mark == "," or "." in text)):
        return None
    if layout.decimal_comma:
        text = text.replace(",", ".")
    text = text if text.isascii() else text.replace("−", "-")
    types = dict.fromkeys(indices, "f8")
    if (rows := _tidy_rows(text, layout, types)) is None:
        rows = _tidy_rows(_fill_blanks(text, mark), layout, types)
    # A row of bare separators is not a star.
    if rows is None or np.isnan(columns := [rows[f"f{k}"].copy() for k in indices]).all(axis=0).any():
        return None
    return [Column(values, set() if np.isnan(values).all() else {"decimal"}) for values in columns]


def _tidy_rows(text: str, layout: Layout, types: dict[int, str]) -> np.ndarray | None:
    """Other columns are cut to one letter, and not skipped, so that NumPy checks every row's length."""
    record = np.dtype([(f"f{k}", types.get(k, "U1")) for k in range(len(layout.headings))])
    lines = list(filter(None, text.split("\n")))
    if any(comment[0] in text for comment in COMMENT_MARKS):
        lines = [line for line in lines if not is_comment(line)]
    if not lines or not is_row(lines[0]) or SUMMARY_ROW.match(lines[-1]):
        return None
    try:
        rows = np.loadtxt(lines, record, comments=None, delimiter=layout.separator, quotechar='"', ndmin=1)
    except ValueError:
        return None
    return rows if len(rows) == len(lines) else None  # a stray quote swallows lines


def _fill_blanks(text: str, separator: str | None) -> str:
    if separator is None:
        return re.sub(r'(?<!\S)""(?!\S)', "nan", text)
    text = f"\n{text}\n".replace("null", "nan")
    # Twice between separators, since the matches of a run of them overlap.
    for gap in (2 * separator, 2 * separator, separator + "\n", "\n" + separator):
        text = text.replace(gap, f"{gap[0]}nan{gap[1]}")
    return text


def _parse_cells(text: str, first: int, layout: Layout, indices: Sequence[int]) -> list[Column]:
    rows = list(_checked_rows(text, first, layout))
    return [
        parse_column(
            [cells[k] for _, cells in rows],
            layout.headings[k],
            lambda row: f"line {rows[row][0]}",
            layout.decimal_comma,
        )
        for k in indices
    ]


def _checked_rows(text: str, first: int, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Each star's line number and its cells, one for every heading."""
    width = len(layout.headings)
    named = [k for k, heading in enumerate(layout.headings) if heading] or list(range(width))
    least = named[-1] + 1
    for number, cells in _split_rows(text, first, layout):
        if len(cells) != width and (len(cells) < least or any(cell.strip() for cell in cells[width:])):
            remedy = "Correct or remove that line"
            if layout.separator is None:
                remedy += "; between spaces, write nan in an empty cell and quotes around a name"
            raise InputError(f"Line {number} has {len(cells)} cells where {least} are expected. {remedy}.")
        if any(cells[k].strip() != layout.headings[k] for k in named[-2:]):  # joined files repeat the header
            yield number, cells + [""] * (width - len(cells))


def _is_footnote(line: str, layout: Layout) -> bool:
    """Whether a line below the rows is a journal's note: it says so, or it is prose in a single cell."""
    if NOTE.match(line):
        return True
    if layout.separator is None or layout.separator in line.rstrip() or '"' in line:
        return False
    return len(re.findall(r"[A-Za-z]{2,}", line)) >= 3


def _split_rows(text: str, first: int, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), first) if is_row(line)]
    while lines and _is_footnote(lines[-1][1], layout):
        lines.pop()
    if lines and SUMMARY_ROW.match(lines[-1][1]):
        lines.pop()
    if layout.separator is None:
        for number, line in lines:
            cells = split_line(line, None)
            if layout.spans and (layout.ragged or len(cells) != len(layout.spans)):
                cells = split_aligned(line, layout.spans) or cells
            yield number, cells
        return
    reader = csv.reader((line + "\n" for _, line in lines), delimiter=layout.separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            spread = lines[done : reader.line_num]
            if len(spread) > 1 and sum(line.count('"') for _, line in spread) % 2:
                raise csv.Error
            yield lines[done][0], cells
            done = reader.line_num
    except csv.Error:
        raise InputError(
            f"Line {lines[done][0]} opens a quote that is never closed. Correct that line."
        ) from None
