"""From tuned gains and a wired schedule to a validated law."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import optax

from jaxsk.analysis.checks import AS_TUNED
from jaxsk.analysis.goals import Goal, Limit
from jaxsk.analysis.linear.visits import Surveyor
from jaxsk.core.hooks import Progress, Store
from jaxsk.core.text import Summary
from jaxsk.core.words import label
from jaxsk.learning import wiring
from jaxsk.learning.frozen import STABLE, FrozenLoops
from jaxsk.learning.hardship import ESCAPE
from jaxsk.learning.judge import Judge
from jaxsk.learning.parameters import Parameters
from jaxsk.learning.stepping import Stepper
from jaxsk.learning.training import Trainer
from jaxsk.simulation.batches import Evaluation, evaluate
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.batch import FULL_WIDTH
from jaxsk.tuner.candidates import VALIDATIONS, validated
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.problem import Problem
from jaxsk.tuner.settings import LearnSettings, TuneSettings, derived_seeds


class Trained(NamedTuple):
    """The last two are as in `Learning`."""

    tuning: Tuning
    frozen: list[Summary]
    guarded_runs: int | None


class Course(NamedTuple):
    """`fixed` is the tune of the base gains. A schedule that `is_new` has no scales yet."""

    objective: Goal
    limits: tuple[Limit, ...]
    fixed: Tuning
    tuning: TuneSettings
    options: LearnSettings
    seeds: dict[str, int]
    is_new: bool
    may_cap: bool

    def run(
        self,
        scenarios: list[Scenario],
        optimizer: optax.GradientTransformation | None,
        progress: Progress,
        store: Store,
    ) -> Trained:
        judge = self._judge(scenarios, progress)
        judge.adopt_relative_limits(self.fixed.checks)
        judge.compile()
        # These are other draws than those on which the base gains were validated.
        looks = {name: derived_seeds(self.seeds["test"], name)[name] for name in VALIDATIONS}
        looks["validation"] = self.seeds["test"]
        stepper = Stepper(judge.parameters, self.options, optimizer)
        trainer = Trainer(judge, stepper, self.seeds | looks, progress)
        best, verdict = validated(trainer, trainer.run(store))
        afters = verdict.evaluations
        if np.array_equal(trainer.state.best, trainer.base):
            afters = [_without_cap(each) for each in afters]
        runs = afters[0].runs
        seed = afters[0].seed
        tuning = Tuning(
            self.objective,
            verdict.objective,
            [evaluate(each.scenario, runs, seed) for each in self.fixed.afters],
            afters,
            verdict.checks,
            trainer.state.trace,
            self.seeds | {"test": seed},
            judge.problem.gradients,
            notes=[*self._notes(trainer), *trainer.notes],
            cautions=judge.cautions,
            interval=verdict.interval,
        )
        progress("freezing the loop", 0, None)
        visits = judge.visits(best.x, seed, runs)[0]
        law = judge.parameters.law(best.x)
        frozen = FrozenLoops(tuning.scenario, progress).described(*visits.pool, judge.weakest)
        return Trained(tuning, frozen, law.guard and int(visits.is_guarded.sum()))

    def _judge(self, scenarios: list[Scenario], progress: Progress) -> Judge:
        first = scenarios[0]
        options = self.options
        truncate = 0
        numbers = [absolute(limit, self.fixed) for limit in self.limits]
        margins = [limit for limit in numbers if not limit.goal.is_flown]
        margins += [STABLE] * (options.stable and not margins)
        law: Any = first.law
        law = wiring.with_safeguards(first, law, bool(margins), options.guard)
        size, on, is_highest = (self.may_cap and wiring.cap(first, numbers)) or (None, "", False)
        if size is not None:
            law = law.replace(command_limit=size, limit_on=on)
        surveyor = Surveyor(first)
        if self.is_new:
            visits = surveyor(first.replace(law=law), self.seeds["calibration"], FULL_WIDTH)
            law = wiring.scaled(first, law, visits, options.residual)
        scenarios = [each.replace(law=law) for each in scenarios]
        parameters = Parameters(scenarios[0], self.tuning, size if is_highest else None)
        if options.truncate is not None:
            truncate = max(round(options.truncate / first.run.duration * first.timeline.steps), 1)
        simulated = tuple(limit for limit in self.limits if limit.goal.is_flown)
        posed = parameters.space, self.objective, simulated, self.tuning, "reverse", truncate
        problem = Problem(scenarios, *posed, other_metrics=(ESCAPE,))
        return Judge(problem, parameters, margins, options, surveyor, progress)

    def _notes(self, trainer: Trainer) -> list[str]:
        state = trainer.state
        notes = []
        for name in self.fixed.sensitivity["withheld"]:
            notes.append(
                f"Training followed the gradient of {label(name)}, which at the best fixed gains "
                "is zero or does not predict a change of 1 %."
            )
        if state.skipped:
            cause = "runs failed or the gradient was not finite"
            steps = f"{state.skipped} of {len(state.trace)} training steps"
            notes.append(f"{steps} were skipped, because {cause}.")
        if len(trainer.hardship.draws):
            notes.append(
                "Cheaper laws lose a few runs, so this one was also trained to survive draws with "
                "normal spreads a quarter wider."
            )
        if np.array_equal(state.best, trainer.base):
            notes.append("Within the limits, training found no better law than it began with.")
        return notes


def _without_cap(simulated: Evaluation) -> Evaluation:
    """The base law was simulated with its cap out of reach, which is no figure to report."""
    law = simulated.scenario.law.replace(command_limit=None)
    return dataclasses.replace(simulated, scenario=simulated.scenario.replace(law=law))


def absolute(limit: Limit, tuning: Tuning) -> Limit:
    """Another law must meet the same number, not the same share of its own start."""
    if not limit.relative:
        return limit
    own = (c for c in tuning.checks if (c.metric, c.condition) == (limit.goal.name, AS_TUNED))
    return dataclasses.replace(limit, value=max(check.limit for check in own), relative=False)
