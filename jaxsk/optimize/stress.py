"""Stress draws, which keep a solver clear of failures too rare for its own draws to show.

Where fuel falls until runs are lost, descent ends at the edge of the draws that it sees, and about
one new run in that many fails. So once a run has failed, the calibration draws are simulated with
their normal spreads widened. Those that fail become stress draws, which every later point must
survive. That moves the edge far out into the tail.
"""

import numpy as np

from jaxsk.analysis.checks import FINER
from jaxsk.optimize.batch import Draws
from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.sampled import SampledProblem, Tangent
from jaxsk.simulation.metrics import Status

#: This widening takes a one-in-a-thousand draw to one in 18,000.
REQUIRED_WIDENING = 1.25
#: Training hovers about the edge that it sees, so it sees a wider one.
TRAINED_WIDENING = 1.4
#: The metric whose gradient leads towards a divergence.
DIVERGENCE = "final_error_km"
#: Stress draws are simulated with every point, so only the newest are kept.
_MOST_DRAWS = 32
#: How far `escape` moves a gain, as the logarithm of a factor, and how many moves it makes.
_MOVES = np.array([0.3, 1.0, 3.0, -0.3, -1.0, -3.0])
_MOST_MOVES = 4


class StressTest:
    """Finds the draws that a point loses, ignoring any that the `baseline` point loses too."""

    def __init__(self, problem: Problem, baseline: Point | None = None) -> None:
        # A point may merely outlast the usual run, so each case has its longest.
        self.conditions = {c.case: c for c in problem.conditions if c.name != FINER}
        self._baseline = baseline
        self._ignored: dict[Draws, set[int]] = {}

    def _lost(self, x: Point, draws: Draws) -> list[int]:
        runs = (c.batch.simulate(c.point(x), 0.0, draws) for c in self.conditions.values())
        return [index for each in runs for index in each.failures]

    def failures(self, x: Point, draws: Draws, widening: float) -> list[int]:
        """The indices of the draws that are lost, the earliest failure first."""
        if self._baseline is not None and draws not in self._ignored:
            wider = [draws._replace(widening=w) for w in (REQUIRED_WIDENING, TRAINED_WIDENING)]
            self._ignored[draws] = {i for each in wider for i in self._lost(self._baseline, each)}
        lost = self._lost(x, draws._replace(widening=widening))
        return [index for index in lost if index not in self._ignored.get(draws, ())]

    def extend(self, stress: Draws | None, x: Point, draws: Draws, widening: float) -> Draws | None:
        """The `stress` draws, with those that `x` loses added."""
        newest = self.failures(x, draws, widening)[: _MOST_DRAWS // 2]
        indices = tuple(dict.fromkeys([*newest, *(stress.indices if stress else ())]))
        return Draws(draws.seed, indices[:_MOST_DRAWS], widening) if indices else None

    def danger(self, tangent: Tangent) -> Point:
        """The unit direction in which the runs that diverge, stress draws too, do so sooner."""
        sampled = tangent.sampled
        smoothing, _, stress = sampled.sampling
        batches = [(sampled.conditions[c], *runs) for c, runs in tangent.runs.items()]
        if stress is not None:
            for c in [self.conditions[condition.case] for condition, *_ in batches]:
                batches.append((c, *c.batch.linearize(c.point(tangent.x), smoothing, stress)))
        total = np.zeros(len(tangent.x))
        for condition, runs, pull_back in batches:
            weights = np.zeros_like(runs.values)
            has_diverged = runs.results.status == Status.DIVERGED
            if has_diverged.any():
                weights[has_diverged, sampled.problem.metrics.index(DIVERGENCE)] = 1.0
                total += _unit(condition.pull_back(tangent.x, pull_back(weights)))
        return _unit(total)


def _unit(vector: Point) -> Point:
    return vector / (np.linalg.norm(vector) or 1.0)


def escape(sampled: SampledProblem, x: Point, tolerance: float) -> Point | None:
    """A point near `x` that loses no run, found by moving one gain at a time; or else None.

    Moves are ranked on the usual number of draws. Only one that survives is tried on them all.
    """
    if not sampled.at(x).lost:
        return x
    space = sampled.problem.space
    draws = sampled.sampling.draws
    fewer = draws._replace(indices=draws.indices[: sampled.problem.draws])
    screen = sampled.replace(sampling=sampled.sampling._replace(draws=fewer))
    moves = np.kron(_MOVES[:, None], space.gain_directions() * space.step_scales())
    for _ in range(_MOST_MOVES):
        points = np.vstack([x, space.clip(x + moves)])
        order = screen.rank(points, tolerance)
        for point in points[order]:
            if not screen.read(point[None])[0].lost and not sampled.read(point[None])[0].lost:
                return point
        if order[0] == 0:
            break
        x = points[order[0]]
    return None
