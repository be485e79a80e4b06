"""Cubic B-splines in s = ln r that continue as straight lines beyond their end knots."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline

from nimble_lib.core.units import Array


class SplineBasis:
    """The functions B_j(s) of a curve y(s) = Σ a_j B_j(s).

    Parameters
    ----------
    knots : array_like, shape (K,)
        In ln r, rising.
    natural : bool
        A natural basis has y″ = 0 at both ends and one function for each knot, so that a_j is y at knot j.
        Otherwise the ends are free, and K knots give the K + 2 B-splines of the paper's appendix A.
    """

    def __init__(self, knots: ArrayLike, natural: bool = True) -> None:
        self.knots = np.asarray(knots, dtype=float)
        self.size = len(self.knots) + (0 if natural else 2)
        if natural:
            self._spline = make_interp_spline(self.knots, np.eye(self.size), k=3, bc_type="natural")
        else:
            self._spline = BSpline(np.pad(self.knots, 3, mode="edge"), np.eye(self.size), 3)

    def __call__(self, s: Array) -> Array:
        """B_j(s), with shape (*s.shape, size)."""
        inside = self.clip(s)
        return self._spline(inside) + (s - inside)[..., None] * self._spline(inside, 1)

    def slope(self, s: Array) -> Array:
        """dB_j/ds."""
        return self._spline(self.clip(s), 1)

    def clip(self, s: Array) -> Array:
        return np.clip(s, self.knots[0], self.knots[-1])

    def roughness(self, stiffness: Callable[[Array], Array] = np.ones_like) -> Array:
        """R, such that ∫ stiffness(s) y″² ds = aᵀ R a, by two Gauss points an interval: y″ is linear."""
        half = np.diff(self.knots) / 2
        points = np.concatenate([self.knots[:-1] + half * (1 + side / np.sqrt(3)) for side in (-1, 1)])
        curvature = self._spline(points, 2)
        return curvature.T @ ((np.tile(half, 2) * stiffness(points))[:, None] * curvature)
