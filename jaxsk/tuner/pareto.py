"""The front between an objective and one limit, usually fuel and accuracy."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsk.analysis.checks import slack_limits
from jaxsk.analysis.goals import Goal, Limit, Metric, as_limits
from jaxsk.core.errors import InputError
from jaxsk.core.hooks import Progress, Store, Within, labelled, silent
from jaxsk.core.text import Printable, Table
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.rivals import front_tables
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.search import Candidate, Search, best_of
from jaxsk.tuner.tuner import Tuner


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Front(Printable):
    """For each law, a validated tune at each of `levels`."""

    metric: str
    levels: list[float]
    tunings: dict[str, list[Tuning]]

    def summary(self) -> dict[str, Any]:
        def point(level: float, tuning: Tuning) -> dict[str, Any]:
            reached = next(check for check in tuning.checks if check.metric == self.metric)
            figures = {
                "limit": level,
                "reached": plain(reached.value),
                "objective": plain(tuning.value),
            }
            binds = self.metric not in slack_limits(tuning.checks)
            notes = [*tuning.notes, *tuning.cautions]
            return figures | {"feasible": tuning.feasible, "binds": binds, "notes": notes}

        fronts = {
            name: list(map(point, self.levels, tunings)) for name, tunings in self.tunings.items()
        }
        objective = next(iter(self.tunings.values()))[0].objective.name
        return {"metric": self.metric, "objective": objective, "fronts": fronts}

    def tables(self) -> list[Table]:
        return front_tables(self.summary())


def pareto(
    scenarios: Scenario | Mapping[str, Scenario | Sequence[Scenario]],
    levels: Sequence[float],
    metric: str = "mean_error_km",
    minimize: Metric = "delta_v_m_s",
    limits: Mapping[Any, float] | Sequence[Limit] | None = None,
    *,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    **settings: Any,
) -> Front:
    """Tune each law at each level of `metric`, sharing what is found between the levels.

    Args:
        scenarios: one, or several by name, usually one plant with different laws.
        levels: the limits on `metric`, in its unit.
        metric: what is traded against the objective.
        minimize: as for `tune`.
        limits: others that hold at every point. One on `metric` lends its statistic.
        over: as for `tune`.
        seed: as for `tune`.
        progress: as for `tune`.
        store: as for `tune`.
        **settings: as for `tune`.
    """
    if len(levels) == 0:
        raise InputError("give at least one", "levels")
    if isinstance(scenarios, Scenario):
        scenarios = {type(scenarios.law).__name__: scenarios}
    goal, ordered, limits = Goal(metric), sorted(map(float, levels)), as_limits(limits)
    others = [limit for limit in limits if limit.goal.metric != goal.metric]
    statistic = next((limit.over for limit in limits if limit not in others), "mean")
    if any(limit.relative for limit in others):
        raise InputError("a relative limit would move from point to point; give a unit", "limits")

    limits = (Limit(metric, ordered[len(ordered) // 2], statistic), *others)
    tunings = {}
    for position, (name, scenario) in enumerate(scenarios.items()):
        tuner = Tuner.of(scenario, minimize, limits, over, seed, **settings)
        tunings[name] = _front(
            tuner, ordered, labelled(progress, name), Within(store, str(position))
        )
    return Front(goal.name, ordered, tunings)


def _front(tuner: Tuner, levels: list[float], progress: Progress, store: Store) -> list[Tuning]:
    """Up the levels, each search starts from all that were found; down again, from the next."""
    tuner.compile(progress)
    searches: list[Search] = []
    bests: list[Candidate] = []
    for point, level in enumerate(levels):
        hooks = labelled(progress, f"point {point + 1} of {len(levels)}"), Within(store, str(point))
        validator = tuner.validator.with_limit(0, level)
        search, best = tuner.search(validator, *hooks, [best.x for best in bests[::-1]])
        searches.append(search)
        bests.append(best)
    width = tuner.options.smoothing
    for point in reversed(range(len(levels) - 1)):
        search, looser = searches[point], bests[point + 1].x
        if not np.array_equal(looser, bests[point].x):
            bests[point] = search.descend("from-looser", looser, width, bests[point], is_rival=True)
    for point in range(1, len(levels)):  # what meets a limit meets a looser one
        bests[point] = best_of(bests[point], searches[point].candidate(bests[point - 1].x))
    return [tuning for _, tuning in map(tuner.finish, searches, bests)]
