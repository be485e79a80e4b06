"""What a fit keeps, and its form in fit.h5. docs/formats.md describes the file."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, is_dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, TypeVar

import h5py
import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue, MassProfile, WeightedCatalogue
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import Sun
from nimble_lib.core.host import Host
from nimble_lib.core.speed_likelihood import SpeedLikelihood
from nimble_lib.core.storage import read_hdf5, write_hdf5
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import Comparison
from nimble_lib.estimators.estimate import Estimate
from nimble_lib.results.systematics import systematic_correlation
from nimble_lib.results.total_uncertainty import systematic_modes
from nimble_lib.results.virial import HaloFit, fit_halo

SIGNIFICANT = 3.3  # σ: one report in twenty exceeds this, if it holds some fifty Gaussian shifts
PLAIN_ARRAYS = ("rows", "sky", "star_table", "particle_radius", "correlation")  # fields stored as they are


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
    particle_radius: Array | None = None  # (N,), kpc: of each fitted particle, if the table was of particles
    parts: dict[str, Self] = field(default_factory=dict)  # of a joint fit: each table's own fit, by its name
    # (R, R): of the systematic error between the profile's radii, if it is not that of a single table
    correlation: Array | None = None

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

    @property
    def host(self) -> Host:
        """What was assumed of the galaxy."""
        return Host.from_record(self.settings.get("host"))

    @property
    def has_sun(self) -> bool:
        """Whether any input was seen from a Sun. Particles were not."""
        if self.stars is not None or self.settings.get("rotation_curve"):
            return True
        return not all(map(_was_of_particles, self.inputs.values()))

    @property
    def sun(self) -> Sun:
        """The Sun as it was given, before any fit of its velocity."""
        survey = self.settings.get("survey") or {}
        return Sun(**(self.settings.get("sun") or survey.get("sun") or {}))

    @cached_property
    def systematic_modes(self) -> Array:
        """(K, R): how far ln M moves for 1σ of each independent part of the systematic error."""
        correlation = self.correlation
        if correlation is None:
            correlation = systematic_correlation(self.profile.radius, level_share=self.profile.level_share)
        return systematic_modes(self.profile, correlation)

    @cached_property
    def halo(self) -> HaloFit | None:
        """A dark halo plus the host's baryons, fitted to each draw. None if that model does not apply."""
        solar_radius = self.sun.distance if self.has_sun else None
        return fit_halo(self.profile, self.host, solar_radius, self.systematic_modes)


def _was_of_particles(settings: dict[str, Any]) -> bool:
    if "kind" in settings:
        return settings["kind"] == "particles"
    # Version 1 kept no kind, but a sky table then needed one of these. Version 2 kept no inputs' settings.
    return settings["method"] != "combined" and not any(map(settings.get, ("survey", "complete", "density")))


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
    with write_hdf5(path, "fit") as file:
        file.attrs["input_hash"] = result.settings["input_hash"]
        file.attrs["files"] = json.dumps(sorted(beside))
        if isinstance(beside, Mapping):
            file.attrs["file_hashes"] = json.dumps(dict(beside), sort_keys=True)
        _store_record(file, result)


def _store_record(group: h5py.Group, result: FitRecord) -> None:
    estimate = result.estimate
    chance = estimate.outlier_probability
    texts = {
        "settings": result.settings,
        "diagnostics": estimate.diagnostics,
        "warnings": result.warnings,
        "findings": [asdict(finding) for finding in result.findings],
        "variations": [asdict(outcome) for outcome in result.variations],
        "report": result.report,
    }
    _store(group, {name: json.dumps(value, default=_plain) for name, value in texts.items()})
    arrays = {
        "profile": vars(estimate.profile) | {"tracer": None},
        "tracer": estimate.profile.tracer,
        "samples": estimate.parameters,
        "motions": estimate.motions,
        "calibration": dict(enumerate(estimate.calibration)),
        "membership": estimate.membership,
        "likelihood": estimate.likelihood,
        "outliers": None if chance is None else {"row": result.rows, "probability": chance},
        "clumps": result.clumps,
        "stars": result.stars,
    }
    _store(group, arrays | {name: getattr(result, name) for name in PLAIN_ARRAYS})
    checks = group.create_group("checks", track_order=True)
    for index, comparison in enumerate(result.comparisons):
        check = checks.create_group(str(index))
        for name, value in asdict(comparison).items():
            (check.attrs if isinstance(value, str) else check)[name] = value
    if result.parts:
        parts = group.create_group("parts", track_order=True)
        for index, (name, part) in enumerate(result.parts.items()):
            own = parts.create_group(str(index))
            own["name"] = json.dumps(name)
            _store_record(own, part)


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, as JSON takes them."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else float(value)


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
        return _restore_record(_restore(file), kind)


def _restore_record(stored: dict[str, Any], kind: type[Record]) -> Record:
    outliers = stored.get("outliers", {})
    constrained = tuple(stored["profile"]["constrained"].tolist())
    estimate = Estimate(
        profile=MassProfile(**stored["profile"] | {"constrained": constrained, "tracer": stored["tracer"]}),
        diagnostics=json.loads(stored["diagnostics"]),
        parameters=stored["samples"],
        motions=stored["motions"],
        outlier_probability=outliers.get("probability"),
        likelihood=_restore_likelihood(stored.get("likelihood")),
        calibration=tuple(stored.get("calibration", {}).values()),
        membership=stored.get("membership", {}),
    )
    if "findings" in stored:
        findings = [Finding(**finding) for finding in json.loads(stored["findings"])]
    else:
        findings = [Finding("stored", warning) for warning in json.loads(stored["warnings"])]
    stars = stored.get("stars")
    parts = stored.get("parts", {}).values()
    arrays = {name: stored.get(name) for name in PLAIN_ARRAYS}
    arrays["rows"] = stored.get("rows", outliers.get("row"))
    return kind(
        estimate=estimate,
        settings=json.loads(stored["settings"]),
        findings=tuple(findings),
        report=tuple(json.loads(stored["report"])),
        comparisons=tuple(Comparison(**check) for check in stored["checks"].values()),
        clumps=RemovedStars(**stored["clumps"]) if "clumps" in stored else None,
        stars=stars and (WeightedCatalogue if "weight" in stars else Catalogue)(**stars),
        variations=tuple(Outcome(**outcome) for outcome in json.loads(stored.get("variations", "[]"))),
        parts={json.loads(part["name"]): _restore_record(part, kind) for part in parts},
        **arrays,
    )


def _restore_likelihood(stored: dict[str, Any] | None) -> SpeedLikelihood | None:
    if stored is None:
        return None
    names = tuple(stored.get("names", ()))
    with_density = _restore_likelihood(stored.get("with_density"))
    return replace(SpeedLikelihood(**stored), names=names, with_density=with_density)
