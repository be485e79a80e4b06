"""The whole page of verdicts, on profiles whose errors are set by hand."""

import numpy as np
import pytest

from nimble_lib.core.data import MassProfile
from nimble_lib.mocks.cosmological.galaxy import LATTE, STAND_IN
from nimble_lib.mocks.equilibrium.models import MODELS
from nimble_lib.mocks.mock import Mock
from nimble_lib.mocks.spherical import SphericalHalo
from nimble_lib.paper.claims.verdicts import claims_report
from nimble_lib.paper.trials import Trial, Trials

HALO = SphericalHalo()
RADIUS = np.geomspace(0.5, 300, 80)
TRACERS = HALO.sample(30_000, np.random.default_rng(0), (4, 120))
THE_PAPERS = dict.fromkeys(("m12f", "m12i", "m12m"), LATTE)
OTHERS = dict.fromkeys(("quiet", "lumpy", "stream"), STAND_IN) | {"m12b": LATTE}


def trial(name, origin, mass=1.0, sigma_t=1.0):
    """A fit that is the truth times these factors, with an interval of about 1% on the mass."""
    truth = HALO.enclosed_mass(RADIUS)
    spread = np.array([[0.99], [1.0], [1.01]])
    tracer = {
        "density": spread * HALO.density(RADIUS),
        "sigma_r": spread * HALO.radial_dispersion(RADIUS),
        "sigma_t": spread * HALO.tangential_dispersion(RADIUS) * sigma_t,
    }
    profile = MassProfile(RADIUS, spread * mass * truth, 0 * spread * truth, (1, 200), tracer)
    return Trial(Mock(name, origin, TRACERS, RADIUS, truth, details={"axis_ratio": 1.0}), profile)


def trials_of(galaxies=THE_PAPERS, only=None, **factors):
    """The factors apply to every fit, or only to those of one galaxy."""
    error_free = {}
    for name, origin in (dict.fromkeys(MODELS, "galpy") | galaxies).items():
        error_free[name] = trial(name, origin, **(factors if only in (None, name) else {}))
    for name in galaxies:
        for folder in ("to_200_kpc", *(["no_bulge"] if name == "m12b" else ["metal_rich", "metal_poor"])):
            error_free[f"{folder}/{name}"] = error_free[name]
    fits = {(name, 0, release): error_free[name] for name in galaxies for release in ("dr3", "dr5")}
    return Trials(tuple(galaxies), error_free, dict.fromkeys(fits, TRACERS), fits, fits)


def rows(page, words):
    """The cells of every row that holds these words."""
    lines = [line for line in page.splitlines() if line.startswith("|") and words in line]
    assert lines
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def reproduced(page, words):
    """For each row that holds these words, whether its last column says that the claim is reproduced."""
    return [cells[-1].startswith("reproduced") for cells in rows(page, words)]


@pytest.fixture(scope="module")
def right():
    return claims_report(trials_of())


@pytest.mark.parametrize("factor", [0.75, 1.25, np.nan])
def test_a_wrong_mass_loses_every_claim_of_accuracy(right, factor):
    wrong = claims_report(trials_of(mass=factor))
    for criterion, count in (("No error", 15), ("Each fit is within", 5), ("Over half of the fits", 4)):
        assert reproduced(right, criterion) == [True] * count
        assert reproduced(wrong, criterion) == [False] * count


@pytest.mark.parametrize("factor", [1e-3, 1.5])
def test_a_wrong_dispersion_is_not_reproduced_either_way(right, factor):
    assert reproduced(right, "recovers σ_t²") == [True]
    assert reproduced(claims_report(trials_of(sigma_t=factor)), "recovers σ_t²") == [False]


@pytest.mark.parametrize(("factor", "verdict"), [(0.95, True), (0.995, False), (1.05, False)])
def test_an_underestimate_must_exceed_its_noise(factor, verdict):
    assert reproduced(claims_report(trials_of(mass=factor)), "too low beyond") == [verdict, verdict]


def test_only_the_papers_galaxies_judge_a_claim_that_names_them(right):
    assert rows(right, "the mass of m12m oscillates")
    page = claims_report(trials_of(OTHERS))
    assert not [line for line in page.splitlines() if line.startswith("|") and "m12m" in line]
    assert "Those claims are not judged here" in page
    general = page.split("## Latte galaxies in general")[1].split("\n## ")[0]
    assert "holds" in general
    assert "reproduced" not in general


def test_m12b_and_the_stand_ins_are_judged_apart_and_the_page_opens_with_them():
    page = claims_report(trials_of(OTHERS, only="m12b", mass=1.25))
    opening = rows(page.split("\n\n")[0], "largest error")
    assert [(cells[1], cells[3]) for cells in opening] == [
        *2 * [("the paper's models, rebuilt", "reproduced")],
        *3 * [("m12b", "**does not hold**"), ("the stand-ins", "holds")],
    ]
    ((*_, on_m12b, on_stand_ins),) = rows(page, "[M/H] < −2.0")
    assert on_m12b.startswith("not tested")
    assert on_stand_ins.startswith("holds")
    assert "not one of the paper's three" in page


def test_the_released_arguments_are_still_accepted(right):
    assert claims_report(trials_of(), improved=trials_of(mass=2), controls={}) == right
