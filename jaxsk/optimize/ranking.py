"""Several laws, each tuned for the same problem, and ranked on the same draws."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsk.analysis.goals import Limit, Limits, limits_or_default
from jaxsk.core.errors import InputError
from jaxsk.core.hooks import Progress, Store, silent
from jaxsk.optimize.batch import Draws, derived_seed
from jaxsk.optimize.default_margins import lifts_as_begun
from jaxsk.optimize.result import Ranking, Tuning
from jaxsk.optimize.settings import TuneSettings, takes_settings
from jaxsk.optimize.solvers.base import Task
from jaxsk.optimize.tuner import Tuner
from jaxsk.simulation.result import Metric
from jaxsk.simulation.scenario import Scenario


@takes_settings(TuneSettings)
def tune_all(
    scenarios: Mapping[str, Scenario | Sequence[Scenario]],
    minimize: Metric = "delta_v_m_s",
    limits: Limits | None = None,
    *,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    device: str = "auto",
    **settings: Any,
) -> Ranking:
    """Tune several laws for one problem, and rank them on draws that none has seen.

    Args:
        scenarios: by name, usually one plant with different laws.
        minimize, over, seed, progress, store, device: as for `tune`.
        limits: as for `tune`. Relative ones refer to the first law's starting gains.
        **settings

    Returns:
        A `Ranking`, with the laws that meet the limits first.

    Example:
        >>> laws = {name: jaxsk.load("hill-hold", name) for name in ("adrc", "pid")}
        >>> ranking = jaxsk.tune_all(laws, limits={"mean_error": "5 cm"})
        >>> ranking.best.feasible
        True
    """
    lifts = lifts_as_begun(Task(seed, progress, store).part(0).store)
    limits = *limits_or_default(minimize, limits), *lifts
    pose = functools.partial(Tuner, minimize=minimize, limits=limits, over=over, seed=seed)
    tuners = {name: pose(scenario, **settings) for name, scenario in scenarios.items()}
    return rank(tuners, progress, store)


def rank(tuners: Mapping[str, Tuner], progress: Progress, store: Store | None) -> Ranking:
    if not tuners:
        raise InputError("give at least one", "scenarios")
    first_name, first = next(iter(tuners.items()))
    goal = first.problem.objective
    if any(tuner.problem.objective != goal for tuner in tuners.values()):
        problem = "laws with different objectives cannot be ranked; tune each alone"
        raise InputError(problem, "tune.controllers")
    count = first.problem.validation_draws(is_final=True)
    draws = Draws(derived_seed(first.seed, "ranking"), range(count))
    tunings: dict[str, Tuning] = {}
    values = {}
    notes = []
    for position, (name, tuner) in enumerate(tuners.items()):
        task = Task(tuner.seed, progress, store).part(position, name)
        has_same_limits = _limits_as_given(tuner) == _limits_as_given(first)
        like = tunings[first_name].checks if position and has_same_limits else None
        if not has_same_limits:
            notes.append(f"{name} was tuned under other limits than {first_name}.")
        elif position and any(limit.relative for limit in first.problem.limits):
            notes.append(f"For every law, limits in % are of the starting gains of {first_name}.")
        posed, x, tunings[name] = tuner.tune(task, like, price=True)
        cases = [condition.batch.simulate(x, 0.0, draws) for condition in posed.as_tuned]
        objectives = [np.where(runs.results.ok, runs.values[:, 0], np.nan) for runs in cases]
        values[name] = max(objectives, key=goal.of)

    def standing(name: str) -> tuple[bool, float, float]:
        lost = np.isnan(values[name])
        return not tunings[name].feasible, lost.mean(), goal.of(values[name][~lost])

    order = sorted(tunings, key=standing)
    notes += [f"{name}: {note}" for name in order[1:] for note in tunings[name].notes]
    ranked = {name: tunings[name] for name in order}
    return Ranking(ranked, values, draws.seed, list(dict.fromkeys(notes)))


def _limits_as_given(tuner: Tuner) -> list[Limit]:
    return [dataclasses.replace(limit, scale=None) for limit in tuner.problem.limits]
