"""A corner plot of a few quantities. The package `corner` takes three times as long, in every fit."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from nimble_lib.core.units import Array
from nimble_lib.plots.lettering import VERBATIM, height_of, wrapped
from nimble_lib.plots.result import COLUMN, PAGE, colour

BINS = 32
SMOOTHING = 1.0  # in bins: the σ of the Gaussian that smooths each density
ENCLOSED = (0.95, 0.68)
LABEL_SIZE = 7.0  # points
MOST_IN_A_COLUMN = 4  # quantities; a plot of more takes the width of the page


def corner_figure(draws: Mapping[str, Array], scales: Mapping[str, Array] = {}) -> Figure:
    """The 68 and 95% contours of each pair of quantities.

    The keys of `draws` are labels. `scales` holds the distance scale of each of several tables, by its name.
    """
    count = len(draws) + len(scales)
    width = COLUMN if count <= MOST_IN_A_COLUMN else PAGE
    room = (width - 0.9) / count
    labels = [*draws, *("distance scale:\n" + wrapped(name, room, LABEL_SIZE) for name in scales)]
    margin = 0.39 + max(height_of(label, LABEL_SIZE) for label in labels)
    step = (width - margin - 0.05) / count
    side = step - 0.03
    height = width + 0.1
    figure = Figure(figsize=(width, height))
    values = [*draws.values(), *scales.values()]
    edges = [np.linspace(np.percentile(each, 0.05), np.percentile(each, 99.95), BINS + 1) for each in values]
    for column, row in combinations_with_replacement(range(count), 2):
        left = margin + column * step
        bottom = margin + 0.1 + (count - 1 - row) * step
        axes = figure.add_axes((left / width, bottom / height, side / width, side / height))
        if row == column:
            counts, _ = np.histogram(values[row], edges[row])
            axes.stairs(counts, edges[row], color=colour(0), linewidth=0.9)
            axes.set_ylim(0, 1.1 * counts.max())
        else:
            _draw_contours(axes, values[column], values[row], edges[column], edges[row])
            axes.set_ylim(*edges[row][[0, -1]])
        axes.set_xlim(*edges[column][[0, -1]])
        # Only the outer panels have ticks, which are the slowest part to draw.
        axes.xaxis.set_visible(row == count - 1)
        axes.yaxis.set_visible(column == 0 and row > 0)
        for axis, index, position in (
            (axes.xaxis, column, (0.5, -0.32 / side)),
            (axes.yaxis, row, (-0.34 / side, 0.5)),
        ):
            if axis.get_visible():
                _label(axis, labels[index], edges[index], is_name=index >= len(draws))
                axis.set_label_coords(*position)
    return figure


def _label(axis: Axis, label: str, edges: Array, is_name: bool) -> None:
    rotation = 45 if isinstance(axis, XAxis) else 0
    axis.set_tick_params(labelsize=LABEL_SIZE, length=2.5, pad=2, labelrotation=rotation, tick2On=False)
    axis.set_major_formatter(ScalarFormatter(useOffset=False))
    axis.set_ticks(_ticks(edges[0], edges[-1]))
    axis.set_label_text(label, size=LABEL_SIZE, **(VERBATIM if is_name else {}))


def _ticks(low: float, high: float) -> list[float]:
    """Two or three round numbers, clear of the ends."""
    margin = 0.08 * (high - low)
    candidates = MaxNLocator(3, steps=[1, 2, 5, 10], min_n_ticks=2).tick_values(low + margin, high - margin)
    return [tick for tick in candidates if low + 0.99 * margin < tick < high - 0.99 * margin]


def _draw_contours(axes: Axes, x: Array, y: Array, x_edges: Array, y_edges: Array) -> None:
    counts, _, _ = np.histogram2d(y, x, (y_edges, x_edges))
    offsets = np.subtract.outer(np.arange(BINS), np.arange(BINS))
    smoothing = np.exp(-0.5 * (offsets / SMOOTHING) ** 2)
    density = smoothing @ counts @ smoothing
    # The levels are set by the draws themselves, so that the smoothing does not widen the contours.
    densest_first = np.argsort(-density, axis=None)
    enclosed = np.cumsum(counts.flat[densest_first]) / counts.sum()
    levels = np.unique(density.flat[densest_first[np.searchsorted(enclosed, ENCLOSED)]])
    shades = [to_rgba(colour(0), 0.35), colour(0)]
    x_centres = (x_edges[1:] + x_edges[:-1]) / 2
    y_centres = (y_edges[1:] + y_edges[:-1]) / 2
    axes.contourf(x_centres, y_centres, density, [*levels, 1.01 * density.max()], colors=shades)
