"""A value's error, as tables give it: in one column, as a variance, as two sides, or as an interval."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import KINDS, UNIT_SUFFIXES, VELOCITY_ERRORS, error_keys, key, meaning
from nimble_lib.tables.cells import plain, quoted
from nimble_lib.tables.columns.choice import Choice, column_as
from nimble_lib.tables.columns.placeholders import blank_placeholders
from nimble_lib.tables.formats.raw import Formula, RawTable

ERROR = "(?:e|errs?|errors?|unc|uncertainty|sig|sigma|std)"
PERCENTILE = "(?:p|q|perc|percentile)?"


class SideWords(NamedTuple):
    """Patterns for the words that mark one side of an error."""

    clear: str  # these say enough alone
    short: str  # these need a word for error beside them
    paired: str  # these count only if the other side is there too


LOWER_SIDE = SideWords(
    f"(?:lo|low|lower)(?:bound|limit)?|minus|{PERCENTILE}16(?:th)?",
    "m|l|d|n|dn|down|neg|min|inf|below|left|2",
    "m|l|lb|l68|dn|down|neg|lolim",
)
UPPER_SIDE = SideWords(
    f"(?:hi|high|upp?|upper)(?:bound|limit)?|plus|{PERCENTILE}84(?:th)?",
    "p|u|h|pos|max|sup|above|right|1",
    "p|u|ub|u68|up|pos|uplim",
)
WIDE_SIDES = (f"{PERCENTILE}0?5(?:th)?", f"{PERCENTILE}95(?:th)?")
WIDE_SIGMAS = 1.645
MEDIAN = f"({PERCENTILE}50(th)?|med|median|mean|peak|best)$"
BRACKETED = 0.9  # of the rows: if so many values lie between the two columns, these are an interval's ends
NEAR_THE_VALUE = 0.3  # of it: no error follows its value so closely
DISPERSION = re.compile(r"^(sig|sigma)(?!n)|(sig|sigma|std)(kms|ms)?$")
# What an error's name may say that it is, in place of 1σ, and how 1σ follows from that and the value.
FORMS: dict[str, tuple[str, Callable[[Array, Array], Array]]] = {
    "an inverse variance": (
        r"^ivar|(ivar|invvar)$",
        lambda ivar, _: np.where(ivar > 0, ivar, np.nan) ** -0.5,
    ),
    "a variance": (r"^var|var(iance)?$", lambda variance, _: np.sqrt(variance)),
    "a fraction of the value": (r"frac|rel(ative)?(e|unc|sig|$)", lambda share, value: share * np.abs(value)),
}

Sides = tuple[list[int], list[int]]


def stems_of(name: str, role: str) -> set[str]:
    """The keys after which a column's errors may be named: dist for dist50 or dist_kpc."""
    bare = re.sub(f"({'|'.join(UNIT_SUFFIXES.get(KINDS[role], ['mag']))})$", "", key(name))
    return {key(name), bare, re.sub(MEDIAN, "", bare)} - {""}


def find_sides(names: Sequence[str], stems: Iterable[str], role: str) -> Sides:
    """The columns that hold the lower and the upper side of the error of a value with one of these keys."""
    stems = sorted(stems)
    stem = f"(?:{'|'.join(map(re.escape, stems))})"
    unit = f"(?:{'|'.join(UNIT_SUFFIXES.get(KINDS[role], ['mag']))})?"
    # The patterns are slow to compile, and most tables have no column to try them on.
    whole_errors = {name for each in stems for name in error_keys(each)}
    keys = {}
    for k, name in enumerate(names):
        spelling = key(re.sub(r"^-|-(?=_|$)", "minus", plain(name)).replace("+", "plus"))
        has_other_role = meaning(name)[0] not in ("", f"{role}_error")  # mul_err is no side of mu's error
        if any(each in spelling for each in stems) and spelling not in whole_errors and not has_other_role:
            keys[k] = spelling

    def matching(pattern: str) -> list[int]:
        return [k for k, name in keys.items() if re.fullmatch(f"(?:{pattern}){unit}", name)]

    def spelt(clear: str, short: str) -> list[int]:
        side = f"(?:{clear}|{short})"
        tag = f"(?:{ERROR}{side}|{side}{ERROR}|{clear})"
        return matching(f"{stem}{unit}{tag}|{tag}{stem}|{ERROR}{stem}{side}|(?:{clear}){stem}{ERROR}")

    sides = (spelt(LOWER_SIDE.clear, LOWER_SIDE.short), spelt(UPPER_SIDE.clear, UPPER_SIDE.short))
    for endings in ((LOWER_SIDE.paired, UPPER_SIDE.paired), WIDE_SIDES):
        lower, upper = (matching(f"{stem}(?:{ending})") for ending in endings)
        if lower and upper and not all(sides):
            sides = lower, upper
    # VizieR tells the sides by letter case: e_ and E_ are errors, b_ and B_ the ends of an interval.
    marked = {k: name[:2] for k, name in enumerate(names) if key(name[2:]) in stems}
    for marks in (("e_", "E_"), ("b_", "B_")):
        lower, upper = ([k for k in marked if marked[k] == mark] for mark in marks)
        if lower and upper:
            return lower, upper
    return sides


def is_dispersion(name: str) -> bool:
    """Such a name may mean an error, or the spread of a dwarf galaxy's own stars."""
    return bool(DISPERSION.search(key(name))) and key(name) not in map(key, VELOCITY_ERRORS)


def as_sigma(table: RawTable, value: Choice, error: Choice) -> Choice:
    """The error itself, or a new column of 1σ if its name says that it is a variance or a fraction."""
    form = next((form for form, (name, _) in FORMS.items() if re.search(name, key(error.name))), "")
    if not form or error.index is None or value.index is None or value.index in table.formulas:
        return error
    if "fraction" in form and (error.unit or value.role != "distance"):  # per cent, or a relative velocity
        return error

    def combine(stored: Array, centre: Array) -> Array:
        return FORMS[form][1](np.where(stored >= 0, stored, np.nan), centre)

    index = table.derive(f"sigma from {error.name}", "", Formula([error.index, value.index], combine))
    if not error.believed:  # the file's unit is that of the variance
        error = replace(error, unit="", unit_source="assumed")
    return replace(error, index=index, note=f"{error} is taken as {form}.")


def from_sides(table: RawTable, value: Choice, sides: Sequence[int]) -> Choice:
    """Add a column to the table, the mean size of an error's sides, and return it as the value's error."""
    role = f"{value.role}_error"
    given = [column_as(role, table, index) for index in sides]
    # A side that states no unit has that of the value, or else that of the other side.
    units = [side.unit or value.unit or given[0].unit or given[-1].unit for side in given]
    sizes = np.array([replace(side, unit=unit).size for side, unit in zip(given, units, strict=True)])
    # The new column is in the unit of the first side.
    unit = units[0] if any(side.unit for side in given) else ""
    size = sizes[0]
    value_scale = value.size / size if value.unit else 1.0
    is_wide = re.search(f"(?<!\\d){WIDE_SIDES[1]}$", key(given[-1].name))
    sigmas = WIDE_SIGMAS if is_wide else 1.0

    def combine(*columns: Array) -> Array:
        *ends, centre = (column.copy() for column in columns)
        for values in ends:
            blank_placeholders(values, role, size)
        blank_placeholders(centre, value.role, size * value_scale)
        return _mean_side(np.array(ends) * (sizes / size)[:, None], centre * value_scale, given) / sigmas

    name = ",".join(side.name for side in given)
    assert value.index is not None
    if value.index in table.formulas:
        raise InputError(f"{quoted(name)} cannot be the error of {value}. Name one column.")
    index = table.derive(name, unit, Formula([*sides, value.index], combine))
    how = "the mean of its two sides" if len(sides) == 2 else "the only side that is given"
    if is_wide:
        how += f", over {sigmas:g}"
    unit_source = "from the file" if unit else "assumed"
    return Choice(role, name, index, unit, unit_source, note=f"The error of {value} is {how}.")


def _mean_side(ends: Array, centre: Array, given: Sequence[Choice]) -> Array:
    """The mean size of the sides (1 or 2, N), which may be offsets from the centre or an interval's ends."""
    whole = np.isfinite(ends).all(axis=0) & np.isfinite(centre)
    between = (ends.min(axis=0) <= centre) & (centre <= ends.max(axis=0))
    signed = np.all(ends.min(axis=0)[whole] <= 0) and np.all(ends.max(axis=0)[whole] >= 0)
    near = whole.any() and np.median(np.abs(ends / centre - 1)[:, whole]) < NEAR_THE_VALUE
    if (near and len(ends) == 1) or (whole.any() and between[whole].mean() >= BRACKETED and not signed):
        ends = ends - centre
    elif near:
        raise InputError(
            f"{' and '.join(map(str, given))} seem to be the ends of an interval, but "
            f"the values lie outside it. Give the error with --column {given[0].role}=NAME or =NUMBER."
        )
    known = np.isfinite(ends).sum(axis=0)
    return np.where(known > 0, np.nansum(np.abs(ends), axis=0) / np.maximum(known, 1), np.nan)
