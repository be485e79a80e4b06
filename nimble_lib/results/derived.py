"""The step "derive": what must be said of the numbers that are quoted from a finished fit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from nimble_lib.core.calibration import SUN, SUN_ERROR
from nimble_lib.core.data import half_band
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import Sun
from nimble_lib.core.mass_models import radius_200
from nimble_lib.results.fit_file import FitRecord

DERIVED_CODES = ("m200_differs", "sun_moved")  # a joint fit finds these anew, in place of its tables' own
NOTABLE_SHIFT = 5.0  # km/s: a change in the Sun's V of this size moves a rotation curve's mass by 4%
SIGNIFICANT_SHIFT = 3.0  # σ

Record = TypeVar("Record", bound=FitRecord)


def derive(result: Record) -> Record:
    """The result with those findings added. M200 is not computed here unless the profile could reach R200."""
    found = (*_m200_against_profile(result), *_sun_against_given(result))
    return replace(result, findings=(*result.findings, *found)) if found else result


def _m200_against_profile(result: FitRecord) -> Iterator[Finding]:
    """Where the data reach R200, the form's M200 must agree with the profile."""
    profile = result.profile
    outer = min(profile.constrained[1], profile.radius[-1])
    could_reach = outer > radius_200(np.median(profile.mass_at(outer))) / 1.5
    halo = result.halo if could_reach else None
    if halo is None or halo.failure:
        return
    m200 = float(np.median(halo.draws["m200"]))
    r200 = float(radius_200(m200))
    if r200 <= outer:
        draws = profile.mass_at(r200)
        mass = float(np.median(draws))
        error = float(np.hypot(half_band(draws), np.nan_to_num(profile.systematic_at(r200))))
        where = f"within that R200 of {r200:.3g} kpc"
    elif halo.own_m200 is not None:
        mass, error = halo.own_m200
        where = f"within its own R200 of {radius_200(mass):.3g} kpc"
    else:
        return
    # The two come from the same stars and share much of their error, so the errors are not added.
    m200_error = float(np.hypot(half_band(halo.draws["m200"]), halo.systematic.get("m200", 0.0)))
    if abs(mass - m200) > max(error, m200_error):
        yield Finding(
            "m200_differs",
            f"M200 is {m200:.3g} +- {m200_error:.2g} Msun for {halo.model}, but the profile itself has "
            f"{mass:.3g} +- {error:.2g} Msun {where}. The form follows the radii where the mass is best "
            "known, and the outer profile has another shape.",
            "Quote both. Try another --halo, check --baryons, and check the outermost tracers, which may "
            "be far from equilibrium.",
            numbers={"m200": m200, "m200_error": m200_error, "profile": mass, "profile_error": error},
        )


def _sun_against_given(result: FitRecord) -> Iterator[Finding]:
    """The user's velocity of the Sun is only the centre of a prior, which the stars can pull away from."""
    for settings, fitted in zip(result.inputs.values(), result.estimate.calibration, strict=False):
        given = Sun(**settings.get("sun") or {}).velocity
        chosen = settings.get("sun_given") or settings.get("sun_error") or tuple(given) != Sun.velocity
        if chosen and any(np.ptp(fitted.get(name, 0.0)) > 0 for name in SUN):
            yield from _sun_moved(given, settings.get("sun_error") or SUN_ERROR, fitted)
            return  # the tables share one Sun


def _sun_moved(
    given: tuple[float, ...], prior_widths: tuple[float, ...], fitted: dict[str, np.ndarray]
) -> Iterator[Finding]:
    moves = []
    numbers = {}
    for name, letter, value, width in zip(SUN, "UVW", given, prior_widths, strict=True):
        draws = fitted.get(name, np.array([value]))
        shift = float(np.median(draws) - value)
        error = float(half_band(draws))
        # By chance, the posterior's mean scatters about the prior's by the square root of this.
        chance_variance = max(width**2 - error**2, (0.2 * width) ** 2)
        resisted = width > 0 and abs(shift) > SIGNIFICANT_SHIFT * np.sqrt(chance_variance)
        if resisted or abs(shift) > NOTABLE_SHIFT:
            moves.append(f"{letter} from {value:.1f} to {value + shift:.1f} +- {error:.1f} km/s")
            numbers[f"{name}_shift"] = shift
    if moves:
        widths = " ".join(f"{width:g}" for width in prior_widths)
        remedy = "To hold the Sun, give a small --sun-error, such as 1 1 1 for the proper motion of Sgr A*."
        if max(prior_widths) < min(SUN_ERROR):
            remedy = "The stars disagree with your Sun, so check it. --sun-error 0 0 0 holds it exactly."
        yield Finding(
            "sun_moved",
            f"The stars move the Sun's {' and its '.join(moves)}, and the fit uses their value. Yours was "
            f"the centre of a prior whose widths are {widths} km/s.",
            f"{remedy} A halo that rotates or drifts can mimic a wrong Sun.",
            numbers=numbers,
        )
