"""Mean motions that a Jeans fit left in the residuals, and what they say of the frame and the distances."""

import numpy as np
from scipy.special import chdtrc, ndtr

from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import Sun
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import CLIP, FALSE_ALARM, RADIUS, Checked, Comparison
from nimble_lib.estimators.estimate import Settings

LEAST_MOTION = 0.1  # of the dispersion: a slower mean motion changes the mass by under 1%
LEAST_BLEND = 0.2  # the same for motions that cannot be told apart, as an r.m.s. over all the velocities
LEAST_STRETCH = 0.12  # of the distances: twice the default prior, which the errors allow for
USUAL_MOTION = 100.0  # km/s: a prior that keeps what the data cannot see out of a quoted speed
# Each motion's coefficients, its fastest real speed in km/s, its flag, and what the stars do.
MOTIONS = {
    "rotation": (slice(0, 6), 300.0, "streaming", "rotate about the Galactic centre"),
    "reflex": (slice(6, 12), 130.0, "reflex", "drift together, as from the LMC's reflex or a wrong Sun"),
    "expansion": (slice(12, 14), 300.0, None, "move inward or outward together, out of equilibrium"),
}
CHECK_FRAME = (
    "Check that the velocities are in the frame that is assumed (heliocentric for sky observables, and "
    "Galactocentric for vx vy vz), and check the proper motions' cosine and unit, and the distances."
)
CLEAN = "Remove known streams, shells and disc stars, and check the velocities' frame."


def misread(code: str, what: str, **numbers: float) -> Finding:
    """A motion that no halo has. A flag would only hide it."""
    return Finding(code, f"{what}, so the mass is likely wrong.", CHECK_FRAME, "mistake", numbers)


def check_motions(
    residuals: Array,
    spread: Array,
    basis: Array,
    radial: Array,
    s: Array,
    settings: Settings,
    on_sky: bool = False,
    weight: Array | None = None,
) -> Checked:
    """Regress residuals (3, N), in units of `spread`, on rotation, drift and expansion, near and far.

    On part of the sky these mimic one another, so each is tested with the others free. Stars that have
    weights count by their `weight` (N,).
    """
    root_weight = np.ones(len(s)) if weight is None else np.sqrt(weight * weight.sum() / (weight @ weight))
    excess = root_weight * np.clip(residuals, -CLIP, CLIP)
    ends = np.quantile(s, [0.1, 0.95])
    outer = np.clip((s - ends[0]) / (ends[1] - ends[0]), 0, 1)
    axes = basis.transpose(2, 1, 0)  # each Galactocentric axis in each star's basis: (axis, component, N)
    effects = np.concatenate([np.cross(axes, radial[None], axis=1), axes, radial[None]]) / spread
    effects *= root_weight
    design = (effects[:, None] * np.array([1 - outer, outer])[:, None]).reshape(14, 3, -1)
    flat = design.reshape(14, -1)
    response = np.linalg.pinv(flat @ flat.T, rcond=1e-10, hermitian=True)
    speeds = response @ (flat @ excess.ravel())
    scores = (design * excess).sum(axis=1)
    covariance = response @ (scores @ scores.T) @ response
    panels = []
    findings = _solar_motion(excess, effects, flat if on_sky else None)
    for name, (part, fastest, flag, doing) in MOTIONS.items():
        # Without proper motions, say, some directions of rotation are all but unseen, and fit any speed.
        errors = covariance[part, part]
        shrink = np.linalg.inv(np.eye(len(errors)) + errors / USUAL_MOTION**2)
        size = np.linalg.norm((shrink @ speeds[part]).reshape(-1, 2), axis=0)
        variance = np.diag(shrink @ errors @ shrink).reshape(-1, 2)
        noise = np.sqrt(variance.sum(axis=0))
        error = np.sqrt(variance.mean(axis=0))
        speed = float(size.max())
        panels.append(Comparison("mean motion left [km/s]", name, RADIUS, np.exp(ends), size, error, noise))
        if not (_significant(speeds[part], errors) and speed > LEAST_MOTION * np.median(spread.min(axis=0))):
            continue
        message = f"the stars {doing}, at up to {speed:.0f} km/s beyond the model"
        if speed - 2 * noise[size.argmax()] > fastest:
            findings.append(misread("impossible_motion", f"{message}. No halo does that", speed=speed))
        else:
            remedy = f"Add --{flag}." if flag and not getattr(settings, flag) else CLEAN
            findings.append(Finding(name, f"{message}.", remedy, "symptom", {"speed": speed}))
    blend = float(np.sqrt(((speeds @ flat) ** 2).sum() / max(np.isfinite(spread).sum(), 1)))
    if not findings and blend > LEAST_BLEND and _significant(speeds, covariance):
        message = "the stars rotate, drift or expand together, and these data cannot tell which."
        findings.append(Finding("mean_motion", message, CLEAN, "symptom", {"residual": blend}))
    return panels, findings


def _significant(values: Array, covariance: Array) -> bool:
    return bool(
        chdtrc(len(values), values @ np.linalg.pinv(covariance, hermitian=True) @ values) < FALSE_ALARM
    )


def _solar_motion(excess: Array, effects: Array, motions: Array | None) -> list[Finding]:
    """Do the velocities along or across the line of sight hold too much or too little of the Sun's motion?

    A share that only those across it hold is an error of the distances. No mean motion of the halo can mimic
    that, so it is still found after --reflex and --streaming.
    """
    kinds = np.tensordot(Sun().velocity, effects[3:6], 1) * np.array([[1, 0, 0], [0, 1, 1]])[..., None]

    def sure_share(tested: Array, free: Array, least: float) -> float:
        flat = np.vstack([tested.reshape(len(tested), -1), USUAL_MOTION * free.reshape(len(free), -1)])
        response = np.linalg.inv(flat @ flat.T + np.eye(len(flat)))[: len(tested)]
        shares = response @ (flat @ excess.ravel())
        errors = np.sqrt(np.diag(response))
        sure = (np.abs(shares) > least) & (4 * ndtr(-np.abs(shares) / errors) < FALSE_ALARM)
        return float(max(np.where(sure, shares, 0), key=abs))

    if share := sure_share(kinds, effects[:3], 0.45):
        what = "the stars drift at much of the Sun's own speed, along its path, as in a wrong frame"
        return [misread("wrong_frame", what, share=share)]
    if motions is not None and (share := sure_share(kinds[1:], motions, LEAST_STRETCH)):
        message = (
            f"the proper motions mirror the Sun's motion as if the distances were {abs(share):.0%} too "
            f"{'long' if share < 0 else 'short'} on average, which biases the mass."
        )
        remedy = "Correct them with --distance-scale, or use --method df, which fits their scale."
        return [Finding("solar_parallax", message, remedy, "cause", {"scale": 1 / (1 - share)})]
    return []
