"""The front between an objective and one limit, usually fuel and accuracy."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxsk.analysis.checks import slack_limits
from jaxsk.analysis.goals import Goal, Limit, Limits, Metric, absolute_value, as_limits
from jaxsk.compiler.placement import takes_device
from jaxsk.core.errors import InputError, suggests_keywords
from jaxsk.core.hooks import Progress, Store, Within, labelled, silent
from jaxsk.core.pandas_tables import data_frame
from jaxsk.core.physical import Physical
from jaxsk.core.text import Printable, Summary, Table
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.rivals import front_tables
from jaxsk.tuner.candidates import Candidate, best_of
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.search import Search
from jaxsk.tuner.settings import TuneSettings, settings_among
from jaxsk.tuner.tuner import Tuner

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Front(Printable):
    """What `pareto` returns: for each law, a validated tune at each level.

    Attributes:
        metric: what is traded against the objective.
        levels: the limits on it, in rising order and in the unit that ends its name.
        tunings: by law, a `Tuning` for each level.

    Example:
        >>> front = jaxsk.pareto(jaxsk.load("hill-hold"), ["5 cm"])
        >>> front.to_pandas()["feasible"].tolist()
        [True]
    """

    metric: str
    levels: list[float]
    tunings: dict[str, list[Tuning]]

    def summary(self) -> Summary:
        """Plain data, with the points of each law in `fronts`."""

        def point(level: float, tuning: Tuning) -> Summary:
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

    def to_pandas(self) -> "DataFrame":
        """A row for each law and limit: the value `reached`, the `objective`, and the verdict."""
        fronts = self.summary()["fronts"].items()
        rows = [{"controller": name} | point for name, points in fronts for point in points]
        return data_frame(rows, "controller", "limit")


@suggests_keywords
@takes_device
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
    free: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[Physical]] | None = None,
    share_axes: bool | None = None,
    search: str = "global",
    optimizer: str = "sqp",
    mode: str = "auto",
    iterations: int = 25,
    starts: int = 1,
    draws: int = 64,
    validation_draws: int = 256,
    validation_horizon: float = 2.0,
    smoothing: float = 0.05,
    reference_within: Physical | None = None,
    reference_order: int = 12,
    history: bool = False,
    confidence: float = 0.95,
    validation_budget: int = 100_000,
) -> Front:
    """Find the trade-off between the objective and one metric, usually fuel and accuracy.

    This is the epsilon-constraint method: one tune for each level. Each also starts from the gains
    of its neighbours.

    Args:
        scenarios: one, or several by name, usually one plant with different laws.
        levels: the limits on `metric`, with units or in the unit that ends its name.
        metric: what is traded against the objective.
        minimize, over, seed, progress, store, device: as for `tune`.
        limits: others that hold at every point. One on `metric` sets the statistic of the levels.
        free, bounds, share_axes, search, optimizer, mode, iterations, starts: as for `tune`.
        draws, validation_draws, validation_horizon, validation_budget: as for `tune`.
        smoothing, confidence, reference_within, reference_order, history: as for `tune`.

    Returns:
        A `Front`, with a validated `Tuning` for each law and level.

    Example:
        >>> front = jaxsk.pareto(jaxsk.load("hill-hold"), ["5 cm", "20 cm"])
        >>> tight, loose = front.tunings["LinearADRC"]
        >>> tight.value > loose.value
        True
    """
    settings = settings_among(locals(), TuneSettings)
    if len(levels) == 0:
        raise InputError("give at least one", "levels")
    if isinstance(scenarios, Scenario):
        scenarios = {type(scenarios.law).__name__: scenarios}
    goal = Goal(metric)
    limits = as_limits(limits)
    ordered = sorted(absolute_value(metric, level) for level in levels)
    others = [limit for limit in limits if limit.goal.metric != goal.metric]
    statistic = next((limit.over for limit in limits if limit not in others), None)
    if any(limit.relative for limit in others):
        raise InputError("a relative limit would move from point to point; give a unit", "limits")

    limits = (Limit(metric, ordered[len(ordered) // 2], statistic), *others)  # type: ignore[arg-type]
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
        search = searches[point]
        looser = bests[point + 1].x
        if not np.array_equal(looser, bests[point].x):
            bests[point] = search.descend("from-looser", looser, width, bests[point], is_rival=True)
    for point in range(1, len(levels)):  # what meets a limit meets a looser one
        bests[point] = best_of(bests[point], searches[point].candidate(bests[point - 1].x))
    return [tuning for _, tuning in map(tuner.finish, searches, bests)]
