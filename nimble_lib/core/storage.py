"""Files that are whole or absent, and HDF5 files that say what they are."""

import hashlib
import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from nimble_lib.core.errors import InputError

FORMAT_VERSIONS = {"fit": 4}  # every other kind is of version 1
PARTIAL = ".partial-"  # how the name of a file begins while it is being written


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, with its suffix, and move it there if the block succeeds.

    Parameters
    ----------
    path : str or Path
        The file to write. It keeps its old content if the block fails.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}-{path.name}")
    try:
        yield temporary
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def file_hash(path: str | Path) -> str:
    """The SHA-256 of a file's bytes."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _checksum(file: h5py.File) -> int:
    """The CRC-32 of all the datasets. HDF5 itself reads zeroed numbers without complaint."""
    total = 0
    names: list[str] = []
    file.visit(names.append)
    for name in (name for name in names if isinstance(file[name], h5py.Dataset)):
        values = np.ascontiguousarray(file[name][()])
        content = b"".join(values.flat) if values.dtype == object else values.data
        total ^= zlib.crc32(content, zlib.crc32(name.encode()))
    return total


@contextmanager
def write_hdf5(path: str | Path, kind: str) -> Iterator[h5py.File]:
    """Write a product, stamped with its kind, the format version and a checksum."""
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs["kind"] = kind
        file.attrs["format_version"] = FORMAT_VERSIONS.get(kind, 1)
        file.attrs["checksum"] = 0  # so that it lies at the start of the file
        yield file
        file.attrs.modify("checksum", _checksum(file))


@contextmanager
def read_hdf5(path: str | Path, kind: str) -> Iterator[h5py.File]:
    """Open a product, refusing one that is missing, damaged, of another kind or from a newer release."""
    if not Path(path).is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    try:
        with h5py.File(path, "r") as file:
            if file.attrs.get("kind") != kind:
                raise InputError(f"{path} is not a {kind} file written by nimble_lib. Check the path.")
            if (version := file.attrs["format_version"]) > (newest := FORMAT_VERSIONS.get(kind, 1)):
                raise InputError(
                    f"{path} has format version {version}, and this release reads up to {newest}. "
                    "Upgrade nimble_lib to open it."
                )
            if "checksum" in file.attrs and file.attrs["checksum"] != _checksum(file):
                raise OSError("its content does not match its checksum")
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:  # h5py raises all of these
        raise InputError(f"{path} is damaged or is not a {kind} file ({error}). Make it again.") from error
