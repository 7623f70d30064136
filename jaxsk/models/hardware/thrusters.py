"""Thrusters: throttled or pulsed, with lag, errors and a falling mass."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsk.core import smooth
from jaxsk.core.arrays import Memory, PerAxis, Scalar, Vector, choose, norm, safe_sqrt
from jaxsk.core.distributions import is_distribution, nominal
from jaxsk.core.errors import InputError
from jaxsk.core.fields import FRACTION, NOT_NEGATIVE, POSITIVE, option, quantity
from jaxsk.core.noise import Noise
from jaxsk.core.units import Units
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.hardware import actuator, propulsion
from jaxsk.models.hardware.actuator import Firing, LimitedCommand, Output, TimedLaw
from jaxsk.models.hardware.propulsion import any_nonzero, exceeds, threshold_gate
from jaxsk.models.hardware.pulses import ThrustIntegrals, pulse_ends
from jaxsk.models.orbits.reference import Target

#: The shortest pulse as a share of a sample. It keeps a pulse's direction defined at no demand.
_MIN_DUTY = 1e-12
#: A run ends for want of propellant long before this share of the mass is left.
_MIN_MASS = 1e-3


class ThrusterState(NamedTuple):
    """The thrusters' memory. Forces are divided by the mass that the software assumes."""

    force: Vector  # the output of the first-order lag
    mass: Scalar  # as a fraction of the starting mass
    acceleration: Vector  # during this step, if sampled
    since_sample: Scalar
    was_on: PerAxis  # whether the last sample ended with thrust on
    firings: Scalar
    peak_force_square: Scalar
    peak_axis_force: Scalar
    peak_square: Scalar  # of the acceleration


class Thrusters(propulsion.AbstractRocket):
    """Continuous or pulsed thrust in any direction. With no arguments it is ideal.

    Give each value with a unit, or as a plain number in model units.

    Args:
        mass: (kg) at the start. Force is commanded for its nominal value, and acts on the true one.
        max_thrust: (N) the limit.
        limit_on: whether the thrust limits are on each `axis` or on the `norm`.
        assumed_mass: the nominal mass, which follows from `mass`.
        min_thrust: (N) a smaller demand is met by a pulse at this thrust, with the same impulse.
        min_on_time: (s) a shorter pulse is not fired, and its impulse is owed to the next sample.
        response_time: (s) the time constant of the force's first-order lag.
        magnitude_error: one sigma, as a fraction, drawn anew for each sample.
        pointing_error: (rad) one sigma about each axis, drawn likewise.
        specific_impulse: (s) if given, the mass falls as propellant is spent.
        propellant: (kg) the run fails when this much is spent; by default 99 % of the mass.
        keep_out: a `KeepOut` cone, in which it cannot thrust.
        windows: the `Windows` in which it may thrust.

    Example:
        >>> craft = jaxsk.Thrusters("300 kg", "10 mN", min_thrust="2 mN", specific_impulse="1500 s")
        >>> scenario = jaxsk.load("halo-l1").replace(spacecraft=craft)
    """

    mass: Scalar | None = quantity("kg", None, bounds=POSITIVE)
    max_thrust: PerAxis | None = quantity("N", None, size=3, bounds=POSITIVE)
    limit_on: str = option(("axis", "norm"), "axis")
    assumed_mass: Scalar | None = None
    min_thrust: PerAxis | None = quantity("N", None, size=3, bounds=POSITIVE)
    min_on_time: Scalar | None = quantity("s", None, bounds=NOT_NEGATIVE)
    response_time: Scalar | None = quantity("s", None, bounds=POSITIVE)
    magnitude_error: Scalar | None = quantity("", None, bounds=FRACTION, role="noise")
    pointing_error: Scalar | None = quantity("rad", None, bounds=(0.0, 1.0), role="noise")

    def __post_init__(self) -> None:
        if self.mass is None and not (self.max_thrust is None and self.min_thrust is None):
            raise InputError("a thrust limit needs the spacecraft's mass; add it", "mass")
        if self.min_on_time is not None and self.min_thrust is None:
            remedy = "pulses are fired at this thrust, which may equal max_thrust"
            raise InputError(f"is missing; {remedy}", "min_thrust")
        self.assumed_mass = nominal(self.mass)

    def __check_init__(self) -> None:
        if exceeds(self.min_thrust, self.max_thrust):
            raise InputError("is more than max_thrust; lower it", "min_thrust")
        minimum: PerAxis = self.min_thrust
        if self.limit_on == "norm" and not is_distribution(minimum) and np.ndim(minimum):
            problem = 'is a limit on the norm; give one value, or limit_on = "axis"'
            raise InputError(problem, "min_thrust")

    @property
    def is_random(self) -> bool:
        return any_nonzero(self.magnitude_error, self.pointing_error)

    @property
    def moved_mass(self) -> Scalar | None:
        return self.mass

    @property
    def most_acceleration(self) -> float:
        if self.max_thrust is None:
            return math.inf
        return float(np.min(nominal(self.max_thrust) / self.assumed_mass))

    @property
    def full_scale(self) -> PerAxis | None:
        return None if self.max_thrust is None else self.max_thrust / self.assumed_mass

    @property
    def fastest_rate(self) -> float:
        lag = self.response_time
        if lag is None:
            return 0.0
        return 1 / float(np.min(lag.extremes() if is_distribution(lag) else lag))

    def check_use(self, system: AbstractDynamics, law: TimedLaw, sample_time: float | None) -> None:
        super().check_use(system, law, sample_time)
        if self.min_thrust is not None and sample_time is None:
            raise InputError("pulses are fired once a sample; set run.sample_time", "min_thrust")
        if exceeds(self.min_on_time, sample_time):
            raise InputError("is longer than a sample; lengthen run.sample_time", "min_on_time")

    def linearised(self) -> "Thrusters":
        return Thrusters(response_time=self.response_time, windows=self.windows)

    def _size(self, command: Vector) -> PerAxis:
        return norm(command) if self.limit_on == "norm" else jnp.abs(command)

    @property
    def _min_acceleration(self) -> PerAxis:
        minimum = self.min_thrust / self.assumed_mass  # type: ignore[operator]
        return jnp.ravel(minimum)[0] if self.limit_on == "norm" else minimum

    def limit(self, command: Vector, target: Target, smoothing: Scalar) -> LimitedCommand:
        full_scale = self.full_scale
        if full_scale is None:
            return LimitedCommand(command, 0.0)
        share = command * (1 / full_scale)
        if self.limit_on == "norm":
            limited = command / smooth.at_least_one(norm(share), smoothing)
            return LimitedCommand(limited, norm(share))
        return LimitedCommand(full_scale * smooth.sat(share, smoothing), jnp.abs(share).max())

    def first_order(self) -> Memory:
        """The impulse that is owed, as an acceleration over one sample."""
        return () if self.min_on_time is None else jnp.zeros(3)

    def order(
        self, memory: Memory, command: Vector, request: actuator.Request
    ) -> tuple[Memory, LimitedCommand]:
        command = self.allowed(command, request)
        if self.min_on_time is not None:
            command = self.allowed(command + memory, request)
        command, load = self.limit(command, request.target, request.smoothing)
        if self.min_on_time is not None:
            minimum = self._min_acceleration * self.min_on_time / request.sample_time
            sent = command * threshold_gate(self._size(command), minimum, request.smoothing)
            memory = command - sent
            command = sent
        if self.keep_out is not None and self.limit_on == "axis":
            # Clipping single axes turns the command, maybe back into the cone. Scaling cannot.
            command = self.allowed(command, request)
            full_scale = self.full_scale
            if full_scale is not None:
                command /= jnp.maximum(jnp.abs(command / full_scale).max(), 1.0)
        return memory, LimitedCommand(command, load)

    def _mispoint(self, force: Vector, noise: Noise) -> Vector:
        if self.pointing_error is not None:
            force = propulsion.rotate(force, self.pointing_error * noise.normal(4)[:3])
        return force

    def _thrust_gain(self, noise: Noise) -> Scalar:
        """The true acceleration at the starting mass, over the commanded one."""
        thrust_gain: Scalar = 1.0 if self.assumed_mass is None else self.assumed_mass / self.mass
        if self.magnitude_error is not None:
            thrust_gain *= jnp.maximum(1 + self.magnitude_error * noise.normal(4)[3], 0.0)
        return thrust_gain

    def deliver(self, command: Vector, position: Vector, target: Target, noise: Noise) -> Vector:
        return self._mispoint(command, noise) * self._thrust_gain(noise)

    @property
    def _has_state(self) -> bool:
        settings = self.min_thrust, self.response_time, self.specific_impulse
        return any(setting is not None for setting in settings)

    def start(self) -> Memory:
        if not self._has_state:
            return ()
        zeros = jnp.zeros(3)
        return ThrusterState(zeros, 1.0, zeros, 0.0, self._size(zeros), 0.0, 0.0, 0.0, 0.0)

    def acceleration(self, memory: Memory, command: Vector, at: Firing) -> Vector:
        if not self._has_state:
            return self.deliver(command, at.position, at.target, at.noise)
        if at.sample_time is not None:
            return memory.acceleration
        force = command if self.response_time is None else memory.force
        delivered = self.deliver(force, at.position, at.target, at.noise)
        return delivered / jnp.maximum(memory.mass, _MIN_MASS)

    def rate(self, memory: Memory, command: Vector, at: Firing) -> Memory | None:
        if not self._has_state or at.sample_time is not None:
            return None
        rates = ThrusterState(*map(jnp.zeros_like, memory))
        if self.response_time is not None:
            rates = rates._replace(force=(command - memory.force) / self.response_time)
        if self.specific_impulse is not None:
            spending = norm(self.acceleration(memory, command, at)) * memory.mass
            rates = rates._replace(mass=-spending / self.exhaust_velocity(at.system.units))
        return rates

    def begin_step(self, memory: Memory, command: Vector, at: Firing) -> tuple[Memory, Output]:
        if not self._has_state:
            return super().begin_step(memory, command, at)
        duty: PerAxis = 1.0
        if self.min_thrust is not None:
            duty = jnp.clip(self._size(command) / self._min_acceleration, _MIN_DUTY, 1.0)
        state = choose(at.is_sample, self._begin_sample(memory, command, duty, at), memory)
        if at.sample_time is None:
            thrust = self.acceleration(state, command, at)
            return _update_peaks(state, thrust * state.mass, at), Output(jnp.zeros(3), thrust)

        integrals, reached = self._integrate_force(state, command, duty, at)
        thrust_gain = self._thrust_gain(at.noise)
        mass = state.mass
        factor = thrust_gain / mass
        if self.specific_impulse is not None:
            burnt = factor * integrals.spent / self.exhaust_velocity(at.system.units)
            burnt = jnp.clip(burnt, 1e-18, 1 - _MIN_MASS)
            factor *= -jnp.log1p(-burnt) / burnt  # the rocket equation
            mass = jnp.maximum(mass * (1 - burnt), _MIN_MASS)
        push = integrals.as_push(at.step)
        jump = factor * self._mispoint(push.jump, at.noise)
        acceleration = factor * self._mispoint(push.acceleration, at.noise)
        # If the lag settles within the step, report the settled force instead of the initial one.
        is_slow = False if self.response_time is None else at.step <= self.response_time
        reported = jnp.where(is_slow, state.force, reached)
        reported = self.deliver(reported, at.position, at.target, at.noise)
        reached = self.deliver(reached, at.position, at.target, at.noise)
        after = state._replace(
            force=integrals.thrust,
            mass=mass,
            acceleration=acceleration,
            since_sample=state.since_sample + at.step,
        )
        output = Output(jump, reported / state.mass, factor * integrals.spent)
        return _update_peaks(after, reached, at), output

    def _begin_sample(
        self, state: ThrusterState, command: Vector, duty: PerAxis, at: Firing
    ) -> ThrusterState:
        """Restart the pulse timer, and count a firing if any thruster goes from off to on."""
        size = self._size(command)
        fires = jnp.sign(size)
        if self.min_on_time is not None and not smooth.is_exact(at.smoothing):
            # Smoothing lets a little of each short pulse through, as part of a firing.
            share = duty * at.sample_time / (self.min_on_time + 1e-150)
            fires = jnp.where(at.smoothing > 0, jnp.minimum(share, 1.0), fires)
        return state._replace(
            since_sample=0.0,
            was_on=jnp.where(duty >= 1 - 1e-9, fires, 0.0),
            firings=state.firings + jnp.sign(at.step) * jnp.max(fires * (1 - state.was_on)),
        )

    def _integrate_force(
        self, state: ThrusterState, command: Vector, duty: PerAxis, at: Firing
    ) -> tuple[ThrustIntegrals, Vector]:
        """Integrate the force over this step, and return its largest value at a pulse's end too."""
        integrals = ThrustIntegrals.start(state.force)
        lag = self.response_time
        if self.min_thrust is None:
            integrals = integrals.advance(command, at.step, lag)
            return integrals, integrals.thrust
        on_times = jnp.clip(duty * at.sample_time - state.since_sample, 0.0, at.step)
        level = jnp.where(on_times > 1e-9 * duty * at.step, command / duty, 0.0)
        elapsed = 0.0
        reached = jnp.zeros(3)
        for end in pulse_ends(on_times):
            demand = jnp.where(on_times >= end, level, 0.0)
            integrals = integrals.advance(demand, end - elapsed, lag)
            elapsed = end
            reached = jnp.where(norm(integrals.thrust) > norm(reached), integrals.thrust, reached)
        return integrals.advance(jnp.zeros(3), at.step - elapsed, lag), reached

    def plot_keys(self) -> dict[str, bool | str]:
        return super().plot_keys() | {"is_pulsed": self.min_thrust is not None}

    def totals(self, memory: Memory) -> dict[str, Array]:
        if not self._has_state:
            return {}
        names = "firings", "peak_force_square", "peak_axis_force", "peak_square"
        return {name: getattr(memory, name) for name in names}

    def metrics(
        self, usage: actuator.ThrustStatistics, totals: dict[str, Array], units: Units
    ) -> dict[str, Array]:
        if not totals:
            return super().metrics(usage, totals, units)
        peak = safe_sqrt(totals["peak_force_square"])
        usage = usage._replace(peak=peak, peak_axis=totals["peak_axis_force"])
        metrics = super().metrics(usage, {}, units)
        metrics["peak_acceleration_m_s2"] = safe_sqrt(totals["peak_square"]) * units.acceleration
        metrics["firings"] = totals["firings"]
        return metrics | self.propellant_metric(usage.delta_v, units)


def _update_peaks(state: ThrusterState, force: Vector, at: Firing) -> ThrusterState:
    """Update the running peaks with a `force` that is divided by the true starting mass."""
    force = jnp.sign(at.step) * force
    return state._replace(
        peak_force_square=jnp.maximum(state.peak_force_square, force @ force),
        peak_axis_force=jnp.maximum(state.peak_axis_force, jnp.abs(force).max()),
        peak_square=jnp.maximum(state.peak_square, force @ force / state.mass**2),
    )
