"""Learning a self-tuning law through the simulator."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsk.control.base import AbstractLaw, Observation
from jaxsk.control.scheduled import SIGNALS, Scheduled, base_law, input_names
from jaxsk.control.schedules import SCHEDULES, AbstractSchedule, Rule
from jaxsk.core import paths
from jaxsk.core.distributions import is_distribution, nominal
from jaxsk.core.errors import InputError, unknown
from jaxsk.core.fields import gains_of
from jaxsk.core.hooks import Progress, Store, Within, silent
from jaxsk.core.text import Printable, Table, number
from jaxsk.optimize import comparison
from jaxsk.optimize.goals import Goal, Limit, Metric, as_limits
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.settings import LearnSettings, TuneSettings, derived_seeds, split_settings
from jaxsk.optimize.space import LinearBlock, Space, gain_blocks
from jaxsk.optimize.training import Trainer
from jaxsk.optimize.tune import Tuning, tune, tuning_tables, with_first_law
from jaxsk.optimize.validation import Validator
from jaxsk.simulation.evaluate import evaluate
from jaxsk.simulation.result import History
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import simulate

_UNSCALED = 1e-30


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Learning(Printable):
    """The outcome of `learn`.

    Attributes:
        training: as a `Tuning`, whose `before` is the best fixed gains and `after` the learned law.
        baselines: the tunes of the fixed gains and of the other laws, by name.
        comparison: by condition and law, the means and the learned law's paired difference.
        frozen: the margins at gains that the law visited.
        history: one unseen run of the learned law. Its `memory` has the inputs and factors.
    """

    training: Tuning
    baselines: dict[str, Tuning]
    comparison: dict[str, Any]
    frozen: list[dict[str, Any]]
    history: History

    @property
    def scenario(self) -> Scenario:
        return self.training.scenario

    @property
    def feasible(self) -> bool:
        return self.training.feasible

    def summary(self) -> dict[str, Any]:
        law: Any = self.scenario.law
        return self.training.summary() | {
            "schedule": {
                "gains": list(law.gains),
                "inputs": input_names(law.inputs),
                "rule": rule_text(self.scenario),
            },
            "baselines_feasible": {
                name: tuning.feasible for name, tuning in self.baselines.items()
            },
            "comparison": self.comparison,
            "frozen": self.frozen,
        }

    def tables(self) -> list[Table]:
        return learning_tables(self.summary())


def learning_tables(summary: Mapping[str, Any]) -> list[Table]:
    *tables, verdict = tuning_tables(summary)
    if summary["schedule"]["rule"]:
        tables.append(Table("The learned rule", ["gain", "factor"], summary["schedule"]["rule"]))
    if summary["comparison"]:
        tables.append(
            comparison.comparison_table(summary["comparison"], summary["objective"]["metric"])
        )
    missed = [
        Table(f"The baseline '{name}' missed the limits.")
        for name, ok in summary["baselines_feasible"].items()
        if not ok
    ]
    return [*tables, *missed, Table(comparison.frozen_note(summary["frozen"])), verdict]


def rule_text(scenario: Scenario) -> list[list[str]]:
    """A `Rule` in words, with its thresholds in SI."""
    law, units = scenario.law, scenario.units
    if not isinstance(law, Scheduled) or not isinstance(law.schedule, Rule):
        return []
    sizes = {"m": units.length, "m/s^2": units.acceleration}
    scales, rows = dict(zip(law.inputs, law.scales, strict=True)), []
    for gain, slopes in zip(law.gains, law.schedule.slopes, strict=True):
        for name, slope, threshold in zip(
            input_names(law.inputs), slopes, law.schedule.thresholds, strict=True
        ):
            excess = f"max({name} - {threshold:.3g}, 0)"
            if unit := SIGNALS.get(name):
                excess = f"log10 max({name} / {number(10**threshold * scales[name] * sizes[unit])} {unit}, 1)"
            if abs(slope) > 1e-3:
                rows.append([gain, f"{'×' if slope > 0 else '÷'} (1 + {abs(slope):.3g} {excess})"])
    return rows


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
    if isinstance(schedule, str) and schedule not in SCHEDULES:
        raise unknown("schedule", schedule, SCHEDULES, "schedule")
    if tuning.reference_within is not None:
        raise InputError(
            "learning keeps the reference fixed; tune it first and pass its gains",
            "reference_within",
        )
    scenarios, goals = with_first_law(scenario), (minimize, as_limits(limits))
    given, seeds = (
        scenarios[0].law,
        derived_seeds(seed, "training", "calibration", "test", "weights"),
    )
    build = SCHEDULES[schedule] if isinstance(schedule, str) else schedule
    wired = (
        given
        if isinstance(given, Scheduled)
        else _wire(scenarios[0], build, options, seeds["weights"])
    )
    shared = {"over": over, "seed": seed, "progress": progress}
    own = {name: value for name, value in settings.items() if name in vars(tuning)}
    plain = [s.replace(law=base_law(given)) for s in scenarios]
    tuned = {"best fixed": tune(plain, *goals, store=Within(store, "fixed"), **shared, **own)}  # type: ignore[arg-type]

    if wired is not given:
        wired = _scaled(
            scenarios[0], wired.replace(law=tuned["best fixed"].scenario.law), seeds["calibration"]
        )
    scheduled = [s.replace(law=wired) for s in scenarios]
    problem = _pose(scheduled, Goal(minimize, over), goals[1], tuning, options)
    validator = Validator(problem, tuning.validation_horizon)
    validator.adopt_relative_limits(tuned["best fixed"].checks)
    progress("compiling", 0, None)
    problem.compile([batch for _, _, batch in validator.batches])
    x, trace = Trainer(
        problem, validator, tuning, options, seeds, progress, Within(store, "learn")
    ).run()

    verdict = validator(x, seeds["test"], options.test_draws)
    fixed = tuned["best fixed"].scenario.law
    befores = [
        evaluate(s.replace(law=fixed), e.runs, e.seed)
        for s, e in zip(scenarios, verdict.evaluations, strict=True)
    ]
    counts = problem.evaluations, problem.gradients
    empty: dict[str, Any] = {"gains": {}, "uncertainties": {}}
    training = Tuning(
        problem.objective,
        verdict.objective,
        befores,
        verdict.evaluations,
        verdict.checks,
        trace,
        empty,
        {"seed": seed} | seeds,
        [],
        *counts,
    )
    history, table = _history(training.scenario, seeds["test"]), {}
    if options.compare:
        if baselines is None:
            wanted = given.timing != "impulsive" and not isinstance(fixed, comparison.LQG)
            baselines = {"lqg": comparison.default_lqg(scenarios[0], history)} if wanted else {}
        general = {name: value for name, value in own.items() if name not in ("free", "bounds")}
        absolute = _absolute(goals[1], tuned["best fixed"])
        for index, (name, law) in enumerate(baselines.items()):
            others = [s.replace(law=law) for s in scenarios]
            tuned[f"tuned {name}"] = tune(
                others,
                minimize,
                absolute,
                store=Within(store, f"baseline-{index}"),
                **shared,
                **general,
            )  # type: ignore[arg-type]
        laws = {comparison.LEARNED: training.scenario.law, "as given": given} | {
            n: t.scenario.law for n, t in tuned.items()
        }
        metrics = [
            m
            for m in dict.fromkeys([*problem.metrics, "delta_v_m_s", "mean_error_km"])
            if isinstance(m, str)
        ]
        table = comparison.compare(
            scenarios[0], laws, metrics, options.test_draws, seeds["test"], progress
        )
    return Learning(
        training, tuned, table, comparison.frozen_loops(training.scenario, history), history
    )


def _absolute(limits: Sequence[Limit], tuning: Tuning) -> list[Limit]:
    """Another law must meet the same numbers, not the same share of its own start."""

    def bound(limit: Limit) -> float:
        return max(
            c.limit
            for c in tuning.checks
            if (c.metric, c.condition) == (limit.goal.name, tuning.checks[0].condition)
        )

    return [
        Limit(limit.metric, bound(limit), limit.over) if limit.relative else limit
        for limit in limits
    ]


def _wire(
    scenario: Scenario, build: Callable[..., AbstractSchedule], options: LearnSettings, seed: int
) -> Scheduled:
    """By default every tuned gain that needs no redesign, from every signal that the law has."""
    law, model = nominal(scenario.law), scenario.model
    declared = {
        n: g
        for n, g in gains_of(law).items()
        if not g.design and not is_distribution(getattr(scenario.law, n))
    }
    usual = [
        n
        for n, gain in declared.items()
        if (gain.tuned or n.endswith("_scale")) and np.any(getattr(law, n))
    ]

    def signals() -> Any:
        target = model.reference(0.0)
        seen = Observation(model, 0.0, 0, target, target.position, target.velocity)
        return law.signals(law.start(seen), seen)

    available = [
        *eqx.filter_eval_shape(signals),
        "saturation",
        *(["phase"] if model.reference.period else []),
    ]
    inputs = tuple(options.inputs or (name for name in SIGNALS if name in available))
    gains = tuple(options.gains or usual)
    schedule = build(len(input_names(inputs)), len(gains), jax.random.key(seed))
    wired = Scheduled(
        scenario.law, schedule, gains, inputs, np.full(len(inputs), _UNSCALED), options.factor_range
    )
    eqx.filter_eval_shape(
        simulate, scenario.replace(law=wired)
    )  # so that bad wiring fails before tuning
    return wired


def _history(scenario: Scenario, seed: int) -> History:
    history = simulate(
        scenario, seed, history=True, every=scenario.timeline.steps // 20_000 + 1
    ).history
    assert history is not None
    return history.flown()


def _scaled(scenario: Scenario, law: Scheduled, seed: int) -> Scheduled:
    """Each signal's scale is its median in a run of the base law, so that inputs start near zero."""
    decades = np.median(_history(scenario.replace(law=law), seed).memory.inputs, axis=0)
    levels = dict(zip(input_names(law.inputs), _UNSCALED * 10**decades, strict=True))
    floor = 1e-12 * float(
        nominal(scenario.system).escape_distance
    )  # for a signal that is all but zero
    return law.replace(
        scales=[max(levels[name], floor) if SIGNALS[name] else 1.0 for name in law.inputs]
    )


def _pose(
    scenarios: list[Scenario],
    objective: Goal,
    limits: tuple[Limit, ...],
    tuning: TuneSettings,
    options: LearnSettings,
) -> Problem:
    first = scenarios[0]
    weights = {
        p: np.asarray(v)
        for p, v in paths.leaves(first).items()
        if p.startswith("law.schedule.") and eqx.is_inexact_array(v)
    }
    space = Space(
        (
            *gain_blocks(first, tuning.free, tuning.bounds, tuning.share_axes),
            LinearBlock.of(weights),
        )
    )
    steps = (
        0
        if options.truncate is None
        else max(round(options.truncate / first.run.duration * first.timeline.steps), 1)
    )
    return Problem(
        scenarios, space, objective, limits, tuning.draws, "reverse", tuning.history, steps
    )
