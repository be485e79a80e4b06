"""Which stars the tables of a joint fit share, and what follows from that for their calibrations."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import direction
from nimble_lib.results.fit_file import FitRecord
from nimble_lib.results.joint import Tie
from nimble_lib.results.shared_stars import (
    Pairs,
    compare_stars,
    describe_shared,
    match_positions,
    match_stars,
)

MOSTLY_SHARED = 0.5  # of a table's stars
# Shared stars are no fair sample of either table, so they tie the calibrations no better than this.
LEAST_RATIO_ERROR = 0.002
LEAST_OFFSET_ERROR = 0.2  # km/s


@dataclass(frozen=True)
class Overlap:
    """The stars that were fitted in more than one table. Those removed as substructure play no part."""

    fits: Mapping[str, FitRecord]
    order: Sequence[int]  # the tables, from the most informative to the least
    pairs: list[dict[str, Any]]  # for JSON: two "tables" that share stars, and what was "found" of those
    repeated: list[NDArray[np.bool_]]  # for each table, its stars that one earlier in `order` has too

    @classmethod
    def of(cls, fits: Mapping[str, FitRecord], order: Sequence[int]) -> "Overlap":
        """Match every pair of tables. Two fits of the same stars from the same table are refused."""
        names = list(fits)
        repeated = [np.zeros(len(np.asarray(fit.sky)), bool) for fit in fits.values()]
        pairs = []
        for (i, one), (j, other) in combinations(enumerate(fits.values()), 2):
            (in_one, in_other), found = _match(one, other)
            alike = all(one.settings.get(key) == other.settings.get(key) for key in ("input_hash", "where"))
            if alike and len(in_one) > 0.9 * min(len(repeated[i]), len(repeated[j])):
                raise InputError(
                    f"{names[i]} and {names[j]} are fits of the same stars from the same table, so they "
                    "would count twice. Give one of them."
                )
            if order.index(i) > order.index(j):
                repeated[i][in_one] = True
            else:
                repeated[j][in_other] = True
            if len(in_one):
                pairs.append({"tables": [i, j], "found": {"stars": len(in_one)} | found})
        return cls(fits, order, pairs, repeated)

    @property
    def stars(self) -> int:
        """How many different stars there are."""
        fresh = [1 - repeated.mean() for repeated in self.repeated]
        return round(np.dot(fresh, [fit.settings["stars"] for fit in self.fits.values()]))

    def ties(self) -> Iterator[Tie]:
        """A star has one true distance and one true velocity. The tables are numbered as in `order`."""
        for pair in self.pairs:
            found = pair["found"]
            first, second = (self.order.index(table) for table in pair["tables"])
            if "ratio" in found:
                error = np.hypot(found["ratio_error"], LEAST_RATIO_ERROR)
                yield Tie("distance_scale", (first, second), 1 / found["ratio"], 0.0, error)
            if "offset" in found:
                error = np.hypot(found["offset_error"], LEAST_OFFSET_ERROR)
                yield Tie("vlos_zero_point", (first, second), 1.0, -found["offset"], error)

    def describe(self) -> tuple[list[str], list[Finding]]:
        """Lines for the report, and findings."""
        names = list(self.fits)
        report: list[str] = []
        findings: list[Finding] = []
        for pair in self.pairs:
            first, second = (names[table] for table in pair["tables"])
            lines, found = describe_shared(first, second, pair["found"])
            report += lines
            findings += [*found, *self._untied_scales(first, second, pair["found"])]
        for name, repeated in zip(names, self.repeated, strict=True):
            share = float(repeated.mean())
            if share > MOSTLY_SHARED:
                message = (
                    f"{share:.0%} of the stars of {name} are in another input, so the agreement of the two "
                    "proves little."
                )
                findings.append(
                    Finding("mostly_shared", message, "They count once.", numbers={"share": share})
                )
        return report, findings

    def _untied_scales(self, first: str, second: str, found: dict[str, float]) -> Iterator[Finding]:
        differ = abs(found.get("ratio", 1) - 1) > max(0.02, 3 * found.get("ratio_error", 0))
        if differ and not all(_fitted_its_scale(self.fits[name]) for name in (first, second)):
            yield Finding(
                "untied_scales",
                f"{second} puts the stars that it shares with {first} {found['ratio']:.3f} times as far "
                "away, and one of them did not fit its distance scale.",
                "Put them on one scale with --distance-scale, or fit both with df.",
                numbers=found,
            )


def _fitted_its_scale(fit: FitRecord) -> bool:
    return any(np.ptp(table.get("distance_scale", 1)) > 0 for table in fit.estimate.calibration)


def _match(one: FitRecord, other: FitRecord) -> tuple[Pairs, dict[str, float]]:
    """The shared stars' indices in each fit, and how their two measurements compare."""
    if one.stars is None or other.stars is None:
        here, there = (direction(*np.asarray(fit.sky).T) for fit in (one, other))
        return match_positions(here, there), {}
    in_one, in_other = match_stars(one.stars, other.stars)
    return (in_one, in_other), compare_stars(one.stars.select(in_one), other.stars.select(in_other))
