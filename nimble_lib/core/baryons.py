"""The Milky Way's stars and gas."""

import numpy as np
from scipy.special import i0e, i1e, k0e, k1e

from nimble_lib.core.mass_models import ExponentialDisc, Hernquist, MassModel
from nimble_lib.core.units import Array, G

# The bulge, thin and thick discs, and atomic and molecular gas of Cautun et al. (2020, MNRAS 494, 4291).
# The masses and the stellar discs' scales are theirs; the other shapes are simplified. Their
# circumgalactic gas is left out: it is round, so it counts with the dark halo. docs/combine.md has its size.
DISC_HEIGHTS = {  # kpc
    ExponentialDisc(3.18e10, 2.63): 0.3,
    ExponentialDisc(0.92e10, 3.80): 0.9,
    ExponentialDisc(1.09e10, 8.5): 0.085,
    ExponentialDisc(0.12e10, 3.0): 0.045,
}
MILKY_WAY_BARYONS: tuple[MassModel, ...] = (Hernquist(0.94e10, 0.3), *DISC_HEIGHTS)
BARYON_ERROR = 0.2  # 1σ of their mass: the stars weigh (5 ± 1) × 1e10 Msun (Bland-Hawthorn & Gerhard 2016)


def plane_excess(radius: Array) -> Array:
    """How much v_c² in the plane exceeds G M(<r)/r, in (km/s)², because the discs are flat.

    Each is Freeman's (1970) thin disc, less the first-order effect of its thickness, 2πG Σ h R / R_d.
    """
    excess = np.zeros_like(radius)
    for disc, height in DISC_HEIGHTS.items():
        y = radius / (2 * disc.scale)
        thin = 2 * y**2 * (i0e(y) * k0e(y) - i1e(y) * k1e(y))
        thick = thin - 2 * y * np.exp(-2 * y) * height / disc.scale
        excess += G * (disc.mass * thick / disc.scale - disc(radius) / radius)
    return excess
