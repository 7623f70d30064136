"""Two safeguards that bound a learned law whatever its schedule outputs. Neither is trained."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsk.core.arrays import AnyArray, Scalar


class Fence(eqx.Module):
    """Linear inequalities that enclose the settings whose frozen loops keep their margins.

    Inequality i is `walls[i] @ (settings - centre) <= 1`, so a row of zeros constrains nothing.
    """

    centre: Float[Any, " settings"]
    walls: Float[Any, "walls settings"]

    def __call__(self, settings: Float[Array, " settings"]) -> Float[Array, " settings"]:
        """Move the settings towards the centre until they satisfy every inequality."""
        centre, walls = lax.stop_gradient((self.centre, self.walls))
        offset = settings - centre
        worst = jnp.stack([wall @ offset for wall in walls]).max()
        return centre + offset / jnp.maximum(worst, 1.0)


class Guard(eqx.Module):
    """The range that each input had in training, for each stretch of the run.

    The last stretch has no end. After an input leaves its range, the base law acts for the time
    `hold`.
    """

    starts: Float[AnyArray, " stretches"]
    low: Float[AnyArray, "stretches inputs"]
    high: Float[AnyArray, "stretches inputs"]
    hold: Scalar

    @classmethod
    def open(cls, starts: Float[np.ndarray, " stretches"], inputs: int, hold: float) -> "Guard":
        """A guard that never acts, because no input reaches a thousand decades."""
        wide = np.full((len(starts), inputs), 1e3)
        return cls(starts, -wide, wide, np.asarray(hold))

    def is_outside(self, time: Scalar, inputs: Float[Array, " inputs"]) -> Bool[Array, ""]:
        stretch = jnp.sum(self.starts <= time) - 1
        low, high = (jnp.asarray(edges)[stretch] for edges in (self.low, self.high))
        return ~jnp.all((low <= inputs) & (inputs <= high))
