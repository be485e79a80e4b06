"""Figures for a paper: one subject each, at a journal's width, with no caption inside.

Draw and save them under `matplotlib.style.context(PAPER)`. They are laid out by hand, which is quick.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nimble_lib.core.data import MassProfile
from nimble_lib.core.frames import SAGITTARIUS_POLE, sagittarius_latitude
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import Comparison
from nimble_lib.plots.result import QUICK, RADIUS, colour, draw_profile, log_axis
from nimble_lib.plots.style import STYLE

COLUMN, PAGE = 3.35, 7.0  # inches: one column of a journal, and two
SMALL = {"font.size": 8.5, "legend.fontsize": 7, "legend.labelspacing": 0.25, "legend.handletextpad": 0.4}
# Type 3 fonts are vectors too, and are written in a third of the time.
PAPER: list[Any] = [STYLE, QUICK, SMALL, {"lines.linewidth": 1.1, "pdf.fonttype": 3, "figure.dpi": 130}]
MOST_POINTS = 20_000  # of each kind; more would only hide one another
NAMED = 3  # the largest groups have a number and a colour of their own
SAGITTARIUS_WIDTH = 8.0  # degrees: a group is named for that stream if half of it lies this near its plane


def _panels(
    width: float, heights: Sequence[float], columns: int = 1, left: float = 0.52, top: float = 0.06
) -> tuple[Figure, np.ndarray]:
    """Axes (rows, columns) that touch within a column. Sizes are in inches."""
    figure = Figure(figsize=(width, height := sum(heights) + top + 0.48))
    step, tops = width / columns, height - top - np.cumsum(heights)
    grid = np.empty((len(heights), columns), dtype=object)
    for row, column in np.ndindex(grid.shape):
        box = np.array([column * step + left, tops[row], step - left - 0.1, heights[row]])
        grid[row, column] = axes = figure.add_axes(tuple(box / [width, height, width, height]))
        axes.tick_params(labelbottom=row == len(heights) - 1)
        axes.yaxis.set_label_coords(-0.31 / box[2], 0.5)
        axes.xaxis.set_label_coords(0.5, -0.19 / box[3])
    return figure, grid


def mass_figure(profile: MassProfile, published: Sequence[dict[str, Any]]) -> Figure:
    """The mass and the circular velocity beside published values, and their offsets from our median."""
    figure, grid = _panels(COLUMN, (2.2, 1.3, 1.02))
    for axes, quantity in zip(grid[:, 0], ("mass", "vcirc", "residual"), strict=True):
        convert, limits = draw_profile(axes, profile, quantity), list(axes.get_ylim())
        for number, one in enumerate(published):
            r, mass = np.array(one["r"]), np.array(one["mass"])
            if "below" not in one:  # a model
                axes.plot(r, convert(r, mass), "--", color="0.2", linewidth=0.8, label=one["source"])
                continue
            low, middle, high = convert(r, mass + np.array([-np.array(one["below"]), 0 * r, one["above"]]))
            r = r * 1.02 ** (-1) ** number  # so that bars at one radius do not hide each other
            marks = {"marker": "osD^v<"[number % 6], "color": "k", "mfc": "w", "ms": 3.2, "mew": 0.6}
            axes.plot(np.repeat(r, 3), np.c_[low, high, r * np.nan].ravel(), color="k", linewidth=0.6)
            axes.plot(r, middle, linestyle="", label=one["source"], **marks)
            limits += [low.min() - 0.05 * np.ptp(limits), high.max() + 0.05 * np.ptp(limits)]
        bottom, top = axes.set_ylim(min(limits), max(limits))
        axes.set_yticks([y for y in axes.get_yticks() if bottom <= y < top - 0.05 * (top - bottom)])
    grid[0, 0].legend(loc="upper left")
    grid[-1, 0].set_xlabel(RADIUS)
    return figure


def profiles_figure(profile: MassProfile) -> Figure:
    """The mass, the circular velocity and the anisotropy, side by side."""
    figure, (row,) = _panels(1.25 * PAGE, (2.2,), 3)
    for axes, quantity in zip(row, ("mass", "vcirc", "beta"), strict=True):
        draw_profile(axes, profile, quantity)
        axes.set_xlabel(RADIUS)
    row[0].legend(loc="upper left")
    return figure


def anisotropy_figure(profile: MassProfile) -> Figure:
    figure, ((axes,),) = _panels(COLUMN, (1.96,))
    draw_profile(axes, profile, "beta")
    axes.set(xlabel=RADIUS, ylim=(axes.get_ylim()[0], min(axes.get_ylim()[1], 1)))
    axes.legend(loc="lower center")
    return figure


def sky_figure(sky: Array, removed: Array, group: np.ndarray, sagittarius: bool) -> Figure:
    """The l and b of the fitted stars (N, 2), faintly, and of the removed ones (M, 2), by their groups (M,).

    `sagittarius` draws the plane of that stream, and names the groups in it.
    """
    figure, ((axes,),) = _panels(COLUMN, (1.55,), top=0.47)

    def draw(points: Array, shade: str, size: float, label: str) -> None:
        l, b = points[:: len(points) // MOST_POINTS + 1].T
        axes.plot((l + 180) % 360 - 180, b, "o", color=shade, ms=size, mew=0, label=label, rasterized=True)

    draw(sky, "0.75", 0.9, f"fitted: {len(sky):,}")
    numbers, left = np.unique(group), np.ones(len(group), dtype=bool)
    if sagittarius:
        l, (pole_l, pole_b) = np.linspace(-180, 180, 181), np.radians(SAGITTARIUS_POLE)
        b = np.degrees(np.arctan(-np.cos(np.radians(l) - pole_l) / np.tan(pole_b)))
        axes.plot(l, b, "--", color="0.2", linewidth=0.6, label="Sagittarius's plane", zorder=3)
        apart = np.abs(sagittarius_latitude(*removed.T))
        along = [number for number in numbers if np.median(apart[group == number]) < SAGITTARIUS_WIDTH]
        if not (left := ~np.isin(group, along)).all():
            draw(removed[~left], colour(4), 1.6, f"along Sagittarius: {np.sum(~left):,}")
    for shade, number in enumerate(np.unique(group[left])[:NAMED]):
        draw(removed[group == number], colour(shade), 1.8, f"group {number}: {np.sum(group == number):,}")
        left &= group != number
    if left.any():
        draw(removed[left], "0.1", 1.6, f"other groups: {left.sum():,}")
    axes.set(xlim=(180, -180), ylim=(-90, 90), xlabel="Galactic longitude [deg]", ylabel="latitude [deg]")
    axes.set_xticks(range(180, -181, -90), [str(l % 360) for l in range(180, -181, -90)])
    axes.set_yticks(range(-90, 91, 45))
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, markerscale=2.5, columnspacing=0.5)
    return figure


def checks_figure(comparisons: Sequence[Comparison]) -> Figure:
    """The stars as points and the model as dashes, with the residuals in units of their errors below."""
    panels = list(dict.fromkeys(comparison.panel for comparison in comparisons))
    figure, grid = _panels(PAGE * max(len(panels) / 4, 1), (1.45, 0.65), len(panels), left=0.46)
    for (axes, below), panel in zip(grid.T, panels, strict=True):
        _draw_check(axes, below, [one for one in comparisons if one.panel == panel])
    return figure


def _draw_check(axes: Axes, below: Axes, series: Sequence[Comparison]) -> None:
    first, largest = series[0], 3.0
    for index, one in enumerate(series):
        style: dict[str, Any] = {"color": colour(index), "markersize": 2.5, "linewidth": 0.8}
        residual = (one.observed - one.expected) / np.where(one.error > 0, one.error, np.nan)
        bars = one.observed[:, None] + one.error[:, None] * [-1, 1, np.nan]
        axes.plot(np.repeat(one.x, 3), bars.ravel(), **style)
        axes.plot(one.x, one.observed, "os^"[index % 3], label=one.label or "stars", **style)
        axes.plot(one.x, one.expected, "--", **style)
        below.plot(one.x, residual, "os^"[index % 3], **style)
        largest = np.fmax.reduce(np.abs(residual), initial=largest)
    axes.plot([], "--", color="0.3", linewidth=0.8, label="model")
    below.axhline(0, color="0.3", linestyle="--", linewidth=0.8)
    below.set(xlabel=first.axis, ylabel="residual [σ]", ylim=(-1.25 * largest, 1.25 * largest))
    below.set_yticks(np.array([-1, 0, 1]) * int(0.8 * largest))
    low, high = axes.get_ylim()
    axes.set(ylabel=first.panel, ylim=(low, high + 0.4 * (high - low)))
    axes.yaxis.set_major_locator(MaxNLocator(4))
    below.set_xlim(axes.get_xlim())
    if np.fmin.reduce(first.x) > 0:
        for each in (axes, below):
            log_axis(each, "x", np.nanmin(first.x) / 1.2, np.nanmax(first.x) * 1.2)
    if "tails" in first.panel:
        log_axis(axes, "y", 0.3, 10 * max(first.observed.max(), first.expected.max(), 1))
    axes.legend(loc="upper right", ncols=2, columnspacing=0.5, handlelength=1.2)


def corner_figure(draws: dict[str, Array]) -> Figure:
    """The 68 and 95% contours of each pair of quantities. The keys are their labels."""
    import corner

    figure = Figure(figsize=(COLUMN, COLUMN))
    look = {"color": colour(0), "plot_datapoints": False, "plot_density": False, "fill_contours": True}
    look |= {"contour_kwargs": {"linewidths": 0.6}, "max_n_ticks": 3, "labelpad": 0.17, "quiet": True}
    look |= {"label_kwargs": {"size": 7.5}, "bins": 24, "smooth": 0.7}
    values = np.column_stack(list(draws.values()))
    ranges = np.percentile(values, [0.1, 99.9], axis=0).T
    corner.corner(values, labels=list(draws), range=ranges, levels=(0.68, 0.95), fig=figure, **look)
    figure.subplots_adjust(left=0.17, bottom=0.19, right=0.97, top=0.98)
    return figure


def robustness_figure(variations: Sequence[Any], radii: Sequence[float], errors: Array) -> Figure:
    """Each `Outcome`'s shift at a few radii, with the 1σ that chance allows, over the total uncertainty."""
    height = 0.14 * len(variations) + 0.83
    figure = Figure(figsize=(PAGE, height))
    figure.subplots_adjust(left=0.25, right=0.985, bottom=0.56 / height, top=1 - 0.22 / height, wspace=0.06)
    row = figure.subplots(1, len(radii), sharey=True, squeeze=False)[0]
    for axes, radius, error in zip(row, radii, errors, strict=True):
        axes.axvspan(-100 * error, 100 * error, color=colour(0), alpha=0.13, linewidth=0)
        axes.axvline(0, color="0.3", linestyle="--", linewidth=0.8)
        for y, one in enumerate(variations):
            for _, shift, significance in (at for at in one.shifts if at[0] == radius):
                chance = abs(np.log1p(shift) / significance) if significance else 0
                shade = colour(4 if radius in one.named_radii else 0)
                axes.plot(100 * ((1 + shift) * np.exp([-chance, chance]) - 1), [y, y], color=shade, lw=0.8)
                axes.plot(100 * shift, y, "o", color=shade, markersize=3)
        axes.set_title(f"within {radius:g} kpc", fontsize=8.5)
        axes.set(xlabel="shift of the mass [%]", ylim=(len(variations) - 0.4, -0.6))
        reach = np.abs(axes.get_xlim()).max()
        axes.set(xlim=(-reach, reach), xticks=np.array([-1, 0, 1]) * float(f"{0.6 * reach:.1g}"))
    row[0].set_yticks(range(len(variations)), [v.name[:42] for v in variations], parse_math=False, size=7.5)
    for label, one in zip(row[0].get_yticklabels(), variations, strict=True):
        label.set_color(colour(4) if one.named else "k")
    return figure
