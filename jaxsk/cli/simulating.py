"""The commands `simulate` and `evaluate`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from jaxsk.analysis.goals import Limit
from jaxsk.analysis.statistics import paired_difference
from jaxsk.cli.console import CommandLine, Outcome, meter
from jaxsk.cli.job import Job
from jaxsk.compiler.backends.selection import DeclinedWarning
from jaxsk.compiler.placement import processor_named
from jaxsk.core import words
from jaxsk.core.errors import InputError
from jaxsk.core.files import write_atomically
from jaxsk.core.hooks import PrefixedStore
from jaxsk.core.metric_table import with_axes
from jaxsk.io.config.case_tables import parse_grid, read_cases
from jaxsk.io.config.limits import read_limits
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.io.formats.oem import check_writable, write_oem
from jaxsk.io.formats.tables import to_csv
from jaxsk.io.store.replacing import is_one_of
from jaxsk.report.summaries import Timing
from jaxsk.report.summarize import summarize
from jaxsk.report.traces import first_run, trace_of
from jaxsk.simulation import batches
from jaxsk.simulation.cases import grid as grid_of
from jaxsk.simulation.cases import on_orbit_of
from jaxsk.simulation.evaluation import Evaluation, run_columns, simulate_case
from jaxsk.simulation.result import plain
from jaxsk.simulation.simulate import history_stride
from jaxsk.simulation.simulate import simulate as simulate_one


def simulate(
    request: CommandLine, index: int, cases: Path | None, every: int | None, oem: Path | None
) -> Outcome:
    job = Job(request)
    scenario = job.file.scenario
    keeps_history = bool(request.out or oem)
    if oem and is_one_of(oem, [*job.file.sources, *([cases] if cases else [])]):
        raise InputError("is an input of this command; choose another --oem", file=str(oem))
    if oem and oem.exists() and not request.overwrite:
        raise InputError("already exists; choose another --oem, or add --overwrite", file=str(oem))
    if request.out:
        job.claim_folder(cases=cases)
    with job.file.document.locating_errors():
        if oem:
            check_writable(scenario)
        table = read_cases(cases, scenario) if cases else None
    job.refine({job.file.controller: table.columns} if table else None)
    parts = job.file.scenario.run.refinement // scenario.run.refinement
    every = parts * (history_stride(scenario) if every is None else every)
    scenario = job.file.scenario
    job.check_step(scenario)
    processor = processor_named(request.device)
    with job.file.document.locating_errors(), processor.active():
        if table:
            if index >= len(table.draws):
                problem = f"has {len(table.draws)} rows, and --index counts from 0"
                raise InputError(problem, file=str(cases))
            case = {name: column[index] for name, column in table.columns.items()}
            result = simulate_case(scenario, request.seed, table.draws[index], case, every)
            scenario = on_orbit_of(scenario, case)
        else:
            options: dict[str, Any] = {"history": keeps_history, "device": request.device}
            result = simulate_one(scenario, request.seed, index=index, every=every, **options)
    if request.out:
        job.keep("history", {job.file.controller: trace_of(scenario, result, _limits_of(job.file))})
    if oem and result.history:
        write_oem(oem, scenario, result.history, job.file.document.name)
    summary = summarize(result)
    backend = "xla" if DeclinedWarning in job.warned_of else processor.backend
    summary.timing = Timing(device=processor.name, backend=backend)
    return job.finish(summary, bool(result.ok))


def evaluate(
    request: CommandLine,
    runs: int | None,
    sampling: str,
    cases: Path | None,
    grid: list[str] | None,
    block: int | None,
) -> Outcome:
    job = Job(request)
    if len(grid or ()) > 2:
        raise InputError("sweeps one or two values; use --cases for more", file="--grid")
    tables = {label: read_cases(cases, f.scenario) for label, f in job.files.items() if cases}
    plans: dict[str, dict[str, Any]] = {
        label: {
            "cases": tables[label].columns if tables else None,
            "grid": parse_grid(grid or (), file.scenario),
            "sampling": sampling,
        }
        for label, file in job.files.items()
    }
    folder = job.claim_folder(runs, plans, cases=cases)
    done = {}
    job.refine({label: _varied_columns(plan) for label, plan in plans.items()})
    with job.file.document.locating_errors():
        for file in job.files.values():
            job.check_step(file.scenario)
        for position, (label, file) in enumerate(job.files.items()):
            store = PrefixedStore(folder, str(position))
            options: dict[str, Any] = plans[label] | {"block": block, "store": store}
            with meter() as progress:
                options["progress"] = progress
                done[label] = batches.evaluate(file.scenario, runs, request.seed, **options)
    if not folder.is_writer:
        return Outcome({}, "")
    names = next((table.names for table in tables.values()), None)
    return _save_batches(job, done, names, not (cases or grid))


def _varied_columns(plan: dict[str, Any]) -> dict[str, np.ndarray]:
    """The columns of a plan's cases, or of the corners of its grid."""
    ends = {name: [min(values), max(values)] for name, values in plan["grid"].items()}
    return plan["cases"] or (grid_of(ends, 1)[0] if ends else {})


def _save_batches(
    job: Job, done: dict[str, Evaluation], names: list[str] | None, has_one_case: bool
) -> Outcome:
    assert job.folder is not None
    columns = {label: run_columns(batch, names) for label, batch in done.items()}
    for file, table in zip(job.keep("runs", columns), columns.values(), strict=True):
        write_atomically(job.folder.file(file.replace(".npz", ".csv")), to_csv(table))
    job.keep(
        "history", {name: first_run(x, _limits_of(job.files[name])) for name, x in done.items()}
    )
    laws = {label: summarize(batch) for label, batch in done.items()}
    (first, baseline), *others = done.items()
    cautions = [
        f"{label}: {text}"
        for label, batch in done.items()
        if has_one_case
        for text in _exceeded_limits(job.files[label], batch)
    ]
    differences = {label: paired_difference(batch, baseline) for label, batch in others}
    summary = replace(laws[first], controllers=laws, differences=differences, cautions=cautions)
    return job.finish(summary, picture=bool(baseline.grid))


def _limits_of(file: ScenarioFile) -> list[Limit]:
    try:
        return read_limits(file.section("tune").get("limits", {}), file.plant.scales)
    except InputError:  # these commands do not need that section to be right
        return []


def _exceeded_limits(file: ScenarioFile, batch: Evaluation) -> Iterator[str]:
    """A sentence for each limit of `[tune]` that the runs exceed. Only `tune` shows one to hold."""
    metrics = with_axes(batch.metrics)
    for limit in _limits_of(file):
        goal = limit.goal
        finished = np.asarray(batch.results.ok)
        if limit.relative or goal.name not in metrics or not finished.any():
            continue
        if (value := goal.of(metrics[goal.name][finished])) > limit.value:
            yield (
                f"{words.label(goal.name)} is {words.figure(goal.name, plain(value))} as the "
                f"{words.statistic(goal.over)}, beyond the limit of "
                f"{words.figure(goal.name, limit.value)} in [tune]."
            )
