"""The faults of real catalogues, put into a mock one: a wrong calibration, disc stars and blue stragglers."""

from dataclasses import replace

import numpy as np

from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.frames import Sun, proper_motion_rotation, sky_basis, to_galactocentric, to_sky
from nimble_lib.core.units import KMS_PER_MASYR_KPC


def miscalibrate(stars: Catalogue, rng: np.random.Generator) -> tuple[Catalogue, dict[str, float]]:
    """The stars as a careless table would give them, and the values that a fit should then find.

    The distances are wrong by 5%, the Sun's velocity by 6 km/s along its path and 3 across it, and the zero
    points by 2 km/s and 0.015 mas/yr (each 1σ). The proper-motion errors are wrong by up to 25%.

    Returns
    -------
    stars : Catalogue
    truth : dict
        By the parameters' names in `calibration.ecsv`.
    """
    scale = np.exp(rng.normal(0, 0.05))
    noise = 1.25 ** rng.uniform(-1, 1)
    sun = rng.normal(0, (3, 6, 3))
    zero = rng.normal(0, (2, 0.015, 0.015))
    seen = -(sky_basis(stars.l, stars.b) @ Sun().tilt.T @ sun).T
    across = seen[1:] / (KMS_PER_MASYR_KPC * stars.distance)
    across += (proper_motion_rotation(stars.l, stars.b) @ zero[1:]).T
    faulty = replace(
        stars,
        distance_modulus=stars.distance_modulus - 5 * np.log10(scale),
        radial_velocity=stars.radial_velocity + seen[0] + zero[0],
        pml=stars.pml + across[0],
        pmb=stars.pmb + across[1],
        pml_error=stars.pml_error / noise,
        pmb_error=stars.pmb_error / noise,
    )
    names = ("sun_u", "sun_v", "sun_w", "vlos_zero_point", "pmra_zero_point", "pmdec_zero_point")
    truth = dict(zip(names, np.r_[Sun().velocity + sun, zero].tolist(), strict=True))
    return faulty, truth | {"distance_scale": float(scale), "pm_error_scale": noise}


def with_disc(stars: Catalogue, share: float, rng: np.random.Generator) -> Catalogue:
    """A share of the stars, mostly those nearest the plane, are given the motions of a random thick disc."""
    position = to_galactocentric(stars, Sun()).position
    nearness = np.abs(position[:, 2]) + rng.exponential(size=len(stars))
    chosen = nearness.argsort().argsort() < share * len(stars)
    outward = position * [1, 1, 0] / np.hypot(*position.T[:2])[:, None]
    spreads = rng.uniform((50, 40, 35), (75, 60, 50))
    radial, forward, upward = rng.normal((0, rng.uniform(150, 200), 0), spreads, (len(stars), 3)).T[..., None]
    velocity = radial * outward + forward * np.cross(outward, [0, 0, 1]) + upward * [0, 0, 1]
    motions = dict(
        zip(("radial_velocity", "pml", "pmb"), to_sky(Particles(position, velocity), Sun())[3:], strict=True)
    )
    for name, true in motions.items():
        motions[name] = np.where(
            chosen, rng.normal(true, getattr(stars, f"{name}_error")), getattr(stars, name)
        )
    return replace(stars, **motions)


def with_stragglers(stars: Catalogue, share: float, rng: np.random.Generator) -> Catalogue:
    """A share of the stars are put about two magnitudes too far: 1.7 to 2.3 on average, scattered by 0.3.

    They are that much fainter too, so their proper motions become as poor as those of other such stars.
    """
    chosen = rng.permutation(len(stars)) < share * len(stars)
    excess = rng.normal(rng.uniform(1.7, 2.3), 0.3, len(stars))
    modulus = stars.distance_modulus + np.where(chosen, excess, 0)
    order = np.argsort(stars.distance_modulus)
    changes = {"distance_modulus": modulus}
    for name in ("pml", "pmb"):
        error = getattr(stars, f"{name}_error")
        usual = np.interp(modulus, stars.distance_modulus[order], error[order])
        poorer = np.where(chosen, np.maximum(error, usual), error)
        changes[name] = rng.normal(getattr(stars, name), np.sqrt(poorer**2 - error**2))
        changes[f"{name}_error"] = poorer
    return replace(stars, **changes)
