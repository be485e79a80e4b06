"""`combine`: from several fits, and the disc's rotation curve, to one mass profile."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import combinations
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nimble_lib import __version__
from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import Sun, direction
from nimble_lib.core.rotation_curve import WORST_ERROR, RotationCurve
from nimble_lib.core.units import Array
from nimble_lib.fit_arguments import check_seed
from nimble_lib.results.agreement import compare_inputs, judge_agreement
from nimble_lib.results.joint import JointFit, Tie, Tracers
from nimble_lib.results.result import Result, load
from nimble_lib.results.shared_stars import compare_stars, describe_shared, match_positions, match_stars
from nimble_lib.results.summary import summarise
from nimble_lib.tables.rotation_curve import read_rotation_curve

MOSTLY_SHARED = 0.5  # of the smaller sample
# Shared stars are no fair sample of either table, so they tie the calibrations no better than this.
LEAST_RATIO_ERROR, LEAST_OFFSET_ERROR = 0.002, 0.2
A_LINE = "eilers2019 is their straight line; their table is 3.5 to 5.5% lower near 20 kpc."
Curve = tuple[RotationCurve | None, list[str], list[Finding]]


def combine(
    results: Iterable[Result | str | PathLike[str]],
    *,
    rotation_curve: Any = None,
    seed: int = 0,
    columns: Mapping[str, str] | None = None,
) -> Result:
    """Join fits of one galaxy, and perhaps the disc's rotation curve, into one mass profile.

    Parameters
    ----------
    results : list of Result, or of the folders that `fit` wrote
        Fits by any method. A dict gives each a name. Stars that they share count once.
    rotation_curve : "eilers2019", path or table, optional
        The radius, the circular velocity in the plane, its error and perhaps its systematic error.
    seed : int
        The same seed and inputs give the same draws.
    columns : dict, optional
        {role: "NAME"} or {role: "NAME:UNIT"}, for the curve's r, vcirc, vcirc_error and vcirc_systematic.

    Returns
    -------
    Result
        Its `report` has each input's tension with the rest. Its `warnings` include the inputs' own.

    Raises
    ------
    InputError
        For the same fit twice, a fit of format version 1, or a rotation curve that cannot be read.
    """
    check_seed(seed)
    return join(results, open_curve(rotation_curve, columns), int(seed))


def open_curve(source: Any, columns: Mapping[str, str] | None) -> Curve:
    """The rotation curve, if there is one that tells anything, with lines for the report and findings."""
    if source is not None:
        curve, report, findings = read_rotation_curve(source, columns)
        if curve.constrained is None and np.sum(curve.in_logarithms()[1] ** -2) < WORST_ERROR**-2:
            message = f"All the rows of {curve.name} together give v_c to worse than {WORST_ERROR:.0%}."
            return None, report, [Finding("vague_curve", f"{message} It is left out.", "Check its errors.")]
        return curve, report + [A_LINE] * (curve.name == "eilers2019"), findings
    if columns:
        raise InputError(
            f"--column {next(iter(columns))}=... names a column of a rotation curve, and there is none. "
            "Give --rotation-curve FILE, or leave it out."
        )
    return None, [], []


def join(results: Any, reading: Curve, seed: int) -> Result:
    """`combine`, once the curve is read. A fit of several tables ends here too."""
    fits, (curve, notes, curve_findings) = _open(results), reading
    names, given = list(fits), list(fits.values())
    with threadpool_limits(1):
        samples = [_as_tracers(name, fit) for name, fit in fits.items()]
        order = sorted(range(len(fits)), key=lambda index: -samples[index].information)
        pairs, repeated = _find_shared(fits, order)
        # For two equal samples, this weight gives the variance of their mean.
        ranked = [replace(samples[at], weight=(1 - repeated[at]) / (1 + repeated[at])) for at in order]
        ties = [tie for pair in pairs for tie in _ties(pair, [order.index(each) for each in pair["tables"]])]
        sun = _sun(given[order[0]])
        shift = _curve_shift([sample.calibration for sample in ranked], curve, sun)
        inputs = compare_inputs(names, samples, curve, shift)
        excess = inputs.radius, inputs.excess[order + [-1] * bool(curve)]
        estimate = JointFit(ranked, curve, ties, sun, excess).estimate(np.random.default_rng(seed))
    estimate = replace(estimate, calibration=tuple(estimate.calibration[at] for at in np.argsort(order)))
    kinds = [f"{fit.settings['stars']:,} stars by {fit.settings['method']}" for fit in given]
    described, report, findings = judge_agreement(inputs, kinds + ["a rotation curve"] * bool(curve))
    if curve and abs(moved := _curve_shift(estimate.calibration, curve, sun).mean()) > 0.5:
        report.append(f"The Sun's V, as the stars have it, moves the rotation curve by {moved:+.1f} km/s.")
    for pair in pairs:
        lines, found = describe_shared(names[pair["tables"][0]], names[pair["tables"][1]], pair["found"])
        report, findings = report + lines, findings + found
    findings += [*_mismatches(fits, samples, pairs, repeated), *curve_findings]
    for name, fit in fits.items():
        findings += [replace(each, message=f"In {name}: {each.message}") for each in fit.findings]
    estimate.diagnostics.update(summarise(estimate), inputs=described, shared_stars=pairs)
    hashes = [fit.settings["input_hash"] for fit in given]
    settings = {
        "source": ", ".join(inputs.names),
        "input_hash": hashlib.sha256(json.dumps([hashes, described]).encode()).hexdigest(),
        "stars": round(float((1 - repeated) @ [fit.settings["stars"] for fit in given])),
        "method": "combined",
        "inputs": {name: fit.settings for name, fit in fits.items()},
        "prior_from": names[order[0]],
        "rotation_curve": curve and curve.name,
        "sun": asdict(sun) | {"velocity": list(sun.velocity)},
        "seed": seed,
        "versions": {"nimble_lib": __version__, "numpy": np.__version__},
    }
    findings.sort(key=lambda finding: finding.severity != "mistake")
    return Result(estimate, settings, tuple(findings), (*report, *notes))


def _open(results: Any) -> dict[str, Result]:
    """The fits, under names that tell them apart."""
    single = isinstance(results, Result | str | PathLike) or not isinstance(results, Iterable)
    given = [results] if single else list(results.values() if isinstance(results, dict) else results)
    if not given or not all(isinstance(one, Result | str | PathLike) for one in given):
        raise InputError(
            "There are no fits to combine. Give a list of results, or of the folders that fit wrote."
        )
    fits = [one if isinstance(one, Result) else load(one) for one in given]
    names = distinct([*map(str, results)] if isinstance(results, dict) else [*map(_name, given)])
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
        if not np.all(np.median(fit.profile.mass[:, ~fit.profile.extrapolated], axis=0) > 0):
            raise InputError(f"The mass of {name} is negative in places. Fit its table with --method direct.")
    return dict(zip(names, fits, strict=True))


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with a number added to any that occurs twice."""
    return [f"{name} (input {n})" if names.count(name) > 1 else name for n, name in enumerate(names, 1)]


def _name(result: Result | str | PathLike[str]) -> str:
    if isinstance(result, Result):
        return str(result.settings["source"])
    path = Path(result).resolve()
    return (path.parent if path.name == "fit.h5" else path).name


def _sun(fit: Result) -> Sun:
    return Sun(**(fit.settings.get("sun") or (fit.settings.get("survey") or {}).get("sun") or {}))


def _curve_shift(calibrations: Sequence[dict[str, Array]], curve: RotationCurve | None, sun: Sun) -> Array:
    """Draws of the Sun's V, from the first table that fitted it, less what the curve assumed."""
    fitted = [table["sun_v"] for table in calibrations if "sun_v" in table] or [np.array(sun.velocity[1:2])]
    return fitted[0] - ((curve and curve.sun_speed) or sun.velocity[1])


def _as_tracers(name: str, fit: Result) -> Tracers:
    """A density that stands in for an unknown one is each table's own."""
    settings = fit.settings
    density = name if settings.get("density_marginalised") else json.dumps(settings.get("density"))
    return Tracers(fit.estimate, settings["method"], settings.get("kind", ""), density)


def _find_shared(fits: dict[str, Result], order: list[int]) -> tuple[list[dict[str, Any]], Array]:
    """The pairs of fits that share stars, and the part of each one's stars that is earlier in `order` too."""
    pairs, names, given = [], list(fits), list(fits.values())
    skies = [fit.sky if fit.stars is None else np.c_[fit.stars.l, fit.stars.b] for fit in given]
    points = [direction(*np.transpose(sky)) for sky in skies if sky is not None]
    seen = [np.zeros(len(each), bool) for each in points]
    for (i, one), (j, other) in combinations(enumerate(given), 2):
        if one.stars is None or other.stars is None:
            (first, second), found = match_positions(points[i], points[j]), {}
        else:
            first, second = match_stars(one.stars, other.stars)
            found = compare_stars(one.stars.select(first), other.stars.select(second))
        alike = all(one.settings.get(name) == other.settings.get(name) for name in ("input_hash", "where"))
        if alike and len(first) > 0.9 * min(len(seen[i]), len(seen[j])):
            raise InputError(
                f"{names[i]} and {names[j]} are fits of the same stars from the same table, so they would "
                "count twice. Give one of them."
            )
        later, repeats = (i, first) if order.index(i) > order.index(j) else (j, second)
        seen[later][repeats] = True
        if len(first):
            pairs.append({"tables": [i, j], "found": {"stars": len(first)} | found})
    return pairs, np.array([each.mean() for each in seen])


def _ties(pair: dict[str, Any], tables: list[int]) -> Iterable[Tie]:
    """A star has one true distance, scale × the table's, and one true velocity, the table's − zero point."""
    found, both = pair["found"], (tables[0], tables[1])
    if "ratio" in found:
        error = np.hypot(found["ratio_error"], LEAST_RATIO_ERROR)
        yield Tie("distance_scale", both, 1 / found["ratio"], 0.0, error)
    if "offset" in found:
        error = np.hypot(found["offset_error"], LEAST_OFFSET_ERROR)
        yield Tie("vlos_zero_point", both, 1.0, -found["offset"], error)


def _mismatches(
    fits: dict[str, Result], samples: list[Tracers], pairs: list[dict[str, Any]], repeated: Array
) -> Iterable[Finding]:
    """What the joint fit cannot put right."""
    names = list(fits)
    for name, share in zip(names, repeated, strict=True):
        if share > MOSTLY_SHARED:
            message = (
                f"{share:.0%} of the stars of {name} are in another input, so their agreement proves little."
            )
            yield Finding("mostly_shared", message, "They count once.", numbers={"share": float(share)})
    for pair in pairs:
        found, (i, j) = pair["found"], pair["tables"]
        free = [np.ptp(samples[k].calibration.get("distance_scale", 1)) for k in (i, j)]
        if not all(free) and abs(found.get("ratio", 1) - 1) > max(0.02, 3 * found.get("ratio_error", 0)):
            yield Finding(
                "untied_scales",
                f"{names[j]} puts the stars that it shares with {names[i]} {found['ratio']:.3f} times as far "
                "away, and one of them did not fit its distance scale.",
                "Put them on one scale with --distance-scale, or fit both with df.",
                numbers=found,
            )
    distances = {name: _sun(fit).distance for name, fit in fits.items() if fit.stars is not None}
    if distances and np.ptp([*distances.values()]) > 0.1:
        listed = ", ".join(f"{distance:g} kpc in {name}" for name, distance in distances.items())
        yield Finding("two_suns", f"The Sun is at {listed}.", "Fit them again with one --sun.")
