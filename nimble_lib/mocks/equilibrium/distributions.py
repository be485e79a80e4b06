"""Distribution functions of the actions (J_r, J_z, J_φ) that give a disc or a spheroid its density.

Each is known up to a constant factor, which the component's mass fixes later.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline, RectBivariateSpline

from nimble_lib.core.units import Array, G
from nimble_lib.mocks.equilibrium.models import Component, Disc, Spheroid
from nimble_lib.mocks.equilibrium.potential import INNERMOST, Potential, bisect, unit_quadrature

Distribution = Callable[[Array, Array, Array], Array]


def distribution_of(component: Component, potential: Potential) -> Distribution:
    if isinstance(component, Disc):
        return quasi_isothermal(component, potential)
    if isinstance(component, Spheroid):
        return quasi_spherical(component, potential)
    return component


def quasi_isothermal(disc: Disc, potential: Potential) -> Distribution:
    """The disc of Binney & McMillan (2011), in the form that Vasiliev (2019) gives it.

    f ∝ Ω ν / (κ σ_r² σ_z²) exp(−R_c/R_d − κ J_r/σ_r² − ν J_z/σ_z²), times exp(2 Ω J_φ/σ_r²) if J_φ < 0.
    All are taken at the radius R_c of the circular orbit with angular momentum |J_φ| + J_r + J_z/4.
    """
    radius = disc.scale_radius * np.geomspace(0.04, 100, 400)
    kappa, nu, omega = potential.frequencies(radius)
    radial_variance = disc.radial_dispersion(radius) ** 2
    vertical_variance = 2 * (nu * disc.scale_height) ** 2 + disc.least_dispersion**2
    level = np.log(omega * nu / (kappa * radial_variance * vertical_variance)) - radius / disc.scale_radius
    terms = level, kappa / radial_variance, nu / vertical_variance, 2 * omega / radial_variance
    log_momentum = np.log(omega * radius**2)

    def distribution(radial: Array, vertical: Array, azimuthal: Array) -> Array:
        log_action = np.log(np.abs(azimuthal) + radial + vertical / 4)
        level, a, b, c = (np.interp(log_action, log_momentum, term) for term in terms)
        return np.exp(level - a * radial - b * vertical + c * np.minimum(azimuthal, 0))

    return distribution


def cuddeford_inversion(spheroid: Spheroid, potential: Potential) -> Callable[[Array], Array]:
    """g(Q) of f = L^(−2β₀) g(Q), with Q = −E − L²/(2 r_a²), in the potential's mean over spheres.

    g ∝ ∫ (d²ρ̃/dΨ²) (Q − Ψ)^(β₀ − 1/2) dΨ from 0 to Q, with Ψ = −Φ and ρ̃ = ρ r^(2β₀) (1 + r²/r_a²)^(1−β₀)
    (Cuddeford 1991). The isotropic case is Eddington's formula.
    """
    beta = spheroid.central_anisotropy
    radius = np.geomspace(INNERMOST, min(6 * spheroid.cutoff_radius, 1e6), 300)[::-1]
    depth = -potential.on_sphere(radius)
    stretch = (1 + (radius / spheroid.anisotropy_radius) ** 2) ** (1 - beta)
    log_density = CubicSpline(
        depth, np.log(spheroid.density(radius, 0 * radius) * radius ** (2 * beta) * stretch)
    )
    # Substituting Q − Ψ ∝ w^(2 / (β₀ + 1/2)) removes the singularity, and crowds the nodes near it.
    w, weights = unit_quadrature(64)
    span = depth - depth[0]
    psi = depth[:, None] - span[:, None] * w ** (2 / (beta + 0.5))
    curvature = np.exp(log_density(psi)) * (log_density(psi, 2) + log_density(psi, 1) ** 2)
    g = span ** (beta + 0.5) * (curvature @ (w * weights))
    log_g = np.log(np.maximum(g, 1e-200))  # no isotropic core can live at the very centre of a cusp
    return lambda binding: np.exp(np.interp(binding, depth, log_g, left=-np.inf))


def spherical_energy(potential: Potential) -> Callable[[Array, Array], Array]:
    """E(J_r, L) in the potential's mean over spheres, with J_r = (1/2π) ∮ v_r dr."""
    radius = np.geomspace(INNERMOST, 1e6, 120)[:, None]
    speed_squared = G * potential.enclosed_mass(radius) / radius
    energy = potential.on_sphere(radius) + speed_squared / 2
    momentum = radius * np.sqrt(speed_squared) * np.clip(np.linspace(0, 1, 14) ** 2, 1e-5, 1 - 1e-5)

    def radial_squared(r: Array) -> Array:
        return 2 * (energy - potential.on_sphere(r)) - (momentum / r) ** 2

    low, high = (bisect(radial_squared, end * radius, radius) for end in (0.0, 3.0))
    nodes, weights = (values[:, None, None] for values in unit_quadrature(24))
    speed = np.sqrt(np.maximum(radial_squared(low + (high - low) * np.sin(np.pi * nodes / 2) ** 2), 0))
    total = momentum + (high - low) / 2 * np.sum(weights * np.sin(np.pi * nodes) * speed, axis=0)
    # Turn the table inside out: first to even steps of L / (J_r + L), then of ln(J_r + L).
    share = np.linspace(0, 1, 16)
    log_total = np.array([CubicSpline(L / J, np.log(J))(share) for L, J in zip(momentum, total, strict=True)])
    steps = np.linspace(log_total[0].max(), log_total[-1].min(), 120)
    columns = [CubicSpline(column, np.log(-energy[:, 0]))(steps) for column in log_total.T]
    table = RectBivariateSpline(steps, share, np.transpose(columns))
    return lambda radial, L: -np.exp(table.ev(np.log(radial + L), L / (radial + L)))


def quasi_spherical(spheroid: Spheroid, potential: Potential) -> Distribution:
    """A sphere's f(E, L), in actions with L = J_z + |J_φ|, so that it holds in a flattened potential."""
    g = cuddeford_inversion(spheroid, potential)
    energy = spherical_energy(potential)

    def distribution(radial: Array, vertical: Array, azimuthal: Array) -> Array:
        L = vertical + np.abs(azimuthal)
        binding = -energy(radial, L) - L**2 / (2 * spheroid.anisotropy_radius**2)
        return L ** (-2 * spheroid.central_anisotropy) * g(binding)

    return distribution
