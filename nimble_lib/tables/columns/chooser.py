"""The columns that could play each role: the user's choice, or else those with a known name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import cache

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.tables import aliases
from nimble_lib.tables.aliases import (
    KINDS,
    PHASE_SPACE,
    error_keys,
    key,
    labelled_meaning,
    meaning,
    role_keys,
)
from nimble_lib.tables.cells import parse_cell, quoted
from nimble_lib.tables.columns.choice import MOTIONS, Choice, column_as, look_at
from nimble_lib.tables.columns.error_columns import as_sigma, find_sides, from_sides, is_dispersion, stems_of
from nimble_lib.tables.columns.lookalikes import SIZES, g_band, looks_like
from nimble_lib.tables.columns.releases import (
    MOTION_ROLES,
    NEARLY_AS_FULL,
    UNLABELLED,
    Releases,
    choose_release,
)
from nimble_lib.tables.formats.raw import RawTable
from nimble_lib.tables.known_surveys import PREFERRED
from nimble_lib.tables.unit_names import library_unit

# Among several candidates, each of these takes the one from the same catalogue as its leader.
LEADERS = {"dec": "ra", "b": "l", "pmdec": "pmra", "pmb": "pml", "pmra_pmdec_corr": "pmra"}
LEADERS |= {"pml_pmb_corr": "pml", "phot_g_mean_mag": "pmra"}
SAME_ANGLE = 0.003  # degrees: catalogues differ by less, even between epochs
AGREEING = 0.99  # of the rows


class Chooser:
    """Matches a table's columns to roles. The user's choices come first, then the aliases."""

    def __init__(self, table: RawTable, columns: Mapping[str, str]) -> None:
        self.table, self.names, self.bare = table, table.names, table.bare_names
        self.keys = [key(name) for name in self.bare]
        self.roles = ["" if k in table.spent else meaning(name)[0] for k, name in enumerate(self.bare)]
        self.flags = {k: flag for k, name in enumerate(self.bare) if (flag := aliases.known_flag(name))}
        self.labels = {
            label: [self.keys.index(key(name)) for name in names if key(name) in self.keys]
            for label, names in aliases.LABELS.items()
        }
        magnitudes = [k for k, role in enumerate(self.roles) if role == "phot_g_mean_mag"]
        self.other_bands = [k for k in magnitudes if g_band(self.bare[k], self.bare) == "other"]
        for index in self.other_bands:
            self.roles[index] = ""
        if "alpha" in self.keys and self.roles.count("ra") > 1:  # the abundance of the alpha elements
            self.roles[self.keys.index("alpha")] = ""
        if "radial_velocity" not in self.roles:  # Gaia has few velocities in the halo, so any other leads
            for index, name in enumerate(self.keys):
                self.roles[index] = self.roles[index] or labelled_meaning(name, ["radial_velocity"])[0]
        if table.headerless and len(self.names) == 6 and set(columns) <= set(PHASE_SPACE):
            self.roles = list(PHASE_SPACE)
        self.candidates, self.values = cache(self._candidates), cache(lambda choice: look_at(table, choice))
        self.waived = {role for role, text in columns.items() if text.lower() == "none"}
        self.pairs: dict[str, tuple[list[int], str]] = {}  # errors given as LOWER,UPPER, and their unit
        self.given = {
            role: self._parse(role, text) for role, text in columns.items() if role not in self.waived
        }
        for first, *others in (PHASE_SPACE[:3], PHASE_SPACE[3:]):  # naming an N × 3 array names all three
            if first in self.given and (name := self.given[first].name).endswith(".x"):
                unit = self.given[first].unit if self.given[first].believed else ""
                for role in set(others) - set(self.given):
                    self.given[role] = self._parse(role, f"{name.removesuffix('.x')}:{unit}")
        self.releases = self._keep_one_release()

    def _keep_one_release(self) -> Releases:
        """Take their roles from the proper motions of every release but one."""
        if self.waived & set(MOTIONS):
            return Releases([UNLABELLED] * len(self.names))
        releases = choose_release(self.table, self.roles, self.given)
        for index in releases.passed_over:
            if self.roles[index] in MOTION_ROLES:
                self.roles[index] = "another release"
        return releases

    def _find(self, role: str, name: str) -> list[int]:
        full = [key(f"{self.table.parts.get(k, '')}.{bare}") for k, bare in enumerate(self.bare)]
        for wanted, labels in (
            (name, self.table.headings),
            (name, self.names),
            (name, self.bare),
            (f"{name}.{role[-1]}", self.names),
            (key(name) or None, self.keys),
            (key(name) or None, full),
            (key(name) + role[-1] if role in PHASE_SPACE else None, full),
        ):
            if found := [index for index, label in enumerate(labels) if label == wanted]:
                return [index for index in found if index not in self.table.spent] or found
        return []

    def _parse(self, role: str, text: str) -> Choice:
        name, unit = text.strip(), ""
        if ":" in name and name not in self.table.headings:
            name, unit = (part.strip() for part in name.rsplit(":", 1))
        found = self._find(role, name) if name else [k for k, known in enumerate(self.roles) if known == role]
        may_be_number = role.endswith(("_error", "_corr")) or role == "extinction"
        number = parse_cell(name.removesuffix("%")) if may_be_number else None
        if number and number[1] == "decimal" and name not in self.names:
            unit = "%" if name.endswith("%") else unit or library_unit(KINDS[role])
            return Choice(role, name, None, unit, "as given", number[0], named=True)
        if role.endswith("_error") and name not in self.names:
            sides = [self._find(role, side.strip()) for side in name.split(",")]
            if [len(side) for side in sides] == [1, 1]:
                self.pairs[role] = [side[0] for side in sides], unit
                return Choice(role, name, None, named=True)  # made once its value is known
        if not found:
            close = get_close_matches(name, self.names, 3)
            raise InputError(
                f"There is no column {quoted(name)} for {role}. Check the name in --column {role}=NAME. "
                + (f"Did you mean {' or '.join(map(quoted, close))}?" if close else self.listing())
            )
        options = [column_as(role, self.table, index) for index in found]
        if len({option.name for option in options}) < len(options):
            raise InputError(
                f"{len(found)} columns are called {quoted(name)}. Rename the one that is {role}."
            )
        if len(options := self._merge(options)) > 1:
            raise InputError(self.describe_options(options))
        return replace(options[0], named=True).in_unit(unit)

    def listing(self) -> str:
        names = [name for name in self.names if not aliases.ABUNDANCE.match(name)][:25]
        more = f" and {len(self.names) - len(names)} more" * (len(self.names) > len(names))
        return f"The table has {', '.join(map(quoted, names)) or 'no columns'}{more}."

    def _named(self, role: str) -> list[int]:
        """The columns that have one of a role's names, and that the user has given no other role."""
        taken = {choice.index for choice in self.given.values()}
        roles = {role, "pm_corr"} if role.endswith("_corr") and role not in self.roles else {role}
        return [index for index, known in enumerate(self.roles) if known in roles and index not in taken]

    def _candidates(self, role: str) -> list[Choice]:
        """One, if the table leaves no doubt. Any that it passes over are named in its note."""
        if role in self.waived or (role == "extinction" and role not in self.given):
            return []
        if role.endswith("_error"):
            values = self.candidates(role.removesuffix("_error"))
            if len(values) == 1:
                return self._errors(values[0])
        if role in self.given:
            return [self.given[role]]
        options = [column_as(role, self.table, index) for index in self._named(role)]
        if len(options) < 2:
            return options
        return self._of_one_release(self._merge(self._follow(options)))

    def _of_one_release(self, options: list[Choice]) -> list[Choice]:
        """Of positions or magnitudes from several releases: the table's own, or else the newest."""
        releases = [self.releases.numbers[option.index or 0] for option in options]
        if len(options) < 2 or len(set(releases)) < len(options) or options[0].role not in aliases.FROM_GAIA:
            return options
        best = options[releases.index(UNLABELLED if UNLABELLED in releases else max(releases))]
        if not self._nearly_fullest(best, options):
            return options
        others = " or ".join(str(option) for option in options if option is not best)
        return [replace(best, note=f"{best} is used, and not {others}, which is from another release.")]

    def _nearly_fullest(self, option: Choice, options: Sequence[Choice]) -> bool:
        return self.count(option) >= NEARLY_AS_FULL * max(map(self.count, options))

    def _follow(self, options: list[Choice]) -> list[Choice]:
        """Keep the columns of one catalogue together, and prefer a measurement to a copy without errors."""
        role, kept, reason = options[0].role, options, ""
        leaders = self.candidates(LEADERS[role]) if role in LEADERS else []
        if preferred := [c for c in options if self.keys[c.index or 0] in map(key, PREFERRED)]:
            kept = [c for c in preferred if self._nearly_fullest(c, options)]
            reason = "it is its survey's best value"
        elif len(leaders) == 1 and (lead := leaders[0].index) is not None:
            depth = 1 if role == "phot_g_mean_mag" else 2
            kept = [c for c in options if self._origin(c.index)[:depth] == self._origin(lead)[:depth]]
            reason = f"it goes with {leaders[0]}"
        elif f"{role}_error" in KINDS and len({self.keys[c.index or 0] for c in options}) == 1:
            kept, reason = [c for c in options if self._own_errors(c, beside=True)], "it has errors beside it"
        if len(kept) != 1 or not reason:
            return options
        others = " or ".join(str(c) for c in options if c is not kept[0])
        return [replace(kept[0], note=f"{kept[0]} is used, and not {others}: {reason}.")]

    def _origin(self, index: int | None) -> tuple[str, str]:
        """A column's part of the file, and the catalogue that its name mentions."""
        label = re.search(r"gaia(e?dr\d)?|dr\d|^target|^plug", self.keys[index or 0])
        return self.table.parts.get(index or 0, ""), label[0] if label else ""

    def _merge(self, options: list[Choice]) -> list[Choice]:
        """The fullest candidate alone, if the others only repeat its values."""
        if len(options) < 2 or len({option.name for option in options}) < len(options):
            return options
        columns = [values for option in options if (values := self.values(option)) is not None]
        if len(columns) < len(options) or len(set(map(len, columns))) > 1:
            return options
        role = options[0].role
        present = [np.isfinite(values) & (values != 0) for values in columns]
        errors = [f"{role}_error" in KINDS and bool(self._own_errors(option)) for option in options]
        best = max(range(len(options)), key=lambda k: (present[k].sum(), errors[k]))
        tolerance = SAME_ANGLE if KINDS[role] == "angle" else 1e-5 * np.abs(columns[best])
        for values, has in zip(columns, present, strict=True):
            if np.sum(np.abs(values - columns[best]) <= tolerance, where=has) < AGREEING * has.sum():
                return options
        others = " or ".join(str(option) for k, option in enumerate(options) if k != best)
        note = f"{options[best]} is used, and not {others}, which adds no other values."
        return [replace(options[best], note=note)]

    def _own_errors(self, value: Choice, beside: bool = False) -> list[int]:
        """The columns named as this one's error: those in its own part of the file, if there are any."""
        names = self._error_names(self.keys[value.index or 0])
        found = [k for k, name in enumerate(self.keys) if name in names]
        near = [k for k in found if self._origin(k)[0] == self._origin(value.index)[0]]
        return near if near or beside or self.keys.count(self.keys[value.index or 0]) > 1 else found

    def _error_names(self, name: str) -> list[str]:
        """The keys that a column's error may have. That of v0_mean may be v0_std, if there is no v0."""
        stem = re.sub("(mean|median)$", "", name)
        return error_keys(name) + ([] if stem in self.keys or not stem else error_keys(stem))

    def _errors(self, value: Choice) -> list[Choice]:
        """An error named after its value is the one. One named after another column is that column's."""
        role, name = f"{value.role}_error", self.bare[value.index or 0]
        if role in self.pairs:
            sides, unit = self.pairs[role]
            return [replace(from_sides(self.table, value, sides), named=True).in_unit(unit)]
        if role in self.given:
            return [as_sigma(self.table, value, self.given[role])]
        taken = {choice.index for choice in self.given.values()}
        claimed = {error for other in self.keys for error in self._error_names(other)}
        # A name that no column has may still lend itself to the errors, as dist does beside distance.
        spare = set(role_keys(value.role)) - set(self.keys)
        searches = (
            ([k for k in self._own_errors(value) if k not in taken], stems_of(name, value.role)),
            ([k for k in self._named(role) if self.keys[k] not in claimed], spare),
        )
        free = ["" if k in self.table.spent or k in taken else name for k, name in enumerate(self.bare)]
        doubtful: list[int] = []
        lone: list[int] = []
        for singles, stems in searches:
            lower, upper = (self._nearest(side, value) for side in find_sides(free, stems, value.role))
            singles = [k for k in singles if k not in lower + upper]
            spreads = [k for k in singles if is_dispersion(self.bare[k])]
            doubtful += [k for k in spreads if not self._has_errors(k)]
            if singles := [k for k in singles if k not in spreads]:
                return self._merge([column_as(role, self.table, k) for k in singles])
            if len(lower) == len(upper) == 1:
                return [from_sides(self.table, value, lower + upper)]
            if lower and upper:
                return [column_as(role, self.table, k) for k in lower + upper]
            lone = lone or lower + upper
        inverse = [
            k for k, other in enumerate(free) if key(other) in (f"{key(name)}ivar", f"ivar{key(name)}")
        ]
        if len(inverse := self._nearest(inverse, value)) == 1:
            return [as_sigma(self.table, value, column_as(role, self.table, inverse[0]))]
        # Seldom is a spread given for anything but a velocity.
        if len(lone) == 1 and (not doubtful or value.role == "radial_velocity"):
            return [from_sides(self.table, value, lone)]
        return [column_as(role, self.table, k) for k in doubtful]

    def _nearest(self, indices: list[int], value: Choice) -> list[int]:
        return [k for k in indices if self._origin(k)[0] == self._origin(value.index)[0]] or indices

    def _has_errors(self, index: int) -> bool:
        """A column with errors of its own is a measurement, and no error."""
        sides = find_sides(self.bare, [self.keys[index]], "radial_velocity")
        return any(sides) or not set(self.keys).isdisjoint(error_keys(self.keys[index]))

    def has(self, *roles: str) -> bool:
        return all(role in self.given or self.candidates(role) for role in roles)

    def best(self, options: Sequence[Sequence[str]]) -> Sequence[str]:
        """The set of roles that the user named, or else the first that is most nearly there."""
        return max(
            options, key=lambda roles: (any(r in self.given for r in roles), sum(map(self.has, roles)))
        )

    def count(self, choice: Choice) -> int:
        """How many values a column holds."""
        values = self.values(choice)
        return 0 if values is None else int(np.sum(np.abs(values) > 0))

    def lookalikes(self, role: str) -> list[Choice]:
        """The columns without a known name that might play a role, by their name, unit and values."""
        spare = [k for k, known in enumerate(self.roles) if known in ("", "extinction")]
        alike = [k for k in spare if looks_like(self.bare[k], role)]
        return [choice for k in alike if self._could_be(choice := column_as(role, self.table, k))]

    def _could_be(self, choice: Choice) -> bool:
        if (values := self.values(choice)) is None:
            return False
        if (role := choice.role.removesuffix("_error")) != choice.role:  # but not another column's error
            owners = {
                k for k, name in enumerate(self.keys) if self.keys[choice.index or 0] in error_keys(name)
            }
            return not owners or any(
                c.index in owners for c in self.candidates(role) or self.lookalikes(role)
            )
        low, high = SIZES.get(role, (0, np.inf))
        return not self.count(choice) or low <= np.median(np.abs(values[np.abs(values) > 0])) <= high

    def describe_options(self, options: Sequence[Choice]) -> str:
        """Put a choice to the user. The example is the column that has most values."""
        counts = [self.count(option) for option in options[:5]]
        filled = (
            f" They hold {' and '.join(f'{n:,}' for n in counts)} values." if len(set(counts)) > 1 else ""
        )
        example = options[counts.index(max(counts))]
        remedy = f"Choose one, as in {example.option()}"
        if [option.name for option in options].count(example.name) > 1:
            remedy = "Rename or remove all but one"
        return (
            f"Columns {' and '.join(map(str, options[:5]))} could each be {example.role}.{filled} {remedy}."
        )
