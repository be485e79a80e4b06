"""What is known beforehand of a catalogue's calibration, of the Sun's motion and of the halo's reflex.

docs/df.md gives the source of each figure.
"""

import numpy as np

from nimble_lib.core.frames import Sun
from nimble_lib.core.units import Array

DISTANCE_SCALE = (1.0, 0.06)  # the factor by which a table's distances must be multiplied, and its 1σ
SUN_ERROR = (3.0, 8.0, 3.0)  # km/s
REFLEX_ERROR = 30.0  # km/s on each axis, far out
REFLEX_RADIUS = 40.0  # kpc: the reflex has half its strength here

SUN = ("sun_u", "sun_v", "sun_w")  # Galactocentric, km/s
REFLEX = ("reflex_x", "reflex_y", "reflex_z")  # the outer halo's velocity relative to the inner Galaxy, km/s
SHARED = SUN + REFLEX  # the parameters that all tables of one Galaxy have in common


def shared_prior(sun: Sun) -> tuple[Array, Array]:
    """The mean and the 1σ of each of the SHARED parameters."""
    return np.r_[sun.velocity, np.zeros(3)], np.r_[SUN_ERROR, np.full(3, REFLEX_ERROR)]


def reflex_share(radius: Array) -> Array:
    """How much of the reflex a star at this radius shows. The inner halo keeps up with the disc."""
    return 1 / (1 + (REFLEX_RADIUS / radius) ** 2)
