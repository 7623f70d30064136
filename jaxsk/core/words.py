"""Metrics by their everyday names, and numbers in a unit that suits their size."""

import math
from collections.abc import Sequence

import numpy as np

from jaxsk.core.metric_table import metric_info
from jaxsk.core.text import number

_LENGTHS = [(1e3, 1e3, "km"), (1, 1, "m"), (1e-2, 1e-2, "cm"), (1e-3, 1e-3, "mm"), (0, 1e-6, "µm")]
_PREFIXES = [(1.0, ""), (1e-3, "m"), (1e-6, "µ"), (1e-9, "n")]
#: For each unit, the units to show it in: from what value on, of what size, and by what name.
_LADDERS: dict[str, Sequence[tuple[float, float, str]]] = {
    "m": _LENGTHS,
    "km": [(least / 1e3, size / 1e3, name) for least, size, name in _LENGTHS],
    "s": [
        (172800, 86400, "days"),
        (7200, 3600, "h"),
        (120, 60, "min"),
        (1, 1, "s"),
        (0, 1e-3, "ms"),
    ],
    "m/s": [(0.1, 1, "m/s"), (1e-4, 1e-3, "mm/s"), (0, 1e-6, "µm/s")],
    "m/s^2": [(size, size, f"{prefix}m/s²") for size, prefix in _PREFIXES],
    "N": [(size, size, f"{prefix}N") for size, prefix in _PREFIXES],
    "kg": [(1, 1, "kg"), (1e-3, 1e-3, "g"), (0, 1e-6, "mg")],
    "1/s": [(1e-2, 1, "rad/s"), (1e-4, 1 / 3600, "rad/h"), (0, 1 / 86400, "rad/day")],
}
_SUPERSCRIPTS = {"^2": "²", "^3": "³", "^4": "⁴"}


def label(metric: str) -> str:
    return metric_info(metric).label


def unit_of(metric: str) -> str:
    return metric_info(metric).unit


def display_unit(size: float, unit: str) -> tuple[float, str]:
    """The unit to show a value of this size in: how many of `unit` it is, and its name."""
    if unit not in _LADDERS or not size:
        for plain, raised in _SUPERSCRIPTS.items():
            unit = unit if "." in unit else unit.replace(plain, raised)
        return 1.0, unit
    ladder = _LADDERS[unit]
    return next((step for step in ladder if size >= step[0] * (1 - 1e-9)), ladder[-1])[1:]


def measure(value: object, unit: str, missing: str = "none", joint: str = ", ") -> str:
    """One number or several, with one unit after them."""
    values = np.atleast_1d(np.array(value, float))
    if not np.isfinite(values).any():
        return missing
    size, name = display_unit(np.abs(values[np.isfinite(values)]).max(), unit)
    if unit == "s":
        values = np.array([float(f"{each / size:.3g}") * size for each in values])
    texts = [number(each / size, missing) for each in values]
    if "," in joint and len(texts) > 1:  # no thousands marks in a list
        texts = [text.replace(",", "") for text in texts]
    return f"{joint.join(texts)}{'°' if name == 'deg' else f' {name}'}".strip()


def figure(metric: str, value: object, missing: str | None = None, joint: str = ", ") -> str:
    """A metric's value with its unit."""
    missing = missing or ("never" if metric_info(metric).kind == "time" else "none")
    return measure(value, unit_of(metric), missing, joint)


def statistic(over: str, low_is_bad: bool = False) -> str:
    """What a statistic over the runs is called."""
    if low_is_bad and over.startswith("p"):
        over = f"p{100 - float(over[1:]):g}"
    if over.startswith("cvar"):
        return f"mean of the worst {100 - float(over[4:]):g} % of runs"
    if over.startswith("p"):
        ending = {"1": "st", "2": "nd", "3": "rd"}.get(over[-1], "th")
        ending = "th" if over[-2] == "1" else ending  # as in 11th
        return f"{over[1:]}{ending} percentile of runs"
    return {"mean": "mean of runs", "worst": "worst of the runs seen"}.get(over, over)


def percent(share: float) -> str:
    """A share in percent, rounded up because it is a bound."""
    step = 10.0 ** (math.floor(math.log10(100 * share)) - 1)
    return f"{math.ceil(100 * share / step - 1e-9) * step:.2g} %"
