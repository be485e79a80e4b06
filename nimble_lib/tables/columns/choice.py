"""The column that plays a role: its unit, its convention, and its values in the library's units."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import KINDS, key, meaning
from nimble_lib.tables.cells import Column, quoted
from nimble_lib.tables.columns.placeholders import blank_placeholders
from nimble_lib.tables.formats.raw import RawTable
from nimble_lib.tables.unit_names import library_unit, unit_size

MOTIONS = ("pmra", "pmdec", "pml", "pmb")


class Convention(NamedTuple):
    """What a word after a column's name states, as :gsr does in radial_velocity=vlos:gsr."""

    opposite: str
    roles: tuple[str, ...]  # those that take it
    meaning: str  # for the report


WORDS = {
    "gsr": Convention(
        "helio", ("radial_velocity", *MOTIONS), "in the Galactic rest frame, and made heliocentric"
    ),
    "helio": Convention("gsr", ("radial_velocity", *MOTIONS), "heliocentric"),
    "nocosdec": Convention("cosdec", ("pmra", "pmra_error"), "without cos(dec), and multiplied by it"),
    "cosdec": Convention("nocosdec", ("pmra", "pmra_error"), "with cos(dec)"),
    "nocosb": Convention("cosb", ("pml", "pml_error"), "without cos(b), and multiplied by it"),
    "cosb": Convention("nocosb", ("pml", "pml_error"), "with cos(b)"),
}
NO_COSINE = {"pmra": "nocosdec", "pml": "nocosb"}


@dataclass(frozen=True)
class Choice:
    """Where a role's numbers come from."""

    role: str
    name: str
    index: int | None  # None for one number given for all stars
    unit: str = ""
    unit_source: str = "assumed"  # or "as given", by the user; "from the file"; "as for ROLE"
    constant: float = 0.0
    named: bool = False  # by the user
    words: frozenset[str] = frozenset()  # the conventions that the user states, such as "gsr"
    note: str = ""  # for the report: why this column, and which were passed over

    def __str__(self) -> str:
        return quoted(self.name)

    @property
    def believed(self) -> bool:
        """Whether the user stated the unit."""
        return self.unit_source == "as given"

    @property
    def size(self) -> float:
        """The unit, in the library's."""
        kind = KINDS[self.role]
        if self.role == "weight" or (kind == "number" and self.unit != "%"):
            return 1.0
        if self.role == "distance_error" and self.unit == "%":
            return 0.01
        if (size := unit_size(self.unit or library_unit(kind), kind)) is not None:
            return size
        remedy = f"State its unit, as in {self.option(library_unit(kind))}"
        if self.unit.replace(" ", "").lower().endswith(("/h", "h-1")):
            remedy = f"Put in the value of 1/h, as in {self.option('1.43kpc')} for kpc/h with h = 0.7"
        raise InputError(
            f"Column {self} is taken as {self.role}, but its unit {quoted(self.unit)} cannot be converted to "
            f"{library_unit(kind)}. {remedy}, or name another column."
        )

    def in_unit(self, unit: str) -> "Choice":
        """With a unit that the user states, if any."""
        return replace(self, unit=unit, unit_source="as given") if unit else self

    def option(self, unit: str = "") -> str:
        """The option that picks this column, ready to paste into a shell. It keeps what the user stated."""
        name = self.name if self.name.isprintable() else key(self.name)
        if self.believed:
            unit = unit or self.unit
        parts = filter(None, [name, unit, *sorted(self.words)])
        return "--column " + shlex.quote(f"{self.role}={':'.join(parts)}")


def column_as(role: str, table: RawTable, index: int) -> Choice:
    """A column in a role, with the unit that the file or its name states."""
    unit = table.unit(index) or meaning(table.bare_names[index])[1]
    return Choice(role, table.names[index], index, unit, "from the file" if unit else "assumed")


def convert(choice: Choice, column: Column) -> tuple[Choice, list[float]]:
    """Put a column in the library's units, in place. Return it with its unit, and the placeholders found."""
    if column.notations - {"decimal"}:
        choice = _with_sexagesimal_unit(choice, column)
    placeholders = blank_placeholders(column.values, choice.role, choice.size)
    column.values *= choice.size
    return choice, placeholders


def look_at(table: RawTable, choice: Choice) -> Array | None:
    """A candidate's values in the library's units; None for text, or for another kind of unit."""
    stored = None if choice.index is None else table.numbers(choice.index)
    if stored is None:
        return None
    column = replace(stored, values=stored.values.copy())
    try:
        convert(choice, column)
    except InputError:
        return None
    return column.values


def _with_sexagesimal_unit(choice: Choice, column: Column) -> Choice:
    """By custom, a right ascension such as 12:34:56 is in hours, and any other angle in degrees."""
    if KINDS[choice.role] != "angle":
        raise InputError(
            f"Column {choice} is taken as {choice.role}, but has cells of several numbers, like 12:34 or "
            "12 34. Write one plain number in each."
        )
    if choice.role == "ra" and len(column.notations) > 1:
        raise InputError(
            f"Column {choice} mixes ways of writing an angle, so that hours cannot be told from degrees. "
            "Write them all one way."
        )
    customary = choice.role == "ra" and "unmarked" in column.notations and not np.any(column.values > 24)
    unit = "hourangle" if customary or "hours" in column.notations else "deg"
    return choice if choice.believed else replace(choice, unit=unit, unit_source="sexagesimal")


def split_words(columns: Mapping[str, str]) -> tuple[dict[str, str], dict[str, frozenset[str]]]:
    """The user's choices without their words, and the words. A frame holds for both proper motions."""
    choices = {}
    words = {}
    for role, text in columns.items():
        name, *parts = text.split(":")
        words[role] = frozenset(part.strip().lower() for part in parts if part.strip().lower() in WORDS)
        units = [part for part in parts if part.strip().lower() not in WORDS]
        choices[role] = ":".join([name, *units]) or ":"
        for word in words[role]:
            if role not in WORDS[word].roles:
                roles = " or ".join(WORDS[word].roles)
                raise InputError(f":{word} does not apply to {role}. Give it for {roles}.")
    frame = frozenset(word for role in MOTIONS for word in words.get(role, ()) if word in ("gsr", "helio"))
    words |= {role: words.get(role, frozenset()) | frame for role in MOTIONS}
    for role, stated in words.items():
        for word in sorted(stated):
            if WORDS[word].opposite in stated:
                raise InputError(f"{role} cannot be both :{word} and :{WORDS[word].opposite}. Give one.")
    return choices, words
