"""The picture of a combination: each input beside the joint profile."""

from collections.abc import Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from nimble_lib.core.data import MassProfile
from nimble_lib.core.units import G
from nimble_lib.plots.result import QUICK, RADIUS, colour, draw_profile
from nimble_lib.plots.style import STYLE, label_origin

PER_PANEL = 5  # more inputs than this get further rows


def plot_combined(profile: MassProfile, inputs: Sequence[dict[str, Any]], origin: str) -> Figure:
    """The mass, the circular velocity and each input's offset. The bars are total uncertainties."""
    groups = [inputs[start : start + PER_PANEL] for start in range(0, len(inputs), PER_PANEL)]
    with matplotlib.style.context([STYLE, QUICK]):
        figure = Figure(figsize=(13, height := 3.9 * len(groups) + 0.3))
        margins = {"left": 0.055, "right": 0.985, "bottom": 0.75 / height, "top": 1 - 0.2 / height}
        panels = figure.subplots(len(groups), 3, squeeze=False, gridspec_kw={"wspace": 0.2, **margins})
        for row, group in zip(panels, groups, strict=True):
            for axes, quantity in zip(row, ("mass", "vcirc", "residual"), strict=True):
                convert = draw_profile(axes, profile, quantity)
                for number, one in enumerate(group, 1):
                    at, vcirc = np.array(one["radius"]), np.array(one["vcirc"])
                    error = np.hypot(one["statistical"], one["systematic"]) * np.array([[-2], [0], [2]])
                    low, middle, high = convert(at, at * vcirc**2 / G * np.exp(error))
                    bars, name = slice(number % 3, None, 3), one["name"].replace("$", r"\$")
                    axes.plot(at, middle, color=colour(number), label=f" {name}")
                    axes.vlines(at[bars], low[bars], high[bars], colour(number), linewidth=0.9)
                    span = [*axes.get_ylim(), *middle]  # the axes hide no input that disagrees
                    axes.set(xlabel=RADIUS, ylim=(min(span), max(span)))
            row[0].legend(loc="upper left")
        label_origin(figure, origin if len(origin) < 150 else f"{len(inputs)} inputs")
    return figure
