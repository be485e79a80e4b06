"""The optimiser and the sampler, on a posterior whose moments are known."""

import numpy as np
import pytest
from scipy.special import digamma, polygamma

from nimble_lib.estimators.jeans import sampler

SHAPES = np.array([3.0, 8.0, 30.0, 100.0])


def log_gamma(points):
    """Each coordinate is the logarithm of a gamma variate, which is skewed."""
    return (SHAPES * points - np.exp(np.minimum(points, 300))).sum(axis=1)


def run(function=log_gamma, checkpoint=None):
    return sampler.sample(function, np.log(SHAPES), np.diag(SHAPES), np.random.default_rng(0), checkpoint)


def test_the_peak_and_its_curvature():
    point, curvature = sampler.polish(log_gamma, np.log(SHAPES) + 0.4, np.diag(SHAPES), np.eye(4) / 10)
    assert point == pytest.approx(np.log(SHAPES), abs=0.02)
    assert np.diag(curvature) == pytest.approx(SHAPES, rel=0.15)


def test_the_chain_has_the_posteriors_moments_not_the_proposals():
    chain = run()
    draws, spread = chain.samples.reshape(-1, 4), np.sqrt(polygamma(1, SHAPES))
    assert chain.effective_samples >= 1000
    # Four standard errors for 1,000 samples. The first mean is ten of them from the peak.
    assert np.all(np.abs(draws.mean(axis=0) - digamma(SHAPES)) < 0.13 * spread)
    assert draws.std(axis=0) == pytest.approx(spread, rel=0.1)


def test_effective_samples_of_a_known_chain_and_of_a_stuck_one(rng):
    steps = rng.normal(size=(2000, 40, 1))
    for index in range(1, len(steps)):
        steps[index] = 0.8 * steps[index - 1] + 0.6 * steps[index]
    assert sampler.effective_samples(steps) == pytest.approx(2000 * 40 / 9, rel=0.15)  # τ = 1.8 / 0.2
    assert sampler.effective_samples(np.repeat(steps[:1], 500, axis=0)) < 100


def test_an_interrupted_chain_resumes_as_if_unbroken(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sampler, "SAVE_EVERY", 0)
    monkeypatch.setattr(sampler, "EFFECTIVE_SAMPLES", 4000)
    calls = []

    def counted(points, most=np.inf):
        calls.append(len(points))
        if len(calls) > most:
            raise KeyboardInterrupt
        return log_gamma(points)

    whole, checkpoint = run(counted), sampler.Checkpoint(tmp_path / "chain.h5", "this fit")
    needed = len(calls)
    calls.clear()
    with pytest.raises(KeyboardInterrupt):
        run(lambda points: counted(points, 0.8 * needed), checkpoint)
    assert sampler.Checkpoint(checkpoint.path, "another fit").load() is None
    calls.clear()
    assert np.array_equal(run(counted, checkpoint).samples, whole.samples)
    assert len(calls) < needed / 2
    checkpoint.path.write_bytes(checkpoint.path.read_bytes()[:500])
    assert checkpoint.load() is None
    assert capsys.readouterr() == ("", "")  # Ctrl-C shows no traceback
