"""Mistakes in x y z vx vy vz: the units, the centre, and coordinates that are not Cartesian.

Nothing here assumes the Milky Way's size or speed, so a dwarf galaxy's particles pass.
"""

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import GYR_PER_TIME_UNIT, Array
from nimble_lib.tables.aliases import MEASURED, PHASE_SPACE, error_keys
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.checks.units import Suspicions
from nimble_lib.tables.columns.choice import Choice, column_as
from nimble_lib.tables.columns.stars import Draft
from nimble_lib.tables.cuts.where import derived_positions

FEWEST = 20  # points, to judge a sample by
MOST_COMPARED = 30  # columns of unknown meaning, in the search for the sky position
SAME_DIRECTION = 2.0  # degrees: the table's own Sun may differ a little from ours
LONGEST_CROSSING = 10.0  # Gyr: a system slower than this has had no time to settle
SLOWEST = 2.0  # km/s: the stars of the faintest dwarf galaxy move faster, and code units give about 1


def check_phase_space(draft: Draft, points: Particles) -> None:
    """Refuse an error-free sample in the wrong units or far off its centre, and warn of milder cases."""
    choices, position, velocity = draft.choices, points.position, points.velocity
    if len(points) < FEWEST:
        return
    for role, column in zip(PHASE_SPACE, [*position.T, *velocity.T], strict=True):
        if np.mean(column == 0) >= 0.5:
            raise InputError(
                f"Column {choices[role]} is taken as {role}, but most of it is exactly zero. An "
                "error-free fit needs all of x y z vx vy vz. If some are unknown, give sky observables."
            )
    stated = [any(choices[role].believed for role in roles) for roles in (PHASE_SPACE[:3], PHASE_SPACE[3:])]
    _check_cartesian(draft, np.hstack([position, velocity]), stated[0])
    radius, speed = (float(np.median(np.linalg.norm(vector, axis=1))) for vector in (position, velocity))
    offset, drift = (float(np.linalg.norm(np.median(vector, axis=0))) for vector in (position, velocity))
    if offset > 0.9 * radius:
        raise InputError(
            f"The points do not surround the origin: their middle lies {offset:.3g} kpc from it, and their "
            f"median radius is {radius:.3g} kpc. Subtract the galaxy's centre from x y z. If the columns "
            "are sky observables, name them in a header or with --column ROLE=NAME."
        )
    suspicions = Suspicions(choices)
    if speed > 5000 and not stated[1]:
        unit = "m/s" if speed < 3e6 else "cm/s"
        suspicions.add(PHASE_SPACE[3:], unit, f"the median speed is {speed:.3g} km/s")
    corrected = speed * suspicions.factor("vx")
    crossing = GYR_PER_TIME_UNIT * radius / corrected
    per_myr = speed < 0.4 and crossing > LONGEST_CROSSING  # which is up to 400 km/s
    if speed < SLOWEST and radius > 0.05 and not per_myr and not stated[1]:
        raise InputError(
            f"The table seems to be in code units, such as galpy's natural units or G = M = 1: its median "
            f"radius is {radius:.3g} and its median speed {speed:.3g}, too slow for any galaxy in km/s. "
            "State the units of length and of speed after the colon, even if they are kpc and km/s. For "
            f"galpy's defaults, give {choices['x'].option('8kpc')} {choices['vx'].option('220km/s')}"
        )
    if radius < 0.2 and speed > 60 and not choices["x"].unit:
        message = (
            f"Half the points lie within {radius:.3g} kpc, and yet they move as fast as a large galaxy's."
        )
        draft.warn("length_unit", message, f"If the positions are in Mpc, give {choices['x'].option('Mpc')}")
    if choices["vx"].unit[:1].isdigit() and not choices["x"].unit:
        message = (
            f"The speeds are in units of {choices['vx'].unit}, but the positions are taken to be in kpc."
        )
        remedy = f"The mass is proportional to their unit. State it, as in {choices['x'].option('UNIT')}."
        draft.warn("length_unit", message, remedy)
    if crossing > LONGEST_CROSSING and not stated[0]:
        evidence = f"at {corrected:.3g} km/s, crossing {radius:.3g} kpc takes {crossing:.3g} Gyr"
        if per_myr and len(suspicions.open(*PHASE_SPACE[3:])) == 3:
            suspicions.add(PHASE_SPACE[3:], "kpc/Myr", evidence)
        else:
            suspicions.add(PHASE_SPACE[:3], "pc", evidence)
    suspicions.refuse()
    chance = 4 / np.sqrt(len(position))  # of a median, in units of the median size
    if offset > (0.3 + chance) * radius:
        message = f"The middle of the sample lies {offset:.3g} kpc from the origin."
        remedy = "Subtract the galaxy's centre from x y z. For a part of the sky, give sky observables."
        draft.warn("off_centre", message, remedy, "cause", offset=offset)
    if drift > (0.3 + chance) * speed:
        message = f"The sample as a whole moves at {drift:.3g} km/s, which adds to the mass."
        remedy = (
            "If vx vy vz are relative to the Sun or to a simulation's box, subtract the galaxy's velocity."
        )
        draft.warn("bulk_velocity", message, remedy, "cause", speed=drift)


def check_unused_errors(draft: Draft, points: Particles) -> None:
    """Errors beside x y z vx vy vz mean that these were made from noisy measurements."""
    chooser = draft.chooser
    used = [chooser.keys[draft.choices[role].index or 0] for role in PHASE_SPACE]
    of_phase_space = {name for stem in used for name in error_keys(stem)}
    errors = {index for index, role in enumerate(chooser.roles) if role.endswith("_error")} | {
        index for index, name in enumerate(chooser.keys) if name in of_phase_space
    }
    errors |= {choice.index or 0 for role in MEASURED for choice in chooser.lookalikes(f"{role}_error")}
    if not errors:
        return
    listed = ", ".join(quoted(chooser.names[index]) for index in sorted(errors)[:6])
    if any(draft.choices[role].named for role in PHASE_SPACE):
        draft.report.append(f"  The points are taken as exact, so these errors are not used: {listed}.")
        return
    message = (
        f"x y z vx vy vz are taken as exact and complete, but the table has errors, which are not used: "
        f"{listed}. If the points were made from those measurements, the mass is wrong."
    )
    options = _angle_options(draft, points) or "--column ROLE=NAME for each that was not recognised"
    remedy = (
        f"If the points are exact, confirm it with {draft.choices['x'].option()}. Otherwise fit the sky "
        f"observables, with {options}"
    )
    draft.warn("unused_errors", message, remedy, "mistake")


def _angle_options(draft: Draft, points: Particles) -> str:
    """The options that name the columns, if any, which hold the points' directions from the Sun."""
    chooser = draft.chooser
    derived = derived_positions(points, draft.survey.sun)
    unknown = [index for index, role in enumerate(chooser.roles) if not role][:MOST_COMPARED]

    def holds(choice: Choice) -> bool:
        values = chooser.values(choice)
        if values is None or len(values) != len(points):
            return False
        gap = np.abs((values - derived[choice.role] + 180) % 360 - 180)
        return bool(np.mean(gap < SAME_DIRECTION) > 0.5)

    for pair in (("ra", "dec"), ("l", "b")):
        found = [
            next(filter(holds, (column_as(role, chooser.table, k) for k in unknown)), None) for role in pair
        ]
        if all(found):
            return " ".join(choice.option() for choice in found if choice)
    return ""


def _is_angle(values: Array) -> bool:
    """Whether these fill a full turn, in radians or degrees, and stop there."""
    low, high = values.min(), values.max()
    return any(
        start - 1e-3 <= low < start + turn / 4 and start + 3 * turn / 4 < high <= start + turn + 1e-3
        for turn in (2 * np.pi, 360)
        for start in (0, -turn / 2)
    )


def _check_cartesian(draft: Draft, six: Array, stated: bool) -> None:
    """Cartesian columns take both signs, and have no edge at a full turn."""
    names, headerless = [draft.choices[role] for role in PHASE_SPACE], draft.chooser.table.headerless
    positive = [k for k in range(3) if six[:, k].min() >= 0]
    turns = [k for k in range(6) if _is_angle(six[:, k])]
    pairs = [(k, j) for k in positive for j in turns if j != k]
    # A simulation's box has three positive columns, and is told of its centre instead.
    if pairs and (len(positive) < 3 or six[:, :3].max(axis=0).min() <= 180):
        cause = (
            f"The columns are taken as x y z vx vy vz{', since there is no header' * headerless}, but they "
            f"seem to be cylindrical or spherical: {names[pairs[0][0]]} is never negative, like a radius, "
            f"and {names[pairs[0][1]]} spans one turn, like an angle. galpy's orbits are R vR vT z vz phi."
        )
        remedy = "Convert them to Cartesian ones or, if they are sky observables, name them in a header."
        if not stated:
            raise InputError(f"{cause} {remedy} If they are Cartesian, state the unit of x after a colon.")
        draft.warn("not_cartesian", cause, remedy, "mistake")
    elif headerless and not stated:
        spread = np.subtract(*np.quantile(six, [0.8, 0.2], axis=0))
        if np.ptp(np.log(spread[:2])) > np.log(4) or np.ptp(np.log(spread[3:])) > np.log(5):
            message = (
                "The table has no header, so its columns are taken as x y z vx vy vz, but their spreads of "
                f"{', '.join(f'{value:.3g}' for value in spread)} do not suit that order."
            )
            draft.warn(
                "column_order", message, "Name them in a header. If they are cylindrical, convert them."
            )
