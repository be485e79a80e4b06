"""Numbers, lists and names as the methods write them, and sentences that hold for some of the tables."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from nimble_lib.results.files.escaping import typewriter
from nimble_lib.results.fitted_tables import FittedTable

KMS = r"km\,s$^{-1}$"
MASYR = r"mas\,yr$^{-1}$"
Topic = Callable[[FittedTable], Iterable[str]]  # it yields sentences about one table, without naming it


def listed(items: Iterable[str]) -> str:
    """ "a, b and c", without repeats."""
    *first, last = dict.fromkeys(items)
    return f"{', '.join(first)} and {last}" if first else last


def counted(number: int, plural: str) -> str:
    return f"{number:,} {plural.removesuffix('s') if number == 1 else plural}"


def with_error(value: float, error: float, unit: str = "") -> str:
    """A value to the second figure of its error."""
    digits = int(np.clip(1 - np.floor(np.log10(max(error, 1e-4))), 0, 4))
    number = rf"${value:.{digits}f}\pm{error:.{digits}f}$"
    return f"{number}~{unit}" if unit else number


def solar_masses(mass: float, below: float = 0.0, above: float = 0.0) -> str:
    """A mass, and perhaps the distances to the ends of its credible interval."""
    power = int(np.floor(np.log10(max(mass, above, 1))))
    unit = 10.0**power
    number = f"{mass / unit:.3g}"
    if above:
        digits = 1 if above > unit else 2
        number = f"{mass / unit:.{digits}f}^{{+{above / unit:.{digits}f}}}_{{-{below / unit:.{digits}f}}}"
    return rf"${number}\times10^{{{power}}}\,M_\odot$"


def per_cent(fraction: float) -> str:
    return f"{100 * fraction:.0f}~per cent"


def signed_per_cent(fraction: float) -> str:
    """The number alone."""
    rounded = round(100 * fraction)
    return f"${rounded:+d}$" if rounded else "$0$"


def span(inner: float, outer: float) -> str:
    """A range of radii, to three figures."""
    return f"from {float(f'{inner:.3g}'):g} to {float(f'{outer:.3g}'):g}~kpc"


def for_each(tables: Sequence[FittedTable], *topics: Topic) -> Iterator[str]:
    """The topics' sentences, once each. Those that hold for only some tables follow those tables' names."""
    holds_for: dict[str, list[str]] = {}
    for topic in topics:
        for table in tables:
            for sentence in topic(table):
                holds_for.setdefault(sentence, []).append(typewriter(table.name))
    groups: dict[tuple[str, ...], list[str]] = {}
    for sentence, names in holds_for.items():
        groups.setdefault(tuple(names), []).append(sentence)
    for group, sentences in sorted(groups.items(), key=lambda item: -len(item[0])):
        if len(group) == len(tables):
            yield from sentences
            continue
        start = f"For {listed(group)}"
        for sentence in sentences:
            yield f"{start}, {sentence[0].lower()}{sentence[1:]}"
            start = "For this table" if len(group) == 1 else "For these tables"
