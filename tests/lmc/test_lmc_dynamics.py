"""The LMC's orbit, the rewinding and the weights, against galpy and closed forms."""

import numpy as np
import pytest

from nimble_lib.core.errors import import_galpy
from nimble_lib.core.units import G
from nimble_lib.lmc.equilibrium import Equilibrium
from nimble_lib.lmc.orbit import RADII, Cloud, Encounter, Sphere
from nimble_lib.lmc.rewinding import Integrals, rewind
from nimble_lib.lmc.weights import RATIO_ERROR, normalised_by_radius, undoing_weight

HERNQUIST = Sphere(1e12 * (RADII / (RADII + 25)) ** 2)
EMPTY = Sphere(np.full(len(RADII), 1e-6))


def test_the_lmc_is_where_it_is_measured_to_be():
    position, velocity = Cloud(1.5e11).today()
    assert position == pytest.approx([-1, -41, -28], abs=1.5)  # Kallivayalil et al. (2013), with their errors
    assert velocity == pytest.approx([-57, -226, 221], abs=19)


def test_without_friction_the_two_galaxies_keep_their_energy():
    cloud = Cloud(1.5e11, friction=0.0)
    step, track = Encounter(HERNQUIST, cloud).track
    radius = np.linalg.norm(track, axis=1)
    speed = np.linalg.norm(np.gradient(track, step, axis=0), axis=1)
    potential = HERNQUIST.potential(radius) + cloud.body.potential(radius)
    assert np.ptp((potential + speed**2 / 2)[1:-1]) < 0.01 * np.ptp(potential)


def test_friction_means_that_the_lmc_came_from_farther_away():
    free, slowed = (Encounter(HERNQUIST, Cloud(1.5e11, friction=each)).track[1][-1] for each in (0.0, 1.0))
    assert np.linalg.norm(slowed) > 1.1 * np.linalg.norm(free)


def test_the_track_ends_at_the_last_apocentre_of_a_short_orbit():
    step, track = Encounter(Sphere(3 * HERNQUIST.mass), Cloud(1e11)).track
    radius = np.linalg.norm(track, axis=1)
    assert step * len(track) < 1 and radius[-1] == pytest.approx(radius.max(), rel=1e-3)


@pytest.mark.filterwarnings("ignore:Using C implementation")
def test_rewinding_agrees_with_galpy():
    """galpy follows the same stars past a moving Plummer sphere, in its natural units of 1 kpc and 1 km/s."""
    potential = import_galpy("galpy.potential", "This test")
    orbit = import_galpy("galpy.orbit", "This test")
    times = np.linspace(0, -1, 201)

    def followed(position, velocity, forces):
        x, y, z = position.T
        vx, vy, vz = velocity.T
        radius = np.hypot(x, y)
        polar = [radius, (x * vx + y * vy) / radius, (x * vy - y * vx) / radius, z, vz, np.arctan2(y, x)]
        orbits = orbit.Orbit(np.transpose(polar))
        orbits.integrate(times, forces, method="dop853_c", progressbar=False, numcores=1)
        return orbits

    def cartesian(orbits, time):
        return (
            np.transpose([getattr(orbits, prefix + axis)(time) for axis in "xyz"]) for prefix in ("", "v")
        )

    host = potential.HernquistPotential(amp=2 * G * 1e12, a=25.0)
    cloud_orbit = followed(*Cloud(1e11).today(), host)
    track, _ = cartesian(cloud_orbit, times)
    moving = potential.MovingObjectPotential(cloud_orbit, potential.PlummerPotential(amp=G * 1e11, b=12.0))
    position = np.array([[30.0, 5, -10], [-10, -60, -20], [5, 20, 80], [12, 0, 9], [0, -45, -40]])
    velocity = np.array([[40.0, 150, 20], [90, 10, -60], [-30, 70, -90], [-60, 120, 90], [150, -20, 30]])
    expected = Integrals.of(HERNQUIST, *cartesian(followed(position, velocity, host + moving), -1))

    cloud = Sphere(1e11 * RADII**3 / (RADII**2 + 12**2) ** 1.5)
    found = rewind(HERNQUIST, cloud, track, 0 * track, 1 / 200, position, velocity)
    today = Integrals.of(HERNQUIST, position, velocity)
    for ours, theirs, now in zip(found, expected, today, strict=True):
        assert ours - now == pytest.approx(theirs - now, rel=0.03, abs=0.01 * np.abs(theirs - now).max())


def test_the_weights_undo_a_uniform_acceleration(rng):
    """A Maxwellian that was boosted by u needs the weights exp((u² − 2 u·v) / 2σ²)."""
    sigma = 100.0
    boost = np.array([10.0, -20, 30])
    velocity = boost + sigma * rng.standard_normal((20_000, 3))
    position = rng.uniform(20, 50, velocity.shape)
    far_away = np.full((41, 3), 1000.0)
    before = rewind(EMPTY, EMPTY, far_away, np.tile(-boost, (41, 1)), 1 / 40, position, velocity)
    energy = np.array([-1.0, 1e6])
    maxwellian = Equilibrium(EMPTY, energy, -energy / sigma**2, np.zeros(2))
    log_ratio = maxwellian(before) - maxwellian(Integrals.of(EMPTY, position, velocity))
    exact = np.exp((boost @ boost - 2 * velocity @ boost) / (2 * sigma**2))
    assert np.exp(-log_ratio) == pytest.approx(exact, rel=1e-6)
    # The sample's own mean is uncertain by 0.8 km/s, and the regularisation leaves 3% of the boost.
    assert np.average(velocity, axis=0, weights=undoing_weight(log_ratio)) == pytest.approx(
        np.zeros(3), abs=3
    )


def test_a_weight_is_bounded_and_spares_stars_that_are_not_of_the_halo():
    log_ratio = np.linspace(-1000, 1000, 20_001)
    weight = undoing_weight(log_ratio)
    assert weight.min() > 0 and weight.max() == pytest.approx(0.5 / RATIO_ERROR, rel=0.02)
    assert weight[0] < 1e-6 and undoing_weight(np.zeros(1)) == pytest.approx(1)
    assert np.all(undoing_weight(log_ratio, in_halo=0.0) == 1)


def test_weights_sum_to_the_effective_number_at_each_radius(rng):
    weight = normalised_by_radius(rng.lognormal(0, np.linspace(0.05, 0.6, 6000)) * np.linspace(1, 3, 6000))
    for part in np.split(weight, 4):
        assert part.sum() == pytest.approx(part @ part, rel=0.03)


FLAT = Sphere(200.0**2 * RADII / G)
MATCHED = np.geomspace(15, 100, 12)


def test_the_equilibrium_of_a_constant_isotropic_dispersion_is_isothermal():
    halo = Equilibrium.matching(FLAT, MATCHED, np.full(12, 120.0), np.full(12, 120.0))
    orbits = Integrals(FLAT.potential(np.array(40.0)) + np.array([15_000.0, 25_000]), np.array([4000.0, 900]))
    assert np.diff(halo(orbits))[0] == pytest.approx(-10_000 / 120**2, rel=0.03)


def test_the_equilibrium_has_the_dispersions_that_it_was_given():
    sigma_r = 150 * (MATCHED / 15) ** -0.2
    halo = Equilibrium.matching(FLAT, MATCHED, sigma_r, 0.6 * sigma_r)
    radial, across = np.meshgrid(*2 * [np.arange(1.0, 700, 2)])
    orbits = Integrals(FLAT.potential(MATCHED[6]) + (radial**2 + across**2) / 2, MATCHED[6] * across)
    squares = [np.average(each**2, weights=across * np.exp(halo(orbits))) for each in (radial, across)]
    assert np.sqrt(np.divide(squares, [1, 2])) == pytest.approx(sigma_r[6] * np.array([1, 0.6]), rel=0.03)
