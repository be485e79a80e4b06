"""Bound satellites and cold streams: which stars belong to them, and where they are."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.frames import Sun, angles, direction
from nimble_lib.core.released import attach
from nimble_lib.core.units import Array
from nimble_lib.substructure.search import Search
from nimble_lib.substructure.space import phase_spaces, positions, split_vectors, velocities

__getattr__ = attach(__name__, submod_attrs={})[0]

LEAST_SAMPLE = 100  # fewer stars cannot show what the smooth halo is like
MOST_SEARCHED = 100_000  # substructure that this many stars do not reveal is too weak to bias a mass
SAME_STAR = np.radians(2 / 3600)
LEAST_MEMBERS = 5
NEAREST = 16  # a star lies inside a group if it is among this many nearest neighbours of several members
AMONG = 4  # the number of members that must have the star as such a neighbour
INSIDE = 8  # the number of neighbours used to measure the density of a group's remnant
OUTSIDE = 32  # the number of neighbours used to measure the density of its surroundings
CONTRAST = 4.0  # a group's remnant may be denser than its surroundings by this factor
POINT = 1.5  # degrees: a group is a satellite if half of it lies within this angle
COMPACT = 5.0  # degrees: a round group is a satellite if half of it lies within this angle
HALF_LIGHT = 2.0  # kpc: in a catalogue, a round group is also a satellite if half lies within this length
DENSE = 100.0  # a star of a compact group is in a satellite above this density, relative to its shell
BOUND = 1000.0  # the same threshold for a star of any other group
# The fraction of the debris that a Jeans fit keeps. If it were 0, the few debris stars that the search misses
# would dominate.
SPARED = 0.15  # of error-free particles
SPARED_IN_SURVEY = 0.5
LIKE_ORBITS = 100  # an orbit is judged by this many neighbours in (E, L), few of which share its phase


def find_substructure(sample: Catalogue | Particles, sun: Sun, for_jeans: bool = False) -> NDArray[np.intp]:
    """Find the stars of bound satellites and cold streams.

    In such a group, more stars share a velocity than do elsewhere at the same radius and latitude. No
    selection function is needed. The search keeps as many stars as the smooth halo would have put there, so
    that removing the rest leaves no hole. The result does not depend on the order of the rows.

    Parameters
    ----------
    sample : Catalogue or Particles
        N stars. Proper motions or line-of-sight velocities may be missing. Weights are not used.
    sun : Sun
        The observer of a catalogue.
    for_jeans : bool
        Whether the sample is for a Jeans fit. Debris is found where it is slow and dense, and the part that
        is missed violates the Jeans equation. So for particles, whole orbits are removed, apart from a
        random 15% of their stars. A survey sees only part of each orbit, so half of each stream is removed.

    Returns
    -------
    ndarray of int, shape (N,)
        0 for a star that is kept, or else the number of its group. Groups are numbered from 1, largest first.
    """
    if len(sample) < LEAST_SAMPLE:
        return np.zeros(len(sample), np.intp)
    rng = np.random.default_rng(0)
    position = positions(sample)
    velocity = velocities(sample)
    searched = _distinct_stars(position, velocity)
    stars = sample.select(searched)
    here = position[searched]
    label = np.zeros(len(searched), np.intp)
    for space in phase_spaces(stars, sun):
        if len(space.rows) >= LEAST_SAMPLE:
            found = _matched(Search(space, here[space.rows], rng).groups(), label[space.rows], label.max())
            label[space.rows[space.judged]] = found[space.judged]
    label[np.bincount(label)[label] < LEAST_MEMBERS] = 0
    if not label.any():
        return np.zeros(len(sample), np.intp)
    label = _with_remnants(label, here, rng)
    if for_jeans:
        debris = label
        spared = SPARED_IN_SURVEY
        if isinstance(stars, Particles):
            debris = _whole_orbits(label, stars, rng)
            spared = SPARED
        debris = np.where(rng.random(len(label)) > spared, debris, 0)
        label = np.where(_bound(label, stars, sun), label, debris)
    phase = np.hstack([position, velocity])  # an unsearched star takes the label of the nearest searched one
    group = label[_tree(phase[searched]).query(phase)[1]]
    sizes = np.bincount(group)[1:]
    return np.r_[0, 1 + np.argsort(np.argsort(-sizes, kind="stable"))][group]


def _tree(points: Array) -> KDTree:
    return KDTree(points, balanced_tree=False)


def _distinct_stars(position: Array, velocity: Array) -> NDArray[np.intp]:
    """The rows to search, without duplicate stars, in an order set by their values that groups neighbours."""
    rows = np.argsort(position[:, 0])
    if np.any(np.diff(position[rows, 0]) == 0):
        rows = np.lexsort([*velocity.T, *position.T[::-1]])
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_SEARCHED)).round().astype(int)]
    twins = _tree(position[rows, :3]).query(position[rows, :3], NEAREST, distance_upper_bound=SAME_STAR)[1]
    rows = rows[np.arange(len(rows)) <= twins.min(axis=1)]
    return rows[_tree(position[rows]).indices]


def _whole_orbits(label: NDArray[np.intp], stars: Particles, rng: np.random.Generator) -> NDArray[np.intp]:
    """Thin the stars by their integrals of motion, which preserves an equilibrium.

    The integrals assume a flat rotation curve. A star is kept if none of three random stars on similar orbits
    belongs to a group.
    """
    square = (stars.velocity**2).sum(axis=1)
    vcirc = np.sqrt(1.27 * np.median(square))  # the virial theorem, for Gaussian velocities
    energy = square / (2 * vcirc**2) + split_vectors(stars.position)[1]
    circularity = np.cross(stars.position, stars.velocity) * np.exp(0.5 - energy)[:, None] / vcirc
    integrals = np.column_stack([energy, circularity])
    alike = label[_tree(integrals).query(integrals, LIKE_ORBITS)[1]]
    drawn = np.take_along_axis(alike, rng.integers(LIKE_ORBITS, size=(len(label), 3)), axis=1).max(axis=1)
    return np.where((drawn > 0) & (label > 0), label, drawn)


def _bound(label: NDArray[np.intp], stars: Catalogue | Particles, sun: Sun) -> NDArray[np.bool_]:
    """Select the members of satellites: stars in dense, compact regions.

    If over a quarter of a group's stars qualify, the whole group does. A cut on density alone would also
    remove the slow stars that pile up at a stream's apocentre, and so raise the mass.
    """
    position = positions(stars)
    reach = _tree(position).query(position, [INSIDE + 1])[0][:, 0]
    depth = position[:, 3]
    nearer, farther = np.searchsorted(np.sort(depth), [depth - 0.2, depth + 0.2])
    contrast = INSIDE * 4 * np.pi * 0.4 / ((farther - nearer) * 4 / 3 * np.pi * np.maximum(reach, 1e-9) ** 3)
    cores = describe_groups(stars, sun, np.where(contrast > DENSE, label, 0))
    compact = [core["group"] for core in cores if np.radians(core["size"]) * core["distance"] < HALF_LIGHT]
    dense = contrast > np.where(np.isin(label, compact), DENSE, BOUND)
    return (label > 0) & (dense | (4 * np.bincount(label, dense) > np.bincount(label))[label])


def _matched(found: NDArray[np.intp], known: NDArray[np.intp], highest: int) -> NDArray[np.intp]:
    """Give each new group the label of the known group that it overlaps most, or else an unused label."""
    name = np.r_[0, highest + 1 + np.arange(found.max())]
    pairs, shared = np.unique(np.c_[found, known][(found > 0) & (known > 0)], axis=0, return_counts=True)
    for new, old in pairs[np.argsort(shared, kind="stable")]:
        name[new] = old
    return name[found]


def _with_remnants(label: NDArray[np.intp], position: Array, rng: np.random.Generator) -> NDArray[np.intp]:
    """Thin the stars left inside each group to at most CONTRAST times the density of its surroundings.

    The search in velocity misses many members of a distant satellite, because their proper motions are poor.
    Thinning by position alone does not bias the velocities.
    """
    members = np.flatnonzero(label)
    near = _tree(position).query(position[members], NEAREST + 1)[1]
    within = np.bincount(near.ravel(), minlength=len(label)) >= AMONG
    left = np.flatnonzero(within & (label == 0))
    around = ~within & (label == 0)
    if around.sum() < OUTSIDE or not len(left):
        return label
    inner = _tree(position[label == 0]).query(position[left], [INSIDE + 1])[0][:, 0]
    outer = _tree(position[around]).query(position[left], [OUTSIDE])[0][:, 0]
    taken = left[rng.random(len(left)) * INSIDE * outer**3 > CONTRAST * OUTSIDE * inner**3]
    label = label.copy()
    label[taken] = label[members[_tree(position[members]).query(position[taken])[1]]]
    return label


def describe_groups(sample: Catalogue | Particles, sun: Sun, group: NDArray[np.intp]) -> list[dict[str, Any]]:
    """Say where each group is, as seen from the Sun or, for particles, from the centre.

    Parameters
    ----------
    sample : Catalogue or Particles
    sun : Sun
    group : ndarray of int, shape (N,)

    Returns
    -------
    list of dict
        One for each group, with the keys `group`, its label; `stars`, its number of members; `l` and `b` of
        its centre, in degrees; `distance`, the median in kpc; `size`, the angular radius in degrees that
        contains half of its members; and `kind`, which is "satellite" or "stream".
    """
    members = sample.select(group > 0)
    if isinstance(members, Particles):
        towards = split_vectors(members.position)[0]
        distance = members.radius
    else:
        towards = direction(members.l, members.b)
        distance = members.distance
    described = []
    labels = group[group > 0]
    for number in np.unique(labels):
        own = labels == number
        points = towards[own]
        middle = points[np.argmax(points @ np.median(points, axis=0))]
        apart = np.degrees(np.arccos(np.clip(points @ middle, -1, 1)))
        size = np.median(apart)
        l, b = angles(middle)
        inner = points[apart <= np.percentile(apart, 75)] - middle
        _, width, length = np.linalg.eigvalsh(inner.T @ inner)
        far = float(np.median(distance[own]))
        near_sun = isinstance(members, Catalogue) and np.radians(size) * far < HALF_LIGHT
        compact = size < POINT or (length < 3 * width and (size < COMPACT or near_sun))
        where = {"l": float(l), "b": float(b), "distance": far, "size": float(size)}
        kind = "satellite" if compact else "stream"
        described.append({"group": int(number), "stars": len(points), **where, "kind": kind})
    return described
