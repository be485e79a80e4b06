"""Warnings that the estimate raises by itself: the chain, the sample's size, and the profile's shape."""

import numpy as np

from nimble_lib.core.data import Catalogue, Particles, band
from nimble_lib.diagnostics.symptoms import find_symptoms
from nimble_lib.estimators.estimate import Estimate, Settings
from nimble_lib.estimators.jeans.sampler import EFFECTIVE_SAMPLES

FEW_STARS = 100
LEVEL_MASS = 0.04  # d ln M / d ln r; an NFW halo has over 0.3 out to its virial radius
MANY_OUTLIERS = 0.1
STEEPEST_DENSITY = -9.0  # no stellar halo falls this fast, but the edge of a selection does


def check_estimate(estimate: Estimate, sample: Particles | Catalogue, settings: Settings) -> list[str]:
    profile, warnings = estimate.profile, find_symptoms(estimate, sample, settings)
    if (effective := estimate.diagnostics.get("effective_samples", np.inf)) < EFFECTIVE_SAMPLES:
        warnings.append(
            f"the chain has not converged: it has {effective:.0f} effective samples of the "
            f"{EFFECTIVE_SAMPLES} wanted, so the bands are rough. Heed any other warning first. Then "
            "try fewer --knots, and fit no motion or outliers that these data cannot constrain."
        )
    if len(sample) < FEW_STARS:
        warnings.append(
            f"with only {len(sample)} stars, the profile's shape comes largely from the smoothing, and the "
            "bands may be too narrow. Quote the mass only where it is best known."
        )
    if (chance := estimate.outlier_probability) is not None and chance.mean() > MANY_OUTLIERS:
        warnings.append(
            f"{chance.mean():.0%} of the stars are taken as outliers. If they are a part of the halo, the "
            "mass is too low. Check the distances"
            + ("." if settings.method == "df" else ", and compare with a fit without --outliers.")
        )
    inside = ~profile.extrapolated
    radius, draws = profile.radius[inside], profile.mass[:, inside]
    mass = np.median(draws, axis=0)
    remedy = "Try --method direct, whose mass only rises, or fewer --knots."
    if settings.method != "paper":
        remedy = "Try fewer --knots."
    if (mass <= 0).any():
        warnings.append(
            f"the mass is negative near {radius[mass.argmin()]:.3g} kpc, which is unphysical. {remedy}"
        )
    elif len(mass) > 1:
        fall = np.maximum.accumulate(mass) - mass
        low, _, high = band(draws)
        if (fall > (high - low) / 2).any():  # a smaller dip lies within the band
            warnings.append(
                f"the mass falls with radius near {radius[fall.argmax()]:.3g} kpc, which is unphysical. "
                f"{remedy}"
            )
        slope = np.diff(np.log(mass)) / np.diff(np.log(radius))
        # Error-free particles often reach past all the mass, and have the test of equilibrium instead.
        if isinstance(sample, Catalogue) and settings.method == "direct" and slope.min() < LEVEL_MASS:
            warnings.append(
                f"the mass stops rising near {radius[slope.argmin()]:.3g} kpc. Unless no matter lies there, "
                "the stars would have it fall, and the prior is holding it level, so the band is too narrow. "
                "Remove known streams and shells, and check the selection or the density."
            )
    fitted_density = isinstance(sample, Catalogue) and settings.density is None and settings.method != "df"
    if fitted_density and len(radius) > 1:
        slope = np.diff(np.median(np.log(profile.tracer["density"][:, inside]), axis=0)) / np.diff(
            np.log(radius)
        )
        if slope.min() < STEEPEST_DENSITY:
            warnings.append(
                f"the fitted density falls as r^{slope.min():.0f} near {radius[slope.argmin()]:.3g} kpc, "
                "which looks like the edge of a selection and inflates the mass. State a limit of "
                "magnitude in --survey; for any other cut, use --density."
            )
    return warnings
