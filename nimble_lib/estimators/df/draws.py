"""Fixed draws from each star's errors, over which the numerator of its likelihood is summed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import ndtri

from nimble_lib.core.units import Array
from nimble_lib.estimators.df.points import BROAD, NARROWEST, Axes, band_of, product_covariance
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.jeans.kernel import Singles
from nimble_lib.estimators.jeans.nodes import Placement, gauss_hermite

# Speeds are in units of the sample's dispersion.
SHARES = (0.55, 0.3, 0.15)  # of the BROAD Gaussian, and of two that are narrower across the radius
WILD = 3.3  # the dispersion of the wild stars
# A star whose largest velocity error is at most the first number gets the second number of draws.
DRAW_RULE = ((1e-4, 1), (0.15, 16), (0.4, 32), (5.0, 64), (np.inf, 128))
MOST_DRAWS = 12_000_000  # of all the stars together; beyond it each gets fewer, down to 8
BLOCK_DRAWS, BLOCK_STARS = 100_000, 5000
KRONECKER = 1.1673039782614187 ** -np.arange(1.0, 5.0)  # steps that fill a cube evenly (Roberts 2018)


@dataclass(frozen=True)
class Block:
    """Stars that have the same number of draws."""

    members: NDArray[np.intp]  # (N,)
    points: Singles  # (N, draws, 5)
    to_nodes: csr_array  # from tabulated ln ρ to each star's distance nodes, (nodes × N, table)
    node_weight: Array  # (nodes, N): ln of the quadrature's weight times D³
    log_wild: Array  # (N,): ln L, were the star wild


def draw_blocks(stars: Stars, axes: Axes, refine: int = 1) -> list[Block]:
    """Fixed quasi-random draws from every star's errors. `refine` multiplies their number."""
    blur = 3 * axes.dispersion * stars.frames.modulus_error * np.log(10) / 5
    error = np.sqrt(stars.seen.variance.max(axis=0) + blur**2) / axes.dispersion
    limits, numbers = zip(*DRAW_RULE, strict=True)
    counts = np.array(numbers)[np.searchsorted(limits, error)]
    counts[(stars.frames.variance == 0).all(axis=1) & stars.frames.known.all(axis=1) & (blur == 0)] = 1
    while counts.sum() > MOST_DRAWS and counts.max() > 8:
        counts = np.where(counts > 8, counts // 2, counts)
    counts, shifts, blocks = np.where(counts > 1, refine * counts, 1), np.random.default_rng(0), []
    for count in np.unique(counts):
        alike, size = np.flatnonzero(counts == count), min(BLOCK_DRAWS // count, BLOCK_STARS)
        for members in np.split(alike, range(size, len(alike), size)):
            some = stars.select(members)
            worst = some.frames.modulus_error.max()
            nodes, weights = gauss_hermite(1 if worst == 0 else 3 if worst < 0.26 else 7)
            at = some.placed(nodes[:, None])
            spread = (WILD * axes.dispersion) ** 2 + some.seen.variance
            wild = -(some.seen.velocity**2 / spread + np.log(2 * np.pi * spread)) / 2
            blocks.append(
                Block(
                    members,
                    _draws(some, axes, *_deviates(int(count), len(members), shifts)),
                    axes.interpolation(at.s.ravel(), np.tile(band_of(some), len(nodes))),
                    np.log(weights)[:, None] + 3 * np.log(at.distance / some.seen.distance),
                    (wild * some.frames.known.T).sum(axis=0),
                )
            )
    return blocks


def _deviates(count: int, stars: int, shifts: np.random.Generator) -> tuple[Array, Array, Array]:
    """Mirrored pairs of normal deviates for the modulus (count, 1) and the velocity (3, count, stars), and
    uniform ones (count, stars) that choose among the Gaussians.

    Each star's are shifted at random, so that the errors of the stars' integrals do not add up.
    """
    if count == 1:
        return np.zeros((1, 1)), np.zeros((3, 1, stars)), np.zeros((1, stars))
    half = np.arange(count // 2)[:, None]
    modulus = ndtri((half + 0.5) / count)
    modulus /= np.sqrt(np.mean(modulus**2))
    cube = (KRONECKER[:, None, None] * half + shifts.random((4, 1, stars))) % 1
    velocity = ndtri(np.clip(cube[:3], 1e-9, None))
    return (
        np.concatenate([modulus, -modulus]),
        np.concatenate([velocity, -velocity], axis=1),
        np.concatenate([cube[3], 1 - cube[3]]),
    )


def _draws(stars: Stars, axes: Axes, modulus: Array, deviates: Array, choice: Array) -> Singles:
    """Importance samples of ∫ dμ N(μ) D³ ∫ d³v D² N(y | v, D), with D in units of the measured distance."""
    at, seen, known = stars.placed(modulus), stars.seen, stars.frames.known.T[:, None]
    stretch = np.log(at.distance / seen.distance)
    if len(modulus) == 1:
        velocity, log_weight = at.velocity, stretch
    else:
        velocity, log_density = _propose(at.velocity, seen, axes, deviates, choice)
        misfit = (velocity - at.velocity) ** 2 / at.variance + np.log(2 * np.pi * at.variance)
        log_weight = (3 + 2 * known[1]) * stretch - (known * misfit).sum(axis=0) / 2
        log_weight -= log_density + np.log(len(modulus))
    squared = (velocity**2).sum(axis=0)
    across = np.sqrt(np.maximum(squared - (velocity * at.radial).sum(axis=0) ** 2, 0))
    points = axes.points(at.s, band_of(stars), np.sqrt(squared), across, log_weight)
    return np.ascontiguousarray(points.transpose(1, 0, 2))


def _propose(
    measured: Array, seen: Placement, axes: Axes, deviates: Array, choice: Array
) -> tuple[Array, Array]:
    """Velocities (3, draws, N) drawn from the errors times a sum of three Gaussians, and ln of their density.

    Two of the three are narrow across the radius. Stars on radial orbits crowd into a peak at small L that
    a distant star's errors dwarf. With too few draws in it, the mass far out comes tens of per cent high.
    """
    radial, widths = axes.dispersion * BROAD[0], axes.dispersion * np.geomspace(BROAD[1], NARROWEST, 3)
    pull, odds, trials = (measured / seen.variance[:, None]).T, [], []
    for share, across in zip(SHARES, widths, strict=True):
        covariance = product_covariance(seen, radial, across)
        root, mean = np.linalg.cholesky(covariance), pull @ covariance
        volume = np.log(share * np.einsum("nii->ni", root).prod(axis=1) / (radial * across**2))
        # This is −2 ln of the product's peak, in a form that stays exact however small the errors are.
        misfit = ((mean.T - measured) ** 2 / seen.variance[:, None]).sum(axis=0)
        odds.append(volume - (misfit + _squared_length(mean.T, seen, radial, across)) / 2)
        trials.append((mean + deviates.T @ root.transpose(0, 2, 1)).T)
    evidence = np.logaddexp.reduce(odds)
    first, second = np.exp(odds[:2] - evidence)
    velocity = np.where(choice < first, trials[0], np.where(choice < first + second, *trials[1:]))
    prior = [
        np.log(share / (radial * across**2)) - _squared_length(velocity, seen, radial, across) / 2
        for share, across in zip(SHARES, widths, strict=True)
    ]
    misfit = ((velocity - measured) ** 2 / seen.variance[:, None]).sum(axis=0)
    return velocity, np.logaddexp.reduce(prior) - evidence - (misfit + 3 * np.log(2 * np.pi)) / 2


def _squared_length(velocity: Array, seen: Placement, radial: float, across: float) -> Array:
    outward = (velocity * seen.radial[:, None]).sum(axis=0) ** 2
    return outward / radial**2 + ((velocity**2).sum(axis=0) - outward) / across**2
