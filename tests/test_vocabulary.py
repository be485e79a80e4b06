"""The notebooks import from packages only, and docs/vocabulary.md lists exactly what they import."""

import ast
import importlib
import inspect
import re

import pytest
from run_checks import sources

from nimble_lib.pipeline.settings import checkout

SECTIONS = (checkout() / "docs" / "vocabulary.md").read_text(encoding="utf-8").split("\n## ")[1:]
LISTED = {
    section.split("`")[1]: set(re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\| (.*?) \|", section))))
    for section in SECTIONS
}

LINES = (checkout() / "tests/released/names.txt").read_text(encoding="utf-8").splitlines()
RELEASED = {module: set(names) for module, *names in map(str.split, LINES)}


def imported():
    """(module, name) for all that the notebooks take from the library."""
    for source in sources():
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("nimble_lib"):
                yield from ((node.module, alias.name) for alias in node.names)


def test_the_notebooks_use_the_whole_vocabulary_and_nothing_else():
    used, listed = set(imported()), {(package, name) for package in LISTED for name in LISTED[package]}
    assert used - listed == set()
    assert {package for package, _ in listed - used} <= {"nimble_lib"}


def test_a_reader_meets_few_names():
    assert len({name for _, name in imported()}) <= 70


@pytest.mark.parametrize("name", LISTED)
def test_a_package_offers_what_is_listed_with_numpydoc_sections_and_what_was_released(name):
    package = importlib.import_module(name)
    assert LISTED[name] <= set(package.__all__) <= LISTED[name] | RELEASED.get(name, set())
    for each in filter(callable, (getattr(package, each) for each in LISTED[name])):
        if inspect.isfunction(each) or name != "nimble_lib":
            assert re.search(r"(?m)^-{5,}$", inspect.getdoc(each)), each
