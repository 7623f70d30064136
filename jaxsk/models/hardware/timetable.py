"""Commands at listed times, or at places on the reference, instead of at an even rate."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jaxsk.core.errors import InputError, located
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.orbits.passages import passages
from jaxsk.models.orbits.reference import AbstractReference

#: How many commands past the end of the run a law may plan for.
LOOKAHEAD = 16
#: Times that differ by less than this fraction count as equal, to allow for unit conversion.
_ROUNDING = 1e-9


class RunTimes(Protocol):
    """The keys of a `Run` that say when to command."""

    @property
    def duration(self) -> float: ...
    @property
    def sample_time(self) -> float | None: ...
    @property
    def first_burn(self) -> float: ...
    @property
    def burn_times(self) -> tuple[float, ...] | None: ...
    @property
    def burn_at(self) -> str | float | None: ...


class Timetable(NamedTuple):
    """The known times of commands, and the spacing at which commands continue after them."""

    times: Float[np.ndarray, " commands"]
    spacing: float


def burn_timetable(
    system: AbstractDynamics, reference: AbstractReference, run: RunTimes
) -> Timetable:
    if run.burn_times is not None:
        return Timetable(np.array(run.burn_times), run.burn_times[-1] - run.burn_times[-2])
    if run.burn_at is not None:
        last_known = max(min(reference.last_time, system.last_time), run.duration)
        ahead = (LOOKAHEAD + 2) * float(reference.period or run.duration)
        with located("run.burn_at"):
            burns = passages(system, reference, run.burn_at, min(run.duration + ahead, last_known))
            burns = burns[burns >= run.first_burn * (1 - _ROUNDING)]
            # A passage at the very end is after the run, however it rounds.
            burns[np.abs(burns - run.duration) < 1e-6 * run.duration] = run.duration
            if len(burns) < 2 or burns[0] >= run.duration:
                problem = "the reference does not pass there in the run"
                raise InputError(f"{problem}; choose another place")
        return Timetable(burns, float(np.diff(burns).mean()))
    if run.sample_time is None:
        remedy = "set it, or run.burn_times or run.burn_at"
        raise InputError(f"burns need a schedule; {remedy}", "run.sample_time")
    count = math.ceil((run.duration - run.first_burn) / run.sample_time - _ROUNDING)
    return Timetable(run.first_burn + run.sample_time * np.arange(count), run.sample_time)
