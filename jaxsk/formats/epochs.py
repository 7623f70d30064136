"""Calendar dates and time scales, through ERFA. An epoch is TDB seconds past J2000."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk.core.errors import InputError, import_extra, shortened
from jaxsk.core.units import DAY

J2000 = 2451545.0
SCALES = ("TDB", "TT", "TAI", "UTC", "GPS")
_NOON = datetime.datetime(2000, 1, 1, 12)
_DATE = re.compile(
    r"(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d*)?))?)?Z?"
)


def _fields(text: str) -> tuple[float, ...]:
    found = _DATE.fullmatch(text.strip().upper())
    try:
        if not found:
            raise ValueError
        year, month, day, ordinal, hour, minute = (int(part or 0) for part in found.groups()[:6])
        date = datetime.date(year, 1 if ordinal else month, 1 if ordinal else day)
        date += datetime.timedelta(max(ordinal - 1, 0))
        if hour > 23 or minute > 59 or float(found[7] or 0) >= 61 or date.year != year:
            raise ValueError
    except (ValueError, OverflowError):
        raise InputError(
            f"{shortened(text)} is not a date; write it as 2022-03-01T12:00:00"
        ) from None
    return date.year, date.month, date.day, hour, minute, float(found[7] or 0)


def check_scale(scale: str) -> None:
    if scale not in SCALES:
        raise InputError(
            f"the time scale {shortened(scale)} is not supported; use {', '.join(SCALES)}"
        )


def from_dates(dates: Sequence[str], scale: str) -> Float[np.ndarray, " dates"]:
    check_scale(scale)
    *whole, seconds = np.array([_fields(date) for date in dates]).T
    with warnings.catch_warnings(action="ignore"):  # ERFA cannot know of future leap seconds
        day, fraction = _erfa().dtf2d(scale, *(part.astype(int) for part in whole), seconds)
    return from_julian(day, fraction, scale)


def from_julian(day: Any, fraction: Any, scale: str) -> Float[np.ndarray, " dates"]:
    check_scale(scale)
    if scale != "TDB":
        erfa = _erfa()
        if scale == "UTC":
            with warnings.catch_warnings(action="ignore"):
                day, fraction = erfa.utctai(day, fraction)
        if scale != "TT":
            day, fraction = erfa.taitt(day, fraction + (19 / DAY if scale == "GPS" else 0))
        fraction = fraction + erfa.dtdb(day, fraction, 0.0, 0.0, 0.0, 0.0) / DAY
    return (day - J2000) * DAY + fraction * DAY


def parse_epoch(text: str) -> float:
    """A date with an optional time and scale, such as "2022-03-01 12:00 UTC". TDB by default."""
    found = re.fullmatch(r"(.*?)(?:\s+([A-Za-z][A-Za-z0-9]+))?", text.strip(), re.DOTALL)
    assert found
    scale = (found[2] or ("UTC" if found[1].endswith("Z") else "TDB")).upper()
    return float(from_dates([found[1]], scale)[0])


def to_date(epoch: float, timespec: str = "seconds") -> str:
    """In TDB, which has no leap seconds."""
    try:
        return (_NOON + datetime.timedelta(seconds=epoch)).isoformat(timespec=timespec)
    except OverflowError:
        return f"JD {J2000 + epoch / DAY:.1f}"


def _erfa() -> Any:
    return import_extra("erfa", "ephemeris")
