"""The surveys' own marks of bad rows, which known_surveys.py lists."""

import shlex

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.tables.aliases import key
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.columns.draft import Draft
from nimble_lib.tables.cuts.conditions import parse_condition
from nimble_lib.tables.cuts.where import Cells
from nimble_lib.tables.known_surveys import FLAGS


def check_flags(draft: Draft, cells: Cells) -> None:
    """Warn of each flag that marks rows which the user's cuts have left in."""
    rules = {key(flag): (flag, *rest) for flag, rest in FLAGS.items()}
    for name, known in zip(draft.chooser.names, draft.chooser.keys, strict=True):
        if known not in rules:
            continue
        flag, survey, rule, fault = rules[known]
        spelt = name if name.replace(".", "_").isidentifier() else f"`{name}`"
        rule = spelt + rule.removeprefix(flag)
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
