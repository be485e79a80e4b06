"""Dust in the magnitudes from which distances are taken."""

import re
from dataclasses import replace

from nimble_lib.core.errors import InputError
from nimble_lib.tables.aliases import key
from nimble_lib.tables.cells import quoted
from nimble_lib.tables.columns.choice import Choice
from nimble_lib.tables.columns.lookalikes import (
    DEREDDENED,
    g_band,
    is_extinction_in_other_g,
    is_reddening,
    words,
)
from nimble_lib.tables.columns.stars import Draft

# Gaia's A_G for each magnitude of another measure of dust. They are rough, and depend on the star's colour.
G_PER_REDDENING = 2.7  # E(B − V)
G_PER_COLOUR_EXCESS = 2.0  # E(BP − RP)
G_PER_VISUAL = 0.87  # A_V
G_PER_SLOAN_G = 0.8  # A_g, which is 3.3 E(B − V) for SDSS (Schlafly & Finkbeiner 2011)


def check_dust(draft: Draft, magnitude: Choice, spare: list[Choice]) -> None:
    """Warn of dust that is left in, or taken out wrongly. `spare` are unused columns that look like dust."""
    dereddened = [name for name in draft.chooser.names if _is_dereddened_g(key(name))]
    in_gaias_band = g_band(draft.chooser.bare[magnitude.index or 0], draft.chooser.bare) != "other"
    if "extinction" in draft.choices:
        _check_extinction(draft, magnitude, in_gaias_band, magnitude.name in dereddened)
        return
    draft.report.append(f"  {magnitude} is taken as dereddened; if not, give --column extinction=NAME.")
    if magnitude.name in dereddened or "extinction" in draft.chooser.waived:
        return
    if dereddened:
        found = f"{quoted(dereddened[0])} looks like the dereddened magnitude"
        option = replace(magnitude, name=dereddened[0]).option()
    elif spare:
        dust = sorted(spare, key=lambda choice: (_dust_factor(choice) is None, _dust_factor(choice) != 1))
        found = f"{' and '.join(map(str, dust[:4]))} looks like dust"
        own_band = [choice for choice in dust if is_extinction_in_other_g(choice.name) and not in_gaias_band]
        option = own_band[0].option() if own_band else _dust_option(dust[0])
    else:
        return
    message = f"{found}, but is not used. Left in {magnitude}, 0.1 mag of dust puts the stars 5% too far."
    draft.warn("dust", message, f"Give {option}. If there is none, confirm it with --column extinction=none.")


def _check_extinction(draft: Draft, magnitude: Choice, in_gaias_band: bool, dereddened: bool) -> None:
    """The column that the user subtracts. A stated unit says that its size has been thought about."""
    extinction = draft.choices["extinction"]
    if is_reddening(extinction.name) and not extinction.believed:
        raise InputError(
            f"Column {extinction} is a reddening, and not an extinction. State how many magnitudes of "
            f"extinction one unit of it makes. For Gaia's G, give {_dust_option(extinction)}"
        )
    if is_extinction_in_other_g(extinction.name) and in_gaias_band and not extinction.believed:
        message = (
            f"{extinction} is subtracted whole from {magnitude}, but a column of that name is seldom in "
            "Gaia's band. In the g band of SDSS and similar surveys, the extinction is a quarter larger."
        )
        remedy = (
            f"Give {_dust_option(extinction)}. If it is Gaia's, confirm it with {extinction.option('mag')}."
        )
        draft.warn("dust", message, remedy)
    if dereddened:
        message = f"{magnitude} looks dereddened, and yet {extinction} is subtracted from it."
        draft.warn("dust", message, "If it is, give --column extinction=none.")


def _is_dereddened_g(name: str) -> bool:
    rest = DEREDDENED.sub("", name.replace("dereddened", "dered"))
    return rest != name and rest in ("g", "gmag", "magg", "photg", "photgmeanmag", "gaiag", "mag")


def _dust_factor(dust: Choice) -> float | None:
    """Roughly, the extinction in Gaia's G for one unit of this column; None for a band far from G."""
    name = dust.name.rpartition(".")[2]
    if is_reddening(name):
        return G_PER_COLOUR_EXCESS if "bp" in key(name) else G_PER_REDDENING
    if is_extinction_in_other_g(name):
        return G_PER_SLOAN_G
    band = re.search(r"^a ?(zero|ks|[a-z0])(mag|ext)?\b|\b([a-z0])\b", words(name))
    letter = (band[1] or band[3]) if band else "g"
    return {"g": 1.0, "v": G_PER_VISUAL, "0": G_PER_VISUAL, "zero": G_PER_VISUAL}.get(letter)


def _dust_option(dust: Choice) -> str:
    factor = _dust_factor(dust)
    if factor is None:
        return f"{dust.option('FACTORmag')}, with the factor that turns it into the magnitudes' band"
    return dust.option("" if factor == 1 else f"{factor:g}mag")
