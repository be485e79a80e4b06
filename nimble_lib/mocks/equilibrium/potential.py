"""An axisymmetric potential as a table, which is quick to evaluate whichever engine made it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from nimble_lib.core.compiling import jit
from nimble_lib.core.units import Array, G

LOG_RADIUS = np.linspace(np.log(3e-3), np.log(1e7), 180)
INNERMOST = 0.06  # kpc; no orbit smaller than this is resolved
THINNESS = 0.03  # the latitudes crowd within this angle of the plane, to resolve a disc
LATITUDE = np.linspace(0, np.arcsinh(1 / THINNESS), 24)  # arcsinh(|z| / r / THINNESS)


def unit_quadrature(order: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def bisect(function: Callable[[Array], Array], negative: Array, positive: Array) -> Array:
    """Many roots at once. Where the sign never changes, the end that comes nearer to changing it."""
    for _ in range(30):
        middle = (negative + positive) / 2
        below = function(middle) < 0
        negative = np.where(below, middle, negative)
        positive = np.where(below, positive, middle)
    return (negative + positive) / 2


@jit()
def log_depth(cells: Array, log_radius: float, latitude: float) -> tuple[float, float, float]:
    """ln(−Φ), and its derivatives by the two coordinates. `cells` is that of a `Potential`.

    The grid is even, so a point's cell needs no search. That makes this several times faster than SciPy.
    """
    log_radius = min(max(log_radius, LOG_RADIUS[0]), LOG_RADIUS[-1])
    row = max(0, min(int((log_radius - LOG_RADIUS[0]) / (LOG_RADIUS[1] - LOG_RADIUS[0])), len(cells) - 1))
    column = max(0, min(int(latitude / LATITUDE[1]), len(LATITUDE) - 2))
    s = log_radius - LOG_RADIUS[row]
    u = latitude - LATITUDE[column]
    value = by_log_radius = by_latitude = 0.0
    for power in range(4):  # Horner's rule
        c = cells[row, column, power]
        by_log_radius = by_log_radius * s + value
        value = value * s + ((c[0] * u + c[1]) * u + c[2]) * u + c[3]
        by_latitude = by_latitude * s + (3 * c[0] * u + 2 * c[1]) * u + c[2]
    return value, by_log_radius, by_latitude


@jit()
def _log_depths(cells: Array, log_radius: Array, latitude: Array) -> Array:
    values = np.empty(len(log_radius))
    for k in range(len(values)):
        values[k] = log_depth(cells, log_radius[k], latitude[k])[0]
    return values


class Potential:
    """Φ(R, z) in (km/s)², symmetric about the plane and zero at infinity.

    ln(−Φ) is a bicubic spline. `cells[i, j]` holds its 4 × 4 coefficients, from the highest powers down, in
    the cell that starts at LOG_RADIUS[i] and LATITUDE[j].
    """

    def __init__(self, evaluate: Callable[[Array, Array], Array]) -> None:
        radius = np.exp(LOG_RADIUS)[:, None]
        sine = np.minimum(THINNESS * np.sinh(LATITUDE), 1 - 1e-12)
        values = evaluate((radius * np.sqrt(1 - sine**2)).ravel(), (radius * sine).ravel())
        depth = np.log(-values).reshape(len(LOG_RADIUS), -1)
        both_sides = CubicSpline(np.r_[-LATITUDE[:0:-1], LATITUDE], np.c_[depth[:, :0:-1], depth], axis=1)
        northern = both_sides.c[:, len(LATITUDE) - 1 :]
        self.cells = np.ascontiguousarray(CubicSpline(LOG_RADIUS, northern, axis=2).c.transpose(1, 3, 0, 2))
        self._plane_depth = CubicSpline(LOG_RADIUS, depth[:, 0])
        self._vertical_bend = CubicSpline(LOG_RADIUS, both_sides(0.0, 2) / THINNESS**2)
        sine, weights = unit_quadrature(24)
        sphere = np.exp(both_sides(np.arcsinh(sine / THINNESS))) @ weights
        self._sphere_depth = CubicSpline(LOG_RADIUS, np.log(sphere))

    def _look_up(self, radius: Array, latitude: Array) -> Array:
        log_depths = _log_depths(self.cells, np.log(radius).ravel(), np.ravel(latitude))
        return -np.exp(log_depths.reshape(np.shape(radius)))

    def __call__(self, R: Array, z: Array) -> Array:
        radius = np.sqrt(R**2 + z**2)
        return self._look_up(radius, np.arcsinh(np.abs(z) / radius / THINNESS))

    def radial_gravity(self, R: Array, z: Array) -> Array:
        """r ∂Φ/∂r."""
        return (self(R * np.exp(1e-3), z * np.exp(1e-3)) - self(R * np.exp(-1e-3), z * np.exp(-1e-3))) / 2e-3

    def in_plane(self, R: Array) -> Array:
        return self._look_up(R, np.zeros(np.shape(R)))

    def on_sphere(self, radius: Array) -> Array:
        """The mean over a sphere."""
        return -np.exp(self._sphere_depth(np.maximum(np.log(radius), LOG_RADIUS[0])))

    def enclosed_mass(self, radius: ArrayLike) -> Array:
        """By Gauss's law, M = r² d<Φ>/dr / G, which holds for any shape."""
        r = np.asarray(radius, dtype=float)
        return r * self.on_sphere(r) * self._sphere_depth(np.log(r), 1) / G

    def circular_velocity(self, R: Array) -> Array:
        return np.sqrt(self.in_plane(R) * self._plane_depth(np.log(R), 1))

    def frequencies(self, R: Array) -> tuple[Array, Array, Array]:
        """The epicyclic, vertical and circular frequencies κ, ν and Ω in the plane, in km/s/kpc."""
        slope = self._plane_depth(np.log(R), 1)
        bend = self._plane_depth(np.log(R), 2)
        scale = self.in_plane(R) / R**2
        across = self._vertical_bend(np.log(R))
        kappa = np.sqrt(scale * (bend + slope**2 + 2 * slope))
        return kappa, np.sqrt(scale * (slope + across)), np.sqrt(scale * slope)
