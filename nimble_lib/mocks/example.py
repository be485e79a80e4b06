"""The mock catalogue that `python -m nimble_lib example` writes. It needs no optional package."""

import numpy as np

from nimble_lib.core.data import Catalogue
from nimble_lib.core.frames import Sun, to_sky
from nimble_lib.core.units import modulus_from_distance
from nimble_lib.mocks.accreted.ensemble import smooth_galaxy
from nimble_lib.mocks.accreted.galaxy import AccretedGalaxy

STARS = 5000
ABSOLUTE_MAGNITUDE = 0.6  # of a blue horizontal-branch star
MODULUS_ERROR = 0.1  # mag
VELOCITY_ERROR = 5.0  # km/s
MAGNITUDES = (14.0, 20.0)
LEAST_LATITUDE = 20.0  # degrees


def example_catalogue() -> tuple[Catalogue, AccretedGalaxy]:
    """Halo stars with errors like those of Gaia DR3, and the galaxy in equilibrium that they belong to."""
    rng = np.random.default_rng(0)
    galaxy = smooth_galaxy(rng)
    l, b, distance, radial_velocity, pml, pmb = to_sky(galaxy.particles(6 * STARS, rng), Sun())
    modulus = rng.normal(modulus_from_distance(distance), MODULUS_ERROR)
    magnitude = modulus + ABSOLUTE_MAGNITUDE
    # About 0.02 mas/yr for a bright star, and 0.5 mas/yr at G = 20 (Lindegren et al. 2021).
    pm_error = np.hypot(0.02, 0.5 * 10 ** (0.3 * (np.minimum(magnitude, MAGNITUDES[1]) - 20)))
    stars = Catalogue(
        l=l,
        b=b,
        distance_modulus=modulus,
        distance_modulus_error=np.full(len(l), MODULUS_ERROR),
        pml=rng.normal(pml, pm_error),
        pmb=rng.normal(pmb, pm_error),
        pml_error=pm_error,
        pmb_error=pm_error,
        pml_pmb_corr=np.zeros(len(l)),
        radial_velocity=rng.normal(radial_velocity, VELOCITY_ERROR),
        radial_velocity_error=np.full(len(l), VELOCITY_ERROR),
    )
    seen = (np.abs(b) > LEAST_LATITUDE) & (magnitude > MAGNITUDES[0]) & (magnitude < MAGNITUDES[1])
    return stars.select(np.flatnonzero(seen)[:STARS]), galaxy
