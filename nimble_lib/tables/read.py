"""Turns a user's table into a sample in four steps: formats, columns, cuts and checks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding, ranked
from nimble_lib.core.units import Array
from nimble_lib.survey.selection import Survey
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.checks.cut_bias import judge_cuts
from nimble_lib.tables.checks.flags import check_flags
from nimble_lib.tables.checks.frames import check_frames
from nimble_lib.tables.checks.phase_space import check_phase_space, check_unused_errors
from nimble_lib.tables.checks.units import check_sky_units
from nimble_lib.tables.checks.unused import check_columns, check_velocity_counts
from nimble_lib.tables.columns.roles import DISTANCES, names_given
from nimble_lib.tables.columns.stars import Draft, read_stars
from nimble_lib.tables.cuts.conditions import conditions_given
from nimble_lib.tables.cuts.gaps import drop_unusable_particles, drop_unusable_stars
from nimble_lib.tables.cuts.repeats import drop_repeated_particles, merge_repeated_stars
from nimble_lib.tables.cuts.where import Cells, apply_where
from nimble_lib.tables.formats.sources import open_table
from nimble_lib.tables.python_inputs import as_table, is_coordinates
from nimble_lib.tables.record import describe_reading

ROUNDING = 0.01  # degrees and magnitudes: a star this near a survey's edge counts as inside


@dataclass(frozen=True)
class Reading:
    """A sample, and the account of how it was read."""

    sample: Particles | Catalogue
    rows: NDArray[np.intp]  # each kept star's row in the input, from 0; for a repeated star, its first
    report: tuple[str, ...] = ()  # what each column was taken to be, and the rows used and dropped
    findings: tuple[Finding, ...] = ()  # those that explain others come first
    metallicity: Array | None = None  # each star's, or NaN, if the table has it
    record: dict[str, Any] = field(default_factory=dict)  # the rows lost and the values changed, for JSON

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self.findings))


def read_sample(
    source: Any,
    columns: Mapping[str, Any] | None = None,
    survey: Survey | None = None,
    check_selection: bool = True,
    *,
    where: Any = (),
    complete: bool = False,
    velocities_only: bool = False,
) -> Reading:
    """Read a table of stars, or refuse with the reason.

    Parameters
    ----------
    source : path, astropy Table, SkyCoord, dict of columns or DataFrame
    columns : mapping, optional
        From a role to "NAME" or "NAME:UNIT", perhaps followed by a word such as ":gsr" (docs/catalogue.md).
        For a source in memory, a role may also be given its values as an array.
    survey : Survey, optional
        Gives the Sun, and the tracer's absolute magnitude and scatter.
    check_selection : bool
        Whether the survey's selection holds. If so, drop the stars outside it, and refuse cuts on position.
    where : str, boolean array, or a list of those
        Conditions that a row must meet, such as "FEH < -1.2 and abs(z_gc) > 4", or masks of the rows to keep.
    complete : bool
        The sample has no selection, so cuts on position are refused. Error-free points are taken to be so.
    velocities_only : bool
        The fit will not use the stars' density, so even error-free points may be cut on position.

    Returns
    -------
    Reading
        A Catalogue or Particles of N stars, in kpc, km/s, mas/yr and degrees; their rows (N,) in the input;
        the report; and the findings, which `warnings` gives as text.
    """
    draft = read_table(source, columns, survey or Survey(), where)
    selection = survey if check_selection and survey and not survey.sun_only else None
    if (selection or complete or isinstance(draft.stars, Particles)) and not velocities_only:
        impose_selection(draft, selection)
    return finish(draft)


def read_table(source: Any, columns: Mapping[str, Any] | None, survey: Survey, where: Any) -> Draft:
    """Take a table through the four steps. Only the survey's Sun and tracer are used."""
    readable, choices = as_table(source, columns, scatter=survey.scatter is not None)
    named = names_given(choices)
    where = conditions_given(where)
    # Rows with NaN or absurd values are computed, then dropped.
    with open_table(readable, named) as table, np.errstate(all="ignore"):
        draft = read_stars(table, choices, survey)
        if is_coordinates(source):
            _warn_of_absent_errors(draft, [role for role in choices if role not in (columns or {})])
        stars = draft.stars
        cells = Cells(draft)
        for text in where:
            apply_where(text, draft, cells)
        if isinstance(stars, Particles):
            drop_unusable_particles(draft, stars)
            drop_repeated_particles(draft, stars)
            check_unused_errors(draft, stars)
            check_phase_space(draft, stars.select(judge_cuts(draft, cells)))
        else:
            drop_unusable_stars(draft, stars)
            merge_repeated_stars(draft, stars)
            check_columns(draft, stars)
            check_velocity_counts(draft, stars)
            check_sky_units(draft, stars)
            check_frames(draft, stars.select(judge_cuts(draft, cells)))
        check_flags(draft, cells)
    # Only the record still needs a raw column, and a large table's take much memory.
    draft.values = {role: values for role, values in draft.values.items() if role == "extinction"}
    return draft


def _warn_of_absent_errors(draft: Draft, assumed: list[str]) -> None:
    """A SkyCoord holds no errors. Noise that is not allowed for can change the mass by tens of per cent."""
    errors = [role for role in assumed if role.endswith("_error")]
    if isinstance(draft.stars, Particles):
        message = "A Galactocentric SkyCoord is taken as exact, like the particles of a simulation."
        remedy = (
            "If these are observed stars, their errors make the mass wrong. Give the SkyCoord in ICRS, with "
            'its errors, as in columns={"pmra_error": array}.'
        )
        draft.warn("no_errors", message, remedy)
    elif errors:
        message = (
            f"A SkyCoord holds no errors, so these are taken to be zero: {', '.join(errors)}. Unless the "
            "values are exact, their noise is taken for real motion, and the mass is wrong."
        )
        remedy = (
            f'Give each as an array or as one number, as in columns={{"{errors[0]}": array}}. A value of 0 '
            "confirms that there is no error."
        )
        draft.warn("no_errors", message, remedy, "cause")


def finish(draft: Draft) -> Reading:
    """The rows that are kept."""
    if not len(rows := np.flatnonzero(draft.keep)):
        raise InputError(f"No row can be used: {'; '.join(draft.drops)}. Check the columns and their units.")
    kept = rows if len(rows) < len(draft.keep) else slice(None)
    stars = draft.stars.select(kept)
    report = [*draft.report, f"Used {len(rows):,} of {len(draft.keep):,} rows."]
    report += [f"  Dropped {drop}." for drop in draft.drops]
    if isinstance(stars, Catalogue):
        for values, name in ((stars.radial_velocity, "line-of-sight velocity"), (stars.pml, "proper motion")):
            if count := np.isnan(values).sum():
                report.append(f"  Kept {count:,} with no {name}.")
    metallicity = None if draft.metallicity is None else draft.metallicity[kept]
    findings = ranked({str(each): each for each in draft.findings}.values())
    return Reading(stars, rows, tuple(report), findings, metallicity, describe_reading(draft))


def impose_selection(draft: Draft, survey: Survey | None) -> None:
    """Drop the stars outside a survey, and refuse a cut on position. No survey means a complete sample."""
    stated = "--complete says that there is no selection"
    remedy = (
        "Fit with --method df or --density, which need no selection. Or leave the cut out of --where, and "
        "state it in --survey FILE.toml, under [footprint] or [magnitudes]."
    )
    if isinstance(draft.stars, Particles):
        stated = "x y z vx vy vz are taken as complete"
        remedy = "Keep one whole range of r_gc, or fit with --method df, which needs no complete sample."
    elif survey is not None:
        stated = "the selection in --survey does not include it"
        _drop_unselected(draft, draft.stars, survey)
    for cut in (cut for cut in draft.cuts if np.any(cut.fails & draft.usable)):
        start = f"--where {quoted(cut.text)}"
        if "position" in cut.kinds:
            raise InputError(
                f"{start} is a cut on position ({cut.kinds['position']}), but {stated}, so the density and "
                f"the mass would be wrong. {remedy}"
            )
        if "uneven" in cut.kinds:
            message = (
                f"{start} removes stars unevenly ({cut.kinds['uneven']}), but {stated}. A cut on the stars' "
                "nature, such as their type, does no harm. One on their position, or on how well they were "
                "measured, biases the density and the mass."
            )
            draft.warn("uneven_cut", message, remedy)


def _drop_unselected(draft: Draft, stars: Catalogue, survey: Survey) -> None:
    """Drop the stars outside the survey. One that rounding may have moved over an edge is kept."""
    total = draft.keep.sum()
    off_sky = draft.usable.copy()
    earlier = [*map(str, draft.findings)]
    for along, across in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)):
        l = stars.l[off_sky]
        b = stars.b[off_sky]
        nudged_l = (l + along * ROUNDING / np.cos(np.radians(b))) % 360
        nudged_b = np.clip(b + across * ROUNDING, -90, 90)
        off_sky[off_sky] = ~survey.covers(nudged_l, nudged_b)
    unseen = np.all(
        [survey.detection(stars.distance_modulus + step) == 0 for step in (-ROUNDING, 0, ROUNDING)], 0
    )
    for outside, what, section, names in (
        (off_sky, "footprint", "footprint", draft.names("ra", "dec", "l", "b")),
        (unseen, "magnitude limits", "magnitudes", draft.names(*DISTANCES)),
    ):
        if count := draft.drop(outside, f"outside the survey's {what}"):
            message = (
                f"By {names}, {count:,} of {total:,} stars lie outside the survey's {what}, and are left out."
            )
            remedy = (
                f"If the survey did observe them, correct [{section}] in --survey FILE.toml; if its "
                "selection is unknown, add --method df or --density."
            )
            if draft.keep.sum() < 0.2 * total:
                lack = f"The table lacks stars within the stated selection: {draft.keep.sum():,} remain."
                raise InputError(" ".join([lack, message, remedy, *earlier]))
            draft.warn("outside_selection", message, remedy, rows=count)
