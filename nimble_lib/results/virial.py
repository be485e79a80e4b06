"""M200 and concentration: an NFW halo plus the Milky Way's baryons, fitted to each draw of a profile."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nimble_lib.core.baryons import BARYON_ERROR, MILKY_WAY_BARYONS
from nimble_lib.core.data import MassProfile, band
from nimble_lib.core.mass_models import MassModel, nfw_shape, radius_200
from nimble_lib.core.units import Array
from nimble_lib.results.systematics import systematic_correlation

INNERMOST = 5.0  # kpc: further in, the mass tells of the bar and the disc, not of the halo
FITTED_RADII = 8
# No halo is NFW to better than this fraction. It also keeps the covariance of smooth draws invertible.
MODEL_ERROR = 0.02
# A broad prior, (median, σ of the logarithm), for profiles too short to show the halo's turnover.
CONCENTRATION_PRIOR = (10.0, 0.6)
SCALE_RADII = np.geomspace(1.0, 300.0, 64)
POOR_FIT, FAILED_FIT = 0.1, 0.3  # how far the model may miss the profile
CONCENTRATIONS = (2.0, 60.0)  # beyond these, the fit has run off to a shape that is no halo's
SOLAR_RADIUS = 8.122  # kpc
GEV_PER_CM3 = 37.97  # in 1 Msun/pc³
QUOTED = ("mass_200", "concentration", "local_density")


@dataclass(frozen=True)
class NFWFit:
    """One value for each draw of the profile, (S,). All of it is an extrapolation beyond `radii`."""

    mass_200: Array  # Msun: halo and baryons, within radius_200
    radius_200: Array  # kpc: where their mean density is 200 times the critical one
    halo_mass_200: Array  # Msun: the NFW halo's own M200, as `core.mass_models.NFW` takes it
    concentration: Array  # of the NFW halo
    local_density: Array  # Msun/pc³: of the NFW halo, at the Sun
    radii: tuple[float, float]  # kpc: the range that was fitted
    misfit: float  # the largest fractional gap, beyond the errors, between the profile and the model
    # 1σ of each QUOTED quantity, in its unit: the whole systematic error, and the baryon model's part of it.
    # The first is empty for a profile that has no systematic error.
    systematic: dict[str, float]
    from_baryons: dict[str, float]

    @property
    def failure(self) -> str:
        """Why the numbers must not be quoted, or nothing."""
        if self.misfit > FAILED_FIT:
            return f"NFW plus baryons is a poor fit, which misses the profile by {self.misfit:.0%}"
        if not CONCENTRATIONS[0] < (concentration := np.median(self.concentration)) < CONCENTRATIONS[1]:
            return f"NFW plus baryons is a poor fit, with the concentration of no halo ({concentration:.2g})"
        return ""

    def quote(self, name: str, unit: float = 1.0, digits: int = 2) -> str:
        """One QUOTED quantity with its errors, in multiples of `unit`."""
        systematic = self.systematic.get(name, np.nan)
        return quote(getattr(self, name) / unit, systematic / unit, digits)

    def details(self) -> list[str]:
        """The dark matter at the Sun, and the baryon model's share of the errors."""
        share = self.from_baryons
        return [
            f"Dark matter at the Sun = {self.quote('local_density', 1 / GEV_PER_CM3)} GeV/cm^3, or "
            f"{np.median(self.local_density):.4f} Msun/pc^3, for a spherical NFW halo",
            f"Of the systematic errors, {BARYON_ERROR:.0%} in the baryons' mass makes "
            f"{share['mass_200'] / 1e12:.2f} x 1e12 Msun in M200, {share['concentration']:.1f} in the "
            f"concentration and {share['local_density'] * GEV_PER_CM3:.2f} GeV/cm^3",
        ]

    def __str__(self) -> str:
        if self.failure:
            return f"M200 is withheld: {self.failure}"
        poor = f"; a poor fit, which misses by {self.misfit:.0%}" if self.misfit > POOR_FIT else ""
        return (
            f"M200 = {self.quote('mass_200', 1e12)} x 1e12 Msun, concentration "
            f"{self.quote('concentration', digits=1)} (an extrapolation of NFW plus baryons, fitted from "
            f"{self.radii[0]:.0f} to {self.radii[1]:.0f} kpc{poor})"
        )


def quote(draws: Array, systematic: float, digits: int = 2) -> str:
    """The median, its 68% band and, unless it is NaN, the systematic error."""
    low, middle, high = band(draws)
    text = f"{middle:.{digits}f} (+{high - middle:.{digits}f} -{middle - low:.{digits}f}"
    return (
        f"{text})" if np.isnan(systematic) else f"{text} statistical, +- {systematic:.{digits}f} systematic)"
    )


def _baryonic_mass(baryons: tuple[MassModel, ...], radius: Array) -> Array:
    return sum((mass(radius) for mass in baryons), np.zeros_like(radius))


def _log_concentration(amplitude: Array, scale: Array) -> Array:
    """ln c of the halo M = amplitude × nfw_shape(r / scale), from c³ / nfw_shape(c)."""
    table = np.geomspace(0.01, 1e4, 200)
    wanted = np.log(amplitude) + 3 * np.log(radius_200(1.0) / scale)
    return np.interp(wanted, np.log(table**3 / nfw_shape(table)), np.log(table))


def _spread_normal(count: int) -> Array:
    """Evenly spread unit normal values, in an order (the golden ratio's) unrelated to the draws'."""
    quantiles = (0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1
    return np.array([NormalDist().inv_cdf(quantile) for quantile in quantiles])


def _best_halos(radius: Array, dark: Array, covariance: Array, offsets: Array) -> tuple[Array, Array]:
    """Each draw's amplitude and scale radius, by generalised least squares.

    The amplitude is linear, so only the scale is searched. The prior's centre moves by `offsets` times
    its width, so that where the data say nothing the fits scatter as the prior does.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
    data = dark @ whiten
    shapes = nfw_shape(radius / SCALE_RADII[:, None]) @ whiten
    overlap, norm = data @ shapes.T, np.sum(shapes**2, axis=1)
    amplitude = np.maximum(overlap / norm, 1.0)
    median, width = CONCENTRATION_PRIOR
    pull = (_log_concentration(amplitude, SCALE_RADII) - np.log(median)) / width
    cost = amplitude * (amplitude * norm - 2 * overlap) + (pull - offsets[:, None]) ** 2

    best = np.clip(cost.argmin(axis=1), 1, len(SCALE_RADII) - 2)
    before, at, after = (cost[np.arange(len(dark)), best + step] for step in (-1, 0, 1))
    vertex = np.clip((before - after) / np.maximum(2 * (before - 2 * at + after), 1e-12), -1, 1)
    scale = SCALE_RADII[best] * (SCALE_RADII[1] / SCALE_RADII[0]) ** vertex
    shape = nfw_shape(radius / scale[:, None]) @ whiten
    return np.maximum(np.sum(data * shape, axis=1) / np.sum(shape**2, axis=1), 1.0), scale


def fit_nfw(profile: MassProfile, baryons: tuple[MassModel, ...] = MILKY_WAY_BARYONS) -> NFWFit | None:
    """Fit every draw over the constrained radii. For a galaxy without baryons, pass `baryons=()`.

    None means that the model does not apply: the profile spans less than a factor 1.5 in radius beyond
    5 kpc, or the baryons alone account for its mass, as the Milky Way's would for a dwarf galaxy.
    """
    inner = max(profile.constrained[0], profile.radius[0], INNERMOST if baryons else 0.0)
    outer = min(profile.constrained[1], profile.radius[-1])
    if outer < 1.5 * inner:
        return None
    radius = np.geomspace(inner, outer, FITTED_RADII)
    mass = profile.mass_at(radius)
    dark = mass - _baryonic_mass(baryons, radius)
    if not np.isfinite(mass).all() or np.any(np.median(dark, axis=0)[FITTED_RADII // 2 :] <= 0):
        return None

    low, middle, high = band(mass)
    scatter = mass - mass.mean(axis=0)
    covariance = scatter.T @ scatter / len(mass) + np.diag((MODEL_ERROR * middle) ** 2)
    systematic = np.nan_to_num(profile.systematic_at(radius))
    if profile.systematic is not None:  # or the inner radii, whose band is narrow, would decide alone
        covariance += np.outer(systematic, systematic) * systematic_correlation(radius)
        covariance += BARYON_ERROR**2 * np.outer(*2 * [_baryonic_mass(baryons, radius)])

    def halos(masses: Array, baryon_scale: Array, offsets: Array) -> tuple[dict[str, Array], Array]:
        """The quantities of the best halo for each row of masses, and the model's own masses."""
        stars = baryon_scale[:, None] * _baryonic_mass(baryons, radius)
        amplitude, scale = _best_halos(radius, masses - stars, covariance, offsets)
        concentration = np.exp(_log_concentration(amplitude, scale))
        edge = concentration * scale
        for _ in range(12):  # a contraction by a factor of 3 or more at each step
            total = amplitude * nfw_shape(edge / scale) + baryon_scale * _baryonic_mass(baryons, edge)
            edge = radius_200(total)
        return {
            "mass_200": total,
            "radius_200": edge,
            "halo_mass_200": amplitude * nfw_shape(concentration),
            "concentration": concentration,
            "local_density": amplitude / (4e9 * np.pi * SOLAR_RADIUS * (SOLAR_RADIUS + scale) ** 2),
        }, amplitude[:, None] * nfw_shape(radius / scale[:, None]) + stars

    draws, models = halos(mass, np.ones(len(mass)), _spread_normal(len(mass)))
    model = np.median(models, axis=0)
    allowance = np.hypot(systematic, BARYON_ERROR * _baryonic_mass(baryons, radius) * (systematic > 0))
    misfit = float(np.max(np.abs(np.clip(model, low - allowance, high + allowance) / model - 1)))

    # Move the median profile up and down by 1σ of each mode of its systematic error, and last the baryons.
    variances, axes = np.linalg.eigh(systematic_correlation(radius))
    fraction = systematic / np.abs(middle)
    modes = np.pad((axes * np.sqrt(variances.clip(0))).T * fraction, ((0, 1), (0, 0)))
    nudge, still = np.append(np.zeros(FITTED_RADII), BARYON_ERROR), np.zeros(len(modes))
    up, down = (halos(middle * np.exp(side * modes), 1 + side * nudge, still)[0] for side in (1, -1))
    shifts = {name: np.abs(up[name] - down[name]) / 2 for name in QUOTED}
    return NFWFit(
        **draws,
        radii=(float(inner), float(outer)),
        misfit=misfit,
        systematic={}
        if profile.systematic is None
        else {n: float(np.linalg.norm(shifts[n])) for n in QUOTED},
        from_baryons={name: float(shifts[name][-1]) for name in QUOTED},
    )
