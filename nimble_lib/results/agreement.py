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
from nimble_lib.core.rotation_curve import WORST_ERROR, RotationCurve
from nimble_lib.core.units import Array
from nimble_lib.results.joint import HALO_DRIFT, Tracers, beyond, span
from nimble_lib.results.systematics import shared_correlation, systematic_correlation

RADII_PER_EFOLD = 8  # at which the inputs are compared and drawn
FALSE_ALARM = 0.02  # for the whole combination, over all its inputs and radii
INDEPENDENT_STEP = 0.5  # in ln r: radii further apart count as separate trials
EXCESS = np.r_[0, np.geomspace(0.002, 1, 600)]  # the excess errors of ln v_c that are tried
ODDS = 30  # against an excess error at one radius, before the inputs are compared


@dataclass(frozen=True)
class Measurements:
    """What each of n inputs says of ln v_c at R radii. It is NaN where the input says nothing."""

    names: Sequence[str]
    radius: Array  # (R,)
    value: Array  # (n, R)
    statistical: Array  # (n, R)
    systematic: Array  # (n, R)
    shared: Array  # (n, n): the correlation of their systematic errors

    def _overlaps(self, among: Sequence[int]) -> Iterator[tuple[int, list[int], Array]]:
        """Each radius that two or more of these inputs cover, those that do, and their covariance."""
        for at in range(len(self.radius)):
            if len(here := [index for index in among if np.isfinite(self.value[index, at])]) > 1:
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
    names: list[str], samples: Sequence[Tracers], curve: RotationCurve | None, shift: Array
) -> Measurements:
    """The inputs at common radii. `shift` holds draws of what the stars' Sun adds to the curve, in km/s."""
    inner, outer = np.log(span(samples, curve)) * RADII_PER_EFOLD
    radius = np.exp(np.arange(np.floor(inner), np.ceil(outer) + 1) / RADII_PER_EFOLD)
    step, rows = 1 / RADII_PER_EFOLD, []
    for sample in samples:
        draws, limits = sample.log_vcirc(radius), sample.estimate.profile.constrained
        known = ((error := half_band(draws)) < 2 * WORST_ERROR) & (beyond(radius, limits) < step / 2)
        rows.append([np.where(known, np.median(draws, axis=0), np.nan), error, sample.systematic(radius)])
    methods = [sample.method for sample in samples]
    shared = np.array([[shared_correlation(one == other) for one in methods] for other in methods])
    if curve is not None:  # its rows are averaged over a step
        value, own, modes, per_kms = curve.in_logarithms()
        value = value + per_kms * np.mean(shift)
        weight = (np.exp(-(np.log(radius[:, None] / curve.radius) ** 2) / step**2) + 1e-100) / own**2
        total = weight.sum(axis=1)
        common = np.linalg.norm([*modes, per_kms * np.hypot(np.std(shift), HALO_DRIFT)], axis=0)
        known = (total > WORST_ERROR**-2) & (beyond(radius, curve.constrained or (np.nan, np.nan)) < step / 2)
        rows.append([np.where(known, weight @ value / total, np.nan), total**-0.5, weight @ common / total])
        names, shared = [*names, curve.name + " (the curve)" * (curve.name in names)], np.pad(shared, (0, 1))
    np.fill_diagonal(shared, 1.0)
    value, statistical, systematic = np.array(rows).transpose(1, 0, 2)
    return Measurements(names, radius, value, statistical, systematic, shared)


def judge_agreement(
    inputs: Measurements, kinds: list[str]
) -> tuple[list[dict[str, Any]], list[str], list[Finding]]:
    """Each input as fit.h5 keeps it and the figure draws it, lines for the report, and any findings."""
    among, described, report = list(range(len(kinds))), [], []
    offset, tensions = inputs.offsets(among)[0], inputs.tensions(among)
    for index, (name, kind) in enumerate(zip(inputs.names, kinds, strict=True)):
        known, at = np.isfinite(inputs.value[index]), np.abs(tensions[index]).argmax()
        largest, verdict = None, "no tension, since no other input covers its radii"
        if tensions[index, at]:
            sigma, radius, above = tensions[index, at], inputs.radius[at], np.expm1(2 * offset[index, at])
            largest = {"pull": float(sigma), "radius": float(radius), "offset": float(above)}
            verdict = f"largest tension {sigma:+.1f} sigma at {radius:.3g} kpc ({above:+.0%} in mass)"
        columns = {"radius": inputs.radius, "vcirc": np.exp(inputs.value[index])}
        columns |= {"statistical": inputs.statistical[index], "systematic": inputs.systematic[index]}
        described.append(
            {"name": name, "largest_pull": largest} | {k: v[known].tolist() for k, v in columns.items()}
        )
        report.append(f"{name} ({kind}): {verdict}")
    if (most := 2 * inputs.excess.max()) > 0.01:
        near = inputs.radius[inputs.excess.max(axis=0).argmax()]
        report.append(f"To reconcile them, those at {near:.3g} kpc gain an error of {most:.0%} in mass.")
    step = np.log(inputs.radius[1] / inputs.radius[0])
    trials = np.sum(1 + np.isfinite(offset).sum(axis=1) * step / INDEPENDENT_STEP) * (
        1 - 1 / max(len(among), 2)
    )
    limit, findings = -ndtri(FALSE_ALARM / 2 / max(trials, 1)), []
    while (size := np.abs(inputs.tensions(among))).max() > limit:
        # The odd one out is the input without which the rest agree best. Of two, neither can be blamed.
        left = {
            index: max(np.abs(inputs.tensions([i for i in among if i != index])).max(), limit)
            for index in among
            if size[index].max() > limit
        }
        ranks = {index: (round(left[index], 6), -round(size[index].max(), 6)) for index in left}
        odd = [index for index in ranks if ranks[index] == min(ranks.values())]
        findings.append(_disagreement(inputs, among, odd, size[odd[0]] > limit))
        among.remove(odd[0])
    return described, report, findings


def _disagreement(
    inputs: Measurements, among: list[int], odd: list[int], where: NDArray[np.bool_]
) -> Finding:
    tension, offset = np.abs(inputs.tensions(among)[odd[0]]), inputs.offsets(among)[0][odd[0]]
    at, radii, first = int(tension.argmax()), inputs.radius[where], inputs.names[odd[0]]
    who = (
        f"{first} and {inputs.names[odd[1]]} disagree"
        if len(odd) > 1
        else f"{first} disagrees with the others"
    )
    extent = f"from {radii[0]:.3g} to {radii[-1]:.3g} kpc" if len(radii) > 1 else f"near {radii[0]:.3g} kpc"
    ratio = float(np.exp(2 * offset[at]))
    return Finding(
        "tension",
        f"{who} {extent}. At {inputs.radius[at]:.3g} kpc the mass of {first} is {ratio:.2f} times the "
        f"rest's, which is {tension[at]:.1f} sigma with the systematic errors. The joint ones allow for it.",
        "Check the distances, the velocities and any given density, or leave one out.",
        numbers={"sigma": float(tension[at]), "radius": float(inputs.radius[at]), "ratio": ratio},
    )
