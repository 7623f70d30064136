"""What keeps a learned law within bounds, whatever its network says. Training moves neither."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsk.core.arrays import AnyArray, Scalar


class Fence(eqx.Module):
    """Flat walls around the settings whose frozen loops keep their margins.

    A wall is where `walls[i] @ (settings - centre)` is one, so a row of zeros is no wall.
    """

    centre: Float[Any, " settings"]
    walls: Float[Any, "walls settings"]

    def __call__(self, settings: Float[Array, " settings"]) -> Float[Array, " settings"]:
        """Drawn back towards the centre until they are inside."""
        centre, walls = lax.stop_gradient((self.centre, self.walls))
        offset = settings - centre
        reach = jnp.stack([wall @ offset for wall in walls]).max()
        return centre + offset / jnp.maximum(reach, 1.0)


class Guard(eqx.Module):
    """The range of each input in training, for each stretch of the run.

    The last stretch has no end. After an input has left its range, the base law acts for `hold`.
    """

    starts: Float[AnyArray, " stretches"]
    low: Float[AnyArray, "stretches inputs"]
    high: Float[AnyArray, "stretches inputs"]
    hold: Scalar

    @classmethod
    def open(cls, starts: Float[np.ndarray, " stretches"], inputs: int, hold: float) -> "Guard":
        """One that never acts: no input reaches this many decades."""
        wide = np.full((len(starts), inputs), 1e3)
        return cls(starts, -wide, wide, np.asarray(hold))

    def is_outside(self, time: Scalar, inputs: Float[Array, " inputs"]) -> Bool[Array, ""]:
        stretch = jnp.sum(self.starts <= time) - 1
        low, high = (jnp.asarray(edges)[stretch] for edges in (self.low, self.high))
        return ~jnp.all((low <= inputs) & (inputs <= high))
