"""Motion of one spacecraft relative to another, in metres and seconds."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxsk.core.arrays import Scalar, State, StateMatrix, Vector
from jaxsk.core.fields import POSITIVE, quantity
from jaxsk.core.units import EARTH_GM, EARTH_RADIUS, Units
from jaxsk.dynamics.base import AbstractDynamics
from jaxsk.dynamics.cr3bp import CR3BP, frame_acceleration, gravity_difference, rotating_model


class RelativeCR3BP(AbstractDynamics):
    """A follower relative to a coasting leader, in the CR3BP's rotating axes (He et al. 2017).

    `leader` is a reference trajectory in the units of `circular`.
    """

    circular: CR3BP
    leader: Callable[[Scalar], Any]
    units: ClassVar[Units] = Units()
    is_relative: ClassVar[bool] = True

    @property
    def time_scale(self) -> float:
        return self.circular.units.time

    @property
    def escape_distance(self) -> Scalar:
        return self.circular.escape_distance * self.circular.units.length

    def _gradient(self, time: Scalar, position: Any, offset: Vector) -> Any:
        length = self.circular.units.length
        base = self.leader(time / self.time_scale).position + position / length
        return gravity_difference(self.circular.mass_ratio, base, offset / length)

    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        spin = 1 / self.time_scale
        pull = self._gradient(time, np.zeros(3), position) @ position
        return frame_acceleration(position, velocity, spin) + spin**2 * pull

    def factorised(self, time: Scalar, state: State, offset: State) -> StateMatrix:
        return rotating_model(self._gradient(time, state[:3], offset[:3]), 1 / self.time_scale)

    def sun(self, time: Scalar) -> Vector:
        time = time / self.time_scale
        return (self.circular.sun(time) - self.leader(time).position) * self.circular.units.length


class Hill(AbstractDynamics):
    """Hill's equations about a circular Earth orbit: x radial, y along track, z normal."""

    altitude: float = quantity("m", bounds=POSITIVE, static=True)
    units: ClassVar[Units] = Units()
    is_relative: ClassVar[bool] = True

    @property
    def radius(self) -> float:
        return EARTH_RADIUS + self.altitude

    @property
    def mean_motion(self) -> float:
        return math.sqrt(EARTH_GM / self.radius**3)

    @property
    def time_scale(self) -> float:
        return 1 / self.mean_motion

    @property
    def escape_distance(self) -> Scalar:
        return 0.01 * self.radius  # about where the linear equations stop being true

    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        n = self.mean_motion
        x = 3 * n**2 * position[0] + 2 * n * velocity[1]
        return jnp.stack([x, -2 * n * velocity[0], -(n**2) * position[2]])
