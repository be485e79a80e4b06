"""The argument of --density: a power law, a broken one, or a table."""

import os
from pathlib import Path

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.mass_models import TracerDensity
from nimble_lib.tables.aliases import key
from nimble_lib.tables.cells import plain, quoted
from nimble_lib.tables.formats.sources import open_table, within
from nimble_lib.tables.unit_names import unit_size

FORMS = {"power": "power:SLOPE", "broken": "broken:INNER,OUTER,RBREAK"}
STEEPEST = -12.0
RADIUS_NAMES = ("r", "radius", "r_gc", "r_kpc", "radius_kpc")
DENSITY_NAMES = ("density", "rho", "relative_density", "number_density", "tracer_density", "nu")
MOST_POINTS = 100_000


def read_density(spec: str | Path) -> TracerDensity:
    """From power:SLOPE, broken:INNER,OUTER,RBREAK or a table of radius and density."""
    form, colon, rest = plain(str(spec)).partition(":")
    if colon and form.strip().lower() in FORMS:
        return _power_law(form.strip().lower(), rest)
    if not os.path.exists(os.path.expanduser(spec)):
        raise InputError(
            f"--density {quoted(spec)} is neither a file nor a known form. Give {', '.join(FORMS.values())} "
            "or the path of a table of r and density."
        )
    with within(f"the density file {spec}"):
        return _tabulated(Path(spec))


def _power_law(form: str, text: str) -> TracerDensity:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != FORMS[form].count(",") + 1:
        raise InputError(
            f"--density {quoted(f'{form}:{text}')} does not have the form {FORMS[form]}. "
            "Write, for example, power:-3.5 or broken:-2.05,-4.47,18."
        )
    inner, outer, radius = numbers if form == "broken" else (numbers[0], numbers[0], 1.0)
    if not (STEEPEST <= inner <= 0 and STEEPEST <= outer < 0):
        raise InputError(
            f"The slopes of --density must be negative, and no steeper than {STEEPEST:g}. "
            "For a density that falls as r to the power 3.5, give power:-3.5."
        )
    if not 0.01 <= radius <= 1000:
        raise InputError(
            f"The break radius of --density is {radius:g}. Give it last, in kpc, from 0.01 to 1000."
        )
    s = float(np.log(radius))
    return TracerDensity((s - 1, s, s + 1), (-inner, 0.0, outer), radius if form == "broken" else None)


def _tabulated(path: Path) -> TracerDensity:
    with open_table(path, RADIUS_NAMES + DENSITY_NAMES) as table:
        found = [
            [index for index, name in enumerate(table.names) if key(name) in map(key, names)]
            for names in (RADIUS_NAMES, DENSITY_NAMES)
        ]
        if table.headerless and len(table.names) == 2:
            found = [[0], [1]]
        if any(len(indices) != 1 for indices in found):
            raise InputError(
                "It needs one column called r and one called density, or two columns and no header."
            )
        radius, density = (column.values for column in table.load([found[0][0], found[1][0]]))
        unit = table.unit(found[0][0]) or "kpc"
    if (size := unit_size(unit, "length")) is None:
        raise InputError(f"The radius has the unit {quoted(unit)}, which is not a length. Give it in kpc.")
    if (bad := ~((radius > 0) & (density > 0) & np.isfinite(radius) & np.isfinite(density))).any():
        raise InputError(
            f"Row {bad.argmax() + 1} lacks a positive radius or density. Remove it; and give the density "
            "itself, not its logarithm."
        )
    order = np.argsort(radius)
    log_radius, log_value = np.log(radius[order]) + np.log(size), np.log(density[order])
    if not 2 <= len(radius) <= MOST_POINTS or np.any(np.diff(log_radius) == 0):
        raise InputError(f"It needs from 2 to {MOST_POINTS:,} rows, each at a radius of its own.")
    if np.median(log_radius) > np.log(1000):
        raise InputError("The radii seem to be in pc. Give them in kpc, or call the column r [pc].")
    if log_value[-1] >= log_value[-2] or log_value[-1] >= log_value[0]:
        raise InputError(
            "The density does not fall at the last radius, so it cannot be continued outward. Give the "
            "number of stars per unit volume, not per shell, and end the table where it still falls."
        )
    return TracerDensity(tuple(log_radius.tolist()), tuple(log_value.tolist()))
