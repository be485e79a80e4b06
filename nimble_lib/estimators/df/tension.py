"""How far a fit's velocities and its density disagree, and which of them each radius rests on."""

from itertools import groupby
from typing import Any

import numpy as np

from nimble_lib.core.units import Array
from nimble_lib.estimators.df.density import local_correlation
from nimble_lib.estimators.df.estimator import DFFit

# A flattened halo in a flattened potential does not quite keep to f(E, L). So the slope that its velocities
# imply has a systematic error, which is about this large in mocks that no notebook scores.
MODEL_ERROR = 0.2


def velocity_slopes(fit: DFFit) -> tuple[Array, Array]:
    """The slopes of the density that the velocities alone imply, in the known spans, and their covariance."""
    known = fit.posterior.density
    laplace = fit.laplace
    root = np.linalg.cholesky(known.covariance)
    rows = root @ laplace.density_rows
    change = rows @ (laplace.without_density.mean - laplace.with_density.mean)
    slope = known.slope + root @ laplace.density_residuals + change
    return slope, rows @ laplace.without_density.covariance @ rows.T


def worst_stretch(fit: DFFit) -> dict[str, float]:
    """The range of radii over which a change of the known slope is most significant.

    Returns its "inner" and "outer" radius in kpc, the "change" that the velocities ask for, that change's
    "error", and their ratio "sigma".
    """
    known = fit.posterior.density
    slope, covariance = velocity_slopes(fit)
    covariance += known.covariance + MODEL_ERROR**2 * local_correlation(known.edges)
    precision = np.linalg.inv(covariance)
    # Each stretch runs from one end of the profile, so few are tried, and chance seldom finds a large one.
    leading = np.tri(len(known))
    stretches = np.vstack([leading, leading[:-1, ::-1]])
    information = np.sum(stretches @ precision * stretches, axis=1)
    change = stretches @ precision @ (slope - known.slope) / information
    sigma = np.abs(change) * np.sqrt(information)
    worst = sigma.argmax()
    edges = np.exp(known.edges[stretches[worst] > 0])
    return {
        "inner": float(edges.min()),
        "outer": float(edges.max()),
        "change": float(change[worst]),
        "error": float(information[worst] ** -0.5),
        "sigma": float(sigma[worst]),
    }


def support(fit: DFFit) -> list[dict[str, Any]]:
    """Ranges of radius, each with what its mass rests on: the "velocities", the "density" or the "priors".

    It rests on a measured density where its variance would be over twice as large without it.
    """
    stars = np.quantile(fit.likelihood.stars.radius, [0.001, 0.999])
    constrained = np.geomspace(*fit.constrained, 60)
    design = fit.likelihood.basis(np.log(constrained))
    speed = fit.posterior.speed
    with_density, without = (
        np.sum(design @ each.covariance[speed, speed] * design, axis=1)
        for each in (fit.laplace.with_density, fit.laplace.without_density)
    )
    on_density = fit.knows_density & (without > 2 * with_density)
    steps = [(stars[0], constrained[0], "priors")] if stars[0] < constrained[0] else []
    steps += zip(constrained, constrained[1:], np.where(on_density, "density", "velocities"), strict=False)
    if constrained[-1] < stars[1]:
        steps.append((constrained[-1], stars[1], "priors"))
    runs = [list(run) for _, run in groupby(steps, key=lambda step: step[2])]
    return [{"inner": float(run[0][0]), "outer": float(run[-1][1]), "on": str(run[0][2])} for run in runs]


def density_record(fit: DFFit) -> dict[str, Any]:
    """All this, for the diagnostics. docs/df.md describes the keys."""
    record: dict[str, Any] = {"source": fit.density_source, "rests_on": support(fit)}
    known = fit.posterior.density
    if len(known) == 0:
        return record
    slope, covariance = velocity_slopes(fit)
    by_radius = {
        "radius": known.radius,
        "slope": known.slope,
        "slope_error": np.sqrt(np.diag(known.covariance)),
        "velocity_slope": slope,
        "velocity_slope_error": np.sqrt(np.diag(covariance)),
        "tension": (slope - known.slope) / np.sqrt(np.diag(covariance + known.covariance) + MODEL_ERROR**2),
    }
    return (
        record | {name: values.tolist() for name, values in by_radius.items()} | {"worst": worst_stretch(fit)}
    )
