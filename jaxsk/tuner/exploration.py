"""The global stage: screen many sets of gains on a few draws, then race descents from the best."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.core.hooks import Progress
from jaxsk.tuner import screening
from jaxsk.tuner.descent import NEARLY_INSIDE, descend, evolve
from jaxsk.tuner.landscape import Landscape, Reading
from jaxsk.tuner.lockstep import simulate_ahead
from jaxsk.tuner.problem import HardDraws
from jaxsk.tuner.space import Point, Points

#: The iterations of each heat. The better half goes on to the next.
_HEATS = (5, 14, 40)
#: The excess that is merely priced when ranking: screened sets, then those in mid-descent.
SCREENED = 0.5
UNDER_WAY = 0.1
#: A limit with this much room, in the logarithm, is far slack: a tenth.
_FAR_SLACK = 0.1
#: Bounds the time of a search that keeps finding a little. The last resort has thrice the starts.
_MOST_WAVES = 4
_LAST_RESORT = 3
#: A wave has found nothing new unless it saves the first share, or closes the second of a miss.
_WORTHWHILE = 0.01
_NEARER = 0.25
#: Two sets whose objective and limits all agree to this share do the same.
_ALIKE = 0.05
#: The operations that one iteration of all a wave's descents may take: about a second of a core.
_WORK = 1e10
#: However costly the runs: the given gains, and two rivals from the screen.
_FEWEST_STARTS = 3
#: Bounds on the work of the screen, and of differential evolution.
_MOST_SETS_A_START = 48
_GENERATIONS = 40


class Plan(NamedTuple):
    """How many sets a wave screens, and how many of them it descends from."""

    sets: int
    starts: int

    @classmethod
    def of(cls, directions: int, iteration: float, least_starts: int) -> "Plan":
        """More with more gains, and fewer as an `iteration` takes more operations."""
        starts = max(
            min(max(round(_WORK / iteration), _FEWEST_STARTS), 2 * directions), least_starts
        )
        return cls(max(min(_MOST_SETS_A_START, 8 * directions) * starts, 32), starts)


class End(NamedTuple):
    """Where a descent stopped. One that was dropped early is not `finished`."""

    x: Point
    finished: bool


@dataclasses.dataclass
class Explorer:
    """`centres` are screened about, and `known` points are also descended from."""

    landscape: Landscape
    plan: Plan
    centres: Points
    known: Points
    seed: int
    progress: Progress
    calibrate: Callable[[Point], None]
    survivor: Callable[[Point], Point]  # gains near these that survive rare failures too
    ends: list[End] = dataclasses.field(default_factory=list)
    starts: list[Point] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)
    #: Of descents, by their ends.
    traces: dict[bytes, Float[np.ndarray, "iterations 2"]] = dataclasses.field(default_factory=dict)
    screened: int = 0
    waves: int = 0
    has_gained: bool = True  # in the last wave

    def state(self) -> dict[str, Any]:
        size = len(self.centres[0])
        return HardDraws.saved(self.landscape.flights.hard) | {
            "ends": np.array([end.x for end in self.ends]),
            "finished": np.array([end.finished for end in self.ends]),
            "starts": np.reshape(self.starts, (-1, size)),
            "doubts": np.array(self.doubts, str),
            "counts": np.array([self.screened, self.waves, self.has_gained]),
            "trace": np.reshape(self.traces.get(self.best.tobytes(), ()), (-1, 2)),
            "bounds": self.landscape.bounds,
            "watched": self.landscape.watched,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.ends = list(map(End, state["ends"], map(bool, state["finished"])))
        self.starts = list(state["starts"])
        self.doubts = list(map(str, state["doubts"]))
        self.screened, self.waves = map(int, state["counts"][:2])
        self.has_gained = bool(state["counts"][2])
        self.landscape.bounds = state["bounds"].copy()
        self.landscape.watched = state["watched"]
        self.landscape.flights = self.landscape.flights._replace(hard=HardDraws.restored(state))
        self.traces = {self.best.tobytes(): state["trace"]}

    def ranked(
        self, points: Points, tolerance: float = NEARLY_INSIDE, quick: bool = False
    ) -> list[int]:
        scores = [reading.score(tolerance) for reading in self.landscape.read(points, quick)]
        return sorted(range(len(points)), key=scores.__getitem__)

    @property
    def best(self) -> Point:
        points = np.array([end.x for end in self.ends])
        return points[self.ranked(points)[0]]

    @property
    def _is_slack(self) -> bool:
        """Whether nothing binds: no limit, and no rare failure."""
        excess = self.landscape.at(self.best).excess
        return -math.inf < excess < -_FAR_SLACK and self.landscape.flights.hard is None

    @property
    def _is_last_resort(self) -> bool:
        """A search that was cut down to save work, and ends slack, gets one larger wave."""
        is_cut_down = self.plan.starts < self._full_plan.starts
        return self.waves == 2 and not self.has_gained and is_cut_down and self._is_slack

    @property
    def _full_plan(self) -> Plan:
        directions = len(self.landscape.problem.space.gain_directions())
        return Plan.of(directions, _WORK / (_LAST_RESORT * self.plan.starts), 1)

    def should_go_on(self) -> bool:
        """Another wave follows failure, slack limits, or signs that there are several basins."""
        if self.waves in (0, _MOST_WAVES):
            return self.waves == 0
        best = self.landscape.at(self.best)
        if best.lost:
            return True
        if not self.has_gained:
            return self._is_last_resort
        if best.excess > NEARLY_INSIDE or self._is_slack or self.waves > 1:
            return True
        finished = np.array([end.x for end in self.ends if end.finished])
        values = [reading.score(math.inf).value for reading in self.landscape.read(finished)]
        return bool(max(values) - min(values) > _WORTHWHILE)

    def wave(self) -> dict[str, Any]:
        random = np.random.default_rng([self.seed, self.waves])
        before = self.best if self.ends else None
        plan = self._full_plan if self._is_last_resort else self.plan
        points = self._screen(self._sample(before, plan.sets, random), before)
        if before is None:
            self.calibrate(points[0])
            points = points[self.ranked(points, SCREENED)]
        starts = self._starts(points, self.known if before is None else self.known[:0], plan.starts)
        self.starts += starts
        self.ends += self._race(starts) or [End(points[0], True)]
        edge = self.best
        if (safe := self.survivor(edge)) is not edge:
            self.ends += self._race([safe])
        doubt = self.landscape.doubt(self.best)
        if doubt and not self.landscape.at(self.best).lost:
            self.doubts.append(doubt)
            self.ends.append(End(self._evolve(points, random, doubt), True))
        self.waves += 1
        if before is not None:
            old, new = (self.landscape.at(x).score(NEARLY_INSIDE) for x in (before, self.best))
            is_nearer = bool(old.lost) or new.outside < (1 - _NEARER) * old.outside
            self.has_gained = is_nearer or (not old.outside and new.value < old.value - _WORTHWHILE)
        return self.state()

    def _sample(self, best: Point | None, count: int, random: np.random.Generator) -> Points:
        space = self.landscape.problem.space
        if best is None:
            fresh = screening.scattered(space, self.centres, count, random)
            return np.vstack([self.known, self.centres, fresh])
        near = screening.scattered(space, best[None], count // 2, random)
        if self.landscape.at(best).lost:  # it lasted longest, so look further that way
            return np.vstack([near, screening.scattered(space, near, count // 2, random)])
        fresh = screening.scattered(space, self.centres, count // 2, random)
        mixed = np.vstack([near[::2], fresh[::2]])
        return np.vstack([screening.crossed(space, best, mixed, random), fresh[1::2], near[1::2]])

    def _screen(self, points: Points, best: Point | None) -> Points:
        """The best sets in order. Only they are read in full.

        Sets that do what the `best` does are left out. They differ from it in gains that have no
        effect there, so a descent from them would end where it did.
        """
        landscape = self.landscape
        at_once = max(
            2 * _MOST_SETS_A_START, landscape.problem.free_width // landscape.flights.runs
        )
        for done in range(0, len(points), at_once):
            self.progress("screening gains", self.screened + done, self.screened + len(points))
            landscape.read(points[done : done + at_once], quick=True)
        self.screened += len(points)
        if best is not None:
            here, *readings = self.landscape.read(np.vstack([best, points]), quick=True)
            is_new = [not np.abs(r.values - here.values).max() < _ALIKE for r in readings]
            points = points[is_new] if any(is_new) else points
        points = points[self.ranked(points, SCREENED, quick=True)[: max(len(points) // 8, 8)]]
        return points[self.ranked(points, SCREENED)]

    def _starts(self, points: Points, known: Points, count: int) -> list[Point]:
        """Known points that survive take the first places, up to half; the screen gets the rest."""
        space = self.landscape.problem.space
        known = known[self.ranked(known, SCREENED)[: count // 2]]
        points = np.vstack([known, points])
        points = points[[not reading.lost for reading in self.landscape.read(points)]]
        taken = [*self.starts, *(end.x for end in self.ends)]
        return list(points[screening.distinct(space, points, count, taken)])

    def _race(self, starts: list[Point]) -> list[End]:
        ends = [End(x, False) for x in starts]
        running = list(range(len(starts)))
        most = 2 * self.landscape.problem.settings.iterations
        for heat, iterations in enumerate(_HEATS if starts else ()):
            self._side_by_side([starts[index] for index in running], min(iterations, most))
            for place, index in enumerate(running):
                stage = f"racing descents, heat {heat + 1}", place + 1, len(running)
                ends[index] = self._descend(starts[index], min(iterations, most), stage)
            order = self.ranked(np.array([ends[index].x for index in running]), UNDER_WAY)
            running = [running[place] for place in order[: math.ceil(len(running) / 2)]]
        return ends

    def _side_by_side(self, starts: list[Point], iterations: int) -> None:
        """On a GPU, all that the descents from these points will need is simulated together."""
        landscape = self.landscape
        if min(len(starts), landscape.problem.descents_at_once(landscape.flights)) > 1:
            quietly = functools.partial(descend, "sqp", landscape, report=lambda _: None)
            descents = [functools.partial(quietly, x, iterations) for x in starts]
            simulate_ahead(landscape.problem, descents)

    def _descend(self, x: Point, iterations: int, stage: tuple[str, int, int]) -> End:
        while True:
            descent = descend("sqp", self.landscape, x, iterations, self._reporter(*stage))
            if not self.landscape.watch_what_binds(end := descent.end()):
                rows = [self.landscape.traced(reading) for _, reading in descent.path]
                self.traces[end.tobytes()] = np.array(rows)
                return End(end, not descent.is_cut_short or iterations > _HEATS[0])

    def _evolve(self, points: Points, random: np.random.Generator, doubt: str) -> Point:
        space = self.landscape.problem.space
        size = min(4 * len(space.gain_directions()) + 8, 32)
        generations = min(4 * self.plan.sets // size + 8, _GENERATIONS)
        near = screening.scattered(space, self.best[None], size, random)
        population = np.vstack([self.best, points, (near + 3 * self.best) / 4])[:size]
        while True:
            report = self._reporter(f"searching without gradients, as {doubt}", 0, None)
            x = evolve(self.landscape, population, generations, random, report)
            if not self.landscape.watch_what_binds(x):
                return x

    def _reporter(self, stage: str, done: int, total: int | None) -> Callable[[Reading], None]:
        in_words = self.landscape.problem.in_words
        objective = self.landscape.objective
        return lambda reading: self.progress(stage, done, total, in_words(objective(reading)))
