"""How solvers hold to limits: the bounds that they aim for, and the augmented Lagrangian."""

import math

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.checks import AIMED, AS_TUNED
from jaxsk.optimize.problem import Condition
from jaxsk.optimize.validation import Verdict

#: Keeps the multiplier of a limit that cannot be met from growing without end.
_MOST_MULTIPLIER = 1e3
#: A training bound stays within these multiples of its limit, lest one odd ratio throw it far off.
_BOUND_RANGE = np.array([0.3, 1.5])
#: A margin's estimate is off by at most the first share of its limit, and that error changes by up
#: to the second as the gains settle.
_MOST_MARGIN_ERROR = 0.1
_MARGIN_ROOM = 2e-3
#: Beyond this multiple of its limit, an estimate levels off.
_NEAR_MARGIN = 1.25


def augmented_lagrangian(
    values: Float[np.ndarray, " rows"], multipliers: Float[np.ndarray, " limits"], penalty: float
) -> tuple[float, Float[np.ndarray, " rows"]]:
    """The merit of a sampled problem's values, and its derivative with respect to them."""
    pressures = np.maximum(multipliers + penalty * values[1:], 0.0)
    merit = values[0] + np.sum(pressures**2 - multipliers**2) / (2 * penalty)
    return float(merit), np.r_[1.0, pressures]


def updated_multipliers(
    values: Float[np.ndarray, " rows"], multipliers: Float[np.ndarray, " limits"], step: float
) -> Float[np.ndarray, " limits"]:
    return np.clip(multipliers + step * values[1:], 0.0, _MOST_MULTIPLIER)


def worst_excess(verdict: Verdict, own: Condition, trained: list[Condition], limit: int) -> float:
    """A limit's excess under a condition, with room for sampling error.

    The run as tuned also answers for those conditions of its case that are not `trained` on.
    """
    covered = [own]
    if own.name == AS_TUNED:
        covered += [c for c in verdict.limit_checks if c.case == own.case and c not in trained]
    checks = [verdict.limit_checks[condition].get(limit) for condition in covered]
    return max(check.excess(AIMED) for check in checks if check)


def training_bound(
    verdict: Verdict,
    own: Condition,
    trained: list[Condition],
    limit: int,
    figure: float,
    room: float,
) -> float | None:
    """The value of a training figure at which validation would pass, if that can be told.

    Training uses the smoothed law and few draws, so its figures are off by a ratio that changes
    slowly with the gains. Measuring that ratio prevents overfitting. `room` is the share of the
    bound that is left for the solver's own error.
    """
    check = verdict.limit_checks[own][limit]
    if check.over == "nominal" and check.is_lower:
        is_near = 0 < check.value < _NEAR_MARGIN * check.limit and math.isfinite(figure)
        error = figure - check.value if is_near else 0.0
        most = _MOST_MARGIN_ERROR * check.limit
        return (1 + max(room, _MARGIN_ROOM)) * check.limit + float(np.clip(error, -most, most))
    load = 1 + worst_excess(verdict, own, trained, limit)
    if check.is_lower or check.limit <= 0:  # then the figures are off by a difference instead
        shift = (load - 1 + room) * check.size * (-1 if check.is_lower else 1)
        return figure - shift if math.isfinite(figure - shift) else None
    if not (0 < load < math.inf and 0 < figure < math.inf):
        return None
    return (1 - room) * float(np.clip(figure / load, *(_BOUND_RANGE * check.limit)))
