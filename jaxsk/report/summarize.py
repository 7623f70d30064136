"""From each kind of result to its summary."""

import functools
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import asdict

from jaxsk.analysis import confidence, statistics
from jaxsk.analysis.checks import Check, slack_limits
from jaxsk.analysis.linear.margins import Margins
from jaxsk.control.monitor import input_names
from jaxsk.core.distributions import nominal
from jaxsk.core.metric_table import MARGINS, with_axes
from jaxsk.core.units import size_in_si
from jaxsk.optimize.parameters.network import gain_changes
from jaxsk.optimize.result import Family, Front, Learning, Ranking, Trial, Tuning
from jaxsk.report import summaries
from jaxsk.report.text.learning import rule_in_words, worse_than_base
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.metrics import Status
from jaxsk.simulation.result import Result, in_order, plain

#: The points along each input of a family at which its gains are given.
_SWEEP = np.linspace(-1, 1, 21)


@functools.singledispatch
def summarize(result: object) -> Any:
    raise TypeError(f"{type(result).__name__} is not a result")


@summarize.register
def summarize_run(result: Result) -> summaries.RunSummary:
    metrics = {name: plain(value) for name, value in in_order(result.metrics).items()}
    return summaries.RunSummary(str(Status(int(result.status))), plain(result.end_time_s), metrics)


@summarize.register
def summarize_batch(batch: Evaluation) -> summaries.BatchSummary:
    ok = batch.results.ok
    scalars = {name: values for name, values in in_order(batch.metrics).items() if values.ndim == 1}
    summary = summaries.BatchSummary(
        batch.runs,
        batch.failed,
        failures={str(x): int(np.sum(batch.results.status == x)) for x in Status if x != Status.OK},
        failed_share_ci95=statistics.share_interval(batch.failed, batch.runs),
        metrics={name: statistics.describe(values[ok]) for name, values in scalars.items()},
        timing=summaries.Timing(batch.compile_s, batch.run_s, batch.device, batch.backend),
    )
    if batch.grid:
        ok = ok.reshape(*map(len, batch.grid.values()), -1)
        sums = {name: np.sum(x.reshape(ok.shape), -1, where=ok) for name, x in scalars.items()}
        with np.errstate(invalid="ignore"):
            means = {name: plain(total / ok.sum(-1)) for name, total in sums.items()}
        axes = {name: plain(np.asarray(values)) for name, values in batch.grid.items()}
        summary.grid = summaries.GridSummary(axes, np.sum(~ok, -1).tolist(), means)
    return summary


@summarize.register
def summarize_margins(margins: Margins) -> summaries.MarginsSummary:
    return summaries.MarginsSummary(
        margins.stable,
        margins.is_linear,
        margins.covers_period,
        margins.sample_time_s,
        **{name: plain(getattr(margins, name)) for name in MARGINS},
        all_axes={name: plain(value) for name, value in margins.all_axes.items()},
        usual=margins.usual,
        left_alone=margins.left_alone,
    )


def _checks(checks: list[Check]) -> list[summaries.CheckSummary]:
    return [msgspec.convert(check.summary(), summaries.CheckSummary) for check in checks]


def placement(batch: Evaluation) -> summaries.Timing:
    return summaries.Timing(device=batch.device, backend=batch.backend)


@summarize.register
def summarize_tuning(tuning: Tuning) -> summaries.TuningSummary:
    goal = tuning.objective
    interval = None if tuning.interval is None else plain(tuning.interval)
    objective = summaries.TunedObjective(goal.name, goal.over, plain(tuning.value), interval)
    befores = [None if x.failed else with_axes(x.metrics).get(goal.name) for x in tuning.befores]
    if all(values is not None for values in befores):
        objective.before = plain(max(map(goal.of, befores)))  # type: ignore[arg-type]
    pairs = zip(tuning.befores, tuning.afters, strict=True)
    first, *others = (summaries.BeforeAndAfter(*map(summarize_batch, pair)) for pair in pairs)
    gains = {}
    gains_before = nominal(tuning.before.scenario).gains
    for name, gain in nominal(tuning.scenario).gains.items():
        size = size_in_si(gain.declared.unit, tuning.scenario.units)
        unit = None if size is None else gain.declared.unit
        before = plain(gains_before[name].value)
        gains[name] = summaries.GainChange(before, plain(gain.value), unit, size)
    return summaries.TuningSummary(
        feasible=tuning.feasible,
        objective=objective,
        before=first.before,
        after=first.after,
        other_scenarios=others,
        gains=gains,
        checks=_checks(tuning.checks),
        sensitivity=tuning.sensitivities,
        slack_limits=slack_limits(tuning.checks),
        search=tuning.search_summary,
        seeds=tuning.seeds,
        notes=tuning.notes,
        trace=plain(tuning.trace),
        margin_cost=tuning.margin_cost,
        cautions=list(tuning.cautions),
        timing=placement(tuning.after),
    )


@summarize.register
def summarize_front(front: Front) -> summaries.FrontSummary:
    def point(level: float, tuning: Tuning) -> summaries.FrontPoint:
        reached = plain(next(x.value for x in tuning.checks if x.metric == front.metric))
        binds = front.metric not in slack_limits(tuning.checks)
        notes = [*tuning.notes, *tuning.cautions]
        value = plain(tuning.value)
        return summaries.FrontPoint(level, reached, value, tuning.feasible, binds, notes)

    fronts = {name: list(map(point, front.levels, each)) for name, each in front.tunings.items()}
    objective = next(iter(front.tunings.values()))[0].objective
    return summaries.FrontSummary(front.metric, objective.name, fronts)


@summarize.register
def summarize_ranking(ranking: Ranking) -> summaries.RankingSummary:
    goal = ranking.best.objective
    best = ranking.values[next(iter(ranking.tunings))]
    laws = []
    for name, tuning in ranking.tunings.items():
        values = ranking.values[name]
        lost = np.isnan(values)
        is_paired = values is not best and len(values) == len(best)
        excess: statistics.Interval = [None, None]
        if is_paired:
            excess = statistics.excess_interval(goal, values, best)
        value = plain(goal.of(values[~lost]))
        law = summaries.RankedLaw(name, tuning.feasible, value, int(lost.sum()), excess)
        if np.sum(~lost) > 1:
            law.ci95 = plain(confidence.interval(goal, values[~lost], 0.05))
        laws.append(law)
    objective = summaries.Objective(goal.name, goal.over)
    return summaries.RankingSummary(objective, len(best), ranking.seed, laws, list(ranking.notes))


@summarize.register
def summarize_learning(learning: Learning) -> summaries.LearningSummary:
    training = summarize_tuning(learning.training)
    scenario = learning.scenario
    law: Any = scenario.law
    size = scenario.spacecraft.command_size(scenario.units)
    worse = worse_than_base(learning.by_condition, training.objective, training.checks)
    training.cautions = [*learning.training.cautions, *worse]
    schedule = summaries.ScheduleSummary(
        list(law.gains),
        input_names(law.inputs),
        rule_in_words(law, scenario.units),
        list(law.per_axis or ()),
        scenario.spacecraft.command_unit,
        residual_limit=None if law.residual_limit is None else plain(law.residual_limit * size),
        command_limit=None if law.command_limit is None else plain(law.command_limit * size),
    )
    return summaries.LearningSummary(
        **asdict(training),
        schedule=schedule,
        guarded_runs=learning.guarded_runs,
        worse_than_base=worse,
        baselines_feasible={name: tuning.feasible for name, tuning in learning.baselines.items()},
        comparison=learning.by_condition,
        frozen=learning.frozen_points,
    )


@summarize.register
def summarize_family(family: Family) -> summaries.FamilySummary:
    ranges = family.network.ranges.inputs
    units = [each.unit(family.scenario) for each in ranges]
    space = family.network.space(family.scenario)

    def in_si(place: int, coordinate: float) -> float:
        return plain(units[place][1] * np.max(ranges[place].value(coordinate)))

    def along(place: int) -> summaries.FamilyInput:
        missions = np.outer(_SWEEP, np.eye(len(ranges))[place])
        changes = np.array([gain_changes(family.network.weights, each) for each in missions])
        factors = {}
        for block, part in space.gain_parts():
            points = space.start, *space.clip(space.start + changes)
            central, *sizes = (np.linalg.norm(block.values(x[part])[block.path]) for x in points)
            factors[block.name] = plain(np.array(sizes) / (central or 1.0))
        each = ranges[place]
        values = [in_si(place, coordinate) for coordinate in _SWEEP]
        return summaries.FamilyInput(each.name, units[place][0], each.is_log, values, factors)

    def mission(trial: Trial) -> summaries.MissionSummary:
        gains = trial.evaluation.scenario.gains
        alone = None
        if trial.alone is not None:
            alone = summaries.TunedAlone(plain(trial.value_alone), trial.alone.feasible)
        return summaries.MissionSummary(
            [in_si(place, coordinate) for place, coordinate in enumerate(trial.mission)],
            {name: plain(gains[name].value) for name in family.network.gains},
            plain(trial.value),
            trial.evaluation.runs,
            trial.feasible,
            _checks(trial.checks),
            alone,
        )

    goal = family.centre.objective
    return summaries.FamilySummary(
        family.feasible,
        summaries.Objective(goal.name, goal.over),
        [along(place) for place in range(len(ranges))],
        [mission(trial) for trial in family.trials],
        family.seeds,
        family.notes,
        plain(family.trace),
        cautions=family.cautions,
        timing=placement(family.centre.after),
    )
