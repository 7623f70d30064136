"""Reading a table of limits, such as `mean_error = "5 km"`."""

import re

from jaxsk.analysis.goals import GOAL_METRICS, Goal, Limit, by_axis, full_name, limit_value
from jaxsk.core.errors import InputError, collecting_errors, located, unknown
from jaxsk.core.metric_table import DEFAULT_MARGINS
from jaxsk.core.quantities import Scales, is_percentage, to_model
from jaxsk.io.config.documents import TomlTable
from jaxsk.io.config.parts import as_table, check_keys


def read_limits(limits_table: object, scales: Scales) -> list[Limit]:
    limits = []
    with located("limits"), collecting_errors() as attempt:
        for name, value in as_table(limits_table).items():
            with attempt():
                table = value if isinstance(value, dict) else {"limit": value}
                for part, limit in by_axis(name, table.get("limit")).items():
                    limits.append(_read_limit(part, table | {"limit": limit}, scales))
    return limits


def _read_limit(name: str, table: TomlTable, scales: Scales) -> Limit:
    with located(name):
        if match := re.fullmatch(r"(.+)_(worst|(?:p|cvar)\d+)", name):
            form = f'{match[1]} = {{ limit = "...", over = "{match[2]}" }}'
            raise InputError(f"is no metric; to limit a statistic of the runs, write {form}")
        metric = str(full_name(name))
        if metric not in GOAL_METRICS:
            raise unknown("metric", name, GOAL_METRICS)
        check_keys(table, ("limit", "over"))
        over = table.get("over", Limit(metric, 1.0).over)
        value = table["limit"]
        if value is None:
            raise InputError('is missing; write { limit = "5 km", over = "p95" }', "limit")
        if value == "none" and metric in DEFAULT_MARGINS:
            return Limit(metric, value)  # type: ignore[arg-type]
        relative = is_percentage(value)
        number = to_model(value, "", scales) if relative else limit_value(metric, value, scales)
        Goal(metric, over)  # refuses an unknown statistic
    return Limit(metric, number, over, relative)
