"""Which figures a result has, and their files. Only drawing imports this, since matplotlib loads slowly."""

import io
from collections.abc import Callable, Collection
from functools import partial

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_pdf import FigureCanvasPdf
from matplotlib.figure import Figure
from PIL import Image

from nimble_lib.core.data import band, half_band
from nimble_lib.plots import publication
from nimble_lib.plots.combined import plot_combined
from nimble_lib.plots.corner import corner_figure
from nimble_lib.plots.lettering import add_footer
from nimble_lib.plots.result import COLUMN, LABELS, PAGE, PAPER
from nimble_lib.results.files.folder import FIGURES
from nimble_lib.results.files.forking import Forked
from nimble_lib.results.files.latex import shown_radii
from nimble_lib.results.files.references import published_masses
from nimble_lib.results.fit_file import FitRecord

DPI = 200
CORNER = {"distance_scale": "distance scale", "sun_v": r"$V_\odot$ [km s$^{-1}$]"}
MOST_SCALES = 6  # the corner plot shows the distance scales of this many tables


def profiles(result: FitRecord) -> Figure:
    """The figure of `Result.plot`."""
    if "inputs" in result.diagnostics:
        return plot_combined(result.profile, result.diagnostics["inputs"], _origin(result))
    return paper_figures(result, ["profiles"])["profiles"]


def paper_figures(result: FitRecord, names: Collection[str] = FIGURES) -> dict[str, Figure]:
    """Those of the named figures that the result has something to show in."""
    figures = {}
    with matplotlib.style.context(PAPER):
        for name in names:
            figure = PAINTERS[name](result)
            if figure is not None:
                add_footer(figure, _origin(result))
                figures[name] = figure
    return figures


def figure_files(result: FitRecord) -> dict[str, bytes]:
    """Each figure as PDF and PNG, and the overview. The same result gives the same bytes."""
    joint = "inputs" in result.diagnostics
    # Two lists that take about equally long. A joint fit has model checks for each of its tables.
    mine = ["mass", "anisotropy", "sky"]
    theirs = ["model_checks", "robustness"]
    (mine if joint or result.variations else theirs).append("corner")
    with matplotlib.style.context(PAPER):
        other_core = Forked(partial(_draw, result, theirs))
        other_core.start()
        files, pictures = _draw(result, mine)
        if joint:
            files["mass_profile.png"] = _png(_picture(profiles(result), 140))
        their_files, their_pictures = other_core.result()
    if not joint:
        files["mass_profile.png"] = _png(_overview(pictures | their_pictures))
    return dict(sorted((files | their_files).items()))


def warm_up() -> None:
    """Load the fonts and build the parser of mathematics, which the first figure would wait for."""
    with matplotlib.style.context(PAPER):
        figure = Figure(figsize=(1, 1))
        figure.text(0, 0, LABELS["vcirc"] + LABELS["mass"] % 11)
        _png(_picture(figure, DPI))
        _pdf(figure)


def _origin(result: FitRecord) -> str:
    method = result.settings["method"]
    return f"{result.settings['source']}; " + ("joint fit" if method == "combined" else f"{method} method")


def _is_milky_way(result: FitRecord) -> bool:
    """Whether the tracers were seen from the Sun."""
    return result.halo is not None and result.has_sun


def _mass(result: FitRecord) -> Figure:
    published = published_masses() if _is_milky_way(result) else []
    within_reach = [paper for paper in published if max(paper["r"]) <= result.profile.radius[-1]]
    return publication.mass_figure(result.profile, within_reach)


def _anisotropy(result: FitRecord) -> Figure | None:
    parts = result.parts
    if len(parts) > 1:
        return publication.anisotropies_figure({name: part.profile for name, part in parts.items()})
    profile = next(iter(parts.values()), result).profile
    known = np.isfinite(profile.beta[:, ~profile.extrapolated]).all()
    return publication.anisotropy_figure(profile) if known else None


def _model_checks(result: FitRecord) -> Figure | None:
    tables: dict[str, FitRecord] = dict(result.parts) or {"": result}
    checks = {name: table.comparisons for name, table in tables.items() if table.comparisons}
    return publication.checks_figure(checks) if checks else None


def _corner(result: FitRecord) -> Figure | None:
    """M200, the concentration, and the calibration that moves them most: the scales and the Sun's speed."""
    draws = {}
    if result.halo is not None and not result.halo.failure:
        draws[r"log $M_{200}/M_\odot$"] = np.log10(result.halo.draws["m200"])
        draws[r"log $c_{200}$"] = np.log10(result.halo.draws["concentration"])
    calibrations = dict(zip(result.inputs, result.estimate.calibration, strict=False))
    scales: dict[str, np.ndarray] = {}
    for name, calibration in calibrations.items():
        fitted = {key: values for key, values in calibration.items() if np.ptp(values) > 0}
        if len(calibrations) == 1:
            draws |= {label: fitted[key] for key, label in CORNER.items() if key in fitted}
        elif "distance_scale" in fitted and len(scales) < MOST_SCALES:
            scales[name] = fitted["distance_scale"]
    draws = {label: values for label, values in draws.items() if np.ptp(values) > 0}
    return corner_figure(draws, scales) if len(draws) + len(scales) > 1 else None


def _sky(result: FitRecord) -> Figure | None:
    if result.sky is None:
        return None
    clumps = result.clumps
    removed = np.empty((0, 2)) if clumps is None else clumps.sky
    group = np.empty(0, dtype=int) if clumps is None else clumps.group
    if clumps is not None and clumps.table is not None and len(result.inputs) > 1:
        # Each table numbers its own groups, so the figure shows no numbers.
        _, group = np.unique(np.column_stack([clumps.table, group]), axis=0, return_inverse=True)
        return publication.sky_figure(result.sky, removed, group.ravel(), _is_milky_way(result), named=0)
    return publication.sky_figure(result.sky, removed, group, _is_milky_way(result))


def _robustness(result: FitRecord) -> Figure | None:
    fitted = [outcome for outcome in result.variations if outcome.shifts]
    if not fitted:
        return None
    radii = shown_radii(fitted)
    mass = result.profile.mass_at(radii)
    total = np.hypot(half_band(mass), np.nan_to_num(result.profile.systematic_at(radii))) / band(mass)[1]
    return publication.robustness_figure(fitted, radii, total)


PAINTERS: dict[str, Callable[[FitRecord], Figure | None]] = {
    "mass": _mass,
    "profiles": lambda result: publication.profiles_figure(result.profile),
    "anisotropy": _anisotropy,
    "model_checks": _model_checks,
    "corner": _corner,
    "sky": _sky,
    "robustness": _robustness,
}


def _draw(result: FitRecord, names: Collection[str]) -> tuple[dict[str, bytes], dict[str, Image.Image]]:
    """The figures' files by their names, and their pixels."""
    files = {}
    pictures = {}
    for name, figure in paper_figures(result, names).items():
        pictures[name] = _picture(figure, DPI)
        files[f"{name}.png"] = _png(pictures[name])
        files[f"{name}.pdf"] = _pdf(figure)
    return files, pictures


def _picture(figure: Figure, dpi: int) -> Image.Image:
    figure.set_dpi(dpi)
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    return Image.frombytes("RGB", size, pixels, "raw", "RGBX")


def _png(picture: Image.Image) -> bytes:
    file = io.BytesIO()
    picture.save(file, "png", compress_level=1, dpi=(DPI, DPI))
    return file.getvalue()


def _pdf(figure: Figure) -> bytes:
    file = io.BytesIO()
    FigureCanvasPdf(figure).print_figure(file, format="pdf", dpi=300, metadata={"CreationDate": None})
    return file.getvalue()


def _overview(pictures: dict[str, Image.Image]) -> Image.Image:
    """The figures side by side on one sheet, which spares drawing them again."""
    heights = {name: picture.height for name, picture in pictures.items()}
    right = int(DPI * (PAGE - COLUMN))
    below_anisotropy = heights.get("anisotropy", 0)
    corners = {
        "mass": (0, 0),
        "anisotropy": (right, 0),
        "sky": (right, below_anisotropy),
        "model_checks": (0, max(heights["mass"], below_anisotropy + heights.get("sky", 0))),
    }
    placed = [(pictures[name], corner) for name, corner in corners.items() if name in pictures]
    size = np.max([np.add(corner, picture.size) for picture, corner in placed], axis=0)
    sheet = Image.new("RGB", size.tolist(), "white")
    for picture, corner in placed:
        sheet.paste(picture, corner)
    return sheet
