"""The columns of a table that gives a quantity against radius: a rotation curve, or enclosed masses."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import key
from nimble_lib.tables.cells import parse_cell, quoted
from nimble_lib.tables.formats.raw import RawTable

# The words of which headings are made, without case or punctuation.
RADIUS = "r(ad|adius|gc|gal|g|cyl|mean)?|galactocentric(radius|distance)"
ERROR = "(e|d|delta|errs?|errors?|unc|uncertainty|sig|sigma|σ|std(dev)?|standard(deviation|error))"
LOWER = "(minus|m|lo|low|lower|down|neg|16)"
UPPER = "(plus|p|hi|high|up|upper|pos|84)"
UNIT_ENDINGS = {"": "", "kpc": "kpc", "pc": "pc", "kms": "km/s", "msun": "Msun", "percent": "%", "pct": "%"}
UNIT_ENDINGS |= dict.fromkeys(("frac", "fraction", "rel"), "fraction")
SHARES = {"%": 0.01, "percent": 0.01, "fraction": 1.0}  # the units of an error that is a share of its value
LONGEST_HEADING = 40  # characters


@dataclass(frozen=True)
class Cells:
    """A role's numbers, as the table or the user wrote them."""

    values: Array  # (1, N), or (2, N) for the two sides of an error
    unit: str  # empty if none is stated
    label: str  # for messages


class ProfileColumns:
    """Finds each role's columns by their headings, or by the user's --column.

    `roles` gives the pattern of each role's headings: the radius first, then the value, and then its errors.
    """

    def __init__(self, table: RawTable, roles: Mapping[str, str], columns: Mapping[str, str]) -> None:
        self.table = table
        self.roles = roles
        self.columns = columns
        self.names = table.names
        self.keys = [key(name) for name in self.names]
        self.error_roles = list(roles)[2:]
        self.used: set[int] = set()
        self.rows = 0

    def read(self, role: str) -> Cells:
        """The numbers of a role that the table must have. The radius is read first."""
        cells = self.read_if_present(role)
        if cells is None:
            raise InputError(f"It needs a column called {role}, or --column {role}=NAME. {self._listing()}")
        return cells

    def read_if_present(self, role: str) -> Cells | None:
        given, _, unit = str(self.columns.get(role, "")).strip().partition(":")
        number = parse_cell("0" if given.lower() == "none" else given.removesuffix("%"))
        if role in self.error_roles and number and number[1]:
            unit = "%" if given.endswith("%") else unit
            return Cells(np.full((1, self.rows), number[0]), unit, given)
        found = self._named(role, given) if given else self._recognised(role)
        if not found:
            return None
        if len(found) > 1 and not self._are_two_sides(role, found, bool(given)):
            raise InputError(
                f"Columns {self._label(found)} could each be {role}. Choose with --column {role}=NAME."
            )
        values = np.array([column.values for column in self.table.load(found)])
        self.used.update(found)
        self.rows = values.shape[1]
        unit = unit or self.table.unit(found[0]) or self._meaning(self.names[found[0]])[1]
        return Cells(values, unit, self._label(found))

    def _meaning(self, name: str) -> tuple[str, str]:
        """The first role that a heading suggests, and the unit that it ends in. Either may be empty."""
        spelt = key(re.sub(r"^-|-(?=_|$)", "minus", name.replace("+", "plus")))
        if len(spelt) < LONGEST_HEADING:
            for role, pattern in self.roles.items():
                for ending, unit in UNIT_ENDINGS.items():
                    if spelt.endswith(ending) and re.fullmatch(pattern, spelt.removesuffix(ending)):
                        return role, unit
        return "", ""

    def _named(self, role: str, given: str) -> list[int]:
        found = []
        for name in map(str.strip, given.split(",")):
            if key(name) not in self.keys:
                raise InputError(f"There is no column {quoted(name)} for {role}. {self._listing()}")
            found.append(self.names.index(name) if name in self.names else self.keys.index(key(name)))
        return found

    def _recognised(self, role: str) -> list[int]:
        if self.keys.count(key(role)) == 1 and not role.endswith("_error"):
            return [self.keys.index(key(role))]
        spare = [index for index in range(len(self.names)) if index not in self.used]
        found = [index for index in spare if self._meaning(self.names[index])[0] == role]
        if self._are_two_sides(role, found, named=False):
            return found
        # In a table of stars, e_V is the error of the velocity, and e_d that of the distance.
        value_pattern = list(self.roles.values())[1]
        of_the_value = [index for index in found if re.search(value_pattern, self.keys[index])]
        return of_the_value or found

    def _are_two_sides(self, role: str, found: list[int], named: bool) -> bool:
        stems = {re.sub(f"{LOWER}|{UPPER}", "", self.keys[index]) for index in found}
        return role in self.error_roles and len(found) == 2 and (named or len(stems) == 1)

    def _label(self, indices: list[int]) -> str:
        return " and ".join(quoted(self.names[index]) for index in indices)

    def _listing(self) -> str:
        return f"It has {', '.join(map(quoted, self.names[:25]))}."


def one_sigma(sides: Array, value: Array) -> Array:
    """(N,): an error from one column, from its two sides, or from the two ends of an interval."""
    if len(sides) == 1:
        return sides[0]
    known = np.isfinite(sides).all(axis=0) & np.isfinite(value)
    bracketed = np.ptp(np.sign(sides - value), axis=0) > 0
    return np.abs(sides - value if bracketed[known].all() else sides).mean(axis=0)


def names_in(columns: Mapping[str, str]) -> list[str]:
    """The headings that the user's --column options mention."""
    return [part for text in columns.values() for part in re.split("[:,]", str(text))]


def name_of(source: Any, in_memory: str) -> str:
    """What messages call a table: its file's name, if it has one."""
    return Path(source).name if isinstance(source, str | os.PathLike) else in_memory
