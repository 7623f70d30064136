"""How far a tune's fuel is from the floor."""

import math
from typing import Any

from jaxsk.analysis.checks import AS_TUNED
from jaxsk.analysis.floor import DRAWS, ERROR_METRICS, fuel_floor, usable_limits
from jaxsk.analysis.goals import Limit
from jaxsk.simulation.result import plain
from jaxsk.tuner.outcome import Tuning


def floor_summary(tuning: Tuning) -> dict[str, Any] | None:
    """A tune's fuel beside the floor on its first validation draws, under the limits it had."""
    checks = [
        c
        for c in tuning.checks
        if (c.scenario, c.condition) == (0, AS_TUNED) and c.metric in ERROR_METRICS
    ]
    limits, after = usable_limits([Limit(c.metric, c.limit, c.over) for c in checks]), tuning.after
    if not limits or after.failed or after.scenario.kicks:  # a kick may help, so no bound holds
        return None
    runs = min(after.runs, DRAWS)
    floor = fuel_floor(after.scenario, limits, runs, after.seed).mean()
    tuned = after.metrics["delta_v_m_s"][:runs].mean()
    ratio = plain(tuned / floor) if floor > 1e-6 * tuned else None
    return (
        {"runs": runs, "floor_m_s": floor, "tuned_m_s": tuned, "ratio": ratio}
        if math.isfinite(floor)
        else None
    )
