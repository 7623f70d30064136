"""The search for gains: recover from a bad start, then descend an augmented Lagrangian in stages."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsk.core.hooks import Progress, Store
from jaxsk.optimize import recovery
from jaxsk.optimize.descent import OPTIMIZERS, Function, Trial
from jaxsk.optimize.problem import Merit, Problem, Sample
from jaxsk.optimize.settings import TuneSettings
from jaxsk.optimize.space import Point
from jaxsk.optimize.validation import AIMED, FINER, LONGER, Validator, Verdict, calibrated_bounds

_STAGES, _ANNEALING, _NARROWEST = 8, 0.3, 1e-3
_FIRST_PENALTY = 20.0
#: A candidate counts as feasible with a little less room than is aimed for.
ACCEPTED = AIMED - 0.5


class Candidate(NamedTuple):
    rank: tuple[float, float]
    x: Point


def first_merit(
    problem: Problem, validator: Validator, cases: list[int], sample: Sample, penalty: float
) -> Merit:
    own = {
        case: n
        for n, (case, _, batch) in enumerate(validator.batches)
        if batch is problem.batches[case]
    }
    bounds = np.array(
        [[validator.bounds[own[case], i] for i in range(len(problem.limits))] for case in cases]
    )
    sizes = np.abs(sample.figures[:, 0])
    smallest = 1e-4 * float(np.min(sizes, where=(sizes > 0) & np.isfinite(sizes), initial=1.0))
    return Merit(problem.limits, bounds, np.zeros_like(bounds), penalty, smallest)


@dataclasses.dataclass
class Search:
    """`cases` gives, for each batch that is trained on, the scenario whose limits it answers to."""

    problem: Problem
    validator: Validator
    settings: TuneSettings
    seeds: dict[str, int]
    progress: Progress
    store: Store
    scale: int = 1  # how many times the usual number of draws
    trace: list[list[float]] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.cases = list(range(len(self.problem.batches)))

    def sample(self, x: Point, width: float) -> Sample:
        return self.problem.sample(
            x, width, self.seeds["training"], self.scale * self.settings.draws
        )

    def calibrate(self, x: Point) -> Verdict:
        """The finer step seldom matters, so a costly batch leaves it out until validation fails."""
        skip = (FINER,) if self.scale == 1 and self.problem.batches[0].is_random else ()
        count = self.scale * self.settings.validation_draws
        return self.validator(x, self.seeds["calibration"], count, skip)

    def train_on_longer_horizon(self, case: int) -> None:
        for owner, condition, batch in self.validator.batches:
            if (owner, condition) == (case, LONGER) and batch not in self.problem.batches:
                self.problem.batches.append(batch)
                self.cases.append(case)

    def function(self, merit: Merit, width: float, samples: dict[bytes, Sample]) -> Function:
        def trial(x: Point) -> Trial:
            sample = samples[x.tobytes()] = samples.get(x.tobytes()) or self.sample(x, width)
            value, slopes = merit(sample.figures)
            return Trial(
                x,
                math.inf if sample.lost else value,
                lambda: self.problem.pull_back(sample, slopes),
            )

        return trial

    def _remembered(self, name: str, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Each stage is a pure function of the one before, so a resumed search skips it exactly."""
        saved = self.store.load(name)
        if saved is None:
            self.store.save(name, saved := work())
        return saved

    def recover(self, name: str, x: Point, force: bool = False) -> tuple[Point, float]:
        """A point from which to descend, and the smoothing to start with."""

        def work() -> dict[str, Any]:
            width, samples = self.settings.smoothing, {}  # type: ignore[var-annotated]
            sample = samples[x.tobytes()] = self.sample(x, width)
            merit = first_merit(self.problem, self.validator, self.cases, sample, _FIRST_PENALTY)
            reason = (
                "descent ends outside the limits"
                if force
                else recovery.trouble(sample, self.function(merit, width, samples))
            )
            if reason is None:
                return {"x": x, "width": width, "note": ""}
            wide = max(width, 0.3)
            if (
                not force
                and recovery.trouble(self.sample(x, wide), self.function(merit, wide, {})) is None
            ):
                return {
                    "x": x,
                    "width": wide,
                    "note": f"At the start {reason}, so the smoothing was widened.",
                }

            def score(x: Point) -> tuple[float, float]:
                sample = self.sample(x, width)
                return sample.lost, merit(sample.figures)[0] + sample.saturated

            random, point = np.random.default_rng(self.seeds["starts"]), x
            for done, point in enumerate(
                recovery.pattern_search(score, x, self.problem.space, random), 1
            ):  # noqa: B007
                self.progress("searching without gradients", done, None, reason)
            return {
                "x": point,
                "width": width,
                "note": f"A search without gradients was run because {reason}.",
            }

        saved = self._remembered(f"{name}-recovery", work)
        if str(saved["note"]) and str(saved["note"]) not in self.notes:
            self.notes.append(str(saved["note"]))
        return saved["x"], float(saved["width"])

    def descend(self, name: str, x: Point, width: float) -> Candidate:
        """Stages of descent. Between them the smoothing narrows and the limits are recalibrated."""
        sample = self.sample(x, width)
        merit = first_merit(self.problem, self.validator, self.cases, sample, _FIRST_PENALTY)
        best, previous = Candidate((math.inf, math.inf), x), (math.inf, math.inf)
        for stage in range(_STAGES):
            saved = self._remembered(
                f"{name}-{stage}", lambda x=x, m=merit, w=width, s=stage: self._stage(x, m, w, s)
            )  # type: ignore[misc]
            x, rank = saved["x"], (float(saved["rank"][0]), float(saved["rank"][1]))
            merit = merit._replace(bounds=saved["bounds"], multipliers=saved["multipliers"])
            self.trace += saved["trace"].tolist()
            best = min(best, Candidate(rank, x), key=lambda candidate: candidate.rank)
            steady = abs(rank[1] - previous[1]) <= 2e-3 * abs(rank[1])
            stuck = stage > 3 and rank[0] > 0.9 * previous[0] > 0.02
            if (
                (rank[0] == 0 and steady and saved["is_tight"])
                or stuck
                or not math.isfinite(rank[1])
            ):
                break
            if stage and rank[0] > 0.3 * previous[0] and rank[0] > 0:
                merit = merit._replace(penalty=4 * merit.penalty)
            previous, width = rank, _narrower(width)
        return best

    def _stage(self, x: Point, merit: Merit, width: float, stage: int) -> dict[str, Any]:
        samples: dict[bytes, Sample] = {}
        optimizer, trace = OPTIMIZERS[self.settings.optimizer], []
        steps = optimizer(
            self.function(merit, width, samples),
            x,
            self.problem.space.clip,
            self.settings.iterations,
        )
        for here in steps:
            x, figures = here.x, samples[here.x.tobytes()].figures
            trace.append([figures[:, 0].max(), merit.largest_excess(figures)])
            note = f"{self.problem.objective.name} {trace[-1][0]:.4g}"
            self.progress(
                f"descending, stage {stage + 1}", len(self.trace) + len(trace), None, note
            )
        verdict, merit = self.calibrate(x), merit.updated(figures)
        narrower = self.sample(x, _narrower(width)).figures
        merit = merit._replace(
            bounds=calibrated_bounds(verdict, narrower, merit.bounds, self.cases)
        )
        slack = (
            np.minimum(merit.excesses(narrower)[0], 0.0) if np.all(np.isfinite(narrower)) else 0.0
        )
        return {
            "x": x,
            "rank": verdict.rank(ACCEPTED),
            "bounds": merit.bounds,
            "multipliers": merit.multipliers,
            "is_tight": np.sum(-slack * merit.multipliers)
            < 3e-3,  # little is left to gain at the limits
            "trace": np.array(trace),
        }

    def from_start(self, name: str, x: Point) -> Candidate:
        best = self.descend(name, *self.recover(name, x))
        if best.rank[0] > 0.01:
            again, width = self.recover(f"{name}-again", best.x, force=True)
            if not np.array_equal(again, best.x):
                best = min(best, self.descend(f"{name}-again", again, width), key=lambda c: c.rank)
        return best


def _narrower(width: float) -> float:
    return max(_ANNEALING * width, min(width, _NARROWEST))
