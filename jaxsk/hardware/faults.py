"""Faults of the actuator (Narula and Biggs 2018) and of the sensor."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxsk.core import smooth
from jaxsk.core.arrays import PerAxis, Scalar, Vector
from jaxsk.core.distributions import is_distribution
from jaxsk.core.fields import FRACTION, NOT_NEGATIVE, Part, quantity


class SensorOutage(Part):
    """While it lasts, no fix is taken. Those already on their way still arrive."""

    onset: Scalar = quantity("s", bounds=NOT_NEGATIVE)
    duration: Scalar = quantity("s", bounds=NOT_NEGATIVE)

    @property
    def end(self) -> Scalar:
        return self.onset + self.duration

    def covers(self, time: Scalar) -> Bool[Array, ""]:
        return (self.onset <= time) & (time < self.end)


class Fault(Part):
    """While it lasts, each axis gives (1 - loss) command + loss stuck_at (command at onset).

    The defaults make an outage of all axes. A `loss` below one is a loss of effectiveness, and
    `stuck_at` above zero a stuck thruster. The law is not told. The ends round to whole steps.
    """

    onset: Scalar = quantity("s", bounds=NOT_NEGATIVE)
    duration: Scalar = quantity("s", bounds=NOT_NEGATIVE)
    loss: PerAxis = quantity("", 1.0, size=3, bounds=FRACTION)
    stuck_at: Scalar = quantity("", 0.0)

    def __post_init__(self) -> None:
        if not is_distribution(self.loss) and np.ndim(self.loss) == 0:
            self.loss = self.loss + np.zeros(3)  # one shape, so all faults share compiled programs

    @property
    def end(self) -> Scalar:
        return self.onset + self.duration

    def apply(
        self, command: Vector, latched: Vector, start: Scalar, end: Scalar, smoothing: Scalar
    ) -> Vector:
        """The faulty command during the step from `start` to `end`."""
        middle = (start + end) / 2
        active = ((self.onset <= middle) & (middle < self.end)).astype(float)
        if not smooth.is_exact(smoothing):  # the share of the step, which has a derivative
            overlap = jnp.minimum(end, self.end) - jnp.maximum(start, self.onset)
            share = jnp.maximum(overlap, 0.0) / jnp.where(end > start, end - start, 1.0)
            active = jnp.where(smoothing > 0, share, active)
        return command + active * self.loss * (self.stuck_at * latched - command)

    def latch(self, command: Vector, latched: Vector, previous: Scalar, start: Scalar) -> Vector:
        """Follow the command up to the first faulty step, given when the last step began."""
        return jnp.where(((previous + start) / 2 < self.onset) | (start == 0), command, latched)
