"""The search for gains: explore on a few draws, then descend on many in calibrated stages."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxsk.analysis.checks import FINER
from jaxsk.core.hooks import Progress, Store
from jaxsk.core.text import Summary
from jaxsk.tuner.basins import Basin, basins_of, described
from jaxsk.tuner.candidates import Candidate, best_of, towards
from jaxsk.tuner.descent import descend, evolve
from jaxsk.tuner.exploration import SCREENED, UNDER_WAY, Explorer, Plan
from jaxsk.tuner.landscape import Landscape, Reading
from jaxsk.tuner.problem import HardDraws, RunPlan, least_size
from jaxsk.tuner.space import Point, Points
from jaxsk.tuner.survival import survive_failures
from jaxsk.tuner.validation import Validator, Verdict

#: Enough to narrow the smoothing to its end, and then to move the limits a few times.
_STAGES = 8
#: The smoothing shrinks by this factor at each stage, down to a width that is as good as none.
_ANNEALING = 0.2
NARROWEST = 1e-3
#: A stage that changes the objective by less than this share is the last.
_STEADY = 3e-3
#: A few draws can misjudge two basins by this share, so both are then tried on many.
_RIVAL = 0.04
_MOST_BASINS = 3
#: For each gain, the descents that a GPU adds unasked: twice the most on a CPU.
_MOST_FREE_STARTS = 4
#: Without gradients, a stage evolves this many sets, scattered by this much at first.
_POPULATION = 12
_JITTER = 0.3
#: A stage is stuck if it leaves this share of a miss, and that share is not slight.
_STUCK = 0.9
_SLIGHT_MISS = 0.02
#: Gains that miss a limit are worth a note if they are cheaper by this share.
_NOTABLE = 0.02
#: The objective's logarithm turns linear at this share of its first size, so that it may be zero.
_LINEAR_BELOW = 1e-6


def _candidate(rank: Sequence[float], x: Point) -> Candidate:
    return Candidate(float(rank[0]), float(rank[1]), x)


@dataclasses.dataclass
class Search:
    validator: Validator
    seeds: dict[str, int]
    progress: Progress
    store: Store
    scale: int = 1  # how many times the usual number of draws
    smallest: float = 1.0  # as in `Landscape`
    trace: list[list[float]] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    account: Summary = dataclasses.field(default_factory=dict)  # of the global stage
    hard: HardDraws | None = None
    _verdicts: dict[tuple[bytes, int], Verdict] = dataclasses.field(default_factory=dict)
    _watched: Bool[np.ndarray, " conditions"] | None = None

    def __post_init__(self) -> None:
        self.problem, self.settings = self.validator.problem, self.validator.problem.settings

    def flights(self, width: float) -> RunPlan:
        return RunPlan(width, self.seeds["training"], self.scale * self.problem.draws, self.hard)

    def calibration(self, x: Point) -> Verdict:
        """The finer step seldom matters, so a costly batch leaves it out until validation fails."""
        if (key := (x.tobytes(), self.scale)) not in self._verdicts:
            skip = (FINER,) if self.scale == 1 and self.problem.batches[0].is_random else ()
            count = self.validator.draws(self.scale)
            self._verdicts[key] = self.validator(x, self.seeds["calibration"], count, skip)
        return self._verdicts[key]

    def candidate(self, x: Point) -> Candidate:
        return Candidate(*self.calibration(x).rank, x)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def retry(self, attempt: int, best: Candidate) -> Candidate:
        width = self.settings.smoothing / 10
        return self.descend(f"retry-{attempt}", best.x, width, self.candidate(best.x))

    def _note_doubt(self, doubt: str) -> None:
        self.note(f"A search without gradients was run, because {doubt}.")

    def _remembered(
        self, name: str, work: Callable[..., dict[str, Any]], *arguments: object
    ) -> dict[str, Any]:
        """Each stage is a pure function of the one before, so a resumed search skips it exactly."""
        saved = self.store.load(name)
        if saved is None:
            self.store.save(name, saved := work(*arguments))
        return saved

    def run(self, known: Points, proposed: Points) -> Candidate:
        """The best gains found, which are no worse than the first of the `known` points."""
        best = self.candidate(known[0])
        basins = self._explore(known, proposed)
        for place, basin in enumerate(basins[:_MOST_BASINS]):
            is_needed = best.miss or basin.value < basins[0].value + _RIVAL
            if place == 0 or (is_needed and basin.reading.excess < UNDER_WAY):
                best = self.descend(
                    f"basin-{place}", basin.x, self.settings.smoothing, best, place > 0
                )
        return best

    def _explore(self, known: Points, proposed: Points) -> list[Basin]:
        problem = self.problem
        settings = self.settings
        flights = RunPlan(settings.smoothing, self.seeds["training"], problem.few_draws)
        anchors = np.vstack([known[:1], proposed[:1]])
        lost, figures = problem.figures(problem.batches[0], anchors, flights, False)
        self.smallest = _LINEAR_BELOW * least_size(figures[:, 0])
        landscape = Landscape.of(self.validator, flights, self.smallest)
        directions = len(problem.space.gain_directions())
        if not directions or (settings.search == "local" and not lost[0]):
            scores = [reading.score(SCREENED) for reading in landscape.read(known)]
            return basins_of(landscape, known[[scores.index(min(scores))]])
        if settings.search == "local":
            self.note("The search was global after all, because runs fail at the starting gains.")

        # The given gains take a third of the screen, unless they fail and the law has others.
        own = 0 if lost[0] and len(proposed) else max(len(proposed) // 2, 1)
        free_starts = min(problem.descents_at_once(flights), _MOST_FREE_STARTS * directions)
        explorer = Explorer(
            landscape,
            Plan.of(
                directions, problem.iteration_operations(flights), max(settings.starts, free_starts)
            ),
            np.vstack([np.repeat(known[:1], own, axis=0), proposed]),
            known,
            self.seeds["starts"],
            self.progress,
            lambda x: landscape.calibrate(x, self.calibration(x)),
            lambda x: self._survivor(landscape, x),
        )
        while explorer.should_go_on():
            explorer.restore(self._remembered(f"wave-{explorer.waves}", explorer.wave))
        self.trace += [landscape.traced(landscape.at(known[0]))] * (not lost[0])
        self.trace += explorer.traces[explorer.best.tobytes()].tolist()
        for doubt in explorer.doubts:
            self._note_doubt(doubt)
        ends = [explorer.best, *(end.x for end in explorer.ends if end.finished)]
        basins = basins_of(landscape, np.unique(ends, axis=0))
        self._watched = landscape.watched
        self.hard = landscape.flights.hard
        self.account = {
            "screened": explorer.screened,
            "descents": len(explorer.starts),
            "draws": len(problem.batches[0].draws(0, flights.runs).indices),
            "basins": described(landscape, basins),
        }
        return basins

    def descend(
        self, name: str, x: Point, width: float, best: Candidate, is_rival: bool = False
    ) -> Candidate:
        """Stages of descent. Between them the smoothing narrows and the limits are recalibrated.

        A rival of `best` is given up if its first stage leaves it behind.
        """
        landscape = Landscape.of(self.validator, self.flights(width), self.smallest)
        if self._watched is not None:
            landscape.watched = self._watched
        last = Candidate(math.inf, math.inf, x)
        saved = {}
        inside = best
        for stage in range(_STAGES):
            landscape.flights = self.flights(width)
            saved = self._remembered(f"{name}-{stage}", self._stage, landscape, last.x, stage)
            before = last
            last = _candidate(saved["rank"], saved["x"])
            landscape.bounds = saved["bounds"].copy()
            landscape.watched = saved["watched"]
            self.hard = HardDraws.restored(saved)
            inside = best_of(inside, _candidate(saved["first_rank"], before.x), last)
            width = max(_ANNEALING * width, min(width, NARROWEST))
            self.trace += saved["trace"].tolist()
            if saved["doubt"]:
                self._note_doubt(str(saved["doubt"]))
            steady = abs(last.objective - before.objective) <= _STEADY * abs(last.objective)
            stuck = stage > 0 and last.miss > _STUCK * before.miss > _SLIGHT_MISS
            behind = last.objective - best.objective > _STEADY * abs(best.objective)
            if (steady and not last.miss) or stuck or (is_rival and behind and not best.miss):
                break
        self._watched = landscape.watched
        if self._watched.sum() > len(self.problem.scenarios):
            self.note("A longer run was the harder test, so that was tuned on too.")
        found = towards(inside, last, self.candidate)
        if last.miss and last.objective < found.objective - _NOTABLE * abs(found.objective):
            self.note(f"Better gains were found, but they missed: {saved['nearest']}.")
        return found

    def _stage(self, landscape: Landscape, x: Point, stage: int) -> dict[str, Any]:
        trace: list[list[float]] = []

        def report(reading: Reading) -> None:
            trace.append(landscape.traced(reading))
            note = self.problem.in_words(trace[-1][0])
            self.progress(
                f"descending, stage {stage + 1}", len(self.trace) + len(trace), None, note
            )

        first = self.calibration(x)
        settings = self.settings
        x = self._survivor(landscape, x)
        landscape.watch_what_binds(x)
        while True:
            landscape.calibrate(x, self.calibration(x))
            if doubt := landscape.doubt(x):
                end = self._evolve(landscape, x, stage, report)
            else:
                end = descend(settings.optimizer, landscape, x, settings.iterations, report).end()
            if not landscape.watch_what_binds(end):
                break
        verdict = self.calibration(end)
        return HardDraws.saved(landscape.flights.hard) | {
            "x": end,
            "rank": verdict.rank,
            "first_rank": first.rank,
            "bounds": landscape.bounds,
            "watched": landscape.watched,
            "doubt": doubt or "",
            "trace": np.reshape(trace, (-1, 2)),
            "nearest": max(verdict.checks, key=lambda check: check.excess()).label,
        }

    def _survivor(self, landscape: Landscape, x: Point) -> Point:
        verdict = self.calibration(x)
        seed = self.seeds["calibration"]
        return survive_failures(landscape, x, verdict, seed, self.progress)

    def _evolve(
        self, landscape: Landscape, x: Point, stage: int, report: Callable[[Reading], None]
    ) -> Point:
        space = self.problem.space
        random = np.random.default_rng([self.seeds["starts"], stage])
        shifts = random.normal(0.0, _JITTER / 2**stage, (_POPULATION, len(x))) * space.reaches()
        population = space.clip(np.vstack([x, x + shifts[1:]]))
        return evolve(
            landscape, population, math.ceil(self.settings.iterations / 2), random, report
        )
