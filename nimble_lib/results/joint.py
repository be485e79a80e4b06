"""One curve of ln v_c from several fits and a rotation curve. docs/combine.md has the steps.

The posterior of the most informative fit, which holds the one prior, is multiplied by the likelihoods of the
other inputs. Every quantity is linear in a vector z: a constant, and then deviates that are unit normal
beforehand. So n quantities are a matrix (n, Z), and an error is shared by using the same deviates twice.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nimble_lib.core.calibration import SHARED, shared_prior
from nimble_lib.core.data import MassProfile, half_band
from nimble_lib.core.frames import Sun
from nimble_lib.core.rotation_curve import RotationCurve
from nimble_lib.core.speed_likelihood import SpeedLikelihood, is_slope
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array, G
from nimble_lib.estimators import estimate as rules
from nimble_lib.estimators.equation import rising_speed_squared
from nimble_lib.estimators.estimate import Estimate
from nimble_lib.estimators.priors import LEAST_TAU
from nimble_lib.results.systematics import shared_correlation, systematic_correlation

CURVE_REACH = 0.35  # in ln r: further from its rows, a curve leaves the stars' systematic error whole
FADING = 0.1  # of ln v_c for each e-fold: how fast a fit stops counting as the best one beyond its radii
# km/s: the systematic error of the Sun's V as halo stars measure it, for they drift and spin in ways that the
# model lacks. It was measured on galaxies like those of notebook 16, and on none of those that it scores.
HALO_DRIFT = 3.5
VAGUE = 100  # a table's own parameter has its prior in its likelihood, so here it gets this many of its σ


@dataclass(frozen=True)
class Tracers:
    """One fit, as it enters the combination."""

    estimate: Estimate
    method: str
    kind: str = ""  # fits of one method and kind share all their systematic error
    density: str = ""  # fits that were given the same density share the errors of its slopes
    weight: float = 1.0  # below 1 if earlier inputs hold some of its stars

    def log_vcirc(self, radius: Array) -> Array:
        """Draws (S, R), straight beyond the profile. A negative mass, as "paper" can give, is made small."""
        profile = self.estimate.profile
        vcirc = profile.circular_velocity
        least = 0.1 * np.median(vcirc[:, ~profile.extrapolated]) * (vcirc.min() <= 0)
        return np.log(np.maximum(vcirc, least)) @ SplineBasis(np.log(profile.radius))(np.log(radius)).T

    def systematic(self, radius: Array) -> Array:
        """The 1σ systematic error of ln v_c."""
        profile = self.estimate.profile
        fraction = np.nan_to_num(profile.systematic_at(profile.radius) / np.median(profile.mass, axis=0))
        return np.interp(radius, profile.radius, np.abs(fraction) / 2)

    @property
    def calibration(self) -> dict[str, Array]:
        return self.estimate.calibration[0] if self.estimate.calibration else {}

    @property
    def information(self) -> float:
        """The precision of ln v_c, summed over the constrained radii."""
        profile = self.estimate.profile
        return float(np.sum(half_band(self.log_vcirc(profile.radius[~profile.extrapolated])) ** -2.0))

    @property
    def likelihood(self) -> SpeedLikelihood:
        """The paper's method has no prior on the mass, so its draws serve, at one radius an e-fold or so."""
        if self.estimate.likelihood is not None:
            return self.estimate.likelihood
        inner, outer = self.estimate.profile.constrained
        knots = np.geomspace(inner, outer, max(2, round(np.log(outer / inner) / 0.7) + 1))
        draws = self.log_vcirc(knots)
        information = np.linalg.inv(np.cov(draws.T) + 1e-8 * np.eye(len(knots))).astype(float)
        return SpeedLikelihood(knots, information, information @ np.median(draws, axis=0))


@dataclass(frozen=True)
class Tie:
    """What shared stars measure: first × the parameter of one table − that of the other = value ± error."""

    parameter: str
    tables: tuple[int, int]
    first: float
    value: float
    error: float


class JointFit:
    """The posterior of ln v_c and of the calibrations, with its error split into statistical and systematic.

    Parameters
    ----------
    samples : sequence of Tracers
        The first gives its posterior, and the rest their likelihoods.
    curve : RotationCurve or None
    ties : sequence of Tie
        Those of a parameter that either table did not fit are ignored.
    sun : Sun
        That of the first sample.
    excess : (radius, errors)
        A further systematic error of ln v_c for each sample and then the curve, because they disagree.
    """

    def __init__(
        self,
        samples: Sequence[Tracers],
        curve: RotationCurve | None,
        ties: Sequence[Tie],
        sun: Sun,
        excess: tuple[Array, Array],
    ) -> None:
        self.samples, self.curve, self.sun = samples, curve, sun
        self.constrained = span(samples, curve)
        self.radius = rules.radii_of(rules.log_grid(*rules.reported_range(self.constrained))[::2])
        self._basis = SplineBasis(np.log(self.radius))
        self._excess = np.array([np.interp(self.radius, excess[0], each) for each in excess[1]])
        variances, axes = np.linalg.eigh(systematic_correlation(self.radius))
        modes = (axes * np.sqrt(variances.clip(0)))[:, variances > 1e-4 * variances[-1]]
        self._modes = modes / np.linalg.norm(modes, axis=1, keepdims=True)
        errors = [sample.systematic(self.radius) for sample in samples]
        away = [FADING * beyond(self.radius, sample.estimate.profile.constrained) for sample in samples]
        self._least = np.minimum(np.min(np.add(errors, away), axis=0), np.max(errors, axis=0))

        self._width = 2 * (len(samples) + 2) * (len(self.radius) + 20)  # more than can be needed
        self._blocks: dict[str, slice] = {"constant": slice(0, 1)}
        self._kind = np.full(self._width, "statistical")  # or "systematic", or "excess"
        self._precision = np.eye(self._width)  # −2 ln p = zᵀ precision z
        self._parameters: dict[str, Array] = {}  # (Z,) each
        self._seen = self._start()
        self._truth = self._seen - self._errors(0)
        for index in range(1, len(samples)):
            self._add_tracers(index)
        for tie in ties:
            one, other = (self._parameters.get(self._key(tie.parameter, table)) for table in tie.tables)
            if one is not None and other is not None:
                self._measure((tie.first * one - other)[None], np.array([tie.value]), np.array([tie.error]))
        if curve is not None:
            self._add_curve(curve)

    def estimate(self, rng: np.random.Generator) -> Estimate:
        """Draws of the statistical error. β belongs to each kind of tracer, so that of several is NaN."""
        used, first = slice(1, self._used), self.samples[0]
        covariance = np.linalg.inv(self._precision[used, used]).astype(float)
        systematic, excess = (
            covariance * (self._kind[used] == k) @ covariance for k in ("systematic", "excess")
        )
        variances, axes = np.linalg.eigh(covariance - systematic - excess)
        # The first fit's own deviates and the symmetric root: where nothing was learnt, no draw changes.
        count = len(self._deviates)
        more = rng.standard_normal((len(covariance) - self._deviates.shape[1], (count + 1) // 2)).T
        steps = np.hstack([self._deviates, np.vstack([more, -more])[:count]])
        z = steps @ (axes * np.sqrt(variances.clip(0)) @ axes.T) - covariance @ self._precision[used, 0]

        def draws(quantity: Array) -> Array:
            return quantity[..., 0] + z @ quantity[..., used].T

        def variance(quantity: Array, of: Array) -> Array:
            return np.sum(quantity[:, used] @ of * quantity[:, used], axis=1).clip(0)

        log_vcirc = draws(self._truth)
        mass = self.radius * np.exp(2 * log_vcirc) / G
        if first.method != "paper":
            falls, best = (np.diff(mass) <= 0).any(axis=1), int(log_vcirc.std(axis=0).argmin())
            mass[falls] = self.radius * rising_speed_squared(2 * rules.STEP, log_vcirc[falls], best) / G
        reach = None if self.curve is None else self.curve.constrained
        kept = 1.0 if reach is None else np.minimum(beyond(self.radius, reach) / CURVE_REACH, 1)
        error = np.maximum(np.sqrt(variance(self._truth, systematic)), kept * self._least)
        error = np.sqrt(error**2 + variance(self._truth, excess))
        share, profile = None, first.estimate.profile
        if profile.prior_share is not None:  # it falls in step with the variance
            own = np.sum(self._seen[:, self._blocks["draws"]] ** 2, axis=1)
            stars = own * (1 - np.interp(self.radius, profile.radius, profile.prior_share))
            before = np.sum(self._seen[:, used] ** 2, axis=1)
            share = np.clip((1 - stars / before) * variance(self._seen, covariance) / before, 0, 1)
        nearest = np.abs(np.log(self.radius[:, None] / profile.radius)).argmin(axis=1)
        profile = MassProfile(
            self.radius,
            mass,
            profile.beta[:, nearest] if len(self.samples) == 1 else np.full_like(mass, np.nan),
            self.constrained,
            systematic=2 * error * np.median(mass, axis=0),
            prior_share=share,
        )
        calibration = tuple(
            {
                name: draws(self._parameters[key])
                if (key := self._key(name, index)) in self._parameters
                else np.resize(alone, count)
                for name, alone in sample.calibration.items()
            }
            for index, sample in enumerate(self.samples)
        )
        diagnostics = {"knots": {"speed": self.radius[::4].tolist()}}
        return Estimate(profile, diagnostics, {"speed": log_vcirc[:, ::4]}, calibration=calibration)

    @property
    def _used(self) -> int:
        return max(block.stop for block in self._blocks.values())

    def _term(self, name: str, response: Array, kind: str = "statistical") -> Array:
        """(n, Z): quantities that respond (n, M) to the M deviates of this name, which may be new."""
        block = self._blocks.setdefault(name, slice(self._used, self._used + response.shape[1]))
        self._kind[block] = kind
        return np.pad(response, ((0, 0), (block.start, self._width - block.stop)))

    def _key(self, name: str, index: int) -> str:
        """One key for a parameter that tables share, and one each for the rest."""
        owner = self.samples[index].density if name.startswith("slope") else index
        return name if name in SHARED else f"{name} of {owner}"

    def _parameter(self, name: str, index: int, mean: float, sigma: float) -> Array:
        """(Z,). It has this prior, unless an earlier input brought it in."""
        if (key := self._key(name, index)) not in self._parameters:
            self._parameters[key] = self._term(key, np.array([[sigma]]))[0]
            self._parameters[key][0] = mean
        return self._parameters[key]

    def _start(self) -> Array:
        """Take in the first fit's draws. Return the ln v_c that its stars see, systematic error and all."""
        first, s = self.samples[0], np.log(self.radius)
        slopes = first.estimate.parameters.get("slope_deviates", np.zeros((0, 0))).T
        named = first.calibration | {f"slope {number}": row for number, row in enumerate(slopes)}
        named = {name: values for name, values in named.items() if np.ptp(values) > 0}
        values = np.column_stack([first.log_vcirc(self.radius), *named.values()])
        mean, scale = values.mean(axis=0), values.std(axis=0)
        left, sizes, right = np.linalg.svd((values - mean) / scale, full_matrices=False)
        keep, root = sizes > 1e-9 * sizes[0], np.sqrt(len(values))
        self._deviates = root * left[:, keep]
        linear = self._term("draws", scale[:, None] * right[keep].T * sizes[keep] / root)
        linear[:, 0] = mean
        self._parameters |= {self._key(name, 0): linear[len(s) + row] for row, name in enumerate(named)}
        return linear[: len(s)] + self._bends()

    def _bends(self) -> Array:
        """The first fit runs straight beyond its knots. Where others have data, its prior lets it bend."""
        first, s, step = self.samples[0], np.log(self.radius), 2 * rules.STEP
        inner, outer = np.log(first.likelihood.knots[[0, -1]])
        reach = np.log(span(self.samples[1:], self.curve))
        inward = np.maximum(s - s[:, None], 0) * (s <= inner) * (reach[0] < inner - step)
        outward = np.maximum(s[:, None] - s, 0) * (s >= outer) * (reach[1] > outer + step)
        tau = first.estimate.diagnostics.get("smoothing", {}).get("speed", LEAST_TAU["speed"])
        freer = np.clip(rules.HALO_RADII[0] / self.radius, 1, 3)  # among the disc and the bulge
        return self._term("bends", np.minimum(tau, 1) * freer * np.sqrt(step) * (inward + outward))

    def _errors(self, index: int) -> Array:
        """A fit's systematic error, of which all fits share a part, and its excess error."""
        sample = self.samples[index]
        whole = sample.systematic(self.radius)
        common = np.sqrt(shared_correlation(False)) * np.minimum(self._least, whole)
        rest = np.sqrt(whole**2 - common**2)
        return (
            self._term("common", common[:, None] * self._modes, "systematic")
            + self._term(f"{sample.method}, {sample.kind}", rest[:, None] * self._modes, "systematic")
            + self._term(f"excess {index}", self._excess[index, :, None] * self._modes, "excess")
        )

    def _add_tracers(self, index: int) -> None:
        sample = self.samples[index]
        likelihood, alone = sample.likelihood, sample.calibration
        rows = self._basis(np.log(likelihood.knots)) @ (self._truth + self._errors(index))
        responses = () if likelihood.slope_errors is None else likelihood.slope_errors.T
        for number, response in enumerate(responses):
            rows -= np.outer(response, self._parameter(f"slope {number}", index, 0, 1))
        priors = {name: (draws.mean(), VAGUE * draws.std()) for name, draws in alone.items()}
        priors |= dict(zip(SHARED, np.transpose(shared_prior(self.sun)), strict=True))
        priors |= {name: (0.0, 1.0) for name in likelihood.names if is_slope(name)}
        rows = np.vstack([rows, *(self._parameter(name, index, *priors[name]) for name in likelihood.names)])
        self._precision += sample.weight * rows.T @ likelihood.information @ rows
        self._precision[:, 0] -= sample.weight * rows.T @ likelihood.pull

    def _add_curve(self, curve: RotationCurve) -> None:
        """The curve was reduced with some speed of the Sun, and rises and falls with the true one."""
        value, error, shared, per_kms = curve.in_logarithms()
        excess = self._term("excess of the curve", self._excess[-1, :, None] * self._modes, "excess")
        rows = self._basis(np.log(curve.radius)) @ (self._truth + excess)
        rows += self._term("curve", shared.T, "systematic")
        sun = self._term("constant", np.array([self.sun.velocity[1:2]]))[0]
        if "sun_v" in self._parameters:
            sun = self._parameters["sun_v"] + self._term("drift", np.array([[HALO_DRIFT]]), "systematic")[0]
        assumed = curve.sun_speed or self.sun.velocity[1]
        self._measure(rows - np.outer(per_kms, sun), value - per_kms * assumed, error)

    def _measure(self, rows: Array, value: Array, error: Array) -> None:
        residual = (rows - self._term("constant", value[:, None])) / error[:, None]
        self._precision += residual.T @ residual


def span(samples: Sequence[Tracers], curve: RotationCurve | None) -> tuple[float, float]:
    """The least and the greatest radius that any input constrains; NaN if none does."""
    ends = [end for sample in samples for end in sample.estimate.profile.constrained]
    ends += (curve and curve.constrained) or ()
    return min(ends, default=np.nan), max(ends, default=np.nan)


def beyond(radius: Array, limits: tuple[float, float]) -> Array:
    """How many e-folds each radius lies outside a range."""
    return np.abs(np.log(radius / np.clip(radius, *limits)))
