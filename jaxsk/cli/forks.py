"""Work for a second process, since Python traces and draws on one core at a time.

Nothing depends on such a process: whatever it has not done, the command does itself.
"""

import contextlib
import multiprocessing
import os
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Generic, TypeVar

import jax

from jaxsk.cli.console import at_the_end

Answer = TypeVar("Answer")


def can_fork() -> bool:
    """A fork shares all imports. It is safe only until there are threads, which JAX soon starts."""
    if sys.platform != "linux":
        return False
    with contextlib.suppress(OSError):
        return len(os.sched_getaffinity(0)) > 1 and len(os.listdir("/proc/self/task")) == 1
    return False


def in_a_fork(work: Callable[[], object]) -> None:
    """Silently, and for no longer than the command lasts."""

    def quietly() -> None:
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        jax.config.update("jax_platforms", "cpu")  # or it would claim a GPU's memory
        work()

    process = multiprocessing.get_context("fork").Process(target=quietly, daemon=True)
    with contextlib.suppress(OSError):  # there may be no memory or no process to spare
        process.start()
        at_the_end.callback(process.terminate)


class Errand(Generic[Answer]):
    """One call of a function in a fork, which prepares while it waits for the arguments."""

    def __init__(self, prepare: Callable[[], Callable[..., Answer]]) -> None:
        self._line, theirs = multiprocessing.Pipe()
        in_a_fork(lambda: self._serve(prepare, theirs))
        theirs.close()

    def _serve(self, prepare: Callable[[], Callable[..., Answer]], line: Connection) -> None:
        self._line.close()  # or this process would not notice the command's end
        line.send(prepare()(*line.recv()))

    def begin(self, *arguments: object) -> None:
        with contextlib.suppress(OSError):
            self._line.send(arguments)

    def result(self) -> Answer | None:
        """None if the call failed. It waits, so `begin` must come first."""
        with contextlib.suppress(OSError, EOFError):
            return self._line.recv()
        return None
