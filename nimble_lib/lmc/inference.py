"""The LMC's mass, from the reflex that the stars show, and how uncertain that leaves the correction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logsumexp, softmax

from nimble_lib.core.calibration import REFLEX_ERROR
from nimble_lib.core.units import Array
from nimble_lib.lmc.orbit import Cloud, Encounter
from nimble_lib.lmc.prediction import Predictor
from nimble_lib.lmc.reflex import Reflex

# Half of the prior is on no LMC at all. The rest is lognormal about the published masses, which docs/lmc.md
# lists, but for a share that is uniform from zero.
USUAL_MASS = 1.5e11  # Msun
MASS_SPREAD = 0.5  # in ln M
UNIFORM_SHARE = 0.25
MASS_RANGE = (1e9, 5e11)
# The reflex grows as ln(1 + M / this), since a heavier LMC is also larger. A test checks that law.
SATURATION = 0.55e11
# A rigid model's errors, as fractions: of the predicted reflex, along and across it, and of the heating.
AMPLITUDE_ERROR = 0.1
DIRECTION_ERROR = 0.3
HEATING_ERROR = 0.25
PROFILE_ERROR = (
    0.12  # of the inner mass that gives a certain reflex, since the LMC's outer profile is unknown
)
# ln Bayes factors, on the scale of Kass & Raftery (1995). Positive evidence brings a correction, whose error
# then allows for there being no LMC after all. Only strong evidence brings a warning.
POSITIVE = np.log(3.0)
STRONG = np.log(20.0)
TRIALS = 4000
INNER_RADIUS = 50.0  # kpc: the reflex measures the LMC's mass inside this better than its whole mass


class Evidence(NamedTuple):
    """ln of the Bayes factors against a halo at rest."""

    lmc: float
    any_drift: float  # for a reflex in any direction

    @property
    def shows_lmc(self) -> bool:
        return self.lmc > POSITIVE and not self.points_elsewhere

    @property
    def points_elsewhere(self) -> bool:
        return self.any_drift > STRONG + max(self.lmc, 0.0)


class Draws(NamedTuple):
    """Possible LMCs. Each field has one value for each."""

    mass: Array
    inner_mass: Array  # inside INNER_RADIUS
    reflex: Array  # (S, 3)
    heating: Array  # the mass of the reference model's LMC that would heat the halo as much

    def select(self, index: NDArray[np.integer]) -> "Draws":
        return Draws(*(column[index] for column in self))


@dataclass(frozen=True)
class Response:
    """What LMCs of any mass do to the tracers, scaled from one reference encounter and its variants."""

    mass: float
    reflex: Array  # (3,)
    # For each variant: the change of the reflex (V, 3), and of ln heating and ln inner mass (V,).
    reflex_changes: Array
    heating_changes: Array
    inner_mass_changes: Array

    @classmethod
    def of(cls, predict: Predictor, reference: Encounter, variants: Sequence[Encounter] = ()) -> "Response":
        effect = predict(reference)
        others = [predict(variant) for variant in variants]
        inner = np.log([each.cloud.body.enclosed(INNER_RADIUS) for each in (reference, *variants)])
        heating = np.array([other.heating for other in others]) / effect.heating - 1
        return cls(
            reference.cloud.mass,
            effect.reflex,
            np.reshape([other.reflex - effect.reflex for other in others], (-1, 3)),
            np.clip(heating, -0.5, 0.5),  # an inner halo is hardly heated, and the ratio is then noise
            inner[1:] - inner[0],
        )

    def growth(self, mass: Array) -> Array:
        """The reflex of LMCs of these masses, over that of the reference."""
        return np.log1p(mass / SATURATION) / np.log1p(self.mass / SATURATION)

    def draws(self, mass: Array, rng: np.random.Generator) -> Draws:
        """LMCs of these masses, each on an orbit of its own."""
        deviates = rng.standard_normal((len(mass), len(self.heating_changes)))
        log_heating = deviates @ self.heating_changes + HEATING_ERROR * rng.standard_normal(len(mass))
        log_inner = deviates @ self.inner_mass_changes + PROFILE_ERROR * rng.standard_normal(len(mass))
        return Draws(
            mass,
            np.minimum(inner_mass(mass) * np.exp(log_inner), mass),
            self.growth(mass)[:, None] * (self.reflex + deviates @ self.reflex_changes),
            mass * np.exp(log_heating),
        )


def inner_mass(mass: Array) -> Array:
    """The mass inside INNER_RADIUS of LMCs with these whole masses."""
    nodes = np.geomspace(1e9, 1e12, 25)
    shares = [Cloud(node).body.enclosed(INNER_RADIUS) / node for node in nodes]
    return mass * np.interp(np.log(mass), np.log(nodes), shares)


def model_covariance(reflex: Array) -> Array:
    """(S, 3, 3): the error of a rigid model's predictions (S, 3) for the reflex."""
    along = reflex[:, :, None] * reflex[:, None, :]
    across = (reflex**2).sum(axis=1)[:, None, None] * np.eye(3) - along
    return AMPLITUDE_ERROR**2 * along + DIRECTION_ERROR**2 * across


class MassPosterior:
    """The LMC's mass and orbit, given the measured reflex, by importance sampling of their prior."""

    def __init__(self, measured: Reflex, response: Response, rng: np.random.Generator) -> None:
        mass = np.geomspace(*MASS_RANGE, TRIALS)
        lognormal = softmax(-((np.log(mass / USUAL_MASS) / MASS_SPREAD) ** 2) / 2)
        prior = (1 - UNIFORM_SHARE) * lognormal + UNIFORM_SHARE * mass / mass.sum()
        self._trials = response.draws(mass, rng)
        predicted = self._trials.reflex
        covariance = measured.covariance + model_covariance(predicted)
        log_posterior = np.log(prior) + _log_gaussian(measured.vector - predicted, covariance)
        self._shares = softmax(log_posterior)
        at_rest = _log_gaussian(measured.vector, measured.covariance)
        drifting = _log_gaussian(measured.vector, measured.covariance + REFLEX_ERROR**2 * np.eye(3))
        self.evidence = Evidence(float(logsumexp(log_posterior) - at_rest), float(drifting - at_rest))

    def quantile(self, level: float) -> float:
        """Of the mass, if there is an LMC."""
        return float(np.interp(level, np.cumsum(self._shares), self._trials.mass))

    def median(self) -> float:
        """Of the mass, allowing for the chance that there is no LMC."""
        present = expit(self.evidence.lmc)
        return self.quantile(1 - 0.5 / present) if present > 0.5 else 0.0

    def draws(self, count: int, rng: np.random.Generator) -> Draws:
        """Draws of the posterior. Those in which there is no LMC are zero throughout."""
        draws = self._trials.select(rng.choice(TRIALS, count, p=self._shares))
        alternative = self.evidence.any_drift if self.evidence.points_elsewhere else 0.0
        present = rng.logistic(size=count) < self.evidence.lmc - alternative
        return Draws(*((column.T * present).T for column in draws))


def _log_gaussian(offset: Array, covariance: Array) -> Array:
    whitened = np.linalg.solve(covariance, offset[..., None])[..., 0]
    return -((offset * whitened).sum(axis=-1) + np.linalg.slogdet(covariance)[1]) / 2
