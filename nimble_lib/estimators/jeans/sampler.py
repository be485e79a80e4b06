"""A nearly Gaussian posterior: its maximum and Hessian by finite differences, then a chain from emcee."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.linalg import eigh

from nimble_lib.core.errors import InputError
from nimble_lib.core.storage import read_hdf5, write_hdf5
from nimble_lib.core.units import Array

LogDensity = Callable[[Array], Array]  # (W, P) to (W,)

PROBE = 0.3  # the finite-difference step, in standard deviations
STRIDES = np.array([2, 1, 0.5, 0.25, 0.1, 0.03, 0.01, 0.001])
EFFECTIVE_SAMPLES = 1000
MOST_STEPS = 4000
WARM_UP = 4  # steps; the walkers start from an importance sample, so they are almost settled
LEARN_AFTER = 100  # steps; from then on each round takes its proposal from the chain so far
SAVE_EVERY = 5.0  # seconds
UNDETERMINED = (
    "These stars do not determine the model. Use fewer --knots, kept to radii that hold stars, and check the "
    "units. If the sample was cut in a way that the survey does not state, use --density."
)


def whitening(precision: Array) -> Array:
    """Rows that are one standard deviation long and independent under this precision."""
    return np.linalg.inv(np.linalg.cholesky(precision))


def gaussian_offsets(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws (count, P) from a Gaussian of zero mean. Its covariance may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T  # symmetric, so alike on all machines
    return rng.standard_normal((count, len(covariance))) @ root


def gradient(function: LogDensity, point: Array, axes: Array) -> Array:
    """The gradient, (P, ...), from central differences along `axes`."""
    up, down = np.split(function(point + PROBE * np.concatenate([axes, -axes])), 2)
    return np.asarray(np.linalg.solve(axes, _finite(up, down) / (2 * PROBE)), float)


def maximize_posterior(
    function: LogDensity, precision_at: Callable[[Array], Array], point: Array
) -> tuple[Array, Array]:
    """Approach the maximum by Newton steps with a cheap, positive approximation to the precision."""
    for _ in range(60):
        precision = precision_at(point)
        step = np.linalg.solve(precision, gradient(function, point, whitening(precision)))
        point, gain = _line_search(function, point, step)
        if gain < 0.5:
            break
    return point, precision


def polish(function: LogDensity, point: Array, precision: Array, least: Array) -> tuple[Array, Array]:
    """Finish by Newton steps with the measured Hessian. Returns the maximum, and minus its Hessian.

    The Hessian is kept above `least` in every direction. Otherwise the posterior would widen without end in
    a direction that no star constrains.
    """
    size = len(point)
    first, second = np.triu_indices(size, 1)
    for _ in range(12):
        axes = whitening(precision)
        moves = PROBE * np.concatenate([axes, axes[first] + axes[second]])
        values = function(np.concatenate([point[None], point + moves, point - moves]))
        up, down = values[1:].reshape(2, -1)
        second_derivative = np.nan_to_num(2 * values[0] - up - down, posinf=PROBE**2) / PROBE**2
        local = np.diag(second_derivative[:size])
        local[first, second] = (
            second_derivative[size:] - second_derivative[first] - second_derivative[second]
        ) / 2
        local[second, first] = local[first, second]
        eigenvalues, directions = np.linalg.eigh(local)
        turned = np.linalg.solve(axes, directions)
        precision = turned * np.maximum(np.abs(eigenvalues), 0.05) @ turned.T  # positive, even on a saddle
        eigenvalues, directions = eigh(precision, least)
        turned = least @ directions
        precision = turned * np.clip(eigenvalues, 1, 1e13) @ turned.T
        ascent = np.linalg.solve(axes, _finite(up[:size], down[:size]) / (2 * PROBE))
        point, gain = _line_search(function, point, np.linalg.solve(precision, ascent))
        if gain < 0.3:
            break
    return point, precision


def _finite(up: Array, down: Array) -> Array:
    usable = np.isfinite(up) & np.isfinite(down)
    return np.where(usable, up, 0) - np.where(usable, down, 0)


def _line_search(function: LogDensity, point: Array, step: np.ndarray) -> tuple[Array, float]:
    trials = point + np.append(0, STRIDES)[:, None] * step
    values = function(trials)
    best = int(np.argmax(values))
    return trials[best], float(values[best] - values[0]) if best else 0.0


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
            file.attrs["key"] = self.key
            file["steps"] = steps

    def load(self) -> Array | None:
        try:
            with read_hdf5(self.path, "chain") as file:
                return file["steps"][()] if file.attrs["key"] == self.key else None
        except InputError:  # absent or damaged: the chain starts again
            return None


class StudentProposal:
    """Proposals from a multivariate Student-t that ignore where the walker is."""

    def __init__(self, centre: Array, covariance: Array, freedom: float) -> None:
        self.centre = centre
        self.covariance = covariance
        self.freedom = freedom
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
    emcee's own estimate centres each walker on itself, which overrates short chains.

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
    centre: Array,
    precision: Array,
    rng: np.random.Generator,
    checkpoint: Checkpoint | None = None,
) -> Chain:
    """Run in rounds, each seeded by its first step, so that a resumed chain equals an unbroken one."""
    import emcee
    from tqdm import tqdm

    walkers = max(64, 2 * len(centre) + 2)
    first, start, efficiency, evaluations = _tune(function, centre, precision, walkers, rng)
    # The worse the independent proposals fit, the more of the steps are local ones.
    local = 0.05 if efficiency > 0.5 else 0.1 if efficiency > 0.1 else 0.4
    seed = int(rng.integers(2**32))
    saved = checkpoint.load() if checkpoint else None
    steps = start[None] if saved is None else saved
    last_save = time.monotonic()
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
                flat = kept.reshape(-1, len(centre))
                proposal = StudentProposal(
                    flat.mean(axis=0), np.cov(flat.T) + 0.02 * first.covariance, max(5, len(centre))
                )
            moves = [(emcee.moves.MHMove(proposal), 1 - local), (emcee.moves.DEMove(), local)]
            sampler = emcee.EnsembleSampler(walkers, len(centre), function, moves=moves, vectorize=True)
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
    function: LogDensity, centre: Array, precision: Array, walkers: int, rng: np.random.Generator
) -> tuple[StudentProposal, Array, float, int]:
    """Try the Hessian's proposal; if it is poor, reshape it by importance sampling.

    Returns the proposal, the walkers' start, the importance efficiency and the evaluations spent.
    """
    size = len(centre)
    evaluations = 0
    root = whitening(precision)
    proposal = StudentProposal(centre, root.T @ root, max(10, 3 * size))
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
        most = np.sort(log_weight)[-max(size, len(points) // 50)]  # so that a few points cannot dominate
        weight = np.exp(np.minimum(log_weight - most, 0))
        count = weight.sum() ** 2 / (weight**2).sum()
        trust = count / (count + 4 * size)
        middle = np.average(points, axis=0, weights=weight)
        covariance = trust * np.cov(points.T, aweights=weight) + (1 - trust) * proposal.covariance
        proposal = StudentProposal(middle, covariance, max(10, size))
    start = points[np.argsort(log_weight + rng.gumbel(size=len(points)))[-walkers:]]
    return proposal, start, efficiency, evaluations
