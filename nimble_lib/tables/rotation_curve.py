"""The argument of --rotation-curve: a published curve's name, or a table. See docs/catalogue.md."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.rotation_curve import SPEEDS, RotationCurve, eilers2019
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import error_keys, key
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.formats.sources import open_table, within
from nimble_lib.tables.profile_columns import (
    ERROR,
    LOWER,
    RADIUS,
    SHARES,
    UPPER,
    Cells,
    ProfileColumns,
    name_of,
    names_in,
    one_sigma,
)
from nimble_lib.tables.unit_names import unit_size

SPEED = "(v(c|circ|rot|phi|obs)?|theta|(circular|rotation(al)?)?(velocity|speed)|rotation)"
TAGS = f"({SPEED}|{ERROR}|{LOWER}|{UPPER}|stat(istical)?|rand(om)?|tot(al)?)"
# Each role's headings, without case, punctuation or unit. The first role that fits a heading takes it.
CURVE_ROLES = {
    "r": RADIUS,
    "vcirc": SPEED,
    "vcirc_systematic": f"{TAGS}*sys(t|tematics?)?{TAGS}*",
    "vcirc_error": f"{TAGS}+",
}
BAR = 3.0  # kpc: within it, orbits are far from circular
FARTHEST = 300.0  # kpc
SHARED_ERROR = 0.03  # of the speed; Eilers et al. (2019) give 2 to 5%
LEAST_SYSTEMATIC = 0.25  # km/s: no curve is known so well, so a smaller number is a fraction
SHORTEST_CURVE = 4  # rows
MANY_ROWS = 100  # so long a table lists single stars, and a few of those are always bad
MOST_BAD_ROWS = 0.05  # of such a table
CurveReading = tuple[RotationCurve, list[str], list[Finding]]


def read_rotation_curves(sources: Any, columns: Mapping[str, str] | None = None) -> list[CurveReading]:
    """Each curve of a list, of one source or of None, as `read_rotation_curve` gives it.

    Among several curves, a --column applies to the tables that have the column which it names.
    """
    if sources is None:
        return []
    listed = list(sources) if isinstance(sources, list | tuple) else [sources]
    if len(listed) == 1:
        return [read_rotation_curve(listed[0], columns)]
    columns = columns or {}
    applied = [_applicable(source, columns) for source in listed]
    for role in columns:
        if not any(role in own for own in applied):
            raise InputError(f"No rotation curve has the column {quoted(columns[role])} for {role}.")
    readings = [read_rotation_curve(source, own) for source, own in zip(listed, applied, strict=True)]
    curves = [curve for curve, _, _ in readings]
    names = [curve.name for curve in curves]
    for number, (curve, report, findings) in enumerate(readings):
        for earlier in curves[:number]:
            if _same_rows(curve, earlier):
                raise InputError(
                    f"{earlier.name} and {curve.name} are the same rotation curve, so it would count twice. "
                    "Give it once."
                )
        if names.count(curve.name) > 1:
            readings[number] = replace(curve, name=f"{curve.name} (curve {number + 1})"), report, findings
    return readings


def read_rotation_curve(source: Any, columns: Mapping[str, str] | None = None) -> CurveReading:
    """A curve from "eilers2019", a path or a table in memory; lines for the report; and findings.

    `columns` maps any of CURVE_ROLES to NAME, NAME:UNIT, LOWER,UPPER or, for an error, NUMBER or NUMBER%.
    """
    columns = dict(columns or {})
    if unknown := sorted(columns.keys() - CURVE_ROLES.keys()):
        raise InputError(f"A rotation curve has no {quoted(unknown[0])}. Name {', '.join(CURVE_ROLES)}.")
    if _is_built_in(source):
        if columns:
            raise InputError("eilers2019 is built in, and has no columns to name. Leave out --column.")
        return eilers2019(), [], []
    is_path = isinstance(source, str | os.PathLike)
    if is_path and not os.path.exists(os.path.expanduser(source)):
        raise InputError(
            f"--rotation-curve {quoted(source)} is neither a file nor a known curve. Give eilers2019, or a "
            f"table with the columns {', '.join(CURVE_ROLES)}, in kpc and km/s."
        )
    name = name_of(source, "the rotation curve")
    label = f"the rotation curve {source}" if is_path else name
    with within(label), open_table(source, _likely_headings(columns)) as table:
        reader = _CurveReader(name, ProfileColumns(table, CURVE_ROLES, columns))
        curve = reader.read()
    return curve, reader.report, reader.findings


def _is_built_in(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and str(source).lower() == "eilers2019"


def _likely_headings(columns: Mapping[str, str]) -> list[str]:
    """Names by which a text file's header can be told from its title."""
    return [*CURVE_ROLES, "vc", "r_kpc", "rad", "radius", "vobs", "vrot", *names_in(columns)]


def _applicable(source: Any, columns: Mapping[str, str]) -> dict[str, str]:
    """The --column options that give a number, or that name a column of this table."""
    if not columns or _is_built_in(source):
        return {}
    with open_table(source, _likely_headings(columns)) as table:
        keys = set(map(key, table.names))
    applicable = {}
    for role, text in columns.items():
        first = re.split("[:,]", str(text))[0].strip()
        if key(first) in keys or re.fullmatch(r"(?i)[\d.]+%?|none|", first):
            applicable[role] = text
    return applicable


def _same_rows(one: RotationCurve, other: RotationCurve) -> bool:
    if len(one.radius) != len(other.radius):
        return False
    return np.allclose([one.radius, one.speed], [other.radius, other.speed], rtol=1e-4)


class _CurveReader:
    """Turns a table's columns into a curve in kpc and km/s, and keeps an account of how."""

    def __init__(self, name: str, columns: ProfileColumns) -> None:
        self.name = name
        self.columns = columns
        self.report: list[str] = []
        self.findings: list[Finding] = []

    def read(self) -> RotationCurve:
        radius = self._converted("r", self.columns.read("r"))[0]
        speed = self._converted("vcirc", self.columns.read("vcirc"))[0]
        error = one_sigma(self._converted("vcirc_error", self.columns.read("vcirc_error"), speed), speed)
        if np.sum(speed < 0) > len(speed) / 2:
            speed = -speed
            self.report.append(f"{self.name}: the velocities are negative, as v_φ is, and were reversed.")
        systematic = self._systematic(speed)
        self._name_unused_errors()
        kept = self._usable(radius, speed, error, systematic)
        self._check_for_several_curves(radius[np.isfinite(radius)])
        rows = np.flatnonzero(kept)[np.argsort(radius[kept], kind="stable")]
        curve = RotationCurve(self.name, radius[rows], speed[rows], error[rows], systematic[rows])
        if curve.scatter > np.median(curve.error):
            self.report.append(
                f"{self.name}: the rows scatter by {curve.scatter:.1f} km/s beyond their errors, and that is "
                "added to each."
            )
        return curve

    def _converted(self, role: str, cells: Cells, speed: Array | None = None) -> Array:
        """The values in kpc or km/s. An error may be a share of `speed`."""
        unit = cells.unit or ("kpc" if role == "r" else "km/s")
        self.report.append(f"{self.name}: {role} is {cells.label}, in {unit}.")
        if speed is not None and unit in SHARES:
            return cells.values * SHARES[unit] * np.abs(speed)
        size = unit_size(unit, "length" if role == "r" else "speed")
        if size is None:
            raise InputError(f"The column {role} cannot have the unit {quoted(unit)}. Give kpc and km/s.")
        return cells.values * size

    def _systematic(self, speed: Array) -> Array:
        cells = self.columns.read_if_present("vcirc_systematic")
        if cells is None:
            message = (
                f"{self.name} has no column of systematic errors, so its rows are taken to share an error of "
                f"{SHARED_ERROR:.0%}. Published curves have 2 to 5% (Eilers et al. 2019)."
            )
            remedy = "Give its own with --column vcirc_systematic=NAME, or a figure such as 2%."
            numbers = {"share": SHARED_ERROR}
            self.findings.append(Finding("assumed_systematic", message, remedy, numbers=numbers))
            return SHARED_ERROR * np.abs(speed)
        typical = float(np.median(np.nan_to_num(cells.values)))
        if not cells.unit and 0 < typical < LEAST_SYSTEMATIC:
            cells = replace(cells, unit="fraction")
            message = (
                f"In {self.name}, {cells.label} is about {typical:.2g}. That is too small for km/s, so it is "
                "taken as a fraction of the velocity."
            )
            remedy = "State its unit with --column vcirc_systematic=NAME:fraction, or NAME:km/s."
            self.findings.append(Finding("systematic_fraction", message, remedy, numbers={"median": typical}))
        return one_sigma(self._converted("vcirc_systematic", cells, speed), speed)

    def _name_unused_errors(self) -> None:
        """Warn of a column that may be the shared error. The error of another quantity cannot be."""
        found = self.columns
        of_others = {name for stem in found.keys if not re.match(SPEED, stem) for name in error_keys(stem)}
        unused = [
            found.names[index]
            for index, name in enumerate(found.keys)
            if index not in found.used and name not in of_others and re.search("sys|err|sig|unc", name)
        ]
        if unused and "vcirc_systematic" not in found.columns:
            message = (
                f"In {self.name}, {', '.join(map(quoted, unused))} looks like an error, but is not used."
            )
            remedy = "If the rows share it, give --column vcirc_systematic=NAME."
            self.findings.append(Finding("unused_column", message, remedy))

    def _usable(self, radius: Array, speed: Array, error: Array, systematic: Array) -> NDArray[np.bool_]:
        """The rows beyond the bar. A speed may be anything that its own error allows."""
        sizes = np.array([radius, error, systematic])
        whole = np.isfinite(speed) & np.all(np.isfinite(sizes) & (sizes >= 0), axis=0)
        tolerated = MOST_BAD_ROWS * len(radius) if len(radius) >= MANY_ROWS else 0
        if np.sum(~whole) > tolerated:
            row = whole.argmin()
            roles = ("r", "vcirc_error", "vcirc_systematic")
            faulty = [role for role, size in zip(roles, sizes[:, row], strict=True) if not 0 <= size < np.inf]
            role = faulty[0] if np.isfinite(speed[row]) else "vcirc"
            raise InputError(f"Row {row + 1} has a missing or negative {role}. Correct or remove the row.")
        beyond = whole & (radius >= BAR)
        if not beyond.any() or radius[whole].max() > FARTHEST:
            raise InputError(f"It needs rows at radii from {BAR:g} to {FARTHEST:g} kpc. Check the unit of r.")
        absurd = beyond & (np.abs(speed - np.clip(speed, *SPEEDS)) > 3 * error)
        if not SPEEDS[0] <= np.median(speed[beyond]) <= SPEEDS[1] or np.median(error[beyond]) > SPEEDS[1]:
            absurd = beyond
        if absurd.sum() > tolerated or np.array_equal(absurd, beyond):
            row = absurd.argmax()
            raise InputError(
                f"At {radius[row]:.3g} kpc it has {speed[row]:.3g} ± {error[row]:.3g} km/s, which is not the "
                "Milky Way's. Check that the velocities and errors are in km/s, or remove the row."
            )
        if (bad := absurd | ~whole).any():
            message = (
                f"{bad.sum():,} rows of {self.name} lack a value, or have a velocity far outside "
                f"{SPEEDS[0]:g} to {SPEEDS[1]:g} km/s. They are left out. The first is row "
                f"{bad.argmax() + 1:,}."
            )
            numbers = {"rows": float(bad.sum())}
            self.findings.append(Finding("unusable_rows", message, "Check those rows.", numbers=numbers))
        if inner := np.sum(whole & ~beyond):
            self.report.append(
                f"Left out {inner} rows of {self.name} within {BAR:g} kpc, where the bar distorts the orbits."
            )
        return beyond & ~absurd

    def _check_for_several_curves(self, radius: Array) -> None:
        if (count := _count_curves(radius)) > 1:
            message = (
                f"{self.name} seems to hold {count} curves, since it covers the same radii {count} times. "
                "They are fitted as one curve of independent rows."
            )
            remedy = (
                "If they are versions of one measurement, as for several Suns, keep only the rows of one."
            )
            self.findings.insert(0, Finding("stacked_curves", message, remedy, "mistake", {"curves": count}))


def _count_curves(radius: Array) -> int:
    """Stacked curves show as long, overlapping runs of ordered radii, or as radii that all repeat."""
    steps = np.diff(radius)
    usual_direction = np.sign(np.sign(steps).sum())
    runs = np.split(radius, np.flatnonzero(steps * usual_direction < 0) + 1)
    overlapping = max(run.min() for run in runs) < min(run.max() for run in runs)
    if len(runs) > 1 and min(map(len, runs)) >= SHORTEST_CURVE and overlapping:
        return len(runs)
    repeats = np.unique(radius, return_counts=True)[1]
    stacked = len(repeats) >= SHORTEST_CURVE and np.mean(repeats == repeats.max()) > 0.7
    return int(repeats.max()) if stacked else 1
