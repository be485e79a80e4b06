"""Sky and Galactocentric coordinates. docs/conventions.md states the signs; tests compare with astropy."""

from dataclasses import dataclass

import numpy as np

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array

GALACTIC_FROM_ICRS = np.array(
    [
        [-0.05487565771259163, -0.8734370519556159, -0.48383507361671546],
        [0.4941094371927268, -0.44482972122329517, 0.7469821839866676],
        [-0.8676661375596576, -0.19807633727300059, 0.45598381368730156],
    ]
)
SAGITTARIUS_POLE = (273.75, -13.46)  # (l, b) of the pole of the stream's plane (Majewski et al. 2003)


@dataclass(frozen=True)
class Sun:
    """The observer, on the negative x axis of a right-handed frame. The defaults are astropy's "v4.0".

    Parameters
    ----------
    distance, height : float
        From the Galactic centre, and above the plane, in kpc.
    velocity : (float, float, float)
        In km/s.
    """

    distance: float = 8.122
    height: float = 0.0208
    velocity: tuple[float, float, float] = (12.9, 245.6, 7.78)

    @property
    def tilt(self) -> Array:
        """The rotation from Galactic axes to Galactocentric ones."""
        sin = self.height / self.distance
        cos = np.sqrt(1 - sin**2)
        return np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])

    @property
    def position(self) -> Array:
        """(3,): Galactocentric, in kpc."""
        return -self.distance * self.tilt[:, 0]


def direction(longitude: Array, latitude: Array) -> Array:
    """Unit vectors, (..., 3)."""
    lon = np.radians(longitude)
    lat = np.radians(latitude)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def angles(vector: Array) -> tuple[Array, Array]:
    """The longitude, from 0 to 360, and the latitude of vectors (..., 3)."""
    x, y, z = np.moveaxis(vector, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def sky_basis(longitude: Array, latitude: Array) -> Array:
    """(N, 3, 3). For each star, the rows point along the line of sight, longitude and latitude."""
    east = direction(longitude + 90, np.zeros_like(latitude))
    return np.stack([direction(longitude, latitude), east, direction(longitude, latitude + 90)], axis=-2)


def galactic_from_equatorial(ra: Array, dec: Array) -> tuple[Array, Array]:
    return angles(direction(ra, dec) @ GALACTIC_FROM_ICRS.T)


def equatorial_from_galactic(l: Array, b: Array) -> tuple[Array, Array]:
    return angles(direction(l, b) @ GALACTIC_FROM_ICRS)


def sagittarius_latitude(l: Array, b: Array) -> Array:
    """Degrees from the plane of the Sagittarius stream, as seen from the Sun."""
    return np.degrees(np.arcsin(np.clip(direction(l, b) @ direction(*np.array(SAGITTARIUS_POLE)), -1, 1)))


def proper_motion_rotation(l: Array, b: Array) -> Array:
    """(N, 2, 2): the rotations that take (pmra, pmdec) to (pml, pmb)."""
    lon = np.radians(l)
    lat = np.radians(b)
    x, y, z = GALACTIC_FROM_ICRS[:, 2]  # the celestial pole
    cos_l = np.cos(lon)
    sin_l = np.sin(lon)
    angle = np.arctan2(y * cos_l - x * sin_l, z * np.cos(lat) - (x * cos_l + y * sin_l) * np.sin(lat))
    cos = np.cos(angle)
    sin = np.sin(angle)
    return np.stack([cos, sin, -sin, cos], axis=-1).reshape(-1, 2, 2)


def rotate_errors(rotation: Array, first: Array, second: Array, corr: Array) -> tuple[Array, Array, Array]:
    """Two errors and their correlation, on the axes that `rotation` (N, 2, 2) leads to."""
    cos = rotation[:, 0, 0]
    sin = rotation[:, 0, 1]
    cross = corr * first * second
    along = np.sqrt(np.maximum((cos * first) ** 2 + 2 * cos * sin * cross + (sin * second) ** 2, 0))
    across = np.sqrt(np.maximum((sin * first) ** 2 - 2 * cos * sin * cross + (cos * second) ** 2, 0))
    covariance = cos * sin * (second**2 - first**2) + (cos**2 - sin**2) * cross
    product = along * across
    return along, across, np.clip(covariance / np.where(product == 0, 1, product), -1, 1)


def to_sky(particles: Particles, sun: Sun) -> tuple[Array, Array, Array, Array, Array, Array]:
    """(l, b, distance, radial_velocity, pml, pmb) as seen from the Sun, without errors."""
    offset = (particles.position - sun.position) @ sun.tilt
    distance = np.linalg.norm(offset, axis=1)
    l, b = angles(offset)
    relative = (particles.velocity - sun.velocity) @ sun.tilt
    along, east, north = np.einsum("nij,nj->in", sky_basis(l, b), relative)
    scale = KMS_PER_MASYR_KPC * distance
    return l, b, distance, along, east / scale, north / scale


def to_galactocentric(catalogue: Catalogue, sun: Sun) -> Particles:
    """The measurements taken at face value. A star that lacks a velocity component gets NaN for all three.

    Parameters
    ----------
    catalogue : Catalogue
        N observed stars.
    sun : Sun

    Returns
    -------
    Particles
        Positions and velocities, (N, 3), in kpc and km/s.
    """
    basis = sky_basis(catalogue.l, catalogue.b) @ sun.tilt.T
    distance = catalogue.distance
    scale = KMS_PER_MASYR_KPC * distance
    seen = np.stack([catalogue.radial_velocity, scale * catalogue.pml, scale * catalogue.pmb], axis=1)
    position = sun.position + distance[:, None] * basis[:, 0]
    return Particles(position, np.einsum("ni,nij->nj", seen, basis) + sun.velocity)
