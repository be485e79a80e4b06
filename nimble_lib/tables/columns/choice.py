"""The column that plays a role: its unit, its convention, and its values in the library's units."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import KINDS, key, meaning
from nimble_lib.tables.cells import Column, quoted
from nimble_lib.tables.columns.placeholders import blank_placeholders
from nimble_lib.tables.formats.raw import RawTable
from nimble_lib.tables.unit_names import library_unit, unit_size

MOTIONS = ("pmra", "pmdec", "pml", "pmb")
# A word after a name, as in radial_velocity=vlos:gsr: (its opposite, the roles that take it, what it says)
WORDS = {
    "gsr": ("helio", ("radial_velocity", *MOTIONS), "in the Galactic rest frame, and made heliocentric"),
    "helio": ("gsr", ("radial_velocity", *MOTIONS), "heliocentric"),
    "nocosdec": ("cosdec", ("pmra", "pmra_error"), "without cos(dec), and multiplied by it"),
    "cosdec": ("nocosdec", ("pmra", "pmra_error"), "with cos(dec)"),
    "nocosb": ("cosb", ("pml", "pml_error"), "without cos(b), and multiplied by it"),
    "cosb": ("nocosb", ("pml", "pml_error"), "with cos(b)"),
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
        parts = filter(None, [name, unit or self.unit * self.believed, *sorted(self.words)])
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
    if choice.index is None or (column := table.numbers(choice.index)) is None:
        return None
    try:
        convert(choice, column := replace(column, values=column.values.copy()))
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
    plain, words = {}, {}
    for role, text in columns.items():
        name, *rest = text.split(":")
        words[role] = said = frozenset(part.strip().lower() for part in rest if part.strip().lower() in WORDS)
        plain[role] = ":".join([name, *(part for part in rest if part.strip().lower() not in said)]) or ":"
        if word := next((word for word in said if role not in WORDS[word][1]), ""):
            raise InputError(f":{word} does not apply to {role}. Give it for {' or '.join(WORDS[word][1])}.")
    frame = frozenset(word for role in MOTIONS for word in words.get(role, ()) if word in ("gsr", "helio"))
    words |= {role: words.get(role, frozenset()) | frame for role in MOTIONS}
    for role, said in words.items():
        if clash := sorted(word for word in said if WORDS[word][0] in said):
            raise InputError(f"{role} cannot be both :{clash[0]} and :{WORDS[clash[0]][0]}. Give one.")
    return plain, words
