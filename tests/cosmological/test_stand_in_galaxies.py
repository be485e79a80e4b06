from dataclasses import replace

import numpy as np
import pytest

from nimble_lib.core.errors import InputError
from nimble_lib.core.units import G
from nimble_lib.mocks.cosmological.folder import STAND_INS
from nimble_lib.mocks.cosmological.galaxy import describe_origin
from nimble_lib.mocks.cosmological.stand_ins import HISTORIES, make_stand_in
from nimble_lib.mocks.mock import load_mock


@pytest.mark.parametrize("name", STAND_INS)
def test_each_stand_in_orbits_in_its_true_mass(name, rng):
    mock = make_stand_in(name, 3000, rng).to_mock()
    assert (mock.name, mock.origin) == (name, "stand-in")
    assert "stand-in" in describe_origin([mock])
    assert len(mock.tracers) == pytest.approx(3000, rel=0.06)  # binomial scatter is 1.5%
    assert mock.tracers.radius.max() > 200
    stars = mock.tracers.select(mock.tracers.radius > 5)
    virial = np.sum(stars.velocity**2) / np.sum(G * mock.true_mass(stars.radius) / stars.radius)
    inner = mock.tracers.select(mock.tracers.radius > 0.5)
    whole = np.sum(inner.velocity**2) / np.sum(G * mock.true_mass(inner.radius) / inner.radius)
    assert whole == pytest.approx(1, abs=0.08)  # 1.5% of noise, and a few % from the flattening
    assert virial < whole  # leaving out the pericentres leaves out the fastest stars


@pytest.mark.parametrize("name", STAND_INS)
def test_no_host_has_a_negative_density(name):
    r, angle = (
        grid.ravel() for grid in np.meshgrid(np.geomspace(0.5, 500, 30), np.linspace(0, np.pi / 2, 7))
    )
    position = r[:, None] * np.column_stack([np.sin(angle), 0 * r, np.cos(angle)])
    pull = HISTORIES[name].host.acceleration
    step = 1e-4 * r[:, None]
    divergence = sum((pull(position + step * e) - pull(position - step * e)) @ e for e in np.eye(3))
    assert np.all(divergence < 0)


def test_the_cuts_remove_the_disc(stand_in):
    def in_disc(stars):
        return np.mean((np.abs(stars.position[:, 2]) < 1) & (stars.spherical_velocity()[2] < -150))

    tracers = stand_in.to_mock().tracers
    assert in_disc(stand_in.stars.particles) > 0.2
    assert in_disc(tracers) < 0.04
    assert len(stand_in.to_mock(min_age=0).tracers) > len(tracers)


def test_the_stream_turns_with_the_disc_and_the_suns(stand_in):
    tracers = stand_in.to_mock().tracers
    outer = tracers.spherical_velocity()[2][(tracers.radius > 50) & (tracers.radius < 100)]
    assert outer.mean() < -5 * outer.std() / np.sqrt(len(outer))
    position = stand_in.observers[:, :3]
    velocity = stand_in.observers[:, 3:]
    assert np.all(np.cross(position, velocity)[:, 2] < 0)
    np.testing.assert_allclose(position @ position.T, 8.2**2 * (1.5 * np.eye(3) - 0.5), atol=1e-9)


def test_one_seed_gives_one_galaxy_and_one_history():
    first, again, larger = (make_stand_in("quiet", n, np.random.default_rng(1)) for n in (100, 100, 200))
    np.testing.assert_array_equal(first.stars.position, again.stars.position)
    assert first.details["late_fraction"] == larger.details["late_fraction"]


def test_a_saved_mock_can_move_its_cut(stand_in, tmp_path):
    stand_in.to_mock().save(tmp_path / "mock.h5")
    mock = load_mock(tmp_path / "mock.h5")
    stars = stand_in.stars
    for cut in (-1.0, -1.5, -2.0):
        wanted = (stars.age > 8) & (stars.metallicity < cut) & (stars.particles.radius < 500)
        np.testing.assert_array_equal(mock.tracers_below(cut).velocity, stars.velocity[wanted])
    with pytest.raises(InputError, match="incomplete"):
        mock.tracers_below(-0.5)
    with pytest.raises(InputError, match="no metallicities"):
        replace(mock, arrays={}).tracers_below(-1.5)


def test_escape_speed_of_a_hernquist_sphere(stand_in):
    mock = stand_in.to_mock()
    r = np.array([2.0, 20, 200])
    mock = replace(mock, enclosed_mass=1e12 * (mock.radius / (mock.radius + 5)) ** 2)
    outside = 1e12 * 5 / 505**2  # the part of −Φ/G that comes from beyond the mock's edge
    np.testing.assert_allclose(mock.escape_speed(r) ** 2, 2 * G * (1e12 / (r + 5) - outside), rtol=1e-3)


def test_refusals(stand_in, rng):
    with pytest.raises(InputError, match="quiet, lumpy, stream"):
        make_stand_in("m12i", 100, rng)
    with pytest.raises(InputError, match="positive"):
        make_stand_in("quiet", 0, rng)
    with pytest.raises(InputError, match="no star with"):
        stand_in.to_mock(min_age=14)
