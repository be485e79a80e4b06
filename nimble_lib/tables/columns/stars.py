"""The draft that the later steps work on: every row as a star, at face value, with NaN for gaps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding, Severity
from nimble_lib.core.frames import (
    equatorial_from_galactic,
    galactic_from_equatorial,
    proper_motion_rotation,
    rotate_errors,
    sky_basis,
)
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array, distance_from_modulus, modulus_from_distance
from nimble_lib.survey.selection import Survey
from nimble_lib.tables.aliases import KINDS, POSITIONS, VELOCITIES, motion_roles
from nimble_lib.tables.columns.choice import NO_COSINE, WORDS, Choice, convert, split_words
from nimble_lib.tables.columns.chooser import Chooser
from nimble_lib.tables.columns.placeholders import stray_placeholders
from nimble_lib.tables.columns.roles import assign_roles, describe_unused_distances
from nimble_lib.tables.formats.raw import RawTable
from nimble_lib.tables.unit_names import library_unit

MODULUS_PER_LN_DISTANCE = 5 / np.log(10)
ASSUMED_DISTANCE_ERROR = 0.1  # of the distance: usual for the halo's standard candles
BLOCK = 20_000  # stars rotated at a time
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Cut:
    """One of the parts that `and` joins in a --where."""

    text: str  # the whole condition
    names: list[str]  # the columns that it compares
    numbers: list[float]  # the constants that it compares them with
    fails: Mask
    kinds: dict[str, str] = field(default_factory=dict)  # what it is found to select on, and the evidence


@dataclass
class Draft:
    """Every row of the table stays in `values` and `stars`. Those that will not be fitted leave `keep`."""

    chooser: Chooser
    choices: dict[str, Choice]
    values: dict[str, Array]
    stars: Particles | Catalogue
    survey: Survey

    def __post_init__(self) -> None:
        self.wanted = np.ones(len(self.stars), dtype=bool)  # by the user's cuts
        self.usable = self.wanted.copy()  # with all that a fit needs, wanted or not
        self.keep = self.wanted.copy()
        self.cuts: list[Cut] = []
        self.report: list[str] = []
        self.drops: list[str] = []
        self.findings: list[Finding] = []
        self.metallicity: Array | None = None
        self.identifier: NDArray[np.str_] | None = None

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


def read_stars(table: RawTable, columns: Mapping[str, str], survey: Survey) -> Draft:
    """Every row as a star. No value is judged yet, since the user's cuts may remove the bad ones."""
    columns, words = split_words(columns)
    chooser = Chooser(table, columns)
    choices = assign_roles(chooser)
    for role in choices.keys() & words.keys():
        choices[role] = replace(choices[role], words=words[role])
    if "phot_g_mean_mag" in choices and (survey.absolute_magnitude is None or survey.scatter is None):
        raise InputError(
            "The table lacks distances. Name a column of them with --column distance=NAME. Or, to turn its "
            "magnitudes into distances, give the tracer's absolute_magnitude and scatter: --survey desi has "
            "those of RR Lyrae stars, and --survey FILE.toml takes them under [tracer]. A survey also states "
            "the selection, so a file with only [tracer] acts like --complete. If the selection is unknown, "
            f"add --method df or --density. {describe_unused_distances(chooser)}".rstrip()
        )
    values, report = _load(table, choices, [*chooser.flags, *chooser.labels["metallicity"][:1]])
    stars: Particles | Catalogue
    if "x" in choices:
        position = np.column_stack([values.pop(role) for role in POSITIONS])
        velocity = np.column_stack([values.pop(role) for role in VELOCITIES])
        stars = Particles(position, velocity, values.get("weight"))
    else:
        stars = _catalogue(choices, values, survey)
    draft = Draft(chooser, choices, values, stars, survey)
    draft.report += report + [f"  {choice.note}" for choice in choices.values() if choice.note]
    if chooser.releases.note and isinstance(stars, Catalogue):
        draft.report.append(f"  {chooser.releases.note}")
    _read_labels(draft)
    return draft


def _load(
    table: RawTable, choices: dict[str, Choice], later: list[int]
) -> tuple[dict[str, Array], list[str]]:
    """Each role's values in the library's units, with NaN for placeholders; and lines for the report."""
    indices = {role: choice.index for role, choice in choices.items() if choice.index is not None}
    loaded = dict(zip(indices, table.load(list(indices.values()), later), strict=True))
    if not (count := len(next(iter(loaded.values())).values)):
        raise InputError("The table has no rows. Check that it was saved in full.")
    values = {}
    form = f"{table.form}, no header" if table.headerless else table.form
    report = [f"Read {count:,} rows ({form})."]
    for role, choice in choices.items():
        if role not in loaded:
            least = -1 if role.endswith("_corr") else 0
            if not least <= choice.constant < np.inf:
                raise InputError(f"{role} cannot be {choice.constant:g}. Give a column or a valid number.")
            report.append(f"  {role}: {choice.constant:g} {choice.unit} for every star, as given")
            values[role] = np.full(count, choice.constant * choice.size)
            continue
        choice, placeholders = convert(choice, loaded[role])
        choices[role] = choice
        values[role] = loaded[role].values
        line = f"  {role}: column {choice}"
        if KINDS[role] != "number":
            line += f", in {choice.unit or library_unit(KINDS[role])} ({choice.unit_source})"
        line += "".join(f"; {WORDS[word].meaning}" for word in sorted(choice.words))
        if placeholders:
            line += f"; {', '.join(f'{value:g}' for value in placeholders[:4])} taken as missing"
        report.append(line)
    return values, report


def _catalogue(choices: Mapping[str, Choice], values: dict[str, Array], survey: Survey) -> Catalogue:
    """The values in the Galactic frame, and heliocentric. Those that the table lacks are NaN."""
    if "ra" in values:
        l, b = galactic_from_equatorial(values["ra"], values["dec"])
    else:
        l = values["l"] % 360
        b = values["b"]
    for role, choice in choices.items():
        if choice.words & set(NO_COSINE.values()):
            latitude = equatorial_from_galactic(l, b)[1] if role.startswith("pmra") else b
            values[role] *= np.cos(np.radians(latitude))
    modulus, modulus_error = _moduli(choices, values, survey, len(l))

    def stacked(*roles: str) -> Array:
        return np.array([values[role] if role in values else np.full(len(l), np.nan) for role in roles])

    first, second = motion_roles(choices)
    motion = stacked(first, second)
    errors = stacked(f"{first}_error", f"{second}_error", f"{first}_{second}_corr")
    errors[2, np.isnan(errors[2])] = 0
    vlos, vlos_error = stacked("radial_velocity", "radial_velocity_error")
    in_rest_frame = {role for role, choice in choices.items() if "gsr" in choice.words}
    for start in range(0, len(l), BLOCK):
        part = slice(start, start + BLOCK)
        if first == "pmra":
            rotation = proper_motion_rotation(l[part], b[part])
            motion[:, part] = np.einsum("nij,jn->in", rotation, motion[:, part])
            errors[:, part] = rotate_errors(rotation, *errors[:, part])
        if in_rest_frame:  # put the Sun's reflex back
            solar = (sky_basis(l[part], b[part]) @ (survey.sun.velocity @ survey.sun.tilt)).T
            if "radial_velocity" in in_rest_frame:
                vlos[part] -= solar[0]
            if first in in_rest_frame:
                motion[:, part] -= solar[1:] / (KMS_PER_MASYR_KPC * distance_from_modulus(modulus[part]))
    pml, pmb = motion
    pml_error, pmb_error, correlation = errors
    return Catalogue(
        l, b, modulus, modulus_error, pml, pmb, pml_error, pmb_error, correlation, vlos, vlos_error
    )


def _moduli(
    choices: Mapping[str, Choice], values: dict[str, Array], survey: Survey, count: int
) -> tuple[Array, Array]:
    """The modulus, free of dust, and its error: from a distance, a modulus or a standard candle."""
    error = np.full(count, MODULUS_PER_LN_DISTANCE * ASSUMED_DISTANCE_ERROR)
    if survey.scatter is not None:
        error[:] = survey.scatter
    if "distance" in values:
        if "distance_error" in values:
            if choices["distance_error"].unit == "%":
                values["distance_error"] *= values["distance"]
            error = MODULUS_PER_LN_DISTANCE * values["distance_error"] / values["distance"]
        return modulus_from_distance(values["distance"]), error
    if "distance_modulus" in values:
        modulus = values["distance_modulus"]
    else:
        modulus = values["phot_g_mean_mag"] - (survey.absolute_magnitude or 0.0)
    return modulus - values.get("extinction", 0), values.get("distance_modulus_error", error).copy()


def _read_labels(draft: Draft) -> None:
    """The metallicity and the identifier: of each, the first column with a known name that is filled in."""
    table = draft.chooser.table
    found = draft.chooser.labels
    count = len(draft.stars)
    for column in map(table.numbers, found["metallicity"]):
        if column is not None and len(column.values) == count and np.isfinite(column.values).any():
            draft.metallicity = np.where(stray_placeholders(column.values), np.nan, column.values)
            break
    for index in found["identifier"]:
        if len(cells := table.labels(index)) == count and np.any(cells != cells[0]):
            draft.identifier = cells
            break
