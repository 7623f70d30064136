"""What a sample can show about a statistic of all runs. A `risk` is the chance of being wrong."""

import math

import numpy as np

from jaxsk.analysis.goals import Goal, Values

#: The draws that a mean needs, and those that a percentile or a tail mean needs in its tail.
_FOR_MEAN = 64
_BEYOND_PERCENTILE = 20
_IN_TAIL = 50


def draws_needed(goal: Goal) -> int:
    if goal.over in ("mean", "worst"):
        return _FOR_MEAN
    beyond = _IN_TAIL if goal.over.startswith("cvar") else _BEYOND_PERCENTILE
    return max(math.ceil(beyond / (1 - goal.level) - 1e-6), _FOR_MEAN)


def worst_bound(goal: Goal, values: Values, risk: float) -> float:
    """Infinite if the sample is too small to give one. That of `worst` is the worst seen."""
    return goal.sign * _bound(goal.upright, goal.sign * values, risk, 1)


def interval(goal: Goal, values: Values, risk: float) -> tuple[float, float]:
    if goal.over == "worst":
        return goal.of(values), math.inf
    return _bound(goal, values, risk / 2, -1), _bound(goal, values, risk / 2, 1)


def share_beyond(draws: int, risk: float) -> float:
    """The most runs, as a share, that may do what none of these draws did."""
    return 1 - risk ** (1 / draws)


def _bound(goal: Goal, values: Values, risk: float, side: int) -> float:
    from scipy.special import bdtr

    count = len(values)
    value = goal.of(values)
    if goal.over == "worst" or not math.isfinite(value):
        return value
    if goal.over.startswith("p"):  # an order statistic, whatever the distribution
        below = bdtr(np.arange(count + 1), count, goal.level)
        rank = below.searchsorted(1 - risk) if side > 0 else below.searchsorted(risk, "right") - 1
        return float(np.sort(values)[rank]) if 0 <= rank < count else side * math.inf
    if count < draws_needed(goal) / 2:
        return side * math.inf
    values = values if goal.over == "mean" else goal.excesses(values)
    return value + side * _reach(side * values, risk)


def _reach(values: Values, risk: float) -> float:
    """Student's, and more for a long upper tail by the first term of Edgeworth's series.

    That term is doubled, because a sample that misses the tail understates its skew too.
    """
    from scipy.special import stdtrit

    count = len(values)
    spread = values.std(ddof=1)
    if not spread:
        return 0.0
    skew = max(np.mean(((values - values.mean()) / spread) ** 3), 0.0)
    t = stdtrit(count - 1, 1 - risk)
    return float(spread / math.sqrt(count) * (t + skew * (2 * t * t + 1) / (3 * math.sqrt(count))))
