"""Self-consistent models from galpy's Poisson solver and Stäckel actions."""

import warnings
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from types import ModuleType
from typing import Any

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import import_galpy
from nimble_lib.core.units import Array, G
from nimble_lib.mocks.equilibrium.actions import ActionTable
from nimble_lib.mocks.equilibrium.distributions import distribution_of
from nimble_lib.mocks.equilibrium.models import Component, Disc, DoublePowerLaw, Model
from nimble_lib.mocks.equilibrium.phase_space import (
    Chart,
    DiscChart,
    PhaseSpace,
    SpheroidChart,
    quadrature_nodes,
)
from nimble_lib.mocks.equilibrium.potential import Potential

# galpy's natural units. Its action finder gives up beyond 37.5 of length, so that unit is large.
LENGTH = 200.0
SPEED = 200.0
MASS = LENGTH * SPEED**2 / G
OVERSHOOT = 1.4  # each step goes this far towards the new density, which hastens convergence (Binney 2014)


def _galpy(module: str) -> ModuleType:
    return import_galpy(f"galpy.{module}", "Building an equilibrium model")


@dataclass(frozen=True)
class Resolution:
    chart: Chart
    orders: tuple[int, ...]  # the nodes along each axis of the chart
    basis_radius: float  # of the Hernquist & Ostriker (1992) expansion of the potential
    terms: tuple[int, int]  # its radial and angular terms


def _resolution(component: Component, quick: bool) -> Resolution:
    if isinstance(component, Disc):
        orders = (12, 6, 8, 10, 5) if quick else (24, 10, 12, 16, 8)
        terms = (6, 7) if quick else (10, 13)
        return Resolution(DiscChart(component), orders, 1.5 * component.scale_radius, terms)
    if isinstance(component, DoublePowerLaw):
        scale = component.first_guess.scale_radius
        orders = (24, 4, 10, 6, 6) if quick else (40, 6, 18, 14, 12)
        terms = (9, 5) if quick else (16, 9)
        return Resolution(SpheroidChart(scale, 1e5), orders, scale, terms)
    scale = max(component.scale_radius, component.cutoff_radius / 6)
    orders = (22, 3, 10, 5, 4) if quick else (44, 5, 18, 14, 6)
    terms = (10, 3) if quick else (20, 5)
    return Resolution(SpheroidChart(scale, 4 * component.cutoff_radius), orders, scale, terms)


def _expansion(R: Array, z: Array, mass: Array, resolution: Resolution) -> Any:
    """The potential of rings, and of their mirror images in the plane, which share their masses."""
    potentials = _galpy("potential")
    scale = resolution.basis_radius / LENGTH
    position = np.array([R, 0 * R, z]) / LENGTH
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'where' used without 'out'")  # harmless: no radius is infinite
        terms = potentials.scf_compute_coeffs_nbody(position, *resolution.terms, mass=mass / MASS, a=scale)[0]
    terms[:, 1::2] = 0
    return potentials.SCFPotential(Acos=terms[:, :, :1], a=scale)


@np.errstate(divide="ignore", invalid="ignore")  # galpy probes the density at the origin
def _smooth_disc(disc: Disc, resolution: Resolution) -> Any:
    """The potential of the disc's first guess. It is too thin for an expansion alone."""
    return _galpy("potential").DiskSCFPotential(
        dens=lambda R, z: disc.density(R * LENGTH, z * LENGTH) * LENGTH**3 / MASS,
        Sigma={
            "type": "exp",
            "h": disc.scale_radius / LENGTH,
            "amp": disc.central_surface_density * LENGTH**2 / MASS,
        },
        hz={"type": "sech2", "h": disc.scale_height / LENGTH},
        a=resolution.basis_radius / LENGTH,
        N=resolution.terms[0],
        L=resolution.terms[1],
        radial_order=4 * resolution.terms[0],
        costheta_order=3 * resolution.terms[1] + 1,
    )


def _tabulate(field: Any) -> Potential:
    _galpy("potential")
    from galpy.potential.interpRZPotential import eval_potential_c

    return Potential(lambda R, z: eval_potential_c(field, R / LENGTH, z / LENGTH)[0] * SPEED**2)


def find_actions(
    field: Any, R: Array, v_R: Array, v_phi: Array, v_z: Array, focus: Array
) -> tuple[Array, Array]:
    """galpy's (J_r, J_z) of orbits that cross the plane."""
    finder = _galpy("actionAngle").actionAngleStaeckel(pot=field, delta=1.0, c=True)
    radial, _, vertical = finder(
        R / LENGTH, v_R / SPEED, v_phi / SPEED, 0 * R, v_z / SPEED, delta=focus / LENGTH
    )
    return radial * LENGTH * SPEED, vertical * LENGTH * SPEED


class GalpyEngine:
    """A model on its way to self-consistency. It starts in the potential of its first guess."""

    name = "galpy"

    def __init__(self, model: Model, quick: bool) -> None:
        self.model = model
        if "disc" in model.components:  # its first guess is already near the answer
            self.iterations = 1 if quick else 3
        else:
            self.iterations = 3 if quick else 7
        self._table_size = (20, 6) if quick else (40, 10)
        self._resolution = {name: _resolution(part, quick) for name, part in model.components.items()}
        self._rings = {name: quadrature_nodes(r.chart, r.orders) for name, r in self._resolution.items()}
        self._mass: dict[str, Array] = {}  # of each ring
        self._discs: dict[str, tuple[Any, Array]] = {}  # a smooth disc's potential, and its rings' masses
        for name, part in model.components.items():
            R, z, volume = self._rings[name]
            self._mass[name] = part.density(R, z) * volume
            if isinstance(part, Disc):
                self._discs[name] = _smooth_disc(part, self._resolution[name]), self._mass[name]
        self._solve_poisson()
        self._distribution = {
            name: distribution_of(part, self.potential) for name, part in model.components.items()
        }

    def _solve_poisson(self) -> None:
        fields = [field for field, _ in self._discs.values()]
        for name, (R, z, _) in self._rings.items():
            mass = self._mass[name] - (self._discs[name][1] if name in self._discs else 0)
            fields.append(_expansion(R, z, mass, self._resolution[name]))
        self.field = reduce(add, fields)  # galpy's own potential, in units of LENGTH and SPEED
        self.potential = _tabulate(self.field)
        self.actions = ActionTable(self.potential, partial(find_actions, self.field), *self._table_size)

    def _phase_space(self, name: str) -> PhaseSpace:
        resolution = self._resolution[name]
        return PhaseSpace(self._distribution[name], self.actions, resolution.chart, resolution.orders)

    def iterate(self) -> None:
        """Find every component's density in the present potential, and then the potential of that density."""
        overshoot = 1.0 if self._discs else OVERSHOOT
        for name, (R, z, volume) in self._rings.items():
            mass = self._phase_space(name).density(R, z) * volume
            mass *= self.model.components[name].mass / mass.sum()
            self._mass[name] = self._mass[name] + overshoot * (mass - self._mass[name])
        self._solve_poisson()

    def sample(self, component: str, count: int, rng: np.random.Generator) -> Particles:
        """Draw equal-mass particles, in no order. The same generator gives the same particles."""
        return self._phase_space(component).sample(count, rng)
