"""Does the fitted density, seen through the stated selection, put stars where they are?"""

import numpy as np

from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import angles, direction
from nimble_lib.core.units import distance_from_modulus
from nimble_lib.diagnostics.comparison import Checked, Comparison, count_mismatch
from nimble_lib.estimators.estimate import STEP
from nimble_lib.estimators.jeans.halo_model import Halo
from nimble_lib.estimators.jeans.likelihood import Likelihood
from nimble_lib.survey.kernel import SelectionKernel
from nimble_lib.survey.patches import BANDS, PATCHES, SECTORS

MODULUS_BINS = 16
# The mean spread in ln r of the first or last 5% of the stars. For a tail ρ ∝ r^γ it is 1/|γ + 3|.
EDGE_WIDTH = 0.1
CHECK_DEPTH = "Check the survey's magnitude limits and completeness, or use --density."
CHECK_FOOTPRINT = "Check the survey's footprint, or use --density. If it is right, the halo is not round."


def check_counts(likelihood: Likelihood, halo: Halo) -> Checked:
    """Counts by distance and by patch of sky. A given density predicts neither."""
    if (selection := likelihood.selection) is None:
        return [], []
    modulus = likelihood.frames.modulus
    findings = []
    tracers = likelihood.weight.sum() * STEP * np.exp(likelihood.scaled_density(halo)[0])
    kinds = [(tracers, likelihood.modulus_error)]
    if halo.log_odds is not None:
        kinds.append((tracers * np.exp(halo.log_odds[0]), 0.0))

    # The first and last bins lie beyond the stars, and catch a survey that claims more depth than it has.
    edges = np.linspace(modulus.min() - 1e-6, modulus.max() + 1e-6, MODULUS_BINS + 1)
    beyond = [
        sum(rho @ selection.fainter_than(edge, error) for rho, error in kinds) for edge in (-np.inf, *edges)
    ]
    expected = -np.diff(beyond, append=0)
    observed = np.pad(np.histogram(modulus, edges, weights=likelihood.weight)[0], 1)
    distance = distance_from_modulus(edges)
    if (worst := count_mismatch(observed, expected, 0.15)) is not None:
        if worst in (0, MODULUS_BINS + 1):
            where = f"nearer than {distance[0]:.3g}" if worst == 0 else f"beyond {distance[-1]:.3g}"
        else:
            where = f"at {distance[worst - 1]:.3g} to {distance[worst]:.3g}"
        message = (
            f"the counts by distance do not fit: {observed[worst]:.0f} stars {where} kpc from the Sun, where "
            f"the model expects {expected[worst]:.0f}."
        )
        numbers = {"observed": observed[worst], "expected": expected[worst]}
        findings.append(Finding("counts_by_distance", message, CHECK_DEPTH, numbers=numbers))
    inside = observed[1:-1]
    centres = np.sqrt(distance[1:] * distance[:-1])
    by_distance = Comparison(
        "stars by distance", "", "distance [kpc]", centres, inside, np.sqrt(inside), expected[1:-1]
    )

    expected = np.sum([selection.by_patch(error) @ rho for rho, error in kinds], axis=0)
    observed = np.bincount(likelihood.patch, likelihood.weight, PATCHES).astype(float)
    if (worst := count_mismatch(observed, expected, 0.15)) is not None:
        latitude = np.degrees(np.arcsin(2 * (worst // SECTORS + 0.5) / BANDS - 1))
        l, b = angles(direction(np.array(360 * (worst % SECTORS + 0.5) / SECTORS), latitude))
        message = (
            f"the counts across the sky do not fit: {observed[worst]:.0f} stars around l = {l:.0f}, b = "
            f"{b:.0f}, where the model expects {expected[worst]:.0f}."
        )
        numbers = {"observed": observed[worst], "expected": expected[worst], "l": float(l), "b": float(b)}
        findings.append(Finding("counts_across_sky", message, CHECK_FOOTPRINT, numbers=numbers))
    patches = np.arange(PATCHES, dtype=float)
    across = Comparison(
        "stars across the sky", "", "patch, south to north", patches, observed, np.sqrt(observed), expected
    )
    return [by_distance, across], _sharp_edges(likelihood, selection) + findings


def _sharp_edges(likelihood: Likelihood, selection: SelectionKernel) -> list[Finding]:
    """Do the stars end abruptly in radius where the selection does not? A fitted density absorbs that."""
    s = np.log(likelihood.radius)
    findings = []
    count = max(15, len(s) // 20)
    seen = selection(likelihood.modulus_error) / np.exp(3 * likelihood.grid)
    for side, last, outward in (("inner", s[count::-1], -1), ("outer", s[-count - 1 :], 1)):
        within, beyond = np.interp([last[0], last[-1] + outward * 2 * EDGE_WIDTH], likelihood.grid, seen)
        if np.abs(last[1:] - last[0]).mean() < EDGE_WIDTH and beyond > within / 2 and count < len(s) / 4:
            radius = float(np.exp(np.median(last)))
            message = (
                f"the stars have a sharp {side} edge near {radius:.3g} kpc from the centre, which the stated "
                "selection does not explain. The fit takes it for the halo's own, so the mass within a "
                "factor 2 of that radius is wrong."
            )
            remedy = "Undo the cut in radius, or use --density."
            findings.append(Finding("sharp_edge", message, remedy, "cause", {"radius": radius}))
    return findings
