"""`combine`: from several fits, and the disc's rotation curve, to one mass profile."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from itertools import combinations
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nimble_lib import __version__
from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.rotation_curve import RotationCurve
from nimble_lib.core.units import Array, G
from nimble_lib.fit_arguments import check_seed
from nimble_lib.results.agreement import Measurements, judge_agreement, shared_stars
from nimble_lib.results.joint import JointFit, Tracers, curve_errors, likelihood_of_draws
from nimble_lib.results.result import Result, load
from nimble_lib.results.summary import summarise
from nimble_lib.results.systematics import shared_correlation, systematic_correlation
from nimble_lib.tables.rotation_curve import read_rotation_curve

MANY_SHARED = 0.1  # of the smaller sample
RADII_PER_EFOLD = 8  # at which the inputs are compared and drawn


def combine(
    results: Iterable[Result | str | PathLike[str]], *, rotation_curve: Any = None, seed: int = 0
) -> Result:
    """Join fits of one galaxy, and perhaps the disc's rotation curve, into one mass profile.

    Parameters
    ----------
    results : list of Result, or of the folders that `fit` wrote
        Fits of different stars, by any method. A dict gives each a name.
    rotation_curve : "eilers2019", path or table, optional
        With the columns r, vcirc, vcirc_error and perhaps vcirc_systematic: in the plane, in kpc and km/s.
    seed : int
        The same seed and inputs give the same draws.

    Returns
    -------
    Result
        Its `report` has each input's pull, and its `warnings` say if they disagree.

    Raises
    ------
    InputError
        For the same fit twice, a fit of format version 1, or a rotation curve that cannot be read.
    """
    check_seed(seed)
    fits = _open(results)
    curve, notes = (None, []) if rotation_curve is None else read_rotation_curve(rotation_curve)[:2]
    with threadpool_limits(1):
        weights, warnings = _independence(fits)
        samples = [_as_tracers(name, fits[name], weight) for name, weight in zip(fits, weights, strict=True)]
        shared = shared_correlation(len({fit.settings["method"] for fit in fits.values()}) == 1)
        joint = JointFit(samples, curve, systematic_correlation, shared)
        estimate = joint.estimate(np.random.default_rng(seed))
    inputs = _measurements(fits, samples, curve, joint.constrained)
    pulls, disagreements = judge_agreement(inputs)
    described = [_describe(inputs, index, pull) for index, pull in enumerate(pulls)]
    estimate.diagnostics.update(summarise(estimate), inputs=described)
    hashes = [fit.settings["input_hash"] for fit in fits.values()]
    settings = {
        "source": ", ".join(inputs.names),
        "input_hash": hashlib.sha256(json.dumps([hashes, described]).encode()).hexdigest(),
        "stars": round(float(weights @ [fit.settings["stars"] for fit in fits.values()])),
        "method": "combined",
        "inputs": {name: fit.settings for name, fit in fits.items()},
        "rotation_curve": curve and curve.name,
        "seed": int(seed),
        "versions": {"nimble_lib": __version__, "numpy": np.__version__},
    }
    report = [_report_line(one, fits.get(one["name"])) for one in described]
    return Result(
        estimate,
        settings,
        tuple(Finding("combine", text) for text in (*disagreements, *warnings)),
        (*report, *notes),
    )


def _open(results: Any) -> dict[str, Result]:
    """The fits, under names that tell them apart."""
    single = isinstance(results, Result | str | PathLike) or not isinstance(results, Iterable)
    given = [results] if single else list(results.values() if isinstance(results, dict) else results)
    if not given or not all(isinstance(one, Result | str | PathLike) for one in given):
        raise InputError(
            "There are no fits to combine. Give a list of results, or of the folders that fit wrote."
        )
    fits = [one if isinstance(one, Result) else load(one) for one in given]
    names = [str(name) for name in results] if isinstance(results, dict) else [_name(one) for one in given]
    names = [f"{name} (input {n})" if names.count(name) > 1 else name for n, name in enumerate(names, 1)]
    for name, fit in zip(names, fits, strict=True):
        if fit.settings["method"] == "combined":
            raise InputError(
                f"{name} is itself a combination, so its stars could count twice. Give the fits that "
                "it came from."
            )
        if fit.sky is None:
            raise InputError(
                f"{name} was fitted by a release of format version 1, and lacks the systematic error and the "
                "likelihood that combining needs. Run fit on its table again, and combine the new result."
            )
    return dict(zip(names, fits, strict=True))


def _name(result: Result | str | PathLike[str]) -> str:
    if isinstance(result, Result):
        return str(result.settings["source"])
    path = Path(result).resolve()
    return (path.parent if path.name == "fit.h5" else path).name


def _independence(fits: dict[str, Result]) -> tuple[Array, list[str]]:
    """Each fit's weight, and warnings of shared stars. The same fit twice is refused."""
    skies = [fit.sky for fit in fits.values() if fit.sky is not None]
    (counts, weights), warnings = shared_stars(skies), []
    for (i, (first, one)), (j, (second, other)) in combinations(enumerate(fits.items()), 2):
        shares = counts[i, j] / len(skies[i]), counts[j, i] / len(skies[j])
        alike = all(one.settings.get(name) == other.settings.get(name) for name in ("input_hash", "where"))
        if alike and max(shares) > 0.9:
            raise InputError(
                f"{first} and {second} are fits of the same stars from the same table, so they would count "
                "twice. Give one of them."
            )
        if max(shares) > MANY_SHARED:
            warnings.append(
                f"{first} and {second} share {min(counts[i, j], counts[j, i]):,.0f} stars, "
                f"{max(shares):.0%} of the smaller sample, so they are not independent. Their weights are "
                "lowered to match, but their agreement proves less. Better, remove the shared stars from one "
                "and fit it again."
            )
    return weights, warnings


def _as_tracers(name: str, fit: Result, weight: float) -> Tracers:
    profile, likelihood = fit.profile, fit.estimate.likelihood
    if not np.all(np.median(profile.mass_at(np.geomspace(*profile.constrained, 200)), axis=0) > 0):
        raise InputError(f"The mass of {name} is negative in places. Fit its table with --method direct.")
    density = json.dumps(fit.settings.get("density"))
    return Tracers(profile, likelihood or likelihood_of_draws(profile), density, weight)


def _measurements(
    fits: dict[str, Result],
    samples: Sequence[Tracers],
    curve: RotationCurve | None,
    limits: tuple[float, float],
) -> Measurements:
    radius = np.geomspace(*limits, int(RADII_PER_EFOLD * np.log(limits[1] / limits[0])) + 2)
    rows = []
    for sample in samples:
        inner, outer = sample.profile.constrained
        mass = np.median(sample.profile.mass_at(np.clip(radius, inner, outer)), axis=0)
        inside = (radius > 0.999 * inner) & (radius < 1.001 * outer)
        rows.append([np.where(inside, np.log(G * mass / radius) / 2, np.nan), *sample.errors(radius)])
    names, methods = list(fits), [fit.settings["method"] for fit in fits.values()]
    shared = np.array([[shared_correlation(one == other) for one in methods] for other in methods])
    if curve is not None:
        own, modes = curve_errors(curve)
        columns = np.log(curve.spherical_speed), own, np.linalg.norm(modes, axis=0)
        value, *errors = (np.interp(radius, curve.radius, column) for column in columns)
        inside = (radius > 0.93 * curve.radius[0]) & (radius < 1.07 * curve.radius[-1])
        rows.append([np.where(inside, value, np.nan), *errors])
        names, shared = [*names, curve.name + " (the curve)" * (curve.name in names)], np.pad(shared, (0, 1))
    np.fill_diagonal(shared, 1.0)
    value, statistical, systematic = np.array(rows).transpose(1, 0, 2)
    return Measurements(names, radius, value, statistical, systematic, shared)


def _describe(inputs: Measurements, index: int, pull: dict[str, float] | None) -> dict[str, Any]:
    """One input, as fit.h5 keeps it and the figure draws it. Errors are fractions of the speed."""
    known = np.isfinite(inputs.value[index])
    return {
        "name": inputs.names[index],
        "radius": inputs.radius[known].tolist(),
        "vcirc": np.exp(inputs.value[index, known]).tolist(),
        "statistical": inputs.statistical[index, known].tolist(),
        "systematic": inputs.systematic[index, known].tolist(),
        "largest_pull": pull,
    }


def _report_line(described: dict[str, Any], fit: Result | None) -> str:
    what = "a rotation curve"
    if fit is not None:
        what = f"{fit.settings['stars']:,} stars by {fit.settings['method']}"
        what += f", {len(fit.warnings)} warning{'s' * (len(fit.warnings) > 1)} of its own" * bool(
            fit.warnings
        )
    verdict = "no pull, since no other input covers its radii"
    if pull := described["largest_pull"]:
        verdict = "largest pull {pull:+.1f} sigma at {radius:.3g} kpc ({offset:+.0%} in mass)".format(**pull)
    return f"{described['name']} ({what}): {verdict}"
