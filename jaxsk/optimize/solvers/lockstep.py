"""Several descents side by side, so that a GPU simulates the trial points of all at once.

SciPy's optimisers call their objective, so each descent needs a thread. Only one thread runs at a
time, and in a fixed order, so nothing depends on how threads are scheduled.
"""

import queue
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from jaxsk.optimize.batch import Batch
from jaxsk.optimize.parameters.blocks import Points
from jaxsk.optimize.problem import Problem, Sampling


class _Abandoned(Exception):
    pass


def simulate_ahead(problem: Problem, descents: Sequence[Callable[[], object]]) -> None:
    """Have the problem remember every point that these will ask for when they run in turn."""
    asked: queue.SimpleQueue[Any] = queue.SimpleQueue()
    waiting: list[queue.SimpleQueue[bool]] = []
    wanted: dict[tuple[Batch, Sampling], list[Points]] = defaultdict(list)
    gradients = problem.gradients

    def ask(points: Points, batch: Batch, sampling: Sampling) -> None:
        answer = queue.SimpleQueue[bool]()
        waiting.append(answer)
        asked.put(((batch, sampling), points))
        if not answer.get():
            raise _Abandoned

    def wait_for_descent() -> None:
        """Wait until the running descent asks for points, or ends."""
        if message := asked.get():
            key, points = message
            wanted[key].append(points)

    problem.request = ask
    # Each descent filters warnings, and they do not end in the order in which they began.
    with warnings.catch_warnings(), ThreadPoolExecutor(len(descents)) as pool:
        try:
            for descent in descents:  # whatever one raises, it raises again in its turn
                pool.submit(descent).add_done_callback(lambda _: asked.put(None))
                wait_for_descent()
            while waiting:
                for (batch, sampling), points in wanted.items():
                    problem.simulate(np.vstack(points), batch, sampling)
                wanted.clear()
                for _ in range(len(waiting)):
                    waiting.pop(0).put(True)
                    wait_for_descent()
        finally:
            problem.request = None
            problem.gradients = gradients
            for answer in waiting:
                answer.put(False)
