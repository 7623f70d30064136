"""Proportional, integral and derivative control."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxsk.control.base import AbstractLaw, Observation
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerAxis, Scalar, Vector
from jaxsk.core.fields import POSITIVE, gain


class PIDMemory(NamedTuple):
    integral: Vector  # it includes the factor ki, so that a scheduled gain causes no jump
    filtered: Vector  # the error after the derivative's low-pass filter


class PID(AbstractLaw):
    """PID control of each axis from position alone: `u = -kp e - ki integral(e) - kd e'`.

    Saturation unwinds the integral by back-calculation, at the rate `sqrt(ki / kd)`.

    Give each value with a unit, or as a plain number in model units.

    Args:
        kp: (1/s^2) the proportional gain.
        ki: (1/s^3) the integral gain.
        kd: (1/s) the derivative gain.
        filter_bandwidth: (1/s) the bandwidth of the first-order filter on the derivative.

    Example:
        >>> law = jaxsk.PID(kp=300, ki=1000, kd=30, filter_bandwidth="2 rad/d")
        >>> scenario = jaxsk.load("halo-l1").replace(law=law)
    """

    kp: PerAxis = gain("1/s^2")
    ki: PerAxis = gain("1/s^3")
    kd: PerAxis = gain("1/s", bounds=POSITIVE)
    filter_bandwidth: PerAxis = gain("1/s", bounds=POSITIVE)

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        w = 0.7 * sizing.bandwidth  # a triple pole here crosses over where PD does at the bandwidth
        return {"kp": 3 * w**2, "ki": w**3, "kd": 3 * w, "filter_bandwidth": 10 * w}

    def start(self, seen: Observation) -> PIDMemory:
        integral = jnp.zeros(3)
        return PIDMemory(integral, seen.error - seen.error_rate_or_zero / self._filter_rate(seen))

    def _filter_rate(self, seen: Observation) -> PerAxis:
        """The filter's bandwidth, or if sampled its exact discrete form, which is always stable."""
        h = seen.model.sample_time
        return self.filter_bandwidth if h is None else -jnp.expm1(-self.filter_bandwidth * h) / h

    def command(self, memory: PIDMemory, seen: Observation) -> Vector:
        derivative = self._filter_rate(seen) * (seen.error - memory.filtered)
        return -(self.kp * seen.error + memory.integral + self.kd * derivative)

    def rate(self, memory: PIDMemory, seen: Observation, applied: Vector) -> PIDMemory:
        unwinding = jnp.sqrt(self.ki / self.kd + 1e-150) * (self.command(memory, seen) - applied)
        filtering = self._filter_rate(seen) * (seen.error - memory.filtered)
        return PIDMemory(self.ki * seen.error + unwinding, filtering)

    def advance(self, memory: PIDMemory, seen: Observation, applied: Vector) -> PIDMemory:
        h: Scalar = seen.model.sample_time
        rate = self.rate(memory, seen, applied)
        return PIDMemory(memory.integral + h * rate.integral, memory.filtered + h * rate.filtered)

    def signals(self, memory: PIDMemory, seen: Observation) -> dict[str, Vector]:
        innovation = seen.error - memory.filtered
        return {"error": memory.filtered, "innovation": innovation, "disturbance": memory.integral}
