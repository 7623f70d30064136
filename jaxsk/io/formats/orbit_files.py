"""Recognise the kind of an orbit file (a table of states or a catalogue), and read it."""

from pathlib import Path

from jaxsk.core.errors import InputError, located
from jaxsk.core.physical import reads_units
from jaxsk.io.formats.astroquery import is_astroquery, parse_astroquery
from jaxsk.io.formats.catalogue import Catalogue, parse_catalogue
from jaxsk.io.formats.horizons import is_horizons, parse_horizons
from jaxsk.io.formats.kernels import EphemerisKernel
from jaxsk.io.formats.oem import is_oem, parse_oem
from jaxsk.io.formats.segments import Segment
from jaxsk.io.formats.text import MEGABYTE, read_text
from jaxsk.io.formats.trajectories import as_reference
from jaxsk.models.dynamics.ephemeris import Ephemeris
from jaxsk.models.orbits.reference import AbstractReference

#: The file is read whole. This limit allows about a million records.
_MOST_BYTES = 200 * MEGABYTE


def read_trajectory(
    path: str | Path, centre: str | None = None, frame: str | None = None
) -> list[Segment] | None:
    """Return the segments of a Horizons or astroquery table or an OEM, or None for other files."""
    with located(file=str(path)):
        return _segments(read_text(path, _MOST_BYTES), centre, frame)


def read_orbit_file(
    path: str | Path, centre: str | None = None, frame: str | None = None
) -> list[Segment] | Catalogue:
    """Return the segments or the catalogue that the file holds, reading it only once."""
    text = read_text(path, _MOST_BYTES)
    with located(file=str(path)):
        return _segments(text, centre, frame) or parse_catalogue(text)


def _segments(text: str, centre: str | None, frame: str | None) -> list[Segment] | None:
    if not (is_oem(text) or is_horizons(text)):
        return parse_astroquery(text, centre, frame) if is_astroquery(text) else None
    if centre or frame:
        raise InputError("says its own centre and frame; leave yours out")
    return parse_oem(text) if is_oem(text) else parse_horizons(text)


@reads_units(solar_pressure="m/s^2")
def follow_trajectory(
    path: str | Path,
    system: Ephemeris,
    kernel: str | Path | None = None,
    *,
    centre: str | None = None,
    frame: str | None = None,
    solar_pressure: float = 0.0,
) -> AbstractReference:
    """Make a reference from a table of states: from JPL Horizons, astroquery or a CCSDS OEM.

    The model coasts from each record to the next, with the small acceleration that makes it arrive.
    A velocity jump in the table becomes a planned burn.

    Args:
        path: the file.
        system: from `load_ephemeris`. The reference begins at its epoch.
        kernel: the DE file that the model was loaded from, if that is not DE440.
        centre: of a table from astroquery, such as `sun`.
        frame: of such a table: `ecliptic` or `icrf`.
        solar_pressure: the acceleration at 1 au that the spacecraft felt, with a unit or in model
            units.

    Returns:
        A reference.

    Example:
        >>> sky = {"model": "ephemeris", "name": "sun-earth", "epoch": "2026-01-01"}
        >>> scenario = jaxsk.load("halo-l1", set={"system": sky, "run.duration": "40 d"})
        >>> history = jaxsk.simulate(scenario, history=True, every=24).history
        >>> jaxsk.write_oem("run.oem", scenario, history)
        >>> reference = jaxsk.follow_trajectory("run.oem", jaxsk.load_ephemeris("2026-01-20", 10))
    """
    with located(file=str(path)):
        segments = read_trajectory(path, centre, frame)
        if not segments:
            raise InputError("is neither a Horizons vector table nor an OEM")
        source = EphemerisKernel(kernel)
        return as_reference(segments, source, system, solar_pressure=solar_pressure)
