"""A spacecraft about a leader, a slot or a track in Earth orbit, in metres and seconds."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsk.core import epochs
from jaxsk.core.arrays import AnyArray, Scalar, State, StateMatrix, Vector, norm, takes_lists
from jaxsk.core.errors import InputError
from jaxsk.core.units import EARTH_GM, EARTH_J2, EARTH_RADIUS, RADIUS, Units
from jaxsk.models.dynamics.atmosphere import Atmosphere, EvenTable, drag
from jaxsk.models.dynamics.base import AbstractDynamics, Body
from jaxsk.models.dynamics.coasting import Coasting
from jaxsk.models.dynamics.earth import EARTH_SPIN, sun_position, sunlit_share, zonal_gravity
from jaxsk.models.dynamics.leader import Frame, Leader, leader_frame

#: Under this eccentricity the motion changes too little round the orbit to need resolving.
_NEARLY_CIRCULAR = 0.01
#: This gives a knot for every 2.4 degrees that the leader turns at perigee.
_KNOTS_PER_TIME_SCALE = 24
_WEAK_TIDES = 6e7


class EarthOrbit(AbstractDynamics):
    """A spacecraft's motion in a leader's radial, along-track and normal axes.

    `earth_orbit` makes this model about a leader that coasts, whose drag the spacecraft shares
    unless a `Drag` is added. `geostationary`, `repeat_track` and `orbit_from_file` make it about an
    imaginary leader, which one satellite is to stay near.

    Attributes:
        leader: the leader's elements at time zero.
        coasting: the forces on the leader.
        path: the leader's trajectory, on the equator of date.
        atmosphere: None if there is no air.
        epoch: seconds past J2000 at time zero.
        air: NRLMSISE-00 along that path, if that is the atmosphere.
        is_held: whether the path is prescribed, and so not a coast.
        burns: the velocity changes of a path from a table.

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
    air: EvenTable | None = None
    is_held: bool = eqx.field(static=True, default=False)
    burns: Float[AnyArray, "joints 3"] | None = None
    units: ClassVar[Units] = Units()
    is_relative: ClassVar[bool] = True

    @property
    def time_scale(self) -> float:
        return self.leader.time_scale

    @property
    def step_factor(self) -> float:
        """Runs last for years. At 90 steps an orbit, RK4 is still right to 2e-7 a radian."""
        return 7.0 if self.is_dated else 1.0

    @property
    def escape_distance(self) -> Scalar:
        # A ground track within 20 km may be 300 km along the orbit.
        return (0.2 if self.is_dated else 0.01) * self.leader.axis

    @property
    def last_time(self) -> float:
        sky: Any = self.coasting.sky
        return min(self.path.last_time, sky.sun.last_time if sky else math.inf)

    @property
    def is_dated(self) -> bool:
        """Whether the Earth turns and precesses under the true Sun and Moon."""
        return self.coasting.sky is not None

    @property
    def period_at_rest(self) -> float | None:
        return self.leader.period if self.is_dated else None

    @property
    def joints(self) -> tuple[float, ...]:
        return self.path.joints

    @property
    def planned_burns(self) -> Float[AnyArray, "joints 3"]:
        return np.zeros((0, 3)) if self.burns is None else self.burns

    @property
    def time_of_day(self) -> float:
        return epochs.time_of_day(self.epoch)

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

    # These methods are called many times in a step, so they are traced once.

    @takes_lists
    @jax.jit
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
        total = central + zonal - turning - jnp.cross(frame.spin_rate, position)
        if self.coasting.is_perturbed:
            total += self._perturbation(time, jnp.concatenate([position, velocity]))
            total -= self._perturbation(time, jnp.zeros(6))
        pull = self.pull_at_origin(time)
        return total if pull is None else total + pull

    @jax.jit
    def _perturbation(self, time: Scalar, state: State) -> Vector:
        frame = self.frame(time)
        return frame.axes @ self.coasting.perturbation(time, *frame.inertial(state).reshape(2, 3))

    @jax.jit
    def pull_at_origin(self, time: Scalar) -> Vector | None:
        if not self.is_held:
            return None
        frame = self.frame(time)
        central = -EARTH_GM / frame.position[0] ** 3 * frame.position
        zonal = zonal_gravity(frame.position, frame.pole, self.coasting.zonal_degree)
        return central - frame.acceleration + zonal + self._perturbation(time, jnp.zeros(6))

    @takes_lists
    @jax.jit
    def jacobian(self, time: Scalar, state: State) -> StateMatrix:
        """The matrix A about `state`. It leaves out the field beyond J4: a ten-thousandth of A."""
        smooth = self._smooth(self.coasting.third_bodies)
        a = AbstractDynamics.jacobian(smooth, time, state)
        if not self.is_held:
            return a
        # The pull at the origin turns with the local vertical. In fixed axes it would pass for a
        # spring along the orbit, which at a slot is worth a tenth of the east-west fuel.
        x, y, z = jnp.asarray(dataclasses.replace(smooth, is_held=True).pull_at_origin(time))
        turning = jnp.array([[y, z], [-x, 0], [0, -x]]) / self.frame(time).position[0]
        return a.at[3:, 1:3].add(turning)

    def linearised(self) -> Self:
        """Under 60,000 km, the tides of the Sun and the Moon too are a ten-thousandth of A."""
        return self._smooth(self.coasting.third_bodies if self.leader.axis > _WEAK_TIDES else ())

    def _smooth(self, third_bodies: tuple[str, ...]) -> Self:
        """A copy with only the zonal terms and these bodies, and with no pull at the origin."""
        coasting = self.coasting.replace(gravity=None, tilt=None, third_bodies=third_bodies)
        return dataclasses.replace(self, coasting=coasting, is_held=False)

    def curvilinear(self, time: Scalar, error: Vector, rate: Vector) -> tuple[Vector, Vector]:
        """Or a place 20 km ahead on the same orbit would seem to be 30 m lower, and drifting."""
        if not self.is_dated:
            return error, rate

        def along_orbit(radius: Scalar, error: Vector) -> Vector:
            rise = 2 * radius * error[0] + error @ error
            distance = jnp.sqrt(radius**2 + rise)
            return jnp.stack([rise / (distance + radius), *(radius / distance * error[1:])])

        frame = self.frame(time)
        values = frame.position[0], jnp.asarray(error, float)
        return jax.jvp(along_orbit, values, (frame.velocity[0], jnp.asarray(rate, float)))

    def box_errors(self, time: Scalar, position: Vector) -> dict[str, Scalar]:
        if not self.is_dated:
            return {}
        frame = self.frame(time)
        x, y, z = from_earth = frame.position + position
        if self.leader.is_geostationary:
            longitude = jnp.degrees(jnp.arctan2(y, x))
            latitude = jnp.degrees(jnp.arctan2(z, jnp.sqrt(x * x + y * y)))
            return {"longitude_error_deg": longitude, "latitude_error_deg": latitude}
        over_ground = (frame.velocity - EARTH_SPIN * jnp.cross(frame.pole, frame.position))[1:]
        to_the_right = (y * over_ground[1] - z * over_ground[0]) / norm(over_ground)
        return {"ground_track_error_km": EARTH_RADIUS / 1e3 * to_the_right / norm(from_earth)}

    def drag(self, time: Scalar, position: Vector, velocity: Vector) -> Vector:
        """The drag per unit Cd A / m."""
        assert self.atmosphere is not None
        frame = self.frame(time)
        position, velocity = frame.from_earth(position, velocity)
        if self.air is None:
            density = self.atmosphere.exponential(norm(position))
        else:
            density = self.atmosphere.tabulated(self.air(time), self.epoch + time, norm(position))
        return drag(density, position, velocity, frame.pole)

    def bodies(self, time: Scalar) -> tuple[Body, ...]:
        return (Body("Earth", -self.frame(time).position, EARTH_RADIUS),)

    def sun(self, time: Scalar) -> Vector:
        frame = self.frame(time)
        sun = self.coasting.sun(time) if self.is_dated else sun_position(self.epoch + time)
        return frame.axes @ sun - frame.position

    def is_eclipsed(self, start: Scalar, end: Scalar) -> Bool[Array, ""]:
        """Penumbra counts. The times must be less than half an orbit apart."""
        distance = norm(self.sun(start))
        first = -self.sun(start) / distance  # the direction of the shadow
        last = -self.sun(end) / distance
        passes_it = (first[1] > 0) & (last[1] < 0)
        nearest = jnp.where(passes_it, norm(first[:2]), jnp.maximum(first[0], last[0]))
        sine = EARTH_RADIUS / jnp.minimum(self.frame(start).position, self.frame(end).position)[0]
        # The cosine of the Earth's angular radius plus the Sun's, which is small.
        return nearest > jnp.sqrt(1 - sine**2) - sine * RADIUS["sun"] / distance

    def sunlit(self, time: Scalar, position: Vector) -> Scalar:
        return sunlit_share(self.sun(time) - position, -self.frame(time).position - position)

    def about_secondary(self, time: Scalar, state: State) -> tuple[State, Scalar]:
        return self.frame(time).inertial(state), EARTH_GM


def require_earth_orbit(system: AbstractDynamics | None, what: str, key: str = "") -> EarthOrbit:
    if not isinstance(system, EarthOrbit):
        raise InputError(f"{what} needs the model 'earth-orbit' in [system]", key)
    return system
