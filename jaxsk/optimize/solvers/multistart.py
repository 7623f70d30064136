"""The global stage: screen many points on a few draws, then run local searches from the best."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxsk.core.hooks import Progress, Store
from jaxsk.optimize import checkpoint
from jaxsk.optimize.parameters.blocks import Point, Points
from jaxsk.optimize.sampled import AT_THE_EDGE, PointValues, SampledProblem
from jaxsk.optimize.solvers import screening
from jaxsk.optimize.solvers.descent import NEARLY_INSIDE, Descent
from jaxsk.optimize.solvers.evolution import evolve
from jaxsk.optimize.solvers.lockstep import simulate_ahead

#: The excess that is merely priced when points are ranked: in a screen, and in mid-descent.
SCREENED = 0.5
UNDER_WAY = 0.1
#: The iterations of each pass of the local searches. The better half goes on to the next.
_PASSES = (5, 14, 40)
#: A limit is far from binding if it has this much room, in the logarithm.
_FAR_SLACK = 0.1
#: Bounds the time of a search that keeps finding a little.
_MOST_ROUNDS = 4
#: A last, larger round has this many times the starts.
_LARGER = 3
#: A round has found something if it saves the first share, or closes the second share of a miss.
_WORTHWHILE = 0.01
_NEARER = 0.25
#: With so many such gaps between its minima, one idle round says little about a problem.
_MANY_GAPS = 3
#: Two points do the same if their objectives and limits all agree to this share.
_ALIKE = 0.05
#: The operations that one iteration of all a round's searches may take: about a second of a core.
_WORK = 1e10
#: In runs of a batch, the cost of a run alone; in forward passes, that of a reverse one; and in
#: operations, that of a search for a delay margin.
_LONE_RUN = 4
_REVERSE_PASS = 5
_MARGINS = 5e8
#: However costly the runs, the starts are the given gains and two rivals from the screen.
_FEWEST_STARTS = 3
#: For each gain, the starts that a GPU adds unasked: twice the most on a CPU.
_MOST_FREE_STARTS = 4
#: Bounds on the work of the screen, and of differential evolution.
_MOST_POINTS_A_START = 48
_MOST_GENERATIONS = 40


@dataclasses.dataclass
class Findings:
    """What the rounds have found so far, as a checkpoint holds it."""

    starts: Points
    ends: Points
    finished: Bool[np.ndarray, " ends"]  # false for a search that was dropped early
    doubts: Shaped[np.ndarray, " doubts"]  # the reasons why slopes were not followed
    counts: Int[np.ndarray, "3"]  # the points screened, the rounds, and whether the last one gained
    trace: Float[np.ndarray, "iterations 2"]  # of the best search


class Calibrator(Protocol):
    """The solver that has the calibration draws."""

    progress: Progress

    def calibrate(self, x: Point) -> None: ...

    def survive(self, x: Point) -> Point: ...


class Multistart:
    """It screens about the `centres`. Some starts are kept for the points that are `given`.

    Those are the known gains in the first round, and the law's other designs in the second. Such a
    design may break a limit at first, and so lose in a screen. The nearest to the limits is taken.
    """

    def __init__(
        self, sampled: SampledProblem, centres: Points, given: list[Points], solver: Calibrator
    ) -> None:
        self.sampled = sampled
        self.space = sampled.problem.space
        self.centres = centres
        self.given = given
        self.solver = solver
        self.progress = solver.progress
        nothing = np.zeros(0, bool), np.zeros(0, str), np.array([0, 0, 1]), np.zeros((0, 2))
        self.found = Findings(centres[:0], centres[:0], *nothing)
        self.gains = len(self.space.gain_directions())
        free_starts = min(self._descents_at_once(), _MOST_FREE_STARTS * self.gains)
        affordable = self._bounded(round(_WORK / self._iteration_operations()))
        self.starts = max(affordable, sampled.problem.settings.starts, free_starts)
        self._traces: dict[bytes, Float[np.ndarray, "iterations 2"]] = {}  # by a search's end

    @property
    def _has_searched_margins(self) -> bool:
        return any(c.design and c.design.searched for c in self.sampled.conditions)

    def _bounded(self, starts: int) -> int:
        return min(max(starts, _FEWEST_STARTS), 2 * self.gains)

    def _screen_size(self, starts: int) -> int:
        return max(min(_MOST_POINTS_A_START, 8 * self.gains) * starts, 32)

    def _iteration_operations(self) -> float:
        """The arithmetic for the values and the slopes at one point."""
        problem = self.sampled.problem
        runs = len(self.sampled.sampling.draws.indices) if problem.batch.is_random else _LONE_RUN
        point = problem.operations.design + runs * problem.operations.run
        point += _MARGINS if self._has_searched_margins else 0
        is_differenced = problem.mode == "differences"
        slopes = len(self.space.start) if is_differenced else _REVERSE_PASS * len(problem.goals)
        return (1 + slopes) * point * len(problem.scenarios)

    def _descents_at_once(self) -> int:
        """How many a GPU has room for side by side. Margins that the CPU finds leave none."""
        problem = self.sampled.problem
        if (
            problem.mode != "differences"
            or problem.batch.shares_design
            or self._has_searched_margins
        ):
            return 0
        runs = len(problem.batch.indices(self.sampled.sampling.draws))
        return problem.free_width // (runs * (len(self.space.start) + 1))

    @property
    def best(self) -> Point:
        return self.found.ends[self.sampled.rank(self.found.ends, NEARLY_INSIDE)[0]]

    def run(self, store: Store, seed: int) -> None:
        """Each round is a pure function of the one before, so a resumed search skips it exactly."""
        for number in range(_MOST_ROUNDS):
            starts = self._starts_for_next_round() if number else self.starts
            if not starts:
                break
            if saved := checkpoint.load(store, f"wave-{number}", self.sampled, Findings):
                self.found = saved
            else:
                self._round(starts, np.random.default_rng([seed, number]))
                checkpoint.save(store, f"wave-{number}", self.sampled, self.found)
            self._traces = {self.best.tobytes(): self.found.trace}

    def _starts_for_next_round(self) -> int:
        """Another round follows failure, slack limits or signs of several basins. Zero for none."""
        _, rounds, has_gained = self.found.counts
        best = self.sampled.at(self.best)
        is_slack = -math.inf < best.excess < -_FAR_SLACK and self.sampled.sampling.stress is None
        larger = self._bounded(_LARGER * self.starts)
        if rounds == 2 and not has_gained and is_slack and larger > self.starts:
            return larger  # the search was cut down to save work, and has found no binding limit
        if best.lost:
            return self.starts
        if not has_gained:
            return self.starts if self._is_rugged() else 0
        if best.excess <= NEARLY_INSIDE and self.sampled.doubt(self.best) == AT_THE_EDGE:
            return 0  # evolution has ranged widely already, and more descents would stall
        if best.excess > NEARLY_INSIDE or is_slack or rounds > 1:
            return self.starts
        values = self._minima()
        return self.starts if max(values) - min(values) > _WORTHWHILE else 0

    def _minima(self) -> list[float]:
        finished = self.sampled.read(self.found.ends[self.found.finished])
        return sorted(reading.score(math.inf).value for reading in finished)

    def _is_rugged(self) -> bool:
        """Whether the minima lie at many levels, and a round is cheap enough to try for more."""
        gaps = sum(high - low > _WORTHWHILE for low, high in itertools.pairwise(self._minima()))
        return gaps >= _MANY_GAPS and self.starts >= 2 * self.gains

    def _round(self, starts: int, random: np.random.Generator) -> None:
        sampled = self.sampled
        found = self.found
        before = self.best if len(found.ends) else None
        points = self._screen(self._sample(before, self._screen_size(starts), random), before)
        if before is None:
            self.solver.calibrate(points[0])
            points = points[sampled.rank(points, SCREENED)]

        given = self.given[found.counts[1]] if found.counts[1] < len(self.given) else points[:0]
        most, tolerance = (starts // 2, SCREENED) if before is None else (1, UNDER_WAY)
        candidates = np.vstack([given[sampled.rank(given, tolerance)[:most]], points])
        survivors = candidates[[not reading.lost for reading in sampled.read(candidates)]]
        chosen = screening.distinct(self.space, survivors, starts, [*found.starts, *found.ends])
        found.starts = np.vstack([found.starts, *chosen])
        if chosen:
            self._search_from(chosen)
        else:
            self._add_end(points[0], True)
        edge = self.best
        safe = self.solver.survive(edge)
        if safe is not edge:
            self._add_end(safe, False)
            # The screen favoured points that are now seen to fail, so evolution needs others.
            count = _LARGER * self._screen_size(starts)
            points = self._screen(self._sample(safe, count, random), None)
        doubt = sampled.doubt(self.best) if safe is edge else AT_THE_EDGE
        if doubt and not sampled.at(self.best).lost:
            found.doubts = np.append(found.doubts, doubt)
            self._add_end(self._evolve(points, random, doubt), True)
        found.counts[1] += 1
        found.trace = np.reshape(self._traces.get(self.best.tobytes(), ()), (-1, 2))
        if before is not None:
            old, new = (sampled.at(x).score(NEARLY_INSIDE) for x in (before, self.best))
            is_nearer = bool(old.lost) or new.outside < (1 - _NEARER) * old.outside
            found.counts[2] = is_nearer or (not old.outside and new.value < old.value - _WORTHWHILE)

    def _add_end(self, x: Point, is_finished: bool) -> None:
        self.found.ends = np.vstack([self.found.ends, x])
        self.found.finished = np.append(self.found.finished, is_finished)

    def _sample(self, best: Point | None, count: int, random: np.random.Generator) -> Points:
        scatter = functools.partial(screening.scatter, self.space, random=random)
        if best is None:
            return np.vstack([self.given[0], self.centres, scatter(self.centres, count)])
        near = scatter(best[None], count // 2)
        if self.sampled.at(best).lost:  # it lasted longest, so look further that way
            return np.vstack([near, scatter(near, count // 2)])
        if not self.found.counts[2] and self._is_rugged():  # points near the best lead back to it
            return scatter(self.centres, count)
        fresh = scatter(self.centres, count // 2)
        crosses = screening.cross(self.space, best, np.vstack([near[::2], fresh[::2]]), random)
        return np.vstack([crosses, fresh[1::2], near[1::2]])

    def _screen(self, points: Points, best: Point | None) -> Points:
        """The best eighth of the points, in order. Only they are read in full.

        Points that do what the `best` does are left out. They differ from it in gains that have no
        effect there, so a search from them would end where it did.
        """
        sampled = self.sampled
        runs = len(sampled.sampling.draws.indices)
        at_once = max(2 * _MOST_POINTS_A_START, sampled.problem.free_width // runs)
        screened = int(self.found.counts[0])
        for done in range(0, len(points), at_once):
            self.progress("screening gains", screened + done, screened + len(points))
            sampled.read(points[done : done + at_once], quick=True)
        self.found.counts[0] += len(points)
        if best is not None:
            here, *readings = sampled.read(np.vstack([best, points]), quick=True)
            is_new = [not np.abs(r.values - here.values).max() < _ALIKE for r in readings]
            points = points[is_new] if any(is_new) else points
        points = points[sampled.rank(points, SCREENED, quick=True)[: max(len(points) // 8, 8)]]
        return points[sampled.rank(points, SCREENED)]

    def _search_from(self, starts: list[Point]) -> None:
        ends = np.array(starts)
        finished = np.zeros(len(starts), bool)
        running = list(range(len(starts)))
        for number, iterations in enumerate(_PASSES, 1):
            iterations = min(iterations, 2 * self.sampled.problem.settings.iterations)
            self._simulate_side_by_side([starts[index] for index in running], iterations)
            for place, index in enumerate(running, 1):
                report = self._reporter(f"pass {number}: local search", place, len(running))
                ends[index], finished[index] = self._descend(starts[index], iterations, report)
            order = self.sampled.rank(ends[running], UNDER_WAY)
            running = [running[place] for place in order[: math.ceil(len(running) / 2)]]
        for x, is_finished in zip(ends, finished, strict=True):
            self._add_end(x, is_finished)

    def _simulate_side_by_side(self, starts: list[Point], iterations: int) -> None:
        """On a GPU, simulate together all that the searches from these points will ask for."""
        if min(len(starts), self._descents_at_once()) > 1:
            silent = functools.partial(Descent, self.sampled, iterations, lambda _: None)
            descents = [functools.partial(silent().run, "sqp", x) for x in starts]
            simulate_ahead(self.sampled.problem, descents)

    def _descend(
        self, x: Point, iterations: int, report: Callable[[PointValues], None]
    ) -> tuple[Point, bool]:
        """The end of a local search, and whether it counts as finished."""
        while True:
            descent = Descent(self.sampled, iterations, report)
            end = descent.run("sqp", x)
            if not self.sampled.watch_harder_runs(end):
                rows = [self.sampled.trace_row(reading) for _, reading in descent.path]
                self._traces[end.tobytes()] = np.array(rows)
                return end, not descent.is_cut_short or iterations > _PASSES[0]

    def _evolve(self, points: Points, random: np.random.Generator, doubt: str) -> Point:
        size = min(4 * self.gains + 8, 32)
        generations = min(4 * self._screen_size(self.starts) // size + 8, _MOST_GENERATIONS)
        near = screening.scatter(self.space, self.best[None], size, random)
        population = np.vstack([self.best, points, (near + 3 * self.best) / 4])[:size]
        report = self._reporter(f"searching without gradients, as {doubt}", 0, None)
        while True:
            x = evolve(self.sampled, population, generations, random, report)
            if not self.sampled.watch_harder_runs(x):
                return x

    def _reporter(self, stage: str, done: int, total: int | None) -> Callable[[PointValues], None]:
        return lambda reading: self.progress(stage, done, total, self.sampled.describe(reading))
