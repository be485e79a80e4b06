"""Random selections, as awkward as those of real spectroscopic samples, that a fit is not told."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import direction
from nimble_lib.core.units import Array
from nimble_lib.mocks.observation import observe
from nimble_lib.survey.selection import Survey

# The absolute magnitude, its scatter, and the range of the bright limit. The faint one is near G = 20.
TRACERS = {
    "bhb": (0.6, 0.10, (13.5, 15.5)),  # about 5 to 70 kpc from the Sun
    "rr_lyrae": (0.6, 0.15, (14.0, 16.0)),
    "giants": (-0.8, 0.30, (13.5, 15.0)),  # about 10 to 130 kpc
}
FIELDS = 150  # each is about 17° across


@dataclass(frozen=True, eq=False)
class HiddenSelection:
    """A footprint cut into fields, each with a completeness and a depth of its own."""

    outline: Survey  # the footprint, the outermost magnitudes and the tracer
    centres: Array  # (FIELDS, 3), unit vectors
    completeness: Array  # (FIELDS,), 0 where nothing was observed
    depth: Array  # (FIELDS,), the magnitude at which the completeness has halved
    velocity_error: float  # km/s along the line of sight, at G = 18

    @classmethod
    def random(cls, rng: np.random.Generator, tracer: str | None = None) -> "HiddenSelection":
        if tracer is not None and tracer not in TRACERS:
            raise InputError(f"There is no tracer {tracer!r}. Choose from {', '.join(TRACERS)}, or None.")
        drawn = list(TRACERS)[rng.integers(len(TRACERS))]
        absolute_magnitude, scatter, bright = TRACERS[tracer or drawn]
        horizon = rng.uniform(-40, -10)
        northern = rng.random() < 0.7
        outline = Survey(
            abs_b_min=rng.uniform(15, 30),
            dec_min=horizon if northern else -90.0,
            dec_max=90.0 if northern else -horizon,
            magnitude_min=rng.uniform(*bright),
            magnitude_max=20.7,
            absolute_magnitude=absolute_magnitude,
            scatter=scatter,
        )
        centres = direction(rng.uniform(0, 360, FIELDS), np.degrees(np.arcsin(rng.uniform(-1, 1, FIELDS))))
        completeness = rng.uniform(0.3, 1, FIELDS)
        observed = rng.random(FIELDS) > rng.uniform(0.05, 0.3)
        completeness[~observed] = 0.0
        depth = rng.normal(rng.uniform(19.0, 20.2), 0.5, FIELDS)
        return cls(outline, centres, completeness, depth, rng.uniform(2, 8))

    def __call__(self, particles: Particles, rng: np.random.Generator) -> Catalogue:
        """The stars that are catalogued, with errors. Nothing depends on a star's velocity."""
        stars = observe(particles, self.outline, rng, "dr3", radial_velocity_error=0.0)
        magnitude = stars.distance_modulus + (self.outline.absolute_magnitude or 0.0)
        field = np.argmax(direction(stars.l, stars.b) @ self.centres.T, axis=1)
        chance = self.completeness[field] * expit((self.depth[field] - magnitude) / 0.4)
        error = self.velocity_error * np.sqrt((1 + 10 ** (0.4 * (magnitude - 18))) / 2)
        velocity = stars.radial_velocity + error * rng.standard_normal(len(stars))
        measured = replace(stars, radial_velocity=velocity, radial_velocity_error=error)
        return measured.select(rng.random(len(stars)) < chance)
