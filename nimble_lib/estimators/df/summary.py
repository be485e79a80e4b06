"""What a fitted distribution function says: draws of the mass, the tracers' profiles and the calibration."""

import math

import numpy as np

from nimble_lib.core.calibration import REFLEX, reflex_share
from nimble_lib.core.data import MassProfile, Particles
from nimble_lib.core.units import Array, G
from nimble_lib.estimators import equation
from nimble_lib.estimators import estimate as rules
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.calibration import FACTORS, HELD, NAMES
from nimble_lib.estimators.df.contaminants import POPULATIONS
from nimble_lib.estimators.df.estimator import DFFit
from nimble_lib.estimators.df.for_joint_fit import slope_deviates, speed_likelihood
from nimble_lib.estimators.df.tension import density_record
from nimble_lib.estimators.estimate import DRAWS, STEP, Estimate
from nimble_lib.estimators.jeans.mean_motion import fit_mean_motion
from nimble_lib.estimators.priors import SLOPE_PRIOR
from nimble_lib.survey.patches import PATCHES, resampling_offsets, sky_patch


def estimate_of(fit: DFFit, rng: np.random.Generator) -> Estimate:
    """Draws from the posterior, taken as Gaussian. They carry the formal error alone."""
    likelihood = fit.likelihood
    speed = fit.posterior.speed
    grid = fit.likelihood.axes.grid
    offsets = rng.standard_normal((DRAWS // 2, likelihood.size)) @ np.linalg.cholesky(fit.covariance).T
    offsets = np.concatenate([offsets, -offsets]) + (fit.mean - fit.best)
    shown = rules.reported(grid, fit.constrained)
    log_speed = fit.best[speed] + offsets[:, speed]
    log_density, log_radial, log_across = _log_moments(fit, grid[shown], offsets)
    radial = np.exp(log_radial - log_density)
    across = np.exp(log_across - log_density)
    log_density -= log_density[:, [np.abs(grid[shown] - likelihood.axes.middle).argmin()]]
    scatter = _spatial_jackknife(fit)
    profile = MassProfile(
        rules.radii_of(grid[shown]),
        _mass(fit, log_speed)[:, shown],
        equation.anisotropy(radial, across),
        fit.constrained,
        {"density": np.exp(log_density), "sigma_r": np.sqrt(radial), "sigma_t": np.sqrt(across / 2)},
        None if scatter is None else scatter[shown],
        prior_share=fit.prior_share(grid[shown]),
    )
    calibration = _calibration(fit, offsets)
    membership = _membership(fit)
    diagnostics = {
        "knots": {"speed": np.exp(likelihood.basis.knots).tolist()},
        "smoothing": {"speed": fit.posterior.priors["speed"].tau},
        "gain_over_gaussians": fit.gain,
        "gain_needed": fit.gain_needed,
        "wild_fraction": likelihood.contaminants.share("outlier", fit.block("contaminants"))[0],
        "evaluations": fit.evaluations,
        "passes": fit.passes,
        "settled": fit.settled,
        "curvature": fit.laplace.curvature,
        "density": density_record(fit),
        "solution": fit.solution(),
        "priors": _priors(fit),
    }
    if fit.cut is not None and fit.stars_cut >= 1:
        block = likelihood.slices["cut"]
        edges = fit.cut.describe(fit.table, fit.covariance[block, block])
        diagnostics["velocity_cut"] = edges[0] | {"stars": fit.stars_cut, "edges": edges}
    motions = {}
    if fit.settings.reflex:
        reflex = np.stack([calibration[name] for name in REFLEX], axis=1)
        motions["reflex"] = reflex_share(profile.radius)[:, None] * reflex[:, None]
    if fit.settings.streaming:
        motions["rotation"] = _rotation_vector(fit, grid[shown], rng)
    chance = membership["outlier"] + membership["wrong_distance"] if fit.settings.outliers else None
    parameters = {"speed": log_speed}
    if fit.density_source == "measured":
        parameters["slope_deviates"] = slope_deviates(fit, offsets, rng)
    alone = speed_likelihood(fit)
    return Estimate(profile, diagnostics, parameters, motions, chance, alone, (calibration,), membership)


def _priors(fit: DFFit) -> dict[str, list[float]]:
    """The mean and the 1σ of the slope's prior, and of each calibration parameter's that was fitted."""
    prior = fit.posterior.priors["calibration"]
    priors = {"slope": [*(fit.settings.slope_prior or SLOPE_PRIOR)]}
    for name, mean, sigma in zip(NAMES, prior.centre.tolist(), np.ravel(prior.spread).tolist(), strict=True):
        if sigma > HELD:
            priors[name] = [math.exp(mean), math.exp(mean) * sigma] if name in FACTORS else [mean, sigma]
    return priors


def _mass(fit: DFFit, log_speed: Array) -> Array:
    """The rising mass on the grid, for ln v_c at the knots (W, K)."""
    axes = fit.likelihood.axes
    pivot = int(np.searchsorted(axes.grid, axes.middle))
    squared = equation.rising_speed_squared(STEP, log_speed @ fit.likelihood.basis(axes.grid).T, pivot)
    return np.exp(axes.grid) * squared / G


def _log_moments(fit: DFFit, s: Array, offsets: Array) -> list[Array]:
    """Draws of ln ρ, ln ρ⟨v_r²⟩ and ln ρ⟨v_t²⟩ at s, averaged over latitude, and linear in the `offsets`."""
    kinetic, across, _ = fit.likelihood.axes.nodes.T
    moments = [
        fit.likelihood.profile(fit.best, each)(s) for each in (1.0, 2 * kinetic - across**2, across**2)
    ]
    return [at[:, 0] + offsets @ at[:, 1:].T for at in moments]


def _spatial_jackknife(fit: DFFit) -> Array | None:
    """The scatter of the mass on the grid when whole patches of sky are resampled."""
    inside = sky_patch(fit.table.frames.basis[:, 0]) == np.arange(PATCHES)[:, None]
    if (filled := inside.any(axis=1)).sum() < 4:
        return None
    speed = fit.posterior.speed
    centre = fit.block("speed")
    offsets = resampling_offsets(inside @ (fit.each.scores @ fit.covariance[:, speed]), filled)
    return np.linalg.norm(_mass(fit, centre + offsets) - _mass(fit, centre - offsets), axis=0) / 2


def _calibration(fit: DFFit, offsets: Array) -> dict[str, Array]:
    """Draws of each calibration parameter, of the mean rotation and of the contaminants' shares."""
    slices = fit.likelihood.slices
    prior = fit.posterior.priors["calibration"]
    free = prior.spread > HELD
    values = np.where(free, fit.block("calibration") + offsets[:, slices["calibration"]], prior.centre)
    values[:, : len(FACTORS)] = np.exp(values[:, : len(FACTORS)])
    draws = {name: values[:, i] for i, name in enumerate(NAMES) if fit.table.on_sky or name in REFLEX}
    draws["rotation"] = _mean_rotation(fit, offsets)
    for name in POPULATIONS if fit.table.on_sky else ("outlier",):
        share, gradient = fit.likelihood.contaminants.share(name, fit.block("contaminants"))
        draws[f"{name}_share"] = np.clip(share + offsets[:, slices["contaminants"]] @ gradient, 0, 1)
    return draws


def _mean_rotation(fit: DFFit, offsets: Array) -> Array:
    """Draws of the model's mean v_φ at the halo stars' positions, positive with the disc."""
    likelihood = fit.likelihood
    terms = np.arange(3) + fit.likelihood.slices["spin"].start
    blocks = fit.replicas(1500, cut=False)

    def mean(parameters: Array) -> float:
        model = likelihood.model(parameters)
        record = np.concatenate([likelihood.record(block, model) for block in blocks], axis=1)
        sums = (record[kernel.WEIGHT] * record[kernel.AZIMUTHAL]).sum(axis=1)
        weight = np.concatenate([fit.table.weight[block.members] for block in blocks])
        return float(np.average(sums / (record[kernel.WEIGHT].sum(axis=1) + 1e-300), weights=weight))

    centre = mean(fit.best)
    gradient = [(mean(fit.best + step) - centre) / 0.01 for step in 0.01 * np.eye(likelihood.size)[terms]]
    if "rotation" in fit.settings.fixed:
        return np.zeros(len(offsets))
    return centre + offsets[:, terms] @ gradient


def _membership(fit: DFFit) -> dict[str, Array]:
    """Each star's chance of each population, in the sample's order. One with no velocity has none."""
    population = np.r_[["halo"], fit.likelihood.contaminants.population]
    chances = {}
    for name in ("halo", *POPULATIONS):
        chances[name] = np.zeros(fit.rows)
        chances[name][fit.table.row] = (population == name) @ fit.each.membership
    return chances


def _rotation_vector(fit: DFFit, s: Array, rng: np.random.Generator) -> Array:
    """Draws (S, R, 3) of the rotation about any axis, by least squares on the calibrated halo stars."""
    stars = fit.likelihood.stars
    stars = stars.select((fit.each.membership[0] > 0.5) & stars.frames.known[:, 1])
    at = stars.seen
    basis = stars.frames.basis
    position, velocity = (
        np.einsum("in,nij->nj", part, basis) for part in (stars.radius * at.radial, at.velocity)
    )
    weight = stars.weight / (fit.likelihood.axes.dispersion**2 + at.variance[1:].mean(axis=0))
    motion = fit_mean_motion(Particles(position, velocity, weight), ["rotation"])
    draws = rng.multivariate_normal(motion.coefficients, motion.covariance, DRAWS)
    return motion.vectors(draws, s)["rotation"]
