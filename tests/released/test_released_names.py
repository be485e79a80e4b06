"""Every name that a release told its readers to import still imports. Aliases go in core/released.py."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from nimble_lib import mocks

LINES = Path(__file__).with_name("names.txt").read_text(encoding="utf-8").splitlines()
RELEASED = [line.split() for line in LINES if not line.startswith("#")]


@pytest.mark.parametrize(("module", "names"), [pytest.param(m, names, id=m) for m, *names in RELEASED])
def test_a_released_name_still_imports(module, names):
    assert [name for name in names if not hasattr(import_module(module), name)] == []


def test_functions_that_became_methods_take_their_released_arguments(rng, tmp_path):
    galaxy = mocks.make_stand_in("quiet", 300, rng)
    mocks.save_mock(mock=mocks.make_mock(galaxy, min_age=9.0), path=tmp_path / "mock.h5")
    mock = mocks.load_mock(tmp_path / "mock.h5")
    assert len(mocks.tracers_below(mock, -1.5)) == len(galaxy.to_mock(min_age=9.0).tracers)
    assert mocks.escape_speed(mock=mock, radius=8.0) == mock.escape_speed(8.0)
    dwarf, host = mocks.Satellite(1e8, 6.0, 60.0, 0.5, 20.0), mocks.HISTORIES["quiet"].host
    assert np.shape(mocks.disrupt(dwarf, host, 10, rng, elapsed=1.0).position) == (10, 3)
