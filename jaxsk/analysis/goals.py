"""What to minimise and what to limit: a metric, and a statistic of it over the draws."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxsk.core import metric_table
from jaxsk.core.errors import InputError, located, short_repr, unknown
from jaxsk.core.metric_table import AXIS_METRICS, DEFAULT_MARGINS, MARGINS, METRICS, REFERENCE_SHIFT
from jaxsk.core.physical import Physical, as_written, has_units
from jaxsk.core.quantities import NO_MODEL, SI, Scales, is_percentage, model_unit, to_model
from jaxsk.simulation.result import Metric, metric_name

Values: TypeAlias = Float[np.ndarray, " runs"]

#: The metrics and margins that a file may minimise or limit.
GOAL_METRICS = {n: x for n, x in (METRICS | AXIS_METRICS | MARGINS).items() if not x.per_axis}
#: A limit on a peak is meant for each run, so by default it is on this statistic.
_PEAK_STATISTIC = "p99"
_FUELS = ("delta_v_m_s", "scored_delta_v_m_s", "propellant_kg")


def full_name(metric: Metric) -> Metric:
    """`mean_error_km` for `mean_error`."""
    if callable(metric) or metric in (*GOAL_METRICS, REFERENCE_SHIFT):
        return metric
    short = {info.short_name: name for name, info in GOAL_METRICS.items()}
    if metric not in short:
        raise unknown("metric", metric, short)
    return short[metric]


def limit_value(metric: Metric, value: object, scales: Scales = NO_MODEL) -> float:
    """Convert a quantity to the unit in which the metric is reported."""
    name = full_name(metric)
    if name not in GOAL_METRICS:
        raise InputError("has no known unit; give its limit as a plain number")
    unit = GOAL_METRICS[str(name)].unit
    return to_model(value, unit, scales) * model_unit(unit, scales.units)


def absolute_value(metric: Metric, value: Any) -> float:
    """Convert a limit given in Python, where a plain number is in the metric's own unit."""
    with located(Goal(metric).name):
        return limit_value(metric, as_written(value)) if has_units(value) else float(value)


@dataclasses.dataclass(frozen=True)
class Goal:
    """A metric `over` the draws: `mean`, `worst`, a percentile (`p95`) or a tail (`cvar95`).

    If `low_is_bad`, the last three count from the top: 95 % of the runs lie above its `p95`.
    """

    metric: Metric
    over: str = "mean"
    low_is_bad: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "metric", full_name(self.metric))
        if not re.fullmatch(r"mean|worst|(p|cvar)[1-9]\d?(\.\d+)?", str(self.over)):
            remedy = "give mean, worst, or as p95 or cvar95"
            raise InputError(f"is {short_repr(self.over)}; {remedy}", "over")

    @property
    def name(self) -> str:
        return metric_name(self.metric)

    @property
    def kind(self) -> str:
        """The metric's `MetricInfo.kind`. A user's function is `other`, whatever its name."""
        return "other" if callable(self.metric) else metric_table.metric_info(self.metric).kind

    @property
    def sign(self) -> float:
        """The factor that makes higher values worse."""
        return -1.0 if self.low_is_bad else 1.0

    @property
    def with_high_bad(self) -> "Goal":
        """The same statistic with high values bad, to apply to the values times `sign`."""
        return Goal(self.metric, self.over)

    @property
    def is_simulated(self) -> bool:
        """Whether it takes a simulation. A margin, for one, follows from the gains alone."""
        return self.metric not in (*MARGINS, REFERENCE_SHIFT)

    @property
    def level(self) -> float:
        """The level of a percentile or a tail mean: 0.95 for `p95`."""
        return float(self.over.lstrip("pcvar")) / 100

    def weights(self, values: Values) -> Values:
        """The statistic is `weights @ values`; a percentile is blurred over neighbouring ranks."""
        count = len(values)
        ranks = (np.argsort(np.argsort(self.sign * values)) + 0.5) / count
        if self.over == "mean":
            weights = np.ones(count)
        elif self.over == "worst":
            weights = (ranks == ranks.max()).astype(float)
        elif self.over.startswith("cvar"):
            weights = np.clip((ranks - self.level) * count + 0.5, 0, 1)
        else:
            width = max(math.sqrt(self.level * (1 - self.level) / count), 1 / count)
            weights = np.maximum(1 - np.abs(ranks - self.level) / width, 0)
        return weights / weights.sum()

    def of(self, values: Values) -> float:
        """The statistic itself. It is infinite if a value that it depends on is."""
        if self.low_is_bad:
            return -self.with_high_bad.of(-values)
        if len(values) == 0 or np.isnan(values).any():
            return math.inf
        with np.errstate(invalid="ignore"):
            if self.over.startswith("p"):
                quantile = np.quantile(values, self.level)
                return float(np.nan_to_num(quantile, nan=math.inf, posinf=math.inf))
            weights = self.weights(values)
            return float(weights[weights > 0] @ values[weights > 0])

    def standard_error(self, values: Values) -> float:
        if self.low_is_bad:
            return self.with_high_bad.standard_error(-values)
        if len(values) < 2 or not math.isfinite(self.of(values)):
            return 0.0
        if self.over == "mean":
            return float(values.std(ddof=1) / math.sqrt(len(values)))
        if self.over == "worst":  # a bootstrap cannot see past the sample, so use its tail's length
            return float(values.max() - np.quantile(values, 0.95)) / 3
        if self.over.startswith("cvar"):
            return Goal(self.metric).standard_error(self.excesses(values))
        # The percentile's rank is binomial, so this is a quarter of its range over two sigmas.
        spread = 2 * math.sqrt(self.level * (1 - self.level) / len(values))
        levels = np.clip([self.level - spread, self.level + spread], 0, 1)
        low, high = np.quantile(values[np.isfinite(values)], levels)
        return float((high - low) / 2 * spread / np.ptp(levels))

    def excesses(self, values: Values) -> Values:
        """Rockafellar and Uryasev's transformed values, whose mean is the tail mean."""
        edge = np.quantile(values, self.level)
        return edge + np.maximum(values - edge, 0) / (1 - self.level)


@dataclasses.dataclass(frozen=True)
class Limit:
    """A bound on a statistic of a metric.

    It is an upper bound, except on the gain, phase, delay and disk margins. A limit on a function
    of your own may be a `lower` one, and may be zero or negative.

    Args:
        metric: its name, with or without the unit that ends it, or a function of a `Result`.
        value: with a unit, or as a number in the unit that ends the metric's full name. A
            percentage makes the limit relative. `"none"` lifts the default limit on `gain_margin`,
            `phase_margin` or `floquet_multiplier`.
        over: the statistic over the runs: `mean`, `worst`, or such as `p95` or `cvar95`. By
            default it is `p99` for a peak, such as the largest error, and otherwise `mean`.
        relative: whether `value` is a multiple of what the starting gains give.
        lower: whether your function must be at least the value. `p95` then means in 95 % of runs.
        scale: the size against which a miss of a limit of zero counts; by default that of your
            function at the starting gains.

    Example:
        >>> jaxsk.Limit("max_error", "150 km", over="p95").value
        150.0
    """

    metric: Metric
    value: float
    over: str = None  # type: ignore[assignment]
    relative: bool = False
    lower: bool = False
    scale: float | None = None

    def __post_init__(self) -> None:
        if self.over is None:
            is_peak = Goal(self.metric).kind == "peak"
            object.__setattr__(self, "over", _PEAK_STATISTIC if is_peak else "mean")
        is_none = self.value is None or (isinstance(self.value, str) and self.value == "none")
        if is_none and self.goal.metric in DEFAULT_MARGINS:
            object.__setattr__(self, "value", None)
            return
        if has_units(self.value):
            written = as_written(self.value)
            is_share = is_percentage(written)
            value = to_model(written, "", SI) if is_share else absolute_value(self.metric, written)
            object.__setattr__(self, "value", value)
            object.__setattr__(self, "relative", self.relative or is_share)
        name = self.goal.name
        is_function = callable(self.metric)
        if self.lower and not (is_function or self.goal.metric in metric_table.CLASSICAL_MARGINS):
            raise InputError("takes an upper limit; for a lower one, write it as a function", name)
        if not math.isfinite(self.value):
            raise InputError("must be a finite number", name)
        if self.value <= 0 and (self.relative or not is_function):
            raise InputError("must be above zero; to forbid something, give a small value", name)

    @property
    def goal(self) -> Goal:
        """The metric by its full name, with its statistic."""
        return Goal(self.metric, self.over, self.lower and callable(self.metric))

    @property
    def is_lifted(self) -> bool:
        """Whether it only lifts a default."""
        return self.value is None

    @property
    def is_lower(self) -> bool:
        """Whether the metric must be at least the value, as a margin must."""
        return self.lower or self.goal.metric in metric_table.CLASSICAL_MARGINS

    @property
    def is_signed(self) -> bool:
        """Whether a miss counts as a difference, since a ratio would make no sense."""
        return self.goal.low_is_bad or self.value <= 0

    def excess(self, value: float, bound: float) -> tuple[float, float]:
        """How far `value` violates `bound`, with its derivative: a ratio, or far off a log."""
        if self.is_signed:
            size = abs(bound if self.relative else self.value) or self.scale or 1
            slope = self.goal.sign / size
            return (value - bound) * slope, slope
        if self.is_lower:
            return max(1 - value / bound, -10.0), -1 / bound * (value < 11 * bound)
        if value < 0:
            return value / bound - 2 * math.log(2), 1 / bound
        return 2 * math.log((value + bound) / (2 * bound)), 2 / (value + bound)


#: `Limit`s, or their values by metric.
Limits: TypeAlias = Mapping[Any, Physical] | Sequence[Limit]


def as_limits(limits: Limits | None) -> tuple[Limit, ...]:
    if isinstance(limits, Mapping):
        pairs = (pair for entry in limits.items() for pair in by_axis(*entry).items())
        return tuple(Limit(metric, value) for metric, value in pairs)
    return tuple(limits or ())


def by_axis(metric: Metric, value: Any) -> dict[Any, Any]:
    """A limit on `max_error_axes` as one for each axis whose value is not "none"."""
    if metric not in ("max_error_axes", "max_error_axes_km"):
        return {metric: value}
    values = as_written(value) if has_units(value) else value
    values = values if isinstance(values, list | tuple) else [values] * 3
    if len(values) != 3:
        raise InputError('give three, as ["50 m", "2 km", "none"]', str(metric))
    return {
        name: x for name, x in zip(AXIS_METRICS, values, strict=True) if x not in ("none", None)
    }


def limits_or_default(minimize: Metric, limits: Limits | None) -> tuple[Limit, ...]:
    """With no limit, least fuel means no control, so default to the starting gains' mean error."""
    given = as_limits(limits)
    is_silent = all(limit.is_lifted for limit in given) if given else limits is None
    if is_silent and full_name(minimize) in _FUELS:
        return Limit("mean_error_km", 1.0, relative=True), *given
    return given
