"""A file of several tables: join those that list the same stars row by row, and pick the sample."""

import re
import shlex
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import KINDS, count_known, key, meaning
from nimble_lib.tables.cells import Column, quoted
from nimble_lib.tables.formats.raw import RawTable
from nimble_lib.tables.unit_names import unit_size

WHOLE_SAMPLE = 6  # known columns: a table with so many may be a sample by itself
IDENTIFIER = re.compile(r".*ids?|source|name|designation")
SAME_POSITION = {"dec": 0.01, "b": 0.01, "x": 1e-3}  # degrees and kpc
MATCHING = 0.9  # of the rows: a cross-match leaves fillers in some


class Merit(NamedTuple):
    """How likely a group of tables is to be the sample. The first count outranks the second."""

    by_part: int  # its columns that the user named as PART.NAME
    known: int  # its columns with a known name


def pick_table(tables: Sequence[RawTable], named: Collection[str]) -> RawTable:
    """The joined table that the user named as PART.NAME, or else that with most known or `named` columns."""
    if len(tables) == 1:
        return tables[0]
    wanted = {key(name) for name in named}

    def merit(group: list[int]) -> Merit:
        known = count_known([heading for k in group for heading in tables[k].headings], named)
        by_part = sum(_count_named(tables[k], wanted) for k in group) if known >= WHOLE_SAMPLE else 0
        return Merit(by_part, known)

    best, *others = sorted(_matching_groups(tables, named), key=merit, reverse=True)
    tied = [group for group in others if merit(group) == merit(best)]
    if tied and merit(best).known >= WHOLE_SAMPLE:
        raise InputError(_describe_tie(tables[best[0]], tables[tied[0][0]], 1 + len(tied)))
    table = _join([tables[k] for k in sorted(best)])
    for other in (tables[k] for group in others for k in group):
        obstacles = filter(None, (_obstacle(tables[k], other) for k in best))
        obstacle = next(obstacles, "its rows match another's")
        _account_for_unjoined(table, other, obstacle, wanted, chosen=merit(best).by_part > 0)
    return table


def _matching_groups(tables: Sequence[RawTable], named: Collection[str]) -> list[list[int]]:
    """The tables' numbers, in groups that list the same stars row by row."""
    groups: list[list[int]] = []
    for k in sorted(range(len(tables)), key=lambda k: -count_known(tables[k].headings, named)):
        for group in groups:
            if not any(_obstacle(tables[j], tables[k]) for j in group):
                group.append(k)
                break
        else:
            groups.append([k])
    return groups


def _describe_tie(first: RawTable, second: RawTable, count: int) -> str:
    known = [(meaning(name)[0], name) for name in first.names if meaning(name)[0]]
    role, name = known[0] if known else ("ROLE", "NAME")
    return (
        f"The file holds {count} tables that could be the sample ({first.form}; {second.form}). Pick one by "
        f"naming any column of it, as in --column {shlex.quote(f'{role}={first.parts[0]}.{name}')}."
    )


def _account_for_unjoined(
    sample: RawTable, other: RawTable, obstacle: str, wanted: set[str], chosen: bool
) -> None:
    """Refuse if the user named a column of a table that cannot be joined, and remark on a useful one."""
    only_there = wanted - set(map(key, sample.bare_names))
    if any(key(name) in only_there for name in other.names) or _count_named(other, wanted):
        raise InputError(
            f"--column names columns of two tables that cannot be joined ({sample.form}; {other.form}). For "
            f"the second, {obstacle}. Match them star by star, and save one table."
        )
    measured = [name for name in other.names if KINDS.get(meaning(name)[0], "angle") != "angle"]
    if not measured:
        return
    sample.form += f"; not {_part(other)}"
    if not (chosen and count_known(other.headings) >= WHOLE_SAMPLE):
        sample.remarks += (
            f"The file's {_part(other)} has {', '.join(map(quoted, measured[:4]))}, but is not read: "
            f"{obstacle}. Its name is {quoted(other.parts[0])}.",
        )


def _part(table: RawTable) -> str:
    return table.form.partition(", ")[2]


def _count_named(table: RawTable, wanted: Collection[str]) -> int:
    """How many columns the user named with their part. pos stands for pos.x."""
    full = [f"{table.parts.get(k, '')}.{name}" for k, name in enumerate(table.names)]
    return sum(key(name) in wanted or key(name.removesuffix(".x")) in wanted for name in full)


def _position(table: RawTable, role: str) -> Array:
    """A latitude in degrees, or x; NaN for 0 and other placeholders; empty if the table has none."""
    index = next((k for k, name in enumerate(table.names) if meaning(name)[0] == role), None)
    if index is None or (column := table.numbers(index)) is None:
        return np.empty(0)
    values = column.values * (unit_size(table.unit(index) or "deg", "angle") or 1.0)
    return np.where((values != 0) & (np.abs(values) <= (np.inf if role == "x" else 90)), values, np.nan)


def _obstacle(ours: RawTable, theirs: RawTable) -> str:
    """Why the second table does not list the stars of the first in the same order; empty if it does."""
    if ours.rows != theirs.rows:
        return f"it has {theirs.rows:,} rows, and the sample {ours.rows:,}"
    our_roles, their_roles = ({meaning(name)[0] for name in table.names} - {""} for table in (ours, theirs))
    if our_roles == their_roles and len(our_roles) >= WHOLE_SAMPLE:
        return "it is a sample of its own"
    for role, tolerance in SAME_POSITION.items():
        first = _position(ours, role)
        second = _position(theirs, role)
        if len(first) == len(second) > 0:
            gap = np.abs(first - second)
            same = np.sum(gap <= tolerance) >= MATCHING * np.isfinite(gap).sum()
            return "" if same else "its positions are not the sample's, row by row"
    return _differing_identifier(ours, theirs)


def _differing_identifier(ours: RawTable, theirs: RawTable) -> str:
    """An identifier that the tables share and that disagrees, unless another shows that they match."""
    keys = [key(name) for name in ours.names]
    differing = ""
    for index, name in enumerate(theirs.names):
        if not IDENTIFIER.fullmatch(key(name)) or key(name) not in keys:
            continue
        one = _identifiers(ours, keys.index(key(name)))
        other = _identifiers(theirs, index)
        if not len(one) == len(other) == ours.rows or one.dtype.kind != other.dtype.kind:
            continue
        if np.sum(one == other) < MATCHING * len(one):
            differing = f"its {quoted(name)} is not the sample's, row by row"
        elif len(np.unique(one[:1000])) > len(one[:1000]) / 2:  # it tells the stars apart
            return ""
    return differing


def _identifiers(table: RawTable, index: int) -> np.ndarray:
    column = table.numbers(index)
    return table.labels(index) if column is None else column.values


def _join(tables: Sequence[RawTable]) -> RawTable:
    if len(tables) == 1:
        return replace(tables[0])
    origins = [(table, index) for table in tables for index in range(len(table.headings))]
    shared = Counter(name for table in tables for name in set(map(key, table.names)))
    headings = [
        f"{table.parts[index]}.{heading}" if shared[key(name)] > 1 else heading
        for table in tables
        for index, (name, heading) in enumerate(zip(table.names, table.headings, strict=True))
    ]

    def read(indices: Sequence[int]) -> list[Column]:
        columns = [origins[k][0].load([origins[k][1]])[0] for k in indices]
        for k, column in zip(indices, columns, strict=True):
            if len(column.values) != tables[0].rows:
                raise InputError(
                    f"Column {quoted(headings[k])} has {len(column.values):,} rows and the others have "
                    f"{tables[0].rows:,}. Save columns of one length."
                )
        return columns

    return RawTable(
        f"{' and '.join([tables[0].form, *map(_part, tables[1:])])}, joined row by row",
        headings,
        [table.units[index] for table, index in origins],
        read,
        lambda k: origins[k][0].text(origins[k][1]),
        tables[0].rows,
        {k: table.parts[index] for k, (table, index) in enumerate(origins)},
    )
