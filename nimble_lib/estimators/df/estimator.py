"""The fit of a distribution function and a potential to stars whose selection is unknown."""

import numpy as np
from tqdm import tqdm

from nimble_lib.core.data import Catalogue, MassProfile, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun
from nimble_lib.core.speed_likelihood import SpeedLikelihood
from nimble_lib.core.units import Array, G
from nimble_lib.estimators import equation
from nimble_lib.estimators import estimate as rules
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.gaussians import Gaussians
from nimble_lib.estimators.df.likelihood import DFLikelihood
from nimble_lib.estimators.df.motions import fit_motions, without_reflex
from nimble_lib.estimators.df.posterior import DFPosterior
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.estimate import DRAWS, STEP, Estimate, Settings
from nimble_lib.survey.patches import PATCHES, resampling_offsets, sky_patch

LEAST_STARS = 200
# The gain in ln L over Gaussians, less the extra parameters' number, must exceed both of these.
LEAST_GAIN, LEAST_GAIN_PER_STAR = 10.0, 0.01
# The mass counts as extrapolated where its error in ln M, or the prior's share of its variance, is larger.
WORST_ERROR, MOST_PRIOR = 0.35, 0.6
SKY_REMEDY = (
    "The Jeans equation can still give one, but it depends on which stars could have been in the table. "
    "Choose one: --survey NAME or FILE.toml if the selection is known (the density is then fitted); "
    "--complete if there is no selection at all; or --density, such as broken:-2.05,-4.47,18, if the "
    "selection is unknown. Leave --method df out."
)
PARTICLE_REMEDY = "If these are all the particles, or a fair sample of them, use --method direct."


class DFFit:
    """The potential and the f(E, L) that best explain each star's velocity, given its place.

    Making one does the fit. It raises InputError if the velocities hold no mass.

    Parameters
    ----------
    sample : Catalogue or Particles
        Stars chosen in any way that does not depend on their velocities.
    sun : Sun
        The observer of a catalogue.
    settings : Settings
        Its `knots`, `streaming`, `reflex` and `outliers` apply.
    start : float
        The circular speed at which the search begins, as a multiple of √3 times the stars' dispersion.

    Attributes
    ----------
    peak, covariance : ndarray, (P,) and (P, P)
        The posterior of the parameters of `likelihood`.
    gain, gain_over_two : float
        How much higher ln L is than for Gaussian velocities, and than for two populations of them.
    """

    def __init__(
        self, sample: Catalogue | Particles, sun: Sun, settings: Settings, start: float = 1.0
    ) -> None:
        self.settings, self.on_sky, self._rows = settings, isinstance(sample, Catalogue), len(sample)
        if settings.density is not None:
            raise InputError("--method df needs no density, and cannot use one. Leave out either option.")
        stars = Stars.of(sample, sun)
        self._require_stars(stars)
        radius = np.exp(stars.seen.s)
        span = rules.constrained_range(radius, settings.knots)
        wanted = ["rotation", "reflex"][: 2 if settings.reflex else int(settings.streaming)]
        self.motion = fit_motions(stars, wanted) if wanted else None
        if self.motion is not None and settings.reflex:
            stars = without_reflex(stars, self.motion)
        self.likelihood = DFLikelihood.of(stars, settings.knots)
        shape = "{desc}: {n} trial models [{elapsed}]"
        with tqdm(desc="fitting f(E, L)", bar_format=shape, delay=5, leave=False, disable=None) as bar:
            self.posterior = posterior = DFPosterior(self.likelihood, bar.update)
            self.peak, _, converged = posterior.find_peak(start)
            outer_curvature = self._survey_stars()
            self._require_gain(outer_curvature)
            if not converged:
                raise self._refusal("The search for the best distribution function did not settle")
            self.covariance = np.linalg.inv(posterior.curvature(self.peak, outer_curvature)).astype(float)
        self.constrained = self._constrained(span)

    def estimate(self, rng: np.random.Generator) -> Estimate:
        """Draws from the Gaussian at the posterior's peak. They carry the formal error alone."""
        likelihood, speed, grid = self.likelihood, self.posterior.speed, self.likelihood.axes.grid
        offsets = rng.standard_normal((DRAWS // 2, likelihood.size)) @ np.linalg.cholesky(self.covariance).T
        offsets = np.concatenate([offsets, -offsets])
        shown, log_speed = rules.reported(grid, self.constrained), self.peak[speed] + offsets[:, speed]
        log_density, log_radial, log_across = (
            value + offsets[:, :-1] @ gradient.T for value, gradient in self._moments(grid[shown])
        )
        radial, across = np.exp(log_radial - log_density), np.exp(log_across - log_density)
        log_density -= log_density[:, [np.abs(grid[shown] - likelihood.axes.share @ grid).argmin()]]
        tracer = {"density": np.exp(log_density), "sigma_r": np.sqrt(radial), "sigma_t": np.sqrt(across / 2)}
        scatter = self._patch_scatter()
        profile = MassProfile(
            rules.radii_of(grid[shown]),
            self._mass(log_speed)[:, shown],
            equation.anisotropy(radial, across),
            self.constrained,
            tracer,
            None if scatter is None else scatter[shown],
        )
        knots, prior = np.exp(likelihood.basis.knots), self.posterior.priors[0]
        diagnostics = {
            "knots": {"speed": knots.tolist()},
            "smoothing": {"speed": prior.tau},
            "gain_over_gaussians": self.gain,
            "gain_over_two_gaussians": self.gain_over_two,
            "gain_needed": self.gain_needed,
            "wild_fraction": float(np.average(self.wild, weights=likelihood.stars.weight)),
            "evaluations": self.posterior.evaluations,
        }
        chance = None
        if self.settings.outliers:
            chance = np.zeros(self._rows)
            chance[likelihood.stars.row] = self.wild
        alone = SpeedLikelihood.of_posterior(
            knots, self.peak[speed], self.covariance[speed, speed], prior.centre, prior.precision
        )
        motions = self._motions(grid[shown], rng)
        return Estimate(profile, diagnostics, {"speed": log_speed}, motions, chance, alone)

    def _refusal(self, reason: str) -> InputError:
        remedy = SKY_REMEDY if self.on_sky else PARTICLE_REMEDY
        return InputError(f"{reason}, so the velocities alone give no mass. {remedy}")

    def _require_stars(self, stars: Stars) -> None:
        count, moving = stars.weight.sum(), stars.weight @ stars.frames.known[:, 1]
        if count < LEAST_STARS - 0.5:
            raise self._refusal(
                f"Too few stars: there are {count:.0f}, and it takes at least {LEAST_STARS}, and often 500, "
                "to see the shape of their velocity distribution"
            )
        if moving < LEAST_STARS - 0.5:
            raise self._refusal(
                f"{f'Only {moving:.0f}' if moving else 'No'} stars have proper motions. Line-of-sight "
                "velocities alone do not tell a star's energy"
            )

    def _survey_stars(self) -> Array:
        """Keep each star's ln L and chance of being wild, and each patch's pull. Return the curvature."""
        stars, size = self.likelihood.stars, self.likelihood.size
        self.log_likelihood, self.wild = np.empty((2, len(stars)))
        self._patch, self._pulls = sky_patch(stars.frames.basis[:, 0]), np.zeros((PATCHES, size))
        information = np.zeros((size, size))
        for members, log_each, wild, scores in self.likelihood.per_star(self.peak):
            self.log_likelihood[members], self.wild[members] = log_each, wild
            self._pulls += (self._patch[members] == np.arange(PATCHES)[:, None]) @ scores
            information += scores.T @ scores
        return information + self.posterior.prior_curvature(self.peak)

    def _require_gain(self, curvature: Array) -> None:
        """Compare with Gaussians by Akaike's criterion. A large sample's gain is scaled from a part of it."""
        rival, weight = Gaussians(self.likelihood, self.peak), self.likelihood.stars.weight
        members = rival.members

        def gain_over(height: float) -> float:
            scale = weight.sum() / weight[members].sum()
            return float((weight[members] @ self.log_likelihood[members] - height) * scale)

        height, freedom = rival.best(1)
        self.gain = gain_over(height)
        own = len(curvature) - np.trace(np.linalg.solve(curvature, self.posterior.precision))
        self.gain_needed = float(max(own - freedom, 0) + max(LEAST_GAIN, LEAST_GAIN_PER_STAR * weight.sum()))
        if not self.gain > self.gain_needed:
            raise self._refusal(
                f"The velocities of these {len(weight):,} stars cannot be told from Gaussians: a "
                f"distribution function gains {self.gain:.0f} in ln L over them, and needs "
                f"{self.gain_needed:.0f}. Gaussians suit any potential"
            )
        self.gain_over_two = gain_over(rival.best(2)[0])

    def _constrained(self, span: tuple[float, float]) -> tuple[float, float]:
        """The radii within `span`, around the best known one, where the stars and not the prior speak."""
        s, speed = np.log(np.geomspace(span[0], span[1], 200)), self.posterior.speed
        design, covariance = self.likelihood.basis(s), self.covariance[speed, speed]
        response = design @ covariance
        variance = (response * design).sum(axis=1)
        prior_share = (response @ self.posterior.priors[0].precision * response).sum(axis=1) / variance
        best, vague = variance.argmin(), 2 * np.sqrt(variance) > WORST_ERROR
        if vague[best]:
            raise self._refusal(f"The mass is uncertain by {200 * np.sqrt(variance[best]):.0f}% at best")
        edges = np.flatnonzero(vague | (prior_share > max(MOST_PRIOR, prior_share[best])))
        first, last = edges[edges < best].max(initial=-1) + 1, edges[edges > best].min(initial=len(s)) - 1
        return float(np.exp(s[first])), float(np.exp(s[last]))

    def _mass(self, log_speed: Array) -> Array:
        """The rising mass on the grid, for ln v_c at the knots (W, K)."""
        axes = self.likelihood.axes
        pivot = int(np.searchsorted(axes.grid, axes.share @ axes.grid))
        squared = equation.rising_speed_squared(STEP, log_speed @ self.likelihood.basis(axes.grid).T, pivot)
        return np.exp(axes.grid) * squared / G

    def _moments(self, s: Array) -> list[tuple[Array, Array]]:
        """ln ρ, ln ρ⟨v_r²⟩ and ln ρ⟨v_t²⟩ at s, and their gradients, at the latitude of the sphere's mean."""
        axes, moments = self.likelihood.axes, []
        speed, across, weight = axes.velocity_nodes()
        for factor in (1.0, speed**2 - across**2, across**2):
            points = axes.points(s[:, None], np.zeros(1, int), speed, across, np.log(weight * factor))
            points[..., kernel.LATITUDE] = 0
            moments.append(self.likelihood.integrate(points, self.peak))
        return moments

    def _patch_scatter(self) -> Array | None:
        """The scatter of the mass on the grid when whole patches of sky are resampled."""
        filled, speed = np.bincount(self._patch, minlength=PATCHES) > 0, self.posterior.speed
        if filled.sum() < 4:
            return None
        offsets, centre = (
            resampling_offsets(self._pulls @ self.covariance[:, speed], filled),
            self.peak[speed],
        )
        return np.linalg.norm(self._mass(centre + offsets) - self._mass(centre - offsets), axis=0) / 2

    def _motions(self, s: Array, rng: np.random.Generator) -> dict[str, Array]:
        if (motion := self.motion) is None:
            return {}
        draws = rng.multivariate_normal(motion.coefficients, motion.covariance, DRAWS, method="cholesky")
        wanted = {"rotation": self.settings.streaming, "reflex": self.settings.reflex}
        return {name: vectors for name, vectors in motion.vectors(draws, s).items() if wanted[name]}
