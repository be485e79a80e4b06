"""Fits that a notebook builds step by step, each beside the mock that it was made from.

Their credible intervals are formal, as the paper's are: they hold only the noise of independent stars.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from nimble_lib.core.data import MassProfile, Particles, half_band
from nimble_lib.core.storage import read_hdf5, write_hdf5
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import Estimate, log_grid, radii_of
from nimble_lib.estimators.jeans.sampler import Chain, gaussian_offsets
from nimble_lib.mocks.mock import Mock

if TYPE_CHECKING:
    from nimble_lib.estimators.jeans.deconvolution import Deconvolution
    from nimble_lib.estimators.jeans.regression_fit import RegressionFit
    from nimble_lib.estimators.jeans.spline_fit import SplineFit

POINTS = 40  # radii at which a range is scored, spaced evenly in ln r
SHELL_EDGES = np.geomspace(4.5, 110.0, 17)  # kpc
SPLINE_DRAWS = 1000

Limits = tuple[float, float]
Sighting = tuple[str, int, str]  # a galaxy, a solar position and a Gaia release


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
    diagnostics : dict
        Whatever else is known of the fit. It must suit JSON.
    """

    mock: Mock
    profile: MassProfile
    stars: int = 1
    diagnostics: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_splines(
        cls, mock: Mock, splines: "RegressionFit | SplineFit", limits: Limits, rng: np.random.Generator
    ) -> "Trial":
        """The trial of an error-free fit between two radii. Its draws are mirrored about the best fit."""
        offsets = gaussian_offsets(splines.covariance, SPLINE_DRAWS // 2, rng)
        coefficients = splines.coefficients + np.concatenate([offsets, -offsets])
        return cls(mock, spline_profile(splines, coefficients, limits))

    def save(self, path: Path) -> None:
        """Write the fit, without its mock. The names in the file are those of a fit.h5."""
        with write_hdf5(path, "trial") as file:
            for name in ("radius", "mass", "beta", "constrained"):
                file[f"profile/{name}"] = getattr(self.profile, name)
            file.create_group("tracer").update(self.profile.tracer)
            file["settings"] = json.dumps({"stars": self.stars})
            file["diagnostics"] = json.dumps(self.diagnostics, default=float)

    @classmethod
    def load(cls, mock: Mock, path: Path) -> "Trial":
        """The trial of a file that `save` wrote, or of a fit.h5 or its folder."""
        path = Path(path) / "fit.h5" if Path(path).is_dir() else path
        with read_hdf5(path, "fit" if _is_fit_file(path) else "trial") as file:
            arrays = {name: values[()] for name, values in file["profile"].items()}
            arrays["constrained"] = tuple(arrays["constrained"].tolist())
            arrays["tracer"] = {name: values[()] for name, values in file["tracer"].items()}
            stars = json.loads(file["settings"][()])["stars"]
            return cls(mock, MassProfile(**arrays), stars, json.loads(file["diagnostics"][()]))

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
        """The largest error in a range, without its sign."""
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
        The cosmological mocks.
    error_free : dict of Trial
        By mock. A galaxy also has "to_200_kpc/<name>". If its stars have metallicities, it has
        "metal_rich/<name>" and "metal_poor/<name>" too. If not, it may have "no_bulge/<name>", a fit of the
        tracers beyond the first knot.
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

    def sightings(self, release: str, galaxy: str | None = None) -> list[Sighting]:
        """Those of one release from every solar position, of one galaxy or of all in `galaxies`."""
        wanted = self.galaxies if galaxy is None else (galaxy,)
        return [key for key in self.deconvolved if key[0] in wanted and key[2] == release]

    def fits(self, release: str, galaxy: str | None = None) -> list[Trial]:
        """The deconvolutions of those sightings."""
        return [self.deconvolved[key] for key in self.sightings(release, galaxy)]


def scored_radii(limits: Limits) -> Array:
    return np.geomspace(*limits, POINTS)


def spline_profile(splines: "RegressionFit | SplineFit", coefficients: Array, limits: Limits) -> MassProfile:
    """The profiles of rows of coefficients, on radii that cover `limits`."""
    # The mass can have a kink at an end knot. A grid that stepped over it would shave the error there.
    first, last = radii_of(splines.basis.knots[[0, -1]])
    radius = np.union1d(radii_of(log_grid(*limits)), [first, last])
    tracer = splines.profiles(coefficients, np.log(radius))
    return MassProfile(radius, tracer.pop("mass"), tracer.pop("beta"), (first, last), tracer)


def laplace_estimate(problem: "Deconvolution", rng: np.random.Generator, draws: int = 400) -> Estimate:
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
    samples = problem.map_estimate + np.stack([offsets, -offsets])
    return problem.estimate(Chain(samples, draws // 2, acceptance=1.0, evaluations=0), rng)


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
    weight = (
        np.ones(len(particles)) if particles.weight is None else particles.weight / particles.weight.mean()
    )
    radial, polar, azimuthal = np.square(particles.spherical_velocity())
    shell = np.digitize(particles.radius, SHELL_EDGES)

    def total(values: Array) -> Array:
        return np.bincount(shell, values, len(SHELL_EDGES) + 1)[1:-1].astype(float)

    count = total(weight)
    count[count == 0] = np.nan
    radius = np.sqrt(SHELL_EDGES[1:] * SHELL_EDGES[:-1])
    volume = 4 * np.pi * radius**3 * np.diff(np.log(SHELL_EDGES))
    return radius, {
        "density": count / volume,
        "radial": total(weight * radial) / count,
        "tangential": total(weight * (polar + azimuthal)) / count / 2,
    }


def _is_fit_file(path: Path) -> bool:
    try:
        with h5py.File(path, "r") as file:
            return bool(file.attrs.get("kind") == "fit")
    except OSError:  # `read_hdf5` will say what is wrong with it
        return False
