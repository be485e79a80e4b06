"""What an encounter would do to the tracers: the reflex that it predicts, and how much it heats them.

The predicted reflex comes from the same fit as the measured one, at the same stars' positions. So whatever
else an encounter does to the mean motions, within a survey's footprint, changes both alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from nimble_lib.core.calibration import reflex_share
from nimble_lib.core.units import Array
from nimble_lib.lmc.equilibrium import Equilibrium
from nimble_lib.lmc.orbit import Encounter
from nimble_lib.lmc.reflex import MeasuredReflex, Regression, joint_reflex
from nimble_lib.lmc.rewinding import Integrals, integrals_before
from nimble_lib.lmc.tracers import Tracers

PROBE_PAIRS = 8  # opposite velocities that are tried at each


class Effect(NamedTuple):
    """What an encounter does to the tracers."""

    reflex: Array  # (3,), km/s
    heating: float  # the rise of the outer stars' mean v², about that reflex, in (km/s)²


class Predictor:
    """The effect of any encounter on halos in these equilibria, at the positions of the measured stars.

    By Liouville's theorem, f is today what f₀ was where each orbit began. Trial velocities at each position
    are rewound, and averaged with that weight. That is done at so many `positions` in each table.
    """

    def __init__(
        self, measured: MeasuredReflex, halos: Sequence[Equilibrium], positions: int, rng: np.random.Generator
    ) -> None:
        triples = zip(measured.tables, measured.weights, halos, strict=True)
        self._probes = [_Probes(*triple, positions, rng) for triple in triples]

    def __call__(self, encounter: Encounter) -> Effect:
        shares = [probes.shares(encounter) for probes in self._probes]
        pairs = list(zip(self._probes, shares, strict=True))
        reflex = joint_reflex([probes.reflex_terms(share) for probes, share in pairs]).vector
        heating, total = np.sum([probes.heating(share, reflex) for probes, share in pairs], axis=0)
        return Effect(reflex, float(heating / total))


class _Probes:
    """Trial velocities at some of one table's stars, which are chosen by how much they show of the reflex."""

    def __init__(
        self, tracers: Tracers, weight: Array, halo: Equilibrium, count: int, rng: np.random.Generator
    ) -> None:
        leverage = reflex_share(tracers.stars.radius)
        interest = np.cumsum(weight * leverage)
        chosen = np.searchsorted(interest, (np.arange(count) + 0.5) / count * interest[-1])
        tracers = tracers.select(chosen)
        self._tracers = tracers
        self._halo = halo
        self._leverage = leverage[chosen]
        self._weight = interest[-1] / count / self._leverage
        self._regression = Regression(tracers, self._weight)
        deviates = rng.standard_normal((PROBE_PAIRS, count, 3))
        deviates = np.concatenate([deviates, -deviates])
        root = np.linalg.cholesky(1.2 * tracers.velocity_covariance())
        self._local = np.einsum("nij,dnj->dni", root, deviates)
        self._velocity = tracers.galactocentric(self._local)
        position = tracers.galactocentric((tracers.stars.radius * tracers.stars.seen.radial).T)
        self._position = np.broadcast_to(position, self._velocity.shape)
        self._log_proposal = -(deviates**2).sum(axis=-1) / 2

    def shares(self, encounter: Encounter) -> Array:
        """(velocities, positions): the share of today's stars at each position that has each velocity."""
        before = integrals_before(encounter, self._position, self._velocity)
        return softmax(self._halo(before) - self._log_proposal, axis=0)

    def reflex_terms(self, shares: Array) -> tuple[Array, Array]:
        return self._regression.marginal(np.einsum("dn,dni->ni", shares, self._local))

    def heating(self, shares: Array, reflex: Array) -> tuple[float, float]:
        """The weighted sum of the rise in mean v², and the sum of the weights."""
        today = Integrals.of(self._halo.galaxy, self._position, self._velocity)
        undisturbed = softmax(self._halo(today) - self._log_proposal, axis=0)
        about_reflex = ((self._velocity - self._leverage[:, None] * reflex) ** 2).sum(axis=-1)
        rise = (shares * about_reflex - undisturbed * (self._velocity**2).sum(axis=-1)).sum(axis=0)
        weight = self._weight * self._leverage**2
        return float(weight @ rise), float(weight.sum())
