"""A table of any origin, before its columns have meanings. Only those that are used get loaded."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from statistics import mode
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import SKYCOORD, meaning, split_unit
from nimble_lib.tables.cells import Column, as_text, parse_column, quoted
from nimble_lib.tables.formats.limits import check_shape
from nimble_lib.tables.unit_names import stated_unit


@dataclass(frozen=True)
class Formula:
    """How to make a column out of stored ones."""

    sources: Sequence[int]
    combine: Callable[..., Array]  # takes the values of each source


@dataclass
class RawTable:
    """The stored columns, followed by any that `derive` has made of them."""

    form: str  # for the report: "FITS", "text separated by commas"
    headings: list[str]  # as written, perhaps with a unit
    units: list[str]  # from metadata or a row of units; empty where there is none
    read: Callable[[Sequence[int]], list[Column]]
    read_text: Callable[[int], NDArray[np.str_]]
    rows: int | None = None  # unknown for text, until it is read
    parts: dict[int, str] = dataclasses.field(default_factory=dict)  # FITS extensions or HDF5 groups
    formulas: dict[int, Formula] = dataclasses.field(default_factory=dict)
    spent: set[int] = dataclasses.field(default_factory=set)  # pieces of another column, with no role
    remarks: tuple[str, ...] = ()  # on other tables of the file, which look useful and were not read
    seen: dict[int, Column | None] = dataclasses.field(default_factory=dict)  # by `numbers`
    numeric: Sequence[int] = ()  # of a text file: the columns in which one of its rows has a number

    @property
    def names(self) -> list[str]:
        """The headings without their units. A name that two parts share is written PART.NAME."""
        return [split_unit(heading)[0] for heading in self.headings]

    @property
    def bare_names(self) -> list[str]:
        return [SKYCOORD.sub("", n.removeprefix(f"{self.parts.get(k)}.")) for k, n in enumerate(self.names)]

    @property
    def headerless(self) -> bool:
        stored = len(self.headings) - len(self.formulas)
        return self.headings[:stored] == numbered(stored)

    def unit(self, index: int) -> str:
        return stated_unit(self.units[index]) or stated_unit(split_unit(self.headings[index])[1])

    def derive(self, name: str, unit: str, formula: Formula) -> int:
        """Add a column, and return its index."""
        index = len(self.headings)
        self.headings.append(name)
        self.units.append(unit)
        self.formulas[index] = formula
        if formula.sources[0] in self.parts:
            self.parts[index] = self.parts[formula.sources[0]]
        return index

    def load(self, indices: Sequence[int], later: Sequence[int] = ()) -> list[Column]:
        """These columns as numbers, in one pass through the file. The caller may change them in place.

        The same pass takes the columns that `numbers` will be asked for `later`, if it can.
        """
        if later := [k for k in later if k in self.numeric]:
            with suppress(InputError):
                columns = self.load([*indices, *later])
                self.seen |= zip(later, columns[len(indices) :], strict=True)
                return columns[: len(indices)]
        formulas = {k: self.formulas[k] for k in indices if k in self.formulas}
        stored = [k for k in indices if k not in formulas]
        sources = [k for formula in formulas.values() for k in formula.sources]
        columns = self.read(stored + sources)
        plain = iter(columns)
        inputs = dict(zip(sources, columns[len(stored) :], strict=True))
        made = {
            k: formula.combine(*(inputs[source].values for source in formula.sources))
            for k, formula in formulas.items()
        }
        return [Column(made[k].copy()) if k in made else next(plain) for k in indices]

    def numbers(self, index: int) -> Column | None:
        """One column, or None if it does not hold numbers. It is cached, so do not change it."""
        if index not in self.seen:
            self.seen[index] = None
            with suppress(InputError):
                (self.seen[index],) = self.load([index])
        return self.seen[index]

    def labels(self, index: int) -> NDArray[np.str_]:
        """As `text`, but a column of arrays gives no cells."""
        with suppress(InputError):
            return self.text(index)
        return as_text([])

    def text(self, index: int) -> NDArray[np.str_]:
        """Any one column's cells, stripped, and empty where missing."""
        if index in self.formulas:
            return as_text(self.load([index])[0].values)
        return self.read_text(index)


@dataclass(frozen=True)
class Field:
    """A stored array that has not been read yet."""

    name: str
    unit: str
    shape: tuple[int, ...]
    read: Callable[[], Any]


def numbered(count: int) -> list[str]:
    """The names of columns that have none."""
    return [f"col{number}" for number in range(1, count + 1)]


def from_fields(form: str, fields: Iterable[Field], part: str = "") -> RawTable:
    """A table of arrays. N × 3 arrays become three columns, and NAME.mask blanks the cells of NAME."""
    fields = list(fields)
    check_shape(0, len(fields))
    flat = [column for field in fields for column in _components(field, len(fields) == 1)]
    masks = {field.name.removesuffix(".mask"): field for field in flat if field.name.endswith(".mask")}

    def load(indices: Sequence[int]) -> list[Column]:
        chosen = [flat[index] for index in indices]
        _check_shapes(chosen)
        columns = [_numbers(field) for field in chosen]
        for field, column in zip(chosen, columns, strict=True):
            if field.name in masks:
                column.values[np.asarray(masks[field.name].read(), dtype=bool)] = np.nan
        return columns

    def text(index: int) -> NDArray[np.str_]:
        field = flat[index]
        _check_shapes([field])
        values, hidden = _unmasked(field)
        whole = values.dtype.kind in "iu" and not hidden.any()  # such as identifiers: NumPy is faster
        cells = values.astype(str) if whole else as_text(_cells(values, hidden))
        if field.name in masks:
            cells[np.asarray(masks[field.name].read(), dtype=bool)] = ""
        return cells

    # A group of arrays may hold other things beside the stars.
    known = [field for field in flat if meaning(field.name)[0]]
    lengths = [field.shape[0] for field in known or flat if field.shape]
    names = [field.name for field in flat]
    units = [field.unit for field in flat]
    parts = dict.fromkeys(range(len(flat)), part) if part else {}
    return RawTable(form, names, units, load, text, mode(lengths or [0]), parts)


def _check_shapes(fields: Sequence[Field]) -> None:
    for field in fields:
        if len(field.shape) != 1:
            raise InputError(
                f"Column {quoted(field.name)} has shape {field.shape}. Save one number for each star."
            )
        check_shape(field.shape[0], 0)
        if field.shape != fields[0].shape:
            raise InputError(
                f"Column {quoted(field.name)} has {field.shape[0]:,} rows and {quoted(fields[0].name)} "
                f"has {fields[0].shape[0]:,}. Save columns of one length."
            )


def from_astropy(form: str, table: Any, part: str = "") -> RawTable:
    fields = []
    for name, column in table.columns.items():
        for label, values in _coordinates(name, column) if hasattr(column, "icrs") else [(name, column)]:
            unit = str(getattr(values, "unit", None) or "")
            fields.append(Field(label, unit, values.shape, partial(lambda held: held, values)))
    return from_fields(form, fields, part)


def _coordinates(name: str, sky: Any) -> Iterator[tuple[str, Any]]:
    """The parts of a SkyCoord that were given. It keeps the frame that its proper motions' errors are in."""
    moving = bool(sky.data.differentials)
    sky = sky if moving and sky.frame.name in ("galactic", "galactocentric") else sky.icrs
    motions = sky.get_representation_component_names("s") if moving else ()
    for label in [*sky.representation_component_names, *motions]:
        if (values := getattr(sky, label)).unit != "" and np.nanmax(np.abs(values.value)) > 1e-9:
            yield f"{name}.{label}", values


def _components(field: Field, alone: bool) -> list[Field]:
    if len(field.shape) != 2 or min(field.shape) == 0:
        return [field]
    axis = 0 if field.shape[1] not in (1, 3, 6) and field.shape[0] in (3, 6) else 1
    count = field.shape[axis]
    whole = cache(field.read)
    if count == 1:
        names = [field.name]
    elif count == 3:
        names = [f"{field.name}.{part}" for part in "xyz"]
    elif alone:
        check_shape(0, count)
        names = numbered(count)
    else:
        return [field]

    def component(index: int) -> Any:
        return whole()[:, index] if axis == 1 else whole()[index]

    shape = (field.shape[1 - axis],)
    return [Field(name, field.unit, shape, partial(component, index)) for index, name in enumerate(names)]


def _unmasked(field: Field) -> tuple[Any, Any]:
    """The stored values, and which of them are masked."""
    stored = field.read()
    return np.asarray(getattr(stored, "unmasked", stored)), np.asarray(getattr(stored, "mask", False))


def _cells(values: Any, hidden: Any) -> list[str]:
    return [
        "" if blank else cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
        for cell, blank in zip(values.tolist(), np.broadcast_to(hidden, values.shape), strict=True)
    ]


def _numbers(field: Field) -> Column:
    """A copy as native float64, with NaN in masked cells."""
    values, hidden = _unmasked(field)
    if values.dtype.kind in "iuf":
        numbers = values.astype(float)
        if hidden.any():
            numbers[hidden] = np.nan
        return Column(numbers)
    if values.dtype.kind not in "OSUT":
        raise InputError(
            f"Column {quoted(field.name)} holds values of type {values.dtype}, which are not measurements. "
            "Name the right column with --column ROLE=NAME."
        )
    return parse_column(_cells(values, hidden), field.name, lambda index: f"row {index + 1}")
