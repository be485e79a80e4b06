"""Functions that a release offered, and that the notebooks no longer use."""

from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np

from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.storage import file_hash
from nimble_lib.estimators.estimate import Estimate
from nimble_lib.estimators.jeans.deconvolution import Deconvolution
from nimble_lib.estimators.jeans.error_free import ErrorFreeFit
from nimble_lib.estimators.jeans.spline_fit import fit_splines
from nimble_lib.paper.trials import Limits, spline_profile
from nimble_lib.results.result import Result, write_result
from nimble_lib.results.summary import summarise


def estimate_over(
    fit: ErrorFreeFit,
    limits: Limits,
    rng: np.random.Generator,
    draws: int | None = None,
    natural_ends: bool = False,
) -> Estimate:
    """Up to `draws` draws of the splines' estimate, on radii that cover `limits`, in kpc."""
    fit = with_natural_ends(fit) if natural_ends else fit
    estimate = fit.estimate(rng)
    usual = estimate.profile
    coefficients = estimate.parameters["splines"][:draws]
    covered = (min(limits[0], usual.radius[0]), max(limits[1], usual.radius[-1]))
    profile = replace(spline_profile(fit.tracer_fit, coefficients, covered), constrained=usual.constrained)
    if usual.patch_scatter is not None:
        scatter = np.interp(profile.radius, usual.radius, usual.patch_scatter, left=np.nan, right=np.nan)
        profile = replace(profile, patch_scatter=scatter)
    return replace(estimate, profile=profile, parameters={"splines": coefficients})


def with_natural_ends(fit: ErrorFreeFit) -> ErrorFreeFit:
    """A copy of the fit in which no spline curves at its end knots. Those of the paper's method never do."""
    natural = copy(fit)
    natural.splines = fit_splines(fit.moments, SplineBasis(fit.splines.basis.knots, natural=True))
    if fit.tracer_fit is fit.splines:
        natural.tracer_fit = natural.splines
    return natural


def save_fit(
    fit: ErrorFreeFit | Deconvolution,
    estimate: Estimate,
    source: Path | str,
    path: Path,
    **diagnostics: float,
) -> None:
    """Write an estimate as a file that `nimble_lib.load` opens. `source` is the stars' file, or a label."""
    record = {
        "source": source.name if isinstance(source, Path) else source,
        "input_hash": file_hash(source) if isinstance(source, Path) else "",
        "stars": len(fit.particles if isinstance(fit, ErrorFreeFit) else fit.likelihood.radius),
        "method": fit.settings.method,
        "knots": fit.settings.knots and list(fit.settings.knots),
    }
    estimate = replace(estimate, diagnostics=estimate.diagnostics | summarise(estimate) | diagnostics)
    write_result(Result(estimate, record), path)
