"""The frames in which states about the Earth are given, and the sky, from ERFA.

UT1 is taken to be UTC, and the pole to stand still in the Earth, as for a date in the future.
"""

import math
import re
import warnings
from collections.abc import Callable

import erfa
import numpy as np
import scipy
from jaxtyping import Float

from jaxsk.core.epochs import J2000, universal_days
from jaxsk.core.errors import InputError, short_repr
from jaxsk.core.units import AU, DAY
from jaxsk.models.dynamics.coasting import Sky
from jaxsk.models.dynamics.earth import EARTH_SPIN, POLE
from jaxsk.models.orbits.spline import Spline

Dates = Float[np.ndarray, " dates"]
States = Float[np.ndarray, "dates 6"]
Rotations = Float[np.ndarray, "dates 3 3"]

#: Quintics between knots this far apart follow the Moon to a metre, and the nutation to a µas.
_SPACING = DAY / 2
_OBLIQUITY = math.radians(84381.448 / 3600)  # IAU 1976, as Horizons uses


def _teme(day: float, days: Dates) -> Rotations:
    """TEME is the frame that mean sidereal time of 1982 turns into the Earth's."""
    return erfa.rz(erfa.era00(day, days) - erfa.gmst82(day, days), erfa.c2i06a(day, days))


#: For each frame, the rotation into it from the ICRF at Julian dates. ITRF then also turns.
#: What SPICE and Horizons call J2000 is the ICRF (NAIF's Frames Required Reading).
_FROM_ICRF: dict[str, Callable[[float, Dates], np.ndarray]] = {
    **dict.fromkeys(("ICRF", "GCRF", "J2000"), lambda *_: np.eye(3)),
    "EME2000": lambda *_: erfa.bp00(J2000, 0.0)[0],
    "ECLIPJ2000": lambda *_: erfa.rx(_OBLIQUITY, np.eye(3)),
    "MOD": erfa.pmat06,
    "TOD": erfa.pnm06a,
    "TEME": _teme,
    "ITRF": erfa.c2i06a,
}
FRAMES = tuple(_FROM_ICRF)


def frame_named(text: str) -> str:
    """One of `FRAMES`. The realisations of a frame, such as ICRF3 and ITRF-97, count as it."""
    name = re.sub(r"^(ICRF|GCRF|ITRF)[ _-]?\d+$", r"\1", text.strip().upper())
    name = {"ECEF": "ITRF", "ECLIPTIC": "ECLIPJ2000"}.get(name, name)
    if name not in FRAMES:
        raise InputError(f"the frame {short_repr(text)} is not supported; use {', '.join(FRAMES)}")
    return name


def _smooth(function: Callable[[float, Dates], np.ndarray], dates: Dates) -> Callable:
    """A spline of a slow function of Julian dates, so that ERFA is not called for every date."""
    first = math.floor(dates.min() / _SPACING) - 3
    knots = _SPACING * np.arange(first, math.ceil(dates.max() / _SPACING) + 4)
    with warnings.catch_warnings(action="ignore"):  # after 2100, the Sun is slightly less exact
        values = function(J2000, knots / DAY)
    values = np.broadcast_to(values, (len(knots), 3, 3)) if values.shape == (3, 3) else values
    return scipy.interpolate.make_interp_spline(knots, values, k=5)


def _turned(rotations: Rotations, states: States) -> States:
    return (states.reshape(-1, 2, 3) @ rotations.mT).reshape(-1, 6)


def _with_spin(states: States, spin: Float[np.ndarray, "#dates 3"]) -> States:
    """Add the velocity that the spin of their axes gives to these states."""
    return np.c_[states[:, :3], states[:, 3:] + np.cross(spin, states[:, :3])]


def to_icrf(frame: str, dates: Dates, states: States) -> States:
    """Turn states at these epochs from one of `FRAMES` into the ICRF."""
    rotations = _smooth(_FROM_ICRF[frame], dates)
    if frame != "ITRF":
        return _turned(rotations(dates).mT, states)
    angles = erfa.era00(J2000, universal_days(dates))
    states = _turned(erfa.rz(-angles, np.eye(3)), _with_spin(states, EARTH_SPIN * POLE))
    return _turned(rotations(dates).mT, _with_spin(states, _spin_of(rotations, dates)))


def _spin_of(rotations: Callable, dates: Dates) -> Float[np.ndarray, "dates 3"]:
    """The angular velocity, in themselves, of the axes that these rotations lead into."""
    skew = rotations(dates) @ rotations(dates, 1).mT
    return skew[:, [2, 0, 1], [1, 2, 0]]


class AxesOfDate:
    """The axes of `Coasting` for time zero at an `epoch`, around these `dates`."""

    def __init__(self, epoch: float, dates: Dates) -> None:
        origins = erfa.eo06a(J2000, epoch / DAY)  # from the intermediate origin to the equinox
        self.greenwich = float(erfa.era00(J2000, universal_days(np.array([epoch])))[0] - origins)
        self._dates = dates
        self._rotations = _smooth(lambda *date: erfa.rz(origins, erfa.c2i06a(*date)), dates)

    def from_icrf(self, states: States) -> States:
        turned = _turned(self._rotations(self._dates), states)
        return _with_spin(turned, -_spin_of(self._rotations, self._dates))

    def to_icrf(self, states: States) -> States:
        moving = _with_spin(states, _spin_of(self._rotations, self._dates))
        return _turned(self._rotations(self._dates).mT, moving)

    def sky_and_tilt(self) -> tuple[Sky, Spline]:
        """`Coasting`'s tables over the dates, which must be even and begin at the epoch.

        ERFA's series place the Sun to 10 km and the Moon to 30 km.
        """
        dates = self._dates
        rotations = self._rotations(dates)

        def track(values: Float[np.ndarray, "dates 3"], integrals: int = 0) -> Spline:
            fit = scipy.interpolate.make_interp_spline(dates, values, k=5).antiderivative(integrals)
            knots = np.hstack([fit(dates, order) for order in range(3)])
            return Spline.through(knots, dates[-1] - dates[0])

        def body(position: Callable[[float, Dates], np.ndarray]) -> Spline:
            return track(AU * np.einsum("tij,tj->ti", rotations, _smooth(position, dates)(dates)))

        sun = body(lambda *date: -erfa.epv00(*date)[0]["p"])
        moon = body(lambda *date: erfa.moon98(*date)["p"])
        return Sky(sun, moon), track(_spin_of(self._rotations, dates), 1)


def sky_dates(epoch: float, span: float) -> Dates:
    """Even dates that cover a span, and that are enough for a quintic."""
    return epoch + _SPACING * np.arange(max(math.ceil(span / _SPACING), 5) + 1)
