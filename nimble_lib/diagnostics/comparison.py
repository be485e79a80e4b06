"""What a model check hands back, and the standard by which it complains."""

from dataclasses import dataclass

import numpy as np
from scipy.special import pdtr, pdtrc

from nimble_lib.core.findings import Finding
from nimble_lib.core.units import Array

# A check warns only if chance would give its mismatch less often than this, and the mismatch is large
# enough to matter: with a million stars, everything is significant.
FALSE_ALARM = 1e-4
MOST_STARS = 100_000  # a larger sample is evenly thinned for a check
CLIP = 4.0  # residuals are cut here, in standard deviations, so that the tails speak only in their own check
RADIUS = "radius [kpc]"


@dataclass(frozen=True)
class Comparison:
    """One quantity, observed and expected, along some axis. Series of one `panel` are drawn together."""

    panel: str
    label: str
    axis: str
    x: Array
    observed: Array
    error: Array
    expected: Array


Checked = tuple[list[Comparison], list[Finding]]


def thinning(count: int) -> slice:
    """At most MOST_STARS of this many, evenly spaced."""
    return slice(None, None, 1 + count // MOST_STARS)


def count_mismatch(observed: Array, expected: Array, least: float) -> int | None:
    """The bin whose count is off by more than chance and the fraction `least`; the worst, if several are."""
    expected = np.maximum(expected, 0.05)  # a lone star on the edge of the selection proves nothing
    chance = np.minimum(pdtr(observed, expected), np.where(observed > 0, pdtrc(observed - 1, expected), 1))
    off = (2 * len(observed) * chance < FALSE_ALARM) & (np.abs(observed / expected - 1) > least)
    sigmas = np.abs(observed - expected) / np.sqrt(expected)
    return int(np.argmax(np.where(off, sigmas, 0))) if off.any() else None


def binned_mean(
    bins: np.ndarray, values: Array, count: int, weight: Array | None = None
) -> tuple[Array, Array]:
    """The mean of the values in each bin, and its error. Both are NaN for a bin of fewer than five."""
    weight = np.ones(len(values)) if weight is None else weight
    total = np.where(np.bincount(bins, minlength=count) >= 5, np.bincount(bins, weight, count), np.nan)
    mean = np.bincount(bins, weight * values, count) / total
    return mean, np.sqrt(np.bincount(bins, (weight * (values - mean[bins])) ** 2, count)) / total


def radial_bins(s: Array, most: int = 8) -> Array:
    """The inner edges of bins in s. They lie midway between those of equal widths and of equal counts."""
    fractions = np.linspace(0, 1, int(np.clip(len(s) // 150, 2, most)) + 1)[1:-1]
    low, high = np.quantile(s, [0.01, 0.99])
    return (np.quantile(s, fractions) + low + fractions * (high - low)) / 2
