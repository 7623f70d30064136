"""Learning the gains of a whole family of missions, and judging them on missions never seen."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsk.analysis.goals import Goal, Limit, Limits, Metric, absolute_value, usual_limits
from jaxsk.compiler.placement import takes_device
from jaxsk.control.scheduled import Scheduled
from jaxsk.core.errors import InputError, located, suggests_keywords
from jaxsk.core.hooks import Progress, Store, Within, labelled, silent
from jaxsk.core.identity import tie
from jaxsk.core.physical import Physical, has_units
from jaxsk.family.missions import Mission, Ranges
from jaxsk.family.network import GainNetwork, Weights
from jaxsk.family.outcome import Family, Trial
from jaxsk.family.training import FamilyTrainer
from jaxsk.simulation.batches import evaluate
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.candidates import VALIDATIONS
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.problem import Problem
from jaxsk.tuner.settings import (
    FamilySettings,
    TuneSettings,
    derived_seeds,
    read_settings,
    settings_among,
)
from jaxsk.tuner.space import Space, gain_blocks
from jaxsk.tuner.tune import tune
from jaxsk.tuner.validation import Validator


@suggests_keywords
@takes_device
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
    parameters: Sequence[str] | None = None,
    steps: int = 300,
    learning_rate: float = 0.03,
    test_missions: int = 20,
    test_draws: int = 1000,
    compare: bool = True,
    free: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[Physical]] | None = None,
    share_axes: bool | None = None,
    search: str = "global",
    optimizer: str = "sqp",
    mode: str = "auto",
    iterations: int = 25,
    starts: int = 1,
    draws: int = 64,
    validation_draws: int = 256,
    validation_horizon: float = 2.0,
    smoothing: float = 0.05,
    reference_within: Physical | None = None,
    reference_order: int = 12,
    history: bool = False,
    confidence: float = 0.95,
    validation_budget: int = 100_000,
) -> Family:
    """Train a network that gives each mission of a family its fixed gains at once.

    The central mission is tuned first. The network starts there and is trained on each mission's
    augmented Lagrangian. The options are the keys of `[family]` and `[tune]`.

    Args:
        scenario: its uniform and log-uniform ranges span the family. A mission has one value from
            each.
        minimize, over, seed, progress, store, device: as for `tune`.
        limits: as for `tune`, but none may be relative.
        limit_ranges: `[low, high]` by metric, for limits that differ between missions; with units,
            or in the unit that ends the metric's name.
        parameters: the keys that tell missions apart, such as `"sensor.position_noise"`; by default
            every range.
        steps: of Adam, each on eight new missions.
        learning_rate: Adam's highest.
        test_missions: how many unseen missions the verdict covers.
        test_draws: runs of each of those.
        compare: whether to tune each of those alone too, which takes longer than training.
        free, bounds, share_axes, search, optimizer, mode, iterations, starts: as for `tune`.
        draws, validation_draws, validation_horizon, validation_budget: as for `tune`.
        smoothing, confidence, history: as for `tune`.
        reference_within, reference_order: refused, since a family keeps the reference fixed.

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
    settings = settings_among(locals(), TuneSettings, FamilySettings)
    if not isinstance(scenario, Scenario):
        raise InputError("a family is one scenario with ranges; remove these", "tune.scenarios")
    tuning = read_settings(TuneSettings, settings, scenario)
    options = read_settings(FamilySettings, settings, scenario)
    objective = Goal(minimize, over)
    limits = usual_limits(minimize, limits)
    spans: dict[str, Any] = {
        name: [absolute_value(name, end) for end in ends] if has_units(ends) else ends
        for name, ends in (limit_ranges or {}).items()
    }
    _refuse_what_varies_otherwise(scenario, limits, tuning)
    with located("family"):
        ranges = Ranges.of(scenario, limits, options.parameters, spans)
    job = {"objective": objective, "limits": limits, "ranges": spans, "seed": seed}
    tie(store, scenario=scenario, tune=tuning, family=options, **job)

    def alone(mission: Mission, name: str) -> Tuning:
        simulated = ranges.scenario(scenario, mission)
        own_limits = ranges.limits_of(limits, mission)
        run = functools.partial(tune, over=over, seed=seed, progress=labelled(progress, name))
        own_store = Within(store, name.replace(" ", "-"))
        return run(simulated, minimize, own_limits, store=own_store, **vars(tuning))

    centre = alone(np.zeros(len(ranges.inputs)), "central mission")
    seeds = {"seed": seed} | derived_seeds(seed, "training", "calibration", "weights", "test")
    gains = Space(
        tuple(gain_blocks(centre.scenario, tuning.free, tuning.bounds, tuning.share_axes))
    )
    weights = Weights.first(len(ranges.inputs), len(gains.start), seeds["weights"])
    network = GainNetwork(
        ranges, tuple(gains.gain_names), tuning.bounds, tuning.share_axes, weights
    )
    space = Space((*gains.blocks, ranges.block()))
    problem = Problem([centre.scenario], space, objective, limits, tuning, "differences")
    progress("compiling", 0, None)
    (validator := Validator(problem, tuning.validation_horizon)).compile()
    trainer = FamilyTrainer(validator, network, options, seeds, progress)
    trainer.run(Within(store, "network"))
    trials, notes = _validated(trainer)
    for place, trial in enumerate(trials if options.compare else ()):
        rival = alone(trial.mission, f"mission {place + 1}")
        own = trial.verdict.evaluations[0]
        if callable(minimize):  # only a tune measures that, on its own draws
            value = rival.value
        else:
            simulated = evaluate(rival.scenario, own.runs, own.seed, metrics=[objective.name])
            value = objective.of(simulated.metrics[objective.name][simulated.results.ok])
        trials[place] = trial._replace(alone=rival, value_alone=value)
    network = dataclasses.replace(network, weights=trainer.weights)
    return Family(network, centre, trials, trainer.trace, seeds, notes, validator.cautions)


def _refuse_what_varies_otherwise(
    scenario: Scenario, limits: Sequence[Limit], tuning: TuneSettings
) -> None:
    if isinstance(scenario.law, Scheduled):
        raise InputError("a family has fixed gains, not a learned law; give a law with no schedule")
    if any(limit.relative for limit in limits):
        problem = "a relative limit would differ from mission to mission; give one with a unit"
        raise InputError(problem, "tune.limits")
    if tuning.reference_within is not None:
        remedy = "a family keeps the reference fixed; tune it first and pass its gains"
        raise InputError(remedy, "tune.reference_within")


def _validated(trainer: FamilyTrainer) -> tuple[list[Trial], list[str]]:
    """Each attempt has new missions and new draws, and pays for its look as `tune` does."""
    options = trainer.settings
    notes = list[str]()
    shape = options.test_missions, len(trainer.ranges.inputs)
    count = max(options.test_draws, trainer.validator.draws(1, True))
    for attempt, (name, share) in enumerate(VALIDATIONS.items(), 1):
        seed = derived_seeds(trainer.seeds["test"], name)[name]
        trials = list[Trial]()
        for mission in np.random.default_rng(seed).uniform(-1, 1, shape):
            trainer.progress("validating", len(trials), options.test_missions)
            trials.append(Trial(mission, trainer.verdict(mission, seed, count, share=share)))
        missed = [trial.mission for trial in trials if not trial.feasible]
        if not missed or attempt == len(VALIDATIONS):
            break
        notes.append(
            f"{len(missed)} of {len(trials)} missions failed the {name}, so the network was mended "
            "and new missions were drawn."
        )
        trainer.retry(np.array(missed))
    return trials, notes
