"""The smoothed problem on fixed draws, as a solver sees it: values at many points, and slopes.

Its *values* are the logarithm of the objective, and then each limit's excess under each condition.
Logarithms make it the same problem at any scale, so there is no weight to choose.
"""

import copy
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsk.analysis.checks import AS_TUNED, FINER
from jaxsk.core.words import label
from jaxsk.optimize.batch import BLOCK, DIFFERENCE_STEP
from jaxsk.optimize.constraints import training_bound
from jaxsk.optimize.parameters.blocks import Point, Points
from jaxsk.optimize.problem import Problem, Sampling
from jaxsk.optimize.validation import Verdict

#: How sharply the worst of several cases is picked out, in the logarithm of the objective.
_SHARPNESS = 100.0
#: A case with a smaller share in that worst gets none, which spares its gradient.
_LEAST_SHARE = 1e-6
#: The price of going over a limit. Fuel seldom rises faster than this power of the accuracy.
_PRICE = 2.0
#: Slopes are checked against a step of this size, which is about the least that descent takes.
_WIDE_STEP = 0.02
#: A limit this near to its bound steers the descent, so its slope is checked too.
_NEAR = 0.1
#: A slope is doubted if it is this many times what the wide step finds. A kink gives less.
_OVERSTATED = 3
#: A slope too small to matter passes: by how much it may overstate, and how far point wrongly.
_SLIGHT_EXCESS = 0.3
_SLIGHT_REVERSAL = 0.1
#: Unless the longer run's excess is greater by this, moving the shorter run's bound does as well.
_HARDER = 0.03
#: No slope shows where runs begin to fail, so a descent stalls there.
AT_THE_EDGE = "cheaper gains nearby lose runs"
#: `lost` for a figure that never comes, which is better than any run that fails.
_UNDEFINED = 1e-9


class Score(NamedTuple):
    """Lower is better: how badly runs fail, the excess over a tolerance, and a priced objective."""

    lost: float
    outside: float
    value: float


class PointValues(NamedTuple):
    """The values at one point. If it has `lost` runs, they are NaN."""

    lost: float
    values: Float[np.ndarray, " rows"]

    @property
    def excess(self) -> float:
        return float(self.values[1:].max(initial=-math.inf))

    def score(self, tolerance: float) -> Score:
        if self.lost:
            return Score(self.lost, math.inf, math.inf)
        excess = max(self.excess, 0.0)
        return Score(0.0, max(excess - tolerance, 0.0), float(self.values[0] + _PRICE * excess))


class SampledProblem:
    """A problem with its sampling, and with the `bounds` that the limits have on those draws.

    Only the `watched` conditions are simulated; at first the longer runs are not. The objective's
    logarithm turns linear below `smallest`, so that the objective may be zero.
    """

    def __init__(self, problem: Problem, sampling: Sampling, smallest: float) -> None:
        self.problem = problem
        self.sampling = sampling
        self.smallest = smallest
        self.conditions = [each for each in problem.conditions if each.name != FINER]
        self.bounds = np.array([each.bounds for each in self.conditions], float)
        self.is_as_tuned = np.array([each.name == AS_TUNED for each in self.conditions])
        self.watched = self.is_as_tuned

    def replace(self, **changes: object) -> "SampledProblem":
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    @property
    def cases(self) -> np.ndarray:
        """The places of the conditions that count in the objective."""
        return np.flatnonzero(self.watched & self.is_as_tuned)

    def cells(self, quick: bool = False) -> list[tuple[int, int]]:
        """The condition and the limit of each value after the first."""
        return [
            (int(c), i)
            for c in (self.cases if quick else np.flatnonzero(self.watched))
            for i, goal in enumerate(self.problem.goals[1:])
            if goal.is_simulated or (self.is_as_tuned[c] and not quick)
        ]

    def log_objective(self, objectives: Float[np.ndarray, " cases"]) -> tuple[float, np.ndarray]:
        """The sum of the logarithms or their rounded maximum, with its derivative."""
        logs = np.arcsinh(objectives / self.smallest)
        if self.problem.is_summed:
            return float(logs.sum()), 1 / np.hypot(objectives, self.smallest)
        shares = np.exp(_SHARPNESS * (logs - logs.max()))
        value = logs.max() + math.log(shares.sum()) / _SHARPNESS
        shares = np.where(shares < _LEAST_SHARE, 0.0, shares) / shares.sum()
        return float(value), shares / np.hypot(objectives, self.smallest)

    def excess(self, figures: np.ndarray, cell: tuple[int, int]) -> tuple[float, float]:
        """One limit's excess under one condition, with its derivative."""
        condition, limit = cell
        return self.problem.limits[limit].excess(figures[condition, limit + 1], self.bounds[cell])

    def figures(
        self, points: Points, quick: bool = False, near: Point | None = None
    ) -> tuple[Float[np.ndarray, " sets"], Float[np.ndarray, "sets conditions goals"]]:
        lost = np.zeros(len(points))
        figures = np.full((len(points), len(self.conditions), len(self.problem.goals)), np.nan)
        for c in self.cases if quick else np.flatnonzero(self.watched):
            arguments = self.conditions[c], points, self.sampling
            failed, figures[:, c] = self.problem.figures(*arguments, quick=True)
            lost += failed
        for c in () if quick else self.cases:  # a point that loses any run needs no margins
            arguments = self.conditions[c], points[lost == 0], self.sampling
            figures[lost == 0, c] = self.problem.figures(*arguments, near=near)[1]
        return lost, figures

    def read(
        self, points: Points, quick: bool = False, near: Point | None = None
    ) -> list[PointValues]:
        """`quick` leaves out the margins and the longer runs, which cost the most."""
        cells = self.cells(quick)
        cases = self.cases
        readings = []
        for lost, figures in zip(*self.figures(points, quick, near), strict=True):
            used = [*figures[cases, 0], *(figures[c, i + 1] for c, i in cells)]
            if lost or not np.all(np.isfinite(used)):
                readings.append(PointValues(lost or _UNDEFINED, np.full(len(cells) + 1, np.nan)))
            else:
                objective = self.log_objective(figures[cases, 0])[0]
                excesses = [self.excess(figures, cell)[0] for cell in cells]
                readings.append(PointValues(0.0, np.array([objective, *excesses])))
        return readings

    def at(self, x: Point) -> PointValues:
        """If the points of its finite differences fit in three blocks, they are simulated too."""
        problem = self.problem
        runs = len(self.sampling.draws.indices) * (len(x) + 1)
        is_packed = problem.batch.is_random and not problem.batch.shares_design
        fits = is_packed and runs <= max(3 * BLOCK, problem.free_width)
        if problem.mode == "differences" and fits:
            for c in np.flatnonzero(self.watched):
                problem.figures(self.conditions[c], _with_neighbours(x), self.sampling, quick=True)
        return self.read(x[None])[0]

    def rank(self, points: Points, tolerance: float, quick: bool = False) -> list[int]:
        """The places of the points, the best first."""
        scores = [reading.score(tolerance) for reading in self.read(points, quick)]
        return sorted(range(len(points)), key=scores.__getitem__)

    def objective(self, reading: PointValues) -> float:
        return math.inf if reading.lost else self.smallest * math.sinh(reading.values[0])

    def describe(self, reading: PointValues) -> str:
        return self.problem.describe(self.objective(reading))

    def trace_row(self, reading: PointValues) -> list[float]:
        return [self.objective(reading), reading.excess]

    def slopes(self, x: Point) -> Float[np.ndarray, "rows parameters"]:
        self.problem.gradients += 1
        if self.problem.mode == "differences":
            nearby = [reading.values for reading in self.read(_with_neighbours(x)[1:], near=x)]
            return (np.array(nearby) - self.read(x[None])[0].values).T / DIFFERENCE_STEP
        tangent = Tangent(self, x)
        return np.array([tangent.gradient(row) for row in np.eye(len(tangent.values))])

    def doubt(self, x: Point) -> str | None:
        """Why the slopes here must not be followed, if there is a reason.

        Each is held against what a step of two percent along it does. A kink passes this; a limit
        cycle, whose slopes are huge over a tiny range, a staircase and the edge of failure do not.
        """
        here = self.at(x)
        if here.lost:
            return "runs fail"
        goals = self.problem.goals
        names = [label(goals[i].name) for i in [0, *(i + 1 for _, i in self.cells())]]
        slopes = self.slopes(x)
        sizes = np.linalg.norm(slopes, axis=1)
        rows = [row for row, value in enumerate(here.values) if row == 0 or value > -_NEAR]
        for row in rows:
            if not 0 < sizes[row] < math.inf:
                fault = "zero" if sizes[row] == 0 else "not finite"
                return f"the gradient of {names[row]} is {fault}"
        steps = _WIDE_STEP * slopes[rows] / sizes[rows, None]
        readings = self.read(np.vstack([x + steps, x - steps]))
        if any(reading.lost for reading in readings):
            return AT_THE_EDGE
        for row, up, down in zip(rows, readings, readings[len(rows) :], strict=False):
            rise = (up.values[row] - here.values[row]) / _WIDE_STEP
            fall = (here.values[row] - down.values[row]) / _WIDE_STEP
            steepest = _OVERSTATED * max(abs(rise), abs(fall)) + _SLIGHT_EXCESS
            if sizes[row] > steepest or max(rise, fall) < -_SLIGHT_REVERSAL:
                return f"the gradient of {names[row]} disagrees with a step of 2 %"
        return None

    def watch_harder_runs(self, x: Point) -> bool:
        """Start to simulate a longer run if `x` merely outlasts the usual one. True if it did."""
        here = self.at(x)
        if here.lost:
            return False
        count = self.watched.sum()
        for c in np.flatnonzero(~self.watched):
            wider = self.watched | (np.arange(len(self.watched)) == c)
            there = self.replace(watched=wider).read(x[None])[0]
            if there.lost or there.excess > max(here.excess, 0.0) + _HARDER:
                self.watched = wider
        return bool(self.watched.sum() > count)

    def calibrate(
        self, figures: Float[np.ndarray, "conditions goals"], verdict: Verdict, room: float
    ) -> None:
        """Move the bounds to where the exact law would pass, by a point's figures and verdict."""
        watched = [self.conditions[c] for c in np.flatnonzero(self.watched)]
        for c, i in self.cells():
            bound = training_bound(verdict, self.conditions[c], watched, i, figures[c, i + 1], room)
            if bound is not None:
                self.bounds[c, i] = bound


class Tangent:
    """A sampled problem at one point: its `values`, and the gradient of any weighted sum of them.

    Runs that fail are left out of the figures. In a sum of cases, so is a case that has no figures.
    """

    def __init__(self, sampled: SampledProblem, x: Point) -> None:
        problem = sampled.problem
        smoothing, draws, _ = sampled.sampling
        self.x = x
        self.runs = {}  # by condition, with their pull-backs
        self.figures = np.full((len(sampled.conditions), len(problem.goals)), np.nan)
        is_finite = np.zeros_like(sampled.watched)
        for c in np.flatnonzero(sampled.watched).tolist():
            condition = sampled.conditions[c]
            point = condition.point(x)
            # The errors of a sum cancel only if its cases have different draws.
            own = draws._replace(seed=draws.seed + condition.case) if problem.is_summed else draws
            self.runs[c] = condition.batch.linearize(point, smoothing, own)
            one_set = jax.tree.map(lambda column: column[None], self.runs[c][0])
            self.figures[c] = problem.summarize(one_set)[1][0]
            self.figures[c, problem.designed] = 0.0
            if condition.design:
                designed = condition.design.estimates(point[None], problem.on_design(condition))
                self.figures[c, problem.designed] = designed[0]
            is_finite[c] = np.isfinite(self.figures[c]).all()
        self.lost = not all(runs.results.ok.all() for runs, _ in self.runs.values())
        if problem.is_summed and is_finite.any():
            sampled = sampled.replace(watched=is_finite)
        self.sampled = sampled
        self.is_finite = bool(is_finite[sampled.watched].all())
        self.cells = sampled.cells()
        self.values = np.full(1 + len(self.cells), math.inf)
        self._slopes = np.zeros((len(self.values), *self.figures.shape))
        if self.is_finite:
            objectives = self.figures[sampled.cases, 0]
            self.values[0], self._slopes[0, sampled.cases, 0] = sampled.log_objective(objectives)
            for row, (c, i) in enumerate(self.cells, 1):
                self.values[row], self._slopes[row, c, i + 1] = sampled.excess(self.figures, (c, i))

    def gradient(self, weights: Float[np.ndarray, " rows"]) -> Point:
        problem = self.sampled.problem
        slopes = np.tensordot(weights, self._slopes, 1)  # with respect to each figure
        total = np.zeros(len(self.x))
        for c in np.flatnonzero(slopes.any(1)).tolist():
            condition = self.sampled.conditions[c]
            runs, pull_back = self.runs[c]
            ok = runs.results.ok
            run_weights = np.zeros_like(runs.values)
            for goal, slope in zip(problem.goals, slopes[c], strict=True):
                if goal.is_simulated and slope:
                    column = problem.metrics.index(goal.metric)
                    run_weights[ok, column] += slope * goal.weights(runs.values[ok, column])
            gradient = pull_back(run_weights)
            if condition.design:
                point = condition.point(self.x)
                bounds = problem.on_design(condition)
                gradient += condition.design.gradient(point, bounds, slopes[c, problem.designed])
            total += condition.pull_back(self.x, gradient)
        return total


def least_size(objectives: Float[np.ndarray, " objectives"]) -> float:
    """The least magnitude among those that are finite and not zero, and at most one."""
    sizes = np.abs(objectives)
    return np.min(sizes, where=(sizes > 0) & np.isfinite(sizes), initial=1.0)


def _with_neighbours(x: Point) -> Points:
    return np.vstack([x, x + DIFFERENCE_STEP * np.eye(len(x))])
