"""Motion of one spacecraft relative to another, in metres and seconds."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.core.arrays import Scalar, State, StateMatrix, Vector, takes_lists
from jaxsk.core.fields import POSITIVE, si_quantity
from jaxsk.core.units import AU, EARTH_GM, EARTH_RADIUS, Units
from jaxsk.models.dynamics import cr3bp
from jaxsk.models.dynamics.base import AbstractDynamics, Track
from jaxsk.models.dynamics.cr3bp import CR3BP, rotating_model


class RelativeCR3BP(AbstractDynamics):
    """A follower's motion about a coasting leader in the CR3BP, in metres and seconds.

    The axes rotate with the primaries. The difference in gravity is exact, and keeps its digits at
    a separation of a millimetre.

    Args:
        circular: the `CR3BP`.
        leader: the leader's trajectory, as a reference in the model units of `circular`.

    Example:
        >>> circular = jaxsk.CR3BP.named("sun-earth")
        >>> leader = jaxsk.FixedPoint(circular.libration_point("L2"))
        >>> system = jaxsk.RelativeCR3BP(circular, leader)

    References:
        He, Zhang and Lv, Advances in Astronomy, 2017.
    """

    circular: CR3BP
    leader: Track
    units: ClassVar[Units] = Units()
    is_relative: ClassVar[bool] = True

    @property
    def time_scale(self) -> float:
        return self.circular.units.time

    @property
    def escape_distance(self) -> Scalar:
        return self.circular.escape_distance * self.circular.units.length

    def _gradient(
        self, time: Scalar, position: Vector | np.ndarray, offset: Vector
    ) -> Float[Array, "3 3"]:
        length = self.circular.units.length
        base = self.leader(time / self.time_scale).position + position / length
        return cr3bp.gravity_difference(self.circular.mass_ratio, base, offset / length)

    @takes_lists
    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        spin = 1 / self.time_scale
        pull = self._gradient(time, np.zeros(3), position) @ position
        return cr3bp.frame_acceleration(position, velocity, spin) + spin**2 * pull

    def factorised(self, time: Scalar, state: State, offset: State) -> StateMatrix:
        return rotating_model(self._gradient(time, state[:3], offset[:3]), 1 / self.time_scale)

    def sun(self, time: Scalar) -> Vector:
        time = time / self.time_scale
        return (self.circular.sun(time) - self.leader(time).position) * self.circular.units.length


class Hill(AbstractDynamics):
    """Hill's equations about a circular Earth orbit, in metres and seconds.

    x is radial, y along the track and z normal to the orbit. The Sun stands still in the orbit's
    plane, overhead at time zero, and is never eclipsed.

    Give each value with a unit, or as a plain number in SI.

    Args:
        altitude: (m) above the equatorial radius.

    Example:
        >>> round(jaxsk.Hill("500 km").mean_motion, 6)
        0.001107

    References:
        Clohessy and Wiltshire, Terminal guidance system for satellite rendezvous, Journal of the
        Aerospace Sciences 27(9), 1960.
    """

    altitude: float = si_quantity("m", bounds=POSITIVE, static=True)
    units: ClassVar[Units] = Units()
    is_relative: ClassVar[bool] = True

    @property
    def radius(self) -> float:
        """The radius of the orbit, in m."""
        return EARTH_RADIUS + self.altitude

    @property
    def mean_motion(self) -> float:
        """The angular rate of the orbit, in rad/s."""
        return math.sqrt(EARTH_GM / self.radius**3)

    @property
    def time_scale(self) -> float:
        return 1 / self.mean_motion

    @property
    def escape_distance(self) -> Scalar:
        return 0.01 * self.radius  # about where the linear equations stop being true

    @takes_lists
    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        n = self.mean_motion
        x = 3 * n**2 * position[0] + 2 * n * velocity[1]
        return jnp.stack([x, -2 * n * velocity[0], -(n**2) * position[2]])

    def sun(self, time: Scalar) -> Vector:
        angle = self.mean_motion * time
        return AU * jnp.stack([jnp.cos(angle), -jnp.sin(angle), 0.0])
