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
from jaxsk.core.noise import Noise
from jaxsk.core.solvers import as_solver, take_step
from jaxsk.dynamics.base import Instant
from jaxsk.hardware.actuator import Firing
from jaxsk.hardware.faults import Fault
from jaxsk.hardware.fixes import Delivery, Link, Transit
from jaxsk.hardware.sensor import ExactSensor, Reading
from jaxsk.orbits.reference import Target
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.software import FlightSoftware, SoftwareState
from jaxsk.simulation.tally import Effort, Scorer, Tally


class Flight(NamedTuple):
    """What one step hands to the next. A stage with no state holds an empty tuple."""

    position: Vector
    velocity: Vector
    sensor: Transit
    software: SoftwareState
    latched: tuple[Vector, ...]  # for each fault, the command at its onset
    actuator: Memory
    tally: Tally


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
    """One drawn `scenario`, flown by `software` that knows only the nominal model."""

    scenario: Scenario
    link: Link
    software: FlightSoftware
    noise: Noise
    probe: Vector | None = None  # added to the actuator's input, unknown to the software

    @classmethod
    def of(
        cls, scenario: Scenario, values: Mapping[str, Any], noise: Noise, smoothing: Scalar
    ) -> "ClosedLoop":
        drawn = paths.with_leaves(scenario, values)
        link = Link(drawn.sensor or ExactSensor(), drawn.outages, drawn.timeline.events.fixes)
        return cls(drawn, link, FlightSoftware.of(drawn, scenario.model, smoothing), noise)

    def step(self, flight: Flight, index: Int[Array, ""]) -> tuple[Flight, Record]:
        return self.advance(flight, self.scenario.timeline(index))

    def advance(self, flight: Flight, now: Step) -> tuple[Flight, Record]:
        """Sense, decide, fault, actuate, propagate, score."""
        craft, planned = self.scenario.spacecraft, self._planned_burn(now)
        position, velocity, tally = flight.position, _plus(flight.velocity, planned), flight.tally

        sensor, delivery = self.link.step(flight.sensor, now, self._sensed(now, position, velocity))
        software, (seen, memory) = self.software.step(flight.software, now, delivery)
        command, load = software.held
        latched = self._latched(now, command, flight.latched)
        actuator, output = craft.begin_step(
            flight.actuator, self._faulty(now, command, latched), self._firing(now, position)
        )
        kick = self._kick(now)
        begun = Flight(position, velocity + kick, sensor, software, latched, actuator, tally)
        after, impulse = self._propagate(now, begun, output.jump)

        effort = Effort(command, output.thrust, impulse, load, output.spent).with_burn(planned)
        error, totals = position - seen.target.position, craft.totals(actuator)
        scored = self.scorer.add(tally, now, position, velocity, error, effort, totals)
        state, spent = (now.start, position, flight.velocity), (tally.delta_v, tally.delta_v_axes)
        record = Record(*state, seen.target, memory, effort, _plus(kick, planned), *spent)
        return after._replace(tally=scored), record

    def start(self, now: Step | None = None) -> Flight:
        scenario = self.scenario
        now = scenario.timeline(jnp.zeros((), int)) if now is None else now
        position, velocity = scenario.injection.start(scenario.reference(now.start))
        at, actuator = self._sensed(now, position, velocity), scenario.spacecraft.start()
        sensor = self.link.start(at)
        software = self.software.start(now, self.link.read(sensor.memory, at))
        latched = tuple(jnp.zeros(3) for _ in self._faults)
        tally = Tally.empty(scenario.spacecraft.totals(actuator))
        if (planned := self._planned_burn(now)) is not None:
            velocity -= planned  # the reference has made it already, and the step is yet to
        flight = Flight(position, velocity, sensor, software, latched, actuator, tally)
        return jax.tree.map(_as_state, flight)

    def look(self, flight: Flight, index: Int[Array, ""]) -> Observation:
        """What the law will see in this step."""
        now = self.scenario.timeline(index)
        delivery = self.delivery(flight, now)
        state = self.software.navigate(flight.software, now, delivery)
        return self.software.see(state, now, now.start, delivery.reading)

    def delivery(self, flight: Flight, now: Step) -> Delivery:
        """What will reach the flight software in this step."""
        at = self._sensed(now, flight.position, _plus(flight.velocity, self._planned_burn(now)))
        return self.link.step(flight.sensor, now, at)[1]

    def first_reading(self, flight: Flight, now: Step) -> Reading:
        """The one on which `start` has started the flight software."""
        velocity = _plus(flight.velocity, self._planned_burn(now))
        return self.link.read(flight.sensor.memory, self._sensed(now, flight.position, velocity))

    @property
    def scorer(self) -> Scorer:
        return Scorer(self.scenario, self.software.smoothing)

    @property
    def _faults(self) -> list[Fault]:
        return [fault for fault in self.scenario.faults if isinstance(fault, Fault)]

    def _sensed(self, now: Step, position: Vector, velocity: Vector, time: Any = None) -> Instant:
        noise = self.noise.branch("sensor").branch(self.link.fix_number(now))
        time = now.start if time is None else time
        return Instant(time, position, velocity, self.scenario.system, noise)

    def _firing(self, now: Step, position: Vector, time: Any = None) -> Firing:
        scenario, time = self.scenario, now.start if time is None else time
        noise = self.noise.branch("actuator").branch(now.sample)
        place = time, position, scenario.reference.during(now.start, time), scenario.system, noise
        timing = now.end - now.start, now.is_sample, self.software.model.sample_time
        return Firing(*place, *timing, self.software.smoothing)

    def _latched(self, now: Step, command: Vector, latched: tuple[Vector, ...]) -> Any:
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
        total, kicks = jnp.zeros(3), self.scenario.kicks.items()
        for (number, kick), ticks in zip(kicks, self.scenario.timeline.events.kicks, strict=True):
            noise = self.noise.branch(f"disturbances.{number}").branch(ticks.latest(now.start))
            total += jnp.where(ticks.strikes(now), kick.jump(noise), 0.0)
        return total

    def _free_acceleration(self, now: Step, time: Scalar, motion: Motion) -> Vector:
        system, position, velocity = self.scenario.system, motion.position, motion.velocity
        total = system.acceleration(time, position, velocity)
        for number, disturbance in enumerate(self.scenario.disturbances):
            with located(name := f"disturbances.{number}"):
                noise = self.noise.branch(name).branch(now.sample)
                total += disturbance(Instant(time, position, velocity, system, noise))
        return total

    def _rates(self, now: Step, flight: Flight, time: Scalar, motion: Motion) -> Motion:
        """A continuous law is evaluated anew at each of the solver's stages."""
        flight, craft = _moved(flight, motion), self.scenario.spacecraft
        software, sensed = flight.software, self._sensed(now, *motion[:2], time)
        command, law_rate = software.held.command, None
        if self.software.model.sample_time is None:
            reading = self.link.read(flight.sensor.memory, sensed)
            seen = self.software.see(software, now, time, reading)
            command, law_rate = self.software.flow(software, software.law, seen)
        command, at = (
            self._faulty(now, command, flight.latched),
            self._firing(now, motion.position, time),
        )
        push = craft.acceleration(flight.actuator, command, at)
        return Motion(
            motion.velocity,
            self._free_acceleration(now, time, motion) + push,
            push,
            self.link.sensor.rate(flight.sensor.memory, sensed),
            law_rate,
            craft.rate(flight.actuator, command, at),
        )

    def _propagate(self, now: Step, flight: Flight, jump: Vector) -> tuple[Flight, Vector]:
        """One step of the solver, and the actuator's impulse in it."""

        def rates(time: Scalar, motion: Motion) -> Motion:
            return self._rates(now, flight, time, motion)

        sensor, software, place = flight.sensor.memory, flight.software, flight[:2]
        firing = flight.actuator, software.held.command, self._firing(now, flight.position)
        start = Motion(
            flight.position,
            flight.velocity + jump,
            jump,
            None if self.link.sensor.rate(sensor, self._sensed(now, *place)) is None else sensor,
            software.law if self.software.model.sample_time is None else None,
            None if self.scenario.spacecraft.rate(*firing) is None else flight.actuator,
        )
        end = take_step(
            as_solver(self.scenario.run.solver),
            rates,
            now.start,
            now.end,
            jax.tree.map(_as_state, start),
        )
        return _moved(flight, end), end.impulse


def _moved(flight: Flight, motion: Motion) -> Flight:
    def newest(moved: Memory, old: Memory) -> Memory:
        return old if moved is None else moved

    return flight._replace(
        position=motion.position,
        velocity=motion.velocity,
        sensor=flight.sensor._replace(memory=newest(motion.sensor, flight.sensor.memory)),
        software=flight.software._replace(law=newest(motion.law, flight.software.law)),
        actuator=newest(motion.actuator, flight.actuator),
    )


def _plus(vector: Vector, change: Vector | None) -> Vector:
    return vector if change is None else vector + change


def _as_state(leaf: Any) -> Array:
    return jnp.asarray(leaf, jnp.result_type(leaf))
