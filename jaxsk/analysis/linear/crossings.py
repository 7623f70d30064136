"""Find the smallest change at the actuator that makes a linear loop unstable."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxsk.analysis.linear.floquet import fastest_rate, growth, with_delay, with_gain
from jaxsk.analysis.linear.frames import thinned_rows
from jaxsk.analysis.linear.loop_model import LoopModel

#: The axes to change: each alone, then all at once.
AXIS_GROUPS = ([0], [1], [2], [0, 1, 2])
#: Less growth than this is rounding, or an integrator that tuning has all but switched off.
NEUTRAL_GROWTH = 1e-8
#: The search ends at a gain factor of 1,000 either way, which is also the widest disk's reach.
_MOST_DECIBELS = 60.0
_WIDEST_DISK = 1.996
#: A loop with fewer entries than this, such as a constant one, is cheap to search more densely.
_SMALL_LOOP = 2000
#: A disk shrinks at most so many times, and is final once it shrinks by less than this share.
_MOST_SHRINKS = 16
_DISK_TOLERANCE = 1e-3
#: Gives the loop's growth under one kind of change, as a function of the size of the change.
Path = Callable[[LoopModel, float], float]
Range = tuple[float, float]
_size = operator.attrgetter("size")


class Crossing(NamedTuple):
    """The `size` at which the loop turns unstable along `path`; infinite if it never does."""

    size: float
    path: Path | None = None

    def first_order_size(self, model: LoopModel) -> Callable[[LoopModel], float]:
        """A first-order estimate of `size` for loops near `model`, from one evaluation each."""
        path = self.path
        beyond = (1 + 1e-3) * self.size
        if path is None:
            return lambda _: self.size
        here = path(model, beyond)
        slope = (path(model, (1 + 1e-4) * beyond) - here) / (1e-4 * beyond)
        return lambda other: self.size - (path(other, beyond) - here) / (slope or math.inf)


def find_crossing(
    name: str, model: LoopModel, axes: list[int], within: Range = (0, math.inf)
) -> Crossing:
    """Find the margin `name` of a stable loop. Only sizes `within` this range need be tried."""
    density = 6 if model.a.size < _SMALL_LOOP else 1
    if name == "gain_margin_db":
        sizes = np.geomspace(0.25, _MOST_DECIBELS, 16 * density)
        down = _first_crossing(_gain_path(axes, -1), model, sizes, within)
        up = _first_crossing(_gain_path(axes, 1), model, sizes, _up_to(down, within))
        return min(down, up, key=_size)
    if name == "phase_margin_deg":
        sizes = np.linspace(0, 180, 24 * density + 1)[1:]
        return _first_crossing(_phase_path(axes), model, sizes, within)
    if name == "delay_margin_s":
        shortest = 0.02 / max(fastest_rate(model), 1 / model.span)
        longest = 10 * max(model.span, model.intervals.max())
        count = math.ceil(density * 2 * math.log2(longest / shortest))
        sizes = np.geomspace(shortest, longest, count)
        return _first_crossing(_delay_path(axes), model, sizes, within)
    return _disk_crossing(model, axes, within[1], density)


def least_crossing(name: str, model: LoopModel, within: Range) -> Crossing:
    """The smallest margin over the axes, taken singly and together."""
    smallest = Crossing(math.inf)
    for axes in AXIS_GROUPS[::-1]:
        crossing = find_crossing(name, model, axes, _up_to(smallest, within))
        smallest = min(smallest, crossing, key=_size)
    return smallest


def _up_to(best: Crossing, within: Range) -> Range:
    return min(within[0], best.size), min(within[1], best.size)


def _gain_path(axes: list[int], sign: int) -> Path:
    return lambda model, size: growth(model, with_gain(model, axes, 10 ** (sign * size / 20)))


def _phase_path(axes: list[int]) -> Path:
    return lambda model, size: growth(model, with_gain(model, axes, np.exp(-1j * np.radians(size))))


def _delay_path(axes: list[int]) -> Path:
    return lambda model, size: growth(model, with_delay(model, axes, size))


def _disk_path(axes: list[int], angles: np.ndarray) -> Path:
    """The gains at these `angles` on the rim of a disk, as the disk's size grows."""

    def path(model: LoopModel, size: float) -> float:
        half = size / 2 * np.exp(1j * angles)
        return growth(model, with_gain(model, axes, (1 + half) / (1 - half)))

    return path


def _first_crossing(path: Path, model: LoopModel, sizes: np.ndarray, within: Range) -> Crossing:
    """Step up through `sizes` to the first unstable one, then refine the crossing below it."""
    sizes = np.unique(np.minimum(sizes[sizes >= min(within[0], sizes[-1])], within[1]))
    for stable, size in itertools.pairwise([0.0, *sizes]):
        if path(model, size) > NEUTRAL_GROWTH:
            return Crossing(_root(path, model, stable, size), path)
    return Crossing(math.inf)


def _root(path: Path, model: LoopModel, stable: float, unstable: float) -> float:
    if path(model, stable) > NEUTRAL_GROWTH:  # only by rounding, in a loop that is neutral already
        return stable
    within = {"a": stable, "b": unstable, "xtol": 1e-9 * unstable, "rtol": 1e-6}
    return scipy.optimize.brentq(lambda size: path(model, size) - NEUTRAL_GROWTH, **within)


def rim_angles(axes: int, density: int = 1) -> list[np.ndarray]:
    """Places on a disk's rim, with an angle for each axis: all alike, and then mixed."""
    angles = [np.full(axes, angle) for angle in np.linspace(0, math.pi, 8 * density + 1)]
    if axes > 1:
        angles += map(np.array, itertools.product(math.pi * np.array([0.2, 0.8, -0.5]), repeat=3))
    return angles


def _disk_crossing(model: LoopModel, axes: list[int], max_size: float, density: int) -> Crossing:
    """The disk margin. Shrink the disk until its rim, and so its inside, has no unstable gain."""
    starts = rim_angles(len(axes), density)
    disk = Crossing(min(max_size, _WIDEST_DISK))
    rough = _subsample_frames(model)

    def decay(angles: np.ndarray) -> float:
        return -_disk_path(axes, angles)(rough, disk.size)

    for _ in range(_MOST_SHRINKS):
        angles = min(starts, key=decay)
        if disk.size < _WIDEST_DISK:  # that one is so wide that any angle will do
            corners = np.vstack([angles, angles + 0.2 * np.eye(len(axes))])
            options = {"initial_simplex": corners, "xatol": 5e-3, "fatol": math.inf}
            angles = scipy.optimize.minimize(decay, angles, method="Nelder-Mead", options=options).x
        path = _disk_path(axes, angles)
        before = disk.size
        if path(model, before) <= NEUTRAL_GROWTH:
            break
        disk = Crossing(_root(path, model, 0.0, before), path)
        starts.append(angles)
        if disk.size > (1 - _DISK_TOLERANCE) * before:
            break
    return disk if disk.path else Crossing(2.0 if max_size >= _WIDEST_DISK else math.inf)


def _subsample_frames(model: LoopModel) -> LoopModel:
    """A model with fewer frames, to find the worst angles."""
    rows, factors = thinned_rows(len(model.a), model.thinning)
    rows = rows[: factors.count(factors[0])]
    arrays: Any = {name: array[rows] for name, array in zip(model._fields, model[:7], strict=False)}
    return model._replace(**arrays, repeats=factors[0] * model.repeats)
