"""A limit as a file writes it."""

import re

from jaxsk.analysis.goals import NAMES, Goal, Limit, full_name, limit_value
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.quantities import Scales, is_percentage, to_model
from jaxsk.io.config.parts import as_table, check_keys


def read_limit(name: str, value: object, scales: Scales) -> Limit:
    with located(name):
        if found := re.fullmatch(r"(.+)_(worst|(?:p|cvar)\d+)", name):
            form = f'{found[1]} = {{ limit = "...", over = "{found[2]}" }}'
            raise InputError(f"is no metric; to limit a statistic of the runs, write {form}")
        metric = str(full_name(name))
        over = Limit(metric, 1.0).over
        if metric not in NAMES:
            raise unknown("metric", name, NAMES)
        if isinstance(value, dict):
            check_keys(value, ("limit", "over"))
            if "limit" not in value:
                raise InputError('is missing; write { limit = "5 km", over = "p95" }', "limit")
            value, over = value["limit"], value.get("over", over)
        relative = is_percentage(value)
        number = to_model(value, "", scales) if relative else limit_value(metric, value, scales)
        Goal(metric, over)
    return Limit(metric, number, over, relative)


def read_limits(table: object, scales: Scales) -> list[Limit]:
    with located("limits"):
        return [read_limit(name, value, scales) for name, value in as_table(table).items()]
