"""The systematic error as independent modes, from which draws with the total uncertainty are made."""

from dataclasses import replace

import numpy as np

from nimble_lib.core.data import MassProfile, half_band
from nimble_lib.core.units import Array

SMALLEST_MODE = 1e-4  # of the largest variance: smaller modes are dropped


def correlation_modes(correlation: Array) -> Array:
    """(K, R): shapes whose sum, with unit normal amplitudes, has this correlation (R, R)."""
    variances, axes = np.linalg.eigh(correlation)
    kept = variances > SMALLEST_MODE * variances[-1]
    modes = (axes[:, kept] * np.sqrt(variances[kept])).T
    modes *= np.where(modes[:, :1] < 0, -1, 1)  # an eigenvector's sign depends on the machine
    return modes / np.linalg.norm(modes, axis=0)


def systematic_modes(profile: MassProfile, correlation: Array) -> Array:
    """(K, R): how far ln M moves for 1σ of each independent part of the profile's systematic error."""
    if profile.systematic is None:
        return np.zeros((0, len(profile.radius)))
    fraction = profile.systematic / np.abs(np.median(profile.mass, axis=0))
    # The paper's method can give a mass near zero, of which the error is then no useful fraction.
    return correlation_modes(correlation) * np.nan_to_num(fraction).clip(0, 1)


def unit_deviates(draws: int, modes: int, seed: int) -> Array:
    """(draws, modes): unit normal values in opposite pairs, which leave a median where it was."""
    half = np.random.default_rng([seed, 1]).standard_normal(((draws + 1) // 2, modes))
    return np.vstack([half, -half])[:draws]


def with_systematic_error(profile: MassProfile, log_shifts: Array) -> MassProfile:
    """The profile with each draw's ln M moved by its row of `log_shifts` (S, R).

    A draw that rose with radius still does. Any dip is levelled working away from the best-known radius, so
    that poorly known radii give way to it and cannot widen its error.
    """
    mass = profile.mass * np.exp(log_shifts)
    rose = np.all(np.diff(profile.mass) >= 0, axis=1)
    best = int(np.argmin(half_band(mass) / np.abs(np.median(mass, axis=0))))
    inward = np.minimum.accumulate(mass[:, best::-1], axis=1)
    outward = np.maximum.accumulate(mass[:, best:], axis=1)
    levelled = np.hstack([inward[:, :0:-1], outward])
    return replace(profile, mass=np.where(rose[:, None], levelled, mass))
