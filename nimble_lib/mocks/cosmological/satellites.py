"""Dwarf galaxies that fall into the host and are torn apart."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from nimble_lib.core.units import GYR_PER_TIME_UNIT, Array
from nimble_lib.mocks.accreted.host import Host
from nimble_lib.mocks.accreted.populations import TidalDebris
from nimble_lib.mocks.cosmological.galaxy import MAX_METALLICITY, MIN_AGE, Stars

OLDEST_STARS = 13.2  # Gyr
METALLICITY_SPREAD = 0.4  # dex, within one dwarf
STRIPPINGS = 200  # the times at which a dwarf loses stars
# The density of the Milky Way's RR Lyrae stars (Medina et al. 2024): two slopes, and the break in kpc.
INNER_SLOPE, OUTER_SLOPE, BREAK_RADIUS = -2.05, -4.47, 18.0


@dataclass(frozen=True)
class Satellite:
    """A dwarf that starts at apocentre. Its dispersion and metallicity follow from its stellar mass.

    Parameters
    ----------
    stellar_mass : float
        In Msun.
    infall : float
        In Gyr ago. It forms no stars afterwards.
    apocentre : float
        In kpc.
    circularity : float
        Its speed at apocentre over the circular speed: near 0 for shells, near 1 for streams.
    inclination : float
        In degrees; 0 turns with the disc and 180 against it.
    node, argument : float
        In degrees: the azimuth at which the orbit crosses the disc, and the angle from there to apocentre.
    """

    stellar_mass: float
    infall: float
    apocentre: float
    circularity: float
    inclination: float
    node: float = 0.0
    argument: float = 0.0

    @property
    def dispersion(self) -> float:
        """The one-dimensional velocity dispersion in km/s: 10 at 1e6 Msun, with M ∝ σ⁴."""
        return 10 * (self.stellar_mass / 1e6) ** 0.25

    @property
    def metallicity(self) -> float:
        """The mass-metallicity relation of disrupted dwarfs (Naidu et al. 2022)."""
        return -2.11 + 0.36 * float(np.log10(self.stellar_mass / 1e6))

    def population(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Ages and [M/H]. Stars form at a steady rate until infall, and the later ones are richer."""
        lateness = rng.random(count)
        enrichment = 0.6 * np.sqrt(12) * (lateness - 0.5) + 0.8 * rng.standard_normal(count)  # variance 1
        age = OLDEST_STARS - lateness * (OLDEST_STARS - self.infall)
        return age, self.metallicity + METALLICITY_SPREAD * enrichment

    def tracer_mass(self, rng: np.random.Generator) -> float:
        """The stellar mass that passes the paper's cuts, estimated from a trial population."""
        age, metallicity = self.population(4000, rng)
        return self.stellar_mass * float(np.mean((age > MIN_AGE) & (metallicity < MAX_METALLICITY)))


def rounded(values: ArrayLike) -> Array:
    """Without the last bits, in which machines differ. A chaotic orbit would magnify them."""
    return np.asarray(values, dtype=np.float32).astype(float)


def follow(host: Host, points: Array, duration: Array | float) -> Array:
    """`Host.follow`, alike on every machine: its kernel uses only + − × ÷ and √, which all round alike."""
    return host.follow(rounded(points), rounded(duration))


def disrupt(
    satellite: Satellite, host: Host, count: int, rng: np.random.Generator, elapsed: float | None = None
) -> Stars:
    """Follow a satellite's stars, which the host's tides strip in three orbits, mostly at pericentre.

    Parameters
    ----------
    satellite : Satellite
    host : Host
    count : int
        The number of star particles, N.
    rng : Generator
    elapsed : float, optional
        Gyr after its infall. The default is today.

    Returns
    -------
    Stars
        `position` (N, 3) in kpc, `velocity` (N, 3) in km/s, and `mass`, `age` and `metallicity`, (N,).
    """
    angles = [satellite.node, satellite.inclination, satellite.argument]
    turn = Rotation.from_euler("ZXZ", angles, degrees=True)
    speed = host.orbital_speed(np.array([satellite.apocentre, 0, 0]))
    start = turn.apply([[satellite.apocentre, 0, 0], [0, -satellite.circularity * speed, 0]]).ravel()
    infall = satellite.infall / GYR_PER_TIME_UNIT
    now = infall if elapsed is None else elapsed / GYR_PER_TIME_UNIT
    period = 3 * satellite.apocentre / speed  # 2.5 to 4.4 for a flat rotation curve
    lost = np.minimum(np.linspace(0, min(3 * period, 0.8 * infall), STRIPPINGS), now)
    track = follow(host, np.tile(start, (STRIPPINGS, 1)), lost)
    points = follow(host, *TidalDebris("", track, now - lost, satellite.dispersion).launch(count, host, rng))
    mass = np.full(count, satellite.stellar_mass / max(count, 1))
    return Stars(points[:, :3], points[:, 3:], mass, *satellite.population(count, rng))


def early_satellites(count: int, rng: np.random.Generator) -> list[Satellite]:
    """The dwarfs that fell in 9 to 12 Gyr ago, on randomly turned orbits, and have since mixed.

    Their orbital energies are shared out so that the tracers follow the observed broken power law. Heavier
    dwarfs tend to lie deeper, where dynamical friction would have left them.
    """
    log_mass = 6 + 2 * (np.arange(count) + rng.random(count)) / count
    deepest_first = np.argsort(-log_mass + 0.5 * rng.standard_normal(count))
    unplaced = [
        Satellite(
            stellar_mass=10 ** log_mass[index],
            infall=rng.uniform(9, 12),
            apocentre=np.nan,
            circularity=rng.beta(2, 4),  # L/L_circ(E) near 0.5, as for satellites in cosmological simulations
            inclination=np.degrees(np.arccos(rng.uniform(-1, 1))),
            node=rng.uniform(0, 360),
            argument=rng.uniform(0, 360),
        )
        for index in deepest_first
    ]
    share = np.array([satellite.tracer_mass(rng) for satellite in unplaced])
    radius = np.geomspace(1, 250, 400)
    slope = np.where(radius < BREAK_RADIUS, INNER_SLOPE, OUTER_SLOPE)
    within = cumulative_trapezoid((radius / BREAK_RADIUS) ** (3 + slope), np.log(radius), initial=0)
    circular_radius = np.interp((np.cumsum(share) - share / 2) / share.sum(), within / within[-1], radius)
    return [  # the apocentre of the same energy as that circular orbit, for a flat rotation curve
        replace(satellite, apocentre=float(r * np.exp((1 - satellite.circularity**2) / 2)))
        for satellite, r in zip(unplaced, circular_radius, strict=True)
    ]
