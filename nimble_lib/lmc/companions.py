"""The Magellanic Clouds and the satellites that fell in with them. None is a tracer of the Milky Way."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue
from nimble_lib.core.frames import direction, galactic_from_equatorial


class Companion(NamedTuple):
    """Where a galaxy is seen, and how near to that an entry of a table must be to stand for it."""

    ra: float  # degrees
    dec: float
    distance: float  # kpc
    radial_velocity: float  # km/s
    reach: float = 0.25  # degrees. Catalogues disagree by far more about the centres of the Clouds.


# The galaxies that the Local Volume Database (Pace 2024) gives to the LMC, at its rounded values.
COMPANIONS = {
    "LMC": Companion(80.0, -69.5, 49.6, 262.0, reach=2.0),
    "SMC": Companion(14.7, -72.6, 62.8, 146.0, reach=1.5),
    "Carina II": Companion(114.11, -58.00, 37.4, 477.0),
    "Carina III": Companion(114.63, -57.90, 27.8, 285.0),
    "Horologium I": Companion(43.88, -54.12, 79.4, 113.0),
    "Hydrus I": Companion(37.39, -79.31, 27.5, 80.0),
    "Phoenix II": Companion(354.99, -54.40, 83.2, 32.0),
    "Pictor II": Companion(101.18, -59.90, 44.9, 327.0),
    "Reticulum II": Companion(53.92, -54.05, 31.6, 64.0),
}
MODULUS_TOLERANCE = 0.5  # mag
VELOCITY_TOLERANCE = 40.0  # km/s


def find_companions(stars: Catalogue) -> dict[str, NDArray[np.intp]]:
    """The entries that lie at each companion's position and distance, and have its velocity or none."""
    ra, dec, distance, velocity, reach = np.array(list(COMPANIONS.values())).T
    centres = direction(*galactic_from_equatorial(ra, dec))
    near = direction(stars.l, stars.b) @ centres.T > np.cos(np.radians(reach))
    near &= np.abs(5 * np.log10(stars.distance[:, None] / distance)) < MODULUS_TOLERANCE
    near &= ~(np.abs(stars.radial_velocity[:, None] - velocity) > VELOCITY_TOLERANCE)
    return {name: np.flatnonzero(rows) for name, rows in zip(COMPANIONS, near.T, strict=True) if rows.any()}
