"""Inputs that only Python can give: a SkyCoord, errors as numbers or arrays, and a frame for the Sun.

Nothing here imports astropy unless it is handed one of astropy's objects.
"""

import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun
from nimble_lib.tables.aliases import KINDS, PHASE_SPACE
from nimble_lib.tables.formats.sources import as_astropy_table, parsing
from nimble_lib.tables.unit_names import library_unit

CENTRE_TOLERANCE = 0.1  # degrees: Sgr A* lies 0.07° from l = b = 0
GALACTIC_ERRORS = {"pml_error", "pmb_error", "pml_pmb_corr"}
EQUATORIAL_ERRORS = {"pmra_error", "pmdec_error", "pmra_pmdec_corr"}


def is_coordinates(source: Any) -> bool:
    """Whether this is a SkyCoord or one of astropy's frames."""
    return hasattr(type(source), "transform_to")


def columns_as_text(columns: Mapping[str, Any] | None) -> dict[str, str]:
    """The user's columns as --column would give them. An array becomes the name that `as_table` gives it."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise InputError('columns must map roles to names, as in {"pmra": "PMRA:mas/yr"}.')
    return {role: _as_text(role, value) for role, value in columns.items()}


def _as_text(role: str, value: Any) -> Any:
    if _is_array(value):
        return f"given {role}"
    if isinstance(value, Real) and not isinstance(value, bool):
        return repr(float(value))
    if hasattr(value, "unit"):
        unit = str(value.unit)
        return f"{float(value.value)!r}:{unit}" if unit else repr(float(value.value))
    return value


def _is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def as_table(source: Any, columns: Mapping[str, Any] | None, scatter: bool) -> tuple[Any, dict[str, str]]:
    """A source that `open_table` reads, with the arrays of `columns` in it; and `columns` as text.

    A SkyCoord has no errors. Those that `columns` does not give are set to zero, except the distance's if
    the survey states a `scatter`. The caller must warn of them.
    """
    texts = columns_as_text(columns)
    arrays = {role: value for role, value in (columns or {}).items() if _is_array(value)}
    if is_coordinates(source):
        source = _coordinate_columns(source, set(texts))
        texts = _absent_from_coordinates(source, texts, scatter) | texts
    if not arrays:
        return source, texts
    if isinstance(source, str | os.PathLike):
        raise InputError(
            f"columns gives an array for {next(iter(arrays))}, and the table is a file. Name one of its "
            "columns, or read it into an astropy Table first."
        )
    with parsing("The table, with the arrays in columns,"):
        table = as_astropy_table(source)
        for role, values in arrays.items():
            if np.shape(values) != (len(table),):
                raise InputError(
                    f"The array for {role} has shape {np.shape(values)}, and there are {len(table):,} stars. "
                    "Give one value for each star, or one number for all."
                )
            table[texts[role]] = values
    return table, texts


def _coordinate_columns(coordinates: Any, roles_given: set[str]) -> dict[str, Any]:
    """The quantities that a SkyCoord holds, by role. They are in the frame of the errors that were given."""
    from astropy.coordinates import SkyCoord

    if not coordinates.has_data or coordinates.ndim != 1:
        raise InputError("The SkyCoord is not a list of stars. Give one whose arrays have one dimension.")
    sky = SkyCoord(coordinates)
    if "unit" in type(sky.data).__name__.lower() or sky.cartesian.x.unit.physical_type != "length":
        raise InputError("The SkyCoord has no distances. Build it with distance=, in a unit such as kpc.")
    if "s" not in sky.data.differentials:
        raise InputError(
            "The SkyCoord has no velocities. Build it with pm_ra_cosdec, pm_dec and radial_velocity."
        )
    if sky.frame.name == "galactocentric":
        return dict(zip(PHASE_SPACE, [*sky.cartesian.xyz, *sky.velocity.d_xyz], strict=True))

    # A transformation fills a missing velocity with zeros, so ask the stored data what was measured.
    stored = type(sky.data.differentials["s"]).__name__
    has_motions = stored != "RadialDifferential"
    has_line_of_sight = not stored.startswith("UnitSpherical")
    by_default = sky.frame.name == "galactic" and not roles_given & EQUATORIAL_ERRORS
    galactic = by_default or bool(roles_given & GALACTIC_ERRORS)
    sky = _transformed(sky, "galactic" if galactic else "icrs")
    position = sky.frame.represent_as("spherical", "sphericalcoslat")
    motion = position.differentials["s"]
    names = ("l", "b", "pml", "pmb") if galactic else ("ra", "dec", "pmra", "pmdec")
    found = {names[0]: position.lon, names[1]: position.lat, "distance": position.distance}
    if has_motions:
        found |= {names[2]: motion.d_lon_coslat, names[3]: motion.d_lat}
    if has_line_of_sight:
        found["radial_velocity"] = motion.d_distance
    return {role: values.to(library_unit(KINDS[role])) for role, values in found.items()}


def _transformed(sky: Any, frame: str) -> Any:
    """astropy converts velocities as vectors, so one missing component would make NaN of all three."""
    if sky.frame.name == frame:
        return sky
    differential = sky.data.differentials["s"]
    if any(np.isnan(getattr(differential, name)).any() for name in differential.components):
        raise InputError(
            f"Some velocities of the SkyCoord are NaN, and astropy would lose those stars' other velocities "
            f"in going from {sky.frame.name} to {frame}. Build it in the frame {frame}."
        )
    with parsing("The SkyCoord"):
        return sky.transform_to(frame)


def _absent_from_coordinates(
    found: Mapping[str, Any], given: Mapping[str, str], scatter: bool
) -> dict[str, str]:
    """What --column would have to say of a table with only these columns."""
    if "x" in found:
        return {}
    waived = {role for role, text in given.items() if str(text).lower() == "none"}
    absent = {}
    motions = [role for role in found if KINDS[role] == "motion"]
    if not motions:
        absent["pmra"] = "none"
    elif not waived & {"pmra", "pmdec", "pml", "pmb"}:
        absent |= {f"{role}_error": "0" for role in motions}
    if "radial_velocity" not in found:
        absent["radial_velocity"] = "none"
    elif "radial_velocity" not in waived:
        absent["radial_velocity_error"] = "0"
    if not scatter and "distance_modulus" not in given:
        absent["distance_error"] = "0"
    return absent


def sun_of_frame(frame: Any) -> Sun:
    """The Sun of astropy's Galactocentric frame, or of a SkyCoord in that frame."""
    frame = getattr(frame, "frame", frame)
    if frame.name != "galactocentric":
        raise InputError(f"sun is the frame {frame.name}. Give a Galactocentric frame, or R0, U, V and W.")
    from astropy.coordinates import Galactic, SkyCoord

    centre = SkyCoord(Galactic(l="0 deg", b="0 deg"))
    if abs(frame.roll.to_value("deg")) > 0 or centre.separation(frame.galcen_coord).deg > CENTRE_TOLERANCE:
        raise InputError(
            "The Galactocentric frame has a roll or a galcen_coord of its own, and the fit's axes are fixed. "
            "Give a frame that sets only galcen_distance, z_sun and galcen_v_sun."
        )
    velocity = frame.galcen_v_sun  # a representation or a differential, by the version of astropy
    u, v, w = (float(getattr(velocity, name).to_value("km/s")) for name in velocity.components)
    return Sun(float(frame.galcen_distance.to_value("kpc")), float(frame.z_sun.to_value("kpc")), (u, v, w))
