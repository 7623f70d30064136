"""A tuning problem: an objective and limits over several scenarios, smoothed or exact."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsk.core.errors import InputError
from jaxsk.optimize.batch import Batch, Draws, Flown
from jaxsk.optimize.goals import REFERENCE_SHIFT, Goal, Limit
from jaxsk.optimize.settings import TuneSettings
from jaxsk.optimize.space import Point, Space
from jaxsk.simulation.margins import margin_values, span_of
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import as_arrays

#: How sharply the worst of several scenarios is picked out, in the logarithm of the objective.
_SHARPNESS = 100.0
_PHASES = 128


class Sample(NamedTuple):
    """The smoothed problem at one point. `figures` has the objective, then one column per limit."""

    x: Point
    width: float
    draws: list[Draws]
    flown: list[Flown]
    figures: Float[np.ndarray, "scenarios goals"]

    @property
    def lost(self) -> float:
        """Zero if no run failed; otherwise higher for more runs and for earlier failures."""
        ends = [(f.results.ok, f.results.end_time_s) for f in self.flown]
        return float(sum(np.sum(1 + 1 / np.log(2 + end[~ok] / 1e-3)) / len(ok) for ok, end in ends))

    @property
    def saturated(self) -> float:
        """The largest share of a scenario's time that is spent at the actuator's limit."""
        shares = (
            np.mean(f.results.metrics.get("saturation_time_s", 0.0))
            / (np.mean(f.results.end_time_s) or 1.0)
            for f in self.flown
        )
        return max(map(float, shares))


@eqx.filter_jit
def _design_figures(
    x: Point, scenario: Scenario, space: Space, names: Any, span: float, nominal: Any
) -> Array:
    scenario, figures = space.apply(scenario, x), {}
    if set(names) - {REFERENCE_SHIFT}:
        figures = margin_values(scenario, span)
    if REFERENCE_SHIFT in names:
        figures[REFERENCE_SHIFT] = (
            reference_shifts(scenario.reference, nominal).max() * scenario.units.km
        )
    return jnp.stack([jnp.min(figures[name]) for name in names])


@eqx.filter_jit
def _design_gradient(x: Point, weights: Float[Any, " figures"], *rest: Any) -> Array:
    return jax.grad(lambda x: weights @ _design_figures(x, *rest))(x)


def reference_shifts(reference: Any, nominal: Any) -> Float[Array, " phases"]:
    """The distance between two periodic references at equal fractions of their periods."""

    def square(phase: Array) -> Array:
        gap = (
            reference(phase * reference.period).position - nominal(phase * nominal.period).position
        )
        return gap @ gap

    return jnp.sqrt(jax.vmap(square)(jnp.arange(_PHASES) / _PHASES) + 1e-150)


@dataclasses.dataclass
class Problem:
    """One set of parameters in several scenarios. Limits hold in each; the worst is minimised."""

    scenarios: list[Scenario]
    space: Space
    objective: Goal
    limits: tuple[Limit, ...]
    settings: TuneSettings
    mode: str = "reverse"
    truncate: int = 0
    nominal_reference: Any = None
    evaluations: int = 0
    gradients: int = 0

    def __post_init__(self) -> None:
        if not self.objective.is_flown:
            raise InputError("a margin can be a limit but not the objective", "minimize")
        self.goals = [self.objective, *(limit.goal for limit in self.limits)]
        self.metrics = list(dict.fromkeys(goal.metric for goal in self.goals if goal.is_flown))
        self._designed = [i for i, goal in enumerate(self.goals) if not goal.is_flown]
        self.batches = [self.batch(scenario) for scenario in self.scenarios]

    def batch(self, scenario: Scenario) -> Batch:
        runs, history = self.settings.draws, self.settings.history
        return Batch(scenario, self.space, self.metrics, runs, self.mode, history, self.truncate)

    def compile(self, others: Sequence[Batch] = ()) -> None:
        """Compile everything at once, since XLA works on one core for each program."""
        self.batches[0].compile()  # alone, so that bad input is reported at once
        jobs: list[tuple[Callable[..., Any], bool]] = [
            (batch.compile, True) for batch in self.batches
        ]
        jobs += [(batch.compile, False) for batch in (*self.batches, *others)]
        with ThreadPoolExecutor(min(jax.local_device_count(), 4)) as pool:
            list(pool.map(lambda job: job[0](job[1]), jobs))

    def _design_arguments(self, scenario: Scenario) -> tuple[Any, ...]:
        names = tuple(self.goals[i].metric for i in self._designed)
        return as_arrays(scenario), self.space, names, span_of(scenario), self.nominal_reference

    def columns(self, x: Point, scenario: Scenario, flown: Flown) -> list[np.ndarray]:
        """For each goal, its values in the runs that did not fail, or its one value."""
        values = flown.values[flown.results.ok]
        designed = iter(
            np.asarray(_design_figures(x, *self._design_arguments(scenario)))
            if self._designed
            else ()
        )
        return [
            values[:, self.metrics.index(goal.metric)]
            if goal.is_flown
            else np.array([next(designed)])
            for goal in self.goals
        ]

    def sample(self, x: Point, width: float, seed: int, count: int, first: int = 0) -> Sample:
        self.evaluations += 1
        draws = [batch.draws(seed, count, first) for batch in self.batches]
        flown = [batch.fly(x, width, d) for batch, d in zip(self.batches, draws, strict=True)]
        figures = np.full((len(flown), len(self.goals)), math.inf)
        for row, batch, runs in zip(figures, self.batches, flown, strict=True):
            for i, column in enumerate(self.columns(x, batch.scenario, runs)):
                if len(column) and np.all(np.isfinite(column)):
                    row[i] = self.goals[i].weights(column) @ column
        return Sample(x, width, draws, flown, figures)

    def pull_back(self, sample: Sample, slopes: Float[np.ndarray, "scenarios goals"]) -> Point:
        """The gradient of the figures' sum weighted by `slopes`."""
        self.gradients += 1
        return sum(self.pull_back_one(sample, i, row) for i, row in enumerate(slopes))  # type: ignore[return-value]

    def pull_back_one(
        self, sample: Sample, case: int, slopes: np.ndarray, spreads: bool = False
    ) -> Point:
        batch, flown = self.batches[case], sample.flown[case]
        ok, weights = flown.results.ok, np.zeros_like(flown.values)
        for goal, slope in zip(self.goals, slopes, strict=True):
            if goal.is_flown and slope:
                column = self.metrics.index(goal.metric)
                weights[ok, column] += slope * goal.weights(flown.values[ok, column])
        gradient = batch.pull_back(sample.x, sample.width, sample.draws[case], weights, spreads)
        if slopes[self._designed].any():
            arguments = self._design_arguments(batch.scenario)
            gradient[: len(sample.x)] += _design_gradient(
                sample.x, slopes[self._designed], *arguments
            )
        return gradient


class Merit(NamedTuple):
    """The augmented Lagrangian. Both the objective and the limits enter by their logarithms.

    That makes it the same problem at any scale, so there is no weight to choose. `bounds` are the
    limits as the smoothed training draws must meet them.
    """

    limits: tuple[Limit, ...]
    bounds: Float[np.ndarray, "scenarios limits"]
    multipliers: Float[np.ndarray, "scenarios limits"]
    penalty: float
    smallest: float  # the objective's size below which its logarithm turns linear

    def excesses(self, figures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = [
            limit.excess(value, bound)
            for row, bounds in zip(figures, self.bounds, strict=True)
            for limit, value, bound in zip(self.limits, row[1:], bounds, strict=True)
        ]
        both = np.reshape(pairs, (*self.bounds.shape, 2))
        return both[..., 0], both[..., 1]

    def __call__(self, figures: Float[np.ndarray, "scenarios goals"]) -> tuple[float, np.ndarray]:
        """The value, and its derivative with respect to the figures."""
        if not np.all(np.isfinite(figures)):
            return math.inf, np.zeros_like(figures)
        logs = np.arcsinh(figures[:, 0] / self.smallest)
        shares = np.exp(_SHARPNESS * (logs - logs.max()))
        value = logs.max() + math.log(shares.sum()) / _SHARPNESS
        shares = np.where(shares < 1e-6, 0.0, shares) / shares.sum()
        excess, slope = self.excesses(figures)
        pressure = np.maximum(self.multipliers + self.penalty * excess, 0.0)
        value += np.sum(pressure**2 - self.multipliers**2) / (2 * self.penalty)
        return float(value), np.c_[
            shares / np.hypot(figures[:, 0], self.smallest), pressure * slope
        ]

    def largest_excess(self, figures: np.ndarray) -> float:
        if not np.all(np.isfinite(figures)):
            return math.inf
        return float(np.max(self.excesses(figures)[0], initial=-math.inf))

    def left_to_gain(self, figures: np.ndarray) -> float:
        """The share of the objective that using up the room at the limits would save."""
        if not np.all(np.isfinite(figures)):
            return math.inf
        return float(np.sum(self.multipliers * np.maximum(-self.excesses(figures)[0], 0.0)))

    def updated(self, figures: np.ndarray, rate: float = 1.0) -> "Merit":
        if not np.all(np.isfinite(figures)):
            return self
        step = rate * self.penalty * self.excesses(figures)[0]
        return self._replace(multipliers=np.clip(self.multipliers + step, 0.0, 1e3))
