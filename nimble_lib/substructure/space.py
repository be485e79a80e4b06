"""The space in which substructure is sought: where each star is, how it moves, and how well that is known."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.frames import Sun, angles, direction, sky_basis
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array

LN_DISTANCE_PER_MAGNITUDE = np.log(10) / 5
DEPTH = 0.08  # if the error in ln distance exceeds this, distance gets less weight than direction
DISC_HEIGHT = 3.0  # kpc: the greatest height of a catalogue's disc stars
DISC_RADIUS = 20.0  # kpc
DISC_SPEED = 120.0  # km/s: their greatest departure from the Sun's rotation
ROTATING = 0.1  # particles have a disc if the mean of the inner orbits' unit pole vectors is longer than this


@dataclass(frozen=True)
class PhaseSpace:
    """Stars for which the same components of velocity are measured. Vectors are in Galactocentric axes."""

    rows: NDArray[np.intp]  # (N,), in the sample
    judged: NDArray[np.bool_]  # (N,): False for a star that is judged in a space with more components
    position: Array  # (N, 3), kpc
    outward: Array  # (N, 3): from the centre or, if only part of the velocity is known, from the Sun
    frame: Array  # (N, 3, 3): rows along `outward`, east and north, reversed where symmetry reverses them
    velocity: Array  # (N, 3), km/s, in the Galactic rest frame; zero along an axis that is not measured
    axes: Array  # (N, 3, 3): rows along the principal axes of the velocity's error
    variance: Array  # (N, 3): the squared errors along them; infinite where nothing is measured
    in_disc: NDArray[np.bool_]  # (N,): True if a star moves with the disc, of which a survey sees one side

    @property
    def components(self) -> int:
        return int(np.isfinite(self.variance[0]).sum())


def split_vectors(vectors: Array) -> tuple[Array, Array]:
    """The directions (N, 3) and the logarithms of the lengths (N,). A vector of no length points along x."""
    length = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    safe = np.where(length > 0, length, np.min(length, where=length > 0, initial=1.0))
    return np.where(length[:, None] > 0, vectors / safe[:, None], [1.0, 0, 0]), np.log(safe)


def _frame(vectors: Array) -> Array:
    frame = sky_basis(*angles(vectors))
    frame[vectors[:, 2] < 0, 2] *= -1
    return frame


def positions(sample: Catalogue | Particles) -> Array:
    """(N, 4): the direction and ln distance, from the Sun or the centre, in which neighbours are sought."""
    if isinstance(sample, Particles):
        return np.column_stack(split_vectors(sample.position))
    blur = LN_DISTANCE_PER_MAGNITUDE * np.median(sample.distance_modulus_error)
    return np.column_stack(
        [direction(sample.l, sample.b), np.log(sample.distance) / np.hypot(1, blur / DEPTH)]
    )


def velocities(sample: Catalogue | Particles) -> Array:
    """(N, 3): the measured velocities, in units of roughly their dispersion. Missing values are 0."""
    if isinstance(sample, Particles):
        values = sample.velocity
    else:
        scale = KMS_PER_MASYR_KPC * sample.distance
        values = np.column_stack([sample.radial_velocity, scale * sample.pml, scale * sample.pmb])
    return np.nan_to_num(values) / (np.percentile(np.abs(np.nan_to_num(values)), 85) or 1.0)


def phase_spaces(sample: Catalogue | Particles, sun: Sun) -> Iterator[PhaseSpace]:
    """Yield a space for each kind of star: full velocity, proper motion only, or line of sight only."""
    if isinstance(sample, Catalogue):
        yield from _observed_spaces(sample, sun)
        return
    axes = _disc_axes(sample)
    position = sample.position @ axes
    velocity = sample.velocity @ axes
    rows = np.arange(len(sample))
    frame = _frame(position)
    exact = np.zeros((len(sample), 3))
    yield PhaseSpace(
        rows=rows,
        judged=np.ones(len(rows), bool),
        position=position,
        outward=frame[:, 0],
        frame=frame,
        velocity=velocity,
        axes=frame,
        variance=exact,
        in_disc=np.zeros(len(rows), bool),
    )


def _disc_axes(particles: Particles) -> Array:
    """Axes, as columns, with z normal to the particles' disc, if any. A simulated disc may be inclined."""
    inner = particles.select(particles.radius <= np.median(particles.radius))
    poles = split_vectors(np.cross(inner.position, inner.velocity))[0]
    # Each octant has one vote, so that a satellite is not taken for a disc.
    octant = np.where(inner.position > 0, [1, 2, 4], 0).sum(axis=1)
    axis = np.median([poles[octant == one].mean(axis=0) for one in np.unique(octant)], axis=0)
    if np.linalg.norm(axis) < ROTATING + 3 / np.sqrt(len(inner)):
        return np.eye(3)
    for least in (0.5, 0.8, 0.9, 0.95, 0.95):
        axis = axis + poles[poles @ axis > least * np.linalg.norm(axis)].sum(axis=0)
    return sky_basis(*angles(axis))[[1, 2, 0]].T


def _observed_spaces(stars: Catalogue, sun: Sun) -> Iterator[PhaseSpace]:
    basis = sky_basis(stars.l, stars.b) @ sun.tilt.T
    distance = stars.distance
    position = sun.position + distance[:, None] * basis[:, 0]
    blur = LN_DISTANCE_PER_MAGNITUDE * stars.distance_modulus_error
    scale = KMS_PER_MASYR_KPC * distance
    east = scale * stars.pml
    north = scale * stars.pmb
    speeds = np.column_stack([stars.radial_velocity, east, north]) + basis @ np.array(sun.velocity)

    # An error in the distance stretches the velocity along the proper motion.
    east_variance = (scale * stars.pml_error) ** 2 + (blur * east) ** 2
    north_variance = (scale * stars.pmb_error) ** 2 + (blur * north) ** 2
    cross = scale**2 * stars.pml_error * stars.pmb_error * stars.pml_pmb_corr + blur**2 * east * north
    mean = (east_variance + north_variance) / 2
    half = (east_variance - north_variance) / 2
    split = np.hypot(half, cross)
    turn = np.nan_to_num(np.arctan2(cross, half) / 2)[:, None]
    variance = np.column_stack([stars.radial_velocity_error**2, mean + split, np.maximum(mean - split, 0)])
    major = np.cos(turn) * basis[:, 1] + np.sin(turn) * basis[:, 2]
    axes = np.stack([basis[:, 0], major, np.cross(basis[:, 0], major)], axis=1)

    radius = np.maximum(np.hypot(position[:, 0], position[:, 1]), 1e-9)
    rotation = sun.velocity[1] * np.cross(position, [0, 0, 1]) / radius[:, None]
    lag = speeds - np.einsum("nij,nj->ni", basis, rotation)
    low = (np.abs(position[:, 2]) < DISC_HEIGHT) & (radius < DISC_RADIUS)

    known = np.isfinite(speeds) & np.isfinite(variance)
    for used in np.array([[True, True, True], [False, True, True], [True, False, False]]):
        rows = np.flatnonzero(known[:, used].all(axis=1))
        judged = ~known[rows][:, ~used].any(axis=1)
        if judged.any():
            # Part of a velocity can be compared only on the axes on which it was measured.
            frame = _frame(position[rows] if used.all() else basis[rows, 0])
            outward = frame[:, 0].copy()
            if not used.all():  # a steady galaxy looks the same at -l, with time reversed
                frame[outward[:, 1] < 0, ::2] *= -1
            yield PhaseSpace(
                rows,
                judged,
                position[rows],
                outward,
                frame,
                np.einsum("ni,nij->nj", np.where(used, speeds[rows], 0), basis[rows]),
                axes[rows],
                np.where(used, variance[rows], np.inf),
                low[rows] & (np.linalg.norm(lag[rows][:, used], axis=1) < DISC_SPEED),
            )
