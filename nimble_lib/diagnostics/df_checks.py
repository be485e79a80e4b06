"""The checks of a fit by df: what it found wrong with the table, and whether the model fits the stars."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from nimble_lib.core.findings import Finding
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import (
    CLIP,
    FALSE_ALARM,
    RADIUS,
    Checked,
    Comparison,
    binned_mean,
    radial_bins,
)
from nimble_lib.diagnostics.cut_checks import check_cuts, check_scatter
from nimble_lib.diagnostics.motion_checks import CHECK_FRAME, check_motions
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.calibration import FACTORS, HELD, NAMES
from nimble_lib.estimators.df.estimator import LEAST_GAIN, DFFit
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.jeans.nodes import Placement

MOST_STARS = 10_000  # a larger sample is evenly thinned
COPIES = 8  # each star's velocity is predicted this many times
UNLIKELY = 3.0  # standard deviations from its prior, at which a calibration parameter is named
LEAST_DRIFT = 0.015  # of the distance scale for each magnitude
# For each population: the share above which it is named, what its stars do, and the remedy.
MANY = {
    "disc": (0.05, "move with the disc", 'Leave them out, as with --where "abs(z_gc) > 4", and compare.'),
    "wrong_distance": (
        0.05,
        "seem to lie at other distances than the table's",
        "Check their classification.",
    ),
    "outlier": (0.02, "move too fast for the rest", "Check their distances and velocities."),
}
# The least mismatch that matters: in a dispersion, and in mean |v| over the dispersion (0.80 for a Gaussian).
LEAST_EXCESS = {"dispersion [km/s]": 0.08, "mean |v| / dispersion": 0.04}


def check_df(fit: DFFit, calibration: Mapping[str, Array], rng: np.random.Generator) -> Checked:
    """Findings on the calibration and the contaminants, and posterior predictive checks of the velocities."""
    panels, misfits = _predictive_checks(fit, rng)
    findings = [
        *check_cuts(fit),
        *check_scatter(fit),
        *_distance_scale(fit),
        *_unlikely_calibration(fit),
        *misfits,
        *_many_contaminants(calibration),
        *_two_gaussians(fit),
    ]
    return panels, findings


def _predictive_checks(fit: DFFit, rng: np.random.Generator) -> Checked:
    """Compare the widths, the shapes and the means of the velocities with the model's."""
    stars, predicted = _predicted(fit, rng)
    at = stars.seen
    known = stars.frames.known.T
    bins = np.searchsorted(radial_bins(at.s), at.s)
    noise = np.where(known, at.variance, 0)
    intrinsic = [binned_mean(bins, part, bins.max() + 1)[0] for part in (predicted**2).mean(axis=1) - noise]
    least = (0.2 * fit.likelihood.axes.dispersion) ** 2
    spread = np.where(known, np.sqrt(np.fmax(np.array(intrinsic)[:, bins], least) + noise), np.inf)
    seen = at.velocity / spread
    simulated = predicted / spread[:, None]
    panels, misfits = _distributions(seen, simulated, spread, bins, at, stars.weight)
    residuals = np.clip(seen, -CLIP, CLIP) - np.clip(simulated, -CLIP, CLIP).mean(axis=1)
    fitted = replace(fit.settings, streaming=True, reflex=True)  # df fits both, so no flag is advised
    motions, moving = check_motions(
        residuals, spread, stars.frames.basis, at.radial, at.s, fitted, weight=stars.weight
    )
    return panels + motions, misfits + moving


def _many_contaminants(calibration: Mapping[str, Array]) -> Iterator[Finding]:
    for name, (many, doing, remedy) in MANY.items():
        share = float(np.median(calibration.get(f"{name}_share", 0.0)))
        if share > many:
            message = f"{share:.0%} of the stars {doing}. The fit allows for them, and lists their chances."
            yield Finding(f"{name}_share", message, remedy, numbers={"share": share})


def _two_gaussians(fit: DFFit) -> Iterator[Finding]:
    """Gaussian velocities hold no mass, unless the density is known."""
    if fit.knows_density:
        return
    loss = -fit.null.loss(2)[0]
    if loss > LEAST_GAIN:
        message = (
            f"two Gaussian populations fit the velocities better than a distribution function does, by "
            f"{loss:.0f} in ln L. Such velocities suit any potential, so the mass may be far "
            "outside its errors."
        )
        other = "--survey, --complete or --density" if fit.table.on_sky else "--method direct"
        yield Finding(
            "two_gaussians", message, f"Compare it with a fit by {other}.", "symptom", {"loss": loss}
        )


def _unlikely_calibration(fit: DFFit) -> Iterator[Finding]:
    """Each calibration parameter that lies UNLIKELY σ from its prior, or within its own error of that."""
    prior = fit.posterior.priors["calibration"]
    block = fit.likelihood.slices["calibration"]
    spreads = np.broadcast_to(prior.spread, len(NAMES))
    errors = np.sqrt(np.diag(fit.covariance)[block])
    for name, value, error, usual, spread in zip(
        NAMES, fit.best[block], errors, prior.centre, spreads, strict=True
    ):
        if spread == HELD or name == "vlos_scatter":  # the scatter has a finding of its own
            continue
        sigmas = abs(value - usual) / spread
        if sigmas < UNLIKELY - error / spread:
            continue
        remedy = CHECK_FRAME
        if name in FACTORS:
            value = np.exp(value)
            usual = np.exp(usual)
            error *= value
            suspect = "errors" if "error" in name else "distances"
            remedy = f"The fit allows for it, but check the table's {suspect}."
        message = f"{name} is {value:.3g} +- {error:.2g}, {sigmas:.1f} sigma from its prior's {usual:.4g}."
        numbers = {"value": float(value), "error": float(error), "sigmas": float(sigmas)}
        yield Finding(name, message, remedy, "cause", numbers)


def _distance_scale(fit: DFFit) -> Iterator[Finding]:
    """Score tests of a distance scale that was held, and of one that drifts with the distance modulus."""
    if not fit.table.on_sky:
        return
    scores = fit.each.scores
    hessian = fit.posterior.outer_hessian(fit.best, scores)

    def wanted_change(lever: Array | float) -> tuple[float, float]:
        """The change of ln D for each unit of `lever`, with all else free, and its error."""
        each = scores[:, fit.likelihood.slices["calibration"].start] * lever
        information = each @ each - each @ scores @ np.linalg.solve(hessian, each @ scores)
        return float(each.sum() / information), float(information**-0.5)

    def matters(change: float, error: float) -> bool:
        return abs(change) > max(LEAST_DRIFT, (UNLIKELY + 0.5) * error)

    if fit.settings.distance_scale[1] == 0:
        change, error = wanted_change(1.0)
        if matters(change, error):
            message = (
                f"the distance scale was held, but the stars would move it {change:+.0%} +- {error:.1%}."
            )
            remedy = "Leave --distance-scale out, or give it a SIGMA: the mass may be far outside its errors."
            yield Finding("distance_scale", message, remedy, "cause", {"change": change, "error": error})
            return
    modulus = fit.table.frames.modulus
    rate, error = wanted_change(modulus - np.median(modulus))
    if matters(rate, error):
        message = (
            f"the distance scale drifts: with each magnitude of distance modulus, the distances grow "
            f"{100 * abs(rate):.1f} +- {100 * error:.1f}% too {'short' if rate > 0 else 'long'}. Only the "
            "mean scale is allowed for."
        )
        remedy = "Check the distances' calibration against magnitude, and fit the near and far stars apart."
        yield Finding("scale_drift", message, remedy, "cause", {"per_magnitude": rate, "error": error})


def _predicted(fit: DFFit, rng: np.random.Generator) -> tuple[Stars, Array]:
    """The halo's stars, and what their `seen.velocity` might have been, (3, COPIES, N); 0 if missing."""
    likelihood = fit.likelihood
    blocks = fit.replicas(MOST_STARS)
    model = likelihood.model(fit.best)
    parts = []
    for block in blocks:
        # Systematic resampling: the replicas at even steps along their cumulative weight.
        cumulative = np.cumsum(likelihood.record(block, model)[kernel.WEIGHT], axis=1).T
        steps = (np.arange(COPIES)[:, None] + rng.random(len(block.members))) / COPIES * cumulative[-1]
        chosen = np.count_nonzero(cumulative[:, None] < steps, axis=0)
        parts.append(np.take_along_axis(block.measured, chosen[None], axis=1))
    stars = likelihood.stars.select(np.concatenate([block.members for block in blocks]))
    return stars, np.where(stars.frames.known.T[:, None], np.concatenate(parts, axis=2), 0)


def _distributions(
    seen: Array, simulated: Array, spread: Array, bins: np.ndarray, at: Placement, weight: Array
) -> Checked:
    """The width and the shape, by radius, of velocities (3, N) and (3, copies, N) in units of `spread`."""
    count = bins.max() + 1
    centre = np.exp(binned_mean(bins, at.s, count)[0])
    panels = []
    faults = []
    for label, axes in (("line of sight", slice(0, 1)), ("sky plane", slice(1, 3))):
        known = np.isfinite(spread[axes.start])
        parts = (part[axes][..., known] for part in (seen, simulated, spread))
        series = _width_and_shape(*parts, bins=bins[known], count=count, weight=weight[known])
        for (panel, least), (observed, error, expected) in zip(LEAST_EXCESS.items(), series, strict=True):
            panels.append(Comparison(panel, label, RADIUS, centre, observed, error, expected))
            sigmas = np.nan_to_num((observed - expected) / error)
            excess = np.nan_to_num(observed / expected - 1)
            off = (8 * count * ndtr(-np.abs(sigmas)) < FALSE_ALARM) & (np.abs(excess) > least)
            faults += [(abs(sigmas[i]), panel, label, centre[i], excess[i]) for i in np.flatnonzero(off)]
    if not faults:
        return panels, []
    _, panel, label, radius, worst = max(faults)
    message = (
        f"no one distribution function fits all the stars: near {radius:.3g} kpc, the "
        f"{panel.removesuffix(' [km/s]')} in the {label} is {worst:+.0%} off the model."
    )
    remedy = "Remove known streams, undo any cut on velocity or proper motion, and check the stated errors."
    return panels, [Finding("df_misfit", message, remedy, "symptom", {"radius": radius, "excess": worst})]


def _width_and_shape(
    seen: Array, simulated: Array, spread: Array, *, bins: np.ndarray, count: int, weight: Array
) -> list[tuple[Array, Array, Array]]:
    """In each bin, the dispersion and then mean |v| over it: as observed, its error, and as expected."""

    def mean(values: Array) -> tuple[Array, Array]:
        """Of values (axes, copies, N)."""
        copies = values.shape[1]
        return binned_mean(np.tile(bins, copies), values.mean(axis=0).ravel(), count, np.tile(weight, copies))

    size = np.minimum(np.abs(seen[:, None]), CLIP)
    model_size = np.minimum(np.abs(simulated), CLIP)
    rms = np.sqrt(mean(size**2)[0])
    model_square, square_error = mean(model_size**2)
    model_rms = np.sqrt(model_square)
    model_mean = mean(model_size)[0]
    lever = (model_mean / (2 * model_square))[bins]  # so that the next line gives the ratio's own error
    shape_error = mean(model_size - lever * model_size**2)[1]
    scale = mean(spread[:, None])[0]
    widening = np.sqrt(simulated.shape[1] + 1)  # from the error of the copies' mean to that of a difference
    return [
        (scale * rms, widening * scale * square_error / (2 * model_rms), scale * model_rms),
        (mean(size)[0] / rms, widening * shape_error / model_rms, model_mean / model_rms),
    ]
