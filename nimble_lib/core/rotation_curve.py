"""The circular velocity measured in the disc's plane."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nimble_lib.core.baryons import CAUTUN_2020, Baryons
from nimble_lib.core.units import Array

SPEEDS = (100.0, 400.0)  # km/s: the Milky Way's curve lies within this range
RIPPLE = 0.005  # of the speed: spiral arms move the curve by this much
RIPPLE_LENGTH = 0.5  # kpc: the rows within a range of radii this wide share one ripple
WORST_ERROR = 0.15  # a larger fractional error constrains no radius
USUAL_SPREAD = 30.0  # km/s, of the true curve about its mean
SMOOTH_TERMS = 4  # the smooth curve is a cubic in ln r
FEWEST_FOR_SCATTER = 7  # radii, to measure the scatter about that cubic
LEAST_ERROR = 0.01  # km/s: it keeps the weight of an exact row finite


@dataclass(frozen=True)
class RotationCurve:
    """A rotation curve of N rows. A row may be one star, or the mean of many.

    Attributes
    ----------
    name : str
    radius : (N,) array
        In kpc, rising.
    speed, error : (N,) arrays
        The circular velocity in the plane and each row's own 1σ error, in km/s.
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
        return np.sqrt(self.speed**2 - CAUTUN_2020.plane_excess(self.radius))

    @property
    def constrained(self) -> tuple[float, float] | None:
        """The least and the greatest radius at which the rows are not mostly noise."""
        local_error = self._local_sum(self._weight) ** -0.5
        known = np.hypot(local_error, self._smooth_systematic) < WORST_ERROR * self._smooth_speed
        radius = self.radius[known]
        return (float(radius[0]), float(radius[-1])) if len(radius) else None

    @cached_property
    def scatter(self) -> float:
        """The scatter about the smooth curve that the rows' errors leave unexplained, in km/s.

        For single stars it is their velocity dispersion.
        """
        from scipy.optimize import brentq

        stated = np.hypot(self.error, RIPPLE * np.median(self.speed))
        precise = stated < max(WORST_ERROR * np.median(self.speed), 2 * stated.min())
        if len(np.unique(self.radius[precise])) < FEWEST_FOR_SCATTER:
            return 0.0

        def excess_chi2(scatter: float) -> float:
            error = np.hypot(stated, scatter)
            residual = ((self.speed - self._fit_cubic(error)) / error)[precise]
            return float(residual @ residual) - (len(residual) - SMOOTH_TERMS)

        if excess_chi2(0.0) <= 0:
            return 0.0
        return float(brentq(excess_chi2, 0.0, 2 * np.ptp(self.speed), xtol=1e-3))

    def in_logarithms(self, baryons: Baryons = CAUTUN_2020) -> tuple[Array, Array, Array, Array]:
        """The rows as measurements of the spherical ln v_c = ln √(G M(<r)/r).

        Everything is expanded about a smooth curve, so each value is linear in its row's speed, and binning
        the rows changes nothing. Errors built from each row's own speed would follow its noise, and a fit
        would then use the shared errors to explain that noise.

        Returns
        -------
        value, own : (N,) arrays
            ln v_c, and its independent error. That includes the scatter and the row's share of a ripple.
        shared : (4, N) array
            The errors that the rows share. The first two split the stated one into its least value and the
            rest, since a smooth fit would seem to measure one shape with a bend in it. The third tilts the
            curve by that least value in each e-fold of radius, which matches the systematic error of
            0.46 km/s/kpc in Eilers et al.'s slope. The fourth comes from the mass of the discs.
        per_kms : (N,) array
            d ln v_c / d speed.
        """
        smooth = self._smooth_speed
        spherical_squared = smooth**2 - baryons.plane_excess(self.radius)
        per_kms = smooth / spherical_squared
        value = np.log(spherical_squared) / 2 + per_kms * (self.speed - smooth)
        # Neighbouring rows share a ripple, so their mean is no better than one ripple.
        ripple_variance = RIPPLE**2 * self._local_sum(self._weight) / self._weight
        own = np.sqrt(per_kms**2 / self._weight + ripple_variance)
        stated = per_kms * self._smooth_systematic
        precise = own < max(WORST_ERROR, 2 * own.min())
        least = np.minimum(stated, stated[precise].min())
        log_radius = np.log(self.radius)
        tilt = least * (log_radius - np.average(log_radius, weights=own**-2.0))
        discs = baryons.error * (smooth**2 / spherical_squared - 1) / 2
        return value, own, np.array([least, np.sqrt(stated**2 - least**2), tilt, discs]), per_kms

    @cached_property
    def _weight(self) -> Array:
        """Each row's inverse variance, in (km/s)⁻²."""
        return 1 / (self.error**2 + self.scatter**2 + LEAST_ERROR**2)

    @cached_property
    def _smooth_speed(self) -> Array:
        error = np.hypot(self._weight**-0.5, RIPPLE * np.median(self.speed))
        return np.clip(self._fit_cubic(error), *SPEEDS)

    @cached_property
    def _smooth_systematic(self) -> Array:
        """The shared error without the rows' noise. It has that noise if it is a share of each speed."""
        rescaled = self.systematic * self._smooth_speed / np.maximum(np.abs(self.speed), 1.0)
        smoother = min(self.systematic, rescaled, key=self._roughness)
        return self._local_sum(self._weight * smoother) / self._local_sum(self._weight)

    def _roughness(self, values: Array) -> float:
        return float(np.abs(np.diff(values / self._smooth_speed)).sum())

    def _fit_cubic(self, error: Array) -> Array:
        """The best cubic in ln r, at each row. A prior keeps it level where the rows say little."""
        log_radius = np.log(self.radius)
        scaled = np.interp(log_radius, [log_radius.min(), log_radius.max()], [-1.0, 1.0])
        design = np.polynomial.legendre.legvander(scaled, SMOOTH_TERMS - 1)
        weighted = design.T / error**2
        prior = np.diag([0.0, *[USUAL_SPREAD**-2] * (SMOOTH_TERMS - 1)])
        return design @ np.linalg.solve(weighted @ design + prior, weighted @ self.speed)

    def _local_sum(self, values: Array) -> Array:
        """For each row, the sum over the rows that share its ripple."""
        first = np.searchsorted(self.radius, self.radius - RIPPLE_LENGTH / 2, side="right")
        last = np.searchsorted(self.radius, self.radius + RIPPLE_LENGTH / 2, side="left")
        running = np.r_[0.0, np.cumsum(values)]
        return np.maximum(running[last] - running[first], values)  # rounding can lose a tiny weight


def eilers2019() -> RotationCurve:
    """The line of Eilers et al. (2019, ApJ 871, 120), from 5 to 25 kpc.

    It is (229.0 ± 0.2) − (1.7 ± 0.1)(R − 8.122 kpc) km/s. Their table lies 3.5 to 5.5% below it near
    20 kpc. So the growth of their systematic error beyond its least value, 2%, is also added to each row's
    own error.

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
