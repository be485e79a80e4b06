"""After the reading: hold a table to the selection that the user states, for a fit that counts its stars."""

import numpy as np

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.survey.selection import Survey
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.columns.draft import Draft
from nimble_lib.tables.columns.roles import DISTANCES

ROUNDING = 0.01  # degrees and magnitudes: a star this near a survey's edge counts as inside


def impose_selection(draft: Draft, survey: Survey | None) -> None:
    """Drop the stars outside a survey, and refuse a cut on position. No survey means a complete sample."""
    stated = "--complete says that there is no selection"
    remedy = (
        "Either fit with --method df or --density, which need no selection; or leave the cut out, and state "
        "it in --survey FILE.toml, under [footprint] or [magnitudes]."
    )
    if isinstance(draft.stars, Particles):
        stated = "x y z vx vy vz are taken as complete"
        remedy = "Keep one whole range of r_gc, or fit with --method df, which needs no complete sample."
    elif survey is not None:
        stated = "the selection in --survey does not include it"
        _drop_unselected(draft, draft.stars, survey)
    for cut in (cut for cut in draft.cuts if np.any(cut.fails & draft.usable)):
        start = f"--where {quoted(cut.text)}"
        if "position" in cut.kinds:
            raise InputError(
                f"{start} is a cut on position ({cut.kinds['position']}), but {stated}, so the density and "
                f"the mass would be wrong. {remedy}"
            )
        if "uneven" in cut.kinds:
            message = (
                f"{start} removes stars unevenly ({cut.kinds['uneven']}), but {stated}. A cut on the stars' "
                "nature, such as their type, does no harm. One on their position, or on how well they were "
                "measured, biases the density and the mass."
            )
            draft.warn("uneven_cut", message, remedy)


def _drop_unselected(draft: Draft, stars: Catalogue, survey: Survey) -> None:
    total, off_sky, earlier = draft.keep.sum(), draft.usable.copy(), [*map(str, draft.findings)]
    for along, across in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)):
        l, b = stars.l[off_sky], stars.b[off_sky]
        nudged = (l + along * ROUNDING / np.cos(np.radians(b))) % 360, np.clip(b + across * ROUNDING, -90, 90)
        off_sky[off_sky] = ~survey.covers(*nudged)
    unseen = np.all(
        [survey.detection(stars.distance_modulus + step) == 0 for step in (-ROUNDING, 0, ROUNDING)], 0
    )
    for outside, what, section, names in (
        (off_sky, "footprint", "footprint", draft.names("ra", "dec", "l", "b")),
        (unseen, "magnitude limits", "magnitudes", draft.names(*DISTANCES)),
    ):
        if count := draft.drop(outside, f"outside the survey's {what}"):
            message = (
                f"By {names}, {count:,} of {total:,} stars lie outside the survey's {what}, and are left out."
            )
            remedy = (
                f"If the survey did observe them, correct [{section}] in --survey FILE.toml; if its "
                "selection is unknown, add --method df or --density."
            )
            if draft.keep.sum() < 0.2 * total:
                lack = f"The table lacks stars within the stated selection: {draft.keep.sum():,} remain."
                raise InputError(" ".join([lack, message, remedy, *earlier]))
            draft.warn("outside_selection", message, remedy, rows=count)
