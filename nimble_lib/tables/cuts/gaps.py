"""Rows and measurements that a fit cannot use. A bad value matters only in a row that the user wants."""

import numpy as np

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array
from nimble_lib.tables.aliases import MEASURED, motion_roles
from nimble_lib.tables.columns.placeholders import is_sentinel
from nimble_lib.tables.columns.stars import Draft, Mask

FASTEST = 3000.0  # km/s along the line of sight; no star of the Galaxy comes near it
DISTANCE_RANGE = (1e-3, 5000.0)  # kpc
EXTINCTION_RANGE = (-0.5, 30.0)  # magnitudes; a measured one may be a little below zero
LARGEST_MODULUS_ERROR = 2.0  # magnitudes; beyond it the distance is unknown
MANY = 0.05  # of the rows
# The fields of a Catalogue that make one measurement.
LINE_OF_SIGHT = ("radial_velocity", "radial_velocity_error")
MOTION = ("pml", "pmb", "pml_error", "pmb_error", "pml_pmb_corr")


def drop_unusable_particles(draft: Draft, points: Particles) -> None:
    draft.drop(np.isnan(points.position + points.velocity).any(axis=1), "without all of x y z vx vy vz")
    draft.drop(~points.position.any(axis=1), "at the very centre")
    if points.weight is not None:
        draft.drop(~(np.isfinite(points.weight) & (points.weight >= 0)), "without a valid weight")
    _warn_of_gaps(draft)
    if points.weight is not None:
        draft.drop(points.weight == 0, "of zero weight")


def drop_unusable_stars(draft: Draft, stars: Catalogue) -> None:
    """Drop the rows without a position or a distance, and blank the velocities that are not whole."""
    values = draft.values
    distance = stars.distance
    _refuse_impossible(draft)
    far = np.isfinite(distance) & (distance >= DISTANCE_RANGE[1])
    _blank_velocities(draft, stars, draft.wanted & (~far | far.all()))  # the Hubble flow is no mistake
    longitude, latitude = (values["ra"], values["dec"]) if "ra" in values else (values["l"], values["b"])
    placeholder = (longitude == latitude) & (np.isin(longitude, (0, -1)) | is_sentinel(longitude))
    dust = values.get("extinction", np.zeros(1))
    error = stars.distance_modulus_error
    for valid, what in (
        ((dust >= EXTINCTION_RANGE[0]) & (dust <= EXTINCTION_RANGE[1]), "a valid extinction"),
        ((np.abs(longitude) <= 360) & (np.abs(latitude) <= 90) & ~placeholder, "a valid position"),
        ((distance > DISTANCE_RANGE[0]) & np.isfinite(distance), "a valid distance"),
        ((error >= 0) & (error <= LARGEST_MODULUS_ERROR), "a usable distance error"),
    ):
        draft.drop(~valid & ~far, f"without {what}")
    _warn_of_gaps(draft)
    total = draft.keep.sum()
    reason = f"too far to belong to the Milky Way, beyond {DISTANCE_RANGE[1] / 1e3:g} Mpc"
    if (count := draft.drop(far, reason)) > MANY * total:
        remedy = "If they are not other galaxies, check the unit of their distances."
        draft.warn(
            "too_far", f"{count:,} of {total:,} rows are {reason}, and are left out.", remedy, rows=count
        )


def _warn_of_gaps(draft: Draft) -> None:
    if (share := 1 - draft.keep[draft.wanted].mean()) > MANY:
        message = f"{share:.0%} of the rows cannot be used: {'; '.join(draft.drops)}."
        remedy = (
            "Fill in what they lack. If most are near, or most are far, losing them changes the selection."
        )
        draft.warn("unusable_rows", message, remedy, share=share)


def _refuse_impossible(draft: Draft) -> None:
    """Refuse a negative error or an impossible correlation. An error beside no value does no harm."""
    for role, values in draft.values.items():
        if (measured := role.removesuffix("_error")) != role and measured in MEASURED:
            own = draft.values[measured]
            bad = (values < 0) & (np.abs(own) > 0) & (own != values)
            fault = "is negative"
        elif role.endswith("_corr"):
            bad = np.abs(values) > 1
            fault = "lies outside -1 to 1"
        else:
            continue
        if (bad := bad & draft.wanted).any():
            raise InputError(
                f"Column {draft.choices[role]} is taken as {role}, but it {fault} in {bad.sum():,} of the "
                f"rows, the first being row {bad.argmax() + 1:,}. Correct those cells, or leave them blank."
            )


def _blank_velocities(draft: Draft, stars: Catalogue, counted: Mask) -> None:
    """Blank the velocities that cannot be used. Only the `counted` rows can raise a warning."""
    absurd = np.abs(stars.radial_velocity) > FASTEST
    count = np.sum(absurd & counted)
    # If most are absurd, the unit is at fault, and the check of units says so.
    if count < np.isfinite(stars.radial_velocity[counted]).sum() / 2:
        stars.radial_velocity[absurd] = np.nan
        if count:
            message = (
                f"Column {draft.choices['radial_velocity']} holds {count:,} speeds above {FASTEST:g} km/s "
                f"(the first in row {np.argmax(absurd & counted) + 1:,}), which are taken as missing."
            )
            draft.warn("absurd_velocities", message, "Check those rows' units.", rows=count)
    for roles, names in ((("radial_velocity",), LINE_OF_SIGHT), (motion_roles(draft.choices), MOTION)):
        _blank_incomplete(draft, roles, [getattr(stars, name) for name in names], counted)


def _blank_incomplete(draft: Draft, roles: tuple[str, ...], fields: list[Array], counted: Mask) -> None:
    """A measurement counts only if it is whole and has its errors. 0 ± 0 is a placeholder."""
    present = np.isfinite(fields[0])
    usable = present
    if roles[0] in draft.values:
        values = np.array([draft.values[role] for role in roles])
        errors = np.array([draft.values[f"{role}_error"] for role in roles])
        present = present & ((values != 0) | (errors > 0)).any(axis=0)
        usable = present & (errors >= 0).all(axis=0)
    for field in fields:
        field[~usable] = np.nan
    lost = np.sum(present & ~usable & counted)
    if lost > 0.01 * np.sum(present & counted):
        error = draft.choices[f"{roles[0]}_error"]
        message = f"{lost:,} stars have a value but no valid error in {error}, so it is taken as missing."
        remedy = f"Fill in the errors, or give one for all with --column {error.role}=NUMBER."
        draft.warn("missing_errors", message, remedy, rows=lost)
