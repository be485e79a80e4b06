"""The examples in README.md and docs/ run, page by page, in a folder with a small catalogue.

A block that cannot run here follows a line `<!-- not run: the reason -->`, and is only compiled.
"""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

from nimble_lib.core.errors import import_galpy
from nimble_lib.mocks.accreted import smooth_galaxy
from nimble_lib.mocks.spherical import SphericalHalo
from nimble_lib.pipeline.settings import checkout
from nimble_lib.survey.selection import DESI
from nimble_lib.tables.survey_file import write_survey
from nimble_lib.tables.write import write_catalogue, write_particles

PAGES = [checkout() / "README.md", *sorted(checkout().glob("docs/*.md"))]
BLOCK = re.compile(r"^(?:<!-- not run: (\S.*?) -->\s*?\n)? *```(\w*)\n((?s:.*?))^ *```$", re.MULTILINE)
COMMAND = re.compile(r"^\s*(?:\$ )?(?:\S*/)?python -m nimble_lib ((?:fit|combine|example) .*)$", re.MULTILINE)


def examples(text):
    """(kind, code, whether to run it) for each Python block and each command of `nimble_lib`, in order."""
    for reason, language, body in BLOCK.findall(text):
        if language == "python":
            yield "python", textwrap.dedent(body), not reason
        else:
            lines = COMMAND.findall(body.replace("\\\n", " "))
            yield from (("command", line, not reason) for line in lines)


def run_page(text, name, monkeypatch):
    names = {"__name__": "__main__"}
    for kind, code, runs in examples(text):
        if kind == "python":
            compiled = compile(code, name, "exec")
            if runs:
                exec(compiled, names)
        elif runs:
            monkeypatch.setattr(sys, "argv", ["nimble_lib", *shlex.split(code, comments=True)])
            try:
                runpy.run_module("nimble_lib", run_name="__main__")
            except SystemExit as end:
                assert not end.code, f"{name}: {code}"


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    folder, halo, rng = tmp_path_factory.mktemp("examples"), SphericalHalo(), np.random.default_rng(0)
    # Stars on orbits, since the method df refuses Gaussian velocities; and distances, which need no survey.
    write_catalogue(smooth_galaxy(rng).observe(2000, rng), folder / "stars.csv")
    write_survey(DESI, folder / "survey.toml")
    write_particles(halo.sample(5000, rng), folder / "particles.csv")
    return folder


@pytest.mark.parametrize(
    "page", [page for page in PAGES if list(examples(page.read_text(encoding="utf-8")))], ids=lambda p: p.name
)
def test_the_examples_run(page, example_files, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    if "galpy" in text:  # a plain import would look online for a newer release
        import_galpy("galpy.potential", "An example")
    monkeypatch.chdir(shutil.copytree(example_files, tmp_path / "page"))
    monkeypatch.setattr(plt, "show", lambda: None)
    with matplotlib.rc_context():
        run_page(text, page.name, monkeypatch)
    plt.close("all")


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("```python\nx = 0\n```\n\nThen:\n\n```python\n1 / x\n```\n", ZeroDivisionError),
        ("<!-- not run: needs a cluster -->\n```python\n1 / 0\nx =\n```\n", SyntaxError),
        ("```sh\npython -m nimble_lib fit absent.csv \\\n  --out out  # a comment\n```\n", AssertionError),
    ],
)
def test_a_broken_example_is_noticed(text, error, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error):
        run_page(text, "page", monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def versions_of(report):
    """A report as it is now, and as it was committed. A user's own run may have rewritten it."""
    text = (checkout() / report).read_text(encoding="utf-8")
    if shutil.which("git"):
        shown = subprocess.run(["git", "show", f"HEAD:./{report}"], cwd=checkout(), capture_output=True)
        text += shown.stdout.decode()
    return text


def unsupported(text):
    """The measured figures that a table's row or a paragraph quotes, and the report it links to lacks."""
    passages = [part for paragraph in text.split("\n\n") for part in re.split(r"\n(?=\|)", paragraph)]
    for passage in passages:
        if link := re.search(r"\]\((figures/\w+\.md)", passage):
            report = versions_of(link[1])
            for figure in re.findall(r"\d+\.\d+(?: ± [\d.]*\d)*%?|\d+%|(?<=meet )\d+|\d+ are \w+", passage):
                if not re.search(rf"(?<![\d.]){re.escape(figure)}(?!\d)", report):
                    yield figure


def test_the_readme_quotes_the_committed_reports():
    missing = list(unsupported(PAGES[0].read_text(encoding="utf-8")))
    assert missing == [], "The README quotes figures that its reports in figures/ no longer hold."
    assert list(unsupported("| [mocks](figures/calibration.md) | 12.34% |")) == ["12.34%"]
