"""Three galaxies that stand in for Latte. Their parameters are physical choices, made before any fit."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from nimble_lib.core.errors import InputError
from nimble_lib.core.mass_models import NFW, radius_200
from nimble_lib.mocks.accreted.galaxy import AccretedGalaxy
from nimble_lib.mocks.accreted.host import Host
from nimble_lib.mocks.cosmological.disc import THICK, THIN, disc_stars
from nimble_lib.mocks.cosmological.galaxy import (
    OUTER_RADIUS,
    SOLAR_RADIUS,
    STAND_IN,
    Galaxy,
    join,
    solar_observers,
    truth_radii,
)
from nimble_lib.mocks.cosmological.satellites import Satellite, disrupt, early_satellites, rounded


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
    # Nothing heavier than Fornax, twice over, has arrived in 9 Gyr.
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
    history, host = HISTORIES[name], HISTORIES[name].host
    satellites = [*early_satellites(history.early, rng), *history.late]
    tracer_mass = np.array([satellite.tracer_mass(rng) for satellite in satellites])
    particle_mass = float(tracer_mass.sum() / tracers)
    halo = [disrupt(one, host, round(one.stellar_mass / particle_mass), rng) for one in satellites]
    # At the halo's resolution the discs would take millions of particles, so they are thinned.
    discs = [disc_stars(disc, host, tracers, particle_mass, rng) for disc in (THIN, THICK)]
    stars, gravity = join(halo + discs), AccretedGalaxy(host, (), np.empty(0))
    return Galaxy(
        name,
        STAND_IN,
        stars.select(rng.permutation(len(stars))),  # so that any slice is a fair sample
        gravity.enclosed_mass(truth_radii()),
        solar_observers(float(gravity.circular_speed(SOLAR_RADIUS))),
        {"late_fraction": float(tracer_mass[history.early :].sum() / tracer_mass.sum())},
    )
