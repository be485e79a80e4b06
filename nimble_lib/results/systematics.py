"""The systematic error of a mass: what substructure and a triaxial halo add to the statistical one.

This error cannot be measured from a single galaxy. Notebook 15 measures it on an ensemble of mocks, sets its
floor from independent simulations, and writes the table that is stored beside this file.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array

TABLE = Path(__file__).with_name("systematics.json")


@cache
def systematics_table() -> dict[str, Any]:
    """The library's calibration, as notebook 15 wrote it. docs/validation.md describes the entries.

    Returns
    -------
    dict
        Radii are in kpc, and errors are fractions of the mass.
    """
    return json.loads(TABLE.read_text(encoding="utf-8"))


def systematic_fraction(method: str, kind: str, radius: ArrayLike) -> Array:
    """The 1σ systematic error of M(<r), as a fraction of the fitted mass.

    Added in quadrature to the statistical error, it gives an interval that holds the truth 68% of the time.

    Parameters
    ----------
    method : {"direct", "paper", "df"}
    kind : {"particles", "survey", "density", "sky"}
        The kind of input. "particles" are error-free. "survey" is a sky table that is complete or has a known
        selection function. "density" is a sky table with a given density, which is assumed to be correct.
        "sky" is a sky table with neither a selection function nor a density, and only "df" accepts it.
    radius : array_like, shape (R,)
        In kpc. Outside the calibrated radii, the nearest calibrated value is used. A dwarf galaxy therefore
        gets the value at a halo's innermost radius, which is only a rough guide.

    Returns
    -------
    ndarray, shape (R,)
    """
    return np.maximum(*_ensemble_and_floor(method, kind, radius))


def level_variance(method: str, kind: str, radius: ArrayLike) -> Array:
    """The part of the square of `systematic_fraction` that moves all radii together.

    It is what the floor adds to the ensemble's error. The floor is measured from masses alone. If it varied
    with radius, the slopes of v_c would be less certain than they prove to be on mock galaxies.
    """
    ensemble, floor = _ensemble_and_floor(method, kind, radius)
    return np.maximum(floor**2 - ensemble**2, 0)


def _ensemble_and_floor(method: str, kind: str, radius: ArrayLike) -> tuple[Array, float]:
    table = systematics_table()
    if method == "df" and kind == "survey":  # the counts measure the density
        kind = "density"
    if kind not in table["fraction"].get(method, {}):
        known = "; ".join(f"{name} with {', '.join(kinds)}" for name, kinds in table["fraction"].items())
        raise InputError(f"No systematic error is known for {method!r} with {kind!r}. Choose {known}.")
    ensemble = np.interp(_log(radius), np.log(table["radius"]), table["fraction"][method][kind])
    return ensemble, table["particle_floor" if kind == "particles" else "floor"][method]


def systematic_correlation(
    radius: ArrayLike, length: float | None = None, level_share: Array | None = None
) -> Array:
    """The correlation of the systematic error between radii: (1 + d) exp(−d), with d = |Δ ln r| / length.

    Parameters
    ----------
    radius : array_like, shape (R,)
        In kpc.
    length : float, optional
        By default, the measured one.
    level_share : ndarray, shape (R,), optional
        This share of the variance is fully correlated instead. By default there is none.

    Returns
    -------
    ndarray, shape (R, R)
        Positive semi-definite, with ones on its diagonal.
    """
    s = np.atleast_1d(_log(radius))
    gap = np.abs(s[:, None] - s) / (length or systematics_table()["correlation_length"])
    correlation = (1 + gap) * np.exp(-gap)
    if level_share is None:
        return correlation
    level = np.sqrt(level_share)
    local = np.sqrt(1 - level_share)
    return np.outer(level, level) + np.outer(local, local) * correlation


def shared_correlation(same_method: bool = True) -> float:
    """The correlation, from 0 to 1, between the systematic errors of two different samples of one galaxy.

    The covariance of their masses at one radius is this times the product of their systematic errors.
    """
    return float(systematics_table()["shared"]["same method" if same_method else "different methods"])


def _log(radius: ArrayLike) -> Array:
    radius = np.asarray(radius, dtype=float)
    if not np.all((radius > 0) & np.isfinite(radius)):
        raise InputError("A systematic error needs radii that are positive and finite. Give them in kpc.")
    return np.log(radius)
