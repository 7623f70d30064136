"""One integration step of a run, and the times of recurring events."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsk.core.arrays import Scalar


class Step(NamedTuple):
    """One integration step. Steps past the end of the run have zero length."""

    previous: Scalar  # the start of the step before
    start: Scalar
    end: Scalar
    sample: Int[Array, ""]
    is_sample: Bool[Array, ""] | bool


@dataclasses.dataclass(frozen=True)
class Ticks:
    """The times of an event: `first` and then at intervals of `every`, or else those `listed`."""

    first: float
    every: float
    slack: float  # times closer than this count as equal
    listed: tuple[float, ...] | None = None

    def delayed(self, delay: float) -> "Ticks":
        listed = None if self.listed is None else tuple(time + delay for time in self.listed)
        return Ticks(self.first + delay, self.every, self.slack, listed)

    def until(self, end: float) -> Float[np.ndarray, " ticks"]:
        if self.listed is not None:
            return np.array([time for time in self.listed if time < end])
        count = max(math.ceil((end - self.first) / self.every), 0)
        return self.first + self.every * np.arange(count)

    def time(self, number: Int[ArrayLike, ""]) -> Scalar:
        number = jnp.maximum(number, 0)
        if self.listed is not None:
            return jnp.asarray(self.listed)[number]
        return self.first + self.every * number

    def latest(self, time: Scalar) -> Int[Array, ""]:
        """The number of the last tick at or before this time; -1 before the first."""
        if self.listed is not None:
            return jnp.sum(np.array(self.listed) <= time + self.slack) - 1
        return jnp.maximum(jnp.floor((time + self.slack - self.first) / self.every), -1).astype(int)

    def fires_in(self, step: Step) -> Bool[Array, ""]:
        """Whether the step begins with a tick."""
        before = jnp.where(step.start > 0, self.latest(step.previous), -1)
        return self.latest(step.start) > before
