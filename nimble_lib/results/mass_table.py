"""Masses at standard radii, as a table to paste into a paper."""

import numpy as np

from nimble_lib.core.data import MassProfile, band

STANDARD_RADII = np.array([0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 20, 30, 50, 70, 100, 150, 200])


def standard_masses(profile: MassProfile) -> dict[str, tuple[np.ndarray, str]]:
    """Columns and their units, at the standard radii that the data constrain, and at 100 kpc for a halo."""
    inner, outer = profile.constrained
    radius = STANDARD_RADII[(inner <= STANDARD_RADII) & (max(outer, 100 * (outer > 25)) >= STANDARD_RADII)]
    low, middle, high = band(profile.mass_at(radius))
    return {
        "r": (radius, "kpc"),
        "mass_p16": (low, "solMass"),
        "mass_p50": (middle, "solMass"),
        "mass_p84": (high, "solMass"),
        "mass_systematic": (profile.systematic_at(radius), "solMass"),
        "extrapolated": (radius > outer, ""),
    }


def latex_masses(profile: MassProfile) -> str:
    """The same rows as a tabular, which needs no LaTeX package."""
    radius, *masses, extrapolated = (values for values, _ in standard_masses(profile).values())
    power = min(int(np.log10(np.median(profile.mass[:, ~profile.extrapolated][:, -1]))), 11)
    low, middle, high, systematic = np.array(masses) / 10.0**power
    rows = []
    for i, digits in enumerate(np.maximum(2, 1 - np.floor(np.log10(middle))).astype(int)):
        mass, up, down = (
            f"{value:.{digits}f}" for value in (middle[i], high[i] - middle[i], middle[i] - low[i])
        )
        at = f"{radius[i]:g}{'$^*$' * bool(extrapolated[i])}"
        rows.append(rf"{at} & ${mass}^{{+{up}}}_{{-{down}}}$ & ${systematic[i]:.{digits}f}$ \\")
    head = rf"$r$ [kpc] & $M(<r)$ [$10^{{{power}}}\,M_\odot$] & systematic error \\"
    note = [r"\multicolumn{3}{l}{$^*$Extrapolated.} \\"] * bool(extrapolated.any())
    lines = [r"\begin{tabular}{rcc}", r"\hline", head, r"\hline", *rows, r"\hline", *note, r"\end{tabular}"]
    return "\n".join(lines) + "\n"
