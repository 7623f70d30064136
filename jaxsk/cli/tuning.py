"""The commands `tune`, `pareto`, `learn` and `family`."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace

from jaxsk.analysis.boxes import ERROR_METRICS
from jaxsk.analysis.floor import floor_gap
from jaxsk.analysis.goals import Limit, full_name, limit_value
from jaxsk.analysis.linear.margins import Margins, is_unstable, margins, usual_margins
from jaxsk.cli.console import DONE, FAILED, CommandLine, Outcome, meter
from jaxsk.cli.job import Job
from jaxsk.core import words
from jaxsk.core.concrete import cache_by_value
from jaxsk.core.errors import InputError, located
from jaxsk.core.hooks import PrefixedStore
from jaxsk.core.metric_table import MARGINS, REFERENCE_SHIFT
from jaxsk.io.config.gains import save_gains
from jaxsk.io.config.goals import family_arguments, learn_arguments, tune_arguments
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.io.formats.text import normalize_key
from jaxsk.io.store.results import ResultFolder
from jaxsk.optimize import pareto as fronts
from jaxsk.optimize import tune as tuning
from jaxsk.optimize.ranking import rank
from jaxsk.optimize.result import Front, Tuning
from jaxsk.optimize.tuner import Tuner
from jaxsk.report.summaries import TuningSummary
from jaxsk.report.summarize import placement, summarize
from jaxsk.report.text.margins import margin_cautions
from jaxsk.report.traces import first_run
from jaxsk.simulation.batches import evaluate
from jaxsk.simulation.evaluation import run_columns
from jaxsk.simulation.scenario import Scenario

Optimized = TypeVar("Optimized")
#: The runs that estimate the starting gains' error. It only centres the levels, so few will do.
_CENTRING_RUNS = 32
#: By default a front's levels run from this factor below their centre to this factor above it.
_SPREAD = 4
#: The levels of a margin run between these multiples of its limit.
_MARGIN_LEVELS = (0.5, 1.5)


def tune(request: CommandLine) -> Outcome:
    job = Job(request)
    if len(job.files) > 1 or request.controllers == ["all"]:
        return _tune_several(job)
    result = _optimize(job, tuning.tune, tune_arguments)
    if not job.is_writer:
        return _silent_outcome(result.feasible)
    summary = _keep_runs(job, result, lambda: _with_margins(job, result, "The tuned loop", True))
    summary.gains_file = _save_gains(job, job.first, result)
    return job.finish(summary, result.feasible)


def _tune_several(job: Job) -> Outcome:
    """The result is that of the best law, with the ranking and every law's summary added."""
    folder = _claim_folder(job)
    tuners = {}
    for label, file in job.files.items():  # all first, so that no mistake waits for its turn
        with file.document.locating_errors():
            try:
                tuners[label] = Tuner(**tune_arguments(file), seed=job.request.seed)
            except InputError as error:
                error.problem += f" (for the controller '{label}')"
                raise
    with job.file.document.locating_errors(), meter() as progress:
        ranking = rank(tuners, progress, folder)
    if not job.is_writer:
        return _silent_outcome(ranking.best.feasible)

    def describe(label: str) -> TuningSummary:
        subject = f"The tuned loop of {label}"
        return _with_margins(job, ranking.tunings[label], subject, label == winner)

    winner, *others = ranking.tunings
    laws = {}
    for position, label in enumerate(job.files, 1):
        result = ranking.tunings[label]
        if label == winner:
            laws[label] = _keep_runs(job, result, lambda: describe(winner))
        else:
            laws[label] = describe(label)
        laws[label].gains_file = _save_gains(job, label, result, f"gains-{position}.toml")
    standings = summarize(ranking)
    for label in others:
        standings.notes += [f"{label}: {text}" for text in laws[label].cautions or ()]
    gains_file = _save_gains(job, winner, ranking.best)
    summary = replace(laws[winner], ranking=standings, controllers=laws, gains_file=gains_file)
    return job.finish(summary, ranking.best.feasible)


def learn(request: CommandLine) -> Outcome:
    from jaxsk.optimize import learn as learning  # a tune has no use for optax

    job = Job(request)
    result = _optimize(job, learning.learn, learn_arguments)
    if not job.is_writer:
        return _silent_outcome(result.feasible)
    if any(point.is_unstable for point in result.frozen_points):
        job.warn("The loop is unstable if held at some of the gains that the schedule visits.")

    def describe() -> TuningSummary:
        summary = summarize(result)
        summary.margins = summarize(_margins(result.scenario))
        cautions = margin_cautions(summary.margins)
        summary.cautions += [f"At gains that it visits: {text}" for text in cautions]
        return summary

    summary = _keep_runs(job, result.training, describe)
    fixed = result.baselines["best fixed"]
    summary.gains_file = _save_gains(job, job.first, fixed, scenario=result.scenario)
    return job.finish(summary, result.feasible)


def family(request: CommandLine) -> Outcome:
    from jaxsk.optimize.family import learn_family

    job = Job(request)
    result = _optimize(job, learn_family, family_arguments)
    if not job.is_writer:
        return _silent_outcome(result.feasible)
    summary = summarize(result)
    summary.gains_file = _save_gains(job, job.first, result.centre, family=result.network)
    return job.finish(summary, result.feasible)


def pareto(request: CommandLine, levels: str | None, points: int, over: str | None) -> Outcome:
    job = Job(request)
    folder = _claim_folder(job, levels, points, *([over] if over else []))
    laws = {label: tune_arguments(file) for label, file in job.files.items()}
    limits = [limit for limit in next(iter(laws.values()))["limits"] if not limit.is_lifted]
    metric = _traded_metric(limits, over)
    values = _levels(job, metric, limits, levels, points)
    tunings: dict[str, list[Tuning]] = {}
    for position, (label, arguments) in enumerate(laws.items()):
        if metric not in MARGINS:
            if any(x.relative and x.goal.metric != metric for x in arguments["limits"]):
                job.warn(f"Limits in % of the starting gains are left out of the front of {label}.")
            arguments["limits"] = [limit for limit in arguments["limits"] if not limit.relative]
        if arguments["minimize"] == metric:
            arguments["minimize"] = "delta_v_m_s"
        scenarios = {label: arguments.pop("scenario")}
        arguments |= {"seed": request.seed, "store": PrefixedStore(folder, str(position))}
        with job.file.document.locating_errors(), meter() as progress:
            front = fronts.pareto(scenarios, values, metric, progress=progress, **arguments)
        tunings |= front.tunings
    feasible = all(any(point.feasible for point in front) for front in tunings.values())
    if not job.is_writer:
        return _silent_outcome(feasible)
    summary = summarize(Front(metric, sorted(values), tunings))
    summary.timing = placement(next(iter(tunings.values()))[0].after)
    summary.feasible = feasible
    for law, (label, results) in enumerate(tunings.items(), 1):
        for number, result in enumerate(results, 1):
            point = summary.fronts[label][number - 1]
            if metric not in MARGINS:
                point.notes += margin_cautions(summarize(_margins(result.scenario)))
            point.gains_file = _save_gains(job, label, result, f"gains-{law}-{number}.toml")
    return job.finish(summary, feasible)


def _traded_metric(limits: Sequence[Limit], over: str | None) -> str:
    """By default the error that has a limit."""
    if over:
        with located(file="--over"):
            return str(full_name(normalize_key(over)))
    errors = (limit.goal.name for limit in limits if limit.goal.metric in ERROR_METRICS)
    return next(errors, ERROR_METRICS[0])


def _levels(
    job: Job, metric: str, limits: Sequence[Limit], given: str | None, count: int
) -> list[float]:
    """By default they lie around the metric's limit, or else around its starting value."""
    scenario = job.file.scenario
    known = usual_margins(scenario) | {x.goal.name: x.value for x in limits if not x.relative}
    with located(file="--levels"):
        if given:
            return [limit_value(metric, x, job.file.plant.scales) for x in given.split(",")]
        centre = known.get(metric)
        if centre is None and metric not in MARGINS:
            batch = summarize(evaluate(scenario, _CENTRING_RUNS, job.request.seed))
            centre = batch.metrics[metric].mean if metric in batch.metrics else None
        if not centre:
            raise InputError(f"there is no {words.label(metric)} to centre the front on; give some")
    if metric in MARGINS:
        return (centre * np.linspace(*_MARGIN_LEVELS, count)).tolist()
    return (centre * np.geomspace(1 / _SPREAD, _SPREAD, count)).tolist()


def _claim_folder(job: Job, *identity: object) -> ResultFolder:
    folder = job.claim_folder(*identity, with_others=True)
    job.refine()
    return folder


def _optimize(
    job: Job, function: Callable[..., Optimized], read: Callable[[ScenarioFile], dict[str, Any]]
) -> Optimized:
    folder = _claim_folder(job)
    arguments = read(job.file)
    with job.file.document.locating_errors(), meter() as progress:
        return function(**arguments, seed=job.request.seed, progress=progress, store=folder)


@cache_by_value
def _margins(scenario: Scenario) -> Margins:
    return margins(scenario)


def _silent_outcome(feasible: bool) -> Outcome:
    """In a cluster job, only the first process writes and speaks."""
    return Outcome({}, "", DONE if feasible else FAILED)


def _save_gains(
    job: Job, label: str, result: Tuning, name: str = "gains.toml", **keywords: Any
) -> str:
    """Save a tune's gains, with its reference if that was tuned, now or in the given gains."""
    assert job.folder is not None
    file = job.files[label]
    has_reference = "cosines" in file.gains.get("reference", ())
    has_reference |= any(check.metric == REFERENCE_SHIFT for check in result.checks)
    keywords = {"scenario": result.scenario, "reference": has_reference} | keywords
    keywords["margins"] = _margins(keywords["scenario"])
    save_gains(job.folder.file(name), controller=file.controller, **keywords)
    return name


def _keep_runs(job: Job, result: Tuning, describe: Callable[[], TuningSummary]) -> TuningSummary:
    """Store the validation runs, and add the fuel floor to the summary that `describe` gives."""
    batches = {"before": result.before, "after": result.after}
    job.keep("runs", {name: run_columns(batch) for name, batch in batches.items()})
    with ThreadPoolExecutor(2) as pool:  # each task is mostly compilation, on one core
        traces = pool.submit(
            lambda: {name: first_run(x, result.checks) for name, x in batches.items()}
        )
        gap = pool.submit(floor_gap, result.after, result.checks)
        summary = describe()
    job.keep("history", traces.result())
    summary.fuel_floor = gap.result()
    return summary


def _with_margins(job: Job, result: Tuning, subject: str, keep_response: bool) -> TuningSummary:
    loop = _margins(result.scenario)
    if is_unstable(loop.floquet_multiplier):
        job.warn(f"{subject} is unstable when linearised.")
    if keep_response:
        job.keep_response(loop.response)
    summary = summarize(result)
    summary.margins = summarize(loop)
    summary.cautions += margin_cautions(summary.margins)
    return summary
