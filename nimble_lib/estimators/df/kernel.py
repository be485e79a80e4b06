"""The compiled sums of f over points of phase space, and their gradients.

`integrate_nodes` gives the density by quadrature, and `integrate_draws` each star's likelihood from draws of
its errors. Draws are stored in single precision; all arithmetic is in double.
"""

import numpy as np

from nimble_lib.core.compiling import jit
from nimble_lib.core.units import Array
from nimble_lib.estimators.jeans.kernel import Singles

# A draw's columns, at the calibration for which it was made: the true velocity, the measured one less that,
# ln of its weight, and its distance over the star's. Vectors take three columns, in the star's basis.
VELOCITY, RESIDUAL, LOG_WEIGHT, STRETCH = 0, 3, 6, 7
# A star's columns: its distance, the Sun's position, the Galactic pole, the observer's velocity, the share of
# a change in the measurement that the draws do not follow, 1/error², and whether it has a proper motion.
DISTANCE, SUN, POLE, OBSERVER, LAG, PRECISION, MOVING = 0, 1, 4, 7, 10, 13, 16
# How a star's calibration has changed: in ln distance, in its error, in ln of the proper motion's error, and
# in the observer's velocity.
SCALE, BLUR, NOISE, DRIFT, CHANGES = 0, 1, 2, 3, 6
# What can be recorded of each draw: ln r, v_r², v_t², v_φ, and its weight without and with f/ρ.
LOG_RADIUS, RADIAL, ACROSS, AZIMUTHAL, BARE_WEIGHT, WEIGHT, RECORDS = range(7)
KNEE = 0.25  # the knots are even in η / (η + KNEE), so that they crowd at radial orbits
LATITUDE_TERMS, SPIN_TERMS = 5, 4  # by which f changes with latitude, and with an orbit's inclination
TERMS = LATITUDE_TERMS + SPIN_TERMS
DROPPED = -1e4  # the ln weight of a draw that does not count
Four = tuple[float, float, float, float]


@jit(inline="always")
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


@jit(inline="always")
def _add_point(
    point: tuple[float, float, float, float, float, float],
    log_weight: float,
    factor: float,
    model: Array,
    shape: tuple[int, int],
    gradient: Array,
) -> tuple[float, float, float, float, float, float]:
    """Weigh one point by f, and add the derivatives by `model` to `gradient`.

    `point` is Φ among the knots in energy, v²/2, L, sin² of the latitude less 1/3, the cosine c of the
    inclination, and 2c² − cos² of the latitude. The last two average to zero over the tangential directions,
    and so do the odd functions of them that f is multiplied by. Returns the weight, that product, and the
    derivatives of ln f by the energy, ln L and the last two of `point`.
    """
    potential, kinetic, momentum, latitude, odd, even = point
    rows, columns = shape
    terms = rows * columns
    spin, line = terms + LATITUDE_TERMS, terms + TERMS
    per_x, per_y, span = 2 / (rows - 3), 2 / (columns - 3), (columns - 3) * (1 + KNEE)
    x = potential + model[line] * kinetic
    u = momentum / (momentum + KNEE * np.exp(model[line + 1] + model[line + 2] * x))
    row, in_x, slope_x = _b_splines(x, rows)
    column, in_y, slope_y = _b_splines(u * span, columns)
    p, q = min(max(x * per_x - 1, -1.5), 1.5), u * span * per_y - 1
    powers = (latitude * p, latitude * q, latitude * p * q, latitude * p * p, latitude * q * q)
    for k in range(LATITUDE_TERMS):
        log_weight += model[np.uint64(terms + k)] * powers[k]
    corner, by_x, by_y = row * columns + column, 0.0, 0.0
    for i in range(4):
        along = rise = 0.0
        for j in range(4):
            coefficient = model[np.uint64(corner + i * columns + j)]
            along += coefficient * in_y[j]
            rise += coefficient * slope_y[j]
        log_weight += along * in_x[i]
        by_x += along * slope_x[i]
        by_y += rise * in_x[i]
    rate = model[spin] + model[spin + 1] * q + model[spin + 2] * p
    first, second = rate * u * odd, model[spin + 3] * u * even
    one, two = 1 + abs(first), 1 + abs(second)
    below, above = one * two, (one + first) * (two + second)
    inverse = 1 / (below * above)
    turning = above * above * inverse
    by_first, by_second = inverse * two * (two + second), inverse * one * (one + first)
    weight = np.exp(log_weight) * turning * factor
    by_p = latitude * (model[terms] + model[terms + 2] * q + 2 * model[terms + 3] * p)
    by_q = latitude * (model[terms + 1] + model[terms + 2] * p + 2 * model[terms + 4] * q)
    by_rate = by_first * u * odd
    by_u = span * (by_y + per_y * (by_q + by_rate * model[spin + 1]))
    by_momentum = (by_u + by_first * rate * odd + by_second * model[spin + 3] * even) * u * (1 - u)
    by_x += (abs(p) < 1.5) * per_x * (by_p + by_rate * model[spin + 2]) - by_momentum * model[line + 2]
    for i in range(4):
        for j in range(4):
            gradient[np.uint64(corner + i * columns + j)] += weight * in_x[i] * in_y[j]
    rest = (by_rate, by_rate * q, by_rate * p, by_second * u * even, by_x * kinetic, -by_momentum)
    for k in range(LATITUDE_TERMS):
        gradient[np.uint64(terms + k)] += weight * powers[k]
    for k in range(6):
        gradient[np.uint64(spin + k)] += weight * rest[k]
    gradient[np.uint64(line + 2)] -= weight * by_momentum * x
    return weight, turning, by_x, by_momentum, by_first * rate * u, by_second * model[spin + 3] * u


@jit()
def integrate_nodes(shells: Array, nodes: Array, model: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """ln Σ weight f over the `nodes` (v²/2, v_t, ln weight), in each of the `shells` (Φ, r, latitude term).

    `model` is the B-spline coefficients of ln f, the TERMS, and three numbers a, b and c. A point lies at
    x = Φ + a v²/2 among the knots in energy, and its circularity is L / exp(b + c x). The gradient is by
    `model` and then Φ.
    """
    logs, gradients = np.empty(len(shells)), np.zeros((len(shells), len(model) + 1))
    for shell in range(len(shells)):
        potential, radius, latitude = shells[shell, 0], shells[shell, 1], shells[shell, 2]
        gradient, total, by_potential = gradients[shell], 1e-300, 0.0
        for node in range(len(nodes)):
            point = (potential, nodes[node, 0], radius * nodes[node, 1], latitude, 0.0, 0.0)
            weight, _, by_x, _, _, _ = _add_point(point, nodes[node, 2], 1.0, model, shape, gradient)
            total += weight
            by_potential += weight * by_x
        gradient[-1], logs[shell] = by_potential, np.log(total)
        for k in range(len(gradient)):
            gradient[k] /= total
    return logs, gradients


@jit()
def integrate_draws(
    draws: Singles,
    deviates: Array,
    stars: Array,
    changes: Array,
    band: tuple[float, float, float],
    curves: Array,
    model: Array,
    shape: tuple[int, int],
    record: Array,
) -> tuple[Array, Array]:
    """ln Σ weight f/ρ over each star's `draws` (N, J, 8), after its calibration has moved by `changes`.

    A draw follows the measurement where that is sharper than f, and keeps its velocity where it is not, so
    the gradient is never noisy. `deviates` (J,) are those of the distance. `curves` (2, M) are the B-spline
    coefficients of Φ and ln ρ in ln r, and `band` is their first knot, their step and the latitude term. The
    gradient is by `model`, `curves` and `changes`. `record` (N, J, RECORDS) is filled unless it is empty.
    """
    size, knots = len(model), curves.shape[1]
    logs, gradients = np.empty(len(draws)), np.zeros((len(draws), size + 2 * knots + CHANGES))
    origin, per_step, latitude, per_kinetic = band[0], 1 / band[1], band[2], model[size - 3]
    for index in range(len(draws)):
        star, change, gradient = stars[index], changes[index], gradients[index]
        scale, noise = np.exp(change[SCALE]), np.exp(change[NOISE])
        y, z, n0, n1, n2 = star[SUN + 1], star[SUN + 2], star[POLE], star[POLE + 1], star[POLE + 2]
        b0, b1, b2 = star[LAG], star[LAG + 1], star[LAG + 2]
        a0, a1, a2, per_noise = 1 - b0, 1 - b1, 1 - b2, 1 / noise ** (2 * star[MOVING])
        total, by_scale, by_blur, by_noise, by_d0, by_d1, by_d2 = 1e-300, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        for j in range(draws.shape[1]):
            if draws[index, j, LOG_WEIGHT] <= DROPPED:
                continue
            # The draw's distance and velocity at this calibration, and how likely the measurement then is.
            blur, stretch = change[BLUR] * deviates[j], np.float64(draws[index, j, STRETCH])
            lever = scale * (1 + blur * (1 + blur / 2))
            width, distance = lever * noise, star[DISTANCE] * stretch * lever
            e0, e1, e2 = (
                np.float64(draws[index, j, RESIDUAL]),
                np.float64(draws[index, j, RESIDUAL + 1]),
                np.float64(draws[index, j, RESIDUAL + 2]),
            )
            seen1 = draws[index, j, VELOCITY + 1] + e1 - star[OBSERVER + 1]
            seen2 = draws[index, j, VELOCITY + 2] + e2 - star[OBSERVER + 2]
            m1, m2 = seen1 * (lever - 1) + change[DRIFT + 1], seen2 * (lever - 1) + change[DRIFT + 2]
            v0 = draws[index, j, VELOCITY] + a0 * change[DRIFT]
            v1 = draws[index, j, VELOCITY + 1] + a1 * (m1 - (width - 1) * e1)
            v2 = draws[index, j, VELOCITY + 2] + a2 * (m2 - (width - 1) * e2)
            j1, j2 = 1 + a1 * (width - 1), 1 + a2 * (width - 1)
            r0, r1, r2 = e0 + b0 * change[DRIFT], e1 * j1 + b1 * m1, e2 * j2 + b2 * m2
            shrink = 1 / (stretch * width) ** 2
            g0, g1 = star[PRECISION] * r0, star[PRECISION + 1] * shrink * r1
            g2 = star[PRECISION + 2] * shrink * r2
            before = (star[PRECISION + 1] * e1 * e1 + star[PRECISION + 2] * e2 * e2) * shrink * width * width
            misfit = g0 * r0 + g1 * r1 + g2 * r2 - before - star[PRECISION] * e0 * e0
            log_weight = draws[index, j, LOG_WEIGHT] - misfit / 2
            # Its integrals of motion.
            x = star[SUN] + distance
            squared, speed, outward = (
                x * x + y * y + z * z + 1e-12,
                v0 * v0 + v1 * v1 + v2 * v2,
                x * v0 + y * v1 + z * v2,
            )
            momentum = np.sqrt(abs(squared * speed - outward * outward) + 1e-9 * squared)
            q0, q1, q2 = y * n2 - z * n1, z * n0 - x * n2, x * n1 - y * n0
            height, per_squared, per_momentum = x * n0 + y * n1 + z * n2, 1 / squared, 1 / momentum
            odd, s = (v0 * q0 + v1 * q1 + v2 * q2) * per_momentum, np.log(squared) / 2
            first, values, slopes = _b_splines((s - origin) * per_step, knots)
            potential = rise = log_density = fall = 0.0
            for k in range(4):
                knot = np.uint64(first + k)
                potential, rise = potential + curves[0, knot] * values[k], rise + curves[0, knot] * slopes[k]
                log_density, fall = (
                    log_density + curves[1, knot] * values[k],
                    fall + curves[1, knot] * slopes[k],
                )
            even = 2 * odd * odd - 1 + height * height * per_squared
            point, factor = (potential, speed / 2, momentum, latitude, odd, even), j1 * j2 * per_noise
            weight, turning, by_x, by_momentum, by_odd, by_even = _add_point(
                point, log_weight - log_density, factor, model, shape, gradient
            )
            total += weight
            for k in range(4):
                gradient[np.uint64(size + first + k)] += weight * by_x * values[k]
                gradient[np.uint64(size + knots + first + k)] -= weight * values[k]
            # The chain rule, back to the calibration.
            by_turn = (by_odd + 4 * odd * by_even) * per_momentum
            by_area = (by_momentum * per_momentum - by_turn * odd) * per_momentum
            by_speed, by_outward = by_x * per_kinetic + by_area * squared, by_area * outward
            f0 = by_speed * v0 - by_outward * x + by_turn * q0
            f1 = by_speed * v1 - by_outward * y + by_turn * q1
            f2 = by_speed * v2 - by_outward * z + by_turn * q2
            by_distance = (
                (by_x * rise - fall) * per_step * x * per_squared + by_area * x * speed - by_outward * v0
            )
            by_distance += by_turn * (v2 * n1 - v1 * n2)
            by_distance += 2 * by_even * height * per_squared * (n0 - height * x * per_squared)
            t1, t2 = a1 * f1 - b1 * g1, a2 * f2 - b2 * g2
            by_width = (g1 * r1 + g2 * r2) / width + (a1 * j2 + a2 * j1) / (j1 * j2)
            by_width -= a1 * e1 * (f1 + g1) + a2 * e2 * (f2 + g2)
            by_lever = t1 * seen1 + t2 * seen2 + by_width * noise + by_distance * star[DISTANCE] * stretch
            by_scale += weight * by_lever * lever
            by_blur += weight * by_lever * scale * (1 + blur) * deviates[j]
            by_noise += weight * (by_width * width - 2 * star[MOVING])
            by_d0, by_d1, by_d2 = (
                by_d0 + weight * (a0 * f0 - b0 * g0),
                by_d1 + weight * t1,
                by_d2 + weight * t2,
            )
            if len(record):
                record[index, j, LOG_RADIUS], record[index, j, RADIAL] = s, outward * outward * per_squared
                record[index, j, ACROSS], record[index, j, WEIGHT] = momentum * momentum * per_squared, weight
                record[index, j, AZIMUTHAL] = odd * momentum / np.sqrt(q0 * q0 + q1 * q1 + q2 * q2 + 1e-12)
                record[index, j, BARE_WEIGHT] = np.exp(log_weight) * factor * turning
        by_change = (by_scale, by_blur, by_noise, by_d0, by_d1, by_d2)
        for k in range(CHANGES):
            gradient[size + 2 * knots + k] = by_change[k]
        logs[index], share = np.log(total), 1 / total
        for k in range(len(gradient)):
            gradient[k] *= share
    return logs, gradients
