"""Keeping clear of failures that are too rare for the training draws to show.

Where fuel falls until runs are lost, descent ends at the edge of the draws that it sees, and about
one new run in that many fails. So the gains must also survive the calibration draws that failed,
made harder, which moves that edge far out into the tail.
"""

import dataclasses

import numpy as np

from jaxsk.tuner.exploration import SCREENED
from jaxsk.tuner.landscape import Landscape
from jaxsk.tuner.problem import HardDraws
from jaxsk.tuner.space import Point
from jaxsk.tuner.validation import Verdict

#: The first takes a one-in-a-thousand draw to one in 18,000. The second is for when that fails.
_WIDENINGS = (1.25, 1.0)
#: Failed draws are simulated again with every set of gains, so both are kept few.
_MOST_DRAWS, _ROUNDS = 32, 4
#: How far each gain is moved, as the logarithm of a factor.
_STEPS = np.array([0.3, 1.0, 3.0])


def survive_failures(landscape: Landscape, x: Point, verdict: Verdict, seed: int) -> Point:
    """Add the failed draws of `verdict` to the landscape, and return gains that survive them.

    If no gains near `x` do, or if it fails on the training draws too, nothing changes.
    """
    failures = [verdict.failures[condition] for condition in landscape.conditions]
    flights, watched = landscape.flights, landscape.watched
    usual = dataclasses.replace(landscape, flights=flights._replace(hard=None))
    if not any(failures) or usual.at(x).lost:
        return x
    newest = [index for indices in failures for index in indices][: _MOST_DRAWS // 2]
    older = () if flights.hard is None else flights.hard.indices
    indices = tuple(dict.fromkeys([*newest, *older]))[:_MOST_DRAWS]
    landscape.watched = watched | np.array([bool(indices) for indices in failures])
    for widening in _WIDENINGS:
        landscape.flights = flights._replace(hard=HardDraws(seed, indices, widening))
        if (safe := _escape(landscape, x)) is not None:
            return safe
    landscape.flights, landscape.watched = flights, watched
    return x


def _escape(landscape: Landscape, x: Point) -> Point | None:
    """Failures have no slope, so move one gain at a time to where runs last longest."""
    space = landscape.problem.space
    moves = np.kron(np.r_[_STEPS, -_STEPS][:, None], space.gain_directions() * space.reaches())
    for _ in range(_ROUNDS):
        points = np.vstack([x, space.clip(x + moves)]) if landscape.at(x).lost else x[None]
        scores = [reading.score(SCREENED) for reading in landscape.read(points)]
        best = scores.index(min(scores))
        if not scores[best].lost:
            return points[best]
        if best == 0:
            break
        x = points[best]
    return None
