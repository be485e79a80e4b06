"""A fit beside the mock that it was made from, and how far it is from the truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nimble_lib.core.data import MassProfile, Particles, band
from nimble_lib.core.units import Array
from nimble_lib.estimators.jeans.moments import Moments
from nimble_lib.mocks.mock import Mock
from nimble_lib.results.result import load

POINTS = 40  # radii at which a range is scored, spaced evenly in ln r
SHELLS, SHELL_RANGE = 16, (4.5, 110.0)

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
        """Half the width of the 16 to 84% band."""
        low, _, high = band(self.errors(radius))
        return (high - low) / 2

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
