"""Orbital elements of an inertial state about the Earth, and their differences."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsk.core.arrays import AnyArray, Scalar, State, Vector, norm
from jaxsk.core.errors import InputError
from jaxsk.core.units import EARTH_GM, EARTH_RADIUS
from jaxsk.models.dynamics.leader import Leader

Elements: TypeAlias = Float[Array, "6"]
#: Of a follower's state from the leader's. Each number is in radians, or a share of the axis.
Difference = Callable[[State, State], Elements]

#: Nearer to a circle or to the equator than this, J2 swings the perigee or the node about.
_LEAST_ECCENTRICITY = 0.02
_LEAST_INCLINATION = math.radians(1.0)


class _Conic(NamedTuple):
    """In terms that stay regular on a circle and in the equator. f is the true anomaly."""

    up: Vector
    ahead: Vector
    normal: Vector
    momentum: Scalar
    e_cos_f: Scalar
    e_sin_f: Scalar

    @classmethod
    def of(cls, state: State) -> "_Conic":
        position = state[:3]
        velocity = state[3:]
        momentum = jnp.cross(position, velocity)
        radius = norm(position)
        size = norm(momentum)
        up = position / radius
        normal = momentum / size
        shape = size * size / (EARTH_GM * radius) - 1, size / EARTH_GM * (up @ velocity)
        return cls(up, jnp.cross(normal, up), normal, size, *shape)

    @property
    def latus(self) -> Scalar:
        return self.momentum**2 / EARTH_GM

    @property
    def roundness(self) -> Scalar:
        """1 - e^2."""
        return 1 - self.e_cos_f**2 - self.e_sin_f**2

    @property
    def centre(self) -> Scalar:
        """The true anomaly less the mean one."""
        eta = jnp.sqrt(self.roundness)
        nearness = 1 + self.e_cos_f
        return 2 * jnp.arctan2(self.e_sin_f, eta + nearness) + eta * self.e_sin_f / nearness


def mean_state(state: State, j2: float) -> State:
    """The state that has Brouwer's mean elements: without J2's short-period terms, to first order.

    They are the Poisson brackets with his generating function. The long-period terms stay in, since
    they are singular at the critical inclination and nearly the same for two neighbours.
    """

    def generator(state: State) -> Scalar:
        conic = _Conic.of(state)
        # The sine of the inclination, times the sine and the cosine of the argument of latitude.
        north = conic.up[2]
        rising = conic.ahead[2]
        terms = (2 - 3 * (north**2 + rising**2)) * (conic.centre + conic.e_sin_f)
        terms += (3 + 4 * conic.e_cos_f) * north * rising - conic.e_sin_f * (rising**2 - north**2)
        return -j2 / 4 * (EARTH_RADIUS / conic.latus) ** 2 * conic.momentum * terms

    slopes = jax.grad(generator)(state)
    return state - jnp.concatenate([slopes[3:], -slopes[:3]])


def equinoctial(state: State) -> Elements:
    """a; e sin and cos of the perigee's longitude; tan(i/2) sin and cos of the node; longitude."""
    conic = _Conic.of(state)
    p = conic.normal[0] / (1 + conic.normal[2])
    q = -conic.normal[1] / (1 + conic.normal[2])
    x, y, z = conic.up
    cos, sin = x - p * z, y + q * z  # of the true longitude
    e_sin = conic.e_cos_f * sin - conic.e_sin_f * cos
    e_cos = conic.e_cos_f * cos + conic.e_sin_f * sin
    longitude = jnp.arctan2(sin, cos) - conic.centre
    return jnp.stack([conic.latus / conic.roundness, e_sin, e_cos, p, q, longitude])


def classical(state: State) -> Elements:
    """a, e, i, the node, the argument of perigee and the mean anomaly."""
    axis, e_sin, e_cos, p, q, longitude = equinoctial(state)
    node = jnp.arctan2(p, q)
    perigee = jnp.arctan2(e_sin, e_cos)
    shape = jnp.sqrt(e_sin**2 + e_cos**2), 2 * jnp.arctan(jnp.sqrt(p * p + q * q))
    return jnp.stack([axis, *shape, node, perigee - node, longitude - perigee])


def _wrapped(angles: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return angles - 2 * math.pi * jnp.floor(angles / (2 * math.pi) + 0.5)


def _less(follower: Elements, leader: Elements) -> Elements:
    return jnp.concatenate([follower[:1] / leader[0] - 1, _wrapped(follower[1:] - leader[1:])])


def classical_difference(follower: State, leader: State) -> Elements:
    return _less(classical(follower), classical(leader))


def equinoctial_difference(follower: State, leader: State) -> Elements:
    return _less(equinoctial(follower), equinoctial(leader))


def _from_node(follower: State, leader: State) -> Elements:
    def elements(state: State) -> Elements:
        axis, e_sin, e_cos, p, q, longitude = equinoctial(state)
        node = jnp.arctan2(p, q)
        tilt = jnp.sqrt(p * p + q * q)
        vector = (e_cos * q + e_sin * p) / tilt, (e_sin * q - e_cos * p) / tilt
        return jnp.stack([axis, longitude - node, *vector, 2 * jnp.arctan(tilt), node])

    own = elements(leader)
    axis, latitude, e_x, e_y, tilt, node = _less(elements(follower), own)
    along = latitude + node * jnp.cos(own[4])
    return jnp.stack([axis, along, e_x, e_y, tilt, node * jnp.sin(own[4])])


def from_equinox(follower: State, leader: State) -> Elements:
    """Differences of the equinoctial elements, in the order and sizes of the relative ones."""
    axis, e_y, e_x, p, q, along = equinoctial_difference(follower, leader)
    return jnp.stack([axis, along, e_x, e_y, 2 * q, 2 * p])


def in_plane(follower: State, leader: State) -> Elements:
    """The same with angles taken in the leader's plane, not partly along the equator."""
    axis, e_y, e_x, p, q, along = equinoctial_difference(follower, leader)
    _, own_y, own_x, own_p, own_q, _ = equinoctial(leader)
    scale = 2 / (1 + own_p**2 + own_q**2)
    twist = scale * (own_p * q - own_q * p)
    vector = e_x - twist * own_y, e_y + twist * own_x
    return jnp.stack([axis, along + twist, *vector, scale * q, scale * p])


def in_plane_from_node(follower: State, leader: State) -> Elements:
    """D'Amico's, less the turn that a shift of the node alone gives to the eccentricity vector."""
    _, _, _, p, q, _ = equinoctial(leader)
    return turned(in_plane(follower, leader), -jnp.arctan2(p, q))


def turned(relative: AnyArray, angle: Scalar) -> Elements:
    """Relative elements with both of their vectors turned forwards."""
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    axis, along, e_x, e_y, i_x, i_y = relative
    vectors = [(cos * x - sin * y, sin * x + cos * y) for x, y in ((e_x, e_y), (i_x, i_y))]
    return jnp.stack([axis, along, *vectors[0], *vectors[1]])


def has_node(leader: Leader) -> bool:
    """One that is sharp enough to count from."""
    return leader.inclination >= _LEAST_INCLINATION


def relative_difference(leader: Leader) -> Difference:
    """D'Amico's six: axis, mean longitude, eccentricity vector and inclination vector.

    The vectors count from the node if the leader has one, and otherwise from the equinox.
    """
    check_not_backwards(leader)
    return _from_node if has_node(leader) else from_equinox


def has_classical(leader: Leader) -> bool:
    return leader.eccentricity >= _LEAST_ECCENTRICITY and leader.inclination >= _LEAST_INCLINATION


def check_classical(leader: Leader, remedy: str, key: str) -> None:
    if not has_classical(leader):
        needs = f"an eccentricity of at least {_LEAST_ECCENTRICITY} and an inclination of 1 deg"
        raise InputError(f"classical elements need a leader with {needs}; {remedy}", key)


def check_not_backwards(leader: Leader) -> None:
    if leader.inclination > math.pi - _LEAST_INCLINATION:
        remedy = "lower the leader's inclination under 179 deg"
        raise InputError(f"orbital elements are singular on a retrograde equator; {remedy}", "kind")
