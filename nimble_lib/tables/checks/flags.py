"""The surveys' own marks of bad rows, which known_surveys.py lists."""

import shlex

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.tables.aliases import key, without_release
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.columns.stars import Draft
from nimble_lib.tables.cuts.conditions import parse_condition
from nimble_lib.tables.cuts.where import Cells
from nimble_lib.tables.known_surveys import SURVEYS, Flag

SUBJECT_ROLES = {
    "motion": {"pmra", "pml"},
    "velocity": {"radial_velocity"},
    "magnitude": {"phot_g_mean_mag"},
    "distance": {"distance", "distance_modulus"},
}
ANY_SURVEYS_VELOCITY = {"radialvelocity", "rv"}  # these names do not tell whose velocity it is


def check_flags(draft: Draft, cells: Cells) -> None:
    """Warn of each flag that marks rows which the user's cuts have left in, if the fit would suffer."""
    for index, (survey, flag) in draft.chooser.flags.items():
        if not _concerns_the_fit(draft, index, survey, flag):
            continue
        name = draft.chooser.names[index]
        spelt = name if name.replace(".", "_").isidentifier() else f"`{name}`"
        rule = f"{spelt} {flag.rule.partition(' ')[2]}"
        try:
            holds = cells.verdict(parse_condition(rule)[0])[draft.wanted]
        except InputError:  # another kind of column under that name
            continue
        count = np.sum(holds == 0)
        if not count:
            continue
        if np.isnan(holds).any():
            rule += f" or missing({spelt})"
        option = shlex.quote(rule) if set(rule) & set('`$"\\!') else f'"{rule}"'
        message = (
            f"{survey}'s flag {quoted(name)} marks {count:,} of {len(holds):,} rows as having {flag.fault}."
        )
        advice = ["They are fitted as they stand.", flag.cure, f"To leave them out, give --where {option}"]
        remedy = " ".join(filter(None, advice))
        draft.warn("quality_flag", message, remedy, rows=count, share=count / len(holds))


def _concerns_the_fit(draft: Draft, index: int, survey: str, flag: Flag) -> bool:
    """Whether the fit uses the measurement that this flag judges."""
    if flag.subject == "star":
        return True
    if not SUBJECT_ROLES[flag.subject] & draft.choices.keys():
        return False
    if flag.subject == "motion":
        return index not in draft.chooser.releases.passed_over
    if flag.subject == "velocity":
        return _judges_the_velocity(draft, index, survey, flag)
    return True


def _judges_the_velocity(draft: Draft, index: int, survey: str, flag: Flag) -> bool:
    """Whether the velocity in use may be the survey's own, by the names in the table."""
    chooser = draft.chooser
    velocity = draft.choices["radial_velocity"].index or 0
    used = chooser.keys[velocity]
    if flag.only_for:
        return used in map(key, flag.only_for.split())
    own = set(map(key, SURVEYS[survey].velocities.split()))
    own_columns = [k for k, name in enumerate(chooser.keys) if own & {name, *without_release(name)}]
    parts = chooser.table.parts
    beside_flag = [k for k in own_columns if parts.get(k) == parts.get(index)]
    if velocity in (beside_flag or own_columns):
        return True
    if own_columns:  # a corrected copy, such as VRAD_CORRECTED, has the same faults
        return used not in own and used.startswith(tuple(own - ANY_SURVEYS_VELOCITY))
    known = {key(name) for other in SURVEYS.values() for name in other.velocities.split()}
    return not used.startswith(tuple(known - ANY_SURVEYS_VELOCITY))
