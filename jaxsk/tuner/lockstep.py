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

from jaxsk.tuner.batch import Batch
from jaxsk.tuner.problem import Problem, RunPlan
from jaxsk.tuner.space import Points


class _Abandoned(Exception):
    pass


def simulate_ahead(problem: Problem, descents: Sequence[Callable[[], object]]) -> None:
    """Have the problem remember every point that these will ask for when they run in turn."""
    asked: queue.SimpleQueue[Any] = queue.SimpleQueue()
    waiting: list[queue.SimpleQueue[bool]] = []
    wanted: dict[tuple[Batch, RunPlan], list[Points]] = defaultdict(list)
    gradients = problem.gradients

    def ask(points: Points, batch: Batch, flights: RunPlan) -> None:
        waiting.append(answer := queue.SimpleQueue[bool]())
        asked.put(((batch, flights), points))
        if not answer.get():
            raise _Abandoned

    def until_it_waits() -> None:
        if request := asked.get():
            wanted[request[0]].append(request[1])

    problem.ask_for = ask
    # Each descent filters warnings, and they do not end in the order in which they began.
    with warnings.catch_warnings(), ThreadPoolExecutor(len(descents)) as pool:
        try:
            for descent in descents:  # whatever one raises, it raises again in its turn
                pool.submit(descent).add_done_callback(lambda _: asked.put(None))
                until_it_waits()
            while waiting:
                for how in [*wanted]:
                    problem.simulate(np.vstack(wanted.pop(how)), *how)
                for _ in range(len(waiting)):
                    waiting.pop(0).put(True)
                    until_it_waits()
        finally:
            problem.ask_for = None
            problem.gradients = gradients
            for answer in waiting:
                answer.put(False)
