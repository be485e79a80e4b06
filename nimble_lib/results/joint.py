"""One curve of ln v_c from several samples of tracers and a rotation curve. docs/combine.md has the steps.

Everything here is a Gaussian in `a`, the values of ln v_c at one set of J knots.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nimble_lib.core.baryons import BARYON_ERROR
from nimble_lib.core.data import MassProfile, half_band
from nimble_lib.core.rotation_curve import RotationCurve
from nimble_lib.core.speed_likelihood import SpeedLikelihood
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array, G
from nimble_lib.estimators import estimate as rules
from nimble_lib.estimators.equation import rising_speed_squared
from nimble_lib.estimators.estimate import Estimate
from nimble_lib.estimators.priors import loosen, speed_prior

KNOT_STEP = 0.35  # in ln r: finer than any one fit's
FADING = 0.1  # the error of ln v_c that a fit gains for each e-fold beyond the radii that it constrains
CURVE_SCATTER = 0.005  # the least error of one row: spiral arms ripple the rotation curve


@dataclass(frozen=True)
class Tracers:
    """One fit, as it enters the combination."""

    profile: MassProfile
    likelihood: SpeedLikelihood
    density: str = ""  # fits that were given the same density share the errors of its slopes
    weight: float = 1.0  # below 1 if other inputs hold some of its stars

    def errors(self, radius: Array) -> tuple[Array, Array]:
        """The statistical and the systematic error of ln v_c, held at their last constrained values."""
        profile = self.profile
        radius = np.clip(radius, *profile.constrained)
        mass = np.maximum(np.median(profile.mass_at(radius), axis=0), 1e-30)
        systematic = 0.0 if profile.systematic is None else profile.systematic / np.median(profile.mass, 0)
        fraction = np.interp(radius, profile.radius, np.abs(systematic + 0 * profile.radius))
        return half_band(profile.mass_at(radius)) / mass / 2, fraction / 2


def likelihood_of_draws(profile: MassProfile) -> SpeedLikelihood:
    """For the paper's method, which has no prior on the mass: its draws at one radius an e-fold or so."""
    inner, outer = profile.constrained
    knots = np.geomspace(inner, outer, max(2, round(np.log(outer / inner) / 0.7) + 1))
    draws = profile.mass_at(knots)
    median = np.median(draws, axis=0)
    information = np.linalg.inv(np.cov((draws / median / 2).T) + 1e-8 * np.eye(len(knots)))
    return SpeedLikelihood(knots, information.astype(float), information @ np.log(G * median / knots) / 2)


def curve_errors(curve: RotationCurve) -> tuple[Array, Array]:
    """Each row's own error of the spherical ln v_c (N,), and the errors that rows share (3, N).

    The shared error is split into its least value and the rest. As one shape, with a bend in it, the
    smoothing would seem to measure it. The third is that of the discs' mass, in the step from the plane.
    """
    spherical = curve.spherical_speed
    scale = curve.speed / spherical**2
    own, shared = np.hypot(scale * curve.error, CURVE_SCATTER), scale * curve.systematic
    if len(np.unique(curve.radius)) > 6:  # errors that the rows' scatter belies are enlarged
        s, y = np.log(curve.radius), np.log(spherical)
        misfit = (np.polynomial.Polynomial.fit(s, y, 3, w=1 / own)(s) - y) / own
        own = own * max(1.0, np.sqrt(misfit @ misfit / (len(s) - 4)))
    baryons = BARYON_ERROR * (curve.speed**2 / spherical**2 - 1) / 2
    return own, np.array([shared.min() + 0 * shared, np.sqrt(shared**2 - shared.min() ** 2), baryons])


class JointFit:
    """The posterior of ln v_c, with its error split into a statistical and a systematic part.

    `correlation` gives that of a fit's systematic error between radii, and `shared` is that between two
    samples of one galaxy.
    """

    def __init__(
        self,
        samples: Sequence[Tracers],
        curve: RotationCurve | None,
        correlation: Callable[[Array], Array],
        shared: float,
    ) -> None:
        ranges = [sample.profile.constrained for sample in samples]
        ranges += [(curve.radius[0], curve.radius[-1])] if curve else []
        self.constrained = float(np.min(ranges)), float(np.max(ranges))
        reach = np.concatenate([self.constrained, *(sample.likelihood.knots for sample in samples)])
        count = int(np.ceil(np.log(reach.max() / reach.min()) / KNOT_STEP)) + 1
        self.basis = SplineBasis(rules.log_knots(reach.min(), reach.max(), max(count, 4)))
        self.knots = np.exp(self.basis.knots)
        self._correlation = correlation(self.knots)

        self._fraction = self._tracers_systematic(samples, self.knots)
        parts = [(self._of_tracers(samples, shared), self._covariance(self._fraction))]
        if curve is None:  # what all samples share they cannot measure, so it passes through whole
            self._solve([(parts[0][0], 0 * parts[0][1])], samples)
            self.systematic = lambda radius: self._tracers_systematic(samples, radius)
        else:
            spread = self._solve([*parts, self._of_curve(curve)], samples)
            self.systematic = lambda radius: np.sqrt(
                np.einsum("ij,jk,ik->i", design := self.basis(np.log(radius)), spread, design).clip(0)
            )

    def estimate(self, rng: np.random.Generator) -> Estimate:
        """Draws of the statistical error. β belongs to each kind of tracer, so the joint one is NaN."""
        variances, axes = np.linalg.eigh(self.covariance)
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
        steps = rng.standard_normal((rules.DRAWS // 2, len(root))) @ root
        draws = self.mean + np.concatenate([steps, -steps])
        grid = rules.log_grid(*rules.reported_range(self.constrained))
        design, shown = self.basis(grid), rules.reported(grid, self.constrained)
        best = int(np.einsum("ij,jk,ik->i", design, self.covariance, design).argmin())
        radius = rules.radii_of(grid[shown])
        mass = radius * rising_speed_squared(rules.STEP, draws @ design.T, best)[:, shown] / G
        systematic = 2 * self.systematic(radius) * np.median(mass, axis=0)
        profile = MassProfile(
            radius, mass, np.full_like(mass, np.nan), self.constrained, systematic=systematic
        )
        diagnostics = {"knots": {"speed": self.knots.tolist()}, "smoothing": {"speed": self.prior.tau}}
        return Estimate(profile, diagnostics, {"speed": draws})

    def _covariance(self, error: Array) -> Array:
        return np.outer(error, error) * self._correlation

    @staticmethod
    def _tracers_systematic(samples: Sequence[Tracers], radius: Array) -> Array:
        """A weighted mean of the samples' systematic errors, which no number of samples makes smaller."""
        statistical, systematic = np.array([sample.errors(radius) for sample in samples]).transpose(1, 0, 2)
        beyond = np.array([_beyond(radius, sample.profile.constrained) for sample in samples])
        weight = 1 / (statistical**2 + systematic**2 + (5 * FADING * beyond) ** 2)
        return np.average(systematic, axis=0, weights=weight)

    def _of_tracers(self, samples: Sequence[Tracers], shared: float) -> SpeedLikelihood:
        """Weigh the samples by all the error that they do not share, and keep only the statistical one.

        The sum of the weighted pulls scatters about H a with a covariance V, so its information is H V⁻¹ H.
        For one sample, or for equal parts of one, that is the plain product of the likelihoods.
        """
        size = len(self.knots)
        total, noise, pull = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
        slopes: dict[str, Array] = {}
        for sample in samples:
            own, error = self._on_knots(sample), sample.errors(self.knots)[1]
            apart = np.sqrt((1 - shared) * error**2 + shared * np.maximum(error - self._fraction, 0) ** 2)
            modes = np.zeros((size, 0)) if own.slope_errors is None else own.slope_errors
            dilution = np.linalg.inv(
                np.eye(size) + own.information @ (self._covariance(apart) + modes @ modes.T)
            )
            total += dilution @ own.information
            pull += dilution @ own.pull
            noise += dilution @ own.information @ dilution.T
            slopes[sample.density] = slopes.get(sample.density, 0) + dilution @ own.information @ modes
        noise += sum(response @ response.T for response in slopes.values())
        gain = total.T @ np.linalg.pinv(noise, rcond=1e-11, hermitian=True)
        return SpeedLikelihood(self.knots, (gain @ total + (gain @ total).T) / 2, gain @ pull)

    def _on_knots(self, sample: Tracers) -> SpeedLikelihood:
        own = sample.likelihood
        own = own.widened(np.diag(FADING * _beyond(own.knots, sample.profile.constrained)) ** 2)
        design, modes = self.basis(np.log(own.knots)), own.slope_errors
        return SpeedLikelihood(
            self.knots,
            sample.weight * design.T @ own.information @ design,
            sample.weight * design.T @ own.pull,
            None if modes is None else SplineBasis(np.log(own.knots))(self.basis.knots) @ modes,
        )

    def _of_curve(self, curve: RotationCurve) -> tuple[SpeedLikelihood, Array]:
        own, shared = curve_errors(curve)
        design = self.basis(np.log(curve.radius)) / own[:, None]
        modes = np.array([np.interp(self.knots, curve.radius, mode) for mode in shared])
        pull = design.T @ (np.log(curve.spherical_speed) / own)
        return SpeedLikelihood(self.knots, design.T @ design, pull), modes.T @ modes

    def _solve(self, parts: Sequence[tuple[SpeedLikelihood, Array]], samples: Sequence[Tracers]) -> Array:
        """Widen each part by its systematic covariance, multiply, and apply the prior once.

        Returns the share of the posterior's covariance that the systematic errors bring.
        """
        widened = [likelihood.widened(systematic) for likelihood, systematic in parts]
        information, pull = (
            np.sum([getattr(w, n) for w in widened], axis=0) for n in ("information", "pull")
        )
        middle = float(np.mean(np.log([sample.profile.constrained for sample in samples])))
        first = samples[0].profile
        speed = np.interp(np.exp(middle), first.radius, np.abs(np.median(first.circular_velocity, axis=0)))
        prior = speed_prior(self.basis, float(speed), middle)
        (self.prior,) = loosen([prior], prior.centre, pull - information @ prior.centre, information)
        whole = np.linalg.inv(information + self.prior.precision)
        self.mean = whole @ (pull + self.prior.precision @ self.prior.centre)
        shifts = [w.information @ part[1] @ w.information for w, part in zip(widened, parts, strict=True)]
        systematic = whole @ np.sum(shifts, axis=0) @ whole
        self.covariance = whole - systematic
        return systematic


def _beyond(radius: Array, constrained: tuple[float, float]) -> Array:
    """How many e-folds each radius lies outside a range."""
    return np.abs(np.log(radius / np.clip(radius, *constrained)))
