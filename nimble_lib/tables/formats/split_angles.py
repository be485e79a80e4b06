"""Positions in up to seven columns, as journals print them: RAh RAm RAs DE- DEd DEm DEs."""

import re
from functools import partial

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import key, meaning
from nimble_lib.tables.cells import plain, quoted
from nimble_lib.tables.formats.raw import Formula, RawTable

STEMS = {"ra": r"ra(j?2000)?", "dec": r"de(cl?)?(j?2000)?"}
HOURS = r"hh?|hrs?|hours?"
DEGREES = r"dd?|degs?|degrees?"
MINUTES = r"mm?|am|(arc)?min(ute)?s?"
SECONDS = r"ss?|as|(arc)?sec(ond)?s?"
# Whether each way of writing a sign means south.
SIGNS = dict.fromkeys(("-", "-1", "-1.0", "s"), True)
SIGNS |= dict.fromkeys(("+", "", "1", "+1", "1.0", "n"), False)


def join_split_angles(table: RawTable) -> None:
    """Add the columns RA and DE, in degrees, unless the table has the same angle whole."""
    names = table.bare_names
    # RA(h) RA(m) RA(s) differ only in their units.
    keys = [key(table.headings[k] if names.count(name) > 1 else name) for k, name in enumerate(names)]

    def find(role: str, ending: str) -> list[int]:
        """The column with the shortest such name, if any: DEd, and not DEdeg."""
        pattern = re.compile(f"{STEMS[role]}({ending})(j?2000)?")
        return sorted(
            (k for k, name in enumerate(keys) if pattern.fullmatch(name)), key=lambda k: len(keys[k])
        )[:1]

    wholes = {"ra": find("ra", HOURS) or find("ra", DEGREES), "dec": find("dec", DEGREES)}
    both = all(wholes[role] and find(role, MINUTES) for role in STEMS)
    for role, label in (("ra", "RA"), ("dec", "DE")):
        sources = wholes[role] + find(role, MINUTES) + find(role, SECONDS)
        # Without seconds, dec_min beside dec_deg may be a minimum.
        if not (both or len(sources) == 3):
            continue
        signs = [k for k, name in enumerate(names) if role == "dec" and _is_sign(name)]
        if role == "dec" and not signs and _holds_signs(table, sources[0] - 1):
            signs = [sources[0] - 1]
        table.spent |= {*sources, *signs}
        if not any(meaning(name)[0] == role and k not in table.spent for k, name in enumerate(names)):
            degrees = 15.0 if role == "ra" and find("ra", HOURS) else 1.0
            table.derive(label, "deg", Formula(sources, partial(_angle, table, sources, signs[:1], degrees)))


def _is_sign(name: str) -> bool:
    marked = name.endswith(("-", "+", "±")) and re.fullmatch(STEMS["dec"], key(name))
    return bool(marked or re.fullmatch(f"({STEMS['dec']})?si?gn|si?gn{STEMS['dec']}", key(name)))


def _holds_signs(table: RawTable, index: int) -> bool:
    """The column before the degrees is their sign, whatever its name, if it holds nothing else."""
    if index < 0 or index in table.spent:
        return False
    marks = {plain(mark).lower() for mark in np.unique(table.labels(index)).tolist()}
    return bool(marks) and marks <= SIGNS.keys()


def _angle(table: RawTable, sources: list[int], signs: list[int], degrees: float, *parts: Array) -> Array:
    """The sign may have a column, or stand before the first part that is not zero, or before -00."""
    for order, (index, values) in enumerate(zip(sources, parts, strict=True)):
        beyond = np.zeros(len(values), dtype=bool)
        if order > 0:
            beyond |= np.abs(values) > 60
        if order < len(parts) - 1:  # only the last part has a fraction
            beyond |= values % 1 > 0
        beyond &= np.abs(values) < 99  # larger values are placeholders
        if beyond.any():
            raise InputError(
                f"Column {quoted(table.names[index])} is taken as a part of a sexagesimal angle, but row "
                f"{beyond.argmax() + 1:,} holds {values[beyond][0]:g}. Correct it, or check the header."
            )
    negative = np.any([np.signbit(values) for values in parts], axis=0)
    for index in signs:
        marks, rows = np.unique(table.text(index), return_inverse=True)
        if unknown := [mark for mark in marks.tolist() if plain(mark).lower() not in SIGNS]:
            raise InputError(
                f"Column {quoted(table.names[index])} is taken as the sign of the declination, but holds "
                f"{quoted(unknown[0])}. Write + or - there."
            )
        negative |= np.array([SIGNS[plain(mark).lower()] for mark in marks.tolist()], dtype=bool)[rows]
    size = np.sum([np.abs(values) / 60**power for power, values in enumerate(parts)], axis=0)
    size[np.any(np.abs(parts[1:]) > 60, axis=0)] = np.nan
    return degrees * np.where(negative, -size, size)
