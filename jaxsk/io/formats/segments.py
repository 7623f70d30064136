"""The segment, which is the common form that every table of states is read into."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxsk.core.errors import InputError
from jaxsk.io.formats.kernels import EphemerisKernel, centre_code
from jaxsk.models.orbits.earth_frames import frame_named, to_icrf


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
    at_epoch: Callable[[float], "Segment"] | None = None  # for mean elements, another state

    def __post_init__(self) -> None:
        object.__setattr__(self, "frame", frame_named(self.frame))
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

    def select_records(self, records: slice | np.ndarray) -> "Segment":
        return dataclasses.replace(self, epochs=self.epochs[records], states=self.states[records])

    def thinned(self, spacing: float) -> "Segment":
        """With about one record in each `spacing`, the first and the last among them."""
        firsts = np.unique((self.epochs - self.epochs[0]) // spacing, return_index=True)[1]
        is_far_from_end = self.epochs[firsts] < self.epochs[-1] - spacing / 2
        return self.select_records(np.unique([0, *firsts[is_far_from_end], len(self.epochs) - 1]))

    def from_earth(self, kernel: EphemerisKernel | None = None) -> Float[np.ndarray, "records 6"]:
        """Return the states from the Earth's centre, in ICRF axes."""
        states = to_icrf(self.frame, self.epochs, self.states)
        centre = centre_code(self.centre)
        if centre == centre_code("earth"):
            return states
        return states + (kernel or EphemerisKernel()).from_earth(centre, self.epochs)
