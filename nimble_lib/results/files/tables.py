"""The columns of each table of a result."""

from typing import Any

import numpy as np

from nimble_lib.core.data import MassProfile, band, half_band
from nimble_lib.core.text_tables import Columns
from nimble_lib.results.fit_file import FitRecord, Outcome
from nimble_lib.results.fitted_tables import fitted_tables
from nimble_lib.results.virial import AT_THE_SUN, QUANTITIES, HaloFit

PERCENTILES = ("p16", "p50", "p84")
STANDARD_RADII = np.array([0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30, 50, 70, 100, 150, 200])
CALIBRATION_UNITS = {  # each unit, and how the names of its parameters begin
    "km / s": ("sun_", "reflex_", "rotation", "vlos_"),
    "mas / yr": ("pmra_", "pmdec_"),
    "solMass": ("lmc_mass",),
}
SLOPE_COLUMNS = ("slope", "slope_error", "velocity_slope", "velocity_slope_error", "tension")


def all_tables(result: FitRecord) -> dict[str, tuple[Columns, dict[str, Any]]]:
    """The columns and the header of each table that applies. Every header lists the warnings."""
    tables = {"mass_profile": profile_columns(result.profile), "masses": _masses(result.profile)}
    notes: dict[str, dict[str, Any]] = {}
    if result.parts:
        tables["anisotropy"] = _anisotropy(result)
    if result.halo is not None:
        tables["quantities"] = _quantities(result.halo)
        notes["quantities"] = {"notes": result.halo.notes()}
    if any(result.estimate.calibration):
        tables["calibration"] = _calibration(result.estimate.calibration)
    if slopes := _density_slopes(result):
        tables["density_slopes"] = slopes
    tables |= _tables_of_stars(result)
    if result.variations:
        tables["robustness"] = _robustness(result.variations)
        refusals = {outcome.name: outcome.refused for outcome in result.variations if outcome.refused}
        notes["robustness"] = {"refused": refusals}

    described = {}
    for name, columns in tables.items():
        header = {"warnings": list(result.warnings)} | notes.get(name, {})
        if "table" in columns:
            header["tables"] = list(result.inputs)
        described[name] = (columns, header)
    return described


def _tables_of_stars(result: FitRecord) -> dict[str, Columns]:
    estimate = result.estimate
    tables = {}
    if result.rows is not None and result.sky is not None and estimate.membership:
        chances = {f"p_{population}": (chance, "") for population, chance in estimate.membership.items()}
        tables["membership"] = _stars(result.star_table, result.rows, result.sky) | chances
    if result.rows is not None and estimate.outlier_probability is not None:
        chances = {"outlier_probability": (estimate.outlier_probability, "")}
        tables["outliers"] = _stars(result.star_table, result.rows) | chances
    removed = result.clumps
    if removed is not None:
        tables["clumps"] = _stars(removed.table, removed.row, removed.sky, group=removed.group)
    return tables


def _stacked(tables: dict[int, Columns]) -> Columns:
    """The same columns of several tables of stars, one after another, led by each table's number."""
    if not tables:
        return {}
    numbers = [np.full(len(columns["r"][0]), number) for number, columns in tables.items()]
    stacked: Columns = {"table": (np.concatenate(numbers), "")}
    for name, (_, unit) in next(iter(tables.values())).items():
        stacked[name] = (np.concatenate([columns[name][0] for columns in tables.values()]), unit)
    return stacked


def _anisotropy(result: FitRecord) -> Columns:
    tables: dict[int, Columns] = {}
    for number, part in enumerate(result.parts.values()):
        tables[number] = {
            "r": (part.profile.radius, "kpc"),
            **_percentiles("beta_", part.profile.beta, ""),
            "extrapolated": (part.profile.extrapolated, ""),
        }
    return _stacked(tables)


def _density_slopes(result: FitRecord) -> Columns:
    tables: dict[int, Columns] = {}
    for number, table in enumerate(fitted_tables(result)):
        record = table.diagnostics.get("density", {})
        if record.get("source") in ("measured", "counts") and "radius" in record:
            tables[number] = {"r": (np.array(record["radius"]), "kpc")}
            tables[number] |= {name: (np.array(record[name]), "") for name in SLOPE_COLUMNS}
    return _stacked(tables)


def profile_columns(profile: MassProfile) -> Columns:
    columns: Columns = {"r": (profile.radius, "kpc")}
    columns |= _percentiles("mass_", profile.mass, "solMass")
    columns |= _percentiles("vcirc_", profile.circular_velocity, "km / s")
    columns |= _percentiles("beta_", profile.beta, "")
    columns["extrapolated"] = (profile.extrapolated, "")
    for name, values, unit in (
        ("mass_patch_scatter", profile.patch_scatter, "solMass"),
        ("mass_systematic", profile.systematic, "solMass"),
        ("prior_share", profile.prior_share, ""),
    ):
        columns[name] = (np.full(len(profile.radius), np.nan) if values is None else values, unit)
    return columns


def standard_radii(profile: MassProfile) -> np.ndarray:
    """Those that the data constrain, and up to 100 kpc for a halo; or else the middle of the data."""
    inner, outer = profile.constrained
    is_halo = outer > 25
    reach = min(max(outer, 100) if is_halo else outer, profile.radius[-1])
    radius = STANDARD_RADII[(inner <= STANDARD_RADII) & (reach >= STANDARD_RADII)]
    return radius if np.any(radius <= outer) else np.array([float(f"{np.sqrt(inner * outer):.2g}")])


def _masses(profile: MassProfile) -> Columns:
    radius = standard_radii(profile)
    return {
        "r": (radius, "kpc"),
        **_percentiles("mass_", profile.mass_at(radius), "solMass"),
        "mass_systematic": (profile.systematic_at(radius), "solMass"),
        "extrapolated": (radius > profile.constrained[1], ""),
    }


def calibration_unit(parameter: str) -> str:
    return next((unit for unit, starts in CALIBRATION_UNITS.items() if parameter.startswith(starts)), "")


def _percentiles(prefix: str, draws: np.ndarray, unit: str) -> Columns:
    return {prefix + level: (row, unit) for level, row in zip(PERCENTILES, band(draws), strict=True)}


def _from_rows(names: str, rows: list[tuple]) -> Columns:
    return {name: (np.array([row[i] for row in rows]), "") for i, name in enumerate(names.split())}


def _quantities(halo: HaloFit) -> Columns:
    rows = [
        (name, unit, *band(halo.draws[name]), halo.systematic.get(name, np.nan), halo.extrapolated(name))
        for name, unit in QUANTITIES.items()
        if halo.solar_radius is not None or name not in AT_THE_SUN
    ]
    return _from_rows("quantity unit p16 p50 p84 systematic extrapolated", rows)


def _calibration(tables: tuple[dict[str, np.ndarray], ...]) -> Columns:
    rows = [
        (index, name, np.median(draws), half_band(draws), calibration_unit(name))
        for index, table in enumerate(tables)
        for name, draws in table.items()
    ]
    return _from_rows("table parameter value error unit", rows)


def _stars(table: np.ndarray | None, row: np.ndarray, sky: np.ndarray | None = None, **more: Any) -> Columns:
    """The columns by which a user finds stars in their own table."""
    whole = {"table": table, "row": row} | more
    columns: Columns = {name: (values, "") for name, values in whole.items() if values is not None}
    return columns if sky is None else columns | {"l": (sky[:, 0], "deg"), "b": (sky[:, 1], "deg")}


def _robustness(variations: tuple[Outcome, ...]) -> Columns:
    unknown = (np.nan, np.nan)
    rows = [
        (outcome.name, *shift, outcome.stars, *(outcome.scale or unknown))
        for outcome in variations
        for shift in outcome.shifts
    ]
    columns = _from_rows("variation r shift significance stars scale_shift scale_significance", rows)
    return columns | {"r": (columns["r"][0], "kpc")}
