"""The picture of a combination: each input beside the joint profile."""

from collections.abc import Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nimble_lib.core.data import MassProfile
from nimble_lib.core.units import G
from nimble_lib.plots.lettering import add_footer, legend_of_names, wrapped
from nimble_lib.plots.result import BELOW_AXES, PAPER, RADIUS, Conversion, add_panels, colour, draw_profile

PER_PANEL = 5  # more inputs than this get further rows
WIDTH = 10.0  # inches
HEIGHT = 2.7  # of each row's axes


def plot_combined(profile: MassProfile, inputs: Sequence[dict[str, Any]], origin: str) -> Figure:
    """The mass, the circular velocity and each input's offset. The bars are total uncertainties."""
    groups = [inputs[start : start + PER_PANEL] for start in range(0, len(inputs), PER_PANEL)]
    row_height = 0.06 + HEIGHT + BELOW_AXES
    with matplotlib.style.context(PAPER):
        figure = Figure(figsize=(WIDTH, row_height * len(groups)))
        for index, group in enumerate(groups):
            (row,) = add_panels(figure, 0.06 + index * row_height, [HEIGHT], 3)
            for axes, quantity in zip(row, ("mass", "vcirc", "residual"), strict=True):
                convert = draw_profile(axes, profile, quantity)
                for number, described in enumerate(group, 1):
                    _draw_input(axes, described, number, convert)
            legend_of_names(row[0], loc="upper left")
        add_footer(figure, origin)
    return figure


def _draw_input(axes: Axes, described: dict[str, Any], number: int, convert: Conversion) -> None:
    radius = np.array(described["radius"])
    mass = radius * np.array(described["vcirc"]) ** 2 / G
    log_error = 2 * np.hypot(described["statistical"], described["systematic"])  # given for ln v_c
    low, middle, high = convert(radius, mass * np.exp(np.outer([-1, 0, 1], log_error)))
    label = " " + wrapped(described["name"], 0.2 * WIDTH, 7)
    separate_points = described.get("kind") == "masses"
    with_bars = slice(None) if separate_points else slice(number % 3, None, 3)
    axes.plot(radius, middle, "o" if separate_points else "-", color=colour(number), ms=3, label=label)
    axes.vlines(radius[with_bars], low[with_bars], high[with_bars], colour(number), linewidth=0.7)
    span = [*axes.get_ylim(), *middle]  # the axes hide no input that disagrees
    axes.set(xlabel=RADIUS, ylim=(min(span), max(span)))
