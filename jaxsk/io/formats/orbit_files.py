"""Recognise the kind of an orbit file (states, elements or a catalogue), and read it."""

import re
from collections.abc import Callable
from pathlib import Path

from jaxsk.core.errors import InputError, located
from jaxsk.core.physical import reads_units
from jaxsk.io.formats.astroquery import is_astroquery, parse_astroquery
from jaxsk.io.formats.catalogue import Catalogue, parse_catalogue
from jaxsk.io.formats.element_sets import is_omm, is_tle, parse_element_sets
from jaxsk.io.formats.horizons import is_horizons, parse_horizons
from jaxsk.io.formats.kernels import EphemerisKernel
from jaxsk.io.formats.keywords import is_message
from jaxsk.io.formats.oem import parse_oem
from jaxsk.io.formats.opm import parse_opm
from jaxsk.io.formats.segments import Segment
from jaxsk.io.formats.spk import read_spk
from jaxsk.io.formats.state_tables import is_state_table, parse_state_table
from jaxsk.io.formats.stk import is_stk, parse_stk
from jaxsk.io.formats.text import MEGABYTE
from jaxsk.io.formats.trajectories import as_reference
from jaxsk.io.formats.workbooks import read_table
from jaxsk.models.dynamics.ephemeris import Ephemeris
from jaxsk.models.orbits.reference import AbstractReference

#: The file is read whole. This limit allows about a million records.
_MOST_BYTES = 200 * MEGABYTE
#: How a format that is not read shows itself near the top of a file.
_NOT_READ = {
    r"\A#[a-d][PV]\d{4}": "an SP3 file",
    r"CCSDS_(CDM|TDM|AEM|APM|ACM|OCM|RDM)_VERS": "a CCSDS {}",
    r"RINEX VERSION": "a RINEX file",
    r"(?i)\AH1 +CPF": "a CPF prediction",
    r"(?i)\Astk\.v\.": "a file of STK other than an ephemeris",
    r"(?m)^Create +Spacecraft": "a script of GMAT",
    r"\ADAFETF": "an SPK in the transfer format",
    r"\AKPL/": "a text kernel of SPICE",
    r"<Earth_Explorer_File|<Earth_Observation_File": "an Earth Explorer file",
    r"(?i)\A\s*<(!DOCTYPE )?html": "a web page",
}
_READ = (
    "a TLE, an OMM, an OPM, an OEM, STK's .e, a report of GMAT, an SPK, a Horizons table, or a "
    "table with the headings epoch, x, y, z, vx, vy and vz"
)


def read_trajectory(
    path: str | Path, centre: str | None = None, frame: str | None = None
) -> list[Segment]:
    """Return the segments of a file of states. One state is a segment of one record."""
    content = read_orbit_file(path, centre, frame)
    if isinstance(content, Catalogue):
        raise InputError(f"is a catalogue of three-body orbits; give {_READ}", file=str(path))
    return content


def read_orbit_file(
    path: str | Path, centre: str | None = None, frame: str | None = None
) -> list[Segment] | Catalogue:
    """Return the segments or the catalogue that the file holds, reading it only once."""
    with located(file=str(path)):
        is_spk = Path(path).suffix.lower() in (".bsp", ".spk")
        text = "" if is_spk else read_table(path, _MOST_BYTES)
        if is_spk or (parse := _parser_of(text)):
            if centre or frame:
                raise InputError("says its own centre and frame; leave yours out")
            return read_spk(path) if is_spk else parse(text)  # type: ignore[misc]
        for sign, name in _NOT_READ.items():
            if match := re.search(sign, text[:10_000]):
                problem = f"is {name.format(*match.groups())}, which is not read"
                raise InputError(f"{problem}; give {_READ}")
        if is_astroquery(text):
            return parse_astroquery(text, centre, frame)
        if is_state_table(text):
            return parse_state_table(text, centre, frame)
        return parse_catalogue(text, f", or give {_READ}")


def _parser_of(text: str) -> Callable[[str], list[Segment]] | None:
    """The parser, if the text is in a format that says its own centre and frame."""
    if is_message(text, "OEM"):
        return parse_oem
    if is_message(text, "OPM"):
        return parse_opm
    if is_horizons(text):
        return parse_horizons
    if is_stk(text):
        return parse_stk
    return parse_element_sets if is_omm(text) or is_tle(text) else None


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
    """Make a reference from a table of states, such as a Horizons table, an OEM or an SPK.

    The model coasts from each record to the next, with the small acceleration that makes it arrive.
    A velocity jump in the table becomes a planned burn.

    Args:
        path: the file.
        system: from `load_ephemeris`. The reference begins at its epoch.
        kernel: the DE file that the model was loaded from, if that is not DE440.
        centre: of a plain table or one from astroquery, such as `sun`.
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
        source = EphemerisKernel(kernel)
        return as_reference(segments, source, system, solar_pressure=solar_pressure)
