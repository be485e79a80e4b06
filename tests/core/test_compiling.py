"""Kernels run where Numba can keep no cache, as on a cluster whose home and installation are read-only."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nimble_lib
from nimble_lib.mocks.spherical import SphericalHalo
from nimble_lib.tables.write import write_particles

PACKAGE = Path(nimble_lib.__file__).parent
SCRIPT = """
import sys
from nimble_lib.__main__ import run
assert run() == 0
assert not sys.modules.keys() & {"emcee", "astropy"}, "an error-free fit needs neither"
from nimble_lib.substructure.kernel import count_in_windows
assert count_in_windows.signatures and count_in_windows.stats.cache_path is None
"""


def test_a_fit_needs_no_folder_for_compiled_code(tmp_path, rng):
    """A file stands where each cache folder would go, which stops even a user who may write anywhere."""
    copy = shutil.copytree(PACKAGE, tmp_path / "nimble_lib", ignore=shutil.ignore_patterns("__pycache__"))
    for package in copy.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    blocked = str(copy / "__pycache__")
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    write_particles(SphericalHalo().sample(300, rng), tmp_path / "particles.csv")
    command = [sys.executable, "-c", SCRIPT, "fit", "particles.csv", "--out", "out"]
    subprocess.run(command, cwd=tmp_path, env=environment | {"PYTHONPATH": str(tmp_path)}, check=True)
    assert (tmp_path / "out" / "mass_profile.ecsv").exists()


def test_every_kernel_is_compiled_through_the_one_decorator():
    """Numba's own `cache=True` fails at import where no folder is writable."""
    caching = [
        path.name for path in PACKAGE.rglob("*.py") if "cache=True" in path.read_text(encoding="utf-8")
    ]
    assert caching == ["compiling.py"]
