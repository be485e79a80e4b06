"""The whole page of verdicts, on profiles whose errors are set by hand."""

from dataclasses import replace

import numpy as np
import pytest

from nimble_lib.core.data import MassProfile
from nimble_lib.mocks.cosmological.galaxy import LATTE, STAND_IN
from nimble_lib.mocks.equilibrium.models import MODELS
from nimble_lib.mocks.mock import Mock
from nimble_lib.mocks.spherical import SphericalHalo
from nimble_lib.paper.claims.verdicts import claims_report, judge
from nimble_lib.paper.trials import Trial, Trials

HALO, RADIUS = SphericalHalo(), np.geomspace(0.5, 300, 80)
GALAXIES = ("m12f", "m12i", "m12m")
FIGURE_4 = "With a disc and bulge, within 10% beyond 10 kpc (Figure 4)"
TOO_LOW = "With a disc and bulge, the mass is too low beyond about 40 kpc"
TANGENTIAL = "Deconvolution recovers σ_t² very well at large radii"


@pytest.fixture(scope="module")
def tracers():
    return HALO.sample(30_000, np.random.default_rng(0), (4, 120))


def trials_of(tracers, mass=1.0, sigma_t=1.0, origin=LATTE):
    """Every fit is the truth times these factors, with a band of about 1% on the mass."""
    truth, spread = HALO.enclosed_mass(RADIUS), np.array([[0.99], [1.0], [1.01]])
    tracer = {
        "density": spread * HALO.density(RADIUS),
        "sigma_r": spread * HALO.radial_dispersion(RADIUS),
        "sigma_t": spread * HALO.tangential_dispersion(RADIUS) * sigma_t,
    }
    profile = MassProfile(RADIUS, spread * mass * truth, 0 * spread * truth, (1, 200), tracer)

    def trial(name, origin):
        return Trial(Mock(name, origin, tracers, RADIUS, truth, details={"axis_ratio": 1.0}), profile)

    error_free = {name: trial(name, "galpy") for name in MODELS}
    for sample in ("", "to_200_kpc/", "metal_rich/", "metal_poor/"):
        error_free |= {sample + name: trial(name, origin) for name in GALAXIES}
    fits = {(name, 0, release): error_free[name] for name in GALAXIES for release in ("dr3", "dr5")}
    return Trials(GALAXIES, error_free, dict.fromkeys(fits, tracers), fits, fits)


def verdicts(trials):
    return {claim.paper: claim.verdict for claim in judge(trials)}


def row(page, section, paper):
    """The cells of a claim's row, in one section of the page."""
    lines = page.split(f"## {section}\n")[1].split("\n## ")[0].splitlines()
    (line,) = (line for line in lines if f"| {paper} |" in line)
    return [cell.strip() for cell in line.split("|")[1:-1]]


@pytest.mark.parametrize("factor", [0.75, 1.25, np.nan])
def test_a_wrong_mass_loses_every_claim_of_accuracy(tracers, factor):
    right = judge(trials_of(tracers))
    accuracy = [
        c for c in right if c.criterion.startswith(("every error", "error ≤", "over half of the fits"))
    ]
    assert len(accuracy) == 22
    assert {claim.verdict for claim in accuracy} == {"reproduced"}
    wrong = verdicts(trials_of(tracers, mass=factor))
    assert {wrong[claim.paper] for claim in accuracy} == {"not reproduced"}


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1.0, "reproduced"), (1e-3, "not reproduced"), (1.5, "not reproduced")]
)
def test_a_wrong_dispersion_is_not_reproduced_either_way(tracers, factor, verdict):
    assert verdicts(trials_of(tracers, sigma_t=factor))[TANGENTIAL] == verdict


@pytest.mark.parametrize(
    ("factor", "verdict"), [(0.95, "reproduced"), (0.995, "not reproduced"), (1.05, "not reproduced")]
)
def test_an_underestimate_must_exceed_its_noise(tracers, factor, verdict):
    assert verdicts(trials_of(tracers, mass=factor))[TOO_LOW] == verdict


def test_only_results_on_the_papers_kind_of_data_are_counted(tracers):
    trials = trials_of(tracers, origin=STAND_IN)
    page = claims_report(trials, trials, {})
    results, setup = (
        page.split(f"## {title}\n")[1].split("\n## ")[0] for title in ("Results", "Checks of the set-up")
    )
    for check in ("axis ratios", "300,000 halo particles", "200,000 tracers", "20,000 to 30,000", "0.24 mag"):
        assert check in setup and check not in results
    yes, no, other = (results.count(f"| {word} |") for word in ("reproduced", "not reproduced", "stand-in"))
    assert yes + no == 14
    assert page.startswith(
        f"Of the 14 results tested on the paper's kind of data, {yes} are reproduced and {no} "
    )
    assert f"Another {other} are about Latte" in page


def test_a_control_is_counted_with_the_verdicts_that_it_loses(tracers):
    right, wrong = (trials_of(tracers, mass=factor, origin=STAND_IN) for factor in (1.0, 1.25))
    before, after = (
        sum(claim.verdict == "reproduced" for claim in judge(each) if not claim.setup)
        for each in (right, wrong)
    )
    page = claims_report(right, right, {("a cause", "spoilt"): wrong, ("another", "idle"): right})
    assert after < before
    assert f"that are met would be: spoilt, {after}." in page


def test_our_cut_decides_no_verdict_and_only_a_control_that_mends_a_miss_is_its_cause(tracers):
    wrong, right = trials_of(tracers, mass=1.25), trials_of(tracers)
    idle = {("innocent", "no help"): trials_of(tracers, mass=1.3), ("untouched", "no change"): replace(wrong)}
    page = claims_report(wrong, right, idle | {("guilty", "mended"): right})
    *_, with_cut, met, verdict = row(page, "Results", FIGURE_4)
    assert (with_cut, met, verdict) == ("0.0% / 0.0% / 0.0% (met)", "no", "not reproduced")
    *_, cause, controls = row(page, "Why claims are missed", FIGURE_4)
    assert cause == "guilty"
    assert controls == "no help: 30.0% / 30.0% / 30.0% (missed)<br>mended: 0.0% / 0.0% / 0.0% (met)"
    assert row(claims_report(wrong, right, idle), "Why claims are missed", FIGURE_4)[3].startswith(
        "none alone"
    )
