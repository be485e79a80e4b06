"""A fitted mass profile as a galpy, Agama or gala potential with the host's discs, ready for orbits."""

from typing import Any

import astropy.units as u
import numpy as np
from scipy.interpolate import CubicSpline

from nimble_lib.core.baryons import Disc
from nimble_lib.core.data import MassProfile
from nimble_lib.core.errors import InputError, import_extra, import_galpy
from nimble_lib.core.mass_models import nfw_shape
from nimble_lib.core.units import Array, G

REACH = (1e-4, 100.0)  # the table runs between these multiples of the profile's first and last radius
GALPY_UNITS = {"ro": 8.0, "vo": 220.0}  # galpy's defaults, so that its own potentials can be added
LEAST_ROUND_SHARE = 0.01  # of the mass within any radius


def _chosen_mass(profile: MassProfile, draw: int | None) -> tuple[Array, Array]:
    """(radius, mass) of one draw or of the median, as far to either side as the mass stays positive."""
    count = len(profile.mass)
    if draw is not None and not (isinstance(draw, int | np.integer) and 0 <= draw < count):
        raise InputError(f"There is no draw {draw!r}. Choose from 0 to {count - 1}, or None for the median.")
    mass = np.median(profile.mass, axis=0) if draw is None else profile.mass[draw]
    unphysical = ~(mass > 0)
    inside = np.flatnonzero(~profile.extrapolated)
    if len(inside) < 2 or unphysical[inside].any():
        raise InputError(
            "This mass profile is not positive at every constrained radius, so it has no potential. "
            'Fit with method="direct", whose masses are positive and rise.'
        )
    run = np.cumsum(unphysical)
    keep = (run == run[inside[0]]) & ~unphysical
    return profile.radius[keep], mass[keep]


def extended_mass(profile: MassProfile, draw: int | None) -> tuple[Array, Array]:
    """(radius, mass) far past both ends of a profile, with the value and the slope continuous.

    Inward it is a power law, between a flat rotation curve and a uniform core. Outward it is an NFW tail.
    """
    known, mass = _chosen_mass(profile, draw)
    log_mass = CubicSpline(np.log(known), np.log(mass))
    inner_slope, outer_slope = log_mass(np.log(known[[0, -1]]), 1)
    x = np.geomspace(1e4, 0.3, 400)
    edge = np.interp(outer_slope, (x / (1 + x)) ** 2 / nfw_shape(x), x)  # the last radius, in scale radii

    radius = np.geomspace(REACH[0] * known[0], REACH[1] * known[-1], 1500)
    inward = np.minimum(radius / known[0], 1) ** np.clip(inner_slope, 1, 3)
    outward = nfw_shape(edge * np.maximum(radius / known[-1], 1)) / nfw_shape(edge)
    return radius, np.exp(log_mass(np.log(np.clip(radius, known[0], known[-1])))) * inward * outward


def _potential_table(radius: Array, mass: Array) -> Any:
    """Φ(ln r) in (km/s)², from dΦ/dr = GM/r². It is zero at infinity, with no mass past the last radius."""
    speed_squared = G * mass / radius
    potential = CubicSpline(np.log(radius), speed_squared).antiderivative()
    potential.c[-1] -= potential(np.log(radius[-1])) + speed_squared[-1]
    return potential


def _galpy_potential(radius: Array, mass: Array, discs: tuple[Disc, ...]) -> Any:
    galpy = import_galpy("galpy.potential", "Making a galpy potential")
    length = GALPY_UNITS["ro"]
    speed = GALPY_UNITS["vo"]
    grid = radius / length
    force = -G * mass / radius**2 * length / speed**2
    depth = float(_potential_table(radius, mass)(np.log(radius[0]))) / speed**2
    potential = galpy.interpSphericalPotential(
        rforce=lambda r: np.interp(r, grid, force), rgrid=grid, Phi0=depth, **GALPY_UNITS
    )
    for disc in discs:
        central_density = disc.mass / (4 * np.pi * disc.scale**2 * disc.height)
        potential += galpy.MN3ExponentialDiskPotential(
            amp=G * central_density * length**2 / speed**2,
            hr=disc.scale / length,
            hz=disc.height / length,
            **GALPY_UNITS,
        )
    return potential


def _agama_potential(radius: Array, mass: Array, discs: tuple[Disc, ...]) -> Any:
    agama = import_extra("agama", "agama", "Making an Agama potential")
    units = agama.getUnits()  # kpc and km/s: as quantities once astropy is loaded, as floats before
    length = float(np.asarray(units.get("length", 1.0)))
    speed = float(np.asarray(units.get("velocity", 1.0)))
    table = _potential_table(radius, mass)

    def potential(position: Array) -> Array:
        distance = np.maximum(np.linalg.norm(position, axis=1) * length, radius[0])  # Agama asks at r = 0
        return table(np.log(distance)) / speed**2

    sphere = agama.Potential(
        type="Multipole",
        potential=potential,
        symmetry="spherical",
        rmin=2 * radius[0] / length,
        rmax=radius[-1] / 2 / length,
        gridSizeR=300,
    )
    if not discs:
        return sphere
    mass_unit = agama.G * length * speed**2 / G  # Msun
    flat = [
        {
            "type": "Disk",
            "mass": disc.mass / mass_unit,
            "scaleRadius": disc.scale / length,
            "scaleHeight": disc.height / length,
        }
        for disc in discs
    ]
    return agama.Potential(sphere, agama.Potential(*flat))


def _gala_potential(radius: Array, mass: Array, discs: tuple[Disc, ...]) -> Any:
    gala = import_extra("gala.potential", "gala", "Making a gala potential")
    units = import_extra("gala.units", "gala", "Making a gala potential").galactic
    sphere = gala.SphericalSplinePotential(
        r_knots=radius * u.kpc,
        spline_values=_potential_table(radius, mass)(np.log(radius)) * (u.km / u.s) ** 2,
        spline_value_type="potential",
        units=units,
    )
    if not discs:
        return sphere
    parts = {"sphere": sphere}
    for number, disc in enumerate(discs, 1):
        parts[f"disc_{number}"] = gala.MN3ExponentialDiskPotential(
            m=disc.mass, h_R=disc.scale, h_z=disc.height, positive_density=False, sech2_z=False, units=units
        )
    return gala.CCompositePotential(**parts)


def _disc_mass(discs: tuple[Disc, ...], radius: Array) -> Array:
    return sum((disc(radius) for disc in discs), np.zeros_like(radius))


def to_potential(
    profile: MassProfile, draw: int | None = None, package: str = "galpy", discs: tuple[Disc, ...] = ()
) -> Any:
    """One draw of a profile, or its median for None, as a potential. See `extended_mass` for its ends.

    It is the sum of the `discs` and of a sphere that holds the rest of the mass. Discs that outweigh the
    median profile are not this galaxy's, and are left out. Agama's discs are exact, and galpy's and gala's
    are sums of three Miyamoto-Nagai discs (Smith et al. 2015).

    The galpy potential has physical units switched on. The Agama potential is in the units last given to
    `agama.setUnits`, which is never called here. If there are none, it is in kpc and km/s with G = 1,
    so that Agama reports masses in units of 232,500 Msun. The gala potential is in its `galactic` units.
    """
    makers = {"galpy": _galpy_potential, "agama": _agama_potential, "gala": _gala_potential}
    if package not in makers:
        raise InputError(f'There is no potential for {package!r}. Choose "galpy", "agama" or "gala".')
    radius, mass = extended_mass(profile, draw)
    too_heavy = _disc_mass(discs, profile.radius) >= np.median(profile.mass, axis=0)
    if np.any(too_heavy & ~profile.extrapolated):
        discs = ()
    rest = np.maximum(mass - _disc_mass(discs, radius), LEAST_ROUND_SHARE * mass)
    return makers[package](radius, rest, discs)
