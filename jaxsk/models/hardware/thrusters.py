"""Thrusters: throttled or pulsed, with lag, errors and a falling mass."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsk.core import smooth
from jaxsk.core.arrays import Memory, PerAxis, Scalar, Vector, choose, norm, root
from jaxsk.core.distributions import is_distribution, nominal
from jaxsk.core.errors import InputError
from jaxsk.core.fields import FRACTION, NOT_NEGATIVE, POSITIVE, option, quantity
from jaxsk.core.noise import Noise
from jaxsk.core.units import Units
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.hardware.actuator import Firing, Limited, Output, Request, Timed, Usage
from jaxsk.models.hardware.propulsion import (
    AbstractRocket,
    any_level,
    is_over,
    over_threshold,
    turned,
)
from jaxsk.models.hardware.pulses import Course, pulse_ends
from jaxsk.models.orbits.reference import Target

#: The shortest pulse as a share of a sample. It keeps a pulse's direction defined at no demand.
_LEAST_DUTY = 1e-12
#: A run ends for want of propellant long before this share of the mass is left.
_LEAST_MASS = 1e-3


class Engine(NamedTuple):
    """The thrusters' state. Forces are divided by the mass that the software assumes."""

    force: Vector  # behind the lag
    mass: Scalar  # over that at the start
    acceleration: Vector  # during this step, if sampled
    since_sample: Scalar
    lit: PerAxis  # whether the last sample ended with thrust on
    firings: Scalar
    peak_force_square: Scalar
    peak_axis_force: Scalar
    peak_square: Scalar  # of the acceleration


class Thrusters(AbstractRocket):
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
        if is_over(self.min_thrust, self.max_thrust):
            raise InputError("is more than max_thrust; lower it", "min_thrust")
        least: PerAxis = self.min_thrust
        if self.limit_on == "norm" and not is_distribution(least) and np.ndim(least):
            raise InputError(
                'is a limit on the norm; give one value, or limit_on = "axis"', "min_thrust"
            )

    @property
    def is_random(self) -> bool:
        return any_level(self.magnitude_error, self.pointing_error)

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
        return (
            0.0
            if lag is None
            else 1 / float(np.min(lag.extremes() if is_distribution(lag) else lag))
        )

    def check_use(self, system: AbstractDynamics, law: Timed, sample_time: float | None) -> None:
        super().check_use(system, law, sample_time)
        if self.min_thrust is not None and sample_time is None:
            raise InputError("pulses are fired once a sample; set run.sample_time", "min_thrust")
        if is_over(self.min_on_time, sample_time):
            raise InputError("is longer than a sample; lengthen run.sample_time", "min_on_time")

    def linearised(self) -> "Thrusters":
        return Thrusters(response_time=self.response_time)

    def _size(self, command: Vector) -> PerAxis:
        return norm(command) if self.limit_on == "norm" else jnp.abs(command)

    @property
    def _least(self) -> PerAxis:
        least = self.min_thrust / self.assumed_mass  # type: ignore[operator]
        return jnp.ravel(least)[0] if self.limit_on == "norm" else least

    def limit(self, command: Vector, target: Target, smoothing: Scalar) -> Limited:
        if (most := self.full_scale) is None:
            return Limited(command, 0.0)
        share = command * (1 / most)
        if self.limit_on == "norm":
            return Limited(command / smooth.at_least_one(norm(share), smoothing), norm(share))
        return Limited(most * smooth.sat(share, smoothing), jnp.abs(share).max())

    def first_order(self) -> Memory:
        """The impulse that is owed, as an acceleration over one sample."""
        return () if self.min_on_time is None else jnp.zeros(3)

    def order(self, memory: Memory, command: Vector, request: Request) -> tuple[Memory, Limited]:
        command = self.allowed(command, request)
        if self.min_on_time is not None:
            command = self.allowed(command + memory, request)
        command, load = self.limit(command, request.target, request.smoothing)
        if self.min_on_time is not None:
            least = self._least * self.min_on_time / request.sample_time
            sent = command * over_threshold(self._size(command), least, request.smoothing)
            memory = command - sent
            command = sent
        if self.keep_out is not None and self.limit_on == "axis":
            # Cutting single axes turns the command, maybe back into the cone. Scaling cannot.
            command = self.allowed(command, request)
            if (most := self.full_scale) is not None:
                command /= jnp.maximum(jnp.abs(command / most).max(), 1.0)
        return memory, Limited(command, load)

    def _erred(self, force: Vector, noise: Noise) -> Vector:
        if self.pointing_error is not None:
            force = turned(force, self.pointing_error * noise.normal(4)[:3])
        return force

    def _strength(self, noise: Noise) -> Scalar:
        """The true acceleration at the starting mass, over the commanded one."""
        strength: Scalar = 1.0 if self.assumed_mass is None else self.assumed_mass / self.mass
        if self.magnitude_error is not None:
            strength *= jnp.maximum(1 + self.magnitude_error * noise.normal(4)[3], 0.0)
        return strength

    def deliver(self, command: Vector, position: Vector, target: Target, noise: Noise) -> Vector:
        return self._erred(command, noise) * self._strength(noise)

    @property
    def _has_state(self) -> bool:
        keys = self.min_thrust, self.response_time, self.specific_impulse
        return any(key is not None for key in keys)

    def start(self) -> Memory:
        if not self._has_state:
            return ()
        zeros = jnp.zeros(3)
        return Engine(zeros, 1.0, zeros, 0.0, self._size(zeros), 0.0, 0.0, 0.0, 0.0)

    def acceleration(self, memory: Memory, command: Vector, at: Firing) -> Vector:
        if not self._has_state:
            return self.deliver(command, at.position, at.target, at.noise)
        if at.sample_time is not None:
            return memory.acceleration
        force = command if self.response_time is None else memory.force
        delivered = self.deliver(force, at.position, at.target, at.noise)
        return delivered / jnp.maximum(memory.mass, _LEAST_MASS)

    def rate(self, memory: Memory, command: Vector, at: Firing) -> Memory | None:
        if not self._has_state or at.sample_time is not None:
            return None
        rates = Engine(*map(jnp.zeros_like, memory))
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
            duty = jnp.clip(self._size(command) / self._least, _LEAST_DUTY, 1.0)
        engine = choose(at.is_sample, self._ignited(memory, command, duty, at), memory)
        if at.sample_time is None:
            thrust = self.acceleration(engine, command, at)
            return _with_peaks(engine, thrust * engine.mass, at), Output(jnp.zeros(3), thrust)

        course, reached = self._course(engine, command, duty, at)
        strength = self._strength(at.noise)
        mass = engine.mass
        factor = strength / mass
        if self.specific_impulse is not None:
            burnt = factor * course.spent / self.exhaust_velocity(at.system.units)
            burnt = jnp.clip(burnt, 1e-18, 1 - _LEAST_MASS)
            factor *= -jnp.log1p(-burnt) / burnt  # the rocket equation
            mass = jnp.maximum(mass * (1 - burnt), _LEAST_MASS)
        jump, push = (factor * self._erred(part, at.noise) for part in course.as_push(at.step))
        # A lag that ends within the step shows as the thrust that it reaches.
        is_slow = self.response_time is not None and at.step <= self.response_time
        first, reached = (
            self.deliver(force, at.position, at.target, at.noise)
            for force in (jnp.where(is_slow, engine.force, reached), reached)
        )
        after = engine._replace(
            force=course.thrust,
            mass=mass,
            acceleration=push,
            since_sample=engine.since_sample + at.step,
        )
        output = Output(jump, first / engine.mass, factor * course.spent)
        return _with_peaks(after, reached, at), output

    def _ignited(self, engine: Engine, command: Vector, duty: PerAxis, at: Firing) -> Engine:
        """A firing is a sample in which any thruster goes from off to on."""
        size = self._size(command)
        fires = jnp.sign(size)
        if self.min_on_time is not None and not smooth.is_exact(at.smoothing):
            # Smoothing lets a little of each short pulse through, which is no whole firing.
            share = duty * at.sample_time / (self.min_on_time + 1e-150)
            fires = jnp.where(at.smoothing > 0, jnp.minimum(share, 1.0), fires)
        return engine._replace(
            since_sample=0.0,
            lit=jnp.where(duty >= 1 - 1e-9, fires, 0.0),
            firings=engine.firings + jnp.sign(at.step) * jnp.max(fires * (1 - engine.lit)),
        )

    def _course(
        self, engine: Engine, command: Vector, duty: PerAxis, at: Firing
    ) -> tuple[Course, Vector]:
        """The force over this step, and where it stands before the first thruster shuts off."""
        course = Course.of(engine.force)
        lag = self.response_time
        if self.min_thrust is None:
            course = course.then(command, at.step, lag)
            return course, course.thrust
        on_times = jnp.clip(duty * at.sample_time - engine.since_sample, 0.0, at.step)
        level = jnp.where(on_times > 1e-9 * duty * at.step, command / duty, 0.0)
        elapsed = 0.0
        reached = jnp.zeros(3)
        for end in pulse_ends(on_times):
            course = course.then(jnp.where(on_times >= end, level, 0.0), end - elapsed, lag)
            elapsed = end
            reached = jnp.where(norm(course.thrust) > norm(reached), course.thrust, reached)
        return course.then(jnp.zeros(3), at.step - elapsed, lag), reached

    def plot_keys(self) -> dict[str, bool | str]:
        return super().plot_keys() | {"is_pulsed": self.min_thrust is not None}

    def totals(self, memory: Memory) -> dict[str, Array]:
        if not self._has_state:
            return {}
        names = "firings", "peak_force_square", "peak_axis_force", "peak_square"
        return {name: getattr(memory, name) for name in names}

    def metrics(self, usage: Usage, totals: dict[str, Array], units: Units) -> dict[str, Array]:
        if not totals:
            return super().metrics(usage, totals, units)
        forces = root(totals["peak_force_square"]), totals["peak_axis_force"]
        metrics = super().metrics(usage._replace(peak=forces[0], peak_axis=forces[1]), {}, units)
        metrics["peak_acceleration_m_s2"] = root(totals["peak_square"]) * units.acceleration
        metrics["firings"] = totals["firings"]
        return metrics | self.propellant_metric(usage.delta_v, units)


def _with_peaks(engine: Engine, force: Vector, at: Firing) -> Engine:
    """`force` is over the true starting mass."""
    force = jnp.sign(at.step) * force
    return engine._replace(
        peak_force_square=jnp.maximum(engine.peak_force_square, force @ force),
        peak_axis_force=jnp.maximum(engine.peak_axis_force, jnp.abs(force).max()),
        peak_square=jnp.maximum(engine.peak_square, force @ force / engine.mass**2),
    )
