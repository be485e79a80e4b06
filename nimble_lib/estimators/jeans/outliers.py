"""Stars at wrong distances, as a second component of the likelihood.

An outlier lies k times nearer than its measured distance. There it moves with the halo's velocity ellipsoid,
widened by a factor b. A share ε follows a Student-t that is TAIL_WIDTH times wider still, and takes in stars
that are wrong in other ways. The odds of being an outlier are a spline in the apparent radius, because
misjudged stars pile up where true tracers are rare.

A star that is nearer than it is taken to be may have smaller errors than its supposed neighbours. Such stars
tell the most about the odds, and would raise them for all. So tracers and outliers each have their own chance
of being too precise.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.special import gamma

from nimble_lib.core.compiling import jit
from nimble_lib.core.units import Array
from nimble_lib.estimators.jeans.halo_model import Halo
from nimble_lib.estimators.jeans.kernel import Indices, mahalanobis
from nimble_lib.estimators.jeans.nodes import StarFrames, locate

PRECISE = 0.6  # a star is too precise if its error is under this share of its neighbours' median error
NEIGHBOURS = 51
TAIL_WIDTH = 2.0
TAIL_POWER = 5  # degrees of freedom plus measured components, so that every star's tail has one exponent
# Rows of the array of stars. Vectors take three, in the star's basis and at its measured distance.
OFFSET, TAIL_NORM, TAIL_SCALE, DISTANCE = range(4)
SUN, MOTION, SUN_VELOCITY, VARIANCE, KNOWN = range(4, 19, 3)


class OutlierTerms:
    """Each star's likelihood as an outlier, in the units of `kernel.sum_over_nodes`."""

    def __init__(self, frames: StarFrames, grid: Array, density_given: bool) -> None:
        self.grid = grid
        self._density_given = density_given
        at = frames.placed(frames.modulus)
        self.too_precise = too_precise(frames)
        self._cell, offset = locate(grid, at.s)
        measured = frames.known.sum(axis=1)
        freedom = TAIL_POWER - measured
        scale = freedom * TAIL_WIDTH**2
        norm = gamma(TAIL_POWER / 2) / gamma(freedom / 2) * (2 / scale) ** (measured / 2)  # over a Gaussian's
        sun_velocity = np.where(frames.known, frames.project(np.array(frames.sun.velocity)), 0).T
        blur = (frames.modulus_error * np.log(10) / 5 * sun_velocity * [[0], [1], [1]]) ** 2
        vectors = frames.project(frames.sun.position).T, at.velocity - sun_velocity, sun_velocity
        self._stars = np.vstack(
            [offset, norm, 1 / scale, at.distance, *vectors, at.variance + blur, frames.known.T]
        )

    def __call__(self, halo: Halo, log_density: Array, models: slice) -> Array:
        """(models, N). The ellipsoid is read at 1/k of the apparent radius, which is near enough."""
        assert halo.log_odds is not None and halo.outlier_shape is not None
        shape = halo.outlier_shape[models]
        variances = zip(halo.radial_variance[models], halo.tangential_variance[models], strict=True)
        tables = [
            [density, *(b**2 * np.interp(self.grid - np.log(k), self.grid, variance) for variance in pair)]
            for density, pair, (k, b, *_) in zip(
                np.exp(log_density + halo.log_odds)[models], variances, shape, strict=True
            )
        ]
        out = np.empty((len(shape), len(self._cell)))
        _terms(self._stars, self._cell, np.array(tables), shape, out)
        if self.too_precise.any():
            for row, each in zip(out, shape, strict=True):
                row *= self.precision_factor(each)
        return out

    def precision_factor(self, shape: Array) -> Array:
        """(N,): what the size of each star's errors does to its odds, under one model."""
        tracers, outliers = shape[3:] if len(shape) > 3 else (0.5, 0.5)
        return np.where(self.too_precise, outliers / tracers, (1 - outliers) / (1 - tracers))

    def common_terms(self, halo: Halo) -> Iterator[Array]:
        """For each model, the terms of each star's ln L that are the same whichever kind of star it is."""
        assert halo.log_odds is not None and halo.outlier_shape is not None
        for log_odds, shape in zip(halo.log_odds, halo.outlier_shape, strict=True):
            terms = np.zeros(1)
            if self._density_given:  # there is no selection kernel to normalise the mixture
                odds = np.exp(log_odds)
                terms = -np.log1p(odds[self._cell] + self._stars[OFFSET] * np.diff(odds)[self._cell])
            if len(shape) > 3:
                terms = terms + np.where(self.too_precise, np.log(shape[3]), np.log1p(-shape[3]))
            yield terms


def too_precise(frames: StarFrames) -> NDArray[np.bool_]:
    """The stars whose proper motions are far more precise than is usual at their distance, if several are."""
    found = np.zeros(len(frames), dtype=bool)
    measured = np.flatnonzero(frames.known[:, 1] & (frames.variance[:, 1] > 0))
    if len(measured) >= 2 * NEIGHBOURS:
        order = measured[np.argsort(frames.modulus[measured], kind="stable")]
        log_error = np.log(frames.variance[order, 1]) / 2
        found[order] = log_error < median_filter(log_error, NEIGHBOURS, mode="mirror") + np.log(PRECISE)
    return found & (found.sum() >= 5)


def tail_factors(measured: NDArray[np.intp], tail_share: float, rng: np.random.Generator) -> Array:
    """Random factors that turn Gaussian residuals into those of outliers."""
    freedom = TAIL_POWER - measured
    in_tail = rng.random(len(measured)) < tail_share
    return np.where(in_tail, TAIL_WIDTH * np.sqrt(freedom / rng.chisquare(freedom)), 1)


@jit()
def _terms(stars: Array, cell: Indices, tables: Array, shape: Array, out: Array) -> None:
    """tables (models, 3, grid): the outliers' ρ, σ_r² and σ_t². shape (models, 3): k, b and ε."""
    local = np.empty((3, 1024))
    for first in range(0, len(cell), local.shape[1]):
        count = min(local.shape[1], len(cell) - first)
        some = stars[:, first : first + count].copy()
        cells = cell[first : first + count]
        for model in range(len(out)):
            k = shape[model, 0]
            tail_share = shape[model, 2]
            term = out[model, first : first + count]
            for row in range(3):
                profile = tables[model, row]
                for i in range(count):
                    low = profile[np.uint32(cells[i])]
                    local[row, i] = low + some[OFFSET, i] * (profile[np.uint32(cells[i] + 1)] - low)
            for i in range(count):  # at the measured distance; n is not normalised
                n0 = some[SUN, i] + some[DISTANCE, i] * (1 / k)
                n1 = some[SUN + 1, i]
                n2 = some[SUN + 2, i]
                delta = (local[1, i] - local[2, i]) / (n0 * n0 + n1 * n1 + n2 * n2 + 1e-12)
                n0 = some[KNOWN, i] * n0
                n1 = some[KNOWN + 1, i] * k * n1
                n2 = some[KNOWN + 2, i] * k * n2
                y0 = some[MOTION, i] + some[SUN_VELOCITY, i]
                y1 = some[MOTION + 1, i] + k * some[SUN_VELOCITY + 1, i]
                y2 = some[MOTION + 2, i] + k * some[SUN_VELOCITY + 2, i]
                d0 = some[VARIANCE, i] + local[2, i]
                across = k * k * local[2, i]
                d1 = some[VARIANCE + 1, i] + across
                d2 = some[VARIANCE + 2, i] + across
                local[1, i], local[2, i] = mahalanobis((y0, y1, y2), (d0, d1, d2), delta, (n0, n1, n2))
            for i in range(count):
                tail = 1 / (1 + local[1, i] * some[TAIL_SCALE, i])
                local[0, i] *= np.sqrt(local[2, i])
                term[i] = tail_share * some[TAIL_NORM, i] * tail * tail * np.sqrt(tail)
            for i in range(count):
                term[i] = local[0, i] * (term[i] + (1 - tail_share) * np.exp(np.float32(-local[1, i] / 2)))
