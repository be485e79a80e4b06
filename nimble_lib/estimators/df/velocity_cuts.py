"""Cuts on velocity that were made before a table was fitted, as each star's chance of passing them.

A cut is one or more edges. Each is a limit on some measure u of the table's own velocities, blurred by a
width w. A share of the stars, the leak, passes whatever its velocity:

    P = leak + (1 − leak) Π Φ(±(limit − u) / w).

`edges.py` finds the edges, and `passing.py` puts P into the likelihood. docs/cuts.md has the reasons.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, ndtr

from nimble_lib.core.units import Array
from nimble_lib.estimators.df.stars import Stars

LEAST_WIDTH = 2.5  # km/s. A sharp edge is given this width, so that the likelihood stays smooth.
LEAST_LEAK = 1e-3
REACH = 3.2  # widths from its limit, beyond which an edge passes every star or none
# The prior of an edge's parameters, as a mean and a 1σ. Whoever made the cut may have used another Sun and
# other distances and proper motions than the table's, which move the edge and blur it.
EDGE_PRIORS = {
    "shift": (0.0, 30.0),  # km/s, of the limit from where it was found
    "forward": (0.0, 12.0),  # km/s, of the frame in which the velocities were taken
    "stretch": (0.0, 0.05),  # ln of the distances that were used, over the table's
    "log_width": (np.log(3.0), 1.5),  # of a blur that is the same for every star, in km/s
    "log_distance_blur": (np.log(0.015), 1.5),  # of the scatter in ln D between the two sets of distances
    "log_error_blur": (np.log(0.1), 1.5),  # of a blur in units of the star's own velocity errors
}
LEAK_PRIOR = (-5.0, 2.0)  # of its log odds
ALL_AXES = (0, 1, 2)
LINE_OF_SIGHT = (0,)
SKY_PLANE = (1, 2)
DISTANCE_POWER = np.array([0.0, 1.0, 1.0])[:, None, None]  # by which each component scales with the distance


@dataclass(frozen=True)
class Measure:
    """A speed or a velocity on which authors cut.

    Parameters
    ----------
    kind : {"top speed", "Toomre", "line of sight", "tangential"}
    words : str
        Its name in a sentence.
    axes : tuple of int
        The components that count, in the star's basis.
    frame : {"Galactic", "heliocentric", "rotating"}
        A "rotating" frame moves round the Galaxy at `forward`, and a "Galactic" one along y.
    forward : float
        In km/s.
    signed : bool
        Whether it is the line-of-sight velocity itself, and not its size.
    """

    kind: str
    words: str
    axes: tuple[int, ...] = ALL_AXES
    frame: str = "Galactic"
    forward: float = 0.0
    signed: bool = False

    def applies(self, stars: Stars) -> NDArray[np.bool_]:
        """Which stars have the velocities that it needs. No cut on it can have removed the others."""
        return np.asarray(stars.frames.known[:, self.axes].all(axis=1))

    def values(self, stars: Stars, measured: Array) -> Array:
        """Its values (J, N), had `stars` these values (3, J, N) of `seen.velocity`."""
        return self._size(self._velocities(stars, measured)[0])

    def of_table(self, stars: Stars) -> Array:
        """Its measured values, for the stars that have it."""
        return self.values(stars, stars.seen.velocity[:, None])[0, self.applies(stars)]

    def of(self, stars: Stars, measured: Array) -> "Values":
        """Those values, with what would move and blur them."""
        velocity, heliocentric, ahead = self._velocities(stars, measured)
        value = self._size(velocity)
        direction = np.ones_like(velocity) if self.signed else velocity / np.maximum(value, 1e-9)
        axes = list(self.axes)
        table_distance = stars.seen.distance * np.exp(-stars.log_stretch)
        variance = stars.frames.variance.T[axes, None] * table_distance ** (2 * DISTANCE_POWER[axes])
        return Values(
            value,
            by_forward=-(direction * ahead).sum(axis=0),
            by_stretch=(direction * DISTANCE_POWER[axes] * heliocentric).sum(axis=0),
            variance=(direction**2 * variance).sum(axis=0),
        )

    def _velocities(self, stars: Stars, measured: Array) -> tuple[Array, Array, Array]:
        """On its `axes`, with the calibration undone: the velocity in its frame, the heliocentric velocity,
        and the direction in which the frame moves."""
        sun = stars.observer - stars.drift.T
        if self.frame == "heliocentric":
            sun = ahead = np.zeros_like(sun)
        elif self.frame == "rotating":
            ahead = np.cross(stars.seen.radial, stars.pole.T, axis=0)
            ahead /= np.maximum(np.linalg.norm(ahead, axis=0), 1e-9)
        else:
            ahead = stars.frames.basis[:, :, 1].T
        axes = list(self.axes)
        lever = np.exp(-DISTANCE_POWER[axes] * stars.log_stretch)
        heliocentric = (measured[axes] - stars.observer[axes, None]) * lever
        return heliocentric + (sun - self.forward * ahead)[axes, None], heliocentric, ahead[axes, None]

    def _size(self, velocity: Array) -> Array:
        return velocity[0] if self.signed else np.sqrt(np.einsum("i...,i...->...", velocity, velocity))


class Values(NamedTuple):
    """A measure's values (J, N), their derivatives by the frame's speed and by ln D, and their variance."""

    value: Array
    by_forward: Array
    by_stretch: Array
    variance: Array


TOP_SPEED = Measure("top speed", "Galactocentric speed")


@dataclass(frozen=True)
class Edge:
    """A limit on a measure, as it was found. An `upper` one removes the stars above it."""

    measure: Measure
    limit: float
    upper: bool = True
    width: float = 0.0  # km/s
    leak: float = 0.0

    def gap_and_width(self, at: Values, parameters: Array) -> tuple[Array, Array]:
        """How far inside the edge each value lies, and the edge's width there, in km/s."""
        shift, forward, stretch = parameters[:3]
        constant, distance, error = np.exp(2 * parameters[3:])
        gap = self.limit + shift - at.value - forward * at.by_forward - stretch * at.by_stretch
        width = np.sqrt(LEAST_WIDTH**2 + constant + distance * at.by_stretch**2 + error * at.variance)
        return gap if self.upper else -gap, width

    def chance(self, at: Values, parameters: Array) -> tuple[Array, NDArray[np.intp], Array]:
        """The chance of passing; the flat indices of the values within REACH; and its gradient at those."""
        gap, width = self.gap_and_width(at, parameters)
        chance = np.where(gap > 0, 1.0, 0.0)
        near = np.flatnonzero(np.abs(gap) < REACH * width)
        width = width.take(near)
        depth = gap.take(near) / width
        # The Gaussian is lowered to reach zero at REACH, so that the chance and its slope are continuous.
        rim = np.exp(-(REACH**2) / 2) / np.sqrt(2 * np.pi)
        area = 2 * (ndtr(REACH) - 0.5 - rim * REACH)
        chance.put(near, np.clip(0.5 + (ndtr(depth) - 0.5 - rim * depth) / area, 0, 1))
        slope = (np.exp(-(depth**2) / 2) / np.sqrt(2 * np.pi) - rim) / (area * width)
        by_shift = slope if self.upper else -slope
        by_square = -slope * depth / width  # twice the derivative by the width's square
        constant, distance, error = np.exp(2 * parameters[3:])
        by_stretch = at.by_stretch.take(near)
        gradient = (
            by_shift,
            -by_shift * at.by_forward.take(near),
            -by_shift * by_stretch,
            by_square * constant,
            by_square * distance * by_stretch**2,
            by_square * error * at.variance.take(near),
        )
        return chance, near, np.array(gradient)


@dataclass(frozen=True)
class VelocityCut:
    """Edges, and the `values` of their parameters: EDGE_PRIORS for each, and then the leak's log odds."""

    edges: tuple[Edge, ...]
    values: Array

    @classmethod
    def of(cls, *edges: Edge) -> "VelocityCut":
        """The cut as it was found, from which a search starts."""
        values: list[float] = []
        for edge in edges:
            start = {name: mean for name, (mean, _) in EDGE_PRIORS.items()}
            if edge.width > 2 * LEAST_WIDTH:  # shared between two blurs, for a tangential speed of 200 km/s
                start["log_width"] = np.log(0.7 * edge.width)
                start["log_distance_blur"] = np.log(0.7 * edge.width / 200)
            values += start.values()
        leak = max(*(edge.leak for edge in edges), expit(LEAK_PRIOR[0]))
        return cls(edges, np.array([*values, logit(leak)]))

    def at(self, values: Array) -> "VelocityCut":
        return replace(self, values=values)

    @property
    def prior(self) -> tuple[Array, Array]:
        """The mean and the 1σ of the `values`."""
        centre, spread = np.array([*EDGE_PRIORS.values()] * len(self.edges) + [LEAK_PRIOR]).T
        return centre, spread

    @property
    def leak(self) -> float:
        return float(LEAST_LEAK + (1 - LEAST_LEAK) * expit(self.values[-1]))

    @property
    def by_edge(self) -> Array:
        """(edges, 6): the values of each edge's parameters."""
        return self.values[:-1].reshape(len(self.edges), -1)

    def applies(self, stars: Stars) -> NDArray[np.bool_]:
        return np.any([edge.measure.applies(stars) for edge in self.edges], axis=0)

    def measures(self, stars: Stars, measured: Array) -> list[Values]:
        """Each edge's measure. A star that lacks it is put far on the side that passes."""
        measures = []
        for edge in self.edges:
            at = edge.measure.of(stars, measured)
            passing = -1e9 if edge.upper else 1e9
            at = at._replace(value=np.where(edge.measure.applies(stars), at.value, passing))
            measures.append(Values(*map(np.ascontiguousarray, at)))
        return measures

    def passes(self, stars: Stars, measured: Array) -> Array:
        """P, (J, N), had `stars` these values (3, J, N) of `seen.velocity`."""
        return self.leak + (1 - self.leak) * Inside(self, self.measures(stars, measured)).chance

    def mean_passing(self, stars: Stars, measured: Array) -> Array:
        """(N,): roughly the mean of P over those values. Each is given the width of the star's own."""
        inside = np.ones(measured.shape[1:])
        own = self.measures(stars, stars.seen.velocity[:, None])
        for edge, at, values in zip(self.edges, own, self.by_edge, strict=True):
            gap, width = edge.gap_and_width(at._replace(value=edge.measure.values(stars, measured)), values)
            inside *= np.where(edge.measure.applies(stars), np.clip(0.5 + gap / (3 * width), 0, 1), 1)
        return self.leak + (1 - self.leak) * inside.mean(axis=0)

    def describe(self, stars: Stars, covariance: Array) -> list[dict[str, Any]]:
        """Each edge in plain numbers, for JSON, given the covariance of the `values`.

        Its `speed` and `width` are means over the tenth of the stars that lie nearest it. The stars fix that
        speed well, though they cannot tell a higher limit from a moving frame or from other distances.
        """
        described = []
        measures = self.measures(stars, stars.seen.velocity[:, None])
        for number, (edge, at, values) in enumerate(zip(self.edges, measures, self.by_edge, strict=True)):
            gap, width = edge.gap_and_width(at, values)
            gap = np.abs(gap)
            near = gap <= np.quantile(gap[:, edge.measure.applies(stars)], 0.1)
            lever = np.array([1, -at.by_forward[near].mean(), -at.by_stretch[near].mean()])
            position = slice(number * len(EDGE_PRIORS), number * len(EDGE_PRIORS) + len(lever))
            described.append(
                {
                    "kind": edge.measure.kind,
                    "measure": edge.measure.words,
                    "upper": edge.upper,
                    "speed": float(edge.limit + lever @ values[: len(lever)]),
                    "error": float(np.sqrt(lever @ covariance[position, position] @ lever)),
                    "width": float(width[near].mean()),
                    "leak": self.leak,
                    "forward": edge.measure.forward,
                    "cylindrical": edge.measure.frame == "rotating",
                }
            )
        return described


class Inside:
    """The `chance` (J, N) of lying inside every edge of a cut, given the edges' measures."""

    def __init__(self, cut: VelocityCut, measures: list[Values]) -> None:
        each = zip(cut.edges, measures, cut.by_edge, strict=True)
        self._edges = [edge.chance(at, values) for edge, at, values in each]
        self.chance = np.prod([chance for chance, _, _ in self._edges], axis=0)

    def gradient(self, weights: Array) -> Array:
        """(N, 6 × edges): that of Σ weights × chance over each star's J values."""
        count = self.chance.shape[1]
        columns = []
        for chance, near, gradient in self._edges:
            others = self.chance.take(near) / np.maximum(chance.take(near), 1e-300)
            star = near % count
            columns += [np.bincount(star, row, count) for row in gradient * (others * weights.take(near))]
        return np.column_stack(columns)
