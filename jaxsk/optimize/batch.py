"""One scenario over many draws, as a compiled function of the vector: its values and gradients."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsk.compiler.placement import Processor
from jaxsk.compiler.programs import without_dead_code
from jaxsk.core.errors import InputError
from jaxsk.core.metric_table import metric_info
from jaxsk.core.noise import Noise
from jaxsk.optimize.parameters.blocks import Point, Points
from jaxsk.optimize.parameters.space import Space
from jaxsk.simulation import devices
from jaxsk.simulation.devices import DeviceBatchers, compile_together, map_over_runs
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.result import Metric, Result, metric_value
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import run_loop
from jaxsk.simulation.spreads import have_tails, uncertainties, with_spreads

#: The runs that a CPU advances together. With few draws, several points share such a block.
BLOCK = 64
#: The step of a finite difference. It is far above the rounding of a long run, and errs by a part
#: in ten thousand.
DIFFERENCE_STEP = 1e-4
#: From a weight on each metric of each run, to the gradient of the weighted sum.
PullBack: TypeAlias = Callable[[Float[np.ndarray, "runs metrics"]], Point]


class Draws(NamedTuple):
    """Some runs of one seed, with their normal spreads multiplied by `widening`."""

    seed: int
    indices: Sequence[int]  # a range or a tuple, so that it can be a key
    widening: float = 1.0


def derived_seed(seed: int, purpose: str) -> int:
    """A seed for each purpose, so that no draw serves two."""
    if seed < 0:
        raise InputError("must be zero or more", "seed")
    return int(np.random.SeedSequence([seed, *purpose.encode()]).generate_state(1)[0])


class Runs(NamedTuple):
    """The metrics that the problem needs, and the whole results, of one point or of several."""

    values: Float[np.ndarray, "*sets runs metrics"]
    results: Result

    @property
    def failures(self) -> list[int]:
        """The rows of the runs that failed, the earliest failure first."""
        by_end = np.argsort(self.results.end_time_s, kind="stable")
        return by_end[~self.results.ok[by_end]].tolist()


class BatchProgram(NamedTuple):
    """The function that is compiled.

    Attributes:
        mode: `values`, or `forward` or `reverse` for a gradient.
        truncate: the number of steps after which gradients through the state are cut, or zero.
        shares_design: whether all the runs of a block take the point of its first run.
        uncertainties: the random inputs, each of which has the logarithm of a factor on its spread.
        stretch: how many times as long this run is as the tuned one. A user's metric sees totals
            divided by it, so that its limit means the same in a longer run.
    """

    metrics: tuple[Metric, ...]
    history: bool
    mode: str
    truncate: int
    shares_design: bool
    uncertainties: tuple[str, ...] = ()
    stretch: float = 1.0

    def __call__(self, arguments: PyTree, block: PyTree) -> tuple[Array, Result] | Array:
        if self.mode == "values" and self.shares_design:
            return map_over_runs(lambda run: self._run(arguments, block[0][0], *run), block[1:])
        if self.mode == "values":
            return map_over_runs(lambda run: self._run(arguments, *run), block)
        shared, x, spreads, seed, direction = arguments
        indices, weights = block

        def weighted_sum(x: Array) -> Array:
            values = map_over_runs(lambda i: self._run(shared, x, spreads, seed, i)[0], indices)
            return jnp.sum(weights * values)

        if self.mode == "forward":
            return jax.jvp(without_dead_code(weighted_sum, x), (x,), (direction,))[1][None]
        return jax.grad(without_dead_code(weighted_sum, x))(x)[None]

    def _run(
        self, shared: PyTree, x: Array, spreads: Array, seed: Array, index: Array
    ) -> tuple[Array, Result]:
        scenario, space, smoothing = shared
        scenario = space.apply(scenario, x)
        noise = Noise.of_run(seed, index)
        drawn = scenario.draw(noise)
        inputs = with_spreads(scenario, drawn, dict(zip(self.uncertainties, spreads, strict=True)))
        result = run_loop(scenario, inputs, noise, smoothing, int(self.history), self.truncate)
        drawn = {path: inputs[path] for path in drawn}
        scaled = {
            name: value / self.stretch if metric_info(name).kind == "total" else value
            for name, value in result.metrics.items()
        }
        for_users = Result(result.status, result.end_time_s, scaled, drawn, result.history)
        values = [metric_value(x, for_users if callable(x) else result) for x in self.metrics]
        return jnp.stack(values), Result(result.status, result.end_time_s, result.metrics, drawn)


class Batch:
    """One compiled program simulates one point on many draws, or many points on a few.

    A gradient takes two passes: the values, and then the pull-back of a weight on each run. That
    suits any statistic, skips the runs that a tail ignores, and serves any number of draws.
    """

    def __init__(
        self, scenario: Scenario, space: Space, program: BatchProgram, runs: int, sets_at_once: int
    ) -> None:
        """If nothing is random, each device simulates `sets_at_once` points together."""
        self.scenario = scenario
        self.space = space
        self.metrics = program.metrics
        self.mode = program.mode
        self.uncertainties = tuple(uncertainties(scenario))
        self.is_random = scenario.is_random
        self.shares_design = program.shares_design and (self.is_random or sets_at_once == 1)
        runs = runs if self.is_random else 1

        def width(processor: Processor) -> int:
            count = len(processor.devices)
            if processor.name == "gpu":
                return count * max(runs, 0 if self.shares_design else processor.free_width)
            return max(runs, BLOCK) if self.is_random else sets_at_once * count

        program = program._replace(uncertainties=self.uncertainties)
        program = program._replace(shares_design=self.shares_design)
        steps = scenario.timeline.steps
        self._values = DeviceBatchers(program._replace(mode="values"), steps, runs, width)
        self._gradient = DeviceBatchers(program, steps, runs, lambda _: runs)
        self._on_devices: dict[tuple[object, ...], devices.PlacedInput] = {}
        self._tails = have_tails(scenario, self.uncertainties)

    def indices(self, draws: Draws) -> Int[np.ndarray, " runs"]:
        """One run stands for all of them if nothing is random."""
        return np.array(draws.indices if self.is_random else [0])

    def _shared(self, smoothing: float) -> tuple[Scenario, Space, np.float64]:
        return self.scenario, self.space, np.float64(smoothing)

    def job(self, gradient: bool = False) -> devices.BatchJob:
        """What `compile_together` takes, for the values or for the gradient."""
        x = self.space.start
        spreads = np.zeros(len(self.uncertainties))
        shared = self._shared(0.0)
        zero = np.arange(1)
        if not gradient:
            return self._values.usual, shared, (x[None], spreads[None], zero, zero)
        arguments = shared, x, spreads, np.int64(0), x if self.mode == "forward" else None
        return self._gradient.usual, arguments, (zero, np.zeros((1, len(self.metrics))))

    def simulate_many(
        self,
        points: Points,
        smoothing: float,
        *draws: Draws,
        spreads: Float[np.ndarray, "sets uncertainties"] | None = None,
    ) -> Runs:
        """Each point on all these draws, which share blocks. The results have axes (sets, runs)."""
        indices = np.concatenate([self.indices(each) for each in draws])
        counts = [len(self.indices(each)) for each in draws]
        seeds = np.repeat([each.seed for each in draws], counts)
        widenings = np.repeat(np.log([each.widening for each in draws]), counts)
        sets = len(points)
        runs = len(indices)
        batcher = self._values.batcher_for(runs if self.shares_design else sets * runs)
        padded = runs + (-runs % batcher.block if self.shares_design else 0)
        of_set, of_run = np.divmod(np.arange(sets * padded), padded)
        of_run = np.minimum(of_run, runs - 1)
        spreads = np.outer(widenings[of_run], self._tails) if spreads is None else spreads[of_set]
        # Sending a scenario to the devices takes as long as a short batch, so it is done once.
        key = batcher, smoothing
        if key not in self._on_devices:
            self._on_devices[key] = batcher.place(self._shared(smoothing))
        per_run = points[of_set], spreads, seeds[of_run], indices[of_run]
        outputs = batcher(self._on_devices[key], per_run)

        def by_set(column: np.ndarray) -> np.ndarray:
            return column[: sets * padded].reshape(sets, padded, *column.shape[1:])[:, :runs]

        return Runs(*jax.tree.map(by_set, outputs))

    def simulate(self, x: Point, smoothing: float, draws: Draws) -> Runs:
        return jax.tree.map(lambda column: column[0], self.simulate_many(x[None], smoothing, draws))

    def evaluate(self, x: Point, draws: Draws) -> tuple[Runs, Evaluation]:
        """Simulate the exact law, and give its runs also as `evaluate` would."""
        indices = self.indices(draws)
        batcher = self._values.batcher_for(len(indices))
        compile_together([(batcher, *self.job()[1:])])
        began = time.perf_counter()
        runs = self.simulate(x, 0.0, draws)
        return runs, Evaluation(
            self.space.apply(self.scenario, x),
            draws.seed,
            indices,
            cases={},
            results=runs.results,
            compile_s=batcher.compile_seconds,
            run_s=time.perf_counter() - began,
            device=batcher.processor.name,
            backend=batcher.backend,
        )

    def linearize(self, x: Point, smoothing: float, draws: Draws) -> tuple[Runs, PullBack]:
        """The runs at `x` and their pull-back, like `jax.vjp`. Differences move only the gains."""
        if self.mode != "differences":
            runs = self.simulate(x, smoothing, draws)
            return runs, lambda weights: self._pull_back(x, smoothing, draws, weights)
        directions = np.eye(len(x))[self.space.step_scales() > 0]
        points = np.vstack([x, x + DIFFERENCE_STEP * directions])
        nearby = self.simulate_many(points, smoothing, draws)

        def pull_back(weights: np.ndarray) -> Point:
            values = nearby.values[:, weights != 0]
            slopes = (values[1:] - values[0]) / DIFFERENCE_STEP
            return slopes @ weights[weights != 0] @ directions

        return jax.tree.map(lambda column: column[0], nearby), pull_back

    def _pull_back(self, x: Point, smoothing: float, draws: Draws, weights: np.ndarray) -> Point:
        rows = np.flatnonzero(weights.any(1))
        if len(rows) == 0:
            return np.zeros(len(x))
        batcher = self._gradient.batcher_for(len(rows))
        padding = -len(rows) % batcher.width
        indices = np.pad(self.indices(draws)[rows], (0, padding), "edge")
        weights = np.pad(weights[rows], ((0, padding), (0, 0)))
        spreads = np.log(draws.widening) * self._tails

        def derivative(direction: Point | None) -> Float[np.ndarray, "..."]:
            arguments = self._shared(smoothing), x, spreads, np.int64(draws.seed), direction
            return batcher(arguments, (indices, weights)).sum(0)

        if self.mode == "forward":
            return np.array([derivative(direction) for direction in np.eye(len(x))])
        return derivative(None)
