"""The tables that `fit` was given, each with its name and its own options."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from nimble_lib.core.errors import InputError
from nimble_lib.fit_options import FitOptions
from nimble_lib.results.combining import distinct
from nimble_lib.results.evidence import EVIDENCE_ROLES
from nimble_lib.tables.cuts.conditions import conditions_given
from nimble_lib.tables.python_inputs import is_coordinates

# These describe the Galaxy or the whole run, so no table has one of its own.
COMMON = {"sun", "sun_error", "slope_prior", "lmc", "baryons", "halo", "rotation_curve", "masses"}
COMMON |= {"seed", "checkpoint"}
LIST_FORM = 'Give a section [[table]] for each table, with source = "FILE" and that table\'s options.'


class ListedTable(NamedTuple):
    name: str
    source: Any
    options: FitOptions


def list_tables(source: Any, options: FitOptions, joint: bool) -> list[ListedTable]:
    """The tables of a fit. If it is not `joint`, the source is one table and has all the options."""
    if not joint:
        return [ListedTable(_default_name(source), source, options)]
    entries = _entries(source)
    names = distinct([str(entry.get("name", _default_name(entry["source"]))) for entry in entries])
    tables = []
    for number, (name, entry) in enumerate(zip(names, entries, strict=True)):
        own = _own_options(name, entry, options)
        if own.checkpoint and number > 0:
            own = replace(own, checkpoint=f"{own.checkpoint}.{number}")
        tables.append(ListedTable(name, entry["source"], own))
    return tables


def is_several(source: Any) -> bool:
    """Whether this is a list of tables, or the TOML file that lists them."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() == ".toml"
    return isinstance(source, list | tuple) and not any(map(_is_part_of_a_table, source))


def _is_part_of_a_table(item: Any) -> bool:
    """astropy takes a list of columns, or of rows, for one table. No table's options hold three floats."""
    if is_coordinates(item):
        return False
    if isinstance(item, Mapping):
        return sum(isinstance(value, float) for value in item.values()) > 2
    return isinstance(item, list | tuple) or (getattr(item, "ndim", 0) == 1 and item.dtype.names is None)


def _default_name(source: Any) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else "a table in memory"


def _entries(source: Any) -> list[dict[str, Any]]:
    """For each table, its `source` and any options of its own."""
    if isinstance(source, Mapping) and not _is_part_of_a_table(source.get("source", [])):
        return [dict(source)]  # it is no table, whose values would be columns
    if not is_several(source):
        return [{"source": source}]
    if not source:
        raise InputError("The list of tables is empty. Give at least one.")
    if isinstance(source, list | tuple):
        return [entry for one in source for entry in _entries(one)]
    return _read_list(source)


def _read_list(source: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """The entries of a TOML list of tables. The files that they name are sought beside the list."""
    path = Path(source).expanduser()
    try:
        listed = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{source} cannot be read as a list of tables ({error}). {LIST_FORM}") from error
    entries = listed.pop("table", None)
    if listed or not (isinstance(entries, list) and entries and all(map(_names_a_file, entries))):
        raise InputError(f"{source} is not a list of tables. {LIST_FORM} A survey file goes after --survey.")
    for entry in entries:
        for key in ("source", "survey", "density"):
            beside = path.parent / os.path.expanduser(str(entry.get(key)))
            if key == "source" or os.path.isfile(beside):
                entry[key] = beside
    return entries


def _names_a_file(entry: Any) -> bool:
    return isinstance(entry, dict) and isinstance(entry.get("source"), str)


def _own_options(name: str, entry: dict[str, Any], common: FitOptions) -> FitOptions:
    """A table's own options replace the common ones, but add to their columns and cuts."""
    allowed = {"source", "name", *FitOptions.names()} - COMMON
    if unknown := entry.keys() - allowed:
        raise InputError(
            f"{name} cannot have an option {min(unknown)!r} of its own. Choose from "
            f"{', '.join(sorted(allowed))}. The Sun, the Galaxy's model, the slope prior and the seed are "
            "common to all tables."
        )
    own_columns = entry.get("columns", {})
    if not isinstance(own_columns, Mapping):
        raise InputError(f'The columns of {name} are {own_columns!r}. Write them as {{distance = "NAME"}}.')
    columns = {role: text for role, text in (common.columns or {}).items() if role not in EVIDENCE_ROLES}
    columns |= own_columns
    own = {key: value for key, value in entry.items() if key not in ("source", "name")}
    own["columns"] = columns
    own["where"] = all_cuts(common.where, entry.get("where"))
    return replace(common, **own)


def all_cuts(*given: Any) -> list[Any]:
    """Several values of `where`, each a cut, a list of cuts or None, as one list."""
    return [cut for each in given for cut in conditions_given(each) if cut]
