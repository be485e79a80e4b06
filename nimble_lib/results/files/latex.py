"""Tables to paste into a paper. They need no LaTeX package, and fit one column of a journal."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nimble_lib.core.data import band
from nimble_lib.core.text import encodable
from nimble_lib.results.files.escaping import escape
from nimble_lib.results.files.tables import standard_radii
from nimble_lib.results.fit_file import FitRecord, Outcome

HALO_ROWS = {  # the label, the unit, and the digits
    "m200": (r"$M_{200}$ [$10^{12}\,M_\odot$]", 1e12, 2),
    "concentration": ("Concentration", 1, 1),
    "vcirc_sun": (r"$v_\mathrm{c}(R_0)$ [km\,s$^{-1}$]", 1, 0),
    "escape_speed_sun": (r"$v_\mathrm{esc}(R_0)$ [km\,s$^{-1}$]", 1, 0),
    "dark_density_sun": (r"$\rho_\mathrm{DM}(R_0)$ [GeV\,cm$^{-3}$]", 1, 2),
}
USUAL_RADII = (10, 20, 30, 50)  # kpc, in the table and the figure of robustness


def with_warnings(result: FitRecord, lines: Iterable[str]) -> str:
    """A LaTeX file that begins with the result's warnings, as comments."""
    comments = [f"% warning: {' '.join(encodable(warning).split())}" for warning in result.warnings]
    return "\n".join([*comments, *lines]) + "\n"


def latex_tables(result: FitRecord) -> dict[str, str]:
    """The text of masses.tex and, if there are variations, of robustness.tex."""
    tables = {"masses.tex": _masses(result)}
    if variations := result.variations:
        tables["robustness.tex"] = _robustness(variations)
    return {name: with_warnings(result, lines) for name, lines in tables.items()}


def _tabular(align: str, blocks: Sequence[Sequence[Sequence[str]]], note: str) -> list[str]:
    """Blocks of rows between rules, and a note below them."""
    lines = [rf"\begin{{tabular}}{{{align}}}", r"\hline"]
    for block in filter(None, blocks):
        lines += [*(" & ".join(row) + r" \\" for row in block), r"\hline"]
    below = rf"\multicolumn{{{len(align)}}}{{l}}"
    lines += [rf"{below}{{\footnotesize {line}}} \\" for line in textwrap.wrap(note, 56)]
    return [*lines, r"\end{tabular}"]


def _row(label: str, percentiles: Any, systematic: float, extrapolated: bool, digits: int) -> list[str]:
    low, middle, high = percentiles
    value = f"{middle:.{digits}f}^{{+{high - middle:.{digits}f}}}_{{-{middle - low:.{digits}f}}}"
    error = "--" if np.isnan(systematic) else f"${systematic:.{digits}f}$"
    return [label + "$^*$" * bool(extrapolated), rf"\rule[-1.1ex]{{0pt}}{{3.7ex}}${value}$", error]


def _masses(result: FitRecord) -> list[str]:
    radius, profile = standard_radii(result.profile), result.profile
    masses, extrapolated = band(profile.mass_at(radius)), radius > profile.constrained[1]
    power = min(int(np.log10(max(np.abs(masses[1]).max(), 1))), 11)
    unit, rows = 10.0**power, []
    for r, percentiles, beyond in zip(radius, masses.T / unit, extrapolated, strict=True):
        digits = int(np.clip(1 - np.floor(np.log10(abs(percentiles[1]) + 1e-9)), 2, 6))
        label = rf"$M({{<}}{r:g}\,\mathrm{{kpc}})$ [$10^{{{power}}}\,M_\odot$]"
        rows.append(_row(label, percentiles, float(profile.systematic_at(r)) / unit, beyond, digits))
    derived, note = [], "$^*$Extrapolated. " * bool(extrapolated.any())
    if (halo := result.halo) is not None and not halo.failure:
        note = "$^*$Extrapolated. " + " ".join(halo.notes()).replace("R200", "$R_{200}$")
        for name, (label, unit, digits) in HALO_ROWS.items():
            error = halo.systematic.get(name, np.nan) / unit
            derived.append(_row(label, band(halo.draws[name]) / unit, error, halo.extrapolated(name), digits))
    return _tabular("lcc", [[["Quantity", "Value", "Systematic"]], rows, derived], note)


def shown_radii(variations: Sequence[Outcome]) -> list[float]:
    """A few of the radii of robustness.ecsv: first those of a named shift, then the usual ones."""
    radii = {r for one in variations for r, _, _ in one.shifts}
    each = (sorted(one.named_radii, key=lambda r: r not in USUAL_RADII) for one in variations)
    named = {r for its_own in each for r in its_own[:1]}
    return sorted(sorted(radii, key=lambda r: (r not in named, r not in USUAL_RADII, r))[: len(USUAL_RADII)])


def _robustness(variations: Sequence[Outcome]) -> list[str]:
    radii, rows = shown_radii(variations), []
    for one in variations:
        cells = {r: f"${round(100 * shift):+d}$".replace("+0", "0") for r, shift, _ in one.shifts}
        cells |= {r: rf"$\mathbf{{{cells[r].strip('$')}}}$" for r in one.named_radii}
        mark = r"$^\dagger$" * bool(one.refused) + r"$^\ddagger$" * one.named_scale
        rows.append([escape(one.name) + mark, *(cells.get(r, "--") for r in radii)])
    note = r"Shifts of $M({<}r)$ in per cent, at radii in kpc. Chance does not explain those in bold."
    note += r" $^\dagger$Refused." * any(one.refused for one in variations)
    note += r" $^\ddagger$These stars need another distance scale." * any(v.named_scale for v in variations)
    table = _tabular("l" + "r" * len(radii), [[["Variation", *(f"{r:g}" for r in radii)]], rows], note)
    return [r"{\footnotesize\setlength{\tabcolsep}{3pt}%", *table, "}"]
