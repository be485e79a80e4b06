"""The fit of a distribution function, a potential and a calibration to stars whose selection is unknown."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from tqdm import tqdm

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError, TooLittleInformation
from nimble_lib.core.frames import Sun
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array, G
from nimble_lib.estimators import estimate as rules
from nimble_lib.estimators.df.calibration import FACTORS, HELD, Calibration, calibration_prior, usual_slope
from nimble_lib.estimators.df.counts import counted_slopes
from nimble_lib.estimators.df.density import NO_SLOPES, DensitySlopes, measured_slopes, prior_slopes
from nimble_lib.estimators.df.draws import Block, draw_blocks
from nimble_lib.estimators.df.gaussians import Gaussians
from nimble_lib.estimators.df.laplace import Laplace
from nimble_lib.estimators.df.likelihood import DFLikelihood
from nimble_lib.estimators.df.points import HEIGHT_WEIGHTS, STRIDE
from nimble_lib.estimators.df.posterior import DFPosterior
from nimble_lib.estimators.df.screening import ROUGH_DRAWS, RoughFit, with_any_cut, with_any_scatter
from nimble_lib.estimators.df.search import TOLERANCE
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.df.velocity_cuts import VelocityCut
from nimble_lib.estimators.estimate import Settings
from nimble_lib.estimators.priors import prior_share
from nimble_lib.survey.selection import Survey

LEAST_STARS = 200
# The gain in ln L over Gaussians, less the extra parameters' number, must exceed both of these.
LEAST_GAIN = 10.0
LEAST_GAIN_PER_STAR = 0.01
# The mass counts as extrapolated where its error in ln M, or the prior's share of its variance, is larger.
WORST_ERROR = 0.35
MOST_PRIOR = 0.5
# The draws are made again, up to MOST_PASSES times, until ln of each of the FACTORS moves by less than this.
SETTLED = np.array([0.025, 0.4, 0.15])
MOST_PASSES = 5
SETTLED_SHIFT = 0.003  # and until the stars' distances, apart from their scale, move by less than this
ROUGH_TOLERANCE = 3.0  # in ln p, for the first pass
MANY_MISPLACED = 0.025  # with a larger share at wrong distances, they follow f too, and one more pass is made
RUNAWAY_SLOPE = -7.0  # d ln ρ / d ln r at the median star: no halo is so steep
REPLICAS = 32  # draws with which the model's prediction for a star is sampled
SKY_REMEDY = (
    "The Jeans equation can still give one, but it depends on which stars could have been in the table. "
    "Choose one: --survey NAME or FILE.toml if the selection is known (the density is then fitted); "
    "--complete if there is no selection at all; or --density, such as broken:-2.05,-4.47,18, if the "
    "selection is unknown. Leave --method df out."
)
PARTICLE_REMEDY = "If these are all the particles, or a fair sample of them, use --method direct."


def _has_settled(before: Calibration, after: Calibration) -> bool:
    moved = np.abs(after.anchor - before.anchor)[: len(FACTORS)]
    shift = np.std(after.stars.log_stretch - before.stars.log_stretch)
    return bool((moved < SETTLED).all() and shift < SETTLED_SHIFT)


class DFFit:
    """The potential, the f and the calibration that best explain each star's velocity, given its position.

    Making one does the fit. It raises InputError if the velocities hold no mass.

    Parameters
    ----------
    sample : Catalogue or Particles
        Stars chosen in any way that does not depend on their velocities, but for the cuts that `edges` seeks.
    sun : Sun
        The observer of a catalogue.
    settings : Settings
    start : float or dict
        The circular velocity at which the search begins, as a multiple of √3 times the stars' dispersion;
        or the "solution" in the diagnostics of an earlier fit.
    selection : Survey, optional
        Through which the stars are counted, if the density is to come from their counts.

    Attributes
    ----------
    best, mean, covariance : ndarray, (P,), (P,) and (P, P)
        The MAP estimate and the posterior of the parameters of `likelihood`.
    laplace : Laplace
        That posterior, and the one without any knowledge of the tracers' density.
    settled : bool
        Whether the calibration had stopped moving when the search ended.
    each : Evaluation
        What that model says of each of `likelihood.stars`.
    null : Gaussians
    gain : float
        How much higher ln L is than for one population of the null model.
    """

    def __init__(
        self,
        sample: Catalogue | Particles,
        sun: Sun,
        settings: Settings,
        start: float | Mapping = 1.0,
        selection: Survey | None = None,
    ) -> None:
        self.settings = settings
        self.selection = selection or Survey()
        self.rows = len(sample)
        self.table = Stars.of(sample, sun)
        self._require_stars()
        self.cut: VelocityCut | None = None
        shape = "{desc}: {n} trial models [{elapsed}]"
        with tqdm(desc="fitting f(E, L)", bar_format=shape, delay=5, leave=False, disable=None) as bar:
            converged = self._search(start, bar)
            self.each = self.likelihood.evaluate(self.best)
            self._require_halo()
            self._require_gain()
            if not converged:
                raise self._refusal("The search for the best distribution function did not settle")
            self.laplace = Laplace.at(self.posterior, self.best, self.each.scores)
        self.mean = self.laplace.with_density.mean
        self.covariance = self.laplace.with_density.covariance
        self.constrained = self._constrained()

    @property
    def density_source(self) -> str:
        """What the fit knew of the density: "none", "prior", "measured" or "counts"."""
        if self.settings.density is not None:
            return "measured"
        return self.settings.density_source if len(self.posterior.density) else "none"

    @property
    def knows_density(self) -> bool:
        """Whether the density was measured, so that even Gaussian velocities give a mass."""
        return self.settings.density is not None or self.settings.density_source == "counts"

    def mass(self, radius: Array) -> Array:
        """The 16th, 50th and 84th percentiles (3, R) of the mass in Msun, with the formal error alone."""
        design = self.likelihood.basis(np.log(radius))
        speed = self.posterior.speed
        error = np.sqrt((design @ self.covariance[speed, speed] * design).sum(axis=1))
        return radius * np.exp(2 * (design @ self.mean[speed] + np.outer([-1, 0, 1], error))) / G

    def block(self, name: str) -> Array:
        """The MAP estimate of one block of the parameters."""
        return self.best[self.likelihood.slices[name]]

    def _search(self, start: float | Mapping, bar: Any) -> bool:
        """Search in passes, and return whether the last one converged.

        A rough pass finds the calibration and the halo's stars. Each later pass makes the draws again, until
        the calibration has settled.
        """
        anchor, spread = calibration_prior(self.table, self.settings)
        if isinstance(start, Mapping):
            anchor = np.where(spread > HELD, start["calibration"], anchor)
        slope = usual_slope(self.table.radius * np.exp(anchor[0]))
        calibration = Calibration(self.table, anchor, slope)
        halo_chance = np.ones(len(self.table))
        passing = np.ones(len(self.table))
        nearer: dict[float, Array] = {}
        self.evaluations = 0
        self.settled = False

        def count() -> None:
            self.evaluations += 1
            bar.update()

        for number in range(1, MOST_PASSES + 1):
            rough = number == 1
            self.passes = number
            self.likelihood = DFLikelihood(
                calibration, self.settings, self.cut, halo_chance > 0.5, ROUGH_DRAWS if rough else 1.0, nearer
            )
            density = self._known_density(calibration, halo_chance / passing)
            self.posterior = DFPosterior(self.likelihood, self.settings, count, density)
            if isinstance(start, Mapping):
                point = self._carried_over(start)
            else:
                point = self.posterior.with_f_fitted(self.posterior.start(start))
            tolerance = ROUGH_TOLERANCE if rough else TOLERANCE
            self.best, log_posterior, converged = self.posterior.maximum(point, tolerance)
            anchor = self._screen(log_posterior) if rough else self.block("calibration")
            if self.likelihood.cut is not None:
                self.cut = self.likelihood.cut.at(self.block("cut"))
            self._slope = self._density_slope()
            start = self.solution()

            # A steeper density shortens the distances, which lowers the mass. A whole step would overshoot.
            slope += 0.7 * (self._slope - slope)
            before = calibration
            calibration = Calibration(self.table, anchor, slope)
            misplaced = self.likelihood.contaminants.share("wrong_distance", self.block("contaminants"))[0]
            # A cut is normalised for Gaussian contaminants, so they must then stay Gaussian.
            many_misplaced = misplaced > MANY_MISPLACED and self.cut is None
            least_passes = 3 if many_misplaced else 2
            if number >= least_passes and _has_settled(before, calibration):
                self.settled = True
                break
            each = self.likelihood.evaluate(self.best, summed=True)
            halo_chance = each.membership[0]
            passing = each.passed.mean
            if np.sum(halo_chance > 0.5) < LEAST_STARS / 4:
                break
            nearer = self.likelihood.nearer(self.best) if many_misplaced else {}
        return converged

    def _screen(self, log_posterior: float) -> Array:
        """Make room for any cut or scatter that the rough fit shows. Returns the next calibration."""
        rough = RoughFit(self.posterior, self.best, log_posterior)
        self.posterior, self.best, _ = with_any_cut(rough, self.settings)
        self.likelihood = self.posterior.likelihood
        self.table, anchor = with_any_scatter(self.posterior, self.best, self.settings)
        return anchor

    def _known_density(self, calibration: Calibration, halo_stars: Array) -> DensitySlopes:
        """The slopes of the density, from whichever source the settings name.

        `halo_stars` is how many stars of the halo each row stands for, before any cut on velocity.
        """
        settings = self.settings
        inner, outer = np.quantile(calibration.stars.radius, [0.001, 0.999])
        if settings.density is not None:
            return measured_slopes(settings.density, settings.slope_error, (inner, outer))
        if settings.density_source == "counts":
            scale, error_scale = np.exp(calibration.anchor[:2])
            weight = self.table.weight * halo_stars
            return counted_slopes(self.table, weight, self.selection, scale, error_scale)
        if settings.density_source == "prior" and self.table.on_sky:  # particles need not be the Milky Way's
            return prior_slopes(settings.density_prior, (inner, outer))
        return NO_SLOPES

    def solution(self) -> dict[str, list[float]]:
        """The MAP estimate by block, from which another fit can start."""
        blocks = {name: self.block(name).tolist() for name in self.likelihood.slices}
        return blocks | {"knots": self.likelihood.basis.knots.tolist()}

    def _carried_over(self, solution: Mapping) -> Array:
        """An earlier solution, on this likelihood's knots and at its calibration."""
        likelihood = self.likelihood
        blocks = dict(solution)
        blocks["speed"] = SplineBasis(solution["knots"])(likelihood.basis.knots) @ solution["speed"]
        log_f = np.reshape(solution["log_f"], (-1, likelihood.axes.shape[1]))
        earlier = (np.arange(len(log_f)) - 1) / (len(log_f) - 3)
        rows = likelihood.axes.shape[0]
        blocks["log_f"] = SplineBasis(earlier)((np.arange(rows) - 1) / (rows - 3)).dot(log_f).ravel()
        blocks["calibration"] = likelihood.calibration.anchor
        blocks["cut"] = [] if likelihood.cut is None else likelihood.cut.values
        point = np.concatenate([blocks[name] for name in likelihood.slices])
        return np.where(np.diag(self.posterior.precision) < 0.5 / HELD**2, point, self.posterior.centre)

    def _density_slope(self) -> Array:
        """d ln ρ / d ln r of the fitted f, at each star."""
        shells = self.likelihood.axes.grid[::STRIDE]
        log_density = self.likelihood.model(self.best).log_density
        return np.interp(
            self.likelihood.stars.seen.s, shells, np.gradient(HEIGHT_WEIGHTS @ log_density, shells)
        )

    def _refusal(self, reason: str) -> InputError:
        remedy = SKY_REMEDY if self.table.on_sky else PARTICLE_REMEDY
        return TooLittleInformation(f"{reason}, so the velocities alone give no mass. {remedy}")

    def _require_stars(self) -> None:
        count = self.table.weight.sum()
        moving = self.table.weight @ self.table.frames.known[:, 1]
        if count < LEAST_STARS - 0.5:
            raise self._refusal(
                f"Too few stars: there are {count:.0f}, and it takes at least {LEAST_STARS}, and often 500, "
                "to see the shape of their velocity distribution"
            )
        if moving < LEAST_STARS - 0.5:
            how_many = f"Only {moving:.0f}" if moving else "No"
            raise self._refusal(
                f"{how_many} stars have proper motions. Line-of-sight velocities alone do not tell a "
                "star's energy"
            )

    def _require_halo(self) -> None:
        mixture = self.likelihood.contaminants
        parameters = self.block("contaminants")
        if (share := mixture.share("disc", parameters)[0]) > 0.5:
            raise InputError(
                f"This sample is mostly disc: {share:.0%} of its stars rotate with it, and only halo stars "
                'can be fitted. Choose those by position or metallicity, such as --where "abs(z_gc) > 4".'
            )
        if (share := 1 - np.average(self.each.membership[0], weights=self.table.weight)) > 0.6:
            raise InputError(
                f"{share:.0%} of the stars do not move as halo stars at their stated distances would. Check "
                "the distances, the velocities' frame and the units."
            )

    def _require_gain(self) -> None:
        """Compare with Gaussians by Akaike's criterion, and refuse a fit that has run away."""
        self.null = Gaussians(self.likelihood, self.best, self.each)
        count = self.table.weight.sum()
        self.gain, freedom = self.null.loss(1)
        hessian = self.posterior.outer_hessian(self.best, self.each.scores)
        used = 1 - np.diag(np.linalg.solve(hessian, self.posterior.precision))
        own = used[: self.likelihood.slices["latitude"].stop].sum()  # the null model shares the other blocks
        self.gain_needed = float(max(own - freedom, 0) + max(LEAST_GAIN, LEAST_GAIN_PER_STAR * count))
        if not (self.knows_density or self.gain > self.gain_needed):
            raise self._refusal(
                f"The velocities of these {len(self.table):,} stars cannot be told from Gaussians: a "
                f"distribution function gains {self.gain:.0f} in ln L over them, and needs "
                f"{self.gain_needed:.0f}. Gaussians suit any potential"
            )
        slope = float(np.median(self._slope))
        if slope < RUNAWAY_SLOPE and not self.knows_density:
            if self.null.loss(2)[0] < 0:
                raise self._refusal("The stars move as two Gaussian populations, which suit any potential")
            raise InputError(
                f"The fit ran away to a potential in which these stars' density would fall as r^{slope:.0f}, "
                "which no halo's does. Check the distances and the errors, and widen --distance-scale if "
                "the distances may be further off than it allows."
            )

    def _constrained(self) -> tuple[float, float]:
        """The range of radii, around the best measured one, in which the data outweigh the priors."""
        span = rules.constrained_range(
            self.likelihood.stars.radius[self.each.membership[0] > 0.5], self.settings.knots
        )
        s = np.log(np.geomspace(*span, 200))
        error = np.diff(np.log(self.mass(np.exp(s))), axis=0)[0]
        share = self.prior_share(s)
        best = error.argmin()
        if error[best] > WORST_ERROR:
            raise self._refusal(f"The mass is uncertain by {error[best]:.0%} at best")
        edges = np.flatnonzero((error > WORST_ERROR) | (share > max(MOST_PRIOR, share[best])))
        first = edges[edges < best].max(initial=-1) + 1
        last = edges[edges > best].min(initial=len(s)) - 1
        return float(np.exp(s[first])), float(np.exp(s[last]))

    def prior_share(self, s: Array) -> Array:
        """The priors' share of the variance of the mass. A measured density counts as data."""
        speed = self.posterior.speed
        rows = self.laplace.density_rows
        precision = np.zeros_like(self.covariance) if self.knows_density else rows.T @ rows
        precision[speed, speed] += self.posterior.priors["speed"].precision
        design = self.likelihood.basis(s) @ np.eye(self.likelihood.size)[speed]
        return prior_share(design, self.covariance, precision)

    @property
    def stars_cut(self) -> float:
        """How many halo stars the model expects the velocity cut to have removed."""
        return float(self.each.membership[0] @ (1 / self.each.passed.mean - 1))

    def replicas(self, most: int, cut: bool = True) -> list[Block]:
        """Draws of what the halo's stars, or an even part of them, might have been measured to be."""
        stars = self.likelihood.stars
        counts = np.zeros(len(self.table), np.intp)
        halo = np.flatnonzero(self.each.membership[0] > 0.5)
        counts[halo[:: 1 + len(halo) // most]] = REPLICAS
        blocks = draw_blocks(stars, self.likelihood.axes, counts, replicas=True)
        if self.cut is None or not cut:
            return blocks
        return [
            block.keeping(self.cut.passes(stars.select(block.members), block.measured)) for block in blocks
        ]
