"""The segment, which is the common form that every table of states is read into."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxsk.core.errors import InputError, import_extra, short_repr
from jaxsk.io.formats.kernels import EphemerisKernel, centre_code

FRAMES = ("ICRF", "GCRF", "EME2000", "J2000", "ECLIPJ2000")
_OBLIQUITY = math.radians(84381.448 / 3600)  # IAU 1976, as Horizons uses


@dataclasses.dataclass(frozen=True)
class Segment:
    """States in km and km/s at TDB seconds past J2000, from `centre` in `frame`.

    Records outside the `useable` times only serve to reach those times.
    """

    name: str
    centre: str
    frame: str
    epochs: Float[np.ndarray, " records"]
    states: Float[np.ndarray, "records 6"]
    useable: tuple[float, float] = (-math.inf, math.inf)
    is_geometric: bool = True  # rather than corrected for light time

    def __post_init__(self) -> None:
        if self.frame not in FRAMES:
            problem = f"the frame {short_repr(self.frame)} is not supported"
            raise InputError(f"{problem}; use {', '.join(FRAMES)}")
        centre_code(self.centre)
        if np.any(np.diff(self.epochs) < 0):
            record = int(np.argmax(np.diff(self.epochs) < 0)) + 2
            raise InputError(f"time runs backwards at record {record}; sort the records")
        if not np.isfinite(self.states).all():
            raise InputError("holds a number that is not finite; correct it")
        if self.start > self.stop:
            raise InputError("has no record within its useable times; check them")

    @property
    def start(self) -> float:
        return float(max(self.epochs[0], self.useable[0]))

    @property
    def stop(self) -> float:
        return float(min(self.epochs[-1], self.useable[1]))

    def select_records(self, records: slice) -> "Segment":
        return dataclasses.replace(self, epochs=self.epochs[records], states=self.states[records])

    def from_earth(self, kernel: EphemerisKernel) -> Float[np.ndarray, "records 6"]:
        """Return the states from the Earth's centre, in ICRF axes."""
        rotation = np.eye(3)
        # What SPICE and Horizons call J2000 is the ICRF (NAIF's Frames Required Reading).
        if self.frame == "EME2000":
            rotation = import_extra("erfa", "ephemeris").bp00(2451545.0, 0.0)[0].T
        elif self.frame == "ECLIPJ2000":
            cos = math.cos(_OBLIQUITY)
            sin = math.sin(_OBLIQUITY)
            rotation = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
        rotated = (self.states.reshape(-1, 3) @ rotation.T).reshape(-1, 6)
        return rotated + kernel.from_earth(centre_code(self.centre), self.epochs)
