"""The figures, the LaTeX and the methods paragraph."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.path import Path as Outline
from PIL import Image

import nimble_lib
from nimble_lib.core.findings import Finding
from nimble_lib.core.frames import SAGITTARIUS_POLE
from nimble_lib.plots.corner import corner_figure
from nimble_lib.results.files.figures import paper_figures
from nimble_lib.results.files.forking import Forked
from nimble_lib.results.fit_file import Outcome, RemovedStars

STORED = Path(__file__).parents[1] / "stored"
AWKWARD = "50%_$x^2 #{星}é.csv"
ARTICLE = r"""\documentclass[twocolumn]{article}\usepackage[margin=0.7in]{geometry}\usepackage{graphicx}
\begin{document}\sloppy\input{methods}
\begin{table}\input{masses}\end{table}\begin{table}\input{robustness}\end{table}
\begin{figure}\includegraphics[width=\columnwidth]{mass.pdf}\end{figure}
\bibliographystyle{plain}\bibliography{references}\end{document}"""
VARIATIONS = (
    Outcome("north", 9, [[15, 0.2, 5]], [0.1, 4]),
    Outcome("prior raised: distance error scale", 9, [[r, -0.25, 1] for r in (10, 20, 30, 50)]),
    Outcome("[Fe/H] < −2 & 5%", refused="Too few stars."),
)


@pytest.fixture(scope="module")
def result():
    old = nimble_lib.load(STORED / "version_2" / "fit")
    scale = np.random.default_rng(0).normal(0.972, 0.01, len(old.profile.mass))
    priors = {"distance_scale": [1, 0.06], "slope": [-0.15, 0.2]}
    calibration = {"distance_scale": scale, "rotation": 0 * scale}
    estimate = replace(old.estimate, calibration=(calibration,))
    # One group lies in the plane of Sagittarius, and one at its pole.
    sky = np.array([[SAGITTARIUS_POLE[0], SAGITTARIUS_POLE[1] + 90]] * 3 + [SAGITTARIUS_POLE] * 2)
    return replace(
        old,
        estimate=estimate,
        variations=VARIATIONS,
        settings=old.settings | {"source": AWKWARD, "priors": priors, "where": ["abs(z_gc) > 4 & FE_H < -1"]},
        findings=(Finding("any", "β is 5% off,\n\\undefined"),),
        clumps=RemovedStars(np.arange(5), np.array([1, 1, 1, 2, 2]), sky),
    )


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    result.save(folder := tmp_path_factory.mktemp("paper"))
    return folder


def test_each_figure_is_a_pdf_and_a_png_at_a_journals_width(folder):
    for name in ("mass", "anisotropy", "model_checks", "corner", "sky", "robustness"):
        points = float(re.search(rb"MediaBox \[ 0 0 ([\d.]+)", (folder / f"{name}.pdf").read_bytes())[1])
        assert points / 72 == pytest.approx(7 if name in ("model_checks", "robustness") else 3.35)
        with Image.open(folder / f"{name}.png") as picture:
            assert picture.width == round(200 * points / 72) and np.asarray(picture).std() > 20


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_the_command_draws_in_a_second_process_and_takes_over_if_that_fails(monkeypatch):
    own = os.getpid()

    def outcome(work, *arguments):
        child = Forked(work)
        child.start(*arguments)
        return child.result()

    def fails_in_a_child(answer):
        if os.getpid() != own:
            raise MemoryError
        return answer

    assert outcome(os.getpid) == own
    monkeypatch.setattr(sys.modules["__main__"], "__package__", "nimble_lib")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    assert outcome(os.getpid) != own
    assert outcome(fails_in_a_child, "drawn") == "drawn"


def test_the_figures_show_the_result(result):
    figures = result.figures()
    mass, _, offset = figures["mass"].axes
    radius, drawn = mass.lines[0].get_data()
    assert drawn * 1e11 == pytest.approx(np.median(result.profile.mass_at(radius), axis=0))
    (posti,) = (line for line in offset.lines if line.get_label() == "Posti & Helmi 2019")
    assert posti.get_ydata() == pytest.approx(100 * (1.91e11 / result.mass(20)[1].value - 1), abs=0.1)
    first = result.comparisons[0]
    residuals = figures["model_checks"].axes[3]
    assert residuals.lines[0].get_ydata() == pytest.approx((first.observed - first.expected) / first.error)
    legend = [text.get_text() for text in figures["sky"].axes[0].get_legend().get_texts()]
    assert {"along Sagittarius: 3", "group 2: 2"} <= {*legend}
    *_, group = figures["sky"].axes[0].lines  # its colour is the style's, though that is no longer in force
    assert group.get_color() == "#0072b2" and group.get_xdata()[0] == pytest.approx(SAGITTARIUS_POLE[0] - 360)


def test_a_long_footer_is_wrapped_and_nothing_is_cut_off(result):
    source = ", ".join(f"a_catalogue_with_a_long_name_{number}.csv" for number in range(8))
    figure = paper_figures(replace(result, settings=result.settings | {"source": source}), ["anisotropy"])[
        "anisotropy"
    ]
    renderer = FigureCanvasAgg(figure).get_renderer()
    (footer,) = figure.texts
    box = footer.get_window_extent(renderer)
    assert source in footer.get_text().replace("\n", " ")
    assert box.x0 >= 0 and box.y0 >= 0 and box.x1 <= figure.bbox.x1
    assert box.y1 < figure.axes[0].get_tightbbox(renderer).y0


def test_the_corner_plot_names_the_tables():
    figure = paper_figures(nimble_lib.load(STORED / "version_3" / "joint"), ["corner"])["corner"]
    labels = [axes.get_xlabel() for axes in figure.axes if axes.get_xlabel()]
    assert labels[-2:] == ["distance scale:\na.csv", "distance scale:\nb.csv"]


def test_the_corner_plots_contours_hold_68_and_95_per_cent():
    draws = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 4000)
    (contours,) = corner_figure({"x": draws[:, 0], "y": draws[:, 1]}).axes[1].collections
    ring, core = (path.to_polygons() for path in contours.get_paths())
    outermost = max(ring, key=lambda polygon: np.ptp(polygon[:, 0]))
    inside = [Outline(polygon).contains_points(draws).mean() for polygon in (core[0], outermost)]
    assert inside == pytest.approx([0.68, 0.95], abs=0.02)  # the contours are drawn on a grid


def test_the_methods_say_what_was_done_and_nothing_else(result):
    text = " ".join(result.methods().split())
    for words in (
        f"{result.settings['stars']:,} ",
        r"abs(z\_gc) ${>}$ 4",
        r"$1.000\pm0.060$",
        "``north{}''",
    ):
        assert words in text
    assert r"the factor on the distances is $0.97" in text and "f(E, L)" in text
    assert "halo's rotation" not in text and "emcee" not in text  # the one was held, and the other not used
    assert "emcee" in nimble_lib.load(STORED / "version_1").methods()


def test_the_bibliography_holds_only_what_is_cited_or_shown(folder):
    written = (folder / "references.bib").read_text(encoding="utf-8")
    assert "{Rehemtulla2022," in written and "Eilers2019" not in written


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("bibtex")), reason="LaTeX is not installed"
)
def test_the_latex_compiles_and_fits_its_column(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "paper.tex").write_text(ARTICLE)
    latex = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
    for command in (latex, ["bibtex", "paper"], latex, latex):
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
        assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout and "Citation" not in run.stdout
