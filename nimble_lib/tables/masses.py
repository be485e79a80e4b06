"""The argument of --masses: a table of enclosed masses from other work. See docs/catalogue.md."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from nimble_lib.core.enclosed_masses import EnclosedMasses
from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.units import Array, G
from nimble_lib.tables.cells import plain, quoted
from nimble_lib.tables.formats.sources import open_table, within
from nimble_lib.tables.profile_columns import (
    ERROR,
    LOWER,
    RADIUS,
    SHARES,
    UPPER,
    ProfileColumns,
    name_of,
    names_in,
    one_sigma,
)
from nimble_lib.tables.unit_names import unit_size

MASS = "((enclosed|total)?mass|m(enc|r|tot)?)"
MASS_ROLES = {"r": RADIUS, "mass": MASS, "mass_error": f"({MASS}|{ERROR}|{LOWER}|{UPPER})+"}
SOLAR_MASSES = re.compile(
    r"([\d.]+(?:e\+?\d+)?)?[ *x×]*(?:m_?\{?(?:sun|sol|⊙|☉)\}?|solmass|solar ?mass(?:es)?)?"
)
SPEEDS = (10.0, 1000.0)  # km/s: a mass that gives another circular velocity is in the wrong unit
LEAST_ERROR = 0.001  # of the mass: a smaller error is in the wrong unit
FARTHEST = 1000.0  # kpc


def read_masses(
    source: Any, columns: Mapping[str, str] | None = None
) -> tuple[EnclosedMasses, list[str], list[Finding]]:
    """The masses in a file or a table in memory, lines for the report, and findings.

    `columns` maps any of MASS_ROLES to NAME or NAME:UNIT, and the error also to LOWER,UPPER or NUMBER%.
    """
    columns = {role: text for role, text in (columns or {}).items() if role in MASS_ROLES}
    name = name_of(source, "the table of masses")
    with within(name), open_table(source, [*MASS_ROLES, *names_in(columns)]) as table:
        found = ProfileColumns(table, MASS_ROLES, columns)
        radii = found.read("r")
        masses = found.read("mass")
        errors = found.read("mass_error")
        kpc = unit_size(radii.unit or "kpc", "length")
        if kpc is None:
            raise InputError(f"The radius cannot have the unit {quoted(radii.unit)}. Give it in kpc.")
        radius = radii.values[0] * kpc
        mass = masses.values[0] * _solar_masses(masses.unit)
        error_unit = errors.unit or masses.unit
        size = mass * SHARES[error_unit] if error_unit in SHARES else _solar_masses(error_unit)
        error = one_sigma(errors.values * size, mass)
        _check_rows(radius, mass, error)
    report = [
        f"{name}: r is {radii.label}, in {radii.unit or 'kpc'}.",
        f"{name}: mass is {masses.label}, in {masses.unit or 'Msun'}.",
        f"{name}: mass_error is {errors.label}, in {error_unit or 'Msun'}. The rows count as independent.",
    ]
    findings = []
    if len(np.unique(np.c_[radius, mass], axis=0)) < len(radius):
        message = f"{name} lists the same mass at the same radius more than once, and each row counts."
        findings.append(Finding("repeats", message, "If they are one measurement, keep one row."))
    order = np.argsort(radius, kind="stable")
    return EnclosedMasses(name, radius[order], mass[order], error[order]), report, findings


def _solar_masses(unit: str) -> float:
    """The size of a unit such as Msun, 1e11 Msun or 10^11 solMass."""
    spelt = re.sub(r"^10(?:\^|\*\*|\+)\{?(\d+)\}?", r"1e\1", plain(unit).lower())
    match = SOLAR_MASSES.fullmatch(spelt)
    factor = match[1] or "1" if match else ""
    if not re.fullmatch(r"\d+\.?\d*(e\+?\d\d?)?", factor):
        raise InputError(f"A mass cannot have the unit {quoted(unit)}. Give Msun, or a multiple: 1e11Msun.")
    return float(factor)


def _check_rows(radius: Array, mass: Array, error: Array) -> None:
    if not len(radius):
        raise InputError("It has no rows. Check that it was saved in full.")
    rows = np.array([radius, mass, error])
    invalid = ~np.all(np.isfinite(rows) & (rows > 0), axis=0)
    if invalid.any():
        raise InputError(
            f"Row {invalid.argmax() + 1} lacks a positive radius, mass or error. Correct or remove it."
        )
    if radius.max() > FARTHEST:
        raise InputError(f"It has a radius of {radius.max():g} kpc. If it is in pc, give --column r=NAME:pc.")
    vcirc = np.sqrt(G * mass / radius)
    absurd = (vcirc < SPEEDS[0]) | (vcirc > SPEEDS[1])
    if absurd.any():
        row = absurd.argmax()
        raise InputError(
            f"Row {row + 1} has {mass[row]:.3g} Msun within {radius[row]:g} kpc, which is a circular "
            f"velocity of {vcirc[row]:.2g} km/s. Give the mass itself in Msun, or state its unit, as in "
            "--column mass=NAME:1e11Msun."
        )
    too_small = error < LEAST_ERROR * mass
    if too_small.any():
        row = too_small.argmax()
        raise InputError(
            f"Row {row + 1} has an error of {error[row]:.3g} Msun on {mass[row]:.3g}, and no mass is known "
            "so well. State the error's unit, as in --column mass_error=NAME:1e11Msun or NAME:fraction."
        )
