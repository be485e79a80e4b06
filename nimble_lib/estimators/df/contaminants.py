"""Stars that are not halo stars where the table puts them: the disc's, those at a wrong distance, outliers.

Each kind's velocities are fixed during a search, and say nothing of the mass or the calibration. Its share is
fitted, by log odds that change with the height above the plane (disc) or with distance (wrong distances).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from nimble_lib.core.units import Array
from nimble_lib.estimators.df.draws import KRONECKER
from nimble_lib.estimators.df.stars import PER_MAGNITUDE, Stars
from nimble_lib.estimators.df.velocity_cuts import VelocityCut
from nimble_lib.estimators.jeans.nodes import UNMEASURED

POPULATIONS = ("disc", "wrong_distance", "outlier")
# The mean rotation and the dispersions in R, φ and z, in km/s: the thin disc of Bensby et al. (2003), and the
# thick and metal-weak thick discs of Carollo et al. (2010).
DISCS = ((220, 35, 20, 16), (182, 53, 51, 35), (125, 59, 40, 44))
THICK = (180, 67, 50, 40)  # all three together, for a dwarf that was taken for a giant
# The radial and tangential dispersions, in units of the sample's.
DEBRIS = (1.4, 0.4)  # of a merger
ROUND = (1.15, 0.95)
OUTLIER = (3.3, 3.3)
# How many times too far the table puts a star, and the scatter of ln of that: blue stragglers taken for
# horizontal-branch stars, dwarfs taken for giants, and the reverse mistakes.
STRAGGLERS = (1.9, 2.5, 3.3)
STRAGGLER_SCATTER = 0.1
MISPLACED = (*(((each,), STRAGGLER_SCATTER) for each in STRAGGLERS), ((5, 10, 22), 0.3), ((0.4, 0.1), 0.2))
LOG_ODDS = (-6.0, 2.0)  # the prior of each kind
# The priors of the changes of those log odds, and the population to which each applies.
TRENDS = (
    ("disc", -1.0, 0.7),  # with |z| in kpc, since the thick disc's scale height is about 1 kpc
    ("wrong_distance", 0.0, 1.0),  # with ln D
    ("wrong_distance", 0.0, 0.3),  # with the square of that
    ("wrong_distance", 0.0, 1.0),  # with ln of the proper motion's error, which tells a star's brightness
)
IMPOSSIBLE = -1e4  # is added to the ln density of a population that is held to be absent
TRIALS = 64  # draws with which a kind's chance of passing a velocity cut is measured
DEVIATES = ndtri((0.5 + KRONECKER[:3, None] * np.arange(TRIALS // 2)) % 1)
DEVIATES = np.hstack([DEVIATES, -DEVIATES]) / DEVIATES.std(axis=1, keepdims=True)
ON_SKY = np.array([[0], [1], [1]])  # the power of the distance in each component of a velocity


class Gaussian(NamedTuple):
    mean: Array  # (3, N)
    axes: list[Array]  # vectors whose outer products sum to the covariance


class Part(NamedTuple):
    """One Gaussian of a kind's velocities, for stars that the table puts `too_far` times too far."""

    share: Array | float
    gaussian: Gaussian
    too_far: float = 1.0
    scatter: float = 0.0  # of ln of that factor


class Contaminants:
    """The mixture of the halo with the other populations, for these stars.

    Its parameters are the log odds of each kind against the halo, and then the TRENDS. `nearer` may hold, for
    each factor of the STRAGGLERS, the stars' ln L (N,) as halo stars that many times nearer. That then
    replaces the Gaussians, whose misfit f would otherwise take for distant stars on round orbits.
    """

    def __init__(
        self,
        stars: Stars,
        dispersion: float,
        cut: VelocityCut | None,
        absent: set[str],
        nearer: Mapping[float, Array],
    ) -> None:
        self._stars = stars
        self._dispersion = dispersion
        self._cut = cut
        self._nearer = nearer
        here = self._position(1.0)
        kinds = [("outlier", [Part(1.0, self._halo(here, OUTLIER))])]
        if stars.on_sky:
            kinds += [("disc", [Part(1.0, self._disc(here, disc))]) for disc in DISCS]
            kinds += [("wrong_distance", self._misplaced(*each)) for each in MISPLACED]
        self.population = np.array([name for name, _ in kinds])
        self._absent = np.isin(self.population, list(absent))
        self.log_density = np.array([self._log_density(parts) for _, parts in kinds])
        self.log_density[self._absent] += IMPOSSIBLE
        if cut is not None:
            self.log_density += np.log(cut.passes(stars, stars.seen.velocity[:, None]))
        self._features = _trend_features(stars)
        self._applies = np.where(self.population[:, None] == [name for name, _, _ in TRENDS], 1.0, 0.0)
        priors = [LOG_ODDS] * len(kinds) + [(mean, sigma) for _, mean, sigma in TRENDS]
        self.centre, self.spread = np.array(priors).T

    def shares(self, parameters: Array) -> Array:
        """(1 + kinds, N): the chance of the halo and of each kind, before a star's velocity is known."""
        levels, trends = np.split(parameters, [len(self.population)])
        odds = np.exp(np.minimum(levels[:, None] + self._applies * trends @ self._features, 30))
        odds[self._absent] = 0
        odds = np.vstack([np.ones(len(self._stars)), odds])
        return odds / odds.sum(axis=0)

    def mix(self, log_halo: Array, parameters: Array) -> tuple[Array, Array, Array]:
        """Each star's ln L, its membership (1 + kinds, N), and its derivatives by the parameters (N, P)."""
        shares = self.shares(parameters)
        logs = np.vstack([log_halo, self.log_density])
        best = logs.max(axis=0)
        each = shares * np.exp(logs - best)
        total = each.sum(axis=0)
        membership = each / total
        return best + np.log(total), membership, self._by_parameters((membership - shares)[1:])

    def share(self, population: str, parameters: Array) -> tuple[float, Array]:
        """The share of the sample that is in one of the POPULATIONS, and its gradient."""
        shares = self.shares(parameters)[1:]
        weight = self._stars.weight / self._stars.weight.sum()
        inside = self.population == population
        each = shares[inside].sum(axis=0)
        by_log_odds = shares * np.where(inside[:, None], 1 - each, -each)
        return float(weight @ each), weight @ self._by_parameters(by_log_odds)

    def _by_parameters(self, by_log_odds: Array) -> Array:
        return np.vstack([by_log_odds, self._applies.T @ by_log_odds * self._features]).T

    def _position(self, too_far: float) -> Array:
        """(3, N): where the stars are, if the table puts them this many times too far."""
        frames = self._stars.frames
        position = frames.project(frames.sun.position).T
        position[0] += self._stars.seen.distance / too_far
        return position

    def _halo(self, position: Array, spreads: tuple[float, float]) -> Gaussian:
        radial, across = self._dispersion * np.array(spreads)
        outward = position / np.maximum(np.linalg.norm(position, axis=0), 1e-9)
        axes = [np.sqrt(radial**2 - across**2) * outward, *across * np.eye(3)[..., None]]
        return Gaussian(np.zeros_like(outward), axes)

    def _disc(self, position: Array, disc: tuple[int, int, int, int]) -> Gaussian:
        pole = self._stars.pole.T
        forward = np.cross(position, pole, axis=0)
        forward /= np.maximum(np.linalg.norm(forward, axis=0), 1e-9)
        rotation, *spreads = disc
        axes = (np.cross(pole, forward, axis=0), forward, pole)
        return Gaussian(
            rotation * forward, [spread * axis for spread, axis in zip(spreads, axes, strict=True)]
        )

    def _misplaced(self, factors: tuple[float, ...], scatter: float) -> list[Part]:
        """Halo stars, or within about 2 kpc of the plane disc stars, at each of these wrong distances."""
        parts = []
        for too_far in factors:
            there = self._position(too_far)
            height = np.abs((there * self._stars.pole.T).sum(axis=0))
            disc_share = 1 / (2 + np.exp(np.minimum(height - 1, 30))) if too_far > 1 else 0.0
            halos = (DEBRIS, ROUND) if 1 < too_far < 4 else (ROUND,)
            mixture = [((1 - disc_share) / len(halos), self._halo(there, spreads)) for spreads in halos]
            if too_far > 1:
                mixture.append((disc_share, self._disc(there, THICK)))
            parts += [Part(share / len(factors), gaussian, too_far, scatter) for share, gaussian in mixture]
        return parts

    def _log_density(self, parts: list[Part]) -> Array:
        """ln p of the measurements for a sum of Gaussians, over its chance of passing any velocity cut."""
        stars = self._stars
        known = stars.frames.known.T
        # The density is of the table's own velocities, and of only those that it has.
        log_unit = (~known).sum(axis=0) * np.log(2 * np.pi * UNMEASURED) / 2
        log_unit += np.where(known[1], 2 * stars.log_stretch, 0)
        logs = []
        passing = np.zeros(len(stars))
        for part in parts:
            mean, covariance = self._as_measured(part)
            if part.too_far in self._nearer and not part.gaussian.mean.any():
                log_part = self._nearer[part.too_far]
            else:
                log_part = (
                    _log_gaussian(np.where(known, stars.seen.velocity - mean, 0), covariance) + log_unit
                )
            logs.append(np.log(part.share + 1e-300) + log_part)
            if self._cut is not None:
                offsets = (np.linalg.cholesky(covariance.T) @ DEVIATES).transpose(1, 2, 0)
                passing += part.share * self._cut.mean_passing(stars, mean[:, None] + offsets)
        log_density = np.logaddexp.reduce(logs)
        return log_density if self._cut is None else log_density - np.log(passing + (1 - passing) / TRIALS)

    def _as_measured(self, part: Part) -> tuple[Array, Array]:
        """The mean (3, N) and covariance (3, 3, N) of `seen.velocity`, with the errors."""
        stars = self._stars
        lever = part.too_far**ON_SKY
        relative = lever * (part.gaussian.mean - stars.observer)
        blur = np.hypot(part.scatter, PER_MAGNITUDE * stars.frames.modulus_error)
        covariance = stars.seen.variance * np.eye(3)[..., None]
        for axis in (*(lever * axis for axis in part.gaussian.axes), ON_SKY * blur * relative):
            covariance += axis * axis[:, None]
        return stars.observer + relative, covariance


def _trend_features(stars: Stars) -> Array:
    """(TRENDS, N): the quantities with which the log odds change, each about its usual value."""
    height = stars.radius * stars.height
    log_distance = np.log(stars.seen.distance)
    log_distance -= np.median(log_distance)
    moving = stars.frames.known[:, 1]
    log_error = np.log(stars.frames.variance[:, 1:].sum(axis=1) + 1e-12) / 2
    log_error = np.where(moving, log_error - np.median(log_error[moving]), 0)
    return np.array([height - np.quantile(height, 0.1), log_distance, log_distance**2, log_error])


def _log_gaussian(offset: Array, covariance: Array) -> Array:
    """ln N(offset (3, N) | covariance (3, 3, N)), a component at a time, each given those before it."""
    total = np.zeros(offset.shape[1])
    while len(offset):
        variance = covariance[0, 0]
        slope = covariance[0, 1:] / variance
        total -= (offset[0] ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        offset = offset[1:] - slope * offset[0]
        covariance = covariance[1:, 1:] - slope * covariance[1:, :1]
    return total
