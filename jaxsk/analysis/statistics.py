"""Summaries of many runs, with 95 % confidence intervals."""

import bisect
import math

import numpy as np
from jaxtyping import Float

from jaxsk.core.text import Summary
from jaxsk.simulation.result import plain

_PERCENTILES = (50, 95, 99)


def mean_interval(values: Float[np.ndarray, " runs"]) -> list[float]:
    """Student's interval for the mean."""
    from scipy.special import stdtrit

    if len(values) < 2 or not np.all(np.isfinite(values)):
        return [math.nan, math.nan]
    half = stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values))
    return [values.mean() - half, values.mean() + half]


def percentile_interval(ordered: Float[np.ndarray, " runs"], percent: float) -> list[float]:
    """Distribution-free, from order statistics. An end that the sample cannot bound is NaN."""
    from scipy.special import bdtr

    count = len(ordered)

    def below(rank: int) -> float:
        return bdtr(rank, count, percent / 100)

    every = range(count + 1)
    ranks = bisect.bisect(every, 0.025, key=below) - 1, bisect.bisect_left(every, 0.975, key=below)
    return [ordered[rank] if 0 <= rank < count else math.nan for rank in ranks]


def share_interval(hits: int, runs: int) -> list[float]:
    """Clopper and Pearson's interval for a probability."""
    from scipy.special import betaincinv

    low = betaincinv(hits, runs - hits + 1, 0.025) if hits else 0.0
    return [low, betaincinv(hits + 1, runs - hits, 0.975) if hits < runs else 1.0]


def describe(values: Float[np.ndarray, " runs"]) -> Summary:
    """Infinite values, such as a run that never settles, count in every figure and make it None."""
    ordered = np.sort(values)
    count = len(values)
    figures: dict[str, float | list[float]] = dict.fromkeys(["mean", "std", "min", "max"], math.nan)
    with np.errstate(invalid="ignore"):
        if count:
            spread = values.std(ddof=1) if count > 1 else 0 * values[0]
            figures = {"mean": values.mean(), "std": spread, "min": ordered[0], "max": ordered[-1]}
        figures["mean_ci95"] = mean_interval(values)
        for percent in _PERCENTILES:
            figures[f"p{percent}"] = np.percentile(ordered, percent) if count else math.nan
            figures[f"p{percent}_ci95"] = percentile_interval(ordered, percent)
    counts = {"count": count, "never": int(np.isinf(values).sum())}
    return {name: plain(figure) for name, figure in figures.items()} | counts
