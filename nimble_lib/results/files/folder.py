"""Replacing one result's files by another's. A folder never holds a mixture, and loses no file of a user."""

import json
import os
import re
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from pathlib import Path

import h5py

from nimble_lib.core.errors import InputError
from nimble_lib.core.storage import PARTIAL, file_hash, replacing
from nimble_lib.results.files.turns import taking_turns
from nimble_lib.results.files.unhashed import looks_unedited, written_without_a_list
from nimble_lib.results.fit_file import FitRecord, write_result

TABLES = ("mass_profile", "masses", "anisotropy", "quantities", "calibration", "density_slopes")
TABLES_OF_STARS = ("membership", "outliers", "clumps")
FIGURES = ("mass", "anisotropy", "model_checks", "corner", "sky", "robustness")
WRITTEN = (  # all the files that a result may write
    *("fit.h5", "mass_profile.png", "masses.tex", "robustness.tex", "methods.tex", "references.bib"),
    *(f"{name}.ecsv" for name in (*TABLES, *TABLES_OF_STARS, "robustness")),
    *(f"{name}.{suffix}" for name in FIGURES for suffix in ("pdf", "png")),
)
TEMPORARY_NAME = re.compile(rf"(?:{re.escape(PARTIAL)}[0-9a-f]{{12}}-)+(.+)")
Writers = dict[str, Callable[[Path], object]]  # for each file's name, what writes it to a path


def check_folder(
    folder: Path,
    inputs: Iterable[Path] = (),
    *,
    robustness: bool = False,
    outliers: bool = False,
    joint: bool = False,
) -> None:
    """Refuse, before a fit begins, a folder in which its result could not be saved.

    Parameters
    ----------
    folder : Path
    inputs : list of Path
        The files that the fit reads. None of them may be overwritten.
    robustness, outliers, joint : bool
        Whether the fit will write the files of those two options, and those of a joint fit.
    """
    absolute = folder.absolute()
    nearest = next(each for each in (absolute, *absolute.parents) if os.path.lexists(each))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(
            f"Cannot write to {folder}: {nearest} is not a writable folder. Choose another --out."
        )
    if not folder.exists():
        return
    asked_for = {"robustness": robustness, "outliers": outliers}
    names = [name for name in WRITTEN if asked_for.get(Path(name).stem, True)]
    if not joint:
        names.remove("anisotropy.ecsv")
    read = {os.path.realpath(path) for path in inputs}
    try:
        with taking_turns(folder):
            earlier = _earlier_result(folder)
            for path in (*earlier, *(folder / name for name in names)):
                if os.path.realpath(path) in read:
                    raise InputError(
                        f"The result would overwrite {path}, which is an input. Choose another --out."
                    )
            _refuse_to_overwrite(folder, names, earlier)
    except OSError as error:
        raise _cannot_write(folder, error) from error


def write_folder(result: FitRecord, writers: Writers, folder: Path) -> None:
    """Write every file under a temporary name, remove the earlier result, and move the new one in.

    A failure to write therefore leaves the earlier result whole. fit.h5 moves in last, so a process that is
    killed among the moves leaves no fit.h5. A second save to the same folder waits for this one.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with taking_turns(folder), ExitStack() as moves:  # the moves are made in reverse order, at the end
            earlier = _earlier_result(folder)
            _refuse_to_overwrite(folder, ["fit.h5", *writers], earlier)
            fit_file = moves.enter_context(replacing(folder / "fit.h5"))
            hashes = {}
            for name, write in writers.items():
                temporary = moves.enter_context(replacing(folder / name))
                write(temporary)
                hashes[name] = file_hash(temporary)
            write_result(result, fit_file, hashes)
            for path in earlier:
                path.unlink(missing_ok=True)
    except OSError as error:
        raise _cannot_write(folder, error) from error


def _cannot_write(folder: Path, error: OSError) -> InputError:
    reason = error.strerror or error
    return InputError(f"Cannot write to {folder}: {reason}. Choose another folder, or free some space.")


def _refuse_to_overwrite(folder: Path, names: Iterable[str], earlier: Collection[Path]) -> None:
    paths = [folder / name for name in names]
    in_the_way = [str(path) for path in paths if os.path.lexists(path) and path not in earlier]
    if in_the_way:
        them = "it" if len(in_the_way) == 1 else "them"
        raise InputError(
            f"The result would overwrite {', '.join(in_the_way)}. No earlier result in that folder wrote "
            f"{them}, or you have changed {them} since. Move {them} away, or choose another folder."
        )


def _earlier_result(folder: Path) -> list[Path]:
    """The files that earlier saves left here and that nobody has changed, in a safe order of removal.

    Each fit.h5 comes after the files that it vouches for. A save that was killed leaves its fit.h5 under a
    temporary name, and that one vouches for the files that had already moved in.
    """
    abandoned = []
    for path in sorted(folder.glob(f"{PARTIAL}*")):
        match = TEMPORARY_NAME.fullmatch(path.name)
        if match and match[1] in WRITTEN:
            abandoned.append(path)
    files = []
    records = []
    for record in (folder / "fit.h5", *(path for path in abandoned if path.name.endswith("fit.h5"))):
        vouched = _vouched_for(record)
        if vouched is not None:
            files += vouched
            records.append(record)
    return [*files, *records, *abandoned]


def _vouched_for(record: Path) -> list[Path] | None:
    """The files that are still as they were saved with a fit.h5, or None if `record` is no fit of ours."""
    if not _is_plain_file(record):
        return None
    try:
        with h5py.File(record, "r") as file:  # not read_hdf5: a fit with damaged draws is still ours
            if file.attrs.get("kind") != "fit":
                return None
            hashes = json.loads(file.attrs.get("file_hashes", "{}"))
            names = json.loads(file.attrs["files"]) if "files" in file.attrs else written_without_a_list(file)
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):  # h5py raises all of these
        return None

    def is_unchanged(path: Path) -> bool:
        if path.name in hashes:
            return file_hash(path) == hashes[path.name]
        return looks_unedited(path, record)

    paths = [record.with_name(name) for name in names if name in WRITTEN]
    return [path for path in paths if _is_plain_file(path) and is_unchanged(path)]


def _is_plain_file(path: Path) -> bool:
    """A result writes no links and no folders, so those are the user's."""
    return path.is_file() and not path.is_symlink()
