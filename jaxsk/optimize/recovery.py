"""Noticing that gradients cannot be trusted, and moving without them to where they can."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxsk.optimize.descent import Function
from jaxsk.optimize.problem import Sample
from jaxsk.optimize.space import Point, Space

_GENERATIONS, _RANDOM_TRIALS = 12, 8


def trouble(sample: Sample, function: Function) -> str | None:
    """Why descent should not start here, if there is a reason."""
    if sample.lost:
        return "runs fail"
    if sample.saturated > 0.5:
        return "the actuator is saturated most of the time"
    here = function(sample.x)
    gradient = here.gradient()
    size = float(np.linalg.norm(gradient))
    if not math.isfinite(here.value + size):
        return "the gradient is not finite"
    if size < 1e-9:
        return "the gradient vanishes"
    step = 1e-4 * gradient / size
    difference = (function(sample.x + step).value - function(sample.x - step).value) / 2e-4
    return (
        None
        if abs(difference - size) < 0.3 * size + 1e-3
        else "the gradient disagrees with differences"
    )


def pattern_search(
    score: Callable[[Point], tuple[float, float]],
    x: Point,
    space: Space,
    random: np.random.Generator,
) -> Iterator[Point]:
    """Try each gain, all gains and random mixtures by large factors, then by smaller ones.

    `score` gives how badly runs fail, then the merit. Ranking failures by how soon they come
    does what a shorter horizon would, with nothing to compile. Yields the best point so far.
    """
    axes = space.gain_directions()
    best, radius = score(x), math.log(10)
    for _ in range(_GENERATIONS if len(axes) else 0):
        compass = np.vstack([axes, axes.sum(0)])
        directions = np.vstack(
            [compass, -compass, random.normal(size=(_RANDOM_TRIALS, len(axes))) @ axes]
        )
        trials = [space.clip(x + radius * direction) for direction in directions]
        scores = [score(trial) for trial in trials]
        winner = min(range(len(trials)), key=scores.__getitem__)
        gained = scores[winner][0] < best[0] or scores[winner] < (best[0], best[1] - 0.1)
        if scores[winner] < best:
            x, best = trials[winner], scores[winner]
        if best[0] > 0:
            radius = min(1.5 * radius, math.log(300))
        elif not gained:
            radius /= 2
        else:
            radius = min(radius, math.log(10))
        yield x
        if radius < 0.8:
            return
