"""The flight software: navigator, law and limits. Runs, margins and exports all call it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsk.control.base import AbstractLaw, LatestFix, Model, Observation
from jaxsk.core.arrays import Memory, Scalar, Vector, choose
from jaxsk.core.clock import Step
from jaxsk.models.hardware.actuator import AbstractActuator, LimitedCommand, Request
from jaxsk.models.hardware.fixes import Delivery, FixPlan
from jaxsk.models.hardware.sensor import Reading
from jaxsk.models.navigation.base import AbstractNavigator, Fix, NewestFix, OnBoard
from jaxsk.models.navigation.propagated_fix import PropagatedFix
from jaxsk.models.orbits.reference import AbstractReference
from jaxsk.simulation.scenario import Scenario


class SoftwareState(NamedTuple):
    """The software's state. The last four are None if the law reads the sensor directly."""

    law: Memory
    orders: Memory  # the memory of the actuator's `order`
    held: LimitedCommand  # the limited command that is in force
    navigator: Memory = None
    has_fix: Scalar | None = None
    has_begun: Scalar | None = None  # whether the law has started on a fix
    heard: LatestFix | None = None


@dataclasses.dataclass(frozen=True)
class FlightSoftware:
    """The code on board. With no `plan` of fixes, the law reads the sensor with no navigator."""

    model: Model
    reference: AbstractReference
    law: AbstractLaw
    actuator: AbstractActuator
    smoothing: Scalar = 0.0
    plan: FixPlan | None = None
    navigator: AbstractNavigator = dataclasses.field(default_factory=NewestFix)
    has_velocity: bool = True

    @classmethod
    def of(cls, scenario: Scenario, model: Model, smoothing: Scalar = 0.0) -> "FlightSoftware":
        """Build the software of a drawn or nominal scenario. The law is prepared on `model`."""
        plan = scenario.timeline.events.fixes
        law = scenario.law.prepare(model)
        has_velocity = not plan or scenario.measures_velocity
        unfiltered = PropagatedFix() if plan and plan.carried and has_velocity else NewestFix()
        navigator = scenario.navigation or unfiltered
        craft = scenario.spacecraft
        return cls(model, scenario.reference, law, craft, smoothing, plan, navigator, has_velocity)

    def start(self, now: Step, reading: Reading) -> SoftwareState:
        state = SoftwareState(None, self.actuator.first_order(), LimitedCommand(jnp.zeros(3), 0.0))
        if self.plan is not None:
            memory = self.navigator.start(self._on_board(now.start))
            state = state._replace(navigator=memory, has_fix=0.0, has_begun=0.0)
            if self.law.reads_fixes:
                state = state._replace(heard=LatestFix(0.0, jnp.zeros(3), jnp.zeros(3)))
        return state._replace(law=self.law.start(self.see(state, now, now.start, reading)))

    def step(
        self, state: SoftwareState, now: Step, delivery: Delivery
    ) -> tuple[SoftwareState, Observation, Memory]:
        """Navigate, estimate, command and limit. The new state's `held` applies in this step.

        It also returns what the law saw, and the law's memory as it commanded.
        """
        state = self.navigate(state, now, delivery)
        seen = self.see(state, now, now.start, delivery.reading)
        state, is_due = self._start_on_first_fix(state, now, seen)
        memory = choose(is_due, self.law.estimate(state.law, seen), state.law)
        orders, held = self._limited_command(state, memory, seen)
        if self.model.sample_time is None:
            state = state._replace(law=memory, held=held)
        else:
            updated = self.law.advance(memory, seen, held.command), orders, held
            # Between samples the command is only its held acceleration: a burn is not repeated.
            _, acceleration = self.actuator.expected(state.held.command)
            unchanged = state.law, state.orders, state.held._replace(command=acceleration)
            law, orders, held = choose(is_due, updated, unchanged)
            state = state._replace(law=law, orders=orders, held=held)
        return self._advance_navigator(state, now), seen, memory

    def flow(
        self, state: SoftwareState, memory: Memory, seen: Observation
    ) -> tuple[Vector, Memory]:
        """Under continuous control, the command within a step and the rate of the law's memory."""
        command = self._limited_command(state, memory, seen)[1].command
        return command, self.law.rate(memory, seen, command)

    def navigate(self, state: SoftwareState, now: Step, delivery: Delivery) -> SoftwareState:
        """Tell the navigator of any fix that is taken or delivered in this step."""
        if self.plan is None:
            return state
        navigator = self._scheduled_navigator(state)
        at = self._on_board(now.start)
        memory = state.navigator
        noted = navigator.on_fix_taken(memory, at)
        memory = choose(self.plan.taken.fires_in(now), noted, memory)
        time = self.plan.taken.time(self.plan.delivered.latest(now.start))
        position, velocity = delivery.reading
        target = self.reference(time)
        error_rate = None if velocity is None else velocity - target.velocity
        fix = Fix(time, position - target.position, error_rate, self.plan.newer(now))
        if state.heard is not None:
            heard = LatestFix(time, fix.error, navigator.innovation(memory, at, fix))
            state = state._replace(heard=choose(delivery.is_new, heard, state.heard))
        memory = choose(delivery.is_new, navigator.update(memory, at, fix), memory)
        return state._replace(navigator=memory, has_fix=choose(delivery.is_new, 1.0, state.has_fix))

    def see(self, state: SoftwareState, now: Step, time: Scalar, reading: Reading) -> Observation:
        """What the law sees at `time`. A navigator's estimate is for the start of the step."""
        target = self.reference.during(now.start, time)
        position, velocity = reading
        signals = {}
        if self.plan is not None:
            at = self._on_board(now.start)
            error, rate = self.navigator.estimate(state.navigator, at)
            signals = self.navigator.signals(state.navigator, at)
            position = target.position + error
            velocity = None if rate is None else target.velocity + rate
        return Observation(
            self.model,
            time,
            now.sample,
            target,
            position,
            velocity,
            state.held.load,
            self.smoothing,
            signals,
            state.heard,
        )

    def _scheduled_navigator(self, state: SoftwareState) -> AbstractNavigator:
        """The navigator, with the factors that a schedule set at the last sample."""
        return self.law.navigator_in_use(self.navigator, state.law)

    def _on_board(self, time: Scalar) -> OnBoard:
        assert self.plan is not None
        plan = self.plan
        model = self.model._replace(reference=self.reference)
        return OnBoard(model, time, plan.taken.every, plan.in_transit, self.has_velocity)

    def _start_on_first_fix(
        self, state: SoftwareState, now: Step, seen: Observation
    ) -> tuple[SoftwareState, Bool[Array, ""] | bool]:
        """Start the law at the first sample with a fix, and say whether it runs in this step."""
        if state.has_fix is None:
            return state, now.is_sample
        is_due = now.is_sample & (state.has_fix > 0)
        memory = choose(state.has_begun == 0, self.law.start(seen), state.law)
        return state._replace(law=memory, has_begun=choose(is_due, 1.0, state.has_begun)), is_due

    def _limited_command(
        self, state: SoftwareState, memory: Memory, seen: Observation
    ) -> tuple[Memory, LimitedCommand]:
        command = jnp.broadcast_to(jnp.asarray(self.law.command(memory, seen), float), 3)
        if state.has_begun is not None:
            command = jnp.where(state.has_begun > 0, command, 0.0)
        model = self.model
        request = Request(seen.time, seen.target, model.system, model.sample_time, self.smoothing)
        orders, (command, load) = self.actuator.order(state.orders, command, request)
        return orders, LimitedCommand(command, jnp.asarray(load, float))

    def _advance_navigator(self, state: SoftwareState, now: Step) -> SoftwareState:
        """Propagate the navigator to the end of the step."""
        if self.plan is None:
            return state
        at = self._on_board(now.start)
        applied = self.actuator.expected(state.held.command)
        navigator = self._scheduled_navigator(state)
        memory = navigator.advance(state.navigator, at, applied, now.end - now.start)
        return state._replace(navigator=memory)
