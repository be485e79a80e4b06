"""Recognising the files of a result that was saved by a release which recorded no hashes of them."""

import json
import re
import textwrap
from pathlib import Path

import h5py

from nimble_lib.results.files.references import bibtex_entries

SAVED_TOGETHER = 600  # seconds: a file that is younger than its fit.h5 by more than this has been edited
WARNINGS = r"(% warning: [^\n]*\n)*"
TABULAR = r"\\begin\{tabular\}.*\\end\{tabular\}\n"
# What those releases wrote, from the first character to the last, by the file's name or its suffix.
FORMS = {
    "methods.tex": WARNINGS + r"\\providecommand[^\n]*\n(?P<paragraph>We used \\texttt\{nimble.*\.)\n",
    "masses.tex": WARNINGS + TABULAR,
    "robustness.tex": WARNINGS + r"\{\\footnotesize[^\n]*\n" + TABULAR + r"\}\n",
    ".ecsv": r"# %ECSV 1.0\n# ---\n# datatype:\n# - \{name: (r|row|table|quantity|variation),.*",
    ".pdf": r"%PDF.*/Creator \(Matplotlib.*",
    ".png": r"\x89PNG.*",
}


def written_without_a_list(file: h5py.File) -> list[str]:
    """The files that were saved with a fit.h5 of format version 1 or 2, which does not list them."""
    names = ["mass_profile.ecsv", "mass_profile.png"]
    names += [f"{name}.ecsv" for name in ("outliers", "clumps") if name in file]
    if "inputs" in json.loads(file["diagnostics"][()]):
        names += ["masses.ecsv", "masses.tex"]
    return names


def looks_unedited(path: Path, record: Path) -> bool:
    """Whether a file is as old as its fit.h5, `record`, and has the form in which it was written."""
    if path.stat().st_mtime > record.stat().st_mtime + SAVED_TOGETHER:
        return False
    text = path.read_bytes().decode("latin-1").replace("\r\n", "\n")
    if not text:
        return True  # nothing can be lost
    if path.name == "references.bib":
        return set(text.strip().split("\n\n")) <= set(bibtex_entries().values())
    form = FORMS.get(path.name) or FORMS[path.suffix]
    match = re.fullmatch(form, text, re.DOTALL)
    if match and path.name == "methods.tex":  # few edits leave its lines broken just where ours would be
        words = match["paragraph"].replace("\n", " ")
        return textwrap.fill(words, 110, break_long_words=False, break_on_hyphens=False) == match["paragraph"]
    return match is not None
