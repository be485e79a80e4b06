"""The compiled sums of f over points of phase space, and their gradients.

`integrate_nodes` gives the density by quadrature, and `integrate_draws` each star's likelihood from draws of
its errors. Each is a row of small steps, and each step that has a gradient has a partner that carries the
gradient back through it. docs/gradient.md derives them. A name `by_x` is ∂ ln(weight) / ∂x.

Draws are stored in single precision, and all arithmetic is in double. The steps must stay in this file,
because Numba notices changes only in the file of a function that it has cached.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from nimble_lib.core.compiling import OPTIONS, jit
from nimble_lib.core.units import Array
from nimble_lib.estimators.jeans.kernel import Singles

# A draw's columns, at the calibration for which it was made. Vectors take three, in the star's basis.
VELOCITY = 0  # the true velocity
RESIDUAL = 3  # the measured velocity less the true one
LOG_WEIGHT = 6
STRETCH = 7  # the draw's distance over the star's
DROPPED = -1e4  # the ln weight of a draw that does not count

# A star's columns.
DISTANCE = 0
SUN = 1  # the Sun's position
POLE = 4  # the direction of the Galactic pole
OBSERVER = 7  # the velocity of a star that is seen to stand still
LAG = 10  # the share of a change in the measurement that the draws do not follow
PRECISION = 13  # 1 / error²
MOVING = 16  # 1 if it has a proper motion
FASTEST = 17  # a draw that the calibration has moved beyond this v² does not count

# How a star's calibration has changed since its draws were made.
SCALE = 0  # in ln distance
BLUR = 1  # in the error of ln distance
NOISE = 2  # in ln of the proper motion's error
SCATTER = 3  # in ln of the line-of-sight velocity's error
DRIFT = 4  # in the observer's velocity
CHANGES = 7

# What can be recorded of each draw: its weight with and without f/ρ, ln r, v_r², v_t² and v_φ.
WEIGHT, BARE_WEIGHT, LOG_RADIUS, RADIAL, ACROSS, AZIMUTHAL, RECORDS = range(7)

KNEE = 0.25  # the knots are even in η / (η + KNEE), so that they crowd at radial orbits
LATITUDE_TERMS = 5  # by which f changes with latitude
SPIN_TERMS = 4  # by which f changes with an orbit's inclination
TERMS = LATITUDE_TERMS + SPIN_TERMS
FARTHEST_ENERGY = 1.5  # those terms stop changing this far out, where the knots in energy span ±1
NO_SHARES = np.empty((0, 0))

Vector = tuple[float, float, float]
Four = tuple[float, float, float, float]
Shape = tuple[int, int]

# LLVM inlines a step, which compiles several times faster than if Numba did. No step allocates, so none
# needs Numba's reference counts. Called from Python, a step is plain Python.
step = register_jitable(forceinline=True, _nrt=False, **OPTIONS)


class Splines(NamedTuple):
    """The four cubic B-splines that are not zero at a point."""

    first: int
    values: Four
    slopes: Four


class Point(NamedTuple):
    """What f depends on. The last two, and odd functions of them, average to zero over tangential angles."""

    potential: float  # Φ, in units of the knots in energy
    kinetic: float  # v²/2
    momentum: float  # L
    latitude: float  # sin² of the latitude, less 1/3
    odd: float  # the cosine c of the orbit's inclination
    even: float  # 2c² − cos² of the latitude


class Weighed(NamedTuple):
    """A point's weight, the part of it that rotation gives, and the derivatives of ln f."""

    weight: float
    rotation: float
    by_energy: float
    by_log_momentum: float
    by_odd: float
    by_even: float


class Component(NamedTuple):
    """One component of a draw's velocity, after the calibration has changed."""

    velocity: float
    jacobian: float  # of the new velocity by the old
    misfit: float  # the rise in χ² of the measurement
    lag: float
    old_residual: float
    by_residual: float  # of −χ²/2
    by_width: float  # of −χ²/2, at a fixed residual


class Orbit(NamedTuple):
    """A draw's position and velocity, and what follows from them without a potential."""

    position: Vector
    velocity: Vector
    pole: Vector
    forward: Vector  # position × pole, which points along the disc's rotation
    radius_squared: float
    speed_squared: float
    outward: float  # r v_r
    height: float  # z
    momentum: float
    odd: float
    even: float


@step
def _vector(row: Array, first: int) -> Vector:
    return np.float64(row[first]), np.float64(row[first + 1]), np.float64(row[first + 2])


@step
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@step
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@step
def _splines(x: float, size: int) -> Splines:
    """Of `size` uniform cubic B-splines, those at x. They continue as straight lines beyond the knots."""
    last = size - 3.0
    inside = (x if x < last else last) if x > 0 else 0.0
    first = int(inside) if inside < last else size - 4
    beyond = x - inside
    t = inside - first
    u = 1 - t
    slopes = (-0.5 * u * u, t * (1.5 * t - 2), u * (2 - 1.5 * u), 0.5 * t * t)
    values = (
        u * u * u * (1 / 6) + beyond * slopes[0],
        2 / 3 + t * t * (0.5 * t - 1) + beyond * slopes[1],
        2 / 3 + u * u * (0.5 * u - 1) + beyond * slopes[2],
        t * t * t * (1 / 6) + beyond * slopes[3],
    )
    return Splines(first, values, slopes)


@step
def _four(array: Array, first: int) -> Four:
    """Four neighbouring entries. An unsigned index spares the test for a negative one."""
    at = np.uint64(first)
    return array[at], array[at + np.uint64(1)], array[at + np.uint64(2)], array[at + np.uint64(3)]


@step
def _combine(coefficients: Four, splines: Four) -> float:
    low = coefficients[0] * splines[0] + coefficients[1] * splines[1]
    return low + (coefficients[2] * splines[2] + coefficients[3] * splines[3])


@step
def _add_four(gradient: Array, first: int, weight: float, values: Four) -> None:
    at = np.uint64(first)
    gradient[at] += weight * values[0]
    gradient[at + np.uint64(1)] += weight * values[1]
    gradient[at + np.uint64(2)] += weight * values[2]
    gradient[at + np.uint64(3)] += weight * values[3]


@step
def _surface(model: Array, columns: int, in_energy: Splines, in_roundness: Splines) -> Vector:
    """The B-spline part of ln f, and its slopes along the two axes of knots."""
    corner = in_energy.first * columns + in_roundness.first
    a = _four(model, corner)
    b = _four(model, corner + columns)
    c = _four(model, corner + 2 * columns)
    d = _four(model, corner + 3 * columns)
    at = in_roundness.values
    values = (_combine(a, at), _combine(b, at), _combine(c, at), _combine(d, at))
    at = in_roundness.slopes
    slopes = (_combine(a, at), _combine(b, at), _combine(c, at), _combine(d, at))
    value = _combine(values, in_energy.values)
    return value, _combine(values, in_energy.slopes), _combine(slopes, in_energy.values)


@step
def _add_surface(
    gradient: Array, columns: int, in_energy: Splines, in_roundness: Splines, weight: float
) -> None:
    corner = in_energy.first * columns + in_roundness.first
    _add_four(gradient, corner, weight * in_energy.values[0], in_roundness.values)
    _add_four(gradient, corner + columns, weight * in_energy.values[1], in_roundness.values)
    _add_four(gradient, corner + 2 * columns, weight * in_energy.values[2], in_roundness.values)
    _add_four(gradient, corner + 3 * columns, weight * in_energy.values[3], in_roundness.values)


@step
def _latitude_terms(model: Array, first: int, latitude: float, p: float, q: float) -> Vector:
    """The part of ln f that changes with latitude, a quadratic in p and q, and its slopes by them."""
    of_p, of_q, of_pq, of_pp = _four(model, first)
    of_qq = model[np.uint64(first + 4)]
    value = p * (of_p + of_pq * q + of_pp * p) + q * (of_q + of_qq * q)
    by_p = of_p + of_pq * q + 2 * of_pp * p
    by_q = of_q + of_pq * p + 2 * of_qq * q
    return latitude * value, latitude * by_p, latitude * by_q


@step
def _add_latitude_terms(gradient: Array, first: int, weight: float, p: float, q: float) -> None:
    _add_four(gradient, first, weight, (p, q, p * q, p * p))
    gradient[np.uint64(first + 4)] += weight * q * q


@step
def _rotation(a: float, b: float) -> Vector:
    """h(a) h(b), where h(x) = 1 + x / (1 + |x|), and the slopes of its logarithm by a and b."""
    below_a = 1 + abs(a)
    below_b = 1 + abs(b)
    above = (below_a + a) * (below_b + b)
    inverse = 1 / (below_a * below_b * above)
    return above * above * inverse, inverse * below_b * (below_b + b), inverse * below_a * (below_a + a)


@step
def _add_point(
    point: Point, log_weight: float, factor: float, model: Array, shape: Shape, gradient: Array
) -> Weighed:
    """Weigh one point by factor × exp(log_weight) × f, and add the derivatives by `model` to `gradient`."""
    rows, columns = shape
    latitude_start = rows * columns
    spin_start = latitude_start + LATITUDE_TERMS
    line_start = latitude_start + TERMS
    spin, spin_by_q, spin_by_p, even_spin = _four(model, spin_start)
    _, per_kinetic, line_level, line_slope = _four(model, line_start - 1)

    # Where the orbit lies among the knots. p and q are the same two coordinates, scaled to run from −1 to 1.
    energy = point.potential + per_kinetic * point.kinetic
    roundness = point.momentum / (point.momentum + KNEE * math.exp(line_level + line_slope * energy))
    span = (columns - 3) * (1 + KNEE)
    in_energy = _splines(energy, rows)
    in_roundness = _splines(roundness * span, columns)
    p_by_energy = 2 / (rows - 3)
    p = energy * p_by_energy - 1
    if abs(p) >= FARTHEST_ENERGY:
        p = math.copysign(FARTHEST_ENERGY, p)
        p_by_energy = 0.0
    q_by_roundness = 2 * (1 + KNEE)
    q = roundness * q_by_roundness - 1

    # The three factors of f.
    log_f, by_energy, by_column = _surface(model, columns, in_energy, in_roundness)
    log_flattening, by_p, by_q = _latitude_terms(model, latitude_start, point.latitude, p, q)
    rate = spin + spin_by_q * q + spin_by_p * p
    rotation, by_a, by_b = _rotation(rate * roundness * point.odd, even_spin * roundness * point.even)
    weight = math.exp(log_weight + log_f + log_flattening) * (rotation * factor)

    # Back to the energy and ln L.
    by_rate = by_a * roundness * point.odd
    by_roundness = span * by_column + q_by_roundness * (by_q + by_rate * spin_by_q)
    by_roundness += by_a * rate * point.odd + by_b * even_spin * point.even
    by_log_momentum = by_roundness * roundness * (1 - roundness)
    by_energy += p_by_energy * (by_p + by_rate * spin_by_p) - by_log_momentum * line_slope

    _add_surface(gradient, columns, in_energy, in_roundness, weight)
    _add_latitude_terms(gradient, latitude_start, weight * point.latitude, p, q)
    by_spins = (by_rate, by_rate * q, by_rate * p, by_b * roundness * point.even)
    _add_four(gradient, spin_start, weight, by_spins)
    gradient[np.uint64(line_start)] += weight * by_energy * point.kinetic
    gradient[np.uint64(line_start + 1)] -= weight * by_log_momentum
    gradient[np.uint64(line_start + 2)] -= weight * by_log_momentum * energy
    by_odd = by_a * rate * roundness
    return Weighed(weight, rotation, by_energy, by_log_momentum, by_odd, by_b * even_spin * roundness)


@step
def _follow(
    velocity: float, residual: float, shift: float, width: float, lag: float, precision: float
) -> Component:
    """Move one component of a draw, when its measurement moves by `shift` and its error grows `width` times.

    A draw follows the measurement where that is sharper than f, and keeps its velocity where it is not. So
    the gradient is never noisy.
    """
    follows = 1 - lag
    per_width = 1 / width
    jacobian = 1 + follows * (width - 1)
    moved = velocity + follows * (shift - (width - 1) * residual)
    new_residual = residual * jacobian + lag * shift
    by_residual = -precision * per_width * per_width * new_residual
    chi_squared = -by_residual * new_residual
    misfit = chi_squared - precision * residual * residual
    return Component(moved, jacobian, misfit, lag, residual, by_residual, chi_squared * per_width)


@step
def _back_through_follow(part: Component, by_velocity: float) -> tuple[float, float]:
    """The derivatives by the `shift` and the `width` of `_follow`."""
    follows = 1 - part.lag
    by_shift = follows * by_velocity + part.lag * part.by_residual
    by_spreading = 1 / part.jacobian + part.old_residual * (part.by_residual - by_velocity)
    return by_shift, part.by_width + follows * by_spreading


@step
def _orbit(position: Vector, velocity: Vector, pole: Vector) -> Orbit:
    radius_squared = _dot(position, position) + 1e-12
    speed_squared = _dot(velocity, velocity)
    outward = _dot(position, velocity)
    momentum = math.sqrt(abs(radius_squared * speed_squared - outward * outward) + 1e-9 * radius_squared)
    forward = _cross(position, pole)
    height = _dot(position, pole)
    odd = _dot(velocity, forward) * (1 / momentum)
    even = 2 * odd * odd - 1 + height * height * (1 / radius_squared)
    return Orbit(
        position, velocity, pole, forward, radius_squared, speed_squared, outward, height, momentum, odd, even
    )


@step
def _back_through_orbit(orbit: Orbit, f: Weighed, by_kinetic: float, by_log_radius: float) -> Four:
    """The derivatives by the velocity's three components, and by the distance along the line of sight."""
    x = orbit.position
    v = orbit.velocity
    per_momentum = 1 / orbit.momentum
    per_squared = 1 / orbit.radius_squared
    by_lz = (f.by_odd + 4 * orbit.odd * f.by_even) * per_momentum
    by_area = (f.by_log_momentum * per_momentum - by_lz * orbit.odd) * per_momentum  # by L²/2, at a fixed L_z
    along_velocity = by_kinetic + by_area * orbit.radius_squared
    along_position = -by_area * orbit.outward
    by_distance = by_log_radius * x[0] * per_squared
    by_distance += by_area * x[0] * orbit.speed_squared + along_position * v[0]
    by_distance += by_lz * _cross(orbit.pole, v)[0]
    slant = orbit.height * per_squared
    by_distance += 2 * f.by_even * slant * (orbit.pole[0] - slant * x[0])
    return (
        along_velocity * v[0] + along_position * x[0] + by_lz * orbit.forward[0],
        along_velocity * v[1] + along_position * x[1] + by_lz * orbit.forward[1],
        along_velocity * v[2] + along_position * x[2] + by_lz * orbit.forward[2],
        by_distance,
    )


@step
def _record(row: Array, orbit: Orbit, bare_weight: float) -> None:
    row[BARE_WEIGHT] = bare_weight
    row[LOG_RADIUS] = math.log(orbit.radius_squared) / 2
    row[RADIAL] = orbit.outward * orbit.outward / orbit.radius_squared
    row[ACROSS] = orbit.momentum * orbit.momentum / orbit.radius_squared
    row[AZIMUTHAL] = orbit.odd * orbit.momentum / math.sqrt(_dot(orbit.forward, orbit.forward) + 1e-12)


@step
def _normalise(gradient: Array, total: float) -> float:
    """Turn the gradient of a sum into that of its logarithm, and return the logarithm."""
    share = 1 / total
    for k in range(len(gradient)):
        gradient[k] *= share
    return math.log(total)


@jit(_nrt=False, no_cfunc_wrapper=True)
def _sum_nodes(
    shells: Array, nodes: Array, model: Array, shape: Shape, logs: Array, gradients: Array
) -> None:
    for shell in range(len(shells)):
        potential, radius, latitude = _vector(shells[shell], 0)
        gradient = gradients[shell]
        total = 1e-300
        by_potential = 0.0
        for node in range(len(nodes)):
            kinetic, tangential, log_weight = _vector(nodes[node], 0)
            point = Point(potential, kinetic, radius * tangential, latitude, 0.0, 0.0)
            f = _add_point(point, log_weight, 1.0, model, shape, gradient)
            total += f.weight
            by_potential += f.weight * f.by_energy
        gradient[len(model)] = by_potential
        logs[shell] = _normalise(gradient, total)


@jit(_nrt=False, no_cfunc_wrapper=True)
def sum_draws(
    draws: Singles,
    deviates: Array,
    stars: Array,
    changes: Array,
    band: Vector,
    curves: Array,
    model: Array,
    shape: Shape,
    record: Array,
    shares: Array,
    logs: Array,
    gradients: Array,
) -> None:
    """The loops of `integrate_draws`, which fill `logs` and add to `gradients`."""
    first_knot, knot_step, latitude = band
    per_step = 1 / knot_step
    knots = curves.shape[1]
    per_kinetic = model[len(model) - 3]
    potential_start = len(model)
    density_start = potential_start + knots
    change_start = density_start + knots
    for index in range(len(draws)):
        star = stars[index]
        change = changes[index]
        gradient = gradients[index]
        sun = _vector(star, SUN)
        pole = _vector(star, POLE)
        observer = _vector(star, OBSERVER)
        lag = _vector(star, LAG)
        precision = _vector(star, PRECISION)
        drift = _vector(change, DRIFT)
        scale = math.exp(change[SCALE])
        noise = math.exp(change[NOISE])
        los_width = math.exp(change[SCATTER])
        dilution = math.exp(-2 * star[MOVING] * change[NOISE] - change[SCATTER])  # of the errors' Gaussian
        total = 1e-300
        for j in range(draws.shape[1]):
            draw = draws[index, j]
            share = shares[index, j] if len(shares) else 1.0
            if draw[LOG_WEIGHT] <= DROPPED or share == 0:
                continue

            # 1. The draw's distance at this calibration. Its tangential velocities scale with it.
            blur = change[BLUR] * deviates[j]
            stretch = np.float64(draw[STRETCH])
            lever = scale * (1 + blur * (1 + blur / 2))
            old_distance = star[DISTANCE] * stretch
            sky_width = lever * noise
            per_area = 1 / (stretch * stretch)

            # 2. Its velocity, and how likely the measurement then is.
            old = _vector(draw, VELOCITY)
            residual = _vector(draw, RESIDUAL)
            seen_east = old[1] + residual[1] - observer[1]
            seen_north = old[2] + residual[2] - observer[2]
            shift_east = seen_east * (lever - 1) + drift[1]
            shift_north = seen_north * (lever - 1) + drift[2]
            los = _follow(old[0], residual[0], drift[0], los_width, lag[0], precision[0])
            east = _follow(old[1], residual[1], shift_east, sky_width, lag[1], precision[1] * per_area)
            north = _follow(old[2], residual[2], shift_north, sky_width, lag[2], precision[2] * per_area)
            log_weight = draw[LOG_WEIGHT] - (los.misfit + east.misfit + north.misfit) / 2
            factor = share * dilution * los.jacobian * east.jacobian * north.jacobian

            # 3. Its orbit, and the potential and the density at its radius.
            position = (sun[0] + old_distance * lever, sun[1], sun[2])
            orbit = _orbit(position, (los.velocity, east.velocity, north.velocity), pole)
            if orbit.speed_squared > star[FASTEST]:
                continue
            in_radius = _splines((math.log(orbit.radius_squared) / 2 - first_knot) * per_step, knots)
            potentials = _four(curves[0], in_radius.first)
            log_densities = _four(curves[1], in_radius.first)
            potential = _combine(potentials, in_radius.values)
            log_density = _combine(log_densities, in_radius.values)

            # 4. Its weight, f/ρ.
            point = Point(potential, orbit.speed_squared / 2, orbit.momentum, latitude, orbit.odd, orbit.even)
            f = _add_point(point, log_weight - log_density, factor, model, shape, gradient)
            total += f.weight

            # Back through step 3.
            _add_four(gradient, potential_start + in_radius.first, f.weight * f.by_energy, in_radius.values)
            _add_four(gradient, density_start + in_radius.first, -f.weight, in_radius.values)
            by_knot = f.by_energy * _combine(potentials, in_radius.slopes)
            by_knot -= _combine(log_densities, in_radius.slopes)
            by_los, by_east, by_north, by_distance = _back_through_orbit(
                orbit, f, f.by_energy * per_kinetic, by_knot * per_step
            )

            # Back through steps 2 and 1, to the changes of the calibration.
            by_los_shift, by_los_width = _back_through_follow(los, by_los)
            by_east_shift, by_east_width = _back_through_follow(east, by_east)
            by_north_shift, by_north_width = _back_through_follow(north, by_north)
            by_sky_width = by_east_width + by_north_width
            by_lever = by_east_shift * seen_east + by_north_shift * seen_north
            by_lever += by_sky_width * noise + by_distance * old_distance
            by_factors = (
                by_lever * lever,
                by_lever * scale * (1 + blur) * deviates[j],
                by_sky_width * sky_width - 2 * star[MOVING],
                by_los_width * los_width - 1,
            )
            _add_four(gradient, change_start, f.weight, by_factors)
            gradient[np.uint64(change_start + DRIFT)] += f.weight * by_los_shift
            gradient[np.uint64(change_start + DRIFT + 1)] += f.weight * by_east_shift
            gradient[np.uint64(change_start + DRIFT + 2)] += f.weight * by_north_shift

            if len(record):
                record[index, j, WEIGHT] = f.weight
                if record.shape[2] == RECORDS:
                    _record(record[index, j], orbit, math.exp(log_weight) * factor * f.rotation)
        logs[index] = _normalise(gradient, total)


def integrate_nodes(shells: Array, nodes: Array, model: Array, shape: Shape) -> tuple[Array, Array]:
    """ln Σ weight f over the `nodes` (v²/2, v_t, ln weight), in each of the `shells` (Φ, r, latitude term).

    `model` is the B-spline coefficients of ln f, the TERMS, and three numbers a, b and c. A point lies at
    x = Φ + a v²/2 among the knots in energy, and its circularity is L / exp(b + c x). The gradient is by
    `model` and then Φ.
    """
    logs = np.empty(len(shells))
    gradients = np.zeros((len(shells), len(model) + 1))
    _sum_nodes(shells, nodes, model, shape, logs, gradients)
    return logs, gradients


def integrate_draws(
    draws: Singles,
    deviates: Array,
    stars: Array,
    changes: Array,
    band: Vector,
    curves: Array,
    model: Array,
    shape: Shape,
    record: Array,
    shares: Array = NO_SHARES,
) -> tuple[Array, Array]:
    """ln Σ weight f/ρ over each star's draws, after its calibration has moved by `changes`.

    Parameters
    ----------
    draws : ndarray, (N, J, 8)
    deviates : ndarray, (J,)
        The normal deviates of the draws' distances.
    stars, changes : ndarray, (N, 18) and (N, CHANGES)
    band : tuple
        The first knot of `curves` in ln r, the step between their knots, and the latitude term.
    curves : ndarray, (2, M)
        The B-spline coefficients of Φ and of ln ρ.
    model, shape
        As for `integrate_nodes`.
    record : ndarray, (N, J, RECORDS)
        It is filled, unless it is empty. If its last axis has length 1, it takes the WEIGHT alone.
    shares : ndarray, (N, J), optional
        Factors on the draws' weights, as a cut on velocity gives.

    Returns
    -------
    logs : ndarray, (N,)
    gradients : ndarray
        For each star, by `model`, `curves` and `changes`.
    """
    logs = np.empty(len(draws))
    gradients = np.zeros((len(draws), len(model) + curves.size + CHANGES))
    sum_draws(draws, deviates, stars, changes, band, curves, model, shape, record, shares, logs, gradients)
    return logs, gradients
