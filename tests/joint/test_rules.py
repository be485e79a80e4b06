"""The arithmetic of combining, on random galaxies whose fits are exactly Gaussian.

A width from 4,000 paired draws is good to 2%, so two that should be equal are compared to 8%.
"""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from nimble_lib import InputError, combine
from nimble_lib.core.data import half_band
from nimble_lib.core.host import Host
from nimble_lib.core.rotation_curve import RotationCurve
from nimble_lib.results.systematics import systematic_correlation

one_galaxy = pytest.mark.parametrize("galaxy", [0], indirect=True)


def codes(result):
    return [finding.code for finding in result.findings]


@one_galaxy
@pytest.mark.parametrize("share", [0.0, 0.7])
def test_a_joint_fit_keeps_the_part_of_the_systematic_error_that_moves_all_radii_together(galaxy, share):
    alone = galaxy.fit(galaxy.observe(3000))
    profile = replace(alone.profile, level_share=np.full(len(alone.profile.radius), share))
    alone = replace(alone, estimate=replace(alone.estimate, profile=profile))
    expected = share + (1 - share) * systematic_correlation([10, 40])[0, 1]
    for result in (alone, combine([alone])):
        added = np.log(result.draws([10, 40], total=True)["mass"] / result.draws([10, 40])["mass"])
        assert np.corrcoef(added.value.T)[0, 1] == approx(expected, abs=0.06)  # 3σ for 2,000 pairs


def test_one_result_comes_back_unchanged(galaxy, figures):
    alone = galaxy.fit(galaxy.observe(3000))
    joint = combine([alone])
    assert figures(joint) == approx(figures(alone), rel=1e-3)
    share = np.interp(joint.profile.radius, alone.profile.radius, alone.profile.prior_share)
    assert joint.profile.prior_share == approx(share, abs=1e-6)
    assert joint.estimate.calibration[0]["sun_v"] == approx(alone.estimate.calibration[0]["sun_v"])


@pytest.mark.parametrize("shared_mode", [0, 0.05])
def test_five_fifths_give_the_whole(galaxy, figures, shared_mode):
    data = galaxy.observe(5000)
    whole = figures(galaxy.fit(data, shared_mode=shared_mode))
    parts = figures(combine([galaxy.fit(data[part::5], shared_mode=shared_mode) for part in range(5)]))
    assert np.all(np.abs(parts[0] / whole[0] - 1) < whole[1] / 3)
    assert parts[1] == approx(whole[1], rel=0.08)
    # Parts that happen to scatter are widened a little, and none is narrowed.
    assert np.all((parts[2] > 0.999 * whole[2]) & (parts[2] < 1.1 * whole[2]))


def test_the_near_and_the_far_stars_give_the_whole(galaxy, figures):
    data = galaxy.observe(6000)
    near = data[data[:, 0] < 20]
    far = data[data[:, 0] >= 20]
    whole = figures(galaxy.fit(data))
    parts = figures(combine([galaxy.fit(near, (6, 20)), galaxy.fit(far, (20, 80))]))
    assert np.all(np.abs(parts[0] / whole[0] - 1) < whole[1] / 2)
    assert parts[1] == approx(whole[1], rel=0.2)


def test_an_input_with_no_information_changes_nothing(galaxy, figures):
    fits = [galaxy.fit(galaxy.observe(3000, factor=factor)) for factor in (1, 1.1)]
    empty = galaxy.fit(galaxy.observe(1)[:0], stars=galaxy.catalogue(1))
    worthless = {"r": [8, 15, 22], "vcirc": [230, 220, 210], "vcirc_error": [100, 100, 100]}
    for given in (fits[:1], fits):
        before = figures(combine(given))
        assert figures(combine([empty, *given])) == approx(before, rel=0.01)
        assert figures(joint := combine(given, rotation_curve=worthless)) == approx(before, rel=1e-9)
        assert "vague_curve" in codes(joint)


def test_a_noisy_row_changes_nothing(galaxy, figures):
    fits = [galaxy.fit(galaxy.observe(3000))]
    curve = galaxy.curve()
    noisy = {name: np.append(curve[name], row) for name, row in zip(curve, (40, 600, 480, 1), strict=True)}
    with_it, without = (figures(combine(fits, rotation_curve=each)) for each in (noisy, curve))
    assert with_it[::2] == approx(without[::2], rel=0.01) and with_it[1] == approx(without[1], rel=0.04)


def test_a_shared_error_does_not_average_away(galaxy, figures):
    fits = [galaxy.fit(galaxy.observe(3000), method=method) for method in ("df", "df", "direct", "direct")]
    alone = figures(fits[0])
    joint = figures(combine(fits))
    assert joint[2] == approx(alone[2], rel=0.02) and np.all(joint[1] < 0.75 * alone[1])
    # Twenty exact rows that share 3% in v_c, which is 6% in mass, and stars that know nearly nothing.
    vague = galaxy.fit(galaxy.observe(30))
    assert np.all(np.hypot(*figures(combine([vague], rotation_curve=galaxy.curve(error=0)))[1:]) > 0.06)


def test_a_curve_narrows_the_errors_only_where_it_has_rows(galaxy, figures):
    alone = galaxy.fit(galaxy.observe(3000))
    before = figures(alone)
    after = figures(combine([alone], rotation_curve=galaxy.curve(systematic=0.005)))
    assert np.all(np.hypot(*after[1:, :2]) < 0.8 * np.hypot(*before[1:, :2]))
    assert after[2, 2:] == approx(before[2, 2:], rel=0.01) and after[1, 3] > 0.7 * before[1, 3]


def test_inputs_that_disagree_widen_the_answer(galaxy, figures):
    data = galaxy.observe(20_000), galaxy.observe(20_000)
    agreeing = combine([galaxy.fit(each) for each in data])
    fits = {"one": galaxy.fit(data[0]), "fast": galaxy.fit(data[1] + [0, 0.25, 0, 0, 0])}
    joint = combine(fits)
    half_gap = np.log(figures(fits["fast"])[0] / figures(fits["one"])[0]) / 2
    total, before = (np.hypot(*figures(each)[1:]) for each in (joint, agreeing))
    assert np.sqrt(total**2 - before**2)[:3] == approx(half_gap[:3], rel=0.3)
    assert codes(agreeing) == [] and joint.warnings[0].startswith("one and fast disagree")


def test_a_curve_that_disagrees_widens_the_answer_too(galaxy, figures):
    fits = [galaxy.fit(galaxy.observe(20_000))]
    curve = galaxy.curve()
    right, wrong = (combine(fits, rotation_curve=curve | {"vcirc": k * curve["vcirc"]}) for k in (1, 1.35))
    assert "tension" in codes(wrong) and "tension" not in codes(right)
    assert np.all(figures(wrong)[2, :2] > 0.2) and np.all(figures(right)[2, :2] < 0.06)


def test_a_far_disagreement_does_not_loosen_the_curve(galaxy, figures):
    stars = galaxy.fit(galaxy.observe(20_000))
    curve = galaxy.curve(outer=20, systematic=0.01)
    fast = galaxy.fit(galaxy.observe(3000, (30, 80), factor=1.5), (30, 80))
    before, after = (figures(combine(given, rotation_curve=curve)) for given in ([stars], [fast, stars]))
    assert after[0, :2] == approx(before[0, :2], rel=0.03) and np.all(after[2, :2] < 1.5 * before[2, :2])
    assert after[2, 2] > 2 * before[2, 2]


def test_the_order_does_not_matter(galaxy, figures):
    fits = [
        galaxy.fit(galaxy.observe(count, scale=scale))
        for count, scale in ((1000, 0.95), (4000, 1), (2000, 1.05))
    ]
    one = combine(fits)
    other = combine(fits[::-1])
    assert figures(one) == approx(figures(other), rel=1e-6)
    scales = [np.median(table["distance_scale"]) for table in one.estimate.calibration]
    assert scales == approx([0.95, 1, 1.05], abs=0.01)


def test_the_sun_is_shared_by_the_tables_and_the_curve(galaxy, figures):
    galaxy.sun_v = 232.0
    fits = [galaxy.fit(galaxy.observe(3000)) for _ in range(2)]
    curve = galaxy.curve(systematic=0.005)
    # Reduced with a Sun that is 13.6 km/s too fast, the curve is too high by as much: 13% in mass.
    joint = combine(fits, rotation_curve=curve | {"vcirc": curve["vcirc"] + 13.6})
    one, other = (table["sun_v"] for table in joint.estimate.calibration)
    assert np.array_equal(one, other) and one.mean() == approx(232, abs=0.6)
    assert one.std() == approx(fits[0].estimate.calibration[0]["sun_v"].std() / np.sqrt(2), rel=0.08)
    assert joint.mass(15)[1].value == approx(15 * np.exp(2 * galaxy.log_vcirc(15)) / 4.3009e-6, rel=0.04)


def remeasured(stars, rng, scale=1.0, zero_point=0.0):
    modulus = stars.distance_modulus - 5 * np.log10(scale) + rng.normal(0, 0.1, len(stars))
    velocity = stars.radial_velocity + zero_point + rng.normal(0, 3, len(stars))
    return replace(stars, distance_modulus=modulus, radial_velocity=velocity)


@pytest.mark.parametrize("shared", [1000, 3000])
def test_shared_stars_count_once(galaxy, figures, shared):
    data = galaxy.observe(6000 - shared)
    stars = galaxy.catalogue(6000 - shared)
    ends = slice(3000), slice(-3000, None)
    joint = combine([galaxy.fit(data[end], stars=remeasured(stars.select(end), galaxy.rng)) for end in ends])
    assert joint.settings["stars"] == 6000 - shared and ("mostly_shared" in codes(joint)) == (shared == 3000)
    ratio = figures(joint)[1] / figures(galaxy.fit(data))[1]
    assert np.all((ratio > 0.92) & (ratio < 1.2))


def test_a_shared_inner_half_costs_the_outer_halo_nothing(galaxy, figures):
    data = np.vstack([galaxy.observe(1500, (20, 80)), galaxy.observe(1500, (6, 20))])
    data = np.vstack([data, galaxy.observe(1500, (20, 80))])
    stars = galaxy.catalogue(4500)
    joint = combine(
        [galaxy.fit(data[end], stars=stars.select(end)) for end in (slice(3000), slice(1500, None))]
    )
    assert figures(joint)[1] == approx(figures(galaxy.fit(data))[1], rel=0.1)


def test_shared_stars_tie_the_calibrations(galaxy):
    stars = galaxy.catalogue(2000)
    fits = []
    for end, count, scale, zero_point in ((slice(1500), 20, 1.03, -2), (slice(500, None), 100, 0.97, 3)):
        data = galaxy.observe(count, scale=scale, zero_point=zero_point)  # too few to measure either
        fits.append(galaxy.fit(data, stars=remeasured(stars.select(end), galaxy.rng, scale, zero_point)))
    one, other = combine(fits).estimate.calibration
    ratio = one["distance_scale"] / other["distance_scale"]
    offset = other["vlos_zero_point"] - one["vlos_zero_point"]
    assert ratio.mean() == approx(1.03 / 0.97, abs=0.007) and 0.002 < ratio.std() < 0.004
    assert offset.mean() == approx(5, abs=0.6) and offset.std() < 0.3


def test_precise_near_stars_do_not_decide_the_far_mass(galaxy, figures):
    near, far = (
        galaxy.fit(galaxy.observe(n, span), span) for n, span in ((200_000, (6, 15)), (1500, (30, 80)))
    )
    joint = combine({"near": near, "far": far})
    assert joint.settings["prior_from"] == "near"
    # The near stars fix a straight line well, and the curve is free to bend away from it.
    assert figures(joint)[1, 2] > 0.55 * figures(far)[1, 2]


def test_different_methods_share_most_of_their_systematic_error(galaxy, figures, monkeypatch):
    monkeypatch.setattr("nimble_lib.results.joint.shared_correlation", lambda same: 0.75)
    data = (galaxy.observe(50_000), galaxy.observe(50_000))
    curve = galaxy.curve(systematic=0.08)
    same, different = (
        figures(combine([galaxy.fit(data[0]), galaxy.fit(data[1], method=method)], rotation_curve=curve))
        for method in ("df", "direct")
    )
    assert np.all(different[2, :2] > 0.85 * same[2, :2])  # unshared, it would fall by nearly √2


def test_marginalised_slopes_are_each_tables_own(galaxy, figures):
    fits = [galaxy.fit(galaxy.observe(20_000), shared_mode=0.1) for _ in range(2)]
    own = [replace(fit, settings=fit.settings | {"density_marginalised": True}) for fit in fits]
    assert figures(combine(own))[1] / figures(combine(fits))[1] == approx(np.sqrt(0.5), rel=0.08)


def test_a_published_curve_keeps_its_own_sun(galaxy, figures):
    one = galaxy.fit(galaxy.observe(3000))
    other = replace(one, settings=one.settings | {"sun": {"velocity": [11.1, 232.24, 7.25]}})
    assert figures(combine([other], rotation_curve="eilers2019")) == approx(
        figures(combine([one], rotation_curve="eilers2019"))
    )


def test_a_curves_shared_error_leaves_its_slope_uncertain(galaxy):
    curve = RotationCurve("", *galaxy.curve(systematic=0.03).values())
    slopes = np.polyfit(np.log(curve.radius), curve.in_logarithms()[2].T, 1)[0]
    assert np.linalg.norm(slopes) == approx(0.03, rel=0.15)


def test_an_exact_curve_keeps_the_error_of_the_suns_speed(galaxy, figures):
    curve = galaxy.curve(error=0, systematic=0.002)
    joint = combine([galaxy.fit(galaxy.observe(20_000))], rotation_curve=curve)
    # 3.5 km/s is 3.3% in mass at 20 kpc, and the stars alone have 12%. The discs' mass adds under 1%.
    assert 0.025 < figures(joint)[2, 1] < 0.04


def test_rows_that_belie_their_errors_get_larger_ones(galaxy):
    radius, speed, error, systematic = galaxy.curve(error=0.005).values()
    curve = RotationCurve("", radius, speed * (1 + 0.03 * (-1) ** radius), error, systematic)
    assert curve.in_logarithms()[1] == approx(0.033, rel=0.15)


def test_scales_that_cannot_be_tied_and_two_suns_are_named(galaxy):
    stars = galaxy.catalogue(1000)
    one, other = (
        galaxy.fit(galaxy.observe(800), stars=remeasured(stars.select(part), galaxy.rng, scale))
        for part, scale in ((slice(600), 1), (slice(400, None), 1.06))
    )
    assert codes(combine([one, other])) == []
    fixed = replace(other.estimate, calibration=(), likelihood=None)
    other = replace(other, estimate=fixed, settings=other.settings | {"sun": {"distance": 8.5}})
    assert codes(combine([one, other])) == ["untied_scales", "two_suns"]


def total_error(result, radius):
    return half_band(np.log(result.draws(radius, total=True)["mass"].value))


@one_galaxy
def test_a_mass_weighs_as_its_error_says_and_can_extend_the_profile(galaxy):
    alone = galaxy.fit(galaxy.observe(3000))
    before = total_error(alone, 50)
    masses = galaxy.masses([50], 0.05)
    joint = combine([alone], masses=masses)
    assert total_error(joint, 50) == approx((before**-2 + 0.05**-2) ** -0.5, rel=0.08)
    wanted = np.average(np.log([alone.mass(50)[1].value, masses["mass"][0]]), weights=[before**-2, 0.05**-2])
    assert np.log(joint.mass(50)[1].value) == approx(wanted, abs=0.01)
    far = galaxy.masses([150], 0.1)
    joint = combine([alone], masses=far)
    assert joint.profile.constrained[1] == 150
    assert joint.mass(150)[1].value == approx(far["mass"][0], rel=0.05)


@one_galaxy
def test_a_wrong_mass_is_named_and_a_vague_one_changes_nothing(galaxy, figures):
    fits = [galaxy.fit(galaxy.observe(3000))]
    masses = galaxy.masses([21], 0.05)
    assert "tension" in codes(combine(fits, masses=masses | {"mass": 1.7 * masses["mass"]}))
    vague = figures(combine(fits, masses=galaxy.masses([21, 300], 5.0)))
    assert vague == approx(figures(fits[0]), rel=0.02)


@one_galaxy
def test_a_second_curve_helps_but_shares_errors_with_the_first(galaxy):
    fits = [galaxy.fit(galaxy.observe(30))]
    one = galaxy.curve(systematic=0.05)
    other = galaxy.curve(outer=23, systematic=0.05)
    both = combine(fits, rotation_curve=[one, other])
    assert len(both.settings["rotation_curves"]) == 2
    # Independent curves would give 0.71.
    assert 0.8 < total_error(both, 12) / total_error(combine(fits, rotation_curve=one), 12) < 0.97


@one_galaxy
def test_total_draws_keep_the_correlation_that_a_curve_gives(galaxy):
    joint = combine([galaxy.fit(galaxy.observe(30))], rotation_curve=galaxy.curve(systematic=0.02))
    log_vcirc = np.log(joint.draws([10, 20], total=True)["vcirc"].value)
    slope_error = half_band(np.diff(log_vcirc)[:, 0] / np.log(2))
    assert slope_error == approx(0.023, rel=0.2)  # the curve's tilt of 0.02, and its rows' own errors


@one_galaxy
def test_the_baryons_reach_the_curve_and_come_from_the_fits_unless_given(galaxy):
    alone = galaxy.fit(galaxy.observe(30))
    curve = galaxy.curve(systematic=0.005)
    bare = combine([alone], rotation_curve=curve, baryons="none")
    gain = bare.mass(10)[1] / combine([alone], rotation_curve=curve).mass(10)[1]
    assert gain.value == approx((curve["vcirc"][5] / np.exp(galaxy.log_vcirc(10))) ** 2, rel=0.02)
    assert codes(bare) == ["other_baryons"]
    chosen = replace(alone, settings=alone.settings | {"host": Host.of("none", "einasto").record()})
    assert combine([chosen]).host == chosen.host and combine([chosen], halo="nfw").halo.form == "nfw"
    with pytest.raises(InputError, match="too heavy"):
        combine([alone], rotation_curve=curve, baryons={"disc": {"mass": 1e12, "scale": 3, "height": 0.3}})


@one_galaxy
def test_a_sun_that_the_user_gave_is_not_moved_in_silence(galaxy):
    galaxy.sun_v = 233.0
    assumed = galaxy.fit(galaxy.observe(3000))
    given = replace(assumed, settings=assumed.settings | {"sun_given": True})
    assert codes(combine([assumed])) == []
    (finding,) = combine([given]).findings
    assert finding.code == "sun_moved" and finding.numbers == {"sun_v_shift": approx(-12.6, abs=0.7)}


@one_galaxy
def test_the_prior_on_the_density_enters_once_whichever_table_has_it(galaxy, figures):
    def with_prior(fit):
        own = fit.estimate.likelihood
        tight = replace(own, information=20 * own.information, pull=20 * own.pull)
        estimate = replace(fit.estimate, likelihood=replace(own, with_density=tight))
        return replace(fit, estimate=estimate, settings=fit.settings | {"kind": "sky"})

    large, small = (galaxy.fit(galaxy.observe(count)) for count in (3000, 1000))
    neither = figures(combine([large, small]))[1]
    tight = with_prior(small).estimate.likelihood.with_density
    built_in = replace(with_prior(small), estimate=replace(small.estimate, likelihood=tight))
    assert figures(combine([large, with_prior(small)]))[1] == approx(
        figures(combine([large, built_in]))[1], rel=1e-6
    )
    assert figures(combine([with_prior(large), with_prior(small)]))[1] == approx(neither, rel=1e-6)


@one_galaxy
def test_fits_that_were_corrected_for_different_lmcs_are_named(galaxy):
    def with_lmc(mass):
        fit = galaxy.fit(galaxy.observe(1000))
        table = fit.estimate.calibration[0] | {"lmc_mass": galaxy.rng.normal(mass, 1e10, 4000)}
        return replace(fit, estimate=replace(fit.estimate, calibration=(table,)))

    assert codes(combine([with_lmc(1.5e11), with_lmc(1.3e11)])) == []
    assert codes(combine([with_lmc(1.5e11), galaxy.fit(galaxy.observe(1000))])) == ["two_lmcs"]
