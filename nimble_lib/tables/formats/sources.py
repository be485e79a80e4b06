"""Open whatever a user hands over. A file's format is told by its contents, never by its name."""

import bz2
import gzip
import lzma
import os
import re
import tempfile
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.formats import containers
from nimble_lib.tables.formats.byte_table import Described, described_columns, in_cds_form, separated_layout
from nimble_lib.tables.formats.joins import pick_table
from nimble_lib.tables.formats.layout import SEPARATORS, Layout, find_layout, is_row, split_line
from nimble_lib.tables.formats.limits import MAX_COMPRESSION, check_size
from nimble_lib.tables.formats.raw import RawTable, from_astropy
from nimble_lib.tables.formats.split_angles import join_split_angles
from nimble_lib.tables.formats.text import SAVE_AS, find_encoding, from_text, open_text, read_head

SIGNATURES = {
    b"\x89HDF": containers.read_hdf5,
    b"SIMPLE  =": containers.read_fits,
    b"PAR1": containers.read_parquet,
    b"\x93NUMPY": containers.read_numpy,
}
COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
NULLS = ("", "null", "NULL")


@contextmanager
def open_table(source: Any, named: Collection[str] = ()) -> Iterator[RawTable]:
    """The table in a file or in memory. Of several, those whose rows match are joined; see `pick_table`."""
    is_path = isinstance(source, str | os.PathLike)
    label = str(source) if is_path else f"The {type(source).__name__}"
    with ExitStack() as stack:
        with parsing(label):
            tables = _read_file(existing_file(source), named, stack) if is_path else [_from_memory(source)]
            if not tables:
                raise InputError(f"The file holds no table. {SAVE_AS}")
            table = pick_table(tables, named)
        table.read = parsing(label)(table.read)
        table.read_text = parsing(label)(table.read_text)
        join_split_angles(table)
        yield table


def existing_file(name: str | os.PathLike[str]) -> Path:
    path = Path(os.path.expanduser(name))
    if not os.path.isfile(path):
        problem = "is not a plain file" if os.path.exists(path) else "does not exist"
        raise InputError(f"{os.fspath(name)!r} {problem}. Give the path of a file on this machine.")
    return path


@contextmanager
def parsing(label: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into a refusal, and silence its remarks."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = ascii(" ".join(str(error).split())[:200] or type(error).__name__)[1:-1]
        raise InputError(
            f"{label} could not be read ({cause}). Check that it is whole and readable, or save it again."
        ) from error


@contextmanager
def within(file: str) -> Iterator[None]:
    """Say in a refusal which of the user's files it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {file}: {error}") from error


def _from_memory(source: Any) -> RawTable:
    if isinstance(source, np.ndarray):
        return containers.from_array("an array", source)
    return from_astropy("a table in memory", as_astropy_table(source))


def as_astropy_table(source: Any) -> Any:
    """A new Table that shares the source's arrays."""
    from astropy.table import Table

    if hasattr(source, "to_records"):
        return Table.from_pandas(source)
    if not isinstance(source, Table | dict | list | tuple | np.ndarray) and not hasattr(source, "columns"):
        raise InputError(
            f"{quoted(source)} is not a table. Give a path, an astropy Table or a dict of columns."
        )
    return Table(source, copy=False)


def first_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(4096)


def _read_file(original: Path, named: Collection[str], stack: ExitStack) -> list[RawTable]:
    path = decompressed(original, stack)
    start = first_bytes(path)
    for signature, reader in SIGNATURES.items():
        if start.startswith(signature):
            return reader(path, stack)
    if re.match(rb"\x80[\x02-\x05]", start):
        raise InputError(f"The file is a pickle, which could run code if it were opened. {SAVE_AS}")
    text = start.decode(find_encoding(start), errors="replace").lstrip()
    if text.startswith("<?xml") or re.match(r"<(!--|(\w+:)?VOTABLE)", text):
        return containers.read_votable(path, stack)
    if re.match(r"<(!doctype|html)|\{\s*\"|\[\s*[\[{]", text, re.I):
        raise InputError(f"The file is a web page or JSON, and not a table. {SAVE_AS}")
    if text.startswith("version https://git-lfs"):
        raise InputError("The file is a Git LFS pointer. Fetch the table itself with git lfs pull.")
    return [_read_text(path, original, named)]


def decompressed(path: Path, stack: ExitStack) -> Path:
    """The file itself or, if it is compressed, an unpacked copy that lasts until `stack` closes."""
    check_size(path.stat().st_size)
    start = first_bytes(path)
    opener = next((opener for mark, opener in COMPRESSIONS.items() if start.startswith(mark)), None)
    if opener is not None:
        packed = stack.enter_context(opener(path))
    elif start.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(path))
        members = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(members) != 1:
            raise InputError(f"The file is a spreadsheet or an archive of several files. {SAVE_AS}")
        packed = stack.enter_context(archive.open(members[0]))
    else:
        return path
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))) / path.stem
    most = max(MAX_COMPRESSION * path.stat().st_size, 2**26)
    with open(copy, "wb") as file:
        while block := packed.read(2**22):
            file.write(block)
            check_size(file.tell())
            if file.tell() > most:
                raise InputError(
                    f"The file unpacks to more than the limit of {MAX_COMPRESSION} times its size. "
                    "If it is a table, decompress it first."
                )
    return copy


def _read_text(path: Path, original: Path, named: Collection[str]) -> RawTable:
    head = read_head(path)
    if head and head[0].startswith("# %ECSV"):
        return _read_ecsv(path, head)
    if described := described_columns(head):
        if layout := separated_layout(head, described):
            return from_text("text, described in its comments", path, layout, head)
        return _through_astropy(path, "text, by its bytes", "ascii.cds", described)
    if any(line.startswith("Byte-by-byte Description") for line in head):
        return _through_astropy(path, "CDS/MRT", "ascii.cds")
    rows = [line for line in head if line.strip() and not line.startswith("\\")]
    barred = len(rows) > 2 and all(row.startswith("|") for row in rows[:2])
    if barred and "|" not in rows[-1] and is_row(rows[-1]):
        return _through_astropy(path, "IPAC", "ascii.ipac")
    if (readme := original.with_name("ReadMe")).is_file():
        with open_text(readme) as file:
            listed = re.findall(r"Byte-by-byte Description of file:(.*)", file.read(2**22))
        if any(fnmatch(path.name, pattern) for pattern in re.split(r"[\s,]+", " ".join(listed))):
            from astropy.io import ascii as astropy_ascii

            return from_astropy(
                "CDS, with its ReadMe", astropy_ascii.read(path, format="cds", readme=str(readme))
            )
    layout = find_layout(head, named)
    form = f"text separated by {SEPARATORS[layout.separator]}"
    if layout.decimal_comma:
        form += ", with decimal commas"
    return from_text(form, path, layout, head)


def _read_ecsv(path: Path, head: list[str]) -> RawTable:
    start = next((number for number, line in enumerate(head) if is_row(line)), len(head) - 1)
    header = containers.parse_astropy_header(line[2:] for line in head[1:start] if line.startswith("# "))
    names = [column["name"] for column in header["datatype"]]
    # Other arrays are never used, so they stay text. Vectors and separate masks need astropy.
    vectors = any(re.search(r"\[[136]\]$", column.get("subtype", "")) for column in header["datatype"])
    if vectors or any(name.endswith(".mask") for name in names):
        return _through_astropy(path, "ECSV", "ascii.ecsv", fill_values=[(word, "0") for word in NULLS])
    separator = header.get("delimiter", " ").strip(" ") or None
    if split_line(head[start], separator) != names:
        raise InputError(
            f"The names in line {start + 1} are not those that the ECSV header lists. "
            "Make them agree, or remove the lines that start with #."
        )
    units = [column.get("unit", "") for column in header["datatype"]]
    table = from_text("ECSV", path, Layout(names, units, separator, start + 1), head)
    return containers.only_j2000(table, header)


def _through_astropy(
    path: Path, form: str, name: str, described: Sequence[Described] = (), **options: Any
) -> RawTable:
    from astropy.table import Table

    with open_text(path) as file:
        lines = [line for line in file.read().split("\n") if line.strip()]  # in CDS, a blank line is a row
    if described:
        lines = in_cds_form(lines, described)
    while name == "ascii.cds" and re.fullmatch(r"[-=]{7,}\s*", lines[-1]):  # its rows follow the last rule
        lines.pop()
    return from_astropy(form, Table.read(lines, format=name, **options))
