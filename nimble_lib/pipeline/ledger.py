"""What was built from what. A job is current while the hashes of its sources, inputs and outputs hold."""

import contextlib
import functools
import hashlib
import importlib.machinery
import importlib.metadata
import json
import re
import sys
from pathlib import Path
from typing import Any

from nimble_lib.core.storage import file_hash, replacing
from nimble_lib.pipeline.journal import identity
from nimble_lib.pipeline.plan import Job
from nimble_lib.pipeline.settings import PACKAGE, Settings

LARGEST_HASHED = 2**26  # bytes. An outside file beyond this, a snapshot, is known by its size and date.
# The outside packages whose version can change a number, and the code that can only change a picture.
PACKAGES = ("astropy", "emcee", "galpy", "h5py", "numba", "numpy", "pygaia", "scipy")
DRAWING = ("plots/", "matplotlib", "corner")
# How a notebook is run cannot change what it computes. What it sees of the pipeline can.
MACHINERY = re.compile(r"pipeline/(?!workspace|settings)")
NOT_LIBRARY = re.compile(r"^notebooks/|__pycache__|(^|/)\.|[~#]$")  # a wheel's notebooks, caches and backups


@functools.lru_cache(maxsize=4096)
def _hash_of(path: Path, version: tuple[int, ...]) -> str:
    return file_hash(path)


def content(path: Path) -> str | None:
    return _hash_of(path, version) if (version := identity(path)) else None


def outside_content(path: Path) -> Any:
    """A signature of a file or folder that the run does not make. Hidden files are left out."""
    if path.is_dir():
        return {entry.name: outside_content(entry) for entry in path.iterdir() if entry.name[0] != "."}
    if path.is_file() and (status := path.stat()).st_size > LARGEST_HASHED:
        return [status.st_size, int(status.st_mtime)]
    return content(path)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


@functools.cache
def package_version(package: str) -> str:
    """The installed version of an outside package, found without importing it."""
    # Every Agama's recorded version is 1.0, and a package that was built by hand has none: hash their files.
    if package != "agama":
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            return importlib.metadata.version(package)
    spec = importlib.machinery.PathFinder.find_spec(package)
    if spec is None or not spec.origin:
        return "absent"
    origin = Path(spec.origin)
    files = sorted([origin, *(origin.parent.glob("*.so") if spec.submodule_search_locations else ())])
    return "build " + digest([content(file) for file in files])[:12]


def software() -> dict[str, str | None]:
    """The hash of each of the library's files, and the versions of Python and the outside packages."""
    files = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.*")}
    found = {name: content(path) for name, path in files.items() if not NOT_LIBRARY.search(name)}
    found |= {name: package_version(name) for name in (*PACKAGES, *DRAWING[1:])}
    return found | {"Python": "{}.{}".format(*sys.version_info)}


class Ledger:
    """The records in data/records/. It reads the library once, so make a new one when time has passed."""

    def __init__(self, run: Settings) -> None:
        self.run = run
        found = {name: version for name, version in software().items() if not MACHINERY.match(name)}
        computing = {name: version for name, version in found.items() if not name.startswith(DRAWING)}
        self.software = {"compute": digest(computing), "gather": digest(found)}

    def path(self, job: str) -> Path:
        return self.run.data / "records" / f"{job}.json"

    def read(self, job: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self.path(job).read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            return {}

    def outputs(self, job: str) -> list[Path]:
        """What a job wrote when it last succeeded."""
        return [self.run.root / name for name in self.read(job).get("outputs", ())]

    def inputs(self, job: Job) -> list[Path]:
        return [path for earlier in job.after for path in self.outputs(earlier)]

    def fingerprint(self, job: Job) -> dict[str, Any]:
        """All that can change what a job writes. The output folder's own place is no part of it."""
        notebook = job.source
        code = notebook.code(job.part)
        used = set(re.findall(r"\w+", code)) - {"out_dir"}
        parameters = notebook.defaults | {name: repr(value) for name, value in job.parameters.items()}
        return {
            "cells": digest(code),
            "software": self.software[job.part],
            "engine": package_version(job.parameters.get("engine", "galpy")),
            "parameters": {name: value for name, value in parameters.items() if name in used},
            "inputs": digest(self._hashes(self.inputs(job))),
            "external": digest([outside_content(path) for path in job.row.external]),
            "figures": job.figures.name if job.part == "gather" else "",
        }

    def is_current(self, job: Job) -> bool:
        return self.read(job.name) == self._entry(self.fingerprint(job), self.outputs(job.name))

    def record(self, job: Job, fingerprint: dict[str, Any], outputs: list[Path]) -> None:
        with replacing(self.path(job.name)) as temporary:
            temporary.write_text(json.dumps(self._entry(fingerprint, outputs), indent=1), encoding="utf-8")

    def _entry(self, fingerprint: dict[str, Any], outputs: list[Path]) -> dict[str, Any]:
        return fingerprint | {"outputs": self._hashes(outputs)}

    def _hashes(self, paths: list[Path]) -> dict[str, str | None]:
        return {path.relative_to(self.run.root).as_posix(): content(path) for path in paths}
