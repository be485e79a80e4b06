"""The few numbers that people quote from a fit, and the lines in which they are printed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nimble_lib.core.calibration import REFLEX
from nimble_lib.core.data import MassProfile, band, half_band
from nimble_lib.core.frames import angles
from nimble_lib.core.text import encodable
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import Estimate
from nimble_lib.results.fit_file import FitRecord, Outcome
from nimble_lib.results.fitted_tables import FittedTable, fitted_tables, tracer_noun
from nimble_lib.results.virial import ESCAPE_RADIUS, quote

LISTED_CLUMPS = 6
USUAL_LMC = 1.5e11  # Msun: an upper limit above this says nothing of the LMC
AT_THE_SUN = {  # the line for each quantity, and its digits
    "vcirc_sun": ("Circular velocity at the Sun = {} km/s", 0),
    "escape_speed_sun": (f"Escape speed at the Sun, to {ESCAPE_RADIUS:g} R200 = {{}} km/s", 0),
    "dark_density_sun": ("Dark matter at the Sun = {} GeV/cm^3", 2),
}
SHARES = {"disc": "thick disc", "wrong_distance": "at a wrong distance", "outlier": "outliers"}
SUPPORTS = {"velocities": "the velocities", "density": "the tracers' density"}


def best_radius(profile: MassProfile) -> float:
    """The radius, among those that the data constrain, at which the mass has its smallest relative error."""
    low, middle, high = band(profile.mass)
    known = ~profile.extrapolated & (middle > 0)
    if not known.any():
        return float(np.sqrt(np.prod(profile.constrained)))
    return float(profile.radius[known][np.argmin((high - low)[known] / middle[known])])


def describe_vector(draws: Array, radius: float) -> dict[str, float]:
    """The speed and direction of draws (S, 3). Longitude 0 is +x, and latitude 90 is +z, as for l and b."""
    mean = draws.mean(axis=0)
    speed = float(np.linalg.norm(mean))
    cosine = draws @ mean / (speed * np.linalg.norm(draws, axis=1))
    l, b = angles(mean)
    return {
        "radius": radius,
        "speed": speed,
        "speed_error": float((draws @ mean).std() / speed),
        "l": float(l),
        "b": float(b),
        "direction_error": float(np.degrees(np.arccos(np.clip(np.quantile(cosine, 0.32), -1, 1)))),
    }


def summarise(estimate: Estimate, profile: MassProfile | None = None) -> dict[str, Any]:
    """Rotation is quoted where the mass is best known, and the reflex far out, where it is largest."""
    profile = profile or estimate.profile
    summary: dict[str, Any] = {"best_radius": best_radius(profile)}
    inner, outer = profile.constrained
    for name, draws in estimate.motions.items():
        radius = summary["best_radius"] if name == "rotation" else inner**0.1 * outer**0.9
        nearest = int(np.abs(np.log(profile.radius / radius)).argmin())
        summary[name] = describe_vector(draws[:, nearest], float(profile.radius[nearest]))
    chance = estimate.outlier_probability
    if chance is not None:
        summary["outliers"] = {"fraction": float(chance.mean()), "likely": int((chance > 0.5).sum())}
    return summary


def summary_lines(result: FitRecord) -> list[str]:
    """A fit in a few lines of plain text."""
    tables = fitted_tables(result)
    lines = [*_mass_lines(result), *_halo_lines(result)]
    for table in tables:
        own = [*_support_lines(table), *_calibration_lines(table), *_cut_lines(table)]
        lines += own if len(tables) == 1 else [f"{table.name}: {line}" for line in own]
    lines += _motion_lines(result)
    lines += _lmc_lines(result.diagnostics.get("lmc"), one_table=len(tables) == 1)
    lines += _clump_lines(result)
    lines += _fit_quality_lines(result.diagnostics)
    lines += _robustness_lines(result.variations)
    return [encodable(line) for line in lines]


def _mass_lines(result: FitRecord) -> Iterator[str]:
    profile = result.profile
    inner, outer = profile.constrained
    inputs = result.diagnostics.get("inputs")
    how = (
        f"in a combination of {len(inputs)} inputs"
        if inputs
        else f"by the {result.settings['method']} method"
    )
    sample = f"{result.settings['stars']:,} {tracer_noun(result.inputs.values())}"
    yield f"Mass from {sample} {how}, constrained from {_kpc(inner)} to {_kpc(outer)} kpc"

    best = result.diagnostics["best_radius"]
    usual = (10, 20, 50, 100) if inputs else (20, 50, 100)
    others = [radius for radius in usual if inner <= radius <= outer and abs(radius / best - 1) > 0.01]
    for radius in sorted([best, *others]):
        draws = profile.mass_at(radius)
        power = int(np.log10(max(abs(np.median(draws)), 1)))
        unit = 10.0**power
        error = float(profile.systematic_at(radius))
        line = f"M(<{radius:.3g} kpc) = {quote(draws / unit, error / unit)} x 1e{power} Msun"
        if profile.patch_scatter is not None and profile.formal_error is None:  # the interval leaves it out
            line += f", patch scatter {np.interp(radius, profile.radius, profile.patch_scatter) / unit:.2f}"
        yield f"{line} (best known here)" if radius == best else line


def _kpc(radius: float) -> str:
    """Three figures, and no exponent."""
    return f"{float(f'{radius:.3g}'):g}"


def _halo_lines(result: FitRecord) -> Iterator[str]:
    halo = result.halo
    if halo is None:
        return
    yield from halo.lines()
    for name, (form, digits) in AT_THE_SUN.items():
        if name in halo.quoted and not halo.failure:
            line = form.format(halo.quote(name, digits=digits))
            yield f"{line} (extrapolated)" if halo.extrapolated(name) else line


def _support_lines(table: FittedTable) -> Iterator[str]:
    """Which radii rest on the velocities, and which on a measured density."""
    ranges = table.diagnostics.get("density", {}).get("rests_on", ())
    measured = [each for each in ranges if each["on"] in SUPPORTS]
    if measured:
        phrases = [
            f"on {SUPPORTS[each['on']]} from {_kpc(each['inner'])} to {_kpc(each['outer'])} kpc"
            for each in measured
        ]
        yield f"The mass rests {', '.join(phrases)}, and on the priors elsewhere"


def _value(draws: Array, digits: int) -> str:
    return f"{np.median(draws):.{digits}f} +- {half_band(draws):.{digits}f}"


def _calibration_lines(table: FittedTable) -> Iterator[str]:
    """What the tracers say of their own catalogue. A parameter that was held is not mentioned."""
    fitted = table.fitted
    if "distance_scale" in fitted:
        scale = fitted["distance_scale"]
        way = "long" if np.median(scale) < 1 else "short"
        excess = 1 / scale - 1 if way == "long" else 1 - 1 / scale
        yield (
            f"By the {table.noun}' own motions, your distances are {_value(100 * excess, 1)}% too {way}; "
            f"the fit multiplied them by {np.median(scale):.3f}"
        )
    if "pm_error_scale" in fitted:
        yield f"Proper-motion errors: {_value(fitted['pm_error_scale'], 2)} times those stated"
    if "vlos_scatter" in fitted:
        scatter = _value(fitted["vlos_scatter"], 0)
        yield f"Line-of-sight velocities scatter by {scatter} km/s beyond their stated errors"
    shares = [
        f"{_value(100 * fitted[f'{population}_share'], 1)}% {words}"
        for population, words in SHARES.items()
        if f"{population}_share" in fitted
    ]
    if shares:
        yield f"Not halo {table.noun}: {', '.join(shares)}"
    if "rotation" in fitted:
        yield f"The halo's rotation: {_value(fitted['rotation'], 1)} km/s, positive with the disc"


def _cut_lines(table: FittedTable) -> Iterator[str]:
    cut = table.diagnostics.get("velocity_cut", {})
    for edge in cut.get("edges", ()):
        side = "below" if edge["upper"] else "above"
        yield (
            "Fitted cut: {measure} {} {speed:.0f} +- {error:.0f} km/s, with a width of {width:.0f} km/s and "
            "a leak of {leak:.1%}"
        ).format(side, **edge)


def _motion_lines(result: FitRecord) -> Iterator[str]:
    rotation = result.diagnostics.get("rotation")
    if rotation:
        yield f"Rotation at {rotation['radius']:.3g} kpc: {_motion(rotation, 'about the axis')}"
    for calibration in result.estimate.calibration:  # the tables share one reflex
        if set(REFLEX) <= calibration.keys():
            draws = np.column_stack([calibration[name] for name in REFLEX])
            if draws.any():
                yield _reflex_line(describe_vector(draws, np.inf), "far out")
                return
    reflex = result.diagnostics.get("reflex")
    if reflex:
        yield _reflex_line(reflex, f"at {reflex['radius']:.3g} kpc")


def _motion(vector: dict[str, float], towards: str) -> str:
    form = "{speed:.0f} +- {speed_error:.0f} km/s {} l = {l:.0f}, b = {b:.0f} (+- {direction_error:.0f} deg)"
    return form.format(towards, **vector)


def _reflex_line(reflex: dict[str, float], where: str) -> str:
    """Papers quote the disc's travel through the outer halo, which is the opposite of the halo's motion."""
    apex = f"l = {(reflex['l'] + 180) % 360:.0f}, b = {-reflex['b']:.0f}"
    motion = _motion(reflex, "of the halo towards")
    return f"Reflex {where}: {motion}; the apex of the disc's travel is {apex}"


def _lmc_lines(record: dict[str, Any] | None, one_table: bool) -> Iterator[str]:
    """A reflex that was ignored, or that is not the LMC's, has a warning in place of these."""
    if record is None or record["choice"] == "none":
        return
    if record["outcome"] != "corrected":
        yield f"No correction for the LMC: {_why_uncorrected(record)}"
        return
    source = "as the reflex gives it" if record["choice"] == "auto" else "as given"
    whole = _lmc_mass(record["mass"])
    inner = _lmc_mass(record["mass_inside_50_kpc"])
    yield f"Corrected for an LMC of {whole} x 1e11 Msun, {source}, with {inner} inside 50 kpc"
    direction = "km/s towards l = {l:.0f}, b = {b:.0f}"
    predicted = ("{speed:.0f} " + direction).format(**record["predicted_reflex"])
    measured = ("{speed:.0f} +- {error:.0f} " + direction).format(**record["measured_reflex"])
    yield f"  It predicts a reflex of {predicted}; the measured one is {measured}"
    shifts = [
        f"{shift:+.0%} at {radius:g} kpc" for radius, shift in record.get("shift", ()) if radius in (50, 100)
    ]
    if shifts:
        whose = "the mass" if one_table else "the leading table's mass"
        yield f"  The correction changed {whose} by {' and '.join(shifts)}"


def _why_uncorrected(record: dict[str, Any]) -> str:
    if record["outcome"] == "refused":
        return "the tracers could not be fitted once they were weighted for it"
    if record["outcome"] == "elsewhere":
        return "the outer halo drifts in another direction than its reflex would"
    limit = record.get("mass_upper_limit")
    if not limit:
        return "the reflex is too weak to show one"
    if limit > USUAL_LMC:
        return "these tracers cannot show its reflex (give --lmc MASS, or add distant ones)"
    return f"the reflex is too weak to show one (its mass is under {limit / 1e11:.1f} x 1e11 Msun, at 95%)"


def _lmc_mass(percentiles: list[float]) -> str:
    low, middle, high = np.divide(percentiles, 1e11)
    return f"{middle:.2f} (+{high - middle:.2f} -{middle - low:.2f})" if high > low else f"{middle:.2f}"


def _clump_lines(result: FitRecord) -> Iterator[str]:
    """A single fit lists its largest groups, and a joint fit only counts each table's."""
    for table in fitted_tables(result):
        removed = table.diagnostics.get("clumps", {}).get("removed")
        if not removed:
            continue
        share = removed / (removed + table.settings["stars"])
        line = f"Removed {removed:,} {table.noun} ({share:.1%}) in satellites and streams"
        if len(result.inputs) > 1:
            yield f"{table.name}: {line}"
            continue
        yield f"{line}; clumps.ecsv lists them, and --keep-clumps keeps them:"
        groups = table.diagnostics["clumps"]["groups"]
        form = "  {stars:,} in a {kind} at l = {l:.0f}, b = {b:.0f}, {distance:.3g} kpc away (group {group})"
        yield from (form.format(**group) for group in groups[:LISTED_CLUMPS])
        rest = groups[LISTED_CLUMPS:]
        if rest:
            smaller = "one smaller group" if len(rest) == 1 else f"{len(rest)} smaller groups"
            yield f"  {sum(group['stars'] for group in rest):,} in {smaller}"


def _fit_quality_lines(diagnostics: dict[str, Any]) -> Iterator[str]:
    if diagnostics.get("outliers"):
        form = "Outliers: {fraction:.1%} of the sample, of which {likely} are more likely than not"
        yield form.format(**diagnostics["outliers"])
    if "chi_squared" in diagnostics:
        yield (
            "Test of equilibrium: chi-squared {chi_squared:.1f} for {degrees_of_freedom:.1f} degrees of "
            "freedom (p = {equilibrium_p_value:.2g})"
        ).format(**diagnostics)
    if "effective_samples" in diagnostics:
        yield f"Chain: {diagnostics['effective_samples']:,.0f} effective samples"


def _robustness_lines(variations: tuple[Outcome, ...]) -> Iterator[str]:
    if not variations:
        return
    refused = [outcome for outcome in variations if outcome.refused]
    named = ", ".join(outcome.name for outcome in variations if outcome.named) or "none"
    count = len(variations) - len(refused)
    yield f"Robustness: {count} variations. Shifts that chance does not explain: {named}"
    for outcome in refused:
        yield f"  {outcome.name}: refused. {outcome.refused.split('. ')[0]}"
