"""The first paragraph of the methods: what was read, what was left out, and where the Sun is."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from nimble_lib.core.frames import Sun
from nimble_lib.results.files.escaping import escape, typewriter
from nimble_lib.results.files.wording.phrases import KMS, counted, for_each, listed, span
from nimble_lib.results.fit_file import FitRecord
from nimble_lib.results.fitted_tables import FittedTable, fitted_tables, tracer_noun


def describe_data(result: FitRecord) -> Iterator[str]:
    version = escape(result.settings.get("versions", {}).get("nimble_lib", ""))
    package = rf"\texttt{{nimble\_lib}} {version}".strip()
    yield (
        f"We used {package}, an independent implementation and extension of the method of "
        r"\citet{Rehemtulla2022}."
    )
    tables = fitted_tables(result)
    for table in tables:
        yield from _sample(table)
    yield from for_each(tables, _substructure_kept, _reading, _selection, _sun)
    yield from _shared_tracers(result)
    yield from _other_evidence(result)


def _sample(table: FittedTable) -> Iterator[str]:
    """How many were fitted, and why the table's other rows were not."""
    settings = table.settings
    reading = settings.get("reading", {})
    name = typewriter(table.name)
    if settings["source"] != table.name:  # combine names a fit by its folder
        name = f"{typewriter(settings['source'])} (below, {name})"
    cuts = [typewriter(cut) for cut in settings.get("where", ())]
    condition = f", keeping only the rows that meet {listed(cuts)}" if cuts else ""
    yield f"We fitted {counted(settings['stars'], table.noun)} from {name}{condition}."

    left_out = [f"{reading['cut']:,} by that choice"] if reading.get("cut") else []
    left_out += map(escape, reading.get("dropped", ()))
    companions = sum(map(len, table.diagnostics.get("lmc_companions", {}).values()))
    if companions:
        left_out.append(
            f"{companions:,} in the Magellanic Clouds or the satellites that came with them "
            r"\citep{Pace2024}"
        )
    removed = table.diagnostics.get("clumps", {}).get("removed")
    if removed:
        left_out.append(f"{removed:,} that a search in phase space placed in satellites and streams")
    if left_out:
        start = f"Of its {reading['rows']:,} rows we" if "rows" in reading else "We"
        yield f"{start} left out {listed(left_out)}."

    kinds = {"no_proper_motion": "proper motion", "no_line_of_sight": "line-of-sight velocity"}
    lacking = [f"{reading[key]:,} with no {words}" for key, words in kinds.items() if reading.get(key)]
    if lacking:
        yield f"The usable rows include {listed(lacking)}."


def _substructure_kept(table: FittedTable) -> Iterator[str]:
    if table.settings.get("keep_clumps") or table.method == "paper":
        yield "We did not remove satellites and streams."
    elif "clumps" in table.diagnostics:
        if not table.diagnostics["clumps"]["removed"]:
            yield "A search in phase space found no satellite or stream to remove."
    elif "keep_clumps" in table.settings:
        yield "We removed any satellites and streams that a search in phase space found."


def _reading(table: FittedTable) -> Iterator[str]:
    columns = table.settings.get("columns", {})
    if columns:
        yield f"We read the columns as {_columns(columns)}."
    yield from map(escape, table.settings.get("reading", {}).get("changes", ()))


def _columns(columns: dict[str, str]) -> str:
    return listed(typewriter(f"{role}={text}") for role, text in columns.items())


def _selection(table: FittedTable) -> Iterator[str]:
    settings = table.settings
    survey = settings.get("survey") or {}
    if settings.get("complete") or (not table.on_sky and table.method != "df"):
        yield "We took the sample to be complete."
    elif survey and settings.get("kind", "survey") == "survey" and not settings.get("density"):
        name = f" of {typewriter(settings['survey_name'])}" if settings.get("survey_name") else ""
        yield f"The selection function{name} {_limits(survey)}."
    if not table.on_sky:
        yield "We took the positions and velocities to be exact."


def _limits(survey: dict[str, Any]) -> str:
    limits = []
    if survey["abs_b_min"] > 0:
        limits.append(rf"$|b|>{survey['abs_b_min']:g}^\circ$")
    if survey["dec_min"] > -90 or survey["dec_max"] < 90:
        limits.append(rf"${survey['dec_min']:g}^\circ<\delta<{survey['dec_max']:g}^\circ$")
    if survey["mask"]:
        limits.append("a mapped footprint")
    for key, side in (("magnitude_min", "fainter"), ("magnitude_max", "brighter")):
        if math.isfinite(survey[key]):
            limits.append(f"magnitudes {side} than {survey[key]:g}")
    text = f"keeps {listed(limits)}" if limits else "covers the whole sky"
    if survey["completeness"]:
        magnitudes, fractions = survey["completeness"]
        text += (
            f", with a completeness that runs from {fractions[0]:g} at magnitude {magnitudes[0]:g} to "
            f"{fractions[-1]:g} at {magnitudes[-1]:g}"
        )
    if survey["absolute_magnitude"] is not None:
        text += f", for tracers of absolute magnitude ${survey['absolute_magnitude']:g}$"
    return text


def _sun(table: FittedTable) -> Iterator[str]:
    sun = table.settings.get("sun") or (table.settings.get("survey") or {}).get("sun")
    if sun and table.on_sky:
        is_default = sun | {"velocity": tuple(sun["velocity"])} == asdict(Sun())
        citation = r" \citep{Gravity2018,Bennett2019,Drimmel2018}" if is_default else ""
        velocity = ", ".join(f"{component:g}" for component in sun["velocity"])
        yield (
            f"We placed the Sun {sun['distance']:g}~kpc from the centre and {1000 * sun['height']:g}~pc "
            f"above the plane, with the velocity $({velocity})$~{KMS}{citation}."
        )


def _shared_tracers(result: FitRecord) -> Iterator[str]:
    names = [typewriter(name) for name in result.inputs]
    settings = list(result.inputs.values())
    pairs = result.diagnostics.get("shared_stars", ())
    for pair in pairs:
        first, second = pair["tables"]
        shared = counted(pair["found"]["stars"], tracer_noun([settings[first], settings[second]]))
        yield f"The tables {names[first]} and {names[second]} have {shared} in common."
    if pairs:
        yield f"We counted each of those once, which leaves {result.settings['stars']:,} in all."
    if any("ratio" in pair["found"] or "offset" in pair["found"] for pair in pairs):
        yield "Their repeated measurements tie the calibrations of the tables to each other."


def _other_evidence(result: FitRecord) -> Iterator[str]:
    settings = result.settings
    described = {each["name"]: each for each in result.diagnostics.get("inputs", ())}
    older = [settings["rotation_curve"]] if settings.get("rotation_curve") else []
    for name in settings.get("rotation_curves", older):
        yield from _curve(name, described.get(name, {}), result.diagnostics.get("curve_shifts", {}).get(name))
    for name in settings.get("masses") or ():
        rows = described.get(name, {}).get("rows")
        masses = "the enclosed mass" if rows == 1 else f"the {rows or ''} enclosed masses".replace("  ", " ")
        yield f"We added {masses} in {typewriter(name)}{_reach(described.get(name, {}))}."
    if "inputs" in settings and settings.get("columns"):
        yield f"We read their columns as {_columns(settings['columns'])}."


def _curve(name: str, described: dict[str, Any], shift: float | None) -> Iterator[str]:
    if name == "eilers2019":
        yield r"We added the linear fit of \citet{Eilers2019} to the disc's rotation curve."
    else:
        rows = f"the {described['rows']:,} points of " if described.get("rows") else ""
        yield f"We added {rows}the disc's rotation curve in {typewriter(name)}{_reach(described)}."
    if described.get("scatter"):
        scatter = f"{described['scatter']:.1f}~{KMS}"
        yield f"Its points scatter by more than their errors, so we added {scatter} to each in quadrature."
    if described.get("assumed_systematic"):
        fraction = described["assumed_systematic"]
        yield f"It states no systematic error, so we assumed a shared one of {100 * fraction:g}~per cent."
    if shift is not None and abs(shift) >= 0.05:
        yield (
            rf"Our $V_\odot$ differs from the one that the curve assumed, so we shifted the curve by "
            f"${shift:+.1f}$~{KMS}."
        )


def _reach(described: dict[str, Any]) -> str:
    if not described.get("reach"):
        return ""
    inner, outer = described["reach"]
    return f", {span(inner, outer)}" if outer > inner else f", at {inner:.3g}~kpc"
