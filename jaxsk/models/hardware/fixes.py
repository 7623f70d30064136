"""When fixes are taken, and their way to the flight software."""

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
    """`in_transit` is the most fixes that are on their way at once, counting one just taken.

    If fixes are `carried`, the software brings the newest to the time of each command.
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
    """What reaches the flight software at the start of a step, if it `is_new`."""

    reading: Reading
    is_new: Bool[Array, ""] | bool


class Transit(NamedTuple):
    """The sensor's memory, and the fixes on their way, the newest first."""

    memory: Memory
    readings: Reading | None = None
    exist: Float[Array, " fixes"] | None = None


class Link(NamedTuple):
    """A sensor with its outages. With no `plan`, it is simply read whenever the law looks."""

    sensor: AbstractSensor
    outages: Sequence[SensorOutage]
    plan: FixPlan | None

    def fix_number(self, now: Step) -> Int[Array, ""]:
        return now.sample if self.plan is None else self.plan.taken.latest(now.start)

    def read(self, memory: Memory, at: Instant) -> Reading:
        return Reading(*self.sensor.measure(memory, at))

    def start(self, at: Instant) -> Transit:
        memory = self.sensor.start()
        if self.plan is None:
            return Transit(memory)
        count = self.plan.in_transit
        readings = jax.tree.map(lambda x: jnp.tile(x, (count, 1)), self.read(memory, at))
        return Transit(memory, readings, jnp.zeros(count))

    def step(self, transit: Transit, now: Step, at: Instant) -> tuple[Transit, Delivery]:
        if self.plan is None:
            return transit, Delivery(self.read(transit.memory, at), True)
        memory = self.sensor.update(transit.memory, at)
        lit = jnp.ones(())
        for outage in self.outages:
            lit = jnp.where(outage.covers(now.start + self.plan.taken.slack), 0.0, lit)
        lines = jax.tree.map(
            lambda new, old: jnp.concatenate([new[None], old[:-1]]),
            (self.read(memory, at), lit),
            transit[1:],
        )
        transit = choose(self.plan.taken.strikes(now), Transit(memory, *lines), transit)
        due = (self.plan.newer(now) == np.arange(self.plan.in_transit)).astype(float)
        reading, exists = jax.tree.map(lambda line: due @ line, transit[1:])
        return transit, Delivery(reading, self.plan.delivered.strikes(now) & (exists > 0))
