"""Comparing a learned law with others, as it was trained and under conditions that it never saw."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxsk.analysis.checks import longer_run
from jaxsk.analysis.goals import Goal
from jaxsk.analysis.statistics import Number, PairedDifference, paired_difference
from jaxsk.control.base import AbstractLaw
from jaxsk.control.laws.lqg import LQG
from jaxsk.core.hooks import Progress
from jaxsk.models.hardware.faults import Fault
from jaxsk.simulation.batches import compile_batches, evaluate
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.result import in_order, plain
from jaxsk.simulation.scenario import Scenario

AS_TRAINED = "as trained"
LEARNED = "learned"
BASE = "best fixed"
_PEAKS = ("peak_thrust_n", "max_burn_m_s", "peak_acceleration_m_s2")


@dataclasses.dataclass(frozen=True)
class GoalValue:
    metric: str
    over: str
    value: Number


@dataclasses.dataclass(frozen=True)
class LawFigures:
    """One law under one condition. The learned law itself has no paired difference."""

    runs: int
    failed: int
    means: dict[str, Number]
    statistics: list[GoalValue]
    learned_minus_this: PairedDifference | None


#: By condition, and then by law.
Comparison: TypeAlias = dict[str, dict[str, LawFigures]]


def usual_baselines(scenario: Scenario) -> dict[str, AbstractLaw]:
    """An LQG law with proposed gains, unless the scenario has one or cannot take it."""
    if not scenario.spacecraft.takes(LQG) or isinstance(scenario.law.unscheduled, LQG):
        return {}
    is_steady = scenario.system.is_relative and scenario.system.knot_times is None
    return {"lqg": scenario.replace(law=LQG(about="start" if is_steady else "orbit")).law}


def conditions(scenario: Scenario) -> dict[str, Scenario]:
    """The scenario, and three that training never saw."""
    injection = scenario.injection
    duration = scenario.run.duration
    errors = {"position": injection.position, "velocity": injection.velocity}
    tripled = injection.replace(**jax.tree.map(lambda x: np.asarray(3 * x), errors))
    fault = Fault(onset=0.6 * duration, duration=0.1 * duration, loss=0.7)
    # With an idle fault in its place, the first three share one compiled program.
    faults = scenario.faults
    scenario = scenario.replace(faults=(*faults, Fault(0.0, 0.0)))
    variants = {
        AS_TRAINED: scenario,
        "three times the injection error": scenario.replace(injection=tripled),
        "an unseen fault": scenario.replace(faults=(*faults, fault)),
        "three times the horizon": longer_run(scenario, 3),
    }
    return {name: variant for name, variant in variants.items() if variant is not None}


def compare(
    scenario: Scenario,
    laws: Mapping[str, AbstractLaw],
    goals: Sequence[Goal],
    runs: int,
    seed: int,
    progress: Progress,
) -> Comparison:
    """Each law's figures under each condition, and the learned law's paired difference from it."""
    table: Comparison = {}
    variants = conditions(scenario)
    goals = [goal for goal in goals if isinstance(goal.metric, str) and goal.is_simulated]
    metrics = list(dict.fromkeys(goal.name for goal in goals))
    jobs = {
        (condition, name): (variant.replace(law=law), runs if variant.is_random else 1)
        for name, law in laws.items()
        for condition, variant in variants.items()
    }
    progress("compiling", 0, None)
    compile_batches(jobs.values(), metrics)
    for done, condition in enumerate(variants):
        progress("comparing", done, len(variants), condition)
        batches = {name: evaluate(*jobs[condition, name], seed, metrics=metrics) for name in laws}
        learned = batches[LEARNED]
        table[condition] = {name: _figures(batches[name], goals, learned) for name in laws}
    return table


def _figures(batch: Evaluation, goals: Sequence[Goal], learned: Evaluation) -> LawFigures:
    values = {name: column[batch.results.ok] for name, column in batch.metrics.items()}
    return LawFigures(
        batch.runs,
        batch.failed,
        means={name: plain(Goal(name).of(column)) for name, column in in_order(values).items()},
        statistics=[GoalValue(x.name, x.over, plain(x.of(values[x.name]))) for x in goals],
        learned_minus_this=None if batch is learned else paired_difference(learned, batch),
    )


def peak_metric(available: Collection[str]) -> str:
    """The peak of the thrust: as a force if the mass is known, or as the largest burn."""
    return next((name for name in _PEAKS if name in available), _PEAKS[-1])


def shown_goals(goals: Sequence[Goal], available: Collection[str]) -> list[Goal]:
    """These goals, with fuel, error and the peak of the thrust added if they are missing."""
    usual = [Goal("delta_v_m_s"), Goal("mean_error_km")]
    usual.append(Goal(peak_metric(available), "p95"))
    named = {goal.name for goal in goals}
    return list(dict.fromkeys([*goals, *(goal for goal in usual if goal.name not in named)]))
