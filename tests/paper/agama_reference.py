"""The paper's section 2.1 by Agama's own routines. Run this file, with Agama, to store their output again."""

import json
from pathlib import Path

import numpy as np

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import import_extra
from nimble_lib.core.units import G

STORED = Path(__file__).with_name("agama_reference.json")
KNOTS = (5.0, 80.0, 6)
RADIUS = np.geomspace(5, 100, 14)  # the last is beyond the knots


def seeded_sample(weighted, count=10_000, seed=0):
    """A rotating halo on radial orbits, with a third of its particles beyond the end knots.

    NumPy promises that the stream of `RandomState` will never change.
    """
    rng = np.random.RandomState(seed)
    radius = 20 * np.exp(0.8 * rng.logistic(size=count).clip(-6, 5))
    outward = rng.normal(size=(count, 3))
    outward /= np.linalg.norm(outward, axis=1)[:, None]
    dispersion = 170 * (1 + (radius / 25) ** 2) ** -0.2 * (1 + 3 / radius) ** -0.3
    velocity = 0.7 * rng.normal(size=(count, 3)) + 0.7 * rng.normal(size=(count, 1)) * outward
    velocity += 0.4 * np.cross([0, 0, 1], outward)
    weight = rng.uniform(0.5, 2, count) if weighted else None
    return Particles(radius[:, None] * outward, dispersion[:, None] * velocity, weight)


def by_agama(particles, knots=KNOTS, radius=RADIUS):
    """The profiles at these radii, named as in `RegressionFit.profiles`. The density's scale is free."""
    agama = import_extra("agama", "agama", "This comparison")
    grid = np.log(np.geomspace(*knots))
    points = np.log(particles.radius)
    weight = np.ones(len(points)) if particles.weight is None else particles.weight
    number = agama.splineLogDensity(grid, points, weight)
    radial, polar, azimuthal = (
        agama.splineApprox(grid, points, velocity**2, weight) for velocity in particles.spherical_velocity()
    )
    s = np.log(radius)
    tangential = polar(s) + azimuthal(s)
    return {
        "mass": -radius / G * (radial(s) * (number(s, 1) - 3) + radial(s, 1) + 2 * radial(s) - tangential),
        "density": np.exp(number(s) - 3 * s),
        "sigma_r": np.sqrt(radial(s)),
        "sigma_t": np.sqrt(tangential / 2),
    }


if __name__ == "__main__":
    stored = {}
    for label, weighted in (("equal", False), ("weighted", True)):
        profiles = by_agama(seeded_sample(weighted))
        stored[label] = {name: [float(f"{x:.6g}") for x in values] for name, values in profiles.items()}
    STORED.write_text(json.dumps(stored) + "\n", encoding="utf-8")
