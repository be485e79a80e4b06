"""Bring one job or product up to date, safely beside any other process that wants the same."""

import glob
import json
import re
import time
from dataclasses import asdict, dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, Literal

from nimble_lib.core.errors import InputError, import_extra
from nimble_lib.pipeline.journal import JOB_VARIABLE, Journal
from nimble_lib.pipeline.ledger import Ledger
from nimble_lib.pipeline.plan import Job, leading_to, plan
from nimble_lib.pipeline.settings import Settings
from nimble_lib.pipeline.table import rows

if TYPE_CHECKING:
    from nimble_lib.pipeline.execute import Kernels


@dataclass(frozen=True)
class Outcome:
    job: str
    status: Literal["built", "unchanged", "failed", "blocked"]
    message: str = ""
    seconds: float = 0.0


def folder_lock(run: Settings, name: str) -> Any:
    """A lock on the data folder that the system releases if its holder is killed."""
    path = run.data / "locks" / f"{name}.lock"
    path.parent.mkdir(parents=True, exist_ok=True)
    return import_extra("filelock", "reproduce", "Running the notebooks").FileLock(path)


def build(job: Job, run: Settings, kernels: "Kernels | None" = None) -> Outcome:
    """Run a job whose inputs are ready, unless it is current."""
    start = time.monotonic()
    try:
        with folder_lock(run, f"job-{job.name}"):
            if (ledger := Ledger(run)).is_current(job):
                return Outcome(job.name, "unchanged")
            error = _run(job, ledger, kernels)
    except OSError as fault:
        error = f"{fault}. Check that {run.root} can be written and that its disk has room."
    if error:
        return Outcome(job.name, "failed", f"Job {job.name} failed in notebook {job.notebook}: {error}")
    return Outcome(job.name, "built", seconds=time.monotonic() - start)


def _run(job: Job, ledger: Ledger, kernels: "Kernels | None") -> str:
    """Execute a job and record it. Returns what went wrong, if anything did."""
    from nimble_lib.pipeline.execute import Kernels, execute, thread_limits, write_notebook

    run = ledger.run
    record = ledger.path(job.name)
    fingerprint = ledger.fingerprint(job)
    copy = run.data / "executed" / f"{job.name}.ipynb"
    notes = run.data / "locks" / f"job-{job.name}.notes"
    journal = Journal(job.name, str(notes), str(run.data), str(job.figures), [*map(str, ledger.inputs(job))])
    variables = {JOB_VARIABLE: json.dumps(asdict(journal))} | thread_limits(job.exclusive)
    kernels = kernels or Kernels()
    ledger.record(job, {}, ledger.outputs(job.name))  # stale, until it succeeds
    for _ in range(2):  # a kernel that was killed from outside gets a second chance
        _remove_remnants([*journal.noted(), copy, record])
        notes.unlink(missing_ok=True)
        execution = execute(job.source.copy(job.part), dict(job.parameters), variables, kernels)
        if not execution.kernel_died or kernels.closed:
            break
    error = execution.error
    written = journal.written()
    if not (error or written or job.part == "gather"):
        error = "it wrote nothing. A compute part saves its result to `work.product(...)`."
    if not error:
        # If code or inputs changed meanwhile, nobody knows which version was used: the next run repeats it.
        ledger.record(job, fingerprint if Ledger(run).fingerprint(job) == fingerprint else {}, written)
        notes.unlink(missing_ok=True)
    try:
        write_notebook(execution.node, copy)
    except OSError as fault:
        if not error:
            raise
        return f"{error}\nThe executed copy could not be saved: {fault}"
    return error and f"{error}\nThe executed copy is {copy}"


def _remove_remnants(paths: list[Path]) -> None:
    """Delete the temporary files that a killed job left in place of these."""
    for path in paths:
        temporary = path.name.startswith(".partial-")
        for remnant in (
            [path] if temporary else path.parent.glob(f".partial-{'?' * 12}-{glob.escape(path.name)}")
        ):
            remnant.unlink(missing_ok=True)


def make_product(run: Settings, product: str) -> None:
    """Bring a product and all that it comes from up to date, one job at a time and in silence."""
    jobs = plan(rows(run), run)
    ledger = Ledger(run)
    path = run.data / product
    recorded = [job for job in jobs if path in ledger.outputs(job.name)]
    reason = ""
    for maker in recorded + likely_makers(product, jobs):
        reason = reason or maker.skip
        for job in [] if maker.skip else leading_to([maker], jobs):
            if not ledger.is_current(job):
                import_extra("papermill", "reproduce", f"Making {product}")
                if (outcome := build(job, run)).status == "failed":
                    raise RuntimeError(outcome.message)
            if path in ledger.outputs(job.name):
                return
    advice = "Check the name; a quick run makes fewer products than a full one."
    raise InputError(f"No job makes {product} with these settings. {reason or advice}")


def likely_makers(product: str, jobs: list[Job]) -> list[Job]:
    """Until a job has run, its products are unknown. Try those whose case and code name this one best."""
    words = re.findall(r"[A-Za-z]+", product)
    folder = PurePosixPath(product).parts[0]
    scores = {}
    for job in jobs:
        values = [str(value) for value in job.case.values() if type(value) in (str, int)]
        if job.part != "compute" or not all(value in product for value in values):
            continue
        code = re.sub(r"\.need\(f?\"[^\"]*", "", job.source.code("compute"))  # what it reads is no clue
        if re.search(f"[\"']{re.escape(folder)}[/\"']", code):
            scores[job.name] = (len(values), sum(word in code for word in words))
    return sorted((job for job in jobs if job.name in scores), key=lambda job: scores[job.name], reverse=True)
