"""A model brought to self-consistency, and the `Mock` that records it."""

from typing import TYPE_CHECKING

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import GYR_PER_TIME_UNIT
from nimble_lib.mocks.engines import ENGINES, choose_engine
from nimble_lib.mocks.equilibrium import measurements as measure
from nimble_lib.mocks.equilibrium.models import Model, find_model
from nimble_lib.mocks.equilibrium.orbits import follow
from nimble_lib.mocks.mock import Mock

if TYPE_CHECKING:
    from nimble_lib.mocks.equilibrium.agama_engine import AgamaEngine
    from nimble_lib.mocks.equilibrium.galpy_engine import GalpyEngine

RADIUS = np.geomspace(0.25, 2000, 200)  # where a model's mass is recorded
REFERENCE_RADII = np.array([0.3, 1.0, 3.0])  # in half-mass radii
PROFILE_RADII = np.geomspace(8, 200, 12)
BALANCE_RADII = np.array([5.0, 10.0, 20.0, 40.0, 80.0])
DYNAMICAL_TIMES = 8  # how long the test of drift lasts. Each is r / v_c at the sample's median radius.
SNAPSHOTS = 16


def _start_engine(engine: str, model: Model, quick: bool) -> "AgamaEngine | GalpyEngine":
    """Only the engine that is chosen is loaded."""
    if choose_engine(engine) == "agama":
        from nimble_lib.mocks.equilibrium.agama_engine import AgamaEngine

        return AgamaEngine(model, quick)
    from nimble_lib.mocks.equilibrium.galpy_engine import GalpyEngine

    return GalpyEngine(model, quick)


class EquilibriumGalaxy:
    """One of the paper's eight models (its section 3.1), iterated until its potential is that of its stars.

    Parameters
    ----------
    name : str
        A key of `MODELS`, such as "halo_q0.6".
    engine : {"galpy", "agama"}
    quick : bool
        Whether to use coarse grids.

    Attributes
    ----------
    model : Model
        Its `components` are the halo, and perhaps a disc and a bulge.
    potential : Potential
        The last step's. `potential.enclosed_mass(r)` is the true mass in Msun, for r in kpc.
    radius : ndarray, shape (R,)
        In kpc.
    history : ndarray, shape (steps + 1, R)
        The mass within each radius, in Msun: of the first guess, and after each step.
    """

    def __init__(self, name: str, engine: str = "galpy", quick: bool = False) -> None:
        self.model = find_model(name)
        self.radius = RADIUS
        self.engine = _start_engine(engine, self.model, quick)
        history = [self.engine.potential.enclosed_mass(RADIUS)]
        for _ in range(self.engine.iterations):
            self.engine.iterate()
            history.append(self.engine.potential.enclosed_mass(RADIUS))
        self.history = np.array(history)
        self.potential = self.engine.potential

    def sample(self, halo_count: int, rng: np.random.Generator) -> Particles:
        """Independent halo particles of equal mass, and after them the model's share of disc stars."""
        if not isinstance(halo_count, int | np.integer) or halo_count < 1:
            raise InputError(f"Cannot draw {halo_count!r} halo particles. Give a positive whole number.")
        counts = {"halo": halo_count, "disc": round(self.model.disc_stars * halo_count)}
        parts = [self.engine.sample(name, count, rng) for name, count in counts.items() if count]
        return Particles(np.vstack([p.position for p in parts]), np.vstack([p.velocity for p in parts]))

    def drift(self, particles: Particles) -> measure.Drift:
        """How a sample's size, speeds and thickness change over eight dynamical times in the potential."""
        middle = np.median(particles.radius)
        duration = float(DYNAMICAL_TIMES * middle / self.potential.circular_velocity(np.asarray(middle)))
        snapshots = [particles, *follow(self.potential, particles, duration, SNAPSHOTS)]
        moments = np.array([measure.moments(snapshot) for snapshot in snapshots])
        changes = (moments - moments[0]) / np.r_[1, moments[0, :, 1:].mean(axis=0)]
        each = changes[1:].mean(axis=0)  # a particle is compared with its own start
        time = np.linspace(0, duration, SNAPSHOTS + 1)
        noise = each.std(axis=0, ddof=1) / np.sqrt(len(each))
        return measure.Drift(time * GYR_PER_TIME_UNIT, changes.mean(axis=1), each.mean(axis=0), noise)

    def to_mock(self, tracers: Particles, halo_count: int, drift: measure.Drift) -> Mock:
        """The tracers with their true mass, their balance of forces, and the shape of the halo's alone."""
        halo = tracers.select(slice(halo_count))
        half_mass_radius = float(np.median(halo.radius))
        reference = measure.structure(halo, half_mass_radius * REFERENCE_RADII)
        profiles = measure.structure(halo, PROFILE_RADII)
        imbalance, imbalance_noise = measure.force_imbalance(tracers, self.potential, BALANCE_RADII)
        fitted = (RADIUS > 5) & (RADIUS < 200)
        return Mock(
            name=self.model.label,
            origin=ENGINES[self.engine.name],
            tracers=tracers,
            radius=RADIUS,
            enclosed_mass=self.potential.enclosed_mass(RADIUS),
            arrays={
                "profile_radius": PROFILE_RADII,
                **{f"profile_{name}": values for name, values in profiles.items()},
                "balance_radius": BALANCE_RADII,
                "imbalance": imbalance,
                "imbalance_noise": imbalance_noise,
                "flattening_bias": measure.flattening_bias(tracers, self.potential, BALANCE_RADII),
                "drift_time": drift.time,
                "drift_history": drift.history,
            },
            details={
                "engine": self.engine.name,
                "halo_particles": halo_count,
                "disc_particles": len(tracers) - halo_count,
                "half_mass_radius": half_mass_radius,
                "axis_ratio": float(reference["axis_ratio"][1]),
                "structure": {name: values.tolist() for name, values in reference.items()},
                "iterations": len(self.history) - 1,
                "last_mass_change": float(np.max(np.abs(self.history[-1] / self.history[-2] - 1)[fitted])),
                "dynamical_times": DYNAMICAL_TIMES,
                "drift": dict(zip(measure.MOMENTS, drift.change.tolist(), strict=True)),
                "drift_noise": dict(zip(measure.MOMENTS, drift.noise.tolist(), strict=True)),
                "drift_significance": drift.significance,
                "imbalance_significance": float(np.max(np.abs(imbalance) / imbalance_noise)),
            },
        )
