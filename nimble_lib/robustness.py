"""`fit --robustness`: fit again as each choice changes, and name the shifts that chance does not explain."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from nimble_lib.core.calibration import SHARED
from nimble_lib.core.data import Particles, half_band
from nimble_lib.core.errors import InputError
from nimble_lib.core.findings import Finding, ranked
from nimble_lib.core.frames import Sun, sagittarius_latitude, to_galactocentric
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import Settings
from nimble_lib.fit_options import FitOptions
from nimble_lib.fit_steps import run_steps
from nimble_lib.lmc.inference import USUAL_MASS
from nimble_lib.results.files.tables import standard_radii
from nimble_lib.results.fit_file import Outcome
from nimble_lib.results.result import Result
from nimble_lib.samples import Sample
from nimble_lib.table_fit import TableFit, remove_substructure, require_stars
from nimble_lib.table_list import all_cuts

# Chance is allowed this share of the larger error besides, since the difference of two variances is noisy,
# and a shift well inside the error is of no interest.
LEAST_CHANCE = 0.5
SAGITTARIUS_CUT = 15.0  # degrees from the stream's plane
OLDER_SUN = (8.0, 11.1, 232.24, 7.25)  # Schönrich, Binney & Dehnen (2010), on a circular velocity of 220 km/s
LMC_IGNORED = "LMC ignored"
LMC_ASSUMED = "LMC of 1.5e11 Msun"
# Some variations are known to move the mass, so their warnings do not ask why.
REMEDIES = {
    "substructure kept": (
        "The substructure is out of equilibrium, and was rightly removed. In a paper, say what that does."
    ),
    LMC_IGNORED: "That is the bias which the correction removes. In a paper, quote both masses.",
    LMC_ASSUMED: "The fit did not allow for so heavy an LMC. For the real Milky Way, consider --lmc 1.5e11.",
}
SPLITS = {  # the names of the two halves, by what divides them
    "latitude": ("south", "north"),
    "radius": ("near", "far"),
    "metallicity": ("metal-poor", "metal-rich"),
    "random": ("random half 1", "random half 2"),
}


@dataclass(frozen=True)
class Variation:
    """One change to a fit. It is applied to each table, in place of the search for substructure."""

    first: Result
    keywords: Mapping[str, Any] = field(default_factory=dict)  # of `fit`
    part: tuple[str, bool] | None = None  # what divides the stars, and whether the upper part is kept
    fixed: bool = False  # whether the calibration is held at the centres of its priors
    any_density: bool = False  # whether "df" goes without all that it was told of the density
    lmc: str | float | None = None  # by default the first fit's, so that a part of the stars need not find it

    def select_stars(self, table: TableFit) -> TableFit:
        """Make the change, as a step of `run_steps`. The refit makes no model checks."""
        sample, settings = self.apply(table.sample, table.settings)
        start = self.first.diagnostics.get("solution", 1.0)
        table = replace(
            table, whole=sample, sample=sample, settings=settings, start=start, model_checks=False
        )
        require_stars(table)
        return table

    def apply(self, sample: Sample, settings: Settings) -> tuple[Sample, Settings]:
        """The stars and the settings to fit. The substructure that the first fit removed stays out."""
        tables = [(one["input_hash"], one["where"]) for one in self.first.inputs.values()]
        own = (sample.record["input_hash"], sample.record["where"])
        if len(tables) > 1 and own not in tables:
            raise InputError("It changes how a table in memory is read. Fit that table from a file.")
        index = tables.index(own) if len(tables) > 1 else 0
        if (removed := self.first.clumps) is not None and not self.keywords.get("keep_clumps"):
            rows = removed.row if removed.table is None else removed.row[removed.table == index]
            sample = sample.select(~np.isin(sample.rows, rows))
        if self.fixed:
            priors = [*self.first.inputs.values()][index].get("priors", {})
            held = {name: mean for name, (mean, _) in priors.items() if name != "slope"}
            settings = replace(settings, fixed=held, distance_scale=(settings.distance_scale[0], 0.0))
        if self.any_density:
            settings = replace(settings, density_prior=(), density=None, density_source="none")
        if (found := self.first.diagnostics.get("lmc")) is not None:
            held_lmc = found["model_mass"] if found["outcome"] == "corrected" else "none"
            if self.lmc is not None or settings.host.lmc != "none":
                settings = replace(settings, host=replace(settings.host, lmc=self.lmc or held_lmc))
        return (sample if self.part is None else _part(sample, *self.part)), settings


def _part(sample: Sample, by: str, upper: bool) -> Sample:
    stars = sample.stars
    survey = sample.survey
    position = stars if isinstance(stars, Particles) else to_galactocentric(stars, survey.sun)

    def inside(l: Array, b: Array) -> NDArray[np.bool_]:
        side = b >= 0 if by == "latitude" else np.abs(sagittarius_latitude(l, b)) > SAGITTARIUS_CUT
        return (side == upper) & survey.covers(l, b)

    if by in ("latitude", "Sagittarius"):
        if isinstance(stars, Particles):
            return sample.select((stars.position[:, 2] >= 0) == upper)
        if sample.kind != "survey":  # the footprint is not used, and may not hold the stars
            survey = replace(survey, abs_b_min=0.0, dec_min=-90.0, dec_max=90.0, mask=None)
        return replace(sample.select(inside(stars.l, stars.b)), survey=replace(survey, mask=inside))
    if by == "radius" and sample.kind == "survey":
        raise InputError("A cut on radius changes the selection, through which this method fits the density.")
    if by == "metallicity" and sample.metallicity is None:
        raise InputError("The table has no column of [Fe/H].")
    chance = np.random.default_rng(0).random(len(stars))
    values = np.asarray({"radius": position.radius, "metallicity": sample.metallicity, "random": chance}[by])
    middle = np.nanmedian(values)
    return sample.select(values >= middle if upper else values < middle)


def fit_robustly(source: Any, options: FitOptions, robustness: Any) -> Result:
    """Fit with these options, and then again under each variation, on all cores."""
    from joblib import Parallel, delayed

    own = _checked(robustness)
    first = run_steps(source, options)
    options = replace(options, checkpoint=None, cross_check=False)
    jobs: dict[str, tuple[Any, FitOptions, Variation | None]] = {
        name: (source, replace(options, **variation.keywords), variation)
        for name, variation in _standard(first)
    }
    for name, keywords in own.items():  # a variation's cuts add to the first fit's
        keywords["where"] = all_cuts(options.where, keywords.get("where"))
        jobs[name] = (keywords.pop("source", source), replace(options, **keywords), None)
    tasks = (delayed(_judge)(name, first, *job) for name, job in jobs.items())
    outcomes = Parallel(n_jobs=-1, return_as="generator", max_nbytes=None)(tasks)
    variations = (*tqdm(outcomes, "robustness", len(jobs), leave=False, disable=None), *_moved_priors(first))
    findings = [_finding(one) for one in variations if one.named]
    return replace(first, variations=variations, findings=ranked([*first.findings, *findings]))


def _checked(robustness: Any) -> dict[str, dict[str, Any]]:
    own = {} if isinstance(robustness, bool | np.bool_) else robustness
    if not (isinstance(own, Mapping) and all(isinstance(keywords, Mapping) for keywords in own.values())):
        raise InputError(
            f"robustness is {robustness!r}. Set it to True, or add variations of your own as keywords of "
            'fit: {"bright stars": {"where": "G < 18"}}.'
        )
    for name, keywords in own.items():
        if unknown := keywords.keys() - {"source", *FitOptions.names()}:
            raise InputError(f"The variation {name!r} has {min(unknown)!r}. Use only the keywords of fit.")
    return {str(name): dict(keywords) for name, keywords in own.items()}


def _standard(first: Result) -> Iterator[tuple[str, Variation]]:
    """The variations that apply to a fit."""
    tables = [*first.inputs.values()]
    one = tables[0]
    on_sky = all(table["kind"] != "particles" for table in tables)
    if first.clumps is not None:
        yield "substructure kept", Variation(first, {"keep_clumps": True})
    if on_sky:
        yield "Sagittarius cut", Variation(first, part=("Sagittarius", True))
    for by, names in SPLITS.items():
        yield names[0], Variation(first, part=(by, False))
        yield names[1], Variation(first, part=(by, True))
    if any(table.get("priors", {}).keys() - {"slope"} for table in tables if table["method"] == "df"):
        yield "calibration fixed", Variation(first, fixed=True)
    if on_sky:
        usual = abs(one["sun"]["velocity"][1] - OLDER_SUN[2]) > 5
        yield "another Sun", Variation(first, {"sun": OLDER_SUN if usual else (Sun.distance, *Sun.velocity)})
    if slope := one.get("priors", {}).get("slope"):
        yield "slope prior doubled", Variation(first, {"slope_prior": (slope[0], min(2 * slope[1], 10))})
    sources = {table["density_source"] for table in tables if table["method"] == "df"}
    if sources & {"measured", "counts"}:
        yield "density dropped", Variation(first, any_density=True)
    elif on_sky and "prior" in sources:
        yield "density prior dropped", Variation(first, any_density=True)
    if (lmc := first.diagnostics.get("lmc")) is not None:
        if lmc["outcome"] == "corrected":
            yield LMC_IGNORED, Variation(first, lmc="none")
        elif lmc["outcome"] == "ignored" or lmc["mass_upper_limit"] > USUAL_MASS:
            yield LMC_ASSUMED, Variation(first, lmc=USUAL_MASS)
    if knots := next(iter(first.diagnostics.get("knots", {}).values()), None):
        knots = first.diagnostics["knots"].get("speed", knots)
        yield "two more knots", Variation(first, {"knots": (knots[0], knots[-1], min(len(knots) + 2, 20))})
    if all(table["method"] != "df" for table in tables):
        yield "method df", Variation(first, {"method": "df", "density": None})
    elif all(table["density"] for table in tables):
        yield "method direct", Variation(first, {"method": "direct"})
    elif not on_sky or all(table["survey"] or table["complete"] for table in tables):
        yield "method direct", Variation(first, {"method": "direct", "density": None})


def _judge(
    name: str, first: Result, source: Any, options: FitOptions, variation: Variation | None
) -> Outcome:
    """Fit one variation, and compare it with the first fit.

    When one of two fits has all the information of the other, the variance of their difference is the
    difference of their variances (Hausman 1978).
    """
    try:
        other = run_steps(source, options, variation.select_stars if variation else remove_substructure)
    except InputError as error:
        return Outcome(name, refused=str(error))
    for (table, now), was in zip(other.inputs.items(), first.inputs.values(), strict=False):
        if now.get("density_marginalised") and not was.get("density_marginalised"):
            return Outcome(name, refused=f"In {table}, the velocities alone then give no mass.")
    radius = _radii(first)
    inner, outer = other.profile.constrained
    outside = np.abs(np.log(np.clip(radius, inner, outer) / radius))
    radius = radius[outside == outside.min()]  # those that both constrain, or else the nearest
    mass, formal, stretch = _masses(first, radius)
    varied, varied_formal, _ = _masses(other, radius)
    if not np.all(varied > 0):
        return Outcome(name, refused="It gives no mass at the radii that the first fit constrains.")
    chance = stretch * _chance(formal, varied_formal)
    if other.settings["method"] != first.settings["method"]:  # the two have systematic errors of their own
        chance = np.hypot(chance, other.profile.systematic_at(radius) / varied)
    stars = other.settings["stars"]
    scales = []
    for tables in zip(first.estimate.calibration, other.estimate.calibration, strict=False):
        before, after = (np.log(table.get("distance_scale", [1.0])) for table in tables)
        # With the same stars, another prior may rightly move the scale.
        if np.ptp(before) > 0 and np.ptp(after) > 0 and stars != first.settings["stars"]:
            shift = float(np.median(after) - np.median(before))
            spread = after.std()
            if variation and variation.part and variation.part[0] == "random":
                # A random half has half the information, even where a poor model understates its error.
                spread = max(spread, np.sqrt(2) * before.std())
            scales.append([float(np.expm1(shift)), shift / float(_chance(before.std(), spread))])
    scale = max(scales, key=lambda scale: abs(scale[1]), default=None)
    return Outcome(name, stars, _shifts(radius, np.log(varied / mass), chance), scale)


def _moved_priors(first: Result) -> Iterator[Outcome]:
    """Move the centre of each calibration prior by its σ. ln M then moves by cov(ln M, parameter) / σ."""
    radius = _radii(first)
    seen: set[str] = set()
    _, formal, stretch = _masses(first, radius)
    log_mass = np.log(np.abs(first.profile.mass_at(radius))) / stretch
    for (source, settings), table in zip(first.inputs.items(), first.estimate.calibration, strict=False):
        for name, (mean, sigma) in settings.get("priors", {}).items():
            if name in table and sigma > 0 and name not in seen:
                # The prior on a factor is Gaussian in its logarithm.
                steps = np.log(table[name]) * mean / sigma if name.endswith("scale") else table[name] / sigma
                shift = (steps - steps.mean()) @ (log_mass - log_mass.mean(axis=0)) / len(steps)
                label = f"prior raised: {name.replace('_', ' ')}"
                if len(first.inputs) > 1 and name not in SHARED:
                    label += f" of {source}"
                yield Outcome(label, first.settings["stars"], _shifts(radius, shift, formal * stretch))
        seen = set(SHARED)


def _radii(result: Result) -> Array:
    radius = standard_radii(result.profile)
    return radius[radius <= result.profile.constrained[1]]


def _masses(result: Result, radius: Array) -> tuple[Array, Array, Array]:
    """The median, its formal error as a fraction, and the factor by which substructure widened that."""
    profile = result.profile
    draws = result.profile.mass_at(radius)
    median = np.median(draws, axis=0)
    widths = half_band(profile.mass)
    formal = widths if profile.formal_error is None else profile.formal_error
    stretch = np.interp(radius, profile.radius, widths / formal)
    return median, half_band(draws) / np.abs(median) / stretch, stretch


def _chance(error: Any, other: Any) -> Array:
    return np.sqrt(np.abs(other**2 - error**2) + (LEAST_CHANCE * np.maximum(error, other)) ** 2)


def _shifts(radius: Array, log_shift: Array, chance: Array) -> list[list[float]]:
    return np.c_[radius, np.expm1(log_shift), log_shift / chance].tolist()


def _finding(variation: Outcome) -> Finding:
    radius, shift, sigmas = max(variation.shifts, key=lambda at: abs(at[2]))
    moves = f"moves M(<{radius:g} kpc) by {shift:+.0%} ({abs(sigmas):.1f} sigma)"
    numbers = {"r": radius, "shift": shift, "significance": sigmas}
    remedy = "Find out why, or add such a shift to the uncertainty that you quote."
    if variation.name in REMEDIES:
        remedy = REMEDIES[variation.name]
    elif variation.scale and variation.named_scale:
        scale, sigmas = variation.scale
        numbers |= {"scale_shift": scale, "scale_significance": sigmas}
        moves = f"needs a distance scale that differs by {scale:+.1%} ({abs(sigmas):.1f} sigma), and {moves}"
        remedy = "No one factor corrects all the distances. Calibrate them, or fit the parts as two tables."
    message = f'Chance does not explain the variation "{variation.name}", which {moves}.'
    return Finding("not_robust", message, remedy, numbers=numbers)
