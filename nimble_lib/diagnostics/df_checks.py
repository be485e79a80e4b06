"""Do the stars' velocities look like those drawn from the fitted distribution function?"""

import numpy as np
from scipy.special import ndtr

from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import CLIP, FALSE_ALARM, RADIUS, Comparison, binned_mean, radial_bins
from nimble_lib.estimators.df.estimator import LEAST_GAIN, DFFit
from nimble_lib.estimators.df.predictive import predicted_velocities
from nimble_lib.estimators.jeans.nodes import Placement

MOST_STARS = 20_000  # evenly thinned to this many
LEAST_PREDICTED = 40_000
MANY_WILD = 0.02
# The least mismatch that matters: in a dispersion, and in mean |v| over the dispersion (0.80 for a Gaussian).
LEAST_EXCESS = {"dispersion [km/s]": 0.08, "mean |v| / dispersion": 0.04}


def check_df(fitted: DFFit, rng: np.random.Generator) -> tuple[list[Comparison], list[str]]:
    """Posterior predictive checks of the dispersions, the distributions' shapes and the mean motions."""
    stars = fitted.likelihood.stars
    tame = np.flatnonzero(fitted.wild < 0.5)
    some = stars.select(tame[:: 1 + len(tame) // MOST_STARS])
    at, known = some.seen, some.frames.known.T
    copies = int(np.clip(LEAST_PREDICTED // len(some), 4, 40))
    predicted = predicted_velocities(fitted.likelihood, fitted.peak, some, copies, rng)
    bins = np.searchsorted(radial_bins(at.s), at.s)
    noise = np.where(known, at.variance, 0)
    intrinsic = [binned_mean(bins, part, bins.max() + 1)[0] for part in (predicted**2).mean(axis=1) - noise]
    least = (0.2 * fitted.likelihood.axes.dispersion) ** 2
    spread = np.where(known, np.sqrt(np.fmax(np.array(intrinsic)[:, bins], least) + noise), np.inf)
    seen, simulated = at.velocity / spread, predicted / spread[:, None]
    panels, warnings = _distributions(seen, simulated, spread, bins, at, some.weight)
    if (share := float(np.average(fitted.wild, weights=stars.weight))) > MANY_WILD:
        listing = "" if fitted.settings.outliers or not fitted.on_sky else " Add --outliers to list them."
        warnings.append(
            f"{share:.0%} of the stars move too fast for the rest, and were set aside as wild. Milder ones "
            f"may remain, and move the mass. Check their distances and velocities.{listing}"
        )
    if fitted.gain_over_two < -LEAST_GAIN:
        remedy = "--survey, --complete or --density" if fitted.on_sky else "--method direct"
        warnings.append(
            f"two Gaussian populations fit the velocities better than a distribution function does, by "
            f"{-fitted.gain_over_two:.0f} in ln L. Such velocities suit any potential, so the mass may be "
            f"far outside its errors. Compare it with a fit by {remedy}."
        )
    return panels, warnings


def _distributions(
    seen: Array, simulated: Array, spread: Array, bins: np.ndarray, at: Placement, weight: Array
) -> tuple[list[Comparison], list[str]]:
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
    return panels, [
        f"no one distribution function fits all the stars: near {radius:.3g} kpc, the "
        f"{panel.removesuffix(' [km/s]')} in the {label} is {excess:+.0%} off the model. Remove known "
        "streams and disc stars, undo any cut on velocity or proper motion, and check the stated errors."
    ]
