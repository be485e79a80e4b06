"""What is measured on a sample of equal-mass particles: its shape, and two tests of its equilibrium."""

from dataclasses import dataclass

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array, G
from nimble_lib.mocks.equilibrium.potential import Potential

SHELL = 0.2  # the half-width in ln r of the shells in which velocities are measured
FEWEST = 20
WINDOW = 0.5  # the width in ln r over which the balance is summed
MOMENTS = ("size", "radial_motion", "tangential_motion", "thickness")


def _require_particles(count: int | np.integer, radius: float) -> None:
    if count < FEWEST:
        raise InputError(f"Only {count} particles lie near {radius:.3g} kpc. Draw more, or move the radius.")


def axis_ratio(particles: Particles, radius: float) -> float:
    """q = c/a of an axisymmetric system, by method E1 of Zemp et al. (2011).

    The unweighted shape tensor of all that lies within a spheroid gives q² = 2 Σz² / ΣR². The spheroid keeps
    its equatorial radius and takes on that q, until q settles.
    """
    x, y, z = particles.position.T
    near = x**2 + y**2 < radius**2
    R_squared = x[near] ** 2 + y[near] ** 2
    z_squared = z[near] ** 2
    q = 1.0
    for _ in range(100):
        inside = R_squared + z_squared / q**2 < radius**2
        _require_particles(np.count_nonzero(inside), radius)
        previous = q
        q = float(np.sqrt(2 * z_squared.sum(where=inside) / R_squared.sum(where=inside)))
        if abs(q - previous) < 1e-5:
            break
    return q


def structure(particles: Particles, radii: Array) -> dict[str, Array]:
    """At each radius: "mass_fraction" within it, "axis_ratio", "radial_dispersion" and "beta"."""
    radius = particles.radius
    v_r, v_theta, v_phi = particles.spherical_velocity()
    squares = np.c_[v_r**2, v_theta**2 + v_phi**2]
    shells = [squares[np.abs(np.log(radius / r)) < SHELL] for r in radii]
    for shell, r in zip(shells, radii, strict=True):
        _require_particles(len(shell), r)
    radial, tangential = np.transpose([shell.mean(axis=0) for shell in shells])
    return {
        "mass_fraction": np.array([np.mean(radius < r) for r in radii]),
        "axis_ratio": np.array([axis_ratio(particles, r) for r in radii]),
        "radial_dispersion": np.sqrt(radial),
        "beta": 1 - tangential / (2 * radial),
    }


def _gravity(particles: Particles, potential: Potential) -> Array:
    x, y, z = particles.position.T
    return potential.radial_gravity(np.hypot(x, y), z)


def force_imbalance(particles: Particles, potential: Potential, radii: Array) -> tuple[Array, Array]:
    """The fractional excess of motion over gravity about each radius, and its standard error.

    In a steady state of any shape, Σ w r v_r does not change for any w(s), with s = ln r. So
    Σ [v_r² dw/ds + w v²] = Σ w r ∂Φ/∂r. This needs no orbits, and so can use every particle.
    """
    offset = np.log(particles.radius / radii[:, None]) / WINDOW
    window = np.exp(-(offset**2) / 2)
    gravity = _gravity(particles, potential)
    radial = particles.spherical_velocity()[0]
    excess = window * (np.sum(particles.velocity**2, axis=1) - radial**2 * offset / WINDOW - gravity)
    return excess.sum(axis=1) / (window @ gravity), np.linalg.norm(excess, axis=1) / (window @ gravity)


def flattening_bias(particles: Particles, potential: Potential, radii: Array) -> Array:
    """The fractional error of a perfect spherical Jeans mass at each radius.

    That mass measures the gravity where the tracers are, and the true mass is its mean over the whole sphere.
    """
    radius = particles.radius
    window = np.exp(-((np.log(radius / radii[:, None]) / SHELL) ** 2) / 2)
    spherical = G * potential.enclosed_mass(radius) / radius
    return (window @ _gravity(particles, potential)) / (window @ spherical) - 1


@dataclass(frozen=True)
class Drift:
    """Fractional changes of the means of MOMENTS: r (its geometric mean), v_r², v_θ² + v_φ² and z²/r²."""

    time: Array  # (T,), Gyr, from 0
    history: Array  # (T, 4)
    change: Array  # (4,): the mean over all later snapshots
    noise: Array  # (4,): its standard error, from the finite number of orbits

    @property
    def significance(self) -> float:
        """The greatest change, in standard errors. In equilibrium it seldom passes 3."""
        return float(np.max(np.abs(self.change) / self.noise))


def moments(particles: Particles) -> Array:
    """(N, 4): each particle's MOMENTS."""
    radius = particles.radius
    v_r, v_theta, v_phi = particles.spherical_velocity()
    return np.c_[np.log(radius), v_r**2, v_theta**2 + v_phi**2, (particles.position[:, 2] / radius) ** 2]
