"""The interface of a control law, and what a law is allowed to know."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core import rk4
from jaxsk.core.arrays import Memory as Memory
from jaxsk.core.arrays import Scalar, State, Vector
from jaxsk.core.errors import InputError
from jaxsk.core.fields import Part
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.orbits.reference import AbstractReference, FixedPoint, Target

Navigator = TypeVar("Navigator")
Timing = Literal["any", "sampled", "impulsive"]
#: Maps the nominal system, the reference and the times of the commands to any pytree of arrays.
Survey = Callable[[AbstractDynamics, AbstractReference, Float[np.ndarray, " commands"]], PyTree]


class Model(NamedTuple):
    """What a law knows in advance, in model units: nominal values, with no disturbance or fault.

    Attributes:
        system: the dynamics.
        reference: the trajectory to follow.
        duration: the length of the run.
        sample_time: the time between samples; None under continuous control.
        transitions: for burns, the state transition matrix from each to the next.
        held_share: the fraction of the time to the next sample for which a command acts.
        survey: the result of the law's `survey` along the reference.

    Example:
        >>> model = jaxsk.load("hill-hold").model
        >>> model.system.jacobian(0.0, model.reference(0.0).state).shape
        (6, 6)
    """

    system: AbstractDynamics
    reference: AbstractReference
    duration: float
    sample_time: float | None
    transitions: Float[Array, "burns 6 6"] | None = None
    held_share: float = 1.0
    survey: PyTree = None

    @property
    def period(self) -> Scalar | None:
        """The period of the linearised motion, or None if that motion does not repeat."""
        is_at_rest = isinstance(self.reference, FixedPoint)
        period = self.system.period_at_rest if is_at_rest else self.reference.period
        return period if self.system.knot_times is None else None

    @property
    def held_time(self) -> float:
        """The time for which one command acts: zero for a burn and for a continuous law."""
        return self.held_share * (self.sample_time or 0.0)

    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        """The nominal acceleration at a `time`, `position` and `velocity`.

        It includes any solar pressure that the reference was designed for.
        """
        free = self.system.acceleration(time, position, velocity)
        solar_pressure = self.reference.stated_push(self.system, time, position)
        return free if solar_pressure is None else free + solar_pressure


class LatestFix(NamedTuple):
    """The newest fix: its time, its error from the reference, and that error's innovation."""

    time: Scalar
    error: Vector
    innovation: Vector


@dataclasses.dataclass(frozen=True)
class Observation:
    """What a law knows at one moment, in model units. Its methods get it as `seen`.

    Attributes:
        model: the nominal `Model`.
        time: the time since the start.
        sample: the number of the current sample, or of the step under continuous control.
        target: the reference now, as a `Target`.
        position: the position, as measured or filtered.
        measured_velocity: None if neither the sensor nor a navigator gives one.
        load: the fraction of the actuator's limit that the last command asked for.
        smoothing: the width to pass to the functions of `jaxsk.smooth`; 0 for the exact law.
        navigation: the navigator's `signals`, if there is one.
        fix: the newest fix, if a schedule reads it and fixes are timed, late or filtered.

    Example:
        >>> scenario = jaxsk.load("hill-hold")
        >>> target = scenario.reference(0.0)
        >>> seen = jaxsk.Observation(scenario.model, 0.0, 0, target, target.position + 2, None)
        >>> print(seen.error)
        [2. 2. 2.]
    """

    model: Model
    time: Scalar
    sample: Int[Array, ""] | int
    target: Target
    position: Vector
    measured_velocity: Vector | None
    load: Scalar = 0.0
    smoothing: Scalar = 0.0
    navigation: Mapping[str, Vector] = dataclasses.field(default_factory=dict)
    fix: LatestFix | None = None

    @property
    def error(self) -> Vector:
        """The measured position minus the target's. In Earth orbit it may be curvilinear."""
        return self._curvilinear(jnp.zeros(3))[0]

    def _curvilinear(self, rate: Vector) -> tuple[Vector, Vector]:
        return self.model.system.curvilinear(self.time, self.position - self.target.position, rate)

    @property
    def velocity(self) -> Vector:
        """The measured velocity. Raises `InputError` if none is measured."""
        if self.measured_velocity is None:
            raise InputError(
                "this law needs a velocity measurement; set it, or use a law with an observer "
                "such as linear-adrc or lqg",
                "sensor.velocity_noise",
            )
        return self.measured_velocity

    @property
    def error_rate(self) -> Vector:
        """The rate of `error`: `velocity` minus the target's."""
        return self._curvilinear(self.velocity - self.target.velocity)[1]

    @property
    def error_rate_or_zero(self) -> Vector:
        """`error_rate`, or zero if no velocity is measured. Observers start from this value."""
        return jnp.zeros(3) if self.measured_velocity is None else self.error_rate

    @property
    def error_state(self) -> State:
        """`error` and `error_rate` as one vector of six."""
        return jnp.concatenate([self.error, self.error_rate])

    @property
    def feedforward(self) -> Vector:
        """The acceleration that follows the reference exactly in the nominal model.

        At a slot or a track in Earth orbit, it leaves the forces on that to the feedback.
        """
        position, velocity, acceleration = self.target
        needed = acceleration - self.model.acceleration(self.time, position, velocity)
        pull = self.model.system.pull_at_origin(self.time)
        return needed if pull is None else needed + pull

    def drift(self, error: Vector, error_rate: Vector) -> Vector:
        """The acceleration of an `error` with this `error_rate`, linearised on the reference."""
        jacobian = self.model.system.jacobian(self.time, self.target.state)
        return jacobian[3:] @ jnp.concatenate([error, error_rate])


class AbstractLaw(Part):
    """The base class of control laws: gains as fields, and pure functions in model units.

    Only `command` is required. A law with a state of its own adds `start` and `rate`, and then runs
    both continuously and sampled. At each sample the loop calls `estimate`, `command` and
    `advance`. Under continuous control it calls `estimate` once a step, and `command` and `rate` at
    every stage of the integrator.

    In these methods, `memory` is the law's state, as any pytree of float arrays. `seen` is the
    `Observation`, and `applied` the command after limits and before faults. `model` is the `Model`,
    and `sizing` the `Sizing`.

    Set the class variable `timing` to `"sampled"` for a law with no continuous form, or to
    `"impulsive"` for one that commands burns.

    Example:
        >>> class PD(jaxsk.AbstractLaw):
        ...     bandwidth: float = jaxsk.gain("1/s")
        ...
        ...     def command(self, memory, seen):
        ...         return -self.bandwidth * (self.bandwidth * seen.error + 2 * seen.error_rate)
        >>> scenario = jaxsk.load("hill-hold").replace(law=PD(bandwidth="3 rad/min"), sensor=None)
    """

    timing: ClassVar[Timing] = "any"
    #: Whether the proposed gains are stable whenever the sample time and the actuator allow the
    #: bandwidth. If not, the stability of each proposal is checked.
    has_robust_proposal: ClassVar[bool] = True

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        """Gains that suit a scenario of these sizes, by name and in model units.

        They fill in the gains that are omitted and have no default, and `tune` searches around
        all of them. With no proposal, `tune` searches around the gains that the law was given.
        """
        return {}

    @classmethod
    def alternatives(cls, sizing: Sizing) -> list[Proposal]:
        """Other designs that `tune` should search around, each as changes to the proposal.

        List designs that differ in several gains at once, which screening would seldom find.
        """
        return []

    def nearby_settings(self) -> list[dict[str, Any]]:
        """Changes to whole-number or discrete settings that `tune` should try, each by name.

        It goes on from any that is better. Each is compiled and searched anew, so list only a few.
        """
        return []

    def check_design(self, model: Model) -> None:
        """Raise `InputError` if the gains admit no design. The gains are nominal and not traced."""

    def survey(self) -> Survey | None:
        """A precomputation along the reference that needs no gain and cannot be traced.

        A search for crossings is one. It runs once, and again only if the returned function
        compares unequal. Its result becomes `Model.survey`.
        """
        return None

    def prepare(self, model: Model) -> Self:
        """The law with its offline design done, such as the solution of a Riccati equation."""
        return self

    def start(self, seen: Observation) -> Memory:
        """The memory at time zero, from the first observation."""
        return ()

    def estimate(self, memory: Memory, seen: Observation) -> Memory:
        """Update the memory with a new measurement, before the command is computed."""
        return memory

    @abc.abstractmethod
    def command(self, memory: Memory, seen: Observation) -> Vector:
        """The acceleration wanted, before any limit."""

    def rate(self, memory: Memory, seen: Observation, applied: Vector) -> Memory:
        """The memory's time derivative. `applied` is the command after limits, before faults."""
        return jax.tree.map(jnp.zeros_like, memory)

    def advance(self, memory: Memory, seen: Observation, applied: Vector) -> Memory:
        """The memory one sample later: by default one RK4 step of `rate` while the command acts."""
        if not jax.tree.leaves(memory) or seen.model.sample_time is None:
            return memory
        span = seen.model.held_share * seen.model.sample_time
        return rk4.integrate(lambda _, now: self.rate(now, seen, applied), 0.0, span, memory)

    def linearised(self) -> "AbstractLaw":
        """The law to use for stability margins: this one, without thresholds that hide its gain."""
        return self

    def free_modes(self) -> tuple[int, str]:
        """How many modes of the motion the command ignores by design, and their name in words.

        Margins leave them out, and `tune` checks the limits over ten times the run instead.
        """
        return 0, ""

    def settled(self, memory: Memory) -> Memory:
        """The memory once any adaptive gain has converged. Margins are computed in that state."""
        return memory

    def signals(self, memory: Memory, seen: Observation) -> dict[str, Vector]:
        """The law's estimates that a schedule may read, by name.

        The names are `error`, `error_rate`, `innovation`, `disturbance`, and `uncertainty`, which
        is the sigma of the estimated position.
        """
        return {"error": seen.error}

    # The members below let the loop treat all laws alike. Only `Scheduled` overrides them.

    @property
    def unscheduled(self) -> "AbstractLaw":
        """The law with fixed gains: this one, or the one under its schedule."""
        return self

    def with_unscheduled(self, law: "AbstractLaw") -> "AbstractLaw":
        """The given `law`, under this law's schedule if it has one."""
        return law

    @property
    def setting_range(self) -> Float[np.ndarray, "2 settings"]:
        """The lower and upper bound of each value that a schedule sets. A fixed law has none."""
        return np.zeros((2, 0))

    @property
    def reads_fixes(self) -> bool:
        """Whether a schedule needs the newest fix itself."""
        return False

    def check_navigator(self, navigator: Part | None) -> None:
        """Raise `InputError` if a schedule names a gain that `navigator` lacks."""

    def navigator_in_use(self, navigator: Navigator, memory: Memory) -> Navigator:
        """The `navigator`, with the gains that a schedule last set."""
        return navigator

    def schedule_history(self, memory: Memory) -> dict[str, np.ndarray]:
        """What a schedule read and set along a run, from the `memory` of its history."""
        return {}
