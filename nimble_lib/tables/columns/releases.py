"""A table that has proper motions from several of Gaia's releases. They are never mixed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.tables.aliases import key
from nimble_lib.tables.columns.choice import MOTIONS, Choice, column_as, look_at
from nimble_lib.tables.formats.raw import RawTable

MOTION_ERRORS = tuple(f"{role}_error" for role in MOTIONS)
MOTION_ROLES = (*MOTIONS, *MOTION_ERRORS, "pmra_pmdec_corr", "pml_pmb_corr", "pm_corr")
UNLABELLED = 0  # the release of a column whose name does not state one
NEARLY_AS_FULL = 0.8  # of the fullest release's values: with fewer, the user must choose
SAME_ERROR = 0.05  # in the logarithm: errors this alike do not tell which release is better


@dataclass(frozen=True)
class Releases:
    """Which release of each column the table states, and which is used."""

    numbers: Sequence[int]  # for each column; EDR3 is DR3, whose astrometry it shares
    passed_over: set[int] = field(default_factory=set)  # the columns of the releases that are not used
    note: str = ""  # for the report


def release_in(name: str) -> int:
    """4 for gaiadr4_pmra or pmra_DR4."""
    found = re.search(r"dr([1-5])(?!\d)", key(name))
    return int(found[1]) if found else UNLABELLED


def _describe(release: int) -> str:
    return "the columns that name no release" if release == UNLABELLED else f"DR{release}"


def choose_release(table: RawTable, roles: Sequence[str], given: Mapping[str, Choice]) -> Releases:
    """The release of any column that the user named; or else that with the smallest errors, or the newest."""
    numbers = [
        release_in(name) or release_in(table.parts.get(index, ""))
        for index, name in enumerate(table.bare_names)
    ]
    named = [choice for role, choice in given.items() if role in MOTION_ROLES and choice.index is not None]
    columns = {index: role for index, role in enumerate(roles) if role in MOTION_ROLES}
    offered = {numbers[index] for index, role in columns.items() if role in MOTIONS}
    # Beside one labelled set of values, an unlabelled error can only belong to that set.
    rivals = {numbers[index] for index in columns} - {UNLABELLED} | offered
    wanted = {
        numbers[index]: choice
        for choice in named
        if numbers[index := choice.index or 0] != UNLABELLED or (index in columns and UNLABELLED in offered)
    }
    if len(wanted) > 1:
        one, other = list(wanted.values())[:2]
        raise InputError(
            f"--column takes {one} and {other} from different releases, but the proper motions, their errors "
            "and their correlation come from one solution. Name only pmra: its release gives the rest."
        )
    if not wanted and (len(rivals) < 2 or not offered or any(choice.role in MOTIONS for choice in named)):
        return Releases(numbers)
    if wanted:
        (chosen,) = wanted
        reason = "--column names it"
    else:
        chosen, reason = _best_release(table, columns, numbers, offered)
    others = rivals - {chosen}
    passed_over = {index for index, number in enumerate(numbers) if number in others}
    passed_over -= {choice.index for choice in named}
    if not others:
        return Releases(numbers)
    unused = " or ".join(map(_describe, sorted(others)))
    return Releases(
        numbers, passed_over, f"The proper motions are from {_describe(chosen)}, and not {unused}: {reason}."
    )


def _best_release(
    table: RawTable, columns: Mapping[int, str], numbers: Sequence[int], offered: set[int]
) -> tuple[int, str]:
    def first(release: int, roles: Sequence[str]) -> Choice | None:
        found = (index for index, role in columns.items() if role in roles and numbers[index] == release)
        index = next(found, None)
        return None if index is None else column_as(columns[index], table, index)

    def sizes(choice: Choice | None) -> np.ndarray:
        values = None if choice is None else look_at(table, choice)
        return np.empty(0) if values is None else np.abs(values[np.abs(values) > 0])

    motions = {release: first(release, ("pmra", "pml")) or first(release, MOTIONS) for release in offered}
    counts = {release: len(sizes(choice)) for release, choice in motions.items()}
    errors = {release: sizes(first(release, MOTION_ERRORS)) for release in offered}
    log_errors = {release: np.log(np.median(found)) for release, found in errors.items() if len(found)}
    precise = [
        release for release, size in log_errors.items() if size < min(log_errors.values()) + SAME_ERROR
    ]
    filled = [release for release in offered if counts[release]]
    best = max(precise or filled or offered)
    fullest = max(offered, key=counts.__getitem__)
    if counts[best] < NEARLY_AS_FULL * counts[fullest]:
        options = " or ".join(choice.option() for choice in (motions[best], motions[fullest]) if choice)
        raise InputError(
            f"The table has proper motions for {counts[best]:,} stars from {_describe(best)}, and for "
            f"{counts[fullest]:,} from {_describe(fullest)}. Releases are never mixed, so choose one with "
            f"{options}"
        )
    return best, "its errors are the smallest" if len(precise) == 1 else "it is the newest"
