"""Numbers that stand for "not measured"."""

import numpy as np

from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import KINDS

NINES = sorted(10.0**digits - 10.0**-decimals for digits in range(1, 9) for decimals in range(5))
SENTINELS = np.array(sorted([*NINES, 32767.0, 32768.0, 1e6, 1e7, 1e8]))
# In the library's units. A row of nines beyond this is never a measurement; nearer zero it may be one.
SURELY_NOT_MEASURED = {"angle": 360, "length": 900, "speed": 900, "motion": 90, "magnitude": 40, "number": 1}
FILL_VALUE = 1e9  # and beyond: 1e20, 2³¹ − 1 and infinity
SAMPLED = 100_000  # rows: enough to judge a column by


def is_sentinel(values: Array) -> np.ndarray:
    size = np.abs(values)
    above = np.minimum(np.searchsorted(SENTINELS, size * (1 - 1e-7)), len(SENTINELS) - 1)
    return np.abs(SENTINELS[above] - size) <= 1e-7 * size  # float32 cannot hold 999.9 exactly


def blank_placeholders(values: Array, role: str, size: float) -> list[float]:
    """Set placeholders to NaN in a column whose unit has this size, and return those that were found."""
    if role == "weight":
        return []
    limit = (9 if role == "distance_modulus_error" else SURELY_NOT_MEASURED[KINDS[role]]) / size
    far = values[np.abs(values) >= limit]
    found = [far[is_sentinel(far) | (np.abs(far) >= FILL_VALUE / size)]]
    if role in ("distance_modulus", "phot_g_mean_mag"):  # no tracer lies within 16 pc
        found.append(values[values < 1])
    if KINDS[role] != "number":
        distinct, counts = np.unique(values[:: len(values) // SAMPLED + 1], return_counts=True)
        spikes = _spikes(distinct, counts, () if role == "extinction" else (-1, 0, 1))
        if role.endswith("_error"):  # an error of 1 or 9 may be a survey's floor
            spikes = [*(spike for spike in spikes if spike > 90), *_unknown_errors(distinct, counts)]
        found.append(np.array(spikes))
    if len(placeholders := np.unique(np.concatenate(found))):
        values[np.isin(values, placeholders)] = np.nan
    return placeholders.tolist()


def _spikes(distinct: Array, counts: np.ndarray, others: tuple[int, ...]) -> list[float]:
    """The sentinels, and any of these other values, that are far commoner than the values nearby."""
    spikes = []
    for k in np.flatnonzero((counts > 5) & (is_sentinel(distinct) | np.isin(distinct, others))):
        around = np.r_[counts[max(k - 10, 0) : k], counts[k + 1 : k + 11]]
        if len(around) < 5:
            continue
        # Where only some rows are rounded, the whole numbers nearby are as common as this one.
        as_round = counts[np.isin(distinct, distinct[k] + np.array([-3, -2, -1, 1, 2, 3]))].sum() / 6
        usual = max(around.mean(), as_round)
        if counts[k] > 2 * usual + 6 * np.sqrt(usual):  # too many for Poisson noise
            spikes.append(float(distinct[k]))
    return spikes


def _unknown_errors(distinct: Array, counts: np.ndarray) -> list[float]:
    """Beside real errors, −1 and −9.99 mean "unknown" if they recur. So does 0, unless it is rounded."""
    real = distinct[distinct > 0]
    if not len(real):
        return []
    unknown = (distinct < 0) & (counts > 1) & (is_sentinel(distinct) | (distinct == -1))
    rounded = len(real) > 2 and np.allclose(real[:2], np.diff(real).min() * np.array([1, 2]))
    if not rounded:
        unknown |= distinct == 0
    return distinct[unknown].tolist()


def stray_placeholders(values: Array) -> np.ndarray:
    """Which cells of a column of unknown meaning are sentinels that lie far from its other values."""
    size = np.abs(values)
    stray = (size >= 1e20) | (np.abs(size - 2**31) <= 1) | is_sentinel(values)
    if not len(others := values[~stray & ~np.isnan(values)]):
        return stray & (size >= 99)
    stray &= (values < 2 * others.min() - others.max()) | (values > 2 * others.max() - others.min())
    whole = np.all(others == np.round(others))  # among flags and counts, 9 is as good as any
    return stray & ((size >= 99) | (values < 0)) if whole else stray
