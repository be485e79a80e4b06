"""Satellites, streams, shells and the LMC do what their names say."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from nimble_lib import InputError
from nimble_lib.core.units import G
from nimble_lib.mocks.accreted import lumpy_galaxy, smooth_galaxy, stream_galaxy
from nimble_lib.mocks.accreted.host import enclosed_mass
from nimble_lib.mocks.accreted.infall import EDGES, MIDDLES, TODAY, advance

rng = np.random.default_rng


@pytest.fixture(scope="module")
def galaxy():
    return lumpy_galaxy(rng(3))


@pytest.fixture(scope="module")
def stars(galaxy):
    return galaxy.labelled_particles(30_000, rng(0))


def test_origins_follow_the_shares(galaxy, stars):
    shares = [np.mean(stars[1] == each.name) for each in galaxy.populations]
    np.testing.assert_allclose(shares, galaxy.shares, atol=0.01)  # 3.5σ for the largest
    assert {name.split()[0] for name in stars[1]} == {"old", "debris", "satellite", "stream", "shell"}
    assert 0.1 < 1 - galaxy.shares[:2].sum() < 0.4


def test_lumps_are_denser_in_phase_space_than_the_smooth_halo(stars):
    particles, origin = stars
    points = np.hstack([particles.position, particles.velocity / 10])
    gap = KDTree(points).query(points, 2)[0][:, 1]
    outer = (particles.radius > 20) & (particles.radius < 100)
    typical = {
        kind: np.median(gap[outer & np.char.startswith(origin, kind)])
        for kind in ("satellite", "stream", "shell", "old")
    }
    assert typical["satellite"] < typical["stream"] < typical["old"] / 2
    assert typical["shell"] < typical["old"] / 2


def test_the_outer_halo_moves_north_as_the_disc_falls_towards_the_cloud(stars):
    particles, origin = stars
    drift = particles.velocity[np.isin(origin, ["old halo", "debris"]) & (particles.radius > 50)].mean(axis=0)
    assert 10 < drift[2] < 50 and abs(drift[0]) < 10


def test_kicks_follow_the_moving_cloud(galaxy, stars):
    infall, host = galaxy.infall, galaxy.host
    cloud = CubicSpline(np.append(-MIDDLES, 0), np.vstack([infall.track, TODAY[:3]]))
    far = stars[0].select(stars[0].radius > 60).select(slice(20))
    start = np.hstack([far.position, far.velocity])

    def rates(time, flat):
        position, velocity = np.split(flat.reshape(-1, 6), 2, axis=1)
        return np.hstack([velocity, host.acceleration(position) + infall.tide(position, cloud(time))]).ravel()

    exact = solve_ivp(rates, (-0.6, 0), start.ravel(), rtol=1e-6).y[:, -1].reshape(-1, 6)
    halfway = advance(host, infall, start, np.full(20, 0.6), 0.25)
    kicked, alone = advance(host, infall, halfway, np.full(20, 0.25)), host.follow(start, 0.6)
    miss, effect = (np.median(np.linalg.norm((w - exact)[:, 3:], axis=1)) for w in (kicked, alone))
    assert miss < 0.05 * effect and EDGES[0] > 0.6


def test_the_enclosed_mass_leaves_out_the_cloud(galaxy):
    extra = enclosed_mass(galaxy.acceleration, [10, 3000]) - galaxy.enclosed_mass([10, 3000])
    np.testing.assert_allclose(extra / galaxy.infall.mass, [0, 1], atol=0.02)
    assert 150 < np.sqrt(G * galaxy.enclosed_mass(20.0) / 20) < 270


def test_hosts_are_triaxial_and_tilted(galaxy):
    lengths, axes = np.linalg.eigh(galaxy.host.halo_shape)
    assert np.all(np.diff(lengths) > 0.01) and np.cos(np.radians(40)) < abs(axes[2, 2]) < 0.999


def test_a_catalogue_has_the_asked_share_in_streams():
    galaxy = stream_galaxy(rng(0), 0.15)
    catalogue, origin = galaxy.labelled_survey(600, rng(1), favour="debris")
    assert len(catalogue) == 600 and np.char.startswith(origin, "stream").sum() == 90
    assert galaxy.enclosed_mass(20.0) == smooth_galaxy(rng(0)).enclosed_mass(20.0)
    with pytest.raises(InputError, match="between 0 and 1"):
        stream_galaxy(rng(0), 15)
