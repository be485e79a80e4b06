"""A simulation's periodic box, and the centre, motion and axes of the galaxy in it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import GYR_PER_TIME_UNIT, Array
from nimble_lib.mocks.cosmological.galaxy import SOLAR_RADIUS, Stars, solar_observers

GALAXY_RADIUS = 15.0  # kpc: the stars within it define the galaxy's velocity and axis
FEWEST_STARS = 200  # that can fix a centre
FEWEST_NEIGHBOURS = 10  # that can fix the Sun's speed


@dataclass(frozen=True)
class Box:
    """A periodic box in a flat ΛCDM universe. The defaults are Latte's at redshift zero."""

    comoving_side: float = 60000.0  # kpc/h
    scale_factor: float = 1.0
    h: float = 0.702
    omega_matter: float = 0.272

    @property
    def length_unit(self) -> float:
        """Physical kpc in one unit of `Coordinates`."""
        return self.scale_factor / self.h

    @property
    def velocity_unit(self) -> float:
        """Peculiar km/s in one unit of `Velocities`."""
        return self.scale_factor**0.5

    @property
    def mass_unit(self) -> float:
        """Msun in one unit of `Masses`."""
        return 1e10 / self.h

    @property
    def side(self) -> float:
        return self.comoving_side * self.length_unit

    @property
    def hubble_rate(self) -> float:
        """H(a) in km/s/kpc."""
        return 0.1 * self.h * (self.omega_matter / self.scale_factor**3 + 1 - self.omega_matter) ** 0.5

    def offset(self, position: Array, centre: Array) -> Array:
        """From the centre to the nearest periodic image of each position."""
        difference = position - centre
        return difference - self.side * np.rint(difference / self.side)

    def age(self, formation: Array) -> Array:
        """The ages in Gyr of stars that formed at these scale factors."""
        return self._time(self.scale_factor) - self._time(formation)

    def formation(self, age: Array) -> Array:
        """The inverse of `age`."""
        time = self._time(self.scale_factor) - age
        return (np.sinh(time / self._time_scale) ** 2 / (1 / self.omega_matter - 1)) ** (1 / 3)

    @property
    def _time_scale(self) -> float:
        return 2 / 3 * GYR_PER_TIME_UNIT / (0.1 * self.h * (1 - self.omega_matter) ** 0.5)

    def _time(self, scale_factor: ArrayLike) -> Array:
        """t(a) = 2/(3 H₀ √Ω_Λ) asinh √(a³ Ω_Λ/Ω_m)."""
        return self._time_scale * np.arcsinh(np.sqrt(np.power(scale_factor, 3) * (1 / self.omega_matter - 1)))


@dataclass(frozen=True)
class Frame:
    centre: Array  # (3,), physical kpc in the box
    velocity: Array  # (3,), peculiar km/s
    axes: Array  # (3, 3): the rows are the galaxy's x, y and z, right-handed

    def to_galaxy(self, stars: Stars, box: Box) -> Stars:
        """From the box to the galaxy's frame, adding the Hubble flow about the centre."""
        offset = box.offset(stars.position, self.centre)
        velocity = stars.velocity - self.velocity + box.hubble_rate * offset
        return replace(stars, position=offset @ self.axes.T, velocity=velocity @ self.axes.T)

    def to_box(self, position: Array, velocity: Array, box: Box) -> tuple[Array, Array]:
        """The inverse of `to_galaxy`."""
        offset = position @ self.axes
        peculiar = velocity @ self.axes + self.velocity - box.hubble_rate * offset
        return (offset + self.centre) % box.side, peculiar

    def enclosed_mass(self, position: Array, mass: Array | float, box: Box, radius: Array) -> Array:
        """How much of these particles' mass lies within each radius of the centre."""
        offset = box.offset(position, self.centre)
        shell = np.searchsorted(radius**2, np.einsum("ij,ij->i", offset, offset))
        shell_mass = np.bincount(shell, np.broadcast_to(mass, len(shell)), len(radius) + 1)
        return np.cumsum(shell_mass, dtype=np.float64)[:-1]


def find_frame(stars: Stars, box: Box) -> Frame:
    """The frame of the heaviest galaxy, from a fair sample of the stars in the box.

    The centre is that of a shrinking sphere. The z axis opposes the angular momentum of the youngest quarter
    of the stars, so that the disc turns clockwise.
    """
    cells = np.floor(stars.position / 200).astype(np.int64) @ [1, 1 << 20, 1 << 40]
    _, first, cell = np.unique(cells, return_index=True, return_inverse=True)
    centre = stars.position[first[np.argmax(np.bincount(cell, stars.mass))]]
    offset = box.offset(stars.position, centre)
    mass = stars.mass
    for radius in np.geomspace(600, 1, 40):
        inside = np.einsum("ij,ij->i", offset, offset) < radius**2
        if inside.sum() < FEWEST_STARS:
            break
        offset = offset[inside]
        mass = mass[inside]
        shift = mass @ offset / mass.sum()
        centre = centre + shift
        offset = offset - shift

    near = stars.select(np.linalg.norm(box.offset(stars.position, centre), axis=1) < GALAXY_RADIUS)
    if len(near) < FEWEST_STARS:
        raise InputError(f"only {len(near)} stars lie within {GALAXY_RADIUS:.0f} kpc of its densest point")
    unturned = Frame(centre % box.side, near.mass @ near.velocity / near.mass.sum(), np.eye(3))
    young = unturned.to_galaxy(near.select(near.age <= np.percentile(near.age, 25)), box)
    spin = young.mass @ np.cross(young.position, young.velocity)
    if not spin.any():
        raise InputError("its stars have no angular momentum")
    z = -spin / np.linalg.norm(spin)
    x = np.cross(np.eye(3)[np.argmin(np.abs(z))], z)
    x /= np.linalg.norm(x)
    return replace(unturned, axes=np.array([x, np.cross(z, x), z]))


def find_observers(stars: Stars) -> Array:
    """Three Suns that move with the median star of the solar ring. The stars are in the galaxy's frame."""
    x, y, z = stars.position.T
    ring = stars.select((np.abs(np.hypot(x, y) - SOLAR_RADIUS) < 0.5) & (np.abs(z) < 0.5))
    if len(ring) < FEWEST_NEIGHBOURS:
        raise InputError(f"only {len(ring)} stars lie in the solar ring")
    return solar_observers(-float(np.median(ring.particles.spherical_velocity()[2])))
