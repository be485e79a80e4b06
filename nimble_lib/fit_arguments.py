"""The arguments of `fit` and `combine`, checked before any table is read."""

from collections.abc import Mapping
from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np

from nimble_lib.core.errors import InputError

METHODS = ("direct", "df", "paper")
MOST_KNOTS = 20
# V is the whole velocity, so the Sun's peculiar 12 km/s is refused.
SUN = {"R0": (6, 11, "kpc"), "U": (-60, 60, "km/s"), "V": (150, 350, "km/s"), "W": (-60, 60, "km/s")}
DISTANCE_SCALE = {"MEAN": (0.2, 5, ""), "SIGMA": (0, 0.5, "")}
SLOPE_PRIOR = {"MEAN": (-0.5, 1, ""), "SIGMA": (0.001, 10, "")}
SPEED_LIMIT = {"a speed": (100, 10_000, "km/s")}


def check_selection_options(method: str | None, survey: bool, complete: bool, density: bool) -> None:
    if complete and (survey or density):
        raise InputError(
            "--complete says that there is no selection, which contradicts "
            f"--{'density' if density else 'survey'}. Give one."
        )
    if method == "df" and density:
        raise InputError(
            "--method df uses no density, so --density would be ignored. Leave it out, or use "
            "--method direct."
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
        f"{name} from {low:g} to {high:g} {unit}".rstrip() for name, (low, high, unit) in limits.items()
    )
    refusal = InputError(f"--{flag} is {values!r}. Give {wanted}.")
    try:
        numbers = tuple(
            float(value.to_value(unit) if hasattr(value, "unit") else value)
            for value, (*_, unit) in zip(values, limits.values(), strict=True)
        )
    except (TypeError, ValueError) as error:
        raise refusal from error
    if not all(
        low <= number <= high for number, (low, high, _) in zip(numbers, limits.values(), strict=True)
    ):
        raise refusal
    return numbers


def check_seed(seed: int) -> None:
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"--seed is {seed!r}. Give a whole number, 0 or more.")


def as_text(value: Any) -> str:
    if not isinstance(value, str | PathLike):
        raise InputError(f"{value!r} is neither a name nor a path. Give the survey and the density as text.")
    return str(value)


def check_arguments(method: str | None, slope_error: float, seed: int, switches: dict[str, bool]) -> None:
    if method is not None and method not in METHODS:
        raise InputError(f'There is no method {method!r}. Choose "direct", "df" or "paper".')
    if not (isinstance(slope_error, Real) and 0 <= slope_error <= 1):
        raise InputError(f"--slope-error is {slope_error!r}. Give a number from 0 to 1.")
    check_seed(seed)
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} is {value!r}. Set it to True or False, without quotes.")


def checked_knots(knots: Any) -> tuple[float, float, int] | None:
    if knots is None:
        return None
    try:
        inner, outer, count = (
            float(part.to_value("kpc") if hasattr(part, "unit") else part) for part in knots
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"--knots is {knots!r}. Give two radii in kpc and a number, such as 5 80 5."
        ) from error
    if not 1e-6 <= inner < outer <= 1e5:
        raise InputError(
            f"--knots runs from {inner:g} to {outer:g} kpc. Give two radii from 1e-6 to 1e5, the smaller "
            "first."
        )
    if not (3 <= count <= MOST_KNOTS and count.is_integer()):
        raise InputError(
            f"--knots asks for {count:g} knots. Give a whole number from 3 to the limit of {MOST_KNOTS}."
        )
    return inner, outer, int(count)
