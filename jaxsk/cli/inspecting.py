"""The commands `orbit` and `report`."""

import math
from pathlib import Path

from jaxsk.cli.console import DONE, FAILED, Outcome
from jaxsk.core.epochs import to_date, to_universal
from jaxsk.core.errors import InputError, located
from jaxsk.core.files import write_atomically
from jaxsk.core.text import Table, as_text, number
from jaxsk.core.units import EARTH_RADIUS
from jaxsk.io.formats.catalogue import Catalogue, catalogue_orbits
from jaxsk.io.formats.earth_files import elements_of, is_near_earth, is_single_states
from jaxsk.io.formats.orbit_files import read_orbit_file
from jaxsk.io.formats.segments import Segment
from jaxsk.io.store.replacing import PAGE, is_own_page
from jaxsk.models.orbits.periodic import PeriodicOrbit

_OPEN = 1e-6  # a miss beyond this is no rounding of a periodic orbit
_ORBIT_KEYS = ("period", "jacobi", "stability_index", "closure", "impact")
_MOST_SHOWN = 10
_EARTH_LABELS = {
    "name": "name",
    "epoch_utc": "epoch, UTC",
    "frame": "frame",
    "position_km": "position, km",
    "velocity_km_s": "velocity, km/s",
    "perigee_altitude_km": "osculating perigee altitude, km",
    "apogee_altitude_km": "osculating apogee altitude, km",
    "inclination_deg": "inclination, deg",
    "period_s": "period, s",
}


def orbit(file: Path, mass_ratio: float | None, centre: str | None, frame: str | None) -> Outcome:
    content = read_orbit_file(file, centre, frame)
    if not isinstance(content, Catalogue):
        with located(file=str(file)):
            return _trajectory(content)
    orbits = catalogue_orbits(content, file, mass_ratio)
    entries = []
    rows = []
    for row, each in enumerate(orbits, 1):
        with located(f"orbit {row}", str(file)):
            entries.append({name: getattr(each, name) for name in _ORBIT_KEYS})
        figures = f"{each.period:.10g}", f"{each.jacobi:.12g}", f"{each.stability_index:.6g}"
        rows.append([str(row), *figures, f"{each.closure:.1e}", _remark(each)])
    mu = float(orbits[0].system.mass_ratio)
    header = ["row", "period", "jacobi", "stability index", "closure", ""]
    tables = [Table(f"{len(rows)} orbits at mass ratio {mu!r}", header, rows)]
    missed = sum(each.closure > _OPEN for each in orbits)
    if missed:
        tables.append(Table(f"{missed} of them do not close; check the mass ratio and the digits."))
    data = {"mass_ratio": mu, "orbits": entries}
    return Outcome(data, as_text(tables), FAILED if missed else DONE)


def _remark(orbit: PeriodicOrbit) -> str:
    if orbit.closure > _OPEN:
        return "does not close"
    return f"hits the {orbit.impact}" if orbit.impact else ""


def _trajectory(segments: list[Segment]) -> Outcome:
    entries = [
        {
            "name": segment.name,
            "centre": segment.centre,
            "frame": segment.frame,
            "records": len(segment.epochs),
            "start_tdb": to_date(segment.start),
            "stop_tdb": to_date(segment.stop),
            "mean_state_km_km_s": segment.states.mean(0).tolist(),
        }
        for segment in segments
    ]
    rows = [[number(v) if isinstance(v, list) else str(v) for v in x.values()] for x in entries]
    table = Table("A tabulated trajectory", list(entries[0]), rows)
    tables = [] if is_single_states(segments) else [table]
    orbits = [_about_earth(segment) for segment in segments if is_near_earth([segment])]
    for orbit in orbits[:_MOST_SHOWN]:
        rows = [[_EARTH_LABELS[key], _in_text(value)] for key, value in orbit.items()]
        tables.append(Table("An Earth orbit, at its first epoch", rows[0], rows[1:]))
    if len(orbits) > _MOST_SHOWN:
        tables.append(Table(f"There are {len(orbits) - _MOST_SHOWN:,} more, which --json lists."))
    return Outcome({"orbits": orbits, "segments": entries}, as_text(tables or [table]))


def _about_earth(segment: Segment) -> dict[str, object]:
    leader = elements_of(segment)
    return {
        "name": segment.name,
        "epoch_utc": str(to_universal(segment.epochs[:1]).astype("M8[ms]")[0]),
        "frame": segment.frame,
        "position_km": segment.states[0, :3].tolist(),
        "velocity_km_s": segment.states[0, 3:].tolist(),
        "perigee_altitude_km": (leader.perigee - EARTH_RADIUS) / 1e3,
        "apogee_altitude_km": (2 * leader.axis - leader.perigee - EARTH_RADIUS) / 1e3,
        "inclination_deg": math.degrees(leader.inclination),
        "period_s": leader.period,
    }


def _in_text(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(f"{component:.7g}" for component in value)
    return value if isinstance(value, str) else number(value)


def report(folder: Path, out: Path | None, overwrite: bool) -> Outcome:
    from jaxsk.report.page import render  # Matplotlib is slow to import

    path = folder / PAGE if out is None else out / PAGE if out.is_dir() else out
    if path.exists() and not overwrite and (out is not None or not is_own_page(path)):
        raise InputError("already exists; choose another --out, or add --overwrite", file=str(path))
    write_atomically(path, render(folder))
    return Outcome({"report": str(path.absolute())}, f"Wrote {path}")
