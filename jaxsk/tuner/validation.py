"""Checking gains as they will be used: exact, on other draws, for longer and in finer steps."""

import copy
import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.analysis import confidence
from jaxsk.analysis.checks import ACCEPTED, AIMED, AS_TUNED, FINER, LONGER, Check
from jaxsk.analysis.goals import Goal, Limit
from jaxsk.analysis.linear.margins import as_reported
from jaxsk.core.errors import InputError
from jaxsk.core.text import duration
from jaxsk.simulation.batches import Evaluation
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.batch import Batch
from jaxsk.tuner.problem import Merit, Problem, Sample, least_size
from jaxsk.tuner.space import Point

#: By how much halving the step may change the objective.
_STEP_TOLERANCE = 0.05
#: A horizon that grows by less would check nothing new.
_HARDLY_LONGER = 1.05
#: The merit's logarithm turns linear at this share of the first objective, so that may be zero.
_LINEAR_BELOW = 1e-4
#: The share of each bound that training leaves for the error of its noisy steps.
_TRAINING_ROOM = 2e-3
#: A training bound stays within these multiples of its limit, lest one odd ratio throw it far off.
_LOWEST_BOUND = 0.3
_HIGHEST_BOUND = 1.5


@dataclasses.dataclass(eq=False)
class Condition:
    """One scenario simulated one way, and the number that each limit stands for there."""

    case: int
    name: str
    batch: Batch
    bounds: list[float]


class Verdict(NamedTuple):
    """`of_limits` has each condition's checks by the number of their limit.

    `failures` has the draws that failed in it, the earliest failure first.
    """

    objective: float
    checks: list[Check]
    of_limits: dict[Condition, dict[int, Check]]
    evaluations: list[Evaluation]
    failures: dict[Condition, list[int]]
    interval: tuple[float, float] | None  # of the objective, if anything is random

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: how far the limits are from safely met, then the objective."""
        misses = np.clip([check.excess(ACCEPTED) for check in self.checks], 0.0, 1e9)
        return float(misses.sum()), self.objective


def longer(scenario: Scenario, factor: float) -> Scenario | None:
    """As much longer as its reference and burn times allow; None if that is hardly at all."""
    run = scenario.run
    length = min(factor * run.duration, scenario.reference.last_time, scenario.system.last_time)
    if length < _HARDLY_LONGER * run.duration or run.burn_times is not None:
        return None
    return scenario.lasting(length)


class Validator:
    def __init__(self, problem: Problem, horizon: float) -> None:
        self.problem = problem
        self.conditions: list[Condition] = []
        longer_ones = [longer(batch.scenario, horizon) for batch in problem.batches]
        self.cautions = _omissions(problem, horizon, longer_ones)
        for case, batch in enumerate(problem.batches):
            scenario = batch.scenario
            self._add(case, AS_TUNED, batch)
            if stretched := longer_ones[case]:
                self._add(
                    case,
                    LONGER,
                    problem.batch(stretched, stretched.run.duration / scenario.run.duration),
                )
            finer = scenario.with_run(refinement=2 * scenario.run.refinement)
            self._add(case, FINER, problem.batch(finer))

    def _add(self, case: int, name: str, batch: Batch) -> None:
        stretch = batch.scenario.run.duration / self.problem.scenarios[case].run.duration
        bounds = [
            limit.value * (stretch if limit.goal.kind == "total" else 1)
            for limit in self.problem.limits
        ]
        self.conditions.append(Condition(case, name, batch, bounds))

    @property
    def trained(self) -> list[Condition]:
        """The conditions of the problem's own batches, in their order."""
        by_batch = {condition.batch: condition for condition in self.conditions}
        return [by_batch[batch] for batch in self.problem.batches]

    def with_limit(self, index: int, value: float) -> "Validator":
        """The same compiled conditions, with another number for one absolute limit."""
        other = copy.copy(self)
        factor = (value or 1.0) / (self.problem.limits[index].value or 1.0)
        other.conditions = [
            dataclasses.replace(
                c, bounds=[*c.bounds[:index], c.bounds[index] * factor, *c.bounds[index + 1 :]]
            )
            for c in self.conditions
        ]
        return other

    def draws(self, scale: int = 1, with_objective: bool = False) -> int:
        """`scale` times those that are set or that the statistics need, within the budget."""
        settings = self.problem.settings
        goals = self.problem.goals[not with_objective :]
        needed = (confidence.draws_needed(goal) for goal in goals if goal.is_flown)
        wanted = scale * max([settings.validation_draws, *needed])
        return min(wanted, max(settings.validation_budget, settings.validation_draws))

    def compile(self) -> None:
        self.problem.compile([condition.batch for condition in self.conditions])

    def _relative_limits(self) -> list[tuple[int, Limit]]:
        return [(i, limit) for i, limit in enumerate(self.problem.limits) if limit.relative]

    def fix_relative_limits(self, start: Point, seed: int, count: int) -> None:
        """Turn each relative limit into a number, from the starting gains under each condition."""
        for condition in self.conditions if self._relative_limits() else ():
            batch = condition.batch
            simulated = batch.simulate(start, 0.0, batch.draws(seed, count))
            _, *columns = self.problem.columns(start, batch, simulated, True)
            for i, limit in self._relative_limits():
                condition.bounds[i] = limit.value * limit.goal.of(columns[i])
                if not 0 < condition.bounds[i] < math.inf:
                    problem = f"the starting gains give no {limit.goal.name} to take a share of"
                    raise InputError(f"{problem}; give a limit with a unit", "tune.limits")

    def adopt_relative_limits(self, checks: list[Check]) -> None:
        """Take the numbers that relative limits had in another tune of the same scenarios."""
        found = {(c.scenario, c.condition, c.metric): c.limit for c in checks}
        for condition in self.conditions:
            for i, limit in self._relative_limits():
                key = condition.case, condition.name, limit.goal.name
                condition.bounds[i] = found.get(key, math.inf)

    def __call__(
        self, x: Point, seed: int, count: int, skip: tuple[str, ...] = (), share: float = 1.0
    ) -> Verdict:
        """`share` is how much of the allowed risk of a false verdict this look may take."""
        checks = []
        of_limits = {}
        evaluations = []
        objectives = []
        failures = {}
        is_converging = not self.problem.settings.history  # a sum over a history counts its steps
        goal = self.problem.objective
        whole_risk = 1 - self.problem.settings.confidence
        for condition in (c for c in self.conditions if c.name not in skip):
            batch = condition.batch
            where = (condition.case, condition.name)
            simulated, evaluation = batch.evaluation(x, batch.draws(seed, count))
            first, *columns = self.problem.columns(x, batch, simulated, condition.name == AS_TUNED)
            objective = goal.of(first)
            risk = share * whole_risk if batch.is_random else None
            failed = Check(*where, "failed runs", "", evaluation.failed, 0.0, 0.0)
            checks.append(self._with_confidence(failed, evaluation.runs, risk))
            failures[condition] = simulated.failures
            if condition.name == AS_TUNED:
                evaluations.append(evaluation)
                interval = confidence.interval(goal, first, 0.05) if risk else None
                objectives.append((objective, interval))
            elif (
                condition.name == FINER and is_converging and 0 < abs(objectives[-1][0]) < math.inf
            ):
                figures = abs(objective / objectives[-1][0] - 1), 0.0, _STEP_TOLERANCE
                checks.append(Check(*where, "change of the objective", "", *figures))
            of_limits[condition] = self._check_limits(condition, columns, risk)
            checks += of_limits[condition].values()
        objective, interval = max(objectives, key=lambda pair: pair[0])
        return Verdict(objective, checks, of_limits, evaluations, failures, interval)

    def _check_limits(
        self, condition: Condition, columns: list[np.ndarray], risk: float | None
    ) -> dict[int, Check]:
        checks = {}
        where = (condition.case, condition.name)
        for i, (limit, column) in enumerate(zip(self.problem.limits, columns, strict=True)):
            if not applies(goal := limit.goal, condition.name):
                continue
            over = goal.over if goal.is_flown else "nominal"
            value = goal.of(column) if goal.is_flown else as_reported(goal.name, column[0])
            figures = float(value), goal.standard_error(column), condition.bounds[i]
            checks[i] = Check(*where, goal.name, over, *figures, limit.is_lower, scale=limit.scale)
            if goal.is_flown and risk and len(column):
                bound = confidence.worst_bound(goal, column, risk)
                checks[i] = self._with_confidence(checks[i], len(column), risk, bound)
        return checks

    def _with_confidence(
        self, check: Check, draws: int, risk: float | None, bound: float | None = None
    ) -> Check:
        if risk is None:
            return check
        is_extreme = check.over == "worst" or not (check.over or check.value)
        return dataclasses.replace(
            check,
            draws=draws,
            bound=bound,
            confidence=self.problem.settings.confidence,
            share_beyond=confidence.share_beyond(draws, risk) if is_extreme else None,
        )

    def first_merit(self, sample: Sample, penalty: float) -> Merit:
        bounds = np.array([condition.bounds for condition in self.trained])
        smallest = _LINEAR_BELOW * least_size(sample.figures[:, 0])
        return Merit(self.problem.limits, bounds, np.zeros_like(bounds), penalty, smallest)

    def calibrated(
        self, merit: Merit, verdict: Verdict, figures: Float[np.ndarray, "scenarios goals"]
    ) -> Merit:
        """With the bounds on the training figures at which validation would pass, with room."""
        bounds = merit.bounds.copy()
        trained = self.trained
        for (row, i), bound in np.ndenumerate(merit.bounds):
            figure = figures[row, i + 1]
            bounds[row, i] = training_bound(
                verdict, trained[row], trained, i, figure, bound, _TRAINING_ROOM
            )
        return merit._replace(bounds=bounds)


def _omissions(problem: Problem, horizon: float, longer_ones: list[Scenario | None]) -> list[str]:
    """The usual checks that are shortened or left out."""
    found = []
    for case, scenario in enumerate(problem.scenarios, 1):
        stretched = longer_ones[case - 1]
        which = f" of scenario {case}" * (case > 1)
        cause = (
            "its burn times end" if scenario.run.burn_times else "its reference or ephemeris ends"
        )
        if horizon < _HARDLY_LONGER:
            found.append("No longer run was checked, because of tune.validation_horizon.")
        elif stretched is None:
            found.append(f"No longer run{which} was checked, because {cause} with the run.")
        elif stretched.run.duration < (1 - 1e-9) * horizon * scenario.run.duration:
            length = duration(stretched.run.duration * scenario.units.time)
            found.append(f"The longer run{which} was cut to {length}, where {cause}.")
    if problem.settings.history:
        found.append(
            "The objective was not compared at a finer step, because it reads the history."
        )
    return list(dict.fromkeys(found))


def training_bound(
    verdict: Verdict,
    own: Condition,
    trained: list[Condition],
    limit: int,
    figure: float,
    bound: float,
    room: float,
) -> float:
    """The value of a training figure at which validation would pass; `bound` if that is unknown.

    Training uses the smoothed law and few draws, so its figures are off by a ratio that changes
    slowly with the gains. Measuring that ratio keeps a tune from overfitting. The bound also
    covers the scenario's conditions that are not trained on, and `room` the optimiser's error.
    """
    check = verdict.of_limits[own][limit]
    if check.over == "nominal" and check.is_lower:
        return (1 + room) * check.limit
    others = [c for c in verdict.of_limits if c.case == own.case and c not in trained]
    covered = [verdict.of_limits[c] for c in (own, *(others if own.name == AS_TUNED else ()))]
    load = 1 + max(checks[limit].excess(AIMED) for checks in covered if limit in checks)
    if check.is_lower or check.limit <= 0:  # then the figures are off by a difference instead
        shift = (load - 1 + room) * check.size * (-1 if check.is_lower else 1)
        return figure - shift if math.isfinite(figure - shift) else bound
    if not (0 < load < math.inf and 0 < figure < math.inf):
        return bound
    low = _LOWEST_BOUND * check.limit
    high = _HIGHEST_BOUND * check.limit
    return (1 - room) * float(np.clip(figure / load, low, high))


def applies(goal: Goal, condition: str) -> bool:
    """A margin has no conditions."""
    return condition == AS_TUNED or goal.is_flown
