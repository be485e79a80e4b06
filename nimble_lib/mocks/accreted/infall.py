"""The Large Magellanic Cloud's infall, as a tide on orbits in the frame of the host's centre."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import solve_ivp

from nimble_lib.core.units import Array, G
from nimble_lib.mocks.accreted.host import Host

TODAY = (-1.0, -41.0, -28.0, -57.0, -226.0, 221.0)  # kpc and km/s (Kallivayalil et al. 2013)
# How long ago each of the spans began and ended over which the tide is held fixed. The latest are shortest.
EDGES = 1.5 * np.linspace(1, 0, 19) ** 1.7
MIDDLES = (EDGES[:-1] + EDGES[1:]) / 2


@dataclass(frozen=True, eq=False)
class Infall:
    """A rigid Hernquist sphere that arrives where the LMC is, pulling the rigid host towards it."""

    host: Host
    mass: float

    @property
    def scale(self) -> float:
        """It puts 1.7e10 Msun within 8.7 kpc (van der Marel & Kallivayalil 2014)."""
        return 8.7 * (np.sqrt(self.mass / 1.7e10) - 1)

    def pull(self, offset: Array) -> Array:
        """The acceleration at offsets (..., 3) from the Cloud's centre."""
        distance = np.sqrt(np.einsum("...i,...i", offset, offset))[..., None]
        return offset * (-G * self.mass / (distance * (distance + self.scale) ** 2))

    def tide(self, position: Array, cloud: Array | None = None) -> Array:
        """The pull at positions (..., 3) less that on the host's centre, which is the cause of the reflex."""
        cloud = np.array(TODAY[:3]) if cloud is None else cloud
        return self.pull(position - cloud) - self.pull(-cloud)

    @cached_property
    def track(self) -> Array:
        """The Cloud's position at each of MIDDLES, with Chandrasekhar's friction in an isothermal halo."""

        def rates(_: float, point: Array) -> Array:
            position = point[:3]
            velocity = point[3:]
            radius = np.linalg.norm(position)
            drag = 0.428 * np.log(radius / self.scale) * G * self.mass / radius**2 / np.linalg.norm(velocity)
            return np.append(
                velocity, self.host.acceleration(position) - self.pull(-position) - drag * velocity
            )

        return solve_ivp(rates, (0, -EDGES[0]), TODAY, t_eval=-MIDDLES[::-1], rtol=1e-8).y[:3].T[::-1]


def advance(
    host: Host, infall: Infall | None, points: Array, ago: Array, until: Array | float = 0.0
) -> Array:
    """Carry phase-space points (N, 6) from the times `ago` to the later times `until`, both before today."""
    if infall is not None:
        start = ago
        for begins, middle, ends, cloud in zip(EDGES, MIDDLES, EDGES[1:], infall.track, strict=False):
            reached = np.clip(middle, until, ago)
            points = host.follow(points, ago - reached)
            ago = reached
            felt = np.maximum(np.minimum(start, begins) - np.maximum(until, ends), 0)
            points[:, 3:] += felt[:, None] * infall.tide(points[:, :3], cloud)
    return host.follow(points, ago - until)
