"""`orbit` and `report`."""

from pathlib import Path

from jaxsk.cli.console import DONE, FAILED, Outcome
from jaxsk.core.errors import InputError, located
from jaxsk.core.files import write_atomically
from jaxsk.core.text import Summary, Table, as_text, number
from jaxsk.io.formats.catalogue import Catalogue, orbits_of
from jaxsk.io.formats.epochs import to_date
from jaxsk.io.formats.orbit_files import read_orbit_file
from jaxsk.io.formats.segments import Segment
from jaxsk.io.store.replacing import PAGE, is_own_page
from jaxsk.models.orbits.periodic import PeriodicOrbit

_OPEN = 1e-6  # a miss beyond this is no rounding of a periodic orbit


def orbit(file: Path, mass_ratio: float | None, centre: str | None, frame: str | None) -> Outcome:
    content = read_orbit_file(file, centre, frame)
    if not isinstance(content, Catalogue):
        return _trajectory(content)
    orbits = orbits_of(content, file, mass_ratio)
    found = []
    for row, each in enumerate(orbits, 1):
        with located(f"orbit {row}", str(file)):
            found.append(_checked(each))
    rows = [
        [
            str(row),
            f"{o['period']:.10g}",
            f"{o['jacobi']:.12g}",
            f"{o['stability_index']:.6g}",
            f"{o['closure']:.1e}",
            _remark(o),
        ]
        for row, o in enumerate(found, 1)
    ]
    mu = float(orbits[0].system.mass_ratio)
    missed = sum(o["closure"] > _OPEN for o in found)
    tables = [
        Table(
            f"{len(rows)} orbits at mass ratio {mu!r}",
            ["row", "period", "jacobi", "stability index", "closure", ""],
            rows,
        )
    ]
    if missed:
        tables.append(Table(f"{missed} of them do not close; check the mass ratio and the digits."))
    return Outcome({"mass_ratio": mu, "orbits": found}, as_text(tables), FAILED if missed else DONE)


def _checked(orbit: PeriodicOrbit) -> Summary:
    return {
        name: getattr(orbit, name)
        for name in ("period", "jacobi", "stability_index", "closure", "impact")
    }


def _remark(orbit: Summary) -> str:
    if orbit["closure"] > _OPEN:
        return "does not close"
    return f"hits the {orbit['impact']}" if orbit["impact"] else ""


def _trajectory(segments: list[Segment]) -> Outcome:
    found = [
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
    rows = [
        [number(v) if isinstance(v, list) else str(v) for v in entry.values()] for entry in found
    ]
    return Outcome(
        {"orbits": [], "segments": found},
        Table("A tabulated trajectory", list(found[0]), rows).text(),
    )


def report(folder: Path, out: Path | None, overwrite: bool) -> Outcome:
    from jaxsk.report.page import render  # Matplotlib is slow to import

    path = folder / PAGE if out is None else out / PAGE if out.is_dir() else out
    if path.exists() and not overwrite and (out is not None or not is_own_page(path)):
        raise InputError("already exists; choose another --out, or add --overwrite", file=str(path))
    write_atomically(path, render(folder))
    return Outcome({"report": str(path.absolute())}, f"Wrote {path}")
