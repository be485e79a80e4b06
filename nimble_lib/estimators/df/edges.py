"""The search for the edges of a cut on velocity, in what a fit without that cut has left unexplained.

A fit can mimic a cut on speed by a shallow potential, but not exactly. The fastest orbits of any f are faster
near the centre than far out, whereas a cut ends at one speed everywhere. So each measure on which authors
cut is binned in shells of radius, and compared with the model's prediction. No single star can hide an edge.
"""

from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from nimble_lib.core.units import Array
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.draws import draw_blocks
from nimble_lib.estimators.df.likelihood import DFLikelihood
from nimble_lib.estimators.df.velocity_cuts import LINE_OF_SIGHT, SKY_PLANE, TOP_SPEED, Edge, Measure

_REST_FRAME = Measure("line of sight", "line-of-sight velocity in the Galactic rest frame", LINE_OF_SIGHT)
_HELIOCENTRIC = Measure("line of sight", "heliocentric line-of-sight velocity", LINE_OF_SIGHT, "heliocentric")
_ACROSS = Measure("tangential", "tangential speed in the Galactic rest frame", SKY_PLANE)
_SEEN_ACROSS = Measure("tangential", "heliocentric tangential speed", SKY_PLANE, "heliocentric")
_SIGNED = [replace(each, signed=True) for each in (_REST_FRAME, _HELIOCENTRIC)]
_TOOMRE = [
    Measure("Toomre", "speed relative to the disc", frame=frame, forward=forward)
    for frame, forward in product(("Galactic", "rotating"), (215.0, 230.0, 245.0))
]
# The measures that are searched, and whether for an upper limit. Authors cut a tail off to remove outliers or
# unbound stars, and cut a hole to remove the disc.
TAILS = [
    *product((TOP_SPEED, _REST_FRAME, _HELIOCENTRIC, _ACROSS, _SEEN_ACROSS), [True]),
    *product(_SIGNED, [True, False]),
]
HOLES = list(product((*_TOOMRE, _REST_FRAME, _HELIOCENTRIC, _SEEN_ACROSS), [False]))

LEAST_STARS = 100
MOST_STARS = 2000  # whose velocities are predicted
REPLICAS = 16  # for each of them
SHELLS = 5
BIN = 4.0  # km/s
BORDERS = np.arange(-800, 801, BIN)  # faster stars count in the end bins
WIDTHS = (3.0, 12.0, 30.0)  # km/s: the blurs that are tried
LEAKS = (0.003, 0.05, 0.2)
SMALLEST_HOLE = 15.0  # km/s


class Found(NamedTuple):
    gain: float  # in ln L, with the model held as it is
    edge: Edge


class EdgeSearch:
    """The halo's stars, and the velocities that a fitted model predicts at their positions."""

    def __init__(self, likelihood: DFLikelihood, best: Array) -> None:
        stars = likelihood.stars
        self._stars = stars
        each = likelihood.evaluate(best, summed=True)
        self._halo_weight = stars.weight * each.membership[0]
        self._shell = np.arange(len(stars)) * SHELLS // len(stars)  # the stars are sorted by radius
        counts = np.zeros(len(stars), np.intp)
        counts[stars.thinned(MOST_STARS)] = REPLICAS * max(1, MOST_STARS // len(stars))  # more for few stars
        blocks = draw_blocks(stars, likelihood.axes, counts, replicas=True)
        model = likelihood.model(best)
        self._members = np.concatenate([block.members for block in blocks])
        self._replicated = stars.select(self._members)
        self._predicted = np.concatenate([block.measured for block in blocks], axis=2)
        weights = np.concatenate([likelihood.record(block, model)[kernel.WEIGHT] for block in blocks]).T
        if likelihood.cut is not None:
            cut = likelihood.cut.at(best[likelihood.slices["cut"]])
            weights *= cut.passes(self._replicated, self._predicted)
            weights /= each.passed.mean[self._members]
        self._weights = weights * self._halo_weight[self._members]

    def best_edge(self, measure: Measure, upper: bool) -> Found:
        """The likeliest edge on one side of a measure."""
        side = 1 if upper else -1
        applies = measure.applies(self._stars)
        seen = measure.values(self._stars, self._stars.seen.velocity[:, None])[0]
        observed = _histograms(side * seen, self._shell, np.where(applies, self._halo_weight, 0))
        predicted = _histograms(
            side * measure.values(self._replicated, self._predicted),
            self._shell[self._members],
            np.where(applies[self._members], self._weights, 0),
        )
        trials, passing, log_passing = _trial_edges()
        mean_passing = (predicted + 1e-12) @ passing / (predicted + 1e-12).sum(axis=1, keepdims=True)
        gains = observed.sum(axis=0) @ log_passing - observed.sum(axis=1) @ np.log(mean_passing)
        # An edge must leave most of the table inside it, or its leak would be the table.
        inner = np.quantile(side * seen[applies], 0.7) if applies.sum() >= LEAST_STARS else np.inf
        gains[trials[:, 0] < inner] = -np.inf
        if not measure.signed:
            gains[side * trials[:, 0] < SMALLEST_HOLE] = -np.inf
        limit, width, leak = trials[gains.argmax()].tolist()
        return Found(float(gains.max()), Edge(measure, side * limit, upper, width, leak))


def _histograms(values: Array, shell: NDArray[np.intp], weights: Array) -> Array:
    """(SHELLS, bins): the summed weights of the values (..., N) in each shell."""
    bins = len(BORDERS) - 1
    cell = shell * bins + np.clip((values - BORDERS[0]) / BIN, 0, bins - 1).astype(np.intp)
    return np.bincount(cell.ravel(), weights.ravel(), SHELLS * bins).reshape(SHELLS, bins).astype(float)


@cache
def _trial_edges() -> tuple[Array, Array, Array]:
    """Each upper edge's limit, width and leak (T, 3); its chance in each bin (bins, T); and ln of that."""
    trials = [
        (limit, width, leak)
        for width, leak in product(WIDTHS, LEAKS)
        for limit in BORDERS[np.abs(BORDERS) < 650][:: int(np.ceil(width / 2 / BIN))]
    ]
    limit, width, leak = np.transpose(trials)
    centres = BORDERS[:-1, None] + BIN / 2
    passing = leak + (1 - leak) * ndtr((limit - centres) / width)
    return np.array(trials), passing, np.log(passing)
