"""Calendar dates and time scales, through ERFA. An epoch is TDB seconds past J2000."""

import contextlib
import datetime
import decimal
import math
import re
import warnings
from collections.abc import Sequence

import erfa
import numpy as np
from jaxtyping import Float, Shaped

from jaxsk.core.errors import InputError, short_repr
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


def _as_iso(text: str) -> str:
    """Respell a date whose order is plain: "1 MAR 2026", "2026/03/01" or "2026-MAR-01"."""
    text = re.sub(r"^(\d\d?)[ -]([A-Z]{3})[ -](\d{4})", r"\3-\2-\1", text)
    text = re.sub("|".join(_MONTHS), lambda name: str(_MONTHS.index(name[0]) + 1), text)
    text = re.sub(r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-", text.removesuffix("+00:00"))
    return re.sub(r"(?<=[- T])\d(?![\d.])", r"0\g<0>", " ".join(text.split()))


def _date_fields(text: str) -> tuple[float, ...]:
    match = _DATE.fullmatch(_as_iso(text.strip().upper()))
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


def in_full(date: str) -> str:
    """The same date as 2026-03-01T12:00:00.000000."""
    *whole, seconds = _date_fields(date)
    moment = datetime.datetime(*map(int, whole)) + datetime.timedelta(seconds=seconds)  # type: ignore[arg-type]
    return moment.isoformat(timespec="microseconds")


def check_scale(scale: str) -> None:
    if scale not in SCALES:
        problem = f"the time scale {short_repr(scale)} is not supported; use {', '.join(SCALES)}"
        raise InputError(problem)


def from_dates(dates: Sequence[str], scale: str) -> Float[np.ndarray, " dates"]:
    check_scale(scale)
    *whole, seconds = np.array([_date_fields(date) for date in dates]).T
    with warnings.catch_warnings(action="ignore"):  # ERFA cannot know of future leap seconds
        day, fraction = erfa.dtf2d(scale, *(part.astype(int) for part in whole), seconds)
    return from_julian(day, fraction, scale)


def from_julian(
    day: Float[np.ndarray, " dates"], fraction: Float[np.ndarray, " dates"], scale: str
) -> Float[np.ndarray, " dates"]:
    check_scale(scale)
    if scale != "TDB":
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


def parse_epoch(text: str, usual_scale: str = "TDB") -> float:
    """Parse a date with an optional time and scale, as "2022-03-01 12:00 UTC"."""
    match = re.fullmatch(r"(.*?)(?:\s+([A-Za-z][A-Za-z0-9]+))?", text.strip(), re.DOTALL)
    assert match
    scale = (match[2] or ("UTC" if match[1].endswith(("Z", "z")) else usual_scale)).upper()
    return float(from_dates([match[1]], scale)[0])


def parse_clock(text: str) -> float:
    """Parse a time of day, as "22:30", into the seconds since midnight."""
    match = re.fullmatch(r"(\d\d?):([0-5]\d)(?::([0-5]\d))?", text.strip())
    seconds = np.dot([3600, 60, 1], [*map(int, match.groups("0"))]) if match else math.inf
    if seconds > DAY:
        raise InputError(f'{short_repr(text)} is not a time of day; write it as "22:30"')
    return float(seconds)


def to_date(epoch: float, timespec: str = "seconds") -> str:
    """Format an epoch as an ISO date in TDB, which has no leap seconds."""
    try:
        epoch = round(epoch, 3) if timespec == "seconds" else epoch  # or 59.9999 is cut to 59
        return (_NOON + datetime.timedelta(seconds=epoch)).isoformat(timespec=timespec)
    except OverflowError:
        return f"JD {J2000 + epoch / DAY:.1f}"


def _lead_on_utc(epoch: float) -> float:
    """TDB minus UTC at an epoch, in seconds."""
    days = epoch / DAY
    with warnings.catch_warnings(action="ignore"):
        utc = erfa.taiutc(*erfa.tttai(*erfa.tdbtt(J2000, days, erfa.dtdb(J2000, days, 0, 0, 0, 0))))
    return float(epoch - (utc[0] - J2000 + utc[1]) * DAY)


def universal_days(dates: Float[np.ndarray, " dates"]) -> Float[np.ndarray, " dates"]:
    """UT1 in days past J2000. It is taken to be UTC at the first date, and to run on evenly."""
    return (dates - _lead_on_utc(dates[0])) / DAY


def to_universal(dates: Float[np.ndarray, " dates"]) -> Shaped[np.ndarray, " dates"]:
    """Epochs as NumPy's dates in that universal time."""
    return np.datetime64(_NOON) + np.round(1e3 * DAY * universal_days(dates)).astype("m8[ms]")


def time_of_day(epoch: float) -> float:
    """The seconds since midnight in UTC."""
    return (epoch - _lead_on_utc(epoch) + DAY / 2) % DAY
