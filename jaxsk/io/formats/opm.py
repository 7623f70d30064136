"""Read the state of a CCSDS Orbit Parameter Message, as keywords or XML."""

import warnings

import numpy as np

from jaxsk.core import epochs
from jaxsk.core.errors import InputError, located
from jaxsk.core.quantities import SI, factor, parse_number
from jaxsk.io.formats.keywords import messages, required
from jaxsk.io.formats.segments import Segment
from jaxsk.io.formats.tables import split_heading

_UNITS = dict.fromkeys(("X", "Y", "Z"), "km") | dict.fromkeys(("X_DOT", "Y_DOT", "Z_DOT"), "km/s")


def parse_opm(text: str) -> list[Segment]:
    """Return a segment of one record for each message."""
    return [_state(message) for message in messages(text, "OPM") or [{}]]


def _state(message: dict[str, str]) -> Segment:
    centre, frame, scale, date = (
        required(message, key) for key in ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM", "EPOCH")
    )
    with located("EPOCH"):
        dates = epochs.from_dates([date], scale.upper())
    state = []
    for key, usual in _UNITS.items():
        value = required(message, key)
        unit = split_heading(value)[1] or usual
        with located(key):
            state.append(parse_number(value.partition("[")[0]) * factor(unit, usual, SI) / 1e3)
    if "REF_FRAME_EPOCH" in message:
        raise InputError("is not supported; give the state in the ICRF", "REF_FRAME_EPOCH")
    if "MAN_EPOCH_IGNITION" in message:
        warnings.warn("the OPM's manoeuvres are left out; only its state is read", stacklevel=2)
    return Segment(message.get("OBJECT_NAME", ""), centre, frame, dates, np.array([state]))
