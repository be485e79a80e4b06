"""Rebuild the figures: run every job that is not current, and report on each."""

import argparse
import contextlib
import importlib.metadata
import importlib.util
import platform
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from nimble_lib import __version__
from nimble_lib.core.errors import InputError, import_extra
from nimble_lib.core.storage import replacing
from nimble_lib.mocks.cosmological.folder import LATTE_GALAXIES, missing_m12b_files
from nimble_lib.mocks.engines import choose_engine
from nimble_lib.pipeline.build import Outcome, folder_lock
from nimble_lib.pipeline.ledger import Ledger, package_version
from nimble_lib.pipeline.plan import Job, jobs_of, missing_flags, plan
from nimble_lib.pipeline.settings import INPUT_FOLDERS, Settings, checkout
from nimble_lib.pipeline.table import rows

EXTRA = ("jupytext", "papermill", "ipykernel", "distributed", "filelock", "galpy", "pygaia", "corner")


def main(args: argparse.Namespace) -> int:
    return exit_status(lambda: reproduce(settings_from(args), args))


def exit_status(command: Callable[[], int]) -> int:
    """A command's status, which is 1 if a job failed; or 2 after a refusal, and 130 after Ctrl-C."""
    try:
        return command()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"error: {error}. Check that the folder can be written and has room.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nStopped. The same command picks up from here.", file=sys.stderr)
        return 130


def reproduce(work: Settings, args: argparse.Namespace) -> int:
    jobs = plan(rows(work), work)
    chosen = matching(sorted({job.notebook for job in jobs}), args.only)
    jobs = jobs_of(chosen, jobs)
    galaxies = "the Latte snapshots" if work.galaxies == LATTE_GALAXIES else "stand-ins"
    if work.m12b:
        galaxies += ", and Latte's m12b"
    print(f"{'Quick' if work.quick else 'Full'} run in {work.root}")
    print(f"Equilibrium mocks: {work.engine}. Cosmological mocks: {galaxies}.", flush=True)
    if not run(work, jobs, args.workers, args.scheduler):
        return 1
    if not work.quick:
        record_versions(work)
    print(f"The figures are in {work.figures}")
    if any(job.notebook.startswith("06") for job in jobs):
        print("The verdicts on the paper's claims are in claims.md there.")
        if not work.m12b:
            print("They leave out the Latte galaxy m12b, which --download fetches.")
    for job in jobs:
        if job.part == "gather" and not job.skip and (flags := missing_flags(job.row, work)):
            print(
                f"Those of {job.notebook} are in {job.figures}: "
                f"the committed ones need {' and '.join(flags)}, and were kept."
            )
    return 0


def settings_from(args: argparse.Namespace) -> Settings:
    """Check the flags against each other and against this machine, and download if asked."""
    for package in EXTRA:
        if importlib.util.find_spec(package) is None:
            import_extra(package, "reproduce", "Rebuilding the figures")
    for flag in ("out", *INPUT_FOLDERS, "scheduler"):
        if getattr(args, flag) == "":
            raise InputError(f"--{flag} is empty. Give it a value, or leave it out.")
    if not args.out and not checkout():
        raise InputError("An installed package has no project folder to write in. Give --out DIR.")
    if args.workers and args.scheduler:
        raise InputError("--workers sizes the local cluster, and --scheduler uses another. Give only one.")
    if args.calibrate and args.quick:
        raise InputError("--calibrate runs full-size mocks, and --quick small ones. Give only one.")
    folders = {flag: getattr(args, flag) or "" for flag in INPUT_FOLDERS}
    engine = choose_engine(args.engine)
    work = Settings(args.out or "", args.quick, engine=engine, calibrate=args.calibrate, **folders)
    if work.root.exists() and not work.root.is_dir():
        raise InputError(f"{work.root} is a file. Give --out a folder.")
    if args.download and work.catalogues:
        from nimble_lib.paper.public_catalogues import download_catalogues

        download_catalogues(Path(work.catalogues))
    if args.download and work.latte:
        from nimble_lib.mocks.cosmological.download import download_latte

        download_latte(Path(work.latte))
    uses_m12b = not args.only or any("02" <= key.zfill(2)[:2] <= "06" for key in args.only)
    work = replace(work, m12b=find_m12b(work, args.download and uses_m12b))
    for flag in INPUT_FOLDERS:
        if (folder := getattr(work, flag)) and not Path(folder).is_dir():
            remedy = "Check the path" + (", or add --download" if flag != "simulations" else "")
            raise InputError(f"--{flag} {folder} is not a folder. {remedy}.")
    return work


def find_m12b(work: Settings, download: bool) -> str:
    """The folder of m12b, or "" if it cannot be had. Only a folder that the user has named must be whole."""
    folder = Path(work.m12b or replace(work, quick=False).data / "m12b")  # quick and full runs share it
    try:
        if download:
            from nimble_lib.mocks.cosmological.download import download_m12b

            download_m12b(folder)
        if not missing_m12b_files(folder):
            return str(folder)
        if work.m12b or any(folder.glob("*.ffly")):
            raise InputError(f"{folder} lacks {missing_m12b_files(folder)[0]}. Add --download to fetch it.")
    except InputError as error:
        if work.m12b:
            raise
        print(f"warning: This run leaves m12b out. {error}", file=sys.stderr)
    return ""


def matching(notebooks: list[str], wanted: list[str] | None) -> list[str]:
    """The notebooks that are named, by number or in full; all of them if none is."""
    names = {key: name for name in notebooks for key in (name, name.partition("_")[0])}
    for key in wanted or ():
        if key.zfill(2) not in names:
            raise InputError(f"There is no notebook {key} to run. Choose from {', '.join(notebooks)}.")
    return sorted({names[key.zfill(2)] for key in wanted}) if wanted else notebooks


def count_jobs(count: int) -> str:
    return "1 job" if count == 1 else f"{count} jobs"


def run(work: Settings, jobs: list[Job], workers: int | None = None, scheduler: str | None = None) -> bool:
    """Bring jobs up to date, going on past a failure as far as possible. True if none failed."""
    start = time.monotonic()
    runnable = [job for job in jobs if not job.skip]
    for (notebook, reason), count in Counter((job.notebook, job.skip) for job in jobs if job.skip).items():
        print(f"skipped: {notebook} ({count_jobs(count)}): {reason}")

    outcomes: list[Outcome] = []
    with sole_run(work):
        ledger = Ledger(work)
        due = dict[str, Job]()
        for job in runnable:
            if due.keys() & job.after or not ledger.is_current(job):
                due[job.name] = job
        if due:
            outcomes = run_with_progress(work, list(due.values()), workers, scheduler)

    counts = Counter[str](outcome.status for outcome in outcomes)
    counts.update(unchanged=len(runnable) - len(due), skipped=len(jobs) - len(runnable))
    shown = [
        f"{counts[key]} {key}"
        for key in ("built", "unchanged", "skipped", "failed", "blocked")
        if counts[key]
    ]
    print(f"Jobs: {', '.join(shown) or 'none'}, in {time.monotonic() - start:.0f} s.", flush=True)
    for outcome in outcomes:
        if outcome.status == "failed":
            print("error: " + outcome.message.replace("\n", "\n    "), file=sys.stderr)
    if counts["failed"]:
        print("Finished jobs are kept: the same command picks up from here.", file=sys.stderr)
    return not counts["failed"]


@contextlib.contextmanager
def sole_run(work: Settings) -> Iterator[None]:
    """Wait until no other run uses the folder."""
    lock = folder_lock(work, "run")
    try:
        lock.acquire(timeout=0)
    except TimeoutError:
        print(f"Waiting for another run in {work.root} to end.", flush=True)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def run_with_progress(
    work: Settings, jobs: list[Job], workers: int | None, scheduler: str | None
) -> list[Outcome]:
    from nimble_lib.pipeline.cluster import default_workers, run_on_cluster

    workers = workers or default_workers()
    where = f"on {scheduler}" if scheduler else f"{workers} at a time"
    print(f"Running {count_jobs(len(jobs))}, {where}.", flush=True)
    outcomes: list[Outcome] = []
    layout = "{percentage:3.0f}% |{bar}| {elapsed}"
    with (
        contextlib.closing(run_on_cluster(work, jobs, workers, scheduler)) as arriving,
        tqdm(total=len(jobs), bar_format=layout, leave=False, disable=None) as bar,
    ):
        for outcome in arriving:
            outcomes.append(outcome)
            took = f" in {outcome.seconds:.0f} s" if outcome.status == "built" else ""
            bar.write(f"[{len(outcomes):3d}/{len(jobs)}] {outcome.job}: {outcome.status}{took}")
            sys.stdout.flush()
            bar.update()
    return outcomes


def record_versions(work: Settings) -> None:
    """Write the environment that made the figures, in a form that `pip install -r` reads."""
    found = {package.name.lower(): package.version for package in importlib.metadata.distributions()}
    found.pop("nimble-lib", None)
    found.pop("agama", None)
    machine = f"{platform.system()} {platform.machine()}"
    lines = [
        f"# nimble-lib {__version__}, Python {platform.python_version()}, {machine}",
        f"# Equilibrium mocks: {work.engine} {package_version(work.engine)}",
        *(f"{name}=={version}" for name, version in sorted(found.items())),
    ]
    with replacing(work.figures / "versions.txt") as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8")
