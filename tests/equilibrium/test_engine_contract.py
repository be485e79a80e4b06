"""What either engine must do. The models are the quick ones, whose grids are good to about 3%."""

import numpy as np
import pytest

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.units import G
from nimble_lib.mocks.engines import ENGINES, import_agama
from nimble_lib.mocks.equilibrium.agama_engine import AgamaEngine
from nimble_lib.mocks.equilibrium.measurements import (
    flattening_bias,
    force_imbalance,
    structure,
)
from nimble_lib.mocks.equilibrium.models import HALO_MASS, HALO_RADIUS, MODELS
from nimble_lib.mocks.equilibrium.orbits import follow
from nimble_lib.mocks.equilibrium.self_consistent import BALANCE_RADII, REFERENCE_RADII, EquilibriumGalaxy
from nimble_lib.mocks.mock import load_mock

# Measured with Agama, apart from this project, with G = M = 1: the half-mass radius, and then the axis ratio,
# β and σ_r at 0.3, 1 and 3 times it.
REFERENCE = {
    "halo_q1.0": (1.83, (1.04, 1.04, 1.03), (-0.06, -0.08, -0.13), (0.352, 0.264, 0.171)),
    "halo_q0.8": (2.07, (0.81, 0.82, 0.83), (0.12, 0.14, 0.13), (0.356, 0.263, 0.171)),
    "halo_q0.6": (2.93, (0.59, 0.58, 0.60), (0.28, 0.31, 0.28), (0.321, 0.234, 0.149)),
}


@pytest.mark.parametrize("engine", ENGINES)
class TestContract:
    def test_particles_make_the_potential_that_they_move_in(self, engine, solved, halo):
        radii = np.array([10.0, 25.0, 70.0, 200.0, 1000.0])
        counted = HALO_MASS * structure(halo(engine, "halo_q0.6"), radii)["mass_fraction"]
        # 1% of counting noise at 10 kpc, on top of the grids' error
        np.testing.assert_allclose(
            solved(engine, "halo_q0.6").potential.enclosed_mass(radii), counted, rtol=0.05
        )

    @pytest.mark.parametrize("name", ["halo_q0.6", "galaxy_radial"])
    def test_motions_balance_gravity(self, engine, name, solved, halo):
        particles = halo(engine, name)
        potential = solved(engine, name).potential
        excess, noise = force_imbalance(particles, potential, BALANCE_RADII)
        assert np.all(np.abs(excess) < 4 * noise)
        excess, noise = force_imbalance(
            Particles(particles.position, 1.03 * particles.velocity), potential, BALANCE_RADII
        )
        assert np.max(excess / noise) > 4

    def test_orbits_are_steady_and_squashed_ones_are_not(self, engine, solved, halo):
        galaxy = solved(engine, "halo_q0.6")
        particles = halo(engine, "halo_q0.6").select(slice(400))
        assert galaxy.drift(particles).significance < 4
        assert galaxy.drift(Particles(particles.position * [1, 1, 0.5], particles.velocity)).significance > 4

    def test_a_circular_orbit_takes_its_period(self, engine, solved):
        galaxy = solved(engine, "halo_q0.6")
        speed = float(galaxy.potential.circular_velocity(30.0))
        start = Particles(np.array([[30.0, 0, 0], [0, 30.0, 0]]), np.array([[0, speed, 0], [-speed, 0, 0]]))
        quarter, half = follow(galaxy.potential, start, np.pi * 30 / speed, 2)
        np.testing.assert_allclose(quarter.position[0], [0, 30, 0], atol=0.05)
        np.testing.assert_allclose(half.velocity, -start.velocity, atol=0.5)

    def test_particles_are_distinct_bound_and_in_no_order(self, engine, solved, halo):
        particles = halo(engine, "halo_q0.6")
        x, y, z = particles.position.T
        assert len(np.unique(particles.radius)) == len(particles) == 100_000
        assert np.all(
            np.sum(particles.velocity**2, axis=1)
            < -2 * solved(engine, "halo_q0.6").potential(np.hypot(x, y), z)
        )
        for values in (np.log(particles.radius), np.sign(z), *particles.spherical_velocity()):
            assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 4 / np.sqrt(len(values))
        for values in (*np.sign(particles.position.T), *particles.spherical_velocity()):
            assert abs(values.mean()) < 4 * values.std() / np.sqrt(len(values))

    def test_the_seed_alone_fixes_the_particles(self, engine, solved):
        galaxy = solved(engine, "halo_q0.6")
        first, other, again = (galaxy.sample(500, np.random.default_rng(seed)) for seed in (1, 2, 1))
        np.testing.assert_array_equal(first.velocity, again.velocity)
        assert not np.isin(first.radius, other.radius).any()

    def test_the_radial_halo_has_cuddefords_anisotropy(self, engine, halo):
        radii = np.array([20.0, 60.0, 150.0])
        beta = structure(halo(engine, "galaxy_radial"), radii)["beta"]
        # three standard errors, for 8,000 particles in a shell
        np.testing.assert_allclose(beta, (0.2 + (radii / 100) ** 2) / (1 + (radii / 100) ** 2), atol=0.05)

    def test_the_galaxy_has_the_mass_of_its_parts(self, engine, solved):
        total = HALO_MASS + 4.1e10 + 8.9e9
        assert solved(engine, "galaxy_radial").potential.enclosed_mass(1500.0) == pytest.approx(
            total, rel=0.04
        )

    def test_disc_stars_are_thin_cold_and_rotating(self, engine, solved, rng):
        galaxy = solved(engine, "galaxy_radial")
        disc = galaxy.engine.sample("disc", 10_000, rng)
        # Half of an exponential disc lies within 1.68 scale lengths, and sech² has <|z|> = 2 h ln 2.
        # A warm disc only approximates the profile that it was given.
        assert np.median(disc.radius) == pytest.approx(1.68 * 2.5, rel=0.1)
        near = disc.select(np.abs(disc.radius - 8) < 1)
        assert np.abs(near.position[:, 2]).mean() == pytest.approx(2 * np.log(2) * 0.375, rel=0.2)
        v_r, _, v_phi = near.spherical_velocity()
        assert v_r.std() == pytest.approx(140 * np.exp(-8 / 5), rel=0.25)
        assert 0.93 < v_phi.mean() / galaxy.potential.circular_velocity(8.0) < 1


@pytest.mark.parametrize("name", REFERENCE)
def test_galpy_matches_the_reference(name, solved):
    halo = solved("galpy", name).sample(300_000, np.random.default_rng(0))
    radius, axis_ratio, beta, dispersion = REFERENCE[name]
    half_mass_radius = np.median(halo.radius)
    found = structure(halo, half_mass_radius * REFERENCE_RADII)
    # The tolerances are the engines' promise. Counting noise is at most 0.013, in β.
    assert half_mass_radius / HALO_RADIUS == pytest.approx(radius, rel=0.05)
    np.testing.assert_allclose(found["axis_ratio"], axis_ratio, atol=0.05)
    np.testing.assert_allclose(found["beta"], beta, atol=0.05)
    np.testing.assert_allclose(
        found["radial_dispersion"] / np.sqrt(G * HALO_MASS / HALO_RADIUS), dispersion, rtol=0.05
    )


@pytest.mark.parametrize("name", REFERENCE)
def test_the_engines_agree(name, solved):
    """At full size, as promised: the quick grids alone can part the axis ratios by 0.06."""
    galaxies = [solved(engine, name, quick=False) for engine in ("agama", "galpy")]
    halos = [galaxy.sample(300_000, np.random.default_rng(0)) for galaxy in galaxies]
    radii = np.median(halos[0].radius) * REFERENCE_RADII
    theirs, ours = (structure(each, radii) for each in halos)
    masses = (galaxy.potential.enclosed_mass(radii) for galaxy in galaxies)
    np.testing.assert_allclose(*masses, rtol=0.05)
    np.testing.assert_allclose(ours["radial_dispersion"], theirs["radial_dispersion"], rtol=0.05)
    np.testing.assert_allclose(ours["axis_ratio"], theirs["axis_ratio"], atol=0.05)
    np.testing.assert_allclose(ours["beta"], theirs["beta"], atol=0.05)


@pytest.mark.filterwarnings("ignore:setUnits")
def test_agamas_global_units_neither_matter_nor_change(solved):
    solved("agama", "halo_q0.6")
    agama = import_agama()
    model = MODELS["halo_q0.6"]
    plain = AgamaEngine(model, quick=True).potential.enclosed_mass(30.0)
    agama.setUnits(mass=1e10, length=2, velocity=10)
    try:
        units = agama.getUnits()
        assert AgamaEngine(model, quick=True).potential.enclosed_mass(30.0) == pytest.approx(plain, rel=1e-4)
        assert agama.getUnits() == units
    finally:
        agama.setUnits()


def test_only_flattening_biases_a_spherical_mass(solved, halo):
    round_, flat = (
        flattening_bias(halo("galpy", name), solved("galpy", name).potential, BALANCE_RADII)
        for name in ("halo_q1.0", "halo_q0.6")
    )
    assert np.all(np.abs(round_) < 0.002)
    assert (
        flat[0] < -0.002 and flat[-1] > 0.002
    )  # the plane's pull is the weaker in a cusp, and the stronger outside


def test_a_mock_keeps_its_truth_and_its_disc_stars(rng, tmp_path):
    galaxy = EquilibriumGalaxy("galaxy_disc_stars", quick=True)
    tracers = galaxy.sample(15_000, rng)
    drift = galaxy.drift(tracers.select(slice(20)))
    galaxy.to_mock(tracers, 15_000, drift).save(tmp_path / "mock.h5")
    mock = load_mock(tmp_path / "mock.h5")
    assert (mock.origin, len(mock.tracers), mock.details["disc_particles"]) == ("galpy", 17_000, 2000)
    assert mock.details["axis_ratio"] == pytest.approx(1, abs=0.05)  # the disc stars are left out of it
    assert mock.true_mass(33.0) == pytest.approx(galaxy.potential.enclosed_mass(33.0), rel=1e-3)


@pytest.mark.parametrize("count", [0, -5, 2.5])
def test_a_bad_count_is_refused(count, solved, rng):
    with pytest.raises(InputError, match="positive whole number"):
        solved("galpy", "halo_q0.6").sample(count, rng)
