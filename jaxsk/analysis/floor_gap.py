"""How far a tune's fuel is from the floor."""

import dataclasses
import math

from jaxsk.analysis.checks import AS_TUNED, Check
from jaxsk.analysis.floor import DRAWS, ERROR_METRICS, fuel_floor, usable_limits
from jaxsk.analysis.goals import Limit
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.randomness import draws_noise
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario

#: The share of the escape distance up to which the linearised motion is taken to hold.
_LINEAR = 0.01
#: A floor under this share of the tuned fuel is as good as zero, and a ratio to it says nothing.
_NEGLIGIBLE = 1e-6


@dataclasses.dataclass(frozen=True)
class FloorGap:
    """Mean fuel on the same `runs`. If the floor is only an estimate, `doubt` says why."""

    runs: int
    floor_m_s: float
    tuned_m_s: float
    ratio: float | None
    is_bound: bool
    doubt: str | None


def floor_gap(after: Evaluation, checks: list[Check]) -> FloorGap | None:
    """A tune's fuel beside the floor, both on its first validation draws.

    A limit that the law exceeds on these few draws is loosened to match, or the two would not be
    doing the same job.
    """
    runs = min(after.runs, DRAWS)
    as_tuned = [c for c in checks if c.scenario == 0 and c.condition == AS_TUNED]
    checks = [c for c in as_tuned if c.metric in ERROR_METRICS]
    limits = usable_limits([Limit(c.metric, c.limit, c.over) for c in checks])
    if not limits or after.failed:
        return None
    metrics = {name: values[:runs] for name, values in after.metrics.items()}
    limits = [
        dataclasses.replace(limit, value=max(limit.value, limit.goal.of(metrics[limit.goal.name])))
        for limit in limits
    ]
    floor = fuel_floor(after.scenario, limits, runs, after.seed).mean()
    if not math.isfinite(floor):
        return None
    tuned = metrics["delta_v_m_s"].mean()
    doubt = _doubt(after.scenario, metrics["max_error_km"].max(), floor > tuned)
    ratio = plain(tuned / floor) if floor > _NEGLIGIBLE * tuned else None
    return FloorGap(runs, float(floor), float(tuned), ratio, doubt is None, doubt)


def _doubt(scenario: Scenario, error_km: float, is_beaten: bool) -> str | None:
    """Why the floor is only an estimate, or None if it is a bound."""
    model = scenario.model
    if scenario.kicks or any(draws_noise(force, model) for force in scenario.disturbances):
        return "it leaves out kicks and random disturbances, which may help or hinder"
    if error_km > _LINEAR * model.system.escape_distance * scenario.units.km:
        return "the errors are too large for its linear model"
    return "its grid of impulses is too coarse for this motion" if is_beaten else None
