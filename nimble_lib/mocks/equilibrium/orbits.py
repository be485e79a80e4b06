"""Orbits in a tabulated potential. They test a model's equilibrium, whichever engine built it."""

import numpy as np

from nimble_lib.core.compiling import jit
from nimble_lib.core.data import Particles
from nimble_lib.core.units import Array
from nimble_lib.mocks.equilibrium.potential import INNERMOST, THINNESS, Potential, log_depth

STEP = 0.02  # in one step, a particle moves at most this fraction of its radius


@jit()
def _rate(cells: Array, point: Array, rate: Array) -> None:
    """Fill `rate` with the velocity and the acceleration of a phase-space point, (6,)."""
    x = point[0]
    y = point[1]
    z = point[2]
    radius = np.sqrt(x * x + y * y + z * z)
    sine = abs(z) / radius
    value, by_log_radius, by_latitude = log_depth(cells, np.log(radius), np.arcsinh(sine / THINNESS))
    by_sine = by_latitude / np.sqrt(sine**2 + THINNESS**2)
    depth = np.exp(value)  # −Φ
    outward = depth * (by_log_radius - sine * by_sine) / radius**2
    for axis in range(3):
        rate[axis] = point[3 + axis]
        rate[3 + axis] = outward * point[axis]
    rate[5] += depth * by_sine * np.sign(z) / radius


@jit()
def _advance(cells: Array, points: Array, duration: float) -> None:
    """Move points (N, 6) in place, by the classical Runge-Kutta method."""
    rates = np.empty((4, 6))
    trial = np.empty(6)
    for point in points:
        left = duration
        while left > 0:
            _rate(cells, point, rates[0])
            radius = np.sqrt(point[0] ** 2 + point[1] ** 2 + point[2] ** 2) + INNERMOST
            speed_squared = point[3] ** 2 + point[4] ** 2 + point[5] ** 2
            gravity = np.sqrt(rates[0, 3] ** 2 + rates[0, 4] ** 2 + rates[0, 5] ** 2)
            step = min(STEP * radius / np.sqrt(speed_squared + radius * gravity), left)
            for stage, fraction in enumerate((0.5, 0.5, 1.0)):
                for k in range(6):
                    trial[k] = point[k] + fraction * step * rates[stage, k]
                _rate(cells, trial, rates[stage + 1])
            for k in range(6):
                point[k] += step * (rates[0, k] + 2 * rates[1, k] + 2 * rates[2, k] + rates[3, k]) / 6
            left -= step


def follow(potential: Potential, particles: Particles, duration: float, snapshots: int) -> list[Particles]:
    """Integrate orbits for a time in kpc/(km/s). The snapshots are evenly spaced, and omit the start."""
    points = np.hstack([particles.position, particles.velocity], dtype=float).copy(order="C")
    found = []
    for _ in range(snapshots):
        _advance(potential.cells, points, duration / snapshots)
        found.append(Particles(points[:, :3].copy(), points[:, 3:].copy()))
    return found
