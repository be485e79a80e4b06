from pathlib import Path

import numpy as np
import pytest

SHARING = {"cosmological", "equilibrium", "pipeline"}  # folders whose files share costly fixtures


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep each file's tests on one of xdist's workers, so that its mocks and fits are made once."""
    for item in items:
        folder = item.path.parent.name
        item.add_marker(pytest.mark.xdist_group(folder if folder in SHARING else item.path.stem))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def shared_data():
    """Outside catalogues, which the project may not hold. Tests that need them skip where they are absent."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside catalogues are not beside this checkout")
    return folder
