"""The closed loop linearised on the reference, with no limit, fault or noise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsk.compiler.programs import jacobian
from jaxsk.control.base import AbstractLaw, Memory, Model, Observation
from jaxsk.control.scheduled import Scheduled
from jaxsk.core.arrays import Scalar, State
from jaxsk.core.distributions import nominal
from jaxsk.core.matrices import exponential, with_held_push
from jaxsk.simulation.scenario import Scenario

_LATE = 2**30  # a sample by which a Kalman filter has settled


class LinearLoop(NamedTuple):
    """x' = A x + B w, or x+ = A x + B w if sampled, and u = C x.

    x is the error followed by the law's memory, u the command, and w a disturbance added to it.
    """

    a: Float[Array, "n n"]
    b: Float[Array, "n 3"]
    c: Float[Array, "3 n"]


class Linearisation(NamedTuple):
    scenario: Scenario
    model: Model
    law: AbstractLaw

    @classmethod
    def of(cls, scenario: Scenario) -> "Linearisation":
        """A schedule is frozen at its base gains."""
        scenario = nominal(scenario)
        law = scenario.law.law if isinstance(scenario.law, Scheduled) else scenario.law
        return cls(scenario, scenario.model, law.prepare(scenario.model))

    def _seen(self, time: Scalar, sample: Any, error: State) -> Observation:
        target, sensor = self.model.reference(time), self.scenario.sensor
        blind = sensor is not None and sensor.velocity_noise is None
        velocity = None if blind else target.velocity + error[3:]
        return Observation(self.model, time, sample, target, target.position + error[:3], velocity)

    def _respond(self, memory: Memory, seen: Observation) -> tuple[Array, Memory]:
        memory = self.law.estimate(memory, seen)
        command = jnp.broadcast_to(self.law.command(memory, seen), 3)
        update = self.law.rate if self.model.sample_time is None else self.law.advance
        return command, update(memory, seen, command)

    def _plant(self, time: Scalar, sample: Any) -> tuple[Array, Array]:
        if self.model.transitions is not None:
            transition = jnp.asarray(self.model.transitions)[sample]
            return transition, transition[:, 3:]
        h = self.model.sample_time
        middle = time if h is None else time + h / 2
        a = self.model.system.jacobian(middle, self.model.reference(middle).state)
        if h is None:
            return a, jnp.eye(6, 3, -3)
        held = exponential(h * with_held_push(a), 6)
        return held[:6, :6], held[:6, 6:]

    def at(self, time: Scalar, sample: Any = _LATE) -> LinearLoop:
        """The loop frozen at one time. For burns, `sample` says which."""
        settled = self.law.settled(self.law.start(self._seen(time, sample, jnp.zeros(6))))
        memory, unravel = ravel_pytree(settled)

        def respond(x: Array) -> tuple[Array, Array]:
            command, after = self._respond(unravel(x[6:]), self._seen(time, sample, x[:6]))
            return command, ravel_pytree(after)[0].astype(float)

        c, inner = jacobian(respond, jnp.concatenate([jnp.zeros(6), memory]))
        plant, push = self._plant(time, sample)
        b = jnp.pad(push, ((0, len(memory)), (0, 0)))
        a = jnp.vstack([jnp.pad(plant, ((0, 0), (0, len(memory)))), inner]) + b @ c
        # Memory that acts on nothing, such as a spent adaptive gain, is no mode of the loop.
        idle = (jnp.arange(len(a)) >= 6) & jnp.all(a * (1 - np.eye(len(a))) == 0, axis=0)
        rest = -1 / self.scenario.timeline.interval if self.model.sample_time is None else 0.0
        return LinearLoop(jnp.where(jnp.diag(idle), rest, a), b, c)
