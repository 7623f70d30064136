"""JPL Horizons vector tables, as text or CSV, alone or in the JSON that its API returns."""

import json
import re
from typing import TypeAlias

import numpy as np

from jaxsk.core import epochs
from jaxsk.core.errors import InputError, located, short_repr
from jaxsk.core.quantities import parse_number
from jaxsk.core.units import AU, DAY
from jaxsk.io.formats.segments import Segment
from jaxsk.io.formats.tables import split_rows

#: Each of Horizons' output units, as km per unit of length and seconds per unit of time.
_UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, DAY), "AU-D": (AU / 1e3, DAY)}
_LABELS = ("X", "Y", "Z", "VX", "VY", "VZ")
_SCALES = {"TDB": "TDB", "CT": "TDB", "TT": "TT", "UT": "UTC"}
#: One row of a table: its Julian and calendar dates as they were written, and its state.
VectorRecord: TypeAlias = tuple[str, str, list[float]]


def is_horizons(text: str) -> bool:
    is_reply = text.lstrip().startswith("{") and "Horizons" in text[:1000] + text[-1000:]
    return is_reply or "$$SOE" in text or "Target body name" in text


def parse_horizons(text: str) -> list[Segment]:
    """Return one segment for each table in the text."""
    if text.lstrip().startswith("{") or "\\n$$SOE" in text:  # only JSON spells a line break so
        text = _result_of(text)
    *tables, rest = text.split("$$EOE")
    if not tables or "$$SOE" in rest or any(table.count("$$SOE") != 1 for table in tables):
        missing = "$$EOE" if text.count("$$SOE") > len(tables) else "$$SOE"
        raise InputError(f"the table is truncated: it has no {missing} line; download it again")
    segments = []
    heads = ""
    line = 1
    for table in tables:
        head, _, body = table.partition("$$SOE")
        heads = f"{heads}\n{head}"  # a later table may rely on an earlier header
        line += head.count("\n")
        segments.append(_parse_table(heads, body, line))
        line += body.count("\n")
    return segments


def _result_of(reply: str) -> str:
    try:
        data = json.loads(reply)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not valid JSON ({error}); save the whole reply again") from None
    data = data if isinstance(data, dict) else {}
    result = data.get("result")
    if "error" in data or not isinstance(result, str) or "$$SOE" not in result:
        said = " ".join(str(data.get("error") or result or data.get("message") or "").split())
        instead = f", but {short_repr(said)}" if said else ""
        raise InputError(f"Horizons sent no table{instead}; correct the request")
    return result


def _parse_table(head: str, body: str, first_line: int) -> Segment:
    def setting(name: str, default: str | None = None) -> str:
        values = re.findall(rf"(?im)^[ \t\"]*{name}[ \t]*:[ \t]*([^{{\n\";,\t]*)", head)
        if not values and default is None:
            raise InputError(f"the header has no '{name}' line; keep the header of the table")
        return values[-1].strip() if values else str(default)

    kind = setting("Output type", "").upper()
    units = setting("Output units").upper()
    if "CARTESIAN" not in kind or units not in _UNITS:
        problem = f"this is {short_repr(kind)} in {short_repr(units)}; request a vector table"
        raise InputError(problem)
    site = setting("Center-site name", "BODY CENTER")
    if site.upper() != "BODY CENTER":
        raise InputError(f"the centre is the site {short_repr(site)}; request a body's centre")
    headings = list(re.finditer(r"(?m)^[ \t\"]*JD(TDB|CT|TT|UT)\b.*", head))
    if not headings:
        problem = "the header does not name a Julian date column; keep the header of the table"
        raise InputError(problem)
    heading = headings[-1]
    delimiter = re.search(r"([,;\t])[ \"]*X\b", heading[0])
    if delimiter:
        rows = body.partition("\n")[2].removesuffix('"')
        records = _csv_records(rows, heading[0], delimiter[1], first_line + 1)
    else:
        named = re.findall(r"[A-Z]\w*", head[heading.end() :].partition("*")[0].upper())
        records = _text_records(body, named or list(_LABELS), first_line)
    if not records:
        raise InputError("has no records between $$SOE and $$EOE")
    julian, calendar, states = zip(*records, strict=True)
    km, seconds = _UNITS[units]
    times = epochs.from_horizons(julian, calendar, _SCALES[heading[1]])
    name = re.sub(r"\s*\(.*", "", setting("Target body name"))
    centre = re.sub(r"\s*\(.*", "", setting("Center body name"))
    frame = _frame(setting("Reference frame"), setting("Coordinate syste?m", ""))
    scaled = np.array(states) * np.repeat([km, km / seconds], 3)
    return Segment(name, centre, frame, times, scaled, is_geometric="GEOMETRIC" in kind)


def _frame(frame: str, plane: str) -> str:
    """Return the frame's name. Tables from before 2021 give the plane on a line of its own."""
    if frame.upper().startswith("ECLIPTIC OF J2000"):
        return "ECLIPJ2000"
    if frame.upper() not in ("ICRF", "ICRF/J2000.0"):
        return frame
    if plane.lower().startswith("ecliptic"):
        return "ECLIPJ2000"
    return "ICRF" if not plane or plane.lower().startswith("earth mean equator") else plane


def _parse_record(values: dict[str, str], calendar: str, line: int) -> VectorRecord:
    with located(f"line {line}"):
        for label in _LABELS:
            if not values.get(label):
                raise InputError(
                    f"the record has no {label}: it is truncated, or the table has no velocities; "
                    "request table 2 or 3"
                )
        state = [parse_number(values[label]) for label in _LABELS]
        return julian_digits(values["JD"]), calendar, state


def julian_digits(text: str) -> str:
    """Return a Julian date as text with a decimal point; a float would lose its last digit."""
    value = parse_number(text)
    if not 0 < value < 1e7:
        raise InputError(f"{short_repr(text)} is not a Julian date")
    return text.replace(",", ".") if re.fullmatch(r"\d+[.,]\d+", text) else repr(value)


def _csv_records(body: str, heading: str, delimiter: str, first_line: int) -> list[VectorRecord]:
    ((_, headings),) = split_rows(heading, delimiter)
    names = ["JD", *(name.upper() for name in headings[1:])]
    records = []
    for number, cells in split_rows(body, delimiter):
        if any(cells):
            values = dict(zip(names, cells, strict=False))
            records.append(_parse_record(values, " ".join(cells[1:2]), first_line + number - 1))
    return records


def _text_records(body: str, columns: list[str], first_line: int) -> list[VectorRecord]:
    """Parse the plain-text layout. Unlabelled values fill the header's `columns` in order."""
    records: list[tuple[dict[str, str], str, int]] = []
    for number, line in enumerate(body.upper().split("\n"), first_line):
        if start := re.match(r"\s*(\d+\.\d*)\s*=", line):
            records.append(({"JD": start[1]}, line, number))
        elif line.strip():
            values = dict(re.findall(r"([A-Z][A-Z_]*)\s*=\s*(\S+)", line))
            if not records or values.keys() & records[-1][0].keys():
                raise InputError("these values have no date line above them", f"line {number}")
            if not values:
                unfilled = [label for label in columns if label not in records[-1][0]]
                values = dict(zip(unfilled, line.split(), strict=False))
            records[-1][0].update(values)
    return [_parse_record(*record) for record in records]
