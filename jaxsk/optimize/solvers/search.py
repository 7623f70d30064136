"""The search on fixed draws: a multistart on a few, then refinement on many, in stages."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxsk.core.metric_table import MARGINS
from jaxsk.optimize import checkpoint
from jaxsk.optimize.batch import BLOCK, Draws, derived_seed
from jaxsk.optimize.parameters.blocks import Point, Points
from jaxsk.optimize.problem import Problem, Sampling
from jaxsk.optimize.result import SearchSummary
from jaxsk.optimize.sampled import PointValues, SampledProblem, least_size
from jaxsk.optimize.solvers import margin_trade
from jaxsk.optimize.solvers.base import AbstractSolver, Candidate, Task, best_of, bisect
from jaxsk.optimize.solvers.basins import Basin, find_basins, summarize_basin
from jaxsk.optimize.solvers.descent import Descent
from jaxsk.optimize.solvers.evolution import evolve
from jaxsk.optimize.solvers.multistart import SCREENED, UNDER_WAY, Multistart
from jaxsk.optimize.stress import REQUIRED_WIDENING, StressTest, escape
from jaxsk.optimize.validation import Verdict

#: The smoothing shrinks by `_ANNEALING` at each stage, down to a width that is as good as none.
NARROWEST = 1e-3
_ANNEALING = 0.2
#: Enough to narrow the smoothing to its end, and then to move the bounds a few times.
_STAGES = 8
#: A stage that changes the objective by less than this share is the last.
_STEADY = 3e-3
#: The share of each bound that is left for the optimiser's error.
_ROOM = 2e-4
#: A few draws can misjudge two basins by this share, so both are then tried on many.
_RIVAL = 0.04
#: A basin that is this far behind on a few draws is not worth a look on many.
_OUT_OF_REACH = 0.2
_MOST_BASINS = 3
#: Draws for the global stage. A mean ranks basins on a handful; a percentile needs a tail to see.
_FEWEST_DRAWS = 6
_FEWEST_FOR_TAIL = 16
#: Without gradients, a stage evolves this many points, scattered by `_JITTER` at first.
_POPULATION = 12
_JITTER = 0.3
#: A stage is stuck if it leaves this share of a miss, and what it leaves is not slight.
_STUCK = 0.9
_SLIGHT_MISS = 0.02
#: Gains that miss a limit are worth a note if they are cheaper by this share.
_NOTABLE = 0.02
#: The objective's logarithm turns linear at this share of its first size.
_LINEAR_BELOW = 1e-6


@dataclasses.dataclass
class StageResult:
    """A stage as a checkpoint holds it. A rank is a candidate's miss and its objective."""

    x: Point
    rank: Float[np.ndarray, "2"]
    first_rank: Float[np.ndarray, "2"]
    doubt: str  # why slopes were not followed, if they were not
    nearest: str  # the check that came closest to failing
    trace: Float[np.ndarray, "iterations 2"]


def _is_stuck(miss_before: float, miss_after: float) -> bool:
    return miss_after > _STUCK * miss_before > _SLIGHT_MISS


class Search(AbstractSolver):
    def __init__(self, problem: Problem, task: Task) -> None:
        super().__init__(problem, task)
        self.settings = problem.settings
        self.trace: list[list[float]] = []
        self.basins: list[Basin] = []
        self._start_seed = derived_seed(task.seed, "starts")
        draws = Draws(self.seeds["training"], range(self._few_draws()))
        self.sampled = SampledProblem(problem, Sampling(self.settings.smoothing, draws), 1.0)

    def _few_draws(self) -> int:
        """Enough to tell basins apart, and so many that a point and its neighbours fill blocks."""
        problem = self.problem
        if problem.mode != "differences" or problem.batch.shares_design:
            return min(self.settings.draws, BLOCK // 2)
        sets = len(problem.space.start) + 1
        is_mean = all(goal.over == "mean" for goal in problem.goals)
        least = _FEWEST_DRAWS if is_mean else _FEWEST_FOR_TAIL
        return min(self.settings.draws, math.ceil(least * sets / BLOCK) * BLOCK // sets)

    def sampling(self, smoothing: float) -> Sampling:
        """All the training draws, and the stress draws."""
        draws = Draws(self.seeds["training"], range(self.scale * self.problem.draws))
        return Sampling(smoothing, draws, self.sampled.sampling.stress)

    def _verdict(self, x: Point) -> Verdict:
        """The finer step seldom matters, so a costly batch leaves it out until validation fails."""
        return self.calibration(x, finer=self.scale > 1 or not self.problem.batch.is_random)

    def judge(self, x: Point) -> Candidate:
        return Candidate(self._verdict(x).miss, self._verdict(x).objective, x)

    def run(self, known: Points, proposed: Points, alternatives: Points) -> Candidate:
        """The best point found, which is no worse than any of the `known` points."""
        best = self.judge(known[0])
        basins = self.basins = self.explore(known, proposed, alternatives)
        for place, basin in enumerate(basins[:_MOST_BASINS]):
            if place == 0 or self._is_rival(basin, best):
                best = self.refine(f"basin-{place}", basin.x, best, is_rival=place > 0)
        return best_of(best, *map(self.judge, [self.problem.space.start, *known[1:]]))

    def _is_rival(self, basin: Basin, best: Candidate) -> bool:
        """Many gains can fit a few draws so well that the first basin is the worse one on many."""
        behind = basin.value - self.basins[0].value
        if basin.reading.excess >= UNDER_WAY:
            return False
        if best.miss or behind < _RIVAL:
            return True
        return behind < _OUT_OF_REACH and self.judge(basin.x).objective < best.objective

    def resume(self, attempt: int, best: Candidate) -> Candidate:
        return self.refine(f"retry-{attempt}", best.x, self.judge(best.x), smoothing_share=0.1)

    def explore(self, known: Points, proposed: Points, alternatives: Points) -> list[Basin]:
        sampled = self.sampled
        first = sampled.conditions[0]
        anchors = np.vstack([known[:1], proposed[:1]])
        lost, figures = self.problem.figures(first, anchors, sampled.sampling, quick=True)
        sampled.smallest = _LINEAR_BELOW * least_size(figures[:, 0])
        is_local = self.settings.search == "local"
        if not len(self.problem.space.gain_directions()) or (is_local and not lost[0]):
            return find_basins(sampled, known[sampled.rank(known, SCREENED)[:1]])
        if is_local:
            self.note("The search was global after all, because runs fail at the starting gains.")

        # The given gains take a third of the screen, unless they fail and the law has others.
        repeats = 0 if lost[0] and len(proposed) else max(len(proposed) // 2, 1)
        centres = np.vstack([np.repeat(known[:1], repeats, axis=0), proposed])
        multistart = Multistart(sampled, centres, [known, alternatives], self)
        multistart.run(self.store, self._start_seed)
        found = multistart.found
        if not lost[0]:
            self.trace.append(sampled.trace_row(sampled.at(known[0])))
        self.trace += found.trace.tolist()
        for doubt in found.doubts:
            self.note(f"A search without gradients was run, because {doubt}.")
        ends = np.unique([multistart.best, *found.ends[found.finished]], axis=0)
        basins = find_basins(sampled, ends)
        self.summary = SearchSummary(
            self.problem.mode,
            screened=int(found.counts[0]),
            descents=len(found.starts),
            draws=len(self.problem.batch.indices(sampled.sampling.draws)),
            basins=[summarize_basin(sampled, basin, basins[0]) for basin in basins],
        )
        return basins

    def refine(
        self,
        name: str,
        x: Point,
        best: Candidate,
        is_rival: bool = False,
        smoothing_share: float = 1.0,
    ) -> Candidate:
        """Descend in stages, between which the smoothing narrows and the bounds are calibrated.

        A rival of `best` is given up if a stage leaves it behind.
        """
        sampled = self.sampled
        sampled.bounds = np.array([condition.bounds for condition in sampled.conditions], float)
        smoothing = smoothing_share * self.settings.smoothing
        last = Candidate(math.inf, math.inf, x)
        inside = best
        for number in range(_STAGES):
            sampled.sampling = self.sampling(smoothing)
            stage = checkpoint.load(self.store, f"{name}-{number}", sampled, StageResult)
            if stage is None:
                stage = self._stage(last.x, number)
                checkpoint.save(self.store, f"{name}-{number}", sampled, stage)
            before = last
            last = Candidate.of(stage.rank, stage.x)
            nearest = stage.nearest
            inside = best_of(inside, Candidate.of(stage.first_rank, before.x), last)
            smoothing = max(_ANNEALING * smoothing, min(smoothing, NARROWEST))
            self.trace += stage.trace.tolist()
            if stage.doubt:
                self.note(f"A search without gradients was run, because {stage.doubt}.")
            is_steady = abs(last.objective - before.objective) <= _STEADY * abs(last.objective)
            is_stuck = number > 0 and _is_stuck(before.miss, last.miss)
            is_behind = last.objective - best.objective > _STEADY * abs(best.objective)
            is_beaten = is_rival and is_behind and not best.miss
            if (is_steady and not last.miss) or is_stuck or is_beaten:
                break
        if sampled.watched.sum() > len(self.problem.scenarios):
            self.note("A longer run was the harder test, so that was tuned on too.")
        found = bisect(inside, last, self.judge)
        if last.miss and last.objective < found.objective - _NOTABLE * abs(found.objective):
            self.note(f"Better gains were found, but they missed: {nearest}.")
        return found

    def _stage(self, x: Point, number: int) -> StageResult:
        sampled = self.sampled
        trace: list[list[float]] = []

        def report(reading: PointValues) -> None:
            trace.append(sampled.trace_row(reading))
            done = len(self.trace) + len(trace)
            self.progress(f"refining, stage {number + 1}", done, None, sampled.describe(reading))

        first = self.judge(x)
        iterations = self.settings.iterations
        x = self.survive(x)
        sampled.watch_harder_runs(x)
        while True:
            self.calibrate(x)
            doubt = sampled.doubt(x)
            if not doubt:
                end = Descent(sampled, iterations, report).run(self.settings.optimizer, x)
                if _is_stuck(sampled.at(x).excess, sampled.at(end).excess):
                    doubt = "the local search stalled outside the limits"
            if doubt:
                random = np.random.default_rng([self._start_seed, number])
                shifts = random.normal(0.0, _JITTER / 2**number, (_POPULATION, len(x)))
                space = self.problem.space
                population = space.clip(np.vstack([x, x + shifts[1:] * space.step_scales()]))
                end = evolve(sampled, population, math.ceil(iterations / 2), random, report)
            if not sampled.watch_harder_runs(end):
                break
        nearest = max(self._verdict(end).checks, key=lambda check: check.excess())
        rows = np.reshape(trace, (-1, 2))
        return StageResult(end, self.judge(end).rank, first.rank, doubt or "", nearest.label, rows)

    def calibrate(self, x: Point) -> None:
        self.sampled.calibrate(self.sampled.figures(x[None])[1][0], self._verdict(x), _ROOM)

    def share_spent_on_margins(self, x: Point) -> float | None:
        """The share of the objective at `x` that a local search saves with no limit on a margin."""
        if not any(limit.goal.metric in MARGINS for limit in self.problem.limits):
            return None
        self.sampled.sampling = self.sampling(NARROWEST)
        self.calibrate(x)
        return margin_trade.share_saved_without(self.sampled, x, self.progress)

    def survive(self, x: Point) -> Point:
        """If `x` loses calibration runs, add stress draws and move to a point that survives them.

        Nothing changes if no point nearby does, or if `x` fails on the training draws too.
        """
        sampled = self.sampled
        sampling = sampled.sampling
        has_failed = np.array([c in self._verdict(x).failed for c in sampled.conditions])
        unstressed = sampled.replace(sampling=sampling._replace(stress=None))
        if not has_failed.any() or unstressed.at(x).lost:
            return x
        test = StressTest(self.problem)
        for widening in (REQUIRED_WIDENING, 1.0):
            stress = test.extend(sampling.stress, x, self.calibration_draws, widening)
            harder = sampled.replace(sampling=sampling._replace(stress=stress))
            harder.watched = sampled.watched | has_failed
            self.progress("moving clear of failures", 0, None)
            safe = escape(harder, x, SCREENED)
            if safe is not None:
                vars(sampled).update(vars(harder))
                return safe
        return x
