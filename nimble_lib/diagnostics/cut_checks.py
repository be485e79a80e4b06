"""What to tell the user of the cuts on velocity, and of the unstated scatter, that `df` found."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nimble_lib.core.findings import Finding
from nimble_lib.estimators.df.calibration import SCATTER
from nimble_lib.estimators.df.estimator import DFFit
from nimble_lib.estimators.df.velocity_cuts import TOP_SPEED, VelocityCut

CODES = {
    "top speed": "top_speed",
    "Toomre": "toomre_cut",
    "line of sight": "line_of_sight_cut",
    "tangential": "tangential_cut",
}
# An edge agrees with --speed-limit if it lies within this many km/s of it, which another Sun would explain,
# or within this many of its own errors.
AGREES = 15.0
AGREES_SIGMAS = 3.0
SHARP = 8.0  # km/s: a wider edge is called blurred
TIGHT = 0.02  # a larger leak is mentioned
UNCUT = "If you can, fit the table without that cut: disc stars and outliers are allowed for too."
SCATTER_FITTED = (
    "The fit allows for it, but tends to find too little, which leaves the mass high. For pulsating stars, "
    "use systemic velocities. Otherwise add the known scatter to the errors in quadrature."
)
SCATTER_IGNORED = (
    "This method takes the scatter for the stars' own, which raises the mass. For pulsating stars, use "
    "systemic velocities. Otherwise add it to the errors in quadrature, or use --method df."
)


def check_cuts(fit: DFFit) -> Iterator[Finding]:
    """Each edge that was fitted, unless it is just what was declared; and a declaration that is wrong."""
    declared = fit.settings.speed_limit
    edges = [] if fit.cut is None else _edges(fit, fit.cut)
    top_speed = next((edge for edge in edges if edge["kind"] == TOP_SPEED.kind), None)
    if declared is not None:
        yield from _contradiction(fit, declared, top_speed)
    for edge in edges:
        if edge is top_speed and declared is not None and edge["width"] < SHARP and edge["leak"] < TIGHT:
            continue
        message = (
            f"{_describe(edge)} The fit allows for it, and expects the table to lack "
            f"{fit.stars_cut:.0f} halo stars in all."
        )
        remedy = UNCUT
        if edge is top_speed and declared is None:
            remedy += f" If the cut was meant, you can declare it with --speed-limit {edge['speed']:.0f}."
        yield Finding(CODES[edge["kind"]], message, remedy, "cause", _numbers(fit, edge))


def check_scatter(fit: DFFit, remedy: str = SCATTER_FITTED) -> Iterator[Finding]:
    """A scatter of the line-of-sight velocities that their errors leave out, if the fit found one."""
    if not fit.table.scattered:
        return
    index = fit.likelihood.slices["calibration"].start + SCATTER
    value = abs(float(fit.best[index]))
    error = float(np.sqrt(fit.covariance[index, index]))
    message = (
        f"the line-of-sight velocities scatter by {value:.0f} +- {error:.0f} km/s more than their errors "
        "say, as those of pulsating stars do when they are measured once."
    )
    yield Finding("vlos_scatter", message, remedy, "cause", {"value": value, "error": error})


def faults_that_direct_ignores(fit: DFFit) -> Iterator[Finding]:
    """The same faults, for a table whose mass came from the Jeans equation, which allows for neither."""
    for edge in [] if fit.cut is None else _edges(fit, fit.cut):
        message = f"{_describe(edge)} The Jeans equation needs all the velocities, so this mass is biased."
        remedy = "Use --method df, which allows for the cut, or fit the table without it."
        yield Finding(CODES[edge["kind"]], message, remedy, "cause", _numbers(fit, edge))
    yield from check_scatter(fit, SCATTER_IGNORED)


def _edges(fit: DFFit, cut: VelocityCut) -> list[dict[str, Any]]:
    block = fit.likelihood.slices["cut"]
    return cut.describe(fit.table, fit.covariance[block, block])


def _numbers(fit: DFFit, edge: dict[str, Any]) -> dict[str, float]:
    return {name: edge[name] for name in ("speed", "error", "width", "leak")} | {"stars": fit.stars_cut}


def _describe(edge: dict[str, Any]) -> str:
    side = "above" if edge["upper"] else "below"
    name = "a Toomre cut" if edge["kind"] == "Toomre" else "a cut on velocity"
    text = (
        f"the table shows {name}: it lacks stars whose {edge['measure']} is {side} {edge['speed']:.0f} km/s."
    )
    if edge["width"] >= SHARP:
        text += f" The edge is blurred by {edge['width']:.0f} km/s, as if other data were used for the cut."
    if edge["leak"] >= TIGHT:
        text += f" About {edge['leak']:.0%} of such stars escaped the cut."
    return text


def _contradiction(fit: DFFit, declared: float, edge: dict[str, Any] | None) -> Iterator[Finding]:
    start = f"--speed-limit says that the table was cut at {declared:g} km/s, but"
    if edge is None:
        faster = int(np.sum(TOP_SPEED.of_table(fit.table) > declared))
        if faster == 0:
            return
        message = (
            f"{start} it shows no edge there, and {faster} of its stars {'is' if faster == 1 else 'are'} "
            "faster. The fit ignores the limit."
        )
        remedy = f'Leave --speed-limit out, or make the cut with --where "v_gc < {declared:g}".'
        numbers = {"declared": declared, "faster": faster}
    elif abs(edge["speed"] - declared) > max(AGREES, AGREES_SIGMAS * edge["error"]):
        message = (
            f"{start} its edge is at {edge['speed']:.0f} km/s. The fit allows for the cut that it found."
        )
        remedy = "Check which limit was used, and with which distances and which motion of the Sun."
        numbers = {"declared": declared, "speed": edge["speed"], "error": edge["error"]}
    else:
        return
    yield Finding("speed_limit_contradicted", message, remedy, "cause", numbers)
