"""The forms of dark halo from which M200 is taken, and their fit to many mass profiles at once."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import gammainc

from nimble_lib.core.mass_models import nfw_shape, radius_200
from nimble_lib.core.units import Array

FORM_WORDS = {"nfw": "an NFW halo", "contracted": "a contracted NFW halo", "einasto": "an Einasto halo"}
EINASTO_INDEX = 0.17  # α of halos like the Milky Way's (Navarro et al. 2004; Gao et al. 2008)
BARYON_FRACTION = 0.157  # Ω_b / Ω_m (Planck Collaboration 2020)
# A broad prior, (median, σ of the logarithm), for profiles too short to show the halo's turnover.
CONCENTRATION_PRIOR = (10.0, 0.6)
LOWER_BOUNDS = np.log([1e5, 0.3])  # of the search for the halo's M200 and concentration
UPPER_BOUNDS = np.log([1e17, 300.0])
MOST_STEPS = 30
SMALL_STEP = 0.01  # in the logarithms. The step after one so small would be far smaller.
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
class HaloFitter:
    """Generalised least squares for a halo of one form, at R radii."""

    form: str
    radius: Array  # (R,)
    covariance: Array  # (R, R), of the total mass

    def fit(self, mass: Array, baryonic: Array, offsets: Array) -> DarkHalos:
        """The halo that, with its row of `baryonic` mass (S, R), best matches each row of `mass` (S, R).

        The centre of the concentration's prior moves by `offsets` (S,) times its width. So where the data
        say nothing, the fits scatter as the prior does.
        """
        usual_mass = np.median(mass, axis=0, keepdims=True)
        usual_baryons = baryonic.mean(axis=0, keepdims=True)
        guess = np.log([[2 * usual_mass.max(), CONCENTRATION_PRIOR[0]]])
        start = self._search(guess, usual_mass, usual_baryons, np.zeros(1))
        return DarkHalos(self.form, self._search(start.repeat(len(mass), axis=0), mass, baryonic, offsets))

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
