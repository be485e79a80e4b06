"""What is known beforehand of a catalogue's calibration, of the Sun's motion and of the halo's reflex.

docs/df.md gives the source of each figure.
"""

from collections.abc import Sequence

import numpy as np

from nimble_lib.core.frames import Sun
from nimble_lib.core.units import Array

DISTANCE_SCALE = (1.0, 0.06)  # the factor by which a table's distances must be multiplied, and its 1σ
# A table's other parameters: the usual value of each and its 1σ, which for a factor is of its logarithm.
TABLE_PRIORS = {
    "distance_error_scale": (1.0, 0.3),  # the factor by which its distance errors must be multiplied
    "pm_error_scale": (1.0, 0.2),  # and its proper-motion errors
    "vlos_zero_point": (0.0, 3.0),  # km/s: the table's value less the true one
    "pmra_zero_point": (0.0, 0.025),  # mas/yr, likewise
    "pmdec_zero_point": (0.0, 0.025),
}
# km/s: the scatter that a table's line-of-sight errors leave out, and its 1σ, once the stars have shown some.
# An RR Lyrae that is measured once, at an unknown phase, scatters by about this much.
VLOS_SCATTER = (30.0, 30.0)
SUN_ERROR = (3.0, 8.0, 3.0)  # km/s
REFLEX_ERROR = 30.0  # km/s on each axis, far out
REFLEX_RADIUS = 40.0  # kpc: the reflex has half its strength here

SUN = ("sun_u", "sun_v", "sun_w")  # Galactocentric, km/s
REFLEX = ("reflex_x", "reflex_y", "reflex_z")  # the outer halo's velocity relative to the inner Galaxy, km/s
SHARED = SUN + REFLEX  # the parameters that all tables of one Galaxy have in common


def shared_prior(sun: Sun, sun_error: Sequence[float] | None = None) -> tuple[Array, Array]:
    """The mean and the 1σ of each of the SHARED parameters. A `sun_error` of 0 holds that component."""
    sigma = SUN_ERROR if sun_error is None else sun_error
    return np.r_[sun.velocity, np.zeros(3)], np.r_[sigma, np.full(3, REFLEX_ERROR)]


def reflex_share(radius: Array) -> Array:
    """How much of the reflex a star at this radius shows. The inner halo keeps up with the disc."""
    return 1 / (1 + (REFLEX_RADIUS / radius) ** 2)
