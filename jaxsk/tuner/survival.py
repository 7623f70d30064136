"""Keeping clear of failures that are too rare for the training draws to show.

Where fuel falls until runs are lost, descent ends at the edge of the draws that it sees, and about
one new run in that many fails. So the gains must also survive the calibration draws that failed,
made harder, which moves that edge far out into the tail.
"""

import dataclasses

import numpy as np

from jaxsk.core.hooks import Progress
from jaxsk.tuner.exploration import SCREENED
from jaxsk.tuner.landscape import Landscape
from jaxsk.tuner.problem import HardDraws
from jaxsk.tuner.space import Point
from jaxsk.tuner.validation import Verdict

#: The first takes a one-in-a-thousand draw to one in 18,000. The second is for when that fails.
_WIDENINGS = (1.25, 1.0)
#: Failed draws are simulated again with every set of gains, so both are kept few.
_MOST_DRAWS = 32
_ROUNDS = 4
#: How far each gain is moved, as the logarithm of a factor.
_STEPS = np.array([0.3, 1.0, 3.0])


def survive_failures(
    landscape: Landscape, x: Point, verdict: Verdict, seed: int, progress: Progress
) -> Point:
    """Add the failed draws of `verdict` to the landscape, and return gains that survive them.

    If no gains near `x` do, or if it fails on the training draws too, nothing changes.
    """
    failures = [verdict.failures[condition] for condition in landscape.conditions]
    flights = landscape.flights
    watched = landscape.watched
    usual = dataclasses.replace(landscape, flights=flights._replace(hard=None))
    if not any(failures) or usual.at(x).lost:
        return x
    newest = [index for indices in failures for index in indices][: _MOST_DRAWS // 2]
    older = () if flights.hard is None else flights.hard.indices
    indices = tuple(dict.fromkeys([*newest, *older]))[:_MOST_DRAWS]
    landscape.watched = watched | np.array([bool(indices) for indices in failures])
    for widening in _WIDENINGS:
        landscape.flights = flights._replace(hard=HardDraws(seed, indices, widening))
        if (safe := _escape(landscape, x, progress)) is not None:
            return safe
    landscape.flights = flights
    landscape.watched = watched
    return x


def _escape(landscape: Landscape, x: Point, progress: Progress) -> Point | None:
    """Failures have no slope, so move one gain at a time to where runs last longest.

    A retry has up to eight times the usual draws. Only a move that survives is tried on them all.
    """
    problem = landscape.problem
    flights = landscape.flights
    if not landscape.at(x).lost:
        return x
    usual = flights._replace(runs=min(flights.runs, problem.draws))
    screen = dataclasses.replace(landscape, flights=usual)
    space = problem.space
    moves = np.kron(np.r_[_STEPS, -_STEPS][:, None], space.gain_directions() * space.reaches())
    for done in range(_ROUNDS):
        progress("moving clear of failures", done, _ROUNDS)
        points = np.vstack([x, space.clip(x + moves)])
        scores = [reading.score(SCREENED) for reading in screen.read(points)]
        order = sorted(range(len(points)), key=scores.__getitem__)
        for place in order:
            if not scores[place].lost and not landscape.read(points[[place]])[0].lost:
                return points[place]
        if order[0] == 0:
            break
        x = points[order[0]]
    return None
