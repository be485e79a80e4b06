"""One claim of the paper, and the criteria that several claims share.

Each criterion is taken from the paper's words, and never from a result.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nimble_lib.paper.trials import Limits, Trial, scored_radii

# Where the paper gives words and no number:
ALIKE = 0.05  # "quite similar", "nearly identical", "very little error"
GOOD = 0.2  # "well recovered", "usable"; beyond it an error is "large". It is the abstract's accuracy.
NEARLY_ALL = 0.9  # "nearly everywhere", "almost always"
MOST = 0.5  # "most", "usually"


@dataclass(frozen=True)
class Claim:
    section: str  # of the paper
    paper: str  # what the paper says
    criterion: str
    found: str  # what we measured
    holds: bool | np.bool_  # false for NaN


def percent(values: ArrayLike, form: str = ".1%") -> str:
    """Up to three fractions in turn, or the range of more."""
    flat = np.ravel(values)
    if len(flat) > 3:
        return f"{flat.min():{form}} to {flat.max():{form}}".replace("-", "−")
    return " / ".join(f"{value:{form}}" for value in flat).replace("-", "−")


def within(section: str, paper: str, trials: Sequence[Trial], limits: Limits, bound: float) -> Claim:
    """The claim that no error between two radii exceeds a bound."""
    errors = np.abs([trial.across(limits) for trial in trials])
    radius = scored_radii(limits)[errors.max(axis=0).argmax()]
    return Claim(
        section,
        paper,
        f"No error from {limits[0]:g} to {limits[1]:g} kpc exceeds {bound:.0%}.",
        f"largest error {errors.max():.1%}, at {radius:.0f} kpc",
        errors.max() <= bound,
    )


def within_at(section: str, paper: str, trials: Sequence[Trial], radius: float, bound: float) -> Claim:
    """The claim that no error at one radius exceeds a bound."""
    errors = np.array([trial.error(radius) for trial in trials])
    criterion = f"No error at {radius:g} kpc exceeds {bound:.0%}."
    return Claim(section, paper, criterion, percent(errors, "+.1%"), np.abs(errors).max() <= bound)


def mostly_within(
    section: str, paper: str, trials: Sequence[Trial], limits: Limits, bound: float, share: float
) -> Claim:
    """The claim that each fit is within a bound over more than a share of the range, in ln r."""
    good = np.abs([trial.across(limits) for trial in trials]) <= bound
    shares = good.mean(axis=1)
    found = f"{percent(shares, '.0%')} of the radii"
    if shares.min() <= share:
        misses = scored_radii(limits)[~good.all(axis=0)]
        found += f"; the larger errors lie between {misses[0]:.0f} and {misses[-1]:.0f} kpc"
    criterion = (
        f"Each fit is within {bound:.0%} at over {share:.0%} of the radii from {limits[0]:g} to "
        f"{limits[1]:g} kpc."
    )
    return Claim(section, paper, criterion, found, shares.min() > share)


def too_low(paper: str, trials: Sequence[Trial], outer: float) -> Claim:
    """The claim that the mass is underestimated from 40 kpc to an outer radius."""
    means, noise = np.transpose([trial.offset((40, outer)) for trial in trials])
    criterion = f"Each mean error from 40 to {outer} kpc is negative, by over twice its noise."
    return Claim("4.2", paper, criterion, percent(means, "+.1%"), np.all(means < -2 * noise))
