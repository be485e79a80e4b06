"""The gravity of a bulge, a disc and an ellipsoidal dark halo, and orbits in it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nimble_lib.core.compiling import jit
from nimble_lib.core.frames import direction
from nimble_lib.core.units import Array, G

STEP = 0.05 / 220  # the time step for each kpc from the centre: a star moves about a twentieth of its radius
CORE = 1.0  # kpc: inside this the step shrinks no further
LANES = 128  # orbits advanced side by side
BURST = 24  # steps between looks for the orbits that have arrived
AZIMUTHS = np.arange(0.0, 360.0, 7.5)  # degrees, over which the acceleration is averaged


@jit(inline="always", fastmath=False)
def _pull(x: Any, y: Any, z: Any, terms: tuple[float, ...]) -> tuple[Any, Any, Any]:
    """The acceleration. It takes only square roots, so that the compiler can vectorise it."""
    bulge, bulge_scale, disc, length, height, m1, m2, m3, a1, a2, a3, xx, yy, zz, xy, xz, yz = terms
    planar = x * x + y * y
    soft = planar + z * z + bulge_scale * bulge_scale
    central = bulge / (soft * np.sqrt(soft))
    lift = np.sqrt(z * z + height * height)
    reach = planar + (length + lift) * (length + lift)
    flat = disc / (reach * np.sqrt(reach) * lift)
    sx = xx * x + xy * y + xz * z
    sy = xy * x + yy * y + yz * z
    sz = xz * x + yz * y + zz * z
    m = np.sqrt(x * sx + y * sy + z * sz + 1e-12)
    d1 = (m + a1) * (m + a1)
    d2 = (m + a2) * (m + a2)
    d3 = (m + a3) * (m + a3)
    dark = (m1 * d2 * d3 + m2 * d1 * d3 + m3 * d1 * d2) / (d1 * d2 * d3 * m)
    inward = central + flat * lift
    return -inward * x - dark * sx, -inward * y - dark * sy, -(inward + flat * length) * z - dark * sz


@jit(fastmath=False)
def _burst(lanes: Array, terms: tuple[float, ...]) -> None:
    """BURST leapfrog steps. `lanes` holds LANES values each of x, y, z, vx, vy, vz and the time left.

    A step is STEP √(r² + CORE²) at its own midpoint. That makes it reversible, so the energy does not drift.
    """
    for _ in range(BURST):
        for i in range(LANES):
            x = lanes[i]
            y = lanes[LANES + i]
            z = lanes[2 * LANES + i]
            u = lanes[3 * LANES + i]
            v = lanes[4 * LANES + i]
            w = lanes[5 * LANES + i]
            outward = x * u + y * v + z * w
            size = x * x + y * y + z * z + CORE * CORE
            lead = 4 / STEP**2 - (u * u + v * v + w * w)
            half = min(size / (np.sqrt(outward * outward + lead * size) - outward), lanes[6 * LANES + i] / 2)
            x = x + half * u
            y = y + half * v
            z = z + half * w
            ax, ay, az = _pull(x, y, z, terms)
            u = u + 2 * half * ax
            v = v + 2 * half * ay
            w = w + 2 * half * az
            lanes[i] = x + half * u
            lanes[LANES + i] = y + half * v
            lanes[2 * LANES + i] = z + half * w
            lanes[3 * LANES + i] = u
            lanes[4 * LANES + i] = v
            lanes[5 * LANES + i] = w
            lanes[6 * LANES + i] -= 2 * half


@jit(fastmath=False)
def _follow(points: Array, duration: Array, terms: tuple[float, ...]) -> None:
    """Advance `points` in place. A lane whose star has arrived is given the next star."""
    lanes = np.zeros(7 * LANES)
    star = np.full(LANES, -1)
    waiting = 0
    arrived = 0
    while arrived < len(points):
        for i in range(LANES):
            if lanes[6 * LANES + i] > 0:
                continue
            if star[i] >= 0:
                for k in range(6):
                    points[star[i], k] = lanes[k * LANES + i]
                star[i] = -1
                arrived = arrived + 1
            if waiting < len(points):
                for k in range(6):
                    lanes[k * LANES + i] = points[waiting, k]
                lanes[6 * LANES + i] = duration[waiting]
                star[i] = waiting
                waiting = waiting + 1
        _burst(lanes, terms)


@dataclass(frozen=True, eq=False)
class Host:
    """A Plummer bulge, a Miyamoto-Nagai disc in the x-y plane, and a dark halo.

    The halo's potential is a sum of three Hernquist terms, −G M_i / (m + a_i), at the ellipsoidal radius
    m = √(xᵀ S x). Times are in kpc / (km/s), which is 0.98 Gyr.
    """

    bulge: tuple[float, float]  # mass and scale
    disc: tuple[float, float, float]  # mass, scale length and scale height
    halo_masses: Array  # (3,)
    halo_scales: Array  # (3,)
    halo_shape: Array  # S, (3, 3)

    @cached_property
    def _terms(self) -> tuple[float, ...]:
        stars = (G * self.bulge[0], self.bulge[1], G * self.disc[0], *self.disc[1:])
        shape = self.halo_shape[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
        return tuple(map(float, (*stars, *(G * self.halo_masses), *self.halo_scales, *shape)))

    def potential(self, position: Array) -> Array:
        """Φ in (km/s)² at positions (..., 3)."""
        x, y, z = np.moveaxis(position, -1, 0)
        m = np.sqrt(np.sum(position @ self.halo_shape * position, axis=-1))
        bulge = self.bulge[0] / np.sqrt(x**2 + y**2 + z**2 + self.bulge[1] ** 2)
        disc = self.disc[0] / np.sqrt(x**2 + y**2 + (self.disc[1] + np.hypot(z, self.disc[2])) ** 2)
        return -G * (bulge + disc + np.sum(self.halo_masses / (m[..., None] + self.halo_scales), axis=-1))

    def acceleration(self, position: Array) -> Array:
        """−∇Φ at positions (..., 3)."""
        x, y, z = np.moveaxis(position, -1, 0)
        return np.stack(_pull.py_func(x, y, z, self._terms), axis=-1)

    def orbital_speed(self, position: Array) -> Array:
        """The speed at which the inward pull at positions (..., 3) would hold a star on a circle."""
        return np.sqrt(-np.einsum("...i,...i", self.acceleration(position), position))

    def follow(self, points: Array, duration: Array | float) -> Array:
        """Where phase-space points (N, 6) are after a time, which is 0 or more and may differ among them."""
        moved = np.array(points, dtype=float, order="C")
        _follow(moved, np.zeros(len(moved)) + duration, self._terms)
        return moved


def enclosed_mass(acceleration: Callable[[Array], Array], radius: ArrayLike) -> Array:
    """The mass in Msun within spheres of these radii in kpc, by Gauss's theorem."""
    node, weight = np.polynomial.legendre.leggauss(24)
    latitude = np.degrees(np.arcsin(np.append(node - 1, node + 1) / 2))  # the disc is a kink between them
    rings = _squared_velocity(acceleration, radius, latitude)
    return np.asarray(radius) * (rings @ np.tile(weight, 2)) / (4 * G)


def circular_velocity(acceleration: Callable[[Array], Array], radius: ArrayLike) -> Array:
    """The rotation curve in km/s, averaged round the plane z = 0, at these radii in kpc."""
    return np.sqrt(_squared_velocity(acceleration, radius, np.zeros(1))[..., 0])


def _squared_velocity(acceleration: Callable[[Array], Array], radius: ArrayLike, latitude: Array) -> Array:
    """(..., latitudes): r times the inward acceleration, averaged over the azimuth."""
    position = np.multiply.outer(radius, direction(*np.meshgrid(AZIMUTHS, latitude)))
    return -np.sum(acceleration(position) * position, axis=-1).mean(axis=-1)
