"""Cuts on velocity and unstated scatter: that df finds them, allows for them and names them.

A faulty table is compared with the fit of the same stars without the fault, so most of the noise cancels.
"""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

from nimble_lib import fit
from nimble_lib.core.frames import Sun, sky_basis, to_galactocentric
from nimble_lib.diagnostics.cut_checks import check_cuts, check_scatter, faults_that_direct_ignores
from nimble_lib.estimators.df import kernel
from nimble_lib.estimators.df.calibration import Calibration, calibration_prior
from nimble_lib.estimators.df.edges import HOLES, TAILS, EdgeSearch
from nimble_lib.estimators.df.estimator import DFFit
from nimble_lib.estimators.df.likelihood import DFLikelihood
from nimble_lib.estimators.df.posterior import DFPosterior
from nimble_lib.estimators.df.screening import OTHER_GAINS
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.df.velocity_cuts import LEAST_WIDTH, TOP_SPEED, Edge, VelocityCut
from nimble_lib.estimators.estimate import Settings
from nimble_lib.mocks.accreted import smooth_galaxy

RADII = np.array([15.0, 20, 30])


@pytest.fixture(scope="module")
def stars():
    return smooth_galaxy(np.random.default_rng(11)).survey(1500, np.random.default_rng(12), "bhb")


@pytest.fixture(scope="module")
def plain(stars):
    """It is told of a limit at which the table was not cut."""
    return fitted(stars, speed_limit=300.0)


def fitted(stars, **settings):
    with np.errstate(all="ignore"):
        return DFFit(stars, Sun(), Settings("df", **settings))


def velocity(stars):
    return to_galactocentric(stars, Sun()).velocity


def speed(stars):
    return np.linalg.norm(velocity(stars), axis=1)


def rest_frame(stars):
    return stars.radial_velocity + (sky_basis(stars.l, stars.b) @ Sun().tilt.T)[:, 0] @ Sun().velocity


def codes(findings):
    return [finding.code for finding in findings]


def assert_unmoved(mass, plain):
    """Within 1.5 of its own σ. A cut at 300 km/s that is ignored costs three to ten of them."""
    low, middle, high = mass
    assert np.all(np.abs(middle - plain.mass(RADII)[1]) < 1.5 * (high - low) / 2)


def test_a_false_limit_is_ignored_and_named(plain, stars):
    assert plain.cut is None
    assert not plain.table.scattered
    (finding,) = check_cuts(plain)
    assert finding.code == "speed_limit_contradicted"
    assert finding.numbers["faster"] == np.sum(speed(stars) > 300)


def test_neither_a_fast_star_nor_a_limit_that_is_too_high_hides_a_cut(stars, plain):
    kept = speed(stars) < 300
    kept[np.abs(speed(stars) - 450).argmin()] = True
    result = fit(stars.select(kept), speed_limit=500, keep_clumps=True, lmc="none")
    assert_unmoved(result.mass(RADII).value, plain)
    assert codes(result.findings) == ["speed_limit_contradicted"]
    record = json.loads(json.dumps(result.estimate.diagnostics["velocity_cut"]))
    assert record["speed"] == pytest.approx(300, abs=2 * LEAST_WIDTH)
    assert record["stars"] == pytest.approx(np.sum(~kept), rel=0.5)  # an extrapolation of f


def test_a_blurred_cut_and_a_toomre_cut_are_found_together(stars, plain, rng):
    other = replace(stars, distance_modulus=rng.normal(stars.distance_modulus, 0.25))
    from_disc = np.linalg.norm(velocity(stars) - [0, 232, 0], axis=1)
    both = fitted(stars.select((speed(other) < 310) & (from_disc > 180)))
    assert_unmoved(both.mass(RADII), plain)
    found = {finding.code: finding.numbers for finding in check_cuts(both)}
    assert found.keys() == {"top_speed", "toomre_cut"}
    assert found["top_speed"]["speed"] == pytest.approx(310, abs=3 * found["top_speed"]["error"])
    assert found["top_speed"]["width"] > 2 * found["toomre_cut"]["width"]
    assert codes(faults_that_direct_ignores(both)) == list(found)


def test_a_sharp_cut_that_is_declared_draws_no_warning(stars):
    declared = fitted(stars.select(speed(stars) < 350).select(slice(900)), speed_limit=350.0)
    assert declared.stars_cut > 1
    assert not list(check_cuts(declared))


@pytest.mark.parametrize(
    ("kept", "words", "upper", "limit"),
    [
        (
            lambda s: np.abs(rest_frame(s)) < 220,
            "line-of-sight velocity in the Galactic rest frame",
            True,
            220,
        ),
        (lambda s: np.abs(s.radial_velocity) < 280, "heliocentric line-of-sight velocity", True, 280),
        (lambda s: s.radial_velocity > -250, "heliocentric line-of-sight velocity", False, -250),
        (lambda s: np.abs(s.radial_velocity) > 50, "heliocentric line-of-sight velocity", False, 50),
        (
            lambda s: 4.74 * s.distance * np.hypot(s.pml, s.pmb) > 150,
            "heliocentric tangential speed",
            False,
            150,
        ),
    ],
)
def test_the_search_tells_each_kind_of_edge(kept, words, upper, limit, stars, plain):
    table = Stars.of(stars.select(kept(stars)), Sun())
    settings = Settings("df")
    likelihood = DFLikelihood(Calibration(table, calibration_prior(table, settings)[0], -3.0), settings)
    # The uncut table's model stands in for a rough fit.
    for name in ("axes", "basis", "potential", "slices", "size"):
        setattr(likelihood, name, getattr(plain.likelihood, name))
    search = EdgeSearch(likelihood, plain.best)
    gain, edge = max((search.best_edge(*each) for each in TAILS + HOLES), key=lambda found: found.gain)
    assert gain > OTHER_GAINS[0]
    assert (edge.measure.words, edge.upper) == (words, upper)
    assert edge.limit == pytest.approx(limit, abs=8)  # two bins


def test_an_edge_is_the_normal_integral_above_its_leak_and_passes_stars_that_lack_a_velocity(stars):
    cut = VelocityCut.of(Edge(TOP_SPEED, 300.0, leak=0.1))
    cut.values[3:6] = np.log([20, 1e-9, 1e-9])
    gap = np.arange(len(stars)) % 5 == 0
    missing = {
        name: np.where(gap, np.nan, getattr(stars, name))
        for name in ("radial_velocity", "radial_velocity_error")
    }
    table = Stars.of(replace(stars, **missing), Sun())
    expected = np.where(gap, 1, 0.1 + 0.9 * ndtr((300 - speed(stars)) / np.hypot(20, LEAST_WIDTH)))
    # Ending the Gaussian at REACH moves its integral by under 0.005.
    assert cut.passes(table, table.seen.velocity[:, None])[0] == pytest.approx(expected[table.row], abs=0.005)


def test_unstated_scatter_is_fitted_and_named(stars, plain, rng):
    pulsating = fitted(replace(stars, radial_velocity=rng.normal(stars.radial_velocity, 70)))
    (finding,) = check_scatter(pulsating)
    assert finding.numbers["value"] == pytest.approx(70, rel=0.3)  # it runs low, as docs/cuts.md says
    assert_unmoved(pulsating.mass(RADII), plain)
    assert codes(faults_that_direct_ignores(pulsating)) == ["vlos_scatter"]


def test_replicas_beyond_the_top_speed_cannot_make_the_chance_of_passing_vanish(stars):
    """With an f that rises with energy, longer distances would carry all the weight out of ρ's reach."""
    table = Stars.of(stars.select(slice(200)), Sun())
    calibration = Calibration(table, calibration_prior(table, Settings("df"))[0], -3.0)
    likelihood = DFLikelihood(calibration, Settings("df"), VelocityCut.of(Edge(TOP_SPEED, 300.0)))
    point = DFPosterior(likelihood, Settings("df")).start()
    point[likelihood.slices["log_f"]] *= -0.3
    point[likelihood.slices["calibration"].start] += 0.3
    model = likelihood.model(point)
    for _, block in likelihood.passing.sides(point[likelihood.slices["cut"]]):
        record = likelihood.record(block, model)
        assert np.max(record[kernel.RADIAL] + record[kernel.ACROSS]) <= 1.001 * likelihood.axes.top_speed**2
