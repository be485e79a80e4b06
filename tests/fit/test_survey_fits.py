"""Sky catalogues of a known halo. With 12,000 stars the noise is 2 to 3%, so 10% is over three times it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import nimble_lib
from nimble_lib import InputError
from nimble_lib.core.frames import direction, to_galactocentric, to_sky
from nimble_lib.core.splines import SplineBasis
from nimble_lib.estimators.jeans import deconvolution, sampler
from nimble_lib.estimators.jeans.halo_model import where_stars_decide
from nimble_lib.estimators.priors import Prior
from nimble_lib.mocks import spherical_perturbations as perturb
from nimble_lib.mocks.spherical import survey_mock
from nimble_lib.mocks.spherical_df import random_mixed_halo
from nimble_lib.survey.selection import DESI, Survey
from nimble_lib.tables.write import catalogue_columns

fit = partial(nimble_lib.fit, cross_check=False)  # only the fixture `clean` also runs "df"


@pytest.fixture
def no_chain(monkeypatch):
    """The Gaussian that serves very large samples, for tests that are not about the chain."""
    monkeypatch.setattr(deconvolution, "MOST_SAMPLED", 0)


def says(result, text):
    return any(text in warning for warning in result.warnings)


def without(stars, kind, rows):
    names = {
        "spectra": "radial_velocity radial_velocity_error",
        "motions": "pml pmb pml_error pmb_error pml_pmb_corr",
    }
    return replace(
        stars, **{name: np.where(rows, np.nan, getattr(stars, name)) for name in names[kind].split()}
    )


def degrees_from(motion, towards):
    found = direction(np.array(motion["l"]), np.array(motion["b"]))
    return np.degrees(np.arccos(found @ direction(*np.array(towards))))


def test_a_clean_survey_by_both_methods(stars, clean, error):
    for result in (clean, fit(stars, survey="desi", method="paper")):
        assert error(result) < 0.1 and result.warnings == ()
        assert result.diagnostics["effective_samples"] >= 1000
    assert np.all(np.diff(clean.profile.mass) > 0)


def test_the_gaussian_for_large_samples_agrees_with_the_chain(stars, clean, monkeypatch):
    monkeypatch.setattr(deconvolution, "MOST_SAMPLED", len(stars) - 1)
    result, radius = fit(stars, survey="desi"), [15, 30, 60, 100]
    chain, gaussian = clean.mass(radius).value, result.mass(radius).value
    assert result.diagnostics["evaluations"] == 0 < clean.diagnostics["evaluations"]
    assert np.all(np.abs(gaussian - chain) < 0.25 * np.ptp(chain, axis=0) / 2)  # a quarter of a σ


@pytest.mark.usefixtures("no_chain")
def test_the_distance_scale_corrects_the_distances_and_its_error_is_that_of_refitting(stars):
    few, radius = stars.select(slice(3000)), np.array([15.0, 30])
    exact, unsure = (fit(few, survey="desi", distance_scale=(1, sigma)) for sigma in (0, 0.05))
    mass, longer = exact.mass(radius)[1].value, fit(few, survey="desi", distance_scale=(1.05, 0))
    added = np.sqrt(unsure.profile.systematic_at(radius) ** 2 - exact.profile.systematic_at(radius) ** 2)
    assert added == pytest.approx(longer.mass(radius)[1].value - mass, rel=0.2)  # it is linearised
    wrong = replace(few, distance_modulus=few.distance_modulus + 0.25)
    survey = replace(DESI, absolute_magnitude=DESI.absolute_magnitude - 0.25)
    corrected = fit(wrong, survey=survey, distance_scale=(10**-0.05, 0))
    assert corrected.mass(radius)[1].value == pytest.approx(mass, rel=0.005)


@pytest.mark.usefixtures("no_chain")
@pytest.mark.parametrize("on_sky", [False, True])
def test_a_tight_slope_prior_sets_the_slope_and_is_owned_up_to(stars, halo, on_sky, rng):
    few, options = (stars.select(slice(300)), {"survey": "desi"}) if on_sky else (halo.sample(300, rng), {})
    free, held = (fit(few, slope_prior=(-0.3, sigma), **options).profile for sigma in (1, 0.01))
    inner, outer = np.median(held.mass_at([24, 26]), axis=0)
    assert (np.log(outer / inner) / np.log(26 / 24) - 1) / 2 == pytest.approx(-0.3, abs=0.03)
    assert free.prior_share[0] > 2 * free.prior_share.min()  # few stars lie so far in
    assert held.prior_share[~held.extrapolated].max() < 0.52


def test_a_radius_is_constrained_only_where_the_stars_decide():
    basis, prior = SplineBasis(np.log([10, 20, 40, 80])), Prior("speed", np.zeros(4), 1.0)
    covariance = np.diag(1 / (1 + np.array([99, 99, 9, 0])))  # no star informs the last knot
    share, (inner, outer) = where_stars_decide(basis, covariance, prior, basis.knots, (10, 80))
    assert share == pytest.approx([0.01, 0.01, 0.1, 1]) and inner == 10 and 40 < outer < 60


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"speed_limit": 350}, "--method df"), ({"method": "paper", "slope_prior": (0, 0.1)}, "--slope-prior")],
)
def test_what_a_jeans_fit_cannot_use_is_refused(stars, options, remedy):
    with pytest.raises(InputError, match=remedy):
        fit(stars.select(slice(90)), survey="desi", **options)


def test_on_a_smooth_halo_the_patches_scatter_as_the_band_does(clean):
    low, _, high = clean.mass(40).value
    scatter = np.interp(40, clean.profile.radius, clean.profile.patch_scatter)
    assert 0.5 < scatter / ((high - low) / 2) < 1.5  # about 25 patches measure a scatter to 15%


@pytest.mark.parametrize("kind", ["spectra", "motions"])
@pytest.mark.usefixtures("no_chain")
def test_stars_that_lack_a_velocity_still_count(stars, kind, error):
    result = fit(without(stars, kind, np.arange(len(stars)) % 2 == 0), survey="desi")
    assert result.settings["stars"] == len(stars) and error(result) < 0.1 and result.warnings == ()


def test_no_proper_motions_at_all_draws_a_warning(stars):
    columns = catalogue_columns(stars.select(slice(1500)), DESI)
    table = {name: values for name, (values, _) in columns.items() if not name.startswith("pm")}
    assert says(fit(table, survey="desi", columns={"pmra": "none"}), "constrain the anisotropy")


@pytest.mark.usefixtures("no_chain")
def test_a_complete_sample(halo, error, rng):
    everything = replace(DESI, abs_b_min=0.0, dec_min=-90.0, magnitude_min=-np.inf, magnitude_max=np.inf)
    nearer = replace(everything, absolute_magnitude=-20.0)  # bright enough for Gaia at any distance
    result = fit(survey_mock(halo, 20_000, rng, nearer), complete=True)
    assert error(result) < 0.1 and result.warnings == ()


@pytest.mark.usefixtures("no_chain")
def test_a_given_density_ignores_the_selection_and_its_error_reaches_the_band(stars, halo, error, tmp_path):
    radius = np.geomspace(1, 500, 60)
    np.savetxt(path := tmp_path / "density.txt", np.transpose([radius, halo.density(radius)]))
    lopsided = stars.select((stars.l < 200) & ((stars.distance > 25) | (np.arange(len(stars)) % 3 == 0)))
    sure, unsure = (fit(lopsided, density=path, slope_error=spread) for spread in (0, 0.3))
    assert error(sure) < 0.1
    widths = [np.ptp(result.mass(30)) / result.mass(30)[1] / 2 for result in (sure, unsure)]
    # M goes as −(slope + 2β + ...), which is about 2.7 here, so 0.3 in the slope is 11%.
    assert widths[0] < 0.04 and 0.08 < widths[1] < 0.15


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"abs_b_min": 15.0}, "footprint"),
        ({"dec_min": -90.0}, "footprint"),
        ({"magnitude_max": 21.5}, "magnitude limits"),
    ],
)
@pytest.mark.usefixtures("no_chain")
def test_a_wrong_selection_is_noticed(stars, change, text):
    assert says(fit(stars, survey=replace(DESI, **change)), text)


@pytest.mark.usefixtures("no_chain")
def test_a_survey_that_is_called_complete_is_noticed(stars):
    assert says(fit(stars.select(slice(3000)), complete=True), "do not fit")


@pytest.mark.usefixtures("no_chain")
def test_reflex(halo, observed, shift):
    moving = perturb.ReflexHalo(halo)
    assert says(fit(observed(moving), survey="desi"), "--reflex")
    result = fit(observed(moving), survey="desi", reflex=True)
    assert shift(result) < 0.03
    assert [finding.code for finding in result.findings] == ["reflex_not_lmc"]  # it is 55° from the LMC's
    assert result.diagnostics["reflex"]["speed"] == pytest.approx(moving.speed, abs=15)
    assert degrees_from(result.diagnostics["reflex"], moving.towards) < 20


@pytest.mark.usefixtures("no_chain")
def test_rotation(halo, observed, shift):
    moving = perturb.RotatingHalo(halo)
    assert says(fit(observed(moving), survey="desi"), "--streaming")
    result = fit(observed(moving), survey="desi", streaming=True)
    assert shift(result) < 0.03 and result.warnings == ()
    assert degrees_from(result.diagnostics["rotation"], moving.axis) < 10


@pytest.mark.parametrize("dim", [False, True])
@pytest.mark.usefixtures("no_chain")
def test_outliers(stars, shift, dim, rng):
    spoilt, wrong = perturb.misplace_stars(stars, DESI, rng, dim=dim)
    plain, result = (fit(spoilt, survey="desi", outliers=flag) for flag in (False, True))
    assert says(plain, "--outliers") and shift(plain) > 0.05
    assert shift(result) < 0.03 and result.warnings == ()
    assert result.diagnostics["outliers"]["fraction"] == pytest.approx(0.02, abs=0.005)
    chance = result.outliers()["outlier_probability"]
    assert chance[wrong].mean() > 10 * chance[~wrong].mean()


def test_the_outliers_do_not_take_over_a_halo_of_two_populations():
    rng = np.random.default_rng(1)  # with k free to reach 1, they halve this halo's mass
    stars = survey_mock(random_mixed_halo(rng), 5000, rng)
    plain, result = (fit(stars, survey="desi", outliers=flag) for flag in (False, True))
    assert result.diagnostics["outliers"]["fraction"] < 0.1
    assert result.mass([20, 50])[1].value == pytest.approx(plain.mass([20, 50])[1].value, rel=0.1)


def test_stars_that_would_have_the_mass_fall_draw_a_warning(stars):
    few = stars.select(slice(4000))
    still = to_galactocentric(few, DESI.sun)
    chilled = replace(still, velocity=still.velocity * np.minimum(1, 25 / still.radius)[:, None] ** 1.5)
    *_, radial_velocity, pml, pmb = to_sky(chilled, DESI.sun)
    result = fit(replace(few, radial_velocity=radial_velocity, pml=pml, pmb=pmb), survey="desi")
    assert np.all(np.diff(result.profile.mass) > 0) and says(result, "stops rising")


def test_a_chain_that_is_cut_short_says_so(stars, monkeypatch):
    monkeypatch.setattr(sampler, "MOST_STEPS", 25)
    assert says(fit(stars.select(slice(500)), survey="desi"), "has not converged")


@pytest.mark.parametrize(("side", "inner", "outer"), [("inner", 35, np.inf), ("outer", 0, 30)])
@pytest.mark.usefixtures("no_chain")
def test_a_cut_in_radius_is_noticed(stars, side, inner, outer):
    radius = to_galactocentric(stars, DESI.sun).radius
    cut = stars.select((radius > inner) & (radius < outer)).select(slice(400))
    assert says(fit(cut, survey="desi", method="paper"), f"sharp {side} edge")


def test_one_outlier_is_noticed(stars):
    few = stars.select(np.arange(800))
    few.radial_velocity[np.argsort(few.distance)[100]] = 2000
    assert says(fit(few, survey="desi"), "--outliers")


def test_large_distance_errors_are_not_taken_for_motions(halo, rng):
    blurred = replace(Survey(), absolute_magnitude=-20.0, scatter=1.0)
    result = fit(survey_mock(halo, 300, rng, blurred), complete=True)
    assert not says(result, "--streaming") and not says(result, "--reflex")


def test_more_knots_than_the_stars_can_hold_are_blamed(stars, monkeypatch):
    monkeypatch.setattr(sampler, "MOST_STEPS", 60)
    try:  # whether so loose a posterior can be sampled at all depends on rounding
        complaints = fit(stars.select(slice(800)), survey="desi", method="paper", knots=(5, 80, 20)).warnings
    except InputError as refusal:
        complaints = [str(refusal)]
    assert any("fewer --knots" in text for text in complaints)
