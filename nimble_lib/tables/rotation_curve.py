"""The argument of --rotation-curve: a published curve's name, or a table. See docs/catalogue.md."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.rotation_curve import RotationCurve, eilers2019
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import key
from nimble_lib.tables.cells import parse_cell, quoted
from nimble_lib.tables.formats.raw import RawTable
from nimble_lib.tables.formats.sources import open_table, within
from nimble_lib.tables.unit_names import unit_size

SPEED = "(v(c|circ|rot|phi)?|theta|(circular|rotation(al)?)?(velocity|speed)|rotation)"
ERROR = "(e|d|delta|errs?|errors?|unc|uncertainty|sig|sigma|σ|std)"
LOWER, UPPER = "(minus|m|lo|low|lower|down|neg|16)", "(plus|p|hi|high|up|upper|pos|84)"
TAGS = f"({SPEED}|{ERROR}|{LOWER}|{UPPER}|stat(istical)?|rand(om)?|tot(al)?)"
# Each role's headings, without case, punctuation or unit. The first that fits a heading takes it.
CURVE_ROLES = {
    "r": "r(adius|gc|gal|g|cyl|mean)?|galactocentric(radius|distance)",
    "vcirc": SPEED,
    "vcirc_systematic": f"{TAGS}*sys(t|tematics?)?{TAGS}*",
    "vcirc_error": f"{TAGS}+",
}
UNIT_ENDINGS = {"kpc": "kpc", "pc": "pc", "kms": "km/s", "percent": "%", "pct": "%"}
UNIT_ENDINGS |= dict.fromkeys(("frac", "fraction", "rel"), "fraction")
BAR = 3.0  # kpc: within it, orbits are far from circular
SPEEDS = (100.0, 400.0)  # km/s: what the Milky Way's curve may be
SHARED_ERROR = 0.03  # of the speed; Eilers et al. (2019) give 2 to 5%
LEAST_SYSTEMATIC = 0.25  # km/s: no curve is known so well, so a smaller number is a fraction
SHORTEST_CURVE = 4  # rows


def read_rotation_curve(
    source: Any, columns: Mapping[str, str] | None = None
) -> tuple[RotationCurve, list[str], list[Finding]]:
    """A curve from "eilers2019", a path or a table in memory; lines for the report; and findings.

    `columns` maps any of CURVE_ROLES to NAME, NAME:UNIT, LOWER,UPPER or, for an error, NUMBER or NUMBER%.
    """
    columns, named = dict(columns or {}), isinstance(source, str | os.PathLike)
    if unknown := sorted(columns.keys() - CURVE_ROLES.keys()):
        raise InputError(f"A rotation curve has no {quoted(unknown[0])}. Name {', '.join(CURVE_ROLES)}.")
    if named and str(source).lower() == "eilers2019":
        if columns:
            raise InputError("eilers2019 is built in, and has no columns to name. Leave out --column.")
        return eilers2019(), [], []
    if named and not os.path.exists(os.path.expanduser(source)):
        raise InputError(
            f"--rotation-curve {quoted(source)} is neither a file nor a known curve. Give eilers2019, or a "
            f"table with the columns {', '.join(CURVE_ROLES)}, in kpc and km/s."
        )
    name = Path(source).name if named else "the rotation curve"
    wanted = [part for text in columns.values() for part in re.split("[:,]", str(text))]
    label = f"the rotation curve {source}" if named else name
    with within(label), open_table(source, [*CURVE_ROLES, "vc", "r_kpc", *wanted]) as table:
        rows, report, findings = _read_rows(table, columns, name)
        kept = _usable(rows)
    if not kept.all():
        report.append(f"Left out {np.sum(~kept)} rows of {name} within {BAR:g} kpc, where the bar rules.")
    if (count := _count_curves(rows[0])) > 1:
        message = (
            f"{name} seems to hold {count} curves, one after another or side by side: it covers the same "
            "radii that many times. They are fitted as one curve of independent rows."
        )
        remedy = "If they are versions of one measurement, as for several Suns, keep only the rows of one."
        findings.insert(0, Finding("stacked_curves", message, remedy, "mistake", {"curves": count}))
    return RotationCurve(name, *rows[:, kept][:, np.argsort(rows[0, kept])]), report, findings


def _heading(name: str) -> tuple[str, str]:
    """The role that a heading suggests, and the unit that it ends in; either may be empty."""
    stem = key(name.replace("+", "plus").replace("-", "minus"))
    for role, pattern in CURVE_ROLES.items():
        for ending, unit in {"": "", **UNIT_ENDINGS}.items():
            if stem.endswith(ending) and len(stem) < 40 and re.fullmatch(pattern, stem.removesuffix(ending)):
                return role, unit
    return "", ""


def _find(table: RawTable, role: str, given: str) -> list[int]:
    """The columns of a role: one, or for an error perhaps its two sides."""
    keys, listing = [key(name) for name in table.names], ", ".join(map(quoted, table.names[:25]))
    if given:
        sides = [side.strip() for side in given.split(",")]
        if absent := [side for side in sides if key(side) not in keys]:
            raise InputError(f"There is no column {quoted(absent[0])} for {role}. It has {listing}.")
        found = [table.names.index(side) if side in table.names else keys.index(key(side)) for side in sides]
    elif keys.count(key(role)) == 1 and role != "vcirc_error":
        found = [keys.index(key(role))]
    else:
        found = [k for k, name in enumerate(table.names) if _heading(name)[0] == role]
    stems = {re.sub(f"{LOWER}|{UPPER}", "", keys[k]) for k in found}
    if len(found) > 1 and not (role.startswith("vcirc_") and len(found) == 2 and (given or len(stems) == 1)):
        names = " and ".join(quoted(table.names[k]) for k in found)
        raise InputError(f"Columns {names} could each be {role}. Choose with --column {role}=NAME.")
    if not found and role != "vcirc_systematic":
        raise InputError(f"It needs one column called {role}, or --column {role}=NAME. It has {listing}.")
    return found


def _read_rows(
    table: RawTable, columns: Mapping[str, str], name: str
) -> tuple[Array, list[str], list[Finding]]:
    """(4, N): radius, speed, each row's own error and the shared one, in kpc and km/s."""
    rows: list[Array] = []
    used: set[int] = set()
    report, findings = [], []
    for role in ("r", "vcirc", "vcirc_error", "vcirc_systematic"):
        given, _, unit = str(columns.get(role, "")).strip().partition(":")
        number = parse_cell("0" if given.lower() == "none" else given.removesuffix("%"))
        if role.startswith("vcirc_") and number and number[1]:
            values, unit = np.full((1, len(rows[0])), number[0]), "%" if given.endswith("%") else unit
            label, unit = given, unit or "km/s"
        elif found := _find(table, role, given):
            values = np.array([column.values for column in table.load(found)])
            unit = unit or table.unit(found[0]) or _heading(table.names[found[0]])[1]
            label, used = " and ".join(quoted(table.names[k]) for k in found), used | set(found)
        else:
            message = (
                f"{name} has no column of systematic errors, so its rows are taken to share one of "
                f"{SHARED_ERROR:.0%}: published curves have 2 to 5% (Eilers et al. 2019)."
            )
            remedy = "Give its own with --column vcirc_systematic=NAME, or a figure such as 2%."
            findings.append(Finding("assumed_systematic", message, remedy, numbers={"share": SHARED_ERROR}))
            rows.append(SHARED_ERROR * np.abs(rows[1]))
            continue
        if role == "vcirc_systematic" and not unit and 0 < (middle := np.median(values)) < LEAST_SYSTEMATIC:
            unit = "fraction"
            message = (
                f"In {name}, {label} is about {middle:.2g}, too small for km/s: it is taken as a fraction."
            )
            remedy = "State its unit with --column vcirc_systematic=NAME:fraction, or :km/s."
            findings.append(
                Finding("systematic_fraction", message, remedy, numbers={"median": float(middle)})
            )
        unit = unit or ("kpc" if role == "r" else "km/s")
        size: Any = unit_size(unit, "length" if role == "r" else "speed")
        if role.startswith("vcirc_") and unit in ("%", "percent", "fraction"):
            size = np.abs(rows[1]) / (1 if unit == "fraction" else 100)
        if size is None:
            raise InputError(f"The column {role} cannot have the unit {quoted(unit)}. Give kpc and km/s.")
        if len(values := values * size) == 2:
            bounds = role == "vcirc_error" and np.all(np.ptp(np.sign(values - rows[1]), axis=0) > 0)
            values = np.abs(values - rows[1] * bounds)
        rows.append(values.mean(axis=0))
        report.append(f"{name}: {role} is {label}, in {unit}.")
    others = [n for k, n in enumerate(table.names) if k not in used and re.search("sys|err|sig|unc", key(n))]
    if others and "vcirc_systematic" not in columns:
        message = f"In {name}, {', '.join(map(quoted, others))} looks like an error, but is not used."
        remedy = "If the rows share it, give --column vcirc_systematic=NAME."
        findings.append(Finding("unused_column", message, remedy))
    return np.array(rows), report, findings


def _usable(rows: Array) -> np.ndarray:
    """The rows beyond the bar. A speed may be anything that its own error allows."""
    if (bad := ~(np.isfinite(rows).all(axis=0) & np.all(rows[[0, 2, 3]] >= 0, axis=0))).any():
        raise InputError(f"Row {bad.argmax() + 1} has a missing or negative value. Correct or remove it.")
    radius, speed, error, _ = rows
    if not (beyond := radius >= BAR).any() or radius.max() > 300:
        raise InputError(f"It needs rows at radii from {BAR:g} to 300 kpc. Check that r is in kpc.")
    odd = beyond & (np.abs(speed - np.clip(speed, *SPEEDS)) > 3 * error)
    if not SPEEDS[0] <= np.median(speed[beyond]) <= SPEEDS[1] or np.median(error[beyond]) > SPEEDS[1]:
        odd = beyond
    if odd.any():
        raise InputError(
            f"At {radius[odd][0]:.3g} kpc it has {speed[odd][0]:.3g} ± {error[odd][0]:.3g} km/s, which is "
            "not the Milky Way's. Check that the speeds and errors are in km/s, or remove the row."
        )
    return beyond


def _count_curves(radius: Array) -> int:
    """Stacked curves show as long, overlapping runs of ordered radii, or as radii that all repeat."""
    steps = np.diff(radius)
    runs = np.split(radius, np.flatnonzero(steps * np.sign(np.sign(steps).sum()) < 0) + 1)
    inner, outer = max(run.min() for run in runs), min(run.max() for run in runs)
    if len(runs) > 1 and min(map(len, runs)) >= SHORTEST_CURVE and inner < outer:
        return len(runs)
    repeats = np.unique(radius, return_counts=True)[1]
    stacked = len(repeats) >= SHORTEST_CURVE and np.mean(repeats == repeats.max()) > 0.7
    return int(repeats.max()) if stacked else 1
