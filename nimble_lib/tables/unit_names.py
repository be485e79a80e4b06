"""Units as tables spell them. The usual ones are known here, so that a plain file loads without astropy."""

import math
import re
import warnings
from functools import lru_cache

from nimble_lib.core.units import GYR_PER_TIME_UNIT, KMS_PER_MASYR_KPC
from nimble_lib.tables.cells import plain

ANGLES = {"deg": 1.0, "rad": 180 / math.pi, "hourangle": 15.0, "arcmin": 1 / 60, "arcsec": 1 / 3600}
SPEEDS = {"km/s": 1.0, "m/s": 1e-3, "cm/s": 1e-5, "kpc/Gyr": GYR_PER_TIME_UNIT}

# For each kind of quantity, each unit's size in the library's unit, which comes first.
UNITS = {
    "angle": ANGLES,
    "length": {"kpc": 1.0, "pc": 1e-3, "Mpc": 1e3},
    "speed": SPEEDS | {"kpc/Myr": 1e3 * GYR_PER_TIME_UNIT},
    "motion": {"mas/yr": 1.0, "uas/yr": 1e-3}
    | {f"{u}/yr": 3.6e6 * ANGLES[u] for u in ("arcsec", "deg", "rad")},
    "magnitude": {"mag": 1.0, "mmag": 1e-3},
    "number": {"": 1.0, "%": 0.01},
}

RESPELLINGS = (
    (r"^[a-z ]+\[(.*)\]$", r"\1"),  # Angle[deg], from the Gaia archive
    (r"^['\"]([a-z:]+)['\"]$", r"\1"),
    (r"μ|micro-?", "u"),
    (r"milli-?", "m"),
    (r"arc ?sec(ond)?s?|\"|′′", "arcsec"),
    (r"\b([mu])arcsec", r"\1as"),
    (r"\bmuas", "uas"),
    (r"[ .*_]*(s|sec|yr|year|a|gyr|myr)[ *^({]*-1[)}]?$", r"/\1"),
    (r" per ", "/"),
    (r" ", ""),
    (r"/(years?|y|a)$", "/yr"),
    (r"/sec(ond)?$|(?<=^km)p?s$", "/s"),
    (r"^(degrees?|degs|°|d:m:s|dms)$", "deg"),
    (r"^radians?$", "rad"),
    (r"^(h|hr|hours?|h:m:s|hms)$", "hourangle"),
    (r"^mag(nitude)?s?$", "mag"),
    (r"parsecs?$", "pc"),
    (r"^kilo", "k"),
)
# A speed over a distance is an angular speed only by custom, so no table of units converts it.
SHEAR = re.compile(r"km[ ./]*(s|sec)([ *^]*-1)?[ ./]*kpc([ *^]*-1)?|km ?/ ?\((s kpc|kpc s)\)", re.I)
# What stands in a unit's place and says nothing of the unit.
NO_UNIT = re.compile(
    r"[-–—.…]*|\d\d?|none|nan|null|unitless|dimensionless|icrs|j?2000(\.0)?|helio(centric)?", re.I
)


def library_unit(kind: str) -> str:
    return next(iter(UNITS[kind]))


def stated_unit(text: object) -> str:
    """A unit from metadata or a header, without its brackets; empty if it states none."""
    unit = plain(text.decode(errors="replace") if isinstance(text, bytes) else str(text))
    if unit[:1] + unit[-1:] in ("[]", "()"):
        unit = unit[1:-1].strip()
    return "" if NO_UNIT.fullmatch(unit) else unit


def known_size(unit: str, kind: str) -> float | None:
    """The size of a usual unit, which may have a factor in front, as in 1.37kpc."""
    if kind == "motion" and SHEAR.fullmatch(unit):
        return 1 / KMS_PER_MASYR_KPC
    factor, name = _respelt(unit)
    size = {known.lower(): size for known, size in UNITS[kind].items()}.get(name)
    if size is None or not 0 < factor < math.inf:
        return None
    return factor * size


@lru_cache(maxsize=1024)
def _respelt(unit: str) -> tuple[float, str]:
    """The factor in front of a unit, and the rest as UNITS spells it, in lower case."""
    factor = 1.0
    name = unit.lower()
    if scaled := re.fullmatch(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)[ *]*([^\W\d].*)", name):
        factor = float(scaled[1])
        name = scaled[2]
    for pattern, spelling in RESPELLINGS:
        name = re.sub(pattern, spelling, name)
    return factor, name


def is_unit(text: str) -> bool:
    unit = stated_unit(text)
    return 0 < len(unit) <= 60 and any(known_size(unit, kind) is not None for kind in UNITS)


def unit_size(unit: str, kind: str) -> float | None:
    """A unit's size in the library's unit of that kind, or None if it is no unit of that kind."""
    if len(unit) > 60:
        return None
    if (size := known_size(unit, kind)) is not None:
        return size
    from astropy import units

    for spelling in ("generic", "cds", "vounit"):
        try:
            with warnings.catch_warnings(action="ignore"):
                parsed = units.Unit(unit, format=spelling)
                size = float(parsed.to(library_unit(kind))) if isinstance(parsed, units.UnitBase) else 0.0
        except (ValueError, TypeError, ArithmeticError):
            continue
        if 0 < size < math.inf:
            return size
    return None
