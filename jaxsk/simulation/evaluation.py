"""What `evaluate` returns, and one run of such a batch."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxsk.compiler.jit import small_jit
from jaxsk.core import limits
from jaxsk.core.arrays import as_arrays
from jaxsk.core.noise import Noise
from jaxsk.core.pandas_tables import DataFrame, by_component, data_frame
from jaxsk.core.quantities import model_unit
from jaxsk.core.text import Reported, Summary, to_plain
from jaxsk.simulation.cases import locate_column, on_orbit_of, overlay_case, split_orbit, variables
from jaxsk.simulation.result import Result, result_columns
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import run_loop


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Reported):
    """What `evaluate` returns: a batch of runs. It prints the statistics of each metric.

    The statistics in its `summary` cover the `count` runs that did not fail.

    Attributes:
        scenario: what was simulated, with the refinement that its steps were given.
        seed: of the batch.
        indices: the draw that each run used, as `simulate` takes it in `index`.
        cases: the values that each run was given, by key and in model units.
        results: a `Result` with a row for each run.
        compile_s, run_s: the time spent compiling and simulating.
        grid: the values along each axis of a grid, in model units.
        device: where the runs were simulated: `cpu` or `gpu`.
        backend: what ran the loop: `cpu` for machine code, `cuda` for kernels, or `xla`.

    Example:
        >>> batch = jaxsk.evaluate(jaxsk.load("hill-hold"), runs=256)
        >>> costliest = batch.to_pandas()["delta_v_m_s"].idxmax()
        >>> batch.replay(costliest).history.time_s.shape
        (301,)
    """

    scenario: Scenario
    seed: int
    indices: np.ndarray
    cases: dict[str, np.ndarray]
    results: Result
    compile_s: float
    run_s: float
    grid: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)
    device: str = "cpu"
    backend: str = "cpu"

    @property
    def runs(self) -> int:
        """How many runs there are."""
        return len(self.indices)

    @property
    def failed(self) -> int:
        """How many of them failed."""
        return int(np.sum(~self.results.ok))

    @property
    def metrics(self) -> dict[str, Any]:
        """Each metric by name, with a row for each run. Failed runs are included."""
        return self.results.metrics

    def minus(self, other: "Evaluation") -> Summary:
        """Compare two batches run by run.

        Args:
            other: a batch with the same seed and number of runs, usually of another law.

        Returns:
            Under `metrics`, the `mean` of each difference and its interval `mean_ci95`. They cover
            the `pairs` in which neither run failed.
        """
        from jaxsk.analysis.statistics import paired_difference

        return to_plain(paired_difference(self, other))

    def replay(self, row: int, every: int = 1) -> Result:
        """Simulate one of the runs again, with its history.

        Args:
            row: its place in the batch.
            every: keep one step in this many.

        Returns:
            Its `Result`.
        """
        return simulate_case(
            self.scenario, self.seed, int(self.indices[row]), self._case(row), every
        )

    def scenario_of(self, row: int) -> Scenario:
        """The scenario on the orbit of the run in this `row`, as `plot` needs it for a replay."""
        return on_orbit_of(self.scenario, self._case(row))

    def _case(self, row: int) -> dict[str, np.ndarray]:
        return {name: column[row] for name, column in self.cases.items()}

    def to_pandas(self) -> DataFrame:
        """A row for each run, as in `runs.csv`: its status, its metrics and its values in SI."""
        return data_frame(run_columns(self), "row")


def run_columns(evaluation: Evaluation, names: list[str] | None = None) -> dict[str, np.ndarray]:
    """Status, metrics and drawn values, one row per run. Drawn values are in SI."""
    results = evaluation.results
    scenario = evaluation.scenario
    columns = {"row": np.arange(evaluation.runs), "draw": evaluation.indices}
    columns |= result_columns(results)
    if names:
        columns = {"name": np.repeat(names, evaluation.runs // len(names))} | columns
    declared = variables(scenario)
    for path, values in sorted(results.drawn.items()):
        key = locate_column(scenario, path)[0] if path in evaluation.cases else path
        unit = declared[key].unit if key in declared else ""
        columns |= by_component(path, values * model_unit(unit, scenario.units), unit)
    return columns


def run_case(
    scenario: Scenario,
    seed: Int[Array, ""] | np.int64,
    index: Int[Array, ""] | np.int64,
    case: Mapping[str, PyTree],
    every: int = 0,
    smoothing: float = 0.0,
) -> Result:
    noise = Noise.of_run(seed, index)
    values = overlay_case(scenario, scenario.draw(noise), case)
    return run_loop(scenario, values, noise, smoothing, every)


_run_case_compiled = small_jit(run_case)


def simulate_case(
    scenario: Scenario, seed: int, index: int, case: Mapping[str, PyTree], every: int = 1
) -> Result:
    """One run, with its history, in which some values are given rather than drawn."""
    limits.check_history(scenario.timeline.steps, every)
    scenario = on_orbit_of(scenario, case)
    case = jax.tree.map(np.asarray, split_orbit(scenario, case)[1])
    return _run_case_compiled(as_arrays(scenario), np.int64(seed), np.int64(index), case, every)
