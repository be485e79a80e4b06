"""Spherical halos drawn from a distribution function, whose velocities are not Gaussian.

Each population has f(E, L) = L^(−2β) g(E). By the Jeans theorem it is in equilibrium for any positive g, so g
is chosen and the density follows by quadrature: nothing is inverted, and the Jeans equation is never used.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import map_coordinates
from scipy.special import ndtr

from nimble_lib.core.units import Array, G
from nimble_lib.mocks.spherical import Halo, SphericalHalo, random_halo, unit_vectors

LOG_RADIUS = np.linspace(np.log(1e-3), np.log(1e5), 370)
# An orbit's energy is E = Φ(r_E). Its steps in ln(r_E / r) are the squares of these, and so even in speed.
ROOT_LOG_RATIO = np.linspace(0, 3.5, 351)
SCORES = np.linspace(-5, 5, 201)  # speeds are tabulated at the quantiles of these normal deviates


@dataclass(frozen=True)
class Population:
    """Stars of one constant β, with g(E) = ρ r^(2β) / v_c^(3 − 2β) at the radius where Φ = E.

    ρ and the potential are the template's. In a scale-free halo that g gives back ρ exactly;
    otherwise the density has the template's slopes, and a softer break.
    """

    template: SphericalHalo
    beta: float

    @cached_property
    def _speed_distribution(self) -> tuple[Array, Array]:
        """At each LOG_RADIUS and ROOT_LOG_RATIO: the speed, and the density of stars slower than it."""
        turning = np.exp(LOG_RADIUS[:, None] + ROOT_LOG_RATIO**2)
        circular_squared = G * self.template.enclosed_mass(turning) / turning
        energy_per_step = 2 * ROOT_LOG_RATIO * circular_squared
        speed = np.sqrt(2 * cumulative_trapezoid(energy_per_step, ROOT_LOG_RATIO, initial=0))
        g = (
            self.template.density(turning)
            * turning ** (2 * self.beta)
            / circular_squared ** (1.5 - self.beta)
        )
        # f d³v ∝ (r v)^(−2β) g v dE, which vanishes with v because β < 1
        stars = np.zeros_like(speed)
        stars[:, 1:] = speed[:, 1:] ** (1 - 2 * self.beta) * (g * energy_per_step)[:, 1:]
        return speed, cumulative_trapezoid(stars, ROOT_LOG_RATIO, initial=0) / turning[:, :1] ** (
            2 * self.beta
        )

    def density(self, radius: ArrayLike) -> Array:
        return np.exp(np.interp(np.log(radius), LOG_RADIUS, np.log(self._speed_distribution[1][:, -1])))

    def mean_square_speed(self, radius: ArrayLike) -> Array:
        speed, slower = self._speed_distribution
        moment = np.trapezoid(speed**2, slower, axis=1) / slower[:, -1]
        return np.exp(np.interp(np.log(radius), LOG_RADIUS, np.log(moment)))

    @cached_property
    def _speed_quantiles(self) -> Array:
        rows = zip(*self._speed_distribution, strict=True)
        return np.array([np.interp(ndtr(SCORES) * slower[-1], slower, speed) for speed, slower in rows])

    def velocities(self, position: Array, rng: np.random.Generator) -> Array:
        count = len(position)
        outward = unit_vectors(position)
        row = np.interp(np.log(np.linalg.norm(position, axis=1)), LOG_RADIUS, np.arange(len(LOG_RADIUS)))
        column = np.interp(rng.standard_normal(count), SCORES, np.arange(len(SCORES)))
        speed = map_coordinates(self._speed_quantiles, [row, column], order=1)
        # L^(−2β) makes the squared cosine of the angle from the radial direction a beta variate
        radial_share = rng.beta(0.5, 1 - self.beta, count)
        sideways = unit_vectors(np.cross(outward, rng.standard_normal((count, 3))))
        radial = rng.choice([-1.0, 1.0], count) * np.sqrt(radial_share)
        return speed[:, None] * (radial[:, None] * outward + np.sqrt(1 - radial_share)[:, None] * sideways)


@dataclass(frozen=True)
class MixedHalo(Halo):
    """Two populations in one potential, like the Milky Way's radial merger debris amid a rounder halo."""

    template: SphericalHalo  # gives the potential and the density slopes; its β is not used
    betas: tuple[float, float] = (0.8, 0.0)
    share: float = 0.5  # of the first population, at the template's break radius

    @cached_property
    def _populations(self) -> tuple[Population, Population]:
        return Population(self.template, self.betas[0]), Population(self.template, self.betas[1])

    def _densities(self, radius: ArrayLike) -> list[Array]:
        shares = zip((self.share, 1 - self.share), self._populations, strict=True)
        pivot = self.template.break_radius
        return [share * stars.density(radius) / stars.density(pivot) for share, stars in shares]

    def _pressures(self, radius: ArrayLike) -> list[Array]:
        """ρ σ_r² of each population."""
        parts = zip(self._densities(radius), self._populations, strict=True)
        return [density * stars.mean_square_speed(radius) / (3 - 2 * stars.beta) for density, stars in parts]

    def enclosed_mass(self, radius: ArrayLike) -> Array:
        return self.template.enclosed_mass(radius)

    def density(self, radius: ArrayLike) -> Array:
        return np.sum(self._densities(radius), axis=0)

    def beta(self, radius: ArrayLike) -> Array:
        first, second = self._pressures(radius)
        return (self.betas[0] * first + self.betas[1] * second) / (first + second)

    def radial_dispersion(self, radius: ArrayLike) -> Array:
        return np.sqrt(np.sum(self._pressures(radius), axis=0) / self.density(radius))

    def velocities(self, position: Array, rng: np.random.Generator) -> Array:
        first, second = self._densities(np.linalg.norm(position, axis=1))
        in_first = rng.random(len(position)) * (first + second) < first
        velocity = np.empty_like(position)
        for members, stars in zip((in_first, ~in_first), self._populations, strict=True):
            velocity[members] = stars.velocities(position[members], rng)
        return velocity


def random_mixed_halo(rng: np.random.Generator) -> MixedHalo:
    """Draw a `random_halo`'s potential and slopes, with radial debris amid a nearly isotropic population.

    Returns
    -------
    MixedHalo
        Its velocities are not Gaussian. `enclosed_mass(r)` is the truth, in Msun for r in kpc.
    """
    betas = (rng.uniform(0.5, 0.85), rng.uniform(-0.3, 0.3))
    return MixedHalo(random_halo(rng), betas, share=rng.uniform(0.3, 0.8))
