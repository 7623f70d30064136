"""JPL's three-body periodic orbit catalogue: its web CSV, its API's JSON, or a list of records."""

import dataclasses
import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsk.core.errors import InputError, located, short_repr
from jaxsk.core.fields import declarations
from jaxsk.core.quantities import parse_number
from jaxsk.core.units import DAY, Units
from jaxsk.io.formats.tables import read_sheet, split_heading
from jaxsk.io.formats.text import MEGABYTE, normalize_key
from jaxsk.io.formats.workbooks import read_table
from jaxsk.models.dynamics.cr3bp import CR3BP, SYSTEMS
from jaxsk.models.orbits.periodic import PeriodicOrbit
from jaxsk.simulation.cases import COMPONENTS

#: The catalogue's own mass ratios and units, which its CSV leaves out.
JPL_SYSTEMS = {
    "earth-moon": (1.215058560962404e-2, Units(389703264.829278, 382981.289129055)),
    "sun-earth": (3.0542e-6, Units(149597870700.0, 5022635.34820215)),
    "saturn-titan": SYSTEMS["saturn-titan"][:2],
    # These are to the kilometre and the second, as its web page shows them.
    "jupiter-europa": (2.52801752854e-5, Units(668519e3, 48562.0)),
    "saturn-enceladus": (1.901109735892602e-7, Units(238529e3, 18913.0)),
    "mars-phobos": (1.611081404409632e-8, Units(9468e3, 4452.0)),
    "sun-mars": (3.227154996101724e-7, Units(208321282e3, 8253622.0)),
}
#: The file is read whole. A family of JPL's catalogue is far smaller than this limit.
_MOST_BYTES = 50 * MEGABYTE
_JACOBI_NAMES = ("jacobi", "jacobi_constant")
_STABILITY_NAMES = ("stability", "stability_index")
_MASS_RATIO_NAMES = ("mass_ratio", "mu")


@dataclasses.dataclass(frozen=True)
class Row:
    state: np.ndarray
    period: float
    jacobi: float | None = None
    stability_index: float | None = None


@dataclasses.dataclass(frozen=True)
class Catalogue:
    """The rows as listed, and as much of the system as the file gives. Lengths are in metres."""

    rows: list[Row]
    mass_ratio: float | None = None
    length_unit: float | None = None
    time_unit: float | None = None
    secondary_radius: float | None = None
    system_name: str | None = None


def read_orbits(path: str | Path, mass_ratio: float | None = None) -> list[PeriodicOrbit]:
    """Read periodic orbits from JPL's three-body catalogue (CSV or JSON), or from JSON records.

    Args:
        path: the file.
        mass_ratio: for a file that gives none.

    Returns:
        A `PeriodicOrbit` for each row, as listed and not corrected.

    Example:
        >>> import json, pathlib
        >>> record = {"state": [0.8233908, 0, 0.0009894, 0, 0.1263427, 0], "period": 2.7430008}
        >>> _ = pathlib.Path("orbits.json").write_text(json.dumps([record]))
        >>> round(jaxsk.read_orbits("orbits.json", mass_ratio=0.01215058)[0].jacobi, 2)
        3.17
    """
    return catalogue_orbits(read_catalogue(path), path, mass_ratio)


def catalogue_orbits(
    catalogue: Catalogue, path: str | Path, mass_ratio: float | None
) -> list[PeriodicOrbit]:
    with located(file=str(path)):
        system = catalogue_system(catalogue, mass_ratio)
    return [PeriodicOrbit(system, row.state, row.period) for row in catalogue.rows]


def catalogue_system(
    catalogue: Catalogue, mass_ratio: float | None, units: Units | None = None
) -> CR3BP:
    """Return the file's system, completed from the arguments or from the catalogue's constants."""
    file_ratio = catalogue.mass_ratio
    if file_ratio is None and mass_ratio is None:
        known = (SYSTEMS | JPL_SYSTEMS).get(catalogue.system_name or "")
        hint = f" (JPL uses {known[0]!r} for {catalogue.system_name})" if known else ""
        raise InputError(f"has no mass ratio; give one with --mass-ratio or in [system]{hint}")
    if file_ratio and mass_ratio and not math.isclose(file_ratio, mass_ratio, rel_tol=1e-6):
        problem = f"has its own mass ratio, {file_ratio!r}, not {mass_ratio!r}; leave yours out"
        raise InputError(problem)
    mu: Any = file_ratio or mass_ratio
    declarations(CR3BP)["mass_ratio"].check(mu)
    fallback = units or Units()
    for known_ratio, known_units, *_ in (SYSTEMS | JPL_SYSTEMS).values():
        if math.isclose(known_ratio, mu, rel_tol=1e-7):
            fallback = known_units
            break
    units = Units(catalogue.length_unit or fallback.length, catalogue.time_unit or fallback.time)
    system = CR3BP(mu, units)
    if catalogue.secondary_radius and catalogue.length_unit:
        primary = SYSTEMS[system.name][2][0] if system.name else 0.0
        return system.replace(radii=(primary, catalogue.secondary_radius))
    return system


def read_catalogue(path: str | Path) -> Catalogue:
    text = read_table(path, _MOST_BYTES)
    with located(file=str(path)):
        return parse_catalogue(text)


def parse_catalogue(text: str, other_remedy: str = "") -> Catalogue:
    if len(text) > _MOST_BYTES:
        raise InputError(f"is over {_MOST_BYTES // MEGABYTE} MB; narrow the query that made it")
    if not text.strip():
        raise InputError("is empty; save it again")
    is_under_a_comment = re.match(r'(.*\n){1,3}\s*[{[]\s*[{"]', text[:10_000])
    if not (text.lstrip().startswith(("{", "[")) or is_under_a_comment):
        return _from_csv(text, other_remedy)
    try:
        data = json.loads(text, object_hook=lambda o: {normalize_key(k): v for k, v in o.items()})
    except (ValueError, RecursionError) as error:
        remedy = "it may be truncated or have a comment, so save it again"
        raise InputError(f"is not valid JSON ({error}); {remedy}") from None
    is_api_reply = isinstance(data, dict) and "state" not in data
    catalogue = _from_api(data) if is_api_reply else _from_records(data)
    if not catalogue.rows:
        raise InputError("lists no orbits; widen the query that made it")
    return catalogue


def _number(value: object, name: str) -> float:
    with located(name):
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise InputError(f"is {short_repr(value)}; give a number")
        number = parse_number(str(value))
        if not math.isfinite(number):
            raise InputError("must be a finite number")
        return number


def _optional(values: Mapping[str, object], *names: str, scale: float = 1.0) -> float | None:
    present = [name for name in names if values.get(name) not in (None, "")]
    return scale * _number(values[present[0]], present[0]) if present else None


def _row(values: Mapping[str, object]) -> Row:
    state = values.get("state", [values.get(name) for name in COMPONENTS])
    if not isinstance(state, list) or len(state) != 6:
        raise InputError("give six numbers: x, y, z, vx, vy, vz", "state")
    period = _number(values.get("period"), "period")
    if not 0 < period < 1e3:
        raise InputError("must be above 0 and under 1000, in time units", "period")
    return Row(
        np.array([_number(value, name) for value, name in zip(state, COMPONENTS, strict=True)]),
        period,
        _optional(values, *_JACOBI_NAMES),
        _optional(values, *_STABILITY_NAMES),
    )


def _rows(records: Sequence[object]) -> list[Row]:
    rows = []
    for number, record in enumerate(records, 1):
        with located(f"orbit {number}"):
            if not isinstance(record, dict):
                raise InputError("give an object with a state and a period")
            rows.append(_row(record))
    return rows


def _one_mass_ratio(records: Sequence[Mapping[str, object]]) -> float | None:
    ratios = {_optional(record, *_MASS_RATIO_NAMES) for record in records}
    if len(ratios) > 1:
        raise InputError("the rows differ in mass ratio; keep one system to a file")
    return ratios.pop() if ratios else None


def _from_records(data: Any) -> Catalogue:
    records = data if isinstance(data, list) else [data]
    rows = _rows(records)
    name = str(records[0].get("system", "")).lower() if records else None
    return Catalogue(rows, _one_mass_ratio(records), system_name=name)


def _from_api(data: Mapping[str, object]) -> Catalogue:
    fields = data.get("fields")
    values = data.get("data")
    system = data.get("system", {})
    if not (isinstance(fields, list) and isinstance(values, list) and isinstance(system, dict)):
        raise InputError("needs 'fields', 'data' and 'system', as the catalogue's API returns them")
    for number, row in enumerate(values, 1):
        if not isinstance(row, list) or len(row) != len(fields):
            problem = f"give one value for each of the {len(fields)} fields"
            raise InputError(problem, f"orbit {number}")
    names = [normalize_key(str(field)) for field in fields]
    return Catalogue(
        _rows([dict(zip(names, row, strict=True)) for row in values]),
        _optional(system, "mass_ratio"),
        _optional(system, "lunit", scale=1e3),
        _optional(system, "tunit"),
        _optional(system, "radius_secondary", scale=1e3),
    )


def _from_csv(text: str, other_remedy: str) -> Catalogue:
    def score(names: list[str]) -> int:
        return sum(name.removesuffix("0") in COMPONENTS for name in names)

    sheet = read_sheet(text, score, "x0, y0, z0, vx0, vy0, vz0 and Period", remedy=other_remedy)
    required = {*COMPONENTS, "period"}
    wanted = required | {"days", *_JACOBI_NAMES, *_STABILITY_NAMES, *_MASS_RATIO_NAMES}
    columns: dict[str, int] = {}
    for index, heading in enumerate(sheet.headings):
        name, unit = split_heading(heading)
        has_day_unit = unit.lower() in ("d", "day", "days")
        in_days = name == "period_days" or (name == "period" and has_day_unit)
        name = "days" if in_days else name.removesuffix("0")
        if name in required and unit.upper() not in ("", "LU", "TU", "LU/TU"):
            problem = "must be in LU and TU, as the catalogue gives it"
            raise InputError(problem, f"column '{heading}'")
        if name in columns:
            raise InputError("appears twice; remove one", f"column '{heading}'")
        if name in wanted:
            columns[name] = index
    missing = required - columns.keys()
    if missing:
        name = next(iter(missing))
        raise InputError(f"has no column for '{name}'; the table needs x0 to vz0, and Period in TU")
    records = [
        {name: sheet.number(line, sheet.headings[i], cells[i]) for name, i in columns.items()}
        for line, cells in sheet.rows
    ]
    rows = _rows(records)
    time_unit = records[0]["days"] * DAY / rows[0].period if "days" in columns else None
    return Catalogue(rows, _one_mass_ratio(records), time_unit=time_unit)
