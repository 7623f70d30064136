"""Propagate long coasts about the Earth, and build the model about a leader's coast."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.core import rk4
from jaxsk.core.arrays import AnyArray, Scalar, State, as_arrays
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.core.physical import reads_units
from jaxsk.core.text import duration as in_words
from jaxsk.core.units import DAY, EARTH_RADIUS
from jaxsk.models.dynamics.earth import ZONALS, Atmosphere
from jaxsk.models.dynamics.earth_orbit import EarthOrbit
from jaxsk.models.dynamics.leader import REENTRY_ALTITUDE, Coasting, Leader
from jaxsk.models.orbits.spline import Spline

#: The March equinox of 2000, in seconds past J2000.
EQUINOX = 78.817 * DAY
#: The knot spacing, in the leader's time scale. Quintics between such knots are right to 0.1 mm.
_SPACING = 0.08
#: Steps per knot and knots per call are fixed, so that any duration reuses one compiled program.
_STEPS_PER_KNOT = 48
_CHUNK = 256
#: A spline with this many knots takes some hundreds of megabytes.
_MOST_KNOTS = 2_000_000


@reads_units(duration="s")
def earth_orbit(
    leader: Leader,
    duration: float,
    zonal_degree: int = 2,
    atmosphere: Atmosphere | None = None,
    epoch: float = EQUINOX,
) -> EarthOrbit:
    """Make the model of a follower about a leader on any Earth orbit, in metres and seconds.

    It has zonal gravity and drag, and is not linearised. x is radial, y along the track and z
    normal.

    Args:
        leader: its orbit at time zero.
        duration: of the run, with a unit or in seconds. The model covers twice that, for
            validation.
        zonal_degree: the highest zonal harmonic, up to 4; 0 for a point mass.
        atmosphere: for the leader's `ballistic`, and for a `Drag` on the follower.
        epoch: seconds past J2000 at time zero, which place the Sun. By default a March equinox.

    Returns:
        An `EarthOrbit`.

    Example:
        >>> system = jaxsk.earth_orbit(jaxsk.Leader("550 km", inclination="97.6 deg"), "8 h")
    """
    if zonal_degree not in range(len(ZONALS) + 2):
        raise InputError(f"must be from 0 to {len(ZONALS) + 1}", "zonal_degree")
    if atmosphere is None and leader.ballistic:
        raise InputError("is missing; leader.ballistic needs one", "atmosphere")
    if atmosphere is not None and atmosphere.altitude is None:
        atmosphere = atmosphere.replace(altitude=leader.perigee - EARTH_RADIUS)
    spacing = _SPACING * leader.time_scale
    pieces = math.ceil(2 * (duration + leader.period) / spacing)
    if pieces > _MOST_KNOTS:
        longest = in_words(_MOST_KNOTS * spacing / 2 - leader.period)
        raise InputError(f"can be followed for at most {longest}; shorten the run", "leader")
    air = None
    if leader.ballistic:
        nominal_air = nominal(atmosphere)
        air = float(nominal_air.density), float(nominal_air.scale_height), nominal_air.altitude
    coasting = Coasting(zonal_degree, leader.ballistic, air)
    knots = coast(coasting, leader.state, spacing, pieces)
    is_in_orbit = np.linalg.norm(knots[:, :3], axis=1) > EARTH_RADIUS + REENTRY_ALTITUDE
    pieces = pieces if is_in_orbit.all() else int(is_in_orbit.argmin()) - 1
    if pieces * spacing < duration:
        problem = f"falls inside the atmosphere, under {REENTRY_ALTITUDE / 1e3:g} km, after"
        remedy = "raise its orbit, or shorten the run"
        raise InputError(f"{problem} {in_words((pieces + 1) * spacing)}; {remedy}", "leader")
    path = Spline.through(knots[: pieces + 1], pieces * spacing)
    return EarthOrbit(leader, coasting, path, atmosphere, float(epoch))


def coast(
    model: Coasting | EarthOrbit, state: State, spacing: float, pieces: int
) -> Float[np.ndarray, "pieces+1 9"]:
    """Integrate `model.rate`, and return the position, velocity and acceleration at even times."""
    chunks = []
    stride = np.float64(spacing / _STEPS_PER_KNOT)
    model = jax.tree.map(jnp.asarray, as_arrays(model))
    for first in range(0, pieces + 1, _CHUNK):
        times = spacing * np.arange(first, first + _CHUNK)
        state, knots = _coast_chunk(model, jnp.asarray(state), times, stride)
        chunks.append(np.asarray(knots))
    return np.concatenate(chunks)[: pieces + 1]


@eqx.filter_jit
def _coast_chunk(
    model: Coasting | EarthOrbit, state: State, times: Float[AnyArray, " knots"], stride: Scalar
) -> tuple[State, Float[Array, "knots 9"]]:
    def piece(state: State, start: Scalar) -> tuple[State, Array]:
        def step(number: Array, state: State) -> State:
            # Time counts from the step's own start, so that its length has no rounding error.
            def rate(since: Scalar, state: State) -> State:
                return model.rate(start + number * stride + since, state)

            return rk4.integrate(rate, 0.0, stride, state)

        knot = jnp.concatenate([state, model.rate(start, state)[3:]])
        return jax.lax.fori_loop(0, _STEPS_PER_KNOT, step, state), knot

    return jax.lax.scan(piece, state, times)
