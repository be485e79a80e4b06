"""Whether the inputs of a combination agree, and whether they are independent."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from nimble_lib.core.frames import direction
from nimble_lib.core.units import Array

FALSE_ALARM = 0.02  # for the whole combination, over all its inputs and radii
INDEPENDENT_STEP = 0.5  # in ln r: radii further apart count as separate trials
SAME_STAR = np.radians(2 / 3600)


@dataclass(frozen=True)
class Measurements:
    """What each of n inputs says of ln v_c at R radii. It is NaN where the input says nothing."""

    names: Sequence[str]
    radius: Array  # (R,)
    value: Array  # (n, R)
    statistical: Array  # (n, R)
    systematic: Array  # (n, R)
    shared: Array  # (n, n): the correlation of their systematic errors

    def offsets(self, among: Sequence[int]) -> tuple[Array, Array]:
        """(n, R) each: how far an input lies above the weighted mean of the others, and the error of that."""
        offset, error = np.full((2, *self.value.shape), np.nan)
        for at in range(len(self.radius)):
            here = [index for index in among if np.isfinite(self.value[index, at])]
            if len(here) < 2:
                continue
            systematic = self.systematic[here, at]
            covariance = np.outer(systematic, systematic) * self.shared[np.ix_(here, here)]
            covariance += np.diag(self.statistical[here, at] ** 2)
            others = (1 - np.eye(len(here))) / np.diag(covariance)
            contrast = np.eye(len(here)) - others / others.sum(axis=1, keepdims=True)
            offset[here, at] = contrast @ self.value[here, at]
            error[here, at] = np.sqrt(np.einsum("ij,jk,ik->i", contrast, covariance, contrast))
        return offset, error

    def pulls(self, among: Sequence[int]) -> Array:
        """(n, R): the offsets in units of their errors, and 0 where there is nothing to compare."""
        return np.nan_to_num(np.divide(*self.offsets(among)))


def judge_agreement(inputs: Measurements) -> tuple[list[dict[str, float] | None], list[str]]:
    """Each input's largest pull, with its radius and the offset in mass there; and any warnings."""
    among = list(range(len(inputs.names)))
    offset, pulls = inputs.offsets(among)[0], inputs.pulls(among)
    largest = [
        {
            "pull": float(pulls[i, at]),
            "radius": float(inputs.radius[at]),
            "offset": float(np.expm1(2 * offset[i, at])),
        }
        if np.isfinite(offset[i, at])
        else None
        for i, at in enumerate(np.where(np.isfinite(offset), np.abs(pulls), -1).argmax(axis=1))
    ]
    step = np.log(inputs.radius[1] / inputs.radius[0])
    trials = np.sum(1 + np.isfinite(offset).sum(axis=1) * step / INDEPENDENT_STEP) * (
        1 - 1 / max(len(among), 2)
    )
    limit, warnings = -ndtri(FALSE_ALARM / 2 / max(trials, 1)), []
    while (size := np.abs(inputs.pulls(among))).max() > limit:
        # The odd one out is the input without which the rest agree best. Of two, neither can be blamed.
        left = {
            index: max(np.abs(inputs.pulls([i for i in among if i != index])).max(), limit)
            for index in among
            if size[index].max() > limit
        }
        ranks = {index: (round(left[index], 6), -round(size[index].max(), 6)) for index in left}
        odd = [index for index in ranks if ranks[index] == min(ranks.values())]
        warnings.append(_disagreement(inputs, among, odd, size[odd[0]] > limit))
        among.remove(odd[0])
    return largest, warnings


def _disagreement(inputs: Measurements, among: list[int], odd: list[int], where: NDArray[np.bool_]) -> str:
    pull, offset = np.abs(inputs.pulls(among)[odd[0]]), inputs.offsets(among)[0][odd[0]]
    at, radii, first = int(pull.argmax()), inputs.radius[where], inputs.names[odd[0]]
    who = (
        f"{first} and {inputs.names[odd[1]]} disagree"
        if len(odd) > 1
        else f"{first} disagrees with the others"
    )
    span = f"from {radii[0]:.3g} to {radii[-1]:.3g} kpc" if len(radii) > 1 else f"near {radii[0]:.3g} kpc"
    return (
        f"{who} {span}. At {inputs.radius[at]:.3g} kpc the mass of {first} is {np.exp(2 * offset[at]):.2f} "
        f"times the rest's, which is {pull[at]:.1f} sigma with the systematic errors. The joint errors do "
        "not allow for this. Check the distances, the velocities and any given density, or leave one out."
    )


def shared_stars(skies: Sequence[Array]) -> tuple[Array, Array]:
    """Match the stars of n samples by their places (N, 2), in degrees.

    Returns how many stars of each sample are in each other one (n, n), and the weight (n,) with which each
    sample counts so that no star counts twice.
    """
    from scipy.spatial import KDTree

    points = [direction(*sky.T) for sky in skies]
    trees = [KDTree(each, balanced_tree=False) for each in points]
    counts, copies = np.zeros((len(skies), len(skies))), [np.ones(len(sky)) for sky in skies]
    for pair in combinations(range(len(skies)), 2):
        for one, other in (pair, pair[::-1]):
            found = np.isfinite(trees[other].query(points[one], distance_upper_bound=SAME_STAR)[0])
            counts[one, other] = found.sum()
            copies[one] += found
    return counts, np.array([np.mean(1 / each) for each in copies])
