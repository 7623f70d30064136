"""The flight software on its own, in SI units, to run outside the simulator."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxsk.core.arrays import Scalar, Vector, as_arrays, takes_lists
from jaxsk.core.clock import Step
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.hardware.fixes import Delivery
from jaxsk.hardware.sensor import Reading
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.software import FlightSoftware
from jaxsk.simulation.timeline import AbstractTimeline


def calling_steps(timeline: AbstractTimeline) -> Int[np.ndarray, " calls"]:
    """The steps at whose start the flight software runs."""
    return timeline.nodes()[1] if timeline.events.fixes is None else np.arange(timeline.steps)


class FlightLaw:
    """The flight software of a scenario as two pure functions in SI, for another simulator.

    Call `step` at each of `times_s`, and hold its command in between. Positions are in metres and
    velocities in m/s, in the model's axes. The command is in m/s^2, or in m/s for burns.

    The times are those of the samples or burns, and may go on at `sample_time_s` after the run. If
    fixes are timed, late or filtered, they are those of the run's steps instead: pass each fix at
    the time it is due to arrive, and NaN at all others.

    Args:
        scenario: whose navigator, law, reference and actuator limits to use. It needs a sample
            time.

    Example:
        >>> law = jaxsk.FlightLaw(jaxsk.load("hill-hold"))
        >>> memory = law.start(0.0, [1, 50, 0], [0, 0, 0])
        >>> memory, command = law.step(memory, 0.0, [1, 50, 0], [0, 0, 0])
        >>> print(f"{command[0]:.4f} m/s^2")
        -0.0025 m/s^2
    """

    def __init__(self, scenario: Scenario) -> None:
        if scenario.sample_time is None:
            raise InputError(
                "an exported law is sampled; set this, and check the result again",
                "run.sample_time",
            )
        self._scenario = jax.tree.map(
            lambda x: jnp.asarray(x) if eqx.is_array(x) else x, as_arrays(nominal(scenario))
        )
        self._software = FlightSoftware.of(self._scenario, self._scenario.model)
        self._has_velocity = scenario.measures_velocity
        self.sample_time_s = scenario.sample_time * scenario.units.time
        self._unravel = ravel_pytree(self._first(0.0, jnp.ones(3), jnp.ones(3)))[1]

    @property
    def times_s(self) -> Float[np.ndarray, " calls"]:
        """When to call `step`, in seconds from the start."""
        timeline = self._scenario.timeline
        return timeline.nodes()[0][calling_steps(timeline)] * self._scenario.units.time

    def _now(self, time_s: Scalar, count: Scalar) -> Step:
        index, time = jnp.asarray(count).astype(int), time_s / self._scenario.units.time
        if self._software.plan is not None:
            return self._scenario.timeline(index)
        return Step(time, time, time, index, True)

    def _reading(self, position_m: Vector, velocity_m_s: Vector) -> Reading:
        units = self._scenario.units
        velocity = velocity_m_s / units.velocity if self._has_velocity else None
        return Reading(position_m / units.length, velocity)

    def _first(self, time_s: Scalar, position_m: Vector, velocity_m_s: Vector) -> PyTree:
        state = self._software.start(self._now(time_s, 0), self._reading(position_m, velocity_m_s))
        return jax.tree.map(lambda x: jnp.asarray(x, float), (0.0, state))

    @takes_lists
    def start(
        self, time_s: Scalar, position_m: Vector, velocity_m_s: Vector
    ) -> Float[Array, " memory"]:
        """Make the software's memory from the first measurement.

        Args:
            time_s: since the start.
            position_m: as measured.
            velocity_m_s: as measured; ignored if the sensor measures none.

        Returns:
            The memory, as one vector.
        """
        return ravel_pytree(self._first(time_s, position_m, velocity_m_s))[0]

    @takes_lists
    def step(
        self,
        memory: Float[Array, " memory"],
        time_s: Scalar,
        position_m: Vector,
        velocity_m_s: Vector,
    ) -> tuple[Float[Array, " memory"], Vector]:
        """Take in one measurement, and give the command.

        Args:
            memory: from `start` or the last call.
            time_s: since the start.
            position_m: as measured; NaN if no fix arrives.
            velocity_m_s: as measured; ignored if the sensor measures none.

        Returns:
            The next memory, and the command after the actuator's limits.
        """
        count, state = self._unravel(memory)
        delivery = Delivery(self._reading(position_m, velocity_m_s), jnp.isfinite(position_m[0]))
        state = self._software.step(state, self._now(time_s, count), delivery)[0]
        size = self._scenario.spacecraft.command_size(self._scenario.units)
        return ravel_pytree((count + 1, state))[0], state.held.command * size

    def export(self) -> tuple[bytes, bytes]:
        """`start` and `step`, serialised for `jax.export.deserialize`. They then need only JAX."""
        time, vector = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((3,), float)
        memory = jax.eval_shape(self.start, time, vector, vector)
        start = jax.export.export(jax.jit(self.start))(time, vector, vector)
        step = jax.export.export(jax.jit(self.step))(memory, time, vector, vector)
        return bytes(start.serialize()), bytes(step.serialize())
