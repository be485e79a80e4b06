"""The priors of the distribution function's fit, the posterior's peak, and its curvature there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.units import Array
from nimble_lib.estimators.df.kernel import TILTS
from nimble_lib.estimators.df.likelihood import DFLikelihood
from nimble_lib.estimators.estimate import HALO_RADII
from nimble_lib.estimators.jeans.halo_model import FALL_SPREAD
from nimble_lib.estimators.priors import SPEED_BEND, Prior, joint, speed_prior

# d ln v_c / d ln r of a galaxy like the Milky Way. Two standard deviations span a gently rising curve and one
# that falls by 14% for each doubling of radius. It bends half as much as a dark halo alone.
SLOPE_RADIUS, SLOPE, SLOPE_SPREAD, BEND = 25.0, -0.06, 0.08, SPEED_BEND / 2
# The precision of the differences of ln f, by their order in energy and in circularity. These were chosen on
# random galaxies like those of notebook 14, and on none of those that it scores.
ROUGHNESS = {(2, 0): 2.5, (3, 0): 15.0, (0, 2): 0.1, (1, 1): 6.0}
TILT_SPREAD = 1.0
WILD_ODDS, WILD_SPREAD = -6.0, 2.0
TOLERANCE = 1e-3  # in ln p: the peak is then found to 5% of a standard deviation
MOST_STEPS = 200
LONGEST_STEP = (0.15, 5.0)  # in ln v_c, and in any other parameter

Function = Callable[[Array], tuple[float, Array]]


def maximize(
    function: Function,
    curvature: Callable[[Array], Array],
    start: Array,
    free: NDArray[np.intp] | slice = slice(None),
    tolerance: float = TOLERANCE,
    longest: Array | float = LONGEST_STEP[1],
) -> tuple[Array, float, bool]:
    """The peak, its height, and whether it was reached: BFGS, begun again from `curvature` now and then."""
    point, (height, slope), renew = start, function(start), 0
    for count in range(MOST_STEPS):
        if count == renew:
            inverse, renew = np.linalg.inv(curvature(point)[free][:, free]), 3 * count + 3
        step = np.zeros_like(point)
        step[free] = inverse @ slope[free]
        if step @ slope < tolerance:
            return point, height, True
        step /= max(1, np.abs(step / longest).max())
        for _ in range(30):
            new_height, new_slope = function(point + step)
            if new_height > height + 0.1 * step @ slope and np.isfinite(new_slope).all():
                break
            step *= 0.35
        else:
            return point, height, bool(slope[free] @ inverse @ slope[free] < 100 * tolerance)
        moved, change = step[free], (slope - new_slope)[free]
        if moved @ change > 0:
            turn = np.eye(len(moved)) - np.outer(moved, change) / (moved @ change)
            inverse = turn @ inverse @ turn.T + np.outer(moved, moved) / (moved @ change)
        point, height, slope = point + step, new_height, new_slope
    return point, height, False


class DFPosterior:
    """A likelihood with its priors. `on_step` is called at each evaluation, for a progress bar."""

    def __init__(self, likelihood: DFLikelihood, on_step: Callable[[], object] = lambda: None) -> None:
        self.likelihood, self.on_step, self.evaluations = likelihood, on_step, 0
        axes, basis = likelihood.axes, likelihood.basis
        self.speed = likelihood.slices["speed"]
        self._slopes = basis.slope(np.linspace(basis.knots[0], basis.knots[-1], 20))
        first, second = ([np.diff(np.eye(size), order, axis=0) for order in range(4)] for size in axes.shape)
        differences = [np.sqrt(weight) * np.kron(first[i], second[j]) for (i, j), weight in ROUGHNESS.items()]
        roughness = np.vstack(differences).T @ np.vstack(differences)
        self.priors = [
            self._speed_prior(),
            Prior("tilt", np.zeros(TILTS), TILT_SPREAD),
            Prior("log_f", np.zeros(np.prod(axes.shape)), 100.0, roughness, 1.0),
            Prior("wild", np.full(1, WILD_ODDS), WILD_SPREAD),
        ]
        self.centre, self.precision = joint(self.priors)

    def _speed_prior(self) -> Prior:
        """The direct method's prior, and a weak one on the slope, which stars alone hardly fix."""
        axes, basis = self.likelihood.axes, self.likelihood.basis
        middle = float(axes.share @ axes.grid)
        prior = speed_prior(basis, np.sqrt(3) * axes.dispersion, middle)
        halo = HALO_RADII[0] < np.exp(middle) < HALO_RADII[1]
        slope = basis.slope(np.array(np.log(SLOPE_RADIUS) if halo else middle))
        centre = prior.centre + halo * (BEND - SPEED_BEND) / 2 * (basis.knots - middle) ** 2
        centre += (SLOPE * halo - slope @ centre) * (basis.knots - middle)
        stiffness = np.outer(slope, slope) * (prior.tau / (SLOPE_SPREAD if halo else 0.5)) ** 2
        return replace(prior, centre=centre, roughness=basis.roughness() + stiffness)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """ln L + ln prior, and its gradient."""
        self.evaluations += 1
        self.on_step()
        height, slope = self.likelihood(parameters)
        pull, falls = self.precision @ (parameters - self.centre), self._falls(parameters)
        slope[self.speed] -= 2 / FALL_SPREAD * falls @ self._slopes
        return height - float(pull @ (parameters - self.centre) + falls @ falls) / 2, slope - pull

    def _falls(self, parameters: Array) -> Array:
        """The prior against a falling mass is −½ Σ of their squares, as in the direct method."""
        return np.minimum(1 + 2 * self._slopes @ parameters[self.speed], 0) / FALL_SPREAD

    def outer_curvature(self, parameters: Array) -> Array:
        return self.likelihood.information(parameters) + self.prior_curvature(parameters)

    def prior_curvature(self, parameters: Array) -> Array:
        curvature = self.precision.copy()
        resisting = 2 / FALL_SPREAD * self._slopes[self._falls(parameters) < 0]
        curvature[self.speed, self.speed] += resisting.T @ resisting
        return curvature

    def start(self, factor: float = 1.0) -> Array:
        """A Maxwellian, in the prior's potential with its circular speed multiplied by `factor`."""
        likelihood, start = self.likelihood, self.centre.copy()
        rows, columns = likelihood.axes.shape
        start[self.speed] += np.log(factor)
        fall = 1 / (likelihood.energy_table(start[self.speed])[-1, 0] * likelihood.axes.dispersion**2)
        start[likelihood.slices["log_f"]] = np.repeat(-fall * (np.arange(rows) - rows / 2), columns)
        return start

    def find_peak(self, factor: float = 1.0) -> tuple[Array, float, bool]:
        """Fit f in the potential of `start`, and then free the potential too."""
        held = maximize(self, self.outer_curvature, self.start(factor), slice(self.speed.stop, None), 5.0)[0]
        longest = np.where(np.arange(len(held)) < self.speed.stop, *LONGEST_STEP)
        return maximize(self, self.outer_curvature, held, longest=longest)

    def curvature(self, peak: Array, outer: Array) -> Array:
        """−∇∇ ln p: the `outer_curvature`, mended along the valleys in which f follows the potential.

        There the outer product is too steep, since it counts the fitted noise in f as features that fix Φ.
        So the gradient is measured one standard deviation each way, and a block BFGS update takes it in.
        """
        response = np.linalg.inv(outer)[:, self.speed]
        valleys = response @ np.linalg.inv(np.linalg.cholesky(response[self.speed])).T
        change = np.array([self(peak - step)[1] - self(peak + step)[1] for step in valleys.T]).T / 2
        along = (valleys.T @ change + change.T @ valleys) / 2
        if not np.isfinite(along).all() or np.linalg.eigvalsh(along)[0] < 0.05:
            return outer
        return outer - outer @ valleys @ valleys.T @ outer + change @ np.linalg.solve(along, change.T)
