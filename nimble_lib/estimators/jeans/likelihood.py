"""The likelihood of a sky catalogue, for many models at once.

L_i = ∫ dμ N(μ_obs | μ, σ_μ) ρ(r) D³ · D² N(y | mean, C),    ln L = Σ w_i (ln L_i − ln ∫ ρ K ds).

With a given density, each L_i is divided by its own ∫ dμ N ρ D³ in place of the term with K. The weights w_i
are 1, unless the stars are corrected for the LMC.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from nimble_lib.core.data import Catalogue
from nimble_lib.core.frames import direction
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import STEP, Settings, log_grid, reported_range, trimmed_range
from nimble_lib.estimators.jeans import kernel
from nimble_lib.estimators.jeans.halo_model import Halo
from nimble_lib.estimators.jeans.kernel import Singles
from nimble_lib.estimators.jeans.nodes import UNMEASURED, StarFrames, pack
from nimble_lib.estimators.jeans.outliers import OutlierTerms
from nimble_lib.survey.kernel import SelectionKernel
from nimble_lib.survey.patches import sky_patch
from nimble_lib.survey.selection import Survey

MOST_TERMS = 4_000_000  # outlier terms, stars times models, that are held at once
LEAST_SHARE = 50_000  # pairs times models below which waking another thread costs more than it saves


class Likelihood:
    """A catalogue prepared for the kernel, and sorted by radius: star i is `catalogue[order[i]]`.

    Parameters
    ----------
    catalogue : Catalogue
    survey : Survey
    settings : Settings
    nodes : int, optional
        Trial distances for each star. By default its distance error sets them.
    threads : int, optional
    grid : ndarray, optional
        In ln r. By default it follows the stars.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        survey: Survey,
        settings: Settings,
        nodes: int | None = None,
        threads: int | None = None,
        grid: Array | None = None,
    ) -> None:
        sight = direction(catalogue.l, catalogue.b)
        radius = np.linalg.norm(catalogue.distance[:, None] * sight - [survey.sun.distance, 0, 0], axis=1)
        self.order = np.argsort(radius, kind="stable")
        self.radius = np.maximum(radius[self.order], 1e-3)
        self.patch = sky_patch(sight)[self.order]
        self.frames = StarFrames.of(catalogue.select(self.order), survey.sun)
        self.weight = np.ones(len(catalogue))
        self._uneven_weights = np.empty(0)  # the kernel is faster without any
        if catalogue.weight is not None:  # their sum is made the effective number of stars
            weight = catalogue.weight[self.order]
            self.weight = weight * weight.sum() / (weight @ weight)
            self._uneven_weights = self.weight
        self.modulus_error = float(np.median(catalogue.distance_modulus_error))
        self.grid = self._grid(survey) if grid is None else grid
        self.moving = settings.streaming or settings.reflex
        given = settings.density
        self.pairs = pack(self.frames, self.grid, self.moving, given.log_density if given else None, nodes)
        self.selection = None if given else SelectionKernel(survey, self.grid)
        if self.selection is not None:
            self._volume = STEP * self.selection(self.modulus_error)
            self._apparent_volume = STEP * self.selection(0.0)  # outliers are modelled where they appear
        self.outliers = OutlierTerms(self.frames, self.grid, bool(given)) if settings.outliers else None
        self._constant = self._constant_terms()
        self.threads = threads or numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
        self._pool = ThreadPoolExecutor(self.threads)

    def __call__(self, halo: Halo) -> Array:
        """ln L of each model, (W,). It is −∞ for a model too extreme to evaluate."""
        total = self._evaluate(halo, np.empty((0, 0), np.float32)) + (self.weight * self._constant).sum()
        if self.outliers:
            total += [(self.weight * row).sum() for row in self.outliers.common_terms(halo)]
        return total

    def per_star(self, halo: Halo, as_tracers: bool = False) -> Singles:
        """Each star's ln L, (W, N), unweighted. With `as_tracers`, its chance as an outlier is left out."""
        each = np.empty((len(halo.mass), len(self.radius)), np.float32)
        self._evaluate(halo, each, as_tracers)
        each += self._constant.astype(np.float32)
        if self.outliers:
            for row, terms in zip(each, self.outliers.common_terms(halo), strict=True):
                row += terms
        return each

    def scaled_density(self, halo: Halo) -> Array:
        """ln ρ, (W, S), scaled so that the survey expects one star. It is 0 if the density is given."""
        if self.selection is None:
            return np.zeros_like(halo.log_density)
        seen = halo.log_density[:, self._volume > 0]
        log_density = np.clip(halo.log_density - seen.max(axis=1, keepdims=True), -300, 300)
        expected = np.exp(log_density) @ self._volume
        if halo.log_odds is not None:
            expected += np.exp(log_density + halo.log_odds) @ self._apparent_volume
        return log_density - np.log(expected)[:, None]

    def _evaluate(self, halo: Halo, each: Singles, as_tracers: bool = False) -> Array:
        models = len(halo.mass)
        count = len(self.radius)
        tables = np.zeros((models, 9 if self.moving else 3, len(self.grid)))
        tables[:, kernel.LOG_DENSITY] = self.scaled_density(halo)
        tables[:, kernel.RADIAL_VARIANCE] = np.clip(halo.radial_variance, 1e-4, 1e9)
        tables[:, kernel.TANGENTIAL_VARIANCE] = np.clip(halo.tangential_variance, 1e-4, 1e9)
        for name, row in (("rotation", kernel.ROTATION), ("reflex", kernel.REFLEX)):
            if name in halo.motions:
                tables[:, row : row + 3] = halo.motions[name]
        if self.outliers is None or as_tracers:
            return self._sum(tables, np.empty((0, 0)), each)
        totals = []
        for first in range(0, models, batch := max(1, MOST_TERMS // count)):
            some = slice(first, first + batch)
            extra = self.outliers(halo, tables[:, kernel.LOG_DENSITY], some)
            totals.append(self._sum(tables[some], extra, each[some]))
        return np.concatenate(totals)

    def _sum(self, tables: Array, extra: Array, each: Singles) -> Array:
        """Deal the blocks to the threads. Blocks are summed in order, so the threads change nothing."""
        runs, block_runs = self.pairs[2:]
        blocks = np.arange(len(block_runs) - 1, dtype=np.int32)
        totals = np.empty((len(blocks), len(tables)))
        threads = max(1, min(self.threads, len(blocks), int(runs[-1, 0]) * len(tables) // LEAST_SHARE))
        fixed = *self.pairs, len(self.radius), tables
        motion_rows = kernel.MOTION_ROWS if self.moving else None

        def share(index: int) -> None:
            own = blocks[index::threads].copy()
            kernel.sum_over_nodes(*fixed, motion_rows, extra, self._uneven_weights, own, totals, each)

        others = self._pool.map(share, range(1, threads))
        share(0)
        list(others)  # waits for them
        return totals.sum(axis=0)

    def _grid(self, survey: Survey) -> Array:
        """A grid that holds every distance node that matters, and every reported radius."""
        inner, outer = reported_range(trimmed_range(self.radius, 0.01, 5))
        stretch = 10 ** (min(4 * self.frames.modulus_error.max(), 5) / 5)
        farthest = (self.radius[-1] + survey.sun.distance) * stretch
        return log_grid(min(inner, self.radius[0] / 4) / 1.2, 1.5 * max(outer, farthest))

    def _constant_terms(self) -> Array:
        """What the kernel leaves out of each ln L_i, being the same for every model."""
        known = self.frames.known
        log_distance = (self.frames.modulus / 5 - 2) * np.log(10)
        gaussian = np.where(known, -np.log(2 * np.pi), np.log(UNMEASURED)).sum(axis=1) / 2
        power = np.where(known[:, 1], 2, 0) + (0 if self.selection is None else 3)
        return gaussian + power * log_distance
