"""Whether the inputs of a combination agree, and the error that it takes to reconcile them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from nimble_lib.core.findings import Finding
from nimble_lib.core.units import Array
from nimble_lib.results.systematics import systematic_correlation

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

    def excess(self) -> Array:
        """(R,): the further error that each input must have for them to scatter as they do.

        Its variance is the restricted maximum-likelihood estimate of a random-effects model, times the
        probability that there is any. It spreads to nearby radii as a systematic error does.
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
        return np.max(excess * systematic_correlation(self.radius) ** 2, axis=1)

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


def judge_agreement(inputs: Measurements) -> tuple[list[dict[str, float] | None], list[Finding]]:
    """Each input's largest tension, with its radius and the offset in mass there; and any findings."""
    among = list(range(len(inputs.names)))
    offset, tensions = inputs.offsets(among)[0], inputs.tensions(among)
    largest = [
        {
            "pull": float(tensions[i, at]),
            "radius": float(inputs.radius[at]),
            "offset": float(np.expm1(2 * offset[i, at])),
        }
        if np.isfinite(offset[i, at])
        else None
        for i, at in enumerate(np.where(np.isfinite(offset), np.abs(tensions), -1).argmax(axis=1))
    ]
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
    return largest, findings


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
    span = f"from {radii[0]:.3g} to {radii[-1]:.3g} kpc" if len(radii) > 1 else f"near {radii[0]:.3g} kpc"
    ratio = float(np.exp(2 * offset[at]))
    return Finding(
        "tension",
        f"{who} {span}. At {inputs.radius[at]:.3g} kpc the mass of {first} is {ratio:.2f} times the rest's, "
        f"which is {tension[at]:.1f} sigma with the systematic errors. The joint errors allow for it.",
        "Check the distances, the velocities and any given density, or leave one out.",
        numbers={"sigma": float(tension[at]), "radius": float(inputs.radius[at]), "ratio": ratio},
    )
