"""Estimates that a notebook builds step by step, and their files.

Their bands are formal, as the paper's are: they hold the noise of independent stars, and nothing else.
"""

from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np

from nimble_lib.core.data import MassProfile
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.storage import file_hash
from nimble_lib.estimators.estimate import Estimate, log_grid, radii_of
from nimble_lib.estimators.jeans.deconvolution import Deconvolution
from nimble_lib.estimators.jeans.error_free import ErrorFreeFit
from nimble_lib.estimators.jeans.sampler import Chain
from nimble_lib.estimators.jeans.spline_fit import fit_splines
from nimble_lib.results.result import Result, write_result
from nimble_lib.results.summary import summarise

Fit = ErrorFreeFit | Deconvolution


def estimate_over(
    fit: ErrorFreeFit, limits: tuple[float, float], rng: np.random.Generator, draws: int | None = None
) -> Estimate:
    """The splines' estimate on radii that cover `limits`, even where few particles lie.

    Parameters
    ----------
    fit : ErrorFreeFit
    limits : (float, float)
        In kpc.
    rng : numpy.random.Generator
    draws : int, optional
        How many draws to keep. By default, all.

    Returns
    -------
    Estimate
        Its profile has (draws, R) masses in Msun.
    """
    estimate = fit.estimate(rng)
    usual, coefficients = estimate.profile, estimate.parameters["splines"][:draws]
    s = log_grid(min(limits[0], usual.radius[0] * 1.001), max(limits[1], usual.radius[-1] / 1.001))[::2]
    # The mass has a kink at an end knot. A grid that stepped over it would shave the error there.
    radius = np.union1d(radii_of(s), radii_of(fit.splines.basis.knots[[0, -1]]))
    tracer = fit.splines.profiles(coefficients, np.log(radius))
    scatter = usual.patch_scatter
    if scatter is not None:
        scatter = np.interp(radius, usual.radius, scatter, left=np.nan, right=np.nan)
    profile = MassProfile(radius, tracer.pop("mass"), tracer.pop("beta"), usual.constrained, tracer, scatter)
    return replace(estimate, profile=profile, parameters={"splines": coefficients})


def with_natural_ends(fit: ErrorFreeFit) -> ErrorFreeFit:
    """The same fit by the other reading of the paper's appendix A: no curvature at the end knots.

    Parameters
    ----------
    fit : ErrorFreeFit
        Each of its splines has K + 2 coefficients, for K knots. It is not changed.

    Returns
    -------
    ErrorFreeFit
        Each spline has K.
    """
    natural = copy(fit)
    natural.splines = fit_splines(fit.moments, SplineBasis(fit.splines.basis.knots, natural=True))
    return natural


def laplace_estimate(problem: Deconvolution, rng: np.random.Generator, draws: int = 400) -> Estimate:
    """Find the posterior's peak, and draw from the Gaussian of its curvature instead of running a chain.

    Parameters
    ----------
    problem : Deconvolution
    rng : numpy.random.Generator
    draws : int
        An even number: they come in mirrored pairs, so that their median is the peak.

    Returns
    -------
    Estimate
        Its profile has (draws, R) masses in Msun.
    """
    problem.find_peak()
    root = np.linalg.cholesky(np.linalg.inv(problem.curvature))
    offsets = rng.standard_normal((draws // 2, len(problem.peak))) @ root.T
    return problem.estimate(Chain(problem.peak + np.stack([offsets, -offsets]), draws // 2, 1.0, 0), rng)


def save_fit(fit: Fit, estimate: Estimate, source: Path | str, path: Path, **diagnostics: float) -> None:
    """Write a fit's estimate as a file that `nimble_lib.load` opens.

    Parameters
    ----------
    fit : ErrorFreeFit or Deconvolution
        It gives the settings and the number of stars.
    estimate : Estimate
    source : Path or str
        The file that the stars came from, or words for stars that are in no file.
    path : Path
    **diagnostics : float
        Any to keep besides those that `nimble_lib.fit` keeps.
    """
    record = {
        "source": source.name if isinstance(source, Path) else source,
        "input_hash": file_hash(source) if isinstance(source, Path) else "",
        "stars": len(fit.particles if isinstance(fit, ErrorFreeFit) else fit.likelihood.radius),
        "method": fit.settings.method,
        "knots": fit.settings.knots and list(fit.settings.knots),
    }
    estimate = replace(estimate, diagnostics=estimate.diagnostics | summarise(estimate) | diagnostics)
    write_result(Result(estimate, record), path)
