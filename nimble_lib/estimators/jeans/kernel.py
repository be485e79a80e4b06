"""The compiled likelihood. Every model reaches it as profiles on a uniform grid in s = ln r.

A "pair" is one star at one of its distance nodes. `nodes.pack` sorts the pairs of each block of stars
into runs that share a grid cell, so that the loop over a run reads memory in order, holds one cubic per
profile in registers, and vectorises. Pairs are in single precision and sums in double.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.compiling import jit
from nimble_lib.core.units import Array

Singles = NDArray[np.float32]
Indices = NDArray[np.int32]
Cubic = tuple[np.float32, np.float32, np.float32, np.float32]

BLOCK = 1000  # stars; the product of this many mantissas cannot overflow
# Rows of the array of pairs. Vectors take three rows, in the star's basis (see `nodes.StarFrames`).
OFFSET = 0
LOG_WEIGHT = 1
RADIAL = 2
VELOCITY = 5
VARIANCE = 8
OUTWARD = 11  # this and the next are only for models that move: r̂, in Galactocentric axes
BASIS = 14  # the star's basis, likewise
# Rows of a model's table. Rotation and reflex are Galactocentric vectors, and are absent from still models.
LOG_DENSITY = 0
RADIAL_VARIANCE = 1
TANGENTIAL_VARIANCE = 2
ROTATION = 3
REFLEX = 6
MOTION_ROWS = 9  # the working rows of `_subtract_motion`

# Compiling is most of the first fit after an install. Functions that Python never calls need no wrappers.
OUTER: dict[str, Any] = {"no_cfunc_wrapper": True}
INNER: dict[str, Any] = OUTER | {"no_cpython_wrapper": True}
single = np.float32
index = np.uint64  # an unsigned index needs no test for wrapping around


@jit(**INNER)
def _cubic(table: Array, row: np.int64, cell: int) -> Cubic:
    """The cubic through the four grid points around a cell, in the offset 0 to 1 within it."""
    a = table[row, cell - 1]
    b = table[row, cell]
    c = table[row, cell + 1]
    d = table[row, cell + 2]
    linear = c - a * (1 / 3) - b / 2 - d * (1 / 6)
    square = (a + c) / 2 - b
    cube = (d - a) * (1 / 6) + (b - c) / 2
    return single(b), single(linear), single(square), single(cube)


@jit(inline="always")
def _at(cubic: Cubic, t: np.float32) -> np.float32:
    return cubic[0] + t * (cubic[1] + t * (cubic[2] + t * cubic[3]))


@jit(inline="always")
def mahalanobis(y: tuple, d: tuple, delta: float, n: tuple) -> tuple[float, float]:
    """yᵀC⁻¹y and 1/det C in closed form, for C = diag(d) + Δ n nᵀ: d = σ_t² + errors, Δ = σ_r² − σ_t²."""
    c0 = d[1] * d[2]
    c1 = d[0] * d[2]
    c2 = d[0] * d[1]
    x0 = n[1] * y[2] - n[2] * y[1]
    x1 = n[2] * y[0] - n[0] * y[2]
    x2 = n[0] * y[1] - n[1] * y[0]
    inverse = single(1) / (d[0] * c0 + delta * (n[0] * n[0] * c0 + n[1] * n[1] * c1 + n[2] * n[2] * c2))
    bend = x0 * x0 * d[0] + x1 * x1 * d[1] + x2 * x2 * d[2]
    return inverse * (y[0] * y[0] * c0 + y[1] * y[1] * c1 + y[2] * y[2] * c2 + delta * bend), inverse


@jit(**INNER)
def _subtract_motion(pairs: Singles, runs: Indices, table: Array, out: Singles) -> None:
    """Each pair's velocity less the model's mean, W × r̂ + T, into rows 0 to 2 of `out`."""
    first = index(runs[0, 0])
    for run in range(len(runs)):  # W and T in Galactocentric axes
        start = index(runs[run, 0])
        length = index(runs[run, 1])
        for row in range(6):
            cubic = _cubic(table, ROTATION + row, runs[run, 2])
            for j in range(length):
                out[3 + row, start - first + j] = _at(cubic, pairs[OFFSET, start + j])
    count = index(runs[-1, 0] + runs[-1, 1]) - first
    for j in range(count):  # the mean, in place of T
        wx = out[3, j]
        wy = out[4, j]
        wz = out[5, j]
        x = pairs[OUTWARD, first + j]
        y = pairs[OUTWARD + 1, first + j]
        z = pairs[OUTWARD + 2, first + j]
        out[6, j] += wy * z - wz * y
        out[7, j] += wz * x - wx * z
        out[8, j] += wx * y - wy * x
    for axis in range(3):
        seen = pairs[VELOCITY + axis]
        row = BASIS + 3 * axis
        x = pairs[row]
        y = pairs[row + 1]
        z = pairs[row + 2]
        for j in range(count):
            i = first + j
            out[axis, j] = seen[i] - (x[i] * out[6, j] + y[i] * out[7, j] + z[i] * out[8, j])


@jit(**INNER)
def _gaussians(
    pairs: Singles,
    runs: Indices,
    velocity: Singles,
    row: np.int64,
    skip: np.int64,
    table: Array,
    exponent: Singles,
    inverse: Singles,
) -> None:
    """ln(weight · ρ) − yᵀC⁻¹y/2 and 1/det C for a block. Pair i's y starts at velocity[row, i − skip]."""
    for run in range(len(runs)):
        start = index(runs[run, 0])
        cell = runs[run, 2]
        moved = start - index(skip)
        target = start - index(runs[0, 0])
        # Rows are cast, or each constant would compile a `_cubic` of its own.
        level, rho1, rho2, rho3 = _cubic(table, np.int64(LOG_DENSITY), cell)
        # A rounding error that every star of the cell would share.
        rest = single(table[LOG_DENSITY, cell] - level)
        radial = _cubic(table, np.int64(RADIAL_VARIANCE), cell)
        tangential = _cubic(table, np.int64(TANGENTIAL_VARIANCE), cell)
        for j in range(index(runs[run, 1])):
            i = start + j
            k = moved + j
            t = pairs[OFFSET, i]
            across = _at(tangential, t)
            delta = _at(radial, t) - across
            n = pairs[RADIAL, i], pairs[RADIAL + 1, i], pairs[RADIAL + 2, i]
            y = velocity[row, k], velocity[row + 1, k], velocity[row + 2, k]
            d = across + pairs[VARIANCE, i], across + pairs[VARIANCE + 1, i], across + pairs[VARIANCE + 2, i]
            square, inverse[target + j] = mahalanobis(y, d, delta, n)
            weight = pairs[LOG_WEIGHT, i] + _at((rest, rho1, rho2, rho3), t)
            exponent[target + j] = level + (weight - single(0.5) * square)


@jit(**INNER)
def _exponentiate(exponent: Singles, inverse: Singles, power: Indices, out: Array) -> None:
    """√inverse · exp(exponent), to single precision with a double's range. libm's would not vectorise."""
    for j in range(len(out)):
        x = exponent[j] if exponent[j] > single(-600) else single(-600)
        x = x if x < single(600) else single(600)
        whole = np.floor(x * single(1.4426950408889634) + single(0.5))
        f = (x - whole * single(0.693359375)) + whole * single(2.1219444005469057e-4)
        square = f * f
        high = (single(1 / 24) + f * single(1 / 120)) + square * (single(1 / 720) + f * single(1 / 5040))
        series = single(1) + (f + square * ((single(0.5) + f * single(1 / 6)) + square * high))
        power[j] = np.int32(whole)
        inverse[j] = series * np.sqrt(inverse[j])
    for j in range(len(out)):
        out[j] = np.float64(inverse[j]) * np.int64((np.int64(power[j]) + 1023) << 52).view(np.float64)


@jit(**INNER)
def _sum_of_logs(values: Array) -> float:
    """Σ ln(values), with one logarithm: exponents are added and mantissas multiplied."""
    product = 1.0
    power = 0
    for i in range(len(values)):
        if not 0 < values[i] < np.inf:
            return -np.inf
        bits = np.float64(values[i]).view(np.int64)
        power += int(bits >> 52) - 1023
        product *= np.int64((bits & 0xFFFFFFFFFFFFF) | (1023 << 52)).view(np.float64)
    return np.log(product) + power * np.log(2.0)


@jit(**OUTER)
def sum_over_nodes(
    pairs: Singles,
    star: NDArray[np.uint16],
    runs: Indices,
    block_runs: Indices,
    count: int,
    tables: Array,
    motion_rows: int | None,
    extra: Array,
    weights: Array,
    blocks: Indices,
    totals: Array,
    each: Singles,
) -> None:
    """Evaluate some blocks of stars for every model, while the block is in the cache.

    L = Σ weight · ρ · N(y | mean, C) over a star's nodes, without the Gaussian's factor (2π)^(-3/2).

    pairs (rows, pairs), and `star`, each pair's star within its block
    runs (runs, 3): first pair, length and grid cell; block_runs (blocks + 1,): each block's first run
    tables (models, rows, grid): the profiles
    motion_rows: MOTION_ROWS, or None for still models, for which `_subtract_motion` is then not compiled
    extra (models, count), or empty: a term added to each star's likelihood
    weights (count,), or empty: the number of times that each star counts in `totals`
    totals (blocks, models): receives Σ ln L; each (models, count), or empty: receives every ln L
    """
    likelihood = np.empty(BLOCK + 1)
    for block in blocks:
        first = block * BLOCK
        own = runs[block_runs[block] : block_runs[block + 1]]
        start = np.int64(own[0, 0])
        size = own[-1, 0] + own[-1, 1] - own[0, 0]
        stars = min(BLOCK, count - first)
        owner = star[start : start + size]
        exponent = np.empty(size, np.float32)
        inverse = np.empty(size, np.float32)
        power = np.empty(size, np.int32)
        values = np.empty(size)
        if motion_rows is not None:
            moved = np.empty((motion_rows, size), np.float32)
        for model in range(len(tables)):
            table = tables[model]
            if motion_rows is not None:
                _subtract_motion(pairs, own, table, moved)
                _gaussians(pairs, own, moved, np.int64(0), start, table, exponent, inverse)
            else:
                _gaussians(pairs, own, pairs, np.int64(VELOCITY), np.int64(0), table, exponent, inverse)
            _exponentiate(exponent, inverse, power, values)
            likelihood[:] = 1e-300
            if extra.size:
                for i in range(stars):
                    likelihood[i] += extra[model, first + i]
            for j in range(size):
                likelihood[owner[j]] += values[j]
            totals[block, model] = _sum_of_logs(likelihood[:stars])
            if weights.size and totals[block, model] > -np.inf:
                total = 0.0
                for i in range(stars):
                    total += weights[first + i] * np.log(likelihood[i])
                totals[block, model] = total
            if each.size:
                for i in range(stars):
                    each[model, first + i] = np.log(likelihood[i])
