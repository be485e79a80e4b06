"""Published masses of the Milky Way, which are kept with their sources in published.toml."""

import tomllib
from pathlib import Path
from typing import Any


def published_masses(quantity: str = "enclosed") -> list[dict[str, Any]]:
    """What others have found.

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
