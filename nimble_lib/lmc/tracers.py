"""One table's stars as the correction sees them: calibrated, with the dispersions of its first fit."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nimble_lib.core.calibration import SUN_ERROR
from nimble_lib.core.data import Catalogue, MassProfile, Particles
from nimble_lib.core.frames import Sun
from nimble_lib.core.units import Array
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.estimate import Estimate, Settings, trimmed_range
from nimble_lib.lmc.equilibrium import Equilibrium
from nimble_lib.lmc.orbit import Sphere

MATCHED_RADII = 12  # at which f₀ is given the fitted dispersions


@dataclass(frozen=True)
class Tracers:
    """The stars that have a velocity, sorted by radius, and what is known of them.

    Attributes
    ----------
    stars : Stars
    in_halo : ndarray, shape (N,)
        Each star's chance of being a halo star at its stated distance.
    profile : MassProfile
        Of the first fit.
    scale_error, sun_error
        The 1σ of the distance scale, as a fraction, and of the Sun's velocity, in km/s.
    rows : int
        The number of stars in the sample, with a velocity or not.
    """

    stars: Stars
    in_halo: Array
    profile: MassProfile
    scale_error: float
    sun_error: Array
    rows: int

    @classmethod
    def of(cls, sample: Catalogue | Particles, sun: Sun, settings: Settings, estimate: Estimate) -> "Tracers":
        scale, scale_error = settings.distance_scale
        if estimate.calibration and "distance_scale" in estimate.calibration[0]:
            fitted = estimate.calibration[0]["distance_scale"]
            scale = float(np.median(fitted))
            scale_error = float(np.std(fitted))
        if isinstance(sample, Catalogue):
            sample = replace(sample, distance_modulus=sample.distance_modulus + 5 * np.log10(scale))
        stars = Stars.of(sample, sun)
        in_halo = np.ones(len(stars))
        if "halo" in estimate.membership:
            in_halo = estimate.membership["halo"][stars.row]
        elif estimate.outlier_probability is not None:
            in_halo = 1 - estimate.outlier_probability[stars.row]
        sun_error = np.array(settings.sun_error or SUN_ERROR)
        return cls(stars, in_halo, estimate.profile, scale_error / scale, sun_error, len(sample))

    def select(self, keep: NDArray | slice) -> "Tracers":
        return replace(self, stars=self.stars.select(keep), in_halo=self.in_halo[keep])

    def dispersions(self, radius: Array) -> tuple[Array, Array]:
        """σ_r and the σ_t of one component. They are constant beyond the profile's radii."""
        grid = np.log(self.profile.radius)
        some = slice(None, None, 1 + len(self.profile.mass) // 200)
        sigma_r = np.median(self.profile.tracer["sigma_r"][some], axis=0)
        sigma_t = np.median(self.profile.tracer["sigma_t"][some], axis=0)
        return np.interp(np.log(radius), grid, sigma_r), np.interp(np.log(radius), grid, sigma_t)

    def velocity_covariance(self) -> Array:
        """(N, 3, 3): the halo's velocity ellipsoid at each star, in the star's own basis."""
        sigma_r, sigma_t = self.dispersions(self.stars.radius)
        radial = self.stars.seen.radial.T
        stretched = (sigma_r**2 - sigma_t**2)[:, None, None] * radial[:, :, None] * radial[:, None, :]
        return sigma_t[:, None, None] ** 2 * np.eye(3) + stretched

    def equilibrium(self, galaxy: Sphere) -> Equilibrium:
        """The f₀ that has these stars' dispersions, wherever there are stars to measure them."""
        inner, outer = trimmed_range(self.stars.radius, 0.005, 3)
        radius = np.geomspace(inner, outer, MATCHED_RADII)
        return Equilibrium.matching(galaxy, radius, *self.dispersions(radius))

    def galactocentric(self, vectors: Array) -> Array:
        """Vectors (..., N, 3) in each star's basis, turned to the Galactocentric axes."""
        return np.einsum("...ni,nij->...nj", vectors, self.stars.frames.basis)
