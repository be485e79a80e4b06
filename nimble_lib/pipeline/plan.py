"""Turn the table's rows into jobs. A job is one run of a notebook's preamble and one of its parts."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from pathlib import Path
from typing import Any

from nimble_lib.core.errors import InputError
from nimble_lib.mocks.cosmological.folder import M12B
from nimble_lib.pipeline.notebooks import Notebook, Part, read_notebook, source_of
from nimble_lib.pipeline.parameters import refuse_unknown
from nimble_lib.pipeline.settings import Settings, checkout


@dataclass(frozen=True)
class Row:
    """One notebook: a job for each case of its compute part, then one for its gather part."""

    notebook: str  # the file's stem
    cases: Sequence[Mapping[str, Any]] = ({},)  # the parameters of each compute job, as plain literals
    _: KW_ONLY
    batches: int = 0  # in place of cases: the parameters `batch` and `batches`
    # The numbers of earlier notebooks whose products it reads; what they come after is implied. A case
    # waits only for the cases that agree with it on the parameters that they share, other than `batch`.
    after: str = ""
    brings: str = ""  # the numbers of notebooks whose figures `--only` rebuilds with this one's
    external: Sequence[Path] = ()  # files or folders from outside the run. A change in them reruns it.
    committed: str = ""  # the flags that its committed figures need. A run without them leaves those alone.
    skip: str = ""  # why it cannot run. It and all that comes after it are reported as skipped.
    exclusive: bool = False  # compute on every core, while no other job runs


@dataclass(frozen=True)
class Job:
    name: str  # of its record and its executed copy
    notebook: str
    part: Part
    case: Mapping[str, Any]
    parameters: Mapping[str, Any]  # all that papermill injects
    after: tuple[str, ...]  # every job that must come first, directly or not
    figures: Path  # where its figures go
    row: Row
    skip: str

    @property
    def source(self) -> Notebook:
        return read_notebook(source_of(self.notebook))

    @property
    def exclusive(self) -> bool:
        return self.row.exclusive and self.part == "compute"


def plan(rows: Iterable[Row], run: Settings) -> list[Job]:
    """The jobs of a run, each after all that it waits for."""
    jobs: list[Job] = []
    for row in rows:
        if not source_of(row.notebook).exists():
            continue
        notebook = read_notebook(source_of(row.notebook))
        number = row.notebook.partition("_")[0]
        if not notebook.parts:
            raise InputError(f'{row.notebook} has no part. Tag the first cell of one "compute" or "gather".')
        batched = row.batches and "batch" in notebook.defaults
        cases = [{"batch": batch} for batch in range(row.batches)] if batched else row.cases
        earlier = _compute_jobs(row, jobs)
        for part in notebook.parts:
            own = [job for job in jobs if job.notebook == row.notebook]
            for case in cases if part == "compute" else [{}]:
                parents = own + [job for job in earlier if _agree(case, job.case)]
                jobs.append(
                    Job(
                        f"{number}_{_label(case) or part}",
                        row.notebook,
                        part,
                        case,
                        _parameters(notebook, {**case, **({"batches": row.batches} if batched else {})}, run),
                        tuple(job.name for job in leading_to(parents, jobs)),
                        run.data / "small_figures" if missing_flags(row, run) else run.figures,
                        row,
                        row.skip or next((job.skip for job in parents if job.skip), ""),
                    )
                )
    names = [job.name for job in jobs]
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"Two jobs are called {min(twice)}. Give their rows different numbers or cases.")
    return jobs


def leading_to(targets: Iterable[Job], jobs: list[Job]) -> list[Job]:
    """The targets and all that they wait for, in the order of the jobs."""
    wanted = {name for job in targets for name in (job.name, *job.after)}
    return [job for job in jobs if job.name in wanted]


def jobs_of(notebooks: Iterable[str], jobs: list[Job]) -> list[Job]:
    """The jobs of these notebooks and of those that they bring, with all that they wait for."""
    numbers = {notebook[:2] for notebook in notebooks}
    numbers |= {number for job in jobs if job.notebook[:2] in numbers for number in job.row.brings.split()}
    return leading_to([job for job in jobs if job.notebook[:2] in numbers], jobs)


def missing_flags(row: Row, run: Settings) -> list[str]:
    """What this run lacks to replace the figures that the project has committed for a notebook."""
    return [
        f"--{flag}" for flag in row.committed.split() if run.root == checkout() and not getattr(run, flag)
    ]


def _compute_jobs(row: Row, jobs: list[Job]) -> list[Job]:
    """The jobs of the notebooks that a row comes after. No job waits for another notebook's figures."""
    found = []
    for number in row.after.split():
        if not (
            its := [job for job in jobs if job.notebook.startswith(f"{number}_") and job.part == "compute"]
        ):
            raise InputError(
                f"{row.notebook} comes after {number}, but no earlier row of that number has a compute part. "
                "Correct the table of jobs."
            )
        found += its
    return found


def _agree(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    return all(one[name] == other[name] for name in one.keys() & other.keys() - {"batch"})


def _label(case: Mapping[str, Any]) -> str:
    """Such as quiet_sun0_dr3: the words of a case, and its whole numbers with their names."""
    shown = {name: value for name, value in case.items() if type(value) in (str, int)}
    return "_".join(value if isinstance(value, str) else f"{name}{value}" for name, value in shown.items())


def _parameters(notebook: Notebook, case: Mapping[str, Any], run: Settings) -> dict[str, Any]:
    """The run's settings that the notebook declares, and the job's own values."""
    refuse_unknown(case, notebook.defaults, notebook.name)
    settings = {field.name: getattr(run, field.name) for field in fields(run)} | {"out_dir": run.root}
    if case and M12B not in case.values():
        settings["m12b"] = ""  # so that downloading m12b makes no other galaxy's job stale
    given = {name: value for name, value in settings.items() if name in notebook.defaults} | dict(case)
    # papermill would turn a tuple or a NumPy array into a string. JSON converts the one, refuses the other.
    try:
        return json.loads(json.dumps(given, default=os.fspath))
    except TypeError as error:
        raise InputError(f"A case of {notebook.name} is not made of plain literals ({error}).") from error
