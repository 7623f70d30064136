"""The satellite that a formation in Earth orbit follows: its start, its motion and its axes."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.core.arrays import Scalar, State, Vector, inverse_cube, norm
from jaxsk.core.errors import InputError
from jaxsk.core.fields import ANY, NOT_NEGATIVE, Part, si_quantity
from jaxsk.core.text import number
from jaxsk.core.units import EARTH_GM, EARTH_RADIUS
from jaxsk.models.dynamics.base import Track
from jaxsk.models.dynamics.earth import POLE, Atmosphere, zonal_gravity

#: The lowest altitude at which a satellite can orbit, in m.
REENTRY_ALTITUDE = 100e3
#: The radius of the Earth's sphere of influence, in m.
_SPHERE_OF_INFLUENCE = 9.2e8


def _element(unit: str, default: float | None = 0.0, bounds: tuple[float, float] = ANY) -> Any:
    return si_quantity(unit, default, bounds=bounds, static=True)


class Leader(Part):
    """The osculating elements of a formation's leader at time zero, for `earth_orbit`.

    Give each value with a unit, or as a plain number in SI.

    Args:
        altitude: (m) the semi-major axis minus the Earth's equatorial radius.
        inclination: (rad) to the equator.
        semi_major_axis: (m) instead of `altitude`.
        eccentricity: under one.
        raan: (rad) the right ascension of the ascending node.
        argument_of_perigee: (rad) from that node.
        true_anomaly: (rad) from the perigee.
        ballistic: (m^2/kg) its Cd A / m, by which an atmosphere slows it.

    Example:
        >>> round(jaxsk.Leader("550 km", inclination="97.6 deg").period / 60, 1)
        95.6
    """

    altitude: float | None = _element("m", None)
    inclination: float = _element("rad")
    semi_major_axis: float | None = _element("m", None)
    eccentricity: float = _element("", bounds=NOT_NEGATIVE)
    raan: float = _element("rad")
    argument_of_perigee: float = _element("rad")
    true_anomaly: float = _element("rad")
    ballistic: float = _element("m^2/kg", bounds=NOT_NEGATIVE)

    def __check_init__(self) -> None:
        if (self.altitude is None) == (self.semi_major_axis is None):
            raise InputError("give either altitude or semi_major_axis")
        size_key = "semi_major_axis" if self.altitude is None else "altitude"
        if not 0 <= self.inclination <= math.pi * (1 + 1e-12):
            raise InputError("must be from 0 to 180 deg", "inclination")
        if self.eccentricity >= 1:
            problem = "puts the leader on an escape path"
            raise InputError(f"{problem}; an orbit needs a value under 1", "eccentricity")
        if self.axis < 0:
            raise InputError("is negative, as on an escape path; give that of an ellipse", size_key)
        apogee = self.axis * (1 + self.eccentricity)
        if apogee > _SPHERE_OF_INFLUENCE:
            problem = f"takes the leader {number(apogee / 1e3)} km out, where it escapes the Earth"
            raise InputError(f"{problem}; lower it", size_key)
        height = self.perigee - EARTH_RADIUS
        if height < REENTRY_ALTITUDE:
            where = "inside the atmosphere" if height > 0 else "under the ground"
            altitude = f"an altitude of {number(height / 1e3)} km"
            problem = f"puts the leader's perigee {where}, at {altitude}"
            remedy = "raise it, or lower the eccentricity" if self.eccentricity > 0 else "raise it"
            lowest = f"{REENTRY_ALTITUDE / 1e3:g} km"
            raise InputError(f"{problem}; {remedy}, to clear {lowest}", size_key)

    @property
    def axis(self) -> float:
        """The semi-major axis, however it was given."""
        return self.semi_major_axis or EARTH_RADIUS + (self.altitude or 0.0)

    @property
    def perigee(self) -> float:
        """The least distance from the Earth's centre, in m."""
        return self.axis * (1 - self.eccentricity)

    @property
    def period(self) -> float:
        """The Keplerian period, in s."""
        return 2 * math.pi * math.sqrt(self.axis**3 / EARTH_GM)

    @property
    def time_scale(self) -> float:
        """The time in which the leader turns by a radian at perigee, in s."""
        return math.sqrt(self.perigee**3 / (EARTH_GM * (1 + self.eccentricity)))

    @property
    def state(self) -> State:
        """The inertial state at time zero."""
        e = self.eccentricity
        anomaly = self.true_anomaly
        node = np.array([math.cos(self.raan), math.sin(self.raan), 0.0])
        apex = math.cos(self.inclination) * np.cross(POLE, node) + math.sin(self.inclination) * POLE
        cos = math.cos(self.argument_of_perigee + anomaly)
        sin = math.sin(self.argument_of_perigee + anomaly)
        up = cos * node + sin * apex
        ahead = cos * apex - sin * node
        p = self.axis * (1 - e * e)  # the semi-latus rectum
        p_over_r = 1 + e * math.cos(anomaly)
        velocity = math.sqrt(EARTH_GM / p) * (e * math.sin(anomaly) * up + p_over_r * ahead)
        return np.r_[p / p_over_r * up, velocity]


class Coasting(eqx.Module):
    """The leader's inertial motion. Every run uses `air`, the atmosphere's nominal values."""

    zonal_degree: int = eqx.field(static=True)
    ballistic: float = eqx.field(static=True)
    air: tuple[float, ...] | None = eqx.field(static=True)

    def rate(self, time: Scalar, state: State) -> State:
        position = state[:3]
        velocity = state[3:]
        total = zonal_gravity(position, POLE, self.zonal_degree)
        if self.air is not None:
            total += self.ballistic * Atmosphere(*self.air).drag(position, velocity, POLE)
        return jnp.concatenate([velocity, total - EARTH_GM * inverse_cube(position) * position])


class Frame(NamedTuple):
    """The leader's radial, along-track and normal `axes`, as rows. Other fields use those axes."""

    axes: Float[Array, "3 3"]
    position: Vector
    velocity: Vector
    spin: Vector
    spin_rate: Vector

    @property
    def pole(self) -> Vector:
        return self.axes[:, 2]

    def from_earth(self, position: Vector, velocity: Vector) -> tuple[Vector, Vector]:
        """A follower's position from the Earth's centre, and its inertial velocity."""
        return self.position + position, self.velocity + velocity + jnp.cross(self.spin, position)

    def inertial(self, state: State) -> State:
        """A follower's state relative to the Earth's centre, in inertial axes."""
        position, velocity = self.from_earth(state[:3], state[3:])
        return jnp.concatenate([position @ self.axes, velocity @ self.axes])


@jax.jit
def leader_frame(coasting: Coasting, path: Track, time: Scalar) -> Frame:
    def spin_and_axes(state: State) -> tuple[Vector, tuple[Float[Array, "3 3"], Vector, Vector]]:
        position = state[:3]
        velocity = state[3:]
        momentum = jnp.cross(position, velocity)
        radius = norm(position)
        momentum_norm = norm(momentum)
        up = position / radius
        normal = momentum / momentum_norm
        # A force out of the plane rolls the axes about the radius.
        roll = radius / momentum_norm * (coasting.rate(time, state)[3:] @ normal)
        axes = jnp.stack([up, jnp.cross(normal, up), normal])
        spin = jnp.stack([roll, 0.0, momentum_norm / radius**2])
        return spin, (axes, radius * np.array([1.0, 0, 0]), axes @ velocity)

    state = path(time).state
    rate = coasting.rate(time, state)
    spin, spin_rate, pose = jax.jvp(spin_and_axes, (state,), (rate,), has_aux=True)
    return Frame._make((*pose, spin, spin_rate))
