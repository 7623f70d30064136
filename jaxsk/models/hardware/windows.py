"""The times at which a spacecraft may thrust."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxsk.core.arrays import Scalar
from jaxsk.core.epochs import parse_clock
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import Part, option
from jaxsk.core.text import duration
from jaxsk.core.units import DAY
from jaxsk.models.dynamics.base import AbstractDynamics

#: Times within this many seconds are equal, since the time scales differ by milliseconds.
_SLACK = 0.01


class Windows(Part):
    """When a spacecraft may thrust. At other times its software commands nothing.

    A command that is held must fit whole: no thrust is commanded for a sample that is partly
    forbidden. A burn at a forbidden time is skipped.

    Args:
        not_in: `eclipse`, for no thrust in the Earth's shadow or penumbra.
        daily: the start and end of each day's window in UTC, or of several in turn. In a model with
            no dates, time zero is midnight.

    Example:
        >>> windows = jaxsk.Windows(not_in=["eclipse"], daily=["02:00", "06:00"])
        >>> craft = jaxsk.Thrusters("2000 kg", "80 mN", windows=windows)
    """

    not_in: Sequence[str] = option(("eclipse",), (), many=True)
    daily: Sequence[str] = option(str, (), many=True)

    def __check_init__(self) -> None:
        with located("daily"):
            if len(self.daily) % 2 or not all(length for _, length in self._hours()):
                raise InputError('give a start and a later end, as ["02:00", "06:00"]')

    def _hours(self) -> list[tuple[float, float]]:
        """Each daily window's start and length, in seconds. A window may pass midnight."""
        times = [parse_clock(text) for text in self.daily]
        pairs = zip(times[::2], times[1::2], strict=True)
        return [(start, end - start + (DAY if end < start else 0)) for start, end in pairs]

    def is_open(self, system: AbstractDynamics, time: Scalar, span: float) -> Bool[Any, ""]:
        """Whether thrust is allowed in a `system` for the whole `span` from a `time` on."""
        is_open = self._is_in_hours(system, time, span)
        if self.not_in:
            with located("spacecraft.windows.not_in"):
                is_open &= ~system.is_eclipsed(time, time + span)
        return is_open

    def _is_in_hours(self, system: AbstractDynamics, time: Any, span: float) -> Bool[Any, "..."]:
        second = system.units.time
        is_inside: Any = not self.daily
        for start, length in self._hours():
            since = (system.time_of_day + time * second - start + _SLACK) % DAY
            is_inside |= (since + span * second <= length + 2 * _SLACK) | (length == DAY)
        return is_inside

    def check_commands(
        self, system: AbstractDynamics, times: Float[np.ndarray, " commands"], span: float
    ) -> None:
        """Refuse commands in a `system`, at these `times` and held for a `span`, if none fits."""
        held = f"a command is held for {duration(span * system.units.time)}"
        if self.not_in and span > math.pi * system.time_scale:
            problem = f"{held}, so eclipses would block it for days"
            raise InputError(f"{problem}; shorten run.sample_time", "not_in")
        if not np.any(self._is_in_hours(system, times, span)):
            remedy = f"{held}, so shorten run.sample_time" if span else "move run.first_burn"
            raise InputError(f"no command of the run fits in it; {remedy}, or widen it", "daily")
