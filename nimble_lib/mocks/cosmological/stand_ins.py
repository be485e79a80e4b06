"""Three galaxies that stand in for Latte: dwarfs torn apart in a fixed potential, and two discs.

Their parameters are physical choices, made before any fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import nnls
from scipy.spatial.transform import Rotation

from nimble_lib.core.errors import InputError
from nimble_lib.core.mass_models import NFW, radius_200
from nimble_lib.core.units import GYR_PER_TIME_UNIT, Array
from nimble_lib.mocks.accreted.debris import TidalDebris
from nimble_lib.mocks.accreted.host import Host, circular_velocity, enclosed_mass
from nimble_lib.mocks.cosmological.galaxy import (
    MAX_METALLICITY,
    MIN_AGE,
    OUTER_RADIUS,
    SOLAR_RADIUS,
    STAND_IN,
    Galaxy,
    Stars,
    join,
    solar_observers,
    truth_radii,
)
from nimble_lib.mocks.mock import RICHEST_KEPT

OLDEST_STARS = 13.2  # Gyr
METALLICITY_SPREAD = 0.4  # dex, within one dwarf
STRIPPINGS = 200  # the times at which a dwarf loses stars
# The spread of the stripped stars' velocities, in units of the circular speed at the dwarf's tidal radius. It
# makes the debris as dense in phase space as that of a self-gravitating dwarf on the same orbit.
SPRAY = 0.4
# The density of the Milky Way's RR Lyrae stars (Medina et al. 2024).
INNER_SLOPE = -2.05
OUTER_SLOPE = -4.47
BREAK_RADIUS = 18.0  # kpc
SETTLING_TIME = 1.0  # in kpc / (km/s), about a Gyr, in which the disc forgets its Gaussian start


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
    def radius(self) -> float:
        """The half-light radius in kpc: 0.3 like Sculptor at 1e6 Msun, and 1 like the SMC at 2e8."""
        return 0.3 * (self.stellar_mass / 1e6) ** 0.23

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

    def disrupt(
        self, host: Host, count: int, rng: np.random.Generator, elapsed: float | None = None
    ) -> Stars:
        """Follow its stars, which the host's tides strip in three orbits, mostly at pericentre.

        Parameters
        ----------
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
        angles = [self.node, self.inclination, self.argument]
        turn = Rotation.from_euler("ZXZ", angles, degrees=True)
        speed = host.orbital_speed(np.array([self.apocentre, 0, 0]))
        start = turn.apply([[self.apocentre, 0, 0], [0, -self.circularity * speed, 0]]).ravel()
        infall = self.infall / GYR_PER_TIME_UNIT
        now = infall if elapsed is None else elapsed / GYR_PER_TIME_UNIT
        period = 3 * self.apocentre / speed  # 2.5 to 4.4 for a flat rotation curve
        times = np.linspace(0, np.minimum(3 * period, 0.8 * infall), STRIPPINGS)
        starts = np.tile(start, (STRIPPINGS, 1))
        pericentre = np.linalg.norm(follow(host, starts, times)[:, :3], axis=1).min()
        lost = np.minimum(times, now)
        binding = 32 / np.pi * self.dispersion**2 * self.radius  # GM of a Plummer sphere
        spread = SPRAY * np.cbrt(binding * speed / pericentre)
        debris = TidalDebris("", follow(host, starts, lost), now - lost, float(rounded(spread)))
        points = follow(host, *debris.launch(count, host, rng))
        mass = np.full(count, self.stellar_mass / max(count, 1))
        return Stars(points[:, :3], points[:, 3:], mass, *self.population(count, rng))


def rounded(values: ArrayLike) -> Array:
    """The values without their last bits. Machines differ in those, and a chaotic orbit magnifies them."""
    return np.asarray(values, dtype=np.float32).astype(float)


def follow(host: Host, points: Array, duration: Array | float) -> Array:
    """`Host.follow`, alike on every machine: its kernel uses only + − × ÷ and √, which all round alike."""
    return host.follow(rounded(points), rounded(duration))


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
    """Stars started on the epicycle approximation, with its asymmetric drift.

    Those that could become tracers are then left to settle. The others only show what the cuts remove.
    """
    radius = rng.gamma(2, disc.length, count)
    azimuth = rng.uniform(0, 2 * np.pi, count)
    dispersion_factor = np.exp((SOLAR_RADIUS - radius) / (4 * disc.length))
    sigma = disc.sigma_radial * dispersion_factor
    support = sigma**2 * (1.5 * radius / disc.length - 0.5)
    rotation = np.sqrt(np.maximum(host.orbital_speed(np.outer(radius, [1, 0, 0])) ** 2 - support, 0))
    outward = rng.normal(0, sigma)
    forward = rng.normal(rotation, sigma / np.sqrt(2))
    cos = np.cos(azimuth)
    sin = np.sin(azimuth)
    position = [radius * cos, radius * sin, rng.laplace(0, disc.height, count)]
    vertical = rng.normal(0, disc.sigma_vertical * dispersion_factor)
    velocity = [outward * cos + forward * sin, outward * sin - forward * cos, vertical]
    points = np.column_stack(position + velocity)
    age = rng.uniform(*disc.ages, count)
    mean_metallicity = disc.metallicity + disc.metallicity_gradient * (radius - SOLAR_RADIUS)
    metallicity = rng.normal(mean_metallicity, disc.metallicity_spread)
    metal_poor = metallicity < RICHEST_KEPT
    points[metal_poor] = follow(host, points[metal_poor], SETTLING_TIME)
    return Stars(points[:, :3], points[:, 3:], np.full(count, particle_mass), age, metallicity)


@dataclass(frozen=True)
class History:
    """A host, the number of dwarfs that built its mixed halo, and the late arrivals."""

    host: Host
    early: int
    late: tuple[Satellite, ...]


def _host(halo: NFW, flattening: float, disc_mass: float) -> Host:
    """A bulge, a disc, and the Hernquist terms nearest to an NFW halo, flattened in its potential."""
    radius = np.geomspace(3, OUTER_RADIUS, 40)[:, None]
    scales = radius_200(halo.mass_200) / halo.concentration * np.array([0.6, 2.5, 14.0])
    masses = 1e12 * nnls((radius / (radius + scales)) ** 2 * 1e12 / halo(radius), np.ones(len(radius)))[0]
    shape = np.diag(rounded([1, 1, flattening**-2]))
    return Host((1e10, 0.6), (disc_mass, 3.0, 0.3), rounded(masses), rounded(scales), shape)


# Satellite(stellar mass, Gyr since infall, apocentre, circularity, inclination, node, argument)
HISTORIES = {
    # Nothing more than twice as heavy as Fornax has arrived in 9 Gyr.
    "quiet": History(
        _host(NFW(1.0e12, 12), flattening=0.95, disc_mass=6.5e10),
        early=140,
        late=(
            Satellite(4e7, 7.5, 70, 0.10, 60, 20, 50),
            Satellite(1e7, 6.0, 90, 0.45, 110, 140, 200),
            Satellite(5e6, 5.0, 55, 0.60, 40, 260, 310),
        ),
    ),
    # A heavier halo that is still assembling: three systems of shells and five streams.
    "lumpy": History(
        _host(NFW(1.3e12, 10), flattening=0.93, disc_mass=7e10),
        early=110,
        late=(
            Satellite(2e8, 6.5, 60, 0.10, 50, 0, 30),
            Satellite(1e8, 5.0, 110, 0.08, 120, 100, 250),
            Satellite(5e7, 4.0, 45, 0.12, 80, 230, 120),
            Satellite(8e7, 6.0, 80, 0.45, 140, 310, 80),
            Satellite(5e7, 4.5, 50, 0.60, 65, 170, 190),
            Satellite(4e7, 7.0, 160, 0.30, 95, 50, 330),
            Satellite(3e7, 3.5, 70, 0.50, 25, 270, 150),
            Satellite(2e7, 5.5, 120, 0.40, 105, 200, 20),
        ),
    ),
    # One dwarf as heavy as Sagittarius was, on a rounder orbit that turns with the disc.
    "stream": History(
        _host(NFW(1.15e12, 11), flattening=0.92, disc_mass=7.5e10),
        early=120,
        late=(
            Satellite(6e8, 6.0, 85, 0.60, 40, 60, 100),
            Satellite(4e7, 7.0, 60, 0.10, 100, 190, 40),
            Satellite(1e7, 5.0, 130, 0.35, 130, 300, 220),
        ),
    ),
}


def make_stand_in(name: str, tracers: int, rng: np.random.Generator) -> Galaxy:
    """Build a stand-in for a Latte galaxy, by disrupting satellites in a fixed potential.

    Parameters
    ----------
    name : {"quiet", "lumpy", "stream"}
    tracers : int
        About this many stars will pass the paper's cuts.
    rng : Generator
        The satellites are drawn first, so one seed gives the same history at every size.

    Returns
    -------
    Galaxy
        Its `stars` are in kpc, km/s, Msun and Gyr.
    """
    if name not in HISTORIES:
        raise InputError(f"There is no stand-in called {name!r}. Choose from {', '.join(HISTORIES)}.")
    if tracers < 1:
        raise InputError(f"A stand-in cannot have {tracers} tracers. Ask for a positive number.")
    history = HISTORIES[name]
    host = HISTORIES[name].host
    satellites = [*early_satellites(history.early, rng), *history.late]
    tracer_mass = np.array([satellite.tracer_mass(rng) for satellite in satellites])
    particle_mass = float(tracer_mass.sum() / tracers)
    halo = [one.disrupt(host, round(one.stellar_mass / particle_mass), rng) for one in satellites]
    # At the halo's resolution the discs would take millions of particles, so they are thinned.
    discs = [disc_stars(disc, host, tracers, particle_mass, rng) for disc in (THIN, THICK)]
    stars = join(halo + discs)
    return Galaxy(
        name,
        STAND_IN,
        stars.select(rng.permutation(len(stars))),  # so that any slice is a fair sample
        enclosed_mass(host.acceleration, truth_radii()),
        solar_observers(float(circular_velocity(host.acceleration, SOLAR_RADIUS))),
        {"late_fraction": float(tracer_mass[history.early :].sum() / tracer_mass.sum())},
    )
