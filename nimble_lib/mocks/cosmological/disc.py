"""The disc of a stand-in: the stars that the cuts in age and metallicity have to remove."""

from dataclasses import dataclass

import numpy as np

from nimble_lib.mocks.accreted.host import Host
from nimble_lib.mocks.cosmological.galaxy import SOLAR_RADIUS, Stars
from nimble_lib.mocks.cosmological.satellites import follow

SETTLING_TIME = 1.0  # in kpc / (km/s), about a Gyr, in which the disc forgets its Gaussian start


@dataclass(frozen=True)
class Disc:
    """An exponential disc. Dispersions and the mean [M/H] are those at the Sun's radius."""

    length: float  # kpc
    height: float
    sigma_radial: float  # km/s
    sigma_vertical: float
    ages: tuple[float, float]  # Gyr
    metallicity: float
    metallicity_spread: float
    metallicity_gradient: float  # dex/kpc


# Round numbers for the Milky Way's two discs.
THIN = Disc(2.6, 0.3, 35, 20, (0, 9), -0.05, 0.2, -0.06)
THICK = Disc(2.0, 0.9, 55, 40, (8, 12), -0.55, 0.3, 0.0)


def disc_stars(disc: Disc, host: Host, count: int, particle_mass: float, rng: np.random.Generator) -> Stars:
    """Stars started on the epicycle approximation, with its asymmetric drift, and left to settle."""
    radius, azimuth = rng.gamma(2, disc.length, count), rng.uniform(0, 2 * np.pi, count)
    warmth = np.exp((SOLAR_RADIUS - radius) / (4 * disc.length))
    sigma = disc.sigma_radial * warmth
    support = sigma**2 * (1.5 * radius / disc.length - 0.5)
    rotation = np.sqrt(np.maximum(host.orbital_speed(np.outer(radius, [1, 0, 0])) ** 2 - support, 0))
    outward, forward = rng.normal(0, sigma), rng.normal(rotation, sigma / np.sqrt(2))
    cos, sin = np.cos(azimuth), np.sin(azimuth)
    position = [radius * cos, radius * sin, rng.laplace(0, disc.height, count)]
    vertical = rng.normal(0, disc.sigma_vertical * warmth)
    velocity = [outward * cos + forward * sin, outward * sin - forward * cos, vertical]
    settled = follow(host, np.column_stack(position + velocity), SETTLING_TIME)
    mean_metallicity = disc.metallicity + disc.metallicity_gradient * (radius - SOLAR_RADIUS)
    return Stars(
        settled[:, :3],
        settled[:, 3:],
        np.full(count, particle_mass),
        rng.uniform(*disc.ages, count),
        rng.normal(mean_metallicity, disc.metallicity_spread),
    )
