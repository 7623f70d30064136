"""Sorting the ends of local searches into basins, and saying how far apart those are."""

import dataclasses
import math

import numpy as np

from jaxsk.optimize.parameters.blocks import Point, Points
from jaxsk.optimize.result import BasinSummary
from jaxsk.optimize.sampled import PointValues, SampledProblem
from jaxsk.optimize.solvers.descent import NEARLY_INSIDE
from jaxsk.optimize.solvers.screening import separations
from jaxsk.simulation.result import plain

#: Two ends are one basin if they cost the same to this share, since a gain that has no effect can
#: lie anywhere. So they are if no point between them costs `_RIDGE` more than both.
_SAME = 0.01
_RIDGE = 0.05
_BETWEEN = np.array([[0.25], [0.5], [0.75]])


@dataclasses.dataclass
class Basin:
    x: Point
    reading: PointValues
    descents: int = 1

    @property
    def value(self) -> float:
        return self.reading.score(math.inf).value


def find_basins(sampled: SampledProblem, ends: Points) -> list[Basin]:
    """The best first, each at its best end."""
    basins: list[Basin] = []
    for x in ends[sampled.rank(ends, NEARLY_INSIDE)]:
        end = Basin(x, sampled.read(x[None])[0])
        if basins and end.reading.lost:
            break
        home = next((basin for basin in basins if _are_joined(sampled, basin, end)), None)
        if home is None:
            basins.append(end)
        else:
            home.descents += 1
    return basins


def _are_joined(sampled: SampledProblem, better: Basin, worse: Basin) -> bool:
    if abs(worse.value - better.value) < _SAME:
        return True
    between = sampled.read(better.x + _BETWEEN * (worse.x - better.x))
    highest = max(reading.score(math.inf).value for reading in between)
    return highest < max(better.value, worse.value) + _RIDGE


def summarize_basin(sampled: SampledProblem, basin: Basin, best: Basin) -> BasinSummary:
    space = sampled.problem.space
    gaps = separations(space, basin.x, best.x)
    block, _ = max(space.gain_parts(), key=lambda pair: gaps[pair[1]].max())
    return BasinSummary(
        objective=plain(sampled.objective(basin.reading)),
        within_limits=bool(basin.reading.excess <= NEARLY_INSIDE),
        descents=basin.descents,
        gain=block.name if gaps.any() else None,
        factor=plain(np.exp(gaps.max())),
    )
