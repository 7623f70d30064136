"""Tabulated trajectories, and turning one into a reference in the ephemeris model."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxsk.core.errors import InputError, import_extra, shortened
from jaxsk.dynamics.ephemeris import Ephemeris
from jaxsk.formats.kernels import Kernel, centre_code
from jaxsk.orbits.propagation import Propagator
from jaxsk.orbits.spline import Spline

FRAMES = ("ICRF", "GCRF", "EME2000", "J2000", "ECLIPJ2000")
_OBLIQUITY = math.radians(84381.448 / 3600)  # IAU 1976, as Horizons uses
_MOST_KNOTS = 2**17


@dataclasses.dataclass(frozen=True)
class Segment:
    """States in km and km/s at TDB seconds past J2000, from `centre` in `frame`."""

    name: str
    centre: str
    frame: str
    epochs: Float[np.ndarray, " records"]
    states: Float[np.ndarray, "records 6"]

    def __post_init__(self) -> None:
        if self.frame not in FRAMES:
            raise InputError(
                f"the frame {shortened(self.frame)} is not supported; use {', '.join(FRAMES)}"
            )
        centre_code(self.centre)
        if np.any(np.diff(self.epochs) < 0):
            record = int(np.argmax(np.diff(self.epochs) < 0)) + 2
            raise InputError(f"time runs backwards at record {record}; sort the records")

    def from_earth(self, kernel: Kernel) -> Float[np.ndarray, "records 6"]:
        """The states from the Earth's centre in ICRF axes."""
        rotation = np.eye(3)
        if self.frame in ("EME2000", "J2000"):
            rotation = import_extra("erfa", "ephemeris").bp00(2451545.0, 0.0)[0].T
        elif self.frame == "ECLIPJ2000":
            cos, sin = math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)
            rotation = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
        rotated = (self.states.reshape(-1, 3) @ rotation.T).reshape(-1, 6)
        return rotated + kernel.from_earth(centre_code(self.centre), self.epochs)


def as_reference(segments: list[Segment], kernel: Kernel, system: Ephemeris) -> Spline:
    """The table from the model's epoch to the end of its span.

    Accelerations come from the tabulated velocities rather than from the model, since the
    spacecraft felt forces that the model lacks.
    """
    from scipy.interpolate import BPoly, make_interp_spline

    units = system.units
    epochs, kept = np.unique(np.concatenate([s.epochs for s in segments]), return_index=True)
    if len(epochs) < 6:
        raise InputError(f"has {len(epochs)} distinct epochs, but a reference needs at least 6")
    states = np.concatenate([segment.from_earth(kernel) for segment in segments])[kept]
    times = (epochs - system.epoch) / units.time
    positions, velocities = states[:, :3] / units.km, states[:, 3:] * 1e3 / units.velocity
    accelerations = make_interp_spline(times, velocities, k=5)(times, 1)
    first, last = np.searchsorted(times, [0, system.span])
    used = slice(max(first - 1, 0), last + 1)
    derivatives = np.stack([positions, velocities, accelerations], axis=1)
    curve = BPoly.from_derivatives(times[used], derivatives[used])
    natural = Propagator(system).tabulate(lambda t: np.c_[curve(t), curve(t, 1)].T, system.span)
    wanted = max(len(natural.coefficients), 4 * system.span / np.median(np.diff(times[used])))
    even = np.linspace(0, system.span, min(math.ceil(wanted), _MOST_KNOTS) + 1)
    knots = np.hstack([curve(even, order) for order in range(3)])
    return Spline.through(knots, system.span, time_scale=natural.time_scale)
