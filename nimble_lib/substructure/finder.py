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
MOST_SEARCHED = 100_000  # what so many stars do not show is too slight to move a mass
SAME_STAR = np.radians(2 / 3600)
LEAST_MEMBERS = 5
NEAREST = 16  # a star lies in a group if it is one of so many nearest neighbours of several members
AMONG = 4  # and this is how many members that takes
INSIDE = 8  # the neighbours that measure the density of what is left of a group
OUTSIDE = 32  # and those that measure the density of its surroundings
CONTRAST = 4.0  # what is left of a group may be so much denser than its surroundings
POINT = 1.5  # degrees: a group is a satellite if half of it lies within this angle
COMPACT = 5.0  # degrees: a round group is a satellite if half of it lies within this angle
HALF_LIGHT = 2.0  # kpc: or within this length
DENSE = 100.0  # a star of a compact group is in a satellite if it is this much denser than its shell's mean
BOUND = 1000.0  # and a star of any group is, if it is this much denser
# The share of the debris that a Jeans fit keeps. Were it 0, the few stars that the search misses would rule.
SPARED = 0.15  # of error-free particles
SPARED_IN_SURVEY = 0.5
LIKE_ORBITS = 100  # the neighbours, in energy and angular momentum, that judge an orbit; few share its phase


def find_substructure(sample: Catalogue | Particles, sun: Sun, for_jeans: bool = False) -> NDArray[np.intp]:
    """Find the stars of bound satellites and cold streams.

    There, more stars share a velocity than do at the same radius and latitude elsewhere. No selection
    function is needed. As many stars stay as the smooth halo would have put there, so that removing the rest
    leaves no hole. The result does not depend on the order of the rows.

    Parameters
    ----------
    sample : Catalogue or Particles
        N stars. Proper motions or line-of-sight velocities may be missing. Weights are not used.
    sun : Sun
        The observer of a catalogue.
    for_jeans : bool
        Debris is found where it is slow and dense, and what is left of it breaks the Jeans equation. So of
        particles remove whole orbits, and of a survey, which sees only parts of them, half of each stream.

    Returns
    -------
    ndarray of int, shape (N,)
        0 for a star that stays, or else its group, counted from 1 with the largest first.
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
    phase = np.hstack([position, velocity])  # a star that was not searched goes with the nearest that was
    group = label[_tree(phase[searched]).query(phase)[1]]
    sizes = np.bincount(group)[1:]
    return np.r_[0, 1 + np.argsort(np.argsort(-sizes, kind="stable"))][group]


def _tree(points: Array) -> KDTree:
    return KDTree(points, balanced_tree=False)


def _distinct_stars(position: Array, velocity: Array) -> NDArray[np.intp]:
    """The rows to search, with each star once. Their values set their order, which keeps near ones near."""
    rows = np.argsort(position[:, 0])
    if np.any(np.diff(position[rows, 0]) == 0):
        rows = np.lexsort([*velocity.T, *position.T[::-1]])
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_SEARCHED)).round().astype(int)]
    twins = _tree(position[rows, :3]).query(position[rows, :3], NEAREST, distance_upper_bound=SAME_STAR)[1]
    rows = rows[np.arange(len(rows)) <= twins.min(axis=1)]
    return rows[_tree(position[rows]).indices]


def _whole_orbits(label: NDArray[np.intp], stars: Particles, rng: np.random.Generator) -> NDArray[np.intp]:
    """Thin the stars by their integrals of motion, in a flat rotation curve. That keeps an equilibrium.

    A star stays if three draws from the stars on like orbits all miss the members.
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
    """The members of satellites: those that are dense and compact, and all of a group of which a quarter are.

    Density alone would also take the pile of slow stars at a stream's apocentre, and so raise the mass.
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
    """Label each group found as the known group with most stars in common, or else with an unused label."""
    name = np.r_[0, highest + 1 + np.arange(found.max())]
    pairs, shared = np.unique(np.c_[found, known][(found > 0) & (known > 0)], axis=0, return_counts=True)
    for new, old in pairs[np.argsort(shared, kind="stable")]:
        name[new] = old
    return name[found]


def _with_remnants(label: NDArray[np.intp], position: Array, rng: np.random.Generator) -> NDArray[np.intp]:
    """Thin what is left inside each group to the density of its surroundings.

    Velocities miss many members of a far satellite, whose proper motions say little. Thinning by position
    alone biases no velocity.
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
        For each group in turn: `group`; `stars`; `l` and `b` of its middle, in degrees; the median
        `distance`, in kpc; `size`, the angle in degrees that holds half of it; and `kind`, "satellite" or
        "stream".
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
