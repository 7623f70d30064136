"""The closed loop: the one simulator that every model, law, batch and gradient goes through."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxsk.control.base import AbstractLaw, Memory, Model, Observation
from jaxsk.core import paths, rk4
from jaxsk.core.arrays import Scalar, Vector, choose
from jaxsk.core.errors import located
from jaxsk.core.noise import Noise
from jaxsk.dynamics.base import Instant
from jaxsk.hardware.actuator import Limited
from jaxsk.orbits.reference import Target
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.tally import Effort, Scorer, Tally
from jaxsk.simulation.timeline import Step


class Motion(NamedTuple):
    """What the integrator advances. `memory` is None for a sampled law."""

    position: Vector
    velocity: Vector
    memory: Memory
    impulse: Vector


class Flight(NamedTuple):
    """What one step hands to the next."""

    position: Vector
    velocity: Vector
    memory: Memory
    held: Limited
    latched: tuple[Vector, ...]  # for each fault, the command at its onset
    tally: Tally


class Record(NamedTuple):
    """One moment of a history, in model units."""

    time: Scalar
    position: Vector
    velocity: Vector
    target: Target
    memory: Memory
    effort: Effort
    delta_v: Scalar
    delta_v_axes: Vector


@dataclasses.dataclass(frozen=True)
class ClosedLoop:
    """One drawn `scenario`, flown by a `law` that was prepared on the nominal `model`."""

    scenario: Scenario
    model: Model
    law: AbstractLaw
    noise: Noise
    smoothing: Scalar

    @classmethod
    def of(
        cls, scenario: Scenario, values: Mapping[str, Any], noise: Noise, smoothing: Scalar
    ) -> "ClosedLoop":
        drawn, model = paths.with_leaves(scenario, values), scenario.model
        return cls(drawn, model, drawn.law.prepare(model), noise, smoothing)

    def step(self, flight: Flight, index: Int[Array, ""]) -> tuple[Flight, Record]:
        """Sense, estimate, command, limit, fault, propagate, score."""
        now, position, velocity = self.scenario.timeline(index), flight.position, flight.velocity

        seen = self.sense(now, now.start, position, velocity, flight.held.load)
        memory = choose(now.is_sample, self.law.estimate(flight.memory, seen), flight.memory)
        command = self.law.command(memory, seen)
        limited = self.limit(command, seen)
        flight = self.hold(now, flight, memory, seen, limited)
        thrust = self.actuate(now, flight.held.command, flight.latched, position, seen.target)
        end = self.propagate(now, flight, thrust)
        effort = Effort(flight.held.command, thrust, end.impulse, flight.held.load)
        error = position - seen.target.position
        tally = self.scorer.add(flight.tally, now, position, velocity, error, effort)

        spent = flight.tally.delta_v, flight.tally.delta_v_axes
        record = Record(now.start, position, velocity, seen.target, memory, effort, *spent)
        after = Flight(end.position, end.velocity, end.memory, flight.held, flight.latched, tally)
        return after, record

    def start(self) -> Flight:
        scenario = self.scenario
        now = scenario.timeline(jnp.zeros((), int))
        position, velocity = scenario.injection.start(scenario.reference(now.start))
        memory = self.law.start(self.sense(now, now.start, position, velocity, 0.0))
        idle = Limited(jnp.zeros(3), 0.0)
        latched = tuple(idle.command for _ in scenario.faults)
        return Flight(position, velocity, memory, idle, latched, Tally.empty())

    @property
    def scorer(self) -> Scorer:
        return Scorer(self.scenario, self.smoothing)

    def noise_of(self, source: str, now: Step) -> Noise:
        return self.noise.branch(source).branch(now.sample)

    def sense(
        self, now: Step, time: Scalar, position: Vector, velocity: Any, load: Scalar
    ) -> Observation:
        if (sensor := self.scenario.sensor) is not None:
            position, velocity = sensor.read(position, velocity, self.noise_of("sensor", now))
        target = self.scenario.reference(time)
        return Observation(
            self.model, time, now.sample, target, position, velocity, load, self.smoothing
        )

    def limit(self, command: Vector, seen: Observation) -> Limited:
        command = jnp.broadcast_to(jnp.asarray(command, float), 3)
        limited = self.scenario.spacecraft.limit(command, seen.target, self.smoothing)
        return Limited(limited.command, jnp.asarray(limited.load, float))

    def hold(
        self, now: Step, flight: Flight, memory: Memory, seen: Observation, limited: Limited
    ) -> Flight:
        """Settle what stands during this step. Between samples a thrust is held; a burn is over."""
        if self.model.sample_time is not None:
            old = flight.held
            if self.scenario.spacecraft.is_impulsive:
                old = old._replace(command=jnp.zeros(3))
            advanced = self.law.advance(memory, seen, limited.command)
            memory, limited = choose(now.is_sample, (advanced, limited), (flight.memory, old))
        latched = tuple(
            fault.latch(limited.command, before, now.previous, now.start)
            for fault, before in zip(self.scenario.faults, flight.latched, strict=True)
        )
        return flight._replace(memory=memory, held=limited, latched=latched)

    def actuate(
        self,
        now: Step,
        command: Vector,
        latched: tuple[Vector, ...],
        position: Vector,
        target: Target,
    ) -> Vector:
        for fault, at_onset in zip(self.scenario.faults, latched, strict=True):
            command = fault.apply(command, at_onset, now.start, now.end, self.smoothing)
        return self.scenario.spacecraft.deliver(
            command, position, target, self.noise_of("actuator", now)
        )

    def free_acceleration(
        self, now: Step, time: Scalar, position: Vector, velocity: Vector
    ) -> Vector:
        system = self.scenario.system
        total = system.acceleration(time, position, velocity)
        for number, disturbance in enumerate(self.scenario.disturbances):
            with located(name := f"disturbances.{number}"):
                total += disturbance(
                    Instant(time, position, velocity, system, self.noise_of(name, now))
                )
        return total

    def propagate(self, now: Step, flight: Flight, thrust: Vector) -> Motion:
        """One RK4 step. A continuous law is evaluated anew at each of its stages."""
        continuous, burn = self.model.sample_time is None, self.scenario.spacecraft.is_impulsive

        def rate(time: Scalar, motion: Motion) -> Motion:
            position, velocity, memory, _ = motion
            command, memory_rate = flight.held.command, None
            seen = self.sense(now, time, position, velocity, flight.held.load)
            if continuous:
                command = self.limit(self.law.command(memory, seen), seen).command
                memory_rate = self.law.rate(memory, seen, command)
            push = jnp.zeros(3)
            if not burn:
                push = self.actuate(now, command, flight.latched, position, seen.target)
            acceleration = self.free_acceleration(now, time, position, velocity) + push
            return Motion(velocity, acceleration, memory_rate, push)

        kick = thrust if burn else jnp.zeros(3)
        start = Motion(
            flight.position, flight.velocity + kick, flight.memory if continuous else None, kick
        )
        end = rk4.integrate(rate, now.start, now.end, start)
        return end if continuous else end._replace(memory=flight.memory)
