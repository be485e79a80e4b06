"""Which figures a result has, and their files. Only drawing imports this, since matplotlib loads slowly."""

import io
import os
import pickle
import sys
import warnings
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
from nimble_lib.plots.style import label_origin
from nimble_lib.results.files.folder import FIGURES
from nimble_lib.results.files.latex import shown_radii
from nimble_lib.results.files.methods import published_masses
from nimble_lib.results.fit_file import FitRecord

DPI = 200
HALVES = (("mass", "model_checks"), ("corner", "anisotropy", "sky", "robustness"))  # of the time to draw
Drawn = dict[str, tuple[bytes, bytes, Image.Image]]  # by name: the PDF, the PNG and its pixels
CORNER = {"distance_scale": "distance scale", "sun_v": r"$V_\odot$ [km s$^{-1}$]"}


def profiles(result: FitRecord) -> Figure:
    if "inputs" in result.diagnostics:
        return plot_combined(result.profile, result.diagnostics["inputs"], result.settings["source"])
    return paper_figures(result, ["profiles"])["profiles"]


def paper_figures(result: FitRecord, names: Collection[str] = FIGURES) -> dict[str, Figure]:
    """Those of the named figures that the result has something to show in."""
    origin = f"{result.settings['source']}; {result.settings['method']} method"
    with matplotlib.style.context(publication.PAPER):
        figures = {name: draw() for name, draw in _painters(result).items() if name in names}
        for figure in figures.values():
            label_origin(figure, origin if len(origin) < 80 else f"{origin[:77]}...")
    return figures


def figure_files(result: FitRecord) -> dict[str, bytes]:
    """Each figure as PDF and PNG, and the overview. The same result gives the same bytes."""
    with matplotlib.style.context(publication.PAPER), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a file's name may be in any script
        drawn = _on_two_cores(*(partial(_draw, result, names) for names in HALVES))
        overview = _picture(profiles(result), 110) if "inputs" in result.diagnostics else _overview(drawn)
    files = {"mass_profile.png": _png(overview)}
    for name, (pdf, png, _) in drawn.items():
        files |= {f"{name}.pdf": pdf, f"{name}.png": png}
    return files


def _draw(result: FitRecord, names: Collection[str]) -> Drawn:
    drawn = {}
    for name, figure in paper_figures(result, names).items():
        picture, pdf = _picture(figure, DPI), io.BytesIO()
        FigureCanvasPdf(figure).print_figure(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
        drawn[name] = pdf.getvalue(), _png(picture), picture
    return drawn


def _on_two_cores(first: Callable[[], Drawn], second: Callable[[], Drawn]) -> Drawn:
    """Drawing is a quarter of a small fit. Only the command forks for it: a user's process may hold locks.

    A pool's worker would outlive a fit that is killed. This one ends at its broken pipe.
    """
    command = getattr(sys.modules["__main__"], "__package__", None) == "nimble_lib"
    if not (command and sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1):
        return first() | second()
    warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)  # those threads are idle
    ends = os.pipe()
    with open(ends[0], "rb") as reader, open(ends[1], "wb") as writer:
        try:
            child = os.fork()
        except OSError:
            return first() | second()
        if child == 0:
            try:
                reader.close()
                pickle.dump(second(), writer)
                writer.close()
                os._exit(0)
            finally:
                os._exit(1)
        writer.close()
        drawn, sent = first(), reader.read()
    return drawn | (second() if os.waitpid(child, 0)[1] else pickle.loads(sent))  # an error is raised here


def _painters(result: FitRecord) -> dict[str, Callable[[], Figure]]:
    profile, halo, sky, removed = result.profile, result.halo, result.sky, result.clumps
    kinds = {one.get("kind") for one in result.inputs.values()}  # the oldest files do not say
    seen = halo is not None and bool(kinds - {"particles", None})
    published = [one for one in published_masses() if seen and max(one["r"]) <= profile.radius[-1]]
    painters = {"mass": lambda: publication.mass_figure(profile, published)}
    painters["profiles"] = lambda: publication.profiles_figure(profile)
    if np.isfinite(profile.beta[:, ~profile.extrapolated]).all():
        painters["anisotropy"] = lambda: publication.anisotropy_figure(profile)
    if result.comparisons:
        painters["model_checks"] = lambda: publication.checks_figure(result.comparisons)
    if len(draws := _corner_draws(result)) > 1:
        painters["corner"] = lambda: publication.corner_figure(draws)
    if sky is not None:
        gone = (np.empty((0, 2)), np.empty(0, dtype=int)) if removed is None else (removed.sky, removed.group)
        painters["sky"] = lambda: publication.sky_figure(sky, gone[0], gone[1], seen)
    if fitted := [one for one in result.variations if one.shifts]:
        mass = profile.mass_at(radii := shown_radii(fitted))
        total = np.hypot(half_band(mass), np.nan_to_num(profile.systematic_at(radii))) / band(mass)[1]
        painters["robustness"] = lambda: publication.robustness_figure(fitted, radii, total)
    return painters


def _corner_draws(result: FitRecord) -> dict[str, np.ndarray]:
    """M200, the concentration, and the calibration that moves them most: the scales and the Sun's speed."""
    draws, tables = {}, [table for table in result.estimate.calibration if table]
    if result.halo is not None and not result.halo.failure:
        draws[r"log $M_{200}/M_\odot$"] = np.log10(result.halo.draws["m200"])
        draws[r"log $c_{200}$"] = np.log10(result.halo.draws["concentration"])
    if len(tables) == 1:
        draws |= {label: tables[0][name] for name, label in CORNER.items() if name in tables[0]}
    else:
        numbered = enumerate(result.estimate.calibration)
        draws |= {f"scale {n}": table["distance_scale"] for n, table in numbered if "distance_scale" in table}
    return dict([(label, values) for label, values in draws.items() if np.ptp(values) > 0][:4])


def _picture(figure: Figure, dpi: int) -> Image.Image:
    figure.set_dpi(dpi)
    return Image.frombytes("RGBA", *FigureCanvasAgg(figure).print_to_buffer()[::-1]).convert("RGB")


def _png(picture: Image.Image) -> bytes:
    picture.save(png := io.BytesIO(), "png", compress_level=1, dpi=(DPI, DPI))
    return png.getvalue()


def _overview(drawn: Drawn) -> Image.Image:
    """The figures side by side on one sheet, which spares drawing them again."""
    pictures = {name: picture for name, (*_, picture) in drawn.items()}
    right, bottom = int(DPI * (publication.PAGE - publication.COLUMN)), pictures["mass"].height
    below = pictures["anisotropy"].height if "anisotropy" in pictures else 0
    corners = {"mass": (0, 0), "anisotropy": (right, 0), "sky": (right, below), "model_checks": (0, bottom)}
    placed = [(pictures[name], corner) for name, corner in corners.items() if name in pictures]
    size = np.max([np.add(corner, picture.size) for picture, corner in placed], axis=0)
    sheet = Image.new("RGB", size.tolist(), "white")
    for picture, corner in placed:
        sheet.paste(picture, corner)
    return sheet
