"""Stars that are not halo stars where the table puts them: the disc's, those at a wrong distance, outliers.

Each kind's velocities are fixed during a search, and say nothing of the mass or the calibration. Its share is
fitted, by log odds that change with the height above the plane (disc) or with distance (wrong distances).
"""

from collections.abc import Mapping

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
# Radial and tangential, in units of the sample's dispersion: merger debris, the round halo, and outliers.
DEBRIS, ROUND, OUTLIER = (1.4, 0.4), (1.15, 0.95), (3.3, 3.3)
# How many times too far the table puts a star, and the scatter of ln of that: blue stragglers taken for
# horizontal-branch stars, dwarfs taken for giants, and the reverse mistakes.
STRAGGLERS, STRAGGLER_SCATTER = (1.9, 2.5, 3.3), 0.1
MISPLACED = (*(((each,), STRAGGLER_SCATTER) for each in STRAGGLERS), ((5, 10, 22), 0.3), ((0.4, 0.1), 0.2))
LOG_ODDS = (-6.0, 2.0)  # the prior of each kind
# The prior of its change with |z| in kpc, since the thick disc's scale height is about 1 kpc, and of its
# change with ln D, the square of that, and ln of the proper motion's error, which tells a star's brightness.
TRENDS = ((-1.0, 0.7), (0.0, 1.0), (0.0, 0.3), (0.0, 1.0))
TRIALS = 64  # draws with which a kind's chance of passing a velocity cut is measured
DEVIATES = ndtri((0.5 + KRONECKER[:3, None] * np.arange(TRIALS // 2)) % 1)
DEVIATES = np.hstack([DEVIATES, -DEVIATES]) / DEVIATES.std(axis=1, keepdims=True)
Gaussian = tuple[Array, list[Array]]  # a mean (3, N), and vectors whose outer products sum to the covariance


class Contaminants:
    """The mixture of the halo with the other populations, for these stars.

    Its parameters are the log odds of each kind against the halo, and then the TRENDS. `nearer` may hold, for
    each factor of the STRAGGLERS, the stars' ln L (N,) as halo stars that many times nearer. It then takes
    the place of the Gaussians, whose misfit f would otherwise take for distant stars on round orbits.
    """

    def __init__(
        self,
        stars: Stars,
        dispersion: float,
        cut: VelocityCut | None,
        absent: set[str],
        nearer: Mapping[float, Array],
    ) -> None:
        self._stars, self._dispersion, self._cut, self._nearer = stars, dispersion, cut, nearer
        if cut is not None:
            self._log_passes = np.log(cut.passes(stars, stars.seen.velocity[:, None])[0])
        here, near = self._geometry(1.0), np.ones(len(stars))
        kinds = [("outlier", [(near, self._halo(here, OUTLIER), 1.0, 0.0)])]
        if stars.on_sky:
            kinds += [("disc", [(near, self._disc(here, disc), 1.0, 0.0)]) for disc in DISCS]
            kinds += [("wrong_distance", self._misplaced(*each)) for each in MISPLACED]
        self.population = np.array([name for name, _ in kinds])
        self.log_density = np.array(
            [self._log_density(parts) - 1e4 * (name in absent) for name, parts in kinds]
        )
        self._present = np.array([name not in absent for name, _ in kinds])
        height, log_distance = stars.radius * stars.height, np.log(stars.seen.distance)
        log_distance = log_distance - np.median(log_distance)
        moving = stars.frames.known[:, 1]
        log_error = np.log(stars.frames.variance[:, 1:].sum(axis=1) + 1e-12) / 2
        log_error = np.where(moving, log_error - np.median(log_error[moving]), 0)
        self._features = np.array(
            [height - np.quantile(height, 0.1), log_distance, log_distance**2, log_error]
        )
        self._applies = self.population[:, None] == np.array(["disc", *["wrong_distance"] * 3])
        self.centre, self.spread = np.array([LOG_ODDS] * len(kinds) + list(TRENDS)).T

    def shares(self, parameters: Array) -> Array:
        """(1 + kinds, N): the chance of the halo and of each kind, before a star's velocity is known."""
        levels, trends = np.split(parameters, [len(self.population)])
        log_odds = levels[:, None] + self._applies * trends @ self._features
        odds = np.vstack(
            [np.ones(len(self._stars)), np.exp(np.minimum(log_odds, 30)) * self._present[:, None]]
        )
        return odds / odds.sum(axis=0)

    def mix(self, log_halo: Array, parameters: Array) -> tuple[Array, Array, Array]:
        """Each star's ln L, its membership (1 + kinds, N), and its derivatives by the parameters (N, P)."""
        shares, logs = self.shares(parameters), np.vstack([log_halo, self.log_density])
        best = logs.max(axis=0)
        each = shares * np.exp(logs - best)
        membership = each / (total := each.sum(axis=0))
        return best + np.log(total), membership, self._by_parameters((membership - shares)[1:])

    def share(self, population: str, parameters: Array) -> tuple[float, Array]:
        """The share of the sample that is in one of the POPULATIONS, and its gradient."""
        shares, weight = self.shares(parameters)[1:], self._stars.weight / self._stars.weight.sum()
        inside = self.population == population
        each = inside @ shares
        return float(weight @ each), weight @ self._by_parameters(shares * (inside[:, None] - each))

    def _by_parameters(self, by_log_odds: Array) -> Array:
        return np.vstack([by_log_odds, self._applies.T @ by_log_odds * self._features]).T

    def _geometry(self, factor: float) -> tuple[Array, Array]:
        """The positions (3, N) of the stars, were they `factor` times nearer, and the pole."""
        frames = self._stars.frames
        position = frames.project(frames.sun.position).T
        position[0] += self._stars.seen.distance / factor
        return position, self._stars.pole.T

    def _halo(self, geometry: tuple[Array, Array], spreads: tuple[float, float]) -> Gaussian:
        radial, across = self._dispersion * np.array(spreads)
        outward = geometry[0] / np.maximum(np.linalg.norm(geometry[0], axis=0), 1e-9)
        return 0 * outward, [np.sqrt(radial**2 - across**2) * outward, *across * np.eye(3)[..., None]]

    def _disc(self, geometry: tuple[Array, Array], disc: tuple[int, int, int, int]) -> Gaussian:
        forward = np.cross(*geometry, axis=0)
        forward /= np.maximum(np.linalg.norm(forward, axis=0), 1e-9)
        axes = (np.cross(geometry[1], forward, axis=0), forward, geometry[1])
        return disc[0] * forward, [spread * axis for spread, axis in zip(disc[1:], axes, strict=True)]

    def _misplaced(
        self, factors: tuple[float, ...], scatter: float
    ) -> list[tuple[Array, Gaussian, float, float]]:
        """Halo stars, or within about 2 kpc of the plane disc stars, at each of these wrong distances."""
        parts = []
        for factor in factors:
            there = self._geometry(factor)
            disc = (factor > 1) / (2 + np.exp(np.minimum(np.abs((there[0] * there[1]).sum(axis=0)) - 1, 30)))
            halos = (DEBRIS, ROUND) if 1 < factor < 4 else (ROUND,)
            mixture = [((1 - disc) / len(halos), self._halo(there, spreads)) for spreads in halos]
            mixture += [(disc, self._disc(there, THICK))] * (factor > 1)
            parts += [(share / len(factors), gaussian, factor, scatter) for share, gaussian in mixture]
        return parts

    def _log_density(self, parts: list[tuple[Array, Gaussian, float, float]]) -> Array:
        """ln p of the measurements, for a sum of Gaussians: (share, Gaussian, times too far, its scatter)."""
        stars, known = self._stars, self._stars.frames.known.T
        sky, logs, passing = np.array([[0], [1], [1]]), [], np.zeros(len(stars))
        # The density is of the table's own velocities, and of only those that it has.
        unit = (~known).sum(axis=0) * np.log(2 * np.pi * UNMEASURED) / 2 + 2 * known[1] * stars.log_stretch
        for share, (mean, vectors), factor, scatter in parts:
            lever, blur = factor**sky, np.hypot(scatter, PER_MAGNITUDE * stars.frames.modulus_error)
            relative = lever * (mean - stars.observer)
            vectors = [lever * vector for vector in vectors] + [sky * blur * relative]
            covariance = stars.seen.variance * np.eye(3)[..., None]
            for vector in vectors:
                covariance += vector * vector[:, None]
            if factor in self._nearer and not mean.any():
                log_part = self._nearer[factor]
            else:
                offset = known * (stars.seen.velocity - stars.observer - relative)
                log_part = _log_gaussian(offset, covariance) + unit
            logs.append(np.log(share + 1e-300) + log_part)
            if self._cut is not None:
                trials = (np.linalg.cholesky(covariance.T) @ DEVIATES).transpose(1, 2, 0)
                passing += share * self._cut.passes(
                    stars, trials + (stars.observer + relative)[:, None]
                ).mean(axis=0)
        log_density = np.logaddexp.reduce(logs)
        if self._cut is None:
            return log_density
        return log_density + self._log_passes - np.log(passing + (1 - passing) / TRIALS)


def _log_gaussian(offset: Array, covariance: Array) -> Array:
    """ln N(offset (3, N) | covariance (3, 3, N)), a component at a time, each given those before it."""
    total = np.zeros(offset.shape[1])
    while len(offset):
        variance, slope = covariance[0, 0], covariance[0, 1:] / covariance[0, 0]
        total -= (offset[0] ** 2 / variance + np.log(2 * np.pi * variance)) / 2
        offset, covariance = offset[1:] - slope * offset[0], covariance[1:, 1:] - slope * covariance[1:, :1]
    return total
