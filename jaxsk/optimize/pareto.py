"""The front between an objective and one limit, usually fuel and accuracy."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsk.analysis.goals import Goal, Limit, Limits, absolute_value, as_limits, limits_or_default
from jaxsk.core.errors import InputError
from jaxsk.core.hooks import Progress, Store, silent
from jaxsk.core.metric_table import MARGINS
from jaxsk.core.physical import Physical
from jaxsk.optimize.default_margins import LIFTS, lifts_as_begun
from jaxsk.optimize.result import Front, Tuning
from jaxsk.optimize.settings import TuneSettings, takes_settings
from jaxsk.optimize.solvers.base import Candidate, Task, best_of
from jaxsk.optimize.solvers.search import Search
from jaxsk.optimize.tuner import Tuner
from jaxsk.simulation.result import Metric
from jaxsk.simulation.scenario import Scenario


@takes_settings(TuneSettings)
def pareto(
    scenarios: Scenario | Mapping[str, Scenario | Sequence[Scenario]],
    levels: Sequence[Physical],
    metric: str = "mean_error_km",
    minimize: Metric = "delta_v_m_s",
    limits: Limits | None = None,
    *,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    device: str = "auto",
    **settings: Any,
) -> Front:
    """Find the trade-off between the objective and one metric, usually fuel and accuracy.

    This is the epsilon-constraint method: one tune for each level. Each also starts from the gains
    of its neighbours.

    Args:
        scenarios: one, or several by name, usually one plant with different laws.
        levels: the limits on `metric`, with units or in the unit that ends its name.
        metric: what is traded against the objective. If it is a margin, such as `gain_margin`, the
            default margins are lifted.
        minimize, over, seed, progress, store, device: as for `tune`.
        limits: others that hold at every point. One on `metric` sets the statistic of the levels.
        **settings

    Returns:
        A `Front`, with a validated `Tuning` for each law and level.

    Example:
        >>> front = jaxsk.pareto(jaxsk.load("hill-hold"), ["5 cm", "20 cm"])
        >>> tight, loose = front.tunings["LinearADRC"]
        >>> tight.value > loose.value
        True
    """
    if len(levels) == 0:
        raise InputError("give at least one", "levels")
    if isinstance(scenarios, Scenario):
        scenarios = {type(scenarios.law).__name__: scenarios}
    goal = Goal(metric)
    values = sorted(absolute_value(metric, level) for level in levels)
    others = [limit for limit in as_limits(limits) if limit.goal.metric != goal.metric]
    statistic: Any = next((limit.over for limit in as_limits(limits) if limit not in others), None)
    if goal.metric in MARGINS:  # the defaults would hide the front's cheap end
        others = [*limits_or_default(minimize, others or None), *LIFTS]
    elif any(limit.relative for limit in others):
        raise InputError("a relative limit would move from point to point; give a unit", "limits")

    task = Task(seed, progress, store)
    traded = Limit(metric, values[len(values) // 2], statistic)
    limits = traded, *others, *lifts_as_begun(task.part(0).part(0).store)
    order = slice(None, None, -1 if traded.is_lower else 1)  # the tightest first
    tunings = {}
    for position, (name, scenario) in enumerate(scenarios.items()):
        tuner = Tuner(scenario, minimize, limits, over, seed, **settings)
        tunings[name] = _front(tuner, values[order], task.part(position, name))[order]
    return Front(goal.name, values, tunings)


def _front(tuner: Tuner, levels: list[float], task: Task) -> list[Tuning]:
    """From the tightest level, each search starts from all found so far; back, from the next."""
    tuner.compile(task.progress)
    tuner, task = tuner.with_best_settings(task)
    searches: list[Search] = []
    bests: list[Candidate] = []
    for point, level in enumerate(levels):
        problem = tuner.problem.with_limits([level, *(x.value for x in tuner.problem.limits[1:])])
        part = task.part(point, f"point {point + 1} of {len(levels)}")
        search, best = tuner.search(problem, part, [best.x for best in reversed(bests)])
        searches.append(search)
        bests.append(best)
    for point in reversed(range(len(levels) - 1)):
        looser = bests[point + 1].x
        if not np.array_equal(looser, bests[point].x):
            search = searches[point]
            bests[point] = search.refine("from-looser", looser, bests[point], is_rival=True)
    for point in range(1, len(levels)):  # what meets a limit meets a looser one
        bests[point] = best_of(bests[point], searches[point].judge(bests[point - 1].x))
    return [tuning for _, tuning in map(tuner.finish, searches, bests)]
