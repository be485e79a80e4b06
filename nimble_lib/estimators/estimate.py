"""What every estimator is asked, what it returns, and the radii on which it answers."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.calibration import DISTANCE_SCALE
from nimble_lib.core.data import MassProfile
from nimble_lib.core.errors import InputError
from nimble_lib.core.host import Host
from nimble_lib.core.mass_models import TracerDensity
from nimble_lib.core.units import Array

if TYPE_CHECKING:
    from nimble_lib.core.speed_likelihood import SpeedLikelihood

STEP = np.log(10) / 60  # of the grid in s = ln r on which models are tabulated
DRAWS = 4000  # at most this many are kept
LEAST_STARS = 30
HALO_RADII = (5.0, 120.0)  # kpc: a profile of a halo covers at least these
# At two radii, the slope of the Milky Way's stellar halo and its 1σ. docs/df.md lists the published values.
DENSITY_PRIOR = ((10.0, -2.4, 0.5), (50.0, -4.2, 0.75))


@dataclass(frozen=True)
class Settings:
    """The choices of `nimble_lib.fit` that reach an estimator.

    Parameters
    ----------
    method : {"direct", "paper", "df"}
    knots : (inner, outer, number), optional
        Log-spaced, in kpc.
    density : TracerDensity, optional
    slope_error : float
        1σ on each slope of `density`.
    streaming, reflex, outliers : bool
    slope_prior : (mean, sigma), optional
        Of d ln v_c / d ln r at 25 kpc. By default, `priors.SLOPE_PRIOR`.
    distance_scale : (mean, sigma)
        Of the factor by which the distances must be multiplied. A sigma of 0 fixes it.
    speed_limit : float, optional
        The table was cut at this measured Galactocentric speed, in km/s.
    fixed : dict
        Calibration parameters of "df" that are held at these values.
    density_prior : tuple of (radius, mean, sigma)
        Of d ln ρ / d ln r, for the density that "df" implies for a sky table.
    density_source : {"prior", "none", "measured", "counts"}
        What "df" knows of the density: `density_prior`, nothing, `density`, or the table's own counts.
    sun_error : (U, V, W), optional
        The 1σ of the prior on the Sun's velocity, in km/s.
    host : Host
        What is assumed about the galaxy.
    """

    method: str = "direct"
    knots: tuple[float, float, int] | None = None
    density: TracerDensity | None = None
    slope_error: float = 0.15
    streaming: bool = False
    reflex: bool = False
    outliers: bool = False
    slope_prior: tuple[float, float] | None = None
    distance_scale: tuple[float, float] = DISTANCE_SCALE
    speed_limit: float | None = None
    fixed: dict[str, float] = field(default_factory=dict)
    density_prior: tuple[tuple[float, float, float], ...] = DENSITY_PRIOR
    density_source: str = "prior"
    sun_error: tuple[float, float, float] | None = None
    host: Host = field(default_factory=Host)


@dataclass(frozen=True)
class Estimate:
    """An estimator's answer."""

    profile: MassProfile
    diagnostics: dict[str, Any]  # must suit JSON
    parameters: dict[str, Array] = field(default_factory=dict)  # (S, coefficients) of each spline
    motions: dict[str, Array] = field(default_factory=dict)  # "rotation" and "reflex": (S, R, 3), km/s
    outlier_probability: Array | None = None  # (N,)
    likelihood: "SpeedLikelihood | None" = None  # for the methods that have a spline for ln v_c
    # For each table, draws (S,) of each fitted calibration parameter, in step with those of the mass.
    calibration: tuple[dict[str, Array], ...] = ()
    membership: dict[str, Array] = field(default_factory=dict)  # each star's chance of each population, (N,)


def log_grid(inner: float, outer: float) -> Array:
    """Multiples of STEP that cover two radii. Its even points include every power of ten."""
    first = np.floor(np.log(inner) / (2 * STEP))
    last = np.ceil(np.log(outer) / (2 * STEP))
    return STEP * np.arange(2 * first, 2 * last + 1)


def reported_range(constrained: tuple[float, float]) -> tuple[float, float]:
    """The radii to report: a little beyond the data, and all of HALO_RADII if the data are of a halo."""
    inner = constrained[0] / 1.25
    outer = constrained[1] * 1.25
    if outer > 2 * HALO_RADII[0] and inner < HALO_RADII[1]:
        return min(inner, HALO_RADII[0]), max(outer, HALO_RADII[1])
    return inner, outer


def reported(grid: Array, constrained: tuple[float, float]) -> NDArray[np.intp]:
    """Which points of a `log_grid` go into the profile."""
    wanted = log_grid(*reported_range(constrained))[::2]
    return np.rint((wanted - grid[0]) / STEP).astype(np.intp)


def radii_of(s: Array) -> Array:
    """exp(s), rounded so that the grid's powers of ten are exact."""
    return np.array([float(f"{radius:.12g}") for radius in np.exp(s)])


def trimmed_range(radius: Array, fraction: float, stars: int) -> tuple[float, float]:
    """The sample's range without this fraction of it, or this many stars if that is more, at each end."""
    cut = min(max(fraction, stars / len(radius)), 0.1)
    inner, outer = np.quantile(radius, [cut, 1 - cut])
    if not outer > 1.2 * inner > 0:
        raise InputError(
            f"Nearly all the stars lie between {inner:.3g} and {outer:.3g} kpc from the centre, which is too "
            "narrow a range for the Jeans equation. Check the positions or distances, and their units."
        )
    return float(inner), float(outer)


def constrained_range(radius: Array, knots: tuple[float, float, int] | None) -> tuple[float, float]:
    """Where the data constrain the mass: the 1st to 99th percentile of radius, within the knots if given."""
    inner, outer = trimmed_range(radius, 0.01, 5)
    if knots is None:
        return inner, outer
    if not min(outer, knots[1]) > 1.2 * max(inner, knots[0]):
        raise InputError(
            f"The knots run from {knots[0]:g} to {knots[1]:g} kpc, but the stars lie from {inner:.3g} to "
            f"{outer:.3g} kpc. Move --knots to cover the stars, or leave it out."
        )
    return max(inner, knots[0]), min(outer, knots[1])


def paper_knots(radius: Array, quantiles: tuple[float, float]) -> tuple[float, float, int]:
    """The paper method's default: 3 to 6 knots, by the sample's size, between two quantiles of radius."""
    inner = trimmed_range(radius, quantiles[0], 2)[0]
    outer = trimmed_range(radius, 1 - quantiles[1], 2)[1]
    return inner, outer, 3 + int(np.searchsorted([500, 3000, 100_000], len(radius)))


def speed_knot_count(inner: float, outer: float) -> int:
    """The direct method's default for ln v_c: six knots, or one for each e-fold of radius if that is more."""
    return int(np.clip(np.rint(np.log(outer / inner)) + 1, 6, 10))


def log_knots(inner: float, outer: float, count: int) -> Array:
    return np.linspace(np.log(inner), np.log(outer), count)
