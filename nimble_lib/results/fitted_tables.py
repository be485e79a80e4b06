"""What a result records of each of its tables, in one form for a single fit and for a joint one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nimble_lib.core.units import Array
from nimble_lib.results.fit_file import FitRecord

MOST_CLUSTERS = 300  # the Milky Way has fewer globular clusters and satellites than this, together


@dataclass(frozen=True)
class FittedTable:
    name: str
    settings: dict[str, Any]
    diagnostics: dict[str, Any]  # empty in a joint fit of an older release, which did not keep them
    calibration: dict[str, Array]  # in a joint fit, as all the tables together have it
    findings: frozenset[str]  # the codes of its own warnings

    @property
    def method(self) -> str:
        return self.settings["method"]

    @property
    def on_sky(self) -> bool:
        return self.settings.get("kind") != "particles"

    @property
    def noun(self) -> str:
        return tracer_noun([self.settings])

    @property
    def fitted(self) -> dict[str, Array]:
        """The draws of the calibration parameters that were not held at one value."""
        return {name: draws for name, draws in self.calibration.items() if np.ptp(draws) > 0}


def fitted_tables(result: FitRecord) -> list[FittedTable]:
    calibrations = result.estimate.calibration
    tables = []
    for index, (name, settings) in enumerate(result.inputs.items()):
        own = result.parts.get(name) if "inputs" in result.diagnostics else result
        diagnostics = own.diagnostics if own else {}
        codes = frozenset(finding.code for finding in own.findings) if own else frozenset()
        calibration = calibrations[index] if index < len(calibrations) else {}
        tables.append(FittedTable(name, settings, diagnostics, calibration, codes))
    return tables


def tracer_noun(tables: Iterable[Mapping[str, Any]]) -> str:
    """What to call the rows of the tables that have these settings: "stars" if they must be, or "tracers".

    A short table may list clusters or satellites, and a simulation's rows may be anything.
    """
    are_stars = all(table.get("kind") != "particles" and table["stars"] > MOST_CLUSTERS for table in tables)
    return "stars" if are_stars else "tracers"
