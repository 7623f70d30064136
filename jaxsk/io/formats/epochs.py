"""Calendar dates and time scales, through ERFA. An epoch is TDB seconds past J2000."""

import contextlib
import datetime
import decimal
import re
import warnings
from collections.abc import Sequence
from types import ModuleType

import numpy as np
from jaxtyping import Float

from jaxsk.core.errors import InputError, import_extra, short_repr
from jaxsk.core.units import DAY

#: The epoch J2000 as a Julian date.
J2000 = 2451545.0
SCALES = ("TDB", "TT", "TAI", "UTC", "GPS")
_NOON = datetime.datetime(2000, 1, 1, 12)
_TIME_OF_DAY = r"[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d*)?))?"
_DATE = re.compile(r"(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))" + f"(?:{_TIME_OF_DAY})?Z?")
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()
_CALENDAR = re.compile(rf"(\d{{4}})-({'|'.join(_MONTHS)})-(\d\d \d\d:\d\d:\d\d(?:\.\d*)?)")
#: Half the last digit of Horizons' Julian date plus half that of its calendar date, in seconds.
_JULIAN_DIGIT = 1.2e-4


def _date_fields(text: str) -> tuple[float, ...]:
    match = _DATE.fullmatch(text.strip().upper())
    try:
        if not match:
            raise ValueError
        year, month, day, ordinal, hour, minute = (int(part or 0) for part in match.groups()[:6])
        date = datetime.date(year, 1 if ordinal else month, 1 if ordinal else day)
        date += datetime.timedelta(max(ordinal - 1, 0))
        if hour > 23 or minute > 59 or float(match[7] or 0) >= 61 or date.year != year:
            raise ValueError
    except (ValueError, OverflowError):
        problem = f"{short_repr(text)} is not a date; write it as 2022-03-01T12:00:00"
        raise InputError(problem) from None
    return date.year, date.month, date.day, hour, minute, float(match[7] or 0)


def check_scale(scale: str) -> None:
    if scale not in SCALES:
        problem = f"the time scale {short_repr(scale)} is not supported; use {', '.join(SCALES)}"
        raise InputError(problem)


def from_dates(dates: Sequence[str], scale: str) -> Float[np.ndarray, " dates"]:
    check_scale(scale)
    *whole, seconds = np.array([_date_fields(date) for date in dates]).T
    with warnings.catch_warnings(action="ignore"):  # ERFA cannot know of future leap seconds
        day, fraction = _erfa().dtf2d(scale, *(part.astype(int) for part in whole), seconds)
    return from_julian(day, fraction, scale)


def from_julian(
    day: Float[np.ndarray, " dates"], fraction: Float[np.ndarray, " dates"], scale: str
) -> Float[np.ndarray, " dates"]:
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


def from_horizons(
    julian: Sequence[str], calendar: Sequence[str], scale: str
) -> Float[np.ndarray, " dates"]:
    """Convert Julian dates as written into epochs, made exact by the calendar dates beside them.

    A Julian date's last digit is some 100 µs, in which the Earth moves 3 m. A calendar date, or
    else the nearest whole second, is taken wherever it agrees to within that digit.
    """
    days, fractions = np.array([divmod(decimal.Decimal(text), 1) for text in julian], float).T
    rough = from_julian(days, fractions, scale)
    exact = from_julian(days, np.round(fractions * DAY) / DAY, scale)
    matches = [_CALENDAR.search(text.upper()) for text in calendar]
    dates = [f"{m[1]}-{_MONTHS.index(m[2]) + 1:02}-{m[3]}" for m in matches if m]
    if dates:
        with contextlib.suppress(InputError):  # a date of the Julian calendar may be invalid
            exact[[bool(match) for match in matches]] = from_dates(dates, scale)
    return np.where(np.abs(exact - rough) < _JULIAN_DIGIT, exact, rough)


def parse_epoch(text: str) -> float:
    """Parse a date with an optional time and scale (default TDB), as "2022-03-01 12:00 UTC"."""
    match = re.fullmatch(r"(.*?)(?:\s+([A-Za-z][A-Za-z0-9]+))?", text.strip(), re.DOTALL)
    assert match
    scale = (match[2] or ("UTC" if match[1].endswith(("Z", "z")) else "TDB")).upper()
    return float(from_dates([match[1]], scale)[0])


def to_date(epoch: float, timespec: str = "seconds") -> str:
    """Format an epoch as an ISO date in TDB, which has no leap seconds."""
    try:
        epoch = round(epoch, 3) if timespec == "seconds" else epoch  # or 59.9999 is cut to 59
        return (_NOON + datetime.timedelta(seconds=epoch)).isoformat(timespec=timespec)
    except OverflowError:
        return f"JD {J2000 + epoch / DAY:.1f}"


def _erfa() -> ModuleType:
    return import_extra("erfa", "ephemeris")
