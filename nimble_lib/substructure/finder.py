"""Bound satellites and cold streams: which stars belong to them, and where they are."""

from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.frames import Sun, angles, direction
from nimble_lib.core.units import Array
from nimble_lib.substructure.search import Search
from nimble_lib.substructure.space import phase_spaces, places, split_vectors

LEAST_SAMPLE = 100  # fewer stars cannot show what the smooth halo is like
LEAST_MEMBERS = 5
NEAREST, AMONG = 16, 4  # a star lies in a clump if it is one of the nearest to so many of the clump's stars
INSIDE, OUTSIDE = 8, 32  # the neighbours that measure the density of what is left, and of its surroundings
CONTRAST = 4.0  # what is left of a clump may be so much denser than its surroundings
# Half of a satellite lies within the first angle or, if it is round, within the second or the length.
POINT, COMPACT, HALF_LIGHT = 1.5, 5.0, 2.0  # degrees, degrees, kpc


def find_clumps(sample: Catalogue | Particles, sun: Sun) -> NDArray[np.intp]:
    """Find the stars of bound satellites and cold streams.

    A clump is a place where more stars share a velocity than do at the same radius and latitude elsewhere.
    No selection function is needed. As many of its stars stay as the smooth halo would have put there, so
    that removing the rest leaves no hole. The result does not depend on the order of the rows.

    Parameters
    ----------
    sample : Catalogue or Particles
        N stars. Proper motions or line-of-sight velocities may be missing. Weights are not used.
    sun : Sun
        The observer of a catalogue.

    Returns
    -------
    ndarray of int, shape (N,)
        0 for a star that stays, or else its group, counted from 1 with the largest first.
    """
    if len(sample) < LEAST_SAMPLE:
        return np.zeros(len(sample), np.intp)
    rng = np.random.default_rng(0)
    distinct, copy_of = _distinct_rows(sample)
    order = KDTree(places(sample)[distinct], balanced_tree=False).indices
    stars = sample.select(distinct[order])
    place, label = places(stars), np.zeros(len(stars), np.intp)
    for space in phase_spaces(stars, sun):
        if len(space.rows) >= LEAST_SAMPLE:
            found = _matched(Search(space, place[space.rows], rng).groups(), label[space.rows], label.max())
            label[space.rows[space.judged]] = found[space.judged]
    label[np.bincount(label)[label] < LEAST_MEMBERS] = 0
    if label.any():
        label = _with_remnants(label, place, rng)
    group = label[np.argsort(order)][copy_of]
    sizes = np.bincount(group)[1:]
    number = np.zeros(len(sizes) + 1, np.intp)
    number[1 + np.argsort(-sizes, kind="stable")] = np.arange(1, len(sizes) + 1)
    return number[group]


def _matched(found: NDArray[np.intp], known: NDArray[np.intp], highest: int) -> NDArray[np.intp]:
    """Label each group found as the known group with most stars in common, or else with an unused label."""
    name = np.r_[0, highest + 1 + np.arange(found.max())]
    pairs, shared = np.unique(np.c_[found, known][(found > 0) & (known > 0)], axis=0, return_counts=True)
    for new, old in pairs[np.argsort(shared, kind="stable")]:
        name[new] = old
    return name[found]


def _with_remnants(label: NDArray[np.intp], place: Array, rng: np.random.Generator) -> NDArray[np.intp]:
    """Thin what is left inside each clump to the density of its surroundings.

    Velocities miss many members of a far satellite, whose proper motions say little. Thinning by place alone
    biases no velocity.
    """
    members = np.flatnonzero(label)
    near = KDTree(place, balanced_tree=False).query(place[members], NEAREST + 1)[1]
    within = np.bincount(near.ravel(), minlength=len(label)) >= AMONG
    left, around = np.flatnonzero(within & (label == 0)), ~within & (label == 0)
    if around.sum() < OUTSIDE or not len(left):
        return label
    inner = KDTree(place[label == 0], balanced_tree=False).query(place[left], [INSIDE + 1])[0][:, 0]
    outer = KDTree(place[around], balanced_tree=False).query(place[left], [OUTSIDE])[0][:, 0]
    taken = left[rng.random(len(left)) * INSIDE * outer**3 > CONTRAST * OUTSIDE * inner**3]
    label = label.copy()
    label[taken] = label[members[KDTree(place[members], balanced_tree=False).query(place[taken])[1]]]
    return label


def _distinct_rows(sample: Catalogue | Particles) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """One row for each distinct star, in an order set by the values, and each row's place among them."""
    if isinstance(sample, Particles):
        columns = [*sample.position.T, *sample.velocity.T]
    else:
        columns = [np.nan_to_num(getattr(sample, column.name)) for column in fields(sample)]
    order = np.argsort(columns[0])
    if np.any(np.diff(columns[0][order]) == 0):
        order = np.lexsort(columns[::-1])
    new = np.r_[True, np.any([np.diff(column[order]) != 0 for column in columns], axis=0)]
    copy_of = np.empty(len(order), np.intp)
    copy_of[order] = np.cumsum(new) - 1
    return order[new], copy_of


def describe_clumps(sample: Catalogue | Particles, sun: Sun, group: NDArray[np.intp]) -> list[dict[str, Any]]:
    """Say where each group of `find_clumps` is, as seen from the Sun or, for particles, from the centre.

    Parameters
    ----------
    sample : Catalogue or Particles
    sun : Sun
    group : ndarray of int, shape (N,)

    Returns
    -------
    list of dict
        For each group in turn: `group`; `stars`; `l` and `b` of its middle, in degrees; the median
        `distance`, in kpc; `size`, the angle in degrees that holds half of it; and `kind`, "satellite" or
        "stream".
    """
    members = sample.select(group > 0)
    if isinstance(members, Particles):
        towards, distance = split_vectors(members.position)[0], members.radius
    else:
        towards, distance = direction(members.l, members.b), members.distance
    described, labels = [], group[group > 0]
    for number in np.unique(labels):
        own = labels == number
        points = towards[own]
        middle = points[np.argmax(points @ np.median(points, axis=0))]
        apart = np.degrees(np.arccos(np.clip(points @ middle, -1, 1)))
        size, (l, b) = np.median(apart), angles(middle)
        inner = points[apart <= np.percentile(apart, 75)] - middle
        _, width, length = np.linalg.eigvalsh(inner.T @ inner)
        far = float(np.median(distance[own]))
        near_sun = isinstance(members, Catalogue) and np.radians(size) * far < HALF_LIGHT
        compact = size < POINT or (length < 3 * width and (size < COMPACT or near_sun))
        described.append(
            {
                "group": int(number),
                "stars": len(points),
                "l": float(l),
                "b": float(b),
                "distance": far,
                "size": float(size),
                "kind": "satellite" if compact else "stream",
            }
        )
    return described
