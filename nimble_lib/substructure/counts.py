"""The clump finder's counts. A small sample is done in NumPy before Numba could have loaded the kernel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Singles = NDArray[np.float32]
Indices = NDArray[np.intp]

MOST_UNCOMPILED = 1500  # stars


def count_in_windows(stars: Indices, pool_of: Indices, pools: Indices, *rest: Any) -> Any:
    """`kernel.count_in_windows`, which explains the arguments, by the quicker of two equal ways."""
    if len(rest[3]) <= MOST_UNCOMPILED:  # `axes`, which has a row for each star of the sample
        return count_in_numpy(stars, pool_of, pools, *rest)
    from nimble_lib.substructure import kernel

    return kernel.count_in_windows(stars, pool_of, pools, *rest)


def count_in_numpy(
    stars: Indices,
    pool_of: Indices,
    pools: Indices,
    carried: bool,
    outward: Singles,
    velocity: Singles,
    axes: Singles,
    inverse_squares: Singles,
    pole: Singles,
    band: tuple[float, float],
    rank: Singles,
) -> tuple[NDArray[np.int32], Indices]:
    """The kernel's arithmetic in the kernel's order, so that the counts are equal. Vectors are (3, ...)."""
    place, motion = outward.T[:, pools], velocity.T[:, pools]
    own = np.concatenate([axes[stars], velocity[stars, None]], axis=1).transpose(2, 0, 1)  # (3, S, 4)
    if carried:
        motion = _carry(motion, place, place[..., :1])
        own = _carry(own, outward.T[:, stars, None], place[:, pool_of, :1])
    members, motion, middle = pools[pool_of], motion[:, pool_of], _dot(own, own[..., 3:])
    squares = [(_dot(own[..., k, None], motion) - middle[:, k, None]) ** 2 for k in range(3)]
    height = _dot(pole.T[:, stars, None], place[:, pool_of])
    eligible = (height > np.float32(band[0])) & (height < np.float32(band[1])) & (members != stars[:, None])
    windows = inverse_squares[stars].transpose(1, 2, 0)[..., None]
    inside = [eligible & (_dot(window, squares) < 1) for window in windows]
    counts = np.stack([each.sum(axis=1, dtype=np.int32) for each in (*inside, eligible)], axis=1)
    if not len(rank):
        return counts, np.empty((0, len(inside)), np.intp)
    ranks = np.where(inside, rank[members], 0)
    best = np.take_along_axis(members, ranks.argmax(axis=2).T, axis=1)
    return counts, np.where(ranks.max(axis=2).T > 0, best, -1)


def _dot(a: Any, b: Any) -> Singles:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _carry(vector: Singles, start: Singles, end: Singles) -> Singles:
    between = start + end
    half = 2 * _dot(vector, between) / (_dot(between, between) + np.float32(1e-9))
    return vector - half * between + 2 * _dot(vector, start) * end
