"""Statistics of many runs, with 95 % confidence intervals. A figure that does not exist is None."""

import dataclasses
import math
from typing import TypeAlias

import numpy as np
import scipy
from jaxtyping import Float

from jaxsk.analysis.goals import Goal
from jaxsk.core.errors import InputError
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.result import in_order, plain

Number: TypeAlias = float | None
Interval: TypeAlias = list[Number]
#: So many resamples place the ends of a bootstrap's interval to about 3 % of its width.
_RESAMPLES = 1000


@dataclasses.dataclass(frozen=True)
class Statistics:
    """One metric over `count` runs. In `never` of them it is infinite, as if they never settled."""

    mean: Number
    std: Number
    min: Number
    max: Number
    mean_ci95: Interval
    p50: Number
    p50_ci95: Interval
    p95: Number
    p95_ci95: Interval
    p99: Number
    p99_ci95: Interval
    count: int
    never: int


@dataclasses.dataclass(frozen=True)
class MeanDifference:
    mean: Number
    mean_ci95: Interval


@dataclasses.dataclass(frozen=True)
class PairedDifference:
    """One batch less another, over the `pairs` in which neither run failed."""

    pairs: int
    metrics: dict[str, MeanDifference]


def mean_interval(values: Float[np.ndarray, " runs"]) -> Interval:
    """Student's interval for the mean."""
    if len(values) < 2 or not np.all(np.isfinite(values)):
        return [None, None]
    quantiles = np.array(scipy.stats.t.interval(0.95, len(values) - 1))
    return plain(values.mean() + quantiles * scipy.stats.sem(values))


def percentile_interval(ordered: Float[np.ndarray, " runs"], percent: float) -> Interval:
    """From order statistics, for any distribution. An end that the sample cannot bound is None."""
    low, high = scipy.stats.binom.interval(0.95, len(ordered), percent / 100)
    return [plain(ordered[int(i)]) if 0 <= i < len(ordered) else None for i in (low - 1, high)]


def excess_interval(
    goal: Goal, values: Float[np.ndarray, " runs"], others: Float[np.ndarray, " runs"]
) -> Interval:
    """For a statistic of `values` less that of `others` on the same draws. The worst has none."""
    if goal.over == "mean":
        return mean_interval(values - others)
    if goal.over == "worst" or len(values) < 2 or not np.isfinite(values - others).all():
        return [None, None]
    options = {"n_resamples": _RESAMPLES, "method": "percentile", "rng": 0, "paired": True}
    found = scipy.stats.bootstrap((values, others), lambda x, y: goal.of(x) - goal.of(y), **options)
    return plain(np.array(found.confidence_interval))


def share_interval(hits: int, runs: int) -> Interval:
    """Clopper and Pearson's interval for a probability."""
    return plain(scipy.stats.binomtest(hits, runs).proportion_ci(method="exact"))


def describe(values: Float[np.ndarray, " runs"]) -> Statistics:
    """An infinite value makes None of every figure that it counts in."""
    ordered = np.sort(values)
    sample = ordered if len(values) else np.full(1, math.nan)
    with np.errstate(invalid="ignore"):
        p50, p95, p99 = plain(np.percentile(sample, [50, 95, 99]))
        return Statistics(
            mean=plain(values.mean() if len(values) else math.nan),
            std=plain(values.std(ddof=1) if len(values) > 1 else 0 * sample[0]),
            min=plain(sample[0]),
            max=plain(sample[-1]),
            mean_ci95=mean_interval(values),
            p50=p50,
            p50_ci95=percentile_interval(ordered, 50),
            p95=p95,
            p95_ci95=percentile_interval(ordered, 95),
            p99=p99,
            p99_ci95=percentile_interval(ordered, 99),
            count=len(values),
            never=int(np.isinf(values).sum()),
        )


def paired_difference(batch: Evaluation, other: Evaluation) -> PairedDifference:
    if batch.seed != other.seed or not np.array_equal(batch.indices, other.indices):
        raise InputError("a paired difference needs the same seed and number of runs")
    both = batch.results.ok & other.results.ok
    differences = {}
    for name, values in in_order(batch.metrics).items():
        if values.ndim == 1 and name in other.metrics:
            with np.errstate(invalid="ignore"):
                changes = values[both] - other.metrics[name][both]
                mean = plain(changes.mean()) if both.any() else None
            differences[name] = MeanDifference(mean, mean_interval(changes))
    return PairedDifference(int(both.sum()), differences)
