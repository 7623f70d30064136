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
#: Maps the follower's and the leader's states to element differences: radians, or shares of a.
Difference = Callable[[State, State], Elements]

#: Below this eccentricity or inclination, J2 makes the perigee or the node swing widely.
_LEAST_ECCENTRICITY = 0.02
_LEAST_INCLINATION = math.radians(1.0)


class _Conic(NamedTuple):
    """An osculating orbit, in terms regular at e = 0 and i = 0. f is the true anomaly."""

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
        e_cos_f = size * size / (EARTH_GM * radius) - 1
        e_sin_f = size / EARTH_GM * (up @ velocity)
        return cls(up, jnp.cross(normal, up), normal, size, e_cos_f, e_sin_f)

    @property
    def semi_latus(self) -> Scalar:
        return self.momentum**2 / EARTH_GM

    @property
    def one_minus_e2(self) -> Scalar:
        return 1 - self.e_cos_f**2 - self.e_sin_f**2

    @property
    def equation_of_centre(self) -> Scalar:
        """The true anomaly minus the mean anomaly."""
        eta = jnp.sqrt(self.one_minus_e2)
        p_over_r = 1 + self.e_cos_f
        return 2 * jnp.arctan2(self.e_sin_f, eta + p_over_r) + eta * self.e_sin_f / p_over_r


def mean_state(state: State, j2: float) -> State:
    """Return the state with Brouwer's mean elements, removing J2's first-order short-period terms.

    Those terms are the Poisson brackets with his generating function. The long-period terms stay,
    since they are singular at the critical inclination and nearly equal for neighbouring orbits.
    """

    def generator(state: State) -> Scalar:
        conic = _Conic.of(state)
        # These are sin(i) sin(u) and sin(i) cos(u), where u is the argument of latitude.
        north = conic.up[2]
        rising = conic.ahead[2]
        terms = (2 - 3 * (north**2 + rising**2)) * (conic.equation_of_centre + conic.e_sin_f)
        terms += (3 + 4 * conic.e_cos_f) * north * rising - conic.e_sin_f * (rising**2 - north**2)
        return -j2 / 4 * (EARTH_RADIUS / conic.semi_latus) ** 2 * conic.momentum * terms

    gradient = jax.grad(generator)(state)
    return state - jnp.concatenate([gradient[3:], -gradient[:3]])


def equinoctial(state: State) -> Elements:
    """Return the equinoctial elements a, h, k, p, q and the mean longitude.

    h and k are e times the sine and cosine of the longitude of perigee. p and q are tan(i/2) times
    the sine and cosine of the node.
    """
    conic = _Conic.of(state)
    p = conic.normal[0] / (1 + conic.normal[2])
    q = -conic.normal[1] / (1 + conic.normal[2])
    x, y, z = conic.up
    cos = x - p * z  # the cosine of the true longitude
    sin = y + q * z
    e_sin = conic.e_cos_f * sin - conic.e_sin_f * cos
    e_cos = conic.e_cos_f * cos + conic.e_sin_f * sin
    longitude = jnp.arctan2(sin, cos) - conic.equation_of_centre
    return jnp.stack([conic.semi_latus / conic.one_minus_e2, e_sin, e_cos, p, q, longitude])


def classical(state: State) -> Elements:
    """Return a, e, i, the node, the argument of perigee and the mean anomaly."""
    axis, e_sin, e_cos, p, q, longitude = equinoctial(state)
    node = jnp.arctan2(p, q)
    perigee = jnp.arctan2(e_sin, e_cos)
    eccentricity = jnp.sqrt(e_sin**2 + e_cos**2)
    inclination = 2 * jnp.arctan(jnp.sqrt(p * p + q * q))
    return jnp.stack([axis, eccentricity, inclination, node, perigee - node, longitude - perigee])


def _wrap_angles(angles: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return angles - 2 * math.pi * jnp.floor(angles / (2 * math.pi) + 0.5)


def _subtract(follower: Elements, leader: Elements) -> Elements:
    return jnp.concatenate([follower[:1] / leader[0] - 1, _wrap_angles(follower[1:] - leader[1:])])


def classical_difference(follower: State, leader: State) -> Elements:
    return _subtract(classical(follower), classical(leader))


def equinoctial_difference(follower: State, leader: State) -> Elements:
    return _subtract(equinoctial(follower), equinoctial(leader))


def _from_node(follower: State, leader: State) -> Elements:
    def elements(state: State) -> Elements:
        axis, e_sin, e_cos, p, q, longitude = equinoctial(state)
        node = jnp.arctan2(p, q)
        tilt = jnp.sqrt(p * p + q * q)
        e_x = (e_cos * q + e_sin * p) / tilt
        e_y = (e_sin * q - e_cos * p) / tilt
        return jnp.stack([axis, longitude - node, e_x, e_y, 2 * jnp.arctan(tilt), node])

    of_leader = elements(leader)
    axis, latitude, e_x, e_y, tilt, node = _subtract(elements(follower), of_leader)
    along = latitude + node * jnp.cos(of_leader[4])
    return jnp.stack([axis, along, e_x, e_y, tilt, node * jnp.sin(of_leader[4])])


def from_equinox(follower: State, leader: State) -> Elements:
    """Return the equinoctial differences, ordered and scaled like the relative elements."""
    axis, e_y, e_x, p, q, along = equinoctial_difference(follower, leader)
    return jnp.stack([axis, along, e_x, e_y, 2 * q, 2 * p])


def in_plane(follower: State, leader: State) -> Elements:
    """Like `from_equinox`, but with angles taken in the leader's plane, not along the equator."""
    axis, e_y, e_x, p, q, along = equinoctial_difference(follower, leader)
    _, leader_h, leader_k, leader_p, leader_q, _ = equinoctial(leader)
    scale = 2 / (1 + leader_p**2 + leader_q**2)
    twist = scale * (leader_p * q - leader_q * p)
    e_vector = e_x - twist * leader_h, e_y + twist * leader_k
    return jnp.stack([axis, along + twist, *e_vector, scale * q, scale * p])


def in_plane_from_node(follower: State, leader: State) -> Elements:
    """Return D'Amico's elements, less the eccentricity vector's turn by a shift of the node."""
    _, _, _, p, q, _ = equinoctial(leader)
    return rotate_vectors(in_plane(follower, leader), -jnp.arctan2(p, q))


def rotate_vectors(relative: AnyArray, angle: Scalar) -> Elements:
    """Rotate the eccentricity and inclination vectors of relative elements forwards by `angle`."""
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    axis, along, e_x, e_y, i_x, i_y = relative
    vectors = [(cos * x - sin * y, sin * x + cos * y) for x, y in ((e_x, e_y), (i_x, i_y))]
    return jnp.stack([axis, along, *vectors[0], *vectors[1]])


def has_node(leader: Leader) -> bool:
    """True if the orbit is inclined enough for its ascending node to be well defined."""
    return leader.inclination >= _LEAST_INCLINATION


def relative_difference(leader: Leader) -> Difference:
    """Return the function that computes D'Amico's relative elements for this leader.

    They are the axis, the mean longitude, and the eccentricity and inclination vectors. The vectors
    count from the node if the leader has one, and otherwise from the equinox.
    """
    check_not_backwards(leader)
    return _from_node if has_node(leader) else from_equinox


def has_classical(leader: Leader) -> bool:
    return leader.eccentricity >= _LEAST_ECCENTRICITY and has_node(leader)


def check_classical(leader: Leader, remedy: str, key: str) -> None:
    if not has_classical(leader):
        needs = f"an eccentricity of at least {_LEAST_ECCENTRICITY} and an inclination of 1 deg"
        raise InputError(f"classical elements need a leader with {needs}; {remedy}", key)


def check_not_backwards(leader: Leader) -> None:
    if leader.inclination > math.pi - _LEAST_INCLINATION:
        remedy = "lower the leader's inclination under 179 deg"
        raise InputError(f"orbital elements are singular on a retrograde equator; {remedy}", "kind")
