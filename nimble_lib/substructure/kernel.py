"""The compiled loops of the search for substructure, which compare a star's velocity with those of a pool.

Neighbouring stars share a pool, which is laid out in single precision so that the loop over it vectorises.
"""

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.compiling import jit

Singles = NDArray[np.float32]
Indices = NDArray[np.intp]

single = np.float32


@jit(fastmath=False)
def _carry(vector: Singles, start: Singles, end: Singles) -> tuple[np.float32, np.float32, np.float32]:
    """A vector, turned by the smallest rotation that takes the direction `start` to `end`."""
    x = start[0] + end[0]
    y = start[1] + end[1]
    z = start[2] + end[2]
    square = x * x + y * y + z * z + single(1e-9)
    half = single(2) * (vector[0] * x + vector[1] * y + vector[2] * z) / square
    along = single(2) * (vector[0] * start[0] + vector[1] * start[1] + vector[2] * start[2])
    return (
        vector[0] - half * x + along * end[0],
        vector[1] - half * y + along * end[1],
        vector[2] - half * z + along * end[2],
    )


@jit(fastmath=False)
def count_in_windows(
    stars: Indices,
    pool_of: Indices,
    pools: Indices,
    carried: bool,
    outward: Singles,
    velocity: Singles,
    axes: Singles,
    inverse_squares: Singles,
    pole: Singles,
    limits: tuple[float, float],
    rank: Singles,
) -> tuple[NDArray[np.int32], Indices]:
    """Count the stars of each star's pool whose velocities lie in its windows.

    stars, pool_of: (S,), the stars and their rows of `pools` (P, K). The loop is fastest if they are sorted
        by pool.
    carried: whether to rotate the velocities to the position of the pool's first star before comparing them.
    axes (N, 3, 3), inverse_squares (N, W, 3): the directions and 1/length² of the windows' semi-axes.
    pole, limits: only other stars with limits[0] < outward · pole < limits[1] are eligible.
    rank: (N,), or empty if no friends are wanted.

    Returns the counts (S, W + 1) and the friends (S, W). The last column of the counts is the number of
    eligible stars. A friend is the star with the highest positive rank in a window, or -1 if there is none.
    """
    size = pools.shape[1]
    windows = inverse_squares.shape[1]
    counts = np.zeros((len(stars), windows + 1), np.int32)
    friends = np.full((len(stars) if len(rank) else 0, windows), -1, np.intp)
    pool = np.empty((7, size), single)
    squares = np.empty((3, size), single)
    own = np.empty((4, 3), single)
    names = np.empty(size, np.int32)
    low = single(limits[0])
    high = single(limits[1])
    laid = -1
    for row in range(len(stars)):
        star = stars[row]
        centre = outward[pools[pool_of[row], 0]]
        if pool_of[row] != laid:
            laid = pool_of[row]
            for j in range(size):
                other = names[j] = pools[laid, j]
                for k in range(3):
                    pool[k, j] = velocity[other, k]
                    pool[3 + k, j] = outward[other, k]
                if carried:
                    pool[0, j], pool[1, j], pool[2, j] = _carry(velocity[other], outward[other], centre)
                if len(rank):
                    pool[6, j] = rank[other]
        for k in range(4):
            vector = velocity[star] if k == 3 else axes[star, k]
            own[k, 0] = vector[0]
            own[k, 1] = vector[1]
            own[k, 2] = vector[2]
            if carried:
                own[k, 0], own[k, 1], own[k, 2] = _carry(vector, outward[star], centre)
        for k in range(3):
            x = own[k, 0]
            y = own[k, 1]
            z = own[k, 2]
            middle = x * own[3, 0] + y * own[3, 1] + z * own[3, 2]
            for j in range(size):
                offset = x * pool[0, j] + y * pool[1, j] + z * pool[2, j] - middle
                squares[k, j] = offset * offset
        x = pole[star, 0]
        y = pole[star, 1]
        z = pole[star, 2]
        name = np.int32(star)
        total = np.int32(0)
        for j in range(size):
            height = x * pool[3, j] + y * pool[4, j] + z * pool[5, j]
            eligible = (height > low) & (height < high) & (names[j] != name)
            total = np.int32(total + np.int32(eligible))
            squares[0, j] = squares[0, j] if eligible else single(np.inf)
        counts[row, windows] = total
        for window in range(windows):
            x = inverse_squares[star, window, 0]
            y = inverse_squares[star, window, 1]
            z = inverse_squares[star, window, 2]
            total = np.int32(0)
            best = single(0)
            for j in range(size):
                inside = x * squares[0, j] + y * squares[1, j] + z * squares[2, j] < single(1)
                total = np.int32(total + np.int32(inside))
            counts[row, window] = total
            for j in range(size if len(rank) else 0):
                if x * squares[0, j] + y * squares[1, j] + z * squares[2, j] < 1 and pool[6, j] > best:
                    best = pool[6, j]
                    friends[row, window] = names[j]
    return counts, friends
