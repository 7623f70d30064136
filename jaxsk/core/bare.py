"""Noticing gains that were typed with no unit and meant in SI, in a model with other units."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.core.errors import InputError
from jaxsk.core.quantities import model_unit
from jaxsk.core.text import duration, number
from jaxsk.core.units import Units, size_in_si

#: A loop's rates lie between this share of the free motion's, and so many radians a sample.
_SLOWEST = 0.03
_FASTEST = 3.0


class Yardsticks(NamedTuple):
    """Of a scenario, in its model `units`."""

    units: Units
    time_scale: float
    interval: float
    escape_distance: float

    def admit(self, value: Float[np.ndarray, "..."], unit: str) -> bool:
        """Whether a gain of this size, in model units, could be meant."""
        size = float(np.abs(value).max())
        length, time = _powers(unit)
        if length:
            return length < 0 or size < self.escape_distance**length * self.time_scale**time
        return not time or (
            _SLOWEST / self.time_scale < size ** (-1 / time) < _FASTEST / self.interval
        )


def _powers(unit: str) -> tuple[float, float]:
    """Of length and of time."""
    one, length, time = (model_unit(unit, Units(*each)) for each in ((1, 1), (2, 1), (1, 2)))
    return float(np.log2(length / one)), float(np.log2(time / one))


def in_model_terms(unit: str) -> str:
    """`LU/TU^2` for `m/s^2`."""
    return re.sub(r"\bs\b", "TU", re.sub(r"\bm\b", "LU", unit))


def check_bare(gains: Mapping[str, tuple[np.ndarray, str]], yardsticks: Yardsticks) -> None:
    """Refuse values, each with its SI unit, if some fit only in SI and none only in model units."""
    units = yardsticks.units
    only_in_si = {}
    for name, (value, unit) in gains.items():
        if value.any() and (size := size_in_si(unit, units)):
            fits, fits_in_si = (yardsticks.admit(each, unit) for each in (value, value / size))
            if fits and not fits_in_si:
                return
            if fits_in_si and not fits:
                only_in_si[name] = float(np.abs(value).max()), unit
    for name, (largest, unit) in only_in_si.items():
        own = in_model_terms(unit)
        meanings = {"LU": f"{number(units.km)} km", "TU": duration(units.time)}
        where = " and ".join(f"{key} is {text}" for key, text in meanings.items() if key in own)
        raise InputError(
            f"has no unit, so it is in {own}, where {where}, and {largest:g} of those makes no "
            f'sense here; write "{largest:g} {unit}", or "{largest:g} {own}" if you do mean that',
            name,
        )
