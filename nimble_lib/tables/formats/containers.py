"""Formats that describe their own columns. Each reader returns every table that the file holds."""

import mmap
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nimble_lib.core.errors import InputError, import_extra
from nimble_lib.tables.formats.limits import check_shape, check_size
from nimble_lib.tables.formats.raw import Column, Field, RawTable, from_astropy, from_fields

ASTROPY_HEADER = ".__table_column_meta__"
# The same header in the comments of a FITS file. Other programs may garble it, so it is read only if need be.
ASTROPY_COMMENTS = re.compile(r"(?s)SERIALIZED-COLUMNS--\n(.*\n {6}frame: (?:fk|tete|cirs).*)\n--END-ASTROPY")


def parse_astropy_header(lines: Iterable[str]) -> dict[str, Any]:
    """The YAML with which astropy describes a table in ECSV, HDF5 and Parquet. All values stay text."""
    import yaml

    return yaml.load("\n".join(lines), getattr(yaml, "CBaseLoader", yaml.BaseLoader)) or {}


def _header_units(header: dict[str, Any]) -> dict[str, str]:
    return {column["name"]: column.get("unit", "") for column in header.get("datatype", ())}


def only_j2000(table: RawTable, header: dict[str, Any]) -> RawTable:
    """The table, made to refuse the columns of a saved SkyCoord whose ra and dec are of another equinox."""
    meta = header.get("meta") or []
    precessed = set()
    for entry in meta if isinstance(meta, list) else [meta]:
        for name, saved in entry.get("__serialized_columns__", {}).items() if isinstance(entry, dict) else ():
            frame = saved.get("frame", "")
            equinox = saved.get("equinox", {"jd1": 2451545})
            if re.match("fk4|tete|cirs", frame) or (frame == "fk5" and float(equinox["jd1"]) != 2451545):
                precessed.add(f"{name}.ra")

    def read(indices: Sequence[int]) -> list[Column]:
        if wanted := precessed & {table.headings[index] for index in indices}:
            raise InputError(
                f"Column {min(wanted)!r} is not of the equinox J2000. Save the SkyCoord's .icrs."
            )
        return table.read(indices)

    return replace(table, read=read) if precessed else table


def _record_fields(records: Any, units: dict[str, str]) -> list[Field]:
    return [
        Field(
            name,
            units.get(name, ""),
            records.shape + records.dtype[name].shape,
            partial(records.__getitem__, name),
        )
        for name in records.dtype.names
    ]


def read_hdf5(path: Path, stack: ExitStack) -> list[RawTable]:
    """Each dataset of records is a table, and so is each group of plain arrays."""
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    if file.attrs.get("kind") is not None and "format_version" in file.attrs:
        from nimble_lib.core import storage

        stack.enter_context(storage.read_hdf5(path, "mock"))  # refuses a fit, or a newer version
    tables = []
    groups = defaultdict(list)

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.shape or name.endswith(ASTROPY_HEADER):
            return
        if item.external or item.is_virtual:
            return
        if item.dtype.names:
            header = parse_astropy_header(line.decode() for line in file.get(name + ASTROPY_HEADER, ()))
            fields = _record_fields(item, _header_units(header))
            tables.append(only_j2000(from_fields(f"HDF5, dataset {name!a}", fields, name), header))
            return
        group, _, leaf = name.rpartition("/")
        unit = next((value for label, value in item.attrs.items() if label.lower() in ("unit", "units")), "")
        unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
        groups[group].append(Field(leaf, unit, item.shape, partial(_read_dataset, item)))

    file.visititems(visit)
    for name, fields in groups.items():
        tables.append(from_fields(f"HDF5, group {'/' + name!a}", fields, name or "root"))
    return tables


def _read_dataset(dataset: Any) -> Any:
    check_size(dataset.nbytes)
    return dataset[()]


def read_fits(path: Path, stack: ExitStack) -> list[RawTable]:
    from astropy.io import fits

    def read(hdu: Any, column: Any) -> Any:
        values = hdu.data[column.name]
        stored = np.asarray(hdu.data)[column.name]
        if isinstance(hdu, fits.TableHDU):
            return np.ma.array(values, mask=np.isin(np.char.strip(stored), [b"", str(column.null).encode()]))
        return values if column.null is None else np.ma.array(values, mask=stored == column.null)

    tables = []
    file = stack.enter_context(fits.open(stack.enter_context(path.open("rb"))))
    for number, hdu in enumerate(file):
        if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
            rows = hdu.header["NAXIS2"]
            check_shape(rows, 0)
            fields = [
                Field(c.name, c.unit or "", (rows, *hdu.columns.dtype[c.name].shape), partial(read, hdu, c))
                for c in hdu.columns
            ]
            unique = hdu.name and sum(other.name == hdu.name for other in file) == 1
            form = f"FITS, extension {number} {hdu.name!a}" if hdu.name else f"FITS, extension {number}"
            table = from_fields(form, fields, hdu.name if unique else f"HDU{number}")
            comments = "\n".join(hdu.header.get("COMMENT", ())).replace("\\\n", "")
            tables.append(only_j2000(table, parse_astropy_header(ASTROPY_COMMENTS.findall(comments))))
    return tables


def read_parquet(path: Path, stack: ExitStack) -> list[RawTable]:
    parquet = import_extra("pyarrow.parquet", "formats", "Reading Parquet")
    file = stack.enter_context(parquet.ParquetFile(path))
    rows = file.metadata.num_rows
    schema = file.schema_arrow
    check_shape(rows, len(schema))
    check_size(sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups)))
    header = parse_astropy_header([(schema.metadata or {}).get(b"table_meta_yaml", b"").decode()])
    units = _header_units(header)

    def read(name: str, shape: tuple[int, ...]) -> Any:
        column = file.read([name], use_threads=False).column(name)
        if len(shape) > 1:
            return column.combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(shape)
        return column.to_numpy()

    fields = []
    for field in schema:
        unit = units.get(field.name) or (field.metadata or {}).get(b"unit", b"").decode()
        shape = (rows, field.type.list_size) if hasattr(field.type, "list_size") else (rows,)
        fields.append(Field(field.name, unit, shape, partial(read, field.name, shape)))
    return [only_j2000(from_fields("Parquet", fields), header)]


def read_votable(path: Path, stack: ExitStack) -> list[RawTable]:
    from astropy.io import votable

    file = stack.enter_context(path.open("rb"))
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        text = mapped[:].replace(b"\0", b"") if b"\0" in mapped[:8] else mapped  # UTF-16
        if re.search(rb"STREAM\s[^<]*href|<!ENTITY", text):
            raise InputError("The VOTable points to data outside the file. Save it with its rows inside.")
        check_shape(max((int(rows) for rows in re.findall(rb"nrows\s*=\s*[\"'](\d+)", text)), default=0), 0)
    return [
        from_astropy(f"VOTable, table {number}", table.to_table(use_names_over_ids=True), f"TABLE{number}")
        for number, table in enumerate(votable.parse(file, verify="ignore").iter_tables(), 1)
    ]


def read_numpy(path: Path, stack: ExitStack) -> list[RawTable]:
    return [from_array("NumPy", np.load(path, mmap_mode="r", allow_pickle=False))]


def from_array(form: str, array: Any) -> RawTable:
    if array.dtype.names:
        return from_fields(form, _record_fields(array, {}))
    return from_fields(form, [Field("array", "", array.shape, lambda: array)])
