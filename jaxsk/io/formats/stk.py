"""Read an ephemeris file of STK, a `.e` file."""

import re

import numpy as np

from jaxsk.core import epochs
from jaxsk.core.errors import InputError, located, short_repr
from jaxsk.core.quantities import SI, factor, parse_number
from jaxsk.io.formats.segments import Segment

#: STK's J2000 is the mean equator and equinox of that date, and so not quite the ICRF.
_FRAMES = {
    "j2000": "EME2000",
    "icrf": "ICRF",
    "inertial": "ICRF",
    "fixed": "ITRF",
    "trueofdate": "TOD",
    "meanofdate": "MOD",
    "temeofdate": "TEME",
}
#: The numbers after the time in a row, for each form of table that is read.
_FORMS = {"ephemeristimeposvel": 6, "ephemeristimeposvelacc": 9}
_DATE_SCALES = {"utcg": "UTC", "iso-ymd": "UTC", "taig": "TAI", "tdtg": "TT", "gpsg": "GPS"}


def is_stk(text: str) -> bool:
    return bool(re.search(r"^\s*BEGIN\s+Ephemeris\b", text[:10_000], re.IGNORECASE | re.MULTILINE))


def parse_stk(text: str) -> list[Segment]:
    keys, form, rows = _split(text)
    centre = keys.get("centralbody", "Earth")
    axes = keys.get("coordinatesystem", "Fixed")
    is_the_earths = centre.lower() == "earth" or axes.lower() in ("j2000", "icrf")
    if axes.lower() not in _FRAMES or not is_the_earths:
        problem = f"is {short_repr(axes)}, which is not read; export the file in ICRF"
        raise InputError(problem, "CoordinateSystem")
    with located("NumberOfEphemerisPoints"):
        count = int(parse_number(keys.get("numberofephemerispoints", str(len(rows)))))
        if not 0 < count <= len(rows):
            raise InputError(f"is {count}, but there are {len(rows)}; the file may be truncated")
    times = []
    states = []
    for number, words in rows[:count]:
        with located(f"line {number}"):
            if len(words) <= _FORMS[form]:
                raise InputError("is truncated or malformed; give a time and six numbers")
            times.append((number, " ".join(words[: -_FORMS[form]])))
            states.append([parse_number(word) for word in words[-_FORMS[form] :][:6]])
    with located("DistanceUnit"):
        km = factor(keys.get("distanceunit", "meters").lower(), "m", SI) / 1e3
    return [Segment("", centre, _FRAMES[axes.lower()], _epochs(keys, times), km * np.array(states))]


def _split(text: str) -> tuple[dict[str, str], str, list[tuple[int, list[str]]]]:
    """The keywords in lower case with their values, the table's form, and its numbered rows."""
    keys: dict[str, str] = {}
    form = ""
    rows: list[tuple[int, list[str]]] = []
    for number, line in enumerate(text.split("\n"), 1):
        words = line.partition("#")[0].split()
        key = words[0].lower() if words else ""
        if form and key[:1].isalpha():
            return keys, form, rows  # a covariance, or the end
        if form and words:
            rows.append((number, words))
        elif key in _FORMS:
            form = key
        elif key.startswith("ephemeris"):
            problem = f"holds {short_repr(words[0])}, which is not read"
            raise InputError(f"{problem}; export EphemerisTimePosVel", f"line {number}")
        elif words:
            keys[key] = " ".join(words[1:])
    raise InputError("is truncated: it has no table that ends with END Ephemeris; export it again")


def _epochs(keys: dict[str, str], times: list[tuple[int, str]]) -> np.ndarray:
    form = keys.get("timeformat", "EpSec")
    if form.lower() in _DATE_SCALES:
        return epochs.from_dates([text for _, text in times], _DATE_SCALES[form.lower()])
    if form.lower() != "epsec":
        raise InputError(f"is {short_repr(form)}, which is not read; use EpSec", "TimeFormat")
    with located("ScenarioEpoch"):
        if "scenarioepoch" not in keys:
            raise InputError("is missing, so the times have no date; add it")
        start = epochs.from_dates([keys["scenarioepoch"]], "UTC")
    seconds = []
    for number, text in times:
        with located(f"line {number}"):
            seconds.append(parse_number(text))
    return start + np.array(seconds)
