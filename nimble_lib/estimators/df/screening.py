"""Faults that the likelihood has room for only once the stars have shown them.

To fit a cut on velocity in every table would triple the cost, and to fit an unstated scatter of the
line-of-sight velocities would lower the mass of every table that has none. So a rough fit is made without
them, and is then tested for each. docs/cuts.md gives the reasons for these tests.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nimble_lib.core.units import Array
from nimble_lib.estimators.df.calibration import NAMES, SCATTER
from nimble_lib.estimators.df.edges import HOLES, TAILS, EdgeSearch
from nimble_lib.estimators.df.likelihood import DFLikelihood
from nimble_lib.estimators.df.posterior import DFPosterior
from nimble_lib.estimators.df.stars import Stars
from nimble_lib.estimators.df.velocity_cuts import TOP_SPEED, Edge, VelocityCut
from nimble_lib.estimators.estimate import Settings

ROUGH_DRAWS = 0.25  # of the usual number
TOLERANCE = 0.5  # in ln p, of the fits that are compared
MOST_EDGES = 3
MOST_TRIALS = 4  # fits with one more edge
# In ln p: the gain that makes an edge worth a fit, and the gain of that fit that makes the edge real. A top
# speed is the commonest cut and the most harmful, so it is given the benefit of the doubt.
TOP_SPEED_GAINS = (2.5, 7.0)
OTHER_GAINS = (7.0, 12.0)
FURTHER_GAINS = (12.0, 12.0)  # f is poorly known beyond a first edge, and so is what it predicts there
DECLARED_GAINS = (0.5, 2.0)
NEAR_DECLARED = 40.0  # km/s: an edge this near the declared limit is taken to be that cut
USUAL_STARS = 5000  # the gains grow with a larger sample, since no model fits a real one exactly
TRIAL_SCATTER = 50.0  # km/s
SCATTER_SIGMAS = 1.65  # chance gives this once in twenty if the model is exact, and less often if not


class RoughFit(NamedTuple):
    posterior: DFPosterior
    best: Array
    log_posterior: float


class _Candidate(NamedTuple):
    promise: float  # by how much its gain exceeds what makes it worth a fit
    edge: Edge
    needed: float  # the gain that makes it real


def with_any_cut(fit: RoughFit, settings: Settings) -> RoughFit:
    """The rough fit again, with each edge that the stars show. An infinite speed limit turns this off."""
    if not fit.posterior.likelihood.stars.on_sky or settings.speed_limit == np.inf:
        return fit
    edges: list[Edge] = []
    candidates = _candidates(fit, edges, settings.speed_limit)
    if candidates:
        fit = RoughFit(fit.posterior, *fit.posterior.maximum(fit.best, TOLERANCE)[:2])
    for _ in range(MOST_TRIALS):
        if not candidates:
            break
        _, edge, needed = candidates.pop(0)
        trial = _refit(fit.posterior, VelocityCut.of(*edges, edge), settings)
        if trial.log_posterior > fit.log_posterior + needed:
            fit = trial
            edges.append(edge)
            candidates = _candidates(fit, edges, settings.speed_limit) if len(edges) < MOST_EDGES else []
    return fit


def _candidates(fit: RoughFit, taken: list[Edge], declared: float | None) -> list[_Candidate]:
    """The edges that are worth a fit, best first: a top speed, one of another kind, and the declared one."""
    stars = fit.posterior.likelihood.stars
    search = EdgeSearch(fit.posterior.likelihood, fit.best)
    size = max(1.0, stars.weight.sum() / USUAL_STARS)
    used = {(edge.measure.words, edge.upper) for edge in taken}
    others = [
        search.best_edge(measure, upper)
        for measure, upper in TAILS + HOLES
        if measure != TOP_SPEED and (measure.words, upper) not in used
    ]
    found = [(max(others, key=lambda each: each.gain), FURTHER_GAINS if taken else OTHER_GAINS)]
    seeks_top_speed = all(edge.measure != TOP_SPEED for edge in taken)
    if seeks_top_speed:
        fastest = search.best_edge(TOP_SPEED, upper=True)
        as_declared = declared is not None and abs(fastest.edge.limit - declared) < NEAR_DECLARED
        found.append((fastest, DECLARED_GAINS if as_declared else TOP_SPEED_GAINS))
    candidates = [
        _Candidate(gain - size * worth, edge, size * real)
        for (gain, edge), (worth, real) in found
        if gain > size * worth
    ]
    candidates.sort(key=lambda each: -each.promise)
    # A limit that no star exceeds needs no evidence: if it is false, it removes next to nothing.
    if seeks_top_speed and declared is not None:
        room = declared - TOP_SPEED.of_table(stars).max(initial=0)
        if 0 <= room < 2 * NEAR_DECLARED:
            candidates.append(_Candidate(0.0, Edge(TOP_SPEED, declared), -np.inf))
    return candidates


def _refit(earlier: DFPosterior, cut: VelocityCut, settings: Settings) -> RoughFit:
    """From a new start, because a fit that ignores a cut can end at a quarter of the true mass."""
    likelihood = DFLikelihood(earlier.likelihood.calibration, settings, cut, refine=ROUGH_DRAWS)
    posterior = DFPosterior(likelihood, settings, earlier.on_step, earlier.density)
    best, log_posterior, _ = posterior.maximum(posterior.with_f_fitted(posterior.start()), TOLERANCE)
    return RoughFit(posterior, best, log_posterior)


def scatter_sigmas(posterior: DFPosterior, best: Array) -> float:
    """How plainly the line-of-sight velocities scatter by more than their errors, in standard deviations.

    It is a score test, with every other parameter free. The alternative is that some stars' velocities are
    off by ±TRIAL_SCATTER, whose likelihood needs no new draws.
    """
    likelihood = posterior.likelihood
    each = likelihood.evaluate(best)
    hessian = posterior.outer_hessian(best, each.scores)
    gradient = each.scores.sum(axis=0) + posterior.log_prior(best)[1]  # what the rough search left
    step = np.zeros(len(best))
    step[likelihood.slices["calibration"].start + NAMES.index("vlos_zero_point")] = TRIAL_SCATTER
    moved = [likelihood.evaluate(point, summed=True).log_likelihood for point in (best + step, best - step)]
    score = likelihood.stars.weight * (np.exp(moved - each.log_likelihood).mean(axis=0) - 1)
    overlap = score @ each.scores
    absorbed = np.linalg.solve(hessian, overlap)
    information = score @ score - overlap @ absorbed
    return float((score.sum() - absorbed @ gradient) / np.sqrt(max(information, 1e-6)))


def with_any_scatter(posterior: DFPosterior, best: Array, settings: Settings) -> tuple[Stars, Array]:
    """The table and its calibration for the next pass, with the scatter set free if the stars show one."""
    table = posterior.likelihood.calibration.table
    values = best[posterior.likelihood.slices["calibration"]].copy()
    testable = table.on_sky and not table.scattered and "vlos_scatter" not in settings.fixed
    if testable and scatter_sigmas(posterior, best) > SCATTER_SIGMAS:
        values[SCATTER] = TRIAL_SCATTER
        return replace(table, scattered=True), values
    return table, values
