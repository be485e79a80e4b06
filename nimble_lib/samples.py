"""From what the user gave to the sample that a method fits: the table, its selection and its Sun."""

import hashlib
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
from nimble_lib.core.frames import Sun
from nimble_lib.core.mass_models import TracerDensity
from nimble_lib.core.storage import file_hash
from nimble_lib.fit_options import FitOptions
from nimble_lib.survey.selection import Survey
from nimble_lib.tables.cuts.conditions import conditions_given
from nimble_lib.tables.density import read_density
from nimble_lib.tables.python_inputs import columns_as_text
from nimble_lib.tables.read import Reading, finish, impose_selection, read_table
from nimble_lib.tables.survey_file import read_survey

NO_SELECTION = (
    "This table has sky observables, so by this method the mass depends on which stars could have been in "
    "it. Choose one: --survey NAME or FILE.toml if the selection is known (the density is then fitted); "
    "--complete if there is no selection at all; or --density, such as broken:-2.05,-4.47,18, if the "
    "selection is unknown. Or use --method df, which needs none of them."
)
NO_COUNTS = (
    "--density counts measures the density from the table, so it must know which stars could have been in "
    "it. Add --survey NAME or FILE.toml, or --complete if there is no selection at all."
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

    def select(self, keep: NDArray) -> "Sample":
        """The stars picked by a mask or an index array."""
        return replace(
            self,
            stars=self.stars.select(keep),
            rows=self.rows[keep],
            metallicity=None if self.metallicity is None else self.metallicity[keep],
        )


def prepare(source: Any, options: FitOptions) -> Sample:
    """Read a table, and settle how it will be fitted."""
    cuts = conditions_given(options.where)
    density = None
    if options.density_source == "measured":
        density = read_density(options.density)
    survey = options.survey
    if not (survey is None or isinstance(survey, Survey)):
        survey = read_survey(survey)
    selection = None if survey is None or survey.sun_only else survey
    method = options.method
    fit_arguments.check_selection_options(
        method, selection is not None, options.complete, options.density_source
    )
    if options.density_source in ("none", "counts"):
        method = "df"
    wants_counts = options.density_source == "counts" or (method != "df" and density is None)
    uses_selection = wants_counts and (selection is not None or options.complete)
    observer = _with_sun(survey or Survey(), options.sun)

    if not isinstance(source, Particles | Catalogue):
        draft = read_table(source, options.columns, observer, cuts)
        if uses_selection or (wants_counts and isinstance(draft.stars, Particles)):
            impose_selection(draft, selection)
        reading = finish(draft)
    elif cuts:
        raise InputError(
            "--where cuts the rows of a table. For a mock's stars in memory, use their select()."
        )
    else:
        reading = Reading(source, np.arange(len(source)))

    if isinstance(reading.sample, Particles):
        kind = "particles"
        sky_options = {"survey": survey, "density": method != "df" and density, "sun": options.sun}
        for flag, used in sky_options.items():
            if used:
                raise fit_arguments.only_on_sky(flag)
    elif uses_selection:
        kind = "survey"
    else:
        kind = "sky" if density is None else "density"
    method = method or ("df" if kind == "sky" else "direct")
    if kind == "sky" and wants_counts and (method != "df" or options.density_source == "counts"):
        raise InputError(NO_COUNTS if method == "df" else NO_SELECTION)

    from_file = isinstance(source, str | PathLike)
    record = {
        "source": Path(source).name if from_file else "a table in memory",
        "input_hash": file_hash(source) if from_file else _sample_hash(reading.sample),
        "method": method,
        "kind": kind,
        "survey": survey and asdict(replace(observer, mask=None)) | {"mask": survey.mask is not None},
        "sun": asdict(observer.sun),
        "density": density and asdict(density),
        "columns": columns_as_text(options.columns),
        "where": [str(cut) for cut in cuts],
        "complete": options.complete,
        "reading": reading.record,
        "density_name": _name_of(options.density),
        "survey_name": _name_of(options.survey),
    }
    return Sample(
        stars=reading.sample,
        rows=reading.rows,
        method=method,
        kind=kind,
        survey=observer,
        density=density,
        record=record,
        findings=reading.findings,
        report=reading.report,
        metallicity=reading.metallicity,
    )


def _with_sun(survey: Survey, sun: Sun | tuple[float, float, float, float] | None) -> Survey:
    if sun is None:
        return survey
    if isinstance(sun, Sun):
        return replace(survey, sun=sun)
    return replace(survey, sun=replace(survey.sun, distance=sun[0], velocity=sun[1:]))


def _name_of(given: Any) -> str | None:
    """What the methods call a density or a survey: its file's name, or the text that was typed."""
    if given is None:
        return None
    if isinstance(given, str | PathLike):
        return Path(given).name
    return "a function" if callable(given) else "a table"


def _sample_hash(sample: Particles | Catalogue) -> str:
    digest = hashlib.sha256()
    for column in fields(sample):
        if (values := getattr(sample, column.name)) is not None:
            digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()
