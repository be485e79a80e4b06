"""`combine`: from several fits, rotation curves and enclosed masses to one mass profile."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nimble_lib import __version__
from nimble_lib.core.calibration import SUN_ERROR
from nimble_lib.core.data import Catalogue, half_band
from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import to_galactocentric
from nimble_lib.core.host import Host
from nimble_lib.core.units import Array
from nimble_lib.fit_arguments import check_seed
from nimble_lib.results.agreement import compare_inputs, judge_agreement
from nimble_lib.results.derived import DERIVED_CODES, derive
from nimble_lib.results.evidence import Evidence, open_evidence
from nimble_lib.results.fit_file import RemovedStars
from nimble_lib.results.fitted_tables import tracer_noun
from nimble_lib.results.joint import JointFit, SunPrior
from nimble_lib.results.overlap import Overlap
from nimble_lib.results.result import Result, load
from nimble_lib.results.summary import summarise
from nimble_lib.results.tracers import Tracers

DIFFERENT_LMC = 0.5e11  # Msun: a smaller difference changes M(<100 kpc) by under 3%


def combine(
    results: Iterable[Result | str | PathLike[str]],
    *,
    rotation_curve: Any = None,
    seed: int = 0,
    columns: Mapping[str, str] | None = None,
    masses: Any = None,
    baryons: Any = None,
    halo: str | None = None,
) -> Result:
    """Join fits of one galaxy, and perhaps rotation curves and enclosed masses, into one mass profile.

    Parameters
    ----------
    results : list of Result, or of the folders that `fit` wrote
        Fits by any method. A dict gives each a name. Stars that they share count once.
    rotation_curve : "eilers2019", path or table, or a list of them, optional
        The radius, the circular velocity in the plane, its error and perhaps its systematic error.
    seed : int
        The same seed and inputs give the same draws.
    columns : dict, optional
        {role: "NAME"} or {role: "NAME:UNIT"}, for the columns of a curve or of the masses.
    masses : path or table, optional
        Enclosed masses from other work, in the columns `r`, `mass` and `mass_error`.
    baryons : "cautun2020", "mcmillan2017", "none" or path, optional
        The host's stars and gas. By default, those that the fits were given.
    halo : "nfw", "contracted" or "einasto", optional
        The form from which M200 is taken. By default, that of the fits.

    Returns
    -------
    Result
        Its `report` has each input's tension with the rest. Its `warnings` include the inputs' own.

    Raises
    ------
    InputError
        For the same fit twice, a fit of format version 1, or a curve or masses that cannot be read.
    """
    check_seed(seed)
    asked = Host.of(baryons, halo)
    fits = _open(results)
    hosts = [fit.host for fit in fits.values()]
    host = next((host for host in hosts if host.baryons_chosen), hosts[0])
    if baryons is not None:
        host = replace(host, baryons=asked.baryons, baryons_chosen=True)
    form = asked.halo if halo else next((host.halo for host in hosts if host.halo != "nfw"), "nfw")
    host = replace(host, halo=form)
    evidence = open_evidence(rotation_curve, masses, columns, host.baryons)
    return derive(join(fits, evidence, host, int(seed)))


def join(fits: dict[str, Result], evidence: Evidence, host: Host, seed: int) -> Result:
    """Multiply the likelihoods. `combine` and a fit of several tables both end here."""
    for name, fit in fits.items():
        _require_combinable(name, fit)
    names = list(fits)
    with threadpool_limits(1):
        samples = [_as_tracers(name, fit) for name, fit in fits.items()]
        order = sorted(range(len(fits)), key=lambda index: -samples[index].information)
        overlap = Overlap.of(fits, order)
        prior_from = _first_with_density_prior(fits, order)
        ranked = [
            replace(samples[at], repeated=overlap.repeated[at], brings_density_prior=names[at] == prior_from)
            for at in order
        ]
        sun = _sun_prior([fits[names[at]] for at in order])
        inputs = compare_inputs(names, samples, evidence.inputs, sun, order)
        excess = inputs.excess[[*order, *range(len(fits), len(inputs.names))]]
        joint = JointFit(ranked, evidence.inputs, list(overlap.ties()), sun, (inputs.radius, excess))
        estimate = joint.estimate(np.random.default_rng(seed))
    estimate = replace(estimate, calibration=tuple(estimate.calibration[at] for at in np.argsort(order)))

    descriptions = [_description(fit.settings) for fit in fits.values()]
    descriptions += [measured.description for measured in evidence.inputs]
    agreement, report, findings = judge_agreement(inputs, descriptions)
    shifts = _curve_shifts(evidence, sun, estimate.calibration)
    for name, shift in shifts.items():
        if abs(shift) > 0.5:
            report.append(f"The Sun's V, as this fit has it, moves {name} by {shift:+.1f} km/s.")
    shared_lines, shared_findings = overlap.describe()
    findings += [*shared_findings, *_mismatches(fits, host), *evidence.findings, *_own_findings(fits)]
    findings.sort(key=lambda finding: finding.severity != "mistake")

    estimate.diagnostics.update(summarise(estimate), **agreement, shared_stars=overlap.pairs)
    estimate.diagnostics["curve_shifts"] = shifts
    leading = fits[names[order[0]]]
    if "lmc" in leading.diagnostics:
        estimate.diagnostics["lmc"] = leading.diagnostics["lmc"]
    hashes = [fit.settings["input_hash"] for fit in fits.values()]
    settings = {
        "source": ", ".join(inputs.names),
        "input_hash": hashlib.sha256(json.dumps([hashes, agreement]).encode()).hexdigest(),
        "stars": overlap.stars,
        "method": "combined",
        "inputs": {name: fit.settings for name, fit in fits.items()},
        "prior_from": names[order[0]],
        "density_prior_from": prior_from,
        "rotation_curve": ", ".join(shifts) or None,
        "rotation_curves": list(shifts),
        "masses": [measured.name for measured in evidence.inputs if measured.kind == "masses"],
        "columns": dict(evidence.columns),
        "host": host.record(),
        "sun": asdict(sun.sun) | {"velocity": list(sun.sun.velocity)},
        "seed": seed,
        "versions": {"nimble_lib": __version__, "numpy": np.__version__},
    }
    report += [*shared_lines, *evidence.report]
    result = Result(estimate, settings, tuple(findings), tuple(report), correlation=joint.correlation)
    return _with_parts(result, fits)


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
    return dict(zip(names, fits, strict=True))


def _require_combinable(name: str, fit: Result) -> None:
    if fit.settings["method"] == "combined":
        raise InputError(
            f"{name} is itself a combination, so its stars could count twice. Give the fits that it came "
            "from. In Python, they are its `parts`."
        )
    if fit.sky is None:
        raise InputError(
            f"{name} was fitted by a release of format version 1, and lacks the systematic error and the "
            "likelihood that combining needs. Run fit on its table again, and combine the new result."
        )
    if not np.all(np.median(fit.profile.mass[:, ~fit.profile.extrapolated], axis=0) > 0):
        raise InputError(f"The mass of {name} is negative in places. Fit its table with --method direct.")


def distinct(names: Sequence[str]) -> list[str]:
    """The names, with a number added to any that occurs twice."""
    return [f"{name} (input {n})" if names.count(name) > 1 else name for n, name in enumerate(names, 1)]


def _name(result: Result | str | PathLike[str]) -> str:
    if isinstance(result, Result):
        return str(result.settings["source"])
    path = Path(result).resolve()
    return (path.parent if path.name == "fit.h5" else path).name


def _description(settings: dict[str, Any]) -> str:
    return f"{settings['stars']:,} {tracer_noun([settings])} by {settings['method']}"


def _as_tracers(name: str, fit: Result) -> Tracers:
    """A density that stands in for an unknown one is each table's own."""
    settings = fit.settings
    profile = {key: value for key, value in (settings.get("density") or {}).items() if key != "covers"}
    density = name if settings.get("density_marginalised") else json.dumps(profile)
    radius = fit.particle_radius if fit.stars is None else to_galactocentric(fit.stars, fit.sun).radius
    return Tracers(fit.estimate, settings["method"], settings.get("kind", ""), density, radius)


def _first_with_density_prior(fits: dict[str, Result], order: list[int]) -> str | None:
    """The table with which the broad prior on the density enters. It must count only once."""
    names = list(fits)
    for at in order:
        settings = fits[names[at]].settings
        if settings.get("kind") == "sky" and settings.get("density_source", "prior") == "prior":
            return names[at]
    return None


def _sun_prior(fits: list[Result]) -> SunPrior:
    """That of the first fit that has the Sun's velocity among its parameters, or else of the first of all."""
    fitted = [fit for fit in fits if any("sun_v" in table for table in fit.estimate.calibration)]
    fit = (fitted or [fit for fit in fits if fit.has_sun] or fits)[0]
    return SunPrior(fit.sun, tuple(fit.settings.get("sun_error") or SUN_ERROR))


def _curve_shifts(
    evidence: Evidence, sun: SunPrior, calibrations: Sequence[dict[str, Array]]
) -> dict[str, float]:
    """For each curve, the Sun's V in the joint fit less the V that the curve assumed."""
    speed = sun.speed(calibrations)[0]
    return {curve.name: speed - sun.assumed_by(curve) for curve in evidence.inputs if curve.kind == "curve"}


def _own_findings(fits: dict[str, Result]) -> Iterator[Finding]:
    for name, fit in fits.items():
        for finding in fit.findings:
            if finding.code not in DERIVED_CODES:
                yield replace(finding, message=f"In {name}: {finding.message}")


def _mismatches(fits: dict[str, Result], host: Host) -> Iterator[Finding]:
    """What the fits assumed differently, and the joint fit cannot put right."""
    on_sky = {name: fit for name, fit in fits.items() if fit.stars is not None}
    distances = {name: fit.sun.distance for name, fit in on_sky.items()}
    if distances and np.ptp([*distances.values()]) > 0.1:
        listed = ", ".join(f"{distance:g} kpc in {name}" for name, distance in distances.items())
        yield Finding("two_suns", f"The Sun is at {listed}.", "Fit them again with one --sun.")

    for name, fit in fits.items():
        felt = fit.host.flattening_baryons(fit.has_sun)
        wanted = host.flattening_baryons(fit.has_sun)
        gap = sum(disc.mass for disc in felt.discs) - sum(disc.mass for disc in wanted.discs)
        if fit.settings["method"] == "df" and abs(gap) > felt.error * max(felt.total_mass, wanted.total_mass):
            message = (
                f"The stars of {name} were fitted in a potential flattened by other discs ({felt.name}) than "
                f"those of this combination ({wanted.name})."
            )
            yield Finding("other_baryons", message, "Fit its table again with the same --baryons.")

    lmc = {name: (fit.estimate.calibration or [{}])[0].get("lmc_mass", [0.0]) for name, fit in on_sky.items()}
    medians = {name: float(np.median(draws)) for name, draws in lmc.items()}
    if medians:
        ends = min(medians, key=medians.__getitem__), max(medians, key=medians.__getitem__)
        error = float(np.linalg.norm([half_band(np.asarray(lmc[name])) for name in ends]))
        if medians[ends[1]] - medians[ends[0]] > max(DIFFERENT_LMC, 2 * error):
            listed = ", ".join(f"{mass:.2g} Msun in {name}" for name, mass in medians.items())
            yield Finding(
                "two_lmcs",
                f"The fits were corrected for different masses of the LMC: {listed}.",
                "Give all the tables to one fit, which finds one LMC, or fit each with the same --lmc MASS.",
            )


def _with_parts(joint: Result, fits: dict[str, Result]) -> Result:
    """Keep each table's own fit, and what the fits know of each star, one table after another."""
    parts = list(fits.values())
    counts = [len(np.asarray(part.sky)) for part in parts]

    def column(values: list[Any]) -> Any:
        if all(each is None for each in values):
            return None
        pairs = zip(values, counts, strict=True)
        return np.concatenate([np.full(count, np.nan) if each is None else each for each, count in pairs])

    def joined(kind: type, records: list[Any]) -> Any:
        return kind(*(np.concatenate([getattr(one, each.name) for one in records]) for each in fields(kind)))

    populations = dict.fromkeys(name for part in parts for name in part.estimate.membership)
    membership = {
        name: column([part.estimate.membership.get(name) for part in parts]) for name in populations
    }
    outliers = column([part.estimate.outlier_probability for part in parts])
    removed = [
        replace(part.clumps, table=np.full(len(part.clumps.row), index))
        for index, part in enumerate(parts)
        if part.clumps
    ]
    # Format version 2 kept the stars' rows only where it modelled outliers.
    rows = None if any(part.rows is None for part in parts) else column([part.rows for part in parts])
    return replace(
        joint,
        estimate=replace(joint.estimate, membership=membership, outlier_probability=outliers),
        comparisons=parts[0].comparisons if len(parts) == 1 else (),
        rows=rows,
        sky=column([part.sky for part in parts]),
        clumps=joined(RemovedStars, removed) if removed else None,
        stars=joined(Catalogue, [part.stars for part in parts])
        if all(part.stars for part in parts)
        else None,
        star_table=np.repeat(np.arange(len(parts)), counts),
        parts=fits,
    )
