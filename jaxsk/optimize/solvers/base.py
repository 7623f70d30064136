"""What all solvers share: how they rank points, and how the best is put before unseen draws."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsk.analysis.checks import NOT_SHOWN, VISITED, WHOLE_RANGE
from jaxsk.core.hooks import Progress, Store
from jaxsk.optimize.batch import Draws
from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.settings import derived_seed
from jaxsk.optimize.validation import Verdict, validate

#: Each look at new draws, and its share of the risk. They add up to one, so retries are paid for.
LOOKS = {
    "validation": 0.5,
    "second validation": 0.25,
    "third validation": 0.125,
    "fourth validation": 0.125,
}
#: A point that is within its limits, but not shown to be, gets this many times the draws.
_CLOSER = 4
#: Each bisection costs a batch, so there are few, and none for less than this share of the cost.
_BISECTIONS = 4
_WORTHWHILE = 0.01
#: A point that misses by this much on the calibration draws is not merely overfitted.
_CLEAR_MISS = 0.01


class Candidate(NamedTuple):
    """A point, with how far it misses the limits and its objective on the calibration draws."""

    miss: float
    objective: float
    x: Point


def best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: (candidate.miss, candidate.objective))


def bisect(inside: Candidate, outside: Candidate, judge: Callable[[Point], Candidate]) -> Candidate:
    """The cheapest point inside the limits, on the line to a cheaper one that is outside them."""
    for _ in range(_BISECTIONS):
        if inside.miss or outside.objective > inside.objective - _WORTHWHILE * abs(
            inside.objective
        ):
            break
        middle = judge((inside.x + outside.x) / 2)
        if best_of(inside, middle) is middle:
            inside = middle
        else:
            outside = middle
    return inside


class AbstractSolver(abc.ABC):
    """A solver uses three sets of draws: to train on, to calibrate its bounds, and to validate."""

    def __init__(self, problem: Problem, seed: int, progress: Progress, store: Store) -> None:
        self.problem = problem
        self.progress = progress
        self.store = store
        self.seeds = {name: derived_seed(seed, name) for name in ("training", "calibration")}
        self.scale = 1  # how many times the usual number of draws it takes
        self.notes: list[str] = []
        self._verdicts: dict[tuple[bytes, int, bool], Verdict] = {}

    @abc.abstractmethod
    def retry(self, attempt: int, best: Candidate) -> Candidate:
        """Go on from a point that failed validation."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    @property
    def calibration_draws(self) -> Draws:
        return Draws(self.seeds["calibration"], range(self.problem.validation_draws(self.scale)))

    def calibration(self, x: Point, finer: bool = False) -> Verdict:
        """The exact law on the calibration draws."""
        key = x.tobytes(), self.scale, finer
        if key not in self._verdicts:
            self._verdicts[key] = validate(self.problem, x, self.calibration_draws, finer=finer)
        return self._verdicts[key]

    def retry_with_more_draws(self, attempt: int, best: Candidate, verdict: Verdict) -> Candidate:
        unmet = next(check for check in verdict.checks if not check.met)
        self.note(f"Validation did not show {unmet.label}, so tuning took more draws.")
        self.scale *= 2
        return self.retry(attempt, best)


def validate_with_retries(
    solver: AbstractSolver,
    best: Candidate,
    seeds: dict[str, int],
    look: Callable[[Point, Draws, float], Verdict],
    retry: Callable[[int, Candidate, Verdict], Candidate],
) -> tuple[Candidate, Verdict]:
    """Validate on unseen draws. If chance may explain a failure, look closer or `retry`.

    `seeds` has one for each of the `LOOKS`, and `next_observation` takes a point, draws and a share of the risk.
    """
    closer = 1
    for attempt, (name, share) in enumerate(LOOKS.items(), 1):
        solver.progress("validating", attempt, None)
        count = solver.problem.validation_draws(closer * solver.scale, is_final=True)
        verdict = look(best.x, Draws(seeds[name], range(count)), share)
        unmet = [check for check in verdict.checks if not check.met]
        is_by_chance = any(c.confidence or c.condition in (VISITED, WHOLE_RANGE) for c in unmet)
        if not is_by_chance or attempt == len(LOOKS):
            break
        if all(check.status == NOT_SHOWN for check in unmet):
            if (
                closer == 1
                and solver.problem.validation_draws(_CLOSER * solver.scale, True) > count
            ):
                closer = _CLOSER
                continue
            if any(check.bound == math.inf for check in unmet):  # no point would show it
                break
        if best.miss >= _CLEAR_MISS:
            break
        closer = 1
        best = retry(attempt, best, verdict)
    return best, verdict
