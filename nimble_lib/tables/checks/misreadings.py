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
    topic: str  # two of one topic exclude each other; they are undone in the order in which they are listed
    undo: Callable[[Observed], Observed]
    cause: str
    insist: str  # what to state for the column if it is right; empty if the user has stated its convention
    remedy: str = ""  # what to do, beyond the options that the last three give
    rarity: float = 0.0  # further evidence needed, in ln of the odds; below 0 if something else points to it
    words: Mapping[str, str] = field(default_factory=dict)  # by role: a word to add, or "-word" to leave out
    units: Mapping[str, str] = field(default_factory=dict)  # by role: the unit to state
    recast: Sequence[Choice] = ()  # columns in their right roles


def list_misreadings(stars: Observed, choices: Choices, sun: Sun, cosine: Array) -> list[Misreading]:
    """Those that these stars could suffer from. `cosine` (N,) is of the latitude in the table's frame."""
    along, across = (np.isfinite(motion).any() for motion in stars.motion[:2])
    found = [*_of_distances(stars, choices), *(_of_distance_scale(choices) if across else ())]
    if along:
        found += _of_frame([choices["radial_velocity"]], sun)
    if across:
        pair = [choices[role] for role in motion_roles(choices)]
        found += [*_of_motions(pair, choices), *_of_cosine(stars, pair[0], choices, cosine)]
        found += _of_frame(pair, sun)
    return found


def describe_remedy(found: Sequence[Misreading], choices: Choices) -> str:
    """What to do, ending in the options: one for each column, with all that it needs."""
    changed = {role: choices[role] for each in found for role in (*each.words, *each.units)}
    steps = []
    for each in found:
        for role, word in each.words.items():
            said = changed[role].words
            said = said - {word[1:]} if word[0] == "-" else (said - {WORDS[word][0]}) | {word}
            changed[role] = replace(changed[role], words=said)
            steps += [f"leave out :{word[1:]}"] * (word[0] == "-")
        changed |= {role: changed[role].in_unit(unit) for role, unit in each.units.items()}
    steps = [*dict.fromkeys(steps), *(each.remedy for each in found if each.remedy)]
    options = " ".join(
        choice.option() for choice in (*(c for each in found for c in each.recast), *changed.values())
    )
    return ", and ".join([*steps, f"give {options}"]) if options else ", and ".join(steps) + "."


def _unless(stated: object, statement: str) -> str:
    return "" if stated else statement


def _scaling(factors: list, errors: list | None = None) -> Callable[[Observed], Observed]:
    """Multiply the three components by these factors, and their errors by the same or by others."""
    factor, wider = (np.reshape(np.broadcast_arrays(*each), (3, -1)) for each in (factors, errors or factors))
    return lambda s: replace(
        s, motion=s.motion * factor, error=s.error * np.abs(wider), stretch=s.stretch * np.abs(factor)
    )


def _of_distances(stars: Observed, choices: Choices) -> Iterator[Misreading]:
    """A modulus taken for a distance in kpc, or the reverse."""
    if (choice := choices.get("distance") or choices.get("distance_modulus")) is None or choice.size != 1:
        return
    low, high = np.quantile(stars.distance, [0.02, 0.98])
    if choice.role == "distance_modulus":
        other, unit, stated, rarity = "distance", "kpc", ":mag", 2
        distance = np.maximum(modulus_from_distance(stars.distance), 0.1)
        blur = np.minimum(stars.blur * MODULUS_PER_LN_DISTANCE / distance, 1)
        cause = f"{choice} seems to be a distance in kpc, and not a modulus"
    elif low > MODULI[0] and high < MODULI[1]:
        other, unit, stated = "distance_modulus", "mag", ":kpc"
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
    """Of the line-of-sight velocity, or of both proper motions."""
    along, roles = len(columns) == 1, [choice.role for choice in columns]
    seem, show = " and ".join(map(str, columns)) + " seem" + "s" * along, "it shows" if along else "they show"

    def shifted(times: float, stars: Observed) -> Observed:
        solar = stars.basis @ sun.velocity
        solar[1:] /= KMS_PER_MASYR_KPC * stars.distance
        return replace(
            stars, motion=stars.motion + times * np.array([[along], [not along], [not along]]) * solar
        )

    topic, stated = f"frame of {roles[0]}", columns[0].words & {"gsr", "helio"}
    insist, twice = _unless(stated, ":helio"), f"{show} the Sun's motion twice over"
    if "gsr" in stated:
        cause = f"{seem} to be heliocentric already: with :gsr, {twice}"
        yield Misreading(topic, partial(shifted, 1), cause, "", words=dict.fromkeys(roles, "-gsr"))
        return
    cause = f"{seem} to be in the Galactic rest frame (GSR), and not heliocentric: {show} no solar reflex"
    rarity = -9 if any("gsr" in choice.name.lower() for choice in columns) and not stated else 0
    yield Misreading(topic, partial(shifted, -1), cause, insist, "", rarity, dict.fromkeys(roles, "gsr"))
    cause = f"{seem} to have been corrected for the Sun's motion with the wrong sign: {twice}"
    yield Misreading(topic, partial(shifted, 1), cause, insist, "give the heliocentric values", 4)
    if along:
        cause = f"{seem} to have the wrong sign: the stars ahead of the Sun recede"
        yield Misreading(
            topic, _scaling([-1, 1, 1]), cause, insist, "make it positive for a receding star", 2
        )


def _of_motions(pair: list[Choice], choices: Choices) -> Iterator[Misreading]:
    """Their order and their unit."""

    def swapped(stars: Observed) -> Observed:
        return replace(stars, motion=stars.motion[[0, 2, 1]], error=stars.error[[0, 2, 1]])

    seem, insist = f"{pair[0]} and {pair[1]} seem", _unless(pair[0].believed, ":mas/yr")
    yield Misreading("order", swapped, f"{seem} to be swapped", insist, "exchange them, and their errors", 2)
    if pair[0].size == 1:
        factor, unit = 1 / KMS_PER_MASYR_KPC, "km/s/kpc"
        cause = (
            f"{seem} to be in {unit}: they, or the distances, are 4.74 times too large for the Sun's motion"
        )
    elif pair[0].size == 1 / KMS_PER_MASYR_KPC:
        factor, unit = KMS_PER_MASYR_KPC, "mas/yr"
        cause = f"{seem} to be in {unit}: in km/s/kpc they show a fifth of the Sun's motion"
    else:
        return
    by, units = [1, factor, factor], {choice.role: unit for choice in pair}
    errors = [f"{role}_error" for role in units if choices[f"{role}_error"].index is not None]
    yield Misreading("unit", _scaling(by), cause, insist, units=units | dict.fromkeys(errors, unit))
    if errors and pair[0].size == 1:
        units = units | dict.fromkeys(errors, "mas/yr")
        yield Misreading("unit", _scaling(by, [1, 1, 1]), cause, insist, "", 3, units=units)


def _of_cosine(stars: Observed, motion: Choice, choices: Choices, cosine: Array) -> Iterator[Misreading]:
    word, error, power = NO_COSINE[motion.role], choices[f"{motion.role}_error"], cosine_power(stars, cosine)
    name, roles = f"cos({word.removeprefix('nocos')})", [motion.role, error.role]

    def by(factor: Array, error_too: bool) -> Callable[[Observed], Observed]:
        return _scaling([1, factor, 1], [1, factor if error_too else 1, 1])

    if word in motion.words:
        also = word in error.words and power > -0.5
        cause = f"{motion} seems to include {name} already: with :{word}, it is too small near the poles"
        yield Misreading(
            "cosine", by(1 / cosine, also), cause, "", words=dict.fromkeys(roles[: 1 + also], f"-{word}")
        )
        return
    also = error.index is not None and power < -0.5
    insist = _unless(WORDS[word][0] in motion.words, f":{WORDS[word][0]}")
    cause = f"{motion} seems to lack the cosine, {name}: it grows towards the poles"
    yield Misreading("cosine", by(cosine, also), cause, insist, words=dict.fromkeys(roles[: 1 + also], word))
    cause = f"{motion} seems to have been multiplied by the cosine, {name}, twice: Gaia's values include it"
    yield Misreading("cosine", by(1 / cosine, power > 0.5), cause, insist, f"divide it by {name}", 2)


def cosine_power(stars: Observed, cosine: Array) -> float:
    """The power of the cosine in the ratio of the two errors: 0 if both are right, -1 if one lacks it."""
    ratio = np.log(stars.error[1] / stars.error[2])
    x, y = np.log(cosine[np.isfinite(ratio)]), ratio[np.isfinite(ratio)]
    # Surveys' two errors are alike to 30% or so, which is what the added terms say of the intercept.
    design = np.stack([x, np.ones_like(x)])
    return float(np.linalg.solve(design @ design.T + np.diag([0.1, 1.0]), design @ y)[0])
