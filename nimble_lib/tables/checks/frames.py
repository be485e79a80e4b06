"""Before any fit: do a sky table's velocities make sense as they were read, or better in another reading?"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from nimble_lib.core import frames
from nimble_lib.core.data import Catalogue
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import Sun, direction
from nimble_lib.core.units import Array
from nimble_lib.estimators.rough_halo import Observed, fit_rough_halo
from nimble_lib.survey.patches import sky_patch
from nimble_lib.tables.aliases import motion_roles
from nimble_lib.tables.checks.misreadings import Misreading, cosine_power, describe_remedy, list_misreadings
from nimble_lib.tables.checks.one_system import describe_satellite, describe_stream
from nimble_lib.tables.columns.choice import NO_COSINE
from nimble_lib.tables.columns.stars import MODULUS_PER_LN_DISTANCE, Draft, Mask, thinned

FEWEST = 20  # stars with a kind of velocity, to judge by it
MOST = 1000  # of each kind: more would only take longer
STARS_PER_PATCH = 25  # a patch of sky counts as no more stars than this, since they may be of one stream
# The log odds against the table as it was read. For a right reading, they exceed x less often than exp(-x).
SUSPECT = 7.0
SURE = 15.0
FASTEST_DRIFT = 100.0  # km/s; the LMC gives the outer halo 30 to 50
DISPERSIONS = (25.0, 400.0)  # km/s: no halo sample of the Milky Way lies beyond these
HUGE_ERROR = 200.0  # km/s
# How near another star must be, to count as a neighbour that moves alike.
NEIGHBOUR_ANGLE = 10.0  # degrees
NEIGHBOUR_MODULUS = 0.6  # magnitudes
NEIGHBOUR_SPEED = 35.0  # km/s


def check_frames(draft: Draft, stars: Catalogue) -> None:
    """Refuse a sure mistake that the user has not denied, and warn of the others."""
    sun = draft.survey.sun
    equatorial = "pmra" in draft.choices
    measured = [thinned(np.isfinite(values), MOST) for values in (stars.radial_velocity, stars.pml)]
    stars = stars.select(np.union1d(*measured))
    if len(stars) < FEWEST:
        return
    observed, cosine = _in_own_frame(stars, equatorial, sun)
    if _is_one_system(draft, stars, observed):
        return
    # A satellite's motion says nothing of the frame, so its stars are left out, unless few others remain.
    field = ~_comoving(stars)
    if max(FEWEST, len(stars) / 4) <= field.sum() < len(stars):
        observed, cosine = _in_own_frame(stars.select(field), equatorial, sun)
    _check_errors(draft, observed, cosine)
    if _has_absurd_speeds(draft, observed):
        return
    found, odds = _best_reading(observed, list_misreadings(observed, draft.choices, sun, cosine), sun)
    # A correction that leaves the velocities absurd is not the right one.
    unexplained = not found or _symptom(_undone(observed, found), sun, 0.7 * FASTEST_DRIFT)
    if unexplained and (symptom := _symptom(observed, sun, FASTEST_DRIFT)):
        code, message, remedy = symptom
        draft.warn(code, f"{message}, so the mass is likely wrong.", remedy, "mistake")
    elif found:
        _report_misreadings(draft, found, odds)


def _report_misreadings(draft: Draft, found: list[Misreading], odds: list[float]) -> None:
    causes = " ".join(f"{each.cause}." for each in found)
    remedy = describe_remedy(found, draft.choices)
    sure = [each for each, log_odds in zip(found, odds, strict=True) if log_odds > SURE]
    if denials := [each.insist for each in sure if each.insist]:
        raise InputError(
            f"{causes} If the table is right as it stands, say so with {' and '.join(denials)} after the "
            f"column's name. Otherwise {remedy}"
        )
    draft.warn("misread", causes, f"If so, the mass is wrong: {remedy}", "mistake", log_odds=max(odds))


def _is_one_system(draft: Draft, stars: Catalogue, observed: Observed) -> bool:
    """Refuse the stars of one satellite or stream. If the user insists on them, warn."""
    if cause := describe_satellite(stars, observed):
        code = "one_satellite"
        remedy = (
            "Give stars from across the halo. To weigh the satellite, give x y z vx vy vz about its centre."
        )
    elif cause := describe_stream(observed, draft.survey.sun):
        code = "one_stream"
        remedy = (
            "Give stars from across the halo. A mass from a model of the stream can join them by --masses."
        )
    else:
        return False
    role = "radial_velocity" if np.isfinite(stars.radial_velocity).any() else motion_roles(draft.choices)[0]
    if "helio" not in draft.choices[role].words:
        raise InputError(f"{cause} {remedy} To fit them even so, add :helio to the column for {role}.")
    draft.warn(code, cause, remedy, "mistake")
    return True


def _comoving(stars: Catalogue) -> Mask:
    """Stars whose neighbours mostly share their line-of-sight velocity, as they do in any frame."""
    towards = direction(stars.l, stars.b)
    one, other = np.nonzero(towards @ towards.T > np.cos(np.radians(NEIGHBOUR_ANGLE)))
    velocity_gap = np.abs(stars.radial_velocity[one] - stars.radial_velocity[other])
    modulus_gap = np.abs(stars.distance_modulus[one] - stars.distance_modulus[other])
    near = (modulus_gap < NEIGHBOUR_MODULUS) & np.isfinite(velocity_gap)
    neighbours = np.bincount(one[near], minlength=len(stars))
    alike = np.bincount(one[near & (velocity_gap < NEIGHBOUR_SPEED)], minlength=len(stars))
    return alike > 3 + neighbours / 2


def _in_own_frame(stars: Catalogue, equatorial: bool, sun: Sun) -> tuple[Observed, Array]:
    """The stars with the table's own components of proper motion, and the cosine of their latitude in it."""
    basis = frames.sky_basis(stars.l, stars.b)
    latitude = stars.b
    motion = np.array([stars.pml, stars.pmb])
    error = np.array([stars.pml_error, stars.pmb_error])
    if equatorial:
        back = frames.proper_motion_rotation(stars.l, stars.b).transpose(0, 2, 1)
        basis[:, 1:] = back @ basis[:, 1:]
        latitude = frames.equatorial_from_galactic(stars.l, stars.b)[1]
        motion = np.einsum("nij,jn->in", back, motion)
        error = np.array(frames.rotate_errors(back, error[0], error[1], stars.pml_pmb_corr)[:2])
    patch = sky_patch(basis[:, 0])
    observed = Observed(
        (basis @ sun.tilt.T).transpose(1, 0, 2),
        stars.distance,
        stars.distance_modulus_error / MODULUS_PER_LN_DISTANCE,
        np.vstack([stars.radial_velocity, motion]),
        np.vstack([stars.radial_velocity_error, error]),
        np.ones((3, len(stars))),
        1 / (1 + np.bincount(patch)[patch] / STARS_PER_PATCH),
    )
    return observed, np.maximum(np.cos(np.radians(latitude)), 1e-3)


def _undone(stars: Observed, misreadings: Sequence[Misreading]) -> Observed:
    for each in misreadings:
        stars = each.undo(stars)
    return stars


def _best_reading(
    stars: Observed, candidates: list[Misreading], sun: Sun
) -> tuple[list[Misreading], list[float]]:
    """The mistakes that best explain the velocities, and the log odds for each.

    A reading is a set of the candidates' numbers. The search changes one at a time, until none helps.
    """

    @cache
    def score(reading: frozenset[int]) -> float:
        chosen = [candidates[k] for k in sorted(reading)]
        return fit_rough_halo(_undone(stars, chosen), sun).score - sum(
            SUSPECT + each.rarity for each in chosen
        )

    def toggled(reading: frozenset[int], k: int) -> frozenset[int]:
        if k in reading:
            return reading - {k}
        return frozenset(j for j in reading if candidates[j].topic != candidates[k].topic) | {k}

    # If all the velocities are in the wrong frame, correcting one kind alone only sets it against the other.
    rest_frame = {k for k, each in enumerate(candidates) if {"gsr", "-gsr"} & set(each.words.values())}
    best: frozenset[int] = frozenset()
    while True:
        nearby = [toggled(best, k) for k in range(len(candidates))]
        nearby.append(frozenset(j for j in best if not candidates[j].topic.startswith("frame")) | rest_frame)
        better = max([best, *nearby], key=score)
        if better == best:
            break
        best = better
    odds = []
    for k in sorted(best):
        without = score(best - {k})
        if k in rest_frame:
            without = max(without, score(best - rest_frame))
        odds.append(score(best) - without + SUSPECT + min(candidates[k].rarity, 0))
    return [candidates[k] for k in sorted(best)], odds


def _has_absurd_speeds(draft: Draft, stars: Observed) -> bool:
    """A stated unit is believed, but velocities that it makes absurd can tell nothing of the frame."""
    known = np.isfinite(stars.motion[0])
    size = np.abs(stars.motion[0, known])
    error = stars.error[0, known]
    if known.sum() < FEWEST or (np.median(size) > 15 and np.median(size - 2 * error) < DISPERSIONS[1] * 1.5):
        return False
    message = (
        f"The velocities in {draft.choices['radial_velocity']} are far too "
        f"{'large' if np.median(size) > 15 else 'small'} for a halo, so the mass is likely wrong."
    )
    draft.warn("velocity_unit", message, "Check the column and its unit.", "mistake", median=np.median(size))
    return True


def _symptom(stars: Observed, sun: Sun, fastest: float) -> tuple[str, str, str] | None:
    """What is absurd in these velocities, if anything is: a code, a message and a remedy."""
    at_rest = fit_rough_halo(stars, sun, False)
    drifting = fit_rough_halo(stars, sun, True)
    drift_is_sure = drifting.score - at_rest.score > SURE
    line_of_sight_drift, sky_drift = np.linalg.norm(drifting.frame_error, axis=1)
    if drift_is_sure and line_of_sight_drift > fastest:
        return (
            "no_solar_motion",
            "The line-of-sight velocities do not show the Sun's motion as a halo's do",
            "Check that they are heliocentric, that the positions are in the frame that their names say, and "
            "that the stars are not mostly of one stream or of the disc.",
        )
    if drift_is_sure and sky_drift > fastest:
        reflex = 1 - drifting.frame_error[1] @ sun.velocity / max(np.dot(sun.velocity, sun.velocity), 1)
        return (
            "no_solar_motion",
            "The proper motions do not show the Sun's motion as a halo's do: along its direction they have "
            f"{reflex:.2f} times the expected reflex",
            "The distances may be off by that factor: check them and the tracer's absolute magnitude. "
            "Then check the proper motions' unit, signs and frame.",
        )
    has_motions = np.isfinite(stars.motion[1]).sum() >= FEWEST
    if has_motions and not DISPERSIONS[0] < drifting.dispersion[0] < DISPERSIONS[1]:
        pace = "slowly" if drifting.dispersion[0] < DISPERSIONS[1] else "fast"
        return (
            "tangential_speeds",
            f"The stars move far too {pace} across the sky for the Milky Way's halo",
            "Check the distances, the proper motions' unit, and that the stars are not a stream or the disc.",
        )
    return None


def _check_errors(draft: Draft, stars: Observed, cosine: Array) -> None:
    errors = stars.error[0][np.isfinite(stars.error[0])]
    share = np.mean(errors > HUGE_ERROR) if len(errors) else 0.0
    if share > 0.3:
        message = (
            f"{share:.0%} of the errors in {draft.names('radial_velocity_error')} exceed the halo's speeds."
        )
        draft.warn("huge_errors", message, "They are believed, so those velocities say little.", share=share)
    for role, word in NO_COSINE.items():
        error = draft.choices.get(f"{role}_error")
        if error is None or error.index is None or error.words or word not in draft.choices[role].words:
            continue
        if cosine_power(stars, cosine) < -0.5:
            message = f"{error} seems to lack the cosine too: it grows towards the poles."
            draft.warn(
                "error_cosine", message, f"If so, give {replace(error, words=frozenset([word])).option()}"
            )
