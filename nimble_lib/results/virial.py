"""M200, the escape speed and their like: a dark halo plus the host's baryons, fitted to each draw."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from nimble_lib.core.baryons import Baryons
from nimble_lib.core.data import MassProfile, band, half_band
from nimble_lib.core.host import HALO_FORMS, Host
from nimble_lib.core.mass_models import radius_200
from nimble_lib.core.units import Array, G
from nimble_lib.results.halo_forms import ESCAPE_RADIUS, FORM_WORDS, DarkHalos, Galaxies, HaloFitter

INNERMOST = 5.0  # kpc: further in, the mass tells of the bar and the disc, not of the halo
FITTED_RADII = 8
# No halo follows its form to better than this fraction. It also keeps the covariance invertible.
MODEL_ERROR = 0.02
POOR_FIT = 0.1  # a model that misses the profile by more than this is called poor
FAILED_FIT = 0.3  # and by more than this, its numbers are withheld
GEV_PER_CM3 = 37.97  # in 1 Msun/pc³
FARTHEST_REACH = 30.0  # R200 may be at most this many times the last fitted radius
CONCENTRATIONS = (2.0, 60.0)  # beyond these, the fit has run off to a shape that is no halo's
QUANTITIES = {
    "m200": "solMass",  # of halo and baryons, within r200
    "r200": "kpc",  # where their mean density is 200 times the critical one
    "m200_dark": "solMass",  # the dark halo's own M200, before any contraction
    "concentration": "",  # of the dark halo, likewise
    "vcirc_sun": "km / s",  # in the plane, from the profile itself and the discs' flatness
    "escape_speed_sun": "km / s",
    "dark_density_sun": "GeV / cm3",
    **{f"m200_{form}": "solMass" for form in HALO_FORMS},  # m200, had that form been chosen
}
AT_THE_SUN = ("vcirc_sun", "escape_speed_sun", "dark_density_sun")
COMMON_TO_FORMS = ("m200", "r200", "escape_speed_sun", "dark_density_sun")  # they mean the same in each
# The last two modes of the systematic error. Those of the profile come before them.
BARYON_MODE = -2
FORM_MODE = -1


@dataclass(frozen=True)
class HaloFit:
    """What people quote of a galaxy. Each dict is keyed by the names in QUANTITIES."""

    host: Host
    draws: dict[str, Array]  # (S,), in step with the profile's. They are NaN for what is withheld.
    # (K + 2,): how far the logarithm moves for 1σ of each mode of the systematic error
    responses: dict[str, Array]
    has_systematic: bool  # false for a profile that has none
    radii: tuple[float, float]  # kpc: the range that was fitted
    solar_radius: float | None  # None for a galaxy without a Sun
    misfit: float  # the largest fractional gap, beyond the errors, between the profile and the model
    failure: str  # why the model's numbers must not be quoted, or nothing
    own_m200: tuple[float, float] | None  # see `profile_m200`

    @property
    def form(self) -> str:
        return self.host.halo

    @property
    def model(self) -> str:
        """The model, in words."""
        baryons = self.host.baryons
        if not baryons:
            return f"{FORM_WORDS[_form_in_effect(self.form, baryons)]} without baryons"
        whose = f"the baryons of {baryons.name}" if self.host.baryons_chosen else "the Milky Way's baryons"
        return f"{FORM_WORDS[self.form]} plus {whose}"

    @property
    def quoted(self) -> list[str]:
        """The quantities that are not withheld."""
        return [name for name, draws in self.draws.items() if np.isfinite(draws).all()]

    @property
    def systematic(self) -> dict[str, float]:
        """The 1σ systematic errors. There are none if the profile has none."""
        return self._errors(slice(None)) if self.has_systematic else {}

    @property
    def from_baryons(self) -> dict[str, float]:
        """The part of the systematic errors that the baryons' mass gives."""
        return self._errors(slice(BARYON_MODE, FORM_MODE))

    @property
    def from_forms(self) -> dict[str, float]:
        """The part that the choice of form gives: the RMS offset of the other forms that fit."""
        return self._errors(slice(FORM_MODE, None))

    def _errors(self, modes: slice) -> dict[str, float]:
        return {
            name: float(np.median(self.draws[name]) * np.linalg.norm(response[modes]))
            for name, response in self.responses.items()
        }

    def extrapolated(self, name: str) -> bool:
        """Whether a quantity rests on radii that the data do not constrain."""
        inner, outer = self.radii
        if name in ("vcirc_sun", "dark_density_sun"):
            return self.solar_radius is None or not inner <= self.solar_radius <= outer
        return name == "escape_speed_sun" or not np.median(self.draws["r200"]) <= outer

    def quote(self, name: str, unit: float = 1.0, digits: int = 2) -> str:
        """One quantity with its errors, in multiples of `unit`."""
        return quote(self.draws[name] / unit, self.systematic.get(name, np.nan) / unit, digits)

    def notes(self) -> list[str]:
        """What a table of the quantities must say of them."""
        if self.failure:
            return [f"{self}."]
        fitted = f"{self.model}, fitted from {self._span}"
        if self.solar_radius is None:
            notes = [f"The quantities are those of {fitted}.", "The tracers were not seen from a Sun."]
        else:
            notes = [
                f"The Sun is at {self.solar_radius:g} kpc, and the circular velocity is that in the plane.",
                f"The other quantities are those of {fitted}.",
                f"The escape speed is that needed to reach {ESCAPE_RADIUS:g} R200, which is "
                f"{ESCAPE_RADIUS * np.median(self.draws['r200']):.0f} kpc.",
            ]
        if self.has_systematic:
            notes.append("The systematic errors include the spread between the forms of halo.")
        return notes

    def lines(self) -> list[str]:
        """What a printed summary says of M200."""
        lines = [str(self)]
        unit, power = self._unit
        forms = [form for form in HALO_FORMS if f"m200_{form}" in self.quoted]
        if forms:
            each = ", ".join(f"{np.median(self.draws[f'm200_{form}']) / unit:.2f} {form}" for form in forms)
            lines.append(f"M200 by the form of the halo (--halo): {each} x 1e{power} Msun")
        if self.own_m200 is not None:
            mass, error = np.divide(self.own_m200, unit)
            lines.append(
                f"The profile itself reaches R200, and without any form gives M200 = {mass:.2f} +- "
                f"{error:.2f} x 1e{power} Msun (total uncertainty)"
            )
        if self.solar_radius is None and not self.host.baryons_chosen:
            lines.append("For a galaxy other than the Milky Way, give --baryons none or --baryons FILE.toml")
        return lines

    def __str__(self) -> str:
        if self.failure:
            return f"M200 is withheld: {self.failure}"
        unit, power = self._unit
        basis = "an extrapolation of" if self.extrapolated("m200") else "from"
        poor = f"; a poor fit, which misses by {self.misfit:.0%}" if self.misfit > POOR_FIT else ""
        return (
            f"M200 = {self.quote('m200', unit)} x 1e{power} Msun, concentration "
            f"{self.quote('concentration', digits=1)} ({basis} {self.model}, fitted from {self._span}{poor})"
        )

    @property
    def _span(self) -> str:
        inner, outer = (f"{radius:.0f}" if radius > 3 else f"{radius:.2g}" for radius in self.radii)
        return f"{inner} to {outer} kpc"

    @property
    def _unit(self) -> tuple[float, int]:
        """The power of ten in which M200 is printed, and its exponent."""
        masses = [np.median(self.draws[name]) for name in self.quoted if name.startswith("m200")]
        mass = masses[0] if masses else (self.own_m200 or [1e12])[0]
        power = int(np.log10(mass)) if mass < 1e11 else 12
        return 10.0**power, power


def quote(draws: Array, systematic: float, digits: int = 2) -> str:
    """The median, its 68% credible interval and, unless it is NaN, the systematic error."""
    low, middle, high = band(draws)
    text = f"{middle:.{digits}f} (+{high - middle:.{digits}f} -{middle - low:.{digits}f}"
    return text + (")" if np.isnan(systematic) else f" statistical, +- {systematic:.{digits}f} systematic)")


def profile_m200(profile: MassProfile) -> tuple[float, float] | None:
    """M200 read from the profile itself, and its total uncertainty. None if the data stop short of R200."""
    outer = min(profile.constrained[1], profile.radius[-1])
    outermost = np.median(profile.mass_at(outer))
    if not 0 < radius_200(outermost) <= outer:
        return None
    median = np.median(profile.mass, axis=0)
    known = (median > 0) & (profile.radius >= profile.constrained[0])
    log_radius = np.log(profile.radius[known])
    beyond = log_radius - np.log(radius_200(median[known]))  # it rises through 0 at R200
    log_edge = np.interp(0, np.maximum.accumulate(beyond), log_radius)
    draws = profile.mass_at(np.exp(log_edge))
    error = np.hypot(half_band(draws), np.nan_to_num(profile.systematic_at(np.exp(log_edge))))
    # A heavier profile also has a larger R200.
    slope = np.interp(log_edge, log_radius, np.gradient(np.log(median[known]), log_radius))
    return float(np.median(draws)), float(error / (1 - np.clip(slope, 0, 2) / 3))


@dataclass(frozen=True)
class _Trials:
    """T profiles to be fitted: each draw, the median, and the median moved up and down by each mode."""

    mass: Array  # (T, R), at the fitted radii
    within_sun: Array  # (T,): the mass within the Sun's radius
    weight: Array  # (T,): the factor on the baryons' mass
    offsets: Array  # (T,): see `HaloFitter.fit`
    draws: int

    @classmethod
    def of(cls, profile: MassProfile, radius: Array, sun: float, modes: Array, error: float) -> "_Trials":
        """`modes` (K, radii of the profile) move ln M, and a further one moves the baryons by `error`."""
        radii = np.append(radius, sun)
        draws = profile.mass_at(radii)
        shifts = [np.interp(np.log(radii), np.log(profile.radius), mode) for mode in modes]
        up = np.array([*shifts, np.zeros(len(radii))])
        heavier = np.append(np.zeros(len(modes)), error)
        moved = np.median(draws, axis=0) * np.exp(np.vstack([np.zeros(len(radii)), up, -up]))
        mass = np.vstack([draws, moved])
        weight = np.concatenate([np.ones(len(draws) + 1), 1 + heavier, 1 - heavier])
        # These unit normal values are evenly spread, in an order (the golden ratio's) unlike the draws'.
        offsets = ndtri((0.5 + np.arange(len(draws)) * (np.sqrt(5) - 1) / 2) % 1)
        return cls(mass[:, :-1], mass[:, -1], weight, np.pad(offsets, (0, len(moved))), len(draws))

    def responses(self, values: Array) -> Array:
        """(K + 1,): the change in the logarithm of a quantity (T,) for 1σ of each mode."""
        up, down = np.split(values[self.draws + 1 :], 2)
        return (up - down) / (2 * values[self.draws])


def fit_halo(profile: MassProfile, host: Host, solar_radius: float | None, modes: Array) -> HaloFit | None:
    """Fit each form of halo to every draw, over the constrained radii.

    `modes` are those of `total_uncertainty.systematic_modes`. None means that the model does not apply:
    the profile spans less than a factor 1.5 in radius, or the baryons alone account for its mass, as the
    Milky Way's would for a dwarf galaxy.
    """
    baryons = host.baryons
    inner = max(profile.constrained[0], profile.radius[0], _innermost(baryons))
    outer = min(profile.constrained[1], profile.radius[-1])
    if outer < 1.5 * inner:
        return None
    radius = np.geomspace(inner, outer, FITTED_RADII)
    mass = profile.mass_at(radius)
    baryonic = baryons.mass(radius)
    if not np.isfinite(mass).all() or np.any(np.median(mass - baryonic, axis=0)[FITTED_RADII // 2 :] <= 0):
        return None

    trials = _Trials.of(profile, radius, solar_radius or np.sqrt(inner * outer), modes, baryons.error)
    low, middle, high = band(mass)
    errors = _systematic_shifts(profile, radius, modes, baryons)
    # Without the systematic error here, the inner radii, whose interval is narrow, would decide alone.
    scatter = mass - mass.mean(axis=0)
    covariance = scatter.T @ scatter / len(mass) + errors.T @ errors + np.diag((MODEL_ERROR * middle) ** 2)
    allowance = np.linalg.norm(errors, axis=0)
    allowed = (low - allowance, high + allowance)

    def fit_form(form: str, similar: DarkHalos | None) -> _FormFit:
        return _fit_form(HaloFitter(form, radius, covariance), trials, baryons, allowed, similar)

    chosen = fit_form(_form_in_effect(host.halo, baryons), None)
    fits = {chosen.galaxies.halos.form: chosen}
    for form in HALO_FORMS:
        if _form_in_effect(form, baryons) not in fits:
            fits[form] = fit_form(form, chosen.galaxies.halos)

    values = chosen.virial | chosen.galaxies.at_the_sun(solar_radius, chosen.virial["r200"])
    values["dark_density_sun"] = values["dark_density_sun"] * GEV_PER_CM3
    values["vcirc_sun"] = _vcirc_sun(trials, baryons, solar_radius)
    values |= {f"m200_{form}": fits[_form_in_effect(form, baryons)].virial["m200"] for form in HALO_FORMS}
    spread = dict.fromkeys(QUANTITIES, 0.0)
    others = [fit for fit in fits.values() if fit is not chosen and not fit.failure]
    if others:
        at_median = [fit.quantities_of(trials.draws, solar_radius) for fit in others]
        reference = chosen.quantities_of(trials.draws, solar_radius)
        for name in COMMON_TO_FORMS:
            ratios = [other[name] / reference[name] for other in at_median]
            spread[name] = float(np.sqrt(np.mean(np.log(ratios) ** 2)))
    return HaloFit(
        host,
        {name: values[name][: trials.draws] for name in QUANTITIES},
        {name: np.append(trials.responses(values[name]), spread[name]) for name in QUANTITIES},
        profile.systematic is not None,
        (float(inner), float(outer)),
        solar_radius,
        chosen.misfit,
        chosen.failure,
        profile_m200(profile),
    )


def _innermost(baryons: Baryons) -> float:
    """The least radius that is fitted: 5 kpc for the Milky Way, and less for smaller baryons."""
    return min(INNERMOST, 2 * max((part.scale for part in baryons.components), default=0.0))


def _form_in_effect(form: str, baryons: Baryons) -> str:
    """Without baryons, nothing contracts a halo."""
    return "nfw" if form == "contracted" and not baryons else form


def _systematic_shifts(profile: MassProfile, radius: Array, modes: Array, baryons: Baryons) -> Array:
    """(K + 1, R): how far 1σ of each mode, and of the baryons, moves the dark mass. Zero without modes."""
    if len(modes) == 0:
        return np.zeros((1, len(radius)))
    median = np.median(profile.mass_at(radius), axis=0)
    shifts = [median * np.interp(np.log(radius), np.log(profile.radius), mode) for mode in modes]
    return np.array([*shifts, baryons.error * baryons.mass(radius)])


@dataclass(frozen=True)
class _FormFit:
    galaxies: Galaxies  # one for each trial
    virial: dict[str, Array]  # their M200 and its kin, which are NaN if the fit failed
    misfit: float
    failure: str

    def quantities_of(self, trial: int, solar_radius: float | None) -> dict[str, Array]:
        virial = {name: values[[trial]] for name, values in self.virial.items()}
        return virial | self.galaxies.select(trial).at_the_sun(solar_radius, virial["r200"])


def _fit_form(
    fitter: HaloFitter,
    trials: _Trials,
    baryons: Baryons,
    allowed: tuple[Array, Array],
    similar: DarkHalos | None,
) -> _FormFit:
    """`allowed` holds the least and the greatest mass that the errors allow at each fitted radius."""
    baryonic = trials.weight[:, None] * baryons.mass(fitter.radius)
    galaxies = Galaxies(fitter.fit(trials.mass, baryonic, trials.offsets, similar), baryons, trials.weight)
    virial = galaxies.virial()
    model = galaxies.select(trials.draws).mass(fitter.radius)[0]
    misfit = float(np.max(np.abs(np.clip(model, *allowed) / model - 1)))
    concentration = float(np.median(virial["concentration"][: trials.draws]))
    poor = FORM_WORDS[fitter.form] + (" plus baryons" if baryons else "") + " is a poor fit"
    failure = ""
    if misfit > FAILED_FIT:
        failure = f"{poor}, which misses the profile by {misfit:.0%}"
    elif not CONCENTRATIONS[0] < concentration < CONCENTRATIONS[1]:
        failure = f"{poor}, with the concentration of no halo ({concentration:.2g})"
    elif virial["r200"][trials.draws] > FARTHEST_REACH * fitter.radius[-1]:
        failure = f"the tracers reach less than 1/{FARTHEST_REACH:g} of the way to R200"
    if failure:
        virial = {name: np.full_like(values, np.nan) for name, values in virial.items()}
    return _FormFit(galaxies, virial, misfit, failure)


def _vcirc_sun(trials: _Trials, baryons: Baryons, solar_radius: float | None) -> Array:
    if solar_radius is None:
        return np.full(len(trials.weight), np.nan)
    flatness = trials.weight * baryons.plane_excess(np.array([solar_radius]))
    squared = G * trials.within_sun / solar_radius + flatness
    return np.sqrt(np.maximum(squared, 1e-6))
