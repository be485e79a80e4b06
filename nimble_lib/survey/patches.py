"""Equal-area patches of sky, about 30° across, for counting stars and for resampling them."""

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.units import Array

BANDS = 8  # of latitude
SECTORS = 6  # of longitude
PATCHES = BANDS * SECTORS


def sky_patch(vector: Array) -> NDArray[np.intp]:
    """The patch, from 0 to PATCHES - 1, that each vector (..., 3) points at. They run from south to north."""
    x, y, z = np.moveaxis(vector, -1, 0)
    height = z / np.maximum(np.sqrt(x * x + y * y + z * z), 1e-300)
    band = np.minimum(((height + 1) * (BANDS / 2)).astype(np.intp), BANDS - 1)
    sector = ((np.arctan2(y, x) / (2 * np.pi) + 1) * SECTORS).astype(np.intp) % SECTORS
    return band * SECTORS + sector


def resampling_offsets(influence: Array, filled: NDArray[np.bool_]) -> Array:
    """Offsets (patches, P) whose summed squares are an estimate's variance when patches are resampled.

    `influence` (PATCHES, P) is how far each patch moves the estimate. This is the jackknife, linearised.
    """
    shifts = influence[filled]
    return (shifts - shifts.mean(axis=0)) * np.sqrt(len(shifts) / max(len(shifts) - 1, 1))
