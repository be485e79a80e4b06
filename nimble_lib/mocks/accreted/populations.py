"""Families of halo stars. Each says where and when its stars set out, and gravity does the rest."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nimble_lib.core.units import Array
from nimble_lib.mocks.accreted.host import Host

ORBIT_SIZES = np.geomspace(1.0, 250.0, 600)  # kpc: the radius of the circular orbit of a star's energy
# The mean and the spread of the number of radial periods for which a star is followed.
MIXING_PERIODS = (6.0, 1.2)


class Population(Protocol):
    @property
    def name(self) -> str: ...

    def launch(self, count: int, host: Host, rng: np.random.Generator) -> tuple[Array, Array]:
        """Phase-space points (count, 6), and how long ago the stars were at them, (count,)."""
        ...


def orbit_starts(host: Host, size: Array, circularity: Array, toward: Array, sideways: Array) -> Array:
    """Points (N, 6) on orbits of given size and circularity L / L_circular, moving inward.

    Every orbit crosses the radius of the circular orbit of its energy, at the circular speed. The stars are
    put there, in the directions `toward` (N, 3), and in the planes that these span with `sideways` (N, 3).
    """
    outward = toward / np.linalg.norm(toward, axis=1, keepdims=True)
    across = sideways - outward * np.sum(sideways * outward, axis=1, keepdims=True)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    position = size[:, None] * outward
    heading = circularity[:, None] * across - np.sqrt(1 - circularity**2)[:, None] * outward
    return np.hstack([position, host.orbital_speed(position)[:, None] * heading])


@dataclass(frozen=True, eq=False)
class MixedPopulation:
    """Stars spread evenly along their orbits, which by Jeans' theorem is an equilibrium.

    Each star has an orbit of its own, and is followed for a random time. That time's spread is more than
    a radial period, which erases the phase at which all of them set out.
    """

    name: str
    density: Array  # of the orbits' sizes, at ORBIT_SIZES; the stars' density is a blurred copy of it
    beta: Array  # at ORBIT_SIZES: circularities η are drawn from η^(1 − 2β), as in f ∝ L^(−2β)
    axes: Array  # (3, 3): stretches isotropic directions into those in which the stars set out
    prograde: float = 0.0  # the share of stars turned, if need be, to go with the disc; if negative, against
    least_circularity: float = 0.0  # added in quadrature to η, so that f stays finite at L = 0
    age: float = np.inf  # no star is followed for much longer, so the slow outer orbits stay unmixed

    def launch(self, count: int, host: Host, rng: np.random.Generator) -> tuple[Array, Array]:
        number = np.cumsum(self.density * ORBIT_SIZES**3)
        size = np.interp(rng.uniform(number[0], number[-1], count), number, ORBIT_SIZES)
        circularity = rng.random(count) ** (0.5 / (1 - np.interp(size, ORBIT_SIZES, self.beta)))
        blur = self.least_circularity * rng.rayleigh(size=count)
        circularity = np.sqrt(1 - (1 - circularity**2) * np.exp(-(blur**2)))
        toward, sideways = rng.standard_normal((2, count, 3)) @ self.axes.T
        against_disc = toward[:, 0] * sideways[:, 1] > toward[:, 1] * sideways[:, 0]
        sideways[(against_disc == (self.prograde > 0)) & (rng.random(count) < abs(self.prograde))] *= -1
        points = orbit_starts(host, size, circularity, toward, sideways)
        period = np.sqrt(2) * np.pi * size / np.linalg.norm(points[:, 3:], axis=1)
        spread = rng.standard_normal(count)
        mixed = period * np.abs(MIXING_PERIODS[0] + MIXING_PERIODS[1] * spread)
        return points, np.minimum(mixed, self.age * np.exp(0.05 * spread))


@dataclass(frozen=True, eq=False)
class Satellite:
    """A bound dwarf galaxy, seen where it is today: a Plummer sphere with Gaussian velocities."""

    name: str
    centre: Array  # (6,)
    half_light_radius: float
    dispersion: float

    def launch(self, count: int, host: Host, rng: np.random.Generator) -> tuple[Array, Array]:
        offset = rng.standard_normal((count, 6))
        radius = self.half_light_radius / np.sqrt(rng.uniform(1e-9, 0.95, count) ** (-2 / 3) - 1)
        offset[:, :3] *= (radius / np.linalg.norm(offset[:, :3], axis=1))[:, None]
        offset[:, 3:] *= self.dispersion
        return self.centre + offset, np.zeros(count)
