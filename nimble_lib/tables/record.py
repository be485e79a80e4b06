"""What the reader did to a table, as a fit records it for its methods paragraph."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nimble_lib.core.data import Catalogue
from nimble_lib.tables.columns.choice import NO_COSINE
from nimble_lib.tables.columns.stars import ASSUMED_DISTANCE_ERROR, Draft


def describe_reading(draft: Draft) -> dict[str, Any]:
    """For the record of a fit: the rows that were lost, and what was done to the values."""
    stars = draft.stars
    record: dict[str, Any] = {
        "rows": len(draft.keep),
        "cut": int(np.sum(~draft.wanted)),
        "dropped": [drop.partition(" (the first")[0] for drop in draft.drops],
        "changes": [],
    }
    if isinstance(stars, Catalogue):
        record["no_proper_motion"] = int(np.isnan(stars.pml[draft.keep]).sum())
        record["no_line_of_sight"] = int(np.isnan(stars.radial_velocity[draft.keep]).sum())
        record["changes"] = list(_changes(draft))
    return record


def _changes(draft: Draft) -> Iterator[str]:
    choices = draft.choices
    survey = draft.survey
    if "phot_g_mean_mag" in choices:
        yield f"Distances follow from an absolute magnitude of {survey.absolute_magnitude:g}."
    if "extinction" in choices:
        typical = np.median(draft.values["extinction"][draft.keep])
        yield f"An extinction was subtracted from the magnitudes, with a median of {typical:.2f} mag."
    if not choices.keys() & {"distance_error", "distance_modulus_error"}:
        if survey.scatter is None:
            yield f"The table gives no distance errors, and {ASSUMED_DISTANCE_ERROR:.0%} was assumed."
        else:
            yield f"Each distance modulus was given an error of {survey.scatter:g} mag."
    for role, choice in choices.items():
        if choice.index is None and role != "extinction":
            amount = f"{choice.constant:g} {choice.unit}".strip()
            yield f"Every row was given the same {role}, of {amount}."
        if "gsr" in choice.words:
            yield f"The quantity {role} was converted from the Galactic rest frame to the Sun's."
        if choice.words & set(NO_COSINE.values()):
            yield f"The quantity {role} was multiplied by the cosine of the latitude."
    if draft.chooser.releases.note:
        yield draft.chooser.releases.note.partition(":")[0] + "."
