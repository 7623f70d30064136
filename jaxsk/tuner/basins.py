"""Sorting the ends of descents into basins, and saying how far apart those are."""

import dataclasses
import math

import numpy as np

from jaxsk.core.text import Summary
from jaxsk.simulation.result import plain
from jaxsk.tuner.descent import NEARLY_INSIDE
from jaxsk.tuner.landscape import Landscape, Reading
from jaxsk.tuner.screening import separations
from jaxsk.tuner.space import GainBlock, Point, Points

#: Two ends are one basin if they cost the same to this share, since a gain that has no effect
#: can lie anywhere, or if nothing between them costs this much more than both.
_SAME = 0.01
_RIDGE = 0.05
_BETWEEN = np.array([[0.25], [0.5], [0.75]])


@dataclasses.dataclass
class Basin:
    x: Point
    reading: Reading
    descents: int = 1

    @property
    def value(self) -> float:
        return self.reading.score(math.inf).value


def basins_of(landscape: Landscape, ends: Points) -> list[Basin]:
    """The best first, each by its best end."""
    found = [Basin(x, reading) for x, reading in zip(ends, landscape.read(ends), strict=True)]
    basins: list[Basin] = []
    for end in sorted(found, key=lambda basin: basin.reading.score(NEARLY_INSIDE)):
        home = next((basin for basin in basins if _is_joined(landscape, basin, end)), None)
        if home is not None:
            home.descents += 1
        elif not (basins and end.reading.lost):
            basins.append(end)
    return basins


def _is_joined(landscape: Landscape, better: Basin, worse: Basin) -> bool:
    if worse.reading.lost or abs(worse.value - better.value) < _SAME:
        return not worse.reading.lost
    between = landscape.read(better.x + _BETWEEN * (worse.x - better.x))
    highest = max(reading.score(math.inf).value for reading in between)
    return highest < max(better.value, worse.value) + _RIDGE


def described(landscape: Landscape, basins: list[Basin]) -> list[Summary]:
    """`factor` is by how much `gain`, the one that differs most, differs from the first basin's."""
    space = landscape.problem.space
    rows = []
    names = [
        block.name if isinstance(block, GainBlock) else ""
        for block in space.blocks
        for _ in block.start
    ]
    for basin in basins:
        gaps = separations(space, basin.x, basins[0].x)
        rows.append(
            {
                "objective": plain(landscape.objective(basin.reading)),
                "within_limits": bool(basin.reading.excess <= NEARLY_INSIDE),
                "descents": basin.descents,
                "gain": names[gaps.argmax()] if gaps.any() else None,
                "factor": plain(np.exp(gaps.max())),
            }
        )
    return rows
