"""The spherical Jeans equation, solved for the mass or for the radial dispersion. Here s = ln r."""

import numpy as np

from nimble_lib.core.units import Array, G

SOFTNESS = 0.05  # the slope of ln M below which `rising_speed_squared` starts to bend the curve


def jeans_mass(radius: Array, radial_moment: Array, pressure_slope: Array, beta: Array) -> Array:
    """The paper's equation 1: M = −(r ⟨v_r²⟩ / G) (d ln(ρ ⟨v_r²⟩)/ds + 2β). It may be negative."""
    return -radius * radial_moment / G * (pressure_slope + 2 * beta)


def anisotropy(radial_moment: Array, tangential_moment: Array) -> Array:
    """The paper's equation 2, from ⟨v_r²⟩ and ⟨v_θ² + v_φ²⟩."""
    return 1 - tangential_moment / (2 * radial_moment)


def radial_variance(step: float, log_density: Array, beta: Array, speed_squared: Array) -> Array:
    """σ_r² = (1/f) ∫_s^∞ f v_c² ds′, with f = ρ exp(∫ 2β ds), on a uniform grid along the last axis.

    The integrand is taken as a power law within each cell, and as one that converges beyond the grid.

    Parameters
    ----------
    step : float
        Of the grid, in ln r.
    log_density, beta : ndarray, shape (..., R)
        ln ρ, on any scale, and β.
    speed_squared : ndarray, shape (..., R)
        v_c², in (km/s)².

    Returns
    -------
    ndarray, shape (..., R)
        In (km/s)².
    """
    log_factor = log_density + _running_integral(step, 2 * beta)
    log_integrand = log_factor + np.log(speed_squared)
    drop = -np.diff(log_integrand)
    size = np.maximum(np.abs(drop), 1e-9)
    cells = log_integrand[..., :-1] + np.maximum(-drop, 0) + np.log(-step * np.expm1(-size) / size)
    tail = log_integrand[..., -1:] - np.log(np.maximum(drop[..., -1:] / step, 0.5))
    inward = np.logaddexp.accumulate(np.concatenate([tail, cells[..., ::-1]], axis=-1), axis=-1)
    return np.exp(np.minimum(inward[..., ::-1] - log_factor, 100))


def rising_speed_squared(step: float, log_speed: Array, pivot: int) -> Array:
    """v_c² from ln v_c on a uniform grid, bent where needed so that M = r v_c²/G rises everywhere.

    The slope of ln M passes through a softplus, which leaves slopes above about 0.2 as they are. The
    value at grid point `pivot` is kept.
    """
    mass_slope = 1 + 2 * np.diff(log_speed) / step
    lift = np.maximum(SOFTNESS * np.logaddexp(0, mass_slope / SOFTNESS), 1e-6) - mass_slope
    bend = np.zeros_like(log_speed)
    np.cumsum(step * lift, axis=-1, out=bend[..., 1:])
    return np.exp(np.clip(2 * log_speed + bend - bend[..., pivot, None], -100, 100))


def _running_integral(step: float, values: Array) -> Array:
    """The trapezoid rule, up to a constant."""
    return step * (np.cumsum(values, axis=-1) - values / 2)
