"""Linear active disturbance rejection control."""

from jaxsk.control.base import AbstractLaw, Observation
from jaxsk.control.observer import Estimate
from jaxsk.core.arrays import PerAxis, Vector
from jaxsk.core.fields import gain


class LinearADRC(AbstractLaw):
    """A critically damped PD law on an observer's estimates, less the estimated disturbance.

    It uses position only and no model: gravity is part of what the observer rejects.
    """

    controller_bandwidth: PerAxis = gain("1/s")
    observer_bandwidth: PerAxis = gain("1/s")

    def start(self, seen: Observation) -> Estimate:
        return Estimate.first(seen)

    def estimate(self, memory: Estimate, seen: Observation) -> Estimate:
        h = seen.model.sample_time
        return memory if h is None else memory.corrected(seen.error, self.observer_bandwidth, h)

    def command(self, memory: Estimate, seen: Observation) -> Vector:
        w = self.controller_bandwidth
        return -(w * w * memory.error + 2 * w * memory.error_rate + memory.disturbance)

    def rate(self, memory: Estimate, seen: Observation, applied: Vector) -> Estimate:
        return memory.rate(seen.error, applied, self.observer_bandwidth)

    def advance(self, memory: Estimate, seen: Observation, applied: Vector) -> Estimate:
        assert seen.model.sample_time is not None
        return memory.predicted(applied, seen.model.sample_time)

    def signals(self, memory: Estimate, seen: Observation) -> dict[str, Vector]:
        return memory.signals(seen)
