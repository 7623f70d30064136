"""Training a schedule: Adam on fresh draws, with multipliers that track the limits."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
import optax

from jaxsk.analysis.checks import FINER
from jaxsk.core.hooks import Progress, Store
from jaxsk.tuner.problem import Problem, Sample
from jaxsk.tuner.settings import LearnSettings
from jaxsk.tuner.space import Point
from jaxsk.tuner.validation import Validator, Verdict

_PENALTY, _MULTIPLIER_RATE, _WIDTH = 4.0, 0.08, 0.01


@dataclasses.dataclass
class _State:
    """All that a checkpoint holds. `rank` is that of the `best` point on the validation draws."""

    x: Point
    best: Point
    rank: Any
    bounds: np.ndarray
    multipliers: np.ndarray
    first_moment: Point
    second_moment: Point
    trace: np.ndarray  # a row for each step taken
    stale: int = 0  # validations in a row that showed no promise
    skipped: int = 0  # steps with no gradient to follow


class Trainer:
    def __init__(
        self, problem: Problem, validator: Validator, settings: LearnSettings, seeds: dict[str, int]
    ) -> None:
        self.problem, self.validator = problem, validator
        self.settings, self.seeds = settings, seeds
        rate, steps = settings.learning_rate, settings.steps
        rates = optax.warmup_cosine_decay_schedule(
            rate / 10, rate, steps // 20, steps + 1, rate / 30
        )
        clip, adam = (
            optax.clip_by_global_norm(settings.gradient_clip),
            optax.scale_by_adam(0.8, 0.97),
        )

        def update(gradient: Point, step: int, first: Point, second: Point) -> Any:
            clipped, _ = clip.update(gradient, optax.EmptyState())
            direction, moments = adam.update(clipped, optax.ScaleByAdamState(step, first, second))
            return -rates(step) * direction, moments.mu, moments.nu

        self._update = jax.jit(update)
        self._merit = validator.first_merit(self._sample(problem.space.start, 0), _PENALTY)

    def run(self, progress: Progress, store: Store) -> tuple[Point, np.ndarray, int]:
        """The best point on the validation draws, the trace, and how many steps were skipped."""
        settings, saved = self.settings, store.load("training")
        # Release 1.0.0 tuned six default weights as one, so its state may have fewer parameters.
        fits = saved is not None and len(saved["x"]) == len(self.problem.space.start)
        state = _State(**saved) if saved and fits else self._first_state()
        self._merit = self._merit._replace(bounds=state.bounds, multipliers=state.multipliers)
        while len(state.trace) < settings.steps and state.stale < settings.patience:
            self._step(state)
            done = len(state.trace)
            progress("training", done, settings.steps, self.problem.in_words(state.trace[-1, 0]))
            if done % settings.validate_every == 0 or done == settings.steps:
                self._review(state)
                store.save("training", vars(state))
        return state.best, state.trace, int(state.skipped)

    def _first_state(self) -> _State:
        x, merit = self.problem.space.start, self._merit
        rank, trace = self._validate(x).rank, np.zeros((0, 2))
        return _State(x, x, rank, merit.bounds, merit.multipliers, 0 * x, 0 * x, trace)

    def _sample(self, x: Point, step: int) -> Sample:
        count = self.problem.settings.draws
        return self.problem.sample(x, _WIDTH, self.seeds["training"], count, step * count)

    def _validate(self, x: Point) -> Verdict:
        count = self.validator.draws()
        return self.validator(x, self.seeds["calibration"], count, skip=(FINER,))

    def _step(self, state: _State) -> None:
        step = len(state.trace)
        sample = self._sample(state.x, step)
        figures, (value, slopes) = sample.figures, self._merit(sample.figures)
        row = figures[:, 0].max(), self._merit.largest_excess(figures)
        state.trace = np.vstack([state.trace, row])
        gradient = self.problem.pull_back(sample, slopes)
        if sample.lost or not math.isfinite(value + gradient.sum()):
            state.x = (state.x + state.best) / 2  # among failures, gradients say nothing
            state.skipped += 1
            return
        moments = state.first_moment, state.second_moment
        change, state.first_moment, state.second_moment = self._update(gradient, step, *moments)
        state.x = self.problem.space.clip(state.x + np.asarray(change))
        self._merit = self._merit.updated(figures, _MULTIPLIER_RATE)

    def _review(self, state: _State) -> None:
        verdict = self._validate(state.x)
        # A point outside the limits that is cheaper than the best may yet be brought inside.
        is_best, is_cheaper = verdict.rank < tuple(state.rank), verdict.objective < state.rank[1]
        state.stale = 0 if is_best or is_cheaper else state.stale + 1
        if is_best:
            state.best, state.rank = state.x, verdict.rank
        # On the same draws, so that the ratio of exact to smoothed holds no sampling noise.
        draws = self.seeds["calibration"], self.validator.draws()
        smoothed = self.problem.sample(state.x, _WIDTH, *draws).figures
        self._merit = self.validator.calibrated(self._merit, verdict, smoothed)
        state.bounds, state.multipliers = self._merit.bounds, self._merit.multipliers
