"""What a host must know to run an exported law: its axes, its units and when to call it."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.core.epochs import to_date
from jaxsk.core.text import Summary
from jaxsk.core.version import __version__
from jaxsk.export.flight_law import FlightLaw
from jaxsk.models.dynamics.cr3bp import CR3BP
from jaxsk.models.dynamics.earth_orbit import EarthOrbit
from jaxsk.models.dynamics.ephemeris import Ephemeris
from jaxsk.models.dynamics.er3bp import ER3BP
from jaxsk.models.dynamics.relative import Hill, RelativeCR3BP
from jaxsk.simulation.scenario import Scenario

#: The version of the exported files and of their functions.
VERSION = 1
#: Calls count as evenly spaced if their times are within this relative rounding error of being so.
_SPACING_TOLERANCE = 1e-13
_TURNING = "The velocity is the position's rate of change in these turning axes."
_SYNODIC = (
    "The axes turn with the two primaries: x points from the larger to the smaller, and z along "
    f"their angular momentum. {_TURNING}"
)
_LOCAL = (
    "The position is the follower's from the leader. x points away from the Earth, z along the "
    f"leader's angular momentum, and y = z cross x ahead. {_TURNING}"
)
_AXES = {
    CR3BP: f"The position is from the barycentre. {_SYNODIC}",
    ER3BP: f"The position is from the barycentre, and time zero is at periapsis. {_SYNODIC}",
    RelativeCR3BP: f"The position is the follower's from the leader. {_SYNODIC}",
    Hill: _LOCAL,
    EarthOrbit: f"{_LOCAL} The leader, or the slot or track that stands for one, is built in.",
    Ephemeris: "The position is from the Earth's centre, in the inertial axes of the ICRF.",
}


class Interface(NamedTuple):
    """The description of an exported law, for its host.

    `holding` says what the command means and how it is applied. `interval_s` is None if the calls
    are unevenly spaced. There are no calls after `last_time_s`.
    """

    law: str
    axes: str
    command_unit: str
    holding: str
    has_velocity: bool
    has_timed_fixes: bool
    times_s: Float[np.ndarray, " calls"]
    interval_s: float | None
    last_time_s: float

    @classmethod
    def of(cls, scenario: Scenario, law: FlightLaw) -> "Interface":
        system = scenario.system
        timeline = scenario.timeline
        craft = scenario.spacecraft
        axes = _AXES.get(type(system), f"The axes are those of the model {type(system).__name__}.")
        if isinstance(system, Ephemeris) or (isinstance(system, EarthOrbit) and system.is_dated):
            axes += f" Time zero is {to_date(system.epoch)} TDB."
        times = law.times_s
        has_timed_fixes = timeline.events.fixes is not None
        interval = float(times[1] - times[0]) if len(times) > 1 else law.sample_time_s
        even_times = interval * np.arange(len(times))
        is_even = np.allclose(times, even_times, rtol=_SPACING_TOLERANCE, atol=0)
        last = min(system.last_time, scenario.reference.last_time) * scenario.units.time
        if has_timed_fixes or timeline.has_timetable or not is_even:
            last = float(times[-1])
        parts = (scenario.law.unscheduled, scenario.navigation, craft)
        return cls(
            ", ".join(type(part).__name__ for part in parts if part is not None),
            axes,
            craft.command_unit,
            craft.command_meaning,
            scenario.measures_velocity,
            has_timed_fixes,
            times,
            interval if is_even else None,
            last,
        )

    @property
    def paragraphs(self) -> list[str]:
        """The description as prose, for a C header or an FMU's model description."""
        fixes = "Pass the measurement of that moment."
        if self.has_timed_fixes:
            fixes = "Pass each fix at the call at which it is due to arrive, and NaN at all others."
        if not self.has_velocity:
            fixes += " The velocity is not used."
        when = f"every {self.interval_s:.15g} s" if self.interval_s else "at listed times"
        until = f", up to {self.last_time_s:.15g} s" if math.isfinite(self.last_time_s) else ""
        return [
            f"Flight software from jaxsk {__version__}: {self.law}. Its gains, its reference and "
            "its limits are built in.",
            f"Times are in s from the start, positions in m and velocities in m/s. {self.axes}",
            f"The command is {self.holding}, in the same axes and after the limits.",
            f"It runs {when}{until}. {fixes}",
        ]

    def summary(self) -> Summary:
        last = self.last_time_s if math.isfinite(self.last_time_s) else None
        plain = self._asdict() | {"times_s": self.times_s.tolist(), "last_time_s": last}
        return {"version": VERSION, "jaxsk": __version__} | plain
