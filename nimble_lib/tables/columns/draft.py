"""A table while it is read: what the steps hand on to each other, and their account of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.findings import Finding, Severity
from nimble_lib.core.units import Array
from nimble_lib.survey.selection import Survey
from nimble_lib.tables.columns.choice import Choice
from nimble_lib.tables.columns.chooser import Chooser

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Cut:
    """One of the parts that `and` joins in a --where."""

    text: str  # the whole condition
    names: list[str]  # the columns that it compares
    numbers: list[float]  # and what with
    fails: Mask
    kinds: dict[str, str] = field(default_factory=dict)  # what it is found to select on, and the evidence


class Draft:
    """Every row of the table stays in `values` and `stars`. Those that will not be fitted leave `keep`."""

    def __init__(
        self,
        chooser: Chooser,
        choices: dict[str, Choice],
        values: dict[str, Array],
        stars: Particles | Catalogue,
        survey: Survey,
    ) -> None:
        self.chooser, self.choices, self.values = chooser, choices, values
        self.stars, self.survey = stars, survey
        self.wanted = np.ones(len(stars), dtype=bool)  # by the user's cuts
        self.usable = self.wanted.copy()  # with all that a fit needs, wanted or not
        self.keep = self.wanted.copy()
        self.cuts: list[Cut] = []
        self.report: list[str] = []
        self.drops: list[str] = []
        self.findings: list[Finding] = []
        self.metallicity: Array | None = None
        self.identifier: tuple[str, NDArray[np.str_]] | None = None

    def warn(
        self, code: str, message: str, remedy: str, severity: Severity = "warning", **numbers: Any
    ) -> None:
        figures = {name: float(number) for name, number in numbers.items()}
        self.findings.append(Finding(code, message, remedy, severity, figures))

    def drop(self, unusable: Any, reason: str) -> int:
        """Drop these rows, and return how many of them had been kept until now."""
        rows = np.flatnonzero(unusable & self.keep)
        self.usable &= ~unusable
        if len(rows):
            self.keep[rows] = False
            self.drops.append(f"{len(rows):,} {reason} (the first is row {rows[0] + 1:,})")
        return len(rows)

    def names(self, *roles: str) -> str:
        """The columns of those of these roles that the table has, for a message."""
        return " and ".join(str(self.choices[role]) for role in roles if role in self.choices)


def thinned(rows: Mask, most: int) -> NDArray[np.intp]:
    """At most so many of these rows, evenly spaced."""
    return np.flatnonzero(rows)[:: rows.sum() // most + 1]
