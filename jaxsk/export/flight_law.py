"""A law on its own, in SI units, to fly outside the simulator."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsk.control.base import Observation
from jaxsk.core.arrays import Scalar, Vector
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import as_arrays


class FlightLaw:
    """A scenario's law with its reference and its actuator's limit, as pure functions.

    Call `step` once every `sample_time_s`, or at each burn, and hold its command in between.
    Positions are in metres and velocities in m/s, in the model's axes. A law that measures no
    velocity ignores that argument. The command is in m/s^2, or in m/s for burns.
    """

    def __init__(self, scenario: Scenario) -> None:
        if scenario.sample_time is None:
            raise InputError(
                "a law flies sampled; set this, and check the result again", "run.sample_time"
            )
        self._scenario = jax.tree.map(
            lambda x: jnp.asarray(x) if eqx.is_array(x) else x, as_arrays(nominal(scenario))
        )
        self._model = self._scenario.model
        self._law = self._scenario.law.prepare(self._model)
        self.sample_time_s = scenario.sample_time * scenario.units.time
        self._unravel = ravel_pytree(self._first(0.0, jnp.ones(3), jnp.ones(3)))[1]

    def _seen(
        self, time_s: Scalar, position_m: Vector, velocity_m_s: Vector, count: Any, load: Any
    ) -> Observation:
        units, sensor = self._scenario.units, self._scenario.sensor
        blind = sensor is not None and sensor.velocity_noise is None
        time, velocity = time_s / units.time, None if blind else velocity_m_s / units.velocity
        sample, target = jnp.asarray(count).astype(int), self._model.reference(time)
        return Observation(
            self._model, time, sample, target, position_m / units.length, velocity, load
        )

    def _first(self, time_s: Scalar, position_m: Vector, velocity_m_s: Vector) -> Any:
        zero = jnp.zeros(())
        return zero, zero, self._law.start(self._seen(time_s, position_m, velocity_m_s, zero, zero))

    def start(
        self, time_s: Scalar, position_m: Vector, velocity_m_s: Vector
    ) -> Float[Array, " memory"]:
        """The memory, from the first measurement."""
        return ravel_pytree(self._first(time_s, position_m, velocity_m_s))[0]

    def step(
        self,
        memory: Float[Array, " memory"],
        time_s: Scalar,
        position_m: Vector,
        velocity_m_s: Vector,
    ) -> tuple[Float[Array, " memory"], Vector]:
        """The next memory and the command, from one measurement."""
        count, load, inner = self._unravel(memory)
        seen, craft = (
            self._seen(time_s, position_m, velocity_m_s, count, load),
            self._scenario.spacecraft,
        )
        inner = self._law.estimate(inner, seen)
        command, load = craft.limit(
            jnp.broadcast_to(self._law.command(inner, seen), 3), seen.target, 0.0
        )
        units = self._scenario.units
        after = ravel_pytree((count + 1, load, self._law.advance(inner, seen, command)))[0]
        return after, command * (units.velocity if craft.is_impulsive else units.acceleration)

    def export(self) -> tuple[bytes, bytes]:
        """`start` and `step`, serialised for `jax.export.deserialize`. They then need only JAX."""
        time, vector = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((3,), float)
        memory = jax.eval_shape(self.start, time, vector, vector)
        start = jax.export.export(jax.jit(self.start))(time, vector, vector)
        step = jax.export.export(jax.jit(self.step))(memory, time, vector, vector)
        return bytes(start.serialize()), bytes(step.serialize())
