"""A text table whose comments describe its columns byte by byte, as those of the CDS do."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from nimble_lib.tables.formats.layout import Layout, find_layout, is_comment, is_row, split_line

TITLES = re.compile(r"\W*bytes\s+format\s+units?\s+label", re.I)
COLUMN = re.compile(r"\W*?(\d+)(?:\s*-\s*(\d+))?\s+([AIFED]\d+(?:\.\d+)?)\s+(\S+)\s+(\S+)")
RULE = "-" * 80


class Described(NamedTuple):
    first: int  # byte, from 1
    last: int
    format: str
    unit: str
    label: str


def described_columns(head: Sequence[str]) -> list[Described]:
    """The columns that the comments above the rows describe; none if there is no such description."""
    start = next(
        (number for number, line in enumerate(head) if is_comment(line) and TITLES.match(line)), None
    )
    columns = []
    for line in [] if start is None else head[start:]:
        if is_row(line):
            break
        if found := COLUMN.match(line):
            columns.append(Described(int(found[1]), int(found[2] or found[1]), *found.group(3, 4, 5)))
    return columns


def separated_layout(head: Sequence[str], columns: Sequence[Described]) -> Layout | None:
    """The layout, if every row splits into these columns. The bytes may be stale after an edit."""
    layout = find_layout(["" if is_comment(line) else line for line in head])
    rows = [line for line in head[layout.start :] if is_row(line)]
    if any(len(split_line(row, layout.separator)) != len(columns) for row in rows):
        return None
    labels = [column.label for column in columns]
    units = [column.unit for column in columns]
    return Layout(labels, units, layout.separator, layout.start, layout.decimal_comma)


def in_cds_form(lines: Sequence[str], columns: Sequence[Described]) -> list[str]:
    """The table as astropy reads it, by its bytes. That is needed where cells touch, or are blank."""
    description = [
        f"{column.first:4}-{column.last:4} {column.format} {column.unit} {column.label} {column.label}"
        for column in columns
    ]
    titles = ["Byte-by-byte Description of file: table", RULE, "Bytes Format Units Label Explanations", RULE]
    return [*titles, *description, RULE, *filter(is_row, lines)]
