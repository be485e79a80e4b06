"""The parts of the galpy engine, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError, import_galpy
from nimble_lib.core.units import G
from nimble_lib.mocks.equilibrium.actions import ActionTable
from nimble_lib.mocks.equilibrium.distributions import cuddeford_inversion, quasi_spherical, spherical_energy
from nimble_lib.mocks.equilibrium.galpy_engine import LENGTH, MASS, find_actions
from nimble_lib.mocks.equilibrium.measurements import axis_ratio
from nimble_lib.mocks.equilibrium.models import DoublePowerLaw, Spheroid, find_model
from nimble_lib.mocks.equilibrium.orbits import follow
from nimble_lib.mocks.equilibrium.phase_space import PhaseSpace, SpheroidChart, quadrature_nodes
from nimble_lib.mocks.equilibrium.potential import Potential

M = 1e12
A = 20.0
SPHERE = Spheroid(M, A, 1, 4)


def table_in(potential, kind, **parameters):
    field = getattr(import_galpy("galpy.potential", "This test"), kind)(**parameters)
    return ActionTable(potential, lambda *orbits: find_actions(field, *orbits), 30, 10)


@pytest.fixture(scope="module")
def hernquist():
    return Potential(lambda R, z: -G * M / (A + np.hypot(R, z)))


@pytest.fixture(scope="module")
def isochrone():
    return Potential(lambda R, z: -G * M / (A + np.sqrt(A**2 + R**2 + z**2)))


@pytest.fixture(scope="module")
def hernquist_phase_space(hernquist):
    actions = table_in(hernquist, "HernquistPotential", amp=2 * M / MASS, a=A / LENGTH)
    return PhaseSpace(quasi_spherical(SPHERE, hernquist), actions, SpheroidChart(A, 1e5), (30, 3, 14, 8, 4))


def isochrone_radial_action(energy, L):
    return G * M / np.sqrt(-2 * energy) - (L + np.sqrt(L**2 + 4 * G * M * A)) / 2


def test_a_miyamoto_nagai_disc_has_its_frequencies_and_mass():
    a = 3.0
    b = 0.5
    disc = Potential(lambda R, z: -G * M / np.hypot(R, a + np.hypot(z, b)))
    R = np.array([1.0, 4.0, 10.0])
    omega = np.sqrt(G * M) / np.hypot(R, a + b) ** 1.5
    kappa = omega * np.sqrt(4 - 3 * R**2 / (R**2 + (a + b) ** 2))
    np.testing.assert_allclose(disc.frequencies(R), [kappa, omega * np.sqrt((a + b) / b), omega], rtol=0.01)
    assert disc.enclosed_mass(1e4) == pytest.approx(M, rel=1e-3)


def test_enclosed_mass_is_hernquists(hernquist):
    r = np.geomspace(0.3, 2000, 20)
    np.testing.assert_allclose(hernquist.enclosed_mass(r), M * (r / (r + A)) ** 2, rtol=1e-4)


def test_tabulated_actions_are_the_isochrones(isochrone, rng):
    table = table_in(isochrone, "IsochronePotential", amp=M / MASS, b=A / LENGTH)
    R, z = rng.uniform(3, 100, (2, 500))
    v_R, v_phi, v_z = rng.uniform(-120, 120, (3, 500))
    energy = isochrone(R, z) + (v_R**2 + v_phi**2 + v_z**2) / 2
    L = np.sqrt((z * v_R - R * v_z) ** 2 + (R**2 + z**2) * v_phi**2)
    radial, vertical, azimuthal = table(R, z, v_R, v_phi, v_z)
    exact = isochrone_radial_action(energy, L)
    # linear interpolation between ten nodes
    assert np.max(np.abs(radial - exact) / (exact + L)) < 0.01
    assert np.max(np.abs(vertical + np.abs(azimuthal) - L) / (exact + L)) < 0.01


def test_orbits_through_a_disc_match_an_integration_of_its_exact_force():
    def reach(R, z):
        return np.sqrt(R**2 + (3 + np.hypot(z, 0.3)) ** 2)

    def rate(_, point):
        x, y, z = point[:3]
        lever = [x, y, z * (1 + 3 / np.hypot(z, 0.3))]
        return np.r_[point[3:], -G * 1e11 * np.array(lever) / reach(np.hypot(x, y), z) ** 3]

    disc = Potential(lambda R, z: -G * 1e11 / reach(R, z))  # Miyamoto and Nagai's
    starts = np.array([[8.0, 0, 0.1, 20, 200, 15], [15.0, 0, -10, -30, 40, 60]])
    (end,) = follow(disc, Particles(starts[:, :3], starts[:, 3:]), 0.5, 1)
    exact = np.array([solve_ivp(rate, (0, 0.5), start, "DOP853", rtol=1e-9).y[:, -1] for start in starts])
    # The table's force errs by about 1e-5, and two orbits carry a particle some 100 kpc.
    np.testing.assert_allclose(end.position, exact[:, :3], atol=0.02)
    np.testing.assert_allclose(end.velocity, exact[:, 3:], atol=0.5)


def test_actions_are_conserved_in_a_flattened_halo(solved, halo):
    galaxy = solved("galpy", "halo_q0.6")

    def actions(particles):
        (x, y, z) = particles.position.T
        (v_x, v_y, v_z) = particles.velocity.T
        R = np.hypot(x, y)
        return galaxy.engine.actions(R, z, (x * v_x + y * v_y) / R, (x * v_y - y * v_x) / R, v_z)

    along = np.array(
        [actions(p) for p in follow(galaxy.potential, halo("galpy", "halo_q0.6").select(slice(100)), 4.0, 8)]
    )
    # the Stäckel approximation is itself good to about 1% in a halo this flat
    assert np.all(np.median(along.std(axis=0) / np.abs(along).sum(axis=1).mean(axis=0), axis=1) < 0.015)


def test_the_flattest_halo_balances_its_forces_without_counting_noise(solved):
    """Approximate actions can put a model several per cent out of balance, which a sample barely shows."""
    galaxy = solved("galpy", "halo_q0.6")
    chart = SpheroidChart(A, 1e5)
    potential = galaxy.potential
    R, z, volume = (values[:, None, None, None] for values in quadrature_nodes(chart, (40, 4)))
    unit = np.meshgrid(*((np.arange(n) + 0.5) / n for n in (12, 8, 8)), indexing="ij", sparse=True)
    v_R, v_phi, v_z, cell = chart.move(potential, R, z, *unit)
    mass = volume * cell * galaxy.model.components["halo"](*galaxy.engine.actions(R, z, v_R, v_phi, v_z))
    r = np.hypot(R, z)
    v_r = (R * v_R + z * v_z) / r
    vertical_gravity = (potential(R, 1.001 * z) - potential(R, 0.999 * z)) / 0.002
    for centre in (5, 10, 20, 40, 80):
        offset = 2 * np.log(r / centre)
        weight = mass * np.exp(-(offset**2) / 2)
        motion = np.sum(weight * (v_R**2 + v_phi**2 + v_z**2 - 2 * offset * v_r**2))
        # The mass is to be recovered to 4%, so the mock may spend only a small part of that.
        assert motion == pytest.approx(np.sum(weight * potential.radial_gravity(R, z)), rel=0.005)
        motion = np.sum(weight * (v_z**2 - 2 * offset * v_r * v_z * z / r))
        assert motion == pytest.approx(np.sum(weight * vertical_gravity), rel=0.02)  # as Agama's actions do


def test_energy_from_actions_is_the_isochrones(isochrone, rng):
    radial, L = np.exp(rng.uniform(np.log(30), np.log(3e4), (2, 200)))
    energy = spherical_energy(isochrone)(radial, L)
    np.testing.assert_allclose(isochrone_radial_action(energy, L) + L, radial + L, rtol=2e-3)


@pytest.mark.parametrize("anisotropy_radius", [np.inf, 3 * A])
def test_the_inversion_gives_hernquists_distribution_functions(hernquist, anisotropy_radius):
    q = np.sqrt(np.linspace(0.05, 0.9, 12))  # Hernquist (1990), equations 17 and 38
    exact = (3 * np.arcsin(q) + q * np.sqrt(1 - q**2) * (1 - 2 * q**2) * (8 * q**4 - 8 * q**2 - 3)) / (
        1 - q**2
    ) ** 2.5
    exact += 8 * (A / anisotropy_radius) ** 2 * q * (1 - 2 * q**2)
    ratio = (
        cuddeford_inversion(replace(SPHERE, anisotropy_radius=anisotropy_radius), hernquist)(q**2 * G * M / A)
        / exact
    )
    np.testing.assert_allclose(ratio, ratio.mean(), rtol=0.01)


def test_a_cuddeford_model_gives_back_its_density(hernquist, hernquist_phase_space):
    sphere = Spheroid(M, A, 1, 4, 10 * A, central_anisotropy=0.2, anisotropy_radius=4 * A)
    space = replace(
        hernquist_phase_space, distribution=quasi_spherical(sphere, hernquist), orders=(1, 1, 24, 24, 4)
    )
    r = np.geomspace(2, 150, 8)  # beyond the cutoff, f is so steep that the tables cost it a few per cent
    ratio = space.density(0.8 * r, 0.6 * r) / sphere.density(0.8 * r, 0.6 * r)
    np.testing.assert_allclose(ratio, ratio.mean(), rtol=0.01)


@pytest.mark.parametrize("orders", [(30, 3, 14, 8, 4), (5, 1, 3, 2, 1)], ids=["fine", "envelope too low"])
def test_particles_follow_hernquists_sphere(hernquist_phase_space, rng, orders):
    particles = replace(hernquist_phase_space, orders=orders).sample(20_000, rng)
    assert stats.kstest(particles.radius, lambda r: (r / (r + A)) ** 2).pvalue > 1e-3
    assert stats.kstest(particles.position[:, 2] / particles.radius, "uniform", (-1, 2)).pvalue > 1e-3
    # The kinetic energy is G M² / (12 a); each component's mean square has 1.2% of noise.
    np.testing.assert_allclose(
        np.mean(np.square(particles.spherical_velocity()), axis=1), G * M / (18 * A), rtol=0.04
    )


def test_counts_scatter_as_independent_draws_do(hernquist_phase_space, rng):
    inside = (hernquist_phase_space.sample(40_000, rng).radius < A).reshape(200, 200).sum(axis=1)
    assert inside.var(ddof=1) == pytest.approx(200 * 0.25 * 0.75, rel=0.3)  # three standard errors


@pytest.mark.parametrize("q", [0.5, 1.0, 1.3])
def test_the_axis_ratio_of_a_stretched_ball(q, rng):
    position = rng.standard_normal((100_000, 3)) * [1, 1, q]
    assert axis_ratio(Particles(position, position), 2.0) == pytest.approx(q, rel=0.02)  # noise is 0.6%


def test_bad_models_and_thin_samples_are_refused(rng):
    with pytest.raises(InputError, match=r"Choose one of halo_q1\.0"):
        find_model("halo_q0.5")
    with pytest.raises(InputError, match="sum to less than 3"):
        DoublePowerLaw((2.0, 1.5), (1.0, 1.0))
    with pytest.raises(InputError, match="Draw more"):
        axis_ratio(Particles(*rng.standard_normal((2, 10, 3))), 1.0)
