"""Finding the least change at the actuator that makes a linear loop unstable."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsk.analysis.linear.floquet import delayed, fastest_rate, growth, scaled
from jaxsk.analysis.linear.loop_model import LoopModel

#: Each axis with the others unchanged, then all at once.
AXES = ([0], [1], [2], [0, 1, 2])
#: Growth over a span that is rounding, or an integrator that tuning has all but switched off.
NEUTRAL = 1e-8
#: The search ends at a factor of 1,000 either way, which is the reach of this disk too.
_MOST_DECIBELS = 60.0
_WIDEST_DISK = 1.996
#: Fewer frames than this no longer resolve an orbit, so they are not thinned.
_FEWEST_FRAMES = 12
#: A loop with fewer numbers than this, as one that does not vary, is cheap to search more densely.
_SMALL_LOOP = 2000
#: A disk shrinks at most so many times, and is final once it shrinks by less than this share.
_MOST_SHRINKS = 16
_SETTLED = 1e-3
#: The loop's growth under a change of some size.
Path = Callable[[LoopModel, float], float]
Range = tuple[float, float]


class Crossing(NamedTuple):
    """The `size` at which the loop turns unstable along `path`; infinite if it never does."""

    size: float
    path: Path | None = None

    def nearby(self, model: LoopModel) -> Callable[[LoopModel], float]:
        """The size for loops very like this one, from one evaluation each."""
        path = self.path
        beyond = (1 + 1e-3) * self.size
        if path is None:
            return lambda _: self.size
        here = path(model, beyond)
        slope = (path(model, (1 + 1e-4) * beyond) - here) / (1e-4 * beyond)
        return lambda other: self.size - (path(other, beyond) - here) / (slope or math.inf)


def crossing(
    name: str, model: LoopModel, axes: list[int], within: Range = (0, math.inf)
) -> Crossing:
    """For a stable loop. Only sizes `within` this range need be tried, unless one is unstable."""
    dense = 6 if model.a.size < _SMALL_LOOP else 1
    if name == "gain_margin_db":
        sizes = np.geomspace(0.25, _MOST_DECIBELS, 16 * dense)
        down = _first(_gain(axes, -1), model, sizes, within)
        return min(down, _first(_gain(axes, 1), model, sizes, _up_to(down, within)), key=_size)
    if name == "phase_margin_deg":
        return _first(_phase(axes), model, np.linspace(0, 180, 24 * dense + 1)[1:], within)
    if name == "delay_margin_s":
        shortest = 0.02 / max(fastest_rate(model), 1 / model.span)
        longest = 10 * max(model.span, model.intervals.max())
        sizes = np.geomspace(
            shortest, longest, math.ceil(dense * 2 * math.log2(longest / shortest))
        )
        return _first(_delay(axes), model, sizes, within)
    return _disk(model, axes, within[1], dense)


def least(name: str, model: LoopModel, within: Range) -> Crossing:
    """Over the axes singly and together."""
    found = Crossing(math.inf)
    for axes in AXES[::-1]:
        found = min(found, crossing(name, model, axes, _up_to(found, within)), key=_size)
    return found


def _up_to(found: Crossing, within: Range) -> Range:
    return min(within[0], found.size), min(within[1], found.size)


def _size(found: Crossing) -> float:
    return found.size


def _gain(axes: list[int], sign: int) -> Path:
    return lambda model, size: growth(model, scaled(model, axes, 10 ** (sign * size / 20)))


def _phase(axes: list[int]) -> Path:
    return lambda model, size: growth(model, scaled(model, axes, np.exp(-1j * np.radians(size))))


def _delay(axes: list[int]) -> Path:
    return lambda model, size: growth(model, delayed(model, axes, size))


def _ray(axes: list[int], angles: np.ndarray) -> Path:
    def path(model: LoopModel, size: float) -> float:
        half = size / 2 * np.exp(1j * angles)
        return growth(model, scaled(model, axes, (1 + half) / (1 - half)))

    return path


def _first(path: Path, model: LoopModel, sizes: np.ndarray, within: Range) -> Crossing:
    for stable, size in itertools.pairwise([0.0, *sizes[sizes >= min(within[0], sizes[-1])]]):
        if stable > within[1]:
            break
        if path(model, size) > NEUTRAL:
            return Crossing(_root(path, model, stable, size), path)
    return Crossing(math.inf)


def _root(path: Path, model: LoopModel, stable: float, unstable: float) -> float:
    from scipy.optimize import brentq

    if path(model, stable) > NEUTRAL:  # only by rounding, in a loop that is neutral already
        return stable
    precision = {"xtol": 1e-9 * unstable, "rtol": 1e-6}
    return brentq(lambda size: path(model, size) - NEUTRAL, stable, unstable, **precision)


def _disk(model: LoopModel, axes: list[int], most: float, dense: int) -> Crossing:
    """A disk holds no unstable gain if its rim has none, so it shrinks until that is so."""
    from scipy.optimize import minimize

    starts = [np.full(len(axes), angle) for angle in np.linspace(0, math.pi, 8 * dense + 1)]
    if len(axes) > 1:
        starts += map(np.array, itertools.product(math.pi * np.array([0.2, 0.8, -0.5]), repeat=3))
    found = Crossing(min(most, _WIDEST_DISK))
    rough = _thinned(model)

    def decay(angles: np.ndarray) -> float:
        return -_ray(axes, angles)(rough, found.size)

    for _ in range(_MOST_SHRINKS):
        angles = min(starts, key=decay)
        if found.path is not None:  # far outside, any angle will do
            corners = np.vstack([angles, angles + 0.2 * np.eye(len(axes))])
            options = {"initial_simplex": corners, "xatol": 5e-3, "fatol": math.inf}
            angles = minimize(decay, angles, method="Nelder-Mead", options=options).x
        path = _ray(axes, angles)
        before = found.size
        if path(model, before) <= NEUTRAL:
            break
        found = Crossing(_root(path, model, 0.0, before), path)
        starts.append(angles)
        if found.size > (1 - _SETTLED) * before:
            break
    return found if found.path else Crossing(2.0 if most >= _WIDEST_DISK else math.inf)


def _thinned(model: LoopModel) -> LoopModel:
    """Good enough to find the worst angles, since an error in them counts only by its square."""
    count = len(model.a) // 4
    if count < _FEWEST_FRAMES or model.repeats < 4:
        return model
    kept = ((np.arange(count) + 0.5) * len(model.a) / count).astype(int)
    return LoopModel._make(
        (*(x[kept] for x in model[:6]), model.is_held, 4 * model.repeats, model.span)
    )
