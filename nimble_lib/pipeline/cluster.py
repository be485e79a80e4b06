"""Send jobs to a dask cluster, as a graph."""

import contextlib
import logging
import uuid
from collections.abc import Generator, Iterator
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, LocalCluster, WorkerPlugin, as_completed, get_worker
from distributed.system import MEMORY_LIMIT
from joblib import cpu_count

from nimble_lib.core.errors import InputError
from nimble_lib.pipeline.build import Outcome, build
from nimble_lib.pipeline.execute import Kernels
from nimble_lib.pipeline.ledger import digest, package_version, software
from nimble_lib.pipeline.plan import Job
from nimble_lib.pipeline.settings import Settings

MEMORY_PER_JOB = 1.5e9  # bytes, with a margin
PATIENCE = 20  # seconds to wait for a scheduler's answer, and then for its first worker
# The workers only watch over kernels, so dask's own monitoring would be most of their work.
LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


def default_workers() -> int:
    """One job per core, as far as memory allows."""
    return max(1, min(cpu_count(), int(MEMORY_LIMIT // MEMORY_PER_JOB)))


def versions(run: Settings, jobs: list[Job]) -> dict[str, str | None]:
    """The version of all the code that the jobs run, by name, as this process finds it."""
    cells = {f"{job.notebook} ({job.part})": digest(job.source.code(job.part)) for job in jobs}
    return software() | cells | {run.engine: package_version(run.engine)}


class Run(WorkerPlugin):
    """A run's presence on each worker, including those that join late: a check, and its kernels."""

    def __init__(self, settings: Settings, jobs: list[Job]) -> None:
        self.name = f"nimble-{uuid.uuid4().hex[:12]}"
        self.settings = settings
        self.jobs = jobs
        self.token = settings.data / "locks" / "run.token"
        self.expected = versions(settings, jobs)
        self.outside = sorted({path for job in jobs for path in job.row.external if path.exists()})

    def setup(self, worker: Any) -> None:
        self.problem = self.find_problem()
        self.kernels = Kernels()

    def teardown(self, worker: Any) -> None:
        self.kernels.close()

    def find_problem(self) -> str:
        try:
            with open(self.token, "r+", encoding="utf-8") as file:
                shared = file.read() == self.name
        except OSError:
            shared = False
        for path, seen in [(self.settings.data, shared), *((path, path.exists()) for path in self.outside)]:
            if not seen:
                return f"cannot use {path}. Put it on a file system that all workers share, at the same path."
        found = versions(self.settings, self.jobs)
        if differing := [name for name, version in self.expected.items() if found.get(name) != version]:
            return (
                f"runs another version of {', '.join(differing[:4])}. "
                "Start the workers from the same environment and the same copy of the project."
            )
        return ""


def _problem(name: str, dask_worker: Any) -> str:
    return dask_worker.plugins[name].problem


def _task(name: str, job: str, parents: list[Outcome], *earlier: Outcome) -> Outcome:
    """What a worker does for one job. It may be asked twice, after another worker is lost."""
    if any(parent.status in ("failed", "blocked") for parent in parents):
        return Outcome(job, "blocked", "a job that it needs failed")
    worker = get_worker()
    run: Any = worker.plugins[name]
    if run.problem:
        return Outcome(job, "failed", f"Job {job} went to worker {worker.address}, which {run.problem}")
    return build(next(each for each in run.jobs if each.name == job), run.settings, run.kernels)


@contextlib.contextmanager
def _closing_quietly(client: Client) -> Iterator[None]:
    """A timer of dask's may expire just as its event loop stops, which asyncio would report as an error."""
    loop = client.loop.asyncio_loop  # type: ignore[union-attr]
    try:
        yield
    finally:
        loop.set_exception_handler(lambda loop, context: None)


@contextlib.contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """A cluster on loopback, inside this process so that no worker can outlive it. Kernels do the work."""
    with (
        dask.config.set(LOCAL_SETTINGS),
        LocalCluster(
            n_workers=1,
            threads_per_worker=workers,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address=None,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
        _closing_quietly(client),
    ):
        yield client


@contextlib.contextmanager
def remote_client(address: str) -> Iterator[Client]:
    try:
        client = Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No dask scheduler answers at {address} ({error}). Start one, and give it as tcp://HOST:PORT."
        ) from error
    with client, _closing_quietly(client):
        try:
            client.wait_for_workers(1, timeout=PATIENCE)
        except TimeoutError as error:
            raise InputError(
                f"The scheduler at {address} has no worker. Wait until one has started."
            ) from error
        yield client


def run_on_cluster(
    settings: Settings, jobs: list[Job], workers: int, scheduler: str | None
) -> Generator[Outcome, None, None]:
    """Run jobs, given parents first, and yield each outcome as it comes."""
    run = Run(settings, jobs)
    run.token.write_text(run.name, encoding="utf-8")
    exclusive = {job.name for job in jobs if job.exclusive}
    # Exclusive jobs go last. Before them, the short gather jobs fill the cores that the long ones leave idle.
    jobs = sorted(jobs, key=lambda job: (bool(exclusive & {job.name, *job.after}), job.part == "gather"))
    with remote_client(scheduler) if scheduler else local_client(workers) as client:
        futures: dict[str, Future] = {}
        try:
            _check_workers(client, run)
            barrier: list[Future] = []  # the latest exclusive job
            for place, job in enumerate(jobs):
                futures[job.name] = client.submit(
                    _task,
                    run.name,
                    job.name,
                    [futures[name] for name in job.after if name in futures],
                    *(futures.values() if job.exclusive else barrier),
                    key=f"{job.name}-{run.name}",
                    priority=-place,
                )
                if job.exclusive:
                    barrier = [futures[job.name]]
            names = {future.key: name for name, future in futures.items()}
            for future in as_completed(futures.values(), loop=client.loop):
                yield _outcome(names[future.key], future)
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be what was lost
                client.cancel(list(futures.values()))
                client.unregister_worker_plugin(run.name)


def _check_workers(client: Client, run: Run) -> None:
    try:
        client.register_plugin(run, name=run.name)
        problems = client.run(_problem, run.name)
    except Exception as error:  # whatever a worker raised while importing this module
        raise InputError(
            f"The cluster cannot load this nimble_lib ({type(error).__name__}: {error}). Start the "
            'scheduler and the workers from the same environment, with the "reproduce" extra.'
        ) from error
    for address, problem in problems.items():
        if problem:
            raise InputError(f"Worker {address} {problem}")


def _outcome(job: str, future: Future) -> Outcome:
    try:
        return future.result()
    except KilledWorker:
        return Outcome(job, "failed", f"Job {job} was lost with several workers. Give them more memory.")
    except Exception as error:
        return Outcome(job, "failed", f"Job {job} could not be run: {type(error).__name__}: {error}")
