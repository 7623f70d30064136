"""Learning the gains of a whole family of missions, and judging them on missions never seen.

Each mission is one case of a problem whose objectives are summed. All share its compiled batches.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsk.analysis.goals import Goal, Limit, Limits, absolute_value, limits_or_default
from jaxsk.core.errors import InputError, located
from jaxsk.core.hooks import Progress, Store, silent
from jaxsk.core.identity import tie_store
from jaxsk.core.physical import Physical, has_units
from jaxsk.optimize.batch import Draws, derived_seed
from jaxsk.optimize.default_margins import lifts_as_begun, split_off_lifts, with_margins_of
from jaxsk.optimize.parameters.blocks import LinearBlock, Point
from jaxsk.optimize.parameters.gains import gain_blocks
from jaxsk.optimize.parameters.missions import Mission, Ranges
from jaxsk.optimize.parameters.network import GainNetwork, MissionMap, Weights, first_weights
from jaxsk.optimize.parameters.space import Space
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.result import Family, Trial, Tuning
from jaxsk.optimize.settings import FamilySettings, TuneSettings, read_settings, takes_settings
from jaxsk.optimize.solvers.base import LOOKS, Candidate, Task
from jaxsk.optimize.solvers.training import Trainable, Trainer
from jaxsk.optimize.stress import DIVERGENCE
from jaxsk.optimize.tuner import Tuner
from jaxsk.optimize.validation import Verdict, omitted_checks, validate
from jaxsk.simulation.batches import evaluate
from jaxsk.simulation.result import Metric
from jaxsk.simulation.scenario import Scenario

#: The missions that training holds to their limits.
_MISSIONS = 64


@takes_settings(FamilySettings, TuneSettings)
def learn_family(
    scenario: Scenario,
    minimize: Metric = "delta_v_m_s",
    limits: Limits | None = None,
    *,
    limit_ranges: Mapping[str, Sequence[Physical]] | None = None,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    device: str = "auto",
    **settings: Any,
) -> Family:
    """Train a network that gives each mission of a family its fixed gains at once.

    The central mission is tuned first. The network starts there, and is trained on many missions
    as a schedule is on one. The settings are the keys of `[family]` and `[tune]`.

    Args:
        scenario: its uniform and log-uniform ranges span the family. A mission has one value from
            each.
        minimize, over, seed, progress, store, device: as for `tune`.
        limits: as for `tune`, but none may be relative.
        limit_ranges: `[low, high]` by metric, for limits that differ between missions; with units,
            or in the unit that ends the metric's name.
        **settings

    Returns:
        A `Family`, whose `tuned(mission, limits)` gives a mission its gains.

    Example:
        >>> scenario, limits = jaxsk.load("hill-hold"), {"mean_error": "5 cm"}
        >>> quick = {"steps": 5, "test_missions": 2, "compare": False}
        >>> ranges = {"mean_error": ["4 cm", "8 cm"]}
        >>> family = jaxsk.learn_family(scenario, limits=limits, limit_ranges=ranges, **quick)
        >>> type(family.tuned(scenario, {"mean_error": "6 cm"}).law).__name__
        'LinearADRC'
        >>> family.to_pandas().shape
        (2, 4)
    """
    if not isinstance(scenario, Scenario):
        raise InputError("a family is one scenario with ranges; remove these", "tune.scenarios")
    if scenario.law is not scenario.law.unscheduled:
        raise InputError("a family has fixed gains, not a learned law; give a law with no schedule")
    tuning = read_settings(TuneSettings, settings, scenario)
    options = read_settings(FamilySettings, settings, scenario)
    goal = Goal(minimize, over)
    limits = limits_or_default(minimize, limits)
    if any(limit.relative for limit in limits):
        fault = "a relative limit would differ from mission to mission; give one with a unit"
        raise InputError(fault, "tune.limits")
    spans: dict[str, Any] = {
        name: [absolute_value(name, end) for end in ends] if has_units(ends) else ends
        for name, ends in (limit_ranges or {}).items()
    }
    with located("family"):
        ranges = Ranges.of(scenario, limits, options.parameters, spans)
    job = {"objective": goal, "limits": limits, "ranges": spans, "seed": seed}
    limits, lifts = split_off_lifts((*lifts_as_begun(store), *limits))
    tie_store(store, scenario=scenario, tune=tuning, family=options, **job)

    task = Task(seed, progress, store)

    def tune_alone(mission: Mission, name: str, limits: Sequence[Limit]) -> Tuning:
        own = ranges.limits_of(limits, mission)
        tuner = Tuner(ranges.scenario(scenario, mission), minimize, own, over, seed, **vars(tuning))
        return tuner.tune(task.part(name.replace(" ", "-"), name)).tuning

    centre = tune_alone(np.zeros(len(ranges.inputs)), "central mission", (*limits, *lifts))
    limits = with_margins_of(centre, limits)  # for every mission
    gains = Space(gain_blocks(centre.scenario, tuning.free, tuning.bounds, tuning.share_axes))
    space = Space([*gains.blocks, ranges.block()])
    extras: Any = {
        "other_metrics": (DIVERGENCE,),
        "test_draws": options.test_draws,
        "is_summed": True,
        "left_alone": centre.left_alone,
    }
    central = Problem([centre.scenario], space, goal, limits, tuning, "differences", **extras)
    progress("compiling", 0, None)
    central.compile()
    weights = first_weights(len(ranges.inputs), len(gains.start), derived_seed(seed, "weights"))
    trainer, weights, trials = _train(central, ranges, weights, options, task.part("network"))
    for place, trial in enumerate(trials if options.compare else []):
        rival = tune_alone(trial.mission, f"mission {place + 1}", (*limits, *lifts))
        runs = trial.evaluation
        metrics: Any = {"metrics": [goal.metric], "history": tuning.history}
        batch = evaluate(rival.scenario, runs.runs, runs.seed, **metrics)
        value = goal.of(batch.metrics[goal.name][batch.results.ok])
        trials[place] = trial._replace(alone=rival, value_alone=value)
    network = GainNetwork(ranges, (*gains.gain_names,), tuning.bounds, tuning.share_axes, weights)
    seeds = trainer.seeds | {"weights": derived_seed(seed, "weights")}
    cautions = omitted_checks(central)
    return Family(network, centre, trials, trainer.state.trace, seeds, trainer.notes, cautions)


def _train(
    central: Problem, ranges: Ranges, weights: Weights, options: FamilySettings, task: Task
) -> tuple[Trainer, Weights, list[Trial]]:
    """Train and validate. Each look has new missions, and any that fail join the training ones."""
    block = LinearBlock.of({name: np.zeros_like(array) for name, array in weights.items()})
    trials: list[Trial] = []

    def draw(count: int, seed: int) -> list[Mission]:
        return list(np.random.default_rng(seed).uniform(-1, 1, (count, len(ranges.inputs))))

    def problem_of(missions: list[Mission]) -> Problem:
        conditions = []
        for case, mission in enumerate(missions):
            values = [limit.value for limit in ranges.limits_of(central.limits, mission)]
            point_map = MissionMap(block, central.space, mission)
            for condition in central.with_limits(values).conditions:
                conditions.append(dataclasses.replace(condition, case=case, point_map=point_map))
        return central.with_conditions(conditions)

    def look(_: Problem, x: Point, draws: Draws, share: float) -> Verdict:
        missions = draw(options.test_missions, draws.seed)
        verdict = validate(problem_of(missions), x, draws, share)
        trials.clear()
        for case, outcome in enumerate(verdict.cases):
            checks = [check for check in verdict.checks if check.scenario == case]
            checks = [dataclasses.replace(check, scenario=0) for check in checks]
            trials.append(Trial(missions[case], outcome.evaluation, outcome.objective, checks))
        return verdict

    def retry(attempt: int, best: Candidate, verdict: Verdict) -> Candidate:
        missed = [trial.mission for trial in trials if not trial.feasible]
        failure = f"{len(missed)} of {len(trials)} missions failed the {list(LOOKS)[attempt - 1]}"
        trainer.note(f"{failure}, so the network was mended and new missions were drawn.")
        missions.extend(missed)
        return trainer.mend(problem_of(missions), best)

    # The training missions are drawn a little wide and clipped, since the edges are the hardest.
    drawn = draw(_MISSIONS, derived_seed(task.seed, "missions"))
    missions = [np.clip(1.1 * mission, -1, 1) for mission in drawn]
    trainable = Trainable(Space([block]), block.locate(weights))
    trainer = Trainer(problem_of(missions), trainable, options, task)
    best, _ = trainer.validate(trainer.run(), look, retry)
    return trainer, block.values(best.x), trials
