"""Several laws, each tuned for the same problem, and ranked on the same draws."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.goals import Limit, Metric
from jaxsk.analysis.statistics import mean_interval
from jaxsk.core.errors import InputError
from jaxsk.core.hooks import Progress, Store, Within, labelled, silent
from jaxsk.core.text import Printable, Table
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.rivals import ranking_tables
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.settings import derived_seeds
from jaxsk.tuner.space import Point
from jaxsk.tuner.tuner import Tuner


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Ranking(Printable):
    """The outcome of `tune_all`. Laws that meet the limits come first, the best of them first.

    Attributes:
        tunings: each law's tune, by name and in that order.
        values: each law's objective metric on the same new draws, in its worst scenario. A run
            that failed is NaN.
        seed: of those draws.
    """

    tunings: dict[str, Tuning]
    values: dict[str, Float[np.ndarray, " runs"]]
    seed: int
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def best(self) -> Tuning:
        return next(iter(self.tunings.values()))

    def summary(self) -> dict[str, Any]:
        goal, first = self.best.objective, self.values[next(iter(self.tunings))]

        def entry(name: str) -> dict[str, Any]:
            values = self.values[name]
            is_paired = goal.over == "mean" and values is not first and len(values) == len(first)
            return {
                "controller": name,
                "feasible": self.tunings[name].feasible,
                "objective": plain(goal.of(values[~np.isnan(values)])),
                "failed": int(np.isnan(values).sum()),
                "over_best_ci95": plain(mean_interval(values - first if is_paired else first[:0])),
            }

        return {
            "objective": {"metric": goal.name, "over": goal.over},
            "runs": len(first),
            "seed": self.seed,
            "laws": list(map(entry, self.tunings)),
            "notes": list(self.notes),
        }

    def tables(self) -> list[Table]:
        return ranking_tables(self.summary())


def tune_all(
    scenarios: Mapping[str, Scenario | Sequence[Scenario]],
    minimize: Metric = "delta_v_m_s",
    limits: Mapping[Any, float] | Sequence[Limit] | None = None,
    *,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    **settings: Any,
) -> Ranking:
    """Tune several laws, and rank them on draws that none was tuned or validated on.

    Args:
        scenarios: by name, usually one plant with different laws.
        minimize: as for `tune`.
        limits: as for `tune`. Relative ones refer to the first law's starting gains.
        over: as for `tune`.
        seed: as for `tune`.
        progress: as for `tune`.
        store: as for `tune`.
        **settings: as for `tune`.
    """
    problem = minimize, limits, over, seed
    tuners = {name: Tuner.of(each, *problem, **settings) for name, each in scenarios.items()}
    return ranked(tuners, progress, store)


def ranked(tuners: Mapping[str, Tuner], progress: Progress, store: Store | None) -> Ranking:
    if not tuners:
        raise InputError("give at least one", "scenarios")
    (first_name, first), *_ = tuners.items()
    if len({tuner.problem.objective for tuner in tuners.values()}) > 1:
        raise InputError(
            "laws with different objectives cannot be ranked; tune each alone", "tune.controllers"
        )
    seed = derived_seeds(first.seeds["seed"], "ranking")["ranking"]
    tunings: dict[str, Tuning] = {}
    values, notes = {}, []
    for position, (name, tuner) in enumerate(tuners.items()):
        meter, is_alike = labelled(progress, name), tuner.problem.limits == first.problem.limits
        tuner.compile(meter, tunings[first_name].checks if position and is_alike else None)
        if not is_alike:
            notes.append(f"{name} was tuned under other limits than {first_name}.")
        elif position and any(limit.relative for limit in first.problem.limits):
            notes.append(f"For every law, limits in % are of the starting gains of {first_name}.")
        search, best = tuner.search(tuner.validator, meter, Within(store, str(position)))
        x, tunings[name] = tuner.finish(search, best)
        values[name] = _objective_values(tuner, x, seed, first.validator.draws(1, True))

    def standing(name: str) -> tuple[bool, float, float]:
        lost = np.isnan(values[name])
        return (
            not tunings[name].feasible,
            lost.mean(),
            first.problem.objective.of(values[name][~lost]),
        )

    order = sorted(tunings, key=standing)
    notes += [f"{name}: {note}" for name in order[1:] for note in tunings[name].notes]
    return Ranking({name: tunings[name] for name in order}, values, seed, [*dict.fromkeys(notes)])


def _objective_values(tuner: Tuner, x: Point, seed: int, count: int) -> Float[np.ndarray, " runs"]:
    flown = (batch.fly(x, 0.0, batch.draws(seed, count)) for batch in tuner.problem.batches)
    each = [np.where(runs.results.ok, runs.values[:, 0], math.nan) for runs in flown]
    return max(each, key=tuner.problem.objective.of)
