"""Low-fuel references in Earth orbit: constant mean elements, or a coast that starts from them."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxsk.core.arrays import AnyArray, Scalar, State, as_arrays
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.matrices import inverse
from jaxsk.core.physical import reads_units
from jaxsk.core.units import EARTH_RADIUS
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.dynamics.earth_orbit import EarthOrbit, require_earth_orbit
from jaxsk.models.orbits import elements
from jaxsk.models.orbits.coasts import coast
from jaxsk.models.orbits.earth_models import knot_times, longest_step
from jaxsk.models.orbits.elements import Difference, Elements
from jaxsk.models.orbits.spline import Spline

#: The map from state to elements is nearly linear, so Newton's method soon reaches rounding error.
_NEWTON_STEPS = 6
_TOLERANCE = 1e-12
_CHUNK = 512  # a fixed size, so that all chunks share one compiled program
#: Beyond this eccentricity the projection is no circle.
_MOST_ECCENTRICITY = 0.05
#: A circle may be distorted by this share of its radius.
_MOST_DISTORTION = 1e-3
ORIGINS = ("node", "equinox")


@reads_units(along_track="m", eccentricity_vector="m", inclination_vector="m")
def relative_elements(
    system: AbstractDynamics,
    along_track: float = 0.0,
    eccentricity_vector: Sequence[float | str] = (0.0, 0.0),
    inclination_vector: Sequence[float | str] = (0.0, 0.0),
    natural: bool = False,
    counted_from: str = "node",
) -> Spline:
    """Make a formation with constant mean relative orbital elements.

    Each element is multiplied by the semi-major axis, so it is a length: with a unit, or in metres.

    Args:
        system: from `earth_orbit`.
        along_track: the mean separation along the track.
        eccentricity_vector, inclination_vector: two components each.
        natural: whether the follower only starts from them and then coasts, without drifting along
            the track. That is free, but J2 slowly turns and shears the figure.
        counted_from: `node`, the leader's ascending one. Or `equinox`, as is usual in geostationary
            orbit, which makes them differences of the equinoctial elements.

    Returns:
        A reference.

    Example:
        >>> system = jaxsk.earth_orbit(jaxsk.Leader("550 km", inclination="97.6 deg"), "8 h")
        >>> helix = jaxsk.relative_elements(system, 0, [0, "200 m"], [0, "200 m"])

    References:
        D'Amico, Autonomous formation flying in low Earth orbit, PhD thesis, TU Delft, 2010.
    """
    system = require_earth_orbit(nominal(system), "this reference")
    vectors = {"eccentricity_vector": eccentricity_vector, "inclination_vector": inclination_vector}
    for key, vector in vectors.items():
        if np.shape(vector) != (2,):
            raise InputError('give two lengths, as ["0 m", "200 m"]', key)
    if counted_from not in ORIGINS:
        raise unknown("value", counted_from, ORIGINS, "counted_from")
    wanted = np.r_[0.0, along_track, eccentricity_vector, inclination_vector] / system.leader.axis
    difference = elements.relative_difference(system.leader)
    if counted_from == "equinox":
        return _formation(system, elements.from_equinox, wanted, natural)
    return _from_node(system, difference, wanted, natural)


def _from_node(
    system: EarthOrbit, difference: Difference, wanted: Float[np.ndarray, "6"], natural: bool
) -> Spline:
    """Count from the node, which is assumed to regress evenly where it is ill-defined."""
    leader = system.leader
    if elements.has_node(leader):
        return _formation(system, difference, wanted, natural)
    latus = leader.axis * (1 - leader.eccentricity**2)
    rate = -3 * math.pi / leader.period * system.j2 * (EARTH_RADIUS / latus) ** 2
    node = leader.raan, rate if leader.inclination > 0 else 0.0
    return _formation(system, elements.in_plane, wanted, natural, node)


@reads_units(radius="m", phase="rad", along_track="m")
def projected_circle(
    system: AbstractDynamics,
    radius: float,
    phase: float = 0.0,
    along_track: float = 0.0,
    natural: bool = False,
) -> Spline:
    """Make a formation that is a circle as seen from the Earth.

    y and z are `radius` times the cosine and sine of the leader's argument of latitude plus
    `phase`. Values take units, or are in metres and radians.

    Args:
        system: from `earth_orbit`, with an eccentricity of at most 0.05.
        radius: of the circle.
        phase: at the ascending node.
        along_track: how far ahead of the leader its centre is.
        natural: as for `relative_elements`.

    Returns:
        A reference.

    Example:
        >>> system = jaxsk.earth_orbit(jaxsk.Leader("550 km", inclination="97.6 deg"), "8 h")
        >>> round(float(jaxsk.projected_circle(system, "300 m")(0.0).position[1]), -1)
        300.0
    """
    system = require_earth_orbit(nominal(system), "this reference")
    leader = system.leader
    if leader.eccentricity > _MOST_ECCENTRICITY:
        problem = "a projected circle needs a leader's eccentricity of at most"
        raise InputError(f"{problem} {_MOST_ECCENTRICITY}; use relative-elements", "kind")
    cos = radius * math.cos(phase)
    sin = radius * math.sin(phase)
    wanted = np.array([0.0, along_track, -sin / 2, -cos / 2, cos, -sin]) / leader.axis
    difference = elements.relative_difference(leader)
    # D'Amico's elements distort the circle by the mean eccentricity over the inclination's tangent.
    if leader.eccentricity + system.j2 > _MOST_DISTORTION * abs(math.tan(leader.inclination)):
        difference = elements.in_plane_from_node
    return _from_node(system, difference, wanted, natural)


def element_differences(
    system: AbstractDynamics, differences: Sequence[float] | np.ndarray, natural: bool = False
) -> Spline:
    """Make a formation with constant differences of the classical mean elements.

    Args:
        system: from `earth_orbit`, with an eccentricity of at least 0.02 and an inclination of 1
            deg.
        differences: of da/a, e, i, node, argument of perigee and mean anomaly, with angles in
            radians.
        natural: as for `relative_elements`.

    Returns:
        A reference.

    Example:
        >>> system = jaxsk.earth_orbit(jaxsk.Leader("1500 km", "50 deg", eccentricity=0.1), "8 h")
        >>> reference = jaxsk.element_differences(system, [0, 1e-5, 1e-5, 0, 0, 0])

    References:
        Schaub and Junkins, Analytical Mechanics of Space Systems, AIAA.
    """
    system = require_earth_orbit(nominal(system), "this reference")
    if np.shape(differences) != (6,):
        raise InputError("give six numbers: da/a, e, i, node, perigee, mean anomaly", "differences")
    elements.check_not_backwards(system.leader)
    elements.check_classical(system.leader, "use relative-elements", "kind")
    return _formation(system, elements.classical_difference, np.array(differences, float), natural)


def _formation(
    system: EarthOrbit,
    difference: Difference,
    wanted: Float[np.ndarray, "6"],
    natural: bool,
    turning: tuple[float, float] | None = None,
) -> Spline:
    """Tabulate a formation. `turning` is the angle and rate by which its element vectors rotate."""
    times = knot_times(system)
    targets = np.tile(wanted, (len(times), 1))
    if turning is not None:
        angle, rate = turning
        targets = np.array(jax.vmap(elements.rotate_vectors)(targets, angle + rate * times))
    make_knots = _coasting_knots if natural else _held_knots
    knots = make_knots(as_arrays(system), difference, targets, times)
    return Spline.through(knots, system.last_time)


def _held_knots(
    system: EarthOrbit, difference: Difference, wanted: np.ndarray, times: np.ndarray
) -> Float[np.ndarray, "times 9"]:
    """Elements held against J2 do not give the path's own velocity, so differentiate a fit."""
    positions = _states(system, difference, wanted, times)[:, :3]
    path = scipy.interpolate.make_interp_spline(times, positions, k=7)
    return np.hstack([path(times, order) for order in range(3)])


def _coasting_knots(
    system: EarthOrbit, difference: Difference, wanted: np.ndarray, times: np.ndarray
) -> Float[np.ndarray, "times 9"]:
    """Coast from the elements, adjusting the axis to cancel the drift from first to last orbit."""
    leader = system.leader
    wanted = wanted[:1].copy()
    per_orbit = np.searchsorted(times, leader.period)
    phase = 2 * math.pi * (times[-per_orbit] - times[0]) / leader.period
    ends = np.r_[:per_orbit, -per_orbit:0]
    relative = elements.relative_difference(leader)
    step = longest_step(system.coasting, leader.time_scale)
    for _ in range(3):
        start = _states(system, difference, wanted, times[:1])[0]
        knots = coast(system, start, times[1], len(times) - 1, step)
        longitudes = np.asarray(_differences(system, relative, times[ends], knots[ends, :6]))[:, 1]
        drift = longitudes[per_orbit:].mean() - longitudes[:per_orbit].mean()
        wanted[0, 0] += drift / (1.5 * phase)
    return knots


def _states(
    system: EarthOrbit, difference: Difference, wanted: np.ndarray, times: np.ndarray
) -> Float[np.ndarray, "times 6"]:
    chunks = np.resize(np.arange(len(times)), (math.ceil(len(times) / _CHUNK), _CHUNK))
    solved = [_solve_states(system, difference, wanted[rows], times[rows]) for rows in chunks]
    states, misses = (np.concatenate(parts)[: len(times)] for parts in zip(*solved, strict=True))
    if not np.all(misses < _TOLERANCE):
        problem = "no orbit near the leader's has these elements"
        raise InputError(f"{problem}; make the formation smaller")
    return states


def _mean_difference(
    system: EarthOrbit, difference: Difference, time: Scalar, state: State
) -> Elements:
    frame = system.frame(time)
    pair = (elements.mean_state(frame.inertial(x), system.j2) for x in (state, jnp.zeros(6)))
    return difference(*pair)


@eqx.filter_jit
def _differences(
    system: EarthOrbit,
    difference: Difference,
    times: Float[AnyArray, " times"],
    states: Float[AnyArray, "... 6"],
) -> Array:
    return jax.vmap(lambda *at: _mean_difference(system, difference, *at))(times, states)


@eqx.filter_jit
def _solve_states(
    system: EarthOrbit,
    difference: Difference,
    wanted: Float[np.ndarray, "times 6"],
    times: Float[AnyArray, " times"],
) -> tuple[Float[Array, "times 6"], Float[Array, " times"]]:
    """Solve for the relative states that have these mean elements, and return the misses too."""

    def solve(wanted: AnyArray, time: Scalar) -> tuple[State, Scalar]:
        def miss(state: State) -> tuple[Elements, Elements]:
            error = _mean_difference(system, difference, time, state) - wanted
            return error, error

        def newton_step(_: object, guess: tuple[State, Scalar]) -> tuple[State, Scalar]:
            jacobian, error = jax.jacfwd(miss, has_aux=True)(guess[0])
            return guess[0] - inverse(jacobian) @ error, jnp.abs(error).max()

        return jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, (jnp.zeros(6), jnp.zeros(())))

    return jax.vmap(solve)(wanted, times)
