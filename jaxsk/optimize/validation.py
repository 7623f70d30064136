"""Checking a point as it will be used: exact, on other draws, for longer and in finer steps."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxsk.analysis import checks, confidence
from jaxsk.analysis.checks import ACCEPTED, AS_TUNED, FAILED_RUNS, FINER, LONGER, Check
from jaxsk.analysis.linear.margins import as_reported
from jaxsk.core.errors import InputError
from jaxsk.core.text import duration
from jaxsk.optimize.batch import Draws, Runs
from jaxsk.optimize.default_margins import DefaultLimit
from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.problem import LEFT_ALONE_HORIZON, Condition, Problem
from jaxsk.simulation.evaluation import Evaluation

#: By how much halving the step may change the objective.
_STEP_TOLERANCE = 0.05


class CaseOutcome(NamedTuple):
    """The runs of one case as tuned. The objective has a 95 % `interval` if anything is random."""

    evaluation: Evaluation
    objective: float
    interval: tuple[float, float] | None


class Verdict(NamedTuple):
    """All the checks of one point. `limit_checks` has those of limits, by their places."""

    objective: float
    cases: list[CaseOutcome]
    checks: list[Check]
    limit_checks: dict[Condition, dict[int, Check]]
    failed: list[Condition]  # those under which a run failed

    @property
    def evaluations(self) -> list[Evaluation]:
        return [case.evaluation for case in self.cases]

    @property
    def interval(self) -> tuple[float, float] | None:
        """That of the objective in the worst case."""
        return max(self.cases, key=lambda case: case.objective).interval

    @property
    def miss(self) -> float:
        """How far the limits are from being safely met, for each case. A lost run counts as one."""
        shares = [1 / len(self.cases) if check.over else 1.0 for check in self.checks]
        return float(np.clip([check.excess(ACCEPTED) for check in self.checks], 0.0, 1e9) @ shares)


def validate(
    problem: Problem,
    x: Point,
    draws: Draws,
    share: float = 1.0,
    finer: bool = True,
    quick: bool = False,
) -> Verdict:
    """`share` is how much of the allowed risk of a false verdict this look may take.

    If `quick`, a margin is exact only where it is near its limit.
    """
    verdict = Verdict(math.nan, [], [], {}, [])
    goal = problem.objective
    for condition in (c for c in problem.conditions if finer or c.name != FINER):
        runs, evaluation = condition.batch.evaluate(condition.point(x), draws)
        objectives, *columns = _goal_values(problem, condition, x, runs, quick)
        objective = goal.of(objectives)
        risk = share * (1 - problem.settings.confidence) if condition.batch.is_random else None
        case = condition.case
        failures = Check(case, condition.name, FAILED_RUNS, "", evaluation.failed, 0.0, 0.0)
        verdict.checks.append(_with_confidence(problem, failures, evaluation.runs, risk))
        if evaluation.failed:
            verdict.failed.append(condition)
        if condition.name == AS_TUNED:
            interval = confidence.interval(goal, objectives, 0.05) if risk else None
            verdict.cases.append(CaseOutcome(evaluation, objective, interval))
        coarse = verdict.cases[-1].objective
        # A sum over a history counts its steps, so it does not converge.
        if condition.name == FINER and not problem.settings.history and 0 < abs(coarse) < math.inf:
            change = abs(objective / coarse - 1)
            what = "change of the objective"
            verdict.checks.append(Check(case, FINER, what, "", change, 0.0, _STEP_TOLERANCE))
        verdict.limit_checks[condition] = _check_limits(problem, condition, columns, risk)
        verdict.checks.extend(verdict.limit_checks[condition].values())
    combine = sum if problem.is_summed else max
    return verdict._replace(objective=combine(each.objective for each in verdict.cases))


def _goal_values(
    problem: Problem, condition: Condition, x: Point, runs: Runs, quick: bool = False
) -> list[np.ndarray]:
    """For each goal, its values in the runs that did not fail, or the one value of a margin."""
    designed = np.full((len(problem.goals), 1), np.nan)
    if condition.design:
        bounds = problem.on_design(condition) if quick else None
        designed[problem.designed, 0] = condition.design.exact(condition.point(x), bounds)
    values = runs.values[runs.results.ok]
    return [
        values[:, problem.metrics.index(goal.metric)] if goal.is_simulated else designed[i]
        for i, goal in enumerate(problem.goals)
    ]


def _check_limits(
    problem: Problem, condition: Condition, columns: list[np.ndarray], risk: float | None
) -> dict[int, Check]:
    by_place = {}
    for i, (limit, values) in enumerate(zip(problem.limits, columns, strict=True)):
        goal = limit.goal
        if not condition.is_checked(goal):
            continue
        is_default = isinstance(limit, DefaultLimit)
        value = goal.of(values) if goal.is_simulated else as_reported(goal.name, values[0])
        by_place[i] = Check(
            condition.case,
            condition.name,
            goal.name,
            over=goal.over if goal.is_simulated else "nominal",
            value=float(value),
            standard_error=goal.standard_error(values),
            limit=condition.bounds[i],
            is_lower=limit.is_lower,
            scale=limit.scale,
            usual=limit.value if condition.bounds[i] < limit.value and is_default else None,
        )
        if goal.is_simulated and risk and len(values):
            bound = confidence.worst_bound(goal, values, risk)
            by_place[i] = _with_confidence(problem, by_place[i], len(values), risk, bound)
    return by_place


def _with_confidence(
    problem: Problem, check: Check, draws: int, risk: float | None, bound: float | None = None
) -> Check:
    if risk is None:
        return check
    is_extreme = check.over == "worst" or (check.metric == FAILED_RUNS and not check.value)
    return dataclasses.replace(
        check,
        draws=draws,
        bound=bound,
        confidence=problem.settings.confidence,
        share_beyond=confidence.unseen_share_bound(draws, risk) if is_extreme else None,
    )


def measure_relative_limits(problem: Problem, draws: Draws) -> None:
    """Turn each relative limit into a number, from the starting point under each condition."""
    relative = [(i, limit) for i, limit in enumerate(problem.limits) if limit.relative]
    if not relative:
        return
    x = problem.space.start
    for condition in problem.conditions:
        _, *columns = _goal_values(problem, condition, x, condition.batch.simulate(x, 0.0, draws))
        for i, limit in relative:
            condition.bounds[i] = limit.value * limit.goal.of(columns[i])
            if condition.is_checked(limit.goal) and not 0 < condition.bounds[i] < math.inf:
                fault = f"the starting gains give no {limit.goal.name} to take a share of"
                raise InputError(f"{fault}; give a limit with a unit", "tune.limits")


def copy_relative_limits(problem: Problem, others: list[Check]) -> None:
    """Give relative limits the numbers that they had in another tune of the same scenarios."""
    numbers = {(check.scenario, check.condition, check.metric): check.limit for check in others}
    for condition in problem.conditions:
        for i, limit in enumerate(problem.limits):
            if limit.relative:
                key = condition.case, condition.name, limit.goal.name
                condition.bounds[i] = numbers.get(key, math.inf)


def left_alone_checks(problem: Problem) -> list[Check]:
    """A law that leaves a mode alone fails where its runs could not be made long enough."""
    checks = []
    for case, scenario in enumerate(problem.scenarios if problem.left_alone else ()):
        longest = max(c.batch.scenario.run.duration for c in problem.conditions if c.case == case)
        what = f"length of the check on {problem.left_alone}, in runs,"
        stretch = longest / scenario.run.duration
        checks.append(
            Check(case, LONGER, what, "", stretch, 0.0, LEFT_ALONE_HORIZON, is_lower=True)
        )
    return checks


def omitted_checks(problem: Problem) -> list[str]:
    """A sentence for each of the usual checks that is shortened or left out."""
    horizon = problem.horizon
    longer = {c.case: c.batch.scenario.run for c in problem.conditions if c.name == LONGER}
    sentences = []
    for case, scenario in enumerate(problem.scenarios):
        which = f" of scenario {case + 1}" if case else ""
        cause = "burn times end" if scenario.run.burn_times else "reference or ephemeris ends"
        if horizon < checks.HARDLY_LONGER:
            sentences.append("No longer run was checked, because of tune.validation_horizon.")
        elif case not in longer:
            sentences.append(f"No longer run{which} was checked, because its {cause} with the run.")
        elif longer[case].duration < (1 - 1e-9) * horizon * scenario.run.duration:
            length = duration(longer[case].duration * scenario.units.time)
            sentences.append(f"The longer run{which} was cut to {length}, where its {cause}.")
    if problem.settings.history:
        cause = "it reads the history"
        sentences.append(f"The objective was not compared at a finer step, because {cause}.")
    return list(dict.fromkeys(sentences))
