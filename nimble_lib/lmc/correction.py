"""One LMC for all the tables of a fit: whether the stars show it, and the stars with its effect undone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtri

from nimble_lib.core.calibration import reflex_share
from nimble_lib.core.data import Catalogue, MassProfile, Particles, band, half_band
from nimble_lib.core.frames import Sun, angles, sky_basis, to_galactocentric
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array
from nimble_lib.estimators.estimate import DRAWS, Estimate, Settings
from nimble_lib.lmc.inference import USUAL_MASS, MassPosterior, Response, model_covariance
from nimble_lib.lmc.orbit import Cloud, Encounter, Sphere
from nimble_lib.lmc.prediction import Predictor
from nimble_lib.lmc.reflex import MeasuredReflex
from nimble_lib.lmc.tracers import Tracers
from nimble_lib.lmc.weights import log_density_ratio, normalised_by_radius, undoing_weight

# A table can be of the Milky Way's halo if its median radius, and the circular velocity there, lie in these.
HALO_RADII = (5.0, 300.0)  # kpc
HALO_SPEEDS = (110.0, 350.0)  # km/s
# The positions at which a reflex is predicted. They give it to about a tenth, and to a twentieth.
FEW_PROBES = 300
MANY_PROBES = 2000
TRUSTED = 60.0  # kpc: farther out, the LMC has inflated the first fit's mass too much to rewind orbits in it


def could_be_milky_way(tracers: Tracers) -> bool:
    profile = tracers.profile
    if profile.radius[0] > TRUSTED / 2 or profile.radius[-1] < TRUSTED:
        return False
    radius = float(np.median(tracers.stars.radius))
    speed = float(np.interp(radius, profile.radius, np.median(profile.circular_velocity[:200], axis=0)))
    return HALO_RADII[0] < radius < HALO_RADII[1] and HALO_SPEEDS[0] < speed < HALO_SPEEDS[1]


def fitted_galaxy(profiles: Sequence[MassProfile]) -> Sphere:
    """The Milky Way of the tables' first fits. Each counts by the precision of its mass at 40 kpc."""
    log_masses = []
    precisions = []
    for profile in profiles:
        inner, outer = profile.constrained
        radius = np.geomspace(min(inner, TRUSTED / 2), min(outer, TRUSTED), 12).clip(profile.radius[0])
        log_masses.append(np.log(Sphere.milky_way(radius, np.median(profile.mass_at(radius), axis=0)).mass))
        precisions.append(half_band(np.log(profile.mass_at(40.0))) ** -2)
    return Sphere(np.exp(np.average(log_masses, axis=0, weights=precisions)))


class Correction:
    """The LMC that these tables show, or that the user chose.

    Parameters
    ----------
    tables : list of Tracers
    choice : "auto", "none" or float
        A number is the LMC's mass in Msun.
    rng : numpy.random.Generator

    Attributes
    ----------
    outcome : {"corrected", "not_shown", "elsewhere", "ignored"}
        "elsewhere" is a reflex that is not the LMC's. "ignored" is one that is, though `choice` is "none".
    posterior : MassPosterior
        What the stars say of the LMC, whatever the choice.
    draws : Draws
        Of the posterior, or of the orbit alone if the mass was chosen.
    encounter : Encounter
        The one that the weights undo.
    reflex : ndarray, shape (3,)
        What that encounter predicts, in km/s.
    """

    def __init__(self, tables: Sequence[Tracers], choice: str | float, rng: np.random.Generator) -> None:
        self.tables = tables
        self.choice = choice
        self._rng = rng
        galaxy = fitted_galaxy([table.profile for table in tables])
        self._halos = [table.equilibrium(galaxy) for table in tables]
        measured = MeasuredReflex.of(tables)
        self.measured = measured.reflex

        # A quick look decides whether there is anything to correct.
        chosen = not isinstance(choice, str)
        rough = Predictor(measured, self._halos, FEW_PROBES, rng)
        mass = float(choice) if chosen else USUAL_MASS
        response = Response.of(rough, Encounter(galaxy, Cloud(mass)))
        self.posterior = MassPosterior(self.measured, response, rng)
        self.outcome = self._decide(chosen)

        if self.outcome == "corrected":
            nearby = Encounter(galaxy, Cloud(mass if chosen else self.posterior.quantile(0.5)))
            precise = Predictor(measured, self._halos, MANY_PROBES // len(tables), rng)
            response = replace(Response.of(rough, nearby, nearby.variants()), reflex=precise(nearby).reflex)
            self.posterior = MassPosterior(self.measured, response, rng)
            self.outcome = self._decide(chosen)
            if self.outcome == "corrected" and not chosen:
                mass = self.posterior.median()
        self.encounter = Encounter(galaxy, Cloud(mass))
        self.reflex = response.growth(np.array(mass)) * response.reflex
        self.draws = response.draws(np.full(DRAWS, mass), rng) if chosen else self.posterior.draws(DRAWS, rng)

    @classmethod
    def of(cls, stars: Catalogue | Particles, first_fit: Estimate, rng: np.random.Generator) -> "Correction":
        """What `--lmc auto` finds in one table, which was fitted with lmc="none" and the default Sun."""
        return cls([Tracers.of(stars, Sun(), Settings(), first_fit)], "auto", rng)

    def _decide(self, chosen: bool) -> str:
        evidence = self.posterior.evidence
        if chosen:
            return "corrected"
        if evidence.shows_lmc:
            return "corrected" if self.choice == "auto" else "ignored"
        return "elsewhere" if evidence.points_elsewhere else "not_shown"

    def tension(self) -> float:
        """The standard deviations by which the measured reflex differs from that of the chosen LMC."""
        offset = self.measured.vector - self.reflex
        covariance = self.measured.covariance + np.cov(self.draws.reflex.T)
        covariance += model_covariance(self.reflex[None])[0]
        return float(-ndtri(chdtrc(3, min(offset @ np.linalg.solve(covariance, offset), 1e3)) / 2))

    def weights(self, table: int = 0, by_radius: bool = False) -> Array:
        """The weight (N,) of each star of a table. The weights leave the predicted reflex in place.

        With `by_radius` they are `normalised_by_radius`, for a fit that does not count stars.
        """
        tracers = self.tables[table]
        log_ratio = log_density_ratio(tracers, self._halos[table], self.encounter, self.reflex, self._rng)
        weight = undoing_weight(log_ratio, tracers.in_halo)
        in_order = np.ones(tracers.rows)  # a star that has no velocity keeps its weight
        in_order[tracers.stars.row] = normalised_by_radius(weight) if by_radius else weight
        return in_order

    def with_uncertainty(self, before: Estimate, after: Estimate) -> Estimate:
        """The corrected estimate, with the error of the correction itself.

        The shift of ln M is proportional to the LMC's heating, so each draw of the mass gets that of one draw
        of the LMC. A joint fit takes its tables' likelihoods to be independent, though they share this
        error. So each of those carries its variance as many times as there are tables.
        """
        profile = after.profile
        excess = self.draws.heating[: len(profile.mass)] / self.encounter.cloud.mass - 1
        excess = np.clip(excess - np.median(excess), -1, 1.5)
        shift = log_shift(before.profile, profile, profile.radius)
        mass = np.maximum.accumulate(profile.mass * np.exp(np.outer(excess, shift)), axis=1)
        formal = half_band(profile.mass) if profile.formal_error is None else profile.formal_error
        likelihood = after.likelihood
        if likelihood is not None:
            speed_error = half_band(excess) * log_shift(before.profile, profile, likelihood.knots) / 2
            likelihood = likelihood.widened(len(self.tables) * np.outer(speed_error, speed_error))
        return replace(after, profile=replace(profile, mass=mass, formal_error=formal), likelihood=likelihood)

    def record(self) -> dict[str, Any]:
        """What was found, for JSON. docs/lmc.md describes each field."""
        evidence = self.posterior.evidence
        return {
            "choice": self.choice,
            "outcome": self.outcome,
            "mass": band(self.draws.mass).tolist(),
            "mass_inside_50_kpc": band(self.draws.inner_mass).tolist(),
            "mass_upper_limit": self.posterior.quantile(0.95),
            "model_mass": self.encounter.cloud.mass,
            "predicted_reflex": _described(self.reflex),
            "measured_reflex": _described(*self.measured),
            "log_bayes_factor": evidence.lmc,
        }


def log_shift(before: MassProfile, after: MassProfile, radius: Array) -> Array:
    """How far ln M moved at these radii. It is constant beyond the radii that both profiles cover."""
    radius = radius.clip(max(before.radius[0], after.radius[0]), min(before.radius[-1], after.radius[-1]))
    return np.log(np.median(after.mass_at(radius), axis=0) / np.median(before.mass_at(radius), axis=0))


def without_reflex(stars: Catalogue | Particles, sun: Sun, reflex: Array) -> Catalogue | Particles:
    """The stars as they would be seen if the outer halo kept up with the disc."""
    if isinstance(stars, Particles):
        return replace(stars, velocity=stars.velocity - reflex_share(stars.radius)[:, None] * reflex)
    share = reflex_share(to_galactocentric(stars, sun).radius)
    along, east, north = share * (sky_basis(stars.l, stars.b) @ (reflex @ sun.tilt)).T
    per_masyr = KMS_PER_MASYR_KPC * stars.distance
    return replace(
        stars,
        radial_velocity=stars.radial_velocity - along,
        pml=stars.pml - east / per_masyr,
        pmb=stars.pmb - north / per_masyr,
    )


def _described(vector: Array, covariance: Array | None = None) -> dict[str, Any]:
    speed = float(np.linalg.norm(vector))
    l, b = angles(vector)
    described = {"vector": vector.tolist(), "speed": speed, "l": float(l), "b": float(b)}
    if covariance is not None:
        described["error"] = float(np.sqrt(vector @ covariance @ vector)) / speed
    return described
