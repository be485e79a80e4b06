"""A lock on a folder, so that two saves to it take turns."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LOCK = ".saving.lock"  # it is in a folder for as long as a process has its turn there


@contextmanager
def taking_turns(folder: Path) -> Iterator[None]:
    """Wait until no other process or thread is in such a block for this folder. A kill ends its turn."""
    path = folder / LOCK
    if sys.platform == "win32":
        from filelock import FileLock

        with FileLock(path):
            yield
        return
    import fcntl  # not filelock, which here would leave its file in the user's folder

    while True:
        with open(path, "ab") as file:
            with suppress(OSError):  # some network file systems have no locks
                fcntl.flock(file, fcntl.LOCK_EX)
            if not _is_still_at(file.fileno(), path):  # the last holder removed it while we waited
                continue
            try:
                yield
            finally:
                path.unlink(missing_ok=True)
            return


def _is_still_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
