"""A limit held against what the exact law did, and the conditions under which that is done."""

import dataclasses
import math

from jaxsk.core import words
from jaxsk.core.text import Summary, to_plain
from jaxsk.simulation.scenario import Scenario

AS_TUNED = "fresh draws"
LONGER = "longer horizon"
FINER = "finer step"
#: Where the margins of a learned law are taken.
VISITED = "visited gains"
WHOLE_RANGE = "whole range of gains"
#: The metric of the check that no run fails.
FAILED_RUNS = "failed runs"
NONE_BINDS = "No limit binds: the search found nothing better by going nearer to one."
#: A run that is longer by less than this factor would check nothing new.
HARDLY_LONGER = 1.05
#: Standard errors of room: to be kept as a candidate, and what tuning aims for.
ACCEPTED = 3.0
AIMED = 3.5
MET = "met"
MISSED = "missed"
NOT_SHOWN = "not shown"
#: So that a figure which is its own limit, as with a limit of 100 %, meets it.
_ROUNDING = 1e-9
#: More room than this share of a limit, beyond that for sampling error, is no accident.
_SLACK = 0.1


@dataclasses.dataclass(frozen=True)
class Check:
    """One limit of a `Tuning`, under one condition and in one scenario.

    Attributes:
        scenario: its place among those that were tuned together.
        condition: such as `fresh draws`, `longer horizon` or `finer step`.
        metric, over: what is limited, and its statistic over the runs.
        value, standard_error: of that statistic, in the unit that ends the metric's name.
        limit: in the same unit.
        is_lower: whether the limit is a lower one.
        draws: how many runs were simulated.
        bound, confidence: what the statistic of all possible runs does not pass, and how surely.
            Both are None where nothing is random.
        share_beyond: for failures and for the worst run, the largest share of runs that may be
            worse.
        scale: the size against which a miss counts, if the limit is zero.
        usual: the default limit on a margin, if the law cannot reach it and `limit` is lower.

    Example:
        >>> jaxsk.Check(0, "fresh draws", "mean_error_km", "mean", 4.9, 0.1, 5, bound=5.1).status
        'not shown'
    """

    scenario: int
    condition: str
    metric: str
    over: str
    value: float
    standard_error: float
    limit: float
    is_lower: bool = False
    draws: int = 1
    bound: float | None = None
    confidence: float | None = None
    share_beyond: float | None = None
    scale: float | None = None
    usual: float | None = None

    def excess(self, errors: float = 1.0) -> float:
        """The relative violation, with room for so many standard `errors`; above zero if missed."""
        return self._beyond(self.value, errors * self.standard_error)

    @property
    def size(self) -> float:
        """What a violation is relative to."""
        return abs(self.limit) or self.scale or 1.0

    def _beyond(self, value: float, room: float = 0.0) -> float:
        gap = (self.limit - value if self.is_lower else value - self.limit) + room
        return math.inf if math.isnan(gap) else gap / self.size - _ROUNDING

    @property
    def label(self) -> str:
        """The metric and the condition, in words."""
        return f"{words.label(self.metric)} ({self.condition})"

    @property
    def status(self) -> str:
        """`met`; `missed`; or `not shown`, if the value is within the limit and its bound not."""
        if self.excess(0.0) > 0:
            return MISSED
        return MET if self.bound is None or self._beyond(self.bound) <= 0 else NOT_SHOWN

    @property
    def met(self) -> bool:
        """Whether the confidence bound is within the limit."""
        return self.status == MET

    def summary(self) -> Summary:
        """Plain data, with the `status`."""
        return to_plain(vars(self) | {"met": self.met, "status": self.status})


def slack_limits(checks: list[Check]) -> list[str]:
    """The limits that do not bind: the gains stay well inside them under every condition."""
    limits = [check for check in checks if check.over]
    binding = {check.metric for check in limits if check.excess(AIMED) > -_SLACK}
    return [name for name in dict.fromkeys(check.metric for check in limits) if name not in binding]


def longer_run(scenario: Scenario, factor: float) -> Scenario | None:
    """As much longer as its reference and burn times allow; None if that is hardly at all."""
    run = scenario.run
    length = min(factor * run.duration, scenario.reference.last_time, scenario.system.last_time)
    if length < HARDLY_LONGER * run.duration or run.burn_times is not None:
        return None
    return scenario.lasting(length)
