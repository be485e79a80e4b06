"""The sky, with the satellites and streams that were removed. It is quick: see `plots.result`."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from numpy.typing import NDArray

from nimble_lib.core.frames import SAGITTARIUS_POLE, sagittarius_latitude
from nimble_lib.core.units import Array

MOST_POINTS = 20_000  # of each kind; more would only hide one another
NAMED = 3  # the largest groups have a number and a colour of their own
SAGITTARIUS_WIDTH = 8.0  # degrees: a group is named for that stream if half of it lies this near its plane


def draw_clumps(
    axes: Axes, sky: Array, clump_sky: Array, group: NDArray[np.intp], sagittarius: bool = False
) -> None:
    """Draw the stars that stay, faintly, and those that were removed, by group.

    Parameters
    ----------
    axes : Axes
        Plain rectangular axes.
    sky, clump_sky : ndarray, shapes (N, 2) and (M, 2)
        The l and b, in degrees, of the stars that stay and of those removed.
    group : ndarray of int, shape (M,)
        The group of each removed star, from 1.
    sagittarius : bool
        Draw the plane of that stream, and name the groups in it. This suits the sky of the Milky Way.
    """

    def draw(points: Array, colour: str, size: float, label: str | None = None) -> None:
        l, b = points[:: len(points) // MOST_POINTS + 1].T
        # "C0" would be looked up only when the figure is saved, outside the style.
        axes.plot(
            (l + 180) % 360 - 180, b, "o", color=to_hex(colour), ms=size, mew=0, label=label, rasterized=True
        )

    draw(sky, "0.75", 0.9, f"fitted: {len(sky):,}")
    numbers, left = np.unique(group), np.ones(len(group), dtype=bool)
    if sagittarius:
        l, (pole_l, pole_b) = np.linspace(-180, 180, 181), np.radians(SAGITTARIUS_POLE)
        b = np.degrees(np.arctan(-np.cos(np.radians(l) - pole_l) / np.tan(pole_b)))
        axes.plot(l, b, "--", color="0.2", linewidth=0.6, label="Sagittarius's plane", zorder=3)
        apart = np.abs(sagittarius_latitude(*clump_sky.T))
        along = [number for number in numbers if np.median(apart[group == number]) < SAGITTARIUS_WIDTH]
        if not (left := ~np.isin(group, along)).all():
            draw(clump_sky[~left], "C4", 1.6, f"along Sagittarius: {np.sum(~left):,}")
    for shade, number in enumerate(np.unique(group[left])[:NAMED]):
        draw(clump_sky[group == number], f"C{shade}", 1.8, f"group {number}: {np.sum(group == number):,}")
        left &= group != number
    if left.any():
        draw(clump_sky[left], "0.1", 1.6, f"other groups: {left.sum():,}")
    axes.set(xlim=(180, -180), ylim=(-90, 90), xlabel="Galactic longitude [deg]", ylabel="latitude [deg]")
    axes.set_xticks(range(180, -181, -90), [str(l % 360) for l in range(180, -181, -90)])
    axes.set_yticks(range(-90, 91, 45))
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, markerscale=2.5, columnspacing=0.5)
