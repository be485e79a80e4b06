"""Users' text in a figure: never read as mathematics, never cut off, and never a row of empty boxes."""

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.textpath import text_to_path

from nimble_lib.core.text import spelt_out

POINTS_PER_INCH = 72
LINE_SPACING = 1.25  # the most that a line of VERBATIM text takes, in units of the font's size
FOOTER_SIZE = 6.0  # points
VERBATIM: dict[str, Any] = {"parse_math": False, "linespacing": 1.15}  # the properties of any such text


def drawable(text: str) -> str:
    """The text, with the code of each character that the font of the style in force lacks."""
    font = get_font(findfont(FontProperties()))

    def shown(character: str) -> str:
        in_font = character.isprintable() and font.get_char_index(ord(character))
        return character if in_font else spelt_out(character)

    return "".join(map(shown, " ".join(text.split())))


def wrapped(text: str, width: float, size: float) -> str:
    """`drawable` text, in lines of at most `width` inches when the font's size is `size` points."""
    text = drawable(text)
    font = FontProperties(size=size)
    columns = len(text)
    while columns > 1:
        lines = textwrap.wrap(text, columns, break_on_hyphens=False)
        widest = max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
        room = 0.97 * width * POINTS_PER_INCH  # hinting widens the letters a little
        if widest <= room:
            return "\n".join(lines)
        columns = min(columns - 1, int(columns * room / widest))
    return text


def height_of(text: str, size: float) -> float:
    """In inches."""
    return (text.count("\n") + 1) * size * LINE_SPACING / POINTS_PER_INCH


def legend_of_names(axes: Axes, **placement: Any) -> None:
    """A legend whose labels hold users' text. Begin each with a space, since a leading _ would hide it."""
    for text in axes.legend(**placement).get_texts():
        text.set(**VERBATIM)


def add_footer(figure: Figure, origin: str) -> None:
    """Say under a figure where its data came from. The figure grows downwards if that takes several lines."""
    width, height = figure.get_size_inches()
    footer = wrapped(f"Data: {origin}", width - 0.05, FOOTER_SIZE)
    extra = height_of(footer, FOOTER_SIZE) - height_of("one line", FOOTER_SIZE)
    if extra:
        taller = height + extra
        figure.set_size_inches(width, taller)
        for axes in figure.axes:
            left, bottom, across, up = axes.get_position().bounds
            axes.set_position((left, (bottom * height + extra) / taller, across, up * height / taller))
    margin = 0.025 / figure.get_figheight()
    figure.supxlabel(footer, x=0.995, y=margin, ha="right", size=FOOTER_SIZE, color="0.35", **VERBATIM)
