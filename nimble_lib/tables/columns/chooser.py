"""The columns that could play each role: the user's choice, or else those with a known name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import cache, partial

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.tables import aliases
from nimble_lib.tables.aliases import (
    KINDS,
    PHASE_SPACE,
    POSITIONS,
    VELOCITIES,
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

# Among several candidates for one of these roles, take the one from the catalogue of the role beside it.
LEADERS = {"dec": "ra", "b": "l", "pmdec": "pmra", "pmb": "pml", "pmra_pmdec_corr": "pmra"}
LEADERS |= {"pml_pmb_corr": "pml", "phot_g_mean_mag": "pmra"}
SAME_ANGLE = 0.003  # degrees: catalogues differ by less, even between epochs
AGREEING = 0.99  # of the rows


class Chooser:
    """Matches a table's columns to roles. The user's choices come first, then the aliases."""

    def __init__(self, table: RawTable, columns: Mapping[str, str]) -> None:
        self.table = table
        self.names = table.names
        self.bare = table.bare_names
        self.keys = [key(name) for name in self.bare]
        self.flags = {k: flag for k, name in enumerate(self.bare) if (flag := aliases.known_flag(name))}
        self.labels = {
            label: [self.keys.index(key(name)) for name in names if key(name) in self.keys]
            for label, names in aliases.LABELS.items()
        }
        self.roles = ["" if k in table.spent else meaning(name)[0] for k, name in enumerate(self.bare)]
        magnitudes = [k for k, role in enumerate(self.roles) if role == "phot_g_mean_mag"]
        self.other_bands = [k for k in magnitudes if g_band(self.bare[k], self.bare) == "other"]
        self._correct_roles(columns)
        self.candidates = cache(self._candidates)
        self.values = cache(partial(look_at, table))
        self.waived = {role for role, text in columns.items() if text.lower() == "none"}
        self.pairs: dict[str, tuple[list[int], str]] = {}  # errors given as LOWER,UPPER, and their unit
        self.given = {
            role: self._parse(role, text) for role, text in columns.items() if role not in self.waived
        }
        self._name_whole_vectors()
        self.releases = self._keep_one_release()

    def _correct_roles(self, columns: Mapping[str, str]) -> None:
        """Some names have a meaning only beside certain others."""
        for index in self.other_bands:
            self.roles[index] = ""
        if "alpha" in self.keys and self.roles.count("ra") > 1:  # the abundance of the alpha elements
            self.roles[self.keys.index("alpha")] = ""
        if "radial_velocity" not in self.roles:  # Gaia has few velocities in the halo, so any other leads
            for index, name in enumerate(self.keys):
                self.roles[index] = self.roles[index] or labelled_meaning(name, ["radial_velocity"])[0]
        if self.table.headerless and len(self.names) == 6 and set(columns) <= set(PHASE_SPACE):
            self.roles = list(PHASE_SPACE)

    def _name_whole_vectors(self) -> None:
        """Naming an N × 3 array for x, or for vx, names all three components."""
        for first, *others in (POSITIONS, VELOCITIES):
            choice = self.given.get(first)
            if choice and choice.name.endswith(".x"):
                unit = choice.unit if choice.believed else ""
                for role in set(others) - set(self.given):
                    self.given[role] = self._parse(role, f"{choice.name.removesuffix('.x')}:{unit}")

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
        """The columns that the user means by a name. An exact spelling goes before a loose one."""
        with_part = [key(f"{self.table.parts.get(k, '')}.{bare}") for k, bare in enumerate(self.bare)]
        axis = role[-1]
        for wanted, labels in (
            (name, self.table.headings),
            (name, self.names),
            (name, self.bare),
            (f"{name}.{axis}", self.names),
            (key(name) or None, self.keys),
            (key(name) or None, with_part),
            (key(name) + axis if role in PHASE_SPACE else None, with_part),
        ):
            if found := [index for index, label in enumerate(labels) if label == wanted]:
                return [index for index in found if index not in self.table.spent] or found
        return []

    def _parse(self, role: str, text: str) -> Choice:
        name = text.strip()
        unit = ""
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
        """The table's columns, for a message."""
        names = [name for name in self.names if not aliases.ABUNDANCE.match(name)][:25]
        unlisted = len(self.names) - len(names)
        more = f" and {unlisted} more" if unlisted else ""
        return f"The table has {', '.join(map(quoted, names)) or 'no columns'}{more}."

    def _named(self, role: str) -> list[int]:
        """The columns that have one of a role's names, and that the user has given no other role."""
        taken = {choice.index for choice in self.given.values()}
        roles = {role, "pm_corr"} if role.endswith("_corr") and role not in self.roles else {role}
        return [index for index, known in enumerate(self.roles) if known in roles and index not in taken]

    def _candidates(self, role: str) -> list[Choice]:
        """The columns that could play a role. If the choice is clear there is one, whose note says why."""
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
        role = options[0].role
        leaders = self.candidates(LEADERS[role]) if role in LEADERS else []
        if preferred := [option for option in options if self._key(option) in map(key, PREFERRED)]:
            kept = [option for option in preferred if self._nearly_fullest(option, options)]
            reason = "it is its survey's best value"
        elif len(leaders) == 1 and leaders[0].index is not None:
            kept = [option for option in options if self._part(option.index) == self._part(leaders[0].index)]
            if role != "phot_g_mean_mag":
                kept = [option for option in kept if self._catalogue(option) == self._catalogue(leaders[0])]
            reason = f"it goes with {leaders[0]}"
        elif f"{role}_error" in KINDS and len(set(map(self._key, options))) == 1:
            kept = [option for option in options if self._own_errors(option, beside=True)]
            reason = "it has errors beside it"
        else:
            return options
        if len(kept) != 1:
            return options
        others = " or ".join(str(option) for option in options if option is not kept[0])
        return [replace(kept[0], note=f"{kept[0]} is used, and not {others}: {reason}.")]

    def _key(self, choice: Choice) -> str:
        return self.keys[choice.index or 0]

    def _part(self, index: int | None) -> str:
        """The extension or group of the file that holds a column."""
        return self.table.parts.get(index or 0, "")

    def _catalogue(self, choice: Choice) -> str:
        """The catalogue that a column's name mentions, if any."""
        label = re.search(r"gaia(e?dr\d)?|dr\d|^target|^plug", self._key(choice))
        return label[0] if label else ""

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
        names = self._error_names(self._key(value))
        found = [k for k, name in enumerate(self.keys) if name in names]
        near = [k for k in found if self._part(k) == self._part(value.index)]
        return near if near or beside or self.keys.count(self._key(value)) > 1 else found

    def _error_names(self, name: str) -> list[str]:
        """The keys that a column's error may have. That of v0_mean may be v0_std, if there is no v0."""
        stem = re.sub("(mean|median)$", "", name)
        return error_keys(name) + ([] if stem in self.keys or not stem else error_keys(stem))

    def _errors(self, value: Choice) -> list[Choice]:
        """The columns that could be a value's error: the user's choice, or else those that are found."""
        role = f"{value.role}_error"
        if role in self.pairs:
            sides, unit = self.pairs[role]
            return [replace(from_sides(self.table, value, sides), named=True).in_unit(unit)]
        if role in self.given:
            return [as_sigma(self.table, value, self.given[role])]
        return self._search_errors(value, role)

    def _search_errors(self, value: Choice, role: str) -> list[Choice]:
        """An error named after its value comes first. One named after another column is that column's."""
        name = self.bare[value.index or 0]
        taken = {choice.index for choice in self.given.values()}
        free = ["" if k in self.table.spent or k in taken else other for k, other in enumerate(self.bare)]
        claimed = {error for other in self.keys for error in self._error_names(other)}
        own = [k for k in self._own_errors(value) if k not in taken]
        unclaimed = [k for k in self._named(role) if self.keys[k] not in claimed]
        # An error may be named after an alias that no column has, as dist_err is beside distance.
        unused_aliases = set(role_keys(value.role)) - set(self.keys)
        dispersions: list[int] = []
        one_side: list[int] = []
        for singles, stems in ((own, stems_of(name, value.role)), (unclaimed, unused_aliases)):
            lower, upper = (self._nearest(side, value) for side in find_sides(free, stems, value.role))
            singles = [k for k in singles if k not in lower + upper]
            spreads = [k for k in singles if is_dispersion(self.bare[k])]
            dispersions += [k for k in spreads if not self._has_errors(k)]
            if singles := [k for k in singles if k not in spreads]:
                return self._merge([column_as(role, self.table, k) for k in singles])
            if len(lower) == len(upper) == 1:
                return [from_sides(self.table, value, lower + upper)]
            if lower and upper:
                return [column_as(role, self.table, k) for k in lower + upper]
            one_side = one_side or lower + upper
        inverse_names = (f"{key(name)}ivar", f"ivar{key(name)}")
        inverse = self._nearest([k for k, other in enumerate(free) if key(other) in inverse_names], value)
        if len(inverse) == 1:
            return [as_sigma(self.table, value, column_as(role, self.table, inverse[0]))]
        # Only a velocity's sigma is likely to be a dispersion. Any other sigma beats one side of an error.
        if len(one_side) == 1 and (not dispersions or value.role == "radial_velocity"):
            return [from_sides(self.table, value, one_side)]
        return [column_as(role, self.table, k) for k in dispersions]

    def _nearest(self, indices: list[int], value: Choice) -> list[int]:
        """Those of these columns that are in the value's part of the file, if any are."""
        return [k for k in indices if self._part(k) == self._part(value.index)] or indices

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
        """Whether a column's values suit a role. An error must not be that of another quantity."""
        values = self.values(choice)
        if values is None:
            return False
        if choice.role.endswith("_error"):
            owners = {k for k, name in enumerate(self.keys) if self._key(choice) in error_keys(name)}
            if not owners:
                return True
            role = choice.role.removesuffix("_error")
            return any(value.index in owners for value in self.candidates(role) or self.lookalikes(role))
        low, high = SIZES.get(choice.role, (0, np.inf))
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
