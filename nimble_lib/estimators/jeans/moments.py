"""Error-free particles, reduced to the sums that both error-free estimators need."""

from dataclasses import dataclass

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.units import Array
from nimble_lib.survey.patches import PATCHES, sky_patch

BINS = 4096  # so narrow in ln r that taking a particle to its bin's centre changes no result
CHUNK = 500_000


@dataclass(frozen=True)
class Moments:
    """Sums of m = weight × (1, v_r², v_θ² + v_φ²) in narrow bins of s = ln r."""

    s: Array  # (BINS,): the centres
    by_patch: Array  # (PATCHES, BINS, 3): Σ m in each patch of sky, seen from the Galactic centre
    products: Array  # (BINS, 3, 3): Σ m mᵀ, from which every covariance follows

    @classmethod
    def of(cls, particles: Particles, inner: float, outer: float) -> "Moments":
        """The sums over the particles between two radii."""
        start, width = np.log(inner), np.log(outer / inner) / BINS
        sums, products = np.zeros((3, PATCHES * BINS)), np.zeros((3, 3, BINS))
        scale = 1.0 if particles.weight is None else particles.weight.mean()
        for first in range(0, len(particles), CHUNK):
            part = particles.select(slice(first, first + CHUNK))
            radius = part.radius
            part, radius = part.select(inside := (radius >= inner) & (radius <= outer)), radius[inside]
            radial = (np.einsum("ij,ij->i", part.position, part.velocity) / radius) ** 2
            tangential = np.einsum("ij,ij->i", part.velocity, part.velocity) - radial
            terms = np.stack([np.ones_like(radial), radial, tangential])
            if part.weight is not None:
                terms *= part.weight / scale
            cell = np.clip(((np.log(radius) - start) / width).astype(np.intp), 0, BINS - 1)
            patch_cell = sky_patch(part.position) * BINS + cell
            for a in range(3):
                sums[a] += np.bincount(patch_cell, terms[a], PATCHES * BINS)
                for b in range(a + 1):
                    products[a, b] += np.bincount(cell, terms[a] * terms[b], BINS)
                    products[b, a] = products[a, b]
        return cls(start + width * (np.arange(BINS) + 0.5), sums.T.reshape(PATCHES, BINS, 3), products.T)

    @property
    def width(self) -> float:
        return float(self.s[1] - self.s[0])

    @property
    def sums(self) -> Array:
        """(BINS, 3)."""
        return self.by_patch.sum(axis=0)

    @property
    def effective_count(self) -> float:
        """The number of equal-weight particles that would carry as much information."""
        return float(self.by_patch[..., 0].sum() ** 2 / max(self.products[:, 0, 0].sum(), 1e-300))
