"""What the reading of a sky table assumes, and the columns that it passes over."""

from dataclasses import replace

import numpy as np

from nimble_lib.core.data import Catalogue
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array, modulus_from_distance
from nimble_lib.tables.aliases import motion_roles
from nimble_lib.tables.checks.dust import check_dust
from nimble_lib.tables.columns.choice import Choice
from nimble_lib.tables.columns.error_columns import is_dispersion
from nimble_lib.tables.columns.lookalikes import g_band
from nimble_lib.tables.columns.roles import (
    GAIAS_DISTANCE,
    describe_unused_distances,
    is_gaias_distance,
    possible_distances,
)
from nimble_lib.tables.columns.stars import ASSUMED_DISTANCE_ERROR, Draft

MAGNITUDE = "phot_g_mean_mag"
SAME_MODULUS = 0.1  # magnitudes, or 5% in distance
CANDLE_GAP = 0.5  # magnitudes: more than dust or metallicity could explain
FEWEST_OF_ONE_KIND = 100  # stars, where none has the other kind of velocity


def check_columns(draft: Draft, stars: Catalogue) -> None:
    """Report what was assumed, and warn of columns that might have served better than those in use."""
    chooser = draft.chooser
    choices = draft.choices
    for remark in chooser.table.remarks:
        remedy = "If it is the sample, give --column ROLE=PART.NAME. If it adds to it, match the two first."
        draft.warn("unjoined_table", remark, remedy)
    if MAGNITUDE in choices:
        _check_candle(draft, choices[MAGNITUDE])
        check_dust(draft, choices[MAGNITUDE], _spare(draft, "extinction"))
    else:
        _check_distance(draft, choices.get("distance") or choices["distance_modulus"], stars.distance_modulus)
    if "extinction" in choices:
        source = draft.names("distance_modulus", MAGNITUDE)
        draft.report.append(f"  The extinction is subtracted from {source}.")
    if not choices.keys() & {"distance_error", "distance_modulus_error"}:
        _check_distance_error(draft)
    _check_correlation(draft, stars)
    _check_velocities(draft)
    if "weight" in chooser.roles and "weight" not in chooser.waived:
        message = "The table's weights are not used: only error-free samples take them."
        remedy = (
            "If they correct for a selection, state it with --survey, or use --method df, which needs none. "
            "To silence this, give --column weight=none."
        )
        draft.warn("unused_weights", message, remedy)


def _check_correlation(draft: Draft, stars: Catalogue) -> None:
    first, second = motion_roles(draft.choices)
    role = f"{first}_{second}_corr"
    if first not in draft.choices:
        return
    if role not in draft.choices:
        draft.report.append(f"  There is no {role}: the two errors are taken as independent.")
        _name_unused(draft, _spare(draft, role), warn=True)
    elif count := np.sum(np.isnan(draft.values[role]) & np.isfinite(stars.pml)):
        draft.report.append(f"  {count:,} stars have no {role}: their errors are taken as independent.")


def _check_velocities(draft: Draft) -> None:
    """Name any other velocities, with a warning if they cover more stars."""
    count = draft.chooser.count
    for role in ("radial_velocity", "pmra"):
        choice = draft.choices.get(role)
        if choice and not choice.named:
            others = _spare(draft, role)
            fuller = [other for other in others if count(other) > 1.25 * count(choice)]
            _name_unused(draft, fuller or others, warn=bool(fuller))
    error = draft.choices.get("radial_velocity_error")
    if error and not error.named and is_dispersion(error.name):
        remedy = (
            f"If it is the spread of each object's own stars, give --column {error.role}=NAME or =NUMBER. If "
            f"it is the error, confirm it with {error.option()}."
        )
        draft.warn("dispersion_as_error", f"{error} is taken as the velocity's error.", remedy)


def check_velocity_counts(draft: Draft, stars: Catalogue) -> None:
    """Without both kinds of velocity, radial orbits cannot be told from tangential ones."""
    along, across = (np.isfinite(values) & draft.wanted for values in (stars.radial_velocity, stars.pml))
    kinds = {"radial_velocity": along, "proper motions (pmra and pmdec, or pml and pmb)": across}
    absent = [name for name, measured in kinds.items() if not measured.any()]
    if absent and (count := np.sum(along | across)) < FEWEST_OF_ONE_KIND:
        if "distance" in draft.choices and not np.any(stars.distance > 0.2):
            absent.append(f"distance (column {draft.choices['distance']} has none beyond 0.2 kpc)")
        raise InputError(
            f"The table lacks {' and '.join(absent)}: no star has a value with its error. Add them, or name "
            "their columns with --column ROLE=NAME. A fit to one kind of velocity needs "
            f"{FEWEST_OF_ONE_KIND} stars or more, and there are {count}."
        )
    for measured, name in ((along, "line-of-sight velocity"), (across, "proper motion")):
        if (count := np.sum(measured & draft.keep)) < min(FEWEST_OF_ONE_KIND, draft.keep.sum() / 2):
            message = (
                f"{count:,} of {draft.keep.sum():,} stars have a {name}. Far from the Sun the data then "
                "cannot constrain the anisotropy, and the mass there depends on the prior."
            )
            remedy = "Add the missing measurements, even for a part of the sample."
            draft.warn("one_kind_of_velocity", message, remedy, stars=count)


def _spare(draft: Draft, role: str) -> list[Choice]:
    """The columns that might play a role, and that the reading has not used."""
    used = {choice.index for choice in draft.choices.values()}
    formulas = draft.chooser.table.formulas
    used |= {source for index, each in formulas.items() if index in used for source in each.sources}
    if role in draft.chooser.waived - {"distance"}:
        return []
    found = possible_distances(draft.chooser) if role == "distance" else draft.chooser.lookalikes(role)
    return [choice for choice in found if choice.index not in used]


def _listed(choices: list[Choice]) -> str:
    return " and ".join(map(str, choices[:4]))


def _name_unused(draft: Draft, others: list[Choice], warn: bool) -> None:
    if others:
        message = f"Not used, though it may be {others[0].role}: {_listed(others)}."
        if warn:
            draft.warn("unused_column", message, f"If it is, give {others[0].option()}.")
        else:
            draft.report.append(f"  {message}")


def _check_candle(draft: Draft, magnitude: Choice) -> None:
    chooser = draft.chooser
    unused = describe_unused_distances(chooser)
    own = [c for c in _spare(draft, "distance") if chooser.count(c) and not is_gaias_distance(chooser, c)]
    if own and not magnitude.named and not chooser.waived & {"distance", "distance_modulus"}:
        message = (
            f"The distances come from {magnitude}, as if every star had the tracer's absolute magnitude."
        )
        remedy = f"{unused} If they are standard candles, confirm it with {magnitude.option()}."
        draft.warn("unused_distance", message, remedy)
    elif unused:
        draft.report.append(f"  {unused}")
    if not magnitude.named and g_band(chooser.bare[magnitude.index or 0], chooser.bare) == "unknown":
        message = f"{magnitude} is taken as Gaia's G, but SDSS and others give their g that name."
        remedy = (
            f"If it is the band of the tracer's absolute magnitude, confirm it with {magnitude.option()}."
        )
        draft.warn("uncertain_band", message, remedy)


def _check_distance(draft: Draft, distance: Choice, modulus: Array) -> None:
    """Compare the distances with the others that the table has, and with those of the survey's tracer."""
    chooser = draft.chooser
    if distance.role == "distance" and is_gaias_distance(chooser, distance):
        message = f"{distance} {GAIAS_DISTANCE}, so it puts halo stars too near."
        remedy = "Use standard candles or spectroscopic distances."
        draft.warn("parallax_distance", message, remedy, "mistake")
    others = [] if distance.named else _spare(draft, "distance")
    recognised = [other for other in others if chooser.roles[other.index or 0]]
    for other in recognised:
        gap = _modulus_gap(draft, distance, modulus, other)
        if gap > SAME_MODULUS:
            message = f"{distance} is used, but {other} gives other distances, typically by {gap:.2g} mag."
            remedy = f"Choose with {distance.option()} or {other.option()}."
            draft.warn("distances_differ", message, remedy, magnitudes=gap)
            break
    else:
        _name_unused(draft, others, warn=False)
    if draft.survey.absolute_magnitude is not None and len(candles := chooser.candidates(MAGNITUDE)) == 1:
        _compare_with_candle(draft, distance, candles[0], _modulus_gap(draft, distance, modulus, candles[0]))


def _modulus_gap(draft: Draft, distance: Choice, modulus: Array, other: Choice) -> float:
    """The typical difference between the moduli in use and those that another column gives."""
    values = draft.chooser.values(other)
    if values is None or len(values) != len(modulus):
        return 0.0
    if other.role == "distance":
        values = modulus_from_distance(values)
    elif other.role == MAGNITUDE:
        values = values - (draft.survey.absolute_magnitude or 0.0)
    gap = (modulus - values)[draft.wanted]
    gap = gap[np.isfinite(gap)]
    # A gap of 15 mag is an unstated unit of pc, which the check of units reports.
    shifts = (0,) if distance.unit and other.role == MAGNITUDE else (0, 15, -15)
    return min(float(np.median(np.abs(gap - shift))) for shift in shifts) if len(gap) else 0.0


def _compare_with_candle(draft: Draft, distance: Choice, candle: Choice, gap: float) -> None:
    if gap <= max(CANDLE_GAP, 2 * (draft.survey.scatter or 0)):
        draft.report.append(f"  The distances are those of {distance}; {candle} agrees.")
        return
    message = (
        f"The distances in {distance} typically differ by {gap:.2g} mag from those that {candle} gives "
        f"with the tracer's absolute magnitude, {draft.survey.absolute_magnitude:g}."
    )
    remedy = (
        f"If the stars are that tracer, give {candle.option()}. If they are not, correct [tracer] and "
        f"[magnitudes] in --survey FILE.toml, and give {distance.option()}."
    )
    if not (distance.named or distance.believed or f"{distance.role}_error" in draft.choices):
        raise InputError(f"{message} Distances from Gaia's parallaxes fail beyond a few kpc. {remedy}")
    draft.warn("distances_differ", f"{message} {distance} is used.", remedy, magnitudes=gap)


def _check_distance_error(draft: Draft) -> None:
    """Say what stands in for the distance errors that the table lacks."""
    role = "distance_error" if "distance" in draft.choices else "distance_modulus_error"
    errors = [] if MAGNITUDE in draft.choices else _spare(draft, role)
    if len(errors) == 2:  # its two sides
        errors = [replace(errors[0], name=f"{errors[0].name},{errors[1].name}")]
    _name_unused(draft, errors, warn=True)
    scatter = draft.survey.scatter
    if scatter is not None:
        draft.report.append(f"  Every modulus has the survey's scatter, {scatter:g} mag, as its error.")
        return
    message = (
        f"The table has no {role}, so every distance is taken to be good to {ASSUMED_DISTANCE_ERROR:.0%}."
    )
    example = "5%" if role == "distance_error" else "0.1"
    remedy = f"Name it with --column {role}=NAME, or give one for all, as in --column {role}={example}."
    draft.warn("assumed_distance_error", message, remedy, share=ASSUMED_DISTANCE_ERROR)
