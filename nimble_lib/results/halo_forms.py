"""The forms of dark halo from which M200 is taken, and their fit to many mass profiles at once."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import gammainc

from nimble_lib.core.baryons import Baryons
from nimble_lib.core.mass_models import nfw_shape, radius_200
from nimble_lib.core.units import Array, G

FORM_WORDS = {"nfw": "an NFW halo", "contracted": "a contracted NFW halo", "einasto": "an Einasto halo"}
EINASTO_INDEX = 0.17  # α of halos like the Milky Way's (Navarro et al. 2004; Gao et al. 2008)
BARYON_FRACTION = 0.157  # Ω_b / Ω_m (Planck Collaboration 2020)
# A broad prior, (median, σ of the logarithm), for profiles too short to show the halo's turnover.
CONCENTRATION_PRIOR = (10.0, 0.6)
ESCAPE_RADIUS = 2.0  # a star has escaped at this multiple of R200, as in Deason et al. (2019)
LOWER_BOUNDS = np.log([1e5, 0.3])  # of the search for the halo's M200 and concentration
UPPER_BOUNDS = np.log([1e17, 300.0])
MOST_STEPS = 30
SMALL_STEP = 0.05  # in the logarithms. The step after one so small would be far smaller.
NUDGE = 1e-3  # for derivatives


@cache
def _einasto_table() -> tuple[Array, Array]:
    log_x = np.linspace(-16, 12, 2801)
    return log_x, np.log(gammainc(3 / EINASTO_INDEX, 2 / EINASTO_INDEX * np.exp(EINASTO_INDEX * log_x)))


def einasto_shape(x: Array) -> Array:
    """The part of an Einasto (1965) halo's mass within x times the radius where its density falls as r⁻²."""
    return np.exp(np.interp(np.log(x), *_einasto_table()))


@cache
def _contraction_table() -> tuple[Array, Array]:
    """ln(1 + b) against ln y, which solve y = 1.023 [(1 − f_b)(y + b)]^0.54. Here b is explicit in y."""
    growth = np.geomspace(0.8, 1e5, 1000)
    baryonic = (growth / 1.023) ** (1 / 0.54) / (1 - BARYON_FRACTION) - growth
    return np.log1p(baryonic), np.log(growth)


def contracted_mass(uncontracted: Array, baryonic: Array) -> Array:
    """The dark mass within a radius once the baryons have gathered, by Cautun et al.'s (2020) relation.

    Both arguments are masses within that radius, and the first is of the dark matter alone. In units of
    that, the `baryonic` mass is b and the contracted one is y.
    """
    return uncontracted * np.exp(np.interp(np.log1p(baryonic / uncontracted), *_contraction_table()))


@dataclass(frozen=True)
class DarkHalos:
    """S halos of one form. A contracted halo has the M200 and the concentration that it had before."""

    form: str
    parameters: Array  # (S, 2): the logarithms of the dark matter's own M200, and of its concentration

    def mass(self, radius: Array, baryonic: Array) -> Array:
        """(S, R): the dark mass within each radius, which also holds the `baryonic` mass."""
        mass_200 = np.exp(self.parameters[:, :1])
        concentration = np.exp(self.parameters[:, 1:])
        shape = einasto_shape if self.form == "einasto" else nfw_shape
        mass = mass_200 / shape(concentration) * shape(concentration / radius_200(mass_200) * radius)
        return contracted_mass(mass, baryonic) if self.form == "contracted" else mass


@dataclass(frozen=True)
class Galaxies:
    """S dark halos, each with the baryons' mass times its `weight` (S,)."""

    halos: DarkHalos
    baryons: Baryons
    weight: Array

    def select(self, index: int) -> "Galaxies":
        halo = replace(self.halos, parameters=self.halos.parameters[[index]])
        return Galaxies(halo, self.baryons, self.weight[[index]])

    def mass(self, radius: Array) -> Array:
        """(S, R): the total mass within radii (R,) or (S, R)."""
        baryonic = self._baryonic_mass(radius)
        return baryonic + self.halos.mass(radius, baryonic)

    def virial(self) -> dict[str, Array]:
        """M200 and R200 of the whole, and the dark halo's own M200 and concentration: (S,) each."""
        dark_m200, concentration = np.exp(self.halos.parameters.T)
        m200 = dark_m200 + self.weight * self.baryons.total_mass
        for _ in range(4):  # each step cuts the error by a factor of about 5
            m200 = self.mass(radius_200(m200)[:, None])[:, 0]
        return {
            "m200": m200,
            "r200": radius_200(m200),
            "m200_dark": dark_m200,
            "concentration": concentration,
        }

    def at_the_sun(self, solar_radius: float | None, r200: Array) -> dict[str, Array]:
        """The escape speed, and the dark matter's density in Msun/pc³. Without a Sun or R200, NaN."""
        if solar_radius is None or np.isnan(r200).all():
            return dict.fromkeys(("escape_speed_sun", "dark_density_sun"), np.full_like(r200, np.nan))
        return {
            "escape_speed_sun": self._escape_speed(solar_radius, ESCAPE_RADIUS * r200),
            "dark_density_sun": self._dark_density(solar_radius),
        }

    def _baryonic_mass(self, radius: Array) -> Array:
        return self.weight[:, None] * self.baryons.mass(radius)

    def _escape_speed(self, start: float, end: Array) -> Array:
        """From `start` in the plane to the radii `end` (S,). The rise of Φ is the integral of v_c² d ln r."""
        nodes, weights = np.polynomial.legendre.leggauss(4)
        span = np.log(end / start).clip(1e-6)
        radius = start * np.exp(span[:, None] * (nodes + 1) / 2)
        rise = span * (G * self.mass(radius) / radius @ weights) / 2

        outward = np.linspace(0, 7, 141)
        excess = self.baryons.plane_excess(start * np.exp(outward))
        from_flatness = (np.cumsum(excess) - (excess + excess[0]) / 2) * outward[1]
        return np.sqrt(2 * (rise + self.weight * np.interp(span, outward, from_flatness)))

    def _dark_density(self, radius: float) -> Array:
        """In Msun/pc³, averaged over a thin shell."""
        shell = radius * np.array([0.98, 1.02])
        mass = self.halos.mass(shell, self._baryonic_mass(shell))
        return (mass[:, 1] - mass[:, 0]) / (4e9 / 3 * np.pi * np.ptp(shell**3))


@dataclass(frozen=True)
class HaloFitter:
    """Generalised least squares for a halo of one form, at R radii."""

    form: str
    radius: Array  # (R,)
    covariance: Array  # (R, R), of the total mass

    def fit(self, mass: Array, baryonic: Array, offsets: Array, similar: DarkHalos | None) -> DarkHalos:
        """The halo that, with its row of `baryonic` mass (S, R), best matches each row of `mass` (S, R).

        The centre of the concentration's prior moves by `offsets` (S,) times its width. So where the data
        say nothing, the fits scatter as the prior does. The `similar` halos of another form speed the search.
        """
        mean_mass = mass.mean(axis=0, keepdims=True)
        guess = np.log([[2 * mean_mass.max(), CONCENTRATION_PRIOR[0]]])
        start = self._search(guess, mean_mass, baryonic.mean(axis=0, keepdims=True), np.zeros(1))
        start = start.repeat(len(mass), axis=0)
        if similar is not None:
            start += similar.parameters - np.median(similar.parameters, axis=0)
        return DarkHalos(self.form, self._search(start, mass, baryonic, offsets))

    def _search(self, start: Array, mass: Array, baryonic: Array, offsets: Array) -> Array:
        """Gauss-Newton steps, whose greatest length shrinks so that no fit can oscillate."""
        parameters = start.copy()
        moving = np.arange(len(mass))
        for number in range(MOST_STEPS):
            step = self._step(parameters[moving], mass[moving], baryonic[moving], offsets[moving])
            length = np.maximum(np.abs(step[:, 0]), np.abs(step[:, 1]))
            step /= np.maximum(length / 0.85**number, 1)[:, None]
            parameters[moving] = np.clip(parameters[moving] + step, LOWER_BOUNDS, UPPER_BOUNDS)
            moving = moving[length > SMALL_STEP]
            if len(moving) == 0:
                break
        return parameters

    def _step(self, parameters: Array, mass: Array, baryonic: Array, offsets: Array) -> Array:
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance)).T

        def model(nudge: tuple[float, float]) -> Array:
            return DarkHalos(self.form, parameters + nudge).mass(self.radius, baryonic) @ whiten

        def dot(one: Array, other: Array) -> Array:
            return np.einsum("sr,sr->s", one, other)

        here = model((0, 0))
        residual = (mass - baryonic) @ whiten - here
        by_mass = (model((NUDGE, 0)) - here) / NUDGE
        by_concentration = (model((0, NUDGE)) - here) / NUDGE
        median, width = CONCENTRATION_PRIOR
        prior_residual = np.log(median) + width * offsets - parameters[:, 1]

        # The normal equations are 2 × 2, so the mass is eliminated by hand.
        mass_precision = dot(by_mass, by_mass) + 1e-12
        coupling = dot(by_mass, by_concentration) / mass_precision
        alone = by_concentration - coupling[:, None] * by_mass
        concentration_step = dot(alone, residual) + prior_residual / width**2
        concentration_step /= dot(alone, alone) + 1 / width**2
        mass_step = dot(by_mass, residual) / mass_precision - coupling * concentration_step
        return np.column_stack([mass_step, concentration_step])
