"""The interface of a control law, and what a law is allowed to know."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import ClassVar, Literal, NamedTuple, Self, TypeVar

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
from jaxsk.models.orbits.reference import AbstractReference, Target

Navigator = TypeVar("Navigator")
Timing = Literal["any", "sampled", "impulsive"]
#: From the nominal system, the reference and the times of the commands, to any pytree of arrays.
Survey = Callable[[AbstractDynamics, AbstractReference, Float[np.ndarray, " commands"]], PyTree]


class Model(NamedTuple):
    """What a law knows in advance, in model units: nominal values, with no disturbance or fault.

    Attributes:
        system: the dynamics.
        reference: the trajectory to follow.
        duration: of the run.
        sample_time: None under continuous control.
        transitions: for burns, the state transition matrix from each to the next.
        held_share: for how much of the time to the next sample a command acts.
        survey: what the law's own `survey` found along the reference.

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
        """With which the linearised motion repeats; None if it does not."""
        return self.reference.period if self.system.knot_times is None else None

    @property
    def held_time(self) -> float:
        """For how long one command acts: zero for a burn, and for a law that is not sampled."""
        return self.held_share * (self.sample_time or 0.0)

    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        """At a `time`, `position` and `velocity`, with any solar pressure the reference states."""
        free = self.system.acceleration(time, position, velocity)
        stated = self.reference.stated_push(self.system, time, position)
        return free if stated is None else free + stated


class Heard(NamedTuple):
    """The newest fix: its time, its error from the reference, and that less what was expected."""

    time: Scalar
    error: Vector
    innovation: Vector


@dataclasses.dataclass(frozen=True)
class Observation:
    """What a law knows at one moment, in model units. Its methods get it as `seen`.

    Attributes:
        model: the nominal `Model`.
        time: since the start.
        sample: the number of the current sample, or of the step under continuous control.
        target: the reference now, as a `Target`.
        position: as measured or filtered.
        measured_velocity: None if neither the sensor nor a navigator gives one.
        load: the fraction of the actuator's limit that the last command asked for.
        smoothing: the width to pass to the functions of `jaxsk.smooth`; 0 for the exact law.
        navigation: the navigator's `signals`, if there is one.
        fix: kept only for a schedule that reads it, and only if fixes are timed, late or filtered.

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
    fix: Heard | None = None

    @property
    def error(self) -> Vector:
        """The measured position minus the target's."""
        return self.position - self.target.position

    @property
    def error_rate(self) -> Vector:
        """The measured velocity minus the target's. It is refused if none is measured."""
        if self.measured_velocity is None:
            raise InputError(
                "this law needs a velocity measurement; set it, or use a law with an observer "
                "such as linear-adrc or lqg",
                "sensor.velocity_noise",
            )
        return self.measured_velocity - self.target.velocity

    @property
    def error_rate_or_zero(self) -> Vector:
        """The best start for an observer's velocity."""
        return jnp.zeros(3) if self.measured_velocity is None else self.error_rate

    @property
    def error_state(self) -> State:
        """`error` and `error_rate` as one vector of six."""
        return jnp.concatenate([self.error, self.error_rate])

    @property
    def feedforward(self) -> Vector:
        """The acceleration that follows the reference exactly in the nominal model."""
        position, velocity, acceleration = self.target
        return acceleration - self.model.acceleration(self.time, position, velocity)

    def drift(self, error: Vector, error_rate: Vector) -> Vector:
        """How an `error` with this `error_rate` accelerates, linearised on the reference."""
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
    #: Whether its proposal is stable wherever the samples and the actuator leave room for the
    #: bandwidth. If not, each one is checked.
    has_robust_proposal: ClassVar[bool] = True

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        """Gains that suit a scenario of these sizes, by name and in model units.

        They stand in for gains that are left out and have no default, and `tune` searches about
        all of them. With no proposal, it searches about the gains that the law was given.
        """
        return {}

    @classmethod
    def alternatives(cls, sizing: Sizing) -> list[Proposal]:
        """Other designs that `tune` should search about, each as changes to the proposal.

        They are for designs that differ in several gains at once, which a screen seldom meets.
        """
        return []

    def check_design(self, model: Model) -> None:
        """Raise `InputError` if these gains give no law. They are nominal, and not traced."""

    def survey(self) -> Survey | None:
        """Work along a timetable that needs no gain and cannot be traced, such as a search.

        It is done once, and again only if what this returns compares unequal.
        """
        return None

    def prepare(self, model: Model) -> Self:
        """Do once what need not be done in the loop, such as solving a Riccati equation."""
        return self

    def start(self, seen: Observation) -> Memory:
        """The memory at time zero, from the first observation."""
        return ()

    def estimate(self, memory: Memory, seen: Observation) -> Memory:
        """Take in a new measurement before commanding."""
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
        """The law that margins are taken of: itself, without any threshold that hides its gain."""
        return self

    def settled(self, memory: Memory) -> Memory:
        """The memory in the long run, if an adaptive gain moves it. Margins are taken there."""
        return memory

    def signals(self, memory: Memory, seen: Observation) -> dict[str, Vector]:
        """What a schedule may read, of those that the law estimates.

        They are `error`, `error_rate`, `innovation`, `disturbance`, and `uncertainty`, which is
        the sigma of the estimated position.
        """
        return {"error": seen.error}

    # The rest lets the loop treat fixed and scheduled laws alike. Only `Scheduled` changes it.

    @property
    def unscheduled(self) -> "AbstractLaw":
        """The law with fixed gains: this one, or the one under its schedule."""
        return self

    def with_unscheduled(self, law: "AbstractLaw") -> "AbstractLaw":
        """This `law`, under the same schedule if there is one."""
        return law

    @property
    def setting_range(self) -> Float[np.ndarray, "2 settings"]:
        """The least and greatest of each number that a schedule sets. A fixed law has none."""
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
