"""From what the user gave to the sample that a method fits: the table, its selection and its Sun."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimble_lib import fit_arguments
from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.mass_models import TracerDensity
from nimble_lib.core.storage import file_hash
from nimble_lib.survey.selection import Survey
from nimble_lib.tables.cuts import conditions_given
from nimble_lib.tables.density import read_density
from nimble_lib.tables.read import Reading, read_sample
from nimble_lib.tables.survey_file import read_survey

NO_SELECTION = (
    "This table has sky observables, so by this method the mass depends on which stars could have been in "
    "it. Choose one: --survey NAME or FILE.toml if the selection is known (the density is then fitted); "
    "--complete if there is no selection at all; or --density, such as broken:-2.05,-4.47,18, if the "
    "selection is unknown. Or use --method df, which needs none of them."
)


@dataclass(frozen=True)
class Sample:
    """A table that is ready to be fitted."""

    stars: Catalogue | Particles
    rows: NDArray[np.intp]  # each star's row in the input, from 0
    method: str  # the one that was asked for, or the one that suits the table
    kind: str  # "particles", "survey" (a known selection), "density" (a given one) or "sky" (neither)
    survey: Survey  # it holds the Sun
    density: TracerDensity | None
    record: dict[str, Any]  # the input's name and hash, and these choices, as fit.h5 keeps them
    findings: tuple[Finding, ...] = ()
    report: tuple[str, ...] = ()  # how the table was read
    metallicity: NDArray[np.float64] | None = None  # each star's [Fe/H] or NaN, if the table has it
    identifier: tuple[str, NDArray[np.str_]] | None = None  # such a column's name, and each star's cell


def prepare(
    source: Any,
    *,
    method: str | None = None,
    survey: str | PathLike[str] | Survey | None = None,
    complete: bool = False,
    density: str | PathLike[str] | None = None,
    columns: Mapping[str, str] | None = None,
    where: str | Sequence[str] | None = None,
    sun: tuple[float, float, float, float] | None = None,
) -> Sample:
    """Read a table, and settle how it will be fitted. The arguments are those of `fit`."""
    cuts = conditions_given(where)
    given = None if density is None else read_density(fit_arguments.as_text(density))
    if not (survey is None or isinstance(survey, Survey)):
        survey = read_survey(fit_arguments.as_text(survey))
    fit_arguments.check_selection_options(method, survey is not None, complete, density is not None)
    known = (survey is not None or complete) and given is None and method != "df"
    observer = survey or Survey()
    if sun is not None:
        observer = replace(observer, sun=replace(observer.sun, distance=sun[0], velocity=sun[1:]))
    reading = _read(source, columns, survey and observer, known, cuts, complete, method == "df")
    if isinstance(reading.sample, Particles):
        kind = "particles"
        for flag, used in (("survey", survey), ("density", given), ("sun", sun)):
            if used:
                raise fit_arguments.only_on_sky(flag)
    else:
        kind = "survey" if known else "sky" if given is None else "density"
    method = method or ("df" if kind == "sky" else "direct")
    if kind == "sky" and method != "df":
        raise InputError(NO_SELECTION)
    from_file = isinstance(source, str | PathLike)
    record = {
        "source": Path(source).name if from_file else "a table in memory",
        "input_hash": file_hash(source) if from_file else _sample_hash(reading.sample),
        "method": method,
        "kind": kind,
        "survey": survey and asdict(replace(observer, mask=None)) | {"mask": survey.mask is not None},
        "sun": asdict(observer.sun),
        "density": given and asdict(given),
        "columns": dict(columns or {}),
        "where": list(cuts),
        "complete": complete,
    }
    findings = tuple(Finding("table", text) for text in reading.warnings)
    return Sample(
        reading.sample, reading.rows, method, kind, observer, given, record, findings, reading.report
    )


def _read(
    source: Any,
    columns: Mapping[str, str] | None,
    survey: Survey | None,
    selection_known: bool,
    cuts: Sequence[str],
    complete: bool,
    velocities_only: bool,
) -> Reading:
    if not isinstance(source, Particles | Catalogue):
        checked = selection_known and survey is not None
        complete = selection_known and complete
        return read_sample(
            source, columns, survey, checked, where=cuts, complete=complete, velocities_only=velocities_only
        )
    if cuts:
        raise InputError(
            "--where cuts the rows of a table. For a mock's stars in memory, use their select()."
        )
    return Reading(source, np.arange(len(source)), (), ())


def _sample_hash(sample: Particles | Catalogue) -> str:
    digest = hashlib.sha256()
    for column in fields(sample):
        if (values := getattr(sample, column.name)) is not None:
            digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()
