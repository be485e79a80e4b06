"""Do the velocities agree with the density that `df` was given, and did its search end well?"""

from collections.abc import Mapping
from typing import Any

from nimble_lib.core.findings import Finding

LEAST_SIGMAS = 2.5  # with the model's own systematic error included
LEAST_CHANGE = 0.3  # of the slope: a smaller one moves the mass by under a tenth
FLAT_CURVATURE = 0.2  # of the expected one

SOURCES = {
    "measured": (
        "the given density",
        "Check that it was measured for these very tracers. Raise --slope-error, or compare the result with "
        "that of --density none.",
    ),
    "counts": (
        "the density of their counts",
        "Check the magnitude limits and the completeness of --survey, and compare the result with that of "
        "--density none.",
    ),
    "prior": (
        "the prior on the density",
        "These tracers may be unlike the Galaxy's halo stars. Give their own --density, or --density none.",
    ),
}


def check_density(diagnostics: Mapping[str, Any]) -> list[Finding]:
    """A finding if the velocities ask for another slope of the density than the fit was given."""
    record = diagnostics["density"]
    worst = record.get("worst")
    if worst is None or worst["sigma"] < LEAST_SIGMAS or abs(worst["change"]) < LEAST_CHANGE:
        return []
    source, remedy = SOURCES[record["source"]]
    sense, bias = ("shallower", "high") if worst["change"] > 0 else ("steeper", "low")
    message = (
        f"the velocities disagree with {source}: from {worst['inner']:.3g} to {worst['outer']:.3g} kpc they "
        f"ask for a slope that is {abs(worst['change']):.1f} +- {worst['error']:.1f} {sense}. If they are "
        f"right, the mass there is too {bias}."
    )
    return [Finding("density_tension", message, remedy, numbers=dict(worst))]


def check_search(diagnostics: Mapping[str, Any]) -> list[Finding]:
    """Findings if the calibration was still moving, or if the posterior is far from Gaussian."""
    findings = []
    if not diagnostics["settled"]:
        message = (
            f"the search ended unsettled: after {diagnostics['passes']} passes, the calibration or the "
            "distances were still changing. The mass may lie outside its errors."
        )
        remedy = "Check the distances and their errors, or hold the scale with --distance-scale MEAN 0."
        findings.append(Finding("unsettled", message, remedy, "symptom", {"passes": diagnostics["passes"]}))
    if diagnostics["curvature"] < FLAT_CURVATURE:
        message = (
            "the posterior is nearly flat along one change of the mass profile, so it is far from the "
            "Gaussian that is drawn. The credible intervals were widened, and may still be too narrow."
        )
        remedy = "Add stars, a measured --density or a --rotation-curve."
        numbers = {"curvature": diagnostics["curvature"]}
        findings.append(Finding("flat_posterior", message, remedy, "symptom", numbers))
    return findings
