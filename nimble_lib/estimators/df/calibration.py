"""The calibration of a catalogue as parameters: their priors, and what they do to each star."""

from dataclasses import replace

import numpy as np

from nimble_lib.core.calibration import REFLEX, SHARED, TABLE_PRIORS, reflex_share, shared_prior
from nimble_lib.core.frames import GALACTIC_FROM_ICRS
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.stars import PER_MAGNITUDE, Stars
from nimble_lib.estimators.estimate import Settings

FACTORS = ("distance_scale", "distance_error_scale", "pm_error_scale")  # fitted as their logarithms
NAMES = (*FACTORS, *SHARED, "vlos_zero_point", "pmra_zero_point", "pmdec_zero_point")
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
    if not stars.on_sky:
        priors = {name: (value, error * (name in REFLEX)) for name, (value, error) in priors.items()}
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
        frames, (_, blur, noise) = table.frames, np.exp(anchor[: len(FACTORS)])
        scaled = frames.placed(frames.modulus + anchor[0] / PER_MAGNITUDE)
        # How fast the ellipsoidal radius of a flattened halo grows with the distance: d ln m / d ln D.
        height, excess = np.einsum("in,ni->n", scaled.radial, table.pole), HALO_AXIS_RATIO**-2 - 1
        lever = (scaled.radial[0] + excess * height * table.pole[:, 0]) / (1 + excess * height**2)
        lever = np.clip(lever * scaled.distance * np.exp(-scaled.s), -1.5, 1.5)
        error = blur * frames.modulus_error * PER_MAGNITUDE
        log_stretch = anchor[0] + error**2 * (3 + np.clip(density_slope, *SLOPES) * lever)
        frames = replace(
            frames,
            modulus=frames.modulus + log_stretch / PER_MAGNITUDE,
            modulus_error=blur * frames.modulus_error,
            variance=frames.variance * [1, noise**2, noise**2],
        )
        # (N, 3, 9): the change of each velocity with the Sun's, the reflex and the zero points
        self._design = design = np.zeros((len(table), 3, len(NAMES) - len(FACTORS)))
        design[..., :3] = frames.basis
        design[..., 3:6] = -frames.basis * reflex_share(np.exp(scaled.s))[:, None, None]
        design[:, 0, 6] = -1
        east = np.cross(frames.project(frames.sun.tilt @ GALACTIC_FROM_ICRS[:, 2]), [1, 0, 0])
        east *= (KMS_PER_MASYR_KPC * scaled.distance / np.maximum(np.linalg.norm(east, axis=1), 1e-12))[
            :, None
        ]
        design[..., 7], design[..., 8] = -east, -np.cross([1, 0, 0], east)
        drift = design @ (anchor[len(FACTORS) :] - np.r_[frames.sun.velocity, np.zeros(6)])
        self.table, self.anchor, self._error = table, anchor, error
        self.stars = replace(table, frames=frames, drift=drift, log_stretch=log_stretch)

    def changes(self, values: Array) -> Array:
        """The kernel's `changes`, (N, 6), when the parameters have these values."""
        moved, changes = values - self.anchor, np.zeros((len(self.stars), kernel.CHANGES))
        changes[:, kernel.SCALE], changes[:, kernel.NOISE] = moved[0], moved[2]
        changes[:, kernel.BLUR] = self._error * np.expm1(moved[1])
        changes[:, kernel.DRIFT :] = (self._design.reshape(-1, len(moved) - 3) @ moved[3:]).reshape(-1, 3)
        return changes

    def scores(self, values: Array, by_change: Array) -> Array:
        """Derivatives by the parameters, (N, 12), from those by `changes`."""
        factors = by_change[:, : kernel.SCATTER].copy()
        factors[:, kernel.BLUR] *= self._error * np.exp(values[1] - self.anchor[1])
        return np.hstack([factors, np.einsum("ni,nip->np", by_change[:, kernel.DRIFT :], self._design)])
