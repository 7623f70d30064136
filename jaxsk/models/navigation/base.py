"""The interface of a navigator, and the simplest navigator, which holds the newest fix."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxsk.control.base import Model
from jaxsk.control.sizing import Proposal, Sizing
from jaxsk.core import rk4
from jaxsk.core.arrays import Memory, Scalar, Vector
from jaxsk.core.fields import Part
from jaxsk.models.hardware.actuator import Push


class OnBoard(NamedTuple):
    """What a navigator knows besides its fixes, in model units. Its methods get this as `at`.

    Attributes:
        model: the nominal `Model`.
        time: since the start.
        interval: between fixes; for uneven ones, the mean.
        in_transit: the most fixes that are on their way at once, counting one just taken.
        has_velocity: whether fixes hold a velocity.

    Example:
        >>> def age(at: jaxsk.OnBoard, fix: jaxsk.Fix):
        ...     return at.time - fix.time
    """

    model: Model
    time: Scalar
    interval: float
    in_transit: int
    has_velocity: bool


class Fix(NamedTuple):
    """A measurement as a navigator gets it, in model units.

    Attributes:
        time: when it was taken.
        error: the measured position minus the reference's at that time.
        error_rate: the same for the velocity; None if none is measured.
        newer: how many fixes have been taken since.

    Example:
        >>> def carried_forward(fix: jaxsk.Fix, now):
        ...     return fix.error + (now - fix.time) * fix.error_rate
        >>> carried_forward(jaxsk.Fix(time=0.0, error=1.0, error_rate=0.5, newer=0), 2.0)
        2.0
    """

    time: Scalar
    error: Vector
    error_rate: Vector | None
    newer: Int[Array, ""] | int


class AbstractNavigator(Part):
    """The base class of navigation filters, which turn fixes into the error that a law sees.

    A subclass gives `start`, `update` and `estimate`, and `rate` if it carries its estimate forward
    between fixes. Its gains are tuned along with the law's.

    In these methods all is in model units. `memory` is the filter's state, `at` an `OnBoard`, `fix`
    a `Fix`, and `applied` the command after limits. `sizing` is as for a law.

    Example:
        >>> import jax.numpy as jnp
        >>> class LowPass(jaxsk.AbstractNavigator):
        ...     def start(self, at):
        ...         return jnp.zeros(3)
        ...
        ...     def update(self, memory, at, fix):
        ...         return (memory + fix.error) / 2
        ...
        ...     def estimate(self, memory, at):
        ...         return memory, None
        >>> scenario = jaxsk.load("hill-hold").replace(navigation=LowPass())
    """

    @classmethod
    def propose(cls, sizing: Sizing) -> Proposal:
        """Values for the keys that a scenario leaves out, as for a law."""
        return {}

    @abc.abstractmethod
    def start(self, at: OnBoard) -> Memory:
        """The memory at time zero, before any fix."""

    def on_fix_taken(self, memory: Memory, at: OnBoard) -> Memory:
        """Note that a fix is due to be taken now. It will arrive later, or never."""
        return memory

    @abc.abstractmethod
    def update(self, memory: Memory, at: OnBoard, fix: Fix) -> Memory:
        """Take in a fix that has just arrived."""

    @abc.abstractmethod
    def estimate(self, memory: Memory, at: OnBoard) -> tuple[Vector, Vector | None]:
        """The position error now, and the velocity error or None."""

    def innovation(self, memory: Memory, at: OnBoard, fix: Fix) -> Vector:
        """The position of a fix that is about to be taken in, minus its prediction."""
        return fix.error - self.estimate(memory, at)[0]

    def signals(self, memory: Memory, at: OnBoard) -> dict[str, Vector]:
        """Extra inputs for a schedule: a `disturbance`, and the position's `uncertainty`."""
        return {}

    def rate(self, memory: Memory, at: OnBoard, applied: Vector) -> Memory | None:
        """The memory's time derivative; None if it stands still between fixes."""
        return None

    def advance(self, memory: Memory, at: OnBoard, applied: Push, span: Scalar) -> Memory:
        """The memory a `span` later: by default RK4 on `rate`, with a burn spread over the step."""
        mean = applied.acceleration + applied.jump / jnp.where(span > 0, span, 1.0)
        if self.rate(memory, at, mean) is None:
            return memory

        def memory_rate(time: Scalar, memory: Memory) -> Memory:
            return self.rate(memory, at._replace(time=time), mean)

        end = at.time + span
        return rk4.integrate(memory_rate, at.time, end, jax.tree.map(jnp.asarray, memory))


class NewestFix(AbstractNavigator):
    """Holds the newest fix's error until the next fix arrives."""

    def start(self, at: OnBoard) -> Memory:
        return jnp.zeros(3), jnp.zeros(3) if at.has_velocity else None

    def update(self, memory: Memory, at: OnBoard, fix: Fix) -> Memory:
        return fix.error, fix.error_rate

    def estimate(self, memory: Memory, at: OnBoard) -> tuple[Vector, Vector | None]:
        return memory
