"""Telling the tables of states from one another, and from a catalogue of periodic orbits."""

from pathlib import Path

from jaxsk.core.errors import InputError, located
from jaxsk.dynamics.ephemeris import Ephemeris
from jaxsk.formats.astroquery import is_astroquery, parse_astroquery
from jaxsk.formats.horizons import is_horizons, parse_horizons
from jaxsk.formats.kernels import Kernel
from jaxsk.formats.oem import is_oem, parse_oem
from jaxsk.formats.segments import Segment
from jaxsk.formats.text import MEGABYTE, read_text
from jaxsk.formats.trajectories import as_reference
from jaxsk.orbits.reference import AbstractReference

_MOST_BYTES = 200 * MEGABYTE


def read_trajectory(
    path: str | Path, centre: str | None = None, frame: str | None = None
) -> list[Segment] | None:
    """The segments of a table from Horizons or astroquery, or of an OEM; None for any other."""
    text = read_text(path, _MOST_BYTES)
    with located(file=str(path)):
        parse = parse_oem if is_oem(text) else parse_horizons if is_horizons(text) else None
        if parse is None:
            return parse_astroquery(text, centre, frame) if is_astroquery(text) else None
        if centre or frame:
            raise InputError("says its own centre and frame; leave yours out")
        return parse(text)


def follow_trajectory(
    path: str | Path,
    system: Ephemeris,
    kernel: str | Path | None = None,
    *,
    centre: str | None = None,
    frame: str | None = None,
    solar_pressure: float = 0.0,
) -> AbstractReference:
    """A table of states as a reference, from the model's epoch to the end of its span.

    Args:
        path: a table from Horizons or astroquery, or an OEM.
        system: the ephemeris model, which flies it between its records.
        kernel: the DE file that the model was loaded from, if that is not DE440.
        centre: of a table from astroquery, such as "sun".
        frame: of such a table: "ecliptic" or "icrf".
        solar_pressure: the acceleration at 1 au that the spacecraft felt, in model units.
    """
    with located(file=str(path)):
        if not (segments := read_trajectory(path, centre, frame)):
            raise InputError("is neither a Horizons vector table nor an OEM")
        return as_reference(segments, Kernel(kernel), system, solar_pressure=solar_pressure)
