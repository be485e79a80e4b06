"""The scales of a sample, its bands of latitude, and the quadrature for the density."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline
from scipy.special import roots_sh_legendre

from nimble_lib.core.units import Array
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.estimate import STEP, log_grid, reported_range
from nimble_lib.estimators.jeans.nodes import Placement

# Speeds are in units of the sample's dispersion, which is about 120 km/s in the Milky Way's halo.
BROAD = (1.6, 1.05)  # the Gaussian, radial and tangential, that keeps the draws of a poor velocity plausible
NARROWEST = 0.13  # the tangential dispersion of the most radial debris
ENERGY_RANGE = (-2.3, 3.2)  # of the knots of ln f, in standard deviations of the stars' energies
ENERGY_STEP = 0.8  # between those knots, in units of the dispersion squared
ENERGY_SPLINES = (10, 24)  # the least and the most B-splines in energy
CIRCULARITY_SPLINES = 7
NODES = (32, 14)  # of the density's quadrature, in speed and in angle
STRIDE = 4  # the density is tabulated in shells at every STRIDE-th point of the grid
HEIGHTS, HEIGHT_WEIGHTS = roots_sh_legendre(4)  # and at these |z|/r, which stand for bands of latitude


def band_of(stars: Stars) -> NDArray[np.intp]:
    """Each star's band of latitude. ρ is not interpolated, since the optimiser would exploit the errors."""
    return np.searchsorted(np.cumsum(HEIGHT_WEIGHTS)[:-1], stars.height)


def product_covariance(at: Placement, radial: float, across: float) -> Array:
    """(3, 3, N), of the product of each star's errors and a Gaussian of these dispersions."""
    diagonal = 1 / (across**-2 + 1 / at.variance)
    excess = radial**-2 - across**-2
    lever = diagonal * at.radial  # by Sherman and Morrison's formula
    share = excess / (1 + excess * (lever * at.radial).sum(axis=0))
    return diagonal * np.eye(3)[..., None] - share * lever * lever[:, None]


@dataclass(frozen=True)
class Axes:
    """The scales that a sample sets, whatever the potential."""

    grid: Array  # ln r
    dispersion: float
    top_speed: float  # f is zero above it, so a faster star is a contaminant
    # At each point of the grid, the share of the stars and of their v²/2; and the variance of v²/2.
    share: Array
    kinetic: Array
    kinetic_variance: float

    @classmethod
    def of(cls, stars: Stars) -> "Axes":
        stars = stars.select(stars.thinned(100_000))
        at = stars.seen
        dispersion = stars.dispersion()
        low, high = np.exp(np.quantile(at.s, [0.001, 0.999]))
        shown = reported_range((low, high))
        grid = log_grid(min(shown[0], low / 2) / 1.2, max(shown[1], 2 * high) * 1.2)
        grid = grid[0] + STEP * np.arange(STRIDE * -(-len(grid) // STRIDE) + 1)
        covariance = product_covariance(at, dispersion * BROAD[0], dispersion * BROAD[1])
        mean = np.einsum("ijn,jn->in", covariance, at.velocity / at.variance)
        squared = (mean**2).sum(axis=0) + np.einsum("iin->n", covariance)
        top = max(6 * dispersion, 1.6 * float(np.sqrt(np.quantile(squared, 0.8))))
        inlier = squared < top**2
        weight = np.where(inlier, stars.weight, 0.0) / stars.weight[inlier].sum()
        kinetic = squared / 2
        cell = np.clip(np.rint((at.s - grid[0]) / STEP), 0, len(grid) - 1).astype(int)
        return cls(
            grid,
            dispersion,
            top,
            np.bincount(cell, weight, len(grid)).astype(float),
            np.bincount(cell, weight * kinetic, len(grid)).astype(float),
            float(weight @ kinetic**2 - (weight @ kinetic) ** 2),
        )

    @property
    def middle(self) -> float:
        """The stars' mean ln r."""
        return float(self.share @ self.grid)

    @cached_property
    def energy_spread(self) -> float:
        """The standard deviation of the stars' energies, in a typical potential of their dispersion."""
        squared_speed = 3 * self.dispersion**2 * np.exp(-0.2 * (self.grid - self.middle))
        potential = STEP * np.cumsum(squared_speed)
        potential -= self.share @ potential
        return float(
            np.sqrt(self.share @ potential**2 + 2 * self.kinetic @ potential + self.kinetic_variance)
        )

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of B-splines of ln f. A sample that spans more energy gets more of them."""
        span = np.ptp(ENERGY_RANGE) * self.energy_spread / self.dispersion**2
        return int(np.clip(round(span / ENERGY_STEP) + 3, *ENERGY_SPLINES)), CIRCULARITY_SPLINES

    @property
    def energies(self) -> Array:
        """Where each B-spline in energy peaks, in standard deviations from the stars' mean energy."""
        intervals = self.shape[0] - 3
        return ENERGY_RANGE[0] + np.ptp(ENERGY_RANGE) * np.arange(-1, intervals + 2) / intervals

    @cached_property
    def spline_of_shells(self) -> Array:
        """The matrix from values in the shells to the coefficients of the B-splines through them."""
        count = len(self.grid[::STRIDE])
        ends = ([(2, np.zeros(count))],) * 2
        return make_interp_spline(
            np.arange(count), np.eye(count), t=np.arange(-3.0, count + 3), bc_type=ends
        ).c

    @cached_property
    def nodes(self) -> Array:
        """The quadrature for ∫ d³v: v²/2, the tangential speed and ln of the weight, (nodes, 3).

        The angles from the radial direction crowd as the knots in circularity do, so that f has no room to
        hide a spike between them.
        """
        (v, by_v), (t, by_t) = (roots_sh_legendre(count) for count in NODES)
        speed = self.top_speed * v[:, None]
        least = NARROWEST * self.dispersion / speed
        span = np.log1p(np.pi / 2 / least)
        angle = least * np.expm1(span * t)
        volume = 4 * np.pi * self.top_speed * speed**2 * by_v[:, None] * np.sin(angle)
        columns = (speed**2 / 2, speed * np.sin(angle), np.log(volume * (angle + least) * span * by_t))
        return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(-1, 3)
