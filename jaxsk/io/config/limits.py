"""Reading a table of limits, such as `mean_error = "5 km"`."""

import re

from jaxsk.analysis.goals import GOAL_METRICS, Goal, Limit, full_name, limit_value
from jaxsk.core.errors import InputError, collecting_errors, located, unknown
from jaxsk.core.metric_table import DEFAULT_MARGINS
from jaxsk.core.quantities import Scales, is_percentage, to_model
from jaxsk.io.config.parts import as_table, check_keys


def read_limits(table: object, scales: Scales) -> list[Limit]:
    limits = []
    with located("limits"), collecting_errors() as attempt:
        for name, value in as_table(table).items():
            with attempt():
                limits.append(_read_limit(name, value, scales))
    return limits


def _read_limit(name: str, value: object, scales: Scales) -> Limit:
    with located(name):
        if match := re.fullmatch(r"(.+)_(worst|(?:p|cvar)\d+)", name):
            form = f'{match[1]} = {{ limit = "...", over = "{match[2]}" }}'
            raise InputError(f"is no metric; to limit a statistic of the runs, write {form}")
        metric = str(full_name(name))
        over = Limit(metric, 1.0).over  # the default statistic of this metric
        if metric not in GOAL_METRICS:
            raise unknown("metric", name, GOAL_METRICS)
        if isinstance(value, dict):
            check_keys(value, ("limit", "over"))
            if "limit" not in value:
                raise InputError('is missing; write { limit = "5 km", over = "p95" }', "limit")
            over = value.get("over", over)
            value = value["limit"]
        if value == "none" and metric in DEFAULT_MARGINS:
            return Limit(metric, value)  # type: ignore[arg-type]
        relative = is_percentage(value)
        number = to_model(value, "", scales) if relative else limit_value(metric, value, scales)
        Goal(metric, over)  # refuses an unknown statistic
    return Limit(metric, number, over, relative)
