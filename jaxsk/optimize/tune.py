"""Tuning: the gains that minimise one metric within limits on others, validated on fresh draws."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxsk.core import paths
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.core.hooks import NoStore, Progress, Store, silent
from jaxsk.hardware.faults import Fault
from jaxsk.optimize.batch import Batch
from jaxsk.optimize.goals import REFERENCE_SHIFT, Goal, Limit, Metric, as_limits
from jaxsk.optimize.outcome import Tuning
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.reference import as_series, reference_block
from jaxsk.optimize.search import Candidate, Search
from jaxsk.optimize.sensitivity import sensitivities
from jaxsk.optimize.settings import TuneSettings, derived_seeds, split_settings
from jaxsk.optimize.space import Point, Space, gain_blocks
from jaxsk.optimize.validation import Validator, Verdict
from jaxsk.simulation.evaluate import Evaluation, evaluate
from jaxsk.simulation.limits import check_runs
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.step_check import require_stable_step

_VALIDATIONS = ("validation", "second validation", "third validation")
#: Up to this many parameters, a pass for each in forward mode is cheaper than one in reverse.
_MOST_FORWARD = 2


def tune(
    scenario: Scenario | Sequence[Scenario],
    minimize: Metric = "delta_v_m_s",
    limits: Mapping[Any, float] | Sequence[Limit] | None = None,
    *,
    over: str = "mean",
    seed: int = 0,
    progress: Progress = silent,
    store: Store | None = None,
    **settings: Any,
) -> Tuning:
    """Minimise a metric over the law's gains, within limits.

    Args:
        scenario: one, or several that are all flown with the first one's law. The limits then hold
            in each, and the worst objective is minimised.
        minimize: a metric's name, or a differentiable function from a `Result` to a number.
        limits: `Limit`s, or bounds on means by metric, as `{"mean_error_km": 5}`.
        over: the objective's statistic: `mean`, `worst`, or as `p95` or `cvar95`.
        seed: from which the training, calibration and validation seeds derive.
        progress: is told of each iteration.
        store: keeps finished stages, so that the same call resumes after an interruption.
        **settings: the other keys of `[tune]`, such as `free` and `bounds`, in model units.
    """
    (options,) = split_settings(settings, TuneSettings)
    seeds = derived_seeds(seed, "training", "calibration", "starts", *_VALIDATIONS)
    scenarios = with_first_law(scenario)
    problem, guess = _pose(scenarios, Goal(minimize, over), as_limits(limits), options)
    validator, start = Validator(problem, options.validation_horizon), problem.space.start
    progress("compiling", 0, None)
    validator.compile()
    validator.fix_relative_limits(start, seeds["calibration"], options.validation_draws)

    search = Search(problem, validator, options, seeds, progress, store or NoStore())
    best = search.candidate(start)
    for count, x in enumerate(_starts(problem.space, guess, options.starts, seeds["starts"])):
        best = search.from_start(f"start-{count}", x, best)
    best, verdict = _validated(search, best)

    afters, used = verdict.evaluations, {name: seeds[name] for name in ("training", "calibration")}
    return Tuning(
        objective=problem.objective,
        value=verdict.objective,
        befores=list(map(_as_given, scenarios, problem.batches, afters)),
        afters=afters,
        checks=verdict.checks,
        trace=np.reshape(search.trace, (-1, 2)),
        seeds={"seed": seed, **used, "validation": afters[0].seed},
        gradients=problem.gradients,
        sensitivity=sensitivities(problem, search.sample(best.x, 1e-3)),
        notes=search.notes,
    )


def with_first_law(scenario: Scenario | Sequence[Scenario]) -> list[Scenario]:
    given = [scenario] if isinstance(scenario, Scenario) else list(scenario)
    if len({each.units for each in given}) != 1:
        raise InputError("they must have the same model units, to share gains", "tune.scenarios")
    # Idle faults give a healthy scenario the shape of a faulty one, and so its compiled programs.
    most, idle = max(len(each.faults) for each in given), Fault(0.0, 0.0)
    scenarios = [
        each.replace(law=given[0].law, faults=each.faults + (idle,) * (most - len(each.faults)))
        for each in given
    ]
    for each in scenarios:
        require_stable_step(each)
    return scenarios


def _pose(
    scenarios: list[Scenario], objective: Goal, limits: tuple[Limit, ...], options: TuneSettings
) -> tuple[Problem, Point]:
    """The problem, and a first guess in its space."""
    first, nominal_reference = scenarios[0], None
    check_runs(options.validation_draws if first.is_random else 1, first.timeline.steps)
    blocks = gain_blocks(first, options.free, options.bounds, options.share_axes)
    guesses = [block.start for block in blocks]
    if options.reference_within is not None:
        nominal_reference, series = first.reference, as_series(first, options.reference_order)
        scenarios = [scenario.replace(reference=series) for scenario in scenarios]
        block, guess = reference_block(scenarios[0], options.reference_within)
        blocks, guesses = [*blocks, block], [*guesses, guess]
        limits = (*limits, Limit(REFERENCE_SHIFT, options.reference_within * first.units.km))
    if not blocks:
        raise InputError("there is no gain to tune; name some, or declare some", "tune.free")
    space, mode = Space(tuple(blocks)), options.mode
    if mode == "auto":
        mode = "forward" if len(space.start) <= _MOST_FORWARD else "reverse"
    problem = Problem(scenarios, space, objective, limits, options, mode, 0, nominal_reference)
    return problem, np.concatenate(guesses)


def _starts(space: Space, first: Point, count: int, seed: int) -> list[Point]:
    """The first guess, then others with each gain scattered over about two decades."""
    axes, decade = space.gain_directions(), math.log(10)
    shifts = np.random.default_rng(seed).uniform(-decade, decade, (count - 1, len(axes)))
    return [first, *(space.clip(first + shift @ axes) for shift in shifts)]


def _validated(search: Search, best: Candidate) -> tuple[Candidate, Verdict]:
    """Validate on unseen draws. If that fails, tune on with twice as many and try new ones."""
    for attempt, name in enumerate(_VALIDATIONS, 1):
        search.progress("validating", attempt, None)
        count = search.scale * search.settings.validation_draws
        verdict = search.validator(best.x, search.seeds[name], count)
        missed = next((check for check in verdict.checks if not check.met), None)
        may_be_overfitted = best.miss < 0.01 and search.problem.batches[0].is_random
        if missed is None or not may_be_overfitted or attempt == len(_VALIDATIONS):
            break
        search.note(f"Validation missed {missed.label}, so tuning took more draws.")
        search.scale *= 2
        width = search.settings.smoothing / 10
        best = search.descend(f"round-{attempt}", best.x, width, search.candidate(best.x))
    return best, verdict


def _as_given(scenario: Scenario, batch: Batch, after: Evaluation) -> Evaluation:
    """The scenario on the same draws. The compiled batch serves unless its start was moved."""
    start = batch.space.start
    ours, theirs = (
        paths.leaves(nominal((each.law, each.reference)))
        for each in (batch.space.apply(batch.scenario, start), scenario)
    )

    def same(new: Any, old: Any) -> bool:
        fits = np.shape(old) in ((), np.shape(new))
        return new is old or (fits and np.allclose(new, old, rtol=1e-12, atol=0))

    if ours.keys() == theirs.keys() and all(same(ours[path], theirs[path]) for path in ours):
        return batch.evaluation(start, batch.draws(after.seed, after.runs))[1]
    return evaluate(scenario, after.runs, after.seed)
