"""Each star's geometry at the distance nodes of its error integral, laid out for the kernel."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import Catalogue
from nimble_lib.core.frames import Sun, sky_basis
from nimble_lib.core.units import KMS_PER_MASYR_KPC, Array, distance_from_modulus
from nimble_lib.estimators.jeans import kernel
from nimble_lib.estimators.jeans.kernel import BLOCK, Indices, Singles

# A star whose modulus error is at most one of these limits gets so many Gauss-Hermite nodes.
NODE_LIMITS = (0.002, 0.08, 0.26, 0.4, 0.7, np.inf)
NODE_COUNTS = np.array([1, 3, 5, 9, 15, 31])
UNMEASURED = 1e11  # (km/s)²: an error so large that it marginalises over a missing component
LANES = 8  # runs are padded to whole vectors


@dataclass(frozen=True)
class StarFrames:
    """Stars in their own bases: the line of sight, then the two sky axes that make the errors independent.

    Notes
    -----
    Make one with ``StarFrames.of(catalogue, sun)``. `placed` takes trial moduli, (..., N) in mag, and gives
    radii as ln(r / kpc) and Galactocentric velocities, (3, ..., N) in km/s.
    """

    basis: Array  # (N, 3, 3): the rows are right-handed unit vectors, in Galactocentric axes
    motion: Array  # (N, 3): v_los in km/s, then proper motions in km/s per kpc; 0 if missing
    variance: Array  # (N, 3): of `motion`
    known: NDArray[np.bool_]  # (N, 3)
    modulus: Array
    modulus_error: Array
    sun: Sun

    @classmethod
    def of(cls, stars: Catalogue, sun: Sun) -> "StarFrames":
        first = stars.pml_error**2
        second = stars.pmb_error**2
        cross = stars.pml_pmb_corr * stars.pml_error * stars.pmb_error
        angle = np.nan_to_num(np.arctan2(2 * cross, first - second) / 2)
        cos = np.cos(angle)
        sin = np.sin(angle)
        split = np.hypot((first - second) / 2, cross)
        basis = sky_basis(stars.l, stars.b) @ sun.tilt.T
        east = basis[:, 1].copy()
        north = basis[:, 2].copy()
        basis[:, 1] = (cos * east.T + sin * north.T).T
        basis[:, 2] = (cos * north.T - sin * east.T).T
        unit = np.array([1, KMS_PER_MASYR_KPC, KMS_PER_MASYR_KPC])
        along = [stars.radial_velocity, cos * stars.pml + sin * stars.pmb, cos * stars.pmb - sin * stars.pml]
        motion = np.stack(along, axis=1)
        middle = (first + second) / 2
        variance = np.stack([stars.radial_velocity_error**2, middle + split, middle - split], axis=1)
        return cls(
            basis,
            np.nan_to_num(motion * unit),
            np.maximum(np.nan_to_num(variance * unit**2), 0),
            np.isfinite(motion),
            stars.distance_modulus,
            stars.distance_modulus_error,
            sun,
        )

    def __len__(self) -> int:
        return len(self.modulus)

    def select(self, keep: NDArray | slice) -> "StarFrames":
        columns = (field.name for field in fields(self) if field.name != "sun")
        return replace(self, **{name: getattr(self, name)[keep] for name in columns})

    def project(self, vector: Array) -> Array:
        """One Galactocentric vector (3,) in each star's basis, (N, 3)."""
        return (self.basis.reshape(-1, 3) @ vector).reshape(-1, 3)

    def placed(self, modulus: Array) -> "Placement":
        """What the stars' positions and velocities would be, were these (..., N) their true moduli."""
        distance = distance_from_modulus(modulus)
        x, y, z = self.project(self.sun.position).T
        position = np.stack(np.broadcast_arrays(x + distance, y, z))
        radius = np.maximum(np.sqrt((position**2).sum(axis=0)), 1e-6)
        lever = np.stack([np.ones_like(distance), distance, distance])

        def rows(array: NDArray) -> NDArray:
            return np.expand_dims(array.T, tuple(range(1, distance.ndim)))

        solar_motion = np.where(self.known, self.project(np.array(self.sun.velocity)), 0)
        velocity = rows(self.motion) * lever + rows(solar_motion)
        variance = np.minimum(np.where(rows(self.known), rows(self.variance) * lever**2, np.inf), UNMEASURED)
        return Placement(distance, np.log(radius), position / radius, velocity, variance)


@dataclass(frozen=True)
class Placement:
    """Stars at trial distances. Vectors have their three components, in the star's basis, first."""

    distance: Array
    s: Array  # ln r
    radial: Array  # the unit vector away from the Galactic centre
    velocity: Array  # in the Galaxy's rest frame, km/s
    variance: Array  # of `velocity`


@cache
def gauss_hermite(count: int) -> tuple[Array, Array]:
    """Nodes in standard deviations, and weights that sum to 1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def pack(
    frames: StarFrames,
    grid: Array,
    moving: bool,
    known_density: Callable[[Array], Array] | None = None,
    nodes: int | None = None,
) -> tuple[Singles, NDArray[np.uint16], Indices, Indices]:
    """The first four arguments of `kernel.sum_over_nodes`. Stars sorted by radius give long runs.

    A pair's weight is its quadrature weight times (D/D_obs)³, and (D/D_obs)² for a measured proper motion.
    A `known_density`, ln ρ(r), goes into the weights, which are then normalised star by star.
    """
    counts = np.full(len(frames), nodes or NODE_COUNTS[np.searchsorted(NODE_LIMITS, frames.modulus_error)])
    blocks = range(0, len(frames), BLOCK)
    padding = sum(LANES * min(len(grid), counts[first : first + BLOCK].sum()) for first in blocks)
    values = np.zeros((kernel.BASIS + 9 if moving else kernel.OUTWARD, counts.sum() + padding), np.float32)
    star = np.full(values.shape[1], BLOCK, np.uint16)  # padding adds to a star that is never read
    runs = []
    end = 0
    for first in blocks:
        block = frames.select(slice(first, first + BLOCK))
        block_counts = counts[first : first + BLOCK]
        members = [np.flatnonzero(block_counts == count) for count in np.unique(block_counts)]
        parts = [_pair_rows(block.select(m), block_counts[m[0]], moving, known_density) for m in members]
        rows = np.concatenate(parts, axis=1)
        owner = np.concatenate([np.tile(m, block_counts[m[0]]) for m in members])
        cell, rows[kernel.OFFSET] = locate(grid, rows[kernel.OFFSET])
        order = np.argsort(cell.astype(np.int16), kind="stable")
        cells, lengths = np.unique(cell, return_counts=True)
        padded = -(-lengths // LANES) * LANES
        starts = end + np.cumsum(padded) - padded
        target = np.arange(len(cell)) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        values[:, target] = rows.astype(np.float32)[:, order]
        star[target] = owner[order]
        runs.append(np.stack([starts, padded, cells], axis=1))
        end += padded.sum()
    block_runs = np.cumsum([0, *map(len, runs)]).astype(np.int32)
    return values, star, np.concatenate(runs).astype(np.int32), block_runs


def locate(grid: Array, s: Array) -> tuple[Indices, Array]:
    """Each point's cell of a uniform grid, and its offset from 0 to 1 in it. The end cells are spare."""
    position = np.clip((s - grid[0]) / (grid[1] - grid[0]), 1, len(grid) - 2 - 1e-9)
    cell = position.astype(np.int32)
    return cell, position - cell


def _pair_rows(
    frames: StarFrames, count: int, moving: bool, known_density: Callable[[Array], Array] | None
) -> Array:
    """The kernel's rows for stars that share a number of nodes, with s still in the row OFFSET."""
    offsets, weights = gauss_hermite(int(count))
    shift = offsets[:, None] * frames.modulus_error
    at = frames.placed(frames.modulus + shift)
    log_stretch = shift * np.log(10) / 5
    log_weight = np.log(weights)[:, None] + 3 * log_stretch
    if known_density is not None:
        log_weight += known_density(np.exp(at.s).ravel()).reshape(at.s.shape)
        log_weight -= np.logaddexp.reduce(log_weight, axis=0)
    log_weight += np.where(frames.known[:, 1], 2 * log_stretch, 0)
    rows = [at.s, log_weight, *at.radial, *at.velocity, *at.variance]
    if moving:
        rows += list(np.einsum("ikn,nij->jkn", at.radial, frames.basis))
        rows += [np.broadcast_to(row, at.s.shape) for row in frames.basis.reshape(-1, 9).T]
    return np.stack(rows).reshape(len(rows), -1)
