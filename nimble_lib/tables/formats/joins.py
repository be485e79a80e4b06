"""A file of several tables: join those that list the same stars row by row, and pick the sample."""

import re
import shlex
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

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


def pick_table(tables: Sequence[RawTable], named: Collection[str]) -> RawTable:
    """The joined table that the user named as PART.NAME, or else that with most known or `named` columns."""
    if len(tables) == 1:
        return tables[0]
    groups: list[list[int]] = []
    for k in sorted(range(len(tables)), key=lambda k: -count_known(tables[k].headings, named)):
        group = next(
            (group for group in groups if not any(_obstacle(tables[j], tables[k]) for j in group)), None
        )
        if group is None:
            groups.append(group := [])
        group.append(k)

    wanted = {key(name) for name in named}

    def merit(group: list[int]) -> tuple[int, int]:
        headings = [heading for k in group for heading in tables[k].headings]
        known = count_known(headings, named)
        return sum(_count_named(tables[k], wanted) for k in group) * (known >= WHOLE_SAMPLE), known

    best, *others = sorted(groups, key=merit, reverse=True)
    if others and merit(others[0]) == merit(best) and merit(best)[1] >= WHOLE_SAMPLE:
        first, count = tables[best[0]], sum(merit(group) == merit(best) for group in groups)
        known = [(meaning(name)[0], name) for name in first.names if meaning(name)[0]]
        role, name = known[0] if known else ("ROLE", "NAME")
        raise InputError(
            f"The file holds {count} tables that could be the sample ({first.form}; "
            f"{tables[others[0][0]].form}). Pick one by naming any column of it, as in "
            f"--column {shlex.quote(f'{role}={first.parts[0]}.{name}')}."
        )
    table = _join([tables[k] for k in sorted(best)])
    picked = merit(best)[0] > 0
    for k in (k for group in others for k in group):
        obstacle = next(
            filter(None, (_obstacle(tables[j], tables[k]) for j in best)), "its rows match another's"
        )
        measured = [name for name in tables[k].names if KINDS.get(meaning(name)[0], "angle") != "angle"]
        asked = [name for name in tables[k].names if key(name) in wanted - set(map(key, table.bare_names))]
        if asked or _count_named(tables[k], wanted):
            raise InputError(
                f"--column names columns of two tables that cannot be joined ({table.form}; "
                f"{tables[k].form}): of the second, {obstacle}. Match them star by star, and save one table."
            )
        if measured:
            table.form += f"; not {_part(tables[k])}"
        if measured and not (picked and count_known(tables[k].headings) >= WHOLE_SAMPLE):
            table.remarks += (
                f"The file's {_part(tables[k])} has {', '.join(map(quoted, measured[:4]))}, but is not read: "
                f"{obstacle}. Its name is {quoted(tables[k].parts[0])}.",
            )
    return table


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
    roles = [{meaning(name)[0] for name in table.names} - {""} for table in (ours, theirs)]
    if roles[0] == roles[1] and len(roles[0]) >= WHOLE_SAMPLE:
        return "it is a sample of its own"
    for role, tolerance in SAME_POSITION.items():
        if len(first := _position(ours, role)) == len(second := _position(theirs, role)) > 0:
            gap = np.abs(first - second)
            same = np.sum(gap <= tolerance) >= MATCHING * np.isfinite(gap).sum()
            return "" if same else "its positions are not the sample's, row by row"
    keys, differing = [key(name) for name in ours.names], ""
    for index, name in enumerate(theirs.names):
        if IDENTIFIER.fullmatch(key(name)) and key(name) in keys:
            one, other = (
                table.labels(k) if (column := table.numbers(k)) is None else column.values
                for table, k in ((ours, keys.index(key(name))), (theirs, index))
            )
            if not len(one) == len(other) == ours.rows or one.dtype.kind != other.dtype.kind:
                continue
            if np.sum(one == other) < MATCHING * len(one):
                differing = f"its {quoted(name)} is not the sample's, row by row"
            elif len(np.unique(one[:1000])) > len(one[:1000]) / 2:  # it tells the stars apart
                return ""
    return differing


def _join(tables: Sequence[RawTable]) -> RawTable:
    if len(tables) == 1:
        return replace(tables[0])
    origins = [(table, index) for table in tables for index in range(len(table.headings))]
    shared = Counter(name for table in tables for name in set(map(key, table.names)))
    headings = [
        f"{table.parts[index]}." * (shared[key(name)] > 1) + heading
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
