"""The fit of a sky catalogue: find the peak, choose the smoothing, sample, and collect the profiles."""

from dataclasses import replace

import numpy as np

from nimble_lib.core.data import Catalogue, MassProfile, half_band
from nimble_lib.core.errors import InputError
from nimble_lib.core.speed_likelihood import SpeedLikelihood
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import (
    DRAWS,
    STEP,
    Estimate,
    Settings,
    constrained_range,
    radii_of,
    reported,
)
from nimble_lib.estimators.jeans import peak
from nimble_lib.estimators.jeans.halo_model import Halo, HaloModel
from nimble_lib.estimators.jeans.likelihood import Likelihood
from nimble_lib.estimators.jeans.sampler import Chain, Checkpoint, sample
from nimble_lib.estimators.priors import joint, loosen
from nimble_lib.survey.patches import PATCHES, resampling_offsets
from nimble_lib.survey.selection import Survey

BATCH = 256  # models tabulated at once
SCORE_STEP = 0.003  # of a parameter's prior spread, or of 1 if that is less


class Deconvolution:
    """The posterior of one catalogue under one model. Call `find_peak`, `sample` and `estimate` in turn.

    Parameters
    ----------
    catalogue : Catalogue
    survey : Survey
        With a density in `settings`, only its Sun is used.
    settings : Settings
    """

    def __init__(self, catalogue: Catalogue, survey: Survey, settings: Settings) -> None:
        self.settings = settings
        self.likelihood = Likelihood(catalogue, survey, settings)
        self.constrained = constrained_range(self.likelihood.radius, settings.knots)
        if self.likelihood.selection is not None and not self.likelihood.selection(0.1).any():
            raise InputError("The survey selects no part of the sky that holds stars. Check the survey file.")
        grid, radius, outliers = self.likelihood.grid, self.likelihood.radius, self.likelihood.outliers
        too_precise = outliers is not None and bool(outliers.too_precise.any())
        self.model = HaloModel(settings, grid, radius, self._typical_speed(), too_precise)
        self.priors = self.model.priors
        self.start, self._precision = joint(self.priors)
        self.peak, self.curvature = self.start, self._precision

    def log_posterior(self, parameters: Array, slope_shift: Array | None = None) -> Array:
        """ln L + ln prior of parameters (W, P)."""
        batches = np.split(parameters, range(BATCH, len(parameters), BATCH))
        fit = np.concatenate([self.likelihood(self.model.halo(batch, slope_shift)) for batch in batches])
        offset = parameters - self.start
        cost = ((offset @ self._precision) * offset).sum(axis=1) + (self.model.falls(parameters) ** 2).sum(1)
        return np.nan_to_num(fit, nan=-np.inf, neginf=-np.inf) - cost / 2

    def find_peak(self) -> Halo:
        """Maximize, let the evidence loosen the splines, and finish with the true Hessian."""
        point, curvature = peak.maximize_posterior(self.log_posterior, self._outer_curvature, self.start)
        if any(prior.adaptive for prior in self.priors):
            slope = peak.gradient(self.log_posterior, point, peak.whitening(curvature))
            pull, information = slope + self._precision @ (point - self.start), curvature - self._precision
            self.priors = loosen(self.model.priors, point, pull, information)
            self._precision = joint(self.priors)[1]
            point, curvature = peak.maximize_posterior(self.log_posterior, self._outer_curvature, point)
        self.peak, self.curvature = peak.polish(self.log_posterior, point, curvature, self._precision / 4)
        return self.model.halo(self.peak[None])

    def sample(self, rng: np.random.Generator, checkpoint: Checkpoint | None = None) -> Chain:
        return sample(self.log_posterior, self.peak, self.curvature, rng, checkpoint)

    def estimate(self, chain: Chain, rng: np.random.Generator) -> Estimate:
        """The chain's profiles, with the errors of a given density's slopes added."""
        flat = chain.samples.reshape(-1, len(self.peak))
        fitted = flat[np.sort(rng.permutation(len(flat))[:DRAWS])]
        draws, shifts, response = fitted, None, None
        if self.settings.density is not None:
            response = self._slope_response()
            shifts = self.settings.slope_error * rng.standard_normal((len(draws), len(response)))
            draws = fitted + shifts @ response
        halo, shown = self.model.halo(draws, shifts), reported(self.model.grid, self.constrained)
        log_density = halo.log_density if self.settings.density else self.likelihood.scaled_density(halo)
        tracer = {
            "density": np.exp(log_density[:, shown]),
            "sigma_r": np.sqrt(halo.radial_variance[:, shown]),
            "sigma_t": np.sqrt(halo.tangential_variance[:, shown]),
        }
        radius, scatter = radii_of(self.model.grid[shown]), self._patch_scatter()
        profile = MassProfile(
            radius,
            halo.mass[:, shown],
            halo.beta[:, shown],
            self.constrained,
            tracer,
            None if scatter is None else scatter[shown],
            None if response is None else half_band(self.model.halo(fitted).mass[:, shown]),
        )
        diagnostics = {
            "effective_samples": chain.effective_samples,
            "autocorrelation_time": len(flat) / max(chain.effective_samples, 1),
            "acceptance": chain.acceptance,
            "evaluations": chain.evaluations,
            "knots": {name: np.exp(basis.knots).tolist() for name, basis in self.model.bases.items()},
            "smoothing": {prior.name: prior.tau for prior in self.priors if np.isfinite(prior.tau)},
        }
        parameters = {name: draws[:, part] for name, part in self.model.slices.items()}
        motions = {name: vector[..., shown].transpose(0, 2, 1) for name, vector in halo.motions.items()}
        chance, likelihood = self._outlier_probability(fitted), self._speed_likelihood(fitted, response)
        return Estimate(profile, diagnostics, parameters, motions, chance, likelihood)

    def _typical_speed(self) -> float:
        """A robust one-dimensional dispersion, to start from."""
        frames = self.likelihood.frames.select(slice(None, None, 1 + len(self.likelihood.radius) // 5000))
        velocity = frames.placed(frames.modulus).velocity.T
        along = frames.known[:, 0].sum() >= 10
        speeds = np.abs(velocity[frames.known[:, 0], 0] if along else velocity[frames.known])
        return max(1.48 * float(np.median(speeds)), 1.0) if len(speeds) else 100.0

    def _probes(self, point: Array) -> tuple[Array, Halo]:
        """Small steps along each parameter, and the halos at the point and at each step."""
        spread = np.concatenate([np.broadcast_to(prior.spread, prior.centre.shape) for prior in self.priors])
        steps = SCORE_STEP * np.where(spread > 50, spread, 1.0)
        return steps, self.model.halo(np.vstack([point, point + np.diag(steps)]))

    def _outer_curvature(self, point: Array) -> Array:
        """The stars' scores, multiplied out: the Fisher information of a right model, and never negative."""
        steps, halo = self._probes(point)
        each, information = self.likelihood.per_star(halo), np.zeros_like(self._precision)
        for part in np.split(each, range(50_000, each.shape[1], 50_000), axis=1):
            scores = np.nan_to_num(part[1:] - part[0], posinf=0, neginf=0) / steps[:, None]
            information += scores @ scores.T
        falls = self.model.falls(np.vstack([point, point + np.diag(steps)]))
        resistance = (falls[1:] - falls[0]) / steps[:, None]
        return information + resistance @ resistance.T + self._precision

    def _patch_scatter(self) -> Array | None:
        """The scatter of the mass on the grid when whole patches of sky are resampled."""
        likelihood = self.likelihood
        filled = np.bincount(likelihood.patch, minlength=PATCHES) > 0
        if filled.sum() < 4:
            return None
        axes = peak.PROBE * peak.whitening(self.curvature)
        sums, masses = [], []
        for side in (axes, -axes):
            halo = self.model.halo(self.peak + side)
            total = np.array(
                [np.bincount(likelihood.patch, row, PATCHES) for row in likelihood.per_star(halo)]
            )
            if (
                likelihood.selection is not None
            ):  # less what the patch is expected to add, given where it looks
                volume = STEP * likelihood.selection.by_patch(likelihood.modulus_error)
                density = np.exp(likelihood.scaled_density(halo))
                share = (
                    density if halo.log_odds is None else density * (1 + np.exp(halo.log_odds))
                ) @ volume.T
                total -= len(likelihood.radius) * share / share.sum(axis=1, keepdims=True)
            sums.append(total)
            masses.append(halo.mass)
        pulls = resampling_offsets((sums[0] - sums[1]).T / (2 * peak.PROBE), filled)
        return np.linalg.norm(pulls @ (masses[0] - masses[1]) / (2 * peak.PROBE), axis=0)

    def _slope_response(self) -> Array:
        """(slopes, P): how the peak moves with each slope of a given density. Each draw moves likewise.

        The slopes are not sampled with the rest, because velocities would then seem to measure them.
        """
        assert self.settings.density is not None
        count, nudge = len(self.settings.density.slope_modes(np.ones(1))), 0.02
        axes = peak.whitening(self.curvature)

        def slope(shift: Array) -> Array:
            return peak.gradient(lambda points: self.log_posterior(points, shift[None]), self.peak, axes)

        change = np.array([slope(shift) - slope(-shift) for shift in nudge * np.eye(count)]) / (2 * nudge)
        return np.asarray(np.linalg.solve(self.curvature, change.T).T, float)

    def _speed_likelihood(self, draws: Array, response: Array | None) -> SpeedLikelihood | None:
        """The covariance is the peak's: noise in the chain's would pass for what the stars know."""
        if (part := self.model.slices.get("speed")) is None:
            return None
        prior = next(prior for prior in self.priors if prior.name == "speed")
        likelihood = SpeedLikelihood.of_posterior(
            np.exp(self.model.bases["speed"].knots),
            np.median(draws[:, part], axis=0),
            np.linalg.inv(self.curvature)[part, part].astype(float),
            prior.centre,
            prior.precision,
        )
        if response is None:
            return likelihood
        return replace(likelihood, slope_errors=self.settings.slope_error * response[:, part].T)

    def _outlier_probability(self, draws: Array) -> Array | None:
        """Each star's chance of being an outlier, averaged over some draws, in the catalogue's order."""
        if not self.settings.outliers:
            return None
        chance, some = np.zeros(len(self.likelihood.radius)), draws[:: max(1, len(draws) // 40)]
        for draw in some:
            halo = self.model.halo(draw[None])
            tracer = self.likelihood.per_star(halo, as_tracers=True)[0] - self.likelihood.per_star(halo)[0]
            chance[self.likelihood.order] -= np.expm1(np.minimum(tracer, 0)) / len(some)
        return np.clip(chance, 0, 1)
