"""Sampling a nearly Gaussian posterior with emcee, until there are enough effective samples."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nimble_lib.core.errors import InputError
from nimble_lib.core.storage import read_hdf5, write_hdf5
from nimble_lib.core.units import Array
from nimble_lib.estimators.jeans.peak import LogDensity, whitening

EFFECTIVE_SAMPLES = 1000
MOST_STEPS = 4000
WARM_UP = 4  # steps; the walkers start from an importance sample, so they are almost settled
LEARN_AFTER = 100  # steps; from then on each round takes its proposal from the chain so far
SAVE_EVERY = 5.0  # seconds
UNDETERMINED = (
    "These stars do not determine the model. Use fewer --knots, kept to radii that hold stars, and check the "
    "units. If the sample was cut in a way that the survey does not state, use --density."
)


@dataclass(frozen=True)
class Chain:
    samples: Array  # (steps, walkers, P), after the warm-up
    effective_samples: float  # of the worst parameter
    acceptance: float
    evaluations: int


@dataclass(frozen=True)
class Checkpoint:
    """Where a chain is kept while it runs. `key` tells this fit's chain from any other's."""

    path: Path
    key: str

    def save(self, steps: Array) -> None:
        with write_hdf5(self.path, "chain") as file:
            file.attrs["key"], file["steps"] = self.key, steps

    def load(self) -> Array | None:
        try:
            with read_hdf5(self.path, "chain") as file:
                return file["steps"][()] if file.attrs["key"] == self.key else None
        except InputError:  # absent or damaged: the chain starts again
            return None


class StudentProposal:
    """Proposals from a multivariate Student-t that ignore where the walker is."""

    def __init__(self, centre: Array, covariance: Array, freedom: float) -> None:
        self.centre, self.covariance, self.freedom = centre, covariance, freedom
        self._root = np.linalg.cholesky(covariance)
        self._inverse_root = np.linalg.inv(self._root)

    def draw(self, count: int, rng: np.random.Generator | np.random.RandomState) -> Array:
        normal = rng.standard_normal((count, len(self.centre))) @ self._root.T
        return self.centre + normal / np.sqrt(rng.chisquare(self.freedom, count) / self.freedom)[:, None]

    def log_density(self, points: Array) -> Array:
        distance = (((points - self.centre) @ self._inverse_root.T) ** 2).sum(axis=1)
        return -(self.freedom + len(self.centre)) / 2 * np.log1p(distance / self.freedom)

    def __call__(self, points: Array, rng: np.random.RandomState) -> tuple[Array, Array]:
        proposed = self.draw(len(points), rng)
        return proposed, self.log_density(points) - self.log_density(proposed)


def effective_samples(samples: Array) -> float:
    """The least effective sample size among the parameters of (steps, walkers, P).

    Correlations are taken about the mean of all walkers, so that a stuck walker counts against the chain.
    emcee's own estimate centres each walker on itself, which flatters short chains.

    Parameters
    ----------
    samples : ndarray, shape (steps, walkers, P)

    Returns
    -------
    float
    """
    steps, walkers, _ = samples.shape
    spectrum = np.fft.rfft(samples - samples.mean(axis=(0, 1)), 2 * steps, axis=0)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), axis=0)[:steps]
    correlation = covariance / (steps - np.arange(steps))[:, None] / np.maximum(covariance[0] / steps, 1e-300)
    pairs = correlation[: steps // 2 * 2].reshape(steps // 2, 2, -1).sum(axis=1)
    times = 2 * (pairs * np.logical_and.accumulate(pairs > 0)).sum(axis=0) - 1  # Geyer's positive sequence
    return float(steps * walkers / max(times.max(), 1)) if covariance[0].min() > 0 else 0.0


def sample(
    function: LogDensity,
    peak: Array,
    curvature: Array,
    rng: np.random.Generator,
    checkpoint: Checkpoint | None = None,
) -> Chain:
    """Run in rounds, each seeded by its first step, so that a resumed chain equals an unbroken one."""
    import emcee
    from tqdm import tqdm

    walkers = max(64, 2 * len(peak) + 2)
    first, start, efficiency, evaluations = _tune(function, peak, curvature, walkers, rng)
    local = 0.05 if efficiency > 0.5 else 0.1 if efficiency > 0.1 else 0.4
    seed = int(rng.integers(2**32))
    saved = checkpoint.load() if checkpoint else None
    steps, last_save = start[None] if saved is None else saved, time.monotonic()
    shape = "{desc} {bar} {n:.0f}/{total} effective samples [{elapsed}]"
    with tqdm(
        desc="sampling", total=EFFECTIVE_SAMPLES, bar_format=shape, delay=10, leave=False, disable=None
    ) as bar:
        while True:
            kept = steps[max(WARM_UP, len(steps) // 10) :]
            effective = effective_samples(kept) if len(kept) >= 20 else 0.0
            bar.update(min(effective, EFFECTIVE_SAMPLES) - bar.n)
            if effective >= EFFECTIVE_SAMPLES or len(steps) >= MOST_STEPS:
                break
            proposal = first
            if len(kept) >= LEARN_AFTER:  # a hard posterior, which the chain knows better than the Hessian
                flat = kept.reshape(-1, len(peak))
                proposal = StudentProposal(
                    flat.mean(axis=0), np.cov(flat.T) + 0.02 * first.covariance, max(5, len(peak))
                )
            moves = [(emcee.moves.MHMove(proposal), 1 - local), (emcee.moves.DEMove(), local)]
            sampler = emcee.EnsembleSampler(walkers, len(peak), function, moves=moves, vectorize=True)
            sampler.log_prob_fn = function  # emcee's wrapper would print a traceback on Ctrl-C
            state = emcee.State(steps[-1], random_state=np.random.RandomState([seed, len(steps)]).get_state())
            sampler.run_mcmc(state, max(4, len(steps) // 8), skip_initial_state_check=True)
            steps = np.concatenate([steps, sampler.get_chain()])
            if checkpoint and time.monotonic() - last_save >= SAVE_EVERY:
                checkpoint.save(steps)
                last_save = time.monotonic()
    acceptance = float((np.diff(kept[..., 0], axis=0) != 0).mean())
    return Chain(kept, effective, acceptance, evaluations + len(steps) * walkers)


def _tune(
    function: LogDensity, peak: Array, curvature: Array, walkers: int, rng: np.random.Generator
) -> tuple[StudentProposal, Array, float, int]:
    """Try the Hessian's proposal; if it is poor, reshape it by importance sampling.

    Returns the proposal, the walkers' start, the importance efficiency and the evaluations spent.
    """
    size, evaluations, root = len(peak), 0, whitening(curvature)
    proposal = StudentProposal(peak, root.T @ root, max(10, 3 * size))
    for attempt in range(7):
        points = proposal.draw(60 * size if attempt else 3 * walkers, rng)
        log_weight = function(points) - proposal.log_density(points)
        evaluations += len(points)
        if np.isfinite(log_weight).sum() < walkers:
            raise InputError(UNDETERMINED)
        weight = np.exp(log_weight - log_weight.max())
        efficiency = float(weight.mean() ** 2 / (weight**2).mean())
        if efficiency > (0.2 if attempt else 0.3) or attempt == 6:
            break
        most = np.sort(log_weight)[-max(size, len(points) // 50)]  # no few points may rule
        weight = np.exp(np.minimum(log_weight - most, 0))
        count = weight.sum() ** 2 / (weight**2).sum()
        trust = count / (count + 4 * size)
        centre = np.average(points, axis=0, weights=weight)
        covariance = trust * np.cov(points.T, aweights=weight) + (1 - trust) * proposal.covariance
        proposal = StudentProposal(centre, covariance, max(10, size))
    start = points[np.argsort(log_weight + rng.gumbel(size=len(points)))[-walkers:]]
    return proposal, start, efficiency, evaluations
