"""The errors that a fit's likelihood omits: those from substructure, and those common to the whole sky."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nimble_lib.core.data import MassProfile, half_band
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import Estimate
from nimble_lib.results.summary import summarise
from nimble_lib.results.systematics import level_variance, systematic_fraction

# (inner slope, outer slope, break in kpc) of the Milky Way's stellar halo
PUBLISHED_DENSITIES = {
    "RR Lyrae (Medina et al. 2024)": (-2.05, -4.47, 18.0),
    "blue horizontal branch (Deason et al. 2011)": (-2.3, -4.6, 27.0),
    "K giants (Xue et al. 2015)": (-2.1, -3.8, 18.0),
}
MOST_LOG_SCATTER = 2.0  # the cap on the scatter of ln M; a factor of 7 either way means that M is unknown
BREAK_WIDTH = 0.25  # in ln r: the smoothing of ln v_c spreads a break over about this much


def with_error_budget(estimate: Estimate, method: str, kind: str, notes: Mapping[str, Any] = {}) -> Estimate:
    """Prepare an estimate for reporting, by adding its total uncertainty, its summary and these `notes`.

    Wherever the spatial jackknife error exceeds the formal error, the draws are stretched about their median,
    so that v_c, M200 and the potentials inherit the larger error. The systematic error is the one calibrated
    for this method and kind of input. If a Jeans fit was given a density, the scatter in mass among the
    published densities is added in quadrature.
    """
    profile = estimate.profile
    median = np.median(profile.mass, axis=0)
    width = half_band(profile.mass)
    formal = width if profile.formal_error is None else profile.formal_error
    patches = 0 * formal if profile.patch_scatter is None else np.nan_to_num(profile.patch_scatter)
    excess = np.sqrt(np.maximum(patches**2 - formal**2, 0))
    if method != "paper":  # the draws are stretched in ln M, where a huge scatter would overflow
        excess = np.minimum(excess, MOST_LOG_SCATTER * median)
    stretch = np.hypot(1, excess / np.maximum(width, 1e-9 * np.abs(median)))
    if method != "paper":
        mass = np.exp(_rising(np.log(median) + stretch * np.log(profile.mass / median)))
    else:
        mass = median + stretch * (profile.mass - median)
    if (likelihood := estimate.likelihood) is not None:
        extra = np.interp(np.log(likelihood.knots), np.log(profile.radius), excess / median) / 2  # in ln v_c
        likelihood = likelihood.widened(np.outer(extra, extra) * np.corrcoef(estimate.parameters["speed"].T))
    fraction = systematic_fraction(method, kind, profile.radius)
    if kind == "density" and method != "df":  # the velocities test the density that "df" is given
        fraction = np.hypot(fraction, density_spread(profile))
    size = np.abs(np.median(mass, axis=0))
    systematic = fraction * size
    if profile.systematic is not None:  # from a calibration that the estimator does not fit
        systematic = np.hypot(systematic, profile.systematic)
    level_share = level_variance(method, kind, profile.radius) * np.nan_to_num(size / systematic) ** 2
    profile = replace(profile, mass=mass, formal_error=formal, systematic=systematic, level_share=level_share)
    diagnostics = {**estimate.diagnostics, **summarise(estimate, profile), **notes}
    return replace(estimate, profile=profile, likelihood=likelihood, diagnostics=diagnostics)


def _rising(log_mass: Array) -> Array:
    """Remove dips in ln M from uneven stretching, by averaging its upper and lower rising envelopes."""
    ramp = 1e-9 * np.arange(log_mass.shape[1])
    level = log_mass - ramp
    above = np.maximum.accumulate(level, axis=1)
    below = np.minimum.accumulate(level[:, ::-1], axis=1)
    return (above + below[:, ::-1]) / 2 + ramp


def density_spread(profile: MassProfile) -> Array:
    """(R,): the 1σ scatter of ln M that would result from assuming each published density in turn.

    The stars fix the dispersions, so by the Jeans equation a change δγ of the slope changes v_c² by σ_r² δγ.

    Parameters
    ----------
    profile : MassProfile
        Of a fit with a given density.

    Returns
    -------
    ndarray, shape (R,)
        As a fraction of the mass, at `profile.radius`.
    """
    inner, outer, radius = np.array([*PUBLISHED_DENSITIES.values()]).T[..., None]
    slopes = inner + (outer - inner) / (1 + (radius / profile.radius) ** (1 / BREAK_WIDTH))
    speed_squared = np.abs(np.median(profile.circular_velocity, axis=0)) ** 2
    share = np.median(profile.tracer["sigma_r"], axis=0) ** 2 / np.maximum(speed_squared, 1e-9)
    return slopes.std(axis=0, ddof=1) * np.minimum(share, 1)
