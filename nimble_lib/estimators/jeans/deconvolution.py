"""The fit of a sky catalogue: its MAP estimate and smoothing, its chain, and the profiles."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from nimble_lib.core.calibration import SUN_ERROR
from nimble_lib.core.data import Catalogue, MassProfile, half_band
from nimble_lib.core.errors import InputError
from nimble_lib.core.released import renamed_attribute
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import DRAWS, Estimate, Settings, constrained_range, radii_of, reported
from nimble_lib.estimators.jeans import sampler
from nimble_lib.estimators.jeans.halo_model import Halo, HaloModel, check_settings, where_stars_decide
from nimble_lib.estimators.jeans.likelihood import Likelihood
from nimble_lib.estimators.jeans.sampler import Chain, Checkpoint
from nimble_lib.estimators.priors import SLOPE_PRIOR, joint, loosen
from nimble_lib.survey.patches import PATCHES, resampling_offsets
from nimble_lib.survey.selection import Survey

if TYPE_CHECKING:
    from nimble_lib.core.speed_likelihood import SpeedLikelihood

BATCH = 256  # models tabulated at once
SCORE_STEP = 0.003  # of a parameter's prior spread, or of 1 if that is less
# With more stars, the posterior's Gaussian at its maximum stands in for a chain: tests compare the two.
MOST_SAMPLED = 100_000
CALIBRATION_STARS = 20_000  # enough to measure how the mass follows the calibration


def recalibrated(stars: Catalogue, survey: Survey, scale: float, boost: Array) -> tuple[Catalogue, Survey]:
    """The same magnitudes, with the distances multiplied by `scale` and the Sun faster by `boost` (3,)."""
    shift = 5 * np.log10(scale)
    sun = replace(survey.sun, velocity=tuple(survey.sun.velocity + boost))
    survey = replace(survey, absolute_magnitude=(survey.absolute_magnitude or 0.0) - shift, sun=sun)
    return replace(stars, distance_modulus=stars.distance_modulus + shift), survey


class Deconvolution:
    """The posterior of one catalogue under one model. Call `find_map`, `sample` and `estimate` in turn.

    Parameters
    ----------
    catalogue : Catalogue
    survey : Survey
        With a density in `settings`, only its Sun is used.
    settings : Settings
    """

    __getattr__ = renamed_attribute

    def __init__(self, catalogue: Catalogue, survey: Survey, settings: Settings) -> None:
        check_settings(settings)
        catalogue, survey = recalibrated(catalogue, survey, settings.distance_scale[0], np.zeros(3))
        self.settings = settings
        self._survey = survey
        self.likelihood = Likelihood(catalogue, survey, settings)
        self._some = catalogue.select(self.likelihood.order[:: 1 + len(catalogue) // CALIBRATION_STARS])
        self.constrained = constrained_range(self.likelihood.radius, settings.knots)
        if self.likelihood.selection is not None and not self.likelihood.selection(0.1).any():
            raise InputError("The survey selects no part of the sky that holds stars. Check the survey file.")
        grid = self.likelihood.grid
        radius = self.likelihood.radius
        outliers = self.likelihood.outliers
        too_precise = outliers is not None and bool(outliers.too_precise.any())
        self.model = HaloModel(settings, grid, radius, self._typical_speed(), too_precise)
        self.priors = self.model.priors
        self.start, self._prior = joint(self.priors)
        self.map_estimate = self.start
        self.precision = self._prior

    def log_posterior(self, parameters: Array, slope_shift: Array | None = None) -> Array:
        """ln L + ln prior of parameters (W, P)."""
        batches = np.split(parameters, range(BATCH, len(parameters), BATCH))
        fit = np.concatenate([self.likelihood(self.model.halo(batch, slope_shift)) for batch in batches])
        offset = parameters - self.start
        cost = ((offset @ self._prior) * offset).sum(axis=1) + (self.model.falls(parameters) ** 2).sum(1)
        return np.nan_to_num(fit, nan=-np.inf, neginf=-np.inf) - cost / 2

    def find_map(self) -> Halo:
        """Find the MAP estimate, with the splines' smoothing chosen by empirical Bayes, and its Hessian."""
        search = partial(sampler.maximize_posterior, self.log_posterior, self._fisher_information)
        self.map_estimate, self.precision = search(self.start)
        if any(prior.adaptive for prior in self.priors):
            gradient = self._gradient(self.log_posterior) + self._prior @ (self.map_estimate - self.start)
            self.priors = loosen(self.model.priors, self.map_estimate, gradient, self.precision - self._prior)
            self._prior = joint(self.priors)[1]
            self.map_estimate, self.precision = search(self.map_estimate)
        self.map_estimate, self.precision = sampler.polish(
            self.log_posterior, self.map_estimate, self.precision, self._prior / 4
        )
        return self.model.halo(self.map_estimate[None])

    def sample(self, rng: np.random.Generator, checkpoint: Checkpoint | None = None) -> Chain:
        if len(self.likelihood.radius) > MOST_SAMPLED:
            root = sampler.whitening(self.precision)
            draws = self.map_estimate + rng.standard_normal((DRAWS, len(root))) @ root
            return Chain(draws[None], DRAWS, 1.0, 0)
        return sampler.sample(self.log_posterior, self.map_estimate, self.precision, rng, checkpoint)

    def estimate(self, chain: Chain, rng: np.random.Generator, calibration: bool = True) -> Estimate:
        """The chain's profiles, whose draws hold a given density's errors.

        With `calibration`, the profile's `systematic` is the error from the distance scale and the Sun.
        """
        flat = chain.samples.reshape(-1, len(self.map_estimate))
        fitted = flat[np.sort(rng.permutation(len(flat))[:DRAWS])]
        draws = fitted
        shifts = None
        response = None
        parameters = {}
        if self.settings.density is not None:
            response = self._slope_response(len(self.settings.density.slope_modes(np.ones(1))))
            parameters["slope_deviates"] = rng.standard_normal((len(draws), len(response)))
            shifts = self.settings.slope_error * parameters["slope_deviates"]
            draws = fitted + shifts @ response
        halo = self.model.halo(draws, shifts)
        shown = reported(self.model.grid, self.constrained)
        log_density = halo.log_density if self.settings.density else self.likelihood.scaled_density(halo)
        tracer = {
            "density": np.exp(log_density[:, shown]),
            "sigma_r": np.sqrt(halo.radial_variance[:, shown]),
            "sigma_t": np.sqrt(halo.tangential_variance[:, shown]),
        }
        s = self.model.grid[shown]
        scatter = self._jackknife()
        profile = MassProfile(
            radii_of(s),
            halo.mass[:, shown],
            halo.beta[:, shown],
            self.constrained,
            tracer,
            patch_scatter=None if scatter is None else scatter[shown],
            formal_error=None if response is None else half_band(self.model.halo(fitted).mass[:, shown]),
            systematic=self._calibration_error()[shown] if calibration else None,
        )
        diagnostics = {
            "effective_samples": chain.effective_samples,
            "autocorrelation_time": len(flat) / max(chain.effective_samples, 1),
            "acceptance": chain.acceptance,
            "evaluations": chain.evaluations,
            "knots": {name: np.exp(basis.knots).tolist() for name, basis in self.model.bases.items()},
            "smoothing": {prior.name: prior.tau for prior in self.priors if np.isfinite(prior.tau)},
        }
        likelihood = None
        if "speed" in self.model.slices:
            share, constrained = where_stars_decide(
                self.model.bases["speed"], self._speed_covariance(), self.priors[0], s, self.constrained
            )
            profile = replace(profile, constrained=constrained, prior_share=share)
            likelihood = self._speed_likelihood(fitted, response)
            diagnostics["priors"] = {"slope": [*(self.settings.slope_prior or SLOPE_PRIOR)]}
        parameters |= {name: draws[:, part] for name, part in self.model.slices.items()}
        motions = {name: vector[..., shown].transpose(0, 2, 1) for name, vector in halo.motions.items()}
        return Estimate(profile, diagnostics, parameters, motions, self._outlier_chance(fitted), likelihood)

    def _speed_covariance(self) -> Array:
        """It is the Hessian's, because noise in the chain's would pass for what the stars know."""
        speed = self.model.slices["speed"]
        return np.linalg.inv(self.precision)[speed, speed].astype(float)

    def _speed_likelihood(self, draws: Array, slope_response: Array | None) -> "SpeedLikelihood":
        """What the stars say of ln v_c without its prior, which is what a joint fit multiplies."""
        from nimble_lib.core.speed_likelihood import SpeedLikelihood  # the paper's method never loads it

        speed = self.model.slices["speed"]
        prior = self.priors[0]
        likelihood = SpeedLikelihood.of_posterior(
            np.exp(self.model.bases["speed"].knots),
            np.median(draws[:, speed], axis=0),
            self._speed_covariance(),
            prior.centre,
            prior.precision,
        )
        if slope_response is None:
            return likelihood
        return replace(likelihood, slope_errors=self.settings.slope_error * slope_response[:, speed].T)

    def _typical_speed(self) -> float:
        """A robust one-dimensional dispersion, to start from."""
        frames = self.likelihood.frames.select(slice(None, None, 1 + len(self.likelihood.radius) // 5000))
        velocity = frames.placed(frames.modulus).velocity.T
        along = frames.known[:, 0].sum() >= 10
        speeds = np.abs(velocity[frames.known[:, 0], 0] if along else velocity[frames.known])
        return max(1.48 * float(np.median(speeds)), 1.0) if len(speeds) else 100.0

    def _fisher_information(self, point: Array) -> Array:
        """The stars' scores, multiplied out, and the priors. Unlike the Hessian, it is never indefinite."""
        spread = np.concatenate([np.broadcast_to(prior.spread, prior.centre.shape) for prior in self.priors])
        steps = SCORE_STEP * np.where(spread > 50, spread, 1.0)
        points = np.vstack([point, point + np.diag(steps)])
        information = self._prior.copy()
        each = self.likelihood.per_star(self.model.halo(points))
        each -= each[0].copy()  # before the weights, which would round away the differences
        each *= np.sqrt(self.likelihood.weight, dtype=np.float32)
        parts: list[np.ndarray] = np.split(each, range(50_000, each.shape[1], 50_000), axis=1)
        for part in (*parts, self.model.falls(points)):
            scores = np.nan_to_num(part[1:] - part[0], posinf=0, neginf=0) / steps[:, None]
            information += scores @ scores.T
        return information

    def _gradient(self, function: sampler.LogDensity) -> Array:
        return sampler.gradient(function, self.map_estimate, sampler.whitening(self.precision))

    def _mass_scatter(self, forces: Array) -> Array:
        """The 1σ of the mass on the grid, if each of `forces` (K, P) is a 1σ of the gradient. Linearised."""
        moves = 0.1 * np.linalg.solve(self.precision, forces.T).T
        up = self.model.halo(self.map_estimate + moves).mass
        down = self.model.halo(self.map_estimate - moves).mass
        return np.linalg.norm(up - down, axis=0) / 0.2

    def _jackknife(self) -> Array | None:
        """The scatter of the mass when whole patches of sky are resampled."""
        likelihood = self.likelihood
        if (filled := np.bincount(likelihood.patch, minlength=PATCHES) > 0).sum() < 4:
            return None

        def by_patch(points: Array) -> Array:
            halo = self.model.halo(points)
            each = likelihood.per_star(halo) * likelihood.weight
            sums = np.array([np.bincount(likelihood.patch, row, PATCHES) for row in each], float)
            if likelihood.selection is None:
                return sums
            odds = 0 if halo.log_odds is None else np.exp(halo.log_odds)
            volume = likelihood.selection.by_patch(likelihood.modulus_error)
            expected = np.exp(likelihood.scaled_density(halo)) * (1 + odds) @ volume.T
            return sums - likelihood.weight.sum() * expected / expected.sum(axis=1, keepdims=True)

        return self._mass_scatter(resampling_offsets(self._gradient(by_patch).T, filled))

    def _calibration_error(self) -> Array:
        """The 1σ error of the mass from the distance scale and the Sun's velocity."""
        mean, sigma = self.settings.distance_scale
        step = 0.1  # of each prior's σ

        def force(change: Array) -> Array:
            stars, survey = recalibrated(self._some, self._survey, 1 + change[0], change[1:])
            likelihood = Likelihood(stars, survey, self.settings, grid=self.model.grid)
            return self._gradient(lambda points: likelihood(self.model.halo(points)))

        changes = step * np.diag([sigma / mean, *(self.settings.sun_error or SUN_ERROR)])
        forces = [force(change) for change in changes] - force(np.zeros(4))
        return self._mass_scatter(forces / step * len(self.likelihood.radius) / len(self._some))

    def _slope_response(self, slopes: int) -> Array:
        """(slopes, P): how the MAP estimate moves with each slope of a given density. Each draw moves so.

        The slopes are not sampled with the rest, because velocities would then seem to measure them.
        """
        nudges = 0.02 * np.concatenate([np.eye(slopes), -np.eye(slopes)])[:, None]
        forces = np.array([self._gradient(partial(self.log_posterior, slope_shift=one)) for one in nudges])
        return np.linalg.solve(self.precision, (forces[:slopes] - forces[slopes:]).T / 0.04).T.astype(float)

    def _outlier_chance(self, draws: Array) -> Array | None:
        """Each star's chance of being an outlier, averaged over some draws, in the catalogue's order."""
        if not self.settings.outliers:
            return None
        chance = np.zeros(len(self.likelihood.radius))
        some = draws[:: max(1, len(draws) // 40)]
        for draw in some:
            halo = self.model.halo(draw[None])
            tracer = self.likelihood.per_star(halo, as_tracers=True)[0] - self.likelihood.per_star(halo)[0]
            chance[self.likelihood.order] -= np.expm1(np.minimum(tracer, 0)) / len(some)
        return np.clip(chance, 0, 1)
