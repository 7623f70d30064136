"""A follower about a leader on any orbit of the Earth, in metres and seconds."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk.core.arrays import Scalar, State, Vector, takes_lists
from jaxsk.core.errors import InputError
from jaxsk.core.units import EARTH_GM, EARTH_J2, EARTH_RADIUS, Units
from jaxsk.models.dynamics.base import AbstractDynamics, Body
from jaxsk.models.dynamics.earth import Atmosphere, sun_position, sunlit_share, zonal_gravity
from jaxsk.models.dynamics.leader import Coasting, Frame, Leader, leader_frame

#: Under this eccentricity the motion changes too little round the orbit to need resolving.
_NEARLY_CIRCULAR = 0.01
#: This gives a knot for every 2.4 degrees that the leader turns at perigee.
_KNOTS_PER_TIME_SCALE = 24


class EarthOrbit(AbstractDynamics):
    """A follower's motion in the leader's radial, along-track and normal axes.

    `earth_orbit` makes this model. The follower has the leader's drag, unless a `Drag` is added.

    Attributes:
        leader: the leader's elements at time zero.
        coasting: the gravity field, and the leader's drag.
        path: the leader's inertial trajectory.
        atmosphere: None if there is no air.
        epoch: seconds past J2000 at time zero.

    Example:
        >>> system = jaxsk.earth_orbit(jaxsk.Leader("550 km", inclination="97.6 deg"), "8 h")
        >>> system.units
        Units(length=1.0, time=1.0)
    """

    leader: Leader = eqx.field(static=True)
    coasting: Coasting
    path: Any  # a `Spline`, which this layer cannot import
    atmosphere: Atmosphere | None
    epoch: float = eqx.field(static=True)
    units: ClassVar[Units] = Units()
    is_relative: ClassVar[bool] = True

    @property
    def time_scale(self) -> float:
        return self.leader.time_scale

    @property
    def escape_distance(self) -> Scalar:
        return 0.01 * self.leader.axis

    @property
    def last_time(self) -> float:
        return self.path.last_time

    @property
    def knot_times(self) -> Float[np.ndarray, " knots"] | None:
        if self.leader.eccentricity < _NEARLY_CIRCULAR:
            return None
        count = math.ceil(_KNOTS_PER_TIME_SCALE * self.last_time / self.time_scale)
        return np.linspace(0, self.last_time, count + 1)

    @property
    def j2(self) -> float:
        """The J2 coefficient of the gravity field; zero for a point mass."""
        return EARTH_J2 if self.coasting.zonal_degree >= 2 else 0.0

    def frame(self, time: Scalar) -> Frame:
        """The leader's inertial state and its axes."""
        return leader_frame(self.coasting, self.path, jnp.asarray(time, float))

    @takes_lists
    def acceleration(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        frame = self.frame(time)
        degree = self.coasting.zonal_degree
        leader = frame.position
        follower = frame.position + position
        a = leader[0]
        b = jnp.sqrt(follower @ follower)
        # 1/a^3 - 1/b^3, written so that nothing cancels.
        gap = (leader + follower) @ position * (a * a + a * b + b * b) / ((a + b) * (a * b) ** 3)
        central = EARTH_GM * (gap * leader - position / b**3)
        zonal = zonal_gravity(follower, frame.pole, degree)
        zonal = zonal - zonal_gravity(leader, frame.pole, degree)
        turning = jnp.cross(frame.spin, 2 * velocity + jnp.cross(frame.spin, position))
        return central + zonal - turning - jnp.cross(frame.spin_rate, position)

    def bodies(self, time: Scalar) -> tuple[Body, ...]:
        return (Body("Earth", -self.frame(time).position, EARTH_RADIUS),)

    def sun(self, time: Scalar) -> Vector:
        frame = self.frame(time)
        return frame.axes @ sun_position(self.epoch + time) - frame.position

    def sunlit(self, time: Scalar, position: Vector) -> Scalar:
        return sunlit_share(self.sun(time) - position, -self.frame(time).position - position)

    def about_secondary(self, time: Scalar, state: State) -> tuple[State, Scalar]:
        return self.frame(time).inertial(state), EARTH_GM


def require_earth_orbit(system: AbstractDynamics | None, what: str, key: str = "") -> EarthOrbit:
    if not isinstance(system, EarthOrbit):
        raise InputError(f"{what} needs the model 'earth-orbit' in [system]", key)
    return system
