"""The interface of whatever turns a command into motion."""

import abc
import math
from typing import ClassVar, NamedTuple

from jaxsk.core.arrays import Scalar, Vector
from jaxsk.core.fields import Part
from jaxsk.core.noise import Noise
from jaxsk.orbits.reference import Target


class Limited(NamedTuple):
    """A command after the limits, and the fraction of the limit that it asked for."""

    command: Vector
    load: Scalar


class AbstractActuator(Part):
    #: Whether commands are velocity changes at the sample times, not accelerations.
    is_impulsive: ClassVar[bool] = False

    @property
    def is_random(self) -> bool:
        return False

    @property
    def moved_mass(self) -> Scalar | None:
        """The mass that relates force to acceleration, if known."""
        return None

    @property
    def most_acceleration(self) -> float:
        """The nominal limit on the weakest axis, if there is a fixed one."""
        return math.inf

    @abc.abstractmethod
    def limit(self, command: Vector, target: Target, smoothing: Scalar) -> Limited:
        """What the flight software sends to the hardware."""

    @abc.abstractmethod
    def deliver(self, command: Vector, position: Vector, target: Target, noise: Noise) -> Vector:
        """What the hardware makes of it, at the spacecraft's true position."""
