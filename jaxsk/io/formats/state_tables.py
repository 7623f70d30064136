"""Read a table with a column of epochs and six of states: a plain one, or a report from GMAT."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsk.core import epochs
from jaxsk.core.errors import InputError, located, short_repr
from jaxsk.core.pandas_tables import COMPONENTS
from jaxsk.core.quantities import SI, factor
from jaxsk.io.formats.segments import Segment
from jaxsk.io.formats.tables import Sheet, read_sheet, split_heading

_SCALE = "utc|tai|tt|tdb|gps"
#: GMAT writes `Sat.UTCGregorian`, `Sat.A1ModJulian` and `Sat.EarthICRF.VX`.
_GMAT_TIME = re.compile(rf"(\w+)\.(a1|{_SCALE})(gregorian|modjulian)")
_GMAT_STATE = re.compile(r"(\w+)\.(?:(\w+)\.)?(v?[xyz])")
_GMAT_FRAMES = {
    "earthmj2000eq": "EME2000",
    "earthmj2000ec": "ECLIPJ2000",
    "earthicrf": "ICRF",
    "earthfixed": "ITRF",
}
_TIME = re.compile(rf"(epoch|date_?time|timestamp|date|time|m?jd)(?:_({_SCALE}))?|({_SCALE})")
_STATE = re.compile(r"(?:r_?|(v)_?)?([xyz])(_?dot)?(?:_(k?m)(?:_?(s))?)?")
#: The Julian date from which each count of days starts.
_ORIGINS = {"jd": 0.0, "mjd": 2400000.5, "modjulian": 2430000.0}
_A1_MINUS_TAI = 0.0343817
_MOST_TITLE = 20_000


def is_state_table(text: str) -> bool:
    """Whether a line near the top names a time and a state. A catalogue of orbits has a period."""
    for line in text[:_MOST_TITLE].lower().split("\n"):
        names = re.findall(r"[\w.]+", line)
        if _count_components(names) >= 3 and any(map(_is_time, names)) and "period" not in line:
            return True
    return False


def _is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(name) or _GMAT_TIME.fullmatch(name))


def _component(name: str) -> str | None:
    if gmat := _GMAT_STATE.fullmatch(name):
        return gmat[3]
    plain = _STATE.fullmatch(name)
    return ("v" if plain[1] or plain[3] else "") + plain[2] if plain else None


def _count_components(names: Sequence[str]) -> int:
    return len({*map(_component, names)} - {None})


def parse_state_table(text: str, centre: str | None, frame: str | None) -> list[Segment]:
    """A plain table is from the Earth in km, km/s and UTC, unless it or `centre` says otherwise."""
    sheet = read_sheet(_delimited(text), _count_components, "an epoch, x, y, z, vx, vy and vz")
    names = [split_heading(heading)[0] for heading in sheet.headings]
    columns = [_only_column(sheet, names, component) for component in COMPONENTS]
    states = np.array([_numbers(sheet, k) * _size_in_km(sheet.headings[k]) for k in columns]).T
    dates = _epochs(sheet, names)
    owners = {match.group(1, 2) for k in columns if (match := _GMAT_STATE.fullmatch(names[k]))}
    if not owners:
        if frame is None:
            remedy = "give frame beside the file's name, or --frame to jaxsk orbit"
            raise InputError(f"does not say its frame; {remedy}: ICRF, EME2000, TEME, TOD or ITRF")
        return [Segment("", centre or "EARTH", frame, dates, states)]
    systems = {system or "earthmj2000eq" for _, system in owners}
    if len(systems) > 1 or len({name for name, _ in owners}) > 1:
        raise InputError("mixes spacecraft or coordinate systems in one state; report one of each")
    heading = sheet.headings[columns[0]]
    known = _GMAT_FRAMES.get(systems.pop())
    if known and (centre or frame):
        raise InputError("says its own centre and frame; leave yours out")
    if not (known or (centre and frame)):
        problem = "is in a coordinate system of your own; give its centre and frame"
        raise InputError(f"{problem}, or report EarthMJ2000Eq", f"column '{heading}'")
    return [
        Segment(heading.partition(".")[0], centre or "EARTH", known or str(frame), dates, states)
    ]


def _delimited(text: str) -> str:
    """Put tabs between columns that only spaces part. A space within a date or a heading stays."""
    lines = text.split("\n")
    heading = max(
        lines[:50], key=lambda line: _count_components(re.findall(r"[\w.]+", line.lower()))
    )
    if re.search(r"[,;\t|]", heading):
        return text
    between = re.compile(r"(?<![A-Za-z]{3}) +(?![ \[(]|[A-Za-z]{3} |\d\d?:)")
    titles = re.sub(r" +(?![ \[(])", "\t", heading.strip().lstrip("#% "))
    return "\n".join(titles if x == heading else between.sub("\t", x.strip()) for x in lines)


def _only_column(sheet: Sheet, names: list[str], component: str) -> int:
    found = [k for k, name in enumerate(names) if _component(name) == component]
    if not found:
        raise InputError(f"has no column '{component}'; give x, y, z, vx, vy and vz")
    if len(found) > 1:
        both = " and ".join(short_repr(sheet.headings[k]) for k in found[:2])
        raise InputError(f"has both {both}; keep one state")
    return found[0]


def _numbers(sheet: Sheet, column: int) -> Float[np.ndarray, " rows"]:
    heading = sheet.headings[column]
    return np.array([sheet.number(line, heading, cells[column]) for line, cells in sheet.rows])


def _size_in_km(heading: str) -> float:
    name, unit = split_heading(heading)
    usual = "km/s" if str(_component(name)).startswith("v") else "km"
    if (suffix := _STATE.fullmatch(name)) and suffix[4]:
        unit = unit or suffix[4] + ("/s" if suffix[5] else "")
    with located(f"column '{heading}'"):
        return factor(unit or usual, usual, SI) / 1e3


def _epochs(sheet: Sheet, names: list[str]) -> Float[np.ndarray, " rows"]:
    candidates = [k for k, name in enumerate(names) if _is_time(name)]
    if not candidates:
        raise InputError("has no column 'epoch'; add one, with dates such as 2026-03-01T12:00:00")
    # A report may have several. Dates are the most exact, and a column `time` may be in seconds.
    column = min(candidates, key=lambda k: not re.search(r"\d[-/ :]\w", sheet.rows[0][1][k]))
    heading = sheet.headings[column]
    unit = split_heading(heading)[1].lower()
    gmat = _GMAT_TIME.fullmatch(names[column])
    plain = _TIME.fullmatch(names[column])
    form, scale = (gmat[3], gmat[2]) if gmat else (plain[1], plain[2] or plain[3])  # type: ignore[index]
    scale = (scale or (unit if unit not in ("", "d", "day", "days") else "utc")).upper()
    lag = _A1_MINUS_TAI if scale == "A1" else 0.0
    scale = scale.replace("A1", "TAI")
    if form in _ORIGINS:
        days, fractions = np.divmod(_numbers(sheet, column), 1)
        with located(f"column '{heading}'"):
            return epochs.from_julian(days + _ORIGINS[form], fractions, scale) - lag
    dates = [cells[column] for _, cells in sheet.rows]
    if names[column] == "date" and "time" in names:
        dates = [f"{cells[column]} {cells[names.index('time')]}" for _, cells in sheet.rows]
    with located(f"column '{heading}'"):
        return (
            epochs.from_dates([date.upper().removesuffix(f" {scale}") for date in dates], scale)
            - lag
        )
