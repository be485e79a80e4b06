"""`fit` of several tables: each table's options, the fit of each, and their product."""

import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from nimble_lib.core.errors import InputError, TooLittleInformation
from nimble_lib.core.findings import Finding
from nimble_lib.fit_arguments import SUN, checked_numbers
from nimble_lib.results.combining import distinct, join, open_curve
from nimble_lib.results.result import Result
from nimble_lib.samples import Sample, prepare
from nimble_lib.tables.rotation_curve import CURVE_ROLES

READING = ("method", "survey", "complete", "density", "columns", "where")
COMMON = {"sun", "slope_prior", "seed", "checkpoint", "robustness"}  # no table has one of its own
# For a table that "df" cannot fit. Within 1σ of the outer slope lie the Milky Way's satellites (−2.5), its
# globular clusters (−3.5) and its halo stars.
ANY_DENSITY = {"method": "direct", "density": "broken:-2,-3,4", "slope_error": 0.75}
OWN_OPTIONS = "A flag applies to every table. For this one alone, put the option in a TOML list of tables."


def is_several(source: Any) -> bool:
    """Whether this is a list of tables, or the TOML file that lists them."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() == ".toml"
    return isinstance(source, list | tuple) and not any(map(_is_part_of_a_table, source))


def _is_part_of_a_table(item: Any) -> bool:
    """astropy takes a list of columns, or of rows, for one table. No table's options hold three floats."""
    if isinstance(item, Mapping):
        return sum(isinstance(value, float) for value in item.values()) > 2
    return isinstance(item, list | tuple) or (getattr(item, "ndim", 0) == 1 and item.dtype.names is None)


def fit_jointly(fit: Callable[..., Result], source: Any, rotation_curve: Any, **options: Any) -> Result:
    """Fit each table with `fit` and its keywords, `options`, and multiply the likelihoods."""
    columns = dict(options.pop("columns", None) or {})
    curve = open_curve(rotation_curve, {role: columns.pop(role) for role in CURVE_ROLES if role in columns})
    sun = checked_numbers("sun", options.get("sun"), SUN)
    entries = [_with_options(entry, options | {"columns": columns}) for entry in _entries(source)]
    names = distinct([str(entry.pop("name")) for entry in entries])
    samples, fits, name = {}, {}, ""
    try:
        for name, entry in zip(names, entries, strict=True):  # so that a bad table is refused before any fit
            samples[name] = prepare(entry["source"], sun=sun, **{k: entry[k] for k in READING})
        progress = tqdm(names, desc="fitting each table", delay=2, leave=False, disable=None)
        for number, (name, entry) in enumerate(zip(progress, entries, strict=True)):
            if entry.get("checkpoint") and number:
                entry["checkpoint"] = f"{entry['checkpoint']}.{number}"
            fits[name] = _fit_one(fit, samples[name], entry)
    except InputError as error:
        if len(names) == 1:
            raise
        raise InputError(f"In {name}: {error}" + f" {OWN_OPTIONS}" * ("--" in str(error))) from error
    # Stars in substructure are not fitted, but they compare the calibrations as well as any.
    whole = {
        name: result if result.stars is None else replace(result, stars=samples[name].stars)  # type: ignore[arg-type]
        for name, result in fits.items()
    }
    joint = join(whole, curve, int(options.get("seed", 0)))
    report = [line for name, result in fits.items() for line in (f"{name}:", *result.report, "")]
    return replace(_with_stars(joint, list(fits.values())), report=(*report, *joint.report))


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
    form = 'Give a section [[table]] for each table, with source = "FILE" and that table\'s options.'
    try:
        listed = tomllib.loads(Path(source).expanduser().read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{source} cannot be read as a list of tables ({error}). {form}") from error
    entries = listed.pop("table", None)
    named = isinstance(entries, list) and [isinstance(one, dict) and one.get("source") for one in entries]
    if listed or not (named and all(isinstance(name, str) for name in named)):
        raise InputError(f"{source} is not a list of tables. {form} A survey file goes after --survey.")
    for entry in entries:  # files are sought beside the list
        for key in ("source", "survey", "density"):
            path = Path(source).expanduser().parent / os.path.expanduser(str(entry.get(key)))
            if key == "source" or os.path.isfile(path):
                entry[key] = path
    return entries


def _with_options(entry: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """A table's own options replace the common ones, but add to their columns and cuts."""
    on_disk, own = isinstance(entry["source"], str | os.PathLike), {"source", "name", *options} - COMMON
    name = entry.get("name", Path(entry["source"]).name if on_disk else "a table in memory")
    if unknown := entry.keys() - own:
        raise InputError(
            f"{name} cannot have an option {min(unknown)!r} of its own. Choose from "
            f"{', '.join(sorted(own))}. The Sun, the slope prior and the seed are common to all tables."
        )
    if not isinstance(columns := entry.get("columns", {}), Mapping):
        raise InputError(f'The columns of {name} are {columns!r}. Write them as {{distance = "NAME"}}.')
    cuts = [each.get("where") or [] for each in (options, entry)]
    where = [cut for each in cuts for cut in (each if isinstance(each, list | tuple) else [each])]
    columns = options["columns"] | {role: str(text) for role, text in columns.items()}  # or a number
    return options | entry | {"name": name, "where": where, "columns": columns}


def _fit_one(fit: Callable[..., Result], sample: Sample, entry: dict[str, Any]) -> Result:
    try:
        return fit(**entry | {"source": sample})
    except TooLittleInformation as refusal:
        if sample.kind != "sky" or entry.get("method"):
            raise
        reason = str(refusal).partition(". ")[0]
    result = fit(**entry | ANY_DENSITY)
    finding = Finding(
        "density_marginalised",
        f"{reason}. So it joins by the Jeans equation, with its density's slope marginalised over "
        f"-3 +- {ANY_DENSITY['slope_error']}, and tells more of the profile's shape than of its level.",
        "If you know its density or its selection, give it in a TOML list of the tables.",
    )
    settings = result.settings | {"density_marginalised": True}
    return replace(result, settings=settings, findings=(*result.findings, finding))


def _with_stars(joint: Result, fits: list[Result]) -> Result:
    """Keep what the fits know of each star, one table after another."""
    counts = [len(fit.sky) for fit in fits]  # type: ignore[arg-type]

    def column(parts: list[Any]) -> Any:
        filled = [np.full(n, np.nan) if part is None else part for part, n in zip(parts, counts, strict=True)]
        return None if all(part is None for part in parts) else np.concatenate(filled)

    def joined(records: list[Any]) -> Any:
        kind = type(records[0])
        return kind(*(np.concatenate([getattr(one, each.name) for one in records]) for each in fields(kind)))

    populations = dict.fromkeys(name for fit in fits for name in fit.estimate.membership)
    estimate = replace(
        joint.estimate,
        membership={
            name: column([fit.estimate.membership.get(name) for fit in fits]) for name in populations
        },
        outlier_probability=column([fit.estimate.outlier_probability for fit in fits]),
    )
    clumps = [replace(fit.clumps, table=0 * fit.clumps.row + at) for at, fit in enumerate(fits) if fit.clumps]
    return replace(
        joint,
        estimate=estimate,
        rows=column([fit.rows for fit in fits]),
        sky=column([fit.sky for fit in fits]),
        clumps=joined(clumps) if clumps else None,
        stars=joined([fit.stars for fit in fits]) if all(fit.stars for fit in fits) else None,
        star_table=np.repeat(np.arange(len(fits)), counts),
    )
