"""What the paper's likelihood, optimiser and sampler do to the mass. See docs/departures.md."""

from typing import Any

import numpy as np

from nimble_lib.core.data import Catalogue, band
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import Settings
from nimble_lib.estimators.jeans.deconvolution import Deconvolution
from nimble_lib.estimators.jeans.sampler import effective_samples
from nimble_lib.paper.literal_recipe import departure_effects, sample_as_printed
from nimble_lib.survey.selection import Survey

RADII = np.array([15.0, 20.0, 30.0, 50.0, 70.0, 100.0])
# The paper's way is slow, so it is tried on at most this many stars: for its likelihood, and for its sampler.
LIKELIHOOD_STARS, SAMPLER_STARS = 25_000, 4_000
MEDIAN_ERROR = np.sqrt(np.pi / 2)  # of a Gaussian sample's median, in σ/√N


def compare_with_paper(
    catalogue: Catalogue,
    survey: Survey,
    knots: tuple[float, float, int],
    steps: int,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Make each of the paper's choices in place of ours, and measure how the mass moves.

    Parameters
    ----------
    catalogue : Catalogue
    survey : Survey
    knots : (float, float, int)
        The first and the last in kpc, and their number.
    steps : int
        The length of the paper's chain.
    rng : numpy.random.Generator

    Returns
    -------
    dict
        "radius", (R,) in kpc; "likelihood" and "sampler", which map each choice to its fractional changes of
        mass, (R,); the stars used for each; and "chains", the effective samples and models tried of each.
    """
    many, few = (
        catalogue.select(rng.permutation(len(catalogue))[:n]) for n in (LIKELIHOOD_STARS, SAMPLER_STARS)
    )
    sampler, chains = sampler_effects(Deconvolution(few, survey, Settings("paper", knots)), steps, rng)
    return {
        "radius": RADII,
        "likelihood": departure_effects(many, survey, RADII, rng, knots),
        "likelihood_stars": len(many),
        "sampler": sampler,
        "sampler_stars": len(few),
        "chains": chains,
    }


def sampler_effects(
    problem: Deconvolution, steps: int, rng: np.random.Generator
) -> tuple[dict[str, Array], dict[str, tuple[float, int]]]:
    """The paper's optimiser and sampler against ours, and each chain's effective samples and models tried."""
    problem.find_peak()
    ours, size = problem.sample(rng), len(problem.peak)
    best, theirs, their_cost = sample_as_printed(problem.log_posterior, problem.start, steps, rng)

    def mass(points: Array) -> Array:
        flat = points.reshape(-1, size)
        tables = problem.model.halo(flat[:: 1 + len(flat) // 3000]).mass
        return np.array([np.interp(np.log(RADII), problem.model.grid, table) for table in tables])

    (low, middle, high), (their_low, their_middle, their_high) = band(mass(ours.samples)), band(mass(theirs))
    spread, their_count = (high - low) / 2 / middle, effective_samples(theirs)
    effects = {
        "Nelder-Mead: best fit": mass(best)[0] / mass(problem.peak)[0] - 1,
        "stretch move: median": their_middle / middle - 1,
        "chance difference of two medians (1σ)": (
            MEDIAN_ERROR * spread * np.sqrt(1 / ours.effective_samples + 1 / max(their_count, 1))
        ),
        "half-width of our band": spread,
        "half-width of the stretch move's band": (their_high - their_low) / 2 / middle,
    }
    chains = {"ours": (ours.effective_samples, ours.evaluations), "stretch": (their_count, their_cost)}
    return effects, chains
