"""The search for a maximum: BFGS, restarted from a good estimate of the Hessian."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.units import Array

TOLERANCE = 0.01  # in ln p: the maximum is then found to a tenth of a standard deviation
MOST_STEPS = 200
MOST_BACKTRACKS = 30
# One star's ln L can have a cusp, and on it the gradient never vanishes. So a search has also converged if
# this many steps have gained under a tolerance each, and a Newton step promises no more than a few stars can.
STALLED_STEPS = 5
STALLED_GAIN = 5.0

Function = Callable[[Array], tuple[float, Array]]


def maximize(
    function: Function,
    hessian: Callable[[Array], Array],
    start: Array,
    free: NDArray[np.bool_] | slice = slice(None),
    tolerance: float = TOLERANCE,
    longest: Array | float = 5.0,
) -> tuple[Array, float, bool]:
    """The maximum of a function, its value there, and whether the search converged.

    Parameters
    ----------
    function : callable
        It returns the value and the gradient.
    hessian : callable
        A positive definite estimate of the Hessian of minus the function. It is asked for only at the point
        that `function` was last given.
    start : ndarray, (P,)
    free : mask or slice
        The parameters that may change.
    tolerance : float
        The search ends when a Newton step would gain less than half of this.
    longest : ndarray or float
        The longest step in each parameter.
    """
    point = start
    value, gradient = function(start)
    limits = np.broadcast_to(longest, start.shape)[free]
    next_restart = 0
    values = []
    for count in range(MOST_STEPS):
        damped = False
        if count == next_restart:
            inverse, damped = _damped_inverse(hessian(point)[free][:, free], gradient[free], limits)
            next_restart = count + (2 if damped else max(count, 3))
        step = np.zeros_like(point)
        step[free] = inverse @ gradient[free]
        expected_gain = step @ gradient
        values.append(value)
        stalled = count >= STALLED_STEPS and value - values[-1 - STALLED_STEPS] < STALLED_STEPS * tolerance
        if (expected_gain < tolerance and not damped) or (stalled and expected_gain < STALLED_GAIN):
            return point, value, True
        step /= max(1, np.abs(step / longest).max())
        for _ in range(MOST_BACKTRACKS):
            new_value, new_gradient = function(point + step)
            if new_value > value + 0.1 * step @ gradient and np.isfinite(new_gradient).all():
                break
            step *= 0.35
        else:  # rounding errors hide any further gain
            return point, value, bool(expected_gain < 30 * tolerance)
        inverse = _bfgs_update(inverse, step[free], (gradient - new_gradient)[free])
        point = point + step
        value = new_value
        gradient = new_gradient
    return point, value, False


def _damped_inverse(hessian: Array, gradient: Array, limits: Array) -> tuple[Array, bool]:
    """The inverse Hessian, and whether it had to be damped to keep a Newton step within the `limits`.

    Damping (Levenberg 1944) shortens only the steps of the parameters that the data hardly constrain.
    """
    damping = 0.0
    while True:
        damped = hessian + np.diag(damping / limits**2)
        if not np.abs(np.linalg.solve(damped, gradient) / limits).max() > 1:
            return np.linalg.inv(damped).astype(float), damping > 0
        damping = max(4 * damping, 1.0)


def _bfgs_update(inverse: Array, step: Array, change: Array) -> Array:
    """The inverse Hessian, corrected for the `change` of the gradient over one step."""
    curvature = step @ change
    if curvature <= 0:
        return inverse
    response = inverse @ change
    cross = np.outer(step, response)
    stretch = 1 + change @ response / curvature
    return inverse + (stretch * np.outer(step, step) - cross - cross.T) / curvature
