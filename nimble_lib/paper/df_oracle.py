"""The likelihood of `--method df`, to be timed or inspected without a fit."""

from unittest.mock import patch

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.frames import Sun
from nimble_lib.core.units import Array
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.calibration import Calibration, calibration_prior, usual_slope
from nimble_lib.estimators.df.likelihood import DFLikelihood
from nimble_lib.estimators.df.posterior import DFPosterior
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.estimate import Settings


def df_problem(sample: Catalogue | Particles) -> tuple[DFLikelihood, Array]:
    """The likelihood of a sample, which returns ln L and its gradient, and where a fit begins."""
    stars = Stars.of(sample, Sun())
    settings = Settings("df")
    likelihood = DFLikelihood(
        Calibration(stars, calibration_prior(stars, settings)[0], usual_slope(stars.radius)), settings
    )
    return likelihood, DFPosterior(likelihood, settings).start()


def numpy_df_likelihood(likelihood: DFLikelihood, parameters: Array) -> tuple[float, Array]:
    """What `likelihood(parameters)` returns, with the loop over the stars left uncompiled."""
    with patch.object(kernel, "sum_draws", kernel.sum_draws.py_func):
        return likelihood(parameters)
