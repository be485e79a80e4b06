"""What one sample says of the circular velocity, without the prior. Products of these join samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh

from nimble_lib.core.calibration import SHARED
from nimble_lib.core.units import Array

LEAST_SHARE = 1e-3  # of a direction's precision: if the stars give less, they say nothing of it


def is_slope(name: str) -> bool:
    """Whether a parameter is the error of one slope of a given density, in units of its 1σ."""
    return name.startswith("slope ")


@dataclass(frozen=True)
class SpeedLikelihood:
    """ln L = pull · a − ½ aᵀ information a, with everything else that was fitted integrated out.

    `a` is ln(v_c / km s⁻¹) at the knots of a natural `SplineBasis` in ln r. The information may be
    singular, because stars can say nothing of some shapes.
    """

    knots: Array  # (K,), kpc
    information: Array  # (K, K)
    pull: Array  # (K,)
    # (K, M): how `a` moves for 1σ of each slope of a given density. The information leaves this error out,
    # since every sample that was given that density shares it.
    slope_errors: Array | None = None
    # Further parameters that follow the K knots in `a`, so that the information is (K + C, K + C). Those in
    # `calibration.SHARED` and the slopes are without their prior, like the knots. The rest keep theirs.
    names: tuple[str, ...] = ()
    # (N, K + C): each star's part of the gradient of ln L, in the order of the sample's rows.
    scores: Array | None = None
    # For "df": the same, with the broad prior on the tracers' density multiplied in. A joint fit takes this
    # from one table only, so that the prior counts once. A measured density is in the likelihood itself.
    with_density: "SpeedLikelihood | None" = None

    @classmethod
    def of_posterior(
        cls,
        knots: Array,
        mean: Array,
        covariance: Array,
        prior_centre: Array,
        prior_precision: Array,
        names: Sequence[str] = (),
        influence: Array | None = None,
    ) -> "SpeedLikelihood":
        """Divide a Gaussian posterior by its prior. Where it is no narrower than that, nothing is left.

        The arrays run over the K knots and then the C `names`, none of which may be fixed. The prior of a
        parameter that is the table's own stays in, so what is given for it is ignored. `influence`
        (N, K + C) is how far each star moves the mean.
        """
        divided = np.array([True] * len(knots) + [name in SHARED or is_slope(name) for name in names])
        prior_precision = np.where(np.outer(divided, divided), prior_precision, 0.0)
        precision = np.linalg.inv(covariance)
        share, axes = eigh(precision - prior_precision, precision)  # the stars' share of each direction
        measured = share > LEAST_SHARE
        dual = precision @ axes[:, measured]
        information = dual * share[measured] @ dual.T
        gradient = dual @ axes[:, measured].T @ prior_precision @ (mean - prior_centre)
        return cls(
            np.asarray(knots, dtype=float),
            information,
            information @ mean + gradient,
            names=tuple(names),
            scores=None if influence is None else influence @ precision,
        )

    def widened(self, covariance: Array) -> "SpeedLikelihood":
        """The same measurement, with a further Gaussian error on `a` that has this covariance (K, K)."""
        dilution = np.eye(len(self.pull)) + self.information @ np.pad(covariance, (0, len(self.names)))
        information = np.linalg.solve(dilution, self.information)
        return replace(
            self,
            information=(information + information.T) / 2,
            pull=np.linalg.solve(dilution, self.pull).astype(float),
            with_density=self.with_density and self.with_density.widened(covariance),
        )

    def discounted(self, scores: Array, repeated: NDArray[np.bool_]) -> "SpeedLikelihood":
        """What is left to learn from this sample, if another has already counted some of its stars.

        In a direction of `a` where the `repeated` stars (N,) give a part f of the sum of the squared
        `scores` (N, K + C), the likelihood is raised to the power (1 − f)/(1 + f). For two equal samples,
        that gives the variance of their mean.
        """
        scale = np.sqrt(np.diag(self.information)) + 1e-30
        sizes, axes = np.linalg.eigh(self.information / np.outer(scale, scale))
        measured = sizes > 1e-10 * sizes[-1]
        root = scale[:, None] * axes[:, measured] * np.sqrt(sizes[measured])  # information = root rootᵀ
        whiten = axes[:, measured] / np.sqrt(sizes[measured]) / scale[:, None]
        left, _, right = np.linalg.svd(scores @ whiten, full_matrices=False)
        orthonormal = (left @ right)[repeated]
        share, directions = np.linalg.eigh(orthonormal.T @ orthonormal)
        power = directions * ((1 - share) / (1 + share)).clip(0) @ directions.T
        return replace(self, information=root @ power @ root.T, pull=root @ power @ whiten.T @ self.pull)
