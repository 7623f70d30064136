"""Learning a self-tuning law: tune the fixed gains, train a schedule on them, and compare."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsk.analysis import comparison, wiring
from jaxsk.analysis.checks import AS_TUNED
from jaxsk.analysis.goals import Goal, Limit, Limits, limits_or_default
from jaxsk.analysis.linear.frozen import STABLE, FrozenLoops
from jaxsk.analysis.linear.visits import Surveyor
from jaxsk.analysis.proposal import with_dormant_gains
from jaxsk.control.base import AbstractLaw
from jaxsk.control.schedules import SCHEDULES
from jaxsk.core.errors import unknown
from jaxsk.core.hooks import Progress, Store, silent
from jaxsk.core.identity import tie_store
from jaxsk.core.words import label
from jaxsk.optimize import validation
from jaxsk.optimize.batch import BLOCK, Draws, derived_seed
from jaxsk.optimize.default_margins import (
    are_all_lifted,
    lifts_as_begun,
    split_off_lifts,
    with_margins_of,
)
from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.parameters.gains import gain_blocks
from jaxsk.optimize.parameters.schedule import ScheduleParameters, schedule_space
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.result import Learning, Tuning, with_tuned_parts
from jaxsk.optimize.sensitivity import Sensitivities
from jaxsk.optimize.settings import LearnSettings, TuneSettings, read_settings, takes_settings
from jaxsk.optimize.solvers.base import Task
from jaxsk.optimize.solvers.training import Trainable, Trainer
from jaxsk.optimize.stress import DIVERGENCE
from jaxsk.optimize.tuner import Tuner, with_first_law
from jaxsk.simulation.batches import evaluate
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.result import Metric
from jaxsk.simulation.scenario import Scenario

#: A schedule can put off its costs until after the run, so it is checked for longer than a tune.
_VALIDATION_HORIZON = 5.0
#: The fixed gains' peak is uncertain by so many standard errors. The rivals get the benefit.
_PEAK_DOUBT = 2.0


@takes_settings(LearnSettings, TuneSettings)
def learn(
    scenario: Scenario | Sequence[Scenario],
    minimize: Metric = "delta_v_m_s",
    limits: Limits | None = None,
    *,
    schedule: str | Callable[..., Any] = "mlp",
    baselines: Mapping[str, AbstractLaw] | None = None,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    device: str = "auto",
    **settings: Any,
) -> Learning:
    """Train a self-tuning law: a network that scales the law's gains at every sample.

    The fixed gains are tuned first, and the network starts there. It is trained by gradients
    through the simulator on new draws at every step, and validated as a tune is, but by default
    over five times the run. The settings are the keys of `[learn]` and `[tune]`.

    Args:
        scenario: as for `tune`. If its law is already `Scheduled`, training goes on from it.
        minimize, over, seed, progress, store, device: as for `tune`.
        limits: as for `tune`. Relative ones refer to the scenario's own gains.
        schedule: `rule`, `mlp` or `recurrent`; any Equinox module that takes the vector of inputs;
            or what makes one when it is called as `cls(inputs, outputs, key)`.
        baselines: other laws to tune and compare with, by name. By default an LQG law.
        **settings

    Returns:
        A `Learning`. Its `scenario` has the learned law, and it prints the comparison.

    Example:
        >>> scenario, limits = jaxsk.load("hill-hold"), {"mean_error": "5 cm"}
        >>> learning = jaxsk.learn(scenario, limits=limits, steps=4, compare=False)
        >>> learning.scenario.law.gains
        ('controller_bandwidth', 'observer_bandwidth')
    """
    optimizer = settings.pop("optimizer") if hasattr(settings.get("optimizer"), "update") else None
    scenarios = with_first_law(scenario)
    lifts = lifts_as_begun(store)
    if not lifts:
        settings.setdefault("validation_horizon", _VALIDATION_HORIZON)
    tuning = read_settings(TuneSettings, settings, scenarios[0])
    options = read_settings(LearnSettings, settings, scenarios[0])
    limits = limits_or_default(minimize, limits)
    job = {"minimize": minimize, "over": over, "limits": limits, "seed": seed, "learn": options}
    tie_store(store, scenario=scenario, schedule=schedule, baselines=baselines, **job)
    options = options.replace(same_peak=False) if lifts else options
    limits, lifts = split_off_lifts((*lifts, *limits))
    if isinstance(schedule, str) and schedule not in SCHEDULES:
        raise unknown("schedule", schedule, SCHEDULES, "learn.schedule")
    law = given = scenarios[0].law
    is_new = given is given.unscheduled

    def with_law(law: AbstractLaw, free: Sequence[str] | None = None) -> Scenario:
        """The first scenario, with the gains that a tune of this law would vary."""
        scenario = scenarios[0].replace(law=law)
        return scenario if are_all_lifted(lifts) else with_dormant_gains(scenario, free)

    if is_new:
        start = with_law(given, tuning.free)
        build = SCHEDULES[schedule] if isinstance(schedule, str) else schedule
        law = wiring.add_schedule(start, build, options, derived_seed(seed, "weights"))

    task = Task(seed, progress, store)

    def tune_law(name: str, law: AbstractLaw, limits: Sequence[Limit], **changes: Any) -> Tuning:
        cases = [each.replace(law=law) for each in scenarios]
        tuner = Tuner(cases, minimize, limits, over, seed, **vars(tuning) | changes)
        return tuner.tune(task.part(name)).tuning

    fixed = tune_law("fixed", given.unscheduled, (*limits, *lifts))
    limits = with_margins_of(fixed, limits)
    # A navigator and a reference are tuned along with the fixed gains, and then stay as they are.
    law = law.with_unscheduled(fixed.scenario.law) if is_new else law
    scenarios = [with_tuned_parts(each, fixed).replace(law=law) for each in scenarios]
    progress("compiling", 0, None)
    peaks = _peaks_to_keep(fixed, options, seed)
    problem, vector = _pose(scenarios, limits, fixed, peaks, tuning, options, is_new, task)
    trainable = Trainable(vector.trained, vector.baseline, vector, optimizer)
    learning = _train(Trainer(problem, trainable, options, task.part("learn")), vector, fixed)
    if not options.compare:
        return learning

    after = learning.training.after
    part = "usual-baseline" if baselines is None else "baseline"  # its place in the store
    if baselines is None:
        baselines = comparison.usual_baselines(fixed.scenario)
    numbers = _with_peak_of(peaks, [_as_absolute(limit, fixed) for limit in limits], _PEAK_DOUBT)
    for index, (name, other) in enumerate(baselines.items()):
        blocks = gain_blocks(with_law(other), share_axes=tuning.share_axes)
        free = [block.name for block in blocks if block.part == "law"]
        only_law: Any = {"free": free, "bounds": {}, "reference_within": None}
        rival = tune_law(f"{part}-{index}", other, (*numbers, *lifts), **only_law)
        learning.baselines[f"tuned {name}"] = rival
    laws = {comparison.LEARNED: after.scenario.law, "as given": given}
    laws |= {name: rival.scenario.law for name, rival in learning.baselines.items()}
    goals = comparison.shown_goals([fixed.objective, *(x.goal for x in limits)], after.metrics)
    table = comparison.compare(scenarios[0], laws, goals, options.test_draws, after.seed, progress)
    return dataclasses.replace(learning, by_condition=table)


def _as_absolute(limit: Limit, tuning: Tuning) -> Limit:
    """Another law must meet the same number, not the same share of its own start."""
    if not limit.relative:
        return limit
    checks = (c for c in tuning.checks if (c.metric, c.condition) == (limit.goal.name, AS_TUNED))
    return dataclasses.replace(limit, value=max(check.limit for check in checks), relative=False)


def _peaks_to_keep(fixed: Tuning, options: LearnSettings, seed: int) -> list[Evaluation]:
    """The fixed gains on the test draws in each scenario, unless the peak thrust is left free."""
    scenarios = [each.scenario for each in fixed.afters if options.same_peak]
    seed = derived_seed(seed, "test")
    return [evaluate(each, options.test_draws if each.is_random else 1, seed) for each in scenarios]


def _with_peak_of(
    batches: list[Evaluation], limits: list[Limit], standard_errors: float
) -> list[Limit]:
    """Hold the peak thrust to that of these batches, plus so many of its standard errors.

    The statistic is that of any limit on the peak but its mean, and the tighter limit stands.
    """
    if not batches:
        return limits
    name = comparison.peak_metric(batches[0].metrics)
    overs = [x.over for x in limits if x.goal.metric == name and x.over != "mean"]
    goal = Goal(name, overs[0] if overs else Limit(name, 1.0).over)
    peaks = [runs.metrics[name][runs.results.ok] for runs in batches]
    value = max(goal.of(x) + standard_errors * goal.standard_error(x) for x in peaks)
    if not 0 < value < min((x.value for x in limits if x.goal == goal), default=math.inf):
        return limits
    return [*(x for x in limits if x.goal != goal), Limit(name, value, goal.over)]


def _pose(
    scenarios: list[Scenario],
    limits: Sequence[Limit],
    fixed: Tuning,
    peaks: list[Evaluation],
    tuning: TuneSettings,
    options: LearnSettings,
    is_new: bool,
    task: Task,
) -> tuple[Problem, ScheduleParameters]:
    """The limits on runs go into the problem, and those on margins to the fence."""
    first = scenarios[0]
    numbers = [_as_absolute(limit, fixed) for limit in limits]
    margins = [limit for limit in numbers if not limit.goal.is_simulated]
    if options.stable and not margins:
        margins = [STABLE]
    law: Any = first.law
    law = wiring.with_safeguards(law, first.run.duration, bool(margins), options.guard)
    if cap := wiring.command_cap(first, _with_peak_of(peaks, numbers, -_PEAK_DOUBT)):
        law = law.replace(command_limit=cap.size, limit_on=cap.limit_on)
    surveyor = Surveyor(first)
    if is_new:
        visits = surveyor(first.replace(law=law), derived_seed(task.seed, "calibration"), BLOCK)
        law = wiring.with_scales(first, law, visits, options.residual)
    scenarios = [each.replace(law=law) for each in scenarios]
    truncate = 0
    if options.truncate is not None:
        truncate = max(round(options.truncate / first.run.duration * first.timeline.steps), 1)
    problem = Problem(
        scenarios,
        schedule_space(scenarios[0], tuning, cap.size if cap and cap.is_highest else None),
        fixed.objective,
        tuple(limit for limit in limits if limit.goal.is_simulated),
        tuning,
        "reverse",
        truncate,
        other_metrics=(DIVERGENCE,),
        test_draws=options.test_draws,
        left_alone=fixed.left_alone,
    )
    parameters = ScheduleParameters(problem, margins, options.margins_over, surveyor, task.progress)
    validation.copy_relative_limits(problem, fixed.checks)
    problem.compile()
    return problem, parameters


def _train(trainer: Trainer, vector: ScheduleParameters, fixed: Tuning) -> Learning:
    def look(problem: Problem, x: Point, draws: Draws, share: float) -> validation.Verdict:
        verdict = validation.validate(problem, x, draws, share)
        usual = {check.metric: check.usual for check in fixed.checks}
        for check in vector.margin_checks(x, draws):
            verdict.checks.append(dataclasses.replace(check, usual=usual.get(check.metric)))
        return verdict

    for name in fixed.sensitivities.withheld:
        trainer.note(
            f"Training followed the gradient of {label(name)}, which at the best fixed gains is "
            "zero or does not predict a change of 1 %."
        )
    best, verdict = trainer.validate(trainer.run(), look)
    first = verdict.evaluations[0]
    trainer.seeds |= {"test": first.seed, "weights": derived_seed(trainer.seeds["seed"], "weights")}
    befores = [evaluate(each.scenario, first.runs, first.seed) for each in fixed.afters]
    training = trainer.result(verdict, befores, trainer.state.trace, Sensitivities())
    if np.array_equal(trainer.state.best, vector.baseline):
        trainer.note("Within the limits, training found no better law than it began with.")
        uncapped = first.scenario.law.replace(command_limit=None)  # its cap was out of reach
        for case, after in enumerate(training.afters):
            scenario = after.scenario.replace(law=uncapped)
            training.afters[case] = dataclasses.replace(after, scenario=scenario)
    trainer.progress("freezing the loop", 0, None)
    visits = vector.visits(best.x, Draws(first.seed, range(first.runs)))[0]
    loops = FrozenLoops(training.scenario, trainer.progress)
    frozen = loops.summarize(*visits.pool, vector.weakest_rows)
    guarded_runs = None if loops.law.guard is None else int(visits.is_guarded.sum())
    return Learning(training, {comparison.BASE: fixed}, {}, frozen, guarded_runs)
