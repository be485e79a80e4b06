"""The few numbers that people quote from a fit."""

from typing import Any

import numpy as np

from nimble_lib.core.calibration import REFLEX
from nimble_lib.core.data import MassProfile, band, half_band
from nimble_lib.core.frames import angles
from nimble_lib.core.units import Array
from nimble_lib.estimators.estimate import Estimate
from nimble_lib.results.fit_file import FitRecord, Outcome
from nimble_lib.results.virial import ESCAPE_RADIUS, quote

LISTED_CLUMPS = 6
AT_THE_SUN = {  # the line for each quantity, and its digits
    "vcirc_sun": ("Circular velocity at the Sun = {} km/s", 0),
    "escape_speed_sun": (f"Escape speed at the Sun, to {ESCAPE_RADIUS:g} R200 = {{}} km/s", 0),
    "dark_density_sun": ("Dark matter at the Sun = {} GeV/cm^3", 2),
}
SHARES = {"disc": "thick disc", "wrong_distance": "at a wrong distance", "outlier": "outliers"}


def best_radius(profile: MassProfile) -> float:
    """The radius, among those that the data constrain, at which the mass has its smallest relative error."""
    low, middle, high = band(profile.mass)
    if not (known := ~profile.extrapolated & (middle > 0)).any():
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
    if (chance := estimate.outlier_probability) is not None:
        summary["outliers"] = {"fraction": float(chance.mean()), "likely": int((chance > 0.5).sum())}
    return summary


def summary_lines(result: FitRecord) -> list[str]:
    """A fit in a few lines of plain text."""
    profile, found = result.profile, result.diagnostics
    method, stars = result.settings["method"], result.settings["stars"]
    inner, outer = profile.constrained
    joint = "inputs" in found
    how = f"in a combination of {len(found['inputs'])} inputs" if joint else f"by the {method} method"
    span = f"from {inner:.3g} to {float(f'{outer:.3g}'):g} kpc"
    lines, best = [f"Mass from {stars:,} stars {how}, constrained {span}"], found["best_radius"]
    usual = [r for r in (10, 20, 50, 100)[not joint :] if inner <= r <= outer and abs(r / best - 1) > 0.01]
    for radius in sorted([best, *usual]):
        draws = profile.mass_at(radius)
        unit = 10.0 ** (power := int(np.log10(max(abs(np.median(draws)), 1))))
        error = float(profile.systematic_at(radius))
        line = f"M(<{radius:.3g} kpc) = {quote(draws / unit, error / unit)} x 1e{power} Msun"
        if profile.patch_scatter is not None and profile.formal_error is None:  # the interval leaves it out
            line += f", patch scatter {np.interp(radius, profile.radius, profile.patch_scatter) / unit:.2f}"
        lines.append(line + (" (best known here)" if radius == best else ""))
    if (halo := result.halo) is not None:
        lines.append(str(halo))
        for name, (form, digits) in () if halo.failure else AT_THE_SUN.items():
            mark = " (extrapolated)" * halo.extrapolated(name)
            lines.append(form.format(halo.quote(name, digits=digits)) + mark)
    tables = result.estimate.calibration
    for name, table in zip(result.inputs, tables, strict=False):
        lines += [f"{name}: " * (len(tables) > 1) + line for line in _calibration_lines(table)]
    if rotation := found.get("rotation"):
        lines.append(f"Rotation at {rotation['radius']:.3g} kpc: {_motion(rotation, 'about the axis')}")
    if tables and set(REFLEX) <= tables[0].keys() and (draws := np.c_[*map(tables[0].get, REFLEX)]).any():
        lines.append(_reflex_line(describe_vector(draws, np.inf), "far out"))
    elif reflex := found.get("reflex"):
        lines.append(_reflex_line(reflex, f"at {reflex['radius']:.3g} kpc"))
    if outliers := found.get("outliers"):
        form = "Outliers: {fraction:.1%} of the stars, of which {likely} are more likely than not"
        lines.append(form.format(**outliers))
    if (clumps := found.get("clumps")) and clumps["removed"]:
        lines += _clump_lines(clumps["removed"], clumps["groups"], stars)
    if "chi_squared" in found:
        lines.append(
            f"Test of equilibrium: chi-squared {found['chi_squared']:.1f} for "
            f"{found['degrees_of_freedom']:.1f} degrees of freedom (p = {found['equilibrium_p_value']:.2g})"
        )
    if "effective_samples" in found:
        lines.append(f"Chain: {found['effective_samples']:,.0f} effective samples")
    return lines + (_robustness_lines(result.variations) if result.variations else [])


def _calibration_lines(table: dict[str, Array]) -> list[str]:
    """What the stars say of their own catalogue. A parameter that was held is not mentioned."""
    fitted = {name: draws for name, draws in table.items() if np.ptp(draws) > 0}
    lines = []

    def value(draws: Array, digits: int) -> str:
        return f"{np.median(draws):.{digits}f} +- {half_band(draws):.{digits}f}"

    if (scale := fitted.get("distance_scale")) is not None:
        excess, way = (1 / scale - 1, "long") if np.median(scale) < 1 else (1 - 1 / scale, "short")
        lines.append(
            f"By the stars' own motions, your distances are {value(100 * excess, 1)}% too {way}; "
            f"the fit multiplied them by {np.median(scale):.3f}"
        )
    if "pm_error_scale" in fitted:
        lines.append(f"Proper-motion errors: {value(fitted['pm_error_scale'], 2)} times those stated")
    shares = {words: fitted[name] for part, words in SHARES.items() if (name := f"{part}_share") in fitted}
    if shares:
        lines.append("Not halo stars: " + ", ".join(f"{value(100 * x, 1)}% {y}" for y, x in shares.items()))
    if "rotation" in fitted:
        lines.append(f"The halo's rotation: {value(fitted['rotation'], 1)} km/s, positive with the disc")
    return lines


def _motion(vector: dict[str, float], towards: str) -> str:
    form = "{speed:.0f} +- {speed_error:.0f} km/s {} l = {l:.0f}, b = {b:.0f} (+- {direction_error:.0f} deg)"
    return form.format(towards, **vector)


def _reflex_line(reflex: dict[str, float], where: str) -> str:
    """Papers quote the disc's travel through the outer halo, which is the opposite of the halo's motion."""
    apex = f"l = {(reflex['l'] + 180) % 360:.0f}, b = {-reflex['b']:.0f}"
    motion = _motion(reflex, "of the halo towards")
    return f"Reflex {where}: {motion}; the apex of the disc's travel is {apex}"


def _robustness_lines(variations: tuple[Outcome, ...]) -> list[str]:
    refused = [f"  {one.name}: refused. {one.refused.split('. ')[0]}" for one in variations if one.refused]
    named = ", ".join(one.name for one in variations if one.named) or "none"
    count = len(variations) - len(refused)
    return [f"Robustness: {count} variations. Shifts that chance does not explain: {named}", *refused]


def _clump_lines(removed: int, groups: list[dict[str, Any]], kept: int) -> list[str]:
    where = "  {stars:,} in a {kind} at l = {l:.0f}, b = {b:.0f}, {distance:.3g} kpc away (group {group})"
    rest = groups[LISTED_CLUMPS:]
    return [
        f"Removed {removed:,} stars ({removed / (removed + kept):.1%}) in satellites and streams; "
        "clumps.ecsv lists them, and --keep-clumps keeps them:",
        *(where.format(**group) for group in groups[:LISTED_CLUMPS]),
        *[f"  {sum(group['stars'] for group in rest):,} in {len(rest)} smaller groups"] * bool(rest),
    ]
