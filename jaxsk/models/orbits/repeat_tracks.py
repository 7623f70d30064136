"""Frozen orbits whose ground track repeats: periodic orbits in the Earth's own axes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk.core import epochs
from jaxsk.core.arrays import State
from jaxsk.core.errors import InputError, located
from jaxsk.core.physical import reads_units
from jaxsk.core.text import number
from jaxsk.core.units import DAY, EARTH_GM, EARTH_RADIUS
from jaxsk.models.dynamics.coasting import Coasting
from jaxsk.models.dynamics.earth import EARTH_SPIN, POLE, ZONALS, about_pole
from jaxsk.models.dynamics.earth_orbit import EarthOrbit
from jaxsk.models.dynamics.leader import REENTRY_ALTITUDE, Leader
from jaxsk.models.orbits.coasts import coast
from jaxsk.models.orbits.earth_models import (
    SUN_AND_MOON,
    EarthFixed,
    Forces,
    covered,
    longest_step,
    osculating,
    seen_turning,
)
from jaxsk.models.orbits.elements import equinoctial_difference
from jaxsk.models.orbits.reference import Target
from jaxsk.models.orbits.spline import Spline

MOST_DAYS = 100
#: The mean Sun's rate along the equator, in rad/s.
_SUN_RATE = EARTH_SPIN - 2 * math.pi / DAY
#: The spacecraft feels any error in the path's acceleration. With knots this far apart, in the
#: orbit's time scale, that is 1e-9 m/s^2 and averages to nothing.
_SPACING = 0.02
_NEWTON_STEPS = 5
#: The differences, in the scaled unknowns, by which the Jacobian is taken.
_NUDGE = 1e-8
#: The weight that keeps the eccentricity near its first guess, where the perigee hardly turns.
_STAY = 0.003
#: Nearer to the equator than this, in radians, there is no node to count from.
_LEAST_INCLINATION = math.radians(1.0)


@reads_units(duration="s", inclination="rad", longitude="rad")
def repeat_track(
    revolutions: int,
    days: int,
    duration: float,
    local_time: str | None = None,
    inclination: float | None = None,
    longitude: float | None = None,
    **forces: Any,
) -> EarthOrbit:
    """Make the model of a satellite about a frozen orbit whose ground track repeats.

    That orbit has no drag, and repeats in the model's own gravity field. It starts at an ascending
    node. Units are metres and seconds, the axes those of `earth_orbit`, and the reference is
    `FixedPoint()`. Values take units, or are in seconds and radians.

    Args:
        revolutions: from node to node, in one cycle.
        days: the Earth's turns under the orbit's plane in one cycle, up to 100.
        duration: of the run. The model covers twice that.
        local_time: the mean solar time at the ascending node, as `"22:30"`. It makes the orbit
            sun-synchronous.
        inclination: the mean one, instead of `local_time`.
        longitude: of the first node, east, if `inclination` is given. By default zero.
        **forces: `epoch`, `atmosphere` and the like, as for `earth_orbit`. By default the field is
            of degree and order 8, and the Sun and the Moon pull: their drift of the inclination
            often costs more than drag.

    Returns:
        An `EarthOrbit`.

    Example:
        >>> system = jaxsk.repeat_track(143, 10, "1 d", local_time="22:30", epoch="2027-01-01")
        >>> round(float(system.leader.inclination) * 57.296, 1)
        98.6
    """
    check_track(revolutions, days, local_time, inclination, longitude)
    chosen = Forces(**forces).with_usual_gravity()
    if chosen.third_bodies is None:
        chosen = chosen.replace(third_bodies=SUN_AND_MOON)
    if local_time is not None:
        hours_ahead = epochs.parse_clock(local_time) - epochs.time_of_day(chosen.start())
        longitude = 2 * math.pi * hours_ahead / DAY
    axis, tilt, period = mean_orbit(revolutions / days, inclination, chosen.closed_form_degree)
    coasting = chosen.dated(axis, covered(duration, period))
    j3_over_j2 = ZONALS[1] / ZONALS[0] if chosen.closed_form_degree >= 3 else 0.0
    frozen = -j3_over_j2 / 2 * EARTH_RADIUS / axis * math.sin(tilt)
    angles = coasting.greenwich + (longitude or 0.0), math.pi / 2, -math.pi / 2  # type: ignore[operator]
    guess = osculating(Leader(None, tilt, axis, frozen, *angles, mean=True), chosen)
    field = coasting.replace(tilt=None, third_bodies=())
    state, cycle = _close(field, guess, revolutions * period, is_cycle_fixed=inclination is None)
    path = _one_cycle(field, state, cycle, guess.time_scale)
    return chosen.held(EarthFixed(path, coasting.greenwich), coasting)


def check_track(
    revolutions: int,
    days: int,
    local_time: str | None,
    inclination: float | None,
    longitude: float | None,
) -> None:
    if days not in range(1, MOST_DAYS + 1):
        raise InputError(f"give a whole number from 1 to {MOST_DAYS}", "days")
    if revolutions not in range(days, 17 * days):
        raise InputError("give a whole number, of 1 to 16 for each of the days", "revolutions")
    if (local_time is None) == (inclination is None):
        raise InputError('give an inclination, or for a sun-synchronous orbit local_time = "22:30"')
    if inclination is not None:
        if not _LEAST_INCLINATION <= inclination <= math.pi - _LEAST_INCLINATION:
            raise InputError("must be from 1 to 179 deg", "inclination")
    elif longitude is not None:
        raise InputError("follows from local_time and the epoch; remove it", "longitude")
    else:
        with located("local_time"):
            epochs.parse_clock(str(local_time))


def mean_orbit(daily: float, inclination: float | None, degree: int) -> tuple[float, float, float]:
    """The mean axis, inclination and nodal period that J2's secular rates give."""
    j2 = ZONALS[0] if degree >= 2 else 0.0
    motion = daily * EARTH_SPIN
    for _ in range(12):
        axis = (EARTH_GM / motion**2) ** (1 / 3)
        oblateness = 1.5 * j2 * (EARTH_RADIUS / axis) ** 2
        if inclination is None and oblateness * motion <= _SUN_RATE:
            remedy = "give more revolutions or an inclination, and a field with J2"
            raise InputError(f"this orbit cannot be sun-synchronous; {remedy}", "local_time")
        tilt = inclination or math.acos(-_SUN_RATE / (oblateness * motion))
        from_node = daily * (EARTH_SPIN + oblateness * motion * math.cos(tilt))
        motion = from_node / (1 + oblateness * (3 - 4 * math.sin(tilt) ** 2))
    if axis < EARTH_RADIUS + 1.5 * REENTRY_ALTITUDE:
        problem = f"puts the orbit at an altitude of {number((axis - EARTH_RADIUS) / 1e3)} km"
        raise InputError(f"{problem}; give fewer", "revolutions")
    return axis, tilt, 2 * math.pi / from_node


def _close(
    field: Coasting, guess: Leader, cycle: float, is_cycle_fixed: bool
) -> tuple[State, float]:
    """The start and the cycle with which the orbit comes nearest to repeating, by Gauss-Newton.

    The unknowns are the radius, the radial and forward speeds, and the heading or else the cycle.
    """
    position, velocity = guess.state.reshape(2, 3)
    speed = np.linalg.norm(velocity)
    up = position / np.linalg.norm(position)
    moves = np.zeros((4, 7))
    moves[0, :6] = np.r_[position, -velocity]  # this keeps the semi-major axis
    moves[1, 3:6] = speed * up
    moves[2, 3:6] = velocity
    moves[3] = np.r_[0, 0, 0, np.cross(up, velocity), 0] if is_cycle_fixed else np.eye(7)[6] * cycle
    step = longest_step(field, guess.time_scale)
    pieces = math.ceil(cycle / step)

    def start_and_cycle(unknowns: Float[np.ndarray, "4"]) -> tuple[State, float]:
        moved = np.r_[guess.state, cycle] + unknowns @ moves
        return moved[:6], moved[6]

    def misses(unknowns: Float[np.ndarray, "4"]) -> Float[np.ndarray, "8"]:
        state, length = start_and_cycle(unknowns)
        end = coast(field, state, length / pieces, pieces)[-1, :6]
        return np.r_[_gap(state, end, -EARTH_SPIN * length), _STAY * unknowns[:2]]

    unknowns = np.zeros(4)
    for _ in range(_NEWTON_STEPS):
        miss = misses(unknowns)
        jacobian = np.array([misses(unknowns + nudge) - miss for nudge in _NUDGE * np.eye(4)]).T
        unknowns -= np.linalg.lstsq(jacobian / _NUDGE, miss)[0]
    return start_and_cycle(unknowns)


@jax.jit
def _gap(start: State, end: State, angle: float) -> State:
    """The elements of `end`, turned by an angle, less those of `start`."""
    turned = about_pole(end.reshape(2, 3), angle).ravel()
    # The elements are singular on a retrograde equator, so such an orbit is mirrored.
    sense = jnp.sign(jnp.cross(start[:3], start[3:]) @ POLE + 1e-300)
    mirror = jnp.tile(jnp.array([1.0, sense, 1.0]), 2)
    return equinoctial_difference(mirror * turned, mirror * start)


def _one_cycle(field: Coasting, state: State, cycle: float, time_scale: float) -> Spline:
    """The path in the Earth's axes. A second cycle fades into the first, which closes any gap."""
    pieces = math.ceil(cycle / (_SPACING * time_scale))
    knots = coast(field, state, cycle / pieces, 2 * pieces)
    angles = field.earth_angle(cycle / pieces * np.arange(len(knots)))
    fixed = np.stack(seen_turning(Target._make(np.hsplit(knots, 3)), -angles, -EARTH_SPIN))
    first = fixed[:, : pieces + 1]
    gap = fixed[:, pieces:] - first
    fade = np.polynomial.Polynomial([1, 0, 0, -10, 15, -6], [0, cycle], [0, 1])
    times = np.linspace(0, cycle, pieces + 1)[:, None]
    share, rate, bend = (fade.deriv(order)(times) for order in range(3))
    faded = first + share * gap
    faded[1] += rate * gap[0]
    faded[2] += 2 * rate * gap[1] + bend * gap[0]
    return Spline.through(np.hstack(faded), cycle, periodic=True)
