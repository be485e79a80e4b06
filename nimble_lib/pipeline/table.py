"""The table of jobs: a row for each notebook. `plan.Row` says what a row can hold."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nimble_lib.mocks.cosmological.folder import frame_files, snapshot_files
from nimble_lib.mocks.equilibrium.models import MODELS
from nimble_lib.paper.public_catalogues import CATALOGUES, what_is_needed
from nimble_lib.pipeline.plan import Row
from nimble_lib.pipeline.settings import Settings


def rows(run: Settings) -> list[Row]:
    galaxies = run.all_galaxies
    suns = run.suns
    surveys = cases(galaxy=galaxies, sun=suns, release=run.releases)
    surveys = [case | {"compare_recipes": case is surveys[0]} for case in surveys]
    tables = [Path(run.catalogues, entry.name) for entry in CATALOGUES if run.catalogues]
    simulations = [Path(run.simulations)] if run.simulations else []

    def size(quick: int, full: int, calibrate: int) -> int:
        if run.quick:
            return quick
        return calibrate if run.calibrate else full

    return [
        Row("01_equilibrium_mocks", cases(model=MODELS)),
        Row("02_cosmological_mocks", cases(galaxy=galaxies), external=snapshots(run)),
        Row("03_error_free_fits", cases(name=[*MODELS, *galaxies]), after="01 02"),
        Row("04_observational_mocks", cases(galaxy=galaxies, sun=suns), after="02"),
        Row("05_deconvolution", surveys, after="04"),
        Row("06_jeans_masses", after="03 05", brings="01 02 03 04 05"),
        Row("07_your_catalogue"),
        Row("08_milky_way", batches=2, external=tables, skip=what_is_needed(run.catalogues)),
        Row("09_direct_method"),
        Row("10_performance", exclusive=True),
        Row("11_calibration", batches=size(1, 2, 10), committed="calibrate"),
        Row("12_error_budget", batches=size(1, 1, 6), after="01", committed="calibrate"),
        Row("13_method_comparison", batches=len(run.galaxies), after="02 03 04"),
        Row("14_no_selection_function", batches=size(1, 1, 6), committed="calibrate"),
        Row("15_validation", batches=size(1, 1, 12), external=simulations, committed="calibrate simulations"),
        Row("16_combining_tracers", batches=size(1, 1, 4), committed="calibrate"),
        Row("17_statistical_parallax", external=tables),
        Row("18_forecast", batches=size(1, 1, 3), committed="calibrate"),
        Row("19_outer_halo", batches=size(1, 1, 6), committed="calibrate"),
    ]


def cases(**values: Iterable[Any]) -> list[dict[str, Any]]:
    """Every combination of these values of a notebook's parameters."""
    return [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]


def snapshots(run: Settings) -> list[Path]:
    """The files of `--latte` that are read. A bad snapshot is refused here, before any job starts."""
    files: list[Path] = []
    for galaxy in run.galaxies if run.latte else ():
        from nimble_lib.mocks.cosmological.gizmo import open_snapshot

        files += open_snapshot(snapshot_files(run.latte, galaxy)).files
        files += frame_files(run.latte, galaxy).values()
    return files
