"""Detect gains that were given without a unit and meant in SI, in a model with other units."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.core.errors import InputError
from jaxsk.core.quantities import model_unit
from jaxsk.core.text import duration, number
from jaxsk.core.units import Units, size_in_si

#: A plausible rate lies between this fraction of the free motion's and so many radians a sample.
_SLOWEST = 0.03
_FASTEST = 3.0


class TypicalScales(NamedTuple):
    """The typical sizes of a scenario, in its model `units`, that a gain is compared with."""

    units: Units
    time_scale: float
    interval: float
    escape_distance: float

    def is_plausible(self, value: Float[np.ndarray, "..."], unit: str) -> bool:
        """Whether this value, in model units, is reasonable for a gain with this SI `unit`."""
        size = float(np.abs(value).max())
        length, time = _dimensions(unit)
        if length:
            return length < 0 or size < self.escape_distance**length * self.time_scale**time
        if not time:
            return True
        return _SLOWEST / self.time_scale < size ** (-1 / time) < _FASTEST / self.interval


def _dimensions(unit: str) -> tuple[float, float]:
    """The powers of length and of time in a unit, found by doubling each model unit."""
    base = model_unit(unit, Units(1, 1))
    length = np.log2(model_unit(unit, Units(2, 1)) / base)
    time = np.log2(model_unit(unit, Units(1, 2)) / base)
    return float(length), float(time)


def model_unit_name(unit: str) -> str:
    """Rewrite an SI unit in model units, such as `m/s^2` to `LU/TU^2`."""
    return re.sub(r"\bs\b", "TU", re.sub(r"\bm\b", "LU", unit))


def check_bare(gains: Mapping[str, tuple[np.ndarray, str]], yardsticks: TypicalScales) -> None:
    """Refuse the gains if some are plausible only in SI and none only in model units.

    `gains` holds the value and the SI unit of each gain that was given without a unit.
    """
    units = yardsticks.units
    only_in_si = {}
    for name, (value, unit) in gains.items():
        size = size_in_si(unit, units)
        if value.any() and size:
            fits = yardsticks.is_plausible(value, unit)
            fits_in_si = yardsticks.is_plausible(value / size, unit)
            if fits and not fits_in_si:
                return
            if fits_in_si and not fits:
                only_in_si[name] = float(np.abs(value).max()), unit
    if only_in_si:
        name = next(iter(only_in_si))
        largest, unit = only_in_si[name]
        assumed = model_unit_name(unit)
        meanings = {"LU": f"{number(units.km)} km", "TU": duration(units.time)}
        where = " and ".join(f"{key} is {text}" for key, text in meanings.items() if key in assumed)
        raise InputError(
            f"has no unit, so it is in {assumed}, where {where}, and {largest:g} of those makes no "
            f'sense here; write "{largest:g} {unit}", or "{largest:g} {assumed}" if you do mean '
            "that",
            name,
        )
