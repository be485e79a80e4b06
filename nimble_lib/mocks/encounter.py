"""Random galaxies that an LMC has just fallen into. They share no code with the fit's model of it.

The LMC is a Hernquist sphere here, on another published orbit and with another law of friction, and the host
has a disc and a flattened halo. Both galaxies are rigid, as in the fit, so only N-body models test that.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array, G
from nimble_lib.mocks.accreted.ensemble import smooth_galaxy
from nimble_lib.mocks.accreted.galaxy import AccretedGalaxy
from nimble_lib.mocks.accreted.infall import EDGES, MIDDLES, TODAY, Infall

TODAY_ERROR = (1.0, 1.0, 1.0, 13.0, 15.0, 19.0)  # kpc and km/s (Kallivayalil et al. 2013)
CORE_RADIUS = 8.7  # kpc
CORE_MASS = 1.7e10  # Msun inside CORE_RADIUS (van der Marel & Kallivayalil 2014)
CORE_SPREAD = 0.2  # in ln of that mass
MASS_RANGE = (3e10, 5e11)  # Msun. A lighter LMC could not hold its core.


@dataclass(frozen=True, eq=False)
class RandomInfall(Infall):
    """An `Infall` whose concentration, present motion and friction are given, and not the usual ones."""

    core_mass: float
    today: Array
    friction: float

    @property
    def scale(self) -> float:
        return CORE_RADIUS * max(np.sqrt(self.mass / self.core_mass) - 1, 0.3)

    def enclosed_mass(self, radius: ArrayLike) -> Array:
        return self.mass / (1 + self.scale / np.asarray(radius)) ** 2

    @cached_property
    def track(self) -> Array:
        def rates(_: float, point: Array) -> Array:
            position, velocity = np.split(point, 2)
            radius = np.linalg.norm(position)
            slowing = self.friction * G * self.mass / radius**2 * np.log(1 + radius / self.scale)
            gravity = self.host.acceleration(position) - self.pull(-position)
            return np.append(velocity, gravity - slowing * velocity / np.linalg.norm(velocity))

        return solve_ivp(rates, (0, -EDGES[0]), self.today, t_eval=-MIDDLES[::-1], rtol=1e-7).y[:3].T[::-1]


@dataclass(frozen=True)
class MockEncounter:
    """One galaxy as it would be today with and without its LMC.

    Attributes
    ----------
    undisturbed, disturbed : AccretedGalaxy
        With the same state of a generator, the two launch the same stars. The true mass is `undisturbed`'s.
    lmc : RandomInfall or None
    """

    undisturbed: AccretedGalaxy
    disturbed: AccretedGalaxy
    lmc: RandomInfall | None

    def lmc_mass(self, radius: float = np.inf) -> float:
        """The LMC's mass in Msun within this many kpc of its centre."""
        return 0.0 if self.lmc is None else float(self.lmc.enclosed_mass(radius))


def random_encounter(rng: np.random.Generator, lmc_mass: float) -> MockEncounter:
    """A `smooth_galaxy`, and an LMC whose structure and orbit are drawn from their published errors.

    Parameters
    ----------
    rng : numpy.random.Generator
    lmc_mass : float
        The LMC's whole mass in Msun, or 0 for none.

    Returns
    -------
    MockEncounter
    """
    if lmc_mass != 0 and not MASS_RANGE[0] <= lmc_mass <= MASS_RANGE[1]:
        raise InputError(
            f"A mock's LMC cannot weigh {lmc_mass:g} Msun. Give 0, or {MASS_RANGE[0]:g} to {MASS_RANGE[1]:g}."
        )
    galaxy = smooth_galaxy(rng)
    core_mass = CORE_MASS * rng.lognormal(0, CORE_SPREAD)
    today = rng.normal(TODAY, TODAY_ERROR)
    friction = rng.uniform(0.15, 0.45)  # 0.43 is Chandrasekhar's, for a circular orbit in an isothermal halo
    if lmc_mass == 0:
        return MockEncounter(galaxy, galaxy, None)
    lmc = RandomInfall(galaxy.host, lmc_mass, core_mass, today, friction)
    return MockEncounter(galaxy, replace(galaxy, infall=lmc), lmc)
