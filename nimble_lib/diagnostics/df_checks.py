"""What a fitted distribution function says of its table, and whether the stars look like its draws."""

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
from nimble_lib.estimators.df.calibration import FACTORS, HELD, NAMES, SCATTER
from nimble_lib.estimators.df.estimator import LEAST_GAIN, DFFit
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.jeans.nodes import Placement

MOST_STARS, COPIES = 10_000, 8  # a larger sample is evenly thinned; each star is predicted this many times
UNLIKELY = 3.0  # standard deviations from its prior, at which a calibration parameter is named
LEAST_DRIFT = 0.015  # of the distance scale for each magnitude
# A larger share of each population is named, and what is done about it.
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
    stars, predicted = _predicted(fit, rng)
    at, known = stars.seen, stars.frames.known.T
    bins = np.searchsorted(radial_bins(at.s), at.s)
    noise = np.where(known, at.variance, 0)
    intrinsic = [binned_mean(bins, part, bins.max() + 1)[0] for part in (predicted**2).mean(axis=1) - noise]
    least = (0.2 * fit.likelihood.axes.dispersion) ** 2
    spread = np.where(known, np.sqrt(np.fmax(np.array(intrinsic)[:, bins], least) + noise), np.inf)
    seen, simulated = at.velocity / spread, predicted / spread[:, None]
    panels, misfits = _distributions(seen, simulated, spread, bins, at, stars.weight)
    residuals = np.clip(seen, -CLIP, CLIP) - np.clip(simulated, -CLIP, CLIP).mean(axis=1)
    fitted = replace(fit.settings, streaming=True, reflex=True)  # so no flag is advised
    motions, moving = check_motions(
        residuals, spread, stars.frames.basis, at.radial, at.s, fitted, weight=stars.weight
    )
    findings = [*check_cuts(fit), *check_scatter(fit), *_scale_drift(fit), *_unlikely(fit), *misfits, *moving]
    for name, (many, doing, remedy) in MANY.items():
        if (share := float(np.median(calibration.get(f"{name}_share", 0.0)))) > many:
            message = f"{share:.0%} of the stars {doing}. The fit allows for them, and lists their chances."
            findings.append(Finding(f"{name}_share", message, remedy, numbers={"share": share}))
    if not fit.knows_density and (loss := -fit.null.loss(2)[0]) > LEAST_GAIN:
        message = (
            f"two Gaussian populations fit the velocities better than a distribution function does, by "
            f"{loss:.0f} in ln L. Such velocities suit any potential, so the mass may be far "
            "outside its errors."
        )
        other = "--survey, --complete or --density" if stars.on_sky else "--method direct"
        numbers = {"loss": loss}
        findings.append(
            Finding("two_gaussians", message, f"Compare it with a fit by {other}.", "symptom", numbers)
        )
    return panels + motions, findings


def _unlikely(fit: DFFit) -> Iterator[Finding]:
    """Each calibration parameter that lies far from its prior, by the spread that its estimate could have."""
    prior, part = fit.posterior.priors["calibration"], fit.likelihood.slices["calibration"]
    spreads = np.broadcast_to(prior.spread, len(NAMES))
    for index, name in enumerate(NAMES):
        value, usual, error = (
            fit.best[part][index],
            prior.centre[index],
            np.diag(fit.covariance)[part][index] ** 0.5,
        )
        if (
            spreads[index] == HELD
            or index == SCATTER
            or (sigmas := abs(value - usual) / spreads[index]) < UNLIKELY - error / spreads[index]
        ):
            continue
        if name in FACTORS:
            value, usual, error = np.exp(value), np.exp(usual), error * np.exp(value)
        message = f"{name} is {value:.3g} +- {error:.2g}, {sigmas:.1f} sigma from its prior's {usual:.4g}."
        remedy = (
            f"The fit allows for it, but check the table's {'errors' if 'error' in name else 'distances'}."
        )
        numbers = {"value": float(value), "error": float(error), "sigmas": float(sigmas)}
        yield Finding(name, message, remedy if name in FACTORS else CHECK_FRAME, "cause", numbers)


def _scale_drift(fit: DFFit) -> Iterator[Finding]:
    """Score tests, with all else free: of a distance scale that was held, and of one that drifts."""
    if not fit.table.on_sky:
        return
    scores, modulus = fit.each.scores, fit.table.frames.modulus
    hessian = fit.posterior.outer_hessian(fit.best, scores)

    def step(lever: Array | float) -> tuple[float, float]:
        """The change of ln D for each unit of `lever` that the stars ask for, or 0 if it is slight."""
        each = scores[:, fit.likelihood.slices["calibration"].start] * lever
        information = each @ each - each @ scores @ np.linalg.solve(hessian, each @ scores)
        rate, error = float(each.sum() / information), float(information**-0.5)
        return rate * (abs(rate) > max(LEAST_DRIFT, (UNLIKELY + 0.5) * error)), error

    rate, error = step(1.0) if fit.settings.distance_scale[1] == 0 else (0.0, 0.0)
    if rate:
        message = f"the distance scale was held, but the stars ask for {rate:+.0%} +- {error:.1%} in it."
        remedy = "Leave --distance-scale out, or give it a SIGMA: the mass may be far outside its errors."
        yield Finding("distance_scale", message, remedy, "cause", {"change": rate, "error": error})
        return
    rate, error = step(modulus - np.median(modulus))
    if rate:
        message = (
            f"the distance scale drifts: with each magnitude of distance modulus, the distances grow "
            f"{100 * abs(rate):.1f} +- {100 * error:.1f}% too {'short' if rate > 0 else 'long'}. Only the "
            "mean scale is allowed for."
        )
        remedy = "Check the distances' calibration against magnitude, and fit the near and far stars apart."
        yield Finding("scale_drift", message, remedy, "cause", {"per_magnitude": rate, "error": error})


def _predicted(fit: DFFit, rng: np.random.Generator) -> tuple[Stars, Array]:
    """The halo's stars, and what their `seen.velocity` might have been, (3, COPIES, N); 0 if missing."""
    likelihood, blocks, parts = fit.likelihood, fit.replicas(MOST_STARS), []
    model = likelihood.model(fit.best)
    for block in blocks:
        ladder = np.cumsum(likelihood.record(block, model)[kernel.WEIGHT], axis=1).T
        rungs = (np.arange(COPIES)[:, None] + rng.random(len(block.members))) / COPIES * ladder[-1]
        parts.append(np.take_along_axis(block.measured, (ladder[:, None] < rungs).sum(axis=0)[None], axis=1))
    stars = likelihood.stars.select(np.concatenate([block.members for block in blocks]))
    return stars, np.concatenate(parts, axis=2) * stars.frames.known.T[:, None]


def _distributions(
    seen: Array, simulated: Array, spread: Array, bins: np.ndarray, at: Placement, weight: Array
) -> Checked:
    """The width and the shape, by radius, of velocities (3, N) and (3, copies, N) in units of `spread`."""
    count, copies = bins.max() + 1, simulated.shape[1]
    centre, panels, faults = np.exp(binned_mean(bins, at.s, count)[0]), [], []
    for label, axes in (("line of sight", slice(0, 1)), ("sky plane", slice(1, 3))):
        known = np.isfinite(spread[axes.start])
        sizes = [np.minimum(np.abs(part[axes][..., known]), CLIP) for part in (seen[:, None], simulated)]

        def mean(values: Array, known: np.ndarray = known) -> tuple[Array, Array]:
            tiles = len(values)
            return binned_mean(
                np.tile(bins[known], tiles), values.ravel(), count, np.tile(weight[known], tiles)
            )

        (square, _), (model_square, square_error) = (mean((size**2).mean(axis=0)) for size in sizes)
        first, model_first = (mean(size.mean(axis=0))[0] for size in sizes)
        lever = (model_first / (2 * model_square))[bins[known]]  # so that this is the ratio's own error
        shape_error = mean((sizes[1] - lever * sizes[1] ** 2).mean(axis=0))[1]
        scale, root = mean(spread[axes][:, known].mean(axis=0)[None])[0], np.sqrt(model_square)
        series = (
            (scale * np.sqrt(square), scale * square_error / (2 * root), scale * root),
            (first / np.sqrt(square), shape_error / root, model_first / root),
        )
        for (panel, least), (observed, error, expected) in zip(LEAST_EXCESS.items(), series, strict=True):
            error = error * np.sqrt(copies + 1)
            panels.append(Comparison(panel, label, RADIUS, centre, observed, error, expected))
            sigmas, excess = np.nan_to_num([(observed - expected) / error, observed / expected - 1])
            off = (8 * count * ndtr(-np.abs(sigmas)) < FALSE_ALARM) & (np.abs(excess) > least)
            faults += [(abs(sigmas[i]), panel, label, centre[i], excess[i]) for i in np.flatnonzero(off)]
    if not faults:
        return panels, []
    _, panel, label, radius, excess = max(faults)
    message = (
        f"no one distribution function fits all the stars: near {radius:.3g} kpc, the "
        f"{panel.removesuffix(' [km/s]')} in the {label} is {excess:+.0%} off the model."
    )
    remedy = "Remove known streams, undo any cut on velocity or proper motion, and check the stated errors."
    return panels, [Finding("df_misfit", message, remedy, "symptom", {"radius": radius, "excess": excess})]
