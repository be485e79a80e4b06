"""Tables to paste into a paper. They need no LaTeX package, and fit one column of a journal."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nimble_lib.core.data import band
from nimble_lib.core.text import encodable
from nimble_lib.results.files.escaping import BREAK_AT_UNDERSCORES, escape
from nimble_lib.results.files.tables import standard_radii
from nimble_lib.results.fit_file import FitRecord, Outcome
from nimble_lib.results.virial import HaloFit

HALO_ROWS = {  # the label, the unit, and the digits
    "m200": (r"$M_{200}$ [$10^{12}\,M_\odot$]", 1e12, 2),
    "m200_nfw": (r"\quad with an NFW halo", 1e12, 2),
    "m200_contracted": (r"\quad with a contracted halo", 1e12, 2),
    "m200_einasto": (r"\quad with an Einasto halo", 1e12, 2),
    "concentration": ("Concentration", 1, 1),
    "vcirc_sun": (r"$v_\mathrm{c}(R_0)$ [km\,s$^{-1}$]", 1, 0),
    "escape_speed_sun": (r"$v_\mathrm{esc}(R_0)$ [km\,s$^{-1}$]", 1, 0),
    "dark_density_sun": (r"$\rho_\mathrm{DM}(R_0)$ [GeV\,cm$^{-3}$]", 1, 2),
}
USUAL_RADII = (10, 20, 30, 50)  # kpc, in the table and the figure of robustness
LONGEST_NAME = 36  # characters: a variation with a longer name takes several lines
EXTRAPOLATED = "$^*$"
Row = list[str]


def with_warnings(result: FitRecord, lines: Iterable[str]) -> str:
    """A LaTeX file that begins with the result's warnings, as comments."""
    comments = [f"% warning: {' '.join(encodable(warning).split())}" for warning in result.warnings]
    return "\n".join([*comments, *lines]) + "\n"


def latex_tables(result: FitRecord) -> dict[str, str]:
    """The text of masses.tex and, if there are variations, of robustness.tex."""
    tables = {"masses.tex": _masses(result)}
    if result.variations:
        tables["robustness.tex"] = _robustness(result.variations)
    return {name: with_warnings(result, lines) for name, lines in tables.items()}


def _tabular(align: str, blocks: Sequence[Sequence[Row]], notes: Sequence[str]) -> list[str]:
    """Blocks of rows between rules, and notes below them."""
    lines = [rf"\begin{{tabular}}{{{align}}}", r"\hline"]
    for block in filter(None, blocks):
        lines += [" & ".join(row) + r" \\" for row in block]
        lines.append(r"\hline")
    for line in textwrap.wrap(" ".join(notes), 56, break_long_words=False, break_on_hyphens=False):
        lines.append(rf"\multicolumn{{{len(align)}}}{{l}}{{\footnotesize {line}}} \\")
    return [*lines, r"\end{tabular}"]


def _row(label: str, percentiles: Any, systematic: float, extrapolated: bool, digits: int) -> Row:
    low, middle, high = percentiles
    value = f"{middle:.{digits}f}^{{+{high - middle:.{digits}f}}}_{{-{middle - low:.{digits}f}}}"
    error = "--" if np.isnan(systematic) else f"${systematic:.{digits}f}$"
    return [
        label + EXTRAPOLATED if extrapolated else label,
        rf"\rule[-1.1ex]{{0pt}}{{3.7ex}}${value}$",
        error,
    ]


def _masses(result: FitRecord) -> list[str]:
    profile = result.profile
    radii = standard_radii(profile)
    masses = band(profile.mass_at(radii))
    power = min(int(np.log10(max(np.abs(masses[1]).max(), 1))), 11)
    unit = 10.0**power
    rows = []
    for radius, percentiles in zip(radii, masses.T / unit, strict=True):
        digits = int(np.clip(1 - np.floor(np.log10(abs(percentiles[1]) + 1e-9)), 2, 6))
        label = rf"$M({{<}}{radius:g}\,\mathrm{{kpc}})$ [$10^{{{power}}}\,M_\odot$]"
        systematic = float(profile.systematic_at(radius)) / unit
        rows.append(_row(label, percentiles, systematic, radius > profile.constrained[1], digits))
    derived = []
    notes = []
    if result.halo is not None and not result.halo.failure:
        derived = _halo_rows(result.halo)
        notes = [
            escape(note).replace("R200", "$R_{200}$").replace("M200", "$M_{200}$")
            for note in result.halo.notes()
        ]
    if any(row[0].endswith(EXTRAPOLATED) for row in rows + derived):
        notes.insert(0, f"{EXTRAPOLATED}Extrapolated.")
    return _tabular("lcc", [[["Quantity", "Value", "Systematic"]], rows, derived], notes)


def _halo_rows(halo: HaloFit) -> list[Row]:
    rows = []
    for name, (label, unit, digits) in HALO_ROWS.items():
        if name in halo.quoted:
            error = halo.systematic.get(name, np.nan) / unit
            rows.append(_row(label, band(halo.draws[name]) / unit, error, halo.extrapolated(name), digits))
    return rows


def shown_radii(variations: Sequence[Outcome]) -> list[float]:
    """A few of the radii of robustness.ecsv: first those of a named shift, then the usual ones."""
    radii = {radius for outcome in variations for radius, _, _ in outcome.shifts}
    named = {
        min(outcome.named_radii, key=lambda radius: radius not in USUAL_RADII)
        for outcome in variations
        if outcome.named_radii
    }
    by_interest = sorted(radii, key=lambda radius: (radius not in named, radius not in USUAL_RADII, radius))
    return sorted(by_interest[: len(USUAL_RADII)])


def _robustness(variations: Sequence[Outcome]) -> list[str]:
    radii = shown_radii(variations)
    notes = [r"Shifts of $M({<}r)$ in per cent, at radii in kpc. Chance does not explain those in bold."]
    if any(outcome.refused for outcome in variations):
        notes.append(r"$^\dagger$Refused.")
    if any(outcome.named_scale for outcome in variations):
        notes.append(r"$^\ddagger$These tracers need another distance scale.")
    heading = ["Variation", *(f"{radius:g}" for radius in radii)]
    rows = [_variation_row(outcome, radii) for outcome in variations]
    table = _tabular("l" + "r" * len(radii), [[heading], rows], notes)
    return [rf"{{\footnotesize\setlength{{\tabcolsep}}{{3pt}}{BREAK_AT_UNDERSCORES}%", *table, "}"]


def _variation_row(outcome: Outcome, radii: Sequence[float]) -> Row:
    cells = {}
    for radius, shift, _ in outcome.shifts:
        per_cent = round(100 * shift)
        number = f"{per_cent:+d}" if per_cent else "0"
        cells[radius] = rf"$\mathbf{{{number}}}$" if radius in outcome.named_radii else f"${number}$"
    name = escape(outcome.name)
    if outcome.refused:
        name += r"$^\dagger$"
    if outcome.named_scale:
        name += r"$^\ddagger$"
    if len(escape(outcome.name)) > LONGEST_NAME:
        name = rf"\parbox[t]{{17em}}{{\raggedright {name}\strut}}"
    return [name, *(cells.get(radius, "--") for radius in radii)]
