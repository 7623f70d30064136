"""One scenario over many draws, as a function of the optimiser's vector: values and gradients."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxsk.compiler.placement import Processor
from jaxsk.compiler.programs import pruned
from jaxsk.control.base import AbstractLaw
from jaxsk.core.metric_table import metric_info
from jaxsk.core.noise import Noise
from jaxsk.simulation.batches import Evaluation
from jaxsk.simulation.devices import Farm, Farms, Job, Placed, compile_together, over_runs
from jaxsk.simulation.result import Metric, Result, measured
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import run_loop
from jaxsk.tuner.space import Point, Points, Space
from jaxsk.tuner.spreads import have_tails, spread, uncertainties

#: However few the draws, a search simulates enough sets of gains at once to fill the blocks.
FULL_WIDTH = 64


class Draws(NamedTuple):
    seed: int
    indices: Int[np.ndarray, " runs"]


class Simulated(NamedTuple):
    values: Float[np.ndarray, "runs metrics"]
    results: Result

    @property
    def failures(self) -> list[int]:
        """The rows of the runs that failed, the earliest failure first."""
        by_end = np.argsort(self.results.end_time_s, kind="stable")
        return by_end[~self.results.ok[by_end]].tolist()


class _Program(NamedTuple):
    """What is compiled. `spreads` are logarithms of factors on the `uncertainties`.

    With `shares_design`, all the runs of a block take the gains of its first. A user's metric sees
    totals such as fuel divided by `stretch`, so its limit holds in a longer run as theirs do.
    """

    metrics: tuple[Metric, ...]
    history: bool
    truncate: int
    task: str
    shares_design: bool
    uncertainties: tuple[str, ...]
    stretch: float

    def _fly(self, shared: PyTree, x: Array, spreads: Array, index: Array) -> tuple[Array, Result]:
        scenario, space, seed, width = shared
        scenario = space.apply(scenario, x)
        noise = Noise.of_run(seed, index)
        drawn = scenario.draw(noise)
        values: dict[str, Any] = spread(
            scenario, drawn, dict(zip(self.uncertainties, spreads, strict=True))
        )
        result = run_loop(scenario, values, noise, width, int(self.history), self.truncate)
        drawn = {path: values[path] for path in drawn}
        shared_out = {
            name: value / self.stretch if metric_info(name).kind == "total" else value
            for name, value in result.metrics.items()
        }
        users = Result(result.status, result.end_time_s, shared_out, drawn, result.history)
        row = jnp.stack([measured(x, users if callable(x) else result) for x in self.metrics])
        return row, Result(result.status, result.end_time_s, result.metrics, drawn)

    def __call__(self, arguments: PyTree, block: PyTree) -> tuple[Array, Result] | Array:
        if self.task == "values":
            if not self.shares_design:
                return over_runs(lambda run: self._fly(arguments, *run), block)
            return over_runs(lambda run: self._fly(arguments, block[0][0], *run), block[1:])
        shared, x, spreads, direction = arguments
        indices, weights = block

        def weighted(x: Array) -> Array:
            rows = over_runs(lambda index: self._fly(shared, x, spreads, index)[0], indices)
            return jnp.sum(weights * rows)

        total = pruned(weighted, x)
        if self.task == "forward":
            return jax.jvp(total, (x,), (direction,))[1][None]
        return jax.grad(total)(x)[None]


class Batch:
    """One compiled program simulates one set of gains on many draws, or many sets on a few.

    Gradients come in two passes: values first, then the pull-back of each run's weight. That suits
    any statistic, skips the runs that a tail statistic ignores, and needs no new compilation when
    more draws are taken.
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
        sets_at_once: int = 1,
        stretch: float = 1.0,
    ) -> None:
        """With nothing random to draw, a device simulates `sets_at_once` sets of gains together."""
        self.scenario = scenario
        self.space = space
        self.metrics = tuple(metrics)
        self.mode = mode
        self.uncertainties = uncertainties(scenario)
        self.spreads = np.zeros(len(self.uncertainties))
        self.is_random = scenario.is_random
        # A Riccati sweep, a filter, a network or a reference costs too much to have for each run.
        self.shares_design = type(
            scenario.law.unscheduled
        ).prepare is not AbstractLaw.prepare or any(block.changes_design for block in space.blocks)
        if not self.is_random:
            self.shares_design &= sets_at_once == 1
            runs = 1

        def width(processor: Processor) -> int:
            """A card takes many sets at once, or with a design to share, one."""
            count = len(processor.devices)
            if processor.name == "gpu":
                return count * max(runs, 0 if self.shares_design else processor.free_width)
            return max(runs, FULL_WIDTH) if self.is_random else sets_at_once * count

        how = "values", self.shares_design, tuple(self.uncertainties), stretch
        program = _Program(self.metrics, history, truncate, *how)
        steps = scenario.timeline.steps
        self._values = Farms(program, steps, runs, width)
        self._gradient = Farms(program._replace(task=mode), steps, runs, lambda _: runs)
        self._on_devices: dict[tuple[Farm, float, int], Placed] = {}

    def draws(self, seed: int, count: int, first: int = 0) -> Draws:
        return Draws(seed, np.arange(first, first + count) if self.is_random else np.arange(1))

    def widened(self, factor: float) -> Float[np.ndarray, " uncertainties"]:
        """The spreads that widen normal distributions and noise. The others have no tail."""
        return np.log(factor) * have_tails(self.scenario, self.uncertainties)

    def _shared(self, width: float, seed: int) -> tuple[Scenario, Space, np.int64, np.float64]:
        return self.scenario, self.space, np.int64(seed), np.float64(width)

    def _placed(self, farm: Farm, width: float, seed: int) -> Placed:
        """Sending a scenario to the devices takes as long as a short batch, so it is done once."""
        if (key := (farm, width, seed)) not in self._on_devices:
            self._on_devices[key] = farm.place(self._shared(width, seed))
        return self._on_devices[key]

    def job(self, gradient: bool = False) -> Job:
        """What `compile_together` takes, for the values or for the gradient."""
        x = self.space.start
        shared = self._shared(0.0, 0)
        index = np.arange(1)
        if not gradient:
            return self._values.usual, shared, (x[None], self.spreads[None], index)
        arguments = shared, x, self.spreads, x if self.mode == "forward" else None
        return self._gradient.usual, arguments, (index, np.zeros((1, len(self.metrics))))

    def fly_many(
        self,
        points: Points,
        width: float,
        draws: Draws,
        spreads: Float[np.ndarray, "sets uncertainties"] | None = None,
    ) -> Simulated:
        """Each set of gains on the same draws. The results have the axes (sets, runs)."""
        sets = len(points)
        runs = len(draws.indices)
        farm = self._values.suited_to(runs if self.shares_design else sets * runs)
        padding = -runs % farm.block if self.shares_design else 0
        indices = np.pad(draws.indices, (0, padding), "edge")
        spreads = np.tile(self.spreads, (sets, 1)) if spreads is None else spreads
        each = (np.repeat(rows, len(indices), axis=0) for rows in (points, spreads))
        outputs = farm(self._placed(farm, width, draws.seed), (*each, np.tile(indices, sets)))

        def by_set(column: np.ndarray) -> np.ndarray:
            shape = sets, len(indices), *column.shape[1:]
            return column[: sets * len(indices)].reshape(shape)[:, :runs]

        return Simulated(*jax.tree.map(by_set, outputs))

    def simulate(self, x: Point, width: float, draws: Draws, widening: float = 1.0) -> Simulated:
        spreads = None if widening == 1 else self.widened(widening)[None]
        simulated = self.fly_many(x[None], width, draws, spreads)
        return jax.tree.map(lambda column: column[0], simulated)

    def evaluation(self, x: Point, draws: Draws) -> tuple[Simulated, Evaluation]:
        """The exact law."""
        farm = self._values.suited_to(len(draws.indices))
        compile_together([(farm, *self.job()[1:])])
        began = time.perf_counter()
        simulated = self.simulate(x, 0.0, draws)
        timing = farm.compile_seconds, time.perf_counter() - began
        where = farm.processor.name, farm.backend
        scenario = self.space.apply(self.scenario, x)
        return simulated, Evaluation(scenario, *draws, {}, simulated.results, *timing, {}, *where)

    def pull_back(
        self,
        x: Point,
        width: float,
        draws: Draws,
        weights: Float[np.ndarray, "runs metrics"],
        widening: float = 1.0,
    ) -> Point:
        """The gradient of the weighted sum of the values."""
        rows = np.flatnonzero(weights.any(1))
        if len(rows) == 0:
            return np.zeros(len(x))
        farm = self._gradient.suited_to(len(rows))
        padding = -len(rows) % farm.width
        block = (
            np.pad(draws.indices[rows], (0, padding), "edge"),
            np.pad(weights[rows], ((0, padding), (0, 0))),
        )

        def total(direction: Point | None = None) -> Float[np.ndarray, "..."]:
            arguments = self._shared(width, draws.seed), x, self.widened(widening), direction
            return farm(arguments, block).sum(0)

        if self.mode == "forward":
            return np.array([total(direction) for direction in np.eye(len(x))])
        return total()
