"""Read the table of astroquery's `Horizons.vectors()`, saved as CSV in au, days and TDB."""

import numpy as np

from jaxsk.core import epochs
from jaxsk.core.errors import InputError, located
from jaxsk.core.units import AU, DAY
from jaxsk.io.formats.horizons import VectorRecord, julian_digits
from jaxsk.io.formats.kernels import centre_code
from jaxsk.io.formats.segments import Segment
from jaxsk.io.formats.tables import read_sheet, split_heading
from jaxsk.io.formats.text import normalize_key
from jaxsk.simulation.cases import COMPONENTS

#: The frames that astroquery's `refplane` argument names in words of its own.
_PLANES = {"EARTH": "ICRF", "FRAME": "ICRF"}
_DATE = "datetime_jd"


def is_astroquery(text: str) -> bool:
    return _DATE in normalize_key(text[:10_000])


def parse_astroquery(text: str, centre: str | None, frame: str | None) -> list[Segment]:
    """Return one segment for each target. The table states neither its centre nor its frame."""
    sheet = read_sheet(text, lambda names: len({_DATE, *COMPONENTS} & set(names)), _DATE)
    headings = [split_heading(heading) for heading in sheet.headings]
    names = [name for name, _ in headings]
    for name in (_DATE, *COMPONENTS):
        if name not in names:
            raise InputError(f"has no column '{name}'; save the table that vectors() returns")
        if name != _DATE and headings[names.index(name)][1].upper()[:2] not in ("", "AU"):
            raise InputError("must be in au and days, as astroquery gives it", f"column '{name}'")
    for key, value, usual in (("centre", centre, "sun"), ("frame", frame, "ecliptic")):
        if value is None:
            raise InputError(
                f"does not say its {key}; give {key} in [reference], or --{key} to jaxsk orbit. "
                f'It is "{usual}" unless the query asked for another'
            )
    centre = str(centre)
    centre_code(centre)  # raises if the centre is not supported
    axes = _PLANES.get(str(frame).strip().upper(), str(frame).strip().upper())
    targets: dict[str, list[VectorRecord]] = {}
    for line, cells in sheet.rows:
        row = dict(zip(names, cells, strict=True))
        with located(f"line {line}"):
            date = julian_digits(row[_DATE])
        state = [sheet.number(line, name, row[name]) for name in COMPONENTS]
        record = date, row.get("datetime_str", ""), state
        targets.setdefault(row.get("targetname", ""), []).append(record)
    segments = []
    for name, records in targets.items():
        julian, calendar, states = zip(*records, strict=True)
        km = np.array(states) * np.repeat([AU / 1e3, AU / 1e3 / DAY], 3)
        times = epochs.from_horizons(julian, calendar, "TDB")
        segments.append(Segment(name, centre, axes, times, km))
    return segments
