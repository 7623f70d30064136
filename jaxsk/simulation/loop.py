"""The closed loop: the one simulator that every model, law, batch and gradient goes through.

plant -> sensor -> navigator -> law -> limits -> faults -> actuator -> plant
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxsk.control.base import Observation
from jaxsk.core import paths
from jaxsk.core.arrays import Memory, Scalar, Vector
from jaxsk.core.clock import Step
from jaxsk.core.errors import located
from jaxsk.core.noise import Noise, ScaledNoise
from jaxsk.core.solvers import as_solver, take_step
from jaxsk.models.dynamics.base import Instant
from jaxsk.models.hardware.actuator import Firing
from jaxsk.models.hardware.faults import Fault
from jaxsk.models.hardware.fixes import Delivery, FixQueue, SensorChannel
from jaxsk.models.hardware.sensor import ExactSensor, Reading
from jaxsk.models.orbits.reference import Target
from jaxsk.simulation.metrics import Accumulator, Effort, Scorer
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.software import FlightSoftware, SoftwareState

#: A part's path with this suffix names a value that multiplies all the noise that the part draws.
NOISE_FACTOR_SUFFIX = " (its noise)"


class LoopState(NamedTuple):
    """What one step hands to the next. A stage with no state holds an empty tuple."""

    position: Vector
    velocity: Vector
    sensor: FixQueue
    software: SoftwareState
    latched: tuple[Vector, ...]  # for each fault, the command at its onset
    actuator: Memory
    accumulated: Accumulator


class Motion(NamedTuple):
    """The state that the solver advances. A memory that is constant during a step is None."""

    position: Vector
    velocity: Vector
    impulse: Vector
    sensor: Memory
    law: Memory
    actuator: Memory


class StepRecord(NamedTuple):
    """One moment of a history, in model units."""

    time: Scalar
    position: Vector
    velocity: Vector
    target: Target
    memory: Memory
    effort: Effort
    kick: Vector  # includes any planned burn
    delta_v: Scalar
    delta_v_axes: Vector


@dataclasses.dataclass(frozen=True)
class ClosedLoop:
    """One drawn `scenario`, steered by `software` that knows only the nominal model."""

    scenario: Scenario
    link: SensorChannel
    software: FlightSoftware
    noise: Noise
    probe: Vector | None = None  # added to the actuator's input, unknown to the software
    values: Mapping[str, Array] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls, scenario: Scenario, values: Mapping[str, Array], noise: Noise, smoothing: Scalar
    ) -> "ClosedLoop":
        drawn = paths.with_leaves(scenario, values)
        sensor = drawn.sensor or ExactSensor()
        link = SensorChannel(sensor, drawn.outages, drawn.timeline.events.fixes)
        software = FlightSoftware.of(drawn, scenario.model, smoothing)
        return cls(drawn, link, software, noise, None, values)

    def step(self, loop_state: LoopState, index: Int[Array, ""]) -> tuple[LoopState, StepRecord]:
        return self.advance(loop_state, self.scenario.timeline(index))

    def advance(self, loop_state: LoopState, now: Step) -> tuple[LoopState, StepRecord]:
        """Sense, decide, fault, actuate, propagate, score."""
        craft = self.scenario.spacecraft
        planned = self._planned_burn(now)
        position = loop_state.position
        jump = self._planned_jump(now)
        velocity = _plus(loop_state.velocity, jump)
        accumulated = loop_state.accumulated

        at = self._sensor_input(now, position, velocity)
        sensor, delivery = self.link.step(loop_state.sensor, now, at)
        software, seen, memory = self.software.step(loop_state.software, now, delivery)
        command, load = software.held
        latched = self._latch_faults(now, command, loop_state.latched)
        faulty = self._apply_faults(now, command, latched)
        firing = self._firing(now, position)
        actuator, output = craft.begin_step(loop_state.actuator, faulty, firing)
        kick = self._kick(now)
        kicked = velocity + kick
        before = LoopState(position, kicked, sensor, software, latched, actuator, accumulated)
        after, impulse = self._propagate(now, before, output.jump)

        effort = Effort(command, output.thrust, impulse, load, output.spent).with_burn(planned)
        error = position - seen.target.position
        totals = craft.totals(actuator)
        scored = self.scorer.add(accumulated, now, position, velocity, error, effort, totals)
        record = StepRecord(
            time=now.start,
            position=position,
            velocity=loop_state.velocity,
            target=seen.target,
            memory=memory,
            effort=effort,
            kick=_plus(kick, jump),
            delta_v=accumulated.delta_v,
            delta_v_axes=accumulated.delta_v_axes,
        )
        return after._replace(accumulated=scored), record

    def start(self, now: Step | None = None) -> LoopState:
        scenario = self.scenario
        now = scenario.timeline(jnp.zeros((), int)) if now is None else now
        position, velocity = scenario.injection.start(scenario.reference(now.start))
        at = self._sensor_input(now, position, velocity)
        actuator = scenario.spacecraft.start()
        sensor = self.link.start(at)
        software = self.software.start(now, self.link.read(sensor.memory, at))
        latched = tuple(jnp.zeros(3) for _ in self._faults)
        box = scenario.system.box_errors(now.start, position)
        accumulated = Accumulator.empty(scenario.spacecraft.totals(actuator), box)
        planned = self._planned_jump(now)
        if planned is not None:
            velocity -= planned  # the reference includes this burn, which the step will add again
        loop_state = LoopState(position, velocity, sensor, software, latched, actuator, accumulated)
        return jax.tree.map(_strongly_typed, loop_state)

    def next_observation(self, loop_state: LoopState, index: Int[Array, ""]) -> Observation:
        """What the law will see in this step."""
        now = self.scenario.timeline(index)
        delivery = self.delivery(loop_state, now)
        state = self.software.navigate(loop_state.software, now, delivery)
        return self.software.see(state, now, now.start, delivery.reading)

    def delivery(self, loop_state: LoopState, now: Step) -> Delivery:
        """What will reach the flight software in this step."""
        velocity = _plus(loop_state.velocity, self._planned_jump(now))
        at = self._sensor_input(now, loop_state.position, velocity)
        return self.link.step(loop_state.sensor, now, at)[1]

    def first_reading(self, loop_state: LoopState, now: Step) -> Reading:
        """The sensor reading with which `start` initialised the flight software."""
        velocity = _plus(loop_state.velocity, self._planned_jump(now))
        at = self._sensor_input(now, loop_state.position, velocity)
        return self.link.read(loop_state.sensor.memory, at)

    @property
    def scorer(self) -> Scorer:
        return Scorer(self.scenario, self.software.smoothing)

    @property
    def _faults(self) -> list[Fault]:
        return [fault for fault in self.scenario.faults if isinstance(fault, Fault)]

    def _noise_of(self, path: str, name: str | None = None) -> Any:
        """The noise of the part at `path`. The stream is called `name`, or else `path`."""
        noise = self.noise.branch(name or path)
        factor = self.values.get(path + NOISE_FACTOR_SUFFIX)
        return noise if factor is None else ScaledNoise(noise, factor)

    def _sensor_input(
        self, now: Step, position: Vector, velocity: Vector, time: Scalar | None = None
    ) -> Instant:
        noise = self._noise_of("sensor").branch(self.link.fix_number(now))
        time = now.start if time is None else time
        return Instant(time, position, velocity, self.scenario.system, noise)

    def _firing(self, now: Step, position: Vector, time: Scalar | None = None) -> Firing:
        scenario = self.scenario
        time = now.start if time is None else time
        noise = self._noise_of("spacecraft", "actuator").branch(now.sample)
        return Firing(
            time=time,
            position=position,
            target=scenario.reference.during(now.start, time),
            system=scenario.system,
            noise=noise,
            step=now.end - now.start,
            is_sample=now.is_sample,
            sample_time=self.software.model.sample_time,
            smoothing=self.software.smoothing,
        )

    def _latch_faults(
        self, now: Step, command: Vector, latched: tuple[Vector, ...]
    ) -> tuple[Vector, ...]:
        pairs = zip(self._faults, latched, strict=True)
        return tuple(fault.latch(command, old, now.previous, now.start) for fault, old in pairs)

    def _apply_faults(self, now: Step, command: Vector, latched: tuple[Vector, ...]) -> Vector:
        for fault, at_onset in zip(self._faults, latched, strict=True):
            command = fault.apply(command, at_onset, now.start, now.end, self.software.smoothing)
        return command if self.probe is None else command + self.probe

    def _planned_burn(self, now: Step) -> Vector | None:
        """The reference's own burn. It precedes the fix, so that the law sees no error from it."""
        joints = self.scenario.timeline.events.joints
        if joints is None:
            return None
        burn = jnp.asarray(self.scenario.burn_plan.planned_burns)[joints.latest(now.start)]
        return jnp.where(joints.fires_in(now), burn, 0.0)

    def _planned_jump(self, now: Step) -> Vector | None:
        """That burn's change to the velocity. There is none if the origin makes it too."""
        return None if self.scenario.system.joints else self._planned_burn(now)

    def _kick(self, now: Step) -> Vector:
        total = jnp.zeros(3)
        kicks = self.scenario.kicks.items()
        for (number, kick), ticks in zip(kicks, self.scenario.timeline.events.kicks, strict=True):
            noise = self._noise_of(f"disturbances.{number}").branch(ticks.latest(now.start))
            total += jnp.where(ticks.fires_in(now), kick.jump(noise), 0.0)
        return total

    def _free_acceleration(self, now: Step, time: Scalar, motion: Motion, spent: Scalar) -> Vector:
        system = self.scenario.system
        mass = self.scenario.spacecraft.mass_after(spent, system.units)
        total = system.acceleration(time, motion.position, motion.velocity)
        for number, disturbance in enumerate(self.scenario.disturbances):
            name = f"disturbances.{number}"
            with located(name):
                noise = self._noise_of(name).branch(now.sample)
                at = Instant(time, motion.position, motion.velocity, system, noise, mass)
                total += disturbance(at)
        return total

    def _rates(self, now: Step, loop_state: LoopState, time: Scalar, motion: Motion) -> Motion:
        """The derivative of `motion`. A continuous law is evaluated anew at each solver stage."""
        loop_state = _with_motion(loop_state, motion)
        craft = self.scenario.spacecraft
        software = loop_state.software
        sensed = self._sensor_input(now, motion.position, motion.velocity, time)
        command = software.held.command
        law_rate = None
        if self.software.model.sample_time is None:
            reading = self.link.read(loop_state.sensor.memory, sensed)
            seen = self.software.see(software, now, time, reading)
            command, law_rate = self.software.flow(software, software.law, seen)
        command = self._apply_faults(now, command, loop_state.latched)
        at = self._firing(now, motion.position, time)
        push = craft.acceleration(loop_state.actuator, command, at)
        acceleration = self._free_acceleration(now, time, motion, loop_state.accumulated.delta_v)
        acceleration += push
        sensor_rate = self.link.sensor.rate(loop_state.sensor.memory, sensed)
        actuator_rate = craft.rate(loop_state.actuator, command, at)
        return Motion(motion.velocity, acceleration, push, sensor_rate, law_rate, actuator_rate)

    def _propagate(
        self, now: Step, loop_state: LoopState, jump: Vector
    ) -> tuple[LoopState, Vector]:
        """Take one step of the solver. Return the new state and the actuator's impulse."""
        position = loop_state.position
        sensor = loop_state.sensor.memory
        software = loop_state.software
        actuator = loop_state.actuator
        firing = self._firing(now, position)
        velocity = loop_state.velocity + jump
        sensed = self._sensor_input(now, position, loop_state.velocity)
        # Only the memories that have a rate are integrated.
        sensor_rate = self.link.sensor.rate(sensor, sensed)
        actuator_rate = self.scenario.spacecraft.rate(actuator, software.held.command, firing)
        sensor = None if sensor_rate is None else sensor
        law = software.law if self.software.model.sample_time is None else None
        actuator = None if actuator_rate is None else actuator
        start = Motion(position, velocity, jump, sensor, law, actuator)
        solver = as_solver(self.scenario.run.solver)
        rates = functools.partial(self._rates, now, loop_state)
        end = take_step(solver, rates, now.start, now.end, jax.tree.map(_strongly_typed, start))
        return _with_motion(loop_state, end), end.impulse


def _with_motion(loop_state: LoopState, motion: Motion) -> LoopState:
    def newest(moved: Memory, old: Memory) -> Memory:
        return old if moved is None else moved

    return loop_state._replace(
        position=motion.position,
        velocity=motion.velocity,
        sensor=loop_state.sensor._replace(memory=newest(motion.sensor, loop_state.sensor.memory)),
        software=loop_state.software._replace(law=newest(motion.law, loop_state.software.law)),
        actuator=newest(motion.actuator, loop_state.actuator),
    )


def _plus(vector: Vector, change: Vector | None) -> Vector:
    return vector if change is None else vector + change


def _strongly_typed(leaf: object) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))
