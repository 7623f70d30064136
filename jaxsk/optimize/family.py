"""Learning the gains of a whole family of missions, and judging them on missions never seen.

Each mission is one case of a problem whose objectives are summed. All share its compiled batches.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.goals import Goal, Limits, absolute_value, limits_or_default
from jaxsk.core.errors import InputError, located
from jaxsk.core.hooks import PrefixedStore, Progress, Store, silent, with_label
from jaxsk.core.identity import tie_store
from jaxsk.core.physical import Physical, has_units
from jaxsk.optimize.batch import Draws
from jaxsk.optimize.parameters.blocks import Point
from jaxsk.optimize.parameters.gains import gain_blocks
from jaxsk.optimize.parameters.missions import Mission, Ranges
from jaxsk.optimize.parameters.network import (
    GainNetwork,
    MissionMap,
    NetworkParameters,
    first_weights,
)
from jaxsk.optimize.parameters.space import Space
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.result import Family, Trial, Tuning
from jaxsk.optimize.settings import (
    FamilySettings,
    TuneSettings,
    derived_seed,
    read_settings,
    takes_settings,
)
from jaxsk.optimize.solvers.base import LOOKS, Candidate, validate_with_retries
from jaxsk.optimize.solvers.training import Trainer
from jaxsk.optimize.stress import DIVERGENCE
from jaxsk.optimize.tune import tune
from jaxsk.optimize.validation import Verdict, omitted_checks, validate
from jaxsk.simulation.batches import evaluate
from jaxsk.simulation.result import Metric
from jaxsk.simulation.scenario import Scenario

#: The missions that training holds to their limits.
_MISSIONS = 64
#: The room under each limit for the missions in between. A failed validation adds as much again.
_ROOM = 0.01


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
    tie_store(store, scenario=scenario, tune=tuning, family=options, **job)

    def tune_alone(mission: Mission, name: str) -> Tuning:
        hooks = {
            "progress": with_label(progress, name),
            "store": PrefixedStore(store, name.replace(" ", "-")),
        }
        own_limits = ranges.limits_of(limits, mission)
        alone = ranges.scenario(scenario, mission)
        return tune(alone, minimize, own_limits, over=over, seed=seed, **hooks | vars(tuning))

    centre = tune_alone(np.zeros(len(ranges.inputs)), "central mission")
    gains = Space(gain_blocks(centre.scenario, tuning.free, tuning.bounds, tuning.share_axes))
    weights = first_weights(len(ranges.inputs), len(gains.start), derived_seed(seed, "weights"))
    space = Space([*gains.blocks, ranges.block()])
    problem = Problem(
        [centre.scenario],
        space,
        goal,
        limits,
        tuning,
        "differences",
        other_metrics=(DIVERGENCE,),
        test_draws=options.test_draws,
        is_summed=True,
    )
    progress("compiling", 0, None)
    problem.compile()
    family = _FamilyTraining(
        problem,
        ranges,
        NetworkParameters(weights),
        options,
        seed,
        progress,
        PrefixedStore(store, "network"),
    )
    weights = family.train()
    trials = family.trials
    for place, trial in enumerate(trials if options.compare else []):
        rival = tune_alone(trial.mission, f"mission {place + 1}")
        runs = trial.evaluation
        batch = evaluate(
            rival.scenario, runs.runs, runs.seed, metrics=[goal.metric], history=tuning.history
        )
        trials[place] = trial._replace(
            alone=rival, value_alone=goal.of(batch.metrics[goal.name][batch.results.ok])
        )
    network = GainNetwork(
        ranges, tuple(gains.gain_names), tuning.bounds, tuning.share_axes, weights
    )
    trainer = family.trainer
    seeds = {"seed": seed, **trainer.seeds} | {
        name: derived_seed(seed, name) for name in ("weights", "test")
    }
    return Family(
        network, centre, trials, trainer.state.trace, seeds, trainer.notes, omitted_checks(problem)
    )


class _FamilyTraining:
    """Each look has new missions. Those that fail it join the training missions."""

    def __init__(
        self,
        central: Problem,
        ranges: Ranges,
        parameters: NetworkParameters,
        options: FamilySettings,
        seed: int,
        progress: Progress,
        store: Store,
    ) -> None:
        self._central = central
        self._ranges = ranges
        self._parameters = parameters
        self._seed = seed
        self.trials: list[Trial] = []
        # They are drawn a little wide and clipped, since the edges are the hardest.
        self._missions = np.clip(1.1 * self._draw(_MISSIONS, derived_seed(seed, "missions")), -1, 1)
        problem = self._problem(self._missions)
        self.trainer = Trainer(problem, parameters, options, seed, progress, store, room=_ROOM)
        self._test_missions = options.test_missions

    def _draw(self, count: int, seed: int) -> Float[np.ndarray, "missions inputs"]:
        return np.random.default_rng(seed).uniform(-1, 1, (count, len(self._ranges.inputs)))

    def _problem(self, missions: Float[np.ndarray, "missions inputs"]) -> Problem:
        central = self._central
        conditions = []
        for case, mission in enumerate(missions):
            values = [limit.value for limit in self._ranges.limits_of(central.limits, mission)]
            point_map = MissionMap(self._parameters, central.space, mission)
            for condition in central.with_limits(values).conditions:
                conditions.append(dataclasses.replace(condition, case=case, point_map=point_map))
        return central.with_conditions(conditions)

    def train(self) -> dict[str, np.ndarray]:
        seeds = {name: derived_seed(derived_seed(self._seed, "test"), name) for name in LOOKS}
        best, _ = validate_with_retries(
            self.trainer, self.trainer.run(), seeds, self._look, self._retry
        )
        return self._parameters.block.values(best.x)

    def _look(self, x: Point, draws: Draws, share: float) -> Verdict:
        missions = self._draw(self._test_missions, draws.seed)
        verdict = validate(self._problem(missions), x, draws, share)
        self.trials = []
        for case, outcome in enumerate(verdict.cases):
            checks = [
                dataclasses.replace(c, scenario=0) for c in verdict.checks if c.scenario == case
            ]
            self.trials.append(Trial(missions[case], outcome.evaluation, outcome.objective, checks))
        return verdict

    def _retry(self, attempt: int, best: Candidate, verdict: Verdict) -> Candidate:
        missed = [trial.mission for trial in self.trials if not trial.feasible]
        self.trainer.note(
            f"{len(missed)} of {len(self.trials)} missions failed the {list(LOOKS)[attempt - 1]}, so "
            "the network was mended and new missions were drawn."
        )
        self._missions = np.vstack([self._missions, missed])
        return self.trainer.mend(self._problem(self._missions), best)
