"""The compiled integral of f over weighted points of phase space, and its gradient.

One loop serves both halves of the likelihood: a star's points are draws from its errors, and the density's
are the nodes of a quadrature. Points are stored in single precision; all arithmetic is in double, on one
thread. `nimble_lib.paper.df_oracle` is the same likelihood in plain NumPy.
"""

import numpy as np
from numba import njit

from nimble_lib.core.units import Array
from nimble_lib.estimators.jeans.kernel import OPTIONS, Singles

# A point's columns: its place on the grid in ln r, v²/2, its angular momentum, sin² of its Galactocentric
# latitude less 1/3, and the log of its weight.
PLACE, KINETIC, MOMENTUM, LATITUDE, LOG_WEIGHT = range(5)
KNEE = 0.25  # the knots are even in η / (η + KNEE), so that they crowd at radial orbits
TILTS = 5  # the terms of a quadratic in energy and circularity, by which ln f changes with latitude
Four = tuple[float, float, float, float]


@njit(inline="always", **OPTIONS)
def _b_splines(x: float, size: int) -> tuple[int, Four, Four]:
    """The first of the four uniform cubic B-splines at x, their values and their slopes. Straight outside."""
    inside = min(x, size - 3.0) if x > 0 else 0.0
    first = min(int(inside), size - 4)
    t, beyond = inside - first, x - inside
    u = 1 - t
    slopes = (-0.5 * u * u, t * (1.5 * t - 2), u * (2 - 1.5 * u), 0.5 * t * t)
    values = (
        u * u * u * (1 / 6) + beyond * slopes[0],
        2 / 3 + t * t * (0.5 * t - 1) + beyond * slopes[1],
        2 / 3 + u * u * (0.5 * u - 1) + beyond * slopes[2],
        t * t * t * (1 / 6) + beyond * slopes[3],
    )
    return first, values, slopes


@njit(**OPTIONS)
def integrate(
    points: Singles, energy: Array, circular: Array, log_f: Array, tilt: Array
) -> tuple[Array, Array]:
    """ln Σ weight f over each row of `points` (N, points, 5), and its gradient (N, parameters).

    A point's place among the knots in energy is x = energy[its ln r, 0] + energy[-1, 0] v²/2.
    Its circularity η is L / exp(circular[0, 0] + circular[1, 0] x). The other K columns of both tables are
    the first one's derivatives. The gradient's order is those K parameters, `tilt`, and the B-spline
    coefficients `log_f` (energy, circularity).
    """
    rows, columns = log_f.shape
    speeds, scale, flat = energy.shape[1] - 1, energy[-1, 0], log_f.ravel()
    lead, level, climb = speeds + TILTS, circular[0, 0], circular[1, 0]
    per_x, per_y, span = 2 / (rows - 3), 2 / (columns - 3), (columns - 3) * (1 + KNEE)
    logs, gradients = np.empty(len(points)), np.zeros((len(points), lead + flat.size))
    for star in range(len(points)):
        gradient, total = gradients[star], 1e-300
        by_scale = by_level = by_climb = 0.0
        for index in range(points.shape[1]):
            place, momentum = np.float64(points[star, index, PLACE]), points[star, index, MOMENTUM]
            latitude, cell = np.float64(points[star, index, LATITUDE]), np.uint64(place)
            above, after = place - cell, cell + np.uint64(1)
            kinetic = points[star, index, KINETIC]
            x = energy[cell, 0] + above * (energy[after, 0] - energy[cell, 0]) + scale * kinetic
            u = momentum / (momentum + KNEE * np.exp(level + climb * x))
            y = u * span
            row, in_x, slope_x = _b_splines(x, rows)
            column, in_y, slope_y = _b_splines(y, columns)
            p, q = min(max(x * per_x - 1, -1.5), 1.5), y * per_y - 1
            terms = (latitude * p, latitude * q, latitude * p * q, latitude * p * p, latitude * q * q)
            value = np.float64(points[star, index, LOG_WEIGHT])
            by_x = (abs(p) < 1.5) * latitude * per_x * (tilt[0] + tilt[2] * q + 2 * tilt[3] * p)
            by_y = latitude * per_y * (tilt[1] + tilt[2] * p + 2 * tilt[4] * q)
            for k in range(TILTS):
                value += tilt[k] * terms[k]
            corner = row * columns + column
            for i in range(4):
                along = rise = 0.0
                for j in range(4):
                    coefficient = flat[np.uint64(corner + i * columns + j)]
                    along += coefficient * in_y[j]
                    rise += coefficient * slope_y[j]
                value += along * in_x[i]
                by_x += along * slope_x[i]
                by_y += rise * in_x[i]
            weight = np.exp(value)
            total += weight
            for i in range(4):
                for j in range(4):
                    gradient[np.uint64(lead + corner + i * columns + j)] += weight * in_x[i] * in_y[j]
            for k in range(TILTS):
                gradient[np.uint64(speeds + k)] += weight * terms[k]
            turn = weight * by_y * y * (u - 1)
            pull = weight * by_x + turn * climb
            by_level += turn
            by_climb += turn * x
            by_scale += pull * kinetic
            for k in range(speeds):
                gradient[k] += pull * (energy[cell, k + 1] * (1 - above) + energy[after, k + 1] * above)
        for k in range(1, speeds + 1):
            gradient[k - 1] += (
                by_scale * energy[-1, k] + by_level * circular[0, k] + by_climb * circular[1, k]
            )
        logs[star], share = np.log(total), 1 / total
        for k in range(len(gradient)):
            gradient[k] *= share
    return logs, gradients
