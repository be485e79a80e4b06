"""A survey's selection function: where it looks, and how deep."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.frames import Sun, equatorial_from_galactic
from nimble_lib.core.units import Array


@dataclass(frozen=True)
class Survey:
    """The selection, the tracer and the Sun. The defaults select everything.

    Parameters
    ----------
    abs_b_min, dec_min, dec_max : float
        The footprint's limits, in degrees.
    mask : callable, optional
        A MOC or HEALPix footprint. It takes l and b, (N,) in degrees, and says which directions are inside.
    magnitude_min, magnitude_max : float
        Limits on the measured magnitude.
    completeness : (magnitudes, fractions observed), optional
        Linear between the points, and constant beyond them.
    absolute_magnitude, scatter : float, optional
        The tracer's, and its 1σ scatter, in mag.
    sun : Sun
    sun_only : bool
        It states the Sun and no more, so the selection is unknown.
    """

    abs_b_min: float = 0.0
    dec_min: float = -90.0
    dec_max: float = 90.0
    mask: Callable[[Array, Array], NDArray[np.bool_]] | None = None
    magnitude_min: float = -np.inf
    magnitude_max: float = np.inf
    completeness: tuple[tuple[float, ...], tuple[float, ...]] | None = None
    absolute_magnitude: float | None = None
    scatter: float | None = None
    sun: Sun = field(default_factory=Sun)
    sun_only: bool = False

    def covers(self, l: Array, b: Array) -> NDArray[np.bool_]:
        """Which directions lie in the footprint."""
        dec = equatorial_from_galactic(l, b)[1]
        inside = (np.abs(b) >= self.abs_b_min) & (dec >= self.dec_min) & (dec <= self.dec_max)
        return inside if self.mask is None else inside & self.mask(l, b)

    def detection(self, modulus: Array) -> Array:
        """The chance that a star in the footprint is catalogued, given its *measured* distance modulus."""
        magnitude = modulus + (self.absolute_magnitude or 0.0)
        chance = ((magnitude >= self.magnitude_min) & (magnitude <= self.magnitude_max)).astype(float)
        return chance if self.completeness is None else chance * np.interp(magnitude, *self.completeness)


# The paper's survey (its section 3.3): RR Lyrae stars in the DESI footprint, down to Gaia's limit.
DESI = Survey(
    abs_b_min=30.0,
    dec_min=-35.0,
    magnitude_min=16.0,
    magnitude_max=20.7,
    absolute_magnitude=0.58,
    scatter=0.24,
)
