"""A second process that draws for the command line, on the core that would otherwise be idle."""

import os
import pickle
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def may_fork() -> bool:
    """Only our own command forks, since a user's process may hold locks."""
    is_command = getattr(sys.modules["__main__"], "__package__", None) == "nimble_lib"
    return is_command and sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1


class Forked:
    """One call of `work`, made in a child process that first runs `prepare`.

    If there can be no child, or it fails, `result` makes the call itself, so any error is raised here.
    A pool's worker would outlive a fit that is killed. This child ends when its pipes break.
    """

    def __init__(self, work: Callable[..., Any], prepare: Callable[[], object] = lambda: None) -> None:
        self._work = work
        self._arguments: tuple[Any, ...] = ()
        self._child = 0
        if may_fork():
            with suppress(OSError):
                self._fork(prepare)

    def start(self, *arguments: Any) -> None:
        self._arguments = arguments
        if self._child:
            with suppress(BrokenPipeError), self._requests:
                pickle.dump(arguments, self._requests, pickle.HIGHEST_PROTOCOL)

    def result(self) -> Any:
        if self._child:
            with self._answers:
                answer = self._answers.read()
            _, status = os.waitpid(self._child, 0)
            if status == 0:
                return pickle.loads(answer)
        return self._work(*self._arguments)

    def close(self) -> None:
        """Let a child that was never needed end."""
        if self._child:
            self._requests.close()
            self._answers.close()

    def _fork(self, prepare: Callable[[], object]) -> None:
        request_out, request_in = os.pipe()
        answer_out, answer_in = os.pipe()
        with open(request_out, "rb") as requests, open(answer_in, "wb") as answers:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)  # they are idle
                self._child = os.fork()
            if self._child == 0:
                try:
                    os.close(request_in)
                    os.close(answer_out)
                    for stream in (1, 2):  # or whoever reads the command's output would wait for this child
                        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
                    prepare()
                    pickle.dump(self._work(*pickle.load(requests)), answers)
                    answers.close()
                    os._exit(0)
                finally:
                    os._exit(1)
        self._requests = open(request_in, "wb")  # noqa: SIM115
        self._answers = open(answer_out, "rb")  # noqa: SIM115
