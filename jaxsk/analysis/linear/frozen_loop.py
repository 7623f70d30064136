"""The law and the plant alone, linearised and frozen at one time, to judge a step's length.

Unlike `LoopModel`, this model can be built for any sample time without a new timeline.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsk.compiler.programs import jacobian
from jaxsk.control.base import Memory, Model
from jaxsk.core.arrays import Scalar, State
from jaxsk.core.clock import Step
from jaxsk.core.distributions import nominal
from jaxsk.core.matrices import augment_with_acceleration, exponential
from jaxsk.models.hardware.fixes import Delivery
from jaxsk.models.hardware.sensor import Reading
from jaxsk.models.hardware.thrusters import Thrusters
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.software import FlightSoftware, SoftwareState

SETTLED_SAMPLE = 2**30  # a sample so late that a law's own Kalman filter has settled


class FrozenLoop(NamedTuple):
    """The law as if it read an exact sensor at every sample and had ideal thrusters."""

    scenario: Scenario
    software: FlightSoftware
    has_velocity: bool

    @classmethod
    def of(cls, scenario: Scenario, sample_time: Scalar | None = None) -> "FrozenLoop":
        """`sample_time` replaces the scenario's once the law is prepared."""
        scenario = nominal(scenario)
        model = scenario.model
        law = scenario.law.linearised().prepare(model)
        model = model if sample_time is None else model._replace(sample_time=sample_time)
        software = FlightSoftware(model, model.reference, law, Thrusters())
        return cls(scenario, software, bool(scenario.navigation) or scenario.measures_velocity)

    @property
    def model(self) -> Model:
        return self.software.model

    def _reading(self, time: Scalar, error: State) -> Reading:
        position, velocity, _ = self.model.reference(time)
        return Reading(position + error[:3], velocity + error[3:] if self.has_velocity else None)

    def _respond(self, state: SoftwareState, now: Step, error: State) -> tuple[Array, Memory]:
        delivery = Delivery(self._reading(now.start, error), True)
        state, seen, memory = self.software.step(state, now, delivery)
        if self.model.sample_time is None:
            return self.software.flow(state, memory, seen)
        return state.held.command, state.law

    def _plant(self, time: Scalar) -> tuple[Array, Array]:
        """The plant's A and B: continuous, or over one sample with a zero-order hold."""
        h = self.model.sample_time
        middle = time if h is None else time + h / 2
        a = self.model.system.jacobian(middle, self.model.reference(middle).state)
        if h is None:
            return a, jnp.eye(6, 3, -3)
        held = exponential(h * augment_with_acceleration(a), 6)
        return held[:6, :6], held[:6, 6:]

    def at(self, time: Scalar) -> Float[Array, "n n"]:
        """A in x' = A x, or in x+ = A x if sampled. x is the error and the law's memory."""
        now = Step(time, time, time, jnp.asarray(SETTLED_SAMPLE), True)
        first = self.software.start(now, self._reading(time, jnp.zeros(6)))
        memory, unravel = ravel_pytree(self.software.law.settled(first.law))

        def respond(x: Array) -> tuple[Array, Array]:
            command, after = self._respond(first._replace(law=unravel(x[6:])), now, x[:6])
            return command, ravel_pytree(after)[0].astype(float)

        c, memory_rows = jacobian(respond, jnp.concatenate([jnp.zeros(6), memory]))
        plant, push = self._plant(time)
        b = jnp.pad(push, ((0, len(memory)), (0, 0)))
        a = jnp.vstack([jnp.pad(plant, ((0, 0), (0, len(memory)))), memory_rows]) + b @ c
        # Memory that acts on nothing, such as a spent adaptive gain, is no mode of the loop.
        is_idle = (jnp.arange(len(a)) >= 6) & jnp.all(a * (1 - np.eye(len(a))) == 0, axis=0)
        idle_pole = -1 / self.scenario.timeline.interval if self.model.sample_time is None else 0.0
        return jnp.where(jnp.diag(is_idle), idle_pole, a)
