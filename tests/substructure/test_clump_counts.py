"""Small samples are searched for clumps without Numba, and lose the same stars."""

import subprocess
import sys

import numpy as np
import pytest

from nimble_lib.core.frames import Sun
from nimble_lib.mocks.accreted import stream_galaxy
from nimble_lib.mocks.spherical import SphericalHalo
from nimble_lib.pipeline.layout import checkout
from nimble_lib.substructure import counts as clump_counts
from nimble_lib.substructure import kernel as clump_kernel
from nimble_lib.substructure import search as clump_search
from nimble_lib.substructure.finder import find_clumps
from nimble_lib.tables.write import write_particles


@pytest.mark.parametrize("on_sky", [False, True])
def test_numpy_counts_as_the_kernel_does(on_sky, rng, monkeypatch):
    galaxy, friends = stream_galaxy(rng, share=0.3), []
    sample = galaxy.survey(1200, rng) if on_sky else galaxy.particles(1200, rng)
    if on_sky:
        sample.radial_velocity[::4] = np.nan

    def both(*arguments):
        plain, compiled = clump_counts.count_in_numpy(*arguments), clump_kernel.count_in_windows(*arguments)
        for ours, theirs in zip(plain, compiled, strict=True):
            np.testing.assert_array_equal(ours, theirs, strict=True)
        friends.extend(plain[1].ravel())
        return plain

    monkeypatch.setattr(clump_search, "count_in_windows", both)
    assert find_clumps(sample, Sun()).any()
    assert min(friends) == -1 < max(friends)


def test_a_small_error_free_fit_loads_nothing_that_it_does_not_use(tmp_path, rng):
    write_particles(SphericalHalo().sample(1000, rng), tmp_path / "particles.csv")
    code = "import sys; from nimble_lib.__main__ import run; assert run() == 0; print(*sys.modules)"
    command = [sys.executable, "-c", code, "fit", tmp_path / "particles.csv", "--out", tmp_path / "out"]
    loaded = set(subprocess.check_output(command, cwd=checkout(), text=True).splitlines()[-1].split())
    assert "nimble_lib.substructure.search" in loaded
    assert not loaded & {"numba", "emcee", "astropy", "scipy.stats", "scipy.ndimage", "matplotlib.pyplot"}
