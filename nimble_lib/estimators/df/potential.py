"""The potential as the kernel reads it: in units of the knots of ln f, and with its derivatives.

The knots in energy follow the mean and spread of the stars' energies in each trial potential. So f need
hardly change when the potential does.
"""

import numpy as np

from nimble_lib.core.baryons import Baryons
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array
from nimble_lib.estimators.df.points import ENERGY_RANGE, HEIGHT_WEIGHTS, HEIGHTS, STRIDE, Axes
from nimble_lib.estimators.estimate import STEP


def disc_flattening(baryons: Baryons, radius: Array) -> Array:
    """(bands, R): the potential of the host's discs in each band of latitude, less its mean."""
    potential = baryons.disc_potential(radius, HEIGHTS[:, None] * radius)
    return potential - HEIGHT_WEIGHTS @ potential


class Potential:
    """A spherical Φ from ln v_c at the knots of `basis`, flattened by the discs of the `baryons`."""

    def __init__(self, axes: Axes, basis: SplineBasis, baryons: Baryons) -> None:
        self.axes = axes
        self.basis = basis
        self._design = basis(axes.grid[1:] - STEP / 2)
        self._on_grid = basis(axes.grid)
        self._flattening = disc_flattening(baryons, np.exp(axes.grid[::STRIDE]))

    def __call__(self, log_speed: Array) -> tuple[Array, Array]:
        """Φ in each band and shell, and the kernel's three numbers. Each is followed by its K derivatives."""
        energy = self.energy_table(log_speed)
        shells = energy[:-1:STRIDE] + self._flattening[..., None] * energy[-1]
        return shells, np.vstack([energy[-1], *self._circular_line(log_speed, energy)])

    def energy_table(self, log_speed: Array) -> Array:
        """Φ on the grid and then 1 (km/s)², in units of the knots, with their derivatives."""
        axes = self.axes
        rise = STEP * np.exp(2 * self._design @ log_speed)[:, None]
        table = np.zeros((len(axes.grid) + 1, 1 + len(log_speed)))
        table[1:-1] = np.cumsum(np.hstack([rise, 2 * rise * self._design]), axis=0)
        table[:-1] -= axes.share @ table[:-1]
        potential = table[:-1, 0]
        change = table[:-1, 1:]
        variance = axes.share @ potential**2 + 2 * axes.kinetic @ potential + axes.kinetic_variance
        log_spread_change = (axes.share * potential + axes.kinetic) @ change / variance
        table[:-1, 0] -= axes.kinetic.sum()
        table[-1, 0] = 1
        table[:, 1:] -= table[:, :1] * log_spread_change
        table /= np.sqrt(variance)
        table[:-1, 0] -= ENERGY_RANGE[0]
        return table * (axes.shape[0] - 3) / (ENERGY_RANGE[1] - ENERGY_RANGE[0])

    def _circular_line(self, log_speed: Array, energy: Array) -> tuple[Array, Array]:
        """ln L_c as a straight line in the energy: its level and its slope, with their derivatives.

        It is exact for a flat rotation curve. Elsewhere L / L_c is only near the circularity, which does no
        harm: it is still a function of E and L.
        """
        share = self.axes.share * np.exp(2 * self._on_grid @ log_speed)
        squared = share.sum()
        log_change = 2 * share @ self._on_grid / share.sum()
        slope = np.append(1, -log_change - energy[-1, 1:] / energy[-1, 0]) / (squared * energy[-1, 0])
        mean = self.axes.share @ energy[:-1]
        level = np.append(self.axes.middle + (np.log(squared) - 1) / 2, log_change / 2)
        return level - slope * mean[0] - np.append(0, slope[0] * mean[1:]), slope
