"""The smoothed problem on fixed draws, as a search sees it: values at many points, and slopes."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsk.analysis.checks import AS_TUNED, FINER
from jaxsk.core.words import label
from jaxsk.tuner.problem import Problem, RunPlan, soft_worst
from jaxsk.tuner.space import Point, Points
from jaxsk.tuner.validation import Condition, Validator, Verdict, applies, training_bound

#: Steps in a coordinate. The first is far above the rounding of a long run, and errs by a part in
#: ten thousand; the second is about the least that descent moves by.
_NARROW = 1e-4
_WIDE = 0.02
#: The price of going over a limit. Fuel seldom rises faster than this power of the accuracy.
_PRICE = 2.0
#: A limit this far from its bound or nearer steers the descent, so its slope matters.
_NEAR = 0.1
#: A slope is doubted if it is this many times what a wide step finds. A kink gives less.
_OVERSTATED = 3
#: A slope too small to matter passes: by how much it may overstate, and how far point wrongly.
_SLIGHT_EXCESS = 0.3
_SLIGHT_REVERSAL = 0.1
#: Unless the longer run's excess is greater by this, moving the shorter run's bound does as well.
_HARDER = 0.03
#: The share of each bound that is left for the optimiser's error.
_ROOM = 2e-4
#: `lost` for a figure that never comes, which is better than any run that fails.
_UNDEFINED = 1e-9


class Score(NamedTuple):
    """Lower is better: how badly runs fail, the excess over a tolerance, then a priced value."""

    lost: float
    outside: float
    value: float


class Reading(NamedTuple):
    """`values` has the logarithm of the objective, then each limit's excess in each condition."""

    lost: float
    values: Float[np.ndarray, " rows"]

    @property
    def excess(self) -> float:
        return float(self.values[1:].max(initial=-math.inf))

    def score(self, tolerance: float) -> Score:
        if self.lost:
            return Score(self.lost, math.inf, math.inf)
        over = max(self.excess, 0.0)
        return Score(0.0, max(over - tolerance, 0.0), float(self.values[0] + _PRICE * over))


@dataclasses.dataclass(eq=False)
class Landscape:
    """The limits hold over the longer horizon too, but that is simulated only once it is `watched`.

    `bounds` are the limits as these draws must meet them. `smallest` is the size of the objective
    below which its logarithm turns linear.
    """

    problem: Problem
    conditions: list[Condition]
    flights: RunPlan
    bounds: Float[np.ndarray, "conditions limits"]
    watched: Bool[np.ndarray, " conditions"]
    smallest: float

    @classmethod
    def of(cls, validator: Validator, flights: RunPlan, smallest: float) -> "Landscape":
        conditions = [each for each in validator.conditions if each.name != FINER]
        bounds = np.array([each.bounds for each in conditions], float)
        watched = np.array([each.name == AS_TUNED for each in conditions])
        return cls(validator.problem, conditions, flights, bounds, watched, smallest)

    def _cells(self, simulated: Bool[np.ndarray, " conditions"]) -> list[tuple[int, int]]:
        """The condition and the limit of each row after the first."""
        return [
            (int(c), i)
            for c in np.flatnonzero(simulated)
            for i, limit in enumerate(self.problem.limits)
            if applies(limit.goal, self.conditions[c].name)
        ]

    @property
    def _cases(self) -> list[int]:
        return [c for c, each in enumerate(self.conditions) if each.name == AS_TUNED]

    def _figures(
        self, points: Points, simulated: Bool[np.ndarray, " conditions"], designed: bool = True
    ) -> tuple[Float[np.ndarray, " sets"], Float[np.ndarray, "sets conditions goals"]]:
        lost = np.zeros(len(points))
        figures = np.full((len(points), len(simulated), len(self.problem.goals)), np.nan)
        for c in np.flatnonzero(simulated):
            condition = self.conditions[c]
            wanted = designed and condition.name == AS_TUNED
            failed, figures[:, c] = self.problem.figures(
                condition.batch, points, self.flights, wanted
            )
            lost += failed
        return lost, figures

    def read(self, points: Points, quick: bool = False) -> list[Reading]:
        """`quick` leaves out the margins and the longer horizon, which cost the most."""
        simulated = np.isin(np.arange(len(self.watched)), self._cases) if quick else self.watched
        limits = self.problem.limits
        cells = [(c, i) for c, i in self._cells(simulated) if limits[i].goal.is_flown or not quick]
        readings = []
        for lost, figures in zip(*self._figures(points, simulated, not quick), strict=True):
            used = [*figures[self._cases, 0], *(figures[c, i + 1] for c, i in cells)]
            if lost or not np.all(np.isfinite(used)):
                readings.append(Reading(lost or _UNDEFINED, np.full(len(cells) + 1, np.nan)))
                continue
            excesses = (limits[i].excess(figures[c, i + 1], self.bounds[c, i])[0] for c, i in cells)
            objective = soft_worst(figures[self._cases, 0], self.smallest)[0]
            readings.append(Reading(0.0, np.array([objective, *excesses])))
        return readings

    def at(self, x: Point) -> Reading:
        if self.problem.has_cheap_neighbours(self.flights):
            for c in np.flatnonzero(self.watched):
                self.problem.figures(self.conditions[c].batch, _neighbours(x), self.flights, False)
        return self.read(x[None])[0]

    def objective(self, reading: Reading) -> float:
        return math.inf if reading.lost else self.smallest * math.sinh(reading.values[0])

    def traced(self, reading: Reading) -> list[float]:
        """As a row of `Tuning.trace`."""
        return [self.objective(reading), reading.excess]

    def slopes(self, x: Point) -> Float[np.ndarray, "rows parameters"]:
        self.problem.gradients += 1
        if self.problem.mode == "differences":
            here, *near = (reading.values for reading in self.read(_neighbours(x)))
            return (np.array(near) - here).T / _NARROW

        def gradient(c: int, goal: int, slope: float) -> Point:
            slopes = slope * np.eye(len(self.problem.goals))[goal]
            return self.problem.gradient(self.conditions[c].batch, x, self.flights, slopes)

        figures = self._figures(x[None], self.watched)[1][0]
        shares = soft_worst(figures[self._cases, 0], self.smallest)[1]
        rows = [sum(gradient(c, 0, share) for c, share in zip(self._cases, shares, strict=True))]
        for c, i in self._cells(self.watched):
            slope = self.problem.limits[i].excess(figures[c, i + 1], self.bounds[c, i])[1]
            rows.append(gradient(c, i + 1, slope))
        return np.array(rows)

    def doubt(self, x: Point) -> str | None:
        """Why the slopes here must not be followed, if there is a reason.

        Each is held against what a step of two percent along it does. A kink passes this; a limit
        cycle, whose slopes are huge over a tiny range, and a staircase do not.
        """
        here = self.at(x)
        if here.lost:
            return "runs fail"
        goals = self.problem.goals
        names = [goals[0].name, *(goals[i + 1].name for _, i in self._cells(self.watched))]
        names = list(map(label, names))
        slopes = self.slopes(x)
        rows = [row for row, value in enumerate(here.values) if row == 0 or value > -_NEAR]
        sizes = np.linalg.norm(slopes, axis=1)
        for row in rows:
            if not 0 < sizes[row] < math.inf:
                return (
                    f"the gradient of {names[row]} is {'zero' if sizes[row] == 0 else 'not finite'}"
                )
        steps = _WIDE * slopes[rows] / sizes[rows, None]
        readings = self.read(np.vstack([x + steps, x - steps]))
        for row, up, down in zip(rows, readings, readings[len(rows) :], strict=False):
            rise = (up.values[row] - here.values[row]) / _WIDE
            fall = (here.values[row] - down.values[row]) / _WIDE
            steepest = _OVERSTATED * max(abs(rise), abs(fall)) + _SLIGHT_EXCESS
            if sizes[row] > steepest or max(rise, fall) < -_SLIGHT_REVERSAL:
                return f"the gradient of {names[row]} disagrees with a step of 2 %"
        return None

    def watch_what_binds(self, x: Point) -> bool:
        """Start simulating the longer horizon if these gains merely outlast the run."""
        here = self.at(x)
        newly = False
        for c in np.flatnonzero(~self.watched) if not here.lost else ():
            wider = dataclasses.replace(
                self, watched=self.watched | (np.arange(len(self.watched)) == c)
            )
            there = wider.read(x[None])[0]
            if there.lost or there.excess > max(here.excess, 0.0) + _HARDER:
                self.watched = wider.watched
                newly = True
        return newly

    def calibrate(self, x: Point, verdict: Verdict) -> None:
        """Move the bounds to where the exact law would pass on other draws, with room."""
        figures = self._figures(x[None], self.watched)[1][0]
        watched = [each for each, flag in zip(self.conditions, self.watched, strict=True) if flag]
        for c, i in self._cells(self.watched):
            self.bounds[c, i] = training_bound(
                verdict, self.conditions[c], watched, i, figures[c, i + 1], self.bounds[c, i], _ROOM
            )


def _neighbours(x: Point) -> Points:
    return np.vstack([x, x + _NARROW * np.eye(len(x))])
