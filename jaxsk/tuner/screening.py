"""Where to look for gains: about those that were given, and about those that the law proposes."""

import dataclasses
import inspect
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.proposal import PACES, proposed_gains, size_up
from jaxsk.control.base import AbstractLaw
from jaxsk.core.distributions import nominal
from jaxsk.core.fields import declarations
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.space import Point, Points, Space

_DECADE = math.log(10)
#: Each set scatters its gains by up to a number of decades that is drawn from this range.
_SCATTER = (0.5, 3.0)
#: The law's other designs are tried at only so many of the bandwidths, to keep the screen small.
_PACED_ALTERNATIVES = 3
#: The chance that crossing replaces a gain: under a half, so that most of the best set stays.
_REPLACED = 0.35


def proposals(scenario: Scenario, error: float | None, free: list[str]) -> list[dict[str, Any]]:
    """The law's proposal for its free gains at each pace, then its alternatives; maybe none."""
    law = nominal(scenario.law.unscheduled)
    if not free or inspect.getattr_static(law, "propose") is vars(AbstractLaw)["propose"]:
        return []
    sizing = size_up(scenario, error)
    values = {name: getattr(law, name) for name in declarations(law)}
    given = {name: value for name, value in values.items() if value is not None}
    names = proposed_gains(type(law), sizing, given).keys() & set(free)
    given = {name: value for name, value in given.items() if name not in names}
    paced = [
        dataclasses.replace(sizing, bandwidth=pace * sizing.bandwidth, given=given)
        for pace in PACES
    ]
    found = [proposed_gains(type(law), each, given) for each in paced if names]
    found += [
        gains | other
        for gains, each in zip(found[:_PACED_ALTERNATIVES], paced, strict=False)
        for other in law.alternatives(each)
    ]
    return [{name: gains[name] for name in gains.keys() & set(free)} for gains in found]


def scattered(space: Space, centres: Points, count: int, random: np.random.Generator) -> Points:
    """A Sobol sample about the centres in turn. A gain with a narrow range covers all of it."""
    from scipy.stats import qmc

    axes = space.gain_directions()
    reaches = space.reaches()
    units = qmc.Sobol(len(axes) + 1, rng=random).random_base2(math.ceil(math.log2(count)))[:count]
    decades = np.interp(units[:, :1], (0, 1), _SCATTER)
    shares = units[:, 1:] @ axes
    moved = centres[random.integers(len(centres), size=count)]
    points = moved + (2 * shares - 1) * _DECADE * decades * reaches
    narrow = axes.any(0) & (space.high - space.low < 2 * _DECADE)
    points[:, narrow] = space.low[narrow] + shares[:, narrow] * (space.high - space.low)[narrow]
    return space.clip(points)


def crossed(space: Space, best: Point, others: Points, random: np.random.Generator) -> Points:
    """The best gains, each time with some replaced.

    Descent switches off a term that does not help at first, and its slope then vanishes with it.
    This switches such terms on again beside gains that are otherwise good.
    """
    axes = space.gain_directions()
    draws = random.random((len(others), len(axes)))
    chosen = (draws < _REPLACED) | (draws == draws.min(1, keepdims=True))
    return np.where(chosen @ axes > 0, others, best)


def distinct(space: Space, points: Points, count: int, taken: list[Point]) -> list[int]:
    """The first points that differ from each other, and from those taken, by a factor of three."""
    chosen: list[int] = []
    for index, x in enumerate(points):
        others = [*taken, *points[chosen]]
        if len(chosen) < count and all(
            separations(space, x, y).max() > math.log(3) for y in others
        ):
            chosen.append(index)
    return chosen


def separations(space: Space, x: Point, y: Point) -> Float[np.ndarray, " parameters"]:
    """For a gain on a log scale, the logarithm of the factor between its two values."""
    reaches = space.reaches()
    return np.abs(x - y) * (reaches > 0) / np.where(reaches > 0, reaches, 1.0)
