"""Fits of galaxies of known mass, scored against the truth: one table row for each fit.

In the shapes below, F is the number of fits and R the number of radii.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from nimble_lib.core.data import MassProfile, band
from nimble_lib.core.storage import replacing
from nimble_lib.core.units import Array


def score(
    profile: MassProfile, true_mass: Callable[[Array], Array], radius: Array, warnings: Sequence[str] = ()
) -> dict[str, Any]:
    """Compare a fit with the truth, as one row of a table of scores.

    Parameters
    ----------
    profile : MassProfile
    true_mass : callable
        The true M(<r) in Msun, of radii in kpc.
    radius : ndarray, shape (R,)
        Where to compare them, in kpc.
    warnings : sequence of str
        The fit's warnings.

    Returns
    -------
    dict
        Arrays of shape (R,): "radius" (kpc), "truth" (Msun), and "rank", the share of the draws below the
        truth, which is uniform if the posterior is calibrated. Then, as fractions of the true mass: "error",
        "low" and "high", for the median and the ends of the 68% credible interval; "patch", the spatial
        jackknife's 1σ (NaN if there is none); and "formal", half the interval before that widened it.
        Last, "rises", whether the median and both ends rise at every radius, and "warnings", as one text.
    """
    truth = true_mass(radius)
    errors = profile.mass_at(radius) / truth - 1
    low, middle, high = band(errors)

    def relative(spread: Array | None, otherwise: Array) -> Array:
        return otherwise if spread is None else np.interp(radius, profile.radius, spread) / truth

    return {
        "radius": radius,
        "truth": truth,
        "error": middle,
        "low": low,
        "high": high,
        "rank": np.where(np.isfinite(middle), np.mean(errors < 0, axis=0), np.nan),
        "patch": relative(profile.patch_scatter, np.full(len(radius), np.nan)),
        "formal": relative(profile.formal_error, (high - low) / 2),
        "rises": bool(np.all(np.diff(band(profile.mass)) > 0)),
        "warnings": " | ".join(warnings) or "none",
    }


def mean_and_error(each: Array) -> tuple[float, float]:
    """Average over fits and radii. Only the fits count as independent.

    Parameters
    ----------
    each : ndarray, shape (F, R)

    Returns
    -------
    mean, error : float
        In the units of `each`. The standard error is NaN if there is only one fit.
    """
    per_fit = each.mean(axis=1)
    spread = per_fit.std(ddof=1) / np.sqrt(len(per_fit)) if len(per_fit) > 1 else np.nan
    return float(per_fit.mean()), float(spread)


class Scores(Table):
    """An astropy table with a row for each fit. The columns that depend on radius have shape (F, R).

    Parameters
    ----------
    data : list of dict
        Each is from `score`, with any labels added. All have the same keys and number of radii.
    """

    @classmethod
    def load(cls, paths: Sequence[Path]) -> "Scores":
        """The files that `save` wrote, as one table."""
        return cls(vstack([Table.read(path, format="ascii.ecsv") for path in paths]))

    def save(self, path: Path) -> None:
        """Write an ECSV file, whole or not at all."""
        with replacing(path) as temporary:
            Table(self).write(temporary, format="ascii.ecsv")

    def where(self, **wanted: Any) -> "Scores":
        """The fits that have all these labels, such as ``method="direct"``."""
        return self[np.all([self[name] == value for name, value in wanted.items()], axis=0)]

    def distinct(self, name: str) -> list[Any]:
        """The values in a column, each once, in the order in which they first appear."""
        return list(dict.fromkeys(self[name].tolist()))

    def balanced(self, group: str, part: str) -> Array:
        """(F,): weights that sum to 1, in which each `group` counts once, and so does each `part` of one."""
        same = [np.equal.outer(self[name].data, self[name].data) for name in (group, part)]
        weight = 1 / (same[0] & same[1]).sum(axis=1)
        weight /= same[0] @ weight
        return weight / weight.sum()

    def between(self, inner: float, outer: float) -> "Scores":
        """The same fits, at the radii from `inner` to `outer` kpc. All must share their radii."""
        keep = (self["radius"][0] > 0.999 * inner) & (self["radius"][0] < 1.001 * outer)
        return Scores({name: c[:, keep] if c.ndim == 2 else c for name, c in self.columns.items()})

    def array(self, name: str) -> Array:
        """(F, R): a column in the units of `score`, with NaN where a profile did not reach."""
        return np.ma.filled(self[name].data, np.nan).astype(float)

    def rms_error(self) -> Array:
        """(R,): the root mean square error of the median masses, as a fraction of the true mass."""
        return np.sqrt(np.mean(self.array("error") ** 2, axis=0))

    def half_width(self) -> Array:
        """(F, R): half the 68% credible interval, as a fraction of the true mass."""
        return (self.array("high") - self.array("low")) / 2

    def holds_truth(self, level: float) -> Array:
        """(F, R): 1 where the central interval of probability `level` holds the truth, and otherwise 0."""
        return (np.abs(self.array("rank") - 0.5) <= level / 2).astype(float)

    def needed_systematic(self) -> Array:
        """The least systematic error with which each interval would hold the truth.

        Returns
        -------
        ndarray, shape (F, R)
            As a fraction of the fitted mass. It is 0 where the interval holds the truth already, and NaN
            where there is no score. A column "other" is a systematic error that the fits have already.
        """
        error = self.array("error")
        side = np.where(error > 0, error - self.array("low"), self.array("high") - error)
        other = self.array("other") if "other" in self.colnames else 0.0
        return np.sqrt(np.maximum((error**2 - side**2) / np.maximum((1 + error) ** 2, 1e-12) - other**2, 0))

    def warned(self, about: str = "") -> int:
        """The number of fits that gave a warning, or one that holds the text `about`."""
        return sum(text != "none" and about in text for text in self["warnings"])
