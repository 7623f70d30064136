"""The interface of a reference trajectory."""

import abc
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk.core.arrays import AnyArray, PerAxis, Scalar, State, Vector
from jaxsk.core.fields import Part, quantity
from jaxsk.models.dynamics.base import AbstractDynamics


class Target(NamedTuple):
    """Where the spacecraft should be at one time, in model units. A reference returns it.

    Attributes:
        position, velocity, acceleration: three components each.

    Example:
        >>> print(jaxsk.load("hill-hold").reference(0.0).position)
        [ 0. 50.  0.]
    """

    position: Vector
    velocity: Vector
    acceleration: Vector

    @property
    def state(self) -> State:
        """The position and the velocity as one vector of six."""
        return jnp.concatenate([self.position, self.velocity])


class AbstractReference(Part):
    """The base class of references: trajectories to follow, in the axes and units of the dynamics.

    A subclass gives `__call__(time)`, which returns a `Target`, and `period` if it repeats.

    Example:
        >>> import jax.numpy as jnp
        >>> class Approach(jaxsk.AbstractReference):
        ...     def __call__(self, time):
        ...         velocity = jnp.array([0, -0.05, 0])
        ...         return jaxsk.Target(velocity * (time - 1000), velocity, jnp.zeros(3))
        >>> scenario = jaxsk.load("hill-hold").replace(reference=Approach())
    """

    @abc.abstractmethod
    def __call__(self, time: Scalar) -> Target: ...

    @property
    def period(self) -> Scalar | None:
        """The period, or None if the reference does not repeat."""
        return None

    @property
    def last_time(self) -> float:
        """The time up to which the reference is defined."""
        return math.inf

    @property
    def shortest_time_scale(self) -> float:
        """The time scale at the closest pass by a body. A short one calls for uneven steps."""
        return math.inf

    @property
    def knot_times(self) -> Float[AnyArray, " knots"] | None:
        """The uneven times at which the reference is stored, or None if it has no such knots."""
        return None

    @property
    def joints(self) -> tuple[float, ...]:
        """The times at which the reference may jump. There it gives the state after the jump."""
        return ()

    @property
    def planned_burns(self) -> Float[AnyArray, "joints 3"]:
        """The velocity change at each joint, which the spacecraft also makes and pays for."""
        return np.zeros((0, 3))

    def during(self, start: Scalar, time: Scalar) -> Target:
        """The target at `time` in a step from `start`, before any jump at that step's end."""
        return self(time)

    def stated_push(
        self, system: AbstractDynamics, time: Scalar, position: Vector
    ) -> Vector | None:
        """The push that it was designed for in this `system`, at a `position`; None for none."""
        return None


class FixedPoint(AbstractReference):
    """A reference at rest in the model's axes.

    Give each value with a unit, or as a plain number in model units.

    Args:
        position: (m) from the origin.

    Example:
        >>> ahead = jaxsk.FixedPoint([0, "1 km", 0])
        >>> scenario = jaxsk.load("hill-hold").replace(reference=ahead)
    """

    position: PerAxis = quantity("m", 0.0, size=3)

    def __call__(self, time: Scalar) -> Target:
        return Target(jnp.broadcast_to(self.position, 3), jnp.zeros(3), jnp.zeros(3))


@jax.jit
def sample(reference: AbstractReference, times: Float[AnyArray, " times"]) -> Target:
    """Evaluate a reference at many times."""
    return jax.vmap(lambda time: reference(time))(times)
