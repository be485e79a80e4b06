"""The Markdown pages that a run writes beside its figures."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from nimble_lib.core.storage import replacing

SMALL_SAMPLES = (
    "**This is a quick run, of small samples.** Its numbers are noisy, and are no evidence. "
    "Run `python run_all.py` for the full size."
)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table in Markdown.

    Parameters
    ----------
    header : (C,) sequence of str
    rows : iterable of (C,) sequences
        A cell is written as `str` gives it.
    """
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines
    )


def write_report(path: Path, title: str, body: str, notebook: str, quick: bool) -> None:
    """Write a page of Markdown, whole or not at all.

    Parameters
    ----------
    path : Path
    title, body : str
    notebook : str
        The number of the notebook that writes it, such as "06".
    quick : bool
        Whether to warn the reader that the samples were small.
    """
    caution = [SMALL_SAMPLES] if quick else []
    parts = [f"# {title}", *caution, body, f"Written by notebook {notebook}. Do not edit."]
    with replacing(path) as temporary:
        temporary.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
