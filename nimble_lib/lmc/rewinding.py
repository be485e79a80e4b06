"""Stars followed back through the LMC's tide, to the energy and angular momentum that they had before it."""

from typing import NamedTuple

import numpy as np

from nimble_lib.core.compiling import jit
from nimble_lib.core.units import Array, G
from nimble_lib.lmc.orbit import Encounter, Sphere

# The kernel reads G M / r³ from a table that is even in r / (r + TABLE_SCALE).
TABLE_SCALE = 20.0  # kpc
TABLE_CELLS = 1024
BATCH = 256  # stars that take each step together, which keeps them in the cache


class Integrals(NamedTuple):
    """The integrals of motion of orbits in a spherical potential."""

    energy: Array
    momentum: Array  # |L|

    @classmethod
    def of(cls, galaxy: Sphere, position: Array, velocity: Array) -> "Integrals":
        """For positions and velocities (..., 3)."""
        energy = galaxy.potential(np.linalg.norm(position, axis=-1)) + (velocity**2).sum(axis=-1) / 2
        return cls(energy, np.linalg.norm(np.cross(position, velocity), axis=-1))


def integrals_before(encounter: Encounter, position: Array, velocity: Array) -> Integrals:
    """The integrals that stars at these positions and velocities (..., 3) had before the LMC came."""
    step, track = encounter.track
    cloud = encounter.cloud.body
    return rewind(encounter.galaxy, cloud, track, cloud.acceleration(-track), step, position, velocity)


def rewind(
    galaxy: Sphere,
    cloud: Sphere,
    track: Array,
    frame_acceleration: Array,
    step: float,
    position: Array,
    velocity: Array,
) -> Integrals:
    """Follow stars back in the frame of the Galaxy's centre, while the `cloud` moves along its `track`.

    The energy is today's, less the work that the tide did. The difference of two energies would also hold the
    integrator's error at each pericentre, which is far larger than the tide's work on an inner star.

    Parameters
    ----------
    galaxy, cloud : Sphere
    track, frame_acceleration : ndarray, shape (T, 3)
        The cloud's position and the centre's acceleration, at each `step` from today backwards.
    step : float
        In kpc / (km/s).
    position, velocity : ndarray, shape (..., 3)
        Today's.
    """
    state = np.zeros((position.size // 3, 7))
    state[:, :3] = position.reshape(-1, 3)
    state[:, 3:6] = velocity.reshape(-1, 3)
    moves = np.ascontiguousarray(np.hstack([track, frame_acceleration]))
    _leapfrog(state, moves, _force_table(galaxy), _force_table(cloud), step)
    state = state.reshape(*position.shape[:-1], 7)
    energy = Integrals.of(galaxy, position, velocity).energy - state[..., 6]
    return Integrals(energy, np.linalg.norm(np.cross(state[..., :3], state[..., 3:6]), axis=-1))


def _force_table(sphere: Sphere) -> Array:
    share = np.arange(TABLE_CELLS + 2).clip(3, TABLE_CELLS - 1e-3) / TABLE_CELLS
    radius = TABLE_SCALE * share / (1 - share)
    return G * sphere.enclosed(radius) / radius**3


@jit(inline="always")
def _look_up(table: Array, x: float, y: float, z: float) -> float:
    radius = np.sqrt(x * x + y * y + z * z)
    index = TABLE_CELLS * radius / (radius + TABLE_SCALE)
    cell = np.uint32(index if index < TABLE_CELLS else TABLE_CELLS)  # a NaN reads the last cell
    return table[cell] + (index - cell) * (table[cell + np.uint32(1)] - table[cell])


@jit(no_cfunc_wrapper=True)
def _leapfrog(state: Array, moves: Array, galaxy: Array, cloud: Array, step: float) -> None:
    """Kick and drift backwards. A row of `state` is a position, a velocity and the tide's work."""
    last = len(moves) - 1
    for first in range(0, len(state), BATCH):
        for time in range(len(moves)):
            kick = step / 2 if time == 0 or time == last else step
            drift = 0.0 if time == last else step
            for star in range(first, min(first + BATCH, len(state))):
                i = np.uint64(star)
                x = state[i, 0]
                y = state[i, 1]
                z = state[i, 2]
                to_galaxy = _look_up(galaxy, x, y, z)
                to_cloud = _look_up(cloud, moves[time, 0] - x, moves[time, 1] - y, moves[time, 2] - z)
                for axis in range(3):
                    coordinate = state[i, axis]
                    tide = to_cloud * (moves[time, axis] - coordinate) - moves[time, 3 + axis]
                    change = kick * (tide - to_galaxy * coordinate)
                    state[i, 6] += kick * tide * (state[i, 3 + axis] - change / 2)
                    state[i, 3 + axis] -= change
                    state[i, axis] = coordinate - drift * state[i, 3 + axis]
