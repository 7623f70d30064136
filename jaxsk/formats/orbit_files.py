"""Telling a tabulated trajectory from a catalogue of periodic orbits."""

from pathlib import Path

from jaxsk.core.errors import InputError, located
from jaxsk.dynamics.ephemeris import Ephemeris
from jaxsk.formats.horizons import is_horizons, parse_horizons
from jaxsk.formats.kernels import Kernel
from jaxsk.formats.oem import is_oem, parse_oem
from jaxsk.formats.text import MEGABYTE, read_text
from jaxsk.formats.trajectories import Segment, as_reference
from jaxsk.orbits.reference import AbstractReference

_MOST_BYTES = 200 * MEGABYTE


def read_trajectory(path: str | Path) -> list[Segment] | None:
    """The segments of a Horizons table or an OEM; None for any other file."""
    text = read_text(path, _MOST_BYTES)
    with located(file=str(path)):
        if is_oem(text):
            return parse_oem(text)
        return parse_horizons(text) if is_horizons(text) else None


def follow_trajectory(
    path: str | Path, system: Ephemeris, kernel: str | Path | None = None
) -> AbstractReference:
    """A Horizons table or an OEM as a reference, from the model's epoch to the end of its span."""
    with located(file=str(path)):
        if not (segments := read_trajectory(path)):
            raise InputError("is neither a Horizons vector table nor an OEM")
        return as_reference(segments, Kernel(kernel), system)
