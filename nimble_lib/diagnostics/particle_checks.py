"""Do error-free particles bear out the fit, and the assumptions behind it?"""

import numpy as np

from nimble_lib.core.findings import Finding
from nimble_lib.diagnostics.comparison import FALSE_ALARM, RADIUS, Checked, Comparison, binned_mean, thinning
from nimble_lib.diagnostics.motion_checks import check_motions
from nimble_lib.estimators.jeans.error_free import ErrorFreeFit

GROUPS = 16
LOPSIDED = 0.15  # change in the mean of r̂ with radius; a cone that is the same at all radii does no harm
TOO_FAST = 10.0  # times the 90th percentile of speed; no bound tracer comes near it


def check_particles(fit: ErrorFreeFit) -> Checked:
    moments = fit.moments
    splines = fit.splines
    balance = fit.balance
    findings = []
    curves = moments.width * np.exp(splines.curves(splines.coefficients[None], moments.s)[:, 0].T)
    observed = moments.sums.reshape(GROUPS, -1, 3).sum(axis=1)
    expected = curves.reshape(GROUPS, -1, 3).sum(axis=1)
    error = np.sqrt(np.einsum("gbaa->ga", moments.products.reshape(GROUPS, -1, 3, 3)))
    radius = np.exp(moments.s.reshape(GROUPS, -1).mean(axis=1))
    panels = [Comparison("stars by radius", "", RADIUS, radius, observed[:, 0], error[:, 0], expected[:, 0])]
    unit = moments.products[:, 0, 0].sum() / observed[:, 0].sum()  # the weight of one star
    gap = (observed[:, 0] < expected[:, 0] / 4) & (expected[:, 0] > 15 * unit)
    if gap.any():
        at = float(radius[gap.argmax()])
        message = f"the stars have a gap near {at:.3g} kpc, so the mass on both sides is wrong."
        remedy = "Restore those stars, or keep --knots to one side of the gap."
        findings.append(Finding("radial_gap", message, remedy, "cause", {"radius": at}))
    number = np.where(observed[:, 0] > 0, observed[:, 0], np.nan)
    for label, column in (("radial", 1), ("tangential", 2)):  # there are two tangential components
        speed = np.sqrt(observed[:, column] / number / column)
        model = np.sqrt(expected[:, column] / expected[:, 0] / column)
        noise = speed * error[:, 0] / number / np.sqrt(2 * column)
        panels.append(Comparison("dispersion [km/s]", label, RADIUS, radius, speed, noise, model))
    ones = np.ones_like(balance.residuals)
    panels.append(
        Comparison("Jeans imbalance [sigma]", "", RADIUS, balance.centres, balance.residuals, ones, 0 * ones)
    )
    if balance.p_value < FALSE_ALARM:
        message = (
            f"the stars fail the test of equilibrium (chi-squared {balance.chi_squared:.0f} for "
            f"{balance.freedom:.1f} degrees of freedom): no smooth, rising mass balances them."
        )
        remedy = "Remove known streams and satellites, and check that no radii are missing."
        findings.append(Finding("disequilibrium", message, remedy, "symptom", {"p_value": balance.p_value}))

    some = fit.particles.select(thinning(len(fit.particles)))
    some = some.select((some.radius >= np.exp(moments.s[0])) & (some.radius <= np.exp(moments.s[-1])))
    s = np.log(some.radius)
    outward = some.position / some.radius[:, None]
    third = np.searchsorted(np.quantile(s, [1 / 3, 2 / 3]), s)
    mean, noise = np.stack([binned_mean(third, part, 3, some.weight) for part in outward.T], axis=-1)
    if (offset := float(np.linalg.norm(mean[2] - mean[0]))) > max(LOPSIDED, 7 * noise.max()):
        message = "the inner and the outer stars lie to different sides of the origin."
        remedy = "Check that x, y and z are Galactocentric. For a survey, give sky coordinates and --survey."
        findings.append(Finding("lopsided", message, remedy, "cause", {"offset": offset}))
    local = np.interp(s, moments.s, (curves[:, 1] + curves[:, 2]) / curves[:, 0] / 3)
    spread = np.tile(np.sqrt(local), (3, 1))
    axes = np.broadcast_to(np.eye(3), (len(s), 3, 3))
    motions, of_motion = check_motions(
        some.velocity.T / spread, spread, axes, outward.T, s, fit.settings, weight=some.weight
    )
    # Rotation is no fault here: the full second moments count it.
    findings += [finding for finding in of_motion if finding.code != "rotation"]
    speed = np.linalg.norm(some.velocity, axis=1)
    if fast := int((speed > TOO_FAST * np.quantile(speed, 0.9)).sum()):
        message = f"{fast} or more stars move at over {TOO_FAST:.0f} times the speed of the other fast ones."
        remedy = "They inflate the mass: remove them, or check their velocities."
        findings.append(Finding("too_fast", message, remedy, "cause", {"stars": fast}))
    return panels + motions, findings
