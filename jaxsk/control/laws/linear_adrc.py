"""Linear active disturbance rejection control."""

from typing import Any

from jaxsk.control.base import AbstractLaw, Observation
from jaxsk.control.observer import Estimate, continuous_gains, sampled_gains
from jaxsk.control.sizing import Sizing
from jaxsk.core.arrays import PerAxis, Vector
from jaxsk.core.fields import gain


class LinearADRC(AbstractLaw):
    """A critically damped PD law on an observer's estimates, less the estimated disturbance.

    It uses position only and no model: gravity is part of what the observer rejects.
    """

    controller_bandwidth: PerAxis = gain("1/s")
    observer_bandwidth: PerAxis = gain("1/s")

    @classmethod
    def propose(cls, sizing: Sizing) -> dict[str, Any]:
        return {
            "controller_bandwidth": sizing.bandwidth,
            "observer_bandwidth": 4 * sizing.bandwidth,
        }

    def start(self, seen: Observation) -> Estimate:
        return Estimate.first(seen)

    def estimate(self, memory: Estimate, seen: Observation) -> Estimate:
        if (h := seen.model.sample_time) is None:
            return memory
        return memory.corrected(seen.error, sampled_gains(self.observer_bandwidth, h))

    def command(self, memory: Estimate, seen: Observation) -> Vector:
        w = self.controller_bandwidth
        return -(w * w * memory.error + 2 * w * memory.error_rate + memory.disturbance)

    def rate(self, memory: Estimate, seen: Observation, applied: Vector) -> Estimate:
        return memory.rate(seen.error, applied, continuous_gains(self.observer_bandwidth))

    def advance(self, memory: Estimate, seen: Observation, applied: Vector) -> Estimate:
        assert seen.model.sample_time is not None
        return memory.predicted(applied, seen.model.sample_time)

    def signals(self, memory: Estimate, seen: Observation) -> dict[str, Vector]:
        return memory.signals(seen)
