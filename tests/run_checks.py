"""What `run_all.py test` and `run_all.py notebooks` do: check the project, and make its .ipynb files."""

import json
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from nimble_lib.pipeline.notebooks import read_notebook, source_of, tags
from nimble_lib.pipeline.plan import leading_to, plan
from nimble_lib.pipeline.reproduce import exit_status, matching, run
from nimble_lib.pipeline.settings import PACKAGE, Settings, notebook_folder
from nimble_lib.pipeline.table import rows

# Numba keeps its threads: the benchmark notebook compares one core with all.
NOTEBOOK_THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
MACHINE_PATH = re.compile(r"(?<![\w.:/<])(/(home|Users|root|tmp|opt|usr|var)/|[A-Z]:\\)|site-packages")


def sources() -> list[Path]:
    return sorted(notebook_folder().glob("[0-9][0-9]_*.py"))


def default_settings() -> Settings:
    """What the notebooks make of their default parameters."""
    return Settings(catalogues=os.environ.get("NIMBLE_CATALOGUES", ""))


def unavailable() -> dict[str, str]:
    """The notebooks that have nothing to run here with their defaults, and why."""
    return {row.notebook: row.skip for row in rows(default_settings()) if row.skip}


def make_inputs(notebooks: list[str]) -> bool:
    """Make what these notebooks read with their defaults, on all cores, so that none has to wait for it."""
    work = default_settings()
    jobs = plan(rows(work), work)
    needed = {name for job in jobs if job.notebook in notebooks for name in job.after}
    # A notebook of one case or of batches computes for itself all that it gathers.
    shared = {number for row in rows(work) for number in row.after.split()}
    inputs = [
        job for job in jobs if job.name in needed and (len(job.row.cases) > 1 or job.name[:2] in shared)
    ]
    return run(work, leading_to(inputs, jobs))


def faults(source: Path) -> list[str]:
    """Why a notebook's .ipynb file is not fit to be committed, or to be judged by nbval."""
    if not (path := source.with_suffix(".ipynb")).is_file():
        return [f"{path.name} is missing"]
    stored = json.loads(path.read_text(encoding="utf-8"))["cells"]
    cells = [
        (cell["cell_type"], "".join(cell["source"]), cell["metadata"].get("tags", [])) for cell in stored
    ]
    found = []
    if cells != [(cell.cell_type, cell.source, tags(cell)) for cell in read_notebook(source).node.cells]:
        found.append(f"{path.name} does not agree with {source.name}")
    code = [cell for cell in stored if cell["cell_type"] == "code" and cell["source"]]
    if [cell["execution_count"] for cell in code] != list(range(1, len(code) + 1)):
        found.append(f"{path.name} was not run once from top to bottom")
    for number, cell in enumerate(code, start=1):
        for fault in filter(None, map(_output_fault, cell["outputs"])):
            found.append(f"cell In [{number}] of {path.name} shows {fault}")
    return found


def _output_fault(output: dict[str, Any]) -> str:
    text = "".join(output.get("text") or output.get("data", {}).get("text/plain", ""))
    if output["output_type"] == "error" or output.get("name") == "stderr":
        return "an error, a warning or a progress bar"
    if MACHINE_PATH.search(text) or str(PACKAGE.parent) in text:
        return "a path of one machine"
    return ""


def regenerate(source: Path) -> list[str]:
    """Run a whole notebook with its defaults, and store it unless it fails. Returns its faults."""
    from nimble_lib.pipeline.execute import Kernels, execute, write_notebook

    notebook = read_notebook(source)
    execution = execute(notebook.copy(), {}, NOTEBOOK_THREADS, Kernels())
    if execution.error:
        return [f"{source.name} failed in {execution.error}"]
    node = notebook.copy()  # which has none of the times and versions that a run adds
    node.metadata["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
    node.metadata.pop("jupytext", None)  # pyproject.toml pairs the files, so that a copy has no twin
    for cell, executed in zip(node.cells, execution.node.cells, strict=True):
        cell.metadata.pop("lines_to_next_cell", None)
        if cell.cell_type == "code":
            cell.execution_count = executed.execution_count
            cell.outputs = _join_streams(executed.outputs)
    write_notebook(node, source.with_suffix(".ipynb"))
    return faults(source)


def _join_streams(outputs: list[Any]) -> list[Any]:
    """Printed text arrives in pieces that depend on timing."""
    joined: list[Any] = []
    for output in outputs:
        if joined and output.output_type == "stream" and joined[-1].get("name") == output.name:
            joined[-1].text += output.text
        else:
            joined.append(output)
    return joined


def store_notebooks(wanted: list[str]) -> int:
    """Make the .ipynb files of these notebooks, or of all."""
    names = matching([source.stem for source in sources()], wanted)
    skipped = unavailable()
    for name in skipped.keys() & names:
        print(f"skipped: {name}: {skipped[name]}")
        names.remove(name)
    if not make_inputs(names):
        return 1
    failed = False
    for name in names:
        found = regenerate(source_of(name))
        print(f"{name}: {'has faults' if found else 'written'}", flush=True)
        for fault in found:
            print(f"error: {fault}", file=sys.stderr)
        failed |= bool(found)
    return 1 if failed else 0


def library_checks() -> dict[str, list[str]]:
    return {
        "ruff check": ["-m", "ruff", "check"],
        "ruff format": ["-m", "ruff", "format", "--check"],
        "mypy": ["-m", "mypy"],
        "pytest": ["-m", "pytest", "-q", "-rsfE", "--durations=5", "-n", "2", "--dist=loadgroup", "tests"],
    }


def notebook_checks(names: list[str]) -> dict[str, list[str]]:
    """With their inputs made first, nbval can take two notebooks at a time."""
    # pytest's own warnings filter would judge nbval's code here, not the notebooks: they run in a kernel.
    nbval = ["-m", "pytest", "-q", "-p", "no:warnings", "-p", "no:cacheprovider", "--nbval"]
    nbval += ["--nbval-current-env", "--nbval-kernel-startup-timeout", "300"]
    nbval += ["-n", "2", "--dist", "loadscope"] if len(names) > 1 else []
    return {
        "notebook inputs": [__file__, "inputs", *names],
        "nbval": [*nbval, *(f"notebooks/{name}.ipynb" for name in names)],
    }


def run_checks(checks: dict[str, list[str]], *, live: bool) -> tuple[dict[str, bool], str]:
    """Whether each check passed, and what they printed unless that was shown as it came."""
    environment = os.environ | NOTEBOOK_THREADS
    environment.pop("MPLBACKEND", None)  # a kernel's own default draws figures inline, as they are stored
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # or every kernel would compile the library anew
    path = [Path(__file__).with_name("startup"), PACKAGE.parent, environment.get("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(map(str, filter(None, path)))
    environment["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    passed = {}
    printed = ""
    for name, arguments in checks.items():
        if live:
            print(f"\n== {name}", flush=True)
        process = subprocess.run(
            [sys.executable, *arguments],
            cwd=PACKAGE.parent,
            env=environment,
            stdout=None if live else subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        )
        passed[name] = process.returncode == 0
        printed += "" if live else f"\n== {name}\n{process.stdout}"
    return passed, printed


def check_everything() -> int:
    """Every check runs, even after another has failed."""
    start = time.monotonic()
    skipped = unavailable()
    names = [source.stem for source in sources() if source.stem not in skipped]
    with ThreadPoolExecutor(1) as pool:
        notebooks = pool.submit(run_checks, notebook_checks(names), live=False)
        passed, _ = run_checks(library_checks(), live=True)
        more, printed = notebooks.result()
    print(printed)
    for name, reason in skipped.items():
        print(f"nbval skipped {name}: {reason}")
    failed = [name for name, good in (passed | more).items() if not good]
    verdict = f"Failed: {', '.join(failed)}" if failed else "Every check passed"
    print(f"{verdict} ({time.monotonic() - start:.0f} s).")
    return 1 if failed else 0


if __name__ == "__main__":
    command, *notebooks = sys.argv[1:]
    if command == "inputs":
        from warm_jobs import warm_jobs

        with warm_jobs():
            sys.exit(exit_status(lambda: 0 if make_inputs(notebooks) else 1))
    sys.exit(exit_status(check_everything if command == "test" else lambda: store_notebooks(notebooks)))
