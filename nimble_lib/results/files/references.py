"""The published work that a result cites, or draws beside its own masses."""

import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any


def published_masses(quantity: str = "enclosed") -> list[dict[str, Any]]:
    """Published masses of the Milky Way, which published.toml keeps with their sources.

    Parameters
    ----------
    quantity : {"enclosed", "m200"}

    Returns
    -------
    list of dict
        For each paper: `source`; its `key` in references.bib; and lists of `mass`, with the total 1σ error
        `below` and `above` it, in Msun. An enclosed mass has its radii `r`, in kpc. A model has no errors.
    """
    return tomllib.loads(Path(__file__).with_name("published.toml").read_text(encoding="utf-8"))[quantity]


def bibtex_entries() -> dict[str, str]:
    """Every entry of the package's references.bib, by its key.

    Never reword or remove an entry. A references.bib that an older release saved is recognised by them.
    """
    text = Path(__file__).with_name("references.bib").read_text(encoding="utf-8")
    return {re.split("[{,]", entry)[1]: entry for entry in text.strip().split("\n\n")}


def bibliography(keys: Collection[str]) -> str:
    """The BibTeX of these works."""
    return "\n".join(f"{entry}\n" for key, entry in bibtex_entries().items() if key in keys)
