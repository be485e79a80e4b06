"""One curve of ln v_c from several fits, rotation curves and masses. docs/combine.md has the steps.

The posterior of the most informative fit, which holds the one prior, is multiplied by the likelihoods of the
other inputs. Every quantity is linear in a vector z, which holds a constant and then deviates that are unit
normal beforehand. So n quantities are a matrix (n, Z), and two inputs share an error by using the same
deviates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nimble_lib.core.calibration import SHARED, SUN_ERROR, shared_prior
from nimble_lib.core.data import MassProfile
from nimble_lib.core.frames import Sun
from nimble_lib.core.speed_likelihood import is_slope
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array, G
from nimble_lib.estimators import estimate as rules
from nimble_lib.estimators.equation import rising_speed_squared
from nimble_lib.estimators.estimate import Estimate
from nimble_lib.estimators.priors import LEAST_TAU
from nimble_lib.results.evidence import Measured, beyond
from nimble_lib.results.systematics import shared_correlation, systematic_correlation
from nimble_lib.results.total_uncertainty import correlation_modes
from nimble_lib.results.tracers import Tracers

# In ln r. Further than this from its rows, a curve or a mass does not reduce the stars' systematic error.
EVIDENCE_REACH = 0.35
FADING = 0.1  # of ln v_c for each e-fold: how fast a fit stops counting as the best one beyond its radii
# km/s: the systematic error of the Sun's V as halo stars measure it, for they drift and spin in ways that the
# model lacks. It was measured on galaxies like those of notebook 16, and on none of those that it scores.
HALO_DRIFT = 3.5
# Between the systematic errors of two rotation curves. It is assumed: most curves share Gaia's astrometry,
# and the asymmetries of one disc.
CURVE_CORRELATION = 0.5
VAGUE = 100  # a table's own parameter has its prior in its likelihood, so here it gets this many of its σ


@dataclass(frozen=True)
class Tie:
    """What shared stars measure: first × the parameter of one table − that of the other = value ± error."""

    parameter: str
    tables: tuple[int, int]
    first: float
    value: float
    error: float


@dataclass(frozen=True)
class SunPrior:
    """The Sun that a joint fit assumes, and the 1σ of its velocity's components in km/s."""

    sun: Sun
    error: tuple[float, ...] = SUN_ERROR

    def speed(self, calibrations: Sequence[dict[str, Array]]) -> tuple[float, float, float]:
        """The Sun's V in the first table that fitted it, and its statistical and systematic errors.

        The halo's drift misleads the fit only as far as the stars, and not the prior, decide V.
        """
        for table in calibrations:
            if np.ptp(table.get("sun_v", 0.0)) > 0:
                error = float(table["sun_v"].std())
                stars_share = 1 - (error / max(self.error[1], error)) ** 2
                return float(table["sun_v"].mean()), error, HALO_DRIFT * stars_share
        return self.sun.velocity[1], 0.0, 0.0

    def assumed_by(self, curve: Measured) -> float:
        """The V with which a curve was reduced."""
        return curve.sun_speed or self.sun.velocity[1]


class JointFit:
    """The posterior of ln v_c and of the calibrations, with its error split into statistical and systematic.

    Parameters
    ----------
    samples : sequence of Tracers
        The first gives its posterior, and the rest their likelihoods.
    evidence : sequence of Measured
    ties : sequence of Tie
        Those of a parameter that either table did not fit are ignored.
    sun : SunPrior
    excess : (radius, errors)
        A further systematic error of ln v_c for each sample and then each of `evidence`, as they disagree.

    Attributes
    ----------
    correlation : ndarray, shape (R, R)
        Of the systematic error, between the radii of the profile.
    """

    def __init__(
        self,
        samples: Sequence[Tracers],
        evidence: Sequence[Measured],
        ties: Sequence[Tie],
        sun: SunPrior,
        excess: tuple[Array, Array],
    ) -> None:
        self.samples = samples
        self.evidence = evidence
        self.sun = sun
        self.constrained = span(samples, evidence)
        self.radius = rules.radii_of(rules.log_grid(*rules.reported_range(self.constrained))[::2])
        self._basis = SplineBasis(np.log(self.radius))
        self._excess = np.array([np.interp(self.radius, excess[0], each) for each in excess[1]])
        self._modes = correlation_modes(systematic_correlation(self.radius)).T
        errors = [sample.systematic(self.radius) for sample in samples]
        away = [FADING * beyond(self.radius, sample.estimate.profile.constrained) for sample in samples]
        self._least = np.minimum(np.min(np.add(errors, away), axis=0), np.max(errors, axis=0))

        inputs = len(samples) + len(evidence)
        self._width = 2 * (inputs + 2) * (len(self.radius) + 20)  # more than can be needed
        self._blocks: dict[str, slice] = {"constant": slice(0, 1)}
        self._kind = np.full(self._width, "statistical")  # or "systematic", or "excess"
        self._precision = np.eye(self._width)  # −2 ln p = zᵀ precision z
        self._parameters: dict[str, Array] = {}  # (Z,) each
        self._seen = self._start()
        self._truth = self._seen - self._errors(0)
        for index in range(1, len(samples)):
            self._add_tracers(index)
        for tie in ties:
            self._add_tie(tie)
        for index, measured in enumerate(evidence, len(samples)):
            self._add_evidence(index, measured)

        self._free = slice(1, self._used)
        self._covariance = np.linalg.inv(self._precision[self._free, self._free]).astype(float)
        systematic = self._systematic_covariance()
        self._systematic = np.sqrt(np.diag(systematic))
        self.correlation = systematic / np.outer(self._systematic, self._systematic)

    def estimate(self, rng: np.random.Generator) -> Estimate:
        """Draws of the statistical error. β belongs to each kind of tracer, so that of several is NaN."""
        z = self._draw_deviates(rng)

        def draws(quantity: Array) -> Array:
            return quantity[..., 0] + z @ quantity[..., self._free].T

        log_vcirc = draws(self._truth)
        calibration = []
        for index, sample in enumerate(self.samples):
            table = {}
            for name, alone in sample.calibration.items():
                updated = self._parameters.get(self._key(name, index))
                table[name] = np.resize(alone, len(z)) if updated is None else draws(updated)
            calibration.append(table)
        diagnostics = {"knots": {"speed": self.radius[::4].tolist()}}
        parameters = {"speed": log_vcirc[:, ::4]}
        return Estimate(self._profile(log_vcirc), diagnostics, parameters, calibration=tuple(calibration))

    def _draw_deviates(self, rng: np.random.Generator) -> Array:
        """(S, Z − 1). With the first fit's own deviates and the symmetric root, only new data move a draw."""
        variances, axes = np.linalg.eigh(self._covariance_from("statistical"))
        count, own = self._deviates.shape
        more = rng.standard_normal((len(variances) - own, (count + 1) // 2)).T
        steps = np.hstack([self._deviates, np.vstack([more, -more])[:count]])
        mean = -self._covariance @ self._precision[self._free, 0]
        return mean + steps @ (axes * np.sqrt(variances.clip(0)) @ axes.T)

    def _covariance_from(self, kind: str) -> Array:
        """The part of the deviates' posterior covariance that errors of one kind cause."""
        if kind == "statistical":
            return self._covariance - self._covariance_from("systematic") - self._covariance_from("excess")
        causes = self._covariance[:, self._kind[self._free] == kind]
        return causes @ causes.T

    def _systematic_covariance(self) -> Array:
        """(R, R), of ln v_c. Away from curves and masses, it is no less than that of the best sample."""
        truth = self._truth[:, self._free]
        covariance = truth @ self._covariance_from("systematic") @ truth.T
        distances = [measured.distance_from(self.radius) / EVIDENCE_REACH for measured in self.evidence]
        floor = self._least * np.min([np.ones(len(self.radius)), *distances], axis=0)
        lacking = np.sqrt(np.maximum(floor**2 - np.diag(covariance), 1e-18))
        modes = lacking[:, None] * self._systematic_modes(self.samples[0])
        covariance += modes @ modes.T
        return covariance + truth @ self._covariance_from("excess") @ truth.T

    def _profile(self, log_vcirc: Array) -> MassProfile:
        first = self.samples[0]
        mass = self.radius * np.exp(2 * log_vcirc) / G
        if first.method != "paper":
            falls = (np.diff(mass) <= 0).any(axis=1)
            best = int(log_vcirc.std(axis=0).argmin())
            mass[falls] = self.radius * rising_speed_squared(2 * rules.STEP, log_vcirc[falls], best) / G
        own = first.estimate.profile
        nearest = np.abs(np.log(self.radius[:, None] / own.radius)).argmin(axis=1)
        return MassProfile(
            self.radius,
            mass,
            own.beta[:, nearest] if len(self.samples) == 1 else np.full_like(mass, np.nan),
            self.constrained,
            systematic=2 * self._systematic * np.median(mass, axis=0),
            prior_share=self._prior_share(),
        )

    def _prior_share(self) -> Array | None:
        """The first fit's, which falls in step with the variance."""
        profile = self.samples[0].estimate.profile
        if profile.prior_share is None:
            return None
        seen = self._seen[:, self._free]
        own = np.sum(self._seen[:, self._blocks["draws"]] ** 2, axis=1)
        from_stars = own * (1 - np.interp(self.radius, profile.radius, profile.prior_share))
        before = np.sum(seen**2, axis=1)
        after = np.sum(seen @ self._covariance * seen, axis=1)
        return np.clip((1 - from_stars / before) * after / before, 0, 1)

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
        owner = self.samples[index].density if is_slope(name) else index
        return name if name in SHARED else f"{name} of {owner}"

    def _parameter(self, name: str, index: int, mean: float, sigma: float) -> Array:
        """(Z,). It has this prior, unless an earlier input brought it in."""
        key = self._key(name, index)
        if key not in self._parameters:
            self._parameters[key] = self._term(key, np.array([[sigma]]))[0]
            self._parameters[key][0] = mean
        return self._parameters[key]

    def _start(self) -> Array:
        """Take in the first fit's draws. Return the ln v_c that its stars see, systematic error and all."""
        first = self.samples[0]
        slopes = first.estimate.parameters.get("slope_deviates", np.zeros((0, 0))).T
        named = first.calibration | {f"slope {number}": row for number, row in enumerate(slopes)}
        named.pop("lmc_mass", None)  # all the tables have already measured it together
        named = {name: values for name, values in named.items() if np.ptp(values) > 0}
        values = np.column_stack([first.log_vcirc(self.radius), *named.values()])
        mean = values.mean(axis=0)
        scale = values.std(axis=0)
        left, sizes, right = np.linalg.svd((values - mean) / scale, full_matrices=False)
        kept = sizes > 1e-9 * sizes[0]
        root = np.sqrt(len(values))
        self._deviates = root * left[:, kept]
        linear = self._term("draws", scale[:, None] * right[kept].T * sizes[kept] / root)
        linear[:, 0] = mean
        log_vcirc, parameters = np.split(linear, [len(self.radius)])
        self._parameters |= {self._key(name, 0): row for name, row in zip(named, parameters, strict=True)}
        return log_vcirc + self._bends()

    def _bends(self) -> Array:
        """The first fit runs straight beyond its knots. Where others have data, its prior lets it bend."""
        first = self.samples[0]
        s = np.log(self.radius)
        step = 2 * rules.STEP
        inner, outer = np.log(first.likelihood.knots[[0, -1]])
        reach = np.log(span(self.samples[1:], self.evidence))
        bends = np.zeros((len(s), len(s)))  # a column for a change of slope at each radius
        if reach[0] < inner - step:
            bends += np.where(s <= inner, np.maximum(s - s[:, None], 0), 0)
        if reach[1] > outer + step:
            bends += np.where(s >= outer, np.maximum(s[:, None] - s, 0), 0)
        tau = first.estimate.diagnostics.get("smoothing", {}).get("speed", LEAST_TAU["speed"])
        freer = np.clip(rules.HALO_RADII[0] / self.radius, 1, 3)  # among the disc and the bulge
        return self._term("bends", np.minimum(tau, 1) * freer * np.sqrt(step) * bends)

    def _errors(self, index: int) -> Array:
        """A fit's systematic error, of which all fits share a part, and its excess error."""
        sample = self.samples[index]
        whole = sample.systematic(self.radius)
        common = np.sqrt(shared_correlation(False)) * np.minimum(self._least, whole)
        rest = np.sqrt(whole**2 - common**2)
        modes = self._systematic_modes(sample)
        return (
            self._term("common", common[:, None] * modes, "systematic")
            + self._term(f"{sample.method}, {sample.kind}", rest[:, None] * modes, "systematic")
            + self._excess_error(index)
        )

    def _systematic_modes(self, sample: Tracers) -> Array:
        """(R, K + 1): the shapes of a fit's systematic error. The last one moves all radii together."""
        share = sample.level_share(self.radius)[:, None]
        return np.hstack([np.sqrt(1 - share) * self._modes, np.sqrt(share)])

    def _excess_error(self, index: int) -> Array:
        return self._term(f"excess {index}", self._excess[index, :, None] * self._modes, "excess")

    def _add_tracers(self, index: int) -> None:
        sample = self.samples[index]
        likelihood = sample.likelihood
        rows = self._basis(np.log(likelihood.knots)) @ (self._truth + self._errors(index))
        responses = () if likelihood.slope_errors is None else likelihood.slope_errors.T
        for number, response in enumerate(responses):
            rows -= np.outer(response, self._parameter(f"slope {number}", index, 0, 1))
        priors = {name: (draws.mean(), VAGUE * draws.std()) for name, draws in sample.calibration.items()}
        priors |= dict(zip(SHARED, np.transpose(shared_prior(self.sun.sun, self.sun.error)), strict=True))
        priors |= {name: (0.0, 1.0) for name in likelihood.names if is_slope(name)}
        rows = np.vstack([rows, *(self._parameter(name, index, *priors[name]) for name in likelihood.names)])
        self._precision += rows.T @ likelihood.information @ rows
        self._precision[:, 0] -= rows.T @ likelihood.pull

    def _add_tie(self, tie: Tie) -> None:
        one, other = (self._parameters.get(self._key(tie.parameter, table)) for table in tie.tables)
        if one is not None and other is not None:
            self._measure((tie.first * one - other)[None], np.array([tie.value]), np.array([tie.error]))

    def _add_evidence(self, index: int, measured: Measured) -> None:
        rows = self._basis(np.log(measured.radius)) @ (self._truth + self._excess_error(index))
        if measured.kind == "curve":
            rows += self._curve_errors(index, measured)
        self._measure(rows, measured.value, measured.error)

    def _curve_errors(self, index: int, curve: Measured) -> Array:
        """(N, Z). A curve was reduced with some V of the Sun, and is too low if the true one is higher."""
        errors = self._term("all curves", np.sqrt(CURVE_CORRELATION) * curve.shared.T, "systematic")
        errors += self._term(f"curve {index}", np.sqrt(1 - CURVE_CORRELATION) * curve.shared.T, "systematic")
        errors += self._term("discs", curve.from_baryons[:, None], "systematic")
        speed, _, drift = self.sun.speed([sample.calibration for sample in self.samples])
        faster = self._parameters.get("sun_v", self._term("constant", np.array([[speed]]))[0]).copy()
        faster[0] -= self.sun.assumed_by(curve)
        faster += self._term("drift", np.array([[drift]]), "systematic")[0]
        return errors - np.outer(curve.per_kms, faster)

    def _measure(self, rows: Array, value: Array, error: Array) -> None:
        residual = (rows - self._term("constant", value[:, None])) / error[:, None]
        self._precision += residual.T @ residual


def span(samples: Sequence[Tracers], evidence: Sequence[Measured]) -> tuple[float, float]:
    """The least and the greatest radius that any input constrains; NaN if none does."""
    ends = [end for sample in samples for end in sample.estimate.profile.constrained]
    ends += [end for measured in evidence for limits in measured.reach for end in limits]
    return min(ends, default=np.nan), max(ends, default=np.nan)
