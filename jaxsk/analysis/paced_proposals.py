"""A law's proposal at several bandwidths, and its other designs, for a search to start from."""

import dataclasses
from typing import Any

from jaxsk.analysis.proposal import BANDWIDTH_FACTORS, estimate_sizing, proposed_gains
from jaxsk.core.distributions import nominal
from jaxsk.core.fields import declarations
from jaxsk.simulation.scenario import Scenario

#: The law's other designs are tried at only so many of the bandwidths, to keep the screen small.
_PACED_ALTERNATIVES = 3


def paced_proposals(
    scenario: Scenario, error: float | None, free: list[str]
) -> list[dict[str, Any]]:
    """Values of the `free` gains, for this position `error`. Some laws propose none."""
    if not free:
        return []
    law = nominal(scenario.law.unscheduled)
    sizing = estimate_sizing(scenario, error)
    given = {
        name: getattr(law, name) for name in declarations(law) if getattr(law, name) is not None
    }
    names = proposed_gains(type(law), sizing, given).keys() & set(free)
    if not names:
        return []
    given = {name: value for name, value in given.items() if name not in names}
    sizings = [
        dataclasses.replace(sizing, bandwidth=x * sizing.bandwidth, given=given)
        for x in BANDWIDTH_FACTORS
    ]
    proposals = [proposed_gains(type(law), each, given) for each in sizings]
    for gains, each in zip(proposals[:_PACED_ALTERNATIVES], sizings, strict=False):
        proposals += [gains | other for other in law.alternatives(each)]
    return [{name: gains[name] for name in gains.keys() & set(free)} for gains in proposals]
