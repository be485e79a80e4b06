"""Rows that are one star: found by their distance on the sky and by their identifier, and merged."""

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.frames import direction
from nimble_lib.tables.columns.stars import Draft, Mask
from nimble_lib.tables.cuts.gaps import MOTION

MATCH_RADIUS = np.radians(3 / 3600)  # a fibre's size
IDENTIFIER_RADIUS = np.radians(3 / 60)  # for rows with one identifier, whose positions may be rounded
SIGMAS = 5.0
TYPICAL_CHI2 = 12.0  # between two rows of one star: most stay under it, even if the errors are understated
PULSATION = 30.0  # km/s: by so much the velocities of an RR Lyrae or a binary differ between spectra
MANY_PAIRS = 20  # one chance pair may agree as well as that, but most of so many do not
SLANT = np.array([0.48, 0.6, 0.64])  # a unit vector, along which rounded coordinates do not line up
MOST_PAIRS = 10  # for each row: those of a larger group are linked through each other
QUANTITIES = ("distance_modulus", "pml", "pmb", "radial_velocity")
Pairs = NDArray[np.intp]  # (2, P): rows


def drop_repeated_particles(draft: Draft, points: Particles) -> None:
    """Drop the points that equal an earlier one. Sorting by a mixture of the coordinates pairs them up."""
    mixture = points.position @ SLANT + points.velocity @ SLANT[::-1]
    order = np.flatnonzero(draft.keep)
    order = order[np.argsort(mixture[order], kind="stable")]
    same_x = np.flatnonzero(np.diff(points.position[order, 0]) == 0)
    earlier = points.select(order[same_x])
    later = points.select(order[same_x + 1])
    equal = (earlier.position == later.position) & (earlier.velocity == later.velocity)
    repeated = np.zeros(len(points), dtype=bool)
    repeated[order[same_x + 1]] = equal.all(axis=1)
    if count := draft.drop(repeated, "duplicates of an earlier row"):
        message = (
            f"{count:,} rows are duplicates of an earlier one in x y z vx vy vz. Only the first is used."
        )
        remedy = "If a point is meant to count several times, list it once with a column called weight."
        draft.warn("repeats", message, remedy, rows=count)


def merge_repeated_stars(draft: Draft, stars: Catalogue) -> None:
    """The first row of each star takes its merged measurements, and the others are dropped."""
    towards = direction(stars.l, stars.b)
    pairs = _same_star(stars, _neighbours(towards, np.flatnonzero(draft.keep)))
    if draft.identifier is not None:
        pairs = np.hstack([pairs, _same_identifier(stars, draft.identifier, towards, draft.keep)])
    if not pairs.size:
        return
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    rows, ends = np.unique(pairs, return_inverse=True)
    links = coo_array((np.ones(pairs.shape[1]), ends.reshape(2, -1).astype(np.int32)), (len(rows), len(rows)))
    star = connected_components(links, directed=False)[1]
    first = rows[np.unique(star, return_index=True)[1]]
    _merge(stars, rows, star, first)
    again = np.zeros(len(stars), dtype=bool)
    again[np.setdiff1d(rows, first)] = True
    count = draft.drop(again, "repeats of an earlier star, merged with it")
    if count > 1e-4 * len(stars):  # fewer may be chance
        message = (
            f"{count:,} rows are duplicates: {len(first):,} stars were observed more than once, by their "
            "positions or identifiers. Each counts once, with its mean velocity and its best distance and "
            "proper motion."
        )
        remedy = "To use only some of the observations, choose them with --where."
        draft.warn("repeats", message, remedy, rows=count, stars=len(first))


def _neighbours(towards: np.ndarray, rows: NDArray[np.intp]) -> Pairs:
    """The pairs within MATCH_RADIUS, by a sweep through the rows in the order of one coordinate."""
    rows = rows[np.argsort((towards @ SLANT)[rows])]
    along = (towards @ SLANT)[rows]
    across = towards[rows, 0]
    open_rows = np.arange(len(rows))
    found = [np.empty((2, 0), np.intp)]
    count = 0
    for step in range(1, len(rows)):
        open_rows = open_rows[open_rows + step < len(rows)]
        open_rows = open_rows[along[open_rows + step] - along[open_rows] < MATCH_RADIUS]
        if not len(open_rows) or count > MOST_PAIRS * len(rows):
            break
        near = open_rows[np.abs(across[open_rows + step] - across[open_rows]) < MATCH_RADIUS]
        pairs = rows[np.array([near, near + step])]
        found.append(pairs[:, np.linalg.norm(np.subtract(*towards[pairs]), axis=1) < MATCH_RADIUS])
        count += found[-1].shape[1]
    return np.hstack(found)


def _same_star(stars: Catalogue, pairs: Pairs) -> Pairs:
    """The pairs that are one star.

    Those whose measurements are copies always are. Those that only agree are one star if most pairs agree,
    since chance neighbours seldom do.
    """
    gap = np.array([np.abs(np.subtract(*getattr(stars, name)[pairs])) for name in QUANTITIES])
    error = np.array([np.hypot(*getattr(stars, f"{name}_error")[pairs]) for name in QUANTITIES])
    if pairs.shape[1] >= MANY_PAIRS:
        error[3] = np.hypot(error[3], PULSATION)
    sigmas = gap / (error + 1e-6)
    modulus, pml, pmb, _ = sigmas
    copies = np.where(np.isnan(pml), modulus, np.maximum(pml, pmb)) < 1e-3
    agreeing = copies | (np.nansum(sigmas**2, axis=0) < TYPICAL_CHI2)
    if 2 * agreeing.sum() <= len(agreeing):
        return pairs[:, copies]
    return pairs[:, copies | ~np.any(sigmas[:3] > SIGMAS, axis=0)]


def _same_identifier(stars: Catalogue, labels: NDArray[np.str_], towards: np.ndarray, keep: Mask) -> Pairs:
    """A label counts if its rows lie together and move alike: a field's name or a placeholder does not."""
    rows = np.flatnonzero(keep & ~np.isin(labels, ("", "0", "-1")))
    # Sorting one number for each label is much faster than sorting the text.
    letters = labels.view(np.uint32).reshape(len(labels), -1)
    digest = np.einsum("ij,j->i", letters, np.cumprod(np.full(letters.shape[1], 131, dtype=np.uint64)))
    rows = rows[np.argsort(digest[rows])]
    pairs = np.array([rows[:-1], rows[1:]])[:, np.diff(digest[rows]) == 0]
    pairs = pairs[:, labels[pairs[0]] == labels[pairs[1]]]
    together = np.linalg.norm(np.subtract(*towards[pairs]), axis=1) < IDENTIFIER_RADIUS
    label = np.unique(labels[pairs[0]], return_inverse=True)[1]
    return _same_star(stars, pairs[:, np.bincount(label, ~together)[label] == 0])


def _merge(stars: Catalogue, rows: NDArray[np.intp], star: np.ndarray, first: NDArray[np.intp]) -> None:
    """Merge `rows`, which belong to the stars numbered `star`, into each star's `first` row.

    Repeated distances and proper motions share their errors, so one of them is kept.
    """
    for error, names in (
        (stars.distance_modulus_error, ("distance_modulus", "distance_modulus_error")),
        (np.hypot(stars.pml_error, stars.pmb_error), MOTION),
    ):
        least = np.full(len(first), np.nan)
        np.fmin.at(least, star, error[rows])
        # Take the first that is about as good as any: the very least error may go with a value that is off.
        good = error[rows] <= 1.5 * least[star]
        order = np.lexsort((~good, star))
        best = rows[order[np.unique(star[order], return_index=True)[1]]]
        for name in names:
            getattr(stars, name)[first] = getattr(stars, name)[best]
    _average_spectra(stars, rows, star, first)


def _average_spectra(
    stars: Catalogue, rows: NDArray[np.intp], star: np.ndarray, first: NDArray[np.intp]
) -> None:
    """Spectra are independent, so their velocities are averaged. A copy of a velocity adds nothing."""
    velocity = np.nan_to_num(stars.radial_velocity[rows])
    distinct = np.unique(np.c_[star, velocity], axis=0, return_index=True)[1]
    star = star[distinct]
    velocity = velocity[distinct]
    weight = np.nan_to_num(np.maximum(stars.radial_velocity_error[rows[distinct]], 1e-6) ** -2)
    total = np.bincount(star, weight)
    mean = np.bincount(star, weight * velocity) / total
    # Spectra that disagree, as those of a pulsating star do, widen the error.
    chi2 = np.bincount(star, weight * (velocity - mean[star]) ** 2) / np.maximum(np.bincount(star) - 1, 1)
    stars.radial_velocity[first] = mean
    stars.radial_velocity_error[first] = np.sqrt(np.maximum(chi2, 1) / total)
