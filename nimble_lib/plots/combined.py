"""The picture of a combination: each input beside the joint profile."""

from collections.abc import Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from nimble_lib.core.data import MassProfile, band
from nimble_lib.core.units import G
from nimble_lib.plots.result import QUICK, colour, draw_systematic, log_axis
from nimble_lib.plots.style import STYLE, label_origin

PER_PANEL = 5  # more inputs than this get further rows


def plot_combined(profile: MassProfile, inputs: Sequence[dict[str, Any]], origin: str) -> Figure:
    """The mass, the circular velocity and each input's offset. The bars are total uncertainties."""
    groups = [inputs[start : start + PER_PANEL] for start in range(0, len(inputs), PER_PANEL)]
    inner, outer = profile.constrained[0] / 1.1, profile.constrained[1] * 1.1
    shown = (profile.radius > inner / 1.08) & (profile.radius < outer * 1.08)
    radius, median = profile.radius, np.median(profile.mass, axis=0)
    power = int(np.log10(median[shown].max()))
    quantities = {
        f"enclosed mass [1e{power} Msun]": lambda r, mass: mass / 10**power,
        "circular velocity [km/s]": lambda r, mass: np.sqrt(G * np.maximum(mass, 0) / r),
        "mass over the joint mass": lambda r, mass: mass / r / np.interp(r, radius, median / radius),
    }
    with matplotlib.style.context([STYLE, QUICK]):
        figure = Figure(figsize=(13, height := 3.9 * len(groups) + 0.3))
        margins = {"left": 0.055, "right": 0.985, "bottom": 0.75 / height, "top": 1 - 0.2 / height}
        panels = figure.subplots(len(groups), 3, squeeze=False, gridspec_kw={"wspace": 0.2, **margins})
        for row, group in zip(panels, groups, strict=True):
            for axes, (label, convert) in zip(row, quantities.items(), strict=True):
                low, middle, high = convert(radius, band(profile.mass))[:, shown]
                axes.fill_between(radius[shown], low, high, color="0.2", alpha=0.3, linewidth=0)
                axes.plot(radius[shown], middle, color="k", label="joint, and 16 to 84%")
                draw_systematic(axes, profile, convert, "0.2", shown)
                for number, one in enumerate(group):
                    at, vcirc = np.array(one["radius"]), np.array(one["vcirc"])
                    error = np.hypot(one["statistical"], one["systematic"]) * np.array([[-2], [0], [2]])
                    low, middle, high = convert(at, at * vcirc**2 / G * np.exp(error))
                    bars, name = slice(number % 3, None, 3), one["name"].replace("$", r"\$")
                    axes.plot(at, middle, color=colour(number), label=f" {name}")
                    axes.vlines(at[bars], low[bars], high[bars], colour(number), linewidth=0.9)
                axes.set(xlabel="Galactocentric radius [kpc]", ylabel=label)
                log_axis(axes, "x", inner, outer)
            row[0].set_ylim(bottom=0)
            row[0].legend(loc="upper left")
        label_origin(figure, origin if len(origin) < 150 else f"{len(inputs)} inputs")
    return figure
