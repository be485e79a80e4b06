from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from pygaia.errors.astrometric import proper_motion_uncertainty
from scipy.stats import norm

from nimble_lib.core.data import Particles
from nimble_lib.core.errors import InputError
from nimble_lib.core.frames import to_galactocentric, to_sky
from nimble_lib.mocks.observation import gaia_errors, load_catalogue, observe, save_catalogue
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.read import read_sample
from nimble_lib.tables.survey_file import read_survey, write_survey
from nimble_lib.tables.write import write_catalogue

COPIES = 20_000  # a standard deviation is then known to 0.5%, and a mean to 0.007 of it


def copies_at(distance):
    position = DESI.sun.position + distance * np.array([0.48, 0.36, 0.8])
    return Particles(np.tile(position, (COPIES, 1)), np.tile([50.0, -80, 120], (COPIES, 1)))


def equatorial(l, b, pml, pmb):
    unit = u.mas / u.yr
    return SkyCoord(l=l * u.deg, b=b * u.deg, pm_l_cosb=pml * unit, pm_b=pmb * unit, frame="galactic").icrs


def test_the_noise_is_what_the_errors_say(rng):
    stars = copies_at(40)
    _, _, distance, radial_velocity, pml, pmb = (column[0] for column in to_sky(stars, DESI.sun))
    seen = observe(stars, DESI, rng)
    assert len(seen) == COPIES
    noise = equatorial(seen.l, seen.b, seen.pml - pml, seen.pmb - pmb)
    in_ra, in_dec = proper_motion_uncertainty(seen.distance_modulus + 0.58, release="dr3")
    pulls = np.array(
        [
            (seen.distance_modulus - 5 * np.log10(distance * 100)) / 0.24,
            (seen.radial_velocity - radial_velocity) / 10,
            noise.pm_ra_cosdec.to_value("uas/yr") / in_ra,
            noise.pm_dec.to_value("uas/yr") / in_dec,
        ]
    )
    np.testing.assert_allclose(pulls.mean(axis=1), 0, atol=0.03)
    np.testing.assert_allclose(np.cov(pulls), np.eye(4), atol=0.04)
    along = (seen.pml - pml) / seen.pml_error
    across = (seen.pmb - pmb) / seen.pmb_error
    corr = seen.pml_pmb_corr.mean()
    np.testing.assert_allclose(np.cov(along, across), [[1, corr], [corr, 1]], atol=0.035)


def test_the_cut_is_on_the_scattered_magnitude(rng):
    beyond_the_limit = 10 ** ((20.7 + 0.24 - 0.58) / 5 - 2)
    seen = observe(copies_at(beyond_the_limit), DESI, rng)
    assert len(seen) / COPIES == pytest.approx(norm.cdf(-1), abs=0.01)  # 4σ


def test_releases_share_their_stars_and_the_selection_holds(stand_in):
    tracers, sun = stand_in.to_mock().seen_from(1)
    early, late = (
        observe(tracers, replace(DESI, sun=sun), np.random.default_rng(2), r) for r in ("dr3", "dr5")
    )
    np.testing.assert_array_equal(early.radial_velocity, late.radial_velocity)
    assert np.all(late.pml_error < early.pml_error / 3)
    assert np.abs(early.b).min() >= 30
    assert -35 <= equatorial(early.l, early.b, early.pml, early.pmb).dec.deg.min() < -34
    magnitude = early.distance_modulus + 0.58
    assert 16 <= magnitude.min() < 16.1 and 20.5 < magnitude.max() <= 20.7


@pytest.mark.parametrize("observer", [0, 1, 2])
def test_turning_to_a_sun_is_a_rotation(stand_in, observer):
    mock = stand_in.to_mock()
    own = mock.observers[[observer]]
    turned, sun = replace(mock, tracers=Particles(own[:, :3], own[:, 3:])).seen_from(observer)
    np.testing.assert_allclose(
        [*turned.position[0], *turned.velocity[0]], [*sun.position, *sun.velocity], atol=1e-9
    )
    np.testing.assert_allclose(
        mock.seen_from(observer)[0].spherical_velocity(), mock.tracers.spherical_velocity(), atol=1e-6
    )


def test_the_saved_survey_reads_back(stand_in, rng, tmp_path):
    tracers, sun = stand_in.to_mock().seen_from(2)
    seen = observe(tracers, replace(DESI, sun=sun), rng)
    write_survey(replace(DESI, sun=sun), tmp_path / "survey.toml")
    survey = read_survey(tmp_path / "survey.toml")
    write_catalogue(seen, tmp_path / "stars.ecsv", survey)
    back = to_galactocentric(read_sample(tmp_path / "stars.ecsv", survey=survey).sample, survey.sun)
    np.testing.assert_allclose(back.velocity, to_galactocentric(seen, sun).velocity, atol=1e-4)


def test_a_survey_that_sees_nothing_is_empty(rng):
    assert len(observe(copies_at(1).select(slice(5)), DESI, rng)) == 0


def test_refusals(rng):
    with pytest.raises(InputError, match="dr3, dr4, dr5"):
        gaia_errors(np.array([18.0]), "edr3")
    with pytest.raises(InputError, match="unknown beyond"):
        gaia_errors(np.array([21.5]), "dr3")
    with pytest.raises(InputError, match="absolute magnitude"):
        observe(copies_at(40), replace(DESI, scatter=None), rng)
    with pytest.raises(InputError, match="line-of-sight error"):
        observe(copies_at(40), DESI, rng, radial_velocity_error=-1)


@pytest.mark.parametrize("completeness", [None, ((16.0, 21.0), (1.0, 0.5))])
def test_a_catalogue_and_its_survey_come_back_from_their_file(stand_in, completeness, tmp_path, rng):
    tracers, sun = stand_in.to_mock().seen_from(1)
    survey = replace(DESI, sun=sun, magnitude_min=-np.inf, completeness=completeness)
    catalogue = observe(tracers, survey, rng)
    save_catalogue(catalogue, survey, tmp_path / "seen.h5")
    loaded, loaded_survey = load_catalogue(tmp_path / "seen.h5")
    assert loaded_survey == survey
    np.testing.assert_equal(vars(loaded), vars(catalogue))
