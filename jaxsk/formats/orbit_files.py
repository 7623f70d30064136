"""Telling a tabulated trajectory from a catalogue of periodic orbits."""

from pathlib import Path

from jaxsk.core.errors import located
from jaxsk.formats.horizons import is_horizons, parse_horizons
from jaxsk.formats.oem import is_oem, parse_oem
from jaxsk.formats.text import MEGABYTE, read_text
from jaxsk.formats.trajectories import Segment

_MOST_BYTES = 200 * MEGABYTE


def read_trajectory(path: str | Path) -> list[Segment] | None:
    """The segments of a Horizons table or an OEM; None for any other file."""
    text = read_text(path, _MOST_BYTES)
    with located(file=str(path)):
        if is_oem(text):
            return parse_oem(text)
        return parse_horizons(text) if is_horizons(text) else None
