"""One limit, held against what the exact law did."""

import dataclasses
import math
from typing import Any

from jaxsk.simulation.result import plain

AS_TUNED, LONGER, FINER = "fresh draws", "longer horizon", "finer step"
#: Standard errors of room: to count as met, to be kept as a candidate, and what tuning aims for.
CONFIRMED, ACCEPTED, AIMED = 1.0, 3.0, 3.5
_ROUNDING = 1e-9
#: More room than this share of a limit, beyond that for sampling error, is no accident.
_SLACK = 0.1


@dataclasses.dataclass(frozen=True)
class Check:
    """One limit, under one condition, in one scenario."""

    scenario: int
    condition: str
    metric: str
    over: str
    value: float
    standard_error: float
    limit: float
    is_lower: bool = False

    def excess(self, errors: float = CONFIRMED) -> float:
        """Above zero if missed, relative to the limit."""
        gap = (
            self.limit - self.value
            if self.is_lower
            else self.value + errors * self.standard_error - self.limit
        )
        return math.inf if math.isnan(gap) else gap / (self.limit or 1.0) - _ROUNDING

    @property
    def label(self) -> str:
        return f"{self.metric} ({self.condition})"

    @property
    def met(self) -> bool:
        return self.excess() <= 0

    def summary(self) -> dict[str, Any]:
        figures = {
            name: plain(getattr(self, name)) for name in ("value", "standard_error", "limit")
        }
        return dataclasses.asdict(self) | figures | {"met": self.met}


def slack_limits(checks: list[Check]) -> list[str]:
    """The limits that do not bind: the gains stay well inside them under every condition."""
    limits = [check for check in checks if check.over]
    binding = {check.metric for check in limits if check.excess(AIMED) > -_SLACK}
    return [name for name in dict.fromkeys(check.metric for check in limits) if name not in binding]
