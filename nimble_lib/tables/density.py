"""The argument of --density: a power law, a broken one, a table or a function."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.mass_models import TracerDensity
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import key
from nimble_lib.tables.cells import plain, quoted
from nimble_lib.tables.formats.sources import open_table, within
from nimble_lib.tables.unit_names import unit_size

FORMS = {"power": "power:SLOPE", "broken": "broken:INNER,OUTER,RBREAK"}
STEEPEST = -12.0
RADIUS_NAMES = ("r", "radius", "r_gc", "r_kpc", "radius_kpc")
DENSITY_NAMES = ("density", "rho", "relative_density", "number_density", "tracer_density", "nu")
MOST_POINTS = 100_000
SAMPLED_RADII = np.geomspace(1.0, 500.0, 200)  # kpc: where a function is evaluated


def read_density(spec: Any) -> TracerDensity:
    """The tracers' density.

    Parameters
    ----------
    spec : str, path, table or callable
        "power:SLOPE" or "broken:INNER,OUTER,RBREAK"; a table of r and density, in a file or in memory; a
        pair of arrays (r, density); or a function of r in kpc. The density's unit does not matter.
    """
    if isinstance(spec, TracerDensity):
        return spec
    if callable(spec):
        with within("the density function"):
            return _from_function(spec)
    if isinstance(spec, list | tuple) and len(spec) == 2 and all(np.ndim(part) == 1 for part in spec):
        spec = {"r": spec[0], "density": spec[1]}
    if not isinstance(spec, str | os.PathLike):
        with within("the density table"):
            return _from_table(spec)
    form, colon, rest = plain(str(spec)).partition(":")
    if colon and form.strip().lower() in FORMS:
        return _power_law(form.strip().lower(), rest)
    if not os.path.exists(os.path.expanduser(spec)):
        raise InputError(
            f"--density {quoted(spec)} is neither a file nor a known form. Give {', '.join(FORMS.values())} "
            "or the path of a table of r and density."
        )
    with within(f"the density file {spec}"):
        return _from_table(spec)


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


def _from_table(source: Any) -> TracerDensity:
    with open_table(source, RADIUS_NAMES + DENSITY_NAMES) as table:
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
    valid = (radius > 0) & (density > 0) & np.isfinite(radius) & np.isfinite(density)
    if not valid.all():
        raise InputError(
            f"Row {valid.argmin() + 1} lacks a positive radius or density. Remove it. If the table holds the "
            "density's logarithm, give the density itself."
        )
    order = np.argsort(radius)
    radius = radius[order] * size
    if not 2 <= len(radius) <= MOST_POINTS or np.any(np.diff(np.log(radius)) == 0):
        raise InputError(f"It needs from 2 to {MOST_POINTS:,} rows, each at a radius of its own.")
    if np.median(radius) > 1000:
        raise InputError("The radii seem to be in pc. Give them in kpc, or call the column r [pc].")
    return _through_points(radius, density[order], covers=(float(radius[0]), float(radius[-1])))


def _from_function(function: Callable[..., Any]) -> TracerDensity:
    """A function covers every radius, unless it is zero or undefined at some."""
    density = _evaluate(function)
    defined = np.flatnonzero(np.isfinite(density) & (density > 0))
    if len(defined) < 2 or np.any(np.diff(defined) > 1) or np.any(density < 0):
        raise InputError(
            "It must be positive over one range of radii. Return the density itself, and not its logarithm, "
            "for r in kpc."
        )
    radius = SAMPLED_RADII[defined]
    everywhere = len(defined) == len(SAMPLED_RADII)
    covers = None if everywhere else (float(radius[0]), float(radius[-1]))
    return _through_points(radius, density[defined], covers)


def _evaluate(function: Callable[..., Any]) -> Array:
    """The function's values, whether it takes an array or one number, with a unit or without."""
    from astropy import units

    failures = []
    for radii in (SAMPLED_RADII, SAMPLED_RADII * units.kpc):
        for one_by_one in (False, True):
            try:
                with np.errstate(all="ignore"):
                    values = [function(radius) for radius in radii] if one_by_one else function(radii.copy())
                    return np.asarray(units.Quantity(values).value, dtype=float).reshape(len(radii))
            except Exception as error:  # the user's own code may raise anything
                failures.append(error)
    raise InputError(
        f"It failed ({failures[0]}). Give a function of one argument, r in kpc, which is defined from "
        f"{SAMPLED_RADII[0]:g} to {SAMPLED_RADII[-1]:g} kpc. It may return NaN where the density is unknown."
    ) from failures[0]


def _through_points(radius: Array, density: Array, covers: tuple[float, float] | None) -> TracerDensity:
    if density[-1] >= density[-2] or density[-1] >= density[0]:
        raise InputError(
            "The density does not fall at the last radius, so it cannot be continued outward. Give the "
            "number of stars per unit volume, not per shell, and end it where it still falls."
        )
    return TracerDensity(tuple(np.log(radius).tolist()), tuple(np.log(density).tolist()), covers=covers)
