"""The surveys' own marks of bad rows, which known_surveys.py lists."""

import shlex

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.columns.stars import Draft
from nimble_lib.tables.cuts.conditions import parse_condition
from nimble_lib.tables.cuts.where import Cells


def check_flags(draft: Draft, cells: Cells) -> None:
    """Warn of each flag that marks rows which the user's cuts have left in."""
    for index, (survey, test, fault) in draft.chooser.flags.items():
        name = draft.chooser.names[index]
        spelt = name if name.replace(".", "_").isidentifier() else f"`{name}`"
        rule = f"{spelt} {test}"
        try:
            holds = cells.verdict(parse_condition(rule)[0])[draft.wanted]
        except InputError:  # another kind of column under that name
            continue
        if count := np.sum(holds == 0):
            rule += f" or missing({spelt})" * bool(np.isnan(holds).any())
            option = shlex.quote(rule) if set(rule) & set('`$"\\!') else f'"{rule}"'
            message = (
                f"{survey}'s flag {quoted(name)} marks {count:,} of {len(holds):,} rows as having {fault}."
            )
            remedy = f"They are fitted as they stand. To leave them out, give --where {option}"
            draft.warn("quality_flag", message, remedy, rows=count, share=count / len(holds))
