"""The search for gains: recover from a bad start, then descend an augmented Lagrangian."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsk.core.hooks import Progress, Store
from jaxsk.optimize import recovery
from jaxsk.optimize.checks import AS_TUNED, FINER, LONGER
from jaxsk.optimize.descent import OPTIMIZERS, Trial
from jaxsk.optimize.problem import Merit, Problem, Sample
from jaxsk.optimize.settings import TuneSettings
from jaxsk.optimize.space import Point
from jaxsk.optimize.validation import Validator, Verdict

_STAGES, _FIRST_PENALTY = 8, 20.0
_ANNEALING, _NARROWEST, _WIDE = 0.3, 1e-3, 0.3


class Candidate(NamedTuple):
    """Gains, with how far they miss the limits and their objective on the calibration draws."""

    miss: float
    objective: float
    x: Point


def best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate[:2])


@dataclasses.dataclass
class _Function:
    """The merit at one smoothing, as an optimiser sees it. No point is flown twice."""

    search: "Search"
    merit: Merit
    width: float
    samples: dict[bytes, Sample] = dataclasses.field(default_factory=dict)

    def sample(self, x: Point) -> Sample:
        if x.tobytes() not in self.samples:
            self.samples[x.tobytes()] = self.search.sample(x, self.width)
        return self.samples[x.tobytes()]

    def __call__(self, x: Point) -> Trial:
        sample = self.sample(x)
        value, slopes = self.merit(sample.figures)
        gradient = functools.partial(self.search.problem.pull_back, sample, slopes)
        return Trial(x, math.inf if sample.lost else value, gradient)


@dataclasses.dataclass
class Search:
    problem: Problem
    validator: Validator
    settings: TuneSettings
    seeds: dict[str, int]
    progress: Progress
    store: Store
    scale: int = 1  # how many times the usual number of draws
    trace: list[list[float]] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    def sample(self, x: Point, width: float) -> Sample:
        count = self.scale * self.settings.draws
        return self.problem.sample(x, width, self.seeds["training"], count)

    def calibrate(self, x: Point) -> Verdict:
        """The finer step seldom matters, so a costly batch leaves it out until validation fails."""
        skip = (FINER,) if self.scale == 1 and self.problem.batches[0].is_random else ()
        count = self.scale * self.settings.validation_draws
        return self.validator(x, self.seeds["calibration"], count, skip)

    def candidate(self, x: Point) -> Candidate:
        return Candidate(*self.calibrate(x).rank, x)

    def note(self, text: str) -> None:
        if text and text not in self.notes:
            self.notes.append(text)

    def from_start(self, name: str, x: Point, known: Candidate) -> Candidate:
        """The better of `known` and where a search from `x` ends."""
        best = self.descend(name, *self._recover(name, x), known)
        if best.miss > 0.01:
            again, width = self._recover(f"{name}-again", best.x, "descent ends outside the limits")
            if not np.array_equal(again, best.x):
                best = self.descend(f"{name}-again", again, width, best)
        return best

    def _remembered(self, name: str, work: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Each stage is a pure function of the one before, so a resumed search skips it exactly."""
        saved = self.store.load(name)
        if saved is None:
            self.store.save(name, saved := work(*arguments))
        return saved

    def _recover(self, name: str, x: Point, reason: str | None = None) -> tuple[Point, float]:
        """A point from which to descend, and the smoothing to start with."""
        saved = self._remembered(f"{name}-recovery", self._recovery, x, reason)
        self.note(str(saved["note"]))
        return saved["x"], float(saved["width"])

    def _recovery(self, x: Point, reason: str | None) -> dict[str, Any]:
        width = self.settings.smoothing
        sample = self.sample(x, width)
        merit = self.validator.first_merit(sample, _FIRST_PENALTY)
        narrow = _Function(self, merit, width, {x.tobytes(): sample})
        if reason is None:
            reason, wide = recovery.trouble(sample, narrow), _Function(self, merit, _WIDE)
            if reason is None:
                return {"x": x, "width": width, "note": ""}
            if recovery.trouble(wide.sample(x), wide) is None:
                note = f"The smoothing was widened at first, because {reason}."
                return {"x": x, "width": _WIDE, "note": note}

        def score(x: Point) -> tuple[float, float]:
            sample = narrow.sample(x)
            return sample.lost, merit(sample.figures)[0] + sample.saturated

        random = np.random.default_rng(self.seeds["starts"])
        points = recovery.pattern_search(score, x, self.problem.space, random)
        for done, point in enumerate(points, 1):
            x = point
            self.progress("searching without gradients", done, None, reason)
        note = f"A search without gradients was run, because {reason}."
        return {"x": x, "width": width, "note": note}

    def descend(self, name: str, x: Point, width: float, best: Candidate) -> Candidate:
        """Stages of descent. Between them the smoothing narrows and the limits are recalibrated."""
        merit = self.validator.first_merit(self.sample(x, width), _FIRST_PENALTY)
        last = Candidate(math.inf, math.inf, x)
        for stage in range(_STAGES):
            saved = self._remembered(f"{name}-{stage}", self._stage, last.x, merit, width, stage)
            before, last = last, Candidate(saved["rank"][0], saved["rank"][1], saved["x"])
            best, width = best_of(best, last), _narrower(width)
            merit = merit._replace(bounds=saved["bounds"], multipliers=saved["multipliers"])
            self.trace += saved["trace"].tolist()
            if self._train_for_longer(saved["too_short"]):
                merit = self.validator.first_merit(self.sample(last.x, width), merit.penalty)
                continue
            steady = abs(last.objective - before.objective) <= 3e-3 * abs(last.objective)
            stuck = stage > 3 and last.miss > 0.9 * before.miss > 0.02
            if (last.miss == 0 and steady and saved["is_tight"]) or stuck:
                break
            if last.miss > 0.3 * before.miss:
                merit = merit._replace(penalty=5 * merit.penalty)
        if last.miss and last.objective < 0.98 * best.objective:
            self.note(f"Better gains were found, but they missed: {saved['nearest']}.")
        return self._towards(best, last)

    def _stage(self, x: Point, merit: Merit, width: float, stage: int) -> dict[str, Any]:
        function, trace = _Function(self, merit, width), []
        optimizer = OPTIMIZERS[self.settings.optimizer]
        for here in optimizer(function, x, self.problem.space.clip, self.settings.iterations):
            x, figures = here.x, function.sample(here.x).figures
            trace.append([figures[:, 0].max(), merit.largest_excess(figures)])
            note = f"{self.problem.objective.name} {trace[-1][0]:.4g}"
            count = len(self.trace) + len(trace)
            self.progress(f"descending, stage {stage + 1}", count, None, note)
        verdict, narrower = self.calibrate(x), self.sample(x, _narrower(width)).figures
        merit = self.validator.calibrated(merit.updated(figures), verdict, narrower)
        cases = range(len(self.problem.scenarios))
        gaps = [verdict.worst(case, LONGER) - verdict.worst(case, AS_TUNED) for case in cases]
        return {
            "x": x,
            "rank": verdict.rank,
            "bounds": merit.bounds,
            "multipliers": merit.multipliers,
            "is_tight": merit.left_to_gain(narrower) < 3e-3,
            "too_short": np.array(gaps) > 0.2,
            "trace": np.array(trace),
            "nearest": max(verdict.checks, key=lambda check: check.excess()).label,
        }

    def _train_for_longer(self, too_short: np.ndarray) -> bool:
        """Gains that merely outlast the run are tuned over the longer horizon too."""
        wanted = [c for c in self.validator.conditions if c.name == LONGER and too_short[c.case]]
        added = [c.batch for c in wanted if c.batch not in self.problem.batches]
        if added:
            self.problem.batches += added
            self.note("The limits failed over a longer run, so that was tuned on too.")
        return bool(added)

    def _towards(self, inside: Candidate, outside: Candidate) -> Candidate:
        """Where descent stalls outside the limits, bisect back to the cheapest point inside."""
        for _ in range(4):
            if inside.miss or outside.objective > inside.objective - 0.01 * abs(inside.objective):
                break
            middle = self.candidate((inside.x + outside.x) / 2)
            if best_of(inside, middle) is middle:
                inside = middle
            else:
                outside = middle
        return inside


def _narrower(width: float) -> float:
    return max(_ANNEALING * width, min(width, _NARROWEST))
