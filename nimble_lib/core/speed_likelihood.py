"""What one sample says of the circular velocity, without the prior. Products of these join samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh

from nimble_lib.core.calibration import SHARED
from nimble_lib.core.units import Array


@dataclass(frozen=True)
class SpeedLikelihood:
    """ln L = pull · a − ½ aᵀ information a, with everything else that was fitted integrated out.

    `a` is ln(v_c / km s⁻¹) at the knots of a natural `SplineBasis` in ln r. The information may be
    singular: stars can say nothing of some shapes.
    """

    knots: Array  # (K,), kpc
    information: Array  # (K, K)
    pull: Array  # (K,)
    # (K, M): how `a` moves for 1σ of each slope of a given density. The information leaves this error out,
    # since every sample that was given that density shares it.
    slope_errors: Array | None = None
    # Further parameters that follow the K knots in `a`, so that the information is (K + C, K + C). Those in
    # `calibration.SHARED` are without their prior, like the knots. The table's own keep theirs.
    names: tuple[str, ...] = ()

    @classmethod
    def of_posterior(
        cls,
        knots: Array,
        mean: Array,
        covariance: Array,
        prior_centre: Array,
        prior_precision: Array,
        names: Sequence[str] = (),
    ) -> "SpeedLikelihood":
        """Divide a Gaussian posterior by its prior. Where it is no narrower than that, nothing is left.

        The arrays run over the K knots and then the C `names`, none of which may be fixed. The prior of a
        parameter that is the table's own stays in, so what is given for it is ignored.
        """
        divided = np.r_[np.ones(len(knots)), [name in SHARED for name in names]]
        prior_precision = prior_precision * np.outer(divided, divided)
        precision = np.linalg.inv(covariance)
        share, axes = eigh(precision - prior_precision, precision)  # the stars' share of each direction
        share, dual = np.where(share > 1e-3, share, 0.0), precision @ axes
        information = dual * share @ dual.T
        slope = dual @ ((share > 0) * (axes.T @ prior_precision @ (mean - prior_centre)))
        return cls(np.asarray(knots, dtype=float), information, information @ mean + slope, None, (*names,))

    def widened(self, covariance: Array) -> "SpeedLikelihood":
        """The same measurement, with a further Gaussian error on `a` that has this covariance (K, K)."""
        dilution = np.eye(len(self.pull)) + self.information @ np.pad(covariance, (0, len(self.names)))
        information = np.linalg.solve(dilution, self.information)
        pull: Array = np.linalg.solve(dilution, self.pull).astype(float)
        return replace(self, information=(information + information.T) / 2, pull=pull)
