"""Spherical profiles that are given and not fitted: masses, as functions of radius, and a tracer density."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nimble_lib.core.units import Array, G

MassModel = Callable[[Array], Array]

HUBBLE_CONSTANT = 0.0677  # km/s/kpc (Planck Collaboration 2020)
CRITICAL_DENSITY = 3 * HUBBLE_CONSTANT**2 / (8 * np.pi * G)


def radius_200(mass_200: float | Array) -> Array:
    """The radius within which this mass has 200 times the critical density."""
    return np.cbrt(mass_200 / (200 * 4 / 3 * np.pi * CRITICAL_DENSITY))


def nfw_shape(x: float | Array) -> Array:
    """ln(1 + x) − x/(1 + x): the NFW mass within x scale radii, in units of 4π ρ_s r_s³."""
    return np.log1p(x) - x / (1 + x)


@dataclass(frozen=True)
class NFW:
    """Navarro, Frenk & White (1997)."""

    mass_200: float
    concentration: float

    def __call__(self, radius: Array) -> Array:
        x = self.concentration * radius / radius_200(self.mass_200)
        return self.mass_200 * nfw_shape(x) / nfw_shape(self.concentration)


@dataclass(frozen=True)
class Hernquist:
    """Hernquist (1990)."""

    mass: float
    scale: float

    def __call__(self, radius: Array) -> Array:
        return self.mass * (radius / (radius + self.scale)) ** 2


@dataclass(frozen=True)
class CoredIsothermal:
    """The logarithmic potential: v_c² = speed² r² / (r² + core²)."""

    speed: float
    core: float

    def __call__(self, radius: Array) -> Array:
        return self.speed**2 * radius**3 / (G * (radius**2 + self.core**2))


@dataclass(frozen=True)
class PowerLaw:
    """The scale-free potential: v_c² = speed² (r / pivot)^(−alpha)."""

    speed: float
    alpha: float
    pivot: float = 30.0

    def __call__(self, radius: Array) -> Array:
        return self.speed**2 * (radius / self.pivot) ** -self.alpha * radius / G


@dataclass(frozen=True)
class ExponentialDisc:
    """The mass of a thin exponential disc that lies within a sphere."""

    mass: float
    scale: float

    def __call__(self, radius: Array) -> Array:
        x = radius / self.scale
        return self.mass * (-np.expm1(-x) - x * np.exp(-x))


@dataclass(frozen=True)
class TracerDensity:
    """ln ρ, straight in ln r between the points and beyond the ends."""

    log_radius: tuple[float, ...]  # rising; at least two
    log_value: tuple[float, ...]
    break_radius: float | None = None  # if the slopes inside and outside it are uncertain apart
    covers: tuple[float, float] | None = None  # kpc: a table's first and last radius; None for a formula

    def log_density(self, r: Array) -> Array:
        """(R,): ln ρ, up to a constant."""
        s = np.log(r)
        knots = np.array(self.log_radius)
        values = np.array(self.log_value)
        piece = np.clip(np.searchsorted(knots, s) - 1, 0, len(knots) - 2)
        return values[piece] + (np.diff(values) / np.diff(knots))[piece] * (s - knots[piece])

    def slope_modes(self, r: Array) -> Array:
        """(K, R): the change of ln ρ for a unit change of each slope."""
        if self.break_radius is None:
            return np.array([np.log(r) - np.mean(self.log_radius)])
        s = np.log(r / self.break_radius)
        return np.array([np.minimum(s, 0), np.maximum(s, 0)])
