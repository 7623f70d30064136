"""Disturbances too brief for any step: jumps of the velocity."""

import math

import jax.numpy as jnp

from jaxsk.core.arrays import PerAxis, Vector
from jaxsk.core.distributions import is_distribution
from jaxsk.core.fields import ANY, NOT_NEGATIVE, POSITIVE, Quantity, keyword, quantity
from jaxsk.core.noise import Noise
from jaxsk.dynamics.base import AbstractDisturbance, Instant


class Kick(AbstractDisturbance):
    """A velocity jump in the model's axes, such as a momentum dump. It is not counted as fuel.

    It comes at `first`, and again `every` so often if that is given. A distribution for `delta_v`
    is drawn anew each time. A fix taken at the same moment comes before it.
    """

    delta_v: PerAxis = keyword(Quantity("m/s", 3, ANY, False, redrawn=True))
    first: float = quantity("s", 0.0, bounds=NOT_NEGATIVE, static=True)
    every: float | None = quantity("s", None, bounds=POSITIVE, static=True)

    @property
    def is_random(self) -> bool:  # type: ignore[override]
        return is_distribution(self.delta_v)

    def __call__(self, at: Instant) -> Vector:
        return jnp.zeros(3)

    def jump(self, noise: Noise) -> Vector:
        size = self.delta_v
        if is_distribution(size):
            shape = size.random_shape
            size = size.quantile(noise.uniform(math.prod(shape)).reshape(shape))
        return jnp.broadcast_to(size, 3)
