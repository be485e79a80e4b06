"""Execute a notebook with papermill, in a stock kernel of this interpreter, and say where it failed."""

import contextlib
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nbformat
import papermill
from joblib import cpu_count  # within the limits of a container or a batch job
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync

from nimble_lib.core.storage import replacing
from nimble_lib.pipeline.journal import JOB_VARIABLE
from nimble_lib.pipeline.settings import checkout, notebook_folder

# The stock kernel, made to start sooner: a job needs no debugger or completer, and at its default threshold
# the garbage collector searches the modules again and again while they are imported.
LAUNCH = """
import gc, sys
gc.set_threshold(20_000, 5, 5)
sys.modules.update(dict.fromkeys(["debugpy", "jedi", "rfc3987_syntax"]))
from ipykernel.kernelapp import launch_new_instance
launch_new_instance()
"""


def thread_limits(every_core: bool) -> dict[str, str]:
    names = [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA")]
    return dict.fromkeys([*names, "VECLIB_MAXIMUM_THREADS"], str(cpu_count() if every_core else 1))


def kernel_environment() -> dict[str, str]:
    """This process's environment, made to find the same library from any working folder."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JPY_")}
    environment.pop(JOB_VARIABLE, None)
    path = [checkout(), *environment.get("PYTHONPATH", "").split(os.pathsep)]
    environment["PYTHONPATH"] = os.pathsep.join(os.path.abspath(entry) for entry in path if entry)
    return environment | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}


class ThisInterpreter(KernelSpecManager):
    """Ignores the kernelspecs that are installed."""

    def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
        launch = [sys.executable, "-P", "-c", LAUNCH, "-f", "{connection_file}"]
        return KernelSpec(argv=[*launch, "--HistoryManager.enabled=False"], language="python")


class Manager(AsyncKernelManager):
    """Remembers its client, which nbclient leaves open when it is lent a manager."""

    last_client: Any = None

    def client(self, **options: Any) -> Any:
        self.last_client = super().client(**options)
        return self.last_client


class Kernels:
    """The kernels of a run, which threads may share. Each also ends by itself if this process is killed."""

    def __init__(self) -> None:
        self.closed = False
        self._running: set[Manager] = set()

    @contextlib.contextmanager
    def start(self, variables: dict[str, str]) -> Iterator[Manager]:
        """A kernel with these further environment variables, in the notebooks' folder as in JupyterLab."""
        with tempfile.TemporaryDirectory(prefix="nimble-", ignore_cleanup_errors=True) as scratch:
            stem = os.path.join(scratch, "kernel")
            manager = Manager(kernel_spec_manager=ThisInterpreter(), connection_file=f"{stem}.json")
            if os.name == "posix" and len(os.fsencode(stem)) < 95:  # the longest name of a socket
                manager.transport = "ipc"
                manager.ip = stem
                manager.cache_ports = False
            environment = kernel_environment() | variables | {"IPYTHONDIR": scratch}  # no start-up files
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            try:
                self._running.add(manager)
                run_sync(manager.start_kernel)(cwd=str(notebook_folder()), env=environment, **quiet)
                if self.closed:
                    raise RuntimeError("The run was stopped.")
                yield manager
            finally:
                self._running.discard(manager)
                if manager.last_client is not None:
                    manager.last_client.stop_channels()
                if manager.has_kernel:
                    run_sync(manager.shutdown_kernel)(now=True)

    def close(self) -> None:
        """Kill those that still run."""
        self.closed = True
        for manager in list(self._running):
            if process := getattr(manager.provisioner, "process", None):
                process.kill()


@dataclass(frozen=True)
class Execution:
    node: Any  # the notebook, with the outputs of the cells that ran
    error: str = ""  # the failed cell and its exception
    kernel_died: bool = False


def execute(node: Any, parameters: dict[str, Any], variables: dict[str, str], kernels: Kernels) -> Execution:
    """Run every cell in a fresh kernel."""
    logging.getLogger("papermill").setLevel(logging.CRITICAL)  # what matters is returned
    live = [node]
    try:
        with kernels.start(variables) as manager:
            papermill.execute_notebook(
                node,
                None,
                parameters,
                kernel_name="python3",
                language="python",
                progress_bar=False,
                start_timeout=300,
                km=manager,
                record_timing=False,
                on_notebook_start=lambda notebook: live.append(notebook),
            )
    except papermill.PapermillExecutionError as error:
        return Execution(
            _tidy(live[-1]), f"{_cell(error.exec_count, error.source)}\n{error.ename}: {error.evalue}"
        )
    except RuntimeError as error:  # a kernel that died, or that never started
        code = [cell for cell in live[-1].cells if cell.cell_type == "code"]
        begun = [cell for cell in code if cell.metadata.get("papermill", {}).get("start_time")]
        place = _cell(len(begun), begun[-1].source) if begun else "before its first cell"
        cause = f"The kernel was lost ({error}). If memory ran out, use fewer --workers."
        return Execution(_tidy(live[-1]), f"{place}\n{cause}", kernel_died=True)
    return Execution(_tidy(live[-1]))


def _cell(count: int, source: str) -> str:
    return f"cell In [{count}], which starts `{source.strip().partition(chr(10))[0]}`"


def _tidy(node: Any) -> Any:
    node.metadata.get("papermill", {}).pop("input_path", None)  # it holds a second copy of the notebook
    return node


def write_notebook(node: Any, path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(nbformat.writes(node) + "\n", encoding="utf-8", newline="\n")
