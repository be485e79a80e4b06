"""Whatever a user calls a file or a column, or types in --where, reaches the page as the same text."""

import os
import re
import shutil
import subprocess
import sys
import unicodedata
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import nimble_lib
from nimble_lib.core.findings import Finding
from nimble_lib.core.text_tables import write_columns
from nimble_lib.mocks.spherical import SphericalHalo
from nimble_lib.results.files.escaping import SIGNS, escape, typewriter
from nimble_lib.results.fit_file import Outcome

# Each example compiles a page, so a failure is not shrunk.
SEEDED = settings(derandomize=True, database=None, deadline=None, phases=[Phase.explicit, Phase.generate])
AWKWARD = "％＄＼｛｝＆＃＿＾～²₁½ﬁ😀星éÅñ\u0338\u202e\u00ad\x00\x7f\n-',!?= "
CHARACTERS = st.characters() | st.sampled_from([*SIGNS, *AWKWARD]) | st.characters(max_codepoint=0x24F)
TEXT = st.text(CHARACTERS, max_size=30)
# Latin Modern's T1 fonts have every accented letter and the underscore, so pdftotext can read them back.
PAGE = r"""\documentclass[twocolumn]{article}\usepackage[T1]{fontenc}\usepackage{lmodern}\pagestyle{empty}
\hyphenpenalty=10000\begin{document}\sloppy %s\end{document}"""
# Signs that share a glyph, or that pdftotext reads as another sign of the same look.
LOOKALIKES = str.maketrans("’‘ı∆◦☉˜ˆ−", "''iΔ°⊙~^-")


def has_latex():
    if not all(map(shutil.which, ("pdflatex", "pdftotext", "kpsewhich"))):
        return False
    return subprocess.run(["kpsewhich", "lmodern.sty"], capture_output=True).returncode == 0


needs_latex = pytest.mark.skipif(not has_latex(), reason="pdflatex, lmodern or pdftotext is not installed")


def typeset(body, folder):
    """The text of the page that LaTeX makes."""
    (folder / "page.tex").write_text(PAGE % body)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "Overfull \\hbox" not in run.stdout
    return subprocess.check_output(["pdftotext", "-raw", "page.pdf", "-"], cwd=folder).decode()


def meaning(text):
    """What a reader takes from some text: not its spaces, nor the form in which a character is given."""
    text = re.sub(r"\s", "", text).replace("\u0338=", "≠")
    text = re.sub(r"\[U\+([0-9A-F]{4,6})\]", lambda code: chr(int(code[1], 16)), text)
    text = re.sub(r"\\x([89a-f][0-9a-f])", lambda code: chr(0xDC00 + int(code[1], 16)), text)
    text = unicodedata.normalize("NFKD", text.translate(LOOKALIKES)).translate(LOOKALIKES)
    return unicodedata.normalize("NFD", re.sub(r"\s", "", text))


def test_the_signs_that_were_once_changed():
    assert escape("5％") == r"5\%"
    assert escape("feh ≠ 0") == escape("feh =\u0338 0") == r"feh ${\neq}$ 0"
    assert escape("r²") == r"r\textsuperscript{2}"
    assert escape("caf\udce9") == r"caf\textbackslash{}xe9"


@needs_latex
@settings(SEEDED, max_examples=3)
@given(st.lists(TEXT, min_size=60, max_size=60))
@example([*SIGNS, *AWKWARD, "--", "!`", "''", "x" * 90, "星" * 30])
def test_latex_sets_any_text_so_that_it_says_the_same(tmp_path_factory, texts):
    body = "\n\n".join(f"(({typewriter(text)}))\n\n(({escape(text)}))" for text in texts)
    assert body.isascii()
    page = typeset(body, tmp_path_factory.mktemp("page"))
    assert meaning(page) == meaning("".join(2 * f"(({text}))" for text in texts))


@settings(SEEDED, max_examples=20)
@given(TEXT)
@example("😀 caf\udce9 \x85\u2028 \\n")
def test_any_text_survives_the_header_of_a_table(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("header") / "table.ecsv"
    write_columns({"r": (np.ones(1), "kpc")}, path, {"warnings": [text]})
    assert Table.read(path).meta["warnings"] == [text]


@pytest.fixture(scope="module")
def particles():
    sample = SphericalHalo().sample(200, np.random.default_rng(0))
    return np.column_stack([sample.position, sample.velocity, np.ones(200)])


def is_heading(text):
    """A column's name cannot hold the quotes around it, nor the signs that --column gives a meaning."""
    return text.isprintable() and not set("`\"':,") & set(unicodedata.normalize("NFKC", text))


FILE_NAMES = TEXT.map(lambda text: re.sub("[/\0\ud800-\udfff]", "", text))
HEADINGS = TEXT.map(lambda text: "".join(filter(is_heading, text)))


@needs_latex
@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse some names of files")
@settings(SEEDED, max_examples=2)
@given(name=FILE_NAMES, heading=HEADINGS, figures=st.just(False))
@example(name=os.fsdecode(b"caf\xe9") + " $\\x$ 5％😀星", heading="［Fe／H］％😀", figures=True)
def test_any_names_pass_through_a_fit_to_its_page(particles, tmp_path_factory, name, heading, figures):
    folder = tmp_path_factory.mktemp("fit")
    path = folder / f"a{name}.csv"
    column = f"q{heading}q"
    header = f'x,y,z,vx,vy,vz,"{column}","w{column}"'
    table = np.column_stack([particles, particles[:, -1]])
    np.savetxt(path, table, delimiter=",", header=header, comments="", encoding="utf-8")
    where = f"`{column}` ≠ 0"
    result = nimble_lib.fit(
        path, where=where, columns={"weight": f"w{column}"}, keep_clumps=True, cross_check=False
    )
    finding = Finding("any", f"In {path.name}: {where}")
    result = replace(result, findings=(finding,), variations=(Outcome(where, 9, [[20, 0.2, 5]]),))
    result.save(folder / "out", figures=figures)

    again = nimble_lib.load(folder / "out")
    assert again.settings["source"] == path.name
    assert again.settings["where"] == [where]
    assert Table.read(folder / "out" / "masses.ecsv").meta["warnings"] == [str(finding)]
    page = meaning(typeset(r"\input{out/methods}\par\noindent\input{out/robustness}", folder))
    assert meaning(path.name) in page
    assert meaning(f"w{column}") in page
    assert page.count(meaning(where)) == 3  # as a cut, and as a variation in the methods and in the table
