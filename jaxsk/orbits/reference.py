"""The interface of a reference trajectory."""

import abc
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk.core.arrays import PerAxis, Scalar, State, Vector
from jaxsk.core.fields import Part, quantity
from jaxsk.dynamics.base import AbstractDynamics


class Target(NamedTuple):
    """Where the spacecraft should be at one time."""

    position: Vector
    velocity: Vector
    acceleration: Vector

    @property
    def state(self) -> State:
        return jnp.concatenate([self.position, self.velocity])


class AbstractReference(Part):
    """A trajectory to follow, in the frame and units of the dynamics."""

    @abc.abstractmethod
    def __call__(self, time: Scalar) -> Target: ...

    @property
    def period(self) -> Scalar | None:
        """None if it does not repeat."""
        return None

    @property
    def last_time(self) -> float:
        """The time up to which it is defined."""
        return math.inf

    @property
    def shortest_time_scale(self) -> float:
        """Of the motion at its closest pass by a body. A short one calls for uneven steps."""
        return math.inf

    @property
    def knot_times(self) -> Float[Any, " knots"] | None:
        """Uneven times that resolve its motion, if it is stored on such."""
        return None

    @property
    def joints(self) -> tuple[float, ...]:
        """The times at which it may jump. At such a time it gives the state after the jump."""
        return ()

    @property
    def planned_burns(self) -> Float[Any, "joints 3"]:
        """Its change of velocity at each joint, which the spacecraft makes too and pays for."""
        return np.zeros((0, 3))

    def during(self, start: Scalar, time: Scalar) -> Target:
        """As seen from a step that began at `start`, to which a joint at its end is yet to come."""
        return self(time)

    def stated_push(
        self, system: AbstractDynamics, time: Scalar, position: Vector
    ) -> Vector | None:
        """A disturbance that it was designed for, and that the flight software may count on."""
        return None


class FixedPoint(AbstractReference):
    """At rest in the model's axes."""

    position: PerAxis = quantity("m", 0.0, size=3)

    def __call__(self, time: Scalar) -> Target:
        return Target(jnp.broadcast_to(self.position, 3), jnp.zeros(3), jnp.zeros(3))


@jax.jit
def sample(reference: AbstractReference, times: Float[Any, " times"]) -> Target:
    """The targets at many times."""
    return jax.vmap(lambda time: reference(time))(times)
