from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from nimble_lib import InputError, Result
from nimble_lib.core.baryons import CAUTUN_2020, Baryons, Disc
from nimble_lib.core.data import MassProfile, half_band
from nimble_lib.core.errors import import_galpy
from nimble_lib.core.host import HALO_FORMS, Host
from nimble_lib.core.mass_models import CRITICAL_DENSITY, NFW, Hernquist, PowerLaw, nfw_shape, radius_200
from nimble_lib.core.units import G
from nimble_lib.estimators.estimate import Estimate
from nimble_lib.results.derived import derive
from nimble_lib.results.halo_forms import contracted_mass
from nimble_lib.results.systematics import systematic_correlation
from nimble_lib.results.virial import AT_THE_SUN, GEV_PER_CM3

RADIUS = np.geomspace(3, 300, 120)
MILKY_WAY_BARYONS = (CAUTUN_2020.mass,)


def result_of(profile, baryons=None, halo=None, solar_radius=8.122, kind="sky"):
    settings = {"source": "a table", "stars": 1000, "method": "df", "kind": kind}
    settings |= {"host": Host.of(baryons, halo).record(), "sun": {"distance": solar_radius}}
    return Result(Estimate(profile, {"best_radius": 20.0}), settings)


def fit_nfw(profile, baryons=None, solar_radius=8.122):
    return result_of(profile, baryons, "nfw", solar_radius).halo


def with_systematic(profile, fraction):
    return replace(profile, systematic=fraction * np.median(profile.mass, axis=0))


def profile_of(masses, rng, error=0.02, constrained=(10, 100), radius=RADIUS):
    """Draws that scatter in amplitude and tilt: their covariance is singular, as a fit's nearly is."""
    shapes = np.array([np.ones(len(radius)), np.log(radius / 30)])
    mass = sum(mass(radius) for mass in masses) * np.exp(error * rng.standard_normal((1000, 2)) @ shapes)
    return MassProfile(radius, mass, np.zeros_like(mass), constrained)


@pytest.mark.parametrize(("mass", "concentration"), [(1e12, 10), (0.6e12, 16), (2e12, 6)])
def test_an_nfw_halo_is_recovered(rng, mass, concentration):
    fit = fit_nfw(profile_of((NFW(mass, concentration), *MILKY_WAY_BARYONS), rng, error=0.005))
    # The prior pulls a concentration 0.8σ from its centre by about 1%.
    assert np.median(fit.draws["m200_dark"]) == pytest.approx(mass, rel=0.02)
    assert np.median(fit.draws["concentration"]) == pytest.approx(concentration, rel=0.02)
    assert "extrapolation" in str(fit)
    assert "poor" not in str(fit)


def test_the_total_mass_includes_the_baryons_and_has_200_times_the_critical_density(rng):
    fit = fit_nfw(profile_of((NFW(1e12, 10), *MILKY_WAY_BARYONS), rng))
    assert fit.draws["m200"] / (4 / 3 * np.pi * fit.draws["r200"] ** 3) == pytest.approx(
        200 * CRITICAL_DENSITY
    )
    halo = NFW(fit.draws["m200_dark"], fit.draws["concentration"])(fit.draws["r200"])
    assert fit.draws["m200"] - halo == pytest.approx(6.25e10, rel=0.01)


def test_a_halo_without_baryons(rng):
    fit = fit_nfw(profile_of((NFW(1.8e12, 16),), rng, error=0.005), baryons="none")
    assert np.median(fit.draws["m200"]) == pytest.approx(1.8e12, rel=0.02)


def test_wider_draws_give_a_wider_mass(rng):
    galaxy = (NFW(1e12, 10), *MILKY_WAY_BARYONS)
    narrow, wide = (
        np.log(fit_nfw(profile_of(galaxy, rng, error)).draws["m200"]).std() for error in (0.02, 0.06)
    )
    assert 2.3 < wide / narrow < 3.3  # three times, less what the prior takes


def test_a_short_noisy_profile_leaves_the_concentration_as_uncertain_as_the_prior(rng):
    fit = fit_nfw(profile_of((NFW(1e12, 10), *MILKY_WAY_BARYONS), rng, error=0.3, constrained=(20, 32)))
    assert 0.3 < np.log(fit.draws["concentration"]).std() < 0.7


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
    assert np.isnan(fit.draws["m200"]).all() and np.isfinite(fit.draws["vcirc_sun"]).all()


def test_the_dark_matter_at_the_sun_and_the_baryons_share_of_its_error(rng):
    halo = NFW(1e12, 10)
    profile = profile_of((halo, *MILKY_WAY_BARYONS), rng, error=0.005)
    fit = fit_nfw(profile)
    shell = np.array([8.112, 8.132])
    density = np.diff(halo(shell))[0] / np.diff(4 / 3 * np.pi * shell**3)[0] / 1e9 * GEV_PER_CM3
    assert np.median(fit.draws["dark_density_sun"]) == pytest.approx(density, rel=0.02)
    refits = []
    for scale in (0.8, 1.2):
        bulges = tuple(replace(part, mass=scale * part.mass) for part in CAUTUN_2020.bulges)
        discs = tuple(replace(part, mass=scale * part.mass) for part in CAUTUN_2020.discs)
        refits.append(fit_nfw(profile, Baryons("scaled", bulges, discs)))
    change = np.ptp([np.median(refit.draws["dark_density_sun"]) for refit in refits]) / 2
    assert fit.from_baryons["dark_density_sun"] == pytest.approx(change, rel=0.05)


def test_the_systematic_error_of_m200_is_the_scatter_of_profiles_that_have_it(rng):
    profile = profile_of((NFW(1e12, 10), *MILKY_WAY_BARYONS), rng, error=0.005)
    known = with_systematic(profile, 0.05)
    fit = fit_nfw(known)
    errors = rng.multivariate_normal(0 * RADIUS, 0.05**2 * systematic_correlation(RADIUS), 60, method="eigh")
    masses = [
        np.median(fit_nfw(replace(known, mass=profile.mass[:100] * np.exp(e))).draws["m200"]) for e in errors
    ]
    expected = np.linalg.norm([np.std(masses), fit.from_baryons["m200"], fit.from_forms["m200"]])
    assert fit.systematic["m200"] == pytest.approx(expected, rel=0.25)  # 60 draws give 9%
    assert "systematic" in str(fit) and "systematic" not in str(fit_nfw(profile))


def test_the_escape_speed_of_an_nfw_halo_with_a_disc_is_the_closed_form(rng):
    halo = NFW(1e12, 10)
    fit = fit_nfw(profile_of((halo,), rng, error=0.002), baryons="none", solar_radius=8.0)
    scale = radius_200(1e12) / 10
    ends = np.array([8.0, 20 * scale])
    potential = -G * 1e12 / nfw_shape(10) * np.log1p(ends / scale) / ends
    assert np.median(fit.draws["escape_speed_sun"]) == pytest.approx(np.sqrt(2 * np.ptp(potential)), rel=2e-3)
    assert np.median(fit.draws["vcirc_sun"]) == pytest.approx(np.sqrt(G * halo(8.0) / 8), rel=2e-3)
    assert "2 R200, which is 42" in " ".join(fit.notes())

    disc = Disc(5e10, 3.0, 0.3)
    fit = fit_nfw(profile_of((halo, disc), rng, error=0.002), Baryons("a disc", discs=(disc,)), 8.0)
    ends[1] = 2 * np.median(fit.draws["r200"])
    potential = -G * 1e12 / nfw_shape(10) * np.log1p(ends / scale) / ends
    of_disc = quad(lambda r: (G * disc(r) / r + disc.plane_excess(r)) / r, *ends)[0]
    expected = np.sqrt(2 * (np.ptp(potential) + of_disc))
    assert np.median(fit.draws["escape_speed_sun"]) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(("inner", "beyond"), [(6, False), (10, True)])
def test_what_is_extrapolated_is_marked(rng, inner, beyond):
    fit = fit_nfw(profile_of((NFW(1e12, 10), *MILKY_WAY_BARYONS), rng, constrained=(inner, 100)))
    assert [fit.extrapolated(name) for name in ("m200", "escape_speed_sun", "vcirc_sun")] == [
        True,
        True,
        beyond,
    ]


def test_the_intervals_of_the_escape_speed_and_the_local_density_cover(rng):
    """Halos drawn from the prior, each seen once through the errors that its draws describe."""
    ends = np.array([8.0, 0])
    covered = []
    for _ in range(100):
        mass = 1e12 * np.exp(0.3 * rng.normal())
        concentration = 10 * np.exp(0.4 * rng.normal())
        seen = profile_of((NFW(mass, concentration),), rng, error=0.1).mass[0]
        draws = fit_nfw(profile_of((lambda _, seen=seen: seen,), rng, error=0.1), "none", 8.0).draws
        scale = radius_200(mass) / concentration
        amplitude = mass / nfw_shape(concentration)
        ends[1] = 2 * radius_200(mass)
        truth = {
            "escape_speed_sun": np.sqrt(2 * G * amplitude * np.ptp(np.log1p(ends / scale) / ends)),
            "dark_density_sun": amplitude / (4e9 * np.pi * 8 * (8 + scale) ** 2) * GEV_PER_CM3,
        }
        covered.append([0.16 < np.mean(draws[name] < value) < 0.84 for name, value in truth.items()])
    assert np.mean(covered, axis=0) == pytest.approx(0.68, abs=0.14)  # 3σ of 100 trials


def galpys_halo(form):
    """A dark halo that galpy makes: M(<r) in Msun, for r in kpc. Its own units have G = 1."""
    galpy = import_galpy("galpy.potential", "This test")
    scale = float(radius_200(0.9e12)) / 9
    if form == "einasto":
        halo = galpy.EinastoPotential(h=scale / (2 / 0.17) ** (1 / 0.17), n=1 / 0.17)
    else:
        halo = galpy.NFWPotential(a=scale)
    halo *= 0.9e12 / halo.mass(9 * scale)
    if form == "contracted":
        baryons = galpy.interpSphericalPotential(
            rforce=lambda r: -CAUTUN_2020.mass(r) / r**2, rgrid=np.geomspace(0.1, 1000, 300), Phi0=0
        )
        halo = galpy.AdiabaticContractionWrapperPotential(
            pot=halo, baryonpot=baryons, method="cautun", f_bar=0.157, rmin=1.0, rmax=500.0
        )
    return lambda radius: np.array([-halo.rforce(r, 0) * r**2 for r in np.atleast_1d(radius)])


def test_the_contraction_is_galpys():
    ours = contracted_mass(NFW(0.9e12, 9)(RADIUS), CAUTUN_2020.mass(RADIUS))
    assert ours == pytest.approx(galpys_halo("contracted")(RADIUS), rel=0.002)


@pytest.mark.parametrize("form", HALO_FORMS)
def test_each_form_recovers_a_halo_of_its_own_kind(rng, form):
    dark = galpys_halo(form)
    profile = profile_of((dark, CAUTUN_2020.mass), rng, error=0.005, constrained=(6, 60))
    halo = result_of(with_systematic(profile, 0.01), halo=form).halo
    mass = dark(RADIUS) + CAUTUN_2020.mass(RADIUS)
    truth = np.interp(0, RADIUS - radius_200(mass), mass)
    shell = np.array([8.0, 8.244])
    density = np.diff(dark(shell))[0] / np.diff(4e9 / 3 * np.pi * shell**3)[0] * GEV_PER_CM3
    medians = {name: np.median(draws) for name, draws in halo.draws.items()}
    assert medians["m200"] == medians[f"m200_{form}"] == pytest.approx(truth, rel=0.02)
    assert medians["concentration"] == pytest.approx(9, rel=0.04)
    assert medians["dark_density_sun"] == pytest.approx(density, rel=0.03)
    offsets = [np.log(medians[f"m200_{other}"] / medians["m200"]) for other in HALO_FORMS if other != form]
    spread = truth * np.sqrt(np.mean(np.square(offsets)))
    assert halo.systematic["m200"] > halo.from_forms["m200"] == pytest.approx(spread, rel=0.05)


def test_nothing_is_quoted_at_the_sun_for_particles(rng):
    result = result_of(profile_of((NFW(1e12, 10), *MILKY_WAY_BARYONS), rng), kind="particles")
    assert "m200" in result.halo.quoted and not set(AT_THE_SUN) & set(result.halo.quoted)
    assert "at the Sun" not in repr(result) and "--baryons none" in repr(result)


@pytest.mark.parametrize(("outer_excess", "codes"), [(0.0, []), (0.3, ["m200_differs"])])
def test_m200_agrees_with_a_profile_that_reaches_r200_or_a_warning_says_why(rng, outer_excess, codes):
    def galaxy(radius):
        excess = 1 + outer_excess / (1 + (120 / radius) ** 4)
        return (NFW(1e12, 10)(radius) + CAUTUN_2020.mass(radius)) * excess

    profile = profile_of((galaxy,), rng, constrained=(6, 290))
    result = derive(result_of(with_systematic(profile, 0.01 + 0.1 * RADIUS / 250)))
    assert [finding.code for finding in result.findings] == codes
    own, _ = result.halo.own_m200
    assert galaxy(radius_200(own)) == pytest.approx(own, rel=0.01)
    assert "The profile itself reaches R200" in repr(result)


def test_total_draws_have_the_quoted_errors_and_their_correlation(rng):
    profile = profile_of((NFW(1e12, 10), *MILKY_WAY_BARYONS), rng)
    result = result_of(with_systematic(replace(profile, beta=profile.beta + np.log(RADIUS) / 10), 0.08))
    statistical = result.draws([15, 30])
    total = result.draws([15, 30], total=True)
    added = np.log((total["mass"] / statistical["mass"]).value)
    # 500 opposite pairs give a width to 3%.
    assert added.std(axis=0) == pytest.approx(0.08, rel=0.1)
    assert np.corrcoef(added.T) == pytest.approx(systematic_correlation([15, 30]), abs=0.08)
    for name in ("m200", "m200_contracted", "vcirc_sun", "dark_density_sun"):
        quoted = np.hypot(half_band(statistical[name].value), result.halo.systematic[name])
        assert half_band(total[name].value) == pytest.approx(quoted, rel=0.12)
    outermost = result.draws(100, total=True)["mass"]
    assert np.corrcoef(total["m200"].value, outermost.value)[0, 1] > 0.7
    assert np.array_equal(result.draws(30, total=True)["mass"], total["mass"][:, 1])
    assert np.asarray(total["beta"][0]) == pytest.approx(np.log([15, 30]) / 10)
    with pytest.raises(InputError, match="no systematic error"):
        result_of(profile).draws(total=True)


def test_m200_is_not_taken_from_a_halos_very_centre(rng):
    profile = profile_of((NFW(1e12, 10),), rng, constrained=(0.5, 4), radius=np.geomspace(0.4, 5, 30))
    assert "of the way to R200" in fit_nfw(profile, "none").failure
