"""Two classic estimators for the splines to beat: the binned Jeans equation and the tracer mass estimator.

Both take a catalogue's distances at face value, as is usual. They do correct for the selection, and they
subtract the velocity errors from the second moments. Their intervals come from a bootstrap.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nimble_lib.core.data import Catalogue, MassProfile, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import to_galactocentric
from nimble_lib.core.units import Array, G
from nimble_lib.estimators.equation import anisotropy, jeans_mass
from nimble_lib.estimators.jeans.nodes import StarFrames
from nimble_lib.survey.kernel import SelectionKernel
from nimble_lib.survey.selection import Survey

GROUPS = 200  # the bootstrap reweights random groups of stars, which is quicker than single stars
RESAMPLES = 400
FEWEST_IN_SHELL = 10
# Φ ∝ r^(−α). Between 20 and 100 kpc, the Milky Way model of Cautun et al. (2020) has this slope.
MILKY_WAY_ALPHA = 0.25


@dataclass(frozen=True)
class WeightedStars:
    """What the baselines use of each star. Make one with `of_particles` or `of_catalogue`.

    Attributes
    ----------
    radius : ndarray, shape (N,)
        In kpc.
    weight : ndarray, shape (N,)
        The number of tracers that each star stands for.
    radial, tangential : ndarray, shape (N,)
        v_r² and v_θ² + v_φ², less their error variances, in (km/s)².
    """

    radius: Array
    weight: Array
    radial: Array
    tangential: Array

    @classmethod
    def of_particles(cls, particles: Particles) -> "WeightedStars":
        radial, polar, azimuthal = particles.spherical_velocity()
        weight = np.ones(len(particles)) if particles.weight is None else particles.weight
        return cls(particles.radius, weight, radial**2, polar**2 + azimuthal**2)

    @classmethod
    def of_catalogue(cls, catalogue: Catalogue, survey: Survey) -> "WeightedStars":
        """Each star is weighted by the inverse of the fraction of its shell that the survey sees."""
        if not np.isfinite([catalogue.radial_velocity, catalogue.pml, catalogue.pmb]).all():
            raise InputError("The baselines need all three velocities of every star. Drop those without.")
        seen = cls.of_particles(to_galactocentric(catalogue, survey.sun))
        placed = StarFrames.of(catalogue, survey.sun).placed(catalogue.distance_modulus)
        radial_noise = (placed.radial**2 * placed.variance).sum(axis=0)
        tangential_noise = placed.variance.sum(axis=0) - radial_noise
        s = np.linspace(placed.s.min(), placed.s.max(), 300)
        fraction = SelectionKernel(survey, s)(0.0) / (4 * np.pi * np.exp(3 * s))
        weight = 1 / np.maximum(np.interp(placed.s, s, fraction), 1e-3 * fraction.max())
        return cls(seen.radius, weight, seen.radial - radial_noise, seen.tangential - tangential_noise)


def _resampled_sums(
    stars: WeightedStars, values: list[Array], edges: Array, rng: np.random.Generator
) -> Array:
    """Weighted sums of each of `values` in each shell, for each resample: (values, RESAMPLES, shells)."""
    shells = len(edges) - 1
    shell = np.searchsorted(edges, stars.radius) - 1
    inside = (shell >= 0) & (shell < shells)
    counts = np.bincount(shell[inside], minlength=shells)
    if counts.min() < FEWEST_IN_SHELL:
        empty = counts.argmin()
        raise InputError(
            f"Only {counts.min()} stars lie between {edges[empty]:.3g} and {edges[empty + 1]:.3g} kpc. "
            "Narrow the range of radii, or use fewer bins."
        )
    cell = rng.integers(GROUPS, size=counts.sum()) * shells + shell[inside]
    sums = [np.bincount(cell, (stars.weight * value)[inside], GROUPS * shells) for value in values]
    return rng.exponential(size=(RESAMPLES, GROUPS)) @ np.reshape(sums, (-1, GROUPS, shells))


def binned_jeans(
    stars: WeightedStars, limits: tuple[float, float], rng: np.random.Generator, bins: int = 8
) -> MassProfile:
    """The paper's equation 1, by finite differences between log-spaced shells.

    Parameters
    ----------
    stars : WeightedStars
    limits : (float, float)
        The centres of the first and last shells, in kpc.
    rng : Generator
    bins : int

    Returns
    -------
    MassProfile
        Bootstrap draws of the mass, (400, bins) in Msun.
    """
    if bins < 3:
        raise InputError(f"Differences need at least 3 bins, not {bins}. Use more.")
    radius = np.geomspace(*limits, bins)
    step = np.log(limits[1] / limits[0]) / (bins - 1)
    edges = np.append(radius, radius[-1] * np.exp(step)) * np.exp(-step / 2)
    values = [np.ones_like(stars.radius), stars.radial, stars.tangential]
    count, radial, tangential = _resampled_sums(stars, values, edges, rng)
    pressure_slope = np.gradient(np.log(radial / radius**3), step, axis=1, edge_order=2)
    beta = anisotropy(radial, tangential)
    return MassProfile(radius, jeans_mass(radius, radial / count, pressure_slope, beta), beta, limits)


def tracer_mass(
    stars: WeightedStars,
    limits: tuple[float, float],
    rng: np.random.Generator,
    alpha: float = MILKY_WAY_ALPHA,
) -> MassProfile:
    """M(<R) = (α + γ − 2β) R^(1−α) ⟨v_r² r^α⟩ / G, of Watkins, Evans & An (2010, MNRAS 406, 264).

    It assumes Φ ∝ r^(−α), ρ ∝ r^(−γ) and a constant β. To be fair to it, γ and β are measured anew for each
    R, and the mean taken, over only the stars between R/2 and R.

    Parameters
    ----------
    stars : WeightedStars
    limits : (float, float)
        The range of R, in kpc. There are three radii to each factor of 2.
    rng : Generator
    alpha : float

    Returns
    -------
    MassProfile
        Bootstrap draws of the mass, (400, radii) in Msun.
    """
    octave = 3
    width = np.log(2)
    steps = int(np.ceil(octave * np.log2(limits[1] / limits[0])))
    edges = limits[1] * 2.0 ** (np.arange(-steps - octave, 1) / octave)
    lever = stars.radius**alpha
    values = [np.ones_like(lever), np.log(stars.radius), stars.radial * lever, stars.tangential * lever]
    thin = _resampled_sums(stars, values, edges, rng)
    count, log_radius, radial, tangential = sliding_window_view(thin, octave, 2).sum(axis=3)
    radius = edges[octave:]

    # The most likely γ is that for which a power law has the stars' mean ln r.
    growth = np.linspace(-20, 20, 400)  # (3 − γ) ln 2
    mean_log = -1 / np.expm1(-growth) - 1 / growth
    gamma = 3 - np.interp(1 + (log_radius / count - np.log(radius)) / width, mean_log, growth) / width
    beta = anisotropy(radial, tangential)
    mass = (alpha + gamma - 2 * beta) * radius ** (1 - alpha) * radial / count / G
    return MassProfile(radius, mass, beta, limits)
