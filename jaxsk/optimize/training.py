"""Training a schedule: Adam on fresh draws, with multipliers that track the limits."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
import optax

from jaxsk.core.hooks import Progress, Store
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.search import ACCEPTED, first_merit
from jaxsk.optimize.settings import LearnSettings, TuneSettings
from jaxsk.optimize.space import Point
from jaxsk.optimize.validation import FINER, Validator, calibrated_bounds

_PENALTY, _MULTIPLIER_RATE, _WIDTH = 4.0, 0.08, 0.01


@dataclasses.dataclass
class Trainer:
    problem: Problem
    validator: Validator
    tuning: TuneSettings
    settings: LearnSettings
    seeds: dict[str, int]
    progress: Progress
    store: Store

    def run(self) -> tuple[Point, np.ndarray]:
        """The best point on the validation draws, and the objective and excess at each step."""
        problem, settings, cases = (
            self.problem,
            self.settings,
            list(range(len(self.problem.batches))),
        )
        rates = optax.warmup_cosine_decay_schedule(
            settings.learning_rate / 10,
            settings.learning_rate,
            settings.steps // 20,
            settings.steps + 1,
            settings.learning_rate / 30,
        )
        optimizer = optax.chain(
            optax.clip_by_global_norm(settings.gradient_clip), optax.adam(rates, b1=0.8, b2=0.97)
        )
        update, x = jax.jit(optimizer.update), problem.space.start
        moments, structure = jax.tree.flatten(optimizer.init(x))
        merit = first_merit(problem, self.validator, cases, self._sample(x, 0), _PENALTY)
        state = self.store.load("training") or {
            "step": 0,
            "stale": 0,
            "x": x,
            "best": x,
            "rank": self._validate(x).rank(ACCEPTED),
            "bounds": merit.bounds,
            "multipliers": merit.multipliers,
            "trace": np.zeros((0, 2)),
            **{f"moment-{n}": moment for n, moment in enumerate(moments)},
        }
        while state["step"] < settings.steps and state["stale"] < settings.patience:
            x, trace = state["x"], []
            merit = merit._replace(bounds=state["bounds"], multipliers=state["multipliers"])
            memory = jax.tree.unflatten(
                structure, [state[f"moment-{n}"] for n in range(len(moments))]
            )
            last = min(int(state["step"]) + settings.validate_every, settings.steps)
            for step in range(int(state["step"]), last):
                sample = self._sample(x, step)
                value, slopes = merit(sample.figures)
                gradient = problem.pull_back(sample, slopes)
                if math.isfinite(value + gradient.sum()) and not sample.lost:
                    change, memory = update(gradient, memory)
                    x, merit = (
                        problem.space.clip(x + np.asarray(change)),
                        merit.updated(sample.figures, _MULTIPLIER_RATE),
                    )
                else:  # it has stepped into failures, where gradients say nothing
                    x = (x + state["best"]) / 2
                trace.append([sample.figures[:, 0].max(), merit.largest_excess(sample.figures)])
                self.progress(
                    "training",
                    step + 1,
                    settings.steps,
                    f"{problem.objective.name} {trace[-1][0]:.4g}",
                )
            state = self._reviewed(state, x, merit, cases) | {
                "step": last,
                "trace": np.vstack([state["trace"], trace]),
                **{f"moment-{n}": moment for n, moment in enumerate(jax.tree.leaves(memory))},
            }
            self.store.save("training", state)
        return state["best"], state["trace"]

    def _sample(self, x: Point, step: int) -> Any:
        count = self.tuning.draws
        return self.problem.sample(x, _WIDTH, self.seeds["training"], count, step * count)

    def _validate(self, x: Point) -> Any:
        return self.validator(
            x, self.seeds["calibration"], self.tuning.validation_draws, skip=(FINER,)
        )

    def _reviewed(
        self, state: dict[str, Any], x: Point, merit: Any, cases: list[int]
    ) -> dict[str, Any]:
        verdict = self._validate(x)
        rank = verdict.rank(ACCEPTED)
        is_best = rank < tuple(state["rank"])
        # On the same draws, so that the ratio holds no sampling noise.
        figures = self.problem.sample(
            x, _WIDTH, self.seeds["calibration"], self.tuning.validation_draws
        ).figures
        # A point outside the limits that is cheaper than the best may yet be brought inside.
        promising = is_best or rank[1] < state["rank"][1]
        return {
            "stale": 0 if promising else state["stale"] + 1,
            "x": x,
            "best": x if is_best else state["best"],
            "rank": rank if is_best else state["rank"],
            "bounds": calibrated_bounds(verdict, figures, merit.bounds, cases),
            "multipliers": merit.multipliers,
        }
