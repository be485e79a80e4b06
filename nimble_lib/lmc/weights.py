"""The weight that turns each of today's stars into a fair sample of the undisturbed halo."""

import numpy as np
from scipy.special import logsumexp

from nimble_lib.core.calibration import reflex_share
from nimble_lib.core.units import Array
from nimble_lib.lmc.equilibrium import Equilibrium
from nimble_lib.lmc.orbit import Encounter
from nimble_lib.lmc.rewinding import Integrals, integrals_before
from nimble_lib.lmc.tracers import Tracers

DRAW_PAIRS = 4  # opposite draws from each star's errors
CHUNK = 10_000  # stars whose draws are held at once
RATIO_ERROR = 0.1  # how well a rigid model can know f / f₀ where that is small
STARS_PER_BIN = 150  # over which the weights are normalised in radius


def undoing_weight(log_ratio: Array, in_halo: Array | float = 1.0) -> Array:
    """The weight f₀ / f, from ln(f / f₀) and each star's chance of being a halo star, to which it applies.

    Where the model all but empties phase space, its f is mostly error, and a plain inverse would let one star
    outweigh hundreds. So this is the regularised inverse R / (R² + ε²). It peaks near 1 / 2ε. It falls to
    zero for a star that cannot have been in the halo, such as one that arrived with the LMC.
    """
    ratio = np.exp(np.clip(log_ratio, -30, 30))
    return in_halo * (1 + RATIO_ERROR**2) * ratio / (ratio**2 + RATIO_ERROR**2) + (1 - in_halo)


def normalised_by_radius(weight: Array) -> Array:
    """The weights of stars that are sorted by radius, scaled so that Σw = Σw² near each radius.

    A fit of the velocities at given positions is free to weigh radii as it likes. With this scale, the
    weighted likelihood is as wide at each radius as the effective number of stars there warrants.
    """
    index = np.arange(len(weight))
    bins = np.array_split(index, max(len(weight) // STARS_PER_BIN, 1))
    scales = [weight[each].sum() / (weight[each] @ weight[each]) for each in bins]
    return weight * np.interp(index, [each.mean() for each in bins], scales)


def log_density_ratio(
    tracers: Tracers, halo: Equilibrium, encounter: Encounter, reflex: Array, rng: np.random.Generator
) -> Array:
    """(N,): ln of how much more likely each star's measurements are today than in the undisturbed halo.

    That halo is taken to move with the `reflex` (3,), so the ratio holds only the encounter's other effects.
    """
    logs = []
    for first in range(0, len(tracers.stars), CHUNK):
        position, velocity, log_weight = _draws(tracers.select(slice(first, first + CHUNK)), rng)
        drift = reflex_share(np.linalg.norm(position, axis=-1, keepdims=True)) * reflex
        today = halo(integrals_before(encounter, position, velocity))
        undisturbed = halo(Integrals.of(halo.galaxy, position, velocity - drift))
        logs.append(logsumexp(log_weight + today, axis=0) - logsumexp(log_weight + undisturbed, axis=0))
    return np.concatenate(logs)


def _draws(tracers: Tracers, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Positions and velocities (draws, N, 3) that each star may have, and ln of their importance weights.

    A velocity is drawn from the product of its errors and the halo's velocity ellipsoid, so that one that was
    poorly measured, or not at all, is still plausible.
    """
    stars = tracers.stars
    if not stars.on_sky:
        position = tracers.galactocentric((stars.radius * stars.seen.radial).T)
        return position[None], tracers.galactocentric(stars.seen.velocity.T)[None], np.zeros((1, len(stars)))
    deviates = rng.standard_normal((DRAW_PAIRS, len(stars), 4))
    deviates = np.concatenate([deviates, -deviates])
    at = stars.placed(deviates[..., 3])
    measured = np.moveaxis(at.velocity, 0, -1)
    precision = 1 / np.maximum(stars.seen.variance.T, 1e-4)
    halo_precision = np.linalg.inv(1.2 * tracers.velocity_covariance())
    covariance = np.linalg.inv(halo_precision + precision[:, :, None] * np.eye(3))
    velocity = np.einsum("nij,dnj->dni", covariance, precision * measured)
    velocity += np.einsum("nij,dnj->dni", np.linalg.cholesky(covariance), deviates[..., :3])
    misfit = (precision * (velocity - measured) ** 2 - deviates[..., :3] ** 2).sum(axis=-1)
    volume = (3 + 2 * stars.frames.known[:, 1]) * np.log(at.distance)
    position = np.moveaxis(np.exp(at.s) * at.radial, 0, -1)
    return tracers.galactocentric(position), tracers.galactocentric(velocity), volume - misfit / 2
