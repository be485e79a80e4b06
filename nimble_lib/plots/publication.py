"""Figures for a paper: one subject each, at a journal's width, with no caption inside.

Draw and save them under `matplotlib.style.context(PAPER)`. They are laid out by hand, which is quick.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nimble_lib.core.data import MassProfile, band
from nimble_lib.core.frames import SAGITTARIUS_POLE, sagittarius_latitude
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import Comparison
from nimble_lib.plots.lettering import VERBATIM, height_of, legend_of_names, wrapped
from nimble_lib.plots.result import (
    BELOW_AXES,
    COLUMN,
    LABELS,
    PAGE,
    RADIUS,
    Conversion,
    add_panels,
    colour,
    draw_profile,
    log_axis,
    panels,
)

MOST_POINTS = 20_000  # of each kind; more would only hide one another
NAMED_GROUPS = 3  # the largest groups have a number and a colour of their own
SAGITTARIUS_WIDTH = 8.0  # degrees: a group is named for that stream if half of it lies this near its plane
TABLES_PER_PANEL = 5
NAME_SIZE = 7.0  # points, for the names of tables and of variations


def mass_figure(profile: MassProfile, published: Sequence[dict[str, Any]]) -> Figure:
    """The mass and the circular velocity beside published values, and their offsets from our median."""
    figure, grid = panels(COLUMN, (2.2, 1.3, 1.02))
    for axes, quantity in zip(grid[:, 0], ("mass", "vcirc", "residual"), strict=True):
        convert = draw_profile(axes, profile, quantity)
        bottom, top = axes.set_ylim(_draw_published(axes, published, convert))
        axes.set_yticks([y for y in axes.get_yticks() if bottom <= y < top - 0.05 * (top - bottom)])
    grid[0, 0].legend(loc="upper left")
    grid[-1, 0].set_xlabel(RADIUS)
    return figure


def _draw_published(
    axes: Axes, published: Sequence[dict[str, Any]], convert: Conversion
) -> tuple[float, float]:
    """Draw each paper's masses, and return vertical limits that hide none of them."""
    limits = list(axes.get_ylim())
    for number, paper in enumerate(published):
        radius = np.array(paper["r"])
        mass = np.array(paper["mass"])
        if "below" not in paper:  # a model
            axes.plot(radius, convert(radius, mass), "--", color="0.2", linewidth=0.8, label=paper["source"])
            continue
        low = convert(radius, mass - paper["below"])
        high = convert(radius, mass + paper["above"])
        nudged = radius * 1.03 ** (-0.5, 0.5, -1.5, 1.5)[number % 4]  # so that no bar hides another
        _draw_bars(axes, nudged, low, high, color="k", linewidth=0.6)
        marker: dict[str, Any] = {"color": "k", "mfc": "w", "ms": 3.2, "mew": 0.6}
        axes.plot(nudged, convert(radius, mass), "osD^v<>p"[number % 8], label=paper["source"], **marker)
        margin = 0.05 * np.ptp(limits)
        limits += [low.min() - margin, high.max() + margin]
    return min(limits), max(limits)


def _draw_bars(axes: Axes, x: Array, low: Array, high: Array, **style: Any) -> None:
    """Vertical error bars as one broken line, which is drawn much sooner than `errorbar`."""
    gaps = np.full(len(x), np.nan)
    axes.plot(np.repeat(x, 3), np.column_stack([low, high, gaps]).ravel(), **style)


def profiles_figure(profile: MassProfile) -> Figure:
    """The mass, the circular velocity and the anisotropy, side by side."""
    figure, (row,) = panels(1.25 * PAGE, (2.2,), 3)
    for axes, quantity in zip(row, ("mass", "vcirc", "beta"), strict=True):
        draw_profile(axes, profile, quantity)
        axes.set_xlabel(RADIUS)
    row[0].legend(loc="upper left")
    return figure


def anisotropy_figure(profile: MassProfile) -> Figure:
    figure, ((axes,),) = panels(COLUMN, (1.96,))
    draw_profile(axes, profile, "beta")
    bottom, top = axes.get_ylim()
    axes.set(xlabel=RADIUS, ylim=(bottom, min(top, 1)))
    axes.legend(loc="lower center")
    return figure


def anisotropies_figure(profiles: Mapping[str, MassProfile]) -> Figure:
    """The anisotropy of each of several tables, by its name, over the radii that the table constrains."""
    labels = [wrapped(name, COLUMN - 1, NAME_SIZE) for name in profiles]
    rows = 1 + (len(profiles) - 1) // TABLES_PER_PANEL
    legend_height = sum(height_of(label, NAME_SIZE) + 0.01 for label in labels) + 0.12
    figure, grid = panels(COLUMN, [1.96] * rows, top=legend_height)
    lines = []
    for number, (label, profile) in enumerate(zip(labels, profiles.values(), strict=True)):
        row, shade = divmod(number, TABLES_PER_PANEL)
        radius = profile.radius[~profile.extrapolated]
        low, middle, high = band(profile.beta[:, ~profile.extrapolated])
        style = {"color": colour(shade), "linestyle": ("-", "-.", ":")[row % 3], "label": f" {label}"}
        grid[row, 0].fill_between(radius, low, high, color=colour(shade), alpha=0.2, linewidth=0)
        lines += grid[row, 0].plot(radius, middle, **style)
    spans = np.array([profile.constrained for profile in profiles.values()])
    for axes in grid[:, 0]:
        log_axis(axes, "x", spans.min() / 1.1, spans.max() * 1.1)
        bottom, top = axes.get_ylim()
        axes.set(ylabel=LABELS["beta"], ylim=(bottom, min(top, 1)))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    grid[-1, 0].set_xlabel(RADIUS)
    legend_of_names(grid[0, 0], handles=lines, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.1)
    return figure


def sky_figure(
    sky: Array, removed: Array, group: np.ndarray, sagittarius: bool, named: int = NAMED_GROUPS
) -> Figure:
    """The l and b of the fitted stars (N, 2), faintly, and of the removed ones (M, 2), by their groups (M,).

    `sagittarius` draws the plane of that stream, and names the groups in it. The first `named` of the other
    groups are shown by their numbers.
    """
    figure, ((axes,),) = panels(COLUMN, (1.55,), top=0.47)

    def draw(points: Array, shade: str, size: float, name: str) -> None:
        l, b = points[:: len(points) // MOST_POINTS + 1].T
        label = f"{name}: {len(points):,}"
        axes.plot((l + 180) % 360 - 180, b, "o", color=shade, ms=size, mew=0, label=label, rasterized=True)

    draw(sky, "0.75", 0.9, "fitted")
    undrawn = np.ones(len(group), dtype=bool)
    if sagittarius:
        l = np.linspace(-180, 180, 181)
        pole_l, pole_b = np.radians(SAGITTARIUS_POLE)
        b = np.degrees(np.arctan(-np.cos(np.radians(l) - pole_l) / np.tan(pole_b)))
        axes.plot(l, b, "--", color="0.2", linewidth=0.6, label="Sagittarius's plane", zorder=3)
        apart = np.abs(sagittarius_latitude(*removed.T))
        along = [each for each in np.unique(group) if np.median(apart[group == each]) < SAGITTARIUS_WIDTH]
        undrawn = ~np.isin(group, along)
        if along:
            draw(removed[~undrawn], colour(4), 1.6, "along Sagittarius")
    for shade, number in enumerate(np.unique(group[undrawn])[:named]):
        draw(removed[group == number], colour(shade), 1.8, f"group {number}")
        undrawn &= group != number
    if undrawn.any():
        draw(removed[undrawn], "0.1", 1.6, "other groups")
    axes.set(xlim=(180, -180), ylim=(-90, 90), xlabel="Galactic longitude [deg]", ylabel="latitude [deg]")
    axes.set_xticks(range(180, -181, -90), [str(l % 360) for l in range(180, -181, -90)])
    axes.set_yticks(range(-90, 91, 45))
    compact: dict[str, Any] = {"ncols": 3, "columnspacing": 0.4, "handlelength": 1.2, "borderpad": 0.1}
    axes.legend(loc="lower center", bbox_to_anchor=(0.425, 1), markerscale=2.5, **compact)  # mid-figure
    return figure


def checks_figure(tables: Mapping[str, Sequence[Comparison]]) -> Figure:
    """The stars as points and the model as dashes, with the residuals in units of their errors below.

    Each table has a row of panels, under its name unless that is empty.
    """
    subjects = [list(dict.fromkeys(check.panel for check in checks)) for checks in tables.values()]
    width = PAGE * max(max(map(len, subjects)) / 4, 1)
    heights = (1.45, 0.65) if len(tables) == 1 else (1.1, 0.5)
    titles = [wrapped(name, width - 0.6, NAME_SIZE + 1) for name in tables]
    headroom = [height_of(title, NAME_SIZE + 1) + 0.03 if title else 0.06 for title in titles]
    row_height = sum(heights) + BELOW_AXES - 0.12
    figure = Figure(figsize=(width, sum(headroom) + len(tables) * row_height + 0.12))
    top = 0.0
    for checks, its_subjects, title, room in zip(tables.values(), subjects, titles, headroom, strict=True):
        grid = add_panels(figure, top + room, heights, len(its_subjects), left=0.46)
        for (axes, below), subject in zip(grid.T, its_subjects, strict=True):
            _draw_check(axes, below, [check for check in checks if check.panel == subject])
            if len(tables) > 1:
                axes.yaxis.label.set_size(NAME_SIZE)
                below.yaxis.label.set_size(NAME_SIZE)
        grid[0, 0].set_title(title, loc="left", size=NAME_SIZE + 1, pad=3, **VERBATIM)
        top += room + row_height
    return figure


def _draw_check(axes: Axes, below: Axes, series: Sequence[Comparison]) -> None:
    first = series[0]
    largest = 3.0
    for index, check in enumerate(series):
        style: dict[str, Any] = {"color": colour(index), "markersize": 2.5, "linewidth": 0.8}
        marker = "os^"[index % 3]
        residual = (check.observed - check.expected) / np.where(check.error > 0, check.error, np.nan)
        _draw_bars(axes, check.x, check.observed - check.error, check.observed + check.error, **style)
        axes.plot(check.x, check.observed, marker, label=check.label or "observed", **style)
        axes.plot(check.x, check.expected, "--", **style)
        below.plot(check.x, residual, marker, **style)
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


def robustness_figure(variations: Sequence[Any], radii: Sequence[float], errors: Array) -> Figure:
    """Each `Outcome`'s shift at a few radii, with the 1σ that chance allows, over the total uncertainty."""
    names = [wrapped(outcome.name, 0.235 * PAGE, NAME_SIZE) for outcome in variations]
    spacing = np.array([height_of(name, NAME_SIZE) + 0.02 for name in names])
    depths = np.cumsum(spacing) - spacing / 2  # of each variation below the top of the axes, in inches
    height = spacing.sum() + 0.83
    figure = Figure(figsize=(PAGE, height))
    figure.subplots_adjust(left=0.25, right=0.985, bottom=0.56 / height, top=1 - 0.22 / height, wspace=0.06)
    row = figure.subplots(1, len(radii), sharey=True, squeeze=False)[0]
    for axes, radius, error in zip(row, radii, errors, strict=True):
        axes.axvspan(-100 * error, 100 * error, color=colour(0), alpha=0.13, linewidth=0)
        axes.axvline(0, color="0.3", linestyle="--", linewidth=0.8)
        for depth, outcome in zip(depths, variations, strict=True):
            for _, shift, significance in (at for at in outcome.shifts if at[0] == radius):
                chance = abs(np.log1p(shift) / significance) if significance else 0
                shade = colour(4 if radius in outcome.named_radii else 0)
                ends = 100 * ((1 + shift) * np.exp([-chance, chance]) - 1)
                axes.plot(ends, [depth, depth], color=shade, linewidth=0.8)
                axes.plot(100 * shift, depth, "o", color=shade, markersize=3)
        axes.set_title(f"within {radius:g} kpc", fontsize=8.5)
        axes.set(xlabel="shift of the mass [%]", ylim=(spacing.sum() + 0.025, -0.025))
        reach = np.abs(axes.get_xlim()).max()
        axes.set(xlim=(-reach, reach), xticks=np.array([-1, 0, 1]) * float(f"{0.6 * reach:.1g}"))
    row[0].set_yticks(depths, names, size=NAME_SIZE, **VERBATIM)
    for label, outcome in zip(row[0].get_yticklabels(), variations, strict=True):
        label.set_color(colour(4) if outcome.named else "k")
    return figure
