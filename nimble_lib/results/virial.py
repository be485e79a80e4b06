"""M200, the escape speed and their like: an NFW halo plus the Milky Way's baryons, fitted to each draw."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from nimble_lib.core.baryons import BARYON_ERROR, MILKY_WAY_BARYONS, plane_excess
from nimble_lib.core.data import MassProfile, band
from nimble_lib.core.frames import Sun
from nimble_lib.core.mass_models import MassModel, nfw_shape, radius_200
from nimble_lib.core.units import Array, G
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
ESCAPE_RADIUS = 2.0  # a star has escaped at this multiple of R200, as in Deason et al. (2019)
GEV_PER_CM3 = 37.97  # in 1 Msun/pc³
QUANTITIES = {
    "m200": "solMass",  # of halo and baryons, within r200
    "r200": "kpc",  # where their mean density is 200 times the critical one
    "m200_dark": "solMass",  # the NFW halo's own M200, as `core.mass_models.NFW` takes it
    "concentration": "",  # of the NFW halo
    "vcirc_sun": "km / s",  # in the plane, from the profile itself and the discs' flatness
    "escape_speed_sun": "km / s",
    "dark_density_sun": "GeV / cm3",
}


@dataclass(frozen=True)
class NFWFit:
    """What people quote of the Milky Way. Each dict is keyed by the names in QUANTITIES."""

    draws: dict[str, Array]  # (S,), in step with the profile's; NaN for what a failed fit withholds
    systematic: dict[str, float]  # 1σ; empty for a profile that has no systematic error
    from_baryons: dict[str, float]  # the baryon model's part of that
    radii: tuple[float, float]  # kpc: the range that was fitted
    solar_radius: float
    misfit: float  # the largest fractional gap, beyond the errors, between the profile and the model
    failure: str  # why the model's numbers must not be quoted, or nothing

    def extrapolated(self, name: str) -> bool:
        """Whether a quantity rests on radii that the data do not constrain."""
        return not (name in ("vcirc_sun", "dark_density_sun") and self.radii[0] <= self.solar_radius)

    def quote(self, name: str, unit: float = 1.0, digits: int = 2) -> str:
        """One quantity with its errors, in multiples of `unit`."""
        return quote(self.draws[name] / unit, self.systematic.get(name, np.nan) / unit, digits)

    def notes(self) -> list[str]:
        """What a table of the quantities must say of them."""
        model = f"an NFW halo plus baryons, fitted from {self.radii[0]:.0f} to {self.radii[1]:.0f} kpc"
        if self.failure:
            return [f"{self}."]
        return [
            f"The Sun is at {self.solar_radius:g} kpc, and the circular velocity is that in the plane.",
            f"The other quantities are those of {model}.",
            f"The escape speed is that needed to reach {ESCAPE_RADIUS:g} R200, which is "
            f"{ESCAPE_RADIUS * np.median(self.draws['r200']):.0f} kpc.",
        ]

    def __str__(self) -> str:
        if self.failure:
            return f"M200 is withheld: {self.failure}"
        poor = f"; a poor fit, which misses by {self.misfit:.0%}" if self.misfit > POOR_FIT else ""
        return (
            f"M200 = {self.quote('m200', 1e12)} x 1e12 Msun, concentration "
            f"{self.quote('concentration', digits=1)} (an extrapolation of NFW plus baryons, fitted from "
            f"{self.radii[0]:.0f} to {self.radii[1]:.0f} kpc{poor})"
        )


def quote(draws: Array, systematic: float, digits: int = 2) -> str:
    """The median, its 68% credible interval and, unless it is NaN, the systematic error."""
    low, middle, high = band(draws)
    text = f"{middle:.{digits}f} (+{high - middle:.{digits}f} -{middle - low:.{digits}f}"
    return text + (")" if np.isnan(systematic) else f" statistical, +- {systematic:.{digits}f} systematic)")


def _baryonic_mass(baryons: tuple[MassModel, ...], radius: Array) -> Array:
    return sum((mass(radius) for mass in baryons), np.zeros_like(radius))


def _log_concentration(amplitude: Array, scale: Array) -> Array:
    """ln c of the halo M = amplitude × nfw_shape(r / scale), from c³ / nfw_shape(c)."""
    table = np.geomspace(0.01, 1e4, 200)
    wanted = np.log(amplitude) + 3 * np.log(radius_200(1.0) / scale)
    return np.interp(wanted, np.log(table**3 / nfw_shape(table)), np.log(table))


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
    residual = (_log_concentration(amplitude, SCALE_RADII) - np.log(median)) / width
    cost = amplitude * (amplitude * norm - 2 * overlap) + (residual - offsets[:, None]) ** 2

    best = np.clip(cost.argmin(axis=1), 1, len(SCALE_RADII) - 2)
    before, at, after = (cost[np.arange(len(dark)), best + step] for step in (-1, 0, 1))
    vertex = np.clip((before - after) / np.maximum(2 * (before - 2 * at + after), 1e-12), -1, 1)
    scale = SCALE_RADII[best] * (SCALE_RADII[1] / SCALE_RADII[0]) ** vertex
    shape = nfw_shape(radius / scale[:, None]) @ whiten
    return np.maximum(np.sum(data * shape, axis=1) / np.sum(shape**2, axis=1), 1.0), scale


def fit_nfw(
    profile: MassProfile,
    baryons: tuple[MassModel, ...] = MILKY_WAY_BARYONS,
    solar_radius: float = Sun.distance,
) -> NFWFit | None:
    """Fit every draw over the constrained radii. For a galaxy without baryons, pass `baryons=()`.

    None means that the model does not apply: the profile spans less than a factor 1.5 in radius beyond
    5 kpc, or the baryons alone account for its mass, as the Milky Way's would for a dwarf galaxy.
    """
    inner = max(profile.constrained[0], profile.radius[0], INNERMOST if baryons else 0.0)
    outer = min(profile.constrained[1], profile.radius[-1])
    if outer < 1.5 * inner:
        return None
    radius = np.geomspace(inner, outer, FITTED_RADII)
    mass, known = profile.mass_at(radius), _baryonic_mass(baryons, radius)
    if not np.isfinite(mass).all() or np.any(np.median(mass - known, axis=0)[FITTED_RADII // 2 :] <= 0):
        return None

    low, middle, high = band(mass)
    scatter = mass - mass.mean(axis=0)
    covariance = scatter.T @ scatter / len(mass) + np.diag((MODEL_ERROR * middle) ** 2)
    systematic = np.nan_to_num(profile.systematic_at(radius))
    if profile.systematic is not None:  # or the inner radii, whose interval is narrow, would decide alone
        covariance += np.outer(systematic, systematic) * systematic_correlation(radius)
        covariance += BARYON_ERROR**2 * np.outer(known, known)

    # The baryons' v_c² in the plane, and how far their potential rises from the Sun outward.
    outward = np.geomspace(solar_radius, 1e4, 300)
    flatness = plane_excess(outward) if baryons else 0 * outward
    in_plane = G * _baryonic_mass(baryons, outward) / outward + flatness
    rise = np.cumsum(np.r_[0, (in_plane[1:] + in_plane[:-1]) / 2 * np.diff(np.log(outward))])

    def halos(masses: Array, at_sun: Array, weight: Array, offsets: Array) -> tuple[dict[str, Array], Array]:
        """The QUANTITIES for each row of masses and weight of the baryons, and the model's own masses."""
        stars = weight[:, None] * known
        amplitude, scale = _best_halos(radius, masses - stars, covariance, offsets)
        concentration = np.exp(_log_concentration(amplitude, scale))
        edge = concentration * scale
        for _ in range(12):  # a contraction by a factor of 3 or more at each step
            total = amplitude * nfw_shape(edge / scale) + weight * _baryonic_mass(baryons, edge)
            edge = radius_200(total)
        near, far = (G * amplitude * np.log1p(r / scale) / r for r in (solar_radius, ESCAPE_RADIUS * edge))
        depth = near - far + weight * np.interp(np.log(ESCAPE_RADIUS * edge), np.log(outward), rise)
        density = amplitude / (4e9 * np.pi * solar_radius * (solar_radius + scale) ** 2)
        return {
            "m200": total,
            "r200": edge,
            "m200_dark": amplitude * nfw_shape(concentration),
            "concentration": concentration,
            "vcirc_sun": np.sqrt(np.maximum(G * at_sun / solar_radius + weight * flatness[0], 0)),
            "escape_speed_sun": np.sqrt(2 * np.maximum(depth, 0)),
            "dark_density_sun": density * GEV_PER_CM3,
        }, amplitude[:, None] * nfw_shape(radius / scale[:, None]) + stars

    at_sun = profile.mass_at(solar_radius)
    # Evenly spread unit normal values, in an order (the golden ratio's) unrelated to the draws'.
    offsets = ndtri((0.5 + np.arange(len(mass)) * (np.sqrt(5) - 1) / 2) % 1)
    draws, models = halos(mass, at_sun, np.ones(len(mass)), offsets)
    model = np.median(models, axis=0)
    allowance = np.hypot(systematic, BARYON_ERROR * known * (systematic > 0))
    misfit = float(np.max(np.abs(np.clip(model, low - allowance, high + allowance) / model - 1)))

    # Move the median profile up and down by 1σ of each mode of its systematic error, and last the baryons.
    radii, centre = np.append(radius, solar_radius), np.append(middle, np.median(at_sun))
    variances, axes = np.linalg.eigh(systematic_correlation(radii))
    fraction = np.nan_to_num(profile.systematic_at(radii) / np.abs(centre))
    modes = np.pad((axes * np.sqrt(variances.clip(0))).T * fraction, ((0, 1), (0, 0)))
    nudge = np.append(np.zeros(len(radii)), BARYON_ERROR)
    moved = {side: centre * np.exp(side * modes) for side in (1, -1)}
    up, down = (halos(m[:, :-1], m[:, -1], 1 + side * nudge, 0 * nudge)[0] for side, m in moved.items())
    shifts = {name: np.abs(up[name] - down[name]) / 2 for name in QUANTITIES}
    if failure := _failure(misfit, float(np.median(draws["concentration"]))):
        for name in QUANTITIES.keys() - {"vcirc_sun"}:
            draws[name], shifts[name] = draws[name] * np.nan, shifts[name] * np.nan
    errors = {name: float(np.linalg.norm(shifts[name])) for name in shifts if profile.systematic is not None}
    from_baryons = {name: float(shifts[name][-1]) for name in shifts}
    return NFWFit(draws, errors, from_baryons, (float(inner), float(outer)), solar_radius, misfit, failure)


def _failure(misfit: float, concentration: float) -> str:
    if misfit > FAILED_FIT:
        return f"NFW plus baryons is a poor fit, which misses the profile by {misfit:.0%}"
    if not CONCENTRATIONS[0] < concentration < CONCENTRATIONS[1]:
        return f"NFW plus baryons is a poor fit, with the concentration of no halo ({concentration:.2g})"
    return ""
