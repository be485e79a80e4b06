"""The steps of `fit` that each table takes alone: read, remove substructure, estimate and check."""

import json
import platform
import sys
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from nimble_lib import __version__
from nimble_lib.core.data import Catalogue, Particles
from nimble_lib.core.errors import InputError, TooLittleInformation
from nimble_lib.core.findings import Finding, ranked
from nimble_lib.core.frames import Sun, angles
from nimble_lib.core.units import Array
from nimble_lib.diagnostics.comparison import Comparison
from nimble_lib.diagnostics.profile_checks import check_estimate
from nimble_lib.estimators.estimate import LEAST_STARS, Estimate, Settings
from nimble_lib.estimators.jeans.sampler import Checkpoint
from nimble_lib.fit_arguments import only_on_sky
from nimble_lib.fit_options import FitOptions
from nimble_lib.results.error_budget import with_error_budget
from nimble_lib.results.fit_file import RemovedStars
from nimble_lib.results.result import Result
from nimble_lib.samples import Sample, prepare

STARS_PER_KNOT = 5
MOSTLY_SUBSTRUCTURE = 0.5


@dataclass(frozen=True)
class TableFit:
    """One table on its way through `fit`. Each step returns a copy with more filled in."""

    name: str
    source: Any
    options: FitOptions
    settings: Settings
    whole: Sample  # as it was read
    sample: Sample  # the stars that are fitted
    rng: np.random.Generator
    removed: RemovedStars | None = None
    start: Any = 1.0  # where the search of "df" begins: see `DFFit`
    model_checks: bool = True
    estimator: Any = None  # a DFFit, an ErrorFreeFit or a Deconvolution
    estimate: Estimate = None  # type: ignore[assignment]  # with the formal error alone
    diagnostics: dict[str, Any] = field(default_factory=dict)  # what the steps add to the estimator's own
    notes: dict[str, Any] = field(default_factory=dict)  # what they add to the result's settings
    findings: tuple[Finding, ...] = ()  # and what they found

    @property
    def on_sky(self) -> bool:
        return isinstance(self.sample.stars, Catalogue)

    def record(self) -> dict[str, Any]:
        """The choices that were made, as fit.h5 keeps them."""
        record = asdict(self.settings) | self.sample.record | self.notes
        record["host"] = self.settings.host.record()
        record["stars"] = len(self.sample.stars)
        record["seed"] = self.options.seed
        record["keep_clumps"] = self.options.keep_clumps
        record["sun_given"] = self.options.sun is not None or self.sample.survey.sun != Sun()
        return record


def read(name: str, source: Any, options: FitOptions) -> TableFit:
    """Read a table, and settle its method."""
    options = options.checked()
    sample = prepare(source, options)
    on_sky = isinstance(sample.stars, Catalogue)
    for flag, used in (("outliers", options.outliers), ("sun-error", options.sun_error)):
        if used and not on_sky:
            raise only_on_sky(flag)
    settings = replace(options.settings(on_sky), method=sample.method, density=sample.density)
    limits = [each.numbers["speed_limit"] for each in sample.findings if "speed_limit" in each.numbers]
    if limits and sample.method == "df" and settings.speed_limit is None:  # --where made the cut
        settings = replace(settings, speed_limit=min(limits))
    table = TableFit(name, source, options, settings, sample, sample, np.random.default_rng(options.seed))
    require_stars(table)
    return table


def require_stars(table: TableFit, which: str = "") -> None:
    """Refuse a sample that is too small for its knots."""
    knots = table.settings.knots
    least = max(LEAST_STARS, STARS_PER_KNOT * knots[2] if knots else 0)
    count = len(table.sample.stars)
    if count < least:
        remedy = "Add stars, or ask for fewer --knots." if least > LEAST_STARS else "Add stars."
        raise InputError(f"Too few stars: {count} are usable{which}, and a fit needs {least}. {remedy}")


def remove_substructure(table: TableFit) -> TableFit:
    """Leave out the stars of satellites and streams, unless the options or the method keep them."""
    sample = table.sample
    if sample.method == "paper" or table.options.keep_clumps:
        return table
    from nimble_lib.substructure.finder import describe_groups, find_substructure

    sun = sample.survey.sun
    group = find_substructure(sample.stars, sun, for_jeans=sample.method != "df")
    member = group > 0
    if not member.any():
        return replace(table, diagnostics=table.diagnostics | {"clumps": {"removed": 0, "groups": []}})
    found = {"removed": int(member.sum()), "groups": describe_groups(sample.stars, sun, group)}
    table = replace(
        table,
        sample=sample.select(~member),
        removed=RemovedStars(sample.rows[member], group[member], _sky(sample.stars.select(member))),
        diagnostics=table.diagnostics | {"clumps": found},
        findings=(*table.findings, *_too_much_removed(float(member.mean()))),
    )
    require_stars(table, " outside satellites and streams (see --keep-clumps)")
    return table


def _too_much_removed(share: float) -> list[Finding]:
    if share <= MOSTLY_SUBSTRUCTURE:
        return []
    message = (
        f"{share:.0%} of the stars were in satellites and streams, and were removed. The rest "
        "of such a halo may be far from equilibrium too."
    )
    remedy = "Look at what was removed on the sky, in sky.png."
    return [Finding("much_substructure", message, remedy, numbers={"share": share})]


def estimate(table: TableFit) -> TableFit:
    """Run the table's estimator on its `sample`. Each estimator loads only when it is needed."""
    stars = table.sample.stars
    survey = table.sample.survey
    estimator: Any
    if table.sample.method == "df":
        from nimble_lib.estimators.df.estimator import DFFit
        from nimble_lib.estimators.df.summary import estimate_of

        estimator = DFFit(stars, survey.sun, table.settings, table.start, survey)
        answer = estimate_of(estimator, table.rng)
    elif isinstance(stars, Particles):
        from nimble_lib.estimators.jeans.error_free import ErrorFreeFit

        estimator = ErrorFreeFit(stars, table.settings)
        answer = estimator.estimate(table.rng)
    else:
        from nimble_lib.estimators.jeans.deconvolution import Deconvolution

        estimator = Deconvolution(stars, survey, table.settings)
        estimator.find_map()
        answer = estimator.estimate(estimator.sample(table.rng, _checkpoint(table)), table.rng)
    if not np.isfinite(answer.profile.mass).all():
        raise InputError(
            f"The fit of these {len(stars):,} tracers gave no finite mass. Check that they are spread "
            "across a halo, and are not those of one stream or satellite."
        )
    if np.sum(~answer.profile.extrapolated) < 2:
        raise TooLittleInformation(f"These {len(stars):,} stars constrain no range of radii. Add stars.")
    return replace(table, estimator=estimator, estimate=answer)


def _checkpoint(table: TableFit) -> Checkpoint | None:
    if not table.options.checkpoint:
        return None
    return Checkpoint(Path(table.options.checkpoint), json.dumps([__version__, table.record()]))


def check(table: TableFit) -> Result:
    """Compare the model with the stars, and add the errors that the likelihood does not know of."""
    sample = table.sample
    stars = sample.stars
    comparisons, misfits = _model_checks(table) if table.model_checks else ([], [])
    answer = with_error_budget(table.estimate, sample.method, sample.kind, table.diagnostics)
    if table.options.cross_check and sample.method == "direct":
        from nimble_lib.diagnostics.cross_check import check_against_df

        misfits += check_against_df(answer.profile, table.whole.stars, sample.survey.sun, table.settings)
    findings = [*sample.findings, *check_estimate(answer, stars, table.settings), *misfits, *table.findings]
    if "velocity_cut" in answer.diagnostics:  # it is allowed for, and the fit has said so
        findings = [each for each in findings if not _warns_of_velocity_cut(each)]
    record = table.record()
    record["priors"] = answer.diagnostics.get("priors", {})  # a combination keeps each input's settings
    record["versions"] = _versions()
    return Result(
        answer,
        json.loads(json.dumps(record)),
        ranked(findings),
        sample.report,
        tuple(comparisons),
        sample.rows,
        _sky(stars),
        table.removed,
        stars if isinstance(stars, Catalogue) else None,
        particle_radius=stars.radius if isinstance(stars, Particles) else None,
    )


def _model_checks(table: TableFit) -> tuple[list[Comparison], list[Finding]]:
    estimator = table.estimator
    if table.sample.method == "df":
        from nimble_lib.diagnostics.density_checks import check_density, check_search
        from nimble_lib.diagnostics.df_checks import check_df

        comparisons, findings = check_df(estimator, table.estimate.calibration[0], table.rng)
        diagnostics = table.estimate.diagnostics
        return comparisons, [*findings, *check_density(diagnostics), *check_search(diagnostics)]
    if not table.on_sky:
        from nimble_lib.diagnostics.particle_checks import check_particles

        return check_particles(estimator)
    from nimble_lib.diagnostics.count_checks import check_counts
    from nimble_lib.diagnostics.velocity_checks import check_velocities

    best = estimator.model.halo(estimator.map_estimate[None])
    counts, count_findings = check_counts(estimator.likelihood, best)
    velocities, velocity_findings = check_velocities(estimator.likelihood, best, table.settings, table.rng)
    return counts + velocities, count_findings + velocity_findings


def _warns_of_velocity_cut(finding: Finding) -> bool:
    return "speed_limit" in finding.numbers or finding.code == "suspected_velocity_cut"


def _versions() -> dict[str, str]:
    loaded = [name for name in ("numpy", "scipy", "numba", "emcee") if name in sys.modules]
    versions = {"nimble_lib": __version__, "python": platform.python_version()}
    return versions | {name: sys.modules[name].__version__ for name in loaded}


def _sky(sample: Particles | Catalogue) -> Array:
    """(N, 2): l and b, which for particles are as seen from the centre."""
    return np.stack(angles(sample.position) if isinstance(sample, Particles) else (sample.l, sample.b), 1)
