"""A project of four tiny notebooks, run by a copy of the real runner in real processes."""

import contextlib
import os
import runpy
import shutil
import subprocess
import sys
import time

import psutil
import pytest

from nimble_lib.pipeline import ledger, settings
from nimble_lib.pipeline.plan import plan
from nimble_lib.pipeline.settings import PACKAGE, Settings

PREAMBLE = """\
# %% tags=["parameters"]
out_dir = ""
quick = True
name = "a"
label = "plain"
sizes = [1]
batch = 0
batches = 1
simulations = ""

# %%
import os, sys, time
from pathlib import Path
from nimble_lib.core.storage import replacing
from nimble_lib.pipeline.workspace import Workspace
work = Workspace(out_dir, quick)

def step(job):
    "Log the job. A file that the test has left makes it wait, or run that file."
    project = Path.cwd().parent
    with open(project / "log", "a") as log:
        print(job, os.getpid(), file=log)
    while (project / f"hold-{job}").exists():
        time.sleep(0.05)
    if (project / f"do-{job}").exists():
        exec((project / f"do-{job}").read_text())

"""
FILES = {
    "notebooks/01_draw.py": PREAMBLE
    + """\
# %% [markdown] tags=["compute"]
# Draw a number.

# %%
from nimble_lib.mocks.toy import draw
with replacing(work.product(f"mocks/{name}.txt")) as path:
    path.write_text("half")
    step(f"draw_{name}")
    path.write_text(repr((draw(work.rng(name)), label, sizes, os.environ["OMP_NUM_THREADS"], sys.prefix)))

# %% tags=["illustration"]
assert "NIMBLE_JOB" not in os.environ
print("drawn")
""",
    "notebooks/02_fit.py": PREAMBLE
    + """\
# %% tags=["compute"]
from nimble_lib.estimators.toy import estimate
step(f"fit_{name}")
work.product(f"fits/{name}.txt").write_text(str(estimate(eval(work.need(f"mocks/{name}.txt").read_text())[0])));

# %% tags=["gather"]
from nimble_lib.plots.toy import show
step("gather")
total = sum(float(work.need(f"fits/{each}.txt").read_text()) for each in "ab")
work.report("total.txt", show(total))
print(f"{total:.3f}")
""",
    "notebooks/03_time.py": PREAMBLE
    + """\
# %% tags=["compute"]
step("time")
(work.data / f"threads_{batch}_of_{batches}.txt").write_text(os.environ["OMP_NUM_THREADS"] + simulations);

# %% tags=["gather"]
with replacing(work.figures / "threads.txt") as path:
    path.write_text(work.product("threads_0_of_1.txt").read_text())
""",
    "notebooks/04_absent.py": PREAMBLE + '# %% tags=["gather"]\nwork.report("kept.txt", "new")\n',
    "nimble_lib/mocks/toy.py": "def draw(rng):\n    return rng.normal()\n",
    "nimble_lib/core/toy.py": "FACTOR = 2\n",
    "nimble_lib/estimators/toy.py": (
        "def estimate(x):\n    from nimble_lib.core import toy\n\n    return toy.FACTOR * x\n"
    ),
    "nimble_lib/plots/toy.py": "def show(x):\n    return repr(x)\n",
    "nimble_lib/pipeline/table.py": """\
from nimble_lib.pipeline.plan import Row

def rows(run):
    return [
        Row("01_draw", [{"name": "a", "label": "false", "sizes": (1, 2)}, {"name": "b"}]),
        Row("02_fit", [{"name": "a"}, {"name": "b"}], after="01"),
        Row("03_time", batches=1, exclusive=True, committed="calibrate", external=[run.root / "outside"]),
        Row("04_absent", skip="its tables are absent"),
    ]
""",
    "nimble_lib/__main__.py": """\
import argparse, sys
from nimble_lib.pipeline import options, reproduce
parser = argparse.ArgumentParser()
options.add_arguments(parser)
sys.exit(reproduce.main(parser.parse_args(sys.argv[2:])))
""",
    "figures/kept.txt": "committed",
    "figures/threads.txt": "committed",
    "outside/table.csv": "1",
}


class Project:
    def __init__(self, root):
        self.root = root
        self.started = []
        path = os.pathsep.join([str(root), str(root / "tests/startup")])
        self.environment = os.environ | {"PYTHONPATH": path, "TOY_PROJECT": str(root)}

    def edit(self, name, old, new):
        text = (self.root / name).read_text()
        assert old in text
        (self.root / name).write_text(text.replace(old, new))

    def python(self, *arguments, **environment):
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=environment.pop("cwd", self.root),
            env=self.environment | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        self.started.append(process)
        return process

    def start(self, *flags):
        return self.python("-m", "nimble_lib", "reproduce", "--engine", "galpy", *flags)

    def finish(self, process, status=0):
        out, err = process.communicate(timeout=400)
        assert process.returncode == status, out + err
        return out, err

    def run(self, *flags, status=0):
        return self.finish(self.start(*flags), status)

    def due(self):
        """The jobs that are not current themselves."""
        with pytest.MonkeyPatch.context() as patch:
            for module in (settings, ledger):
                patch.setattr(module, "PACKAGE", self.root / "nimble_lib")
            run = Settings("", False)
            rows = runpy.run_path(str(self.root / "nimble_lib/pipeline/table.py"))["rows"](run)
            records = ledger.Ledger(run)
            return {job.name for job in plan(rows, run) if not (job.skip or records.is_current(job))}

    def log(self):
        """Each job that has begun, and its kernel's process id."""
        path = self.root / "log"
        return [tuple(line.split()) for line in path.read_text().splitlines()] if path.exists() else []

    def ran(self):
        return sorted(job for job, _ in self.log())

    def results(self, folder=""):
        root = self.root / folder
        return {
            path.name: path.read_text() for path in (*root.glob("data/fits/*"), root / "figures/total.txt")
        }

    def processes(self):
        """The living processes that descend from this project's commands, known by their environment."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if "python" in process.name() and process.environ().get("TOY_PROJECT") == str(self.root):
                    found.append(process)
        return found

    def wait_until(self, condition):
        for _ in range(3000):
            if condition():
                return
            time.sleep(0.1)
        pytest.fail("it never happened")

    def close(self):
        for process in self.started:
            process.kill()
            process.communicate()


def write_project(root):
    ignored = shutil.ignore_patterns("*.nbi", "*.nbc", "__main__.py")
    shutil.copytree(PACKAGE, root / "nimble_lib", ignore=ignored)
    shutil.copytree(PACKAGE.parent / "tests/startup", root / "tests/startup")
    for name in ("run_all.py", "pyproject.toml", "tests/run_checks.py"):
        shutil.copy(PACKAGE.parent / name, root / name)
    for name, text in FILES.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    return Project(root)


@pytest.fixture
def project(tmp_path):
    with contextlib.closing(write_project(tmp_path / "a {toy} projèct")) as project:
        yield project


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """The project after one undisturbed run, with a kernelspec that would fail if it were used."""
    with contextlib.closing(write_project(tmp_path_factory.mktemp("reference") / "projèct one")) as project:
        spec = project.root / "jupyter/kernels/python3/kernel.json"
        spec.parent.mkdir(parents=True)
        spec.write_text('{"argv": ["false"], "display_name": "Another", "language": "python"}')
        project.environment["JUPYTER_PATH"] = str(project.root / "jupyter")
        project.out, project.err = project.run("--workers", "1")
        yield project


@pytest.fixture
def built(reference, tmp_path):
    """A copy of the finished project, in another folder, with an empty log."""
    shutil.copytree(reference.root, tmp_path / "moved", ignore=shutil.ignore_patterns("log"))
    with contextlib.closing(Project(tmp_path / "moved")) as project:
        yield project
