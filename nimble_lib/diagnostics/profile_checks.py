"""Checks of the estimate itself: whether its chain converged, and whether a galaxy could have its values."""

from collections.abc import Iterator

import numpy as np

from nimble_lib.core.data import Catalogue, MassProfile, Particles, band
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import Sun
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.motion_checks import MOTIONS, misread
from nimble_lib.estimators.estimate import Estimate, Settings
from nimble_lib.estimators.jeans.sampler import EFFECTIVE_SAMPLES

FEW_STARS = 100
LEVEL_MASS = 0.04  # d ln M / d ln r; an NFW halo has over 0.3 out to its virial radius
MANY_OUTLIERS = 0.1
STEEPEST_DENSITY = -9.0  # no stellar halo falls this fast, but the edge of a selection does
# km/s: every published circular velocity from 5 to 100 kpc lies between these.
SLOWEST = 100.0
FASTEST = 300.0
FAR = 1.1  # how far beyond them the median must lie; its credible interval must exclude them too
SOLAR_SHARE = 0.3  # of the Sun's velocity; the LMC's reflex has under 0.2 of it along the Sun's path


def check_estimate(estimate: Estimate, sample: Particles | Catalogue, settings: Settings) -> list[Finding]:
    """The checks that need nothing but the estimate and its stars. They suit every method."""
    findings = []
    on_sky = isinstance(sample, Catalogue)
    if (effective := estimate.diagnostics.get("effective_samples", np.inf)) < EFFECTIVE_SAMPLES:
        message = f"the chain has not converged: {effective:.0f} effective samples of {EFFECTIVE_SAMPLES}."
        remedy = "Try fewer --knots, and fit no motion or outliers that these data cannot constrain."
        findings.append(Finding("short_chain", message, remedy, "symptom", {"samples": effective}))
    if len(sample) < FEW_STARS:
        message = f"with only {len(sample)} stars, the profile's shape comes largely from the prior."
        remedy = "Quote the mass only where it is best known."
        findings.append(Finding("few_stars", message, remedy, numbers={"stars": len(sample)}))
    chance = None if settings.method == "df" else estimate.outlier_probability
    if chance is not None and (share := float(chance.mean())) > MANY_OUTLIERS:
        message = f"{share:.0%} of the stars are taken as outliers. If they are halo, the mass is too low."
        remedy = "Check the distances, and compare with a fit without --outliers."
        findings.append(Finding("many_outliers", message, remedy, numbers={"share": share}))
    if (~estimate.profile.extrapolated).sum() > 1:
        if on_sky:  # particles may be a dwarf galaxy's
            findings += _circular_velocity(estimate.profile, settings)
        findings += [*_fitted_motions(estimate, on_sky), *_shape(estimate, on_sky, settings)]
    return findings


def _shape(estimate: Estimate, on_sky: bool, settings: Settings) -> Iterator[Finding]:
    """A mass that is negative, falls or levels off, and a fitted density that is too steep."""
    profile = estimate.profile
    inside = ~profile.extrapolated
    radius = profile.radius[inside]
    low, mass, high = band(profile.mass[:, inside])

    def slope(values: Array) -> Array:
        return np.diff(values) / np.diff(np.log(radius))

    def near(code: str, what: str, badness: Array, remedy: str) -> Finding:
        at = float(radius[badness.argmax()])
        return Finding(code, what.format(f"near {at:.3g} kpc"), remedy, numbers={"radius": at})

    remedy = "Try --method direct, whose mass only rises, or fewer --knots."
    if (mass <= 0).any():
        yield near("negative_mass", "the mass is negative {}, which is unphysical.", -mass, remedy)
    elif ((fall := np.maximum.accumulate(mass) - mass) > (high - low) / 2).any():
        yield near("falling_mass", "the mass falls with radius {}, which is unphysical.", fall, remedy)
    # Error-free particles often reach past all the mass, and have the test of equilibrium instead.
    elif on_sky and settings.method != "paper" and (rise := slope(np.log(mass))).min() < LEVEL_MASS:
        what = "the mass stops rising {}. The stars favour a falling mass, so the errors there are too small."
        remedy = "Remove known streams, and check the selection or the density."
        if settings.method == "df":
            remedy = "Remove known streams, and distrust the profile's slope."
        yield near("level_mass", what, -rise, remedy)
    if on_sky and settings.density is None and settings.method != "df":
        rise = slope(np.median(np.log(profile.tracer["density"][:, inside]), axis=0))
        if rise.min() < STEEPEST_DENSITY:
            what = f"the fitted density falls as r^{rise.min():.0f} {{}}, like the edge of a selection."
            remedy = "That inflates the mass. State a limit of magnitude in --survey, or use --density."
            yield near("steep_density", what, -rise, remedy)


def _fitted_motions(estimate: Estimate, on_sky: bool) -> Iterator[Finding]:
    """A fitted reflex or rotation that no halo has, and that points to a misread table."""
    inside = ~estimate.profile.extrapolated
    if (reflex := estimate.motions.get("reflex")) is not None:
        sun = np.array(Sun().velocity)
        if (share := float(np.median(_at_least(reflex[:, inside] @ sun / (sun @ sun))))) > SOLAR_SHARE:
            yield misread(
                "wrong_frame", "the fitted reflex matches much of the Sun's own motion", share=share
            )
        elif on_sky and (speed := float(np.median(_least_speed(reflex[:, inside])))) > MOTIONS["reflex"][1]:
            yield misread("impossible_motion", "the fitted reflex is far faster than the LMC's", speed=speed)
    if (rotation := estimate.motions.get("rotation")) is not None:
        orbit = np.abs(np.median(estimate.profile.circular_velocity[:, inside], axis=0))
        speeds = _least_speed(rotation[:, inside])
        if np.mean(speeds > FAR * np.minimum(orbit, FASTEST if on_sky else np.inf)) > 0.2:
            what = "the fitted rotation is faster than any orbit"
            yield misread("impossible_motion", what, speed=float(speeds.max()))


def _at_least(draws: Array) -> Array:
    """The size that draws (S, R) have at least, by two standard deviations."""
    return np.abs(draws.mean(axis=0)) - 2 * draws.std(axis=0)


def _least_speed(draws: Array) -> Array:
    """The same for vectors (S, R, 3), along their mean direction."""
    mean = draws.mean(axis=0)
    return _at_least((draws * mean).sum(axis=2) / np.maximum(np.linalg.norm(mean, axis=1), 1e-300))


def _circular_velocity(profile: MassProfile, settings: Settings) -> Iterator[Finding]:
    inside = ~profile.extrapolated
    halo = inside & (profile.radius >= 5) & (profile.radius <= 100)
    low, vcirc, high = band(np.median(profile.circular_velocity[:, halo if halo.any() else inside], axis=1))
    fast = vcirc > FAR * FASTEST and low > FASTEST
    slow = vcirc < SLOWEST / FAR and high < SLOWEST
    if fast or slow:
        message = (
            f"the circular velocity is about {vcirc:.0f} km/s, far {'above' if fast else 'below'} the Milky "
            f"Way's {SLOWEST:.0f} to {FASTEST:.0f} km/s."
        )
        remedy = "Check the units of the velocities and distances, and that these are uncut halo stars."
        if settings.density is not None:
            remedy += f" If they are, the --density is too {'steep' if fast else 'shallow'}."
        yield Finding("implausible_vcirc", message, remedy, numbers={"vcirc": float(vcirc)})
