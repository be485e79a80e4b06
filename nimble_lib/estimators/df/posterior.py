"""The priors of the distribution function's fit, the MAP estimate, and the Hessian there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.units import Array
from nimble_lib.estimators.df.calibration import HELD, calibration_prior
from nimble_lib.estimators.df.kernel import LATITUDE_TERMS, SPIN_TERMS
from nimble_lib.estimators.df.likelihood import DFLikelihood
from nimble_lib.estimators.estimate import HALO_RADII, Settings
from nimble_lib.estimators.jeans.halo_model import FALL_SPREAD
from nimble_lib.estimators.priors import SPEED_BEND, Prior, joint, speed_prior, with_slope_prior

# The precision of the differences of ln f, by their order in energy and in circularity. A smoother f biases
# the mass, and a rougher one adds noise. These were chosen on random galaxies that no notebook scores.
ROUGHNESS = {(2, 0): 0.5, (3, 0): 7.0, (0, 2): 0.1, (1, 1): 0.6}
LATITUDE_SPREAD = 1.0
SPIN_SPREAD = np.array([1.5, 1.0, 0.7, 1.0])  # the first allows a mean rotation of about 30 km/s
TOLERANCE = 3e-3  # in ln p: the maximum is then found to 5% of a standard deviation
MOST_STEPS = 200
SLOPE_SPAN = 0.4  # in ln r: the density's slope is averaged over this, as star counts average it
LONGEST_STEP = (0.15, 5.0)  # in ln v_c, and in ln f; in other parameters it is their prior's 1σ

Function = Callable[[Array], tuple[float, Array]]


def maximize(
    function: Function,
    hessian: Callable[[Array], Array],
    start: Array,
    free: NDArray[np.bool_] | slice = slice(None),
    tolerance: float = TOLERANCE,
    longest: Array | float = LONGEST_STEP[1],
) -> tuple[Array, float, bool]:
    """The maximum, its value, and whether it was reached: BFGS, begun again from `hessian` now and then.

    Here and below, a Hessian is that of minus the function.
    """
    point = start
    (value, gradient) = function(start)
    renew = 0
    for count in range(MOST_STEPS):
        if count == renew:
            inverse = np.linalg.inv(hessian(point)[free][:, free])
            renew = 3 * count + 3
        step = np.zeros_like(point)
        step[free] = inverse @ gradient[free]
        if step @ gradient < tolerance:
            return point, value, True
        step /= max(1, np.abs(step / longest).max())
        for _ in range(30):
            new_value, new_gradient = function(point + step)
            if new_value > value + 0.1 * step @ gradient and np.isfinite(new_gradient).all():
                break
            step *= 0.35
        else:
            return point, value, bool(gradient[free] @ inverse @ gradient[free] < 100 * tolerance)
        moved = step[free]
        change = (gradient - new_gradient)[free]
        if moved @ change > 0:
            turn = np.eye(len(moved)) - np.outer(moved, change) / (moved @ change)
            inverse = turn @ inverse @ turn.T + np.outer(moved, moved) / (moved @ change)
        point = point + step
        value = new_value
        gradient = new_gradient
    return point, value, False


class DFPosterior:
    """A likelihood with its priors. `on_step` is called at each evaluation, for a progress bar."""

    def __init__(
        self, likelihood: DFLikelihood, settings: Settings, on_step: Callable[[], object] = lambda: None
    ) -> None:
        self.likelihood = likelihood
        self.on_step = on_step
        axes = likelihood.axes
        basis = likelihood.basis
        mixture = likelihood.contaminants
        self.speed = likelihood.slices["speed"]
        self._slopes = basis.slope(np.linspace(basis.knots[0], basis.knots[-1], 20))
        first, second = ([np.diff(np.eye(size), order, axis=0) for order in range(4)] for size in axes.shape)
        differences = [np.sqrt(weight) * np.kron(first[i], second[j]) for (i, j), weight in ROUGHNESS.items()]
        roughness = np.vstack(differences).T @ np.vstack(differences)
        spin = np.where([*["rotation" in settings.fixed] * 3, False], HELD, SPIN_SPREAD)
        self.priors = {
            "speed": self._speed_prior(settings),
            "log_f": Prior("log_f", np.zeros(np.prod(axes.shape)), 100.0, roughness, 1.0),
            "latitude": Prior("latitude", np.zeros(LATITUDE_TERMS), LATITUDE_SPREAD),
            "spin": Prior("spin", np.zeros(SPIN_TERMS), spin),
            "calibration": Prior("calibration", *calibration_prior(likelihood.stars, settings)),
            "contaminants": Prior("contaminants", mixture.centre, mixture.spread),
        }
        self.centre, self.precision = joint(list(self.priors.values()))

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
        prior = self._log_prior(parameters)
        return value + prior[0], gradient + prior[1]

    def _log_prior(self, parameters: Array) -> tuple[float, Array]:
        gradient = self.precision @ (self.centre - parameters)
        falls = self._falls(parameters)
        value = float(gradient @ (parameters - self.centre) - falls @ falls) / 2
        gradient[self.speed] -= 2 / FALL_SPREAD * falls @ self._slopes
        return value, gradient

    def _falls(self, parameters: Array) -> Array:
        """The prior against a falling mass is −½ Σ of their squares, as in the direct method."""
        return np.minimum(1 + 2 * self._slopes @ parameters[self.speed], 0) / FALL_SPREAD

    def outer_hessian(self, parameters: Array, scores: Array | None = None) -> Array:
        """The prior's Hessian, and the stars' scores multiplied out: a right model's information."""
        scores = self.likelihood.evaluate(parameters).scores if scores is None else scores
        hessian = self.precision + scores.T @ scores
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
        return start

    def maximum(self, start: Array, tolerance: float = TOLERANCE) -> tuple[Array, float, bool]:
        """Fit f and the contaminants in the potential and the calibration of `start`, and then free all."""
        slices = self.likelihood.slices
        free = np.ones(len(start), bool)
        free[self.speed] = free[slices["calibration"]] = False
        longest = np.diag(self.precision) ** -0.5
        longest[self.speed], longest[slices["log_f"]] = LONGEST_STEP
        held = maximize(self, self.outer_hessian, start, free, 10.0, longest)[0]
        return maximize(self, self.outer_hessian, held, tolerance=tolerance, longest=longest)

    def gaussian(self, best: Array, scores: Array) -> tuple[Array, Array]:
        """The posterior's mean and covariance, from its maximum and the stars' scores there.

        In the valleys along which f follows the potential, the posterior widens one way, so a small sample's
        maximum lies low. Laplace's term, −½ ln det of the other parameters' Hessian, corrects that. Its
        gradient, and the valleys' own steepness, come from a look one standard deviation each way.
        """
        covariance = np.linalg.inv(self.outer_hessian(best, scores)).astype(float)
        speed = self.speed
        valleys = np.linalg.solve(np.linalg.cholesky(covariance[speed, speed]), covariance[speed])

        def look(point: Array) -> Array:
            scores = self.likelihood.evaluate(point).scores
            rest = slice(speed.stop, None)
            log_volume = -np.linalg.slogdet(self.outer_hessian(point, scores)[rest, rest])[1] / 2
            return np.append(valleys @ (scores.sum(axis=0) + self._log_prior(point)[1]), log_volume)

        change = np.array([look(best + step) - look(best - step) for step in valleys]) / 2
        steepness = -(change[:, :-1] + change[:, :-1].T) / 2
        widening = change[:, -1]
        if not np.isfinite(change).all() or np.linalg.eigvalsh(steepness)[0] < 0.05:
            return best, covariance
        return best + np.linalg.solve(steepness, widening) @ valleys, covariance

    def density_prior(self, best: Array, settings: Settings) -> tuple[Array, Array]:
        """The prior on the slopes of f's density, linear about `best`: −½ |misses + rows (a − best)|².

        A wrong slope of v_c can be made up for by an f whose density no halo has. Particles need not be the
        Milky Way's, so they get no such prior, and nor does a radius that the stars do not reach.
        """
        stars = self.likelihood.stars
        radius, mean, sigma = np.reshape(settings.density_prior, (-1, 3)).T
        inner, outer = np.quantile(stars.radius, [0.001, 0.999])
        applies = stars.on_sky & (inner < radius) & (radius < outer)
        weight = np.where(applies, 1 / sigma, 0.0)
        curve = self.likelihood.profile(best)
        s = np.log(radius)
        slopes = (curve(s + SLOPE_SPAN / 2) - curve(s - SLOPE_SPAN / 2)) / SLOPE_SPAN
        return weight[:, None] * slopes[:, 1:], weight * (slopes[:, 0] - mean)
