"""The names of all the files that a result may write. The command line reads them before any fit."""

TABLES = (
    "mass_profile",
    "masses",
    "quantities",
    "calibration",
    "membership",
    "outliers",
    "clumps",
    "robustness",
)
FIGURES = ("mass", "anisotropy", "model_checks", "corner", "sky", "robustness")
WRITTEN = (
    "fit.h5",
    "mass_profile.png",
    *(f"{name}.ecsv" for name in TABLES),
    *(f"{name}.{suffix}" for name in FIGURES for suffix in ("pdf", "png")),
    *("masses.tex", "robustness.tex", "methods.tex", "references.bib"),
)
