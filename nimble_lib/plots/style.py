"""The look of every figure, and how one is saved."""

from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from nimble_lib.core.storage import replacing

STYLE = Path(__file__).with_name("nimble.mplstyle")


def use_style() -> None:
    """Adopt the project's style for the rest of a notebook.

    Notes
    -----
    The colours "C0" to "C7" become Okabe and Ito's, which survive colour blindness. Library code leaves the
    user's style alone, with `matplotlib.style.context(STYLE)`.
    """
    matplotlib.style.use(STYLE)


def label_origin(figure: Figure, origin: str) -> None:
    """Write where the data came from under a figure. The text is never read as mathematics.

    Parameters
    ----------
    figure : Figure
    origin : str
        It follows "Data: ".
    """
    figure.supxlabel(f"Data: {origin}", x=0.995, ha="right", size="x-small", color="0.35", parse_math=False)


def save_figure(figure: Figure, stem: str | Path) -> None:
    """Write `stem`.png and `stem`.pdf. The same figure gives the same bytes."""
    for suffix, metadata in (("png", {"Software": None}), ("pdf", {"CreationDate": None})):
        with replacing(f"{stem}.{suffix}") as temporary:
            figure.savefig(temporary, metadata=metadata)
