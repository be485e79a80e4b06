"""The scales of a sample, the kernel's points of phase space, and the quadrature for the density."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import roots_sh_legendre

from nimble_lib.core.units import Array
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.estimate import STEP, log_grid, reported_range
from nimble_lib.estimators.jeans.kernel import Singles
from nimble_lib.estimators.jeans.nodes import Placement

# Speeds are in units of the sample's dispersion, which is about 120 km/s in the Milky Way's halo.
BROAD = (1.6, 1.05)  # the Gaussian, radial and tangential, that keeps the draws of a poor velocity plausible
NARROWEST = 0.13  # the tangential dispersion of the most radial debris
NODES = (32, 14)  # of the density's quadrature, in speed and in angle
STRIDE = 4  # the density is tabulated at every STRIDE-th point of the grid
HEIGHTS, HEIGHT_WEIGHTS = roots_sh_legendre(4)  # and at these |z|/r, which stand for bands of latitude
Bands = NDArray[np.intp]


def band_of(stars: Stars) -> Bands:
    """Each star's band of latitude. Were ρ interpolated in latitude, a fit could feed on its errors."""
    return np.searchsorted(np.cumsum(HEIGHT_WEIGHTS)[:-1], stars.height(stars.seen))


def lagrange(nodes: Array, x: Array) -> Array:
    """The weights (nodes, ...) of the polynomial through values at `nodes`."""
    return np.array([np.prod([(x - b) / (a - b) for b in nodes if b != a], axis=0) for a in nodes])


def product_covariance(at: Placement, radial: float, across: float) -> Array:
    """(N, 3, 3), of the product of each star's errors and a Gaussian of these dispersions."""
    precision = (radial**-2 - across**-2) * np.einsum("in,jn->nij", at.radial, at.radial)
    return np.linalg.inv(precision + np.eye(3) * (across**-2 + 1 / at.variance).T[:, None])


def broad_posterior(at: Placement, dispersion: float) -> tuple[Array, Array]:
    """The covariance (N, 3, 3) and mean (N, 3) of each star's errors times the BROAD Gaussian."""
    covariance = product_covariance(at, dispersion * BROAD[0], dispersion * BROAD[1])
    return covariance, np.einsum("nij,jn->ni", covariance, at.velocity / at.variance)


@dataclass(frozen=True)
class Axes:
    """The scales that a sample sets, whatever the potential."""

    grid: Array  # ln r
    dispersion: float
    top_speed: float  # f is zero above it, so a faster star is wild
    shape: tuple[int, int]  # B-splines in energy and in circularity
    # At each point of the grid, the share of the stars and of their v²/2; and the variance of v²/2.
    share: Array
    kinetic: Array
    kinetic_variance: float

    @classmethod
    def of(cls, stars: Stars, shape: tuple[int, int]) -> "Axes":
        stars = stars.select(slice(None, None, 1 + len(stars) // 100_000))
        at, dispersion = stars.seen, stars.dispersion()
        low, high = np.exp(np.quantile(at.s, [0.001, 0.999]))
        shown = reported_range((low, high))
        grid = log_grid(min(shown[0], low / 2) / 1.2, max(shown[1], 2 * high) * 1.2)
        grid = grid[0] + STEP * np.arange(STRIDE * -(-len(grid) // STRIDE) + 1)
        covariance, mean = broad_posterior(at, dispersion)
        squared = (mean**2).sum(axis=1) + np.einsum("nii->n", covariance)
        top = max(6 * dispersion, 1.6 * float(np.sqrt(np.quantile(squared, 0.9))))
        tame = squared < top**2
        weight, kinetic = stars.weight * tame / (stars.weight @ tame), squared / 2
        cell = np.clip(np.rint((at.s - grid[0]) / STEP), 0, len(grid) - 1).astype(int)
        return cls(
            grid,
            dispersion,
            top,
            shape,
            np.bincount(cell, weight, len(grid)).astype(float),
            np.bincount(cell, weight * kinetic, len(grid)).astype(float),
            float(weight @ kinetic**2 - (weight @ kinetic) ** 2),
        )

    def clip(self, s: Array) -> Array:
        return np.clip(s, self.grid[0], self.grid[-1] - 1e-3 * STEP)

    def points(self, s: Array, band: Bands, speed: Array, across: Array, log_weight: Array) -> Singles:
        """The kernel's columns (..., 5), from ln r, the band of latitude, the speed and its part across."""
        s = self.clip(s)
        columns = (
            (s - self.grid[0]) / STEP,
            np.minimum(speed, self.top_speed) ** 2 / 2,
            np.exp(s) * np.minimum(across, self.top_speed),
            HEIGHTS[band] ** 2 - 1 / 3,
            np.where(speed < self.top_speed, np.maximum(log_weight, -1e4), -1e4),
        )
        return np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32)

    def place_of(self, points: Array) -> tuple[Array, Array]:
        """ln r and the tangential speed of `points`."""
        s = self.grid[0] + STEP * points[..., kernel.PLACE]
        return s, points[..., kernel.MOMENTUM] * np.exp(-s)

    def velocity_nodes(self) -> tuple[Array, Array, Array]:
        """Speeds, their tangential parts, and weights for ∫ d³v.

        The angles from the radial direction crowd as the knots in circularity do, so that f has no room to
        hide a spike between them.
        """
        (v, by_v), (t, by_t) = (roots_sh_legendre(count) for count in NODES)
        speed = self.top_speed * v[:, None]
        least = NARROWEST * self.dispersion / speed
        span = np.log1p(np.pi / 2 / least)
        angle = least * np.expm1(span * t)
        volume = 4 * np.pi * self.top_speed * speed**2 * by_v[:, None] * np.sin(angle)
        weight = volume * (angle + least) * span * by_t
        return np.repeat(speed, len(t)), (speed * np.sin(angle)).ravel(), weight.ravel()

    def density_points(self) -> Singles:
        """The quadrature for ρ, at each tabulated radius and height in turn."""
        speed, across, weight = self.velocity_nodes()
        bands = np.arange(len(HEIGHTS))[:, None]
        points = self.points(self.grid[::STRIDE, None, None], bands, speed, across, np.log(weight))
        return points.reshape(-1, *points.shape[2:])

    def interpolation(self, s: Array, band: Bands) -> csr_array:
        """The matrix that takes tabulated ln ρ to these places. It is cubic in ln r."""
        count, place = len(self.grid[::STRIDE]), (self.clip(s) - self.grid[0]) / (STRIDE * STEP)
        first = np.clip(place.astype(np.int32) - 1, 0, count - 4)
        weights = lagrange(np.arange(4.0), place - first).T
        columns = (len(HEIGHTS) * (first + np.arange(4)[:, None]) + band).T.astype(np.int32)
        starts = 4 * np.arange(len(s) + 1, dtype=np.int32)
        return csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(s), len(HEIGHTS) * count))
