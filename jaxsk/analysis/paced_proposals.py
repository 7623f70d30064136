"""A law's proposal at several bandwidths, and its other designs, for a search to start from."""

import dataclasses
from typing import Any

from jaxsk.analysis.proposal import BANDWIDTH_FACTORS, estimate_sizing, proposed_gains
from jaxsk.core.distributions import nominal
from jaxsk.core.fields import declarations
from jaxsk.simulation.scenario import Scenario

Gains = dict[str, Any]
#: The law's other designs are tried at only so many of the bandwidths, to keep the screen small.
_PACED_ALTERNATIVES = 3


def paced_proposals(
    scenario: Scenario, error: float | None, free: list[str]
) -> tuple[list[Gains], list[Gains]]:
    """The proposals and the alternatives for the `free` gains, given the position `error` to reach."""
    law = nominal(scenario.law.unscheduled)
    sizing = estimate_sizing(scenario, error)
    values = {name: getattr(law, name) for name in declarations(law)}
    given = {name: value for name, value in values.items() if value is not None}
    names = proposed_gains(type(law), sizing, given).keys() & set(free)
    if not names:
        return [], []
    given = {name: value for name, value in given.items() if name not in names}
    proposals = []
    alternatives = []
    for number, factor in enumerate(BANDWIDTH_FACTORS):
        paced = dataclasses.replace(sizing, bandwidth=factor * sizing.bandwidth, given=given)
        proposals.append(proposed_gains(type(law), paced, given))
        if number < _PACED_ALTERNATIVES:
            alternatives += [proposals[-1] | other for other in law.alternatives(paced)]
    return proposals, alternatives
