"""What a fit keeps, and its form in fit.h5. docs/formats.md describes the file."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue, MassProfile
from nimble_lib.core.findings import Finding
from nimble_lib.core.speed_likelihood import SpeedLikelihood
from nimble_lib.core.storage import read_hdf5, write_hdf5
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import Comparison
from nimble_lib.estimators.estimate import Estimate

ERRORS = ("patch_scatter", "formal_error", "systematic")  # a profile's optional arrays


@dataclass(frozen=True)
class RemovedStars:
    """The M stars of satellites and streams that were left out of a fit."""

    row: NDArray[np.intp]  # (M,), in the input, from 0
    group: NDArray[np.intp]  # (M,), from 1
    sky: Array  # (M, 2): l and b in degrees

    def columns(self) -> dict[str, tuple[np.ndarray, str]]:
        l, b = self.sky.T
        return {"row": (self.row, ""), "group": (self.group, ""), "l": (l, "deg"), "b": (b, "deg")}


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

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self.findings))


Record = TypeVar("Record", bound=FitRecord)


def write_result(result: FitRecord, path: str | Path) -> None:
    """Write a fit.h5 alone, without the tables and the picture of `Result.save`.

    Parameters
    ----------
    result : Result
    path : str or Path
    """
    estimate, profile = result.estimate, result.estimate.profile
    with write_hdf5(path, "fit") as file:
        file["settings"], file["diagnostics"] = json.dumps(result.settings), json.dumps(estimate.diagnostics)
        file["warnings"], file["report"] = json.dumps(result.warnings), json.dumps(result.report)
        file.attrs["input_hash"] = result.settings["input_hash"]
        for name in ("radius", "constrained", "mass", "beta", *ERRORS):
            if (values := getattr(profile, name)) is not None:
                file[f"profile/{name}"] = values
        for name, arrays in (
            ("tracer", profile.tracer),
            ("samples", estimate.parameters),
            ("motions", estimate.motions),
        ):
            file.create_group(name, track_order=True).update(arrays)
        for name, part in (("likelihood", estimate.likelihood), ("clumps", result.clumps)):
            if part is not None:
                file.create_group(name).update(
                    {k: v for k, v in vars(part).items() if v is not None and k != "names"}
                )
        if result.sky is not None:
            file["sky"] = result.sky
        if estimate.outlier_probability is not None:
            file["outliers/row"], file["outliers/probability"] = result.rows, estimate.outlier_probability
        checks = file.create_group("checks", track_order=True)
        for index, comparison in enumerate(result.comparisons):
            group = checks.create_group(str(index))
            for name, value in asdict(comparison).items():
                (group.attrs if isinstance(value, str) else group)[name] = value


def read_result(path: str | Path, kind: type[Record]) -> Record:
    """Open a fit.h5. Version 2 only added to version 1, so what an older file lacks is None."""
    with read_hdf5(path, "fit") as file:

        def arrays(name: str) -> dict[str, Any]:
            return {key: values[()] for key, values in file.get(name, {}).items()}

        def text(name: str) -> Any:
            return json.loads(file[name][()])

        stored, outliers = arrays("profile"), arrays("outliers")
        inner, outer = stored["constrained"].tolist()
        profile = MassProfile(
            stored["radius"],
            stored["mass"],
            stored["beta"],
            (inner, outer),
            arrays("tracer"),
            **{name: stored.get(name) for name in ERRORS},
        )
        estimate = Estimate(
            profile,
            text("diagnostics"),
            arrays("samples"),
            arrays("motions"),
            outliers.get("probability"),
            SpeedLikelihood(**arrays("likelihood")) if "likelihood" in file else None,
        )
        checks = [{**group.attrs, **arrays(group.name)} for group in file["checks"].values()]
        return kind(
            estimate,
            text("settings"),
            tuple(Finding("stored", warning) for warning in text("warnings")),
            tuple(text("report")),
            tuple(Comparison(**check) for check in checks),
            outliers.get("row"),
            file["sky"][()] if "sky" in file else None,
            RemovedStars(**arrays("clumps")) if "clumps" in file else None,
        )
