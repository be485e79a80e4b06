"""The parts that the figures of a result share.

Every `fit` draws with these, so they avoid what is slow in matplotlib: automatic layout and many ticks.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from numpy.typing import NDArray

from nimble_lib.core.data import MassProfile, band
from nimble_lib.core.units import Array, G

QUICK = {
    "figure.constrained_layout.use": False,
    "axes.formatter.use_mathtext": False,
    "xtick.minor.visible": False,
    "ytick.minor.visible": False,
    "axes.titley": 1.0,
    "figure.dpi": 90,
}
RADIUS = "Galactocentric radius [kpc]"
LABELS = {
    "mass": r"$M(<r)$ [$10^{%d}\,M_\odot$]",
    "vcirc": r"$\sqrt{GM/r}$ [km s$^{-1}$]",
    "beta": "velocity anisotropy β",
    "residual": "mass offset [%]",
}


def colour(index: int) -> str:
    """A colour of the style in force. "C0" would be looked up only when the figure is saved, outside it."""
    return to_hex(f"C{index}")


def draw_systematic(
    axes: Axes,
    profile: MassProfile,
    convert: Callable[[Array, Array], Array],
    shade: str,
    shown: NDArray[np.bool_] | slice = slice(None),
) -> Array | None:
    """A pale band of the total uncertainty, and its edges. `convert` takes radius and mass to the axes."""
    if profile.systematic is None:
        return None
    low, middle, high = band(profile.mass)
    widths = np.hypot([middle - low, high - middle], profile.systematic)
    edges = convert(profile.radius, middle + [[-1], [1]] * widths)[:, shown]
    label = "total uncertainty"
    axes.fill_between(profile.radius[shown], *edges, color=shade, alpha=0.13, linewidth=0, label=label)
    return edges


def log_axis(axes: Axes, name: str, low: float, high: float) -> None:
    """A logarithmic axis with plain numbers."""
    axes.set(**{f"{name}scale": "log", f"{name}lim": (low, high)})
    axis = axes.xaxis if name == "x" else axes.yaxis
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 70 * low else (1,), numticks=6))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def draw_profile(axes: Axes, profile: MassProfile, quantity: str) -> Callable[[Array, Array], Array]:
    """Draw "mass", "vcirc", "beta", or "residual" about the median mass, with the uncertainty.

    Returns what takes other radii and masses to these axes.
    """
    radius, inside, percentiles = profile.radius, ~profile.extrapolated, band(profile.mass)
    power = int(np.log10(max(np.abs(percentiles[1, inside]).max(), 1)))
    convert: Callable[[Array, Array], Array] = {
        "vcirc": lambda r, mass: np.sign(mass) * np.sqrt(G * np.abs(mass) / r),
        "residual": lambda r, mass: 100 * (mass / r / np.interp(r, radius, percentiles[1] / radius) - 1),
    }.get(quantity, lambda r, mass: mass / 10**power)
    low, middle, high = band(profile.beta) if quantity == "beta" else convert(radius, percentiles)
    axes.fill_between(radius, low, high, color=colour(0), alpha=0.3, linewidth=0, label="68%, statistical")
    axes.plot(radius, middle, color=colour(0))
    if quantity != "beta" and (total := draw_systematic(axes, profile, convert, colour(0))) is not None:
        low, high = total
    grey: dict[str, Any] = {"color": "0.5", "alpha": 0.13, "linewidth": 0}
    axes.axvspan(radius[0], profile.constrained[0], label="extrapolated", **grey)
    axes.axvspan(profile.constrained[1], radius[-1], **grey)
    bottom, top = low[inside].min(), high[inside].max()
    margin = 0.2 * (top - bottom)
    axes.set_ylim(min(bottom, 0) if quantity == "mass" else bottom - margin, top + margin)
    axes.set_ylabel(LABELS[quantity].replace("%d", str(power)))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    log_axis(axes, "x", radius[0], radius[-1])
    return convert
