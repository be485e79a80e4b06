"""Mistakes in x y z vx vy vz: the units, the centre, and coordinates that are not Cartesian.

Nothing here assumes the Milky Way's size or speed, so a dwarf galaxy's particles pass.
"""

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import GYR_PER_TIME_UNIT, Array
from nimble_lib.tables.aliases import MEASURED, PHASE_SPACE, POSITIONS, VELOCITIES, error_keys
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
    if len(points) < FEWEST:
        return
    six = np.hstack([points.position, points.velocity])
    for role, column in zip(PHASE_SPACE, six.T, strict=True):
        if np.mean(column == 0) >= 0.5:
            raise InputError(
                f"Column {draft.choices[role]} is taken as {role}, but most of it is exactly zero. An "
                "error-free fit needs all of x y z vx vy vz. If some are unknown, give sky observables."
            )
    _check_cartesian(draft, six, _has_stated_unit(draft, POSITIONS))
    radius = float(np.median(np.linalg.norm(points.position, axis=1)))
    speed = float(np.median(np.linalg.norm(points.velocity, axis=1)))
    offset = float(np.linalg.norm(np.median(points.position, axis=0)))
    drift = float(np.linalg.norm(np.median(points.velocity, axis=0)))
    if offset > 0.9 * radius:
        raise InputError(
            f"The points do not surround the origin: their middle lies {offset:.3g} kpc from it, and their "
            f"median radius is {radius:.3g} kpc. Subtract the galaxy's centre from x y z. If the columns "
            "are sky observables, name them in a header or with --column ROLE=NAME."
        )
    _check_units(draft, radius, speed)
    tolerance = 0.3 + 4 / np.sqrt(len(points))  # the second term is the noise of a median
    if offset > tolerance * radius:
        message = f"The middle of the sample lies {offset:.3g} kpc from the origin."
        remedy = "Subtract the galaxy's centre from x y z. For a part of the sky, give sky observables."
        draft.warn("off_centre", message, remedy, "cause", offset=offset)
    if drift > tolerance * speed:
        message = f"The sample as a whole moves at {drift:.3g} km/s, which adds to the mass."
        remedy = (
            "If vx vy vz are relative to the Sun or to a simulation's box, subtract the galaxy's velocity."
        )
        draft.warn("bulk_velocity", message, remedy, "cause", speed=drift)


def _has_stated_unit(draft: Draft, roles: tuple[str, ...]) -> bool:
    return any(draft.choices[role].believed for role in roles)


def _check_units(draft: Draft, radius: float, speed: float) -> None:
    """Judge the units by the median radius, the median speed, and the crossing time that they give."""
    x = draft.choices["x"]
    vx = draft.choices["vx"]
    speed_stated = _has_stated_unit(draft, VELOCITIES)
    suspicions = Suspicions(draft.choices)
    if speed > 5000 and not speed_stated:
        suspicions.add(VELOCITIES, "m/s" if speed < 3e6 else "cm/s", f"the median speed is {speed:.3g} km/s")
    corrected = speed * suspicions.factor("vx")
    crossing = GYR_PER_TIME_UNIT * radius / corrected
    in_kpc_per_myr = speed < 0.4 and crossing > LONGEST_CROSSING  # 0.4 kpc/Myr is 400 km/s
    if speed < SLOWEST and radius > 0.05 and not in_kpc_per_myr and not speed_stated:
        raise InputError(
            f"The table seems to be in code units, such as galpy's natural units or G = M = 1: its median "
            f"radius is {radius:.3g} and its median speed {speed:.3g}, too slow for any galaxy in km/s. "
            "State the units of length and of speed after the colon, even if they are kpc and km/s. For "
            f"galpy's defaults, give {x.option('8kpc')} {vx.option('220km/s')}"
        )
    if radius < 0.2 and speed > 60 and not x.unit:
        message = (
            f"Half the points lie within {radius:.3g} kpc, and yet they move as fast as a large galaxy's."
        )
        draft.warn("length_unit", message, f"If the positions are in Mpc, give {x.option('Mpc')}")
    if vx.unit[:1].isdigit() and not x.unit:
        message = f"The speeds are in units of {vx.unit}, but the positions are taken to be in kpc."
        remedy = f"The mass is proportional to their unit. State it, as in {x.option('UNIT')}."
        draft.warn("length_unit", message, remedy)
    if crossing > LONGEST_CROSSING and not _has_stated_unit(draft, POSITIONS):
        evidence = f"at {corrected:.3g} km/s, crossing {radius:.3g} kpc takes {crossing:.3g} Gyr"
        if in_kpc_per_myr and len(suspicions.open(*VELOCITIES)) == 3:
            suspicions.add(VELOCITIES, "kpc/Myr", evidence)
        else:
            suspicions.add(POSITIONS, "pc", evidence)
    suspicions.refuse()


def check_unused_errors(draft: Draft, points: Particles) -> None:
    """Errors beside x y z vx vy vz suggest that these were made from noisy measurements."""
    chooser = draft.chooser
    used = [chooser.keys[draft.choices[role].index or 0] for role in PHASE_SPACE]
    of_phase_space = {name for stem in used for name in error_keys(stem)}
    errors = {index for index, role in enumerate(chooser.roles) if role.endswith("_error")}
    errors |= {index for index, name in enumerate(chooser.keys) if name in of_phase_space}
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
    options = _angle_options(draft, points) or "--column ROLE=NAME for each that was not recognised."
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
    low = values.min()
    high = values.max()
    return any(
        start - 1e-3 <= low < start + turn / 4 and start + 3 * turn / 4 < high <= start + turn + 1e-3
        for turn in (2 * np.pi, 360)
        for start in (0, -turn / 2)
    )


def _check_cartesian(draft: Draft, six: Array, unit_stated: bool) -> None:
    """Cartesian columns take both signs, and have no edge at a full turn."""
    names = [draft.choices[role] for role in PHASE_SPACE]
    headerless = draft.chooser.table.headerless
    positive = [k for k in range(3) if six[:, k].min() >= 0]
    turning = [k for k in range(6) if _is_angle(six[:, k])]
    pairs = [(names[radius], names[angle]) for radius in positive for angle in turning if angle != radius]
    in_a_box = len(positive) == 3 and six[:, :3].max(axis=0).min() > 180  # it is told of its centre instead
    if pairs and not in_a_box:
        radius, angle = pairs[0]
        reason = ", since there is no header" if headerless else ""
        cause = (
            f"The columns are taken as x y z vx vy vz{reason}, but they seem to be cylindrical or spherical: "
            f"{radius} is never negative, like a radius, and {angle} spans one turn, like an angle. galpy's "
            "orbits are R vR vT z vz phi."
        )
        remedy = "Convert them to Cartesian ones or, if they are sky observables, name them in a header."
        if not unit_stated:
            raise InputError(f"{cause} {remedy} If they are Cartesian, state the unit of x after a colon.")
        draft.warn("not_cartesian", cause, remedy, "mistake")
    elif headerless and not unit_stated:
        spread = np.subtract(*np.quantile(six, [0.8, 0.2], axis=0))
        if np.ptp(np.log(spread[:2])) > np.log(4) or np.ptp(np.log(spread[3:])) > np.log(5):
            message = (
                "The table has no header, so its columns are taken as x y z vx vy vz, but their spreads of "
                f"{', '.join(f'{value:.3g}' for value in spread)} do not suit that order."
            )
            remedy = "Name them in a header. If they are cylindrical, convert them."
            draft.warn("column_order", message, remedy)
