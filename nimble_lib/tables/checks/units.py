"""Common mistakes of units, which show as values that no bound sample has.

The ranges are wide enough for clusters, dwarf galaxies and noisy surveys. A unit that the user states is
always believed, so stating it overrides a false alarm.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nimble_lib.core.data import Catalogue
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array
from nimble_lib.tables.aliases import KINDS
from nimble_lib.tables.columns.choice import MOTIONS, Choice
from nimble_lib.tables.columns.placeholders import SAMPLED
from nimble_lib.tables.columns.roles import FAMILIES
from nimble_lib.tables.columns.stars import Draft, thinned
from nimble_lib.tables.unit_names import UNITS, library_unit

Span = tuple[float, float]
FEWEST = 5  # values, to judge a column by
DISTANCES = (0.2, 1000.0)  # kpc: where the median star may be
THICKEST_DUST = 3.0  # magnitudes, for the median star


def _typical(values: Array) -> float:
    """The median size of the values that are present and not zero. With too few it is NaN, which passes."""
    sizes = np.abs(values[np.abs(values) > 0])
    return float(np.median(sizes)) if len(sizes) >= FEWEST else np.nan


class Suspicions:
    """Collects every wrong unit, so that one refusal gives all the options that correct them."""

    def __init__(self, choices: Mapping[str, Choice]) -> None:
        self.choices = choices
        self.causes: list[str] = []
        self.units: dict[str, str] = {}  # role: unit

    def open(self, *roles: str) -> list[str]:
        """Those of these roles whose unit the user has not stated, and that are not suspected yet."""
        unstated = [role for role in roles if role in self.choices and not self.choices[role].believed]
        return [role for role in unstated if role not in self.units]

    def add(self, roles: Sequence[str], unit: str, evidence: str) -> None:
        if roles := self.open(*roles):
            names = " and ".join(str(self.choices[role]) for role in roles)
            seem = "seems" if len(roles) == 1 else "seem"
            self.causes.append(f"{names} {seem} to be in {unit}: {evidence}.")
            self.units |= dict.fromkeys(roles, unit)

    def factor(self, role: str) -> float:
        """What a column's values will be multiplied by once it is corrected."""
        return UNITS[KINDS[role]][self.units[role]] / self.choices[role].size if role in self.units else 1.0

    def judge(self, role: str, typical: float, span: Span, what: str, usual: Span | None = None) -> None:
        """Suspect a column if `typical`, which is proportional to it, lies outside `span`.

        Another unit is advised only if it gives a `usual` value, since a wrong one would hide the mistake.
        """
        if not self.open(role) or not (typical < span[0] or typical > span[1]):
            return
        low, high = usual or span
        choice = self.choices[role]
        in_unit = {unit: typical * size / choice.size for unit, size in UNITS[KINDS[role]].items()}
        unit = min(in_unit, key=lambda unit: abs(np.log(in_unit[unit] / np.sqrt(low * high))))
        if not low <= in_unit[unit] <= high:
            raise InputError(
                f"Column {choice} does not look like {role}: {what.format(typical)}. Name the right column "
                f"with --column {role}=NAME, or state its unit with {choice.option('UNIT')}."
            )
        self.add([role], unit, f"as it stands, {what.format(typical)}")

    def refuse(self) -> None:
        """Raise InputError if any unit is suspected."""
        if not self.units:
            return
        for family in FAMILIES:
            if self.units.keys() & family:
                # A column that is right must state its unit too, or it would take the one stated for another.
                for role in self.open(*family):
                    self.units[role] = self.choices[role].unit or library_unit(KINDS[role])
        options = " ".join(self.choices[role].option(unit) for role, unit in self.units.items())
        raise InputError(
            f"{' '.join(self.causes)} If the values are right as they stand, state their unit after the "
            f"colon, and it is believed. Otherwise give {options}"
        )


def check_sky_units(draft: Draft, stars: Catalogue) -> None:
    """Refuse a catalogue with a column in the wrong unit."""
    choices = draft.choices
    rows = thinned(draft.wanted, SAMPLED)
    values = {role: each[rows] for role, each in draft.values.items()}
    distance = stars.distance[rows]
    suspicions = Suspicions(choices)
    _check_angles(suspicions, values)
    if "extinction" in choices:
        _check_extinction(choices["extinction"], values["extinction"])
    if "distance" in choices:
        _check_distances(suspicions, values, distance)
        distance = distance * suspicions.factor("distance")
    else:
        _check_magnitudes(suspicions, values, distance)
    if "radial_velocity" in choices:
        speed = _typical(values["radial_velocity"])
        scatter = _scatter(values["radial_velocity"], values["radial_velocity_error"], 1000)
        explained_by_errors = 0.45 < scatter < 1.5
        if speed > 15_000 or not explained_by_errors:
            suspicions.judge("radial_velocity", speed, (1, 3000), "its median size is {:.3g}", (15, 400))
    for role in filter(choices.__contains__, MOTIONS):
        speed = KMS_PER_MASYR_KPC * _typical(values[role] * distance)
        suspicions.judge(role, speed, (2, 1e4), "the median speed across the sky is {:.3g} km/s", (30, 2000))
    for role in ("radial_velocity", *MOTIONS):
        if suspicions.open(f"{role}_error"):
            _check_error(suspicions, role, values[role], values[f"{role}_error"])
    suspicions.refuse()


def _check_distances(suspicions: Suspicions, values: Mapping[str, Array], distance: Array) -> None:
    choice = suspicions.choices["distance"]
    typical = _typical(distance)
    if suspicions.open("distance") and typical < DISTANCES[0]:
        raise InputError(
            f"Column {choice} has a median of {typical:.2g}, too small for a distance in kpc: it may be an "
            "angle or a parallax. Pass over it with --column distance=none, or state its unit, as in "
            f"{choice.option('Mpc')}."
        )
    suspicions.judge("distance", typical, DISTANCES, "the median distance is {:.3g} kpc")
    if suspicions.open("distance_error"):
        ratio = _typical(values["distance_error"] / (distance * suspicions.factor("distance")))
        if ratio > 1:
            unit = suspicions.units.get("distance", "pc" if ratio > 30 else "%")
            suspicions.add(["distance_error"], unit, f"the median error is {ratio:.3g} times the distance")


def _check_magnitudes(suspicions: Suspicions, values: Mapping[str, Array], distance: Array) -> None:
    """The distance moduli, or the magnitudes of a standard candle."""
    role = "distance_modulus" if "distance_modulus" in suspicions.choices else "phot_g_mean_mag"
    if not suspicions.open(role):
        return
    if role == "distance_modulus":
        _check_moduli(suspicions.choices, values[role])
    choice = suspicions.choices[role]
    typical = _typical(distance)
    if typical < DISTANCES[0] or typical > DISTANCES[1]:
        raise InputError(
            f"Column {choice}, taken as {role}, puts the median star at {typical:.3g} kpc. Name the right "
            f"column with --column distance=NAME, or confirm it with {choice.option('mag')}."
        )


def _check_extinction(choice: Choice, extinction: Array) -> None:
    typical = float(np.nanmedian(extinction)) if np.isfinite(extinction).any() else 0.0
    if typical < 0 or (typical > THICKEST_DUST and not choice.believed):
        raise InputError(
            f"Column {choice} is taken as extinction, but its median is {typical:.3g} mag. Name a column of "
            "the positive magnitudes by which dust dims each star"
            + (f", or confirm this one with {choice.option('mag')}." if typical > 0 else ".")
        )


def _check_moduli(choices: Mapping[str, Choice], moduli: Array) -> None:
    """Distances in kpc, taken as moduli, would scatter the stars far beyond the Local Group."""
    moduli = moduli[np.isfinite(moduli)]
    if len(moduli) >= FEWEST and np.ptp(np.quantile(moduli, [0.1, 0.9])) > 12 and moduli.max() > 45:
        choice = choices["distance_modulus"]
        raise InputError(
            f"Column {choice} is taken as distance_modulus, but it runs from {moduli.min():.3g} "
            f"to {moduli.max():.3g}, and seems to be a distance in kpc. If it is right as it stands, say so "
            f"with :mag after its name. Otherwise give {replace(choice, role='distance').option('kpc')}"
        )


def _scatter(measured: Array, errors: Array, large: float) -> float:
    """The median size of the values with large errors, over those errors: 0.67 if the errors are true."""
    return _typical(np.where(errors > large, measured / np.hypot(errors, 0.75 * large), np.nan))


def _check_error(suspicions: Suspicions, role: str, measured: Array, errors: Array) -> None:
    error_role = f"{role}_error"
    kind = KINDS[role]
    typical = _typical(errors)
    least, most = (0.01, 200) if kind == "speed" else (1e-3, 15)

    def oddness(size: float) -> float:
        return abs(np.log(size**2 / (least * most)))

    if role in suspicions.units:
        # The error is corrected with its value, unless it is more ordinary as it stands.
        unit = suspicions.units[role]
        corrected = typical * UNITS[kind][unit] / suspicions.choices[error_role].size
        if not oddness(typical) < oddness(corrected):
            suspicions.units[error_role] = unit
    elif typical > most and not _scatter(measured, errors, most) > 0.45:
        what = f"the median error is {{:.3g}} {library_unit(kind)}"
        suspicions.judge(error_role, typical, (least, most), what)


def _check_angles(suspicions: Suspicions, values: Mapping[str, Array]) -> None:
    first, second = ("ra", "dec") if "ra" in values else ("l", "b")
    known = np.isfinite(values[first] + values[second])
    longitude = values[first][known]
    latitude = values[second][known]
    if len(longitude) < FEWEST:
        return
    if np.mean(np.abs(latitude) > 90) > 0.1:
        raise InputError(
            f"Column {suspicions.choices[second]} is taken as {second}, but many of its values "
            f"lie beyond 90 degrees. If the two are swapped, give --column {first}=NAME --column "
            f"{second}=NAME."
        )
    if suspicions.choices[first].size != 1:
        return
    # A small field may lie anywhere, so the values must also fill much of the range.
    low, high = np.quantile(longitude, [0.002, 0.998], method="nearest")
    flat = np.quantile(np.abs(latitude), 0.998, method="nearest") <= np.pi / 2 + 1e-3
    if low >= -np.pi - 1e-3 and high <= 2 * np.pi + 1e-3 and high - low > (1 if flat else 4):
        roles = [first, second] if flat and suspicions.choices[second].size == 1 else [first]
        suspicions.add(roles, "rad", f"{first} runs only from {low:.2f} to {high:.2f}")
    elif first == "ra" and low >= 0 and high <= 24 and high - low > 5:
        suspicions.add([first], "hourangle", f"ra runs only from {low:.1f} to {high:.1f}")
