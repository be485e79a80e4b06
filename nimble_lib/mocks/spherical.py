"""Spherical halos that obey the Jeans equation exactly, and survey catalogues of them.

They judge the estimators, so they share no code with them: no splines, and their own Jeans integral.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import angles
from nimble_lib.core.mass_models import NFW, CoredIsothermal, ExponentialDisc, Hernquist, MassModel, PowerLaw
from nimble_lib.core.units import Array, G, distance_from_modulus
from nimble_lib.mocks.observation import observe
from nimble_lib.survey.selection import DESI, Survey

ALL_RADII = (1e-3, 1e5)  # kpc: so wide that a sample has no edge for a fit to find
BARYONS = (Hernquist(1e10, 0.6), ExponentialDisc(5e10, 3.0))
BATCH = 200_000  # positions drawn at a time
SCATTERS_IN_REACH = 6  # a star this many σ beyond a magnitude limit is never seen


def unit_vectors(vectors: Array) -> Array:
    return vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]


class Halo(ABC):
    """Tracers with a spherical density, in a known mass distribution. Radii are in kpc."""

    @abstractmethod
    def enclosed_mass(self, radius: ArrayLike) -> Array: ...

    @abstractmethod
    def density(self, radius: ArrayLike) -> Array:
        """The tracers' number density, on an arbitrary scale."""

    @abstractmethod
    def beta(self, radius: ArrayLike) -> Array: ...

    @abstractmethod
    def radial_dispersion(self, radius: ArrayLike) -> Array: ...

    @abstractmethod
    def velocities(self, position: Array, rng: np.random.Generator) -> Array:
        """One velocity for each position, (N, 3)."""

    def tangential_dispersion(self, radius: ArrayLike) -> Array:
        """The root mean square of each of the two tangential velocities."""
        return self.radial_dispersion(radius) * np.sqrt(1 - self.beta(radius))

    def positions(self, count: int, rng: np.random.Generator, radii: tuple[float, float]) -> Array:
        """Positions (N, 3) between two radii."""
        s = np.linspace(np.log(radii[0]), np.log(radii[1]), 2001)
        enclosed = cumulative_trapezoid(self.density(np.exp(s)) * np.exp(3 * s), s, initial=0)
        radius = np.exp(np.interp(rng.random(count) * enclosed[-1], enclosed, s))
        return radius[:, None] * unit_vectors(rng.standard_normal((count, 3)))

    def sample(
        self, count: int, rng: np.random.Generator, radii: tuple[float, float] = ALL_RADII
    ) -> Particles:
        """Error-free tracers, over the whole sky."""
        position = self.positions(count, rng, radii)
        return Particles(position, self.velocities(position, rng))


@dataclass(frozen=True)
class SphericalHalo(Halo):
    """Gaussian velocities, with the dispersions that solve the Jeans equation.

    ρ ∝ r^inner_slope [1 + (r/break_radius)^sharpness]^((outer_slope − inner_slope)/sharpness), and
    β goes from inner_beta to outer_beta as r²/(r² + anisotropy_radius²). The defaults are like the Milky Way.

    Parameters
    ----------
    masses : tuple of callable
        The parts of the galaxy. Each gives M(<r) in Msun, of radii in kpc.
    inner_slope, outer_slope : float
        d ln ρ / d ln r of the tracers, which is negative.
    break_radius, anisotropy_radius : float
        In kpc.
    sharpness, inner_beta, outer_beta : float
    """

    masses: tuple[MassModel, ...] = (NFW(1e12, 10.0), *BARYONS)
    inner_slope: float = -2.3
    outer_slope: float = -4.4
    break_radius: float = 25.0
    sharpness: float = 2.0
    inner_beta: float = 0.3
    outer_beta: float = 0.6
    anisotropy_radius: float = 20.0

    def __post_init__(self) -> None:
        if max(self.inner_beta, self.outer_beta) >= 1 or self.outer_slope + 2 * self.outer_beta > -1:
            raise InputError(
                "This halo has no usable equilibrium. Keep β below 1, and outer_slope + 2 outer_beta "
                "at or below -1. Slopes are negative."
            )

    def enclosed_mass(self, radius: ArrayLike) -> Array:
        return np.sum([mass(np.asarray(radius, dtype=float)) for mass in self.masses], axis=0)

    def density(self, radius: ArrayLike) -> Array:
        x = np.asarray(radius, dtype=float) / self.break_radius
        steepening = (self.outer_slope - self.inner_slope) / self.sharpness
        return x**self.inner_slope * (1 + x**self.sharpness) ** steepening

    def beta(self, radius: ArrayLike) -> Array:
        x = np.asarray(radius, dtype=float) / self.anisotropy_radius
        return self.outer_beta + (self.inner_beta - self.outer_beta) / (1 + x**2)

    def radial_dispersion(self, radius: ArrayLike) -> Array:
        return np.exp(np.interp(np.log(radius), *self._jeans_solution))

    @cached_property
    def _jeans_solution(self) -> tuple[Array, Array]:
        """(ln r, ln σ_r), from f σ_r² = ∫_r^∞ f GM/r² dr with f = ρ exp ∫ 2β dr/r."""
        s = np.linspace(np.log(1e-4), np.log(1e10), 12001)
        r = np.exp(s)
        change = self.outer_beta - self.inner_beta
        f = self.density(r) * r ** (2 * self.inner_beta) * (r**2 + self.anisotropy_radius**2) ** change
        beyond = cumulative_trapezoid((f * G * self.enclosed_mass(r) / r)[::-1], -s[::-1])[::-1]
        return s[:-1], np.log(beyond / f[:-1]) / 2

    def velocities(self, position: Array, rng: np.random.Generator) -> Array:
        radius = np.linalg.norm(position, axis=1)
        outward = unit_vectors(position)
        normal = rng.standard_normal(position.shape)
        radial = np.einsum("ij,ij->i", normal, outward)[:, None] * outward
        shaped = radial + np.sqrt(1 - self.beta(radius))[:, None] * (normal - radial)
        return self.radial_dispersion(radius)[:, None] * shaped


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_masses(rng: np.random.Generator) -> tuple[MassModel, ...]:
    """One of four families of potential, with circular velocities of roughly 150 to 260 km/s at 30 kpc."""
    baryons = (
        Hernquist(rng.uniform(0.5e10, 2e10), 0.6),
        ExponentialDisc(rng.uniform(3.5e10, 7e10), rng.uniform(2.2, 3.6)),
    )
    families: list[tuple[MassModel, ...]] = [
        (NFW(log_uniform(0.6e12, 2e12, rng), rng.uniform(6, 16)), *baryons),
        (CoredIsothermal(rng.uniform(150, 220), rng.uniform(5, 20)), *baryons),
        (Hernquist(log_uniform(0.7e12, 1.8e12, rng), rng.uniform(20, 45)), *baryons),
        (PowerLaw(rng.uniform(170, 240), rng.uniform(0, 0.55)),),
    ]
    return families[rng.integers(len(families))]


def random_halo(rng: np.random.Generator) -> SphericalHalo:
    """Draw a halo from the range of what has been proposed for the Milky Way's.

    Returns
    -------
    SphericalHalo
        With Gaussian velocities. `enclosed_mass(r)` is the truth, in Msun for r in kpc.
    """
    return SphericalHalo(
        masses=random_masses(rng),
        inner_slope=rng.uniform(-2.8, -1.8),
        outer_slope=rng.uniform(-5.0, -3.5),
        break_radius=log_uniform(15, 40, rng),
        sharpness=log_uniform(1.5, 5, rng),
        inner_beta=rng.uniform(0.0, 0.8),
        outer_beta=rng.uniform(-0.3, 0.8),
        anisotropy_radius=log_uniform(10, 60, rng),
    )


def _positions_in_reach(halo: Halo, survey: Survey, rng: np.random.Generator, count: int) -> Array:
    """Draw `count` positions, and drop those that the survey cannot see: most of them, and cheaply."""
    margin = SCATTERS_IN_REACH * (survey.scatter or 0.0)
    limits = np.array([survey.magnitude_min - margin, survey.magnitude_max + margin])
    nearest, farthest = distance_from_modulus(limits - (survey.absolute_magnitude or 0.0))
    position = halo.positions(count, rng, (ALL_RADII[0], min(farthest + survey.sun.distance, ALL_RADII[1])))
    offset = (position - survey.sun.position) @ survey.sun.tilt
    distance = np.sqrt(np.einsum("ij,ij->i", offset, offset))
    high = np.abs(offset[:, 2]) >= distance * np.sin(np.radians(survey.abs_b_min))
    near = high & (distance >= nearest) & (distance <= farthest)
    return position[near][survey.covers(*angles(offset[near]))]


def survey_mock(
    halo: Halo,
    count: int,
    rng: np.random.Generator,
    survey: Survey = DESI,
    release: str = "dr3",
    radial_velocity_error: float = 10.0,
) -> Catalogue:
    """Draw stars from a halo until a survey has catalogued enough.

    Parameters
    ----------
    halo : Halo
    count : int
    rng : Generator
    survey, release, radial_velocity_error
        As for `observe`. The error is in km/s.

    Returns
    -------
    Catalogue
        Every field has shape (count,), in degrees, magnitudes, mas/yr or km/s.
    """
    if count < 1:
        raise InputError(f"A mock cannot have {count} stars. Ask for at least one.")
    parts: list[Catalogue] = []
    drawn = 0
    seen = 0
    while seen < count:
        batch = min(BATCH, max(4 * count, drawn, 10_000))
        position = _positions_in_reach(halo, survey, rng, batch)
        tracers = Particles(position, halo.velocities(position, rng))
        parts.append(observe(tracers, survey, rng, release, radial_velocity_error))
        drawn = drawn + batch
        seen = seen + len(parts[-1])
        if drawn > 10 * BATCH and seen < drawn / 10_000:
            raise InputError(
                f"The survey saw {seen} of {drawn} stars of this halo. Widen its footprint or its magnitudes."
            )
    columns = ([getattr(part, column.name) for part in parts] for column in fields(Catalogue))
    return Catalogue(*(np.concatenate(column)[:count] for column in columns))
