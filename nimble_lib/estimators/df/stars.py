"""Stars and error-free particles in one form: where each is, and how it moves, at a trial distance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.frames import Sun, angles, sky_basis
from nimble_lib.core.units import Array, modulus_from_distance
from nimble_lib.estimators.jeans.nodes import Placement, StarFrames

LEAST_VARIANCE = 1e-8  # (km/s)², so that an exact velocity is a narrow Gaussian
PER_MAGNITUDE = np.log(10) / 5  # the change of ln D with the distance modulus


class _Centred(Sun):
    """An observer at rest in the centre, to whom particles are stars without errors."""

    @property
    def position(self) -> Array:
        return np.zeros(3)


def _exact_frames(particles: Particles) -> StarFrames:
    """Particles as the stars that such an observer would see."""
    basis = sky_basis(*angles(particles.position))
    radius = np.maximum(particles.radius, 1e-6)
    motion = np.einsum("nij,nj->ni", basis, particles.velocity)
    motion[:, 1:] /= radius[:, None]
    return StarFrames(
        basis,
        motion,
        variance=np.zeros_like(motion),
        known=np.ones(motion.shape, bool),
        modulus=modulus_from_distance(radius),
        modulus_error=np.zeros(len(radius)),
        sun=_Centred(velocity=(0.0, 0.0, 0.0)),
    )


@dataclass(frozen=True)
class Stars:
    """A sample, sorted by radius, so that the order of a table's rows does not matter."""

    frames: StarFrames
    weight: Array  # (N,), scaled so that the sum is the effective number of stars
    row: NDArray[np.intp]  # (N,): each star's index in the sample
    drift: Array  # (N, 3): what the calibration adds to each measured velocity, in the star's basis
    log_stretch: Array  # (N,): ln of the distance in `frames` over the table's
    scattered: bool = False  # whether the line-of-sight velocities scatter by more than their errors

    @classmethod
    def of(cls, sample: Catalogue | Particles, sun: Sun) -> "Stars":
        """Those of the sample that have a velocity and some weight."""
        frames = StarFrames.of(sample, sun) if isinstance(sample, Catalogue) else _exact_frames(sample)
        weight = np.ones(len(sample)) if sample.weight is None else sample.weight
        order = np.argsort(frames.placed(frames.modulus).s, kind="stable")
        order = order[(weight[order] > 0) & frames.known[order].any(axis=1)]
        weight = weight[order] / weight.max()
        weight *= weight.sum() / max(weight @ weight, 1e-300)
        return cls(frames.select(order), weight, order, np.zeros((len(order), 3)), np.zeros(len(order)))

    def __len__(self) -> int:
        return len(self.row)

    def select(self, keep: NDArray | slice) -> "Stars":
        columns = (self.weight[keep], self.row[keep], self.drift[keep], self.log_stretch[keep])
        return Stars(self.frames.select(keep), *columns, self.scattered)

    def thinned(self, most: int) -> slice:
        """At most this many of the stars, spread evenly in radius."""
        return slice(None, None, -(-len(self) // most))

    @property
    def whole(self) -> NDArray[np.bool_]:
        """Which stars have all three velocities."""
        return self.frames.known[:, 0] & self.frames.known[:, 1]

    @property
    def on_sky(self) -> bool:
        return not isinstance(self.frames.sun, _Centred)

    @cached_property
    def observer(self) -> Array:
        """(3, N): the velocity of a star that is seen to stand still."""
        return (self.frames.project(np.array(self.frames.sun.velocity)) + self.drift).T

    @cached_property
    def radius(self) -> Array:
        return np.exp(self.seen.s)

    def placed(self, deviates: Array) -> Placement:
        """The stars with their moduli moved by `deviates` (points, 1) times their errors: (3, points, N)."""
        at = self.frames.placed(self.frames.modulus + deviates * self.frames.modulus_error)
        drift = np.where(self.frames.known, self.drift, 0).T[:, None]
        return replace(at, velocity=at.velocity + drift, variance=np.maximum(at.variance, LEAST_VARIANCE))

    @cached_property
    def seen(self) -> Placement:
        """The stars at their measured distances: (3, N)."""
        at = self.placed(np.zeros((1, 1)))
        return Placement(at.distance[0], at.s[0], at.radial[:, 0], at.velocity[:, 0], at.variance[:, 0])

    @property
    def height(self) -> Array:
        """|z| / r."""
        return np.abs(np.einsum("in,ni->n", self.seen.radial, self.pole))

    @property
    def pole(self) -> Array:
        """(N, 3): the Galactic pole in each star's basis."""
        return self.frames.basis[:, :, 2]

    def dispersion(self) -> float:
        """A robust dispersion of one component, from the better measured half of the velocities."""
        known = self.frames.known.T
        speed = np.abs(self.seen.velocity[known])
        variance = self.seen.variance[known]
        along = np.abs(self.seen.velocity[0, known[0]])
        best = 1.48 * float(np.median(speed[variance <= np.median(variance)]))
        return max(best, 1.48 * float(np.median(along)) if len(along) >= 30 else 0.0, 1e-3)
