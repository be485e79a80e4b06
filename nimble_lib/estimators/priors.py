"""Gaussian priors on splines, and the choice of their smoothing by the evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import HALO_RADII

# The minimum τ of the direct method's splines for ln ρ, ln v_c and ln(σ_t/σ_r). These values are tuned on
# random halos like those of notebook 09, but not on the halos that are used to score the method.
LEAST_TAU = {"density": 2.0, "speed": 0.08, "ratio": 0.2}
# The usual d² ln v_c/ds². It is −0.1 to −0.2 across an NFW halo, less with baryons, and 0 for a flat curve.
# A prior centred on 0 would overestimate the mass beyond the outermost stars.
SPEED_BEND = -0.08
# d ln v_c / d ln r at SLOPE_RADIUS, and its 1σ. Published models of the Milky Way run from about 0 to the
# Keplerian −0.5; docs/method.md lists them.
SLOPE_RADIUS = 25.0
SLOPE_PRIOR = (-0.15, 0.2)
LOOSENINGS = 2 ** np.arange(0, 6.1, 0.25)  # the allowed values of a spline's τ, as multiples of its minimum


@dataclass(frozen=True)
class Prior:
    """ln p = −½ ∫ (y″/τ)² ds − ½ Σ (a/spread)², where a and its curve y are measured from `centre`."""

    name: str
    centre: Array
    spread: float | Array
    roughness: Array | None = None
    tau: float = np.inf
    adaptive: bool = False  # whether the evidence may raise τ
    held: Array | float = 0.0  # a further precision, which τ does not scale

    @property
    def precision(self) -> Array:
        ridge = np.eye(len(self.centre)) / self.spread**2 + self.held
        return ridge if self.roughness is None else ridge + self.roughness / self.tau**2


def speed_prior(basis: SplineBasis, speed: float, middle: float) -> Prior:
    """The prior on ln v_c, centred on a gently concave curve that peaks at v_c = `speed`, s = `middle`."""
    centre = np.log(speed) + SPEED_BEND / 2 * (basis.knots - middle) ** 2
    return Prior("speed", centre, 2.0, basis.roughness(), LEAST_TAU["speed"], adaptive=True)


def with_slope_prior(
    prior: Prior, basis: SplineBasis, middle: float, slope_prior: tuple[float, float] | None = None
) -> Prior:
    """Add a prior on the slope to `speed_prior`.

    For a halo, it applies at SLOPE_RADIUS. For any other system, it applies at s = `middle`, and is broad by
    default.
    """
    halo = HALO_RADII[0] < np.exp(middle) < HALO_RADII[1]
    mean, sigma = slope_prior or (SLOPE_PRIOR if halo else (0.0, 0.5))
    slope = basis.slope(np.array(np.log(SLOPE_RADIUS) if halo else middle))
    centre = prior.centre + (mean - slope @ prior.centre) * (basis.knots - middle)
    return replace(prior, centre=centre, held=np.outer(slope, slope) / sigma**2)


def prior_share(design: Array, covariance: Array, precision: Array) -> Array:
    """The fraction of the posterior variance of each row of `design` that comes from the prior.

    `covariance` is the posterior covariance of the coefficients of ln v_c, and `precision` is their prior
    precision.
    """
    response = design @ covariance
    return np.clip((response @ precision * response).sum(axis=1) / (response * design).sum(axis=1), 0, 1)


def joint(priors: Sequence[Prior]) -> tuple[Array, Array]:
    """The centre and the precision of all the parameters."""
    return np.concatenate([prior.centre for prior in priors]), block_diag(*(p.precision for p in priors))


def loosen(priors: Sequence[Prior], point: Array, gradient: Array, information: Array) -> list[Prior]:
    """Choose each adaptive τ by empirical Bayes: set ln τ to its mean, weighted by the evidence.

    The likelihood is approximated by the Gaussian that has this gradient and information matrix at `point`.
    τ is never lowered. Data that cannot detect curvature do not show that there is none, so the uncertainty
    must still allow for it.
    """

    def log_evidence(trial: Sequence[Prior]) -> float:
        centre, precision = joint(trial)
        offset = point - centre
        posterior_gradient = gradient - precision @ offset
        hessian = information + precision
        gain = posterior_gradient @ np.linalg.solve(hessian, posterior_gradient)
        fit = gain - offset @ precision @ offset
        return float(fit + np.linalg.slogdet(precision)[1] - np.linalg.slogdet(hessian)[1]) / 2

    chosen = list(priors)
    for _ in range(2):
        for index, prior in enumerate(priors):
            if prior.adaptive:
                options = [replace(prior, tau=float(prior.tau * factor)) for factor in LOOSENINGS]
                scores = [log_evidence([*chosen[:index], option, *chosen[index + 1 :]]) for option in options]
                weight = softmax(scores - 2 * np.log(LOOSENINGS))  # the prior is uniform in 1/τ²
                chosen[index] = replace(prior, tau=float(prior.tau * np.exp(weight @ np.log(LOOSENINGS))))
    return chosen
