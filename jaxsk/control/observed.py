"""The base class of sliding-mode laws whose extended state observer uses the linear model."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsk.control.base import AbstractLaw, Memory, Observation
from jaxsk.control.observer import Estimate
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core.arrays import PerAxis, Scalar, Vector
from jaxsk.core.fields import gain


class ObservedMemory(NamedTuple):
    estimate: Estimate
    own: Memory  # the subclass's state, such as a profile or an integral


class AbstractObservedLaw(AbstractLaw):
    """A law that cancels the model and `rejection` times the estimated disturbance.

    A subclass controls the double integrator that remains on each axis. The observer needs only
    positions, and is stable at any sample time. It has one pole at `observer_bandwidth`, and a pair
    at `observer_ratio` times that with the damping ratio `observer_damping`.
    """

    observer_bandwidth: PerAxis = gain("1/s")
    observer_ratio: PerAxis = gain("", 1.0)
    observer_damping: PerAxis = gain("", 1.0)
    rejection: PerAxis = gain("", 1.0, scale="linear")

    @classmethod
    def alternatives(cls, sizing: Sizing) -> list[Proposal]:
        """Propose an observer that is fast on the position and slow on the disturbance."""
        fast = 1 / sizing.interval
        return [
            {
                "observer_bandwidth": fast,
                "observer_ratio": sizing.bandwidth / 4 / fast,
                "observer_damping": 0.1,
                "rejection": 0.5,
            }
        ]

    @abc.abstractmethod
    def own_start(self, seen: Observation) -> Memory:
        """The initial value of `memory.own`, the state that the subclass adds to the observer's."""

    @abc.abstractmethod
    def wanted(self, memory: ObservedMemory, width: Scalar) -> Vector:
        """The acceleration that the error should have, for a smoothing `width`."""

    @abc.abstractmethod
    def own_rate(self, memory: ObservedMemory, seen: Observation, applied: Vector) -> Memory:
        """The time derivative of `memory.own`; if sampled, its mean over the coming sample."""

    def _observer_gains(self, h: float | None) -> Estimate:
        """Place the poles of (x + real)(x^2 + linear x + constant), where x is s or z - 1."""
        real = self.observer_bandwidth
        pair = self.observer_ratio * self.observer_bandwidth
        linear = 2 * self.observer_damping * pair
        constant = pair**2
        if h is not None:
            real = -jnp.expm1(-real * h)
            constant = jnp.expm1(-pair * h) ** 2
            linear = constant - jnp.expm1(-linear * h)
        c2 = real + linear  # the polynomial is x^3 + c2 x^2 + c1 x + c0
        c1 = real * linear + constant
        c0 = real * constant
        if h is None:
            return Estimate(c2, c1, c0)
        return Estimate(c2 - c1 + c0, (c1 - 1.5 * c0) / h, c0 / h**2)

    def start(self, seen: Observation) -> ObservedMemory:
        return ObservedMemory(Estimate.first(seen), self.own_start(seen))

    def estimate(self, memory: ObservedMemory, seen: Observation) -> ObservedMemory:
        if seen.model.sample_time is None:
            return memory
        gains = self._observer_gains(seen.model.sample_time)
        return memory._replace(estimate=memory.estimate.corrected(seen.error, gains))

    def _free_acceleration(self, estimate: Estimate, seen: Observation) -> Vector:
        """The error's acceleration with no thrust and no disturbance."""
        return seen.drift(estimate.error, estimate.error_rate) - seen.feedforward

    def command(self, memory: ObservedMemory, seen: Observation) -> Vector:
        estimate = memory.estimate
        natural = self._free_acceleration(estimate, seen) + self.rejection * estimate.disturbance
        return self.wanted(memory, seen.smoothing) - natural

    def rate(self, memory: ObservedMemory, seen: Observation, applied: Vector) -> ObservedMemory:
        known = self._free_acceleration(memory.estimate, seen) + applied
        estimate = memory.estimate.rate(seen.error, known, self._observer_gains(None))
        return ObservedMemory(estimate, self.own_rate(memory, seen, applied))

    def advance(self, memory: ObservedMemory, seen: Observation, applied: Vector) -> ObservedMemory:
        h: Scalar = seen.model.sample_time
        known = self._free_acceleration(memory.estimate, seen) + applied
        rates = self.own_rate(memory, seen, applied)
        own = jax.tree.map(lambda value, rate: value + h * rate, memory.own, rates)
        return ObservedMemory(memory.estimate.predicted(known, h), own)

    def signals(self, memory: ObservedMemory, seen: Observation) -> dict[str, Vector]:
        return memory.estimate.signals(seen)
