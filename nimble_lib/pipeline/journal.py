"""Which files a job has written. Its kernel takes the notes, and the runner reads them."""

import functools
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

JOB_VARIABLE = "NIMBLE_JOB"  # in the environment of a kernel that runs a job: a Journal, as JSON


def identity(path: Path) -> tuple[int, ...]:
    """What changes whenever a file is written or replaced; empty if there is no such file."""
    if not path.is_file():
        return ()
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@dataclass(frozen=True)
class Journal:
    """How a job's kernel tells the runner which files it wrote.

    Jobs share their folders, so a new file does not show whose it is. The kernel notes each path that its
    Workspace hands out, or that Python opens for writing or moves into place, with its state just before.
    """

    job: str
    file: str  # where the notes go, a line each
    data: str  # the folder of the job's products
    figures: str  # and that of its figures
    inputs: list[str]  # the files that earlier jobs made for it

    def note(self, path: Any) -> None:
        path = os.path.abspath(os.fsdecode(path))
        if path.startswith((self.data + os.sep, self.figures + os.sep)) and path != self.file:
            with open(self.file, "a", encoding="utf-8") as file:
                file.write(json.dumps([path, identity(Path(path))]) + "\n")

    def audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "os.rename":
            self.note(arguments[1])
        elif event == "open":
            path, _, flags = arguments
            if flags & (os.O_WRONLY | os.O_RDWR) and not isinstance(path, int):
                self.note(path)

    def noted(self) -> dict[Path, tuple[int, ...]]:
        """Each path, and its state when it was first noted. A line that a kill cut short is left out."""
        if not os.path.exists(self.file):
            return {}
        lines = Path(self.file).read_text(encoding="utf-8").split("\n")[:-1]
        return {Path(path): tuple(state) for path, state in map(json.loads, reversed(lines))}

    def written(self) -> list[Path]:
        return sorted(path for path, before in self.noted().items() if identity(path) not in ((), before))


@functools.cache
def current_journal() -> Journal | None:
    """The journal of the job that this process runs, if it runs one. The first call starts it."""
    if JOB_VARIABLE not in os.environ:
        return None
    journal = Journal(**json.loads(os.environ[JOB_VARIABLE]))
    sys.addaudithook(journal.audit)
    return journal
