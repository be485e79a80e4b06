"""From spline coefficients to a halo's profiles, for the paper's method and the direct one."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from nimble_lib.core.errors import InputError
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array, G
from nimble_lib.estimators import equation
from nimble_lib.estimators.estimate import (
    STEP,
    Settings,
    log_knots,
    paper_knots,
    speed_knot_count,
    trimmed_range,
)
from nimble_lib.estimators.priors import LEAST_TAU, Prior, prior_share, speed_prior, with_slope_prior

MOST_PRIOR = 0.5  # of the variance, at a radius that counts as constrained
MOTION_KNOTS = {"rotation": 3, "reflex": 4}
FALL_SPREAD = 0.1  # the prior on a negative d ln M / ds, at each of 20 radii
MOTION_SPREAD = 100.0  # km/s: the prior on each component at each knot
# The ranges of k, b, ε, and the shares of tracers and of outliers that are too precise: see `outliers`. The
# parameters are log odds within them. With k near 1, the outliers would take over a part of the true halo.
OUTLIER_RANGES = np.array([[1.6, 0.8, 0, 0, 0], [5, 1.25, 1, 1, 1]])
OUTLIER_CENTRES = np.array([-1, 0, -3.5, -5, 0])
OUTLIER_SPREADS = np.array([0.8, 0.7, 1.5, 2, 2])


def check_settings(settings: Settings) -> None:
    """Refuse what a Jeans fit would otherwise ignore."""
    if settings.speed_limit is not None:
        raise InputError(
            "The Jeans equation needs the fastest stars too, so it cannot allow for --speed-limit. Use "
            "--method df, or a table that was not cut."
        )
    if settings.slope_prior is not None and settings.method == "paper":
        raise InputError("--method paper has no prior on the slope. Leave out --slope-prior, or use direct.")


def where_stars_decide(
    basis: SplineBasis, covariance: Array, prior: Prior, s: Array, span: tuple[float, float]
) -> tuple[Array, tuple[float, float]]:
    """The prior's share of ln v_c at s, and the part of `span` around its least, where it is minor."""
    radius = np.geomspace(*span, 200)
    share = prior_share(basis(np.log(radius)), covariance, prior.precision)
    best = share.argmin()
    apart = np.abs(np.log(radius / radius[best])) > 4 * STEP  # a narrow dip still keeps two reported radii
    vague = np.flatnonzero(apart & (share > max(MOST_PRIOR, 1.1 * share.min())))
    first = vague[vague < best].max(initial=0)
    last = vague[vague > best].min(initial=len(radius) - 1)
    return prior_share(basis(s), covariance, prior.precision), (float(radius[first]), float(radius[last]))


@dataclass(frozen=True)
class Halo:
    """W models on the grid: each profile is (W, S), and each vector (W, 3, S)."""

    log_density: Array
    radial_variance: Array
    tangential_variance: Array  # of one component, about the mean motion
    beta: Array
    mass: Array
    motions: dict[str, Array]  # "rotation" and "reflex", if fitted
    log_odds: Array | None  # of being an outlier
    outlier_shape: Array | None  # (W, 3), or (W, 5) if some stars are too precise


class HaloModel:
    """The splines of one fit, their priors, and the profiles that follow from their coefficients."""

    def __init__(
        self, settings: Settings, grid: Array, radius: Array, typical_speed: float, too_precise: bool = False
    ) -> None:
        self.settings = settings
        self.grid = grid
        self.priors: list[Prior] = []
        self.bases: dict[str, SplineBasis] = {}
        self._design: dict[str, Array] = {}
        middle = np.log(np.median(radius))
        self._pivot = int(np.searchsorted(grid, middle))
        if settings.method == "paper":
            knots = settings.knots or paper_knots(radius, (0.001, 0.95))  # about the paper's, in its survey
            density_knots = log_knots(*knots)
            density_tau = np.inf
            self._add("sigma_r", density_knots, np.log(typical_speed), 3.0)
            self._add("sigma_t", density_knots, np.log(typical_speed), 3.0)
        else:  # generous knots, which reach past the stars
            inner, outer = np.multiply(trimmed_range(radius, 0.001, 1), (0.8, 1.4))
            inner, outer, count = settings.knots or (inner, outer, speed_knot_count(inner, outer))
            density_knots = log_knots(inner, outer, round(1.5 * count))
            density_tau = LEAST_TAU["density"]
            speed = self._spline("speed", log_knots(inner, outer, count))
            self._speed_slope = speed.slope(log_knots(inner, outer, 20)).T
            smooth = speed_prior(speed, np.sqrt(3) * typical_speed, middle)
            self.priors.append(with_slope_prior(smooth, speed, middle, settings.slope_prior))
            self._add("ratio", log_knots(inner, outer, max(3, count - 1)), 0.0, 1.5, LEAST_TAU["ratio"])
        if settings.density is None:
            self._add_density(density_knots, middle, density_tau)
        self._add_extras(radius, too_precise)
        ends = np.cumsum([len(prior.centre) for prior in self.priors])
        self.slices = {
            p.name: slice(end - len(p.centre), end) for p, end in zip(self.priors, ends, strict=True)
        }

    def halo(self, parameters: Array, slope_shifts: Array | None = None) -> Halo:
        """The profiles of parameters (W, P). `slope_shifts` (W, K) change the slopes of a given density."""
        log_density = self._log_density(parameters, slope_shifts)
        motions = {
            name: parameters[:, self.slices[name]].reshape(len(parameters), 3, -1) @ self._design[name]
            for name in MOTION_KNOTS
            if name in self.slices
        }
        streaming = 2 / 3 * (motions["rotation"] ** 2).sum(axis=1) if "rotation" in motions else 0.0
        radius = np.exp(self.grid)
        if self.settings.method == "paper":
            log_radial = 2 * np.clip(self._curve("sigma_r", parameters), -20, 20)
            radial = np.exp(log_radial)
            tangential = np.exp(2 * np.clip(self._curve("sigma_t", parameters), -20, 20))
            beta = equation.anisotropy(radial, 2 * tangential + streaming)
            mass = equation.jeans_mass(
                radius, radial, np.gradient(log_density + log_radial, STEP, axis=1), beta
            )
        else:
            speed_squared = equation.rising_speed_squared(STEP, self._curve("speed", parameters), self._pivot)
            ratio = np.exp(2 * np.clip(self._curve("ratio", parameters), -4, 2.5))
            unbalanced = np.maximum(speed_squared - streaming, 0.01 * speed_squared)
            radial = equation.radial_variance(STEP, log_density, 1 - ratio, unbalanced)
            tangential = ratio * radial
            beta = equation.anisotropy(radial, 2 * tangential + streaming)
            mass = radius * speed_squared / G
        if not self.settings.outliers:
            return Halo(log_density, radial, tangential, beta, mass, motions, None, None)
        fraction = expit(np.clip(parameters[:, self.slices["outlier_shape"]], -20, 20))
        least, most = OUTLIER_RANGES[:, : fraction.shape[1]]
        shape = least + (most - least) * fraction
        log_odds = np.clip(self._curve("outlier_odds", parameters), -30, 30)
        return Halo(log_density, radial, tangential, beta, mass, motions, log_odds, shape)

    def falls(self, parameters: Array) -> Array:
        """(W, points): the prior against a falling mass is −½ Σ of their squares.

        `rising_speed_squared` levels any fall. Without this cost, all the curves that it levels would
        fit alike, and the posterior would pile up on flat masses.
        """
        if self.settings.method == "paper":
            return np.zeros((len(parameters), 0))
        return np.minimum(1 + 2 * parameters[:, self.slices["speed"]] @ self._speed_slope, 0) / FALL_SPREAD

    def _curve(self, name: str, parameters: Array) -> Array:
        return parameters[:, self.slices[name]] @ self._design[name]

    def _log_density(self, parameters: Array, slope_shifts: Array | None) -> Array:
        if (given := self.settings.density) is None:
            return self._curve("density", parameters)
        radius = np.exp(self.grid)
        log_density = np.tile(given.log_density(radius), (len(parameters), 1))
        return log_density if slope_shifts is None else log_density + slope_shifts @ given.slope_modes(radius)

    def _spline(self, name: str, knots: Array) -> SplineBasis:
        self.bases[name] = basis = SplineBasis(knots)
        self._design[name] = basis(self.grid).T
        return basis

    def _add(self, name: str, knots: Array, level: float, spread: float, tau: float = np.inf) -> None:
        roughness = self._spline(name, knots).roughness()
        self.priors.append(Prior(name, np.full(len(knots), level), spread, roughness, tau, name in LEAST_TAU))

    def _add_density(self, knots: Array, middle: float, tau: float) -> None:
        """The density's scale cancels, so ln ρ is held at zero on the knot nearest the median star.

        Halos break among their stars and are close to power laws further out, so τ is halved beyond twice
        the median radius. The slope past the last stars sets their dispersion, and no star measures it.
        """
        roughness = self._spline("density", knots).roughness(
            lambda s: np.where(s > middle + np.log(2), 4.0, 1.0)
        )
        held = np.argmin(np.abs(knots - middle))
        free = np.arange(len(knots)) != held
        self._design["density"] = self._design["density"][free]
        centre = -3 * (knots[free] - knots[held])
        adaptive = bool(np.isfinite(tau))
        self.priors.append(Prior("density", centre, 20.0, roughness[free][:, free], tau, adaptive))

    def _add_extras(self, radius: Array, too_precise: bool) -> None:
        """Mean motions, which stay constant beyond the stars, and outliers."""
        span = trimmed_range(radius, 0.02, 2)
        for name, wanted in (("rotation", self.settings.streaming), ("reflex", self.settings.reflex)):
            if wanted:
                self.bases[name] = basis = SplineBasis(log_knots(*span, MOTION_KNOTS[name]))
                self._design[name] = basis(basis.clip(self.grid)).T
                roughness = block_diag(*3 * [basis.roughness()])
                self.priors.append(
                    Prior(name, np.zeros(3 * basis.size), MOTION_SPREAD, roughness, MOTION_SPREAD)
                )
        if self.settings.outliers:
            self._add("outlier_odds", log_knots(*span, 5), np.log(0.01), 3.0, 2.0)
            size = 5 if too_precise else 3
            self.priors.append(Prior("outlier_shape", OUTLIER_CENTRES[:size], OUTLIER_SPREADS[:size]))
