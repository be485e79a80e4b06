"""One claim of the paper, and its verdict.

The criteria are in error_free.py and survey.py. Each is taken from the paper's words, never from a result.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nimble_lib.mocks.cosmological.galaxy import LATTE, STAND_IN
from nimble_lib.mocks.engines import ENGINES
from nimble_lib.mocks.mock import Mock
from nimble_lib.paper.trials import Limits, Trial, scored_radii

REPRODUCED, NOT_REPRODUCED = "reproduced", "not reproduced"
# Where the paper gives words and no number:
ALIKE = 0.05  # "quite similar", "nearly identical", "very little error"
GOOD = 0.2  # "well recovered", "usable"; beyond it an error is "large". It is the abstract's accuracy.
NEARLY_ALL = 0.9  # "nearly everywhere", "almost always". "Most" and "usually" are more than half.


@dataclass(frozen=True)
class Claim:
    section: str
    paper: str  # what the paper says, with its number
    criterion: str
    ours: str
    met: bool | np.bool_  # false for NaN
    mocks: Sequence[Mock]  # all that were used
    detail: str = ""  # more about `ours`
    context: str = ""  # a measurement that bears on a miss, besides the control fits
    setup: bool = False  # a check that our mocks are like the paper's, and no result

    @property
    def verdict(self) -> str:
        """Only the paper's own kinds of mock can reproduce a claim, or fail to."""
        if any(mock.origin not in (LATTE, *ENGINES.values()) for mock in self.mocks):
            return STAND_IN
        return REPRODUCED if self.met else NOT_REPRODUCED

    @property
    def data(self) -> str:
        names: dict[str, dict[str, None]] = {}
        for mock in self.mocks:
            names.setdefault(mock.origin, {})[mock.name.replace("$", "")] = None
        return "; ".join(f"{origin}: {' / '.join(each)}" for origin, each in names.items()) or "no mock"


def mocks_of(trials: Iterable[Trial]) -> list[Mock]:
    return [trial.mock for trial in trials]


def percent(values: ArrayLike, sign: str = "") -> str:
    """Up to three fractions in turn, or the range of more."""
    flat = np.ravel(values)
    if len(flat) > 3:
        return f"{flat.min():{sign}.1%} to {flat.max():{sign}.1%}"
    return " / ".join(f"{value:{sign}.1%}" for value in flat)


def within(section: str, paper: str, trials: Sequence[Trial], limits: Limits, bound: float) -> Claim:
    """The claim that no error between two radii exceeds a bound. The worst is shown with its width."""
    worst = np.array([trial.worst(limits) for trial in trials])
    loser, ours, detail = trials[int(worst.argmax())], percent(worst), ""
    if limits[0] == limits[1]:
        where, ours = f"at {limits[0]:g} kpc", percent([trial.error(limits[0]) for trial in trials], "+")
    else:
        radius = scored_radii(limits)[np.abs(loser.across(limits)).argmax()]
        where = f"from {limits[0]:g} to {limits[1]:g} kpc"
        detail = f"the worst is at {radius:.0f} kpc, where the interval is ±{loser.width(radius):.1%}"
    criterion = f"every error {where} ≤ {bound:.0%}"
    return Claim(section, paper, criterion, ours, worst.max() <= bound, mocks_of(trials), detail)


def mostly_within(
    section: str, paper: str, trials: Sequence[Trial], limits: Limits, bound: float, share: float
) -> Claim:
    """The claim that each fit is within a bound over more than a share of the range, in ln r."""
    shares = np.array([np.mean(np.abs(trial.across(limits)) <= bound) for trial in trials])
    criterion = f"error ≤ {bound:.0%} at over {share:.0%} of radii from {limits[0]:g} to {limits[1]:g} kpc"
    return Claim(
        section, paper, criterion, f"{percent(shares)} of radii", shares.min() > share, mocks_of(trials)
    )
