"""A smooth f₀(E, L) for the undisturbed halo, matched to the velocity dispersions that any method found.

The weights need only the slopes of ln f₀. A smooth one also keeps them from being noisy.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import roots_sh_legendre, softmax

from nimble_lib.core.splines import SplineBasis
from nimble_lib.core.units import Array
from nimble_lib.lmc.orbit import Sphere
from nimble_lib.lmc.rewinding import Integrals

ENERGY_KNOTS = 6
ANISOTROPY_KNOTS = 3
# f₀ levels off on orbits more radial than this. The disc and the halo's shape change L by about as much, so
# no spherical model can follow a sharper peak, and weights that tried to would only add noise.
CIRCULARITY_CORE = 0.25
MATCH = 0.03  # the dispersions are matched to about this fraction
BEND_SPREAD = 1.0  # the prior on the second differences of ln f₀ between its knots in energy
ANISOTROPY_STEP = 0.5  # the prior on the change of the power of circularity from one knot to the next
NODES = (24, 12)  # of the quadrature, in speed and in angle
TOP_SPEED = 5.0  # in units of the larger dispersion
TABLE_POINTS = 400


@dataclass(frozen=True)
class Equilibrium:
    """ln f₀ = a(E) + b(E) ln √(η² + core²), where η = L / L_c(E) is the circularity.

    Both curves are tabulated at `energy`. Beyond their knots, a is straight and b is constant.
    """

    galaxy: Sphere
    energy: Array
    level: Array  # a
    power: Array  # b, which is about −2β

    @classmethod
    def matching(cls, galaxy: Sphere, radius: Array, sigma_r: Array, sigma_t: Array) -> "Equilibrium":
        """The f₀ with these dispersions (R,) in this galaxy. `sigma_t` is that of one component."""
        potential = galaxy.potential(radius)
        kinetic = sigma_r**2 / 2 + sigma_t**2
        span = (potential + kinetic / 2).min(), (potential + 2 * kinetic).max()
        levels = SplineBasis(np.linspace(*span, ENERGY_KNOTS))
        powers = SplineBasis(np.linspace(*span, ANISOTROPY_KNOTS))

        radial, across, log_volume = _velocity_nodes(np.maximum(sigma_r, sigma_t))
        nodes = Integrals(potential[:, None] + (radial**2 + across**2) / 2, radius[:, None] * across)
        by_power = powers(powers.clip(nodes.energy)) * _log_circularity(galaxy, nodes)[..., None]
        design = np.concatenate([levels(nodes.energy), by_power], axis=-1)
        squares = np.stack([radial**2 / sigma_r[:, None] ** 2, across**2 / (2 * sigma_t[:, None] ** 2)])

        def misfit(coefficients: Array) -> Array:
            shares = softmax(design @ coefficients + log_volume, axis=1)
            mismatch = np.log((shares * squares).sum(axis=-1)).ravel() / (2 * MATCH)
            level, power = np.split(coefficients, [ENERGY_KNOTS])
            priors = [level[:1], np.diff(level, 2) / BEND_SPREAD, np.diff(power) / ANISOTROPY_STEP, power / 3]
            return np.concatenate([mismatch, *priors])

        isothermal = (span[0] - levels.knots) / np.median(sigma_r) ** 2
        best = least_squares(misfit, np.r_[isothermal, np.zeros(ANISOTROPY_KNOTS)], ftol=1e-4).x
        energy = np.linspace(galaxy.potential(np.array(0.1)), span[1] + 20 * kinetic.max(), TABLE_POINTS)
        level, power = np.split(best, [ENERGY_KNOTS])
        return cls(galaxy, energy, levels(energy) @ level, powers(powers.clip(energy)) @ power)

    def __call__(self, orbits: Integrals) -> Array:
        """ln f₀, up to a constant."""
        level = np.interp(orbits.energy, self.energy, self.level)
        power = np.interp(orbits.energy, self.energy, self.power)
        return level + power * _log_circularity(self.galaxy, orbits)


def _log_circularity(galaxy: Sphere, orbits: Integrals) -> Array:
    return np.log(np.hypot(orbits.momentum / galaxy.circular_momentum(orbits.energy), CIRCULARITY_CORE))


def _velocity_nodes(dispersion: Array) -> tuple[Array, Array, Array]:
    """A quadrature for ∫ d³v at each radius: v_r and v_t, (R, nodes), and ln of the weights, (nodes,)."""
    speed, by_speed = roots_sh_legendre(NODES[0])
    turn, by_turn = roots_sh_legendre(NODES[1])
    angle = np.pi / 2 * turn**2  # from the radial direction, where the nodes crowd
    volume = np.outer(speed**2 * by_speed, np.sin(angle) * turn * by_turn)
    top = TOP_SPEED * dispersion[:, None]
    radial = top * np.outer(speed, np.cos(angle)).ravel()
    across = top * np.outer(speed, np.sin(angle)).ravel()
    return radial, across, np.log(volume).ravel()
