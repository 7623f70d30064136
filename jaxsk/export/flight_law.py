"""The flight software on its own, in SI units, to run outside the simulator."""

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
from jaxsk.simulation.refinement import refined
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.software import FlightSoftware
from jaxsk.simulation.timeline import AbstractTimeline

#: In m and m/s. No measurement is as large, and the software could overflow on one that was.
_ABSURD = 1e20
#: The count of calls until the law has had a measurement to start on.
_UNSTARTED = -1.0


def calling_steps(timeline: AbstractTimeline) -> Int[np.ndarray, " calls"]:
    """The steps at whose start the flight software runs."""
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
        scenario = refined(scenario)
        self._scenario = jax.tree.map(
            lambda x: jnp.asarray(x) if eqx.is_array(x) else x, as_arrays(nominal(scenario))
        )
        self._software = FlightSoftware.of(self._scenario, self._scenario.model)
        self._has_velocity = scenario.measures_velocity
        self.sample_time_s = sample_time * scenario.units.time
        self._unravel = ravel_pytree(
            self._first(0.0, self._delivery(0.0, jnp.ones(3), jnp.ones(3)))
        )[1]

    @property
    def times_s(self) -> Float[np.ndarray, " calls"]:
        """When to call `step`, in seconds from the start."""
        timeline = self._scenario.timeline
        return timeline.nodes()[0][calling_steps(timeline)] * self._scenario.units.time

    def _now(self, time_s: Scalar, count: Scalar) -> Step:
        index = jnp.asarray(count).astype(int)
        time = time_s / self._scenario.units.time
        timeline = self._scenario.timeline
        if self._software.plan is not None:
            return timeline(index)
        if (listed := timeline.events.samples.listed) is not None:  # a rejected call is not counted
            index = jnp.sum(np.add(listed[:-1], listed[1:]) / 2 < time)
        return Step(time, time, time, index, True)

    def _delivery(self, time_s: Scalar, position_m: Vector, velocity_m_s: Vector) -> Delivery:
        """One that is rejected is not new, and holds zeros."""
        units = self._scenario.units
        given = time_s, position_m, velocity_m_s if self._has_velocity else None
        is_sound = jnp.all(jnp.abs(ravel_pytree(given)[0]) < _ABSURD)
        _, position, velocity = jax.tree.map(lambda x: jnp.where(is_sound, x, 0.0), given)
        velocity = None if velocity is None else velocity / units.velocity
        return Delivery(Reading(position / units.length, velocity), is_sound)

    def _on_time(self, reading: Reading, now: Step, time_s: Scalar) -> Reading:
        """A fix with no delay, from a call that comes a little late, as it was on schedule."""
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

    def _first(self, time_s: Scalar, delivery: Delivery) -> PyTree:
        """The count of calls, and the software's state."""
        state = self._software.start(self._now(time_s, 0), delivery.reading)
        state = jax.tree.map(lambda x: jnp.asarray(x, float), state)
        if self._software.plan is not None:  # then the law starts at the first fix
            return jnp.zeros(()), state
        is_started = delivery.is_new & _is_finite(state)
        blank = _UNSTARTED, jax.tree.map(jnp.zeros_like, state)
        return choose(is_started, (0.0, state), blank)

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
        return ravel_pytree(self._first(time_s, self._delivery(time_s, position_m, velocity_m_s)))[
            0
        ]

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
        return self._attempt(memory, time_s, position_m, velocity_m_s)[:2]

    def _attempt(
        self,
        memory: Float[Array, " memory"],
        time_s: Scalar,
        position_m: Vector,
        velocity_m_s: Vector,
    ) -> tuple[Float[Array, " memory"], Vector, Scalar]:
        """As `step`, and one if the call was taken or zero if it changed nothing."""
        count, state = self._unravel(memory)
        delivery = self._delivery(time_s, position_m, velocity_m_s)
        is_timed = self._software.plan
        if not is_timed:
            count, state = choose(count < 0, self._first(time_s, delivery), (count, state))
        now = self._now(time_s, count)
        reading = choose(
            delivery.is_new, self._on_time(delivery.reading, now, time_s), delivery.reading
        )
        state = self._software.step(state, now, delivery._replace(reading=reading))[0]
        size = self._scenario.spacecraft.command_size(self._scenario.units)
        found = ravel_pytree((count + 1, state))[0], state.held.command * size, jnp.ones(())
        is_taken = _is_finite(found) & (bool(is_timed) | (delivery.is_new & (count >= 0)))
        return choose(is_taken, found, (memory, jnp.zeros(3), 0.0))

    def export(self) -> tuple[bytes, bytes]:
        """`start` and `step`, serialised for `jax.export.deserialize`. They then need only JAX."""
        time = jax.ShapeDtypeStruct((), float)
        vector = jax.ShapeDtypeStruct((3,), float)
        memory = jax.eval_shape(self.start, time, vector, vector)
        start = jax.export.export(jax.jit(self.start))(time, vector, vector)
        step = jax.export.export(jax.jit(self.step))(memory, time, vector, vector)
        return bytes(start.serialize()), bytes(step.serialize())
