"""What all solvers share: how they rank points, and how the best is put before unseen draws."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.checks import NOT_SHOWN, VISITED, WHOLE_RANGE
from jaxsk.core.hooks import NoStore, PrefixedStore, Progress, Store, with_label
from jaxsk.optimize.batch import Draws, derived_seed
from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.result import SearchSummary, Tuning
from jaxsk.optimize.sampled import SampledProblem
from jaxsk.optimize.sensitivity import Sensitivities
from jaxsk.optimize.validation import Verdict, left_alone_checks, omitted_checks, validate
from jaxsk.simulation.evaluation import Evaluation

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


class Task(NamedTuple):
    """What a caller gives a solver beside the problem."""

    seed: int
    progress: Progress
    store: Store | None

    def part(self, prefix: object, label: str = "") -> "Task":
        """One part of a larger job, with its own place in the store."""
        progress = with_label(self.progress, label) if label else self.progress
        return Task(self.seed, progress, PrefixedStore(self.store, str(prefix)))


class Candidate(NamedTuple):
    """A point, with how far it misses the limits and its objective on the calibration draws."""

    miss: float
    objective: float
    x: Point

    @classmethod
    def of(cls, rank: Float[np.ndarray, "2"], x: Point) -> "Candidate":
        return cls(rank[0], rank[1], x)

    @property
    def rank(self) -> Float[np.ndarray, "2"]:
        return np.array([self.miss, self.objective])


def best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: (candidate.miss, candidate.objective))


def bisect(inside: Candidate, outside: Candidate, judge: Callable[[Point], Candidate]) -> Candidate:
    """The cheapest point inside the limits, on the line to a cheaper one that is outside them."""
    for _ in range(_BISECTIONS):
        saving = inside.objective - outside.objective
        if inside.miss or saving < _WORTHWHILE * abs(inside.objective):
            break
        middle = judge((inside.x + outside.x) / 2)
        if best_of(inside, middle) is middle:
            inside = middle
        else:
            outside = middle
    return inside


class AbstractSolver(abc.ABC):
    """A solver uses three sets of draws: to train on, to calibrate its bounds, and to validate."""

    sampled: SampledProblem

    def __init__(self, problem: Problem, task: Task) -> None:
        self.problem = problem
        self.progress = task.progress
        self.store = task.store or NoStore()
        self.seeds = {"seed": task.seed}
        self.seeds |= {name: derived_seed(task.seed, name) for name in ("training", "calibration")}
        self.look_seeds = {name: derived_seed(task.seed, name) for name in LOOKS}
        self.scale = 1  # how many times the usual number of draws it takes
        self.notes: list[str] = []
        self.summary = SearchSummary(problem.mode)
        self._verdicts: dict[tuple[bytes, int, bool], Verdict] = {}

    @abc.abstractmethod
    def resume(self, attempt: int, best: Candidate) -> Candidate:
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
            draws = self.calibration_draws
            self._verdicts[key] = validate(self.problem, x, draws, finer=finer, quick=True)
        return self._verdicts[key]

    def _resume_with_more_draws(self, attempt: int, best: Candidate, verdict: Verdict) -> Candidate:
        unmet = next(check for check in verdict.checks if not check.met)
        self.note(f"Validation did not show {unmet.label}, so tuning took more draws.")
        self.scale *= 2
        return self.resume(attempt, best)

    def validate(
        self,
        best: Candidate,
        look: Callable[[Problem, Point, Draws, float], Verdict] = validate,
        retry: Callable[[int, Candidate, Verdict], Candidate] | None = None,
    ) -> tuple[Candidate, Verdict]:
        """Take a `look` on unseen draws. If a failure may be chance, look closer or `retry`."""
        closer = 1
        for attempt, (name, share) in enumerate(LOOKS.items(), 1):
            self.progress("validating", attempt, None)
            count = self.problem.validation_draws(closer * self.scale, is_final=True)
            verdict = look(self.problem, best.x, Draws(self.look_seeds[name], range(count)), share)
            unmet = [check for check in verdict.checks if not check.met]
            is_by_chance = any(c.confidence or c.condition in (VISITED, WHOLE_RANGE) for c in unmet)
            if not is_by_chance or attempt == len(LOOKS):
                break
            if all(check.status == NOT_SHOWN for check in unmet):
                more = self.problem.validation_draws(_CLOSER * self.scale, is_final=True)
                if closer == 1 and more > count:
                    closer = _CLOSER
                    continue
                if any(check.bound == math.inf for check in unmet):  # no point would show it
                    break
            if best.miss >= _CLEAR_MISS:
                break
            closer = 1
            best = (retry or self._resume_with_more_draws)(attempt, best, verdict)
        verdict.checks.extend(left_alone_checks(self.problem))
        if self.problem.left_alone:
            longer = f"over {self.problem.horizon:g} times the run"
            self.note(
                f"The law leaves {self.problem.left_alone} alone, so it was checked {longer}."
            )
        if stress := self.sampled.sampling.stress:
            wider = ", with normal spreads a quarter wider" if stress.widening > 1 else ""
            self.note(
                "Cheaper gains lose a few runs, so the gains were also tuned to survive the draws "
                f"that failed first{wider}."
            )
        return best, verdict

    def result(
        self, verdict: Verdict, befores: list[Evaluation], trace: np.ndarray, slopes: Sensitivities
    ) -> Tuning:
        return Tuning(
            self.problem.objective,
            verdict.objective,
            verdict.interval,
            befores,
            verdict.evaluations,
            verdict.checks,
            trace,
            self.seeds | {"validation": verdict.evaluations[0].seed},
            self.problem.gradients,
            self.notes,
            omitted_checks(self.problem),
            self.summary,
            slopes,
            self.problem.left_alone,
        )
