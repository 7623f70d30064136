"""The limits on the loop that hold unless they are lifted, and what they cost.

An optimiser spends whatever it is not told to keep, and the cheapest loop is often barely stable.
"""

import dataclasses
import warnings
from collections.abc import Sequence

from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.frozen import STABLE
from jaxsk.analysis.linear.margins import usual_margins
from jaxsk.core.hooks import Store
from jaxsk.core.identity import is_of_version_1
from jaxsk.core.metric_table import CLASSICAL_MARGINS, DEFAULT_MARGINS, MARGINS
from jaxsk.optimize.result import Tuning
from jaxsk.simulation.scenario import Scenario

#: Limits that lift every default.
LIFTS = tuple(Limit(name, "none") for name in DEFAULT_MARGINS)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class DefaultLimit(Limit):
    """A limit that nobody asked for, and so one that gives way if the law cannot reach it."""


def are_all_lifted(limits: Sequence[Limit]) -> bool:
    return any(limit.is_lifted and limit.goal == STABLE.goal for limit in limits)


def split_off_lifts(limits: Sequence[Limit]) -> tuple[tuple[Limit, ...], tuple[Limit, ...]]:
    """The limits that hold, and those that only lift a default."""
    lifts = tuple(limit for limit in limits if limit.is_lifted)
    return tuple(limit for limit in limits if not limit.is_lifted), lifts


def with_default_margins(limits: Sequence[Limit], scenario: Scenario) -> tuple[Limit, ...]:
    """The limits that are not lifted, and a default for each margin that they do not name.

    A margin implies stability, so stability has a limit of its own only where there is no margin.
    Lifting that lifts the margins too.
    """
    kept, _ = split_off_lifts(limits)
    named = {limit.goal.metric for limit in limits}
    if are_all_lifted(limits):
        return kept
    usual = usual_margins(scenario).items()
    kept += tuple(DefaultLimit(name, value) for name, value in usual if name not in named)
    is_stable = any(x.goal.metric in (*CLASSICAL_MARGINS, STABLE.metric) for x in kept)
    return kept if is_stable else (*kept, STABLE)


def with_margins_of(tuning: Tuning, limits: Sequence[Limit]) -> tuple[Limit, ...]:
    """The limits on runs, and as plain numbers those on the loop that a tune was held to."""
    on_runs = (limit for limit in limits if limit.goal.is_simulated)
    numbers = {check.metric: check.limit for check in tuning.checks if check.metric in MARGINS}
    return (*on_runs, *(Limit(name, value) for name, value in numbers.items()))


def lifts_as_begun(store: Store | None) -> tuple[Limit, ...]:
    """A job that was begun with no default margins keeps its work, and so goes on with none."""
    if not is_of_version_1(store):
        return ()
    advice = "For the default margins, run it again with a new checkpoint."
    warnings.warn(
        f"An earlier release began this job, so it ends as it began. {advice}", stacklevel=1
    )
    return LIFTS
