"""A paper's methods, made only from what a result records, and the work that they cite.

tests/results/test_methods.py fails if an option of `fit`, or anything that a step records, has no words.
"""

import re
import textwrap

from nimble_lib.results.files.escaping import BREAK_AT_UNDERSCORES
from nimble_lib.results.files.latex import with_warnings
from nimble_lib.results.files.references import bibliography, published_masses
from nimble_lib.results.files.wording.data import describe_data
from nimble_lib.results.files.wording.model import describe_model
from nimble_lib.results.files.wording.uncertainty import describe_uncertainty
from nimble_lib.results.fit_file import FitRecord

WITHOUT_NATBIB = r"\providecommand{\citep}{\cite}\providecommand{\citet}{\cite}%"
LOOSE_LINES = rf"\begingroup\sloppy{BREAK_AT_UNDERSCORES}%"  # so that no file's name overruns a column


def methods_paragraph(result: FitRecord) -> str:
    """Three paragraphs of LaTeX, with natbib's citations."""
    paragraphs = []
    for describe in (describe_data, describe_model, describe_uncertainty):
        sentences = " ".join(describe(result))
        paragraphs.append(textwrap.fill(sentences, 110, break_long_words=False, break_on_hyphens=False))
    return "\n\n".join(paragraphs)


def methods_files(result: FitRecord) -> dict[str, str]:
    """methods.tex, and the BibTeX of what it cites and of what the figures show."""
    text = methods_paragraph(result)
    cited = {key for keys in re.findall(r"\\cite[pt]\{(.*?)\}", text) for key in keys.split(",")}
    if result.halo is not None:
        cited |= {paper["key"] for paper in published_masses()}
    return {
        "methods.tex": with_warnings(result, [WITHOUT_NATBIB, LOOSE_LINES, text, r"\par\endgroup"]),
        "references.bib": bibliography(cited),
    }
