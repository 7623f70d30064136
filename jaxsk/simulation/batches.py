"""Many runs: Monte Carlo, tables of cases and grids."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxsk.compiler.placement import processor_for, takes_device
from jaxsk.core import limits, paths
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.hooks import NoStore, PrefixedStore, Progress, Store, silent
from jaxsk.core.identity import tie_store
from jaxsk.core.metric_table import with_axes
from jaxsk.simulation import cases as case_tables
from jaxsk.simulation import devices
from jaxsk.simulation.devices import DeviceBatcher, concatenate_blocks
from jaxsk.simulation.evaluation import Evaluation, run_case
from jaxsk.simulation.refinement import may_be_coarse, with_refined_step
from jaxsk.simulation.result import Metric, Result, metric_name, metric_value
from jaxsk.simulation.scenario import Scenario

#: What a kill may lose. Saving more often would litter the checkpoint with small files.
_SECONDS_BETWEEN_SAVES = 2.0


@takes_device
def evaluate(
    scenario: Scenario,
    runs: int | None = None,
    seed: int = 0,
    *,
    sampling: str = "random",
    cases: case_tables.Cases | None = None,
    grid: Mapping[str, Sequence[float]] | None = None,
    metrics: Sequence[Metric] | Mapping[str, Metric] | None = None,
    history: bool = False,
    smoothing: float = 0.0,
    block: int | None = None,
    progress: Progress = silent,
    store: Store | None = None,
    device: str = "auto",
) -> Evaluation:
    """Simulate a batch: Monte Carlo runs, a table of cases, or a grid.

    It uses all cores or GPUs and keeps no trajectory, so memory does not grow with the steps.

    Args:
        scenario: what to simulate.
        runs: how many, 1,000 by default. With `cases` or `grid`, how many of each, 1 by default.
        seed: run i draws the same values as `simulate(scenario, seed, index=i)`.
        sampling: `random`, or `sobol` for a low-discrepancy sequence over the distributions.
        cases: a mapping or a pandas table, with a column for each scenario key or gain and a row
            for each case. The unit goes in the values or in the name, as `"spacecraft.mass [kg]"`.
            Without one, numbers are in model units. In a scenario from `load`, a key of `[system]`
            or `[reference]` makes the orbit again for each of its values.
        grid: values by key or gain, given likewise. All combinations get the same random draws.
        metrics: the only ones to compute, which is faster. One may be your own function from a
            `Result` to a number. It goes by its name, or in a mapping by its key.
        history: whether such a function gets the trajectory.
        smoothing: as for `simulate`; 0 is the exact law.
        block: how many runs a device advances together; by default what suits it.
        progress: called as `progress(stage, done, total, note)`.
        store: a `Checkpoint`, with which the same call resumes after an interruption.
        device: `cpu`, `gpu`, or `auto` for whichever would finish sooner.

    Returns:
        An `Evaluation`, which prints the statistics of each metric.

    Example:
        >>> batch = jaxsk.evaluate(jaxsk.load("hill-hold"), runs=256)
        >>> batch.failed, batch.metrics["delta_v_m_s"].shape
        (0, (256,))
    """
    limits.check_seed(seed)
    cases, grid = (case_tables.in_model_units(scenario, each) for each in (cases, grid))
    indices, columns = _plan(scenario, runs, seed, sampling, cases, grid)
    scenario = refine_for_cases(scenario, columns)
    limits.check_runs(len(indices), scenario.timeline.steps)
    if history:
        limits.check_history(scenario.timeline.steps, 1)
    block_of_runs = _BlockOfRuns(_by_name(metrics or ()), smoothing, history)
    store = store or NoStore()
    # More or fewer runs go on from those that are kept, unless their number decides their values.
    job = {"seed": seed, "cases": columns, "metrics": metrics, "smoothing": float(smoothing)}
    tie_store(store, scenario=scenario, **job)
    of_orbit, others = case_tables.split_orbit(scenario, columns)
    groups = case_tables.rows_by_orbit(scenario, columns, len(indices))
    batches: list[_Simulated] = []
    for number, rows in enumerate(groups):
        before = sum(map(len, groups[:number]))

        def count(done: int, before: int = before) -> None:
            progress("runs", before + done, len(indices))

        own = case_tables.on_orbit_of(scenario, {n: x[rows[0]] for n, x in of_orbit.items()})
        runs_of_orbit = indices[rows], {name: column[rows] for name, column in others.items()}
        kept = PrefixedStore(store, f"orbit-{number}") if of_orbit else store
        batches.append(_simulate(own, seed, runs_of_orbit, block_of_runs, block, kept, count))
    whole = _joined([batch.columns for batch in batches])
    if of_orbit:
        order = np.argsort(np.concatenate(groups))
        whole = {name: column[order] for name, column in whole.items()}
        whole |= {f"drawn:{name}": column for name, column in of_orbit.items()}
    times = sum(batch.compile_s for batch in batches), sum(batch.run_s for batch in batches)
    ran_on = batches[0].device, batches[0].backend
    return Evaluation(scenario, seed, indices, columns, _as_results(whole), *times, grid, *ran_on)


class _Simulated(NamedTuple):
    columns: dict[str, np.ndarray]
    compile_s: float
    run_s: float
    device: str
    backend: str


def _simulate(
    scenario: Scenario,
    seed: int,
    runs: tuple[np.ndarray, dict[str, np.ndarray]],
    block_of_runs: "_BlockOfRuns",
    block: int | None,
    store: Store,
    count: Callable[[int], None],
) -> _Simulated:
    """Simulate the `runs`, which are draws and their cases, that the store does not hold yet."""
    total = len(runs[0])
    processor = processor_for(total, scenario.timeline.steps)
    batcher = DeviceBatcher(block_of_runs, total, processor, block)
    parts: list[dict[str, np.ndarray]] = []
    while part := store.load(f"runs-{len(parts)}"):
        parts.append(part)
    done = sum(len(part["status"]) for part in parts)
    unsaved: list[dict[str, np.ndarray]] = []
    began = last_save = time.perf_counter()

    def save() -> None:
        if unsaved:
            part = concatenate_blocks(unsaved)
            store.save(f"runs-{len(parts)}", part)
            parts.append(part)
            unsaved.clear()

    count(done)
    shared = scenario, np.int64(seed)
    try:
        for now_done, outputs in batcher.stream(shared, runs, done):
            unsaved.append({name: column[: now_done - done] for name, column in outputs.items()})
            done = now_done
            if time.perf_counter() - last_save > _SECONDS_BETWEEN_SAVES:
                save()
                last_save = time.perf_counter()
            count(done)
    finally:
        save()
    compile_s = batcher.compile_seconds
    run_s = time.perf_counter() - began - compile_s
    columns = {name: column[:total] for name, column in _joined(parts).items()}
    return _Simulated(columns, compile_s, run_s, processor.name, batcher.backend)


def _joined(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The columns that all parts have. Runs that an earlier release saved may lack a metric."""
    common = [name for name in parts[0] if all(name in part for part in parts)]
    return concatenate_blocks([{name: part[name] for name in common} for part in parts])


def compile_batches(batches: Iterable[tuple[Scenario, int]], metrics: Sequence[str]) -> None:
    """Compile for so many runs of each scenario, on all cores, so that `evaluate` need not wait."""
    block = _BlockOfRuns(_by_name(metrics), 0.0)
    jobs: list[devices.BatchJob] = []
    for given, runs in batches:
        scenario = with_refined_step(given)
        batcher = DeviceBatcher(block, runs, processor_for(runs, scenario.timeline.steps))
        jobs.append((batcher, (scenario, np.int64(0)), (np.arange(runs), {})))
    devices.compile_together(jobs)


def _by_name(metrics: Sequence[Metric] | Mapping[str, Metric]) -> tuple[tuple[str, Metric], ...]:
    if isinstance(metrics, Mapping):
        return tuple(metrics.items())
    named = tuple({metric_name(x): x for x in metrics}.items())
    if len(named) < len(set(metrics)):
        raise InputError('two have one name; give a mapping, as {"name": function}', "metrics")
    return named


def refine_for_cases(scenario: Scenario, columns: Mapping[str, np.ndarray]) -> Scenario:
    """The scenario with steps that also serve the rows in which a column is least or greatest."""
    declared = case_tables.variables(scenario)
    roles = {declared[case_tables.locate_column(scenario, name)[0]].role for name in columns}
    has_orbits = scenario.run.step and case_tables.split_orbit(scenario, columns)[0]
    if not (may_be_coarse(scenario) or "period" in roles or has_orbits):
        return scenario
    flat = [np.reshape(column, (len(column), -1)) for column in columns.values()]
    rows = sorted({int(row) for each in flat for row in (*each.argmin(0), *each.argmax(0))})
    variants = []
    for case in ({name: column[row] for name, column in columns.items()} for row in rows):
        values = jax.device_get(case_tables.overlay_case(scenario, {}, case))
        variants.append(paths.with_leaves(case_tables.on_orbit_of(scenario, case), values))
    return with_refined_step(scenario, variants)


def _plan(
    scenario: Scenario,
    runs: int | None,
    seed: int,
    sampling: str,
    cases: case_tables.Cases,
    grid: case_tables.Cases,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The draw that each row uses, and the values given to it."""
    if sampling not in ("random", "sobol"):
        raise unknown("sampling", sampling, ("random", "sobol"))
    if cases and grid:
        raise InputError("give cases or a grid, not both")
    each = (1 if cases or grid else 1000) if runs is None else runs
    columns = case_tables.check_columns(scenario, cases)
    count = np.prod([len(axis) for axis in (grid.values() if grid else list(columns.values())[:1])])
    limits.check_runs(each * int(count), scenario.timeline.steps)
    if grid:
        columns, indices = case_tables.grid(grid, each)
        columns = case_tables.check_columns(scenario, columns)
    else:
        columns = {name: np.repeat(column, each, axis=0) for name, column in columns.items()}
        indices = np.arange(each * int(count))
    if sampling == "sobol":
        points = case_tables.sobol(scenario, int(indices.max()) + 1, seed)
        given = {case_tables.locate_column(scenario, name) for name in columns}
        columns = {p: c[indices] for p, c in points.items() if (p, None) not in given} | columns
    return indices, columns


class _BlockOfRuns(NamedTuple):
    """Simulates a block of runs, and returns flat columns that a store can keep."""

    metrics: tuple[tuple[str, Metric], ...]
    smoothing: float
    history: bool = False

    def __call__(self, shared: PyTree, block: PyTree) -> dict[str, Array]:
        scenario, seed = shared
        return devices.map_over_runs(lambda run: self._row(scenario, seed, *run), block)

    def _row(
        self, scenario: Scenario, seed: Array, index: Array, case: Mapping[str, Array]
    ) -> dict[str, Array]:
        result = run_case(scenario, seed, index, case, int(self.history), self.smoothing)
        row = {"status": result.status, "end_time_s": result.end_time_s}
        metrics = with_axes(result.metrics)
        for name, metric in self.metrics or [(name, name) for name in result.metrics]:
            if not callable(metric) and metric not in metrics:
                raise unknown("metric", metric, result.metrics)
            value = metric_value(metric, result) if callable(metric) else metrics[metric]
            row[f"metric:{name}"] = value
        return row | {f"drawn:{name}": values for name, values in result.drawn.items()}


def _as_results(columns: Mapping[str, Any]) -> Result:
    def group(kind: str) -> dict[str, Any]:
        return {key.removeprefix(kind): columns[key] for key in columns if key.startswith(kind)}

    return Result(columns["status"], columns["end_time_s"], group("metric:"), group("drawn:"))
