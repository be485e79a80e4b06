"""What a fit keeps, and its form in fit.h5. docs/formats.md describes the file."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, is_dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue, MassProfile
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import Sun
from nimble_lib.core.speed_likelihood import SpeedLikelihood
from nimble_lib.core.storage import read_hdf5, write_hdf5
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import Comparison
from nimble_lib.estimators.estimate import Estimate
from nimble_lib.results.virial import NFWFit, fit_nfw

SIGNIFICANT = 3.3  # σ: one report in twenty exceeds this, if it holds some fifty Gaussian shifts


@dataclass(frozen=True)
class Outcome:
    """What one variation of `fit --robustness` did to the mass."""

    name: str
    stars: int = 0
    shifts: list[list[float]] = field(default_factory=list)  # r, the fractional shift, and its significance
    scale: list[float] | None = None  # the last two for the distance scale, if the stars differ
    refused: str = ""  # why there are no shifts

    @property
    def named_radii(self) -> list[float]:
        """Where chance does not explain the shift. The most significant comes first."""
        return [at[0] for at in sorted(self.shifts, key=lambda at: -abs(at[2])) if abs(at[2]) > SIGNIFICANT]

    @property
    def named_scale(self) -> bool:
        return self.scale is not None and abs(self.scale[1]) > SIGNIFICANT

    @property
    def named(self) -> bool:
        return bool(self.named_radii) or self.named_scale


@dataclass(frozen=True)
class RemovedStars:
    """The M stars of satellites and streams that were left out of a fit."""

    row: NDArray[np.intp]  # (M,), in the input, from 0
    group: NDArray[np.intp]  # (M,), from 1
    sky: Array  # (M, 2): l and b in degrees
    table: NDArray[np.intp] | None = None  # (M,): which input, if there are several


@dataclass(frozen=True, repr=False, eq=False)
class FitRecord:
    """All that a `Result` holds."""

    estimate: Estimate
    settings: dict[str, Any]  # the arguments of `fit`, the input's name and hash, and package versions
    findings: tuple[Finding, ...] = ()
    report: tuple[str, ...] = ()  # how the table was read
    comparisons: tuple[Comparison, ...] = ()
    rows: np.ndarray | None = None  # each fitted star's row in the input
    sky: Array | None = None  # (N, 2), degrees: l and b of the fitted stars, by which shared ones are known
    clumps: RemovedStars | None = None
    stars: Catalogue | None = None  # the fitted stars as they were read, by which shared ones are compared
    star_table: NDArray[np.intp] | None = None  # which input each star is from, if there are several
    variations: tuple[Outcome, ...] = ()

    @property
    def profile(self) -> MassProfile:
        return self.estimate.profile

    @property
    def diagnostics(self) -> dict[str, Any]:
        return self.estimate.diagnostics

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self.findings))

    @property
    def inputs(self) -> dict[str, dict[str, Any]]:
        """The settings of each table of stars, by its name."""
        return self.settings.get("inputs") or {self.settings["source"]: self.settings}

    @cached_property
    def halo(self) -> NFWFit | None:
        """NFW plus the Milky Way's baryons, fitted to each draw; None for another galaxy."""
        sun = next(iter(self.inputs.values())).get("sun") or {"distance": Sun.distance}
        return fit_nfw(self.profile, solar_radius=sun["distance"])


Record = TypeVar("Record", bound=FitRecord)


def write_result(result: FitRecord, path: str | Path, beside: Iterable[str] = ()) -> None:
    """Write a fit.h5 alone, without the tables and the figures of `Result.save`.

    Parameters
    ----------
    result : Result
    path : str or Path
    beside : list of str, or dict
        The files that are written with it, perhaps with their SHA-256 hashes.
    """
    estimate, chance = result.estimate, result.estimate.outlier_probability
    texts = {
        "settings": result.settings,
        "diagnostics": estimate.diagnostics,
        "warnings": result.warnings,
        "findings": [asdict(finding) for finding in result.findings],
        "variations": [asdict(outcome) for outcome in result.variations],
        "report": result.report,
    }
    content = {name: json.dumps(value, default=float) for name, value in texts.items()} | {
        "profile": vars(estimate.profile) | {"tracer": None},
        "tracer": estimate.profile.tracer,
        "samples": estimate.parameters,
        "motions": estimate.motions,
        "calibration": dict(enumerate(estimate.calibration)),
        "membership": estimate.membership,
        "likelihood": estimate.likelihood,
        "outliers": None if chance is None else {"row": result.rows, "probability": chance},
        **{name: getattr(result, name) for name in ("rows", "sky", "clumps", "stars", "star_table")},
    }
    with write_hdf5(path, "fit") as file:
        file.attrs["input_hash"] = result.settings["input_hash"]
        file.attrs["files"] = json.dumps(sorted(beside))
        if isinstance(beside, Mapping):
            file.attrs["file_hashes"] = json.dumps(dict(beside), sort_keys=True)
        _store(file, content)
        checks = file.create_group("checks", track_order=True)
        for index, comparison in enumerate(result.comparisons):
            group = checks.create_group(str(index))
            for name, value in asdict(comparison).items():
                (group.attrs if isinstance(value, str) else group)[name] = value


def _store(group: h5py.Group, content: Mapping[Any, Any]) -> None:
    """A dict or a data class becomes a group, and None is left out."""
    for name, value in content.items():
        if isinstance(value, Mapping) or is_dataclass(value):
            inner = value if isinstance(value, Mapping) else vars(value)
            _store(group.create_group(str(name), track_order=True), inner)
        elif value is not None:
            group[name] = value


def _restore(item: h5py.Group | h5py.Dataset) -> Any:
    """The reverse of `_store`, with groups as dicts and lists of text as tuples."""
    if isinstance(item, h5py.Group):
        return {**item.attrs, **{name: _restore(item[name]) for name in item}}
    return tuple(item.asstr()[()]) if item.dtype == object and item.shape else item[()]


def read_result(path: str | Path, kind: type[Record]) -> Record:
    """Open a fit.h5. Each version only added to the last, so what an older file lacks is None or empty."""
    with read_hdf5(path, "fit") as file:
        stored = _restore(file)

        def part(name: str, make: type) -> Any:
            return make(**stored[name]) if name in stored else None

        profile, outliers = stored["profile"], stored.get("outliers", {})
        profile |= {"constrained": tuple(profile["constrained"].tolist()), "tracer": stored["tracer"]}
        if "likelihood" in stored:
            stored["likelihood"]["names"] = tuple(stored["likelihood"].get("names", ()))
        estimate = Estimate(
            MassProfile(**profile),
            json.loads(stored["diagnostics"]),
            stored["samples"],
            stored["motions"],
            outliers.get("probability"),
            part("likelihood", SpeedLikelihood),
            tuple(stored.get("calibration", {}).values()),
            stored.get("membership", {}),
        )
        findings = [Finding("stored", warning) for warning in json.loads(stored["warnings"])]
        if "findings" in stored:
            findings = [Finding(**finding) for finding in json.loads(stored["findings"])]
        return kind(
            estimate,
            json.loads(stored["settings"]),
            tuple(findings),
            tuple(json.loads(stored["report"])),
            tuple(Comparison(**check) for check in stored["checks"].values()),
            stored.get("rows", outliers.get("row")),
            stored.get("sky"),
            part("clumps", RemovedStars),
            part("stars", Catalogue),
            stored.get("star_table"),
            tuple(Outcome(**outcome) for outcome in json.loads(stored.get("variations", "[]"))),
        )
