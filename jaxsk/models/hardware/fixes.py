"""When fixes (sensor measurements) are taken, and their delayed delivery to the software."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsk.core.arrays import Memory, choose
from jaxsk.core.clock import Step, Ticks
from jaxsk.models.dynamics.base import Instant
from jaxsk.models.hardware.faults import SensorOutage
from jaxsk.models.hardware.sensor import AbstractSensor, Reading


class FixPlan(NamedTuple):
    """When fixes are taken and when they arrive.

    `in_transit` is the most fixes that are on their way at once, counting one just taken.
    If fixes are `carried`, the software propagates the newest to the time of each command.
    """

    taken: Ticks
    delay: float
    in_transit: int
    carried: bool = False

    @classmethod
    def of(cls, taken: Ticks, delay: float, carried: bool = False) -> "FixPlan":
        if taken.listed is None:
            return cls(taken, delay, int((delay + taken.slack) / taken.every) + 1, carried)
        times = np.array(taken.listed)
        arrived = times.searchsorted(times + delay + taken.slack, side="right")
        return cls(taken, delay, int(np.max(arrived - np.arange(len(times)))), carried)

    @property
    def delivered(self) -> Ticks:
        return self.taken.delayed(self.delay)

    def newer(self, now: Step) -> Int[Array, ""]:
        """How many fixes have been taken since the one that was delivered last."""
        return self.taken.latest(now.start) - self.delivered.latest(now.start)


class Delivery(NamedTuple):
    """The reading that reaches the flight software as a step starts. It counts if `is_new`."""

    reading: Reading
    is_new: Bool[Array, ""] | bool


class FixQueue(NamedTuple):
    """The sensor's memory, and the fixes on their way, the newest first."""

    memory: Memory
    readings: Reading | None = None
    valid: Float[Array, " fixes"] | None = None  # 0 for an empty slot or an outage, else 1


class SensorChannel(NamedTuple):
    """A sensor with its outages. With no `plan`, it is simply read whenever the law looks."""

    sensor: AbstractSensor
    outages: Sequence[SensorOutage]
    plan: FixPlan | None

    def fix_number(self, now: Step) -> Int[Array, ""]:
        return now.sample if self.plan is None else self.plan.taken.latest(now.start)

    def read(self, memory: Memory, at: Instant) -> Reading:
        return Reading(*self.sensor.measure(memory, at))

    def start(self, at: Instant) -> FixQueue:
        memory = self.sensor.start()
        if self.plan is None:
            return FixQueue(memory)
        count = self.plan.in_transit
        readings = jax.tree.map(lambda x: jnp.tile(x, (count, 1)), self.read(memory, at))
        return FixQueue(memory, readings, jnp.zeros(count))

    def step(self, transit: FixQueue, now: Step, at: Instant) -> tuple[FixQueue, Delivery]:
        if self.plan is None:
            return transit, Delivery(self.read(transit.memory, at), True)
        memory = self.sensor.update(transit.memory, at)
        valid = jnp.ones(())
        for outage in self.outages:
            valid = jnp.where(outage.covers(now.start + self.plan.taken.slack), 0.0, valid)
        readings, valid = jax.tree.map(
            lambda new, queue: jnp.concatenate([new[None], queue[:-1]]),
            (self.read(memory, at), valid),
            (transit.readings, transit.valid),
        )
        transit = choose(self.plan.taken.fires_in(now), FixQueue(memory, readings, valid), transit)
        # This one-hot vector selects the fix that is due to arrive.
        due = (self.plan.newer(now) == np.arange(self.plan.in_transit)).astype(float)
        reading, valid = jax.tree.map(lambda queue: due @ queue, (transit.readings, transit.valid))
        return transit, Delivery(reading, self.plan.delivered.fires_in(now) & (valid > 0))
