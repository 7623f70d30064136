"""Tuning: the gains that minimise one metric within limits on others, validated on fresh draws."""

from collections.abc import Sequence
from typing import Any

from jaxsk.analysis.goals import Limits, limits_or_default
from jaxsk.core.hooks import Progress, Store, silent
from jaxsk.optimize.default_margins import lifts_as_begun
from jaxsk.optimize.result import Tuning
from jaxsk.optimize.settings import TuneSettings, takes_settings
from jaxsk.optimize.solvers.base import Task
from jaxsk.optimize.tuner import Tuner
from jaxsk.simulation.result import Metric
from jaxsk.simulation.scenario import Scenario


@takes_settings(TuneSettings)
def tune(
    scenario: Scenario | Sequence[Scenario],
    minimize: Metric = "delta_v_m_s",
    limits: Limits | None = None,
    *,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    device: str = "auto",
    **settings: Any,
) -> Tuning:
    """Find the gains that minimise one metric within limits on others, and validate them.

    It screens a Sobol sample of gains, runs sequential quadratic programming (SciPy's SLSQP) from
    the best, and validates the exact law on new draws, over a longer horizon and at half the step.
    The law's own gains are one start among several. The settings are the keys of `[tune]`.

    Args:
        scenario: one, or several that all use the first one's law. The limits then hold in each,
            and the worst objective is minimised.
        minimize: a metric's name, or a differentiable function from a `Result` to a number.
        limits: `Limit` objects, or their values by metric, as `{"mean_error": "5 km"}`. That on
            a peak holds in 99 runs of 100, and the others on the mean. By default, fuel is
            minimised within the mean error of the starting gains. The loop also keeps 6 dB and 30°
            of margin, or 3 dB and 20° with burns, unless a limit such as `{"gain_margin": "none"}`
            says otherwise.
        over: the objective's statistic over the runs: `mean`, `worst`, or such as `p95` or
            `cvar95`.
        seed: from which the training, calibration and validation seeds derive.
        progress: called as `progress(stage, done, total, note)`.
        store: a `Checkpoint`, with which the same call resumes after an interruption.
        device: `cpu`, `gpu`, or `auto` to send each batch where it would finish sooner.
        **settings

    Returns:
        A `Tuning`. Its `scenario` has the tuned gains, and `feasible` says whether every limit is
        met.

    Example:
        >>> tuning = jaxsk.tune(jaxsk.load("hill-hold"), limits={"mean_error": "5 cm"})
        >>> tuning.feasible, bool(tuning.value < tuning.before.metrics["delta_v_m_s"].mean())
        (True, True)
    """
    limits = *limits_or_default(minimize, limits), *lifts_as_begun(store)
    tuner = Tuner(scenario, minimize, limits, over, seed, **settings)
    return tuner.tune(Task(seed, progress, store), price=True).tuning
