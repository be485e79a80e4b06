"""Every name that a release told its readers to import still imports. Aliases go in core/released.py."""

from importlib import import_module
from pathlib import Path

import pytest

LINES = Path(__file__).with_name("names.txt").read_text(encoding="utf-8").splitlines()
RELEASED = [line.split() for line in LINES if not line.startswith("#")]


@pytest.mark.parametrize(("module", "names"), [pytest.param(m, names, id=m) for m, *names in RELEASED])
def test_a_released_name_still_imports(module, names):
    assert [name for name in names if not hasattr(import_module(module), name)] == []
