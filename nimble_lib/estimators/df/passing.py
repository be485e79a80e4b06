"""What a cut on velocity does to the likelihood of a halo star: the factor P(y) / Z.

P(y) is the chance that a star with the measured velocity y passes the cut. Z is the mean of P over all that
the model says could have been measured at the star's position, which is summed over replicas of the star.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from nimble_lib.core.units import Array
from nimble_lib.estimators.df.draws import Block, draw_blocks
from nimble_lib.estimators.df.points import Axes
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.df.velocity_cuts import Inside, VelocityCut

REPLICAS = 64  # for each star
LEAST_REPLICAS = 32
MOST_STARS = 25_000  # a larger table gets fewer replicas
# The replicas come from a distribution this much hotter than the table, so that many fall beyond an edge.
# Otherwise the noise of Z favours a deep potential, and the mass comes out several per cent high.
HOTTER = 1.4
LEAST_CHANCE = 1 / 128  # of lying inside the edges, since the replicas cannot measure a smaller one

# The kernel's sum over a block, and its gradient, given a record to fill and the draws' shares.
Integrate = Callable[[Block, Array, Array], tuple[Array, Array]]


class Passed(NamedTuple):
    """The factor P(y) / Z under one model."""

    own: Array  # (N,): P(y)
    mean: Array  # (N,): Z
    by_cut: Array  # (N, size): the gradient of ln(P / Z) by the cut's parameters
    gradients: list[tuple[Block, Array]]  # and by the kernel's inputs


class Passing:
    """The replicas of these stars, and their measures for each edge of a cut, if there is one."""

    def __init__(self, cut: VelocityCut | None, stars: Stars, axes: Axes, refine: float) -> None:
        self._cut = cut
        self._count = len(stars)
        self.size = 0
        self._blocks: list[Block] = []
        if cut is None:
            return
        self.size = len(cut.values)
        count = max(LEAST_REPLICAS, int(REPLICAS * min(refine, MOST_STARS / len(stars))) // 2 * 2)
        hotter = replace(axes, dispersion=HOTTER * axes.dispersion)
        self._blocks = draw_blocks(stars, hotter, np.where(cut.applies(stars), count, 0), replicas=True)
        self._own = cut.measures(stars, stars.seen.velocity[:, None])
        self._measures = [cut.measures(stars.select(each.members), each.measured) for each in self._blocks]

    def evaluate(self, values: Array, integrate: Integrate, each_of: Callable = map) -> Passed:
        """At these values of the cut's parameters. `each_of` is a `map`, which may use threads."""
        own = np.ones(self._count)
        chance = np.ones(self._count)
        if self._cut is None:
            return Passed(own, chance, np.zeros((self._count, 0)), [])
        cut = self._cut.at(values)
        kept = 1 - cut.leak

        def sum_replicas(block: Block, measures: list) -> tuple[Array, Array, Array]:
            # Extreme trial models overflow, and are rejected. A thread does not inherit its caller's setting.
            with np.errstate(all="ignore"):
                return _chance_inside(block, Inside(cut, measures), integrate)

        chance_by_edges = np.zeros((self._count, self.size - 1))
        gradients = []
        sums = each_of(sum_replicas, self._blocks, self._measures)
        for block, (inside, by_edges, by_kernel) in zip(self._blocks, sums, strict=True):
            chance[block.members] = inside
            chance_by_edges[block.members] = by_edges
            gradients.append((block, -(kept / (cut.leak + kept * inside))[:, None] * by_kernel))
        mean = cut.leak + kept * chance

        stars = Inside(cut, self._own)
        own = cut.leak + kept * stars.chance[0]
        by_edges = kept * (stars.gradient(1 / own[None]) - chance_by_edges / mean[:, None])
        by_leak = (1 - stars.chance[0]) / own - (1 - chance) / mean
        by_log_odds = by_leak * kept * expit(values[-1])
        return Passed(own, mean, np.column_stack([by_edges, by_log_odds]), gradients)

    def sides(self, values: Array) -> list[tuple[Block, Block]]:
        """Each block of replicas, weighted by their chances of passing the cut and of failing it."""
        if self._cut is None:
            return []
        cut = self._cut.at(values)
        failing = [(1 - cut.leak) * (1 - Inside(cut, measures).chance) for measures in self._measures]
        return [
            (block.keeping(1 - fails), block.keeping(fails))
            for block, fails in zip(self._blocks, failing, strict=True)
        ]


def _chance_inside(block: Block, edges: Inside, integrate: Integrate) -> tuple[Array, Array, Array]:
    """Each star's chance of lying inside the edges, and its gradients by them and by the kernel's inputs.

    It is a ratio of two sums over the same replicas, so most of their noise cancels.
    """
    shares = np.ascontiguousarray(edges.chance.T)
    weights = np.zeros((2, *shares.shape, 1))
    inside, by_inside = integrate(block, weights[0], shares)
    outside, by_outside = integrate(block, weights[1], 1 - shares)
    chance = expit(inside - outside)
    by_edges = edges.gradient(weights.sum(axis=0)[..., 0].T / np.exp(np.logaddexp(inside, outside)))
    by_kernel = (chance * (1 - chance))[:, None] * (by_inside - by_outside)
    rest = 1 - LEAST_CHANCE
    return LEAST_CHANCE + rest * chance, rest * by_edges, rest * by_kernel
