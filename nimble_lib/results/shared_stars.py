"""The stars that two tables have in common, and what they say of the tables' calibrations."""

from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import direction
from nimble_lib.core.units import Array

SAME_POSITION = np.radians(2 / 3600)
# Stars this alike in position (rad), velocity (km/s), proper motion (mas/yr) and modulus are probably one.
ALIKE = np.radians(0.4), 30.0, 0.4, 0.8
LEAST_PAIRS = 10  # to find how one table's coordinates are turned, or to compare calibrations
COARSEST = np.radians(0.06)  # the median gap between pairs, beyond which they are chance neighbours
LN_DISTANCE = np.log(10) / 5  # for each magnitude of modulus
Pairs = tuple[NDArray[np.intp], NDArray[np.intp]]


def match_positions(one: Array, other: Array, within: float = SAME_POSITION) -> Pairs:
    """The indices, in each of two sets of points (N, D), of those that are each other's nearest."""
    from scipy.spatial import KDTree

    gap, nearest = KDTree(other, balanced_tree=False).query(one, distance_upper_bound=within)
    first = np.flatnonzero(np.isfinite(gap))
    first = first[np.argsort(gap[first], kind="stable")]
    second, closest = np.unique(nearest[first], return_index=True)
    return first[closest], second


def match_stars(one: Catalogue, other: Catalogue) -> Pairs:
    """Find the stars that two catalogues share, even if their coordinates are rounded or slightly turned.

    Stars that are alike in all that was measured show how far one sky is turned, by up to 0.4°, and how
    well positions then agree. A pair must then agree that well, or to 2″, and roughly in its motion too.

    Parameters
    ----------
    one, other : Catalogue

    Returns
    -------
    first, second : ndarray of int, shape (N,)
        Each shared star's index in `one` and in `other`.
    """
    here = direction(one.l, one.b)
    there = direction(other.l, other.b)
    scales = np.repeat(ALIKE, [3, 1, 2, 1])
    features = [
        np.column_stack([sky, stars.radial_velocity, stars.pml, stars.pmb, stars.distance_modulus]) / scales
        for sky, stars in ((here, one), (there, other))
    ]
    measured = np.all([np.isfinite(each).mean(axis=0) > 0.5 for each in features], axis=0)
    # A star that lacks one of the measurements is put far from every star of the other table.
    near, far = (
        np.nan_to_num(each[:, measured], nan=side * 1e6) for each, side in zip(features, (1, -1), strict=True)
    )
    first, second = match_positions(near, far, 1.5)
    pairs = match_positions(here, there)
    if len(first) >= LEAST_PAIRS:
        turn, gap = _rotation(here[first], there[second])
        turned = match_positions(here @ turn.T, there, max(4 * gap, SAME_POSITION))
        pairs = turned if gap < COARSEST and len(turned[0]) > len(pairs[0]) else pairs
    first, second = pairs
    a = one.select(first)
    b = other.select(second)
    differ = np.zeros(len(first), bool)
    for name, floor in (("radial_velocity", 2 * ALIKE[1]), ("pml", ALIKE[2]), ("pmb", ALIKE[2])):
        error = np.hypot(getattr(a, f"{name}_error"), getattr(b, f"{name}_error"))
        differ |= np.abs(getattr(a, name) - getattr(b, name)) > floor + 4 * error
    return first[~differ], second[~differ]


def _rotation(here: Array, there: Array) -> tuple[Array, float]:
    """The rotation that best takes most of these unit vectors to their partners, and the median gap left."""
    from scipy.linalg import orthogonal_procrustes

    close = np.ones(len(here), bool)
    for _ in range(10):
        turn = orthogonal_procrustes(here[close], there[close])[0].T
        gap = np.linalg.norm(here @ turn.T - there, axis=1)
        close = gap <= np.quantile(gap, 0.7)
    return turn, float(np.median(gap))


def compare_stars(one: Catalogue, other: Catalogue) -> dict[str, float]:
    """Two measurements of the same N stars, the second against the first.

    `ratio` is that of their distances, `trend` its change for each e-fold of distance, and `offset` the
    difference of their velocities in km/s. Each has an `_error`. `scatter` is that of ln `ratio` or of
    `offset` from star to star, and `stated` is what the tables' errors lead one to expect.
    """
    found: dict[str, float] = {}
    log_ratio = LN_DISTANCE * (other.distance_modulus - one.distance_modulus)
    errors = LN_DISTANCE * np.array([one.distance_modulus_error, other.distance_modulus_error])
    for name, difference, stated in (
        ("ratio", log_ratio, np.hypot(*errors)),
        (
            "offset",
            other.radial_velocity - one.radial_velocity,
            np.hypot(one.radial_velocity_error, other.radial_velocity_error),
        ),
    ):
        known = np.isfinite(difference)
        if known.sum() < LEAST_PAIRS:
            continue
        gap = np.abs(difference - np.median(difference[known]))
        scatter = np.median(gap[known]) / NormalDist().inv_cdf(0.75)
        usual = gap <= 4 * scatter
        inliers = difference[usual]
        found[name] = inliers.mean()
        found[f"{name}_error"] = inliers.std(ddof=1) / np.sqrt(len(inliers))
        found[f"{name}_scatter"] = scatter
        found[f"{name}_stated"] = np.median(stated[known])
        if name == "ratio":  # against the weighted mean, whose error is independent of the ratio's
            weight = np.sum(errors[0] ** 2 + 1e-12) / np.sum(errors**2 + 1e-12)
            s = (LN_DISTANCE * one.distance_modulus + weight * log_ratio)[usual]
            found["ratio"] = np.exp(found["ratio"])
            found["trend"] = np.polyfit(s, inliers, 1)[0]
            found["trend_error"] = found["ratio_error"] / s.std()
    return {name: float(value) for name, value in found.items()}


def describe_shared(first: str, second: str, found: dict[str, float]) -> tuple[list[str], list[Finding]]:
    """Lines for the report, and findings, from `compare_stars` and the count of `stars`."""
    lines = [f"{first} and {second} share {found['stars']:,} stars, which count once."]
    findings = []
    if "ratio" in found:
        lines.append(
            "  Distances, second over first: {ratio:.3f} +- {ratio_error:.3f}, changing by {trend:+.3f} +- "
            "{trend_error:.3f} for each e-fold of distance. The pairs scatter by {ratio_scatter:.1%}, and "
            "the stated errors predict {ratio_stated:.1%}.".format(**found)
        )
        if abs(found["trend"]) > max(4 * found["trend_error"], 0.03):
            message = (
                f"The distances of {second} over those of {first} change by {found['trend']:+.1%} for each "
                "e-fold of distance, which one scale for each table cannot describe."
            )
            remedy = "Check both tables' absolute magnitudes and extinction, or compare fits of each alone."
            findings.append(Finding("shared_trend", message, remedy, numbers=found))
    if "offset" in found:
        lines.append(
            "  Velocities, second less first: {offset:+.1f} +- {offset_error:.1f} km/s. The pairs scatter by "
            "{offset_scatter:.1f} km/s, and the stated errors predict {offset_stated:.1f}.".format(**found)
        )
    for name, what in (("ratio", "distances"), ("offset", "velocities")):
        scatter = found.get(f"{name}_scatter", 0)
        stated = found.get(f"{name}_stated", 0)
        # Tables often have some of their errors in common, and all of them if they have one source.
        leeway = np.exp(4 / np.sqrt(found["stars"]))
        if min(scatter, stated) > 1e-3 and not 0.5 / leeway < scatter / stated < 1.35 * leeway:
            message = (
                f"The {what} of the stars that {first} and {second} share scatter {scatter / stated:.2g} "
                "times as much as their stated errors predict."
            )
            cause = "too small" if scatter > stated else "too large, or the two tables have them in common"
            remedy = f"The errors are {cause}. If you know better ones, give them with --column."
            findings.append(Finding("shared_scatter", message, remedy, numbers=found))
    return lines, findings
