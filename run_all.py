"""Set up what is needed, then rebuild the figures, run the checks or open the notebooks.

python run_all.py                    rebuild every figure at full size
python run_all.py --quick            the same notebooks, small; leaves figures/ alone
python run_all.py test               lint, types, pytest and nbval
python run_all.py setup              only make .venv/
python run_all.py lab                open JupyterLab on the notebooks
python run_all.py notebooks [NN ...] make the .ipynb files again from their .py sources
"""

# This file uses only the standard library, and syntax that lets an old Python reach the version check.
from __future__ import annotations

import argparse
import contextlib
import hashlib
import json
import os
import re
import runpy
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

PROJECT = Path(__file__).resolve().parent
VENV = PROJECT / ".venv"
VENV_PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
STAMP = VENV / "installed.json"  # written last, so an interrupted set-up has none
UNFINISHED = VENV / "installing"
EXTRAS = {
    "reproduce": ["reproduce"],
    "notebooks": ["reproduce"],
    "test": ["test"],
    "lab": ["lab"],
    "setup": ["lab", "test"],
}
PROBE = """
import importlib.metadata, sys
from packaging.requirements import Requirement
for need in map(Requirement, sys.argv[1:]):
    if need.marker is None or need.marker.evaluate():
        assert need.specifier.contains(importlib.metadata.version(need.name), prereleases=True)
"""


def refuse(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    raise SystemExit(2)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        refuse(f"{message}. See python run_all.py --help.")


def parse(arguments: list[str]) -> tuple[str, list[str]]:
    """The command and its arguments, checked before anything is installed."""
    parser = Parser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False)
    command = arguments.pop(0) if arguments and arguments[0] in EXTRAS else "reproduce"
    if command == "reproduce":
        runpy.run_path(str(PROJECT / "nimble_lib" / "pipeline" / "options.py"))["add_arguments"](parser)
    elif command == "notebooks":
        parser.add_argument("numbers", nargs="*", metavar="NN")
    if command != "lab":  # whose arguments are JupyterLab's
        parser.parse_args(arguments)
    return command, arguments


def read_project() -> dict[str, Any]:
    import tomllib

    return tomllib.loads((PROJECT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def requirements(extras: list[str]) -> list[str]:
    """What pyproject.toml asks for with these extras, which may name each other."""
    project = read_project()
    found = set(project["dependencies"])
    waiting = list(extras)
    while waiting:
        for requirement in project["optional-dependencies"][waiting.pop()]:
            own = re.fullmatch(re.escape(project["name"]) + r"\[(.*)\]", requirement)
            if own:
                waiting += [extra.strip() for extra in own[1].split(",")]
            else:
                found.add(requirement)
    return sorted(found)


def succeeds(*command: str | Path) -> bool:
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False


def is_ready(python: str | Path, extras: list[str]) -> bool:
    return succeeds(python, "-c", PROBE, *requirements(extras))


def declaration() -> str:
    """A digest of what an installation depends on: the package's declaration, and where the clone is."""
    return hashlib.sha256(json.dumps([read_project(), str(PROJECT)]).encode()).hexdigest()


def venv_is_current(extras: list[str]) -> bool:
    # A .venv/ with no stamp was made by hand, and is judged by what it holds.
    if UNFINISHED.exists() or (STAMP.exists() and STAMP.read_text() != json.dumps(declaration())):
        return False
    return is_ready(VENV_PYTHON, extras)


@contextlib.contextmanager
def sole_setup() -> Iterator[None]:
    """Wait for any other set-up of this clone, where the system has locks that end with their holder."""
    with open(PROJECT / "pyproject.toml", "rb") as file:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX)
        yield


def install(extras: list[str]) -> None:
    """Make or update .venv/. One that is broken, or was left half installed, is made anew."""
    print(f"Setting up {VENV}. The first time, this takes a few minutes.", flush=True)
    broken = UNFINISHED.exists() or not succeeds(VENV_PYTHON, "-c", "")
    if broken or not succeeds(VENV_PYTHON, "-m", "pip", "--version"):
        python = getattr(sys, "_base_executable", sys.executable)  # not the one that may be cleared away
        options = ["--clear"] if broken else []
        if subprocess.run([python, "-m", "venv", *options, VENV]).returncode:
            refuse(f"Python could not make {VENV}. On Debian or Ubuntu, install the package python3-venv.")
    UNFINISHED.touch()
    STAMP.unlink(missing_ok=True)
    pip = [str(VENV_PYTHON), "-m", "pip", "install", "--prefer-binary", "--disable-pip-version-check", "-q"]
    status = subprocess.run([*pip, "--editable", f".[{','.join(extras)}]"], cwd=PROJECT).returncode
    if status >= 0:  # pip ended by itself, and undid whatever it could not finish
        UNFINISHED.unlink()
    if status:
        refuse(
            "pip could not install the dependencies; its reason is above. Correct that and run this again."
        )
    STAMP.write_text(json.dumps(declaration()))


def ready_python(extras: list[str]) -> str:
    """This Python if it has all that is needed, or else that of .venv/, set up first if it must be."""
    if Path(sys.prefix).resolve() != VENV.resolve() and is_ready(sys.executable, extras):
        return sys.executable
    with sole_setup():
        if not venv_is_current(extras):
            install(extras)
    return str(VENV_PYTHON)


def hand_over(python: str, arguments: list[str]) -> int:
    """Become the real command, so that no process stands between it and a signal."""
    # The clone comes first on the path, so a ready environment need not have it installed.
    path = [str(PROJECT), *filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))]
    environment = dict(os.environ, PYTHONPATH=os.pathsep.join(map(os.path.abspath, path)))
    environment["PATH"] = os.pathsep.join([str(Path(python).parent), os.environ.get("PATH", "")])
    command = [python, "-P", *arguments]
    sys.stdout.flush()
    if os.name == "posix":
        os.execve(python, command, environment)
    return subprocess.run(command, env=environment).returncode


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        refuse(f"This is Python {sys.version.split()[0]}. Run this with Python 3.11 or later.")
    command, arguments = parse(arguments)
    python = ready_python(EXTRAS[command])
    if command == "setup":
        print(f"Ready: {python}")
        return 0
    if command == "reproduce":
        return hand_over(python, ["-m", "nimble_lib", "reproduce", *arguments])
    if command == "lab":
        options = [f"--ServerApp.root_dir={PROJECT}", "--LabApp.default_url=/lab/tree/notebooks"]
        return hand_over(python, ["-m", "jupyterlab", *options, *arguments])
    return hand_over(python, [str(PROJECT / "tests" / "run_checks.py"), command, *arguments])


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        print("\nStopped. The same command picks up from here.", file=sys.stderr)
        sys.exit(130)
    except OSError as error:
        refuse(f"{error}. Check that {PROJECT} can be written and that its disk has room.")
