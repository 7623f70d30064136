"""What the flight software gets to see."""

import abc
from typing import NamedTuple

import jax
import numpy as np

from jaxsk.core.arrays import Memory, PerAxis, Vector
from jaxsk.core.fields import NOT_NEGATIVE, POSITIVE, Part, Quantity, keyword, quantity
from jaxsk.core.noise import Noise
from jaxsk.dynamics.base import Instant


class Reading(NamedTuple):
    position: Vector
    velocity: Vector | None


class AbstractSensor(Part):
    """Takes a fix every `interval`, or else every sample, and delivers it `delay` later.

    Only `measure` is required. One with state adds `start`, and `update` at each fix, `rate`
    between fixes, or both. `at.noise` changes once per fix.
    """

    interval: float | None = keyword(Quantity("s", None, POSITIVE, False, static=True), None)
    delay: float = keyword(Quantity("s", None, NOT_NEGATIVE, False, static=True), 0.0)

    @property
    def is_random(self) -> bool:
        return True

    def start(self) -> Memory:
        return ()

    def update(self, memory: Memory, at: Instant) -> Memory:
        """The memory for a new fix."""
        return memory

    def rate(self, memory: Memory, at: Instant) -> Memory | None:
        """The memory's time derivative; None if it stands still between fixes."""
        return None

    @abc.abstractmethod
    def measure(self, memory: Memory, at: Instant) -> tuple[Vector, Vector | None]:
        """The position, and the velocity or None."""


class Sensor(AbstractSensor):
    """Gaussian noise, one sigma per axis, drawn anew for each fix.

    Velocity is measured only if `velocity_noise` is given; zero means exactly.
    """

    position_noise: PerAxis = quantity("m", 0.0, size=3, bounds=NOT_NEGATIVE)
    velocity_noise: PerAxis | None = quantity("m/s", None, size=3, bounds=NOT_NEGATIVE)
    position_bias: PerAxis = quantity("m", 0.0, size=3)

    @property
    def is_random(self) -> bool:
        levels = jax.tree.leaves((self.position_noise, self.velocity_noise))
        return any(np.any(level) for level in levels)

    def read(
        self, position: Vector, velocity: Vector, noise: Noise
    ) -> tuple[Vector, Vector | None]:
        position = position + (self.position_bias + self.position_noise * noise.normal(3))
        if self.velocity_noise is None:
            return position, None
        return position, velocity + self.velocity_noise * noise.branch("velocity").normal(3)

    def measure(self, memory: Memory, at: Instant) -> tuple[Vector, Vector | None]:
        return self.read(at.position, at.velocity, at.noise)


class ExactSensor(AbstractSensor):
    """Stands in where a scenario has no sensor."""

    @property
    def is_random(self) -> bool:
        return False

    def measure(self, memory: Memory, at: Instant) -> tuple[Vector, Vector | None]:
        return at.position, at.velocity
