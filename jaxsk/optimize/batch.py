"""One scenario over many draws, as a function of the optimiser's vector: values and gradients."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import Array, Float, Int

from jaxsk.core import paths
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.noise import Noise
from jaxsk.optimize.goals import Metric
from jaxsk.optimize.space import Point, Space
from jaxsk.simulation.devices import Farm, over_runs
from jaxsk.simulation.evaluate import Evaluation
from jaxsk.simulation.result import Result
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import fly

_NOISE_LEVELS = ("position_noise", "velocity_noise", "sigma", "magnitude_error", "pointing_error")


def uncertainties(scenario: Scenario) -> list[str]:
    """The paths of the distributions and of the noise levels."""
    levels = [
        p
        for p in paths.quantities(scenario)
        if p.endswith(_NOISE_LEVELS) and not p.startswith("law.")
    ]
    return sorted({*scenario.dispersions, *levels})


class Draws(NamedTuple):
    seed: int
    indices: Int[np.ndarray, " runs"]


class Flown(NamedTuple):
    values: Float[np.ndarray, "runs metrics"]
    results: Result


class _Program(NamedTuple):
    """What is compiled. `spreads` are logarithms of factors on the uncertainties, always zero."""

    metrics: tuple[Metric, ...]
    history: bool
    truncate: int
    task: str

    def _fly(
        self, shared: Any, x: Array, spreads: Array | None, indices: Array
    ) -> tuple[Array, Result]:
        scenario, space, seed, width = shared
        scenario = space.apply(scenario, x)

        def one(index: Array) -> tuple[Array, Result]:
            noise = Noise.of_run(seed, index)
            values = scenario.draw(noise)
            if spreads is not None:
                values = _spread(scenario, values, jnp.exp(spreads))
            result = fly(scenario, values, noise, width, int(self.history), self.truncate)
            row = jnp.stack([_measure(metric, result) for metric in self.metrics])
            return row, Result(result.status, result.end_time_s, result.metrics, result.drawn)

        return over_runs(one, indices)

    def __call__(self, arguments: Any, block: Any) -> Any:
        shared, x, spreads, direction = arguments
        indices, weights = block
        if self.task == "values":
            return self._fly(shared, x, None, indices)
        total = _pruned(
            lambda x, spreads: jnp.sum(weights * self._fly(shared, x, spreads, indices)[0]),
            x,
            spreads,
        )
        if self.task == "forward":
            return jax.jvp(total, (x, spreads), direction)[1][None]
        return jnp.concatenate(jax.grad(total, (0, 1))(x, spreads))[None]


def _measure(metric: Metric, result: Result) -> Array:
    if not callable(metric) and metric not in result.metrics:
        raise unknown("metric for this scenario", metric, result.metrics)
    value = jnp.asarray(metric(result) if callable(metric) else result.metrics[metric], float)
    if value.shape:
        raise InputError(
            f"a metric must be one number, but this has the shape {value.shape}; sum it"
        )
    return value


def _spread(scenario: Scenario, drawn: dict[str, Array], factors: Array) -> dict[str, Array]:
    values, leaves = dict(drawn), paths.leaves(scenario)
    for path, factor in zip(uncertainties(scenario), factors, strict=True):
        centre = leaves[path].nominal if path in drawn else 0.0
        values[path] = centre + factor * (drawn.get(path, leaves[path]) - centre)
    return values


def _pruned(function: Any, *arguments: Any) -> Any:
    """`function` without its unused metrics, which reverse mode would otherwise carry along."""
    traced = jax.make_jaxpr(function)(*arguments)
    program, _ = partial_eval.dce_jaxpr(traced.jaxpr, [True], instantiate=True)
    return lambda *arguments: jax.core.eval_jaxpr(program, traced.consts, *arguments)[0]


class Batch:
    """Gradients come in two passes: values first, then the pull-back of each run's weight.

    That suits any statistic, skips the runs that a tail statistic ignores, and needs no new
    compilation when more draws are taken.
    """

    def __init__(
        self,
        scenario: Scenario,
        space: Space,
        metrics: Sequence[Metric],
        runs: int,
        mode: str = "reverse",
        history: bool = False,
        truncate: int = 0,
    ) -> None:
        self.scenario, self.space, self.metrics, self.mode = scenario, space, tuple(metrics), mode
        self.spreads = np.zeros(len(uncertainties(scenario)))
        self.is_random = scenario.is_random
        program = _Program(self.metrics, history, truncate, "values")
        runs = runs if self.is_random else 1
        self._values, self._gradient = Farm(program, runs), Farm(program._replace(task=mode), runs)

    def draws(self, seed: int, count: int, first: int = 0) -> Draws:
        return Draws(seed, np.arange(first, first + count) if self.is_random else np.arange(1))

    def _arguments(self, x: Point, width: float, seed: int, direction: Any = None) -> Any:
        shared = self.scenario, self.space, np.int64(seed), np.float64(width)
        split = None if direction is None else (direction[: len(x)], direction[len(x) :])
        return shared, x, self.spreads, split

    def compile(self, gradient: bool = False) -> None:
        x, weights = self.space.start, np.zeros((1, len(self.metrics)))
        direction = np.r_[x, self.spreads] if gradient and self.mode == "forward" else None
        farm = self._gradient if gradient else self._values
        farm.compile(
            self._arguments(x, 0.0, 0, direction), (np.arange(1), weights if gradient else None)
        )

    def fly(self, x: Point, width: float, draws: Draws) -> Flown:
        outputs = self._values(self._arguments(x, width, draws.seed), (draws.indices, None))
        return Flown(*jax.tree.map(lambda column: column[: len(draws.indices)], outputs))

    def evaluation(self, x: Point, draws: Draws) -> tuple[Flown, Evaluation]:
        """The exact law."""
        self.compile()
        began = time.perf_counter()
        flown = self.fly(x, 0.0, draws)
        timing = self._values.compile_seconds, time.perf_counter() - began
        return flown, Evaluation(
            self.space.apply(self.scenario, x), *draws, {}, flown.results, *timing
        )

    def pull_back(
        self,
        x: Point,
        width: float,
        draws: Draws,
        weights: Float[np.ndarray, "runs metrics"],
        spreads: bool = False,
    ) -> Point:
        """The gradient of the weighted sum of the values; with `spreads`, those follow it."""
        size = len(x) + len(self.spreads) * spreads
        rows = np.flatnonzero(weights.any(1))
        if len(rows) == 0:
            return np.zeros(size)
        padding = -len(rows) % self._gradient.width
        block = (
            np.pad(draws.indices[rows], (0, padding), "edge"),
            np.pad(weights[rows], ((0, padding), (0, 0))),
        )

        def total(direction: Any = None) -> Any:
            return self._gradient(self._arguments(x, width, draws.seed, direction), block).sum(0)

        if self.mode == "reverse":
            return total()[:size]
        return np.array(
            [total(direction) for direction in np.eye(size, len(x) + len(self.spreads))]
        )
