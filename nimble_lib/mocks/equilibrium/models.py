"""The eight models of the paper's section 3.1, as parameters that both engines read."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import Array, G

HALO_MASS = 1.3e12
HALO_RADIUS = 25.0
HALO_PARTICLES = 300_000
ACTION_UNIT = (G * HALO_MASS * HALO_RADIUS) ** 0.5  # kpc km/s


@dataclass(frozen=True)
class Spheroid:
    """ρ ∝ (r/a)^−γ (1 + r/a)^(γ−β) exp(−(r/r_cut)²), with Cuddeford-Osipkov-Merritt orbits.

    Their anisotropy is (β₀ + r²/r_a²) / (1 + r²/r_a²), so the defaults are isotropic.
    """

    mass: float
    scale_radius: float
    inner_slope: float  # γ
    outer_slope: float  # β
    cutoff_radius: float = np.inf
    central_anisotropy: float = 0.0  # β₀, between −1/2 and 1/2
    anisotropy_radius: float = np.inf  # r_a

    def _profile(self, radius: Array) -> Array:
        x = radius / self.scale_radius
        taper = np.exp(-((radius / self.cutoff_radius) ** 2))
        return x**-self.inner_slope * (1 + x) ** (self.inner_slope - self.outer_slope) * taper

    @cached_property
    def _profile_mass(self) -> float:
        radius = self.scale_radius * np.geomspace(1e-5, 1e7, 600)
        return float(np.trapezoid(4 * np.pi * radius**3 * self._profile(radius), np.log(radius)))

    def density(self, R: Array, z: Array) -> Array:
        return self.mass / self._profile_mass * self._profile(np.hypot(R, z))


@dataclass(frozen=True)
class DoublePowerLaw:
    """The halo of Posti et al. (2015). It is given by its distribution function alone."""

    inner: tuple[float, float]  # the weights of J_r and J_z; with that of |J_φ| they sum to 3
    outer: tuple[float, float]
    mass: float = HALO_MASS
    break_action: float = 1.2 * ACTION_UNIT
    inner_slope: float = 1.6
    outer_slope: float = 5.0
    steepness: float = 1.3

    def __post_init__(self) -> None:
        for weights in (self.inner, self.outer):
            if not (min(weights) > 0 and sum(weights) < 3):
                raise InputError(
                    f"The weights {weights} of J_r and J_z leave an action with none. "
                    "Give two positive weights that sum to less than 3."
                )

    @cached_property
    def first_guess(self) -> Spheroid:
        """The Hernquist sphere from which the iteration starts."""
        return Spheroid(self.mass, 0.6 * self.break_action**2 / (G * self.mass), 1, 4)

    def density(self, R: Array, z: Array) -> Array:
        return self.first_guess.density(R, z)

    def __call__(self, radial: Array, vertical: Array, azimuthal: Array) -> Array:
        """f(J) ∝ [1 + (J₀/h)^η]^(Γ/η) [1 + (g/J₀)^η]^(−B/η), for h and g the inner and outer sums."""
        h, g = (
            (a * radial + b * vertical + (3 - a - b) * np.abs(azimuthal)) / self.break_action
            for a, b in (self.inner, self.outer)
        )
        eta = self.steepness
        return (1 + h**-eta) ** (self.inner_slope / eta) * (1 + g**eta) ** (-self.outer_slope / eta)


@dataclass(frozen=True)
class Disc:
    """ρ ∝ exp(−R/R_d) sech²(z/2h), which falls as exp(−|z|/h) away from the plane."""

    mass: float = 4.1e10
    scale_radius: float = 2.5
    scale_height: float = 0.375
    central_dispersion: float = 140.0  # of the radial velocity
    dispersion_radius: float = 5.0  # over which that falls by a factor e
    least_dispersion: float = 10.0

    @property
    def central_surface_density(self) -> float:
        return self.mass / (2 * np.pi * self.scale_radius**2)

    def density(self, R: Array, z: Array) -> Array:
        fall = np.exp(-np.abs(z) / self.scale_height)
        vertical = fall / (1 + fall) ** 2 / self.scale_height
        return self.central_surface_density * np.exp(-R / self.scale_radius) * vertical

    def radial_dispersion(self, R: Array) -> Array:
        return np.hypot(self.central_dispersion * np.exp(-R / self.dispersion_radius), self.least_dispersion)


Component = DoublePowerLaw | Spheroid | Disc


@dataclass(frozen=True)
class Model:
    label: str  # for a legend
    components: dict[str, Component]  # always a "halo"; perhaps a "disc" and a "bulge"
    disc_stars: float = 0.0  # disc particles among the tracers, for each halo particle


def _halo_alone(q: float, inner: tuple[float, float], outer: tuple[float, float]) -> Model:
    return Model(f"$q = {q}$", {"halo": DoublePowerLaw(inner, outer)})


# The paper gives neither this halo's cutoff, nor the coefficients of the five halos that stand alone.
# Both are the values in its authors' repository, https://github.com/nabeelre/NIMBLE.
_HALO = Spheroid(HALO_MASS, HALO_RADIUS, 1, 4, cutoff_radius=200.0)
_RADIAL_HALO = replace(_HALO, central_anisotropy=0.2, anisotropy_radius=100.0)
_STARS: dict[str, Component] = {"disc": Disc(), "bulge": Spheroid(8.9e9, 0.075, 0, 1.8, cutoff_radius=2.1)}

MODELS = {
    "halo_q1.0": _halo_alone(1.0, (1.55, 0.70), (1.15, 0.90)),
    "halo_q0.9": _halo_alone(0.9, (1.40, 0.85), (1.25, 1.05)),
    "halo_q0.8": _halo_alone(0.8, (1.20, 1.05), (0.975, 1.25)),
    "halo_q0.7": _halo_alone(0.7, (1.00, 1.25), (0.875, 1.45)),
    "halo_q0.6": _halo_alone(0.6, (0.80, 1.45), (0.775, 1.65)),
    "galaxy_plain": Model("halo, disc and bulge", {"halo": _HALO, **_STARS}),
    "galaxy_disc_stars": Model("with disc stars", {"halo": _HALO, **_STARS}, 40_000 / HALO_PARTICLES),
    "galaxy_radial": Model("with radial orbits", {"halo": _RADIAL_HALO, **_STARS}),
}


def find_model(name: str) -> Model:
    if name not in MODELS:
        raise InputError(f"There is no equilibrium model {name!r}. Choose one of {', '.join(MODELS)}.")
    return MODELS[name]
