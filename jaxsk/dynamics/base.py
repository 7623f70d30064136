"""The interfaces of equations of motion and of disturbances."""

import abc
import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk.core.arrays import Scalar, State, StateMatrix, Vector
from jaxsk.core.errors import InputError
from jaxsk.core.fields import Part
from jaxsk.core.noise import Noise
from jaxsk.core.units import Units


class Body(NamedTuple):
    name: str
    position: Vector
    radius: float


class AbstractDynamics(Part):
    """Uncontrolled motion, r'' = acceleration(t, r, r'), in the model's own frame and units."""

    if TYPE_CHECKING:

        @property
        def units(self) -> Units: ...

    else:
        units: eqx.AbstractVar[Units]  # a field, a property or a class variable

    #: Whether the position is that of one spacecraft from another.
    is_relative: ClassVar[bool] = False

    @abc.abstractmethod
    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector: ...

    @property
    def time_scale(self) -> float:
        """The time in which free motion turns by about a radian. It sets default steps."""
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
        """Times that resolve the model's own changes, if a reference's period cannot."""
        return None

    def bodies(self, time: Scalar) -> tuple[Body, ...]:
        """What a spacecraft can hit."""
        return ()

    def sun(self, time: Scalar) -> Vector:
        """The Sun's position."""
        raise InputError(
            f"{type(self).__name__} does not know where the Sun is; use a 'constant' or "
            "'periodic' disturbance instead"
        )

    def sunlit(self, time: Scalar, position: Vector) -> Scalar:
        """The share of the Sun's light that no body hides."""
        return 1.0

    def about_secondary(self, time: Scalar, state: State) -> tuple[State, Scalar]:
        """The state from the smaller body with its inertial velocity, and that body's GM."""
        raise InputError(f"{type(self).__name__} has no body to orbit; give the times instead")

    def at_libration_point(self, name: str) -> StateMatrix:
        """The linear model at a libration point."""
        raise InputError(f"{type(self).__name__} has no point {name}; use 'orbit' or 'start'")

    def for_display(self, time: Scalar, position: Vector) -> Vector:
        """A position in the frame in which the orbit is best drawn."""
        return position

    def rate(self, time: Scalar, state: State) -> State:
        return jnp.concatenate([state[3:], self.acceleration(time, state[:3], state[3:])])

    def jacobian(self, time: Scalar, state: State) -> StateMatrix:
        """The matrix A of the motion linearised about `state`."""
        return jax.jacfwd(self.rate, 1)(time, jnp.asarray(state))

    def factorised(self, time: Scalar, state: State, offset: State) -> StateMatrix:
        """A matrix A(offset) with A offset = rate(state + offset) - rate(state).

        This is the Jacobian averaged along the offset by Gauss quadrature, exact to sixth order.
        """
        nodes, weights = np.polynomial.legendre.leggauss(3)
        along = jax.vmap(lambda node: self.jacobian(time, state + (1 + node) / 2 * offset))
        return jnp.tensordot(weights / 2, along(nodes), 1)


class Instant(NamedTuple):
    """What a disturbance may depend on. `noise` changes once per sample, or else per step."""

    time: Scalar
    position: Vector
    velocity: Vector
    system: AbstractDynamics
    noise: Noise


class AbstractDisturbance(Part):
    """An acceleration that acts on the spacecraft and that its control law is not told of."""

    is_random: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, at: Instant) -> Vector:
        """The acceleration. It may raise `InputError` if it does not suit `at.system`."""
