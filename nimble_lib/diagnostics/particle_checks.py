"""Do error-free particles bear out the fit, and the assumptions behind it?"""

import numpy as np

from nimble_lib.diagnostics.comparison import FALSE_ALARM, Comparison, binned_mean
from nimble_lib.diagnostics.velocity_checks import MOST_STARS, RADIUS, check_motions
from nimble_lib.estimators.jeans.error_free import ErrorFreeFit

GROUPS = 16
LOPSIDED = 0.15  # change in the mean of r̂ with radius; a cone that is the same at all radii does no harm
WILD = 100.0  # a squared speed over the local mean one; no bound tracer comes near it


def check_particles(fit: ErrorFreeFit) -> tuple[list[Comparison], list[str]]:
    moments, splines, balance, warnings = fit.moments, fit.splines, fit.balance, []
    curves = moments.width * np.exp(splines.curves(splines.coefficients[None], moments.s)[:, 0].T)
    observed, expected = (sums.reshape(GROUPS, -1, 3).sum(axis=1) for sums in (moments.sums, curves))
    error = np.sqrt(np.einsum("gbaa->ga", moments.products.reshape(GROUPS, -1, 3, 3)))
    radius = np.exp(moments.s.reshape(GROUPS, -1).mean(axis=1))
    panels = [Comparison("stars by radius", "", RADIUS, radius, observed[:, 0], error[:, 0], expected[:, 0])]
    unit = moments.products[:, 0, 0].sum() / observed[:, 0].sum()  # the weight of one star
    gap = (observed[:, 0] < expected[:, 0] / 4) & (expected[:, 0] > 15 * unit)
    if gap.any():
        warnings.append(
            f"the stars have a gap near {radius[gap.argmax()]:.3g} kpc. They are taken to be complete, so "
            "the mass on both sides is wrong. Restore those stars, or keep --knots to one side of the gap."
        )
    number = np.where(observed[:, 0] > 0, observed[:, 0], np.nan)
    for label, column in (("radial", 1), ("tangential", 2)):  # there are two tangential components
        speed, model = np.sqrt(
            [observed[:, column] / number / column, expected[:, column] / expected[:, 0] / column]
        )
        noise = speed * error[:, 0] / number / np.sqrt(2 * column)
        panels.append(Comparison("dispersion [km/s]", label, RADIUS, radius, speed, noise, model))
    ones = np.ones_like(balance.residuals)
    panels.append(
        Comparison("Jeans imbalance [sigma]", "", RADIUS, balance.centres, balance.residuals, ones, 0 * ones)
    )
    if balance.p_value < FALSE_ALARM:
        warnings.append(
            f"the stars fail the test of equilibrium (chi-squared {balance.chi_squared:.0f} for "
            f"{balance.freedom:.1f} degrees of freedom): no smooth, rising mass balances them. Remove known "
            "streams and satellites, check that no radii are missing, and compare the band with "
            "mass_patch_scatter."
        )

    some = fit.particles.select(slice(None, None, 1 + len(fit.particles) // MOST_STARS))
    some = some.select((some.radius >= np.exp(moments.s[0])) & (some.radius <= np.exp(moments.s[-1])))
    s, outward = np.log(some.radius), some.position / some.radius[:, None]
    third = np.searchsorted(np.quantile(s, [1 / 3, 2 / 3]), s)
    mean, noise = np.stack([binned_mean(third, part, 3, some.weight) for part in outward.T], axis=-1)
    if np.linalg.norm(mean[2] - mean[0]) > max(LOPSIDED, 7 * noise.max()):
        warnings.append(
            "the inner and the outer stars lie to different sides of the origin. Check that x, y and z are "
            "Galactocentric. They are taken to be complete: for a survey, give sky coordinates and --survey."
        )
    local = np.interp(s, moments.s, (curves[:, 1] + curves[:, 2]) / curves[:, 0] / 3)
    spread = np.tile(np.sqrt(local), (3, 1))
    axes = np.broadcast_to(np.eye(3), (len(s), 3, 3))
    motions, of_motion = check_motions(
        some.velocity.T / spread, None, spread, axes, outward.T, s, fit.settings
    )
    # Rotation is no fault here: the full second moments count it.
    warnings += [warning for warning in of_motion if not warning.startswith("the stars rotate")]
    speed_squared = (some.velocity**2).sum(axis=1)
    if wild := int((speed_squared > WILD * np.quantile(speed_squared, 0.9)).sum()):
        warnings.append(
            f"{wild} or more stars move at over {np.sqrt(WILD):.0f} times the speed of the other fast ones, "
            "and inflate the mass. Remove them, or check their velocities."
        )
    return panels + motions, warnings
