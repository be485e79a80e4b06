"""The calibration of a catalogue as parameters: their priors, and what they do to each star."""

from dataclasses import replace

import numpy as np

from nimble_lib.core.calibration import (
    REFLEX,
    SHARED,
    TABLE_PRIORS,
    VLOS_SCATTER,
    reflex_share,
    shared_prior,
)
from nimble_lib.core.frames import GALACTIC_FROM_ICRS
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.stars import LEAST_VARIANCE, PER_MAGNITUDE, Stars
from nimble_lib.estimators.estimate import Settings
from nimble_lib.estimators.jeans.nodes import Placement

FACTORS = ("distance_scale", "distance_error_scale", "pm_error_scale")  # fitted as their logarithms
OFFSETS = (*SHARED, "vlos_zero_point", "pmra_zero_point", "pmdec_zero_point")  # they move the velocities
NAMES = (*FACTORS, *OFFSETS, "vlos_scatter")
SCATTER = NAMES.index("vlos_scatter")
_OFFSETS = slice(len(FACTORS), SCATTER)
HELD = 1e-6  # the 1σ of a parameter that is not fitted
HALO_AXIS_RATIO = 0.7  # of the stars (Xue et al. 2015), for the prior on their distances
SLOPES = (-6.0, -1.0)  # the range of d ln ρ / d ln r in real halos


def usual_slope(radius: Array) -> Array:
    """d ln ρ / d ln r of the Milky Way's halo, from −2.1 to −4.3 about 20 kpc, as a first guess."""
    return -4.3 + 2.2 / (1 + (radius / 20) ** 3)


def calibration_prior(stars: Stars, settings: Settings) -> tuple[Array, Array]:
    """The mean and the 1σ of the parameters NAMES. Of error-free particles, only the reflex is fitted."""
    mean, sigma = settings.distance_scale
    shared = zip(*shared_prior(stars.frames.sun, settings.sun_error), strict=True)
    priors = TABLE_PRIORS | dict(zip(SHARED, shared, strict=True))
    priors["distance_scale"] = (mean, sigma / mean)
    priors["vlos_scatter"] = VLOS_SCATTER if stars.scattered else (0.0, 0.0)
    if not stars.on_sky:
        priors |= {name: (value, 0.0) for name, (value, _) in priors.items() if name not in REFLEX}
    priors |= {name: (value, 0.0) for name, value in settings.fixed.items()}
    centre, spread = np.array([priors[name] for name in NAMES]).T
    centre[: len(FACTORS)] = np.log(centre[: len(FACTORS)])
    return centre, np.maximum(spread, HELD)


class Calibration:
    """A table's stars at one calibration, the `anchor`, and how each changes when that moves.

    Parameters
    ----------
    table : Stars
        As the table gives them.
    anchor : ndarray
        The parameters NAMES.
    density_slope : ndarray or float
        d ln ρ / d ln r at each star. With the volume it sets the prior on the star's distance, which shifts
        that by σ² d ln(D³ρ)/d ln D. It is held fixed. Were it to follow f, a fit could shorten distances
        that are too long by making ρ steep, which takes several times the true mass.
    """

    def __init__(self, table: Stars, anchor: Array, density_slope: Array | float) -> None:
        self.table = table
        self.anchor = anchor
        frames = table.frames
        _, distance_error_scale, pm_error_scale = np.exp(anchor[: len(FACTORS)])
        scaled = frames.placed(frames.modulus + anchor[0] / PER_MAGNITUDE)
        self._log_distance_error = distance_error_scale * frames.modulus_error * PER_MAGNITUDE
        prior_slope = 3 + np.clip(density_slope, *SLOPES) * _radius_by_distance(table, scaled)
        log_stretch = anchor[0] + self._log_distance_error**2 * prior_slope
        variance = frames.variance * [1, pm_error_scale**2, pm_error_scale**2]
        variance[:, 0] += anchor[SCATTER] ** 2
        frames = replace(
            frames,
            modulus=frames.modulus + log_stretch / PER_MAGNITUDE,
            modulus_error=distance_error_scale * frames.modulus_error,
            variance=variance,
        )
        self._design = _velocity_by_offsets(table, scaled)
        drift = self._design @ (anchor[_OFFSETS] - np.r_[frames.sun.velocity, np.zeros(6)])
        self.stars = replace(table, frames=frames, drift=drift, log_stretch=log_stretch)

    def changes(self, values: Array) -> Array:
        """The kernel's `changes`, (N, CHANGES), when the parameters have these values."""
        moved = values - self.anchor
        changes = np.empty((len(self.stars), kernel.CHANGES))
        changes[:, kernel.SCALE] = moved[0]
        changes[:, kernel.BLUR] = self._log_distance_error * np.expm1(moved[1])
        changes[:, kernel.NOISE] = moved[2]
        changes[:, kernel.SCATTER] = np.log(self._los_variance(values) / self._los_variance(self.anchor)) / 2
        changes[:, kernel.DRIFT :] = (self._design.reshape(-1, len(OFFSETS)) @ moved[_OFFSETS]).reshape(-1, 3)
        return changes

    def scores(self, values: Array, by_change: Array) -> Array:
        """Derivatives by the parameters, (N, NAMES), from those by `changes`."""
        blur_by_factor = self._log_distance_error * np.exp(values[1] - self.anchor[1])
        columns = (
            by_change[:, kernel.SCALE],
            by_change[:, kernel.BLUR] * blur_by_factor,
            by_change[:, kernel.NOISE],
            np.einsum("ni,nip->np", by_change[:, kernel.DRIFT :], self._design),
            by_change[:, kernel.SCATTER] * values[SCATTER] / self._los_variance(values),
        )
        return np.column_stack(columns)

    def _los_variance(self, values: Array) -> Array:
        """That of each line-of-sight velocity. A missing one's is so large that no scatter changes it."""
        frames = self.table.frames
        stated = np.where(frames.known[:, 0], frames.variance[:, 0], 1e30)
        # The floor keeps a held scatter's rounding from changing an exact velocity's error.
        return np.maximum(stated, 1e4 * LEAST_VARIANCE) + values[SCATTER] ** 2


def _radius_by_distance(table: Stars, at: Placement) -> Array:
    """d ln m / d ln D: how fast the ellipsoidal radius of a flattened halo grows with a star's distance."""
    height = np.einsum("in,ni->n", at.radial, table.pole)
    excess = HALO_AXIS_RATIO**-2 - 1
    slope = (at.radial[0] + excess * height * table.pole[:, 0]) / (1 + excess * height**2)
    return np.clip(slope * at.distance * np.exp(-at.s), -1.5, 1.5)


def _velocity_by_offsets(table: Stars, at: Placement) -> Array:
    """(N, 3, OFFSETS): the change of each velocity with the Sun's, the reflex and the zero points."""
    frames = table.frames
    celestial_pole = frames.project(frames.sun.tilt @ GALACTIC_FROM_ICRS[:, 2])
    east = np.cross(celestial_pole, [1, 0, 0])
    east /= np.maximum(np.linalg.norm(east, axis=1, keepdims=True), 1e-12)
    north = np.cross([1, 0, 0], east)
    speed_per_motion = KMS_PER_MASYR_KPC * at.distance[:, None]
    design = np.zeros((len(table), 3, len(OFFSETS)))
    design[..., :3] = frames.basis
    design[..., 3:6] = -frames.basis * reflex_share(np.exp(at.s))[:, None, None]
    design[:, 0, 6] = -1
    design[..., 7] = -east * speed_per_motion
    design[..., 8] = -north * speed_per_motion
    return design
