"""The circular velocity measured in the disc's plane."""

from dataclasses import dataclass

import numpy as np

from nimble_lib.core.baryons import BARYON_ERROR, plane_excess
from nimble_lib.core.units import Array

LEAST_ERROR = 0.005  # of one row: spiral arms ripple the rotation curve
WORST_ERROR = 0.15  # a row with a larger fractional error constrains no radius by itself
USUAL_SPREAD = 30.0  # km/s, of the true curve about its mean


@dataclass(frozen=True)
class RotationCurve:
    """A rotation curve of N rows.

    Attributes
    ----------
    name : str
    radius : (N,) array
        In kpc, rising.
    speed, error : (N,) arrays
        In the plane, in km/s, and each row's own 1σ error.
    systematic : (N,) array
        The 1σ error that all rows share, in km/s.
    sun_speed : float, optional
        The Sun's whole V with which it was reduced, in km/s. By default, that of the stars that it joins.
    """

    name: str
    radius: Array
    speed: Array
    error: Array
    systematic: Array
    sun_speed: float | None = None

    @property
    def spherical_speed(self) -> Array:
        """(N,): √(G M(<r)/r) in km/s. A disc pulls harder in its plane than a sphere of the same mass."""
        return np.sqrt(self.speed**2 - plane_excess(self.radius))

    @property
    def constrained(self) -> tuple[float, float] | None:
        """The radii of the first and the last row that is not mostly noise."""
        radius = self.radius[np.hypot(self.error, self.systematic) < WORST_ERROR * self.speed]
        return (float(radius[0]), float(radius[-1])) if len(radius) else None

    def in_logarithms(self) -> tuple[Array, Array, Array, Array]:
        """The spherical ln v_c (N,), each row's own error, the shared errors (4, N), and d ln v_c / d speed.

        The stated shared error is split into its least value and the rest: as one shape, with a bend in it,
        the smoothing would seem to measure it. The third tilts the curve by as much in each e-fold: Eilers
        et al.'s slope has a systematic error of 0.46 km/s/kpc, which is that. The fourth is the discs' mass.
        """
        s, weight = np.log(self.radius), np.hypot(self.error, LEAST_ERROR * self.speed) ** -2.0
        # The logarithm is expanded about a value that a noisy row does not drag along.
        usual = np.average(self.speed, weights=weight)
        about = usual + (self.speed - usual) / (1 + (self.error / USUAL_SPREAD) ** 2)
        squared = about**2 - plane_excess(self.radius)
        per_kms = about / squared
        value = np.log(squared) / 2 + per_kms * (self.speed - about)
        own, shared = np.hypot(per_kms * self.error, LEAST_ERROR), per_kms * self.systematic
        good = own < max(WORST_ERROR, 2 * own.min())
        if len(np.unique(s[good])) > 6:  # errors that the rows' scatter belies are enlarged
            misfit = ((np.polynomial.Polynomial.fit(s, value, 3, w=1 / own)(s) - value) / own)[good]
            own = own * max(1.0, np.sqrt(misfit @ misfit / (len(misfit) - 4)))
        least = np.minimum(shared, shared[good].min())
        tilt = least * (s - np.average(s, weights=weight))
        baryons = BARYON_ERROR * (about**2 / squared - 1) / 2
        return value, own, np.array([least, np.sqrt(shared**2 - least**2), tilt, baryons]), per_kms


def eilers2019() -> RotationCurve:
    """The line of Eilers et al. (2019, ApJ 871, 120), from 5 to 25 kpc.

    It is (229.0 ± 0.2) − (1.7 ± 0.1)(R − 8.122 kpc) km/s. Their table lies 3.5 to 5.5% below it near
    20 kpc, so each row also takes as its own error what the systematic one has grown beyond its least, 2%.

    Returns
    -------
    RotationCurve
        One row for each kpc.
    """
    radius = np.arange(5.0, 26.0)
    speed = 229.0 - 1.7 * (radius - 8.122)
    systematic = speed * np.interp(radius, [14, 17, 20, 22], [0.02, 0.05, 0.07, 0.12])
    error = np.sqrt(0.2**2 + (0.1 * (radius - 8.122)) ** 2 + (systematic - 0.02 * speed) ** 2)
    return RotationCurve("eilers2019", radius, speed, error, systematic, sun_speed=245.8)
