"""Linear active disturbance rejection control."""

import abc

from jaxsk.control.base import AbstractLaw, Observation
from jaxsk.control.observer import Estimate, continuous_gains, sampled_gains
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerAxis, Vector
from jaxsk.core.fields import gain


class AbstractADRC(AbstractLaw):
    """A law whose memory is an extended state observer that uses no model."""

    @abc.abstractmethod
    def _observer_gains(self, memory: Estimate, seen: Observation, h: float | None) -> Estimate:
        """The gains for the sample time `h`, or the continuous observer's if `h` is None."""

    def start(self, seen: Observation) -> Estimate:
        return Estimate.first(seen)

    def estimate(self, memory: Estimate, seen: Observation) -> Estimate:
        h = seen.model.sample_time
        if h is None:
            return memory
        return memory.corrected(seen.error, self._observer_gains(memory, seen, h))

    def rate(self, memory: Estimate, seen: Observation, applied: Vector) -> Estimate:
        return memory.rate(seen.error, applied, self._observer_gains(memory, seen, None))

    def advance(self, memory: Estimate, seen: Observation, applied: Vector) -> Estimate:
        assert seen.model.sample_time is not None
        return memory.predicted(applied, seen.model.sample_time)

    def signals(self, memory: Estimate, seen: Observation) -> dict[str, Vector]:
        return memory.signals(seen)


class LinearADRC(AbstractADRC):
    """Linear active disturbance rejection control: PD on an extended state observer.

    The command is `-(w^2 z1 + 2 w z2 + z3)`, where z estimates the error, its rate and the total
    disturbance. It needs only positions and no model: gravity is part of what it rejects.

    Give each value with a unit, or as a plain number in model units.

    Args:
        controller_bandwidth: (1/s) w, the double pole of the error.
        observer_bandwidth: (1/s) the triple pole of the observer, which is stable at any sample
            time.

    Example:
        >>> law = jaxsk.LinearADRC(controller_bandwidth="0.2 rad/d", observer_bandwidth="1 rad/d")
        >>> scenario = jaxsk.load("halo-l1").replace(law=law)

    References:
        Gao, Scaling and bandwidth-parameterization based controller tuning, American Control
        Conference, 2003.
    """

    controller_bandwidth: PerAxis = gain("1/s")
    observer_bandwidth: PerAxis = gain("1/s")

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        w = sizing.bandwidth
        return {"controller_bandwidth": w, "observer_bandwidth": 4 * w}

    def _observer_gains(self, memory: Estimate, seen: Observation, h: float | None) -> Estimate:
        w = self.observer_bandwidth
        return continuous_gains(w) if h is None else sampled_gains(w, h)

    def command(self, memory: Estimate, seen: Observation) -> Vector:
        w = self.controller_bandwidth
        return -(w * w * memory.error + 2 * w * memory.error_rate + memory.disturbance)
