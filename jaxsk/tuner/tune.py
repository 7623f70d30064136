"""Tuning: the gains that minimise one metric within limits on others, validated on fresh draws."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxsk.analysis.goals import Limit, Metric
from jaxsk.core.hooks import NoStore, Progress, Store, silent
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.tuner import Tuner


def tune(
    scenario: Scenario | Sequence[Scenario],
    minimize: Metric = "delta_v_m_s",
    limits: Mapping[Any, float] | Sequence[Limit] | None = None,
    *,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    **settings: Any,
) -> Tuning:
    """Minimise a metric over the law's gains, within limits.

    The search is global: the law's gains are one start among those that it proposes itself.

    Args:
        scenario: one, or several that are all flown with the first one's law. The limits then hold
            in each, and the worst objective is minimised.
        minimize: a metric's name, or a differentiable function from a `Result` to a number.
        limits: `Limit`s, or bounds on means by metric, as `{"mean_error_km": 5}`.
        over: the objective's statistic: `mean`, `worst`, or as `p95` or `cvar95`.
        seed: from which the training, calibration and validation seeds derive.
        progress: is told of each iteration.
        store: keeps finished stages, so that the same call resumes after an interruption.
        **settings: the other keys of `[tune]`, such as `free` and `bounds`, in model units.
    """
    tuner = Tuner.of(scenario, minimize, limits, over, seed, **settings)
    tuner.compile(progress)
    return tuner.finish(*tuner.search(tuner.validator, progress, store or NoStore()))[1]
