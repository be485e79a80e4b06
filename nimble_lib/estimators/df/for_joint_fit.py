"""What one table's fit hands to a joint fit: its likelihood, and the errors that it shares with others."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from nimble_lib.core.calibration import SHARED
from nimble_lib.core.speed_likelihood import SpeedLikelihood
from nimble_lib.core.units import Array
from nimble_lib.estimators.df.calibration import HELD, NAMES
from nimble_lib.estimators.df.estimator import DFFit
from nimble_lib.estimators.df.laplace import Gaussian


def _slope_response(fit: DFFit) -> tuple[Array, Array, Array]:
    """The M shared errors of a measured density, in units of their 1σ, given the other parameters.

    Returns their mean (M,) at the posterior's mean, its gradient (M, P), and their covariance (M, M).
    """
    density = fit.posterior.density
    modes = np.zeros((len(density), 0)) if density.modes is None else density.whitening @ density.modes
    scatter = np.eye(modes.shape[1]) - modes.T @ modes
    return modes.T @ fit.laplace.density_residuals, modes.T @ fit.laplace.density_rows, scatter


def slope_deviates(fit: DFFit, offsets: Array, rng: np.random.Generator) -> Array:
    """Draws (S, M) of those errors, in step with the `offsets` from the MAP estimate."""
    mean, gradient, scatter = _slope_response(fit)
    noise = rng.standard_normal((len(offsets), len(mean))) @ np.linalg.cholesky(scatter).T
    return mean + (offsets + fit.best - fit.mean) @ gradient.T + noise


def speed_likelihood(fit: DFFit) -> SpeedLikelihood:
    """What this table says in a joint fit. A measured density is part of that, but the broad prior is not."""
    whole = _without_shared_priors(fit, fit.laplace.with_density)
    if fit.density_source != "prior":
        return whole
    return replace(_without_shared_priors(fit, fit.laplace.without_density), with_density=whole)


def _without_shared_priors(fit: DFFit, posterior: Gaussian) -> SpeedLikelihood:
    """The posterior of ln v_c and of what tables share or can compare, divided by the shared priors."""
    likelihood = fit.likelihood
    knots = likelihood.basis.size
    free = np.ravel(fit.posterior.priors["calibration"].spread) > HELD
    wanted = (*SHARED, "distance_scale", "vlos_zero_point") if fit.table.on_sky else ()
    names = [name for name in wanted if free[NAMES.index(name)]]
    first = likelihood.slices["calibration"].start
    index = [*range(knots), *(first + NAMES.index(name) for name in names)]
    mean = posterior.mean[index]
    gradient = np.eye(likelihood.size)[index]
    if "distance_scale" in names:  # it is fitted as its logarithm, and compared between tables as itself
        row = knots + names.index("distance_scale")
        mean[row] = np.exp(mean[row])
        gradient[row] *= mean[row]

    slope_mean, slope_gradient, slope_scatter = _slope_response(fit)
    slopes = len(slope_mean)
    gradient = np.vstack([gradient, slope_gradient])
    response = posterior.covariance @ gradient.T
    influence = np.zeros((fit.rows, len(gradient)))
    influence[fit.table.row] = fit.each.scores @ response
    return SpeedLikelihood.of_posterior(
        np.exp(likelihood.basis.knots),
        np.append(mean, slope_mean),
        gradient @ response + np.pad(slope_scatter, (len(index), 0)),
        np.pad(fit.posterior.centre[index], (0, slopes)),
        block_diag(fit.posterior.precision[np.ix_(index, index)], np.eye(slopes)),
        [*names, *(f"slope {number}" for number in range(slopes))],
        influence,
    )
