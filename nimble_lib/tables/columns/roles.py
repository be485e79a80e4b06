"""Which column plays which role, and in what unit."""

from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.tables.aliases import PHASE_SPACE, POSITIONS, ROLES, VELOCITIES, key, meaning
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.columns.choice import Choice, column_as
from nimble_lib.tables.columns.chooser import Chooser
from nimble_lib.tables.columns.lookalikes import FROM_PARALLAX

FRAMES = ((("ra", "dec"), ("pmra", "pmdec")), (("l", "b"), ("pml", "pmb")))
DISTANCES = ("distance_modulus", "distance", "phot_g_mean_mag")  # in order of preference
GAIAS_REACH = (500.0, 10_000.0)  # pc: where the median of its distances lies, however far the stars are
GAIAS_DISTANCE = "rests on Gaia's parallaxes, which fail beyond a few kpc"
# The columns that usually share a unit.
FAMILIES = (
    POSITIONS,
    VELOCITIES,
    ("distance", "distance_error"),
    ("pmra", "pmdec", "pmra_error", "pmdec_error"),
    ("pml", "pmb", "pml_error", "pmb_error"),
    ("radial_velocity", "radial_velocity_error"),
)


def names_given(columns: Mapping[str, str]) -> list[str]:
    """The column names in the user's choices, after checking the roles."""
    for role, text in columns.items():
        if role not in ROLES:
            close = get_close_matches(meaning(str(role))[0] or str(role), ROLES, 1)
            hint = f"Did you mean {close[0]}? " if close else ""
            raise InputError(f"There is no role {quoted(role)}. {hint}The roles are {', '.join(ROLES)}.")
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"The column for {role} needs a name, as in --column {role}=NAME.")
    names = [name for text in columns.values() for name in (text, text.rpartition(":")[0])]
    return names + [side for name in names if "," in name for side in name.split(",")]


def assign_roles(chooser: Chooser) -> dict[str, Choice]:
    """The columns of an error-free sample or of a sky catalogue, or a refusal that names what is missing."""
    given = set(chooser.given)
    velocities = any(map(chooser.has, ("pmra", "pml", "radial_velocity")))
    observed = velocities and (chooser.has("ra", "dec") or chooser.has("l", "b"))
    cartesian = sum(map(chooser.has, PHASE_SPACE))
    if given & set(PHASE_SPACE) or (given <= {"weight"} and cartesian >= 3 and not observed):
        required = list(PHASE_SPACE)
        optional = ["weight"]
    else:
        required, optional = _sky_roles(chooser)
    if lacking := [role for role in required if not chooser.has(role)]:
        raise InputError(_describe_lack(chooser, lacking))
    if unused := given - {*required, *optional}:
        raise InputError(
            f"--column names {', '.join(sorted(unused))}, which cannot be used together with "
            f"{', '.join(required)}. Leave out one or the other."
        )
    choices: dict[str, Choice] = {}
    for role in required + optional:
        found = chooser.candidates(role)
        if len(found) > 1:
            raise InputError(chooser.describe_options(found))
        for choice in found:
            same_column = [c.role for c in choices.values() if c.index == choice.index is not None]
            if same_column and not (role.endswith("_error") and same_column[0].endswith("_error")):
                raise InputError(f"Column {choice} is named as both {same_column[0]} and {role}. Name two.")
            choices[role] = choice
    return _share_units(choices)


def _sky_roles(chooser: Chooser) -> tuple[list[str], list[str]]:
    """The roles that a sky table must have, and those that it may have."""
    motions = chooser.best([(*pair, *(f"{role}_error" for role in pair)) for _, pair in FRAMES])
    # The position is sought first in the frame of the proper motions.
    frames = sorted(FRAMES, key=lambda frame: frame[1][0] != motions[0])
    distance = _distance_role(chooser)
    required = [*chooser.best([position for position, _ in frames]), distance]
    optional = []
    if distance != "phot_g_mean_mag":
        optional.append(f"{distance}_error")
    if "extinction" in chooser.given:
        if distance == "distance" or (distance == "distance_modulus" and distance not in chooser.given):
            raise InputError(
                f"An extinction is subtracted from magnitudes, but the distances come from {distance}, which "
                "is taken as free of dust. Leave out --column extinction, or name the magnitudes with "
                "--column phot_g_mean_mag=NAME. If a modulus still includes the dust, name it with --column "
                "distance_modulus=NAME."
            )
        optional.append("extinction")
    if not chooser.waived & {"pmra", "pmdec", "pml", "pmb"}:
        required += motions
        optional.append(f"{motions[0]}_{motions[1]}_corr")
    if "radial_velocity" not in chooser.waived:
        required += ["radial_velocity", "radial_velocity_error"]
    return required, optional


def _distance_role(chooser: Chooser) -> str:
    """The user's choice; or else the magnitude, if it is to be dereddened; or else one that has errors."""

    def merit(role: str) -> tuple[bool, bool, bool, bool]:
        named = bool({role, f"{role}_error"} & chooser.given.keys())
        dusty = role == "phot_g_mean_mag" and "extinction" in chooser.given
        sound = role != "distance" or not all(is_gaias_distance(chooser, c) for c in chooser.candidates(role))
        return named, dusty, sound, role != "phot_g_mean_mag" and chooser.has(f"{role}_error")

    return max((role for role in DISTANCES if chooser.has(role)), key=merit, default="distance")


def is_gaias_distance(chooser: Chooser, choice: Choice) -> bool:
    """VizieR calls Gaia's distance_gspphot Dist. It is in pc, stands beside Gmag, and has no e_Dist."""
    if FROM_PARALLAX.search(key(choice.name)):
        return True
    viziers = chooser.keys[choice.index or 0] == "dist" and "gmag" in chooser.keys
    if not viziers or "distance_error" in chooser.roles:
        return False
    if (values := chooser.values(replace(choice, unit=""))) is None:
        return False
    return bool(np.isnan(values).all() or GAIAS_REACH[0] < np.nanmedian(values) < GAIAS_REACH[1])


def possible_distances(chooser: Chooser) -> list[Choice]:
    """Every column that is, or looks like, a distance or a modulus."""
    roles = [role for role in ("distance", "distance_modulus") if role not in chooser.waived]
    return [choice for role in roles for choice in (*chooser.candidates(role), *chooser.lookalikes(role))]


def describe_unused_distances(chooser: Chooser) -> str:
    """For a table whose distances come from its magnitudes."""
    return " ".join(
        f"{choice} is not used: it {GAIAS_DISTANCE}."
        if is_gaias_distance(chooser, choice)
        else f"{choice} is not used: if it is the stars' own {choice.role}, give {choice.option()}."
        for choice in possible_distances(chooser)[:4]
    )


def _describe_lack(chooser: Chooser, lacking: list[str]) -> str:
    """A refusal that names the missing roles, the columns that might play them, and each way out."""
    names = [_describe_role(chooser, role, lacking) for role in lacking]
    advice = [f"The table lacks {', '.join(names)}."]
    advice.append(f"Name a column that was not recognised with --column {lacking[0]}=NAME.")
    if "distance" in lacking and chooser.other_bands:
        band = column_as("phot_g_mean_mag", chooser.table, chooser.other_bands[0])
        advice.append(
            f"{band} is taken for another band than Gaia's G. If the tracer's absolute magnitude and the "
            f"survey's limits are in that band, give {band.option()}."
        )
    advice += chooser.table.remarks
    if chooser.table.headerless:
        advice.append("It has no header, so its columns are numbered; only six are taken as x y z vx vy vz.")
    elif chooser.has(*PHASE_SPACE):
        advice.append(f"To fit x y z vx vy vz as free of errors, give {chooser.candidates('x')[0].option()}.")
    errors = [
        role for role in lacking if role.endswith("_error") and role.removesuffix("_error") not in lacking
    ]
    if errors:
        advice.append(f"If all stars have the same error, give it as --column {errors[0]}=NUMBER.")
    absent = [role for role in ("radial_velocity", "pmra", "pml") if role in lacking]
    if len(absent) == 1 and (absent == ["radial_velocity"] or {"pmdec", "pmb"} & set(lacking)):
        advice.append(f"If no star has one, give --column {absent[0]}=none.")
    return " ".join([*advice, chooser.listing()])


def _describe_role(chooser: Chooser, role: str, lacking: list[str]) -> str:
    name = role
    if role == "distance":
        name = "distance (or distance_modulus, or phot_g_mean_mag)"
    elif role == "dec" and "ra" in lacking:
        name = "dec (or l and b)"
    likely = possible_distances(chooser) if role == "distance" else chooser.lookalikes(role)
    sound = [str(choice) for choice in likely if not is_gaias_distance(chooser, choice)]
    return f"{name} (perhaps {' or '.join(sound[:3])})" if sound else name


def _share_units(choices: dict[str, Choice]) -> dict[str, Choice]:
    """A column that states no unit takes that of its own value, or else of the first value in its family."""
    for family in FAMILIES:
        members = [choices[role] for role in family if role in choices and choices[role].index is not None]
        for member in members:
            own_value = [choices[role] for role in family if f"{role}_error" == member.role]
            donors = [c for c in own_value + members if c.unit and not c.role.endswith("_error")]
            if donors and not member.unit:
                choices[member.role] = replace(
                    member, unit=donors[0].unit, unit_source=f"as for {donors[0].role}"
                )
    return choices
