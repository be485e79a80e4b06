"""The stand-ins' orbits. tests/mocks tests the integrator that they share with the random galaxies."""

from dataclasses import replace

import numpy as np
import pytest

from nimble_lib.core.errors import import_galpy
from nimble_lib.core.mass_models import NFW
from nimble_lib.core.units import G
from nimble_lib.mocks.cosmological.stand_ins import HISTORIES, Satellite, follow

HOST = HISTORIES["stream"].host
SPEED = 200.0  # galpy's unit of speed here; its unit of length is 1 kpc


def energy(points):
    return np.sum(points[:, 3:] ** 2, axis=1) / 2 + HOST.potential(points[:, :3])


@pytest.fixture
def points(rng):
    return np.hstack([rng.normal(0, 15, (600, 3)), rng.normal(0, 100, (600, 3))])


def test_the_halo_is_the_nfw_halo_that_it_stands_for():
    r = np.geomspace(3, 500, 50)[:, None]
    mass = (r / (r + HOST.halo_scales)) ** 2 @ HOST.halo_masses
    np.testing.assert_allclose(mass, NFW(1.15e12, 11)(r[:, 0]), rtol=0.04)  # the best that three terms can do


def test_an_orbit_matches_galpy():
    host = replace(HOST, halo_shape=np.eye(3))  # galpy has no halo that is flattened in its potential
    potential = import_galpy("galpy.potential", "This test")
    unit = G / SPEED**2
    field = potential.MiyamotoNagaiPotential(unit * host.disc[0], *host.disc[1:])
    field += potential.PlummerPotential(unit * host.bulge[0], host.bulge[1])
    for mass, scale in zip(host.halo_masses, host.halo_scales, strict=True):
        field += potential.HernquistPotential(2 * unit * mass, scale)
    orbit = import_galpy("galpy.orbit", "This test").Orbit([40, 0.2, 0.5, 20, 0.3, 0])
    end = 3 * SPEED
    orbit.integrate(np.linspace(0, end, 50), field, method="dop853")
    ours = follow(host, np.array([[40, 0, 20, 0.2 * SPEED, 0.5 * SPEED, 0.3 * SPEED]]), 3.0)
    # Five orbits, 500 kpc of path, by a second-order scheme in steps of a twentieth of the radius.
    np.testing.assert_allclose(ours[0, :3], [orbit.x(end), orbit.y(end), orbit.z(end)], atol=0.5)


def test_energy_is_kept_for_ten_gyr(points):
    change = energy(follow(HOST, points, 10.0)) / energy(points) - 1
    # The worst are the few that cross the thin disc near the centre; a satellite's own spread is several %.
    assert np.median(np.abs(change)) < 1e-3
    assert np.percentile(np.abs(change), 95) < 0.02


def test_a_star_depends_neither_on_its_neighbours_nor_on_its_last_bits(points):
    backwards = follow(HOST, points[::-1] * (1 + 1e-15), 10.0)
    np.testing.assert_array_equal(follow(HOST, points, 10.0), backwards[::-1])


def test_a_dwarf_starts_whole_and_ends_along_its_orbit(rng):
    dwarf = Satellite(1e7, infall=6.0, apocentre=60.0, circularity=0.6, inclination=90.0)
    young, old = (dwarf.disrupt(HOST, 2000, rng, elapsed) for elapsed in (0.0, None))
    np.testing.assert_allclose(young.position.mean(axis=0), [60, 0, 0], atol=0.3)  # 5 standard errors
    assert np.all(young.velocity.std(axis=0) < dwarf.dispersion)
    across, *along = old.position[:, [1, 0, 2]].std(axis=0)
    assert min(along) > 20 > 2 * across


def test_debris_is_as_cold_as_that_of_a_self_gravitating_dwarf(rng):
    """Hotter debris would mix away, and the stand-ins would flatter every method."""
    spreads = []
    for dwarf in HISTORIES["stream"].late:
        debris = dwarf.disrupt(HOST, 1000, rng)
        low, high = np.percentile(energy(np.hstack([debris.position, debris.velocity])), [16, 84])
        spreads.append((high - low) / 2)
    # Half of that range, in (km/s)², for the dissolving Plummer spheres of release bde6e8b. The two models
    # shed their stars differently, and a single dwarf can differ by half.
    np.testing.assert_allclose(spreads, [7710, 11930, 2530], rtol=0.5)
