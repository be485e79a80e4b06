from functools import cache

import numpy as np
import pytest

from nimble_lib.core.errors import InputError
from nimble_lib.mocks.engines import choose_engine
from nimble_lib.mocks.equilibrium.self_consistent import EquilibriumGalaxy


@pytest.fixture(scope="session")
def solved():
    """solved(engine, name) is a converged model, quick by default. It skips if the engine is absent."""

    @cache
    def solve(engine, name, quick=True):
        try:
            choose_engine(engine)
        except InputError as error:
            pytest.skip(str(error))
        return EquilibriumGalaxy(name, engine, quick)

    return solve


@pytest.fixture(scope="session")
def halo(solved):
    """halo(engine, name) is 100,000 of that model's halo particles."""
    return cache(lambda engine, name: solved(engine, name).sample(100_000, np.random.default_rng(0)))
