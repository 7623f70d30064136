"""Faults of the actuator (Narula and Biggs 2018) and of the sensor."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxsk.core import smooth
from jaxsk.core.arrays import PerAxis, Scalar, Vector
from jaxsk.core.distributions import is_distribution
from jaxsk.core.fields import FRACTION, NOT_NEGATIVE, Part, quantity


class SensorOutage(Part):
    """An interval in which no fix is taken. Fixes that are already in transit still arrive.

    Give each value with a unit, or as a plain number in model units.

    Args:
        onset: (s) when it begins.
        duration: (s) how long it lasts.

    Example:
        >>> scenario = jaxsk.load("hill-hold").replace(faults=[jaxsk.SensorOutage("4 min", "20 s")])
    """

    onset: Scalar = quantity("s", bounds=NOT_NEGATIVE)
    duration: Scalar = quantity("s", bounds=NOT_NEGATIVE)

    @property
    def end(self) -> Scalar:
        """The time at which it ends."""
        return self.onset + self.duration

    def covers(self, time: Scalar) -> Bool[Array, ""]:
        """Whether it is under way at this `time`."""
        return (self.onset <= time) & (time < self.end)


class Fault(Part):
    """A fault of the actuator, which the law is not told of. The defaults make a total outage.

    While it lasts, each axis gives `(1 - loss) command + loss stuck_at (command at onset)`. Its
    ends round to whole steps.

    Give each value with a unit, or as a plain number in model units.

    Args:
        onset: (s) when it begins.
        duration: (s) how long it lasts.
        loss: on each axis, from 0 to 1. Under 1 it is a loss of effectiveness.
        stuck_at: the share of the command at onset that stays on.

    Example:
        >>> weak = jaxsk.Fault(onset="100 d", duration="20 d", loss=["70 %", 0, 0])
        >>> scenario = jaxsk.load("halo-l1").replace(faults=[weak])

    References:
        Narula and Biggs, Journal of Guidance, Control, and Dynamics 41(4), 2018.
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
        """The time at which it ends."""
        return self.onset + self.duration

    def apply(
        self, command: Vector, latched: Vector, start: Scalar, end: Scalar, smoothing: Scalar
    ) -> Vector:
        """The faulty `command` from `start` to `end`, given the `latched` one and `smoothing`."""
        middle = (start + end) / 2
        active = ((self.onset <= middle) & (middle < self.end)).astype(float)
        if not smooth.is_exact(smoothing):  # use the step's active fraction, which has a derivative
            overlap = jnp.minimum(end, self.end) - jnp.maximum(start, self.onset)
            share = jnp.maximum(overlap, 0.0) / jnp.where(end > start, end - start, 1.0)
            active = jnp.where(smoothing > 0, share, active)
        return command + active * self.loss * (self.stuck_at * latched - command)

    def latch(self, command: Vector, latched: Vector, previous: Scalar, start: Scalar) -> Vector:
        """`command` until the onset, then `latched`. Steps began at `previous` and `start`."""
        return jnp.where(((previous + start) / 2 < self.onset) | (start == 0), command, latched)
