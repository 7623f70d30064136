"""Learning a self-tuning law through the simulator."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxsk.analysis.checks import AS_TUNED
from jaxsk.analysis.evaluate import evaluate
from jaxsk.analysis.goals import Goal, Limit, Metric, as_limits
from jaxsk.control.base import AbstractLaw
from jaxsk.control.scheduled import Scheduled, base_law
from jaxsk.control.schedules import SCHEDULES, AbstractSchedule
from jaxsk.core import paths
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.hooks import Progress, Store, Within, silent
from jaxsk.core.identity import tie
from jaxsk.learning import comparison, wiring
from jaxsk.learning.learned import Learning
from jaxsk.learning.training import Trainer
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.words import label
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.problem import Problem
from jaxsk.tuner.settings import LearnSettings, TuneSettings, derived_seeds, split_settings
from jaxsk.tuner.space import LinearBlock, Space, gain_blocks
from jaxsk.tuner.tune import tune
from jaxsk.tuner.tuner import with_first_law
from jaxsk.tuner.validation import Validator


def learn(
    scenario: Scenario | Sequence[Scenario],
    minimize: Metric = "delta_v_m_s",
    limits: Mapping[Any, float] | Sequence[Limit] | None = None,
    *,
    schedule: str | Callable[..., AbstractSchedule] = "mlp",
    baselines: Mapping[str, AbstractLaw] | None = None,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    **settings: Any,
) -> Learning:
    """Tune the law's gains, then train a schedule for them that starts exactly there.

    Args:
        scenario: as for `tune`. If its law is already `Scheduled`, training goes on from it.
        minimize: as for `tune`.
        limits: as for `tune`. Relative ones refer to the scenario's own gains.
        schedule: `rule`, `mlp`, `recurrent`, or a class built as `cls(inputs, outputs, key)`.
        baselines: other laws to tune and compare with, by name. By default an LQG law.
        over: as for `tune`.
        seed: from which the weights and all draws derive.
        progress: is told of each step.
        store: keeps the state of training, so that the same call resumes after an interruption.
        **settings: the other keys of `[learn]` and of `[tune]`, in model units.
    """
    tuning, options = split_settings(settings, TuneSettings, LearnSettings)
    job = {"minimize": minimize, "over": over, "limits": as_limits(limits), "seed": seed}
    tie(store, scenario=scenario, schedule=schedule, baselines=baselines, learn=options, **job)
    if isinstance(schedule, str) and schedule not in SCHEDULES:
        raise unknown("schedule", schedule, SCHEDULES, "learn.schedule")
    if tuning.reference_within is not None:
        remedy = "learning keeps the reference fixed; tune it first and pass its gains"
        raise InputError(remedy, "tune.reference_within")
    scenarios, limits = with_first_law(scenario), as_limits(limits)
    first, given = scenarios[0], scenarios[0].law
    seeds = {"seed": seed} | derived_seeds(seed, "training", "calibration", "test", "weights")
    build = SCHEDULES[schedule] if isinstance(schedule, str) else schedule
    law = (
        given
        if isinstance(given, Scheduled)
        else wiring.wire(first, build, options, seeds["weights"])
    )

    def tuned(name: str, law: AbstractLaw, limits: Sequence[Limit], **changes: Any) -> Tuning:
        run = functools.partial(tune, over=over, seed=seed, progress=progress)
        flown = [each.replace(law=law) for each in scenarios]
        return run(flown, minimize, limits, store=Within(store, name), **vars(tuning) | changes)

    fixed = tuned("fixed", base_law(given), limits)
    # A navigator and a reference are tuned along with the fixed gains, and then stay as they are.
    others_gains = {n: gain.value for n, gain in fixed.scenario.gains.items() if "." in n}
    scenarios = [each.with_gains(**others_gains) for each in scenarios]
    first = scenarios[0]
    if law is not given:
        law = wiring.scaled(first, law.replace(law=fixed.scenario.law), seeds["calibration"])
    problem = _pose(
        [s.replace(law=law) for s in scenarios], Goal(minimize, over), limits, tuning, options
    )
    training = _train(problem, fixed, options, seeds, progress, Within(store, "learn"))
    history = wiring.one_history(training.scenario, seeds["test"])
    frozen, rivals = comparison.frozen_loops(training.scenario, history), {"best fixed": fixed}
    if not options.compare:
        return Learning(training, rivals, {}, frozen)

    others = comparison.usual_baselines(first, history) if baselines is None else baselines
    absolute = [_absolute(limit, fixed) for limit in limits]
    for index, (name, other) in enumerate(others.items()):
        free = _own_gains(first.replace(law=other), tuning) if others_gains else None
        rivals[f"tuned {name}"] = tuned(f"baseline-{index}", other, absolute, free=free, bounds={})
    laws = {comparison.LEARNED: training.scenario.law, "as given": given}
    laws |= {name: found.scenario.law for name, found in rivals.items()}
    draws = options.test_draws, seeds["test"]
    table = comparison.compare(first, laws, problem.metrics, *draws, progress)
    return Learning(training, rivals, table, frozen)


def _own_gains(scenario: Scenario, tuning: TuneSettings) -> list[str]:
    blocks: list[Any] = gain_blocks(scenario, share_axes=tuning.share_axes)
    return [block.name for block in blocks if block.path.startswith("law.")]


def _pose(
    scenarios: list[Scenario],
    objective: Goal,
    limits: tuple[Limit, ...],
    tuning: TuneSettings,
    options: LearnSettings,
) -> Problem:
    """The base gains are trained along with the schedule's weights."""
    first, truncate = scenarios[0], 0
    weights = {
        path: np.asarray(leaf)
        for path, leaf in paths.leaves(first).items()
        if path.startswith("law.schedule.") and eqx.is_inexact_array(leaf)
    }
    blocks: list[Any] = gain_blocks(first, tuning.free, tuning.bounds, tuning.share_axes)
    gains = [block for block in blocks if block.path.startswith("law.")]
    if options.truncate is not None:
        truncate = max(round(options.truncate / first.run.duration * first.timeline.steps), 1)
    space = Space((*gains, LinearBlock.of(weights)))
    return Problem(scenarios, space, objective, limits, tuning, "reverse", truncate)


def _train(
    problem: Problem,
    fixed: Tuning,
    options: LearnSettings,
    seeds: dict[str, int],
    progress: Progress,
    store: Store,
) -> Tuning:
    validator = Validator(problem, problem.settings.validation_horizon)
    validator.adopt_relative_limits(fixed.checks)
    progress("compiling", 0, None)
    validator.compile()
    x, trace, skipped = Trainer(problem, validator, options, seeds).run(progress, store)
    progress("validating", 0, None)
    verdict = validator(x, seeds["test"], max(options.test_draws, validator.draws(1, True)))
    afters = verdict.evaluations
    befores = [evaluate(each.scenario, afters[0].runs, seeds["test"]) for each in fixed.afters]
    found = problem.objective, verdict.objective, befores, afters, verdict.checks, trace
    notes = [
        f"Training followed the gradient of {label(name)}, which at the best fixed gains is zero "
        "or does not predict a change of 1 %."
        for name in fixed.sensitivity["withheld"]
    ]
    if skipped:
        cause = "runs failed or the gradient was not finite"
        notes.append(f"{skipped} of {len(trace)} training steps were skipped, because {cause}.")
    cautions, interval = validator.cautions, verdict.interval
    return Tuning(
        *found, seeds, problem.gradients, notes=notes, cautions=cautions, interval=interval
    )


def _absolute(limit: Limit, tuning: Tuning) -> Limit:
    """Another law must meet the same number, not the same share of its own start."""
    if not limit.relative:
        return limit
    own = (c for c in tuning.checks if (c.metric, c.condition) == (limit.goal.name, AS_TUNED))
    return Limit(limit.metric, max(check.limit for check in own), limit.over)
