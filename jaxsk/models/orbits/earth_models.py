"""Build the model `earth-orbit`: its forces, and its path for a leader or a geostationary slot."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsk.core import epochs
from jaxsk.core.arrays import AnyArray, Scalar, State
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import Nested, Option, Part, keyword, option
from jaxsk.core.physical import reads_units
from jaxsk.core.text import duration as in_words
from jaxsk.core.units import DAY, EARTH_J2, EARTH_RADIUS, YEAR
from jaxsk.models.dynamics.atmosphere import Atmosphere, EvenTable
from jaxsk.models.dynamics.coasting import Coasting
from jaxsk.models.dynamics.earth import EARTH_SPIN, GEOSTATIONARY_RADIUS, POLE, ZONALS, about_pole
from jaxsk.models.dynamics.earth_orbit import EarthOrbit
from jaxsk.models.dynamics.geopotential import Gravity
from jaxsk.models.dynamics.leader import REENTRY_ALTITUDE, Leader
from jaxsk.models.orbits.coasts import coast
from jaxsk.models.orbits.earth_frames import AxesOfDate, frame_named, sky_dates, to_icrf
from jaxsk.models.orbits.elements import mean_state
from jaxsk.models.orbits.reference import AbstractReference, Target, sample
from jaxsk.models.orbits.spline import Spline

#: The March equinox of 2000, in seconds past J2000.
EQUINOX = 78.817 * DAY
#: The knot spacing, in the leader's time scale. Quintics between such knots are right to 0.1 mm.
#: A long run stretches it up to the second, for a metre, which the relative motion does not feel.
_SPACING = 0.08
_WIDEST_SPACING = 0.4
#: A table with this many rows takes some hundreds of megabytes.
_MOST_KNOTS = 2_000_000
_MOST_YEARS = 50
#: A coast's step, in the leader's time scale, resolves the field to at least this degree.
_STEP_TIMES_DEGREE = 1.6
_LEAST_DEGREE = 10
#: Above this altitude, in m, the Sun and the Moon pull by default.
_HIGH = 1e7
#: This has the terms that move a geostationary satellite, and a low orbit's frozen eccentricity.
USUAL_GRAVITY = Gravity(8, 8)
SUN_AND_MOON = ("sun", "moon")


class Forces(Part):
    """The keywords that every model of Earth orbit takes. `earth_orbit` explains them."""

    zonal_degree: int | None = option(int, None, bounds=(0, len(ZONALS) + 1))
    atmosphere: Atmosphere | None = keyword(Nested(Atmosphere), None)
    epoch: str | float | None = keyword(Option(str, others=float), None)
    gravity: Gravity | None = keyword(Nested(Gravity), None)
    third_bodies: Sequence[str] | None = option(SUN_AND_MOON, None, many=True)

    def __check_init__(self) -> None:
        if self.gravity is not None and self.zonal_degree is not None:
            raise InputError("gives the field, and so does zonal_degree; remove one", "gravity")

    def start(self, usual_scale: str = "UTC") -> float:
        """Time zero, in seconds past J2000."""
        if not isinstance(self.epoch, str):
            return EQUINOX if self.epoch is None else float(self.epoch)
        with located("epoch"):
            return epochs.parse_epoch(self.epoch, usual_scale)

    def with_usual_gravity(self) -> "Forces":
        is_given = self.gravity is not None or self.zonal_degree is not None
        return self if is_given else self.replace(gravity=USUAL_GRAVITY)

    def pulling(self, apogee: float) -> tuple[str, ...]:
        """The third bodies, for an orbit that rises to this distance from the centre."""
        if self.third_bodies is not None:
            return tuple(dict.fromkeys(self.third_bodies))
        return SUN_AND_MOON if apogee > EARTH_RADIUS + _HIGH else ()

    @property
    def closed_form_degree(self) -> int:
        if self.gravity is not None:
            return self.gravity.zonal_degree
        return 2 if self.zonal_degree is None else self.zonal_degree

    @property
    def is_msis(self) -> bool:
        return self.atmosphere is not None and self.atmosphere.solar_flux is not None

    def dated(self, apogee: float, span: float) -> Coasting:
        """The forces but drag on a leader, under a sky that covers a `span`."""
        if not 0 < span < 2 * _MOST_YEARS * YEAR:
            raise InputError(
                f"Earth orbit is followed for up to {_MOST_YEARS} years; shorten the run"
            )
        axes = AxesOfDate(self.start(), sky_dates(self.start(), span))
        dated = self.gravity, axes.greenwich, *axes.sky_and_tilt(), self.pulling(apogee)
        return Coasting(self.closed_form_degree, 0.0, None, *dated)

    def air_for(self, leader: Leader) -> Atmosphere | None:
        air = self.atmosphere
        if air is None or self.is_msis or air.altitude is not None:
            return air
        return air.replace(altitude=leader.perigee - EARTH_RADIUS)

    def model(
        self, leader: Leader, coasting: Coasting, path: AbstractReference, is_held: bool = False
    ) -> EarthOrbit:
        # A plain model only places the Sun, too roughly to tell the time scales apart.
        epoch = self.start("TDB" if coasting.sky is None else "UTC")
        system = EarthOrbit(leader, coasting, path, self.air_for(leader), epoch, is_held=is_held)
        if not self.is_msis:
            return system
        times = knot_times(system)[::2]
        rows = self.air_along(coasting, times, np.asarray(sample(path, times).position))
        return dataclasses.replace(system, air=EvenTable(rows, float(times[-1])))

    def air_along(
        self,
        coasting: Coasting,
        times: Float[np.ndarray, " times"],
        positions: Float[np.ndarray, "times 3"],
    ) -> Float[np.ndarray, "times columns"]:
        assert self.atmosphere is not None
        fixed = np.asarray(about_pole(positions, -coasting.earth_angle(times)))
        return self.atmosphere.tabulate(self.start() + times, fixed)

    def held(self, path: AbstractReference, coasting: Coasting) -> EarthOrbit:
        """The model about a prescribed `path`."""
        leader = Leader.from_state(np.asarray(path(0.0).state))
        return self.model(leader, coasting, path, is_held=True)


def covered(duration: float, period: float) -> float:
    """The time that a model covers: twice the run, for validation."""
    return 2 * (duration + period)


def knot_times(system: EarthOrbit) -> Float[np.ndarray, " knots"]:
    """Even times over all that a model covers, for a table of a motion about its leader."""
    pieces = round(system.last_time / (_SPACING * system.time_scale))
    return np.linspace(0, system.last_time, min(pieces, _MOST_KNOTS) + 1)


def longest_step(coasting: Coasting, time_scale: float) -> float:
    degree = coasting.gravity.degree if coasting.gravity else 0
    return _STEP_TIMES_DEGREE / max(degree, _LEAST_DEGREE) * time_scale


@reads_units(duration="s")
def earth_orbit(
    leader: Leader,
    duration: float,
    zonal_degree: int | None = None,
    atmosphere: Atmosphere | None = None,
    epoch: str | float | None = None,
    *,
    gravity: Gravity | None = None,
    third_bodies: Sequence[str] | None = None,
) -> EarthOrbit:
    """Make the model of a follower about a leader on any Earth orbit, in metres and seconds.

    It is not linearised. x is radial, y along the track and z normal.

    Args:
        leader: its orbit at time zero.
        duration: of the run, with a unit or in seconds. The model covers twice that, for
            validation.
        zonal_degree: the highest zonal harmonic, up to 4; 0 for a point mass. By default 2.
        atmosphere: for the leader's `ballistic`, and for a `Drag` on the follower.
        epoch: time zero, as a date such as `"2027-01-01 12:00"` in UTC, or in TDB seconds past
            J2000. By default the March equinox of 2000.
        gravity: EGM2008 on a turning Earth, instead of `zonal_degree`.
        third_bodies: which of `sun` and `moon` pull. By default both, if there is an epoch and the
            orbit rises above 10,000 km.

    Returns:
        An `EarthOrbit`.

    Example:
        >>> system = jaxsk.earth_orbit(jaxsk.Leader("550 km", inclination="97.6 deg"), "8 h")
    """
    epoch = epoch if isinstance(epoch, str | None) else float(epoch)
    rest: Any = {"atmosphere": atmosphere, "gravity": gravity, "third_bodies": third_bodies}
    return about_leader(leader, duration, Forces(zonal_degree, epoch=epoch, **rest))


def about_leader(given: Leader, duration: float, forces: Forces) -> EarthOrbit:
    leader = osculating(given, forces)
    if forces.atmosphere is None and leader.ballistic:
        raise InputError("is missing; leader.ballistic needs one", "atmosphere")
    span = covered(duration, leader.period)
    spacing = np.clip(span / _MOST_KNOTS / leader.time_scale, _SPACING, _WIDEST_SPACING)
    spacing *= leader.time_scale
    pieces = min(math.ceil(span / spacing), _MOST_KNOTS)
    if pieces * spacing < duration:
        longest = in_words(pieces * spacing)
        raise InputError(f"can be followed for at most {longest}; shorten the run", "leader")

    apogee = 0.0 if forces.epoch is None else leader.axis * (1 + leader.eccentricity)
    coasting = Coasting(forces.closed_form_degree, 0.0, None)
    if forces.gravity or forces.pulling(apogee) or forces.is_msis or given.position:
        coasting = forces.dated(apogee, pieces * spacing)
    air: Any = nominal(forces.air_for(leader))

    def resistance(times: np.ndarray, positions: np.ndarray) -> AnyArray:
        rows = forces.air_along(coasting, times, positions).T
        return leader.ballistic * air.tabulated(rows, forces.start() + times, rows[0])

    if leader.ballistic and not forces.is_msis:
        exponential = float(air.density), float(air.scale_height), air.altitude
        coasting = coasting.replace(ballistic=leader.ballistic, air=exponential)
    in_air = resistance if leader.ballistic and forces.is_msis else None
    step = longest_step(coasting, leader.time_scale)
    knots = coast(coasting, leader.state, spacing, pieces, step, in_air)
    is_in_orbit = np.linalg.norm(knots[:, :3], axis=1) > EARTH_RADIUS + REENTRY_ALTITUDE
    pieces = len(knots) - 1 if is_in_orbit.all() else int(is_in_orbit.argmin()) - 1
    if pieces * spacing < duration:
        problem = f"falls inside the atmosphere, under {REENTRY_ALTITUDE / 1e3:g} km, after"
        remedy = "raise its orbit, or shorten the run"
        raise InputError(f"{problem} {in_words((pieces + 1) * spacing)}; {remedy}", "leader")
    return forces.model(leader, coasting, Spline.through(knots[: pieces + 1], pieces * spacing))


def osculating(leader: Leader, forces: Forces) -> Leader:
    """The same leader, by osculating elements."""
    if leader.position is not None:
        with located("leader.frame"):
            frame = frame_named(leader.frame or "ICRF")
        dates = np.array([forces.start()])
        state = to_icrf(frame, dates, np.r_[leader.position, leader.velocity][None])
        with located("leader"):
            return Leader.from_state(AxesOfDate(dates[0], dates).from_icrf(state), leader.ballistic)
    if not leader.mean:
        return leader
    j2 = EARTH_J2 if forces.closed_form_degree >= 2 else 0.0
    with located("leader"):
        return Leader.from_state(np.asarray(_from_mean(leader.state, j2)), leader.ballistic)


@jax.jit
def _from_mean(mean: State, j2: Scalar) -> State:
    """Invert `mean_state`. Each iteration gains about three digits."""
    return jax.lax.fori_loop(0, 6, lambda _, state: state + mean - mean_state(state, j2), mean)


class EarthFixed(AbstractReference):
    """A `path` in the Earth's axes, as seen in the axes of date."""

    path: Spline
    greenwich: Scalar

    def __call__(self, time: Scalar) -> Target:
        return seen_turning(self.path(time), self.greenwich + EARTH_SPIN * time, EARTH_SPIN)


def seen_turning(motion: Target, angle: Any, rate: float) -> Target:
    """A motion in axes that are at an `angle` about the pole and turn at a `rate`, from outside."""
    position, velocity, acceleration = motion
    carried = rate * jnp.cross(POLE, position)
    acceleration += rate * jnp.cross(POLE, 2 * velocity + carried)
    return Target(*(about_pole(x, angle) for x in (position, velocity + carried, acceleration)))


@reads_units(longitude="rad", duration="s")
def geostationary(longitude: float, duration: float, **forces: Any) -> EarthOrbit:
    """Make the model of a satellite about a geostationary slot, in metres and seconds.

    The slot is fixed to the Earth, on the equator of date. x is radial, y east and z north, and the
    reference is `FixedPoint()`.

    Args:
        longitude: east, with a unit or in radians.
        duration: of the run, with a unit or in seconds. The model covers twice that.
        **forces: `epoch`, `gravity` and the like, as for `earth_orbit`. By default the field is of
            degree and order 8, and the Sun and the Moon pull.

    Returns:
        An `EarthOrbit`.

    Example:
        >>> system = jaxsk.geostationary("19.2 deg", "30 d", epoch="2027-01-01")
        >>> round(system.leader.period)
        86164
    """
    chosen = Forces(**forces).with_usual_gravity()
    coasting = chosen.dated(GEOSTATIONARY_RADIUS, covered(duration, DAY))
    at_rest = np.zeros((2, 9))
    at_rest[:, :2] = GEOSTATIONARY_RADIUS * np.array([math.cos(longitude), math.sin(longitude)])
    slot = Spline.through(at_rest, DAY, periodic=True)
    return chosen.held(EarthFixed(slot, coasting.greenwich), coasting)
