"""The selection kernel K(s) = r³ ∮ dΩ S(x): the volume that a survey sees per unit s = ln r."""

import numpy as np
from scipy.special import ndtr, ndtri

from nimble_lib.core.frames import angles
from nimble_lib.core.units import Array, modulus_from_distance
from nimble_lib.survey.patches import PATCHES, sky_patch
from nimble_lib.survey.selection import Survey

RINGS = 360  # rings of sky around the Galactic centre, and directions on each
SHELL_POINTS = 400  # in the cosine of the angle between a point and the Sun, seen from the centre
MODULI = np.linspace(-5, 35, 2001)


class SelectionKernel:
    """K on a grid of s, so that a survey of tracers with density ρ expects ∫ ρ K ds stars.

    Distances depend only on the angle from the line between the Sun and the Galactic centre. So the
    footprint is averaged once around that line, and the integral over each shell has one dimension.

    Parameters
    ----------
    survey : Survey
    s : ndarray, shape (R,)
        ln(r / kpc). Call the kernel with the error of the distance modulus, in mag, for K at these radii.
    """

    def __init__(self, survey: Survey, s: Array) -> None:
        self.survey = survey
        self._coverage = _ring_coverage(survey)
        radius = np.exp(s)[:, None]
        self._radius = radius
        cosine = (2 * np.arange(SHELL_POINTS) + 1) / SHELL_POINTS - 1
        along = survey.sun.distance - radius * cosine
        across = radius * np.sqrt(1 - cosine**2)
        self._modulus = modulus_from_distance(np.hypot(along, across))
        self._ring = np.minimum((np.arctan2(across, along) * RINGS / np.pi).astype(int), RINGS - 1)

    def __call__(self, modulus_error: float) -> Array:
        """K(s), (S,), in kpc³, for moduli measured with this error."""
        return self.by_patch(modulus_error).sum(axis=0)

    def by_patch(self, modulus_error: float) -> Array:
        """K(s) for each patch of sky, (PATCHES, S)."""
        seen = self._chance(modulus_error, -np.inf)
        cell = self._ring + RINGS * np.arange(len(seen))[:, None]
        by_ring = np.bincount(cell.ravel(), seen.ravel(), len(seen) * RINGS).reshape(-1, RINGS)
        return self._coverage @ (by_ring * 4 * np.pi * self._radius**3 / SHELL_POINTS).T

    def fainter_than(self, modulus: float, modulus_error: float) -> Array:
        """K(s), (S,), counting only the stars whose measured modulus is above this one."""
        seen = self._chance(modulus_error, modulus) * self._coverage.sum(axis=0)[self._ring]
        return 4 * np.pi * self._radius[:, 0] ** 3 * seen.mean(axis=1)

    def _chance(self, error: float, nearest: float) -> Array:
        """The chance that a star at each point of each shell is measured beyond `nearest`, and kept."""
        survey = self.survey
        error = max(error, 0.01)
        limits = np.array([survey.magnitude_min, survey.magnitude_max]) - (survey.absolute_magnitude or 0.0)
        low = max(nearest, limits[0])
        high = max(low, limits[1])
        chance = ndtr((high - MODULI) / error) - ndtr((low - MODULI) / error)
        if survey.completeness is not None:  # average it over the quantiles of the measured modulus
            quantile = ndtr((low - MODULI) / error) + chance * ((np.arange(64) + 0.5) / 64)[:, None]
            measured = MODULI + error * ndtri(np.clip(quantile, 1e-15, 1 - 1e-15))
            chance *= survey.detection(np.clip(measured, low + 1e-9, high - 1e-9)).mean(axis=0)
        index = np.clip((self._modulus - MODULI[0]) / np.diff(MODULI[:2]), 0, len(chance) - 2)
        lower = index.astype(int)
        return chance[lower] + (index - lower) * np.diff(chance)[lower]


def _ring_coverage(survey: Survey) -> Array:
    """(PATCHES, RINGS): the fraction of each ring that lies in both the footprint and the patch."""
    ring = np.arange(RINGS)[:, None]
    polar = (ring + 0.5) * np.pi / RINGS
    around = 2 * np.pi * (np.arange(RINGS) + ring * (np.sqrt(5) - 1) / 2) / RINGS  # staggered between rings
    parts = np.cos(polar), np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around)
    directions = np.stack(np.broadcast_arrays(*parts), axis=-1)
    inside = survey.covers(*angles(directions.reshape(-1, 3)))
    cell = (sky_patch(directions) * RINGS + ring).ravel()
    return np.bincount(cell[inside], minlength=PATCHES * RINGS).reshape(PATCHES, RINGS) / RINGS
