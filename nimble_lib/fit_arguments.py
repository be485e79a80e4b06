"""The arguments of `fit` and `combine`, checked before any table is read."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun
from nimble_lib.tables.python_inputs import is_coordinates, sun_of_frame

METHODS = ("direct", "df", "paper")
MOST_KNOTS = 20
KNOTS = {"RMIN": (1e-6, 1e5, "kpc"), "RMAX": (1e-6, 1e5, "kpc"), "N": (3, np.inf, "")}
# V is the whole velocity, so the Sun's peculiar 12 km/s is refused.
SUN = {"R0": (6, 11, "kpc"), "U": (-60, 60, "km/s"), "V": (150, 350, "km/s"), "W": (-60, 60, "km/s")}
SCALE = {"MEAN": (0.2, 5, ""), "SIGMA": (0, 0.5, "")}
SLOPE_PRIOR = {"MEAN": (-0.5, 1, ""), "SIGMA": (0.001, 10, "")}
SUN_ERROR = dict.fromkeys("UVW", (0, 100, "km/s"))
SPEED_LIMIT = (100, 10_000, "km/s")
SLOPE_ERROR = (0, 1, "")


def check_selection_options(method: str | None, survey: bool, complete: bool, density_source: str) -> None:
    """Refuse options on the selection and the density that contradict each other."""
    measured = density_source == "measured"
    if complete and (survey or (measured and method != "df")):
        raise InputError(
            "--complete says that there is no selection, which contradicts "
            f"--{'survey' if survey and not measured else 'density'}. Give one."
        )
    if density_source in ("none", "counts") and method not in (None, "df"):
        raise InputError(
            f"--density {density_source} is an option of --method df. Use that, or leave --density out: with "
            f"--survey or --complete, --method {method} measures the density from the counts."
        )


def only_on_sky(flag: str) -> InputError:
    return InputError(
        f"--{flag} applies to sky observables, but this table has x, y, z, vx, vy and vz, which are taken as "
        f"error-free and complete. Leave --{flag} out, or give the stars' sky coordinates."
    )


def checked_numbers(flag: str, values: Any, limits: Mapping[str, tuple[float, float, str]]) -> Any:
    """One number for each of `limits`, which gives its name, its range and its unit. None passes."""
    if values is None:
        return None
    wanted = ", ".join(
        f"{name} from {low:g} to {high:g} {unit}" for name, (low, high, unit) in limits.items()
    )
    numbers = []
    try:
        for value, (low, high, unit) in zip(values, limits.values(), strict=True):
            numbers.append(float(value.to_value(unit) if hasattr(value, "unit") else value))
            if not low <= numbers[-1] <= high:
                raise ValueError(f"{value} is out of range")
    except (TypeError, ValueError) as error:
        raise InputError(f"--{flag} is {values!r}. Give {wanted.replace(' ,', ',').rstrip()}.") from error
    return tuple(numbers)


def checked_number(flag: str, value: Any, limits: tuple[float, float, str]) -> float:
    return checked_numbers(flag, [value], {"a number": limits})[0]


def checked_speed_limit(value: Any) -> float | None:
    return None if value is None else checked_number("speed-limit", value, SPEED_LIMIT)


def check_seed(seed: int) -> None:
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"--seed is {seed!r}. Give a whole number, 0 or more.")


def checked_sun(sun: Any) -> Sun | tuple[float, float, float, float] | None:
    """R0, U, V and W; or a whole Sun, with its height, if a Galactocentric frame was given."""
    if is_coordinates(sun):
        sun = sun_of_frame(sun)
    if not isinstance(sun, Sun):
        return checked_numbers("sun", sun, SUN)
    checked_numbers("sun", (sun.distance, *sun.velocity), SUN)
    checked_numbers("sun", (sun.height,), {"z_sun": (-2, 2, "kpc")})
    return sun


def check_arguments(method: str | None, seed: int, switches: dict[str, bool]) -> None:
    if method is not None and method not in METHODS:
        raise InputError(f'There is no method {method!r}. Choose "direct", "df" or "paper".')
    check_seed(seed)
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} is {value!r}. Set it to True or False, without quotes.")


def checked_knots(knots: Any) -> tuple[float, float, int] | None:
    if knots is None:
        return None
    inner, outer, count = checked_numbers("knots", knots, KNOTS)
    if inner >= outer:
        raise InputError(f"--knots runs from {inner:g} to {outer:g} kpc. Give the smaller first.")
    if count > MOST_KNOTS or not count.is_integer():
        raise InputError(f"--knots asks for {count:g}. Give a whole number, up to the limit of {MOST_KNOTS}.")
    return inner, outer, int(count)
