"""Self-consistent models from Agama's own distribution functions and iteration (Vasiliev 2019)."""

from typing import Any

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.units import Array, G
from nimble_lib.mocks.engines import import_agama
from nimble_lib.mocks.equilibrium.models import Component, Disc, DoublePowerLaw, Model
from nimble_lib.mocks.equilibrium.potential import Potential

PSEUDO_RANDOM = 4  # Agama's default is a Sobol sequence, whose points are not independent


def _grid(component: Component, quick: bool) -> dict[str, Any]:
    """Where a component's density is computed."""
    if isinstance(component, Disc):
        R = component.scale_radius
        z = component.scale_height
        size = {"sizeRadialCyl": 9 if quick else 14, "sizeVerticalCyl": 6 if quick else 9}
        extent = {"RminCyl": R / 10, "RmaxCyl": 12 * R, "zminCyl": z / 3, "zmaxCyl": 14 * z}
        return {"disklike": True, **extent, **size}
    if isinstance(component, DoublePowerLaw):
        low = 0.2
        high = 5e3
        order = 4 if quick else 6
    else:
        cutoff = component.cutoff_radius
        low = cutoff / 1000 + 0.02
        high = 3 * cutoff
        order = 2 if quick else 4
    size = {"sizeRadialSph": 16 if quick else 22, "lmaxAngularSph": order}
    return {"disklike": False, "rminSph": low, "rmaxSph": high, **size}


class AgamaEngine:
    """A model on its way to self-consistency. Its methods do what those of `GalpyEngine` do.

    Agama's units are global, and are left as the caller has them. Its lengths are read as kpc and its speeds
    as km/s, and masses are scaled to suit whatever G it holds.
    """

    name = "agama"

    def __init__(self, model: Model, quick: bool) -> None:
        self.model = model
        self._agama = import_agama()
        agama = self._agama
        self._per_solar_mass = G / float(np.asarray(agama.G))
        # Interpolated actions are five times as fast, and about 2% off in mass. The last steps do without.
        has_disc = "disc" in model.components
        self._rough_steps = 2 if has_disc else 6
        exact_steps = 1 if has_disc else 2
        if quick:
            self._rough_steps = self._rough_steps // 2
            exact_steps = 0
        self.iterations = self._rough_steps + exact_steps
        self._quick = quick
        self._solver = agama.SelfConsistentModel(
            rminSph=0.01, rmaxSph=2e4, sizeRadialSph=60, lmaxAngularSph=4 if quick else 6,
            RminCyl=0.1, RmaxCyl=60, zminCyl=0.05, zmaxCyl=30,
            sizeRadialCyl=15 if quick else 25, sizeVerticalCyl=15 if quick else 25,
            useActionInterpolation=True, verbose=False,
        )  # fmt: skip
        guesses = {name: self._first_guess(part) for name, part in model.components.items()}
        self._solver.components = [
            agama.Component(density=guesses[name], disklike=isinstance(part, Disc))
            for name, part in model.components.items()
        ]
        self._solve()
        self._distribution = {name: self._df(part, guesses[name]) for name, part in model.components.items()}
        self._solver.components = [
            agama.Component(df=self._distribution[name], density=guesses[name], **_grid(part, quick))
            for name, part in model.components.items()
        ]

    def _first_guess(self, component: Component) -> Any:
        mass = component.mass * self._per_solar_mass
        if isinstance(component, Disc):  # a negative height asks for sech²
            return self._agama.Density(
                type="Disk",
                mass=mass,
                scaleRadius=component.scale_radius,
                scaleHeight=-component.scale_height,
            )
        sphere = component.first_guess if isinstance(component, DoublePowerLaw) else component
        return self._agama.Density(
            type="Spheroid",
            mass=mass,
            scaleRadius=sphere.scale_radius,
            gamma=sphere.inner_slope,
            beta=sphere.outer_slope,
            outerCutoffRadius=sphere.cutoff_radius,
        )

    def _df(self, component: Component, first_guess: Any) -> Any:
        mass = component.mass * self._per_solar_mass
        if isinstance(component, DoublePowerLaw):
            return self._agama.DistributionFunction(
                type="DoublePowerLaw",
                mass=mass,
                J0=component.break_action,
                slopeIn=component.inner_slope,
                slopeOut=component.outer_slope,
                steepness=component.steepness,
                coefJrIn=component.inner[0],
                coefJzIn=component.inner[1],
                coefJrOut=component.outer[0],
                coefJzOut=component.outer[1],
            )
        if isinstance(component, Disc):
            return self._agama.DistributionFunction(
                type="QuasiIsothermal",
                potential=self._solver.potential,
                mass=mass,
                Rdisk=component.scale_radius,
                Hdisk=component.scale_height,
                sigmar0=component.central_dispersion,
                Rsigmar=component.dispersion_radius,
                sigmamin=component.least_dispersion,
            )
        return self._agama.DistributionFunction(
            type="QuasiSpherical",
            potential=self._solver.potential,
            density=first_guess,
            beta0=component.central_anisotropy,
            r_a=component.anisotropy_radius,
        )

    def _evaluate(self, R: Array, z: Array) -> Array:
        return np.asarray(self._solver.potential.potential(np.c_[R, 0 * R, z]))

    def _solve(self) -> None:
        self._solver.iterate()
        self.potential = Potential(self._evaluate)

    def iterate(self) -> None:
        self._rough_steps -= 1  # the setting governs the action finder that this step leaves for the next
        self._solver.useActionInterpolation = self._quick or self._rough_steps > 0
        self._solve()

    def sample(self, component: str, count: int, rng: np.random.Generator) -> Particles:
        self._agama.setRandomSeed(int(rng.integers(1, 2**31 - 1)))  # 0 would seed it from the clock
        galaxy = self._agama.GalaxyModel(
            self._solver.potential, self._distribution[component], self._solver.af
        )
        points = rng.permutation(np.asarray(galaxy.sample(count, method=PSEUDO_RANDOM)[0]))
        return Particles(points[:, :3], points[:, 3:])
