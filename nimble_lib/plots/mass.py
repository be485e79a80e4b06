"""Mass profiles as the paper draws them: truth dashed, estimates solid, per-cent errors below."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullFormatter, ScalarFormatter

from nimble_lib.core.data import MassProfile, band
from nimble_lib.core.units import Array

RADIUS_LABEL = r"Galactocentric radius $r$ [kpc]"
MASS_LABEL = r"$M(<r)$ [$M_\odot$]"


def draw_band(axes: Axes, radius: Array, draws: Array, colour: str, label: str | None = None) -> None:
    """Draw the median of some draws as a solid line, in its 16 to 84% band.

    Parameters
    ----------
    axes : Axes
    radius : (R,) array
        In kpc.
    draws : (S, R) array
        In the unit of the vertical axis.
    colour, label : str
        The line's colour, and its entry in a legend.
    """
    low, middle, high = band(draws)
    axes.fill_between(radius, low, high, color=colour, alpha=0.22, linewidth=0)
    axes.plot(radius, middle, color=colour, label=label)


def draw_mass(
    mass_axes: Axes,
    error_axes: Axes,
    profile: MassProfile,
    true_mass: Callable[[Array], Array],
    limits: tuple[float, float],
    colour: str,
    label: str | None = None,
    truth_colour: str | None = None,
    error_limit: float | None = None,
) -> None:
    """Draw an estimate with its truth, dashed, and its per-cent error in a second panel.

    Parameters
    ----------
    mass_axes, error_axes : Axes
    profile : MassProfile
    true_mass : callable
        From radii (R,) in kpc to masses (R,) in Msun.
    limits : (float, float)
        The radii to draw between, in kpc.
    colour, label : str
        The estimate's colour, and its entry in a legend.
    truth_colour : str, optional
        By default the estimate's.
    error_limit : float, optional
        The error's axis ends at plus and minus this, in per cent. Where the median leaves the axis, a
        triangle marks it, and its furthest value is written there. By default the axis holds it all.
    """
    radius = np.geomspace(*limits, 120)
    draws = profile.mass_at(radius)
    truth = true_mass(radius)
    errors = 100 * (draws / truth - 1)
    draw_band(mass_axes, radius, draws, colour, label)
    mass_axes.plot(radius, truth, color=truth_colour or colour, linestyle="--", zorder=3)
    draw_band(error_axes, radius, errors, colour)
    error_axes.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
    mass_axes.set(ylabel=MASS_LABEL, xlim=limits)
    error_axes.set(xlabel=RADIUS_LABEL, ylabel="error [%]", xlim=limits)
    if error_limit is not None:
        error_axes.set_ylim(-error_limit, error_limit)
        _mark_off_axis(error_axes, radius, np.median(errors, axis=0), error_limit, colour)


def _mark_off_axis(axes: Axes, radius: Array, errors: Array, limit: float, colour: str) -> None:
    """Mark each stretch of a curve that lies off the axis. The labels of one edge are stacked."""
    for sign, marker in ((1, "^"), (-1, "v")):
        outside = np.flatnonzero(sign * errors > limit)
        if not len(outside):
            continue
        for stretch in np.split(outside, np.flatnonzero(np.diff(outside) > 1) + 1):
            furthest = stretch[np.abs(errors[stretch]).argmax()]
            axes.plot(radius[furthest], sign * limit, marker, color=colour, clip_on=False, zorder=5)
            earlier = [text for text in axes.texts if text.get_gid() == marker]
            axes.annotate(
                f"{errors[furthest]:+.0f}% at {radius[furthest]:.0f} kpc".replace("-", "−"),
                xy=(0.55, 1 if sign > 0 else 0),
                xycoords="axes fraction",
                xytext=(0, -sign * (9 + 9 * len(earlier))),
                textcoords="offset points",
                ha="center",
                va="center",
                size=8.5,
                color=colour,
                gid=marker,
            )


def log_radius_axis(axes: Axes, limits: tuple[float, float]) -> None:
    """Make the horizontal axis a logarithmic one of radius, labelled with plain numbers.

    Parameters
    ----------
    axes : Axes
    limits : (float, float)
        In kpc.
    """
    axes.set(xscale="log", xlim=limits, xlabel=RADIUS_LABEL)
    axes.xaxis.set_major_locator(FixedLocator([1, 2, 5, 10, 20, 50, 100, 200]))
    axes.xaxis.set_major_formatter(ScalarFormatter())
    axes.xaxis.set_minor_formatter(NullFormatter())
