"""The priors of the distribution function's fit, and the search for the MAP estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from nimble_lib.core.units import Array
from nimble_lib.estimators.df.calibration import HELD, calibration_prior
from nimble_lib.estimators.df.density import NO_SLOPES, DensitySlopes
from nimble_lib.estimators.df.kernel import LATITUDE_TERMS, SPIN_TERMS
from nimble_lib.estimators.df.likelihood import DFLikelihood
from nimble_lib.estimators.df.points import HEIGHT_WEIGHTS, STRIDE, Axes
from nimble_lib.estimators.df.search import TOLERANCE, maximize
from nimble_lib.estimators.estimate import HALO_RADII, Settings
from nimble_lib.estimators.jeans.halo_model import FALL_SPREAD
from nimble_lib.estimators.priors import SPEED_BEND, Prior, joint, speed_prior, with_slope_prior

# The precision of the derivatives of ln f, by their order in energy and in circularity. Energy is in units
# of the dispersion squared. These were chosen on mocks that no notebook scores.
ROUGHNESS = {(2, 0): 0.05, (3, 0): 4.0, (0, 2): 0.1, (1, 1): 0.6}
# Every f plunges towards the energy at which stars escape. A penalty on that plunge would favour a deeper
# potential, so ln of the precision falls by this for each standard deviation above the stars' mean energy.
RELAXATION = 1.5
LATITUDE_SPREAD = 1.0
SPIN_SPREAD = np.array([1.5, 1.0, 0.7, 1.0])  # the first allows a mean rotation of about 30 km/s
LONGEST_STEP = (0.15, 5.0)  # in ln v_c, and in ln f; in other parameters it is their prior's 1σ
F_TOLERANCE = 100.0  # in ln p, for the fit of f alone with which a search begins


def roughness_of_f(axes: Axes) -> Array:
    """The precision of the B-spline coefficients of ln f, from the penalties on its derivatives."""
    rows, columns = axes.shape
    step = np.diff(axes.energies)[0] * axes.energy_spread / axes.dispersion**2
    precision = np.zeros((rows * columns, rows * columns))
    for (in_energy, in_circularity), weight in ROUGHNESS.items():
        along = np.diff(np.eye(rows), in_energy, axis=0) / step**in_energy
        across = np.diff(np.eye(columns), in_circularity, axis=0)
        energy = np.abs(along) @ axes.energies / np.abs(along).sum(axis=1)
        stiffness = np.ones(len(along))
        if in_circularity == 0:
            stiffness = np.exp(-RELAXATION * np.maximum(energy, 0))
        precision += weight * step * np.kron(along.T * stiffness @ along, across.T @ across)
    return precision


class DFPosterior:
    """A likelihood with its priors, and with what is known of the `density`.

    Here a Hessian is that of minus ln p. `on_step` is called at each evaluation, for a progress bar.
    """

    def __init__(
        self,
        likelihood: DFLikelihood,
        settings: Settings,
        on_step: Callable[[], object] = lambda: None,
        density: DensitySlopes = NO_SLOPES,
    ) -> None:
        self.likelihood = likelihood
        self.density = density
        self.on_step = on_step
        axes = likelihood.axes
        basis = likelihood.basis
        mixture = likelihood.contaminants
        self.speed = likelihood.slices["speed"]
        self._slopes = basis.slope(np.linspace(basis.knots[0], basis.knots[-1], 20))
        roughness = roughness_of_f(axes)
        spin = SPIN_SPREAD.copy()
        if "rotation" in settings.fixed:
            spin[:3] = HELD  # the last term is even in L_z, so it is no rotation
        self.priors = {
            "speed": self._speed_prior(settings),
            "log_f": Prior("log_f", np.zeros(np.prod(axes.shape)), 100.0, roughness, 1.0),
            "latitude": Prior("latitude", np.zeros(LATITUDE_TERMS), LATITUDE_SPREAD),
            "spin": Prior("spin", np.zeros(SPIN_TERMS), spin),
            "calibration": Prior("calibration", *calibration_prior(likelihood.stars, settings)),
            "contaminants": Prior("contaminants", mixture.centre, mixture.spread),
        }
        if likelihood.cut is not None:
            self.priors["cut"] = Prior("cut", *likelihood.cut.prior)
        self.centre, self.precision = joint(list(self.priors.values()))
        shells = axes.grid[::STRIDE]
        at_edges = CubicSpline(shells, np.eye(len(shells)))(density.edges)
        self._slopes_of_shells = (at_edges[:, 1] - at_edges[:, 0]) / np.diff(density.edges)

    def _speed_prior(self, settings: Settings) -> Prior:
        """The direct method's prior, with a galaxy's bend: half a dark halo's, and twice as uncertain.

        Published curves of the Milky Way run from slightly convex to a turn into a Keplerian decline.
        """
        axes = self.likelihood.axes
        basis = self.likelihood.basis
        prior = speed_prior(basis, np.sqrt(3) * axes.dispersion, axes.middle)
        if HALO_RADII[0] < np.exp(axes.middle) < HALO_RADII[1]:
            centre = prior.centre - SPEED_BEND / 4 * (basis.knots - axes.middle) ** 2
            prior = replace(prior, centre=centre, tau=2 * prior.tau)
        return with_slope_prior(prior, basis, axes.middle, settings.slope_prior)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        """ln L + ln prior, and its gradient."""
        self.on_step()
        value, gradient = self.likelihood(parameters)
        prior = self.log_prior(parameters)
        return value + prior[0], gradient + prior[1]

    def log_prior(self, parameters: Array) -> tuple[float, Array]:
        """ln of the priors and of the density's Gaussian, and its gradient."""
        gradient = self.precision @ (self.centre - parameters)
        falls = self._falls(parameters)
        value = float(gradient @ (parameters - self.centre) - falls @ falls) / 2
        gradient[self.speed] -= 2 / FALL_SPREAD * falls @ self._slopes
        residuals, rows = self.density_residuals(parameters)
        return value - float(residuals @ residuals) / 2, gradient - residuals @ rows

    def density_residuals(self, parameters: Array) -> tuple[Array, Array]:
        """How far the slopes of f's density lie from the known ones, as unit deviates; and their gradient."""
        model = self.likelihood.model(parameters)
        slopes = self._slopes_of_shells @ (HEIGHT_WEIGHTS @ model.log_density)
        rows = np.zeros((len(self.density), len(parameters)))
        gradient = np.tensordot(HEIGHT_WEIGHTS, model.density_gradient, 1)
        rows[:, : gradient.shape[1]] = self._slopes_of_shells @ gradient
        return self.density.whitening @ (slopes - self.density.slope), self.density.whitening @ rows

    def _falls(self, parameters: Array) -> Array:
        """The prior against a falling mass is −½ Σ of their squares, as in the direct method."""
        return np.minimum(1 + 2 * self._slopes @ parameters[self.speed], 0) / FALL_SPREAD

    def outer_hessian(self, parameters: Array, scores: Array | None = None) -> Array:
        """The priors' Hessian, plus the outer product of the stars' scores, which estimates theirs."""
        scores = self.likelihood.evaluate(parameters).scores if scores is None else scores
        rows = self.density_residuals(parameters)[1]
        hessian = self.precision + scores.T @ scores + rows.T @ rows
        resisting = 2 / FALL_SPREAD * self._slopes[self._falls(parameters) < 0]
        hessian[self.speed, self.speed] += resisting.T @ resisting
        return hessian

    def start(self, factor: float = 1.0) -> Array:
        """A Maxwellian, in the prior's potential with its circular velocity multiplied by `factor`."""
        likelihood = self.likelihood
        start = self.centre.copy()
        rows, columns = likelihood.axes.shape
        start[self.speed] += np.log(factor)
        fall = 1 / (likelihood.potential(start[self.speed])[1][0, 0] * likelihood.axes.dispersion**2)
        start[likelihood.slices["log_f"]] = np.repeat(-fall * (np.arange(rows) - rows / 2), columns)
        start[likelihood.slices["contaminants"]][: len(likelihood.contaminants.population)] += 2
        if likelihood.cut is not None:
            start[likelihood.slices["cut"]] = likelihood.cut.values
        return start

    def with_f_fitted(self, start: Array) -> Array:
        """`start`, with f and the contaminants roughly fitted in its potential and at its calibration."""
        free = np.ones(len(start), bool)
        free[self.speed] = False
        free[self.likelihood.slices["calibration"]] = False
        return maximize(self, self.outer_hessian, start, free, F_TOLERANCE, self._longest_steps())[0]

    def maximum(self, start: Array, tolerance: float = TOLERANCE) -> tuple[Array, float, bool]:
        """The MAP estimate, ln p there, and whether the search converged."""
        return maximize(self, self.outer_hessian, start, tolerance=tolerance, longest=self._longest_steps())

    def _longest_steps(self) -> Array:
        longest = np.diag(self.precision) ** -0.5
        longest[self.speed] = LONGEST_STEP[0]
        longest[self.likelihood.slices["log_f"]] = LONGEST_STEP[1]
        return longest
