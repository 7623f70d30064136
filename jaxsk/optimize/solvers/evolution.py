"""A search that needs no slopes: SciPy's differential evolution."""

import math
from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Float

from jaxsk.optimize.parameters.blocks import Point, Points
from jaxsk.optimize.sampled import PointValues, SampledProblem
from jaxsk.optimize.solvers.descent import FAILED_VALUE, FLAT

#: How far the search may go beyond its first population.
_REACH = math.log(100)


def evolve(
    sampled: SampledProblem,
    population: Points,
    generations: int,
    random: np.random.Generator,
    report: Callable[[PointValues], None],
) -> Point:
    """It moves only the coordinates that differ within the population."""
    space = sampled.problem.space
    moving = np.ptp(population, axis=0) > 0
    best = sampled.at(population[0]), population[0]
    parents = np.full(len(population), math.inf)  # the cost that each trial must beat

    def costs(columns: Float[np.ndarray, "moving sets"]) -> Float[np.ndarray, " sets"]:
        nonlocal best
        points = np.tile(population[0], (columns.shape[1], 1))
        points[:, moving] = columns.T
        found = np.array([_cost(reading) for reading in sampled.read(points, quick=True)])
        # The margins and the longer runs can only add to a cost, so a beaten trial needs neither.
        rows = np.flatnonzero(found <= parents)
        readings = sampled.read(points[rows])
        found[rows] = [_cost(reading) for reading in readings]
        pairs = [best, *zip(readings, points[rows], strict=True)]
        best = min(pairs, key=lambda pair: pair[0].score(0.0))
        report(best[0])
        return found

    def note_parents(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        parents[:] = intermediate_result.population_energies

    if moving.any():
        low = np.maximum(space.low, population.min(0) - _REACH)
        high = np.minimum(space.high, population.max(0) + _REACH)
        scipy.optimize.differential_evolution(
            costs,
            list(zip(low[moving], high[moving], strict=True)),
            strategy="currenttobest1bin",
            maxiter=generations,
            mutation=(0.4, 0.9),
            recombination=0.9,
            init=population[:, moving],
            tol=0.0,
            atol=FLAT,
            callback=note_parents,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=random,
        )
    return best[1]


def _cost(reading: PointValues) -> float:
    """One number in the order of a `Score`. An objective's logarithm stays under `FAILED_VALUE`."""
    score = reading.score(0.0)
    if score.lost:
        return FAILED_VALUE**2 + score.lost
    return FAILED_VALUE + score.outside if score.outside else score.value
