"""Impulsive disturbances, which change the velocity at an instant."""

import math

import jax.numpy as jnp

from jaxsk.core.arrays import PerAxis, Vector
from jaxsk.core.distributions import is_distribution
from jaxsk.core.fields import ANY, NOT_NEGATIVE, POSITIVE, Quantity, keyword, quantity
from jaxsk.core.noise import Noise
from jaxsk.models.dynamics.base import AbstractDisturbance, Instant


class Kick(AbstractDisturbance):
    """A velocity jump in the model's axes, such as a momentum dump. It is not counted as fuel.

    A fix that is taken at the same moment comes before the kick.

    Give each value with a unit, or as a plain number in model units.

    Args:
        first: (s) the time of the first kick.
        every: (s) the time between kicks; by default there is only one.
        delta_v: (m/s) on each axis. A distribution is drawn anew for each kick.

    Example:
        >>> dump = jaxsk.Kick(first="2 d", every="14 d", delta_v=jaxsk.Normal(0, "3 mm/s"))
        >>> scenario = jaxsk.load("halo-l1").replace(disturbances=[dump])
    """

    delta_v: PerAxis = keyword(Quantity("m/s", 3, ANY, False, redrawn=True))
    first: float = quantity("s", 0.0, bounds=NOT_NEGATIVE, static=True)
    every: float | None = quantity("s", None, bounds=POSITIVE, static=True)

    @property
    def is_random(self) -> bool:  # type: ignore[override]
        """Whether `delta_v` is a distribution."""
        return is_distribution(self.delta_v)

    def __call__(self, at: Instant) -> Vector:
        return jnp.zeros(3)

    def jump(self, noise: Noise) -> Vector:
        """The change of velocity, for the `noise` of one kick."""
        size = self.delta_v
        if is_distribution(size):
            shape = size.random_shape
            size = size.quantile(noise.uniform(math.prod(shape)).reshape(shape))
        return jnp.broadcast_to(size, 3)
