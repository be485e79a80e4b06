"""Fits that a notebook builds step by step, each beside the mock that it was made from.

Their credible intervals are formal, as the paper's are: they hold only the noise of independent stars.
"""

from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nimble_lib.core.data import MassProfile, Particles, half_band
from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.storage import file_hash
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import Estimate, log_grid, radii_of
from nimble_lib.estimators.jeans.deconvolution import Deconvolution
from nimble_lib.estimators.jeans.error_free import ErrorFreeFit
from nimble_lib.estimators.jeans.moments import Moments
from nimble_lib.estimators.jeans.sampler import Chain
from nimble_lib.estimators.jeans.spline_fit import fit_splines
from nimble_lib.mocks.mock import Mock
from nimble_lib.results.result import Result, load, write_result
from nimble_lib.results.summary import summarise

Fit = ErrorFreeFit | Deconvolution
POINTS = 40  # radii at which a range is scored, spaced evenly in ln r
SHELLS, SHELL_RANGE = 16, (4.5, 110.0)

Limits = tuple[float, float]
Sighting = tuple[str, int, str]  # a galaxy, a solar position and a Gaia release


def estimate_over(
    fit: ErrorFreeFit,
    limits: Limits,
    rng: np.random.Generator,
    draws: int | None = None,
    natural_ends: bool = False,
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
    natural_ends : bool
        Whether to refit `with_natural_ends` first.

    Returns
    -------
    Estimate
        Its profile has (draws, R) masses in Msun.
    """
    fit = with_natural_ends(fit) if natural_ends else fit
    estimate = fit.estimate(rng)
    usual, coefficients = estimate.profile, estimate.parameters["splines"][:draws]
    s = log_grid(min(limits[0], usual.radius[0] * 1.001), max(limits[1], usual.radius[-1] / 1.001))[::2]
    # The mass has a kink at an end knot. A grid that stepped over it would shave the error there.
    radius = np.union1d(radii_of(s), radii_of(fit.tracer_fit.basis.knots[[0, -1]]))
    tracer = fit.tracer_fit.profiles(coefficients, np.log(radius))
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
    """Find the MAP estimate, and draw from the Gaussian of its Hessian instead of running a chain.

    Parameters
    ----------
    problem : Deconvolution
    rng : numpy.random.Generator
    draws : int
        An even number: they come in mirrored pairs, so that their median is the MAP estimate.

    Returns
    -------
    Estimate
        Its profile has (draws, R) masses in Msun.
    """
    problem.find_map()
    root = np.linalg.cholesky(np.linalg.inv(problem.precision))
    offsets = rng.standard_normal((draws // 2, len(problem.map_estimate))) @ root.T
    return problem.estimate(
        Chain(problem.map_estimate + np.stack([offsets, -offsets]), draws // 2, 1.0, 0), rng
    )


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


@dataclass(frozen=True)
class Trial:
    """A fit beside its mock. Radii are in kpc, and errors are fractions of the true mass.

    Attributes
    ----------
    mock : Mock
    profile : MassProfile
        S draws of the mass.
    stars : int
        How many were fitted.
    """

    mock: Mock
    profile: MassProfile
    stars: int = 1

    @classmethod
    def load(cls, mock: Mock, path: Path) -> "Trial":
        """The trial of a saved fit."""
        result = load(path)
        return cls(mock, result.profile, result.settings["stars"])

    def errors(self, radius: ArrayLike) -> Array:
        """The error of every draw, (S, ...)."""
        return self.profile.mass_at(radius) / self.mock.true_mass(radius) - 1

    def error(self, radius: ArrayLike) -> Array:
        """The error of the median."""
        return np.median(self.errors(radius), axis=0)

    def width(self, radius: ArrayLike) -> Array:
        """Half the width of the 68% credible interval."""
        return half_band(self.errors(radius))

    def across(self, limits: Limits) -> Array:
        """The error of the median at POINTS radii."""
        return self.error(scored_radii(limits))

    def worst(self, limits: Limits) -> float:
        return float(np.abs(self.across(limits)).max())

    def rms(self, limits: Limits) -> float:
        return float(np.sqrt(np.mean(self.across(limits) ** 2)))

    def offset(self, limits: Limits) -> tuple[float, float]:
        """The error averaged over a range, and its uncertainty."""
        averages = self.errors(scored_radii(limits)).mean(axis=1)
        return float(averages.mean()), float(averages.std())

    def tracer(self, radius: Array) -> dict[str, Array]:
        """Draws (S, R) of a deconvolution's profiles, with the names and units of `shell_profiles`."""
        grid = np.log(self.profile.radius)
        weights = np.array([np.interp(np.log(radius), grid, row) for row in np.eye(len(grid))])
        at = {name: np.exp(np.log(draws) @ weights) for name, draws in self.profile.tracer.items()}
        return {
            "density": self.stars * at["density"],  # the fit's is that for which the survey expects one star
            "radial": at["sigma_r"] ** 2,
            "tangential": at["sigma_t"] ** 2,
        }


@dataclass(frozen=True)
class Trials:
    """Every fit that tests the paper. A sighting is (galaxy, solar position, Gaia release).

    Attributes
    ----------
    galaxies : tuple of str
        The three that play m12f, m12i and m12m, in that order.
    error_free : dict of Trial
        By mock. A galaxy also has "to_200_kpc/<name>", "metal_rich/<name>" and "metal_poor/<name>".
    seen : dict of Particles
        Each sighting's catalogue at face value, in kpc and km/s.
    face_value, deconvolved : dict of Trial
        Each sighting's error-free fit, and its deconvolution.
    """

    galaxies: tuple[str, ...]
    error_free: dict[str, Trial]
    seen: dict[Sighting, Particles]
    face_value: dict[Sighting, Trial]
    deconvolved: dict[Sighting, Trial]


def scored_radii(limits: Limits) -> Array:
    return np.geomspace(*limits, POINTS)


def shell_profiles(particles: Particles) -> tuple[Array, dict[str, Array]]:
    """Count particles in 16 shells that cover 5 to 100 kpc.

    Parameters
    ----------
    particles : Particles

    Returns
    -------
    radius : (16,) array
        In kpc.
    profiles : dict of (16,) arrays
        "density" in kpc⁻³; "radial", ⟨v_r²⟩, and "tangential", ⟨v_θ² + v_φ²⟩/2, in km²/s². NaN if empty.
    """
    moments = Moments.of(particles, *SHELL_RANGE)
    radius = np.exp(moments.s.reshape(SHELLS, -1).mean(axis=1))
    count, radial, tangential = moments.sums.reshape(SHELLS, -1, 3).sum(axis=1).T
    count = np.where(count > 0, count, np.nan)
    volume = 4 * np.pi * radius**3 * np.log(radius[1] / radius[0])
    return radius, {"density": count / volume, "radial": radial / count, "tangential": tangential / count / 2}
