"""What is known of the tracers' density, as a Gaussian on its slopes. docs/df.md describes the four sources.

The velocities fix the mass near the middle of a sample, and hardly fix its slope. A wrong slope of v_c can be
made up for by an f that implies another density, so knowledge of the density is knowledge of the mass.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.mass_models import TracerDensity
from nimble_lib.core.units import Array

SPAN = 0.4  # in ln r: each slope is a mean over about this span, as that of a star count is
# A measured profile's slope errs as a whole, or as a whole on each side of a break. It also errs locally, by
# this share of the stated error, which is correlated over CORRELATION_LENGTH in ln r.
LOCAL_ERROR = 0.5
CORRELATION_LENGTH = 0.7
LEAST_ERROR = 0.04  # of each slope on its own, since f cannot follow every ripple of a profile
# No halo breaks as sharply as a formula does. Within about BREAK_WIDTH in ln r, the slope is uncertain by
# this share of its change.
BREAK_ERROR = 0.2
BREAK_WIDTH = 0.3


@dataclass(frozen=True)
class DensitySlopes:
    """Values of d ln ρ / d ln r, each the mean between two radii, and their errors."""

    edges: Array  # (n, 2), in ln r
    slope: Array  # (n,)
    covariance: Array  # (n, n)
    # (n, M): the part of the errors that is shared by every table which was given this density.
    modes: Array | None = None

    def __len__(self) -> int:
        return len(self.slope)

    @property
    def radius(self) -> Array:
        """The middle of each span, in kpc."""
        return np.exp(self.edges.mean(axis=1))

    @cached_property
    def whitening(self) -> Array:
        """The matrix that turns errors of the slopes into independent unit deviates."""
        return np.linalg.inv(np.linalg.cholesky(self.covariance)).astype(float)


NO_SLOPES = DensitySlopes(np.zeros((0, 2)), np.zeros(0), np.zeros((0, 0)))


def spans(inner: float, outer: float) -> Array:
    """(n, 2): equal spans of about SPAN in ln r that fill the range between two radii."""
    count = max(1, round(np.log(outer / inner) / SPAN))
    edges = np.linspace(np.log(inner), np.log(outer), count + 1)
    return np.column_stack([edges[:-1], edges[1:]])


def local_correlation(edges: Array) -> Array:
    """(n, n): the correlation between spans of an error that changes smoothly with radius."""
    middle = edges.mean(axis=1)
    return np.exp(-0.5 * ((middle[:, None] - middle) / CORRELATION_LENGTH) ** 2)


def prior_slopes(prior: tuple[tuple[float, float, float], ...], reach: tuple[float, float]) -> DensitySlopes:
    """The rows (radius, slope, 1σ) of a broad prior that lie within the `reach` of the stars."""
    rows = [row for row in prior if reach[0] < row[0] < reach[1]]
    radius, slope, error = np.reshape(rows, (-1, 3)).T
    edges = np.log(radius)[:, None] + [-SPAN / 2, SPAN / 2]
    return DensitySlopes(edges, slope, np.diag(error**2))


def measured_slopes(density: TracerDensity, slope_error: float, reach: tuple[float, float]) -> DensitySlopes:
    """The slopes of a measured profile, where it overlaps the `reach` of the stars.

    Raises
    ------
    InputError
        If a tabulated profile hardly overlaps the stars.
    """
    covers = density.covers or reach
    inner = max(reach[0], covers[0])
    outer = min(reach[1], covers[1])
    if outer < inner * np.exp(SPAN / 2):
        raise InputError(
            f"The table of --density runs from {covers[0]:.3g} to {covers[1]:.3g} kpc, and the stars from "
            f"{reach[0]:.3g} to {reach[1]:.3g} kpc, so it says nothing of them. Check that its radii are in "
            "kpc, or leave --density out."
        )
    edges = spans(inner, outer)
    width = edges[:, 1] - edges[:, 0]
    middle = edges.mean(axis=1)
    first, last = np.exp(edges.T)
    slope = (density.log_density(last) - density.log_density(first)) / width
    modes = (density.slope_modes(last) - density.slope_modes(first)) / width
    variance = np.full(len(middle), LEAST_ERROR**2)
    if density.break_radius is not None:
        around = density.log_density(density.break_radius * np.exp([-1.0, 0.0, 1.0]))
        change = np.diff(around, 2)[0]
        nearness = np.exp(-0.5 * ((middle - np.log(density.break_radius)) / BREAK_WIDTH) ** 2)
        variance += (BREAK_ERROR * change * nearness) ** 2
    covariance = slope_error**2 * (modes.T @ modes + LOCAL_ERROR**2 * local_correlation(edges))
    covariance += np.diag(variance) + _noise_of_table(density, edges)
    return DensitySlopes(edges, slope, covariance, slope_error * modes.T)


def _noise_of_table(density: TracerDensity, edges: Array) -> Array:
    """The covariance that the slopes get from the scatter of a table's rows about a smooth curve."""
    s = np.array(density.log_radius)
    if len(s) < 6:
        return np.zeros((len(edges), len(edges)))
    # Third differences remove the profile itself. For independent rows, their variance is 20 times a row's.
    slopes = np.diff(density.log_value) / np.diff(s)
    third = np.diff(slopes, 2) * (s[3:] - s[:-3]) / 3
    ends = np.append(edges[:, 0], edges[-1, 1])
    nearest = np.argsort(np.abs(ends[:, None] - (s[3:] + s[:-3]) / 2), axis=1)[:, :7]
    variance = np.mean(third[nearest] ** 2, axis=1) / 20
    differences = np.diff(np.eye(len(ends)), axis=0) / np.diff(edges)
    return differences * variance @ differences.T
