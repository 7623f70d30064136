"""The commands `orbit` and `report`."""

from pathlib import Path

from jaxsk.cli.console import DONE, FAILED, Outcome
from jaxsk.core.errors import InputError, located
from jaxsk.core.files import write_atomically
from jaxsk.core.text import Table, as_text, number
from jaxsk.io.formats.catalogue import Catalogue, catalogue_orbits
from jaxsk.io.formats.epochs import to_date
from jaxsk.io.formats.orbit_files import read_orbit_file
from jaxsk.io.formats.segments import Segment
from jaxsk.io.store.replacing import PAGE, is_own_page
from jaxsk.models.orbits.periodic import PeriodicOrbit

_OPEN = 1e-6  # a miss beyond this is no rounding of a periodic orbit
_ORBIT_KEYS = ("period", "jacobi", "stability_index", "closure", "impact")


def orbit(file: Path, mass_ratio: float | None, centre: str | None, frame: str | None) -> Outcome:
    content = read_orbit_file(file, centre, frame)
    if not isinstance(content, Catalogue):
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
    return Outcome({"orbits": [], "segments": entries}, table.text())


def report(folder: Path, out: Path | None, overwrite: bool) -> Outcome:
    from jaxsk.report.page import render  # Matplotlib is slow to import

    path = folder / PAGE if out is None else out / PAGE if out.is_dir() else out
    if path.exists() and not overwrite and (out is not None or not is_own_page(path)):
        raise InputError("already exists; choose another --out, or add --overwrite", file=str(path))
    write_atomically(path, render(folder))
    return Outcome({"report": str(path.absolute())}, f"Wrote {path}")
