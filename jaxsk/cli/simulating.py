"""`simulate` and `evaluate`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxsk.cli.console import Outcome, meter
from jaxsk.cli.job import Job
from jaxsk.cli.request import Request
from jaxsk.compiler.backends.selection import noting_declined
from jaxsk.compiler.placement import asked_for
from jaxsk.core import words
from jaxsk.core.errors import InputError
from jaxsk.core.files import write_atomically
from jaxsk.core.hooks import Within
from jaxsk.io.config.case_tables import parse_grid, read_cases
from jaxsk.io.config.limits import read_limits
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.io.formats.oem import check_writable, write_oem
from jaxsk.io.formats.tables import to_csv
from jaxsk.io.store.replacing import is_among
from jaxsk.report.traces import first_run, trace_of
from jaxsk.simulation import batches
from jaxsk.simulation.batches import run_columns
from jaxsk.simulation.cases import grid as grid_of
from jaxsk.simulation.result import plain
from jaxsk.simulation.simulate import simulate as simulate_one
from jaxsk.simulation.simulate import thinning


def simulate(
    request: Request, index: int, cases: Path | None, every: int | None, oem: Path | None
) -> Outcome:
    job = Job(request)
    scenario = job.file.scenario
    keeps_history = bool(request.out or oem)
    if oem and is_among(oem, [*job.file.sources, *([cases] if cases else [])]):
        raise InputError("is an input of this command; choose another --oem", file=str(oem))
    if oem and oem.exists() and not request.overwrite:
        raise InputError("already exists; choose another --oem, or add --overwrite", file=str(oem))
    if request.out:
        job.claim_folder(cases=cases)
    with job.file.document.blamed():
        if oem:
            check_writable(scenario)
        table = read_cases(cases, scenario) if cases else None
    job.refine({job.file.controller: table.columns} if table else None)
    parts = job.file.scenario.run.refinement // scenario.run.refinement
    every = parts * (thinning(scenario) if every is None else every)
    scenario = job.file.scenario
    job.check_step(scenario)
    processor = asked_for(request.device)
    with job.file.document.blamed(), processor.active(), noting_declined() as declined:
        if table:
            if index >= len(table.draws):
                raise InputError(
                    f"has {len(table.draws)} rows, and --index counts from 0", file=str(cases)
                )
            case = {name: column[index] for name, column in table.columns.items()}
            result = batches.simulate_case(scenario, request.seed, table.draws[index], case, every)
        else:
            options: dict[str, Any] = {"history": keeps_history, "device": request.device}
            result = simulate_one(scenario, request.seed, index=index, every=every, **options)
    if request.out:
        job.keep("history", {job.file.controller: trace_of(scenario, result)})
    if oem and result.history:
        write_oem(oem, scenario, result.history, job.file.document.name)
    timing = {"device": processor.name, "backend": "xla" if declined else processor.backend}
    return job.finish(result.summary() | {"timing": timing}, bool(result.ok))


def evaluate(
    request: Request,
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
    job.refine({label: _varied(plan) for label, plan in plans.items()})
    with job.file.document.blamed():
        for file in job.files.values():
            job.check_step(file.scenario)
        for position, (label, file) in enumerate(job.files.items()):
            store = Within(folder, str(position))
            with meter() as progress:
                options: dict[str, Any] = plans[label] | {
                    "block": block,
                    "store": store,
                    "progress": progress,
                }
                done[label] = batches.evaluate(file.scenario, runs, request.seed, **options)
    if not folder.is_writer:
        return Outcome({}, "")
    names = next((table.names for table in tables.values()), None)
    return _save_batches(job, done, names, not (cases or grid))


def _varied(plan: dict[str, Any]) -> dict[str, np.ndarray]:
    """The columns of its cases, or of the corners of its grid."""
    ends = {name: [min(values), max(values)] for name, values in plan["grid"].items()}
    return plan["cases"] or (grid_of(ends, 1)[0] if ends else {})


def _save_batches(
    job: Job, done: dict[str, batches.Evaluation], names: list[str] | None, has_one_case: bool
) -> Outcome:
    assert job.folder is not None
    columns = {label: run_columns(batch, names) for label, batch in done.items()}
    for file, table in zip(job.keep("runs", columns), columns.values(), strict=True):
        write_atomically(job.folder.file(file.replace(".npz", ".csv")), to_csv(table))
    job.keep("history", {label: first_run(batch) for label, batch in done.items()})
    summaries = {label: batch.summary() for label, batch in done.items()}
    (first, baseline), *others = done.items()
    differences = {label: batch.minus(baseline) for label, batch in others}
    summary = summaries[first] | {"controllers": summaries, "differences": differences}
    summary["cautions"] = [
        f"{label}: {text}"
        for label, batch in done.items()
        if has_one_case
        for text in _exceeded_limits(job.files[label], batch)
    ]
    return job.finish(summary, picture=bool(baseline.grid))


def _exceeded_limits(file: ScenarioFile, batch: batches.Evaluation) -> Iterator[str]:
    """Those of `[tune]` that the finished runs are beyond. Only `tune` shows that one is met."""
    try:
        limits = read_limits(file.section("tune").get("limits", {}), file.plant.scales)
    except InputError:  # an evaluation does not need that section to be right
        return
    for limit in limits:
        goal = limit.goal
        finished = np.asarray(batch.results.ok)
        if limit.relative or goal.name not in batch.metrics or not finished.any():
            continue
        if (value := goal.of(batch.metrics[goal.name][finished])) > limit.value:
            yield (
                f"{words.label(goal.name)} is {words.figure(goal.name, plain(value))} as the "
                f"{words.statistic(goal.over)}, beyond the limit of "
                f"{words.figure(goal.name, limit.value)} in [tune]."
            )
