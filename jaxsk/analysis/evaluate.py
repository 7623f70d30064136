"""Many runs: Monte Carlo, tables of cases and grids."""

import dataclasses
import functools
import itertools
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsk.analysis import cases as case_tables
from jaxsk.analysis import statistics
from jaxsk.analysis.devices import Farm, compile_together, joined, over_runs
from jaxsk.compiler.kept import kept_jit
from jaxsk.core import limits
from jaxsk.core.arrays import as_arrays
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.hooks import NoStore, Progress, Store, silent
from jaxsk.core.identity import tie
from jaxsk.core.noise import Noise
from jaxsk.core.text import Printable, Table
from jaxsk.simulation.result import Result, in_order, plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import fly
from jaxsk.simulation.tally import Status
from jaxsk.summaries.runs import statistics_table

_SECONDS_BETWEEN_SAVES = 2.0


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Printable):
    """A batch. `results` has one row per run, and `indices` gives the draw that each row used."""

    scenario: Scenario
    seed: int
    indices: np.ndarray
    cases: dict[str, np.ndarray]
    results: Result
    compile_s: float
    run_s: float
    grid: Mapping[str, Sequence[float]] = dataclasses.field(default_factory=dict)

    @property
    def runs(self) -> int:
        return len(self.indices)

    @property
    def failed(self) -> int:
        return int(np.sum(~self.results.ok))

    @property
    def metrics(self) -> dict[str, Any]:
        return self.results.metrics

    def summary(self) -> dict[str, Any]:
        """Plain data. The statistics of a metric cover the `count` runs that did not fail."""
        ok, status = self.results.ok, self.results.status
        return {
            "runs": self.runs,
            "failed": self.failed,
            "failures": {str(s): int(np.sum(status == s)) for s in Status if s != Status.OK},
            "failed_share_ci95": plain(statistics.share_interval(self.failed, self.runs)),
            "metrics": {
                name: statistics.describe(values[ok])
                for name, values in in_order(self.metrics).items()
                if values.ndim == 1
            },
            "timing": {"compile_s": self.compile_s, "run_s": self.run_s},
        } | ({"grid": self._grid_summary()} if self.grid else {})

    def _grid_summary(self) -> dict[str, Any]:
        shape = (*map(len, self.grid.values()), -1)
        ok = self.results.ok.reshape(shape)
        with np.errstate(invalid="ignore"):
            means = {
                name: plain(np.sum(values.reshape(shape), axis=-1, where=ok) / ok.sum(-1))
                for name, values in self.metrics.items()
                if values.ndim == 1
            }
        axes = {name: plain(np.asarray(values)) for name, values in self.grid.items()}
        return {"axes": axes, "failed": np.sum(~ok, axis=-1).tolist(), "means": means}

    def minus(self, other: "Evaluation") -> dict[str, Any]:
        """The mean paired difference of each metric, over the `pairs` in which neither failed."""
        if self.seed != other.seed or not np.array_equal(self.indices, other.indices):
            raise InputError("a paired difference needs the same seed and number of runs")
        both, differences = self.results.ok & other.results.ok, {}
        for name, values in in_order(self.metrics).items():
            if values.ndim == 1 and name in other.metrics:
                with np.errstate(invalid="ignore"):
                    change = values[both] - other.metrics[name][both]
                    mean = plain(change.mean()) if both.any() else None
                interval = plain(statistics.mean_interval(change))
                differences[name] = {"mean": mean, "mean_ci95": interval}
        return {"pairs": int(both.sum()), "metrics": differences}

    def replay(self, row: int, every: int = 1) -> Result:
        """One of the runs again, with its history."""
        case = {name: column[row] for name, column in self.cases.items()}
        return fly_case(self.scenario, self.seed, int(self.indices[row]), case, every)

    def tables(self) -> list[Table]:
        return [statistics_table(self.summary())]


def evaluate(
    scenario: Scenario,
    runs: int | None = None,
    seed: int = 0,
    *,
    sampling: str = "random",
    cases: case_tables.Cases | None = None,
    grid: Mapping[str, Sequence[float]] | None = None,
    metrics: Sequence[str] | None = None,
    smoothing: float = 0.0,
    block: int | None = None,
    progress: Progress = silent,
    store: Store | None = None,
) -> Evaluation:
    """Fly many runs on all devices, in memory that does not grow with the steps.

    Args:
        scenario: what to fly.
        runs: how many; with `cases` or `grid`, how many of each case, 1 by default.
        seed: run i draws the same values as `simulate(scenario, seed, index=i)`.
        sampling: `random`, or `sobol` for a low-discrepancy sequence over the distributions.
        cases: values in model units by path or gain name, one row for each case.
        grid: values by path or gain name. All combinations are flown on the same draws.
        metrics: the only ones to compute, which is faster.
        smoothing: as for `simulate`; 0 is the exact law.
        block: the runs that a device advances together.
        progress: is told how many runs are done.
        store: keeps finished runs, so that the same call resumes after an interruption.
    """
    limits.check_seed(seed)
    indices, columns = _plan(scenario, runs, seed, sampling, cases, grid)
    farm, store = (
        Farm(_Block(tuple(metrics or ()), smoothing), len(indices), block),
        store or NoStore(),
    )
    # More or fewer runs go on from those that are kept, unless their number decides their values.
    job = {"seed": seed, "cases": columns, "metrics": metrics, "smoothing": float(smoothing)}
    tie(store, scenario=scenario, **job)
    saved = list(itertools.takewhile(bool, (store.load(f"runs-{n}") for n in itertools.count())))
    parts: list[Any] = saved
    done = sum(len(part["status"]) for part in parts)
    unsaved: list[Any] = []
    began = last_save = time.perf_counter()

    def save() -> None:
        if unsaved:
            part = joined(unsaved)
            store.save(f"runs-{len(parts)}", part)
            parts.append(part)
            unsaved.clear()

    progress("runs", done, len(indices))
    try:
        for now_done, outputs in farm.stream((scenario, np.int64(seed)), (indices, columns), done):
            unsaved.append({name: column[: now_done - done] for name, column in outputs.items()})
            done = now_done
            if time.perf_counter() - last_save > _SECONDS_BETWEEN_SAVES:
                save()
                last_save = time.perf_counter()
            progress("runs", done, len(indices))
    finally:
        save()
    run_s = time.perf_counter() - began - farm.compile_seconds
    # Runs that an earlier release saved may lack a newer metric.
    common = [name for name in parts[0] if all(name in part for part in parts)]
    whole = joined([{name: part[name] for name in common} for part in parts])
    results = _unflattened({name: column[: len(indices)] for name, column in whole.items()})
    return Evaluation(
        scenario, seed, indices, columns, results, farm.compile_seconds, run_s, grid or {}
    )


def compile_batches(batches: Iterable[tuple[Scenario, int]], metrics: Sequence[str]) -> None:
    """For so many runs of each scenario, on all cores, so that `evaluate` need not wait."""
    block = _Block(tuple(metrics), 0.0)
    compile_together(
        (Farm(block, runs), (scenario, np.int64(0)), (np.arange(runs), {}))
        for scenario, runs in batches
    )


def _plan(
    scenario: Scenario, runs: int | None, seed: int, sampling: str, cases: Any, grid: Any
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The draw that each row uses, and the values given to it."""
    if sampling not in ("random", "sobol"):
        raise unknown("sampling", sampling, ("random", "sobol"))
    if cases and grid:
        raise InputError("give cases or a grid, not both")
    each = (1 if cases or grid else 1000) if runs is None else runs
    columns = case_tables.checked(scenario, cases or {})
    count = np.prod([len(axis) for axis in (grid.values() if grid else list(columns.values())[:1])])
    limits.check_runs(each * int(count), scenario.timeline.steps)
    if grid:
        columns, indices = case_tables.grid(grid, each)
        columns = case_tables.checked(scenario, columns)
    else:
        columns = {name: np.repeat(column, each, axis=0) for name, column in columns.items()}
        indices = np.arange(each * int(count))
    if sampling == "sobol":
        points = case_tables.sobol(scenario, int(indices.max()) + 1, seed)
        given = {case_tables.locate(scenario, name) for name in columns}
        columns = {p: c[indices] for p, c in points.items() if (p, None) not in given} | columns
    return indices, columns


def _fly_one(
    scenario: Scenario, seed: Any, index: Any, case: Any, every: int = 0, smoothing: float = 0.0
) -> Result:
    noise = Noise.of_run(seed, index)
    values = case_tables.overlay(scenario, scenario.draw(noise), case)
    return fly(scenario, values, noise, smoothing, every)


_fly_compiled = kept_jit(_fly_one)


def fly_case(scenario: Scenario, seed: int, index: int, case: Any, every: int = 1) -> Result:
    """One run, with its history, in which some values are given rather than drawn."""
    limits.check_history(scenario.timeline.steps, every)
    arguments = as_arrays(scenario), np.int64(seed), np.int64(index), jax.tree.map(np.asarray, case)
    return _fly_compiled(*arguments, every)


class _Block(NamedTuple):
    """Flies a block of runs, and returns flat columns that a store can keep."""

    metrics: tuple[str, ...]
    smoothing: float

    def __call__(self, shared: Any, block: Any) -> dict[str, Any]:
        scenario, seed = shared
        fly_one = functools.partial(_fly_one, scenario, seed, smoothing=self.smoothing)
        results = over_runs(lambda run: fly_one(*run), block)
        for name in set(self.metrics) - results.metrics.keys():
            raise unknown("metric", name, results.metrics)
        columns = {"status": results.status, "end_time_s": results.end_time_s}
        columns |= {f"metric:{n}": results.metrics[n] for n in self.metrics or results.metrics}
        return columns | {f"drawn:{name}": values for name, values in results.drawn.items()}


def _unflattened(columns: Mapping[str, Any]) -> Result:
    def group(kind: str) -> dict[str, Any]:
        return {key.removeprefix(kind): columns[key] for key in columns if key.startswith(kind)}

    return Result(columns["status"], columns["end_time_s"], group("metric:"), group("drawn:"))
