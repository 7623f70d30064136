"""JPL Horizons vector tables, as labelled text or CSV."""

import re
import warnings

import numpy as np

from jaxsk.core.errors import InputError, located, shortened
from jaxsk.core.units import AU, DAY
from jaxsk.formats import epochs
from jaxsk.formats.quantities import parse_number
from jaxsk.formats.tables import split_rows
from jaxsk.formats.trajectories import Segment

#: km per unit of length, and seconds per unit of time.
_UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, DAY), "AU-D": (AU / 1e3, DAY)}
_LABELS = ("X", "Y", "Z", "VX", "VY", "VZ")
_SCALES = {"TDB": "TDB", "CT": "TDB", "TT": "TT", "UT": "UTC"}


def is_horizons(text: str) -> bool:
    return "$$SOE" in text or "Target body name" in text


def parse_horizons(text: str) -> list[Segment]:
    head, started, rest = text.partition("$$SOE")
    body, ended, _ = rest.partition("$$EOE")
    if not (started and ended):
        missing = "$$EOE" if started else "$$SOE"
        raise InputError(f"the table is truncated: it has no {missing} line; download it again")

    def setting(name: str, default: str | None = None) -> str:
        found = re.findall(rf"(?im)^[ \t\"]*{name}[ \t]*:[ \t]*([^{{\n\";,\t]*)", head)
        if not found and default is None:
            raise InputError(f"the header has no '{name}' line; keep the header of the table")
        return found[-1].strip() if found else str(default)

    kind, units = setting("Output type", "").upper(), setting("Output units").upper()
    if "CARTESIAN" not in kind or units not in _UNITS:
        raise InputError(f"this is {shortened(kind)} in {shortened(units)}; request a vector table")
    if "GEOMETRIC" not in kind:
        warnings.warn(
            "the Horizons table is light-time corrected, so its states are not where the "
            "spacecraft was at the times given; request geometric states",
            stacklevel=2,
        )
    if (site := setting("Center-site name", "BODY CENTER")).upper() != "BODY CENTER":
        raise InputError(f"the centre is the site {shortened(site)}; request a body's centre")
    column = re.search(r"(?m)^[ \t\"]*JD(TDB|CT|TT|UT)\b.*", head)
    if not column:
        raise InputError(
            "the header does not name a Julian date column; keep the header of the table"
        )
    first_line = head.count("\n") + 1
    if delimiter := re.search(r"([,;\t])[ \"]*X\b", column[0]):
        records = _csv_records(
            body.partition("\n")[2].removesuffix('"'), column[0], delimiter[1], first_line + 1
        )
    else:
        records = _text_records(body, first_line)
    if not records:
        raise InputError("has no records between $$SOE and $$EOE")
    table, (km, seconds) = np.array(records), _UNITS[units]
    times = epochs.from_julian(table[:, 0], 0.0, _SCALES[column[1]])
    name, centre = (
        re.sub(r"\s*\(.*", "", setting(f"{role} body name")) for role in ("Target", "Center")
    )
    frame = _frame(setting("Reference frame"), setting("Coordinate syste?m", ""))
    return [Segment(name, centre, frame, times, table[:, 1:] * np.repeat([km, km / seconds], 3))]


def _frame(frame: str, plane: str) -> str:
    """Tables from before 2021 give the plane on a line of its own."""
    if frame.upper().startswith("ECLIPTIC OF J2000"):
        return "ECLIPJ2000"
    if frame.upper() not in ("ICRF", "ICRF/J2000.0"):
        return frame
    if plane.lower().startswith("ecliptic"):
        return "ECLIPJ2000"
    return "ICRF" if not plane or plane.lower().startswith("earth mean equator") else plane


def _numbers(values: dict[str, str], line: int) -> list[float]:
    with located(f"line {line}"):
        for label in _LABELS:
            if not values.get(label):
                raise InputError(
                    f"the record has no {label}: it is truncated, or has no velocities"
                )
        return [parse_number(values[label]) for label in ("JD", *_LABELS)]


def _csv_records(body: str, heading: str, delimiter: str, first_line: int) -> list[list[float]]:
    ((_, headings),) = split_rows(heading, delimiter)
    names = ["JD", *(name.upper() for name in headings[1:])]
    return [
        _numbers(dict(zip(names, cells, strict=False)), first_line + number - 1)
        for number, cells in split_rows(body, delimiter)
        if any(cells)
    ]


def _text_records(body: str, first_line: int) -> list[list[float]]:
    records: list[tuple[int, dict[str, str]]] = []
    for number, line in enumerate(body.upper().split("\n"), first_line):
        if start := re.match(r"\s*(\d+\.\d*)\s*=", line):
            records.append((number, {"JD": start[1]}))
        elif line.strip():
            values = dict(re.findall(r"([A-Z][A-Z_]*)\s*=\s*(\S+)", line))
            if not records or values.keys() & records[-1][1].keys():
                raise InputError("these values have no date line above them", f"line {number}")
            if not values:  # an unlabelled table: position, then velocity
                unfilled = [label for label in _LABELS if label not in records[-1][1]]
                values = dict(zip(unfilled, line.split(), strict=False))
            records[-1][1].update(values)
    return [_numbers(values, number) for number, values in records]
