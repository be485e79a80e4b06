"""The peak of a posterior and its curvature, by finite differences taken many models at a time."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from nimble_lib.core.units import Array

LogDensity = Callable[[Array], Array]  # (W, P) to (W,)

PROBE = 0.3  # the finite-difference step, in standard deviations
STRIDES = np.array([2, 1, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001])


def whitening(curvature: Array) -> Array:
    """Rows that are one standard deviation long and independent under this curvature."""
    return np.linalg.inv(np.linalg.cholesky(curvature))


def gradient(function: LogDensity, point: Array, axes: Array) -> Array:
    """The gradient, from central differences along `axes`."""
    up, down = function(point + PROBE * np.concatenate([axes, -axes])).reshape(2, -1)
    return np.asarray(np.linalg.solve(axes, _finite(up, down) / (2 * PROBE)), float)


def maximize_posterior(
    function: LogDensity, curvature_at: Callable[[Array], Array], point: Array
) -> tuple[Array, Array]:
    """Approach the peak by Newton steps with a cheap, positive stand-in for the curvature."""
    for _ in range(60):
        curvature = curvature_at(point)
        step = np.linalg.solve(curvature, gradient(function, point, whitening(curvature)))
        point, gain = _line_search(function, point, step)
        if gain < 0.5:
            break
    return point, curvature


def polish(function: LogDensity, point: Array, curvature: Array, least: Array) -> tuple[Array, Array]:
    """Reach the peak by Newton steps with the measured Hessian. Returns the peak and minus its Hessian.

    That is kept above `least` in every direction, or one that no star constrains would widen without end.
    """
    size = len(point)
    first, second = np.triu_indices(size, 1)
    for _ in range(12):
        axes = whitening(curvature)
        moves = PROBE * np.concatenate([axes, axes[first] + axes[second]])
        values = function(np.concatenate([point[None], point + moves, point - moves]))
        up, down = values[1:].reshape(2, -1)
        bend = np.nan_to_num(2 * values[0] - up - down, posinf=PROBE**2) / PROBE**2
        local = np.diag(bend[:size])
        local[first, second] = local[second, first] = (bend[size:] - bend[first] - bend[second]) / 2
        strength, directions = np.linalg.eigh(local)
        turned = np.linalg.solve(axes, directions)
        curvature = turned * np.maximum(np.abs(strength), 0.05) @ turned.T  # positive, even on a saddle
        strength, directions = eigh(curvature, least)
        turned = least @ directions
        curvature = turned * np.clip(strength, 1, 1e13) @ turned.T
        slope = np.linalg.solve(axes, _finite(up[:size], down[:size]) / (2 * PROBE))
        point, gain = _line_search(function, point, np.linalg.solve(curvature, slope))
        if gain < 0.3:
            break
    return point, curvature


def _finite(up: Array, down: Array) -> Array:
    usable = np.isfinite(up) & np.isfinite(down)
    return np.where(usable, up, 0) - np.where(usable, down, 0)


def _line_search(function: LogDensity, point: Array, step: np.ndarray) -> tuple[Array, float]:
    trials = point + np.append(0, STRIDES)[:, None] * step
    values = function(trials)
    best = int(np.argmax(values))
    return trials[best], float(values[best] - values[0]) if best else 0.0
