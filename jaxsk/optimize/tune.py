"""Tuning: the gains that minimise one metric within limits on others, validated on fresh draws."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxsk.analysis.checks import FINER, NONE_BINDS, Check, slack_limits
from jaxsk.analysis.floor import ERROR_METRICS
from jaxsk.analysis.goals import Goal, Limit, Limits, limits_or_default
from jaxsk.analysis.linear.step_check import require_stable_step
from jaxsk.analysis.proposal import paced_proposals
from jaxsk.core import paths
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.core.hooks import Progress, Store, silent
from jaxsk.core.identity import tie_store
from jaxsk.core.limits import check_runs
from jaxsk.core.metric_table import REFERENCE_SHIFT
from jaxsk.models.hardware.faults import Fault
from jaxsk.optimize import checkpoint, validation
from jaxsk.optimize.batch import Batch, Draws, derived_seed
from jaxsk.optimize.parameters.blocks import AbstractBlock, Point
from jaxsk.optimize.parameters.gains import gain_blocks
from jaxsk.optimize.parameters.reference import as_series, reference_block
from jaxsk.optimize.parameters.space import Space
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.result import Tuning
from jaxsk.optimize.sensitivity import sensitivities
from jaxsk.optimize.settings import TuneSettings, read_settings, takes_settings
from jaxsk.optimize.solvers.base import Candidate, Task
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


@takes_settings(TuneSettings)
def tune(
    scenario: Scenario | Sequence[Scenario],
    minimize: Metric = "delta_v_m_s",
    limits: Limits | None = None,
    *,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    device: str = "auto",
    **settings: Any,
) -> Tuning:
    """Find the gains that minimise one metric within limits on others, and validate them.

    It screens a Sobol sample of gains, runs sequential quadratic programming (SciPy's SLSQP) from
    the best, and validates the exact law on new draws, over a longer horizon and at half the step.
    The law's own gains are one start among several. The settings are the keys of `[tune]`.

    Args:
        scenario: one, or several that all use the first one's law. The limits then hold in each,
            and the worst objective is minimised.
        minimize: a metric's name, or a differentiable function from a `Result` to a number.
        limits: `Limit` objects, or their values by metric, as `{"mean_error": "5 km"}`. That on
            a peak holds in 99 runs of 100, and the others on the mean. By default, fuel is
            minimised within the mean error of the starting gains.
        over: the objective's statistic over the runs: `mean`, `worst`, or such as `p95` or
            `cvar95`.
        seed: from which the training, calibration and validation seeds derive.
        progress: called as `progress(stage, done, total, note)`.
        store: a `Checkpoint`, with which the same call resumes after an interruption.
        device: `cpu`, `gpu`, or `auto` to send each batch where it would finish sooner.
        **settings

    Returns:
        A `Tuning`. Its `scenario` has the tuned gains, and `feasible` says whether every limit is
        met.

    Example:
        >>> tuning = jaxsk.tune(jaxsk.load("hill-hold"), limits={"mean_error": "5 cm"})
        >>> tuning.feasible, bool(tuning.value < tuning.before.metrics["delta_v_m_s"].mean())
        (True, True)
    """
    tuner = Tuner(scenario, minimize, limits, over, seed, **settings)
    tuner.compile(progress)
    return tuner.finish(*tuner.search(tuner.problem, Task(seed, progress, store)))[1]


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
        self.notes: list[str] = []
        first = scenarios[0]
        settings = read_settings(TuneSettings, keywords, first)
        limits = limits_or_default(minimize, limits)
        for each in scenarios:
            require_stable_step(each)

        free = functools.partial(gain_blocks, first, settings.free, settings.bounds)
        as_written = free(settings.share_axes)
        errors = [x.value for x in limits if x.goal.metric in ERROR_METRICS and not x.relative]
        error = min(errors) / first.units.km if errors else None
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
        self.problem = Problem(scenarios, space, goal, limits, settings, mode, 0, nominal_reference)
        self.first = np.concatenate(guesses)
        points = [space.locate(gains, self.first) for gains in proposals + others]
        self.proposed = np.reshape(points, (-1, len(self.first)))
        self.alternatives = self.proposed[len(proposals) :]
        runs = self.problem.validation_draws(is_final=True) if first.is_random else 1
        check_runs(runs, first.timeline.steps)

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
        job = {"tune": problem.settings, "objective": problem.objective, "limits": problem.limits}
        bounds = [condition.bounds for condition in problem.conditions]
        tie_store(task.store, scenario=self.scenarios, seed=task.seed, bounds=bounds, **job)
        search = Search(problem, task)
        search.notes += self.notes
        earlier, _ = checkpoint.earlier_points(search.store, len(self.first))
        points = np.array([self.first, *known, *earlier])
        return search, search.run(points, self.proposed, self.alternatives)

    def finish(self, search: Search, best: Candidate) -> tuple[Point, Tuning]:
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
        befores = list(map(_evaluate_as_given, self.scenarios, batches, verdict.evaluations))
        slopes = sensitivities(problem, best.x, search.sampling(NARROWEST))
        return best.x, search.result(verdict, befores, np.reshape(search.trace, (-1, 2)), slopes)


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

    if posed.keys() == given.keys() and all(is_same(posed[path], given[path]) for path in posed):
        return batch.evaluate(start, Draws(after.seed, range(after.runs)))[1]
    return evaluate(scenario, after.runs, after.seed)
