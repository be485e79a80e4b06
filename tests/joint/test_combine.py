"""`combine` on real fits: parts and wholes, refusals and warnings, and its files."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from scipy.special import j0, j1

import nimble_lib
from nimble_lib import InputError, combine
from nimble_lib.cli import main
from nimble_lib.core.baryons import CAUTUN_2020
from nimble_lib.core.data import Particles, half_band
from nimble_lib.core.findings import Finding
from nimble_lib.core.rotation_curve import eilers2019
from nimble_lib.core.units import G
from nimble_lib.mocks.spherical import SphericalHalo, survey_mock

RADII = np.array([12.0, 20, 35, 50])
STORED = Path(__file__).parents[1] / "stored"
fit = partial(nimble_lib.fit, cross_check=False)  # that check would fit df to every part too


@pytest.fixture(scope="module")
def halo():
    return SphericalHalo()


@pytest.fixture(scope="module")
def particles(halo):
    return halo.sample(10_000, np.random.default_rng(2))


@pytest.fixture(scope="module")
def tenths(particles):
    return [fit(particles.select(slice(part, None, 10))) for part in range(10)]


@pytest.fixture(scope="module")
def curve(halo):
    radius = np.arange(5.0, 26)
    speed = np.sqrt(G * halo.enclosed_mass(radius) / radius + CAUTUN_2020.plane_excess(radius))
    return {"r": radius, "vcirc": speed, "vcirc_error": 0.01 * speed, "vcirc_systematic": 0.02 * speed}


def summary(result):
    """The median mass, and the statistical and systematic errors as fractions of it."""
    draws = result.profile.mass_at(RADII)
    median = np.median(draws, axis=0)
    return median, half_band(draws) / median, result.profile.systematic_at(RADII) / median


def assert_alike(parts, whole):
    (mass, width, systematic) = summary(parts)
    (whole_mass, whole_width, whole_systematic) = summary(whole)
    # Each part has its own smoothing and patch scatter, so they agree only within the errors.
    assert np.all(np.abs(mass / whole_mass - 1) < 1.5 * whole_width)
    assert np.all((width / whole_width > 0.7) & (width / whole_width < 1.45))
    assert systematic == pytest.approx(whole_systematic, rel=0.1)
    assert "tension" not in [finding.code for finding in parts.findings]


def test_ten_parts_give_the_whole_and_keep_its_systematic_error(tenths, particles):
    assert_alike(combine(tenths), fit(particles))


def test_two_halves_share_the_error_of_their_density(halo):
    some = survey_mock(halo, 12_000, np.random.default_rng(0)).select(slice(3000))
    given = {"density": "broken:-2.3,-4.2,25", "survey": "desi"}
    halves = [fit(some.select(slice(half, None, 2)), **given) for half in range(2)]
    assert_alike(combine(halves), fit(some, **given))


def test_the_papers_method_combines_too(particles, halo):
    halves = [fit(particles.select(slice(half, None, 2)), method="paper") for half in range(2)]
    mass, width, _ = summary(combine(halves))
    assert np.all(np.abs(mass / halo.enclosed_mass(RADII) - 1) < 3 * width) and width.max() < 0.1


@pytest.mark.parametrize("source", ["direct", "paper", STORED / "version_2" / "fit"])
def test_a_fit_of_any_kind_combines_to_itself(source, particles):
    stars = particles.select(slice(2000))
    alone = fit(stars, method=source) if isinstance(source, str) else nimble_lib.load(source)
    assert np.array(summary(combine([alone]))) == pytest.approx(np.array(summary(alone)), rel=0.01)


def test_a_rotation_curve_pins_the_inner_mass_and_keeps_its_shared_error(tenths, curve, halo):
    joint = combine(tenths[:1], rotation_curve=curve)
    mass, width, systematic = summary(joint)
    assert mass[:2] == pytest.approx(halo.enclosed_mass(RADII[:2]), rel=0.025)
    assert width[0] < summary(tenths[0])[1][0] / 2
    assert 0.03 < np.hypot(width, systematic)[0] < 0.055  # 2% in v_c, and the discs' mass
    assert joint.warnings == ()


def test_the_inputs_findings_are_passed_on(tenths):
    doubtful = replace(tenths[1], findings=(Finding("quality_flag", "Flagged.", "Cut.", "mistake"),))
    assert combine({"a": tenths[0], "b": doubtful}).warnings == ("In b: Flagged. Cut.",)


def test_the_discs_are_those_of_cautun_et_al():
    """Their Σ0 exp(−R/R_d − R_hole/R), by Hankel transforms, with each layer exponential in height."""
    discs = [(731e6, 2.63, 0, 0.3), (101e6, 3.8, 0, 0.9), (53e6, 7, 4, 0.12), (2200e6, 1.5, 12, 0.06)]
    radius = np.array([[5], [8.122], [15], [25]])
    (ring, width), (k, step) = (np.linspace(0.01, end, 1500, retstep=True) for end in (70, 10))
    transform = j0(np.outer(k, ring))
    excess = 0
    for ours, (surface, scale, hole, height) in zip(CAUTUN_2020.discs, discs, strict=True):
        mass = 2 * np.pi * ring * width * surface * np.exp(-ring / scale - hole / ring)
        assert ours.mass == pytest.approx(mass.sum(), rel=0.04)
        inside = -np.expm1(-np.sqrt(np.maximum(radius**2 - ring**2, 0)) / height) / radius @ mass
        excess += G * (radius * j1(k * radius) @ (step * k * (transform @ mass) / (1 + k * height)) - inside)
    assert CAUTUN_2020.plane_excess(radius[:, 0]) == pytest.approx(excess, abs=0.004 * 220**2)  # 0.2% of v_c
    assert np.interp(8.122, eilers2019().radius, eilers2019().speed) == pytest.approx(229.0)


def test_the_odd_one_out_is_named(tenths, particles):
    part = particles.select(slice(9, None, 10))
    fast = fit(Particles(part.position, 1.5 * part.velocity))
    joint = combine({"one": tenths[0], "fast": fast, "two": tenths[1]})
    (warning,) = joint.warnings
    assert warning.startswith("fast disagrees with the others from ") and "kpc" in warning
    pulls = [each["largest_pull"] for each in joint.diagnostics["inputs"]]
    assert pulls[1]["pull"] > 4 and pulls[1]["offset"] == pytest.approx(1.25, abs=0.5)
    assert combine({"one": tenths[0], "fast": fast}).warnings[0].startswith("one and fast disagree")


def test_shared_stars_are_found_and_count_once(particles):
    first, second, union = (fit(particles.select(slice(*ends))) for ends in ((2000,), (200, 2200), (2200,)))
    joint = combine([first, second])
    assert "share 1,800 stars" in " ".join(joint.report) and joint.settings["stars"] == 2200
    assert np.all(summary(joint)[1] > 0.85 * summary(union)[1])


def test_refusals(tenths, particles):
    again = fit(particles.select(slice(0, None, 10)), seed=5, method="paper")
    for given, cause in (
        ([tenths[0], tenths[1], tenths[0]], "count twice"),
        ([tenths[0], again], "count twice"),
        ([combine(tenths[:2]), tenths[2]], "itself a combination"),
        ([tenths[0], STORED / "version_1"], "Run fit on its table again"),
        ([], "no fits"),
        ([tenths[0], 3], "no fits"),
        (["absent"], "absent is not a file"),
    ):
        with pytest.raises(InputError, match=cause):
            combine(given)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c: {"r": c["r"], "vcirc": c["vcirc"]}, "vcirc_error"),
        (lambda c: c | {"r": 1000 * c["r"]}, "kpc"),
        (lambda c: c | {"vcirc": c["vcirc"] / 220}, "km/s"),
        (lambda c: c | {"vcirc_error": np.where(c["r"] == 7, np.nan, 1.0)}, "Row 3"),
        (lambda c: "eilers2020", "eilers2019"),
    ],
)
def test_a_bad_rotation_curve_is_refused(tenths, curve, change, cause):
    with pytest.raises(InputError, match=cause):
        combine(tenths[:1], rotation_curve=change(curve))


def test_a_curves_units_and_order_do_not_matter(tenths, curve):
    other = Table(curve, units={"r": "pc", "vcirc_systematic": "%"})[::-1]
    other["r"] = other["r"] * 1000
    other["vcirc_systematic"][:] = 2
    masses = [summary(combine(tenths[:1], rotation_curve=given)) for given in (curve, other)]
    assert np.allclose(*masses, rtol=1e-6)


def test_the_command(tenths, curve, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, result in zip("ab", tenths, strict=False):
        nimble_lib.results.result.write_result(result, f"{name}/fit.h5")
    Table([*curve.values()], names=["r", "ours", "vcirc_error", "vcirc_systematic"]).write("curve.csv")
    command = ["combine", "a", "b", "--out", "joint", "--column", "vcirc=ours"]
    assert main(command) == 2 and "Give --rotation-curve" in capsys.readouterr().err
    assert main([*command, "--rotation-curve", "curve.csv"]) == 0
    printed = capsys.readouterr().out
    joint = nimble_lib.load("joint")
    assert (
        printed.count("largest tension") == 3
        and "Dark matter at the Sun" in printed
        and repr(joint) in printed
    )
    table = Table.read("joint/masses.ecsv")
    (row,) = table[table["r"] == 50]
    assert row["mass_p50"] == pytest.approx(joint.mass(50)[1].value)

    assert main(["combine", "a", "b", "--out", "a"]) == 2 and "overwrite" in capsys.readouterr().err
