"""Whether the inputs of a combination agree, and the error that it takes to reconcile them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from nimble_lib.core.data import half_band
from nimble_lib.core.findings import Finding
from nimble_lib.core.rotation_curve import WORST_ERROR
from nimble_lib.core.units import Array
from nimble_lib.results.evidence import Measured, beyond
from nimble_lib.results.joint import CURVE_CORRELATION, SunPrior, span
from nimble_lib.results.systematics import shared_correlation, systematic_correlation
from nimble_lib.results.tracers import Tracers

RADII_PER_EFOLD = 8  # at which the inputs are compared and drawn
STEP = 1 / RADII_PER_EFOLD  # in ln r
FALSE_ALARM = 0.02  # for the whole combination, over all its inputs and radii
INDEPENDENT_STEP = 0.5  # in ln r: radii further apart count as separate trials
EXCESS = np.r_[0, np.geomspace(0.002, 1, 600)]  # the excess errors of ln v_c that are tried
ODDS = 30  # against an excess error at one radius, before the inputs are compared


@dataclass(frozen=True)
class Measurements:
    """What each of n inputs says of ln v_c at R radii. It is NaN where the input says nothing."""

    names: Sequence[str]
    facts: Sequence[dict[str, Any]]  # for the record: each one's "kind", and see `Measured.record`
    radius: Array  # (R,)
    value: Array  # (n, R)
    statistical: Array  # (n, R)
    systematic: Array  # (n, R)
    shared: Array  # (n, n): the correlation of their systematic errors

    def _overlaps(self, among: Sequence[int]) -> Iterator[tuple[int, list[int], Array]]:
        """Each radius that two or more of these inputs cover, those that do, and their covariance."""
        for at in range(len(self.radius)):
            here = [index for index in among if np.isfinite(self.value[index, at])]
            if len(here) > 1:
                systematic = self.systematic[here, at]
                shared = np.outer(systematic, systematic) * self.shared[np.ix_(here, here)]
                yield at, here, shared + np.diag(self.statistical[here, at] ** 2)

    @cached_property
    def excess(self) -> Array:
        """(n, R): the further error that each input must have for them to scatter as they do.

        Its variance is the restricted maximum-likelihood estimate of a random-effects model, times the
        probability that there is any. It spreads to nearby radii as a systematic error does, but only in the
        inputs that had a part in it.
        """
        excess = np.zeros(len(self.radius))
        for at, here, covariance in self._overlaps(range(len(self.names))):
            differences = np.diff(np.eye(len(here)), axis=0)
            trials = (
                differences @ (covariance + EXCESS[:, None, None] ** 2 * np.eye(len(here))) @ differences.T
            )
            gap = differences @ self.value[here, at]
            cost = np.linalg.slogdet(trials)[1] + np.linalg.inv(trials) @ gap @ gap
            excess[at] = EXCESS[cost.argmin()] / np.sqrt(1 + ODDS * np.exp((cost.min() - cost[0]) / 2))
        own = excess * np.isfinite(self.value)
        return np.max(own[:, None] * systematic_correlation(self.radius) ** 2, axis=2)

    def offsets(self, among: Sequence[int]) -> tuple[Array, Array]:
        """(n, R) each: how far an input lies above the weighted mean of the others, and the error of that."""
        offset, error = np.full((2, *self.value.shape), np.nan)
        for at, here, covariance in self._overlaps(among):
            others = (1 - np.eye(len(here))) / np.diag(covariance)
            contrast = np.eye(len(here)) - others / others.sum(axis=1, keepdims=True)
            offset[here, at] = contrast @ self.value[here, at]
            error[here, at] = np.sqrt(np.einsum("ij,jk,ik->i", contrast, covariance, contrast))
        return offset, error

    def tensions(self, among: Sequence[int]) -> Array:
        """(n, R): the offsets in units of their errors, and 0 where there is nothing to compare."""
        return np.nan_to_num(np.divide(*self.offsets(among)))


def compare_inputs(
    names: list[str],
    samples: Sequence[Tracers],
    evidence: Sequence[Measured],
    sun: SunPrior,
    order: Sequence[int],
) -> Measurements:
    """The inputs at common radii. The curves move with the Sun of the first sample in `order` to fit one."""
    inner, outer = np.log(span(samples, evidence)) * RADII_PER_EFOLD
    radius = np.exp(np.arange(np.floor(inner), np.ceil(outer) + 1) / RADII_PER_EFOLD)
    sun_speed, *sun_errors = sun.speed([samples[index].calibration for index in order])
    rows = [_sample_at(sample, radius) for sample in samples]
    for measured in evidence:
        shift = sun_speed - sun.assumed_by(measured)
        rows.append(_evidence_at(measured, radius, shift, float(np.linalg.norm(sun_errors))))
        names = [
            *names,
            f"{measured.name} (the {measured.kind})" if measured.name in names else measured.name,
        ]
    methods = [sample.method for sample in samples]
    shared = np.array([[shared_correlation(one == other) for one in methods] for other in methods])
    shared = np.pad(shared, (0, len(evidence)))
    facts: list[dict[str, Any]] = [{"kind": "stars"} for _ in samples]
    facts += [measured.record() for measured in evidence]
    is_curve = np.array([each["kind"] == "curve" for each in facts])
    shared[np.ix_(is_curve, is_curve)] = CURVE_CORRELATION
    np.fill_diagonal(shared, 1.0)
    value, statistical, systematic = np.array(rows).transpose(1, 0, 2)
    return Measurements(names, facts, radius, value, statistical, systematic, shared)


def _sample_at(sample: Tracers, radius: Array) -> list[Array]:
    """ln v_c, and its statistical and systematic errors."""
    draws = sample.log_vcirc(radius)
    error = half_band(draws)
    known = (error < 2 * WORST_ERROR) & (beyond(radius, sample.estimate.profile.constrained) < STEP / 2)
    return [np.where(known, np.median(draws, axis=0), np.nan), error, sample.systematic(radius)]


def _evidence_at(measured: Measured, radius: Array, shift: float, shift_error: float) -> list[Array]:
    """Likewise, with the rows averaged over a step. The Sun's V adds `shift` km/s to a curve."""
    value = measured.value + measured.per_kms * shift
    shared = np.linalg.norm([*measured.shared, measured.from_baryons, measured.per_kms * shift_error], axis=0)
    steps_away = np.log(radius[:, None] / measured.radius) / STEP
    if measured.kind == "masses":  # a mass is compared at the nearest radius alone, with its whole weight
        steps_away = np.where(np.abs(steps_away) <= 0.5, 0, np.inf)
    weight = (np.exp(-(steps_away**2)) + 1e-100) / measured.error**2
    total = weight.sum(axis=1)
    known = (total >= WORST_ERROR**-2) & (measured.distance_from(radius) <= STEP / 2)
    return [np.where(known, weight @ value / total, np.nan), total**-0.5, weight @ shared / total]


def judge_agreement(
    inputs: Measurements, descriptions: list[str]
) -> tuple[dict[str, Any], list[str], list[Finding]]:
    """Entries for the diagnostics, lines for the report, and any findings."""
    everyone = range(len(inputs.names))
    offsets = inputs.offsets(everyone)[0]
    tensions = inputs.tensions(everyone)
    entries: dict[str, Any] = {"inputs": []}
    report = []
    for index, description in enumerate(descriptions):
        at = np.abs(tensions[index]).argmax()
        largest = None
        verdict = "no tension, since no other input covers its radii"
        if tensions[index, at]:
            largest = {
                "pull": float(tensions[index, at]),
                "radius": float(inputs.radius[at]),
                "offset": float(np.expm1(2 * offsets[index, at])),
            }
            verdict = "largest tension {pull:+.1f} sigma at {radius:.3g} kpc ({offset:+.0%} in mass)"
            verdict = verdict.format(**largest)
        entries["inputs"].append(_describe(inputs, index) | {"largest_pull": largest})
        report.append(f"{inputs.names[index]} ({description}): {verdict}")
    added = float(2 * inputs.excess.max())
    if added > 0.01:
        near = float(inputs.radius[inputs.excess.max(axis=0).argmax()])
        entries["excess_error"] = {"fraction": added, "radius": near}
        report.append(f"To reconcile them, those at {near:.3g} kpc gain an error of {added:.0%} in mass.")
    return entries, report, list(_disagreements(inputs))


def _describe(inputs: Measurements, index: int) -> dict[str, Any]:
    """An input as fit.h5 keeps it and the figure draws it."""
    known = np.isfinite(inputs.value[index])
    return {
        "name": inputs.names[index],
        "radius": inputs.radius[known].tolist(),
        "vcirc": np.exp(inputs.value[index, known]).tolist(),
        "statistical": inputs.statistical[index, known].tolist(),
        "systematic": inputs.systematic[index, known].tolist(),
        "added_error": float(2 * inputs.excess[index].max()),
        **inputs.facts[index],
    }


def _disagreements(inputs: Measurements) -> Iterator[Finding]:
    """Name the odd input out, set it aside, and go on until the rest agree."""
    among = list(range(len(inputs.names)))
    compared = np.isfinite(inputs.offsets(among)[0]).sum(axis=1)
    trials = np.sum(1 + compared * STEP / INDEPENDENT_STEP) * (1 - 1 / max(len(among), 2))
    limit = -ndtri(FALSE_ALARM / 2 / max(trials, 1))
    while (size := np.abs(inputs.tensions(among))).max() > limit:
        # The odd one out is the input without which the rest agree best. Of two, neither can be blamed.
        ranks = {}
        for index in among:
            if size[index].max() > limit:
                left = np.abs(inputs.tensions([other for other in among if other != index])).max()
                ranks[index] = (round(max(left, limit), 6), -round(size[index].max(), 6))
        odd = [index for index in ranks if ranks[index] == min(ranks.values())]
        yield _disagreement(inputs, among, odd, size[odd[0]] > limit)
        among.remove(odd[0])


def _disagreement(
    inputs: Measurements, among: list[int], odd: list[int], where: NDArray[np.bool_]
) -> Finding:
    first = inputs.names[odd[0]]
    tension = np.abs(inputs.tensions(among)[odd[0]])
    at = int(tension.argmax())
    ratio = float(np.exp(2 * inputs.offsets(among)[0][odd[0], at]))
    who = f"{first} disagrees with the others"
    if len(odd) > 1:
        who = f"{first} and {inputs.names[odd[1]]} disagree"
    radii = inputs.radius[where]
    extent = f"from {radii[0]:.3g} to {radii[-1]:.3g} kpc" if len(radii) > 1 else f"near {radii[0]:.3g} kpc"
    return Finding(
        "tension",
        f"{who} {extent}. At {inputs.radius[at]:.3g} kpc the mass of {first} is {ratio:.2f} times that of "
        f"the rest, which is {tension[at]:.1f} sigma with the systematic errors. The joint fit's systematic "
        "error has been widened to allow for it.",
        "Check the distances, the velocities and any given density, or leave one input out.",
        numbers={"sigma": float(tension[at]), "radius": float(inputs.radius[at]), "ratio": ratio},
    )
