"""The two galaxies as rigid spheres, and the LMC's past orbit about the Milky Way."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.special import erf

from nimble_lib.core.frames import Sun, galactic_from_equatorial, proper_motion_rotation, sky_basis
from nimble_lib.core.mass_models import nfw_shape
from nimble_lib.core.units import GYR_PER_TIME_UNIT, KMS_PER_MASYR_KPC, Array, G

RADII = np.geomspace(0.05, 5000, 300)  # kpc: both galaxies' masses are tabulated here
LOG_RADII = np.log(RADII)
CORE = 2.0  # kpc: the Milky Way's centre is softened, so that one time step suits every star
OUTER_SCALE = 12.0  # kpc: beyond the measured mass, the Milky Way continues as an NFW profile of this scale
OUTER_EDGE = 350.0  # kpc: and it ends here
LOOKBACK = 2.0 / GYR_PER_TIME_UNIT  # the encounter is followed back for 2 Gyr
STEPS = 250
WELL_KNOWN = 50.0  # kpc
# The LMC's centre (van der Marel & Kallivayalil 2014; Gaia Collaboration, Luri et al. 2021), in degrees.
RA = 81.28
DEC = -69.78


@dataclass(frozen=True)
class Sphere:
    """A spherical galaxy, given by its enclosed mass in Msun at RADII."""

    mass: Array

    @classmethod
    def milky_way(cls, radius: Array, mass: Array) -> Self:
        """The Galaxy with this measured mass, a flat rotation curve inside it and an NFW decline outside."""
        per_radius = np.exp(np.interp(LOG_RADII, np.log(radius), np.log(mass / radius)))
        outside = nfw_shape(np.minimum(RADII, OUTER_EDGE) / OUTER_SCALE) / nfw_shape(radius[-1] / OUTER_SCALE)
        enclosed = np.where(radius[-1] < RADII, mass[-1] * outside, per_radius * RADII)
        return cls(enclosed * RADII**2 / (RADII**2 + CORE**2))

    def enclosed(self, radius: ArrayLike) -> Array:
        return np.exp(np.interp(np.log(radius), LOG_RADII, self._log_mass))

    def acceleration(self, offset: Array) -> Array:
        """At positions (..., 3) relative to the centre, in (km/s)²/kpc."""
        radius = np.linalg.norm(offset, axis=-1, keepdims=True)
        return -G * self.enclosed(radius) * offset / radius**3

    def potential(self, radius: Array) -> Array:
        """In (km/s)², and zero at infinity."""
        return np.interp(np.log(radius), LOG_RADII, self._potential)

    def density(self, radius: ArrayLike) -> Array:
        return np.interp(np.log(radius), LOG_RADII, self._shell_mass) / (4 * np.pi * np.power(radius, 3))

    def circular_momentum(self, energy: Array) -> Array:
        """The angular momentum of the circular orbit of this energy. Unbound orbits get the largest."""
        speed_squared = G * self.mass / RADII
        return np.interp(energy, self._potential + speed_squared / 2, RADII * np.sqrt(speed_squared))

    @cached_property
    def _log_mass(self) -> Array:
        return np.log(self.mass)

    @cached_property
    def _shell_mass(self) -> Array:
        return np.maximum(np.gradient(self.mass, LOG_RADII), 0)

    @cached_property
    def _potential(self) -> Array:
        rise = cumulative_trapezoid(G * self.mass / RADII, LOG_RADII, initial=0)
        return rise - rise[-1] - G * self.mass[-1] / RADII[-1]


@dataclass(frozen=True)
class Cloud:
    """The LMC: its whole mass in Msun, how it is seen today, and how it is slowed.

    It is a truncated NFW sphere, whose scale radius follows its mass so that its inner rotation curve is the
    observed one (Vasiliev, Belokurov & Erkal 2021).
    """

    mass: float
    distance: float = 49.59  # kpc (Pietrzyński et al. 2019)
    pmra: float = 1.858  # mas/yr (Gaia Collaboration, Luri et al. 2021)
    pmdec: float = 0.385
    radial_velocity: float = 262.2  # km/s (van der Marel et al. 2002)
    friction: float = 1.0  # it multiplies Chandrasekhar's formula
    size: float = 1.0  # it multiplies the scale radius

    @property
    def scale_radius(self) -> float:
        return self.size * 8.5 * (self.mass / 1e11) ** 0.6

    @cached_property
    def body(self) -> Sphere:
        x = RADII / self.scale_radius
        shells = x**2 / (1 + x) ** 2 * np.exp(-((x / 10) ** 2))
        enclosed = shells[0] / 2 + cumulative_trapezoid(shells, LOG_RADII, initial=0)
        return Sphere(self.mass * enclosed / enclosed[-1])

    def today(self) -> tuple[Array, Array]:
        """Its Galactocentric position and velocity."""
        sun = Sun()
        l, b = galactic_from_equatorial(np.array([RA]), np.array([DEC]))
        basis = sky_basis(l, b)[0] @ sun.tilt.T
        proper_motion = proper_motion_rotation(l, b)[0] @ [self.pmra, self.pmdec]
        seen = np.r_[self.radial_velocity, KMS_PER_MASYR_KPC * self.distance * proper_motion]
        return sun.position + self.distance * basis[0], seen @ basis + sun.velocity


@dataclass(frozen=True)
class Encounter:
    """The LMC's past orbit, in the frame of the Milky Way's centre."""

    galaxy: Sphere
    cloud: Cloud
    outer_mass: float = 1.0  # for the LMC's orbit, it multiplies the Milky Way's mass beyond WELL_KNOWN

    @cached_property
    def track(self) -> tuple[float, Array]:
        """The time step, and the LMC's position (STEPS + 1, 3) from today backwards.

        The track ends at the last apocentre, if that is more recent than LOOKBACK. The halo has had time to
        settle since any earlier passage.
        """
        solution = solve_ivp(
            self._rates, (0, -LOOKBACK), np.concatenate(self.cloud.today()), dense_output=True, rtol=1e-5
        )
        times = np.linspace(0, -LOOKBACK, STEPS + 1)
        distance = np.linalg.norm(solution.sol(times)[:3], axis=0)
        pericentre = distance[: STEPS // 8].argmin()
        approaching = np.flatnonzero(np.diff(distance[pericentre:]) < 0)
        if len(approaching):
            times = np.linspace(0, times[pericentre + max(approaching[0], 1)], STEPS + 1)
        return float(-times[1]), solution.sol(times)[:3].T

    def variants(self) -> list["Encounter"]:
        """The same encounter, with each of its uncertain inputs changed by 1σ in turn.

        The proper motion's error is mostly that of the LMC's centre. The others are the spread among models.
        """
        cloud = self.cloud
        clouds = [
            replace(cloud, distance=cloud.distance + 0.55),
            replace(cloud, pmra=cloud.pmra + 0.05),
            replace(cloud, pmdec=cloud.pmdec + 0.1),
            replace(cloud, friction=1.5 * cloud.friction),
            replace(cloud, size=1.25 * cloud.size),
        ]
        return [replace(self, outer_mass=1.3), *(replace(self, cloud=each) for each in clouds)]

    @cached_property
    def _host(self) -> Sphere:
        beyond = np.maximum(self.galaxy.mass - self.galaxy.enclosed(WELL_KNOWN), 0)
        return Sphere(self.galaxy.mass + (self.outer_mass - 1) * beyond)

    def _rates(self, _: float, state: Array) -> Array:
        """Each galaxy attracts the other, and the Milky Way's halo slows the LMC by dynamical friction."""
        position, velocity = np.split(state, 2)
        radius = np.linalg.norm(position)
        speed = np.linalg.norm(velocity)
        host_mass = self._host.enclosed(radius)
        gravity = -G * (host_mass + self.cloud.body.enclosed(radius)) * position / radius**3
        x = speed / np.sqrt(G * host_mass / radius)  # v / (√2 σ), for an isothermal halo
        slower = erf(x) - 2 * x / np.sqrt(np.pi) * np.exp(-(x**2))
        coulomb_logarithm = max(np.log(radius / (2 * self.cloud.scale_radius)), 0.0)
        drag = 4 * np.pi * G**2 * self.cloud.mass * self._host.density(radius) * coulomb_logarithm * slower
        return np.concatenate([velocity, gravity - self.cloud.friction * drag * velocity / speed**3])
