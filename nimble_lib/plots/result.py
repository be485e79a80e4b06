"""The parts that the figures of a result share.

Every `fit` draws with these, so they avoid what is slow in matplotlib: automatic layout and many ticks.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from nimble_lib.core.data import MassProfile, band
from nimble_lib.core.units import Array, G
from nimble_lib.plots.style import STYLE

COLUMN = 3.35  # inches: one column of a journal
PAGE = 7.0  # and two
BELOW_AXES = 0.48  # inches, for the numbers, the label and one line of footer
QUICK = {
    "figure.constrained_layout.use": False,
    "axes.formatter.use_mathtext": False,
    "xtick.minor.visible": False,
    "ytick.minor.visible": False,
    "axes.titley": 1.0,
    "figure.dpi": 90,
}
SMALL = {"font.size": 8.5, "legend.fontsize": 7, "legend.labelspacing": 0.25, "legend.handletextpad": 0.4}
# Type 3 fonts are vectors too, and are written in a third of the time.
PAPER: list[Any] = [STYLE, QUICK, SMALL, {"lines.linewidth": 1.1, "pdf.fonttype": 3, "figure.dpi": 130}]
RADIUS = "Galactocentric radius [kpc]"
LABELS = {
    "mass": r"$M(<r)$ [$10^{%d}\,M_\odot$]",
    "vcirc": r"$\sqrt{GM/r}$ [km s$^{-1}$]",
    "beta": "velocity anisotropy β",
    "residual": "mass offset [%]",
}
Conversion = Callable[[Array, Array], Array]  # from radii and masses to what an axis shows


def colour(index: int) -> str:
    """A colour of the style in force. "C0" would be looked up only when the figure is saved, outside it."""
    return to_hex(f"C{index}")


def add_panels(
    figure: Figure, top: float, heights: Sequence[float], columns: int = 1, left: float = 0.52
) -> np.ndarray:
    """Axes (rows, columns) that touch within a column, from `top` below the figure's edge. All in inches."""
    width, height = figure.get_size_inches()
    step = width / columns
    bottoms = height - top - np.cumsum(heights)
    grid = np.empty((len(heights), columns), dtype=object)
    for row, column in np.ndindex(grid.shape):
        box = np.array([column * step + left, bottoms[row], step - left - 0.1, heights[row]])
        axes = figure.add_axes(tuple(box / [width, height, width, height]))
        axes.tick_params(labelbottom=row == len(heights) - 1)
        axes.yaxis.set_label_coords(-0.31 / box[2], 0.5)
        axes.xaxis.set_label_coords(0.5, -0.19 / box[3])
        grid[row, column] = axes
    return grid


def panels(
    width: float, heights: Sequence[float], columns: int = 1, top: float = 0.06
) -> tuple[Figure, np.ndarray]:
    """A figure that holds one grid of `add_panels`."""
    figure = Figure(figsize=(width, top + sum(heights) + BELOW_AXES))
    return figure, add_panels(figure, top, heights, columns)


def log_axis(axes: Axes, name: str, low: float, high: float) -> None:
    """A logarithmic axis with plain numbers."""
    axes.set(**{f"{name}scale": "log", f"{name}lim": (low, high)})
    axis = axes.xaxis if name == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 70 * low else (1,), numticks=6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def draw_profile(axes: Axes, profile: MassProfile, quantity: str) -> Conversion:
    """Draw "mass", "vcirc", "beta", or "residual" about the median mass, with the uncertainty.

    Returns the function that takes other radii and masses to these axes.
    """
    radius = profile.radius
    constrained = ~profile.extrapolated
    masses = band(profile.mass)
    power = int(np.log10(max(np.abs(masses[1, constrained]).max(), 1)))

    def convert(r: Array, mass: Array) -> Array:
        if quantity == "vcirc":
            return np.sign(mass) * np.sqrt(G * np.abs(mass) / r)
        if quantity == "residual":
            return 100 * (mass / r / np.interp(r, radius, masses[1] / radius) - 1)
        return mass / 10**power

    low, middle, high = band(profile.beta) if quantity == "beta" else convert(radius, masses)
    shaded: dict[str, Any] = {"color": colour(0), "linewidth": 0}
    axes.fill_between(radius, low, high, alpha=0.3, label="68%, statistical", **shaded)
    axes.plot(radius, middle, color=colour(0))
    if quantity != "beta" and profile.systematic is not None:
        below, above = np.hypot(np.diff(masses, axis=0), profile.systematic)
        low = convert(radius, masses[1] - below)
        high = convert(radius, masses[1] + above)
        axes.fill_between(radius, low, high, alpha=0.13, label="total uncertainty", **shaded)
    grey: dict[str, Any] = {"color": "0.5", "alpha": 0.13, "linewidth": 0}
    axes.axvspan(radius[0], profile.constrained[0], label="extrapolated", **grey)
    axes.axvspan(profile.constrained[1], radius[-1], **grey)
    bottom = low[constrained].min()
    top = high[constrained].max()
    margin = 0.2 * (top - bottom)
    axes.set_ylim(min(bottom, 0) if quantity == "mass" else bottom - margin, top + margin)
    axes.set_ylabel(LABELS[quantity].replace("%d", str(power)))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    log_axis(axes, "x", radius[0], radius[-1])
    return convert
