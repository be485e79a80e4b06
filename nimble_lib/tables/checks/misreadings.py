"""The classic ways to misread a sky table: how each is undone, how it is named, and what corrects it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nimble_lib.core.frames import Sun
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array, distance_from_modulus, modulus_from_distance
from nimble_lib.estimators.rough_halo import Observed
from nimble_lib.tables.aliases import motion_roles
from nimble_lib.tables.columns.choice import NO_COSINE, WORDS, Choice
from nimble_lib.tables.columns.roles import DISTANCES
from nimble_lib.tables.columns.stars import MODULUS_PER_LN_DISTANCE

MODULI = (7.0, 26.0)  # the distance moduli of anything from 250 pc to 1.6 Mpc
# Distances may be off by any factor. These are tried so that no other mistake takes the blame for that.
DISTANCE_FACTORS = (0.1, 0.25, 0.5, 2.0, 3.0)
Choices = Mapping[str, Choice]


@dataclass(frozen=True)
class Misreading:
    """One way in which a table may have been misread."""

    topic: str  # two of one topic exclude each other
    undo: Callable[[Observed], Observed]  # several are undone in the order in which they are listed
    cause: str
    insist: str  # what to state for the column if it is right; empty if the user has stated its convention
    remedy: str = ""  # what to do, besides the options that `words`, `units` and `recast` give
    rarity: float = 0.0  # the further log odds that it needs; below 0 if something else points to it
    words: Mapping[str, str] = field(default_factory=dict)  # by role: a word to add, or "-word" to leave out
    units: Mapping[str, str] = field(default_factory=dict)  # by role: the unit to state
    recast: Sequence[Choice] = ()  # columns in their right roles


def list_misreadings(stars: Observed, choices: Choices, sun: Sun, cosine: Array) -> list[Misreading]:
    """Those that these stars could suffer from. `cosine` (N,) is of the latitude in the table's frame."""
    has_line_of_sight = np.isfinite(stars.motion[0]).any()
    has_motions = np.isfinite(stars.motion[1]).any()
    found = list(_of_distances(stars, choices))
    if has_motions:
        found += _of_distance_scale(choices)
    if has_line_of_sight:
        found += _of_frame([choices["radial_velocity"]], sun)
    if has_motions:
        pair = [choices[role] for role in motion_roles(choices)]
        found += _of_motions(pair, choices)
        found += _of_cosine(stars, pair[0], choices, cosine)
        found += _of_frame(pair, sun)
    return found


def describe_remedy(found: Sequence[Misreading], choices: Choices) -> str:
    """What to do, ending in the options: one for each column, with all that it needs."""
    changed = {role: choices[role] for each in found for role in (*each.words, *each.units)}
    steps = []
    for each in found:
        for role, word in each.words.items():
            if word.startswith("-"):
                words = changed[role].words - {word[1:]}
                steps.append(f"leave out :{word[1:]}")
            else:
                words = (changed[role].words - {WORDS[word].opposite}) | {word}
            changed[role] = replace(changed[role], words=words)
        changed |= {role: changed[role].in_unit(unit) for role, unit in each.units.items()}
    steps = [*dict.fromkeys(steps), *(each.remedy for each in found if each.remedy)]
    recast = [choice for each in found for choice in each.recast]
    options = " ".join(choice.option() for choice in [*recast, *changed.values()])
    return ", and ".join([*steps, f"give {options}"]) if options else ", and ".join(steps) + "."


def _unless(stated: object, statement: str) -> str:
    return "" if stated else statement


def _scaling(factors: list, error_factors: list | None = None) -> Callable[[Observed], Observed]:
    """Multiply the three components by these factors, and their errors by the same or by others."""
    factor = np.reshape(np.broadcast_arrays(*factors), (3, -1))
    error_factor = np.reshape(np.broadcast_arrays(*(error_factors or factors)), (3, -1))

    def scaled(stars: Observed) -> Observed:
        return replace(
            stars,
            motion=stars.motion * factor,
            error=stars.error * np.abs(error_factor),
            stretch=stars.stretch * np.abs(factor),
        )

    return scaled


def _of_distances(stars: Observed, choices: Choices) -> Iterator[Misreading]:
    """A modulus taken for a distance in kpc, or the reverse."""
    if (choice := choices.get("distance") or choices.get("distance_modulus")) is None or choice.size != 1:
        return
    low, high = np.quantile(stars.distance, [0.02, 0.98])
    if choice.role == "distance_modulus":
        other = "distance"
        unit = "kpc"
        stated = ":mag"
        rarity = 2
        distance = np.maximum(modulus_from_distance(stars.distance), 0.1)
        blur = np.minimum(stars.blur * MODULUS_PER_LN_DISTANCE / distance, 1)
        cause = f"{choice} seems to be a distance in kpc, and not a modulus"
    elif low > MODULI[0] and high < MODULI[1]:
        other = "distance_modulus"
        unit = "mag"
        stated = ":kpc"
        # Few halo samples span so little, so this is suspected unless the motions speak against it.
        rarity = -12 if low > 11 and high < 23 and not choice.unit else 0
        distance = distance_from_modulus(np.clip(stars.distance, *MODULI))
        blur = stars.blur * stars.distance / MODULUS_PER_LN_DISTANCE
        cause = f"{choice} seems to be a distance modulus: nearly all of it lies from {low:.1f} to {high:.1f}"
    else:
        return
    recast = [replace(choice, role=other).in_unit(unit)]
    if (error := choices.get(f"{choice.role}_error")) and error.index is not None and error.unit != "%":
        recast.append(replace(error, role=f"{other}_error").in_unit(unit))
    else:
        blur = stars.blur
    remedy = f"leave out --column {choice.role}" * choice.believed
    undo = partial(replace, distance=distance, blur=blur)
    yield Misreading("distance", undo, cause, _unless(choice.believed, stated), remedy, rarity, recast=recast)


def _of_distance_scale(choices: Choices) -> Iterator[Misreading]:
    def shrunk(factor: float, stars: Observed) -> Observed:
        return replace(stars, distance=stars.distance / factor)

    source = next(choices[role] for role in DISTANCES if role in choices)
    remedy = "check that column, the tracer's absolute magnitude, and the unit of the proper motions"
    for factor in DISTANCE_FACTORS:
        cause = (
            f"By the Sun's reflex in the proper motions, the distances from {source} seem roughly "
            f"{max(factor, 1 / factor):g} times too {'large' if factor > 1 else 'small'}"
        )
        yield Misreading("distance", partial(shrunk, factor), cause, "", remedy, 2)


def _of_frame(columns: list[Choice], sun: Sun) -> Iterator[Misreading]:
    """Mistakes in the frame of the line-of-sight velocity, or in that of both proper motions."""
    line_of_sight = len(columns) == 1
    components = [0] if line_of_sight else [1, 2]
    roles = [choice.role for choice in columns]
    seem = f"{columns[0]} seems" if line_of_sight else f"{columns[0]} and {columns[1]} seem"
    show = "it shows" if line_of_sight else "they show"

    def with_solar_motion(sign: float, stars: Observed) -> Observed:
        solar = stars.basis @ sun.velocity
        solar[1:] /= KMS_PER_MASYR_KPC * stars.distance
        motion = stars.motion.copy()
        motion[components] += sign * solar[components]
        return replace(stars, motion=motion)

    added = partial(with_solar_motion, 1)
    subtracted = partial(with_solar_motion, -1)
    topic = f"frame of {roles[0]}"
    stated = columns[0].words & {"gsr", "helio"}
    insist = _unless(stated, ":helio")
    twice = f"{show} the Sun's motion twice over"
    if "gsr" in stated:
        cause = f"{seem} to be heliocentric already: with :gsr, {twice}"
        yield Misreading(topic, added, cause, "", words=dict.fromkeys(roles, "-gsr"))
        return
    cause = f"{seem} to be in the Galactic rest frame (GSR), and not heliocentric: {show} no solar reflex"
    rarity = -9 if any("gsr" in choice.name.lower() for choice in columns) and not stated else 0
    yield Misreading(topic, subtracted, cause, insist, rarity=rarity, words=dict.fromkeys(roles, "gsr"))
    cause = f"{seem} to have been corrected for the Sun's motion with the wrong sign: {twice}"
    yield Misreading(topic, added, cause, insist, "give the heliocentric values", rarity=4)
    if line_of_sight:
        cause = f"{seem} to have the wrong sign: the stars ahead of the Sun recede"
        remedy = "make it positive for a receding star"
        yield Misreading(topic, _scaling([-1, 1, 1]), cause, insist, remedy, rarity=2)


def _of_motions(pair: list[Choice], choices: Choices) -> Iterator[Misreading]:
    """Mistakes in the order and the unit of the proper motions."""

    def swapped(stars: Observed) -> Observed:
        return replace(stars, motion=stars.motion[[0, 2, 1]], error=stars.error[[0, 2, 1]])

    seem = f"{pair[0]} and {pair[1]} seem"
    insist = _unless(pair[0].believed, ":mas/yr")
    yield Misreading(
        "order", swapped, f"{seem} to be swapped", insist, "exchange them, and their errors", rarity=2
    )
    if pair[0].size == 1:
        factor = 1 / KMS_PER_MASYR_KPC
        unit = "km/s/kpc"
        cause = (
            f"{seem} to be in {unit}: they, or the distances, are 4.74 times too large for the Sun's motion"
        )
    elif pair[0].size == 1 / KMS_PER_MASYR_KPC:
        factor = KMS_PER_MASYR_KPC
        unit = "mas/yr"
        cause = f"{seem} to be in {unit}: in km/s/kpc they show a fifth of the Sun's motion"
    else:
        return
    factors = [1, factor, factor]
    units = {choice.role: unit for choice in pair}
    errors = [f"{role}_error" for role in units if choices[f"{role}_error"].index is not None]
    yield Misreading("unit", _scaling(factors), cause, insist, units=units | dict.fromkeys(errors, unit))
    if errors and pair[0].size == 1:  # the errors may be in mas/yr even so
        units = units | dict.fromkeys(errors, "mas/yr")
        yield Misreading("unit", _scaling(factors, [1, 1, 1]), cause, insist, rarity=3, units=units)


def _of_cosine(stars: Observed, motion: Choice, choices: Choices, cosine: Array) -> Iterator[Misreading]:
    """The cosine of the latitude, left out of the first proper motion or put in twice."""
    word = NO_COSINE[motion.role]
    error = choices[f"{motion.role}_error"]
    power = cosine_power(stars, cosine)
    name = f"cos({word.removeprefix('nocos')})"

    def scaling(factor: Array, error_too: bool) -> Callable[[Observed], Observed]:
        return _scaling([1, factor, 1], [1, factor if error_too else 1, 1])

    def words(change: str, error_too: bool) -> dict[str, str]:
        return dict.fromkeys([motion.role, error.role] if error_too else [motion.role], change)

    if word in motion.words:
        error_too = word in error.words and power > -0.5
        cause = f"{motion} seems to include {name} already: with :{word}, it is too small near the poles"
        yield Misreading(
            "cosine", scaling(1 / cosine, error_too), cause, "", words=words(f"-{word}", error_too)
        )
        return
    error_too = error.index is not None and power < -0.5
    denial = WORDS[word].opposite
    insist = _unless(denial in motion.words, f":{denial}")
    cause = f"{motion} seems to lack the cosine, {name}: it grows towards the poles"
    yield Misreading("cosine", scaling(cosine, error_too), cause, insist, words=words(word, error_too))
    cause = f"{motion} seems to have been multiplied by the cosine, {name}, twice: Gaia's values include it"
    yield Misreading(
        "cosine", scaling(1 / cosine, power > 0.5), cause, insist, f"divide it by {name}", rarity=2
    )


def cosine_power(stars: Observed, cosine: Array) -> float:
    """The power of the cosine in the ratio of the two errors: 0 if both are right, -1 if one lacks it."""
    log_ratio = np.log(stars.error[1] / stars.error[2])
    known = np.isfinite(log_ratio)
    design = np.stack([np.log(cosine[known]), np.ones(known.sum())])
    prior = np.diag([0.1, 1.0])  # a survey's two errors are alike to about 30%, so the intercept is near 0
    return float(np.linalg.solve(design @ design.T + prior, design @ log_ratio[known])[0])
