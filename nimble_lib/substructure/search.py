"""The search for stars whose neighbours move with them more often than a smooth halo's would.

Of a star's K neighbours in space, n have velocities in a window around its own. Of M control stars, at the
same radius and latitude but elsewhere in the galaxy, m have velocities in that window. In a smooth halo, n/K
and m/M estimate the same probability, whichever positions were observed. docs/clumps.md describes the method.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from nimble_lib.core.units import Array
from nimble_lib.substructure.kernel import Indices, count_in_windows
from nimble_lib.substructure.space import PhaseSpace, split_vectors

Mask = NDArray[np.bool_]

# (K, the greatest angle from the star's orbital plane in radians). The narrow ones follow streams.
NEIGHBOURHOODS = ((16, 2.0), (64, 2.0), (256, 2.0), (256, 0.08), (1024, 0.08))
# The radii of the windows, in units of the halo's velocity dispersion. The first TRIED are searched. The rest
# are used to estimate a probability that is too small for the controls to measure in a narrow window.
WINDOWS = np.array([0.15, 0.3, 0.6, 1.2, 2.4])
TRIED = 3
ERROR_REACH = 5.0  # a window's squared semi-axes grow by this multiple of the star's error variances
CONTROLS = 1024  # for each star
ENOUGH_CONTROLS = 8  # in one window
CONTROL_ANGLE = np.radians(20)  # nearer stars may belong to the same group
MATCHES = 4  # matched controls for each star
MATCH_CHOICE = 24  # a star's matches are drawn from this many of the stars that are most like it
MATCH_POOL = 512  # a large neighbourhood needs fewer matches of each star
SHARING = 6  # a pool of K stars is shared by K / SHARING stars
SLACK = 1.5  # in a smooth halo, the probability may vary by this factor at one radius and latitude
FALSE_ALARM = 0.01  # the probability that any star is removed from a smooth sample
LEAST_CERTAIN = 2  # nothing is removed unless at least this many stars exceed the threshold
FEW = 5000  # a smaller sample has coarse controls, so it uses the threshold for this many stars
RELIEF = 4.0  # once substructure is certain, the threshold of ln likelihood ratio falls by up to this
OUTSKIRTS = 3.0  # the ln likelihood ratio that suffices for a star that is linked to a group
PASSES = 2
UPPER_QUARTILE = 1.15  # of the absolute value of a unit Gaussian
NO_RANK = np.empty(0, np.float32)


class Pools(NamedTuple):
    members: Indices  # (P, K), nearest first
    pool_of: Indices  # (N,)


def _pools(points: Array, tree: KDTree, size: int, order: Indices) -> Pools:
    """The `size` points of the tree that are nearest to a centre near each point.

    `order` lists nearby points consecutively, which spreads the centres evenly and uses the cache well.
    """
    size = min(size, tree.n)
    ordered = points[order]
    step = max(size // SHARING, 1)
    centres = ordered[min(step, len(points)) // 2 :: step]
    pool_of = np.empty(len(points), np.intp)
    pool_of[order] = KDTree(centres, balanced_tree=False).query(ordered)[1]
    return Pools(tree.query(centres, size)[1].reshape(len(centres), size), pool_of)


def excess(on: NDArray, neighbours: NDArray, off: Array, controls: Array) -> NDArray:
    """The ln likelihood ratio that the rate on/neighbours exceeds off/controls, or 0 if it is within 1σ."""
    expected = neighbours * (off / controls).astype(np.float32)
    result = np.zeros(expected.shape, np.float32)
    variance = expected * np.maximum(1 - off / controls, 0).astype(np.float32)
    more = (on > expected + np.sqrt(variance)) & (on > 1)
    n, k, m, c = (np.broadcast_to(part, more.shape)[more] for part in (on, neighbours, off, controls))
    chance = (n + m) / (k + c)
    cells = ((n, k * chance), (k - n, k * (1 - chance)), (m, c * chance), (c - m, c * (1 - chance)))
    result[more] = sum(seen * np.log(np.maximum(seen, 1e-9) / mean) for seen, mean in cells)
    return result


def uncrowded(position: Array, lot: Array) -> Mask:
    """Thin the cells that hold far more stars than the rest of their ring, so that no satellite dominates."""
    outward, log_radius = split_vectors(position)
    shell = ((log_radius - log_radius.min()) / 0.25).astype(int)
    ring = 4 * shell + np.minimum(4 * np.abs(outward[:, 2]), 3).astype(int)
    sector = np.floor(np.arctan2(outward[:, 1], outward[:, 0]) * 4 / np.pi).astype(int) % 8
    cell = 16 * ring + 2 * sector + np.where(outward[:, 2] > 0, 1, 0)
    counts = np.bincount(cell, minlength=16 * (ring.max() + 1))
    allowed = 8 + 2 * np.sort(counts.reshape(-1, 16), axis=1)[:, -5]
    return lot * counts[cell] < allowed[ring]


class Search:
    """The neighbour counts for one `PhaseSpace`, whose rows should list nearby stars consecutively."""

    def __init__(self, space: PhaseSpace, position: Array, rng: np.random.Generator) -> None:
        self.count = len(space.rows)
        has_all_velocities = space.components == 3
        self.rng = rng
        self.frame = _singles(space.frame)
        self.in_disc = space.in_disc
        self.lot, self.shuffle = rng.random((2, self.count))
        self.uncrowded = uncrowded(space.position, self.shuffle)
        radial, log_radius = split_vectors(space.position)
        dispersion = self._dispersion(space, log_radius)

        variance = space.variance / dispersion[:, None] ** 2
        squares = WINDOWS[:, None] ** 2 + ERROR_REACH * variance[:, None]
        # The approximate fraction of a Gaussian halo's stars that lie in a window centred on its peak.
        self.volume = np.prod(1 + 2.4 / squares, axis=2) ** -0.5
        unit = np.median(dispersion)
        self.inverse_squares = _singles(np.maximum((unit / dispersion[:, None, None]) ** 2 / squares, 1e-30))
        self.tried = _singles(self.inverse_squares[:, :TRIED])
        self.outward = _singles(space.outward)
        self.motion = _singles(space.velocity / unit), _singles(space.axes)
        self.local_motion = (
            _singles(np.einsum("nij,nj->ni", space.frame, space.velocity) / unit),
            _singles(space.axes @ space.frame.transpose(0, 2, 1)),
        )
        self.pole = _singles(split_vectors(np.cross(radial, space.velocity))[0])

        # Stars that are alike in these have the same distribution of measured velocities.
        noise = np.log1p(np.where(np.isfinite(variance), variance, 0)).sum(axis=1) / 2
        likeness = [log_radius, np.abs(radial[:, 2]), noise]
        if not has_all_velocities:
            rotation = np.einsum("nij,nj->in", space.frame, np.cross([0, 0, 1], radial))
            cosine = np.einsum("ij,ij->i", radial, self.outward)
            likeness += [*rotation[np.isfinite(variance[0])], cosine**2]
        self.likeness = np.column_stack(likeness)
        self.by_likeness = KDTree(self.likeness, balanced_tree=False).indices
        self.control_stars = self.by_likeness[self.uncrowded[self.by_likeness]]
        self.control_tree = KDTree(self.likeness[self.control_stars], balanced_tree=False)

        tree = KDTree(position, balanced_tree=False)
        most = max(self.count // 4, 16)
        wanted = sorted(
            {(min(size, most), width) for size, width in NEIGHBOURHOODS if has_all_velocities or width > 1}
        )
        everyone = np.arange(self.count)
        pools = {size: _pools(position, tree, size, everyone) for size in {size for size, _ in wanted}}
        self.neighbourhoods = [(pools[size], width) for size, width in wanted]
        self.counts = np.stack([self._among_neighbours(everyone, *one)[0] for one in self.neighbourhoods], 1)

    def _dispersion(self, space: PhaseSpace, log_radius: Array) -> Array:
        """The halo's velocity dispersion at each star's radius, from the well-measured components."""
        speed = np.abs(np.einsum("nij,nj->ni", space.axes, space.velocity)) / UPPER_QUARTILE
        usable = np.flatnonzero(self.uncrowded)
        shells = np.array_split(usable[np.argsort(log_radius[usable])], np.clip(len(usable) // 300, 1, 30))
        values = []
        for shell in shells:
            variance = space.variance[shell]
            best = np.median(variance.min(axis=1))
            rough = np.percentile(speed[shell][variance <= best], 75)
            value = np.percentile(speed[shell][variance <= max(best, rough**2 / 4)], 75)
            values.append(value or speed.max() or 1.0)
        return np.interp(log_radius, [np.median(log_radius[shell]) for shell in shells], values)

    def _among_neighbours(
        self, stars: Indices, pools: Pools, width: float, rank: Array | None = None
    ) -> tuple[NDArray[np.int32], Indices]:
        order = np.argsort(pools.pool_of[stars])
        counts, friends = count_in_windows(
            stars[order], pools.pool_of[stars[order]], pools.members, True, self.outward, *self.motion,
            self.tried, self.pole, (-width, width),
            NO_RANK if rank is None else _singles(rank),
        )  # fmt: skip
        counts[order] = counts.copy()
        if rank is not None:
            friends[order] = friends.copy()
        return counts, friends

    def _alike(self, size: int) -> Pools:
        pools = _pools(self.likeness, self.control_tree, size, self.by_likeness)
        return Pools(self.control_stars[pools.members], pools.pool_of)

    @cached_property
    def _controls(self) -> Pools:
        return self._alike(CONTROLS)

    @cached_property
    def _matches(self) -> Indices:
        members, pool_of = self._alike(MATCH_CHOICE)
        return members[pool_of, self.rng.integers(members.shape[1], size=(MATCHES, self.count))]

    def _among_controls(self, usable: Mask) -> tuple[Array, Array]:
        """m and M, each (N, TRIED). If m is small, it is counted in a wider window, and M is scaled up."""
        pools = self._controls
        outward = np.where(usable[:, None], self.outward, np.nan)
        stars = np.argsort(pools.pool_of)
        counts = np.empty((self.count, len(WINDOWS) + 1))
        counts[stars] = count_in_windows(
            stars, pools.pool_of[stars], pools.members, False, outward, *self.local_motion,
            self.inverse_squares, self.outward, (-2.0, np.cos(CONTROL_ANGLE)), NO_RANK,
        )[0]  # fmt: skip
        first = np.minimum((counts[:, :-1] < ENOUGH_CONTROLS).sum(axis=1), len(WINDOWS) - 1)
        used = np.maximum(first[:, None], np.arange(TRIED))
        growth = np.take_along_axis(self.volume, used, 1) / self.volume[:, :TRIED]
        return np.take_along_axis(counts, used, 1) + 1, counts[:, -1:] * growth + 2

    def _among_matches(self, usable: Mask, chosen: Mask) -> Array:
        """Lower limits on the probabilities, (N, neighbourhoods, TRIED), where `chosen` (N, neighbourhoods).

        Each neighbour's velocity is replaced by those of a few closely matched controls. This captures
        features that are too thin for the full set of controls to resolve, such as a disc or the edge of the
        sample.
        """
        velocity = [self.motion[0]]
        outward = [self.outward]
        for matched in self._matches:
            far = np.einsum("ij,ij->i", self.outward, self.outward[matched]) < np.cos(CONTROL_ANGLE)
            velocity.append(np.einsum("ni,nij->nj", self.local_motion[0][matched], self.frame))
            outward.append(np.where((far & usable[matched])[:, None], self.outward, np.nan))  # never eligible
        motion = np.concatenate(outward), np.concatenate(velocity), self.motion[1]
        chance = np.zeros((*chosen.shape, TRIED))
        for index, (pools, width) in enumerate(self.neighbourhoods):
            stars = np.flatnonzero(chosen[:, index])
            stars = stars[np.argsort(pools.pool_of[stars])]
            used, pool_of = np.unique(pools.pool_of[stars], return_inverse=True)
            members = pools.members[used]
            copies = range(1, 1 + np.clip(MATCH_POOL // members.shape[1], 1, MATCHES))
            matches = np.hstack([members[:, :1], *(members + copy * self.count for copy in copies)])
            counts = count_in_windows(
                stars, pool_of, matches, True, *motion, self.tried, self.pole, (-width, width), NO_RANK
            )[0]
            off = np.maximum(counts[:, :-1] - 1, 0)  # the pool's centre is no match
            chance[stars, index] = (off - np.sqrt(off)) / np.maximum(counts[:, -1:], 1)
        return chance

    def groups(self) -> Indices:
        """(N,): a positive label for each star to remove. Each pass omits earlier finds from its controls."""
        group = np.zeros(self.count, np.intp)
        for _ in range(PASSES):
            group = self._pass(group == 0)
            if not group.any():
                break
        return group

    def _pass(self, usable: Mask) -> Indices:
        off, controls = (part[:, None] for part in self._among_controls(usable))
        on = np.where(self.in_disc[:, None, None], 0, self.counts[..., :-1])
        neighbours = self.counts[..., -1:]
        evidence = excess(on, neighbours, off, controls / SLACK)
        threshold = np.log(max(self.count, FEW) / FALSE_ALARM)
        if evidence.max() > threshold:
            off = np.maximum(off, controls * self._among_matches(usable, evidence.max(axis=2) > OUTSKIRTS))
            evidence = excess(np.where(evidence > OUTSKIRTS, on, 0), neighbours, off, controls / SLACK)
        evidence = evidence.reshape(self.count, -1)
        best = evidence.argmax(axis=1)
        score = evidence.max(axis=1)
        certain = np.sum(score > threshold)
        if certain < LEAST_CERTAIN:
            return np.zeros(self.count, np.intp)
        core = score > threshold - min(np.log(certain), RELIEF)
        # The smallest window that shows an excess gives the best estimate of the excess at the star itself.
        best = (evidence >= np.minimum(score, 2 * OUTSKIRTS)[:, None]).argmax(axis=1)
        label = self._link(score, core, *np.divmod(best, TRIED))
        # Only the neighbours outside the group tell how many smooth stars there are.
        chance = np.minimum(off / controls, 0.99)
        others = ((neighbours - on) / (1 - chance)).min(axis=2, keepdims=True)
        smooth = (others * chance / np.maximum(on, 1)).reshape(self.count, -1)
        return np.where(self.lot > smooth[np.arange(self.count), best], label, 0)

    def _link(self, score: Array, core: Mask, neighbourhood: Indices, window: Indices) -> Indices:
        """Link stars into groups, and keep only the groups that contain a core star.

        Each likely member is linked to the highest-scoring star in its window, and each core star to another.
        """
        edges = []
        for chosen, merit in ((score > OUTSKIRTS, score), (core, self.lot)):
            rank = np.where(chosen, merit, 0)
            for index, one in enumerate(self.neighbourhoods):
                stars = np.flatnonzero(chosen & (neighbourhood == index))
                friend = self._among_neighbours(stars, *one, rank)[1][np.arange(len(stars)), window[stars]]
                edges.append(np.stack([stars, friend])[:, friend >= 0])
        ends = np.concatenate(edges, axis=1)
        graph = coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(self.count, self.count))
        label = connected_components(graph, directed=False)[1] + 1
        return np.where(np.isin(label, label[core]), label, 0)


def _singles(values: NDArray) -> NDArray[np.float32]:
    return np.ascontiguousarray(values, dtype=np.float32)
