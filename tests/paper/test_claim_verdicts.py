"""A verdict follows from the fit, and from nothing else."""

import numpy as np
import pytest

from nimble_lib.core.data import MassProfile
from nimble_lib.estimators import equation
from nimble_lib.estimators.estimate import Settings
from nimble_lib.estimators.jeans.error_free import ErrorFreeFit
from nimble_lib.mocks.mock import Mock
from nimble_lib.mocks.spherical import SphericalHalo
from nimble_lib.paper.calibration import Scores, score
from nimble_lib.paper.claims.claim import mostly_within, within
from nimble_lib.paper.trials import Trial


@pytest.fixture(scope="module")
def mock():
    halo = SphericalHalo()
    radius = np.geomspace(1, 300, 100)
    tracers = halo.sample(100_000, np.random.default_rng(0), (3, 150))
    return Mock("sphere", "galpy", tracers, radius, halo.enclosed_mass(radius))


def verdicts(mock):
    fit = ErrorFreeFit(mock.tracers, Settings("paper", (5, 100, 5)))
    trials = [Trial(mock, fit.estimate(np.random.default_rng(0)).profile)]
    found = [
        within("4.1", "within 10%", trials, (10, 70), 0.1),
        mostly_within("5", "mostly within 5%", trials, (10, 70), 0.05, 0.5),
    ]
    return {bool(claim.holds) for claim in found}


@pytest.mark.parametrize("factor", [0.8, 1.2, np.nan])
def test_a_wrong_estimator_is_not_reproduced(mock, factor, monkeypatch):
    assert verdicts(mock) == {True}
    right = equation.jeans_mass
    monkeypatch.setattr(equation, "jeans_mass", lambda *terms: factor * right(*terms))
    assert verdicts(mock) == {False}


@pytest.mark.parametrize(("claimed", "held"), [(0.05, 0.68), (0.025, 0.38)])
def test_the_calibration_tells_honest_bands_from_narrow_ones(claimed, held, rng, tmp_path):
    radius = np.array([10.0, 20.0])
    rows = []
    for error in rng.normal(0, 0.05, 500):
        draws = radius * rng.normal(1 + error, claimed, (300, 1))
        rows.append(score(MassProfile(radius, draws, 0 * draws, (10, 20)), lambda r: r, radius))
    Scores(rows).save(tmp_path / "scores.ecsv")
    scores = Scores.load([tmp_path / "scores.ecsv"])
    assert scores.holds_truth(0.68).mean() == pytest.approx(held, abs=0.065)  # three standard errors
    assert scores.rms_error() == pytest.approx(0.05, rel=0.1)
