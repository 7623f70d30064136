"""Episodes in an interpreter of their own, for a forked process, where JAX would hang."""

import functools
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from jaxsk.core.processes import is_forked
from jaxsk.gym.episodes import Episodes
from jaxsk.simulation.scenario import Scenario


def episodes_here(
    scenario: Scenario | str | Path, action_scale: float | None, hold: int
) -> "Episodes | _Remote":
    """`Episodes`, or what stands in for them after a fork."""
    arguments = scenario, action_scale, hold
    return _Remote(arguments) if is_forked() else Episodes(*arguments)


class _Remote:
    def __init__(self, arguments: tuple[object, ...]) -> None:
        command = [sys.executable, "-c", f"from {__name__} import serve; serve()"]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        self._server: Any = subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self._call("", *arguments)

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return functools.partial(self._call, method)

    def _call(self, method: str, *arguments: object) -> Any:
        cloudpickle.dump((method, arguments), self._server.stdin)
        self._server.stdin.flush()
        if isinstance(answer := pickle.load(self._server.stdout), Exception):
            raise answer
        return answer

    def close(self) -> None:
        self._server.stdin.close()
        self._server.wait()


def serve() -> None:
    """Answer the process that started this one, until it closes the pipe."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    episodes = None
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that a print is not taken for an answer
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        method, arguments = pickle.load(sys.stdin.buffer)
        try:
            if episodes is None:
                episodes = Episodes(*arguments)
                answer = None
            else:
                answer = getattr(episodes, method)(*arguments)
        except Exception as error:  # the caller raises it
            answer = error
        cloudpickle.dump(answer, answers)
        answers.flush()
