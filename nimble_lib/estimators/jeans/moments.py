"""The direct error-free estimator: the Jeans equation integrated by parts, solved by the method of moments.

For any w(s) that vanishes at both ends of the range,

    Σ_stars [ v_r² (w + dw/ds) + (v_θ² + v_φ²) w − w v_c²(r) ] = 0  in expectation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc

from nimble_lib.core.data import Particles
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array
from nimble_lib.estimators.equation import rising_speed_squared
from nimble_lib.estimators.estimate import STEP
from nimble_lib.estimators.priors import Prior, loosen, speed_prior, with_slope_prior
from nimble_lib.survey.patches import PATCHES, sky_patch

BINS = 4096  # the bins in ln r are so narrow that moving a particle to its bin's centre changes no result
CHUNK = 500_000
POOL = 500  # stars over which the velocities' fourth moments are averaged


@dataclass(frozen=True)
class Moments:
    """Sums of m = weight × (1, v_r², v_θ² + v_φ²) in narrow bins of s = ln r."""

    s: Array  # (BINS,): the centres
    by_patch: Array  # (PATCHES, BINS, 3): Σ m in each patch of sky, seen from the Galactic centre
    products: Array  # (BINS, 3, 3): Σ m mᵀ, from which every covariance follows

    @classmethod
    def of(cls, particles: Particles, inner: float, outer: float) -> "Moments":
        """The sums over the particles between two radii."""
        start = np.log(inner)
        width = np.log(outer / inner) / BINS
        sums = np.zeros((3, PATCHES * BINS))
        products = np.zeros((3, 3, BINS))
        scale = 1.0 if particles.weight is None else particles.weight.mean()
        for first in range(0, len(particles), CHUNK):
            part = particles.select(slice(first, first + CHUNK))
            radius = part.radius
            part = part.select(inside := (radius >= inner) & (radius <= outer))
            radius = radius[inside]
            radial = (np.einsum("ij,ij->i", part.position, part.velocity) / radius) ** 2
            tangential = np.einsum("ij,ij->i", part.velocity, part.velocity) - radial
            terms = np.stack([np.ones_like(radial), radial, tangential])
            if part.weight is not None:
                terms *= part.weight / scale
            cell = np.clip(((np.log(radius) - start) / width).astype(np.intp), 0, BINS - 1)
            patch_cell = sky_patch(part.position) * BINS + cell
            for a in range(3):
                sums[a] += np.bincount(patch_cell, terms[a], PATCHES * BINS)
                for b in range(a + 1):
                    products[a, b] += np.bincount(cell, terms[a] * terms[b], BINS)
                    products[b, a] = products[a, b]
        return cls(start + width * (np.arange(BINS) + 0.5), sums.T.reshape(PATCHES, BINS, 3), products.T)

    @property
    def width(self) -> float:
        return float(self.s[1] - self.s[0])

    @property
    def sums(self) -> Array:
        """(BINS, 3)."""
        return self.by_patch.sum(axis=0)

    @property
    def effective_count(self) -> float:
        """The number of equal-weight particles that would carry as much information."""
        return float(self.by_patch[..., 0].sum() ** 2 / max(self.products[:, 0, 0].sum(), 1e-300))


@dataclass(frozen=True)
class MomentFit:
    """The spline for ln v_c that balances the sums."""

    curve: Callable[[Array], Array]  # maps coefficients to v_c² on the grid, with M(<r) forced to rise
    basis: SplineBasis
    middle: float  # s of the median star
    coefficients: Array  # (K,)
    covariance: Array
    influence: Array  # (PATCHES, K): how far each patch of sky moves the coefficients
    prior: Prior
    residuals: Array  # (J,): each sum, in units of its own error
    centres: Array  # (J,): the radius at which each w peaks
    chi_squared: float
    freedom: float

    @property
    def p_value(self) -> float:
        """The probability of a χ² this large for tracers in equilibrium in a smooth spherical potential."""
        return float(chdtrc(self.freedom, self.chi_squared))


def weight_functions(moments: Moments, least: int) -> SplineBasis:
    """The B-spline basis whose interior functions are the windows w.

    There are about 6 windows for 1,000 stars, and 10 for 30,000. The knots are a compromise between equal
    steps in s and equal numbers of stars.
    """
    count = max(least, int(np.clip(np.rint(2.7 * np.log10(moments.effective_count) - 2), 4, 12)))
    ramp = np.linspace(0, 1, len(moments.s))
    blend = (np.cumsum(moments.sums[:, 0]) / moments.sums[:, 0].sum() + ramp) / 2
    knots = np.interp(np.linspace(0, 1, count), blend, moments.s)
    knots[[0, -1]] = moments.s[0] - moments.width / 2, moments.s[-1] + moments.width / 2
    return SplineBasis(knots, natural=False)


def fit_moments(
    moments: Moments, basis: SplineBasis, grid: Array, typical: Array, slope_prior: tuple[float, float] | None
) -> MomentFit:
    """Solve for ln v_c, re-estimating the sums' covariance and the smoothing as the fit improves.

    `typical` (BINS, 3) is a smooth estimate of (1, ⟨v_r²⟩, ⟨v_θ² + v_φ²⟩). It enters only the covariance.
    """
    functions = weight_functions(moments, basis.size)
    sums = moments.sums
    w = functions(moments.s)[:, 1:-1]
    slope = functions.slope(moments.s)[:, 1:-1]
    middle = moments.s[np.searchsorted(np.cumsum(sums[:, 0]), sums[:, 0].sum() / 2)]
    kinetic = sums[:, 1] @ (w + slope) + sums[:, 2] @ w

    def curve(coefficients: Array) -> Array:
        return rising_speed_squared(STEP, coefficients @ basis(grid).T, int(np.searchsorted(grid, middle)))

    def speed_squared(coefficients: Array) -> Array:
        return np.exp(np.interp(moments.s, grid, np.log(curve(coefficients))))

    def imbalance(coefficients: Array) -> Array:
        return kinetic - (sums[:, 0] * speed_squared(coefficients)) @ w

    def misfit(coefficients: Array, whiten: Array, prior: Prior) -> Array:
        penalty = np.linalg.cholesky(prior.precision).T @ (coefficients - prior.centre)
        return np.concatenate([whiten @ imbalance(coefficients), penalty])

    smooth = speed_prior(basis, np.sqrt(sums[:, 1:].sum() / sums[:, 0].sum()), middle)  # the virial theorem
    tightest = with_slope_prior(smooth, basis, middle, slope_prior)
    prior = tightest
    point = tightest.centre
    products = _pooled(moments, typical)
    for remaining in range(4, -1, -1):
        terms = np.stack([-w * speed_squared(point)[:, None], w + slope, w], axis=1)  # (BINS, 3, J)
        noise = terms.reshape(-1, w.shape[1]).T @ (products @ terms).reshape(-1, w.shape[1])
        noise += 1e-9 * np.trace(noise) * np.eye(len(noise))  # a w may cover a gap without stars
        whiten = np.linalg.inv(np.linalg.cholesky(noise))
        solution = least_squares(misfit, point, args=(whiten, prior))
        point = solution.x
        residual = solution.fun[: len(noise)]
        jacobian = solution.jac[: len(noise)]
        if remaining:
            (prior,) = loosen([tightest], point, -jacobian.T @ residual, jacobian.T @ jacobian)
    covariance = np.linalg.inv(jacobian.T @ jacobian + prior.precision)
    by_patch = moments.by_patch.reshape(len(moments.by_patch), -1) @ terms.reshape(-1, w.shape[1])
    hat = jacobian @ covariance @ jacobian.T
    return MomentFit(
        curve,
        basis,
        middle,
        point,
        covariance,
        influence=-by_patch @ whiten.T @ jacobian @ covariance,
        prior=prior,
        residuals=imbalance(point) / np.sqrt(np.diag(noise)),
        centres=np.exp(moments.s[w.argmax(axis=0)]),
        chi_squared=float(residual @ residual),
        freedom=float(max(len(noise) - np.trace(hat), 0.5)),
    )


def _pooled(moments: Moments, typical: Array) -> Array:
    """Σ m mᵀ in each bin, from fourth moments that are averaged over many stars at similar radii.

    The moments are scaled by the typical second moments before they are averaged. If each star set its own
    error, fast stars would get less weight, and the masses of small samples would be biased low.
    """
    units = typical[:, :, None] * typical[:, None, :]
    weight = moments.products[:, 0, 0]
    pools = max(1, int(moments.effective_count // POOL))
    pool = np.minimum(((np.cumsum(weight) - weight / 2) / weight.sum() * pools).astype(int), pools - 1)
    totals = np.zeros((pools, 3, 3))
    np.add.at(totals, pool, moments.products / units)
    return (totals / np.maximum(totals[:, :1, :1], 1e-300))[pool] * units * weight[:, None, None]
