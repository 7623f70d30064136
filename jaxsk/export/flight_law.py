"""The flight software on its own, in SI units, to run outside the simulator."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsk.core.arrays import Scalar, Vector, as_arrays, choose, takes_lists
from jaxsk.core.clock import Step
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.models.hardware.fixes import Delivery
from jaxsk.models.hardware.sensor import Reading
from jaxsk.simulation.refinement import with_refined_step
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.software import FlightSoftware
from jaxsk.simulation.timeline import AbstractTimeline

Memory: TypeAlias = Float[Array, " memory"]
#: In m and m/s. No real measurement is this large, and one that was could overflow the software.
_LARGEST_MEASUREMENT = 1e20
#: The value of the call count until the law has had a valid measurement to start from.
_UNSTARTED = -1.0


def calling_steps(timeline: AbstractTimeline) -> Int[np.ndarray, " calls"]:
    """Return the steps at whose start the flight software runs."""
    return timeline.nodes()[1] if timeline.events.fixes is None else np.arange(timeline.steps)


def _is_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.isfinite(ravel_pytree(tree)[0]).all()


class FlightLaw:
    """The flight software of a scenario as two pure functions in SI, for another simulator.

    Call `step` at each of `times_s`, and hold its command in between. Positions are in metres and
    velocities in m/s, in the model's axes. The command is in m/s^2, or in m/s for burns.

    The times are those of the samples or burns, and may go on at `sample_time_s` after the run. If
    fixes are timed, late or filtered, they are those of the run's steps instead: pass each fix at
    the time it is due to arrive, and NaN at all others.

    A measurement that is not finite, or is over 1e20, is rejected and never enters the memory. With
    timed fixes it counts as none. Otherwise that call commands zero, and the next goes on.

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
        if (sample_time := scenario.sample_time) is None:
            raise InputError(
                "an exported law is sampled; set this, and check the result again",
                "run.sample_time",
            )
        scenario = with_refined_step(scenario)
        central = as_arrays(nominal(scenario))
        self._scenario = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, central)
        self._software = FlightSoftware.of(self._scenario, self._scenario.model)
        self._has_velocity = scenario.measures_velocity
        self.sample_time_s = sample_time * scenario.units.time
        memory = self._initial_memory(0.0, self._delivery(0.0, jnp.ones(3), jnp.ones(3)))
        self._unravel = ravel_pytree(memory)[1]

    @property
    def times_s(self) -> Float[np.ndarray, " calls"]:
        """When to call `step`, in seconds from the start."""
        timeline = self._scenario.timeline
        return timeline.nodes()[0][calling_steps(timeline)] * self._scenario.units.time

    def _step_at(self, time_s: Scalar, count: Scalar) -> Step:
        index = jnp.asarray(count).astype(int)
        time = time_s / self._scenario.units.time
        timeline = self._scenario.timeline
        if self._software.plan is not None:
            return timeline(index)
        listed = timeline.events.samples.listed
        if listed is not None:  # The count omits rejected calls, so find the nearest listed time.
            index = jnp.sum(np.add(listed[:-1], listed[1:]) / 2 < time)
        return Step(time, time, time, index, True)

    def _delivery(self, time_s: Scalar, position_m: Vector, velocity_m_s: Vector) -> Delivery:
        """Convert a measurement from SI. A rejected one is marked as not new, and holds zeros."""
        units = self._scenario.units
        inputs = time_s, position_m, velocity_m_s if self._has_velocity else None
        is_valid = jnp.all(jnp.abs(ravel_pytree(inputs)[0]) < _LARGEST_MEASUREMENT)
        _, position, velocity = jax.tree.map(lambda x: jnp.where(is_valid, x, 0.0), inputs)
        velocity = None if velocity is None else velocity / units.velocity
        return Delivery(Reading(position / units.length, velocity), is_valid)

    def _shift_to_schedule(self, reading: Reading, now: Step, time_s: Scalar) -> Reading:
        """Move an undelayed fix from a slightly late call back to its scheduled time."""
        plan = self._software.plan
        time = time_s / self._scenario.units.time
        if plan is None or plan.delay:
            return reading
        late = jnp.where(jnp.abs(time - now.start) > plan.taken.slack, time - now.start, 0.0)
        _, velocity, acceleration = self._scenario.reference(now.start)
        return Reading(
            reading.position - late * (velocity + late / 2 * acceleration),
            None if reading.velocity is None else reading.velocity - late * acceleration,
        )

    def _initial_memory(self, time_s: Scalar, delivery: Delivery) -> PyTree:
        """Return the call count and the software's state, before the first call."""
        state = self._software.start(self._step_at(time_s, 0), delivery.reading)
        state = jax.tree.map(lambda x: jnp.asarray(x, float), state)
        if self._software.plan is not None:  # With timed fixes, the law starts at the first fix.
            return jnp.zeros(()), state
        is_started = delivery.is_new & _is_finite(state)
        blank = _UNSTARTED, jax.tree.map(jnp.zeros_like, state)
        return choose(is_started, (0.0, state), blank)

    @takes_lists
    def start(self, time_s: Scalar, position_m: Vector, velocity_m_s: Vector) -> Memory:
        """Make the software's memory from the first measurement.

        Args:
            time_s: since the start.
            position_m: as measured.
            velocity_m_s: as measured; ignored if the sensor measures none.

        Returns:
            The memory, as one vector.
        """
        delivery = self._delivery(time_s, position_m, velocity_m_s)
        return ravel_pytree(self._initial_memory(time_s, delivery))[0]

    @takes_lists
    def step(
        self, memory: Memory, time_s: Scalar, position_m: Vector, velocity_m_s: Vector
    ) -> tuple[Memory, Vector]:
        """Take in one measurement, and give the command.

        Args:
            memory: from `start` or the last call.
            time_s: since the start.
            position_m: as measured; NaN if no fix arrives.
            velocity_m_s: as measured; ignored if the sensor measures none.

        Returns:
            The next memory, and the command after the actuator's limits.
        """
        return self._try_step(memory, time_s, position_m, velocity_m_s)[:2]

    def _try_step(
        self, memory: Memory, time_s: Scalar, position_m: Vector, velocity_m_s: Vector
    ) -> tuple[Memory, Vector, Scalar]:
        """Do `step`, and also return 1 if the call was accepted or 0 if it changed nothing."""
        count, state = self._unravel(memory)
        delivery = self._delivery(time_s, position_m, velocity_m_s)
        is_timed = bool(self._software.plan)
        if not is_timed:
            count, state = choose(count < 0, self._initial_memory(time_s, delivery), (count, state))
        now = self._step_at(time_s, count)
        shifted = self._shift_to_schedule(delivery.reading, now, time_s)
        reading = choose(delivery.is_new, shifted, delivery.reading)
        state = self._software.step(state, now, delivery._replace(reading=reading))[0]
        size = self._scenario.spacecraft.command_size(self._scenario.units)
        outputs = ravel_pytree((count + 1, state))[0], state.held.command * size, jnp.ones(())
        is_taken = _is_finite(outputs) & (is_timed | (delivery.is_new & (count >= 0)))
        return choose(is_taken, outputs, (memory, jnp.zeros(3), 0.0))

    def export(self) -> tuple[bytes, bytes]:
        """Serialise `start` and `step` for `jax.export.deserialize`. They then need only JAX."""
        time = jax.ShapeDtypeStruct((), float)
        vector = jax.ShapeDtypeStruct((3,), float)
        memory = jax.eval_shape(self.start, time, vector, vector)
        start = jax.export.export(jax.jit(self.start))(time, vector, vector)
        step = jax.export.export(jax.jit(self.step))(memory, time, vector, vector)
        return bytes(start.serialize()), bytes(step.serialize())
