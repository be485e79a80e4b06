"""The outer halo's motion relative to the disc, by a least-squares fit of `reflex_share(r) × vector`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.calibration import TABLE_PRIORS, reflex_share
from nimble_lib.core.frames import GALACTIC_FROM_ICRS
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array
from nimble_lib.lmc.tracers import Tracers
from nimble_lib.survey.patches import PATCHES, sky_patch

SHARED = 6  # the parameters that all tables share: the reflex, and then the error in the Sun's velocity
VAGUE = 300.0  # km/s: the prior on the reflex, which only keeps an unseen component finite
ROTATION_SPREAD = 50.0  # km/s: the prior on the halo's rotation about each axis, near and far
OUTLIER = 25.0  # a star's χ², above which it is left out
MOST_STARS = 30_000  # of a table, which measure the reflex far better than any model predicts it


class Reflex(NamedTuple):
    """The halo's velocity far out, (3,) in km/s, and its covariance."""

    vector: Array
    covariance: Array


class Regression:
    """One table's mean velocity as a linear model.

    The reflex is fitted together with all that could mimic it: the Sun's velocity, rotation, the distance
    scale and the zero points. Each parameter is in units of its prior's 1σ.
    """

    def __init__(self, tracers: Tracers, weight: Array) -> None:
        stars = tracers.stars
        noise = tracers.velocity_covariance() + stars.seen.variance.T[:, :, None] * np.eye(3)
        self._design = _design(tracers)
        self._weighted = weight[:, None, None] * (np.linalg.inv(noise) @ self._design)
        size = self._design.shape[2]
        self.information = self._design.reshape(-1, size).T @ self._weighted.reshape(-1, size)

    def dilute(self, factor: float) -> None:
        """Count every star this many times less."""
        self._weighted = self._weighted / factor
        self.information = self.information / factor

    def scores(self, velocity: Array) -> Array:
        """(N, P), for velocities (N, 3) in the stars' bases."""
        return np.einsum("ni,nip->np", velocity, self._weighted)

    def excess_variance(self, velocity: Array, patch: NDArray[np.intp]) -> float:
        """How many times more the patches of sky disagree about the reflex than independent stars would."""
        covariance = np.linalg.inv(self.information + np.eye(len(self.information)))
        best = covariance @ self.scores(velocity).sum(axis=0)
        influence = self.scores(velocity - self._design @ best) @ covariance[:, :3]
        by_patch = np.array([np.bincount(patch, column, PATCHES) for column in influence.T])
        ratios = (by_patch**2).sum(axis=1) / np.maximum((influence**2).sum(axis=0), 1e-300)
        return max(float(ratios.mean()), 1.0)

    def marginal(self, velocity: Array) -> tuple[Array, Array]:
        """The information and the score of the SHARED parameters, with the table's own integrated out."""
        score = self.scores(velocity).sum(axis=0)
        own = self.information[SHARED:, SHARED:] + np.eye(len(score) - SHARED)
        coupling = np.linalg.solve(own, self.information[SHARED:, :SHARED]).T
        information = self.information[:SHARED, :SHARED] - coupling @ self.information[SHARED:, :SHARED]
        return information, score[:SHARED] - coupling @ score[SHARED:]


def _design(tracers: Tracers) -> Array:
    """(N, 3, P): how each star's velocity changes with each parameter."""
    stars = tracers.stars
    frames = stars.frames
    share = reflex_share(stars.radius)[:, None, None]
    rotation = ROTATION_SPREAD * np.cross(frames.basis, stars.seen.radial.T[:, :, None], axis=1)
    sun = frames.basis * (tracers.sun_error if stars.on_sky else 0.0)
    columns = [VAGUE * share * frames.basis, sun, (1 - share) * rotation, share * rotation]
    if stars.on_sky:
        parallax = tracers.scale_error * frames.project(np.array(frames.sun.velocity)) * [0, 1, 1]
        along = np.tile([1.0, 0, 0], (len(stars), 1))
        east = np.cross(frames.project(frames.sun.tilt @ GALACTIC_FROM_ICRS[:, 2]), along)
        east /= np.maximum(np.linalg.norm(east, axis=1, keepdims=True), 1e-12)
        east *= TABLE_PRIORS["pmra_zero_point"][1] * KMS_PER_MASYR_KPC * stars.seen.distance[:, None]
        own = [parallax, TABLE_PRIORS["vlos_zero_point"][1] * along, east, np.cross(along, east)]
        columns.append(np.stack(own, axis=-1))
    return np.concatenate(columns, axis=2)


def joint_reflex(parts: Sequence[tuple[Array, Array]]) -> Reflex:
    """The reflex, from each table's `Regression.marginal`."""
    covariance = np.linalg.inv(np.eye(SHARED) + sum(information for information, _ in parts))
    best = covariance @ sum(score for _, score in parts)
    return Reflex(VAGUE * best[:3], VAGUE**2 * covariance[:3, :3])


@dataclass(frozen=True)
class MeasuredReflex:
    """The reflex of all the tables together, and the weight that each table's stars had in it."""

    reflex: Reflex
    tables: tuple[Tracers, ...]
    weights: tuple[Array, ...]

    @classmethod
    def of(cls, tables: Sequence[Tracers]) -> "MeasuredReflex":
        """Streams make the errors larger than the number of stars implies, so patches of sky set them."""
        tables = [table.select(table.stars.thinned(MOST_STARS)) for table in tables]
        parts = []
        weights = []
        for table in tables:
            seen = table.stars.seen
            sigma_r, sigma_t = table.dispersions(table.stars.radius)
            chi_squared = (seen.velocity**2 / (np.maximum(sigma_r, sigma_t) ** 2 + seen.variance)).sum(axis=0)
            weight = np.where(chi_squared < OUTLIER, table.in_halo * table.stars.weight, 0.0)
            regression = Regression(table, weight)
            excess = regression.excess_variance(seen.velocity.T, sky_patch(table.stars.frames.basis[:, 0]))
            regression.dilute(excess)
            parts.append(regression.marginal(seen.velocity.T))
            weights.append(weight / excess)
        return cls(joint_reflex(parts), tuple(tables), tuple(weights))
