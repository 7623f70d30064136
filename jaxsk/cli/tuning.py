"""`tune`, `pareto`, `learn` and `family`."""

import contextlib
import importlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from jaxsk.analysis.floor import ERROR_METRICS
from jaxsk.analysis.goals import REFERENCE_SHIFT, Limit, limit_value
from jaxsk.analysis.linear.margins import margins
from jaxsk.cli.console import DONE, FAILED, Outcome, meter
from jaxsk.cli.forks import can_fork, in_a_fork
from jaxsk.cli.job import Job
from jaxsk.cli.rehearsal import rehearse
from jaxsk.cli.request import Request
from jaxsk.compiler import cache
from jaxsk.core.errors import InputError, located
from jaxsk.core.hooks import Within
from jaxsk.core.text import Summary
from jaxsk.io.config.gains import save_gains
from jaxsk.io.config.goals import family_arguments, learn_arguments, other_scenarios, tune_arguments
from jaxsk.io.config.scenarios import ScenarioFile
from jaxsk.io.store.results import ResultFolder
from jaxsk.report.traces import first_run
from jaxsk.simulation.batches import evaluate, run_columns
from jaxsk.summaries.margins import margin_cautions
from jaxsk.tuner import pareto as fronts
from jaxsk.tuner import tune as tuning
from jaxsk.tuner.floor_gap import floor_summary
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.ranking import ranked
from jaxsk.tuner.tuner import Tuner

Found = TypeVar("Found")
#: Runs that estimate the starting gains' error. It only centres the levels, so few will do.
_CENTRING_RUNS = 32
#: By default a front's levels run from this factor below their centre to this factor above it.
_SPREAD = 4


def _claim(job: Job, *identity: object) -> ResultFolder:
    others = [other_scenarios(file) for file in job.files.values()]
    identities = [[other.identity() for other in each] for each in others]
    folder = job.claim_folder(identities, *identity, others=[o for each in others for o in each])
    job.refine()
    return folder


def _optimise(
    job: Job, function: Callable[..., Found], read: Callable[[ScenarioFile], dict[str, Any]]
) -> Found:
    folder = _claim(job)
    arguments = read(job.file)
    with job.file.document.blamed(), meter() as progress:
        return function(**arguments, seed=job.request.seed, progress=progress, store=folder)


def _save_gains(job: Job, label: str, found: Tuning, name: str = "gains.toml", **more: Any) -> str:
    assert job.folder is not None
    file = job.files[label]
    moved = "cosines" in file.gains.get("reference", ())
    moved |= any(check.metric == REFERENCE_SHIFT for check in found.checks)
    save_gains(
        job.folder.file(name), found.scenario, controller=file.controller, reference=moved, **more
    )
    return name


def _finish(job: Job, label: str, found: Tuning, summary: Summary) -> Outcome:
    summary["gains_file"] = _save_gains(job, label, found)
    return job.finish(summary, found.feasible)


def _silent_outcome(feasible: bool) -> Outcome:
    return Outcome({}, "", DONE if feasible else FAILED)


def tune(request: Request) -> Outcome:
    job = Job(request)
    if len(job.files) > 1 or request.controllers == ["all"]:
        return _rank(job)
    if can_fork():
        job.prepare_picture()
        if cache.is_on():
            importlib.import_module("scipy.integrate")  # once for both, as each may find an orbit
            in_a_fork(lambda: rehearse(job.file))
    found = _optimise(job, tuning.tune, tune_arguments)
    if job.folder and not job.folder.is_writer:
        return _silent_outcome(found.feasible)
    return _finish(job, next(iter(job.files)), found, _in_full(job, found, "The tuned loop"))


def _in_full(job: Job, found: Tuning, subject: str) -> Summary:
    return _completed(job, found, lambda: _with_margins(job, found, subject, True))


def _completed(job: Job, found: Tuning, describe: Callable[[], Summary]) -> Summary:
    """Keeps the runs, and adds the fuel floor to the summary that `describe` gives."""
    both = {"before": found.before, "after": found.after}
    job.keep("runs", {name: run_columns(runs) for name, runs in both.items()})

    def keep_histories() -> None:
        job.keep("history", {name: first_run(runs) for name, runs in both.items()})
        job.begin_picture(found.summary())

    with ThreadPoolExecutor(2) as pool:  # each is mostly compilation, on one core
        histories = pool.submit(keep_histories)
        floor = pool.submit(floor_summary, found)
        summary = describe()
    histories.result()
    return summary | {"fuel_floor": floor.result()}


def _with_margins(job: Job, found: Tuning, subject: str, is_shown: bool = False) -> Summary:
    checked = margins(found.scenario)
    if checked.is_linear and not checked.stable:
        job.warn(
            f"{subject} is unstable when linearised; limit floquet_multiplier to prevent that."
        )
    if is_shown:
        job.keep_response(checked.response)
    cautions = [*found.cautions, *margin_cautions(checked.summary())]
    return found.summary() | {"margins": checked.summary(), "cautions": cautions}


def _rank(job: Job) -> Outcome:
    """The result is that of the best law, with the ranking and every law's summary added."""
    folder = _claim(job)
    tuners = {}
    for label, file in job.files.items():  # all first, so that no mistake waits for its turn
        with file.document.blamed(), _about(label):
            tuners[label] = Tuner.of(**tune_arguments(file), seed=job.request.seed)
    with job.file.document.blamed(), meter() as progress:
        ranking = ranked(tuners, progress, folder)
    if not folder.is_writer:
        return _silent_outcome(ranking.best.feasible)
    winner = next(iter(ranking.tunings))
    summaries = {}
    for position, label in enumerate(job.files, 1):
        found = ranking.tunings[label]
        describe = _in_full if label == winner else _with_margins
        summaries[label] = describe(job, found, f"The tuned loop of {label}")
        summaries[label]["gains_file"] = _save_gains(job, label, found, f"gains-{position}.toml")
    added = {"ranking": ranking.summary(), "controllers": summaries}
    for label in list(ranking.tunings)[1:]:
        added["ranking"]["notes"] += [f"{label}: {text}" for text in summaries[label]["cautions"]]
    return _finish(job, winner, ranking.best, summaries[winner] | added)


@contextlib.contextmanager
def _about(controller: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.problem += f" (for the controller '{controller}')"
        raise


def learn(request: Request) -> Outcome:
    from jaxsk.learning import learn as learning  # a tune has no use for optax

    job = Job(request)
    found = _optimise(job, learning.learn, learn_arguments)
    if job.folder and not job.folder.is_writer:
        return _silent_outcome(found.feasible)
    if any(p["floquet_multiplier"] is not None and not p["stable"] for p in found.frozen):
        job.warn(
            "The loop is unstable at some of the gains that the schedule visits, if they were held."
        )

    def describe() -> Summary:
        summary = found.summary()
        thin = margin_cautions(margins(found.scenario).summary())
        cautions = [*summary["cautions"], *(f"At gains that it visits: {text}" for text in thin)]
        return summary | {"cautions": cautions}

    summary = _completed(job, found.training, describe)
    return _finish(job, next(iter(job.files)), found.training, summary)


def family(request: Request) -> Outcome:
    from jaxsk.family.learn import learn_family

    job = Job(request)
    found = _optimise(job, learn_family, family_arguments)
    if job.folder and not job.folder.is_writer:
        return _silent_outcome(found.feasible)
    name = _save_gains(job, next(iter(job.files)), found.centre, family=found.network)
    added = {"gains_file": name, "timing": found.centre.after.placement()}
    return job.finish(found.summary() | added, found.feasible)


def pareto(request: Request, levels: str | None, points: int) -> Outcome:
    job = Job(request)
    folder = _claim(job, levels, points)
    each = {label: tune_arguments(file) for label, file in job.files.items()}
    metric, values = _levels(job, next(iter(each.values()))["limits"], levels, points)
    tunings: dict[str, list[Tuning]] = {}
    for position, (label, arguments) in enumerate(each.items()):
        if any(x.relative and x.goal.metric != metric for x in arguments["limits"]):
            job.warn(f"Limits in % of the starting gains are left out of the front of {label}.")
        arguments["limits"] = [limit for limit in arguments["limits"] if not limit.relative]
        if arguments["minimize"] == metric:
            arguments["minimize"] = "delta_v_m_s"
        simulated = {label: arguments.pop("scenario")}
        arguments |= {"seed": request.seed, "store": Within(folder, str(position))}
        with job.file.document.blamed(), meter() as progress:
            tunings |= fronts.pareto(
                simulated, values, metric, progress=progress, **arguments
            ).tunings
    summary = fronts.Front(metric, sorted(values), tunings).summary()
    summary["timing"] = next(iter(tunings.values()))[0].after.placement()
    summary["feasible"] = all(any(point.feasible for point in front) for front in tunings.values())
    if not folder.is_writer:
        return _silent_outcome(summary["feasible"])
    for law, (label, front) in enumerate(tunings.items(), 1):
        for point, entry in enumerate(summary["fronts"][label]):
            entry["notes"] += margin_cautions(margins(front[point].scenario).summary())
            entry["gains_file"] = _save_gains(
                job, label, front[point], f"gains-{law}-{point + 1}.toml"
            )
    return job.finish(summary, summary["feasible"])


def _levels(
    job: Job, limits: Sequence[Limit], given: str | None, count: int
) -> tuple[str, list[float]]:
    """The error to trade, and its levels: by default around its limit, or its starting value."""
    limit = next((limit for limit in limits if limit.goal.metric in ERROR_METRICS), None)
    metric = limit.goal.name if limit else ERROR_METRICS[0]
    scales = job.file.plant.scales
    with located(file="--levels"):
        if given:
            return metric, [limit_value(metric, level, scales) for level in given.split(",")]
        if limit and not limit.relative:
            centre = limit.value
        else:
            batch = evaluate(job.file.scenario, _CENTRING_RUNS, job.request.seed)
            centre = batch.summary()["metrics"][metric]["mean"]
        if not centre:
            raise InputError("the starting gains give no error to centre the front on; give some")
    return metric, list(centre * np.geomspace(1 / _SPREAD, _SPREAD, count))
