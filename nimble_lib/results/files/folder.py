"""Replacing one result's files by another's, so that a folder never holds a mixture."""

import json
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from nimble_lib.core.errors import InputError
from nimble_lib.core.storage import PARTIAL, read_hdf5, replacing
from nimble_lib.results.fit_file import FitRecord, write_result

TABLES = "mass_profile masses quantities calibration membership outliers clumps robustness"
FIGURES = ("mass", "anisotropy", "model_checks", "corner", "sky", "robustness")
WRITTEN = (  # all the files that a result may write
    *("fit.h5", "mass_profile.png", "masses.tex", "robustness.tex", "methods.tex", "references.bib"),
    *(f"{name}.ecsv" for name in TABLES.split()),
    *(f"{name}.{suffix}" for name in FIGURES for suffix in ("pdf", "png")),
)
Writers = dict[str, Callable[[Path], object]]  # for each file's name, what writes it to a path


def write_folder(result: FitRecord, writers: Writers, folder: Path) -> None:
    """Write all under temporary names, remove the earlier result, and move the new one in, fit.h5 last.

    So a failure to write leaves the earlier result whole, and a kill among the moves leaves no fit.h5.
    """
    try:
        abandoned = sorted(folder.glob(f"{PARTIAL}*"))
        fits = [folder / "fit.h5", *(path for path in abandoned if path.name.endswith("fit.h5"))]
        earlier = [folder / name for path in fits for name in _written_with(path)]
        with ExitStack() as moves:  # they are made in the reverse order
            write_result(result, moves.enter_context(replacing(folder / "fit.h5")), writers)
            for name, write in writers.items():
                write(moves.enter_context(replacing(folder / name)))
            for path in (*earlier, folder / "fit.h5", *abandoned):
                path.unlink(missing_ok=True)
    except OSError as error:
        why = error.strerror or error
        raise InputError(f"Cannot write to {folder}: {why}. Choose another folder, or free space.") from error


def _written_with(path: Path) -> list[str]:
    """The files that belong to a fit.h5. Others in its folder are the user's, whatever their names."""
    with suppress(InputError), read_hdf5(path, "fit") as file:
        if "files" in file.attrs:
            return [name for name in json.loads(file.attrs["files"]) if name in WRITTEN]
        combined = "inputs" in json.loads(file["diagnostics"][()])  # versions 1 and 2 kept no list
        tables = [f"{name}.ecsv" for name in ("outliers", "clumps") if name in file]
        return tables + ["masses.ecsv", "masses.tex"] * combined
    return []
