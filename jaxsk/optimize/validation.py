"""Checking gains as they will be used: the exact law, on other draws, for longer, in finer steps."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxsk.core.errors import InputError
from jaxsk.core.text import Table, number
from jaxsk.optimize.batch import Batch
from jaxsk.optimize.goals import TOTALS, Goal
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.space import Point
from jaxsk.simulation.evaluate import Evaluation
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario

AS_TUNED, LONGER, FINER = "fresh draws", "longer horizon", "finer step"
#: A limit is met if it holds by this many standard errors. Tuning aims for the second.
CONFIRMED, AIMED = 1.0, 3.5
_ROUNDING = 1e-9
_STEP_TOLERANCE = 0.05


@dataclasses.dataclass(frozen=True)
class Check:
    """One limit, under one condition, in one scenario."""

    scenario: int
    condition: str
    metric: str
    over: str
    value: float
    standard_error: float
    limit: float
    is_lower: bool = False

    def excess(self, errors: float = CONFIRMED) -> float:
        """Above zero if missed, relative to the limit."""
        gap = (
            self.limit - self.value
            if self.is_lower
            else self.value + errors * self.standard_error - self.limit
        )
        return math.inf if math.isnan(gap) else gap / (self.limit or 1.0) - _ROUNDING

    @property
    def met(self) -> bool:
        return self.excess() <= 0

    def summary(self) -> dict[str, Any]:
        figures = {
            name: plain(getattr(self, name)) for name in ("value", "standard_error", "limit")
        }
        return dataclasses.asdict(self) | figures | {"met": self.met}


def checks_table(checks: list[dict[str, Any]]) -> Table:
    several = any(check["scenario"] for check in checks)
    rows = [
        [
            f"{c['metric']} ({c['over']})" if c["over"] else c["metric"],
            c["condition"] + f", scenario {c['scenario'] + 1}" * several,
            number(c["value"], "never")
            + f" ± {c['standard_error']:.2g}" * bool(c["standard_error"]),
            f"{'≥' if c['is_lower'] else '≤'} {number(c['limit'])}",
            "met" if c["met"] else "MISSED",
        ]
        for c in checks
        if c["over"] or not c["met"]
    ]
    return Table(
        "Validation with the exact law", ["limit", "condition", "value", "bound", ""], rows
    )


class Verdict(NamedTuple):
    """`by_limit` holds, for each scenario and limit, its checks under the conditions."""

    objective: float
    checks: list[Check]
    by_limit: dict[tuple[int, int], list[Check]]
    evaluations: list[Evaluation]

    @property
    def feasible(self) -> bool:
        return all(check.met for check in self.checks)

    def rank(self, errors: float = CONFIRMED) -> tuple[float, float]:
        """Lower is better: how far the limits are missed, then the objective."""
        return sum(
            min(max(check.excess(errors), 0.0), 1e9) for check in self.checks
        ), self.objective


def longer(scenario: Scenario, factor: float) -> Scenario | None:
    """As much longer as the reference and the burn schedule allow; None if that is hardly at all."""
    run = scenario.run
    duration = min(factor * run.duration, scenario.reference.last_time, scenario.system.last_time)
    if duration < 1.05 * run.duration or run.burn_times is not None:
        return None
    step = run.step or (None if run.sample_time else scenario.timeline.interval)
    return scenario.with_run(duration=duration, step=step)


class Validator:
    def __init__(self, problem: Problem, horizon: float) -> None:
        self.problem = problem
        self.batches: list[tuple[int, str, Batch]] = []
        for case, batch in enumerate(problem.batches):
            scenario = batch.scenario
            variants = {
                LONGER: longer(scenario, horizon),
                FINER: scenario.with_run(refinement=2 * scenario.run.refinement),
            }
            self.batches.append((case, AS_TUNED, batch))
            self.batches += [
                (case, name, problem.batch(s)) for name, s in variants.items() if s is not None
            ]
        self.bounds = {
            (n, i): limit.value
            for n in range(len(self.batches))
            for i, limit in enumerate(problem.limits)
        }

    def fix_relative_limits(self, start: Point, seed: int, count: int) -> None:
        """Turn each relative limit into a number, from the starting gains under each condition."""
        problem = self.problem
        for n, (_, _, batch) in enumerate(
            self.batches if any(x.relative for x in problem.limits) else ()
        ):
            columns = problem.columns(
                start, batch.scenario, batch.fly(start, 0.0, batch.draws(seed, count))
            )
            for i, limit in enumerate(problem.limits):
                if limit.relative:
                    self.bounds[n, i] = limit.value * limit.goal.of(columns[i + 1])
                    if not 0 < self.bounds[n, i] < math.inf:
                        problem_text = (
                            f"the starting gains give no {limit.goal.name} to take a share of"
                        )
                        raise InputError(f"{problem_text}; give this limit with a unit", "limits")

    def adopt_relative_limits(self, checks: list[Check]) -> None:
        """Take the numbers that relative limits had in another tune of the same scenarios."""
        found = {(c.scenario, c.condition, c.metric, c.over): c.limit for c in checks}
        for n, (case, condition, _) in enumerate(self.batches):
            for i, limit in enumerate(self.problem.limits):
                if limit.relative:
                    over = limit.over if limit.goal.is_flown else "nominal"
                    self.bounds[n, i] = found.get(
                        (case, condition, limit.goal.name, over), math.inf
                    )

    def __call__(self, x: Point, seed: int, count: int, skip: tuple[str, ...] = ()) -> Verdict:
        problem, checks, evaluations, objectives = self.problem, [], [], []
        by_limit: dict[tuple[int, int], list[Check]] = {}
        for n, (case, condition, batch) in enumerate(self.batches):
            if condition in skip:
                continue
            flown, evaluation = batch.evaluation(x, batch.draws(seed, count))
            columns = problem.columns(x, batch.scenario, flown)
            checks.append(Check(case, condition, "failed runs", "", evaluation.failed, 0.0, 0.0))
            objective = problem.objective.of(columns[0])
            if condition == AS_TUNED:
                evaluations.append(evaluation)
                objectives.append(objective)
            elif condition == FINER and 0 < abs(objectives[-1]) < math.inf:
                change = abs(objective / objectives[-1] - 1)
                checks.append(
                    Check(
                        case, condition, "change of the objective", "", change, 0.0, _STEP_TOLERANCE
                    )
                )
            stretch = batch.scenario.run.duration / problem.scenarios[case].run.duration
            for i, limit in enumerate(problem.limits):
                goal, column = limit.goal, columns[i + 1]
                if _applies(goal, condition):
                    bound = self.bounds[n, i] * (
                        stretch if goal.metric in TOTALS and not limit.relative else 1
                    )
                    over = goal.over if goal.is_flown else "nominal"
                    figures = goal.of(column), goal.standard_error(column), bound
                    checks.append(Check(case, condition, goal.name, over, *figures, limit.is_lower))
                    by_limit.setdefault((case, i), []).append(checks[-1])
        return Verdict(max(objectives), checks, by_limit, evaluations)


def _applies(goal: Goal, condition: str) -> bool:
    """A margin has no conditions, and how a user's own metric grows with time is unknown."""
    return condition == AS_TUNED or (
        goal.is_flown and not (condition == LONGER and callable(goal.metric))
    )


def calibrated_bounds(
    verdict: Verdict, figures: np.ndarray, old: np.ndarray, cases: list[int], aim: float = AIMED
) -> np.ndarray:
    """The bounds on the training figures at which validation would just pass, with room to spare.

    Training uses the smoothed law and few draws, so its figures are off by a ratio that changes
    slowly with the gains. Measuring that ratio is what keeps a tune from overfitting.
    """
    bounds = old.copy()
    for row, case in enumerate(cases):
        for i in range(old.shape[1]):
            checks, trained = verdict.by_limit[case, i], figures[row, i + 1]
            load, limit = 1 + max(check.excess(aim) for check in checks), checks[0].limit
            if checks[0].is_lower:
                bounds[row, i] = limit * 1.002
            elif 0 < load < math.inf and 0 < trained < math.inf:
                bounds[row, i] = np.clip(trained / load, 0.3 * limit, 1.5 * limit) * 0.998
    return bounds
