"""The satellite that a formation in Earth orbit follows: its start and its axes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxsk.core.arrays import Scalar, State, Vector, norm
from jaxsk.core.errors import InputError
from jaxsk.core.fields import ANY, NOT_NEGATIVE, Part, at_default, option, si_quantity
from jaxsk.core.text import number
from jaxsk.core.units import EARTH_GM, EARTH_RADIUS
from jaxsk.models.dynamics.base import Track
from jaxsk.models.dynamics.coasting import Coasting
from jaxsk.models.dynamics.earth import EARTH_SPIN, POLE

#: The lowest altitude at which a satellite can orbit, in m.
REENTRY_ALTITUDE = 100e3
#: The radius of the Earth's sphere of influence, in m.
_SPHERE_OF_INFLUENCE = 9.2e8
#: An orbit counts as geostationary within this share of the period, eccentricity and inclination.
_NEAR_GEOSTATIONARY = 0.01, 0.05, math.radians(20)
_ELEMENTS = (
    "altitude inclination semi_major_axis eccentricity raan argument_of_perigee true_anomaly "
    "mean_anomaly mean"
).split()


def _element(unit: str, default: float | None = 0.0, bounds: tuple[float, float] = ANY) -> Any:
    return si_quantity(unit, default, bounds=bounds, static=True)


class Leader(Part):
    """The orbit of a formation's leader at time zero, for `earth_orbit`: elements, or a state.

    Elements are on the equator and the equinox of date. The properties are those of the elements,
    so for a state or for mean elements read them from the model's `leader`.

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
        mean_anomaly: (rad) instead of `true_anomaly`.
        mean: whether the elements are Brouwer's mean ones, to first order in J2, or osculating.
        position: (m) from the Earth's centre. With `velocity`, it replaces the elements.
        velocity: (m/s) in the same frame.
        frame: of those: `ICRF` by default, or `EME2000`, `TEME`, `TOD`, `MOD` or `ITRF`.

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
    mean_anomaly: float | None = _element("rad", None)
    mean: bool = option(bool, False)
    position: tuple[float, ...] | None = si_quantity("m", None, size=3, static=True)
    velocity: tuple[float, ...] | None = si_quantity("m/s", None, size=3, static=True)
    frame: str | None = option(str, None)

    def __check_init__(self) -> None:
        if (self.position, self.velocity, self.frame) == (None, None, None):
            return self._check_elements()
        for name in ("position", "velocity"):
            if np.shape(getattr(self, name)) != (3,):
                raise InputError("give three values, for a leader that is given by its state", name)
        for name in _ELEMENTS:
            if not at_default(self, name):
                raise InputError("follows from position and velocity; remove it", name)

    def _check_elements(self) -> None:
        if (self.altitude is None) == (self.semi_major_axis is None):
            raise InputError("give altitude or semi_major_axis, or else position and velocity")
        if self.mean_anomaly is not None and self.true_anomaly:
            raise InputError(
                "places the leader, and so does true_anomaly; remove one", "mean_anomaly"
            )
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

    @classmethod
    def from_state(cls, state: State, ballistic: float = 0.0) -> "Leader":
        """The osculating elements of a `state` in the axes of date, with this `ballistic`."""
        position, velocity = np.reshape(state, (2, 3))
        momentum = np.cross(position, velocity)
        size = np.linalg.norm(momentum)
        if not size > 0:
            raise InputError("does not go round the Earth; check the position and the velocity")
        up = position / np.linalg.norm(position)
        raan = math.atan2(momentum[0], 0.0 - momentum[1])
        node = np.array([math.cos(raan), math.sin(raan), 0.0])
        from_node = math.atan2(up @ np.cross(momentum / size, node), up @ node)
        e_cos = size * size / (EARTH_GM * (up @ position)) - 1
        e_sin = size / EARTH_GM * (up @ velocity)
        anomaly = math.atan2(e_sin, e_cos)
        axis = 1 / (2 / (up @ position) - velocity @ velocity / EARTH_GM)
        inclination = math.atan2(math.hypot(*momentum[:2]), momentum[2])
        angles = raan, from_node - anomaly, anomaly
        try:
            return cls(None, inclination, axis, math.hypot(e_cos, e_sin), *angles, ballistic)
        except InputError as error:
            problem = error.problem.partition(";")[0].replace("is negative, as", "is")
            raise InputError(f"this state {problem}; check its units and its frame") from None

    @property
    def is_geostationary(self) -> bool:
        """Whether it stays near one place over the equator."""
        drift = abs(self.period * EARTH_SPIN / (2 * math.pi) - 1)
        return bool(
            np.all(np.less([drift, self.eccentricity, self.inclination], _NEAR_GEOSTATIONARY))
        )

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
        if self.mean_anomaly is not None:
            eccentric = scipy.optimize.brentq(
                lambda x: x - e * math.sin(x) - self.mean_anomaly,  # type: ignore[operator]
                self.mean_anomaly - 1,
                self.mean_anomaly + 1,
                xtol=1e-15,
            )
            anomaly = math.atan2(
                math.sqrt(1 - e * e) * math.sin(eccentric), math.cos(eccentric) - e
            )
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


class Frame(NamedTuple):
    """The leader's radial, along-track and normal `axes`, as rows. Other fields use those axes."""

    axes: Float[Array, "3 3"]
    position: Vector
    velocity: Vector
    spin: Vector
    spin_rate: Vector
    acceleration: Vector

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
    def acceleration_at(time: Scalar, state: State) -> Vector:
        """A path under a sky need not be a coast, so it gives its own."""
        if coasting.sky is None:
            return coasting.acceleration(time, state[:3], state[3:])
        return path(time).acceleration

    def spin_and_axes(time: Scalar, state: State) -> tuple[Vector, tuple[Array, Vector, Vector]]:
        position = state[:3]
        velocity = state[3:]
        momentum = jnp.cross(position, velocity)
        radius = norm(position)
        momentum_norm = norm(momentum)
        up = position / radius
        normal = momentum / momentum_norm
        # A force out of the plane rolls the axes about the radius.
        roll = radius / momentum_norm * (acceleration_at(time, state) @ normal)
        axes = jnp.stack([up, jnp.cross(normal, up), normal])
        spin = jnp.stack([roll, 0.0, momentum_norm / radius**2])
        return spin, (axes, radius * np.array([1.0, 0, 0]), axes @ velocity)

    state = path(time).state
    acceleration = acceleration_at(time, state)
    rates = jnp.ones_like(time), jnp.concatenate([state[3:], acceleration])
    spin, spin_rate, pose = jax.jvp(spin_and_axes, (time, state), rates, has_aux=True)
    return Frame._make((*pose, spin, spin_rate, pose[0] @ acceleration))
