"""Make the notebooks' inputs in forks of one warm process. A quick job's imports outlast its work.

The first job of each notebook still gets a kernel, so that papermill's part in it is tried.
"""

import contextlib
import json
import multiprocessing
import os
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import numpy as np

from nimble_lib.core.errors import import_galpy
from nimble_lib.pipeline import execute
from nimble_lib.pipeline.journal import JOB_VARIABLE
from nimble_lib.pipeline.notebooks import tags
from nimble_lib.pipeline.settings import notebook_folder

WARM = [
    "nimble_lib.mocks.cosmological.stand_ins",
    "nimble_lib.mocks.equilibrium.self_consistent",
    "nimble_lib.mocks.equilibrium.galpy_engine",
    "nimble_lib.estimators.jeans.deconvolution",
    "nimble_lib.paper.trials",
    "nimble_lib.pipeline.workspace",
    "pygaia.errors.astrometric",
    "emcee",
    "warm_jobs",
]
if os.environ.get("NIMBLE_WARM"):  # in the process that is forked
    from nimble_lib.mocks.equilibrium.potential import Potential

    import_galpy("galpy.actionAngle", "An equilibrium model")
    Potential(lambda R, z: -1 / (1 + R + z))(np.ones(1), np.ones(1))  # Numba's first call is its slowest


def run_cells(cells: list[Any], parameters: dict[str, Any], variables: dict[str, str]) -> None:
    os.environ.update(variables)
    os.chdir(notebook_folder())
    names = {"__name__": "__main__"}
    with contextlib.redirect_stdout(None):
        for cell in cells:
            exec(cell.source, names)
            names.update(parameters if "parameters" in tags(cell) else {})


@contextlib.contextmanager
def warm_jobs() -> Iterator[None]:
    if "forkserver" not in multiprocessing.get_all_start_methods():
        yield
        return
    context = multiprocessing.get_context("forkserver")
    in_kernel = execute.execute
    begun = set()
    context.set_forkserver_preload(WARM)

    def in_fork(node: Any, parameters: dict[str, Any], variables: dict[str, str], kernels: Any) -> Any:
        if (notebook := json.loads(variables[JOB_VARIABLE])["job"].partition("_")[0]) in begun:
            cells = [cell for cell in node.cells if cell.cell_type == "code"]
            process = context.Process(target=run_cells, args=(cells, parameters, variables), daemon=True)
            process.start()
            process.join()
            return execute.Execution(node, "the cell whose traceback is above" if process.exitcode else "")
        begun.add(notebook)
        return in_kernel(node, parameters, variables, kernels)

    path = os.pathsep.join(filter(None, [os.path.dirname(__file__), os.environ.get("PYTHONPATH")]))
    variables = execute.thread_limits(every_core=False) | {"NIMBLE_WARM": "1", "PYTHONPATH": path}
    with patch.dict(os.environ, variables), patch.object(execute, "execute", in_fork):
        yield
