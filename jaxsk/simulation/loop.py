"""The closed loop: the one simulator that every model, law, batch and gradient goes through.

plant -> sensor -> navigator -> law -> limits -> faults -> actuator -> plant
"""

import dataclasses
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
from jaxsk.core.noise import Louder, Noise
from jaxsk.core.solvers import as_solver, take_step
from jaxsk.models.dynamics.base import Instant
from jaxsk.models.hardware.actuator import Firing
from jaxsk.models.hardware.faults import Fault
from jaxsk.models.hardware.fixes import Delivery, Link, Transit
from jaxsk.models.hardware.sensor import ExactSensor, Reading
from jaxsk.models.orbits.reference import Target
from jaxsk.simulation.metrics import Accumulator, Effort, Scorer
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.software import FlightSoftware, SoftwareState

#: After a part's path, it names a value that multiplies all the noise that the part draws.
NOISE = " (its noise)"


class LoopState(NamedTuple):
    """What one step hands to the next. A stage with no state holds an empty tuple."""

    position: Vector
    velocity: Vector
    sensor: Transit
    software: SoftwareState
    latched: tuple[Vector, ...]  # for each fault, the command at its onset
    actuator: Memory
    accumulated: Accumulator


class Motion(NamedTuple):
    """What the solver advances. A memory that stands still during a step is None."""

    position: Vector
    velocity: Vector
    impulse: Vector
    sensor: Memory
    law: Memory
    actuator: Memory


class Record(NamedTuple):
    """One moment of a history, in model units."""

    time: Scalar
    position: Vector
    velocity: Vector
    target: Target
    memory: Memory
    effort: Effort
    kick: Vector  # and any planned burn
    delta_v: Scalar
    delta_v_axes: Vector


@dataclasses.dataclass(frozen=True)
class ClosedLoop:
    """One drawn `scenario`, steered by `software` that knows only the nominal model."""

    scenario: Scenario
    link: Link
    software: FlightSoftware
    noise: Noise
    probe: Vector | None = None  # added to the actuator's input, unknown to the software
    values: Mapping[str, Array] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls, scenario: Scenario, values: Mapping[str, Array], noise: Noise, smoothing: Scalar
    ) -> "ClosedLoop":
        drawn = paths.with_leaves(scenario, values)
        link = Link(drawn.sensor or ExactSensor(), drawn.outages, drawn.timeline.events.fixes)
        software = FlightSoftware.of(drawn, scenario.model, smoothing)
        return cls(drawn, link, software, noise, None, values)

    def step(self, loop_state: LoopState, index: Int[Array, ""]) -> tuple[LoopState, Record]:
        return self.advance(loop_state, self.scenario.timeline(index))

    def advance(self, loop_state: LoopState, now: Step) -> tuple[LoopState, Record]:
        """Sense, decide, fault, actuate, propagate, score."""
        craft = self.scenario.spacecraft
        planned = self._planned_burn(now)
        position = loop_state.position
        velocity = _plus(loop_state.velocity, planned)
        accumulated = loop_state.accumulated

        sensor, delivery = self.link.step(
            loop_state.sensor, now, self._sensed(now, position, velocity)
        )
        software, (seen, memory) = self.software.step(loop_state.software, now, delivery)
        command, load = software.held
        latched = self._latched(now, command, loop_state.latched)
        actuator, output = craft.begin_step(
            loop_state.actuator, self._faulty(now, command, latched), self._firing(now, position)
        )
        kick = self._kick(now)
        begun = LoopState(
            position, velocity + kick, sensor, software, latched, actuator, accumulated
        )
        after, impulse = self._propagate(now, begun, output.jump)

        effort = Effort(command, output.thrust, impulse, load, output.spent).with_burn(planned)
        error = position - seen.target.position
        totals = craft.totals(actuator)
        scored = self.scorer.add(accumulated, now, position, velocity, error, effort, totals)
        state = (now.start, position, loop_state.velocity)
        spent = (accumulated.delta_v, accumulated.delta_v_axes)
        record = Record(*state, seen.target, memory, effort, _plus(kick, planned), *spent)
        return after._replace(accumulated=scored), record

    def start(self, now: Step | None = None) -> LoopState:
        scenario = self.scenario
        now = scenario.timeline(jnp.zeros((), int)) if now is None else now
        position, velocity = scenario.injection.start(scenario.reference(now.start))
        at = self._sensed(now, position, velocity)
        actuator = scenario.spacecraft.start()
        sensor = self.link.start(at)
        software = self.software.start(now, self.link.read(sensor.memory, at))
        latched = tuple(jnp.zeros(3) for _ in self._faults)
        accumulated = Accumulator.empty(scenario.spacecraft.totals(actuator))
        if (planned := self._planned_burn(now)) is not None:
            velocity -= planned  # the reference has made it already, and the step is yet to
        loop_state = LoopState(position, velocity, sensor, software, latched, actuator, accumulated)
        return jax.tree.map(_as_state, loop_state)

    def look(self, loop_state: LoopState, index: Int[Array, ""]) -> Observation:
        """What the law will see in this step."""
        now = self.scenario.timeline(index)
        delivery = self.delivery(loop_state, now)
        state = self.software.navigate(loop_state.software, now, delivery)
        return self.software.see(state, now, now.start, delivery.reading)

    def delivery(self, loop_state: LoopState, now: Step) -> Delivery:
        """What will reach the flight software in this step."""
        at = self._sensed(
            now, loop_state.position, _plus(loop_state.velocity, self._planned_burn(now))
        )
        return self.link.step(loop_state.sensor, now, at)[1]

    def first_reading(self, loop_state: LoopState, now: Step) -> Reading:
        """The one on which `start` has started the flight software."""
        velocity = _plus(loop_state.velocity, self._planned_burn(now))
        return self.link.read(
            loop_state.sensor.memory, self._sensed(now, loop_state.position, velocity)
        )

    @property
    def scorer(self) -> Scorer:
        return Scorer(self.scenario, self.software.smoothing)

    @property
    def _faults(self) -> list[Fault]:
        return [fault for fault in self.scenario.faults if isinstance(fault, Fault)]

    def _stream(self, path: str, name: str | None = None) -> Any:
        """The noise of the part at this `path`, which is drawn under that or another `name`."""
        noise = self.noise.branch(name or path)
        factor = self.values.get(path + NOISE)
        return noise if factor is None else Louder(noise, factor)

    def _sensed(
        self, now: Step, position: Vector, velocity: Vector, time: Scalar | None = None
    ) -> Instant:
        noise = self._stream("sensor").branch(self.link.fix_number(now))
        time = now.start if time is None else time
        return Instant(time, position, velocity, self.scenario.system, noise)

    def _firing(self, now: Step, position: Vector, time: Scalar | None = None) -> Firing:
        scenario = self.scenario
        time = now.start if time is None else time
        noise = self._stream("spacecraft", "actuator").branch(now.sample)
        place = time, position, scenario.reference.during(now.start, time), scenario.system, noise
        timing = now.end - now.start, now.is_sample, self.software.model.sample_time
        return Firing(*place, *timing, self.software.smoothing)

    def _latched(
        self, now: Step, command: Vector, latched: tuple[Vector, ...]
    ) -> tuple[Vector, ...]:
        pairs = zip(self._faults, latched, strict=True)
        return tuple(fault.latch(command, old, now.previous, now.start) for fault, old in pairs)

    def _faulty(self, now: Step, command: Vector, latched: tuple[Vector, ...]) -> Vector:
        for fault, at_onset in zip(self._faults, latched, strict=True):
            command = fault.apply(command, at_onset, now.start, now.end, self.software.smoothing)
        return command if self.probe is None else command + self.probe

    def _planned_burn(self, now: Step) -> Vector | None:
        """It comes before the step's fix, so that the law sees no error from it."""
        if (joints := self.scenario.timeline.events.joints) is None:
            return None
        burn = jnp.asarray(self.scenario.reference.planned_burns)[joints.latest(now.start)]
        return jnp.where(joints.strikes(now), burn, 0.0)

    def _kick(self, now: Step) -> Vector:
        total = jnp.zeros(3)
        kicks = self.scenario.kicks.items()
        for (number, kick), ticks in zip(kicks, self.scenario.timeline.events.kicks, strict=True):
            noise = self._stream(f"disturbances.{number}").branch(ticks.latest(now.start))
            total += jnp.where(ticks.strikes(now), kick.jump(noise), 0.0)
        return total

    def _free_acceleration(self, now: Step, time: Scalar, motion: Motion) -> Vector:
        system = self.scenario.system
        position = motion.position
        velocity = motion.velocity
        total = system.acceleration(time, position, velocity)
        for number, disturbance in enumerate(self.scenario.disturbances):
            with located(name := f"disturbances.{number}"):
                noise = self._stream(name).branch(now.sample)
                total += disturbance(Instant(time, position, velocity, system, noise))
        return total

    def _rates(self, now: Step, loop_state: LoopState, time: Scalar, motion: Motion) -> Motion:
        """A continuous law is evaluated anew at each of the solver's stages."""
        loop_state = _moved(loop_state, motion)
        craft = self.scenario.spacecraft
        software = loop_state.software
        sensed = self._sensed(now, *motion[:2], time)
        command = software.held.command
        law_rate = None
        if self.software.model.sample_time is None:
            reading = self.link.read(loop_state.sensor.memory, sensed)
            seen = self.software.see(software, now, time, reading)
            command, law_rate = self.software.flow(software, software.law, seen)
        command = self._faulty(now, command, loop_state.latched)
        at = self._firing(now, motion.position, time)
        push = craft.acceleration(loop_state.actuator, command, at)
        return Motion(
            motion.velocity,
            self._free_acceleration(now, time, motion) + push,
            push,
            self.link.sensor.rate(loop_state.sensor.memory, sensed),
            law_rate,
            craft.rate(loop_state.actuator, command, at),
        )

    def _propagate(
        self, now: Step, loop_state: LoopState, jump: Vector
    ) -> tuple[LoopState, Vector]:
        """One step of the solver, and the actuator's impulse in it."""

        def rates(time: Scalar, motion: Motion) -> Motion:
            return self._rates(now, loop_state, time, motion)

        sensor = loop_state.sensor.memory
        software = loop_state.software
        place = loop_state[:2]
        firing = loop_state.actuator, software.held.command, self._firing(now, loop_state.position)
        start = Motion(
            loop_state.position,
            loop_state.velocity + jump,
            jump,
            None if self.link.sensor.rate(sensor, self._sensed(now, *place)) is None else sensor,
            software.law if self.software.model.sample_time is None else None,
            None if self.scenario.spacecraft.rate(*firing) is None else loop_state.actuator,
        )
        end = take_step(
            as_solver(self.scenario.run.solver),
            rates,
            now.start,
            now.end,
            jax.tree.map(_as_state, start),
        )
        return _moved(loop_state, end), end.impulse


def _moved(loop_state: LoopState, motion: Motion) -> LoopState:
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


def _as_state(leaf: object) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))
