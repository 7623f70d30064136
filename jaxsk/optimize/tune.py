"""Tuning: the gains that minimise one metric within limits on others, validated on fresh draws."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk.control.scheduled import base_law
from jaxsk.core import paths
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.core.fields import gains_of
from jaxsk.core.hooks import NoStore, Progress, Store, silent
from jaxsk.core.text import Printable, Table, number
from jaxsk.hardware.faults import Fault
from jaxsk.optimize.goals import REFERENCE_SHIFT, Goal, Limit, Metric, as_limits
from jaxsk.optimize.problem import Problem
from jaxsk.optimize.reference import as_series, reference_block
from jaxsk.optimize.search import ACCEPTED, Candidate, Search
from jaxsk.optimize.sensitivity import sensitivities, sensitivity_table
from jaxsk.optimize.settings import TuneSettings, derived_seeds, split_settings
from jaxsk.optimize.space import Point, Space, gain_blocks
from jaxsk.optimize.validation import LONGER, Check, Validator, Verdict, checks_table
from jaxsk.simulation.evaluate import Evaluation, evaluate, failure_note
from jaxsk.simulation.limits import check_runs
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.step_check import require_stable_step

_ROUNDS = 3
#: Up to this many parameters, a pass for each in forward mode is cheaper than one in reverse.
_MOST_FORWARD = 2


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning(Printable):
    """The outcome of `tune`. If it is not `feasible`, these are the gains that came closest.

    Attributes:
        value: the objective on the validation draws, in the worst scenario.
        befores: the starting gains on the validation draws, in each scenario.
        afters: the tuned gains on the same draws.
        checks: every limit under every condition.
        trace: the training objective and the largest relative excess, at each iteration.
        evaluations: how many batches were flown while searching; `gradients` likewise.
    """

    objective: Goal
    value: float
    befores: list[Evaluation]
    afters: list[Evaluation]
    checks: list[Check]
    trace: Float[np.ndarray, "iterations 2"]
    sensitivity: dict[str, Any]
    seeds: dict[str, int]
    notes: list[str]
    evaluations: int
    gradients: int

    @property
    def feasible(self) -> bool:
        return all(check.met for check in self.checks)

    @property
    def before(self) -> Evaluation:
        return self.befores[0]

    @property
    def after(self) -> Evaluation:
        return self.afters[0]

    @property
    def scenario(self) -> Scenario:
        """The first scenario, with the tuned gains."""
        return self.after.scenario

    def summary(self) -> dict[str, Any]:
        pairs = [
            {"before": b.summary(), "after": a.summary()}
            for b, a in zip(self.befores, self.afters, strict=True)
        ]
        laws = [nominal(base_law(e.scenario.law)) for e in (self.before, self.after)]
        return {
            "feasible": self.feasible,
            "objective": {
                "metric": self.objective.name,
                "over": self.objective.over,
                "value": plain(self.value),
            },
            **pairs[0],
            "other_scenarios": pairs[1:],
            "gains": {
                name: dict(
                    zip(
                        ("before", "after"),
                        (plain(getattr(law, name)) for law in laws),
                        strict=True,
                    )
                )
                for name in gains_of(laws[1])
            },
            "checks": [check.summary() for check in self.checks],
            "sensitivity": self.sensitivity,
            "seeds": self.seeds,
            "notes": self.notes,
            "trace": plain(self.trace),
        }

    def tables(self) -> list[Table]:
        return tuning_tables(self.summary())


def verdict_text(summary: Mapping[str, Any]) -> str:
    missed = [check for check in summary["checks"] if not check["met"]]
    if not missed:
        return "All limits are met."
    worst = missed[0]
    return (
        f"The limits are NOT met: {worst['metric']} is {number(worst['value'], 'unbounded')} against "
        f"{number(worst['limit'])} ({worst['condition']}). These gains came closest."
    )


def before_after_table(before: Mapping[str, Any], after: Mapping[str, Any], title: str) -> Table:
    rows = [
        [
            name,
            *(
                number(
                    side["metrics"][name][column],
                    "never" if side["metrics"][name]["never"] else "none",
                )
                for column in ("mean", "p95")
                for side in (before, after)
            ),
        ]
        for name in after["metrics"]
    ]
    notes = dict.fromkeys(map(failure_note, (before, after)))
    header = ["metric", "mean before", "mean after", "p95 before", "p95 after"]
    keep = 5 if after["runs"] > 1 else 3
    return Table(
        f"{title} ({'; after: '.join(notes)})", header[:keep], [row[:keep] for row in rows]
    )


def tuning_tables(summary: Mapping[str, Any]) -> list[Table]:
    changed = {
        n: g
        for n, g in summary["gains"].items()
        if not np.allclose(g["before"], g["after"], rtol=1e-9, atol=0)
    }
    gains = [
        [name, number(gain["before"]), number(gain["after"])] for name, gain in changed.items()
    ]
    tables = [
        before_after_table(summary["before"], summary["after"], "On fresh draws"),
        *(
            before_after_table(pair["before"], pair["after"], f"Scenario {n}")
            for n, pair in enumerate(summary["other_scenarios"], 2)
        ),
        Table(
            "Gains, in model units" if gains else "No gain changed.",
            ["gain", "before", "after"],
            gains,
        ),
        *(
            table
            for table in (
                checks_table(summary["checks"]),
                sensitivity_table(summary["sensitivity"]),
            )
            if table.rows
        ),
    ]
    return [*tables, *map(Table, summary["notes"]), Table(verdict_text(summary))]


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
        **settings: the other keys of `[tune]`, such as `free`, `bounds` and `starts`, in model units.
    """
    (options,) = split_settings(settings, TuneSettings)
    scenarios = with_first_law(scenario)
    progress("compiling", 0, None)
    problem, guess = _pose(scenarios, Goal(minimize, over), as_limits(limits), options)
    validator = Validator(problem, options.validation_horizon)
    problem.compile([batch for _, _, batch in validator.batches])
    seeds = derived_seeds(
        seed, "training", "calibration", "starts", *(f"validation {n + 1}" for n in range(_ROUNDS))
    )
    search = Search(problem, validator, options, seeds, progress, store or NoStore())
    start = problem.space.start
    validator.fix_relative_limits(start, seeds["calibration"], options.validation_draws)

    candidates = [Candidate(search.calibrate(start).rank(ACCEPTED), start)]
    for number_, x in enumerate(_starts(problem.space, guess, options.starts, seeds["starts"])):
        candidates.append(search.from_start(f"start-{number_}", x))
    best, verdict, used = _validated(search, min(candidates, key=lambda candidate: candidate.rank))
    return Tuning(
        problem.objective,
        verdict.objective,
        starting_evaluations(problem, scenarios, verdict),
        verdict.evaluations,
        verdict.checks,
        np.reshape(search.trace, (-1, 2)),
        sensitivities(problem, search.sample(best.x, 1e-3)),
        {
            "seed": seed,
            "training": seeds["training"],
            "calibration": seeds["calibration"],
            "validation": used,
        },
        search.notes,
        problem.evaluations,
        problem.gradients,
    )


def with_first_law(scenario: Scenario | Sequence[Scenario]) -> list[Scenario]:
    first, *others = [scenario] if isinstance(scenario, Scenario) else scenario
    if any(other.units != first.units for other in others):
        raise InputError(
            "the scenarios have different model units, so they cannot share gains", "scenarios"
        )
    # Idle faults give a healthy scenario the shape of a faulty one, and so its compiled programs.
    most, idle = max(len(each.faults) for each in (first, *others)), Fault(0.0, 0.0)
    scenarios = [
        each.replace(law=first.law, faults=each.faults + (idle,) * (most - len(each.faults)))
        for each in (first, *others)
    ]
    for each in scenarios:
        require_stable_step(each)
    return scenarios


def starting_evaluations(
    problem: Problem, scenarios: list[Scenario], verdict: Verdict
) -> list[Evaluation]:
    """The scenarios exactly as given, on the draws of a verdict."""
    befores = []
    for scenario, batch, after in zip(
        scenarios, problem.batches, verdict.evaluations, strict=False
    ):
        if _same(problem.space.apply(batch.scenario, problem.space.start), scenario):
            befores.append(
                batch.evaluation(problem.space.start, batch.draws(after.seed, after.runs))[1]
            )
        else:  # bounds, shared axes or a fitted reference moved the start
            befores.append(evaluate(scenario, after.runs, after.seed))
    return befores


def _same(first: Scenario, second: Scenario) -> bool:
    ours, theirs = (paths.leaves(nominal((s.law, s.reference))) for s in (first, second))
    return ours.keys() == theirs.keys() and all(
        np.shape(theirs[p]) in ((), np.shape(v)) and np.allclose(v, theirs[p], rtol=1e-12, atol=0)
        for p, v in ours.items()
        if not callable(v)
    )


def _pose(
    scenarios: list[Scenario], objective: Goal, limits: tuple[Limit, ...], options: TuneSettings
) -> tuple[Problem, Point]:
    """The problem, and a first guess in its space."""
    first, series = scenarios[0], None
    check_runs(options.validation_draws if first.is_random else 1, first.timeline.steps)
    blocks = gain_blocks(first, options.free, options.bounds, options.share_axes)
    guesses = [block.start for block in blocks]
    if options.reference_within is not None:
        series = as_series(first, options.reference_order)
        scenarios = [scenario.replace(reference=series) for scenario in scenarios]
        block, guess = reference_block(scenarios[0], options.reference_within)
        blocks, guesses = [*blocks, block], [*guesses, guess]
        limits = (*limits, Limit(REFERENCE_SHIFT, options.reference_within * first.units.km))
    if not blocks:
        raise InputError(
            "there is no gain to tune; declare some with jaxsk.gain, or name them", "free"
        )
    space = Space(tuple(blocks))
    mode = (
        options.mode
        if options.mode != "auto"
        else "forward"
        if len(space.start) <= _MOST_FORWARD
        else "reverse"
    )
    nominal_reference = None if series is None else first.reference
    problem = Problem(
        scenarios,
        space,
        objective,
        limits,
        options.draws,
        mode,
        options.history,
        nominal_reference=nominal_reference,
    )
    return problem, np.concatenate(guesses)


def _starts(space: Space, first: Point, count: int, seed: int) -> list[Point]:
    """The first guess, then others with each gain scattered over about two decades."""
    axes = space.gain_directions()
    shifts = np.random.default_rng(seed).uniform(
        -math.log(10), math.log(10), (count - 1, len(axes))
    )
    return [first, *(space.clip(first + shift @ axes) for shift in shifts)]


def _validated(search: Search, best: Candidate) -> tuple[Candidate, Verdict, int]:
    """Validate on draws never seen. If that fails, tune on with twice the draws and try new ones."""
    for attempt in range(1, _ROUNDS + 1):
        search.progress("validating", attempt, None)
        seed = search.seeds[f"validation {attempt}"]
        verdict = search.validator(best.x, seed, search.scale * search.settings.validation_draws)
        missed = [check for check in verdict.checks if not check.met]
        too_short = {c.scenario for c in missed if c.condition == LONGER} - {
            c.scenario for c in missed if c.condition != LONGER
        }
        overfitted = best.rank[0] < 0.01 and search.problem.batches[0].is_random
        if not missed or attempt == _ROUNDS or not (too_short or overfitted):
            break
        for case in too_short:
            search.train_on_longer_horizon(case)
        search.scale *= 2
        search.notes.append(
            f"Validation missed {missed[0].metric} ({missed[0].condition}), so tuning went on with more cases."
        )
        best = search.descend(f"round-{attempt}", best.x, search.settings.smoothing / 10)
    return best, verdict, seed
