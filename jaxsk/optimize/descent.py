"""Minimising one smooth function within bounds, with optax's L-BFGS or Adam.

The loop and the line search stay on the host, where a diverged trial is simply a step too far,
and where each new function needs no compilation.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxsk.optimize.space import Point

#: No coordinate moves further in one step: a factor of e^1.5 in a gain.
_LONGEST_STEP = 1.5
_FLAT = 1e-4

_lbfgs = optax.scale_by_lbfgs(memory_size=30)
_lbfgs_start, _lbfgs_update = jax.jit(_lbfgs.init), jax.jit(_lbfgs.update)


class Trial(NamedTuple):
    """A point and its value. The gradient costs several values, so it waits until it is wanted."""

    x: Point
    value: float
    gradient: Callable[[], Point]


Function = Callable[[Point], Trial]
Clip = Callable[[Point], Point]


def lbfgs(function: Function, x: Point, clip: Clip, iterations: int) -> Iterator[Trial]:
    """Yields each accepted point, and stops when progress does."""
    here, state, fresh, flat = function(x), _lbfgs_start(x), True, 0
    yield here
    for _ in range(iterations if math.isfinite(here.value) else 0):
        gradient = here.gradient()
        if not np.all(np.isfinite(gradient)):
            return
        gradient = np.where(clip(here.x - 1e-9 * np.sign(gradient)) == here.x, 0.0, gradient)
        update, state = _lbfgs_update(gradient, state, here.x)
        direction = np.where(gradient == 0, 0.0, -np.asarray(update))
        found = _line_search(function, here, gradient, direction, clip)
        if found is None and not fresh:  # the curvature it remembers misleads: forget it
            update, state = _lbfgs_update(gradient, _lbfgs_start(x), here.x)
            found = _line_search(function, here, gradient, -np.asarray(update), clip)
        if found is None:
            return
        flat = flat + 1 if here.value - found.value < _FLAT else 0
        here, fresh = found, False
        yield here
        if flat == 3:
            return


def _line_search(
    function: Function, here: Trial, gradient: Point, direction: Point, clip: Clip
) -> Trial | None:
    """Backtrack to Armijo's condition, or go further while the descent stays straight."""
    slope = gradient @ direction
    if not -math.inf < slope < 0:
        return None
    longest = _LONGEST_STEP / np.abs(direction).max()
    step = min(1.0, longest)
    for attempt in range(10):
        trial = function(clip(here.x + step * direction))
        fall = trial.value - here.value
        if fall < 0 and fall <= 1e-4 * gradient @ (trial.x - here.x):
            while (
                attempt == 0 and trial.value - here.value < 0.75 * step * slope and step < longest
            ):
                step = min(3 * step, longest)
                further = function(clip(here.x + step * direction))
                if not further.value < trial.value:
                    break
                trial = further
            return trial
        parabola = (
            -slope * step / (2 * (fall - slope * step))
            if math.isfinite(fall) and fall > slope * step
            else 0.0
        )
        step *= min(max(parabola, 0.15), 0.5)
    return None


def adam(function: Function, x: Point, clip: Clip, iterations: int) -> Iterator[Trial]:
    """Yields the best point so far after each step."""
    optimizer = optax.adam(
        optax.cosine_decay_schedule(0.15, iterations, alpha=0.01), b1=0.7, b2=0.9
    )
    update, state = jax.jit(optimizer.update), optimizer.init(x)
    here = best = function(x)
    yield best
    for _ in range(iterations if math.isfinite(here.value) else 0):
        change, state = update(np.nan_to_num(here.gradient(), posinf=0.0, neginf=0.0), state)
        trial = function(clip(here.x + np.asarray(change)))
        here = trial if math.isfinite(trial.value) else best
        best = min(best, here, key=lambda trial: trial.value)
        yield best


OPTIMIZERS = {"lbfgs": lbfgs, "adam": adam}
