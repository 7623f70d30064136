"""Read SGP4's mean elements: two-line element sets, and CCSDS Orbit Mean-Elements Messages.

They mean something only to SGP4, which turns them into a state in TEME.
"""

import functools
import json
import re
import warnings
from collections.abc import Iterator

import numpy as np
from sgp4 import api, earth_gravity, io, omm

from jaxsk.core import epochs
from jaxsk.core.errors import InputError, located, short_repr
from jaxsk.core.quantities import parse_number
from jaxsk.core.units import DAY
from jaxsk.io.formats.keywords import is_message, messages, required
from jaxsk.io.formats.segments import Segment
from jaxsk.io.formats.tables import read_sheet, split_heading

_TLE_LINE = re.compile(r"^\s*[12]\s+[0-9A-Z]{1,5}[UCS]?\s+\S+\s+\S+\s+\S+\s+\S+.*$", re.MULTILINE)
_LINE_LENGTH = 69
#: The keywords that SGP4 needs, and the unit of each in the standard.
_ELEMENTS = {
    "MEAN_MOTION": "rev/day",
    "ECCENTRICITY": "",
    **dict.fromkeys(("INCLINATION", "RA_OF_ASC_NODE", "ARG_OF_PERICENTER", "MEAN_ANOMALY"), "deg"),
    "BSTAR": "1/er",
}
#: The keywords that the sgp4 package asks for, and that do not affect the orbit.
_UNUSED = (
    "CLASSIFICATION_TYPE OBJECT_ID EPHEMERIS_TYPE ELEMENT_SET_NO REV_AT_EPOCH NORAD_CAT_ID "
    "MEAN_MOTION_DOT MEAN_MOTION_DDOT"
).split()
#: The ephemeris type of SGP4-XP, whose elements SGP4 misreads.
_XP = "4"
#: After this many days, SGP4's place along a low orbit is out by hundreds of kilometres.
_STALE_DAYS = 30

#: An object's name and its elements.
_Named = tuple[str, api.Satrec]


def is_tle(text: str) -> bool:
    return bool(re.search(r"^\s*1\s+[0-9A-Z]{1,5}[UCS]\s", text[:10_000], re.MULTILINE))


def is_omm(text: str) -> bool:
    return is_message(text, "OMM") or "RA_OF_ASC_NODE" in re.sub("[ -]", "_", text[:10_000].upper())


def parse_element_sets(text: str) -> list[Segment]:
    """Return a segment of one record for each object: its state at its latest epoch."""
    objects: dict[str, list[api.Satrec]] = {}
    for name, elements in _omm_sets(text) if is_omm(text) else _tle_sets(text):
        objects.setdefault(name, []).append(elements)
    if not objects:
        raise InputError("holds no elements; it may be truncated, so get it again")
    return [_state(name, sets, max(map(_epoch_of, sets))) for name, sets in objects.items()]


def _epoch_of(elements: api.Satrec) -> float:
    day, fraction = np.array([[elements.jdsatepoch], [elements.jdsatepochF]])
    return float(epochs.from_julian(day, fraction, "UTC")[0])


def _state(name: str, sets: list[api.Satrec], epoch: float) -> Segment:
    """The state at an epoch, from the set that is nearest to it."""
    elements = min(sets, key=lambda each: abs(epoch - _epoch_of(each)))
    age = epoch - _epoch_of(elements)
    error, position, velocity = elements.sgp4_tsince(age / 60)
    if error:
        problem = f"SGP4 fails for '{name}' at {epochs.to_date(epoch)}: {api.SGP4_ERRORS[error]}"
        raise InputError(f"{problem}; check the elements and the epoch")
    if abs(age) > _STALE_DAYS * DAY:
        doubt = f"the elements of '{name}' are {abs(age) / DAY:.0f} days from the epoch"
        warnings.warn(f"{doubt}, so the orbit is only roughly the satellite's", stacklevel=2)
    state = np.array([[*position, *velocity]])
    at_epoch = functools.partial(_state, name, sets)
    return Segment(name, "EARTH", "TEME", np.array([epoch]), state, at_epoch=at_epoch)


def _tle_sets(text: str) -> Iterator[_Named]:
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    title = ""
    rest = iter(lines)
    for number, line in rest:
        if not _TLE_LINE.fullmatch(line):
            title = "" if line.startswith("#") else line.removeprefix("0 ")
            continue
        following, second = next(rest, (number, ""))
        with located(f"lines {number} and {following}"):
            _check_lines(line, second)
        number_in_catalogue = line[2:7].strip()
        name = f"{title} ({number_in_catalogue})" if title else number_in_catalogue
        yield name, api.Satrec.twoline2rv(line, second)
        title = ""


def _check_lines(first: str, second: str) -> None:
    """The sgp4 package's quick reader checks nothing, so its strict one goes first."""
    remedy = "copy them again, with their spaces as they were"
    if (first[:1], second[:1]) != ("1", "2"):
        raise InputError(f"are not the lines 1 and 2 of a TLE; {remedy}")
    try:
        io.twoline2rv(first, second, earth_gravity.wgs72)
    except (ValueError, IndexError, ArithmeticError):
        raise InputError(f"are not in a TLE's {_LINE_LENGTH} columns; {remedy}") from None
    try:
        io.verify_checksum(first, second)
    except ValueError:
        raise InputError(f"fail their checksum, so a digit has changed; {remedy}") from None
    if first[62] == _XP:
        raise InputError("are elements for SGP4-XP, which is not read; get those for SGP4")


def _omm_sets(text: str) -> Iterator[_Named]:
    for message in _omm_messages(text):
        theory = message.get("MEAN_ELEMENT_THEORY") or "SGP4"
        theory = "SGP4-XP" if message.get("EPHEMERIS_TYPE") == _XP else theory
        if theory.upper() not in ("SGP4", "SGP/SGP4", "TLE"):
            problem = f"holds elements for {short_repr(theory)}, which is not read"
            raise InputError(f"{problem}; get those for SGP4, or an OPM")
        for key, needed in (("REF_FRAME", "TEME"), ("TIME_SYSTEM", "UTC")):
            if (message.get(key) or needed).upper() != needed:
                raise InputError(f"must be {needed} for SGP4's elements; get the file again", key)
        fields = dict.fromkeys(_UNUSED, "0") | {key: _element(message, key) for key in _ELEMENTS}
        date = required(message, "EPOCH")
        with located("EPOCH"):
            fields["EPOCH"] = epochs.in_full(date)
        elements = api.Satrec()
        omm.initialize(elements, fields)
        title = message.get("OBJECT_NAME", "")
        number = message.get("NORAD_CAT_ID", "")
        yield f"{title} ({number})" if title and number else title or number, elements


def _element(message: dict[str, str], key: str) -> str:
    value = required(message, key)
    with located(key):
        if split_heading(value)[1].lower() not in ("", _ELEMENTS[key]):
            raise InputError(f"must be in {_ELEMENTS[key]}, as the standard has it")
        return repr(parse_number(value.partition("[")[0]))


def _omm_messages(text: str) -> list[dict[str, str]]:
    """Besides the standard's two forms, CelesTrak and Space-Track serve JSON and CSV."""
    if text.lstrip().startswith(("[", "{")):
        try:
            data = json.loads(text)
            records = data if isinstance(data, list) else [data]
            return [{k.upper(): str(v) for k, v in x.items() if v is not None} for x in records]
        except (ValueError, RecursionError, AttributeError):
            raise InputError("is not a JSON list of OMMs; it may be truncated") from None
    if found := messages(text, "OMM"):
        return found
    sheet = read_sheet(
        text, lambda names: sum(n.upper() in _ELEMENTS for n in names), "MEAN_MOTION"
    )
    keys = [split_heading(heading)[0].upper() for heading in sheet.headings]
    rows = [(line, dict(zip(keys, cells, strict=True))) for line, cells in sheet.rows]
    numeric = _ELEMENTS.keys() & set(keys)
    return [row | {k: repr(sheet.number(line, k, row[k])) for k in numeric} for line, row in rows]
