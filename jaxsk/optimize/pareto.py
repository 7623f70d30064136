"""The front between an objective and one limit, usually fuel and accuracy."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxsk.core.errors import InputError
from jaxsk.core.hooks import Progress, Store, Within, silent
from jaxsk.core.text import Printable, Table, number
from jaxsk.optimize.goals import Goal, Limit, Metric, as_limits
from jaxsk.optimize.outcome import Tuning
from jaxsk.optimize.tune import tune, with_first_law
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario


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
            return figures | {"feasible": tuning.feasible}

        fronts = {
            name: list(map(point, self.levels, tunings)) for name, tunings in self.tunings.items()
        }
        objective = next(iter(self.tunings.values()))[0].objective.name
        return {"metric": self.metric, "objective": objective, "fronts": fronts}

    def tables(self) -> list[Table]:
        return [front_table(self.summary())]


def front_table(summary: Mapping[str, Any]) -> Table:
    rows = [
        [
            name,
            *(number(p[key]) for key in ("limit", "reached", "objective")),
            "met" if p["feasible"] else "MISSED",
        ]
        for name, points in summary["fronts"].items()
        for p in points
    ]
    return Table(
        "The front, on fresh draws",
        ["law", "limit", summary["metric"], summary["objective"], ""],
        rows,
    )


def pareto(
    scenarios: Scenario | Mapping[str, Scenario | Sequence[Scenario]],
    levels: Sequence[float],
    metric: str = "mean_error_km",
    minimize: Metric = "delta_v_m_s",
    limits: Mapping[Any, float] | Sequence[Limit] | None = None,
    *,
    progress: Progress = silent,
    store: Store | None = None,
    **settings: Any,
) -> Front:
    """Tune each law at each level of `metric`, tightest first, each tune starting from the last.

    Args:
        scenarios: one, or several by name, usually one plant with different laws.
        levels: the limits on `metric`, in its unit.
        metric: what is traded against the objective.
        minimize: as for `tune`.
        limits: others that hold at every point. One on `metric` lends its statistic.
        progress: as for `tune`.
        store: as for `tune`.
        **settings: as for `tune`, including `over` and `seed`.
    """
    if len(levels) == 0:
        raise InputError("give at least one", "levels")
    if isinstance(scenarios, Scenario):
        scenarios = {type(scenarios.law).__name__: scenarios}
    goal, ordered, limits = Goal(metric), sorted(map(float, levels)), as_limits(limits)
    others = [limit for limit in limits if limit.goal.metric != goal.metric]
    over = next((limit.over for limit in limits if limit not in others), "mean")
    if any(limit.relative for limit in others):
        raise InputError("a relative limit would move from point to point; give a unit", "limits")

    def one_front(name: str, flown: list[Scenario], store: Store) -> Iterator[Tuning]:
        for point, level in enumerate(ordered):
            label = f"{name}, point {point + 1} of {len(ordered)}"
            hooks: dict[str, Any] = {
                "progress": _labelled(progress, label),
                "store": Within(store, str(point)),
            }
            tuning = tune(
                flown, minimize, [Limit(metric, level, over), *others], **settings | hooks
            )
            flown = [each.replace(law=tuning.scenario.law) for each in flown]
            yield tuning

    tunings = {
        name: list(one_front(name, with_first_law(scenario), Within(store, str(position))))
        for position, (name, scenario) in enumerate(scenarios.items())
    }
    return Front(goal.name, ordered, tunings)


def _labelled(progress: Progress, label: str) -> Progress:
    return lambda stage, done, total, note="": progress(f"{label}: {stage}", done, total, note)
