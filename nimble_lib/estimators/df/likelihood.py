"""The likelihood of the stars' velocities, given their places, and its gradient.

    L_i = ∫ dμ N(μ_i | μ) D³ ∫ d³v f(E, L) D² N(y_i | v, D)  /  ∫ dμ N(μ_i | μ) D³ ρ

The knots in energy follow the mean and spread of the stars' energies in each trial potential. So the
likelihood is one fixed function of the parameters, and nothing in it remembers where a fit began.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.draws import Block, draw_blocks
from nimble_lib.estimators.df.points import Axes
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.estimate import STEP, log_knots, speed_knot_count, trimmed_range
from nimble_lib.estimators.jeans.kernel import Singles

SHAPE = (12, 7)  # B-splines of ln f, in energy and in circularity
ENERGY_RANGE = (-2.3, 3.2)  # of the knots, in standard deviations of the stars' energies
Arguments = tuple[Array, Array, Array, Array]


class DFLikelihood:
    """Its parameters are, in order: ln v_c at the knots, the change of ln f with latitude, the
    B-spline coefficients of ln f, and the log odds of a wild star."""

    def __init__(self, stars: Stars, axes: Axes, basis: SplineBasis, refine: int = 1) -> None:
        self.stars, self.axes, self.basis = stars, axes, basis
        self.blocks = draw_blocks(stars, axes, refine)
        self.density_points = axes.density_points()
        self._design, self._on_grid = basis(axes.grid[1:] - STEP / 2), basis(axes.grid)
        sizes = {"speed": basis.size, "tilt": kernel.TILTS, "log_f": np.prod(axes.shape), "wild": 1}
        ends = np.cumsum(list(sizes.values()))
        self.slices = {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}
        self.size = int(ends[-1])

    @classmethod
    def of(cls, stars: Stars, knots: tuple[float, float, int] | None = None) -> "DFLikelihood":
        """By default the knots of ln v_c reach a little beyond the stars."""
        inner, outer = np.multiply(trimmed_range(np.exp(stars.seen.s), 0.001, 1), (0.8, 1.4))
        knots = knots or (inner, outer, speed_knot_count(inner, outer))
        return cls(stars, Axes.of(stars, SHAPE), SplineBasis(log_knots(*knots)))

    def energy_table(self, log_speed: Array) -> Array:
        """The kernel's `energy`: Φ on the grid and then 1, in units of the knots, with their derivatives."""
        axes = self.axes
        rise = STEP * np.exp(2 * self._design @ log_speed)[:, None]
        table = np.zeros((len(axes.grid) + 1, 1 + len(log_speed)))
        table[1:-1] = np.cumsum(np.hstack([rise, 2 * rise * self._design]), axis=0)
        table[:-1] -= axes.share @ table[:-1]
        potential, change = table[:-1, 0], table[:-1, 1:]
        variance = axes.share @ potential**2 + 2 * axes.kinetic @ potential + axes.kinetic_variance
        log_spread_change = (axes.share * potential + axes.kinetic) @ change / variance
        table[:-1, 0] -= axes.kinetic.sum()
        table[-1, 0] = 1
        table[:, 1:] -= table[:, :1] * log_spread_change
        table /= np.sqrt(variance)
        table[:-1, 0] -= ENERGY_RANGE[0]
        return table * (axes.shape[0] - 3) / (ENERGY_RANGE[1] - ENERGY_RANGE[0])

    def circular_line(self, log_speed: Array, energy: Array) -> Array:
        """The kernel's `circular`: ln L_c as a straight line in the energy, with its derivatives.

        It is exact for a flat rotation curve. Elsewhere L / L_c is only near the circularity, which does no
        harm: it is still a function of E and L.
        """
        share = self.axes.share * np.exp(2 * self._on_grid @ log_speed)
        squared, log_change = share.sum(), 2 * share @ self._on_grid / share.sum()
        slope = np.append(1, -log_change - energy[-1, 1:] / energy[-1, 0]) / (squared * energy[-1, 0])
        mean = self.axes.share @ energy[:-1]
        level = np.append(self.axes.share @ self.axes.grid + (np.log(squared) - 1) / 2, log_change / 2)
        return np.array([level - slope * mean[0] - np.append(0, slope[0] * mean[1:]), slope])

    def integrate(self, points: Singles, parameters: Array) -> tuple[Array, Array]:
        """ln Σ weight f over each row of points, and its gradient by all the parameters but the last."""
        return kernel.integrate(points, *self._arguments(parameters))

    def log_values(self, points: Singles, parameters: Array) -> Array:
        """ln(weight f) at each of the points (rows, points, 5)."""
        return self.integrate(points.reshape(-1, 1, points.shape[-1]), parameters)[0].reshape(
            points.shape[:-1]
        )

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """ln L and its gradient."""
        arguments, total, gradient = self._arguments(parameters), 0.0, np.zeros(self.size)
        log_density, density_gradient = kernel.integrate(self.density_points, *arguments)
        for block in self.blocks:
            log_each, tame, numerator, nodes = self._terms(block, arguments, log_density, parameters[-1])
            weight = self.stars.weight[block.members]
            total += float(weight @ log_each)
            gradient[:-1] += (weight * tame) @ numerator
            gradient[:-1] -= (weight * tame * nodes).ravel() @ block.to_nodes @ density_gradient
            gradient[-1] += weight @ (expit(-parameters[-1]) - tame)
        return float(total), gradient

    def per_star(self, parameters: Array) -> Iterator[tuple[NDArray[np.intp], Array, Array, Array]]:
        """Block by block: the stars, their ln L, their chances of being wild, and their weighted scores."""
        arguments = self._arguments(parameters)
        log_density, density_gradient = kernel.integrate(self.density_points, *arguments)
        for block in self.blocks:
            log_each, tame, numerator, nodes = self._terms(block, arguments, log_density, parameters[-1])
            at_nodes = (block.to_nodes @ density_gradient).reshape(*nodes.shape, -1)
            scores = tame[:, None] * (numerator - np.einsum("kn,knp->np", nodes, at_nodes))
            scores = np.column_stack([scores, expit(-parameters[-1]) - tame])
            yield block.members, log_each, 1 - tame, self.stars.weight[block.members, None] * scores

    def information(self, parameters: Array) -> Array:
        """The stars' scores, multiplied out: the Fisher information of a right model, and never negative."""
        return np.sum([scores.T @ scores for *_, scores in self.per_star(parameters)], axis=0)

    def _arguments(self, parameters: Array) -> Arguments:
        speed, tilt, log_f, _ = (np.ascontiguousarray(parameters[part]) for part in self.slices.values())
        energy = self.energy_table(speed)
        circular = self.circular_line(speed, energy)
        return energy, circular, log_f.reshape(self.axes.shape), tilt

    @staticmethod
    def _terms(
        block: Block, arguments: Arguments, log_density: Array, log_odds: float
    ) -> tuple[Array, Array, Array, Array]:
        """ln L, the chance of not being wild, the numerator's gradient, and each distance node's share."""
        log_numerator, gradient = kernel.integrate(block.points, *arguments)
        nodes = np.exp((block.to_nodes @ log_density).reshape(block.node_weight.shape) + block.node_weight)
        denominator = nodes.sum(axis=0)
        log_tame = log_numerator - np.log(denominator)
        log_either = np.logaddexp(log_tame, log_odds + block.log_wild)
        return (
            log_either - np.logaddexp(0, log_odds),
            np.exp(log_tame - log_either),
            gradient,
            nodes / denominator,
        )
