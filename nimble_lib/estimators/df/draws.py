"""Fixed draws from each star's errors, over which its likelihood is summed."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from nimble_lib.core.units import Array
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.points import BROAD, NARROWEST, Axes, band_of, product_covariance
from nimble_lib.estimators.df.stars import PER_MAGNITUDE, Stars
from nimble_lib.estimators.jeans.kernel import Singles
from nimble_lib.estimators.jeans.nodes import UNMEASURED, Placement

# Speeds are in units of the sample's dispersion.
SHARES = (0.55, 0.3, 0.15)  # of the BROAD Gaussian, and of two that are narrower across the radius
DETAIL = 0.35  # a draw follows a measurement whose error is under this, and stays if it is over
# A star whose largest velocity error is at most the first number gets the second number of draws.
DRAW_RULE = ((1e-4, 1), (0.15, 16), (0.4, 32), (5.0, 64), (np.inf, 128))
MOST_DRAWS = 6_000_000  # of all the stars together; beyond it each gets fewer, down to LEAST_DRAWS
LEAST_DRAWS = 8
BLOCK_DRAWS = 40_000  # a block has at most this many, so that its arrays stay in the processor's cache
BLOCK_STARS = 2000
KRONECKER = 1.1673039782614187 ** -np.arange(1.0, 5.0)  # steps that fill a cube evenly (Roberts 2018)
SCRAMBLE = 1e3 * np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23], [29, 31, 37]]) ** 3


@dataclass(frozen=True)
class Block:
    """Stars of one band of latitude that have the same number of draws, in the kernel's columns."""

    members: NDArray[np.intp]  # (N,)
    band: int
    draws: Singles  # (N, J, 8)
    deviates: Array  # (J,)
    stars: Array  # (N, 18)

    @property
    def measured(self) -> Array:
        """(3, J, N): the velocity that each draw is measured to have, at the star's own distance."""
        draws = self.draws.T
        observer = self.stars.T[kernel.OBSERVER : kernel.LAG, None]
        relative = draws[: kernel.RESIDUAL] + draws[kernel.RESIDUAL : kernel.LOG_WEIGHT] - observer
        relative[1:] /= draws[kernel.STRETCH]
        return observer + relative

    def keeping(self, chance: Array) -> "Block":
        """The draws, each weighted by its `chance` (J, N) of being kept."""
        draws = self.draws.copy()
        with np.errstate(divide="ignore"):
            log_weight = draws[..., kernel.LOG_WEIGHT] + np.log(chance.T)
        draws[..., kernel.LOG_WEIGHT] = np.maximum(log_weight, kernel.DROPPED)
        return replace(self, draws=draws)


def draw_counts(stars: Stars, axes: Axes, refine: float) -> NDArray[np.intp]:
    """More draws for the stars with larger errors. `refine` multiplies their number."""
    blur = 3 * axes.dispersion * stars.frames.modulus_error * PER_MAGNITUDE
    error = np.sqrt(stars.seen.variance.max(axis=0) + blur**2) / axes.dispersion
    limits, numbers = zip(*DRAW_RULE, strict=True)
    counts = np.array(numbers)[np.searchsorted(limits, error)]
    while refine * counts.sum() > MOST_DRAWS:
        refine /= 2
    return np.where(counts > 1, np.maximum(refine * counts, LEAST_DRAWS), 1).astype(np.intp)


def draw_blocks(stars: Stars, axes: Axes, counts: NDArray[np.intp], replicas: bool = False) -> list[Block]:
    """Quasi-random draws for the stars, `counts` (N,) of them each, or none where that is 0.

    They sample the true velocity, given the measured one. As `replicas` they sample both afresh.
    Weighted by f they are then what the model predicts at the star's position.
    """
    bands = band_of(stars)
    error_rng = np.random.default_rng(1) if replicas else None
    drawn = counts > 0
    blocks = []
    for count, band in sorted(set(zip(counts[drawn].tolist(), bands[drawn].tolist(), strict=True))):
        alike = np.flatnonzero((counts == count) & (bands == band))
        size = min(BLOCK_DRAWS // count, BLOCK_STARS)
        for members in np.split(alike, range(size, len(alike), size)):
            some = stars.select(members)
            deviates = _deviates(count, some)
            draws = _draws(some, axes, *deviates, error_rng)
            blocks.append(Block(members, band, draws, deviates[0].ravel(), _columns(some, axes, replicas)))
    return blocks


def _columns(stars: Stars, axes: Axes, replicas: bool) -> Array:
    """The kernel's columns for each star. A replica follows its measurement wholly, so that stays fixed.

    It must not follow it beyond the top speed. ρ does not count f there, so a search could raise f without
    limit, and make every star's chance of passing a cut vanish.
    """
    known = stars.frames.known
    variance = stars.seen.variance.T
    lag = 0.0 if replicas else variance / (variance + (DETAIL * axes.dispersion) ** 2)
    columns = (
        stars.seen.distance,
        stars.frames.project(stars.frames.sun.position),
        stars.pole,
        stars.observer.T,
        np.where(known, lag, 1.0),
        np.where(known, 1 / variance, 0.0),
        np.where(known[:, 1], 1.0, 0.0),
        np.full(len(stars), axes.top_speed**2 if replicas else np.inf),
    )
    return np.ascontiguousarray(np.column_stack(columns))


def _deviates(count: int, stars: Stars) -> tuple[Array, Array, Array]:
    """Mirrored pairs of normal deviates for the modulus (count, 1) and the velocity (3, count, stars), and
    uniform ones (count, stars) that choose among the Gaussians.

    Each star's are shifted by the far digits of its direction. So the errors of the stars' integrals do not
    add up, and a star has the same ones in every fit, whatever the calibration and the other stars.
    """
    if count == 1:
        return np.zeros((1, 1)), np.zeros((3, 1, len(stars))), np.zeros((1, len(stars)))
    half = np.arange(count // 2)[:, None]
    modulus = ndtri((half + 0.5) / count)
    modulus /= np.sqrt(np.mean(modulus**2))
    cube = KRONECKER[:, None, None] * half + (SCRAMBLE @ stars.frames.basis[:, 0].T)[:, None]
    cube -= np.floor(cube)
    velocity = ndtri(np.maximum(cube[:3], 1e-9))
    return (
        np.concatenate([modulus, -modulus]),
        np.concatenate([velocity, -velocity], axis=1),
        np.concatenate([cube[3], cube[3]]),
    )


def _draws(
    stars: Stars,
    axes: Axes,
    modulus: Array,
    deviates: Array,
    choice: Array,
    error_rng: np.random.Generator | None,
) -> Singles:
    """Importance samples of ∫ dμ N(μ) ∫ d³v D² N(y | v, D), with D in units of the table's distance.

    With an `error_rng` they are replicas, whose measurements y are drawn too.
    """
    at = stars.placed(modulus)
    seen = stars.seen
    known = stars.frames.known.T[:, None]
    stretch = at.distance / seen.distance
    log_weight = np.where(known[1], 2 * (np.log(stretch) + stars.log_stretch), 0) - np.log(len(modulus))
    if error_rng is not None:
        unseen = replace(seen, variance=np.full_like(seen.variance, UNMEASURED))
        velocity, log_density = _propose(np.zeros((3, 1, len(stars))), unseen, axes, deviates, choice)
        residual = np.sqrt(at.variance) * error_rng.standard_normal(velocity.shape)
        log_weight = -log_density
    elif len(modulus) == 1:
        velocity = at.velocity
        residual = np.zeros_like(velocity)
    else:
        velocity, log_density = _propose(at.velocity, seen, axes, deviates, choice)
        residual = at.velocity - velocity
        misfit = residual**2 / at.variance + np.log(2 * np.pi * at.variance)
        log_weight -= np.where(known, misfit, 0).sum(axis=0) / 2 + log_density
    log_weight = np.where((velocity**2).sum(axis=0) < axes.top_speed**2, log_weight, kernel.DROPPED)
    columns = (*velocity, *np.where(known, residual, 0), np.maximum(log_weight, kernel.DROPPED), stretch)
    return np.stack([column.T for column in columns], axis=-1, dtype=np.float32).copy(order="C")


def _propose(
    measured: Array, seen: Placement, axes: Axes, deviates: Array, choice: Array
) -> tuple[Array, Array]:
    """Velocities (3, draws, N) drawn from the errors times a sum of three Gaussians, and ln of their density.

    Two of the three are narrow across the radius. Stars on radial orbits crowd into a peak at small L that
    a distant star's errors dwarf. With too few draws in it, the mass far out comes tens of per cent high.
    """
    radial = axes.dispersion * BROAD[0]
    widths = axes.dispersion * np.geomspace(BROAD[1], NARROWEST, 3)
    precision = 1 / seen.variance[:, None]

    # The product of the errors with each Gaussian is a Gaussian too. Draw from all three, and then choose.
    log_odds = []
    trials = []
    for share, across in zip(SHARES, widths, strict=True):
        covariance = product_covariance(seen, radial, across)
        root = np.linalg.cholesky(covariance.T)
        mean = np.einsum("ijn,jdn->idn", covariance, measured * precision)
        volume = np.log(share * np.einsum("nii->ni", root).prod(axis=1) / (radial * across**2))
        # This is −2 ln of the product's peak, in a form that stays exact however small the errors are.
        along, aside = _split(mean, seen)
        misfit = ((mean - measured) ** 2 * precision).sum(axis=0) + along / radial**2 + aside / across**2
        log_odds.append(volume - misfit / 2)
        trials.append(mean + np.einsum("jin,jdn->idn", np.ascontiguousarray(root.T), deviates))
    best = np.max(log_odds, axis=0)
    chances = np.exp(log_odds - best)
    total = chances.sum(axis=0)
    choice = choice * total
    velocity = np.where(choice < chances[0], trials[0], np.where(choice < total - chances[2], *trials[1:]))

    # The density of the whole mixture at each draw.
    along, aside = _split(velocity, seen)
    aside = aside / 2
    prior = sum(
        share / width**2 * np.exp(aside * (widths[0] ** -2 - width**-2))
        for share, width in zip(SHARES, widths, strict=True)
    )
    misfit = ((velocity - measured) ** 2 * precision).sum(axis=0) + along / radial**2 + 3 * np.log(2 * np.pi)
    return velocity, np.log(prior / (total * radial)) - aside / widths[0] ** 2 - best - misfit / 2


def _split(velocity: Array, seen: Placement) -> tuple[Array, Array]:
    """The squares of a velocity's parts along the radius and across it."""
    along = np.einsum("idn,in->dn", velocity, seen.radial) ** 2
    return along, np.einsum("idn,idn->dn", velocity, velocity) - along
