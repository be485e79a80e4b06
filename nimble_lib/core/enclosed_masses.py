"""Masses within given radii that other work has measured, for example from streams."""

from dataclasses import dataclass

import numpy as np

from nimble_lib.core.units import Array, G


@dataclass(frozen=True)
class EnclosedMasses:
    """N measurements of M(<r), with independent errors.

    Attributes
    ----------
    name : str
    radius : (N,) array
        In kpc, rising.
    mass, error : (N,) arrays
        The mass within that sphere and its 1σ error, in Msun.
    """

    name: str
    radius: Array
    mass: Array
    error: Array

    def in_logarithms(self) -> tuple[Array, Array]:
        """ln v_c = ln √(G M/r), with v_c in km/s, and its error. Each is (N,)."""
        return np.log(G * self.mass / self.radius) / 2, self.error / self.mass / 2
