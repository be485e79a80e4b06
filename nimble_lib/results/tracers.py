"""One table's fit, as it enters a joint fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.data import half_band
from nimble_lib.core.speed_likelihood import SpeedLikelihood
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import Estimate

PAPER_KNOT_SPACING = 0.7  # in ln r


@dataclass(frozen=True)
class Tracers:
    """A fit, and what the other tables of the joint fit change in it."""

    estimate: Estimate
    method: str
    kind: str = ""  # fits of one method and kind share all their systematic error
    density: str = ""  # fits that were given the same density share the errors of its slopes
    star_radius: Array | None = None  # (N,), kpc
    repeated: NDArray[np.bool_] | None = None  # (N,): the stars that an earlier table has too
    brings_density_prior: bool = False  # whether the broad prior on the density enters with this table

    def log_vcirc(self, radius: Array) -> Array:
        """Draws (S, R), straight beyond the profile. A negative mass, as "paper" can give, is made small."""
        profile = self.estimate.profile
        vcirc = profile.circular_velocity
        if vcirc.min() <= 0:
            vcirc = np.maximum(vcirc, 0.1 * np.median(vcirc[:, ~profile.extrapolated]))
        return np.log(vcirc) @ SplineBasis(np.log(profile.radius))(np.log(radius)).T

    def systematic(self, radius: Array) -> Array:
        """The 1σ systematic error of ln v_c."""
        profile = self.estimate.profile
        fraction = np.nan_to_num(profile.systematic_at(profile.radius) / np.median(profile.mass, axis=0))
        return np.interp(radius, profile.radius, np.abs(fraction) / 2)

    def level_share(self, radius: Array) -> Array:
        """The share of the systematic variance that moves all radii together."""
        profile = self.estimate.profile
        if profile.level_share is None:
            return np.zeros(len(radius))
        return np.interp(radius, profile.radius, profile.level_share)

    @property
    def calibration(self) -> dict[str, Array]:
        return self.estimate.calibration[0] if self.estimate.calibration else {}

    @property
    def information(self) -> float:
        """The precision of ln v_c, summed over the constrained radii."""
        profile = self.estimate.profile
        return float(np.sum(half_band(self.log_vcirc(profile.radius[~profile.extrapolated])) ** -2.0))

    @cached_property
    def likelihood(self) -> SpeedLikelihood:
        """What this table adds to those before it."""
        likelihood = self.estimate.likelihood or self._likelihood_from_draws()
        if self.brings_density_prior and likelihood.with_density is not None:
            likelihood = likelihood.with_density
        if self.repeated is None or not self.repeated.any():
            return likelihood
        if likelihood.scores is not None:
            return likelihood.discounted(likelihood.scores, self.repeated)
        if self.star_radius is not None:
            return likelihood.discounted(_local_scores(likelihood, self.star_radius), self.repeated)
        share = self.repeated.mean()  # an old result does not say where its stars lie
        power = (1 - share) / (1 + share)
        return replace(likelihood, information=power * likelihood.information, pull=power * likelihood.pull)

    def _likelihood_from_draws(self) -> SpeedLikelihood:
        """The paper's method has no prior on the mass, so its draws serve."""
        inner, outer = self.estimate.profile.constrained
        count = max(2, round(np.log(outer / inner) / PAPER_KNOT_SPACING) + 1)
        # At more radii than it has knots, a spline's stiffness would pass for a measurement.
        own_counts = [len(knots) for knots in self.estimate.diagnostics.get("knots", {}).values()]
        knots = np.geomspace(inner, outer, min([count, *own_counts]))
        draws = self.log_vcirc(knots)
        information = np.linalg.inv(np.cov(draws.T) + 1e-8 * np.eye(len(knots))).astype(float)
        return SpeedLikelihood(knots, information, information @ np.median(draws, axis=0))


def _local_scores(likelihood: SpeedLikelihood, radius: Array) -> Array:
    """Stand-ins (N, K + C) for the stars' scores. The Jeans equation is local, so they serve well for it.

    Each star tells of ln v_c at its own radius, and all tell equally of the other parameters.
    """
    log_knots = np.log(likelihood.knots)
    local = SplineBasis(log_knots)(np.log(radius).clip(log_knots[0], log_knots[-1]))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(radius), len(likelihood.names)))
    scores = np.hstack([local, signs])
    return scores * np.sqrt(np.diag(likelihood.information)) / (np.linalg.norm(scores, axis=0) + 1e-12)
