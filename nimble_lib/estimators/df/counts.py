"""The slopes of the tracers' density, from a table's own counts through a known selection.

The stars are counted by distance along each line of sight, and the number on each line is left free. So the
footprint drops out, as does any completeness that varies over the sky but not with magnitude. The model is

    ln ρ = g(ln r) + (z²/r² − 1/3) (a + b ln r),

in which g is a spline, and a and b let the halo be flattened. g is the mean of ln ρ over a sphere, which is
also what the fitted f is asked for.
"""

import numpy as np
from scipy.special import ndtr

from nimble_lib.core.errors import InputError
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array, distance_from_modulus
from nimble_lib.estimators.df.density import LEAST_ERROR, DensitySlopes, spans
from nimble_lib.estimators.df.search import maximize
from nimble_lib.estimators.df.stars import PER_MAGNITUDE, Stars
from nimble_lib.estimators.estimate import trimmed_range
from nimble_lib.survey.selection import Survey

BINS = 60  # of measured distance modulus
CELLS = (8, 12)  # of the sky, in |sin b| and in the angle from the Galactic centre's meridian
BEND = 3.0  # the 1σ of d² ln ρ / d(ln r)² over an e-fold of radius: wide enough for any halo's break
FLATTENING_SPREAD = (2.0, 0.5)  # the 1σ of a and b. An axis ratio of 0.7 gives a of about −1.5.
USUAL_SLOPE = -3.5  # where the search begins


def counted_slopes(
    table: Stars, weight: Array, selection: Survey, distance_scale: float, error_scale: float
) -> DensitySlopes:
    """Fit the density to the counts, and return its slopes with their covariance.

    Parameters
    ----------
    table : Stars
        As the table gives them, since the selection acted on those distances.
    weight : ndarray, (N,)
        How much each star counts: its weight, times its chance of being a halo star.
    selection : Survey
    distance_scale, error_scale : float
        The factors by which the table's distances and their errors must be multiplied.
    """
    modulus = table.frames.modulus
    shift = np.log(distance_scale) / PER_MAGNITUDE
    # The counts end at the last stars, so a table that was cut short of its survey's limits does no harm.
    nearest, farthest = np.quantile(modulus, [0.0005, 0.9995])
    bins = np.linspace(nearest, farthest, BINS + 1)
    detection = selection.detection(np.linspace(bins[:-1], bins[1:], 11)[1:-1]).mean(axis=0)
    cell, direction = _lines_of_sight(table)
    cells = np.arange(len(direction) + 1)
    counts = np.histogram2d(cell, modulus, [cells, bins], weights=weight)[0][:, detection > 0]
    if counts.sum() < weight.sum() / 2:
        raise InputError(
            "Most of the stars lie where the survey could have seen none, so their counts give no density. "
            "Check the magnitude limits and the absolute magnitude of --survey."
        )

    error = error_scale * np.sqrt(np.average(table.frames.modulus_error**2, weights=weight))
    true_modulus, response = _response(bins, error)
    response = (response * detection)[:, detection > 0]
    distance = distance_from_modulus(true_modulus + shift)
    position = table.frames.sun.position + distance[:, None] * direction[:, None]
    radius = np.maximum(np.linalg.norm(position, axis=-1), 1e-3)

    star_radius = np.exp(table.frames.placed(modulus + shift).s)
    edges = spans(*trimmed_range(star_radius, 0.002, 10))
    basis = SplineBasis(np.linspace(edges[0, 0], edges[-1, 1], max(len(edges), 3) + 1))
    latitude = (position[..., 2] / radius) ** 2 - 1 / 3
    from_middle = np.log(radius / np.median(star_radius))
    design = np.dstack([basis(np.log(radius)), latitude, latitude * from_middle])

    precision = np.diag(np.r_[np.full(basis.size, 1e-4), np.power(FLATTENING_SPREAD, -2)])
    precision[:-2, :-2] += basis.roughness() / BEND**2
    start = np.r_[USUAL_SLOPE * (basis.knots - basis.knots.mean()), 0.0, 0.0]
    best, covariance = _fit(counts, design, distance**3, response, start, precision)
    rows = (basis(edges[:, 1]) - basis(edges[:, 0])) / np.diff(edges)
    covariance = rows @ covariance[:-2, :-2] @ rows.T + LEAST_ERROR**2 * np.eye(len(edges))
    return DensitySlopes(edges, rows @ best[:-2], covariance)


def _lines_of_sight(table: Stars) -> tuple[np.ndarray, Array]:
    """Each star's cell of the sky, and each cell's mean direction (cells, 3).

    The model is symmetric about the plane and about the Sun's meridian, so the sky is folded in four.
    """
    x, y, z = table.frames.basis[:, 0].T
    band = np.minimum(np.abs(z) * CELLS[0], CELLS[0] - 1).astype(int)
    sector = np.minimum(np.arctan2(np.abs(y), x) / np.pi * CELLS[1], CELLS[1] - 1).astype(int)
    cell = np.unique(band * CELLS[1] + sector, return_inverse=True)[1]
    total = np.column_stack([np.bincount(cell, part) for part in (x, np.abs(y), np.abs(z))])
    return cell, total / np.linalg.norm(total, axis=1, keepdims=True)


def _response(bins: Array, error: float) -> tuple[Array, Array]:
    """True moduli (T,), and the chance (T, BINS) that each is measured to lie in each bin."""
    step = bins[1] - bins[0]
    margin = int(np.ceil(4 * error / step))
    true_modulus = bins[0] + step * (np.arange(-margin, BINS + margin) + 0.5)
    below = ndtr((bins - true_modulus[:, None]) / max(error, 1e-6))
    return true_modulus, np.diff(below, axis=1)


def _fit(
    counts: Array, design: Array, volume: Array, response: Array, start: Array, precision: Array
) -> tuple[Array, Array]:
    """The MAP estimate and covariance of the density's coefficients, for multinomial counts in each cell."""

    def predicted(coefficients: Array) -> tuple[Array, Array]:
        """Each bin's share of its cell's stars, and the derivatives of its logarithm."""
        stars = volume * np.exp(design @ coefficients)
        expected = stars @ response + 1e-300
        change = response.T @ (stars[..., None] * design) / expected[..., None]
        share = expected / expected.sum(axis=1, keepdims=True)
        return share, change - share[:, None] @ change

    def log_posterior(coefficients: Array) -> tuple[float, Array]:
        share, change = predicted(coefficients)
        restoring = precision @ (coefficients - start)
        value = np.sum(counts * np.log(share)) - restoring @ (coefficients - start) / 2
        return float(value), np.tensordot(counts, change) - restoring

    def hessian(coefficients: Array) -> Array:
        share, change = predicted(coefficients)
        weighted = np.sqrt(share * counts.sum(axis=1, keepdims=True))[..., None] * change
        return np.tensordot(weighted, weighted, ((0, 1), (0, 1))) + precision

    best = maximize(log_posterior, hessian, start, longest=1.0)[0]
    return best, np.linalg.inv(hessian(best)).astype(float)
