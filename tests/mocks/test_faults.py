"""The faults that are planted in a mock catalogue are the ones that its truth states."""

import numpy as np
import pytest

from nimble_lib.core.frames import Sun, to_galactocentric
from nimble_lib.mocks.accreted import smooth_galaxy
from nimble_lib.mocks.accreted.faults import miscalibrate, with_disc, with_stragglers


@pytest.fixture(scope="module")
def stars():
    rng = np.random.default_rng(0)
    return smooth_galaxy(rng, wide=True).survey(2000, rng, "bhb")


def test_the_true_calibration_undoes_the_faults(stars, rng):
    faulty, truth = miscalibrate(stars, rng)
    assert faulty.distance * truth["distance_scale"] == pytest.approx(stars.distance)
    assert faulty.pml_error * truth["pm_error_scale"] == pytest.approx(stars.pml_error)
    sun = Sun(velocity=tuple(truth[f"sun_{axis}"] for axis in "uvw"))
    faulty.distance_modulus[:] = stars.distance_modulus
    change = to_galactocentric(faulty, sun).velocity - to_galactocentric(stars, Sun()).velocity
    motion = 4.74047 * stars.distance * np.hypot(truth["pmra_zero_point"], truth["pmdec_zero_point"])
    assert np.linalg.norm(change, axis=1) == pytest.approx(np.hypot(truth["vlos_zero_point"], motion), 1e-4)


def test_disc_stars_lie_near_the_plane_and_rotate_with_the_sun(stars, rng):
    faulty = with_disc(stars, 0.1, rng)
    disc, seen = faulty.pml != stars.pml, to_galactocentric(faulty, Sun())
    (x, y, z), (u, v, _) = seen.position.T, seen.velocity.T
    assert disc.sum() == 200 and np.abs(z[disc]).mean() < np.abs(z).mean() / 2
    assert 140 < np.mean(((y * u - x * v) / np.hypot(x, y))[disc]) < 210


def test_stragglers_are_too_far_and_their_errors_do_not_give_them_away(stars, rng):
    faulty = with_stragglers(stars, 0.1, rng)
    moved = faulty.distance_modulus != stars.distance_modulus
    assert moved.sum() == 200 and 2.1 < np.median((faulty.distance / stars.distance)[moved]) < 3
    alike = np.abs(faulty.distance - 35) < 5
    assert np.median(faulty.pml_error[alike & moved]) == pytest.approx(
        np.median(faulty.pml_error[alike & ~moved]), rel=0.2
    )


def test_the_wider_family_has_rising_and_falling_curves():
    masses = [smooth_galaxy(np.random.default_rng(i), wide=True).enclosed_mass([24, 26]) for i in range(30)]
    slopes = (np.diff(np.log(masses)).ravel() / np.log(26 / 24) - 1) / 2
    assert -0.28 < slopes.min() < -0.18 and 0.04 < slopes.max() < 0.12
