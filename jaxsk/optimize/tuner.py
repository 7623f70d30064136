"""Posing the problem of a law's fixed gains, and taking it from the search to a verdict."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jaxsk.analysis.boxes import least_error
from jaxsk.analysis.checks import FINER, NONE_BINDS, Check, slack_limits
from jaxsk.analysis.goals import Goal, Limit, Limits, limits_or_default
from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.analysis.linear.margins import modes_left_alone
from jaxsk.analysis.linear.step_check import require_stable_step
from jaxsk.analysis.proposal import paced_proposals, with_dormant_gains
from jaxsk.core import paths
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.core.hooks import NoStore, Progress
from jaxsk.core.identity import tie_store
from jaxsk.core.limits import check_runs
from jaxsk.core.metric_table import MARGINS, REFERENCE_SHIFT
from jaxsk.models.hardware.faults import Fault
from jaxsk.optimize import checkpoint, validation
from jaxsk.optimize.batch import Batch, Draws, derived_seed
from jaxsk.optimize.default_margins import LIFTS, DefaultLimit, are_all_lifted, with_default_margins
from jaxsk.optimize.parameters.blocks import AbstractBlock, Point
from jaxsk.optimize.parameters.gains import gain_blocks
from jaxsk.optimize.parameters.reference import as_series, reference_block
from jaxsk.optimize.parameters.space import Space
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.result import Tuning
from jaxsk.optimize.sampled import Score
from jaxsk.optimize.sensitivity import sensitivities
from jaxsk.optimize.settings import TuneSettings, read_settings
from jaxsk.optimize.solvers.base import Candidate, Task
from jaxsk.optimize.solvers.margin_trade import widest_margins
from jaxsk.optimize.solvers.multistart import UNDER_WAY
from jaxsk.optimize.solvers.search import NARROWEST, Search
from jaxsk.simulation.batches import evaluate
from jaxsk.simulation.brief_disturbances import IMPULSE_TOLERANCE, missed_disturbances
from jaxsk.simulation.effort import has_forward_derivative
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.refinement import with_refined_step
from jaxsk.simulation.result import Metric
from jaxsk.simulation.scenario import Scenario

#: Up to this many parameters, a batch of differences is sooner done than a reverse pass for the
#: objective and each limit, and it needs no more compilation.
_MOST_DIFFERENCES = 24
#: A law that cannot reach a default margin is held to this share of the widest that it can reach.
_OF_THE_WIDEST = 0.8
#: The widest is sought from the best point, and from so many of the local minima.
_WIDENED = 3
#: Other settings must save this share, since they are judged on a few draws.
_WORTH_A_CHANGE = 0.02


def with_first_law(scenario: Scenario | Sequence[Scenario]) -> list[Scenario]:
    """The scenarios with the law and navigator of the first, and the steps that those need."""
    given = [scenario] if isinstance(scenario, Scenario) else list(scenario)
    if len({each.units for each in given}) != 1:
        raise InputError("they must have the same model units, to share gains", "tune.scenarios")
    most_faults = max(len(each.faults) for each in given)
    scenarios = []
    for each in given:
        # Idle faults give a healthy scenario the shape of a faulty one, and so its programs.
        faults = each.faults + (Fault(0.0, 0.0),) * (most_faults - len(each.faults))
        each = each.replace(law=given[0].law, navigation=given[0].navigation, faults=faults)
        scenarios.append(with_refined_step(each))
    return scenarios


class Tuned(NamedTuple):
    """The best point, and the problem that it belongs to, whose law has the chosen settings."""

    problem: Problem
    x: Point
    tuning: Tuning


class Tuner:
    """A problem in the gains, posed from the arguments of `tune` and compiled once."""

    def __init__(
        self,
        scenario: Scenario | Sequence[Scenario],
        minimize: Metric,
        limits: Limits | None,
        over: str,
        seed: int,
        **keywords: object,
    ) -> None:
        self.seed = seed
        self.scenarios = scenarios = with_first_law(scenario)
        self.given = scenarios  # before any dormant gain or whole-number setting was changed
        self._arguments: tuple[Metric, Limits | None, str, int] = minimize, limits, over, seed
        self._keywords: Any = keywords
        self.notes: list[str] = []
        first = scenarios[0]
        settings = read_settings(TuneSettings, keywords, first)
        limits = limits_or_default(minimize, limits)
        for each in scenarios:
            require_stable_step(each)
        if not are_all_lifted(limits):
            first = with_dormant_gains(first, settings.free)
            self.scenarios = scenarios = [each.replace(law=first.law) for each in scenarios]

        free = functools.partial(gain_blocks, first, settings.free, settings.bounds)
        as_written = free(settings.share_axes)
        error = least_error(limits, first.system)
        proposals, others = paced_proposals(first, error, [block.name for block in as_written])
        blocks: list[AbstractBlock] = [*free(settings.share_axes, *proposals[:1])]
        guesses = [block.start for block in blocks]
        if settings.reference_within is not None:
            series = as_series(first, settings.reference_order)
            scenarios = [each.replace(reference=series) for each in scenarios]
            block, guess = reference_block(scenarios[0], settings.reference_within)
            blocks.append(block)
            guesses.append(guess)
            limits = (*limits, Limit(REFERENCE_SHIFT, settings.reference_within * first.units.km))
        if not blocks:
            raise InputError("there is no gain to tune; name some, or declare some", "tune.free")

        space = Space(blocks)
        mode = settings.mode
        if mode == "auto":
            mode = "differences" if len(space.start) <= _MOST_DIFFERENCES else "reverse"
        elif mode == "forward" and not has_forward_derivative(first):
            self.notes.append("The law has a custom_vjp, so it was differentiated in reverse.")
            mode = "reverse"
        nominal_reference = None if settings.reference_within is None else first.reference
        goal = Goal(minimize, over)
        self.first = np.concatenate(guesses)
        points = [space.locate(gains, self.first) for gains in proposals + others]
        self.proposed = np.reshape(points, (-1, len(self.first)))
        self.alternatives = self.proposed[len(proposals) :]
        limits, left_alone = self._with_margins(limits, scenarios[0], space)
        posed = scenarios, space, goal, limits, settings, mode, 0, nominal_reference
        self.problem = Problem(*posed, left_alone=left_alone)
        runs = self.problem.validation_draws(is_final=True) if first.is_random else 1
        check_runs(runs, first.timeline.steps)

    def _with_margins(
        self, limits: Sequence[Limit], scenario: Scenario, space: Space
    ) -> tuple[tuple[Limit, ...], str]:
        """The limits with the default margins, and the modes that the law leaves alone."""
        limited = with_default_margins(limits, scenario)
        if not any(limit.goal.metric in MARGINS for limit in limited):
            return limited, ""
        frames = Frames.of(scenario)
        for x in [space.start, *self.proposed[:1]]:
            model = LoopModel.of(space.apply(scenario, x), frames)
            if model.is_finite:
                return limited, modes_left_alone(scenario, model)
        self.notes.append("The law has no finite derivative at zero error, so no margin was kept.")
        return with_default_margins((*limits, *LIFTS), scenario), ""

    def tune(self, task: Task, like: list[Check] | None = None, price: bool = False) -> Tuned:
        """Compile, search and validate. With `price`, also find what the margins cost."""
        self.compile(task.progress, like)
        tuner, task = self.with_best_settings(task)
        return Tuned(tuner.problem, *tuner.finish(*tuner.search(tuner.problem, task), price))

    def with_best_settings(self, task: Task) -> tuple["Tuner", Task]:
        """Climb through the law's whole-number settings, judging each by the global stage alone."""
        law = self.scenarios[0].law.unscheduled
        settings = self.problem.settings

        def steps_from(changes: dict[str, Any]) -> list[dict[str, Any]]:
            nearby = law.replace(**changes).nearby_settings()
            is_free = [settings.free is None or step.keys() <= {*settings.free} for step in nearby]
            return [changes | step for step in itertools.compress(nearby, is_free)]

        if settings.search == "local" or not (settings.search_settings and steps_from({})):
            return self, task
        self._tie(self.problem, task)
        tried = [{name: getattr(law, name) for step in steps_from({}) for name in step}]
        best, changes, least = self, tried[0], self._promise(task.part("trial-0"))
        while steps := [step for step in steps_from(changes) if step not in tried]:
            for step in steps:
                part = task.part(f"trial-{len(tried)}", _in_words(step))
                tried.append(step)
                other = self.with_settings(step)
                score = other._promise(part)
                if score._replace(value=score.value + _WORTH_A_CHANGE) < least:
                    best, changes, least = other, step, score
        if best is self:
            return self, task
        best.notes.append(
            f"The search chose {_in_words(changes)} in place of {_in_words(tried[0])}."
        )
        return best, task.part("chosen")

    def with_settings(self, changes: dict[str, Any]) -> "Tuner":
        """The same problem, with relative limits too, for the law with these settings."""
        law = self.scenarios[0].law
        law = law.with_unscheduled(law.unscheduled.replace(**changes))
        scenarios = [each.replace(law=law) for each in self.scenarios]
        other = Tuner(scenarios, *self._arguments, **self._keywords)
        other.given = self.given
        bounds = {(c.case, c.name): c.bounds for c in self.problem.conditions}
        for condition in other.problem.conditions:
            condition.bounds = bounds[condition.case, condition.name]
        return other

    def _promise(self, task: Task) -> Score:
        """How well the global stage does, in terms that do not depend on the starting gains."""
        search = Search(self.problem, task)
        reading = search.explore(self.first[None], self.proposed, self.alternatives)[0].reading
        score = reading.score(UNDER_WAY)
        return score._replace(value=score.value + math.log(search.sampled.smallest))

    def compile(self, progress: Progress, like: list[Check] | None = None) -> None:
        """Relative limits become numbers too: those of another tune's checks, if they are given."""
        seed = derived_seed(self.seed, "calibration")
        draws = Draws(seed, range(self.problem.validation_draws()))
        progress("compiling", 0, None)
        self.problem.compile()
        if like is None:
            validation.measure_relative_limits(self.problem, draws)
        else:
            validation.copy_relative_limits(self.problem, like)

    def search(
        self, problem: Problem, task: Task, known: Sequence[Point] = ()
    ) -> tuple[Search, Candidate]:
        """`problem` is this tuner's, perhaps with other limits. The `known` points are starts."""
        self._tie(problem, task)
        earlier, _ = checkpoint.earlier_points(task.store or NoStore(), len(self.first))
        search, best = self._search_from([*known, *earlier], problem, task)
        if best.miss and (lowered := _lower_default_margins(search, best)):
            problem, widest = lowered
            return self._search_from([widest, *known], problem, task.part("lowered"))
        return search, best

    def _tie(self, problem: Problem, task: Task) -> None:
        job = {"tune": problem.settings, "objective": problem.objective, "limits": problem.limits}
        bounds = [condition.bounds for condition in problem.conditions]
        tie_store(task.store, scenario=self.scenarios, seed=task.seed, bounds=bounds, **job)

    def _search_from(
        self, known: Sequence[Point], problem: Problem, task: Task
    ) -> tuple[Search, Candidate]:
        search = Search(problem, task)
        search.notes += self.notes
        points = np.array([self.first, *known])
        return search, search.run(points, self.proposed, self.alternatives)

    def finish(self, search: Search, best: Candidate, price: bool = False) -> tuple[Point, Tuning]:
        """Validate the best point of a search, and describe it."""
        problem = search.problem
        best, verdict = search.validate(best)
        limited = {limit.goal.name for limit in problem.limits}
        is_slack = limited and set(slack_limits(verdict.checks)) == limited
        if is_slack and not best.miss and not search.sampled.sampling.stress:
            search.note(NONE_BINDS)
        for case, scenario in enumerate(self.scenarios):
            if not scenario.run.refine:
                for missed in missed_disturbances(scenario):
                    what = f"share of disturbances.{missed.number} that the step misses"
                    check = Check(case, FINER, what, "", missed.share, 0.0, IMPULSE_TOLERANCE)
                    verdict.checks.append(check)
                    search.note(f"{missed.message}.")
        batches = [condition.batch for condition in problem.as_tuned]
        befores = list(map(_evaluate_as_given, self.given, batches, verdict.evaluations))
        slopes = sensitivities(problem, best.x, search.sampling(NARROWEST))
        tuning = search.result(verdict, befores, np.reshape(search.trace, (-1, 2)), slopes)
        if (
            price
            and tuning.feasible
            and (share := search.share_spent_on_margins(best.x)) is not None
        ):
            tuning = dataclasses.replace(tuning, margin_cost=share * abs(tuning.value))
        return best.x, tuning


def _in_words(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {np.asarray(value).tolist()}" for name, value in settings.items())


def _lower_default_margins(search: Search, best: Candidate) -> tuple[Problem, Point] | None:
    """The problem with defaults that the law can reach, and a point that does, if there is one."""
    problem = search.problem
    places = [i for i, limit in enumerate(problem.limits) if isinstance(limit, DefaultLimit)]
    starts = np.unique([best.x, *(basin.x for basin in search.basins[:_WIDENED])], axis=0)
    widest = widest_margins(search.sampled, places, starts, search.progress) if places else None
    if widest is None:
        return None
    checks = search.calibration(widest).limit_checks
    reached = {i: min(checks[c][i].value for c in problem.as_tuned) for i in places}
    if min(reached.values()) <= 0:
        return None
    values = [limit.value for limit in problem.limits]
    factors = np.ones(len(values))
    for i in (i for i in places if reached[i] < values[i]):
        factors[i] = _OF_THE_WIDEST * reached[i] / values[i]
    return problem.with_limits((factors * values).tolist()), widest


def _evaluate_as_given(scenario: Scenario, batch: Batch, after: Evaluation) -> Evaluation:
    """The scenario on the same draws. The compiled batch serves unless its start was moved."""
    start = batch.space.start
    posed, given = (
        paths.leaves(nominal((each.law, each.navigation, each.reference)))
        for each in (batch.space.apply(batch.scenario, start), scenario)
    )

    def is_same(new: ArrayLike, old: ArrayLike) -> bool:
        fits = np.shape(old) in ((), np.shape(new))
        return new is old or (fits and np.allclose(new, old, rtol=1e-12, atol=0))

    old, new = (each.law.unscheduled.nearby_settings() for each in (scenario, batch.scenario))
    is_alike = old == new and posed.keys() == given.keys()
    if is_alike and all(is_same(posed[path], given[path]) for path in posed):
        return batch.evaluate(start, Draws(after.seed, range(after.runs)))[1]
    return evaluate(scenario, after.runs, after.seed)
