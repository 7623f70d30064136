"""The interfaces of equations of motion and of disturbances."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsk.core.arrays import AnyArray, Scalar, State, StateMatrix, Vector, takes_lists
from jaxsk.core.errors import InputError
from jaxsk.core.fields import Part
from jaxsk.core.noise import Noise
from jaxsk.core.units import Units


class Body(NamedTuple):
    name: str
    position: Vector
    radius: float


class TrackPoint(Protocol):
    """The part of a reference's `Target` that the dynamics read. They cannot import it."""

    @property
    def position(self) -> Vector: ...
    @property
    def acceleration(self) -> Vector: ...
    @property
    def state(self) -> State: ...


#: The trajectory of a body or of a leader, as a function of time.
Track: TypeAlias = Callable[[Scalar], TrackPoint]


class AbstractDynamics(Part):
    """The base class of dynamics: the uncontrolled motion, in the model's own axes and units.

    A subclass gives `units` and `acceleration`, and usually `time_scale` and `escape_distance`. In
    the methods, `time`, `position` and `velocity` are in model units, and a `state` is the last two
    as one vector of six.

    Example:
        >>> class FreeSpace(jaxsk.AbstractDynamics):
        ...     units = jaxsk.Units(length=1.0, time=1.0)
        ...     time_scale, escape_distance = 1000.0, 500.0
        ...
        ...     def acceleration(self, time, position, velocity):
        ...         return 0 * position
        >>> scenario = jaxsk.load("hill-hold").replace(system=FreeSpace())
    """

    if TYPE_CHECKING:

        @property
        def units(self) -> Units: ...

    else:
        units: eqx.AbstractVar[Units]  # a field, a property or a class variable

    #: Whether the position is that of one spacecraft from another.
    is_relative: ClassVar[bool] = False

    @abc.abstractmethod
    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        """The acceleration with no thrust and no disturbance."""

    @property
    def time_scale(self) -> float:
        """The time in which free motion turns by about a radian. It sets default steps."""
        return 1.0

    @property
    def step_factor(self) -> float:
        """How many times longer than usual the default steps may be."""
        return 1.0

    @property
    def escape_distance(self) -> Scalar:
        """The position error at which a run counts as diverged, unless the run says otherwise."""
        return 1.0

    @property
    def last_time(self) -> float:
        """The time up to which the model is defined."""
        return math.inf

    @property
    def knot_times(self) -> Float[np.ndarray, " knots"] | None:
        """Sample times that resolve how the model varies; None if a reference's period does."""
        return None

    @property
    def period_at_rest(self) -> float | None:
        """The period of the linearised motion about a fixed point, if it has one."""
        return None

    @property
    def joints(self) -> tuple[float, ...]:
        """The times at which the origin makes a burn. The spacecraft makes it too, and pays."""
        return ()

    @property
    def planned_burns(self) -> Float[AnyArray, "joints 3"]:
        """The velocity change at each joint."""
        return np.zeros((0, 3))

    @property
    def time_of_day(self) -> float:
        """The seconds since midnight at time zero: in UTC, if the model has dates."""
        return 0.0

    def pull_at_origin(self, time: Scalar) -> Vector | None:
        """The acceleration at the origin, if that is a place to stay near and not a coast.

        A law's feed-forward leaves it out, since most of it averages away for free.
        """
        return None

    def curvilinear(self, time: Scalar, error: Vector, rate: Vector) -> tuple[Vector, Vector]:
        """An `error` and its `rate` as a linear law needs them: along a curved orbit, if any."""
        return error, rate

    def box_errors(self, time: Scalar, position: Vector) -> dict[str, Scalar]:
        """Signed offsets from the origin, by the name and in the unit of the metric of each."""
        return {}

    def is_eclipsed(self, start: Scalar, end: Scalar) -> Bool[Array, ""]:
        """Whether the origin is in shadow at any time from `start` to `end`."""
        raise InputError("only the model 'earth-orbit' has eclipses; remove it")

    def bodies(self, time: Scalar) -> tuple[Body, ...]:
        """The bodies that a spacecraft can hit."""
        return ()

    def sun(self, time: Scalar) -> Vector:
        """The Sun's position."""
        problem = f"{type(self).__name__} does not know where the Sun is"
        raise InputError(f"{problem}; use a 'constant' or 'periodic' disturbance instead")

    def sunlit(self, time: Scalar, position: Vector) -> Scalar:
        """The fraction of the Sun's light that no body hides."""
        return 1.0

    def about_secondary(self, time: Scalar, state: State) -> tuple[State, Scalar]:
        """The state relative to the smaller body, with inertial velocity, and that body's GM."""
        raise InputError(f"{type(self).__name__} has no body to orbit; give the times instead")

    def at_libration_point(self, name: str) -> StateMatrix:
        """The matrix A of the motion linearised at the point of this `name`, such as `L1`."""
        raise InputError(f"{type(self).__name__} has no point {name}; use 'orbit' or 'start'")

    def for_display(self, time: Scalar, position: Vector) -> Vector:
        """A position in the frame in which the orbit is best drawn."""
        return position

    def linearised(self) -> Self:
        """The model to use for stability margins: this one, without terms too small to matter."""
        return self

    @takes_lists
    def rate(self, time: Scalar, state: State) -> State:
        """The time derivative of a state."""
        return jnp.concatenate([state[3:], self.acceleration(time, state[:3], state[3:])])

    @takes_lists
    def jacobian(self, time: Scalar, state: State) -> StateMatrix:
        """The matrix A of the motion linearised about `state`."""
        # One argument at a time, so that JAX knows the other's derivative to be zero.
        position = jnp.asarray(state)[:3]
        velocity = jnp.asarray(state)[3:]
        by_position = jax.jacfwd(self.acceleration, 1)(time, position, velocity)
        by_velocity = jax.jacfwd(self.acceleration, 2)(time, position, velocity)
        return jnp.vstack([np.eye(3, 6, 3), jnp.hstack([by_position, by_velocity])])

    def factorised(self, time: Scalar, state: State, offset: State) -> StateMatrix:
        """A matrix A with `A offset = rate(state + offset) - rate(state)`.

        This is the Jacobian averaged along the offset by Gauss quadrature, exact to sixth order.
        """
        nodes, weights = np.polynomial.legendre.leggauss(3)
        jacobians = jax.vmap(lambda node: self.jacobian(time, state + (1 + node) / 2 * offset))
        return jnp.tensordot(weights / 2, jacobians(nodes), 1)


class Instant(NamedTuple):
    """What a disturbance or a sensor may depend on, in model units. It gets this as `at`.

    Attributes:
        time: since the start.
        position, velocity: the spacecraft's true state.
        system: the true dynamics.
        noise: gives `normal(count)` and `uniform(count)`. They change once a sample, or for a
            sensor once a fix. Asking twice gives the same numbers, so use `branch("name")` for
            independent ones.
        mass: the spacecraft's true mass in kg, for a disturbance; None if it has none.

    Example:
        >>> class Jitter(jaxsk.AbstractDisturbance):
        ...     def __call__(self, at: jaxsk.Instant):
        ...         return 1e-6 * at.noise.normal(3)
        >>> jaxsk.load("hill-hold").replace(disturbances=[Jitter()]).is_random
        True
    """

    time: Scalar
    position: Vector
    velocity: Vector
    system: AbstractDynamics
    noise: Noise
    mass: Scalar | None = None


class AbstractDisturbance(Part):
    """The base class of disturbances: accelerations that the law is not told of.

    A subclass gives `__call__(at)`, from an `Instant` to an acceleration in model units.

    Example:
        >>> class Friction(jaxsk.AbstractDisturbance):
        ...     rate: float = jaxsk.quantity("1/s")
        ...
        ...     def __call__(self, at):
        ...         return -self.rate * at.velocity
        >>> scenario = jaxsk.load("hill-hold").replace(disturbances=[Friction("0.1 1/h")])
    """

    is_random: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, at: Instant) -> Vector:
        """The acceleration. It may raise `InputError` if it does not suit `at.system`."""
