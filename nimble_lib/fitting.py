"""`fit`: from a table of stars to a checked mass profile."""

import json
import platform
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from nimble_lib import __version__
from nimble_lib import fit_arguments as given
from nimble_lib.core.calibration import DISTANCE_SCALE
from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError, TooLittleInformation
from nimble_lib.core.findings import Finding, ranked
from nimble_lib.core.frames import angles
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import Comparison
from nimble_lib.diagnostics.profile_checks import check_estimate
from nimble_lib.estimators.estimate import LEAST_STARS, Estimate, Settings
from nimble_lib.estimators.jeans.sampler import UNDETERMINED, Checkpoint
from nimble_lib.joint_fit import fit_jointly, is_several
from nimble_lib.results.error_budget import with_error_budget
from nimble_lib.results.fit_file import RemovedStars
from nimble_lib.results.result import Result
from nimble_lib.robustness import Variation, fit_robustly
from nimble_lib.samples import Sample, prepare
from nimble_lib.survey.selection import Survey

STARS_PER_KNOT = 5
MOSTLY_CLUMPS = 0.5


def fit(
    source: Any,
    *,
    method: str | None = None,
    knots: tuple[float, float, int] | None = None,
    survey: str | PathLike[str] | Survey | None = None,
    complete: bool = False,
    density: str | PathLike[str] | None = None,
    slope_error: float = 0.15,
    columns: Mapping[str, str] | None = None,
    where: str | Sequence[str] | None = None,
    keep_clumps: bool = False,
    streaming: bool = False,
    reflex: bool = False,
    outliers: bool = False,
    seed: int = 0,
    checkpoint: str | PathLike[str] | None = None,
    sun: tuple[float, float, float, float] | None = None,
    distance_scale: tuple[float, float] | None = None,
    slope_prior: tuple[float, float] | None = None,
    speed_limit: float | None = None,
    rotation_curve: Any = None,
    robustness: bool | Mapping[str, Mapping[str, Any]] | Variation = False,
    cross_check: bool = True,
) -> Result:
    """Fit the enclosed mass M(<r) to a table of halo tracers.

    Parameters
    ----------
    source : path, astropy Table, DataFrame or dict of columns
        Sky observables; or Galactocentric x, y, z, vx, vy, vz, which are taken as error-free and complete.
        Several tables are fitted to one potential: a list of them, or of dicts of "source" and a table's own
        options, or a TOML file that lists those.
    method : "df", "direct" or "paper", optional
        "df" for a sky table with none of `survey`, `complete` and `density`, and otherwise "direct".
    knots : (inner, outer, number), optional
        Log-spaced, in kpc. By default they follow the sample.
    survey : "desi" or path, optional
        The selection, the tracer and the Sun. The method "df" takes only the last two.
    complete : bool
        The sample has no selection.
    density : "power:SLOPE", "broken:INNER,OUTER,RBREAK" or path, optional
        The tracers' density, in place of a selection.
    slope_error : float
        1σ on each slope of `density`, carried into the credible intervals.
    columns : dict, optional
        {role: "NAME"} or {role: "NAME:UNIT"}, for columns that are not recognised.
    where : str or list of str, optional
        Conditions that a row must meet, such as "FEH < -1.2 and abs(z_gc) > 4".
    keep_clumps : bool
        Do not remove satellites and streams. The method "paper" never removes them.
    streaming, reflex, outliers : bool
        Also fit rotation, a bulk motion, or stars at wrong distances.
    seed : int
        The same seed and input give the same result.
    checkpoint : path, optional
        A file in which a long fit keeps its chain, and from which it resumes.
    sun : (R0, U, V, W), optional
        The Sun's distance from the centre, in kpc, and its whole Galactocentric velocity, in km/s.
    distance_scale : (mean, sigma), optional
        The prior on the factor by which the table's distances must be multiplied. A sigma of 0 fixes it.
    slope_prior : (mean, sigma), optional
        The prior on d ln v_c / d ln r at 25 kpc.
    speed_limit : float, optional
        The table was cut at this measured Galactocentric speed, in km/s.
    rotation_curve : "eilers2019", path or table, optional
        The disc's rotation curve, to be fitted with the stars.
    robustness : bool or dict
        Also refit under each standard variation. A dict adds your own, as {name: keywords of `fit`}.
    cross_check : bool
        With "direct", also fit "df" to a few thousand of the stars, and warn if the two disagree.

    Returns
    -------
    Result
        Read its `warnings`: they are neither raised nor printed.

    Raises
    ------
    InputError
        For bad input, with the cause and the remedy.
    """
    if (robustness or isinstance(robustness, Mapping)) and not isinstance(robustness, Variation):
        return fit_robustly(fit, **locals())
    if is_several(source) or rotation_curve is not None:
        return fit_jointly(fit, **locals())
    switches = {"streaming": streaming, "reflex": reflex, "outliers": outliers}
    switches |= {"complete": complete, "keep_clumps": keep_clumps, "cross_check": cross_check}
    given.check_arguments(method, seed, switches)
    if speed_limit is not None:
        speed_limit = given.checked_number("speed-limit", speed_limit, given.SPEED_LIMIT)
    settings = Settings(
        knots=given.checked_knots(knots),
        slope_error=given.checked_number("slope-error", slope_error, given.SLOPE_ERROR),
        streaming=bool(streaming),
        reflex=bool(reflex),
        outliers=bool(outliers),
        slope_prior=given.checked_numbers("slope-prior", slope_prior, given.SLOPE_PRIOR),
        distance_scale=given.checked_numbers("distance-scale", distance_scale, given.SCALE) or DISTANCE_SCALE,
        speed_limit=speed_limit,
    )
    sample = prepare(
        source,
        method=method,
        survey=survey,
        complete=bool(complete),
        density=density,
        columns=columns,
        where=where,
        sun=given.checked_numbers("sun", sun, given.SUN),
    )
    if isinstance(robustness, Variation):  # it takes out the substructure that the first fit found
        return fit_sample(*robustness.apply(sample, settings), True, int(seed), start=robustness.first)
    return fit_sample(sample, settings, bool(keep_clumps), int(seed), checkpoint, cross_check)


def fit_sample(
    sample: Sample,
    settings: Settings,
    keep_clumps: bool = False,
    seed: int = 0,
    checkpoint: str | PathLike[str] | None = None,
    cross_check: bool = False,
    start: Result | None = None,
) -> Result:
    """Remove substructure, fit, and check. The method and the density are the sample's.

    The method "df" refits from the solution of `start`, if there is one, and then makes no model checks.
    """
    settings = replace(settings, method=sample.method, density=sample.density)
    limits = [each.numbers["speed_limit"] for each in sample.findings if "speed_limit" in each.numbers]
    if limits and sample.method == "df" and settings.speed_limit is None:  # --where made the cut
        settings = replace(settings, speed_limit=min(limits))
    if isinstance(sample.stars, Particles) and settings.outliers:
        raise given.only_on_sky("outliers")
    _check_size(sample, settings)
    kept, clumps, found = sample, None, {}
    # The matrices are small, and threads would make sums depend on the machine. Extreme trial models
    # overflow, and are rejected for it.
    with threadpool_limits(1), np.errstate(all="ignore"):
        try:
            if sample.method != "paper" and not keep_clumps:
                kept, clumps, found["clumps"] = _without_substructure(sample)
                _check_size(kept, settings, " outside satellites and streams (see --keep-clumps)")
            stars, record = kept.stars, asdict(settings) | sample.record
            record |= {"stars": len(stars), "seed": seed, "keep_clumps": keep_clumps}
            chain = Checkpoint(Path(checkpoint), json.dumps([__version__, record])) if checkpoint else None
            formal, comparisons, misfits = _estimate(kept, settings, seed, chain, start)
        except np.linalg.LinAlgError as error:
            raise InputError(UNDETERMINED) from error
        if np.sum(~formal.profile.extrapolated) < 2:
            raise TooLittleInformation(f"These {len(stars):,} stars constrain no range of radii. Add stars.")
        estimate = with_error_budget(formal, sample.method, sample.kind, found)
        if cross_check and sample.method == "direct":
            from nimble_lib.diagnostics.cross_check import check_against_df

            misfits += check_against_df(estimate.profile, sample.stars, sample.survey.sun, settings)
    findings = [*sample.findings, *check_estimate(estimate, stars, settings), *misfits]
    if "velocity_cut" in estimate.diagnostics:  # it is allowed for, and the fit has said so
        findings = [each for each in findings if not _is_allowed_for(each)]
    if (share := 1 - len(stars) / len(sample.stars)) > MOSTLY_CLUMPS:
        message = (
            f"{share:.0%} of the stars were in satellites and streams, and were removed. The rest "
            "of such a halo may be far from equilibrium too."
        )
        remedy = "Look at what was removed on the sky, in sky.png."
        findings.append(Finding("much_substructure", message, remedy, numbers={"share": share}))
    record["priors"] = estimate.diagnostics.get("priors", {})  # a combination keeps each input's settings
    loaded = [name for name in ("numpy", "scipy", "numba", "emcee") if name in sys.modules]
    versions = {"nimble_lib": __version__, "python": platform.python_version()}
    record["versions"] = versions | {name: sys.modules[name].__version__ for name in loaded}
    return Result(
        estimate,
        json.loads(json.dumps(record)),
        ranked(findings),
        sample.report,
        tuple(comparisons),
        kept.rows,
        _sky(stars),
        clumps,
        stars if isinstance(stars, Catalogue) else None,
    )


def _is_allowed_for(finding: Finding) -> bool:
    return "speed_limit" in finding.numbers or finding.code == "suspected_velocity_cut"


def _without_substructure(sample: Sample) -> tuple[Sample, RemovedStars | None, dict[str, Any]]:
    """The stars that stay, those that go, and an entry for the diagnostics."""
    from nimble_lib.substructure.finder import describe_groups, find_substructure

    stars, sun = sample.stars, sample.survey.sun
    group = find_substructure(stars, sun, for_jeans=sample.method != "df")
    if not (gone := group > 0).any():
        return sample, None, {"removed": 0, "groups": []}
    found = {"removed": int(gone.sum()), "groups": describe_groups(stars, sun, group)}
    return sample.select(~gone), RemovedStars(sample.rows[gone], group[gone], _sky(stars.select(gone))), found


def _estimate(
    sample: Sample, settings: Settings, seed: int, checkpoint: Checkpoint | None, start: Result | None
) -> tuple[Estimate, list[Comparison], list[Finding]]:
    """Run the sample's estimator and its model checks. Each loads only when it is needed."""
    stars, rng = sample.stars, np.random.default_rng(seed)
    if sample.method == "df":
        from nimble_lib.diagnostics.df_checks import check_df
        from nimble_lib.estimators.df.estimator import DFFit
        from nimble_lib.estimators.df.summary import estimate_of

        solution = start.diagnostics.get("solution", 1.0) if start else 1.0
        estimate = estimate_of(fitted := DFFit(stars, sample.survey.sun, settings, solution), rng)
        return (estimate, [], []) if start else (estimate, *check_df(fitted, estimate.calibration[0], rng))
    if isinstance(stars, Particles):
        from nimble_lib.diagnostics.particle_checks import check_particles
        from nimble_lib.estimators.jeans.error_free import ErrorFreeFit

        moments = ErrorFreeFit(stars, settings)
        return moments.estimate(rng), *check_particles(moments)
    from nimble_lib.diagnostics.count_checks import check_counts
    from nimble_lib.diagnostics.velocity_checks import check_velocities
    from nimble_lib.estimators.jeans.deconvolution import Deconvolution

    problem = Deconvolution(stars, sample.survey, settings)
    best = problem.find_map()
    estimate = problem.estimate(problem.sample(rng, checkpoint), rng)
    counts, count_warnings = check_counts(problem.likelihood, best)
    velocities, velocity_warnings = check_velocities(problem.likelihood, best, settings, rng)
    return estimate, counts + velocities, count_warnings + velocity_warnings


def _check_size(sample: Sample, settings: Settings, when: str = "") -> None:
    least = max(LEAST_STARS, STARS_PER_KNOT * settings.knots[2] if settings.knots else 0)
    if (count := len(sample.stars)) < least:
        remedy = "Add stars, or ask for fewer --knots." if least > LEAST_STARS else "Add stars."
        raise InputError(f"Too few stars: {count} are usable{when}, and a fit needs {least}. {remedy}")


def _sky(sample: Particles | Catalogue) -> Array:
    """(N, 2): l and b, which for particles are as seen from the centre."""
    return np.stack(angles(sample.position) if isinstance(sample, Particles) else (sample.l, sample.b), 1)
