"""The interface of actuators, which turn a command into motion."""

import math
from typing import ClassVar, Literal, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsk.core.arrays import Memory, PerAxis, Scalar, Vector, choose
from jaxsk.core.errors import InputError
from jaxsk.core.fields import Part
from jaxsk.core.noise import Noise
from jaxsk.core.units import Units
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.hardware.timetable import RunTimes, Timetable
from jaxsk.models.orbits.reference import AbstractReference, Target


class LimitedCommand(NamedTuple):
    """A command after the limits, and the fraction of the limit that it asked for."""

    command: Vector
    load: Scalar


class Push(NamedTuple):
    """The effect of thrust over a step: a velocity jump at its start, then an acceleration."""

    jump: Vector
    acceleration: Vector


class Request(NamedTuple):
    """What the flight software knows as it passes a command on. `system` is the nominal one."""

    time: Scalar
    target: Target
    system: AbstractDynamics
    sample_time: float | None
    smoothing: Scalar


class Firing(NamedTuple):
    """What an actuator may depend on, in model units. Its methods get this as `at`.

    Attributes:
        time: since the start.
        position: the spacecraft's true position.
        target: the reference now.
        system: the true dynamics.
        noise: as for an `Instant`.
        step: the length of the current integration step.
        is_sample: whether a sample begins with this step.
        sample_time: None under continuous control.
        smoothing: the width for `jaxsk.smooth`; 0 for the exact hardware.

    Example:
        >>> class Fading(jaxsk.AbstractActuator):
        ...     def acceleration(self, memory, command, at: jaxsk.Firing):
        ...         return command / (1 + at.time / 600)
        >>> scenario = jaxsk.load("hill-hold").replace(spacecraft=Fading())
    """

    time: Scalar
    position: Vector
    target: Target
    system: AbstractDynamics
    noise: Noise
    step: Scalar
    is_sample: Bool[Array, ""] | bool
    sample_time: float | None
    smoothing: Scalar


class Output(NamedTuple):
    """The thrust as a step begins. `spent` is the step's delta-v, if more than its net impulse."""

    jump: Vector
    thrust: Vector
    spent: Scalar | None = None


class ThrustStatistics(NamedTuple):
    """Statistics of the thrust over a run, in model units."""

    delta_v: Scalar
    peak: Scalar
    peak_axis: Scalar
    chatter: Scalar
    saturated_time: Scalar


class TimedLaw(Protocol):
    """The part of a law, or a class of laws, that an actuator reads. It cannot import them."""

    @property
    def timing(self) -> str: ...


class AbstractActuator(Part):
    """The base class of actuators. By default it gives any acceleration at once.

    A stateless actuator overrides `limit` or `deliver`. An actuator with a state adds `start` and
    `acceleration`, and `update` at each sample, `rate` between samples, or both.

    In these methods all is in model units. `memory` is the actuator's state, `command` the law's,
    and `at` a `Firing`. `position` is the true one and `target` the reference's. `smoothing` is the
    width for `jaxsk.smooth`, and `noise` is that of an `Instant`.

    Example:
        >>> class Misaligned(jaxsk.AbstractActuator):
        ...     def deliver(self, command, position, target, noise):
        ...         return command + 0.02 * command[::-1]
        >>> scenario = jaxsk.load("hill-hold").replace(spacecraft=Misaligned())
    """

    #: Whether commands are velocity changes at the sample times, not accelerations.
    is_impulsive: ClassVar[bool] = False
    #: The SI unit of a command, and the timing of a law that suits any such actuator.
    command_unit: ClassVar[str] = "m/s^2"
    timing: ClassVar[Literal["sampled", "impulsive"]] = "sampled"
    #: What a command is, for whoever runs an exported law.
    command_meaning: ClassVar[str] = "an acceleration in m/s^2, to hold until the next call"
    #: The largest product of bandwidth and sample time that is proposed. An observer four times
    #: as fast then still gets one sample per radian.
    most_per_sample: ClassVar[float] = 0.25
    #: The fraction of the sample interval during which a command acts.
    held_share: ClassVar[float] = 1.0
    #: Whether commands are so rare that each is planned from a fix that is carried to its time.
    has_cut_off: ClassVar[bool] = False

    @staticmethod
    def timetable(
        system: AbstractDynamics, reference: AbstractReference, run: RunTimes
    ) -> Timetable | None:
        """The times of commands, from a `system`, `reference` and `run`; None for every sample."""
        if run.first_burn or run.burn_times or run.burn_at is not None:
            raise InputError('burn times need a spacecraft with kind = "impulsive"', "run")
        return None

    def takes(self, law: TimedLaw) -> bool:
        """Whether the commands of this `law`, or class of laws, are of the kind that it needs."""
        return bool((law.timing == "impulsive") == (self.timing == "impulsive"))

    @property
    def is_random(self) -> bool:
        """Whether it draws noise. A subclass that does not override this is traced to find out."""
        return False

    @property
    def moved_mass(self) -> Scalar | None:
        """The mass that relates force to acceleration, if known."""
        return None

    def mass_after(self, delta_v: Scalar, units: Units) -> Scalar | None:
        """That mass once this `delta_v` is spent, in these model `units`."""
        return self.moved_mass

    @property
    def most_acceleration(self) -> float:
        """The nominal limit on the weakest axis, if there is a fixed one."""
        return math.inf

    @property
    def full_scale(self) -> PerAxis | None:
        """The largest command, if there is a fixed one."""
        return None

    @property
    def fastest_rate(self) -> float:
        """The fastest rate of its state, which the steps must resolve under continuous control."""
        return 0.0

    def command_size(self, units: Units) -> float:
        """One model unit of a command in these `units`, expressed in `command_unit`."""
        return units.acceleration

    def check_use(self, system: AbstractDynamics, law: TimedLaw, sample_time: float | None) -> None:
        """Raise `InputError` if it does not suit this `system`, `law` or `sample_time`."""
        if not self.takes(law):
            raise InputError(f'{type(law).__name__} commands burns; set kind = "impulsive"')

    def linearised(self) -> Self:
        """A copy without limits, thresholds or errors, for margins."""
        return self

    # In the flight software.

    def limit(self, command: Vector, target: Target, smoothing: Scalar) -> LimitedCommand:
        """Apply the limits to a command, before the flight software sends it to the hardware."""
        return LimitedCommand(command, 0.0)

    def first_order(self) -> Memory:
        """The initial memory of `order`."""
        return ()

    def order(
        self, memory: Memory, command: Vector, request: Request
    ) -> tuple[Memory, LimitedCommand]:
        """Like `limit`, but with a memory, and with the time and the target of the `request`."""
        return memory, LimitedCommand(*self.limit(command, request.target, request.smoothing))

    def expected(self, command: Vector) -> Push:
        """The intended effect of a command. Its acceleration is held until the next sample."""
        return Push(jnp.zeros(3), command)

    # In the hardware.

    def deliver(self, command: Vector, position: Vector, target: Target, noise: Noise) -> Vector:
        """The hardware's actual output for a command, at the spacecraft's true position."""
        return command

    def start(self) -> Memory:
        """The memory at time zero."""
        return ()

    def update(self, memory: Memory, command: Vector, at: Firing) -> Memory:
        """Take in a new command."""
        return memory

    def rate(self, memory: Memory, command: Vector, at: Firing) -> Memory | None:
        """The memory's time derivative; None if it stands still between samples."""
        return None

    def acceleration(self, memory: Memory, command: Vector, at: Firing) -> Vector:
        """The acceleration that acts on the spacecraft now."""
        return self.deliver(command, at.position, at.target, at.noise)

    def begin_step(self, memory: Memory, command: Vector, at: Firing) -> tuple[Memory, Output]:
        """The memory, and what acts during the coming step: a velocity jump and an acceleration."""
        memory = choose(at.is_sample, self.update(memory, command, at), memory)
        return memory, Output(jnp.zeros(3), self.acceleration(memory, command, at))

    # In the results.

    def totals(self, memory: Memory) -> dict[str, Array]:
        """The metrics that its memory has gathered so far. They stop when a run fails."""
        return {}

    def plot_keys(self) -> dict[str, bool | str]:
        """The description of the thrust that a stored history needs in order to be plotted."""
        return {"is_impulsive": self.is_impulsive, "thrust_unit": self.command_unit}

    def most_delta_v(self, units: Units) -> Scalar | None:
        """The delta-v that the propellant allows, in these model `units`; None if unlimited."""
        return None

    def metrics(
        self, usage: ThrustStatistics, totals: dict[str, Array], units: Units
    ) -> dict[str, Array]:
        """Its metrics in SI, from the run's `usage`, its own `totals` and the model's `units`."""
        metrics = {
            "peak_acceleration_m_s2": usage.peak * units.acceleration,
            "chatter_m_s2": usage.chatter * units.acceleration,
            "saturation_time_s": usage.saturated_time * units.time,
        }
        mass = self.moved_mass
        if mass is not None:
            metrics["peak_thrust_n"] = mass * metrics["peak_acceleration_m_s2"]
            metrics["peak_axis_thrust_n"] = mass * usage.peak_axis * units.acceleration
        return metrics | totals
