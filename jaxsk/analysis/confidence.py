"""Confidence bounds on a statistic of all runs. A `risk` is the chance that a bound is wrong."""

import math

import numpy as np
import scipy

from jaxsk.analysis.goals import Goal, Values

#: The draws that a mean needs, and the draws that a percentile or a tail mean needs in its tail.
_FOR_MEAN = 64
_BEYOND_PERCENTILE = 20
_IN_TAIL = 50


def draws_needed(goal: Goal) -> int:
    if goal.over in ("mean", "worst"):
        return _FOR_MEAN
    beyond = _IN_TAIL if goal.over.startswith("cvar") else _BEYOND_PERCENTILE
    return max(math.ceil(beyond / (1 - goal.level) - 1e-6), _FOR_MEAN)


def worst_bound(goal: Goal, values: Values, risk: float) -> float:
    """The bound on the bad side; infinite from too few draws. For `worst`, the worst seen."""
    return goal.sign * _bound(goal.with_high_bad, goal.sign * values, risk, 1)


def interval(goal: Goal, values: Values, risk: float) -> tuple[float, float]:
    if goal.over == "worst":
        return goal.of(values), math.inf
    return _bound(goal, values, risk / 2, -1), _bound(goal, values, risk / 2, 1)


def unseen_share_bound(draws: int, risk: float) -> float:
    """An upper bound on the probability of an outcome that none of these draws had."""
    return 1 - risk ** (1 / draws)


def _bound(goal: Goal, values: Values, risk: float, side: int) -> float:
    """The upper bound on the goal's statistic if `side` is 1, or the lower one if it is -1."""
    count = len(values)
    value = goal.of(values)
    if goal.over == "worst" or not math.isfinite(value):
        return value
    if goal.over.startswith("p"):  # an order statistic, whatever the distribution
        below = scipy.stats.binom.cdf(np.arange(count + 1), count, goal.level)
        rank = below.searchsorted(1 - risk) if side > 0 else below.searchsorted(risk, "right") - 1
        return float(np.sort(values)[rank]) if 0 <= rank < count else side * math.inf
    if count < draws_needed(goal) / 2:
        return side * math.inf
    values = values if goal.over == "mean" else goal.excesses(values)
    return value + side * _mean_margin(side * values, risk)


def _mean_margin(values: Values, risk: float) -> float:
    """The distance from the mean to its upper bound by Student's t, widened for a long tail.

    The widening is the first term of Edgeworth's series. It is doubled, because a sample that
    misses the tail understates its skew too.
    """
    count = len(values)
    spread = values.std(ddof=1)
    if not spread:
        return 0.0
    skew = max(np.mean(((values - values.mean()) / spread) ** 3), 0.0)
    t = scipy.stats.t.ppf(1 - risk, count - 1)
    return float(spread / math.sqrt(count) * (t + skew * (2 * t * t + 1) / (3 * math.sqrt(count))))
