from dataclasses import replace

import numpy as np
import pytest

from nimble_lib.core.data import MassProfile
from nimble_lib.core.mass_models import CRITICAL_DENSITY, NFW, Hernquist, PowerLaw
from nimble_lib.results.systematics import systematic_correlation
from nimble_lib.results.virial import MILKY_WAY_BARYONS, fit_nfw

RADIUS = np.geomspace(3, 200, 120)


def profile_of(masses, rng, error=0.02, constrained=(10, 100), radius=RADIUS):
    """Draws that scatter in amplitude and tilt: their covariance is singular, as a fit's nearly is."""
    shapes = np.array([np.ones(len(radius)), np.log(radius / 30)])
    mass = sum(mass(radius) for mass in masses) * np.exp(error * rng.standard_normal((1000, 2)) @ shapes)
    return MassProfile(radius, mass, np.zeros_like(mass), constrained)


@pytest.mark.parametrize(("mass", "concentration"), [(1e12, 10), (0.6e12, 16), (2e12, 6)])
def test_an_nfw_halo_is_recovered(rng, mass, concentration):
    fit = fit_nfw(profile_of((NFW(mass, concentration), *MILKY_WAY_BARYONS), rng, error=0.005))
    # The prior pulls a concentration 0.8σ from its centre by about 1%.
    assert np.median(fit.halo_mass_200) == pytest.approx(mass, rel=0.02)
    assert np.median(fit.concentration) == pytest.approx(concentration, rel=0.02)
    assert "extrapolation" in str(fit)
    assert "poor" not in str(fit)


def test_the_total_mass_includes_the_baryons_and_has_200_times_the_critical_density(rng):
    fit = fit_nfw(profile_of((NFW(1e12, 10), *MILKY_WAY_BARYONS), rng))
    assert fit.mass_200 / (4 / 3 * np.pi * fit.radius_200**3) == pytest.approx(200 * CRITICAL_DENSITY)
    halo = NFW(fit.halo_mass_200, fit.concentration)(fit.radius_200)
    assert fit.mass_200 - halo == pytest.approx(6.25e10, rel=0.01)


def test_a_halo_without_baryons(rng):
    fit = fit_nfw(profile_of((NFW(1.8e12, 16),), rng, error=0.005), baryons=())
    assert np.median(fit.mass_200) == pytest.approx(1.8e12, rel=0.02)


def test_wider_draws_give_a_wider_mass(rng):
    galaxy = (NFW(1e12, 10), *MILKY_WAY_BARYONS)
    narrow, wide = (np.log(fit_nfw(profile_of(galaxy, rng, error)).mass_200).std() for error in (0.02, 0.06))
    assert 2.3 < wide / narrow < 3.3  # three times, less what the prior takes


def test_a_short_noisy_profile_leaves_the_concentration_as_uncertain_as_the_prior(rng):
    fit = fit_nfw(profile_of((NFW(1e12, 10), *MILKY_WAY_BARYONS), rng, error=0.3, constrained=(20, 32)))
    assert 0.3 < np.log(fit.concentration).std() < 0.7


def test_a_profile_unlike_nfw_is_called_a_poor_fit(rng):
    assert "poor fit" in str(fit_nfw(profile_of((PowerLaw(200, -1.5),), rng, error=0.002)))


@pytest.mark.parametrize("constrained", [(0.2, 2), (3, 30)])
def test_a_dwarf_galaxy_has_no_milky_way_fit(rng, constrained):
    radius = np.geomspace(0.1, 40, 80)
    assert fit_nfw(profile_of((Hernquist(1e10, 3),), rng, constrained=constrained, radius=radius)) is None


@pytest.mark.parametrize("galaxy", [(PowerLaw(200, -1.9),), (Hernquist(3e11, 0.5), *MILKY_WAY_BARYONS)])
def test_a_failed_fit_withholds_its_mass(rng, galaxy):
    fit = fit_nfw(profile_of(galaxy, rng))
    assert fit.failure and str(fit).startswith("M200 is withheld") and "1e12" not in str(fit)


def test_the_dark_matter_at_the_sun_and_the_baryons_share_of_its_error(rng):
    halo = NFW(1e12, 10)
    profile = profile_of((halo, *MILKY_WAY_BARYONS), rng, error=0.005)
    fit, shell = fit_nfw(profile), np.array([8.112, 8.132])
    density = np.diff(halo(shell))[0] / np.diff(4 / 3 * np.pi * shell**3)[0] / 1e9
    assert np.median(fit.local_density) == pytest.approx(density, rel=0.02)
    refits = [
        fit_nfw(profile, tuple(replace(part, mass=scale * part.mass) for part in MILKY_WAY_BARYONS))
        for scale in (0.8, 1.2)
    ]
    change = np.ptp([np.median(refit.local_density) for refit in refits]) / 2
    assert fit.from_baryons["local_density"] == pytest.approx(change, rel=0.05)


def test_the_systematic_error_of_m200_is_the_scatter_of_profiles_that_have_it(rng):
    profile = profile_of((NFW(1e12, 10), *MILKY_WAY_BARYONS), rng, error=0.005)
    fit = fit_nfw(known := replace(profile, systematic=0.05 * np.median(profile.mass, axis=0)))
    errors = rng.multivariate_normal(0 * RADIUS, 0.05**2 * systematic_correlation(RADIUS), 60, method="eigh")
    masses = [
        np.median(fit_nfw(replace(known, mass=profile.mass[:100] * np.exp(e))).mass_200) for e in errors
    ]
    expected = np.hypot(np.std(masses), fit.from_baryons["mass_200"])
    assert fit.systematic["mass_200"] == pytest.approx(expected, rel=0.25)  # 60 draws give 9%
    assert "systematic" in str(fit) and "systematic" not in str(fit_nfw(profile))
