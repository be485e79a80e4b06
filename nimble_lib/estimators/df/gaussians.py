"""The null model, which holds no mass: Gaussian velocities, whose dispersions are free functions of radius.

Any potential can give such velocities, with a suitable density. So can two such populations, as a radial
one amid a round one, though their sum is far from Gaussian. Rotation would turn the tangential Gaussian into
a ring and still say nothing of the mass, so each may have a hole: v_t² follows a gamma distribution of shape
1 or more.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.special import digamma, gammaln, log_softmax

from nimble_lib.core.units import Array
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.draws import Block
from nimble_lib.estimators.df.likelihood import DFLikelihood, Evaluation
from nimble_lib.estimators.df.search import maximize

MOST_STARS = 10_000  # evenly thinned to about this many
# Where the search begins: ⟨v_r²⟩ and ⟨v_t²⟩ of each population, over those of an isotropic one.
STARTS = {1: [(1.0, 1.0)], 2: [(1.3, 0.2), (1.0, 1.2)]}
Parts = list[tuple[NDArray[np.intp], Array, Array]]


class Gaussians:
    """One or two Gaussian populations, fitted to the same stars as a distribution function.

    A population's parameters are ln ⟨v_r²⟩, ln ⟨v_t²⟩ and ln of its share, each at the knots, and then the
    square root of its hole's depth. The draws, calibration, rotation and contaminants are those of the fit
    `best`, so the noise of the integrals largely cancels in the comparison.
    """

    def __init__(self, likelihood: DFLikelihood, best: Array, fitted: Evaluation) -> None:
        stars = likelihood.stars
        basis = likelihood.basis
        model = likelihood.model(best)
        chosen = np.zeros(len(stars), bool)
        chosen[stars.thinned(MOST_STARS)] = True
        self._floor = 1e-6 * likelihood.axes.dispersion**2
        self._knots = basis.size

        def flattened(blocks: list[Block]) -> Parts:
            """For each block: its chosen stars; v_r², v_t², ln v_t² and 1; and ln of the weights."""
            parts = []
            for block in blocks:
                record = likelihood.record(block, model)[:, chosen[block.members]]
                across = np.maximum(record[kernel.ACROSS], self._floor)
                terms = np.stack([record[kernel.RADIAL], across, np.log(across), 1 + 0 * across], axis=1)
                index = (np.cumsum(chosen) - 1)[block.members[chosen[block.members]]]
                parts.append((index, terms, np.log(record[kernel.BARE_WEIGHT] + 1e-300)))
            return parts

        self._own = flattened(likelihood.blocks)
        sides = likelihood.passing.sides(best[likelihood.slices["cut"]])
        self._sides = [flattened(list(side)) for side in zip(*sides, strict=True)]
        self._design = basis(stars.seen.s[chosen])
        self._weight = stars.weight[chosen]
        self._scale = stars.weight.sum() / self._weight.sum()
        # The null model's ln L is counted from the fit's: ln(share of halo × its own L_halo/L + the rest).
        share = likelihood.contaminants.shares(best[likelihood.slices["contaminants"]])[0]
        self._offset = (np.log(share * fitted.passed.own) - fitted.log_likelihood)[chosen]
        self._rest = np.log(fitted.membership[1:, chosen].sum(axis=0) + 1e-300)
        self._level = 2 * np.log(likelihood.axes.dispersion)
        self._smooth = basis.roughness() + np.eye(basis.size) / 25

    def loss(self, populations: int) -> tuple[float, float]:
        """How much lower ln L is for one or two populations than for the fit, and their free parameters."""
        curves = self._level + np.log([1, 2]).repeat(self._knots)
        centre = np.tile(np.r_[curves, np.zeros(self._knots + 1)], populations)
        own = block_diag(self._smooth, self._smooth, self._smooth + np.eye(self._knots) / 10, 4.0)
        precision = block_diag(*[own] * populations)
        shifts = [np.r_[np.log([*start, 1]).repeat(self._knots), 0.2] for start in STARTS[populations]]
        latest: list[tuple[float, Array]] = []

        def log_posterior(parameters: Array) -> tuple[float, Array]:
            latest[:] = [self._evaluate(parameters)]
            restoring = precision @ (parameters - centre)
            return latest[0][0] - restoring @ (parameters - centre) / 2, latest[0][1].sum(axis=0) - restoring

        def hessian(_: Array) -> Array:
            return latest[0][1].T @ latest[0][1] + precision

        start = centre + np.concatenate(shifts)
        best = maximize(log_posterior, hessian, start, tolerance=0.5, longest=1.0)[0]
        freedom = len(best) - float(np.trace(np.linalg.solve(hessian(best), precision)))
        # A part of the sample is fitted more closely than the whole would be.
        return -self._scale * latest[0][0] + (self._scale - 1) * freedom / 2, freedom

    def _evaluate(self, parameters: Array) -> tuple[float, Array]:
        """ln L, less the fit's, and each star's scores."""
        rows = parameters.reshape(-1, 3 * self._knots + 1)
        curves = rows[:, :-1].reshape(len(rows), 3, -1) @ self._design.T
        roots = rows[:, -1:]
        log_share = log_softmax(curves[:, 2], axis=0)
        shapes = 1 + roots**2
        per_radial = np.exp(-curves[:, 0]) / 2
        per_across = shapes * np.exp(-curves[:, 1])
        scale = shapes * np.log(per_across) - gammaln(shapes) + log_share + np.log(per_radial / np.pi**3) / 2
        factors = np.stack(np.broadcast_arrays(-per_radial, -per_across, roots**2, scale)).T  # (N, kinds, 4)

        def moments(parts: Parts) -> Array:
            """(4, kinds, N): the sums over each star's draws of the density, times each of the four terms."""
            sums = np.zeros(factors.shape)
            for index, terms, log_weight in parts:
                sums[index] = np.exp(factors[index] @ terms + log_weight[:, None]) @ terms.transpose(0, 2, 1)
            return sums.T

        def log_sum(sums: Array) -> tuple[Array, Array]:
            """ln of the density of all the populations, and its derivatives (4, kinds, N)."""
            radial, across, log_across, part = sums / (total := sums[3].sum(axis=0) + 1e-300)
            by_shape = (
                part * (np.log(per_across) + 1 - digamma(shapes)) + log_across - across * per_across / shapes
            )
            by_share = part - np.exp(log_share) * part.sum(axis=0)
            by_curves = [radial * per_radial - part / 2, across * per_across - shapes * part, by_share]
            return np.log(total), np.array([*by_curves, 2 * roots * by_shape])

        log_halo, change = log_sum(moments(self._own))
        if self._sides:
            inside, outside = (moments(side) for side in self._sides)
            for sign, sums in ((-1, inside + outside / 128), (1, inside + outside)):
                value, derivatives = log_sum(sums)
                log_halo = log_halo + sign * value
                change = change + sign * derivatives
        log_each = np.logaddexp(log_halo + self._offset, self._rest)
        change *= self._weight * np.exp(log_halo + self._offset - log_each)
        by_curves = (change[:3].T[..., None] * self._design[:, None, None]).reshape(
            len(log_each), len(rows), -1
        )
        scores = np.concatenate([by_curves, change[3].T[..., None]], axis=2)
        return float(self._weight @ log_each), scores.reshape(len(log_each), -1)
