"""A tuning problem posed and compiled once: its search, and the validation of what that finds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxsk.analysis.checks import FINER, Check, slack_limits
from jaxsk.analysis.floor import ERROR_METRICS
from jaxsk.analysis.goals import REFERENCE_SHIFT, Goal, Limit, Limits, Metric, usual_limits
from jaxsk.analysis.linear.step_check import require_stable_step
from jaxsk.core import paths
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError
from jaxsk.core.hooks import Progress, Store
from jaxsk.core.identity import tie
from jaxsk.core.limits import check_runs
from jaxsk.models.hardware.faults import Fault
from jaxsk.simulation.batches import Evaluation, evaluate
from jaxsk.simulation.brief import TOLERANCE, missed_disturbances
from jaxsk.simulation.refinement import refined
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.rivals import NONE_BINDS
from jaxsk.tuner.batch import Batch
from jaxsk.tuner.candidates import VALIDATIONS, Candidate, best_of, validated
from jaxsk.tuner.effort import has_forward_derivative
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.problem import Problem
from jaxsk.tuner.reference import as_series, reference_block
from jaxsk.tuner.screening import proposals
from jaxsk.tuner.search import NARROWEST, Search
from jaxsk.tuner.sensitivity import sensitivities
from jaxsk.tuner.settings import TuneSettings, derived_seeds, read_settings
from jaxsk.tuner.space import AbstractBlock, Point, Points, Space, gain_blocks
from jaxsk.tuner.validation import Validator

#: Up to this many parameters, a batch of differences is sooner done than a reverse pass for the
#: objective and each limit, and it needs no more compilation.
_MOST_DIFFERENCES = 24


def with_first_law(scenario: Scenario | Sequence[Scenario]) -> list[Scenario]:
    """And with the steps that it needs in each."""
    given = [scenario] if isinstance(scenario, Scenario) else list(scenario)
    if len({each.units for each in given}) != 1:
        raise InputError("they must have the same model units, to share gains", "tune.scenarios")
    # Idle faults give a healthy scenario the shape of a faulty one, and so its compiled programs.
    most = max(len(each.faults) for each in given)
    idle = Fault(0.0, 0.0)
    shared = {"law": given[0].law, "navigation": given[0].navigation}
    alike = [
        each.replace(**shared, faults=each.faults + (idle,) * (most - len(each.faults)))
        for each in given
    ]
    return [*map(refined, alike)]


class Tuner:
    def __init__(
        self,
        scenarios: list[Scenario],
        objective: Goal,
        limits: tuple[Limit, ...],
        options: TuneSettings,
        seed: int,
    ) -> None:
        self.seeds = {"seed": seed}
        self.seeds |= derived_seeds(seed, "training", "calibration", "starts", *VALIDATIONS)
        self.options = options
        self.notes = list[str]()
        first = scenarios[0]
        for scenario in scenarios:
            require_stable_step(scenario)
        self._as_written = Space(tuple(self._gain_blocks(first)))
        proposed = proposals(first, _error_limit(first, limits), self._as_written.gain_names)
        self.scenarios = scenarios
        self.problem, self.first = self._pose(objective, limits, proposed)
        located = [self.problem.space.locate(gains, self.first) for gains in proposed]
        self.proposed: Points = np.reshape(located, (-1, len(self.first)))
        self.validator = Validator(self.problem, options.validation_horizon)
        check_runs(self.validator.draws(1, True) if first.is_random else 1, first.timeline.steps)

    @classmethod
    def of(
        cls,
        scenario: Scenario | Sequence[Scenario],
        minimize: Metric,
        limits: Limits | None,
        over: str,
        seed: int,
        **settings: object,
    ) -> "Tuner":
        """From the arguments of `tune`."""
        scenarios = with_first_law(scenario)
        options = read_settings(TuneSettings, settings, scenarios[0])
        return cls(scenarios, Goal(minimize, over), usual_limits(minimize, limits), options, seed)

    def _gain_blocks(
        self, scenario: Scenario, *proposal: dict[str, Any]
    ) -> Sequence[AbstractBlock]:
        options = self.options
        return gain_blocks(scenario, options.free, options.bounds, options.share_axes, *proposal)

    def _pose(
        self, objective: Goal, limits: tuple[Limit, ...], proposed: list[dict[str, Any]]
    ) -> tuple[Problem, Point]:
        """The problem, and a first guess in its space."""
        options = self.options
        scenarios = self.scenarios
        nominal_reference = None
        blocks = self._gain_blocks(scenarios[0], *proposed[:1])
        first = scenarios[0]
        guesses = [block.start for block in blocks]
        if options.reference_within is not None:
            nominal_reference = first.reference
            series = as_series(first, options.reference_order)
            scenarios = [scenario.replace(reference=series) for scenario in scenarios]
            block, guess = reference_block(scenarios[0], options.reference_within)
            blocks = [*blocks, block]
            guesses = [*guesses, guess]
            limits = (*limits, Limit(REFERENCE_SHIFT, options.reference_within * first.units.km))
        if not blocks:
            raise InputError("there is no gain to tune; name some, or declare some", "tune.free")
        space = Space(tuple(blocks))
        mode = options.mode
        if mode == "auto":
            mode = "differences" if len(space.start) <= _MOST_DIFFERENCES else "reverse"
        elif mode == "forward" and not has_forward_derivative(first):
            self.notes.append("The law has a custom_vjp, so it was differentiated in reverse.")
            mode = "reverse"
        problem = Problem(scenarios, space, objective, limits, options, mode, 0, nominal_reference)
        return problem, np.concatenate(guesses)

    def compile(self, progress: Progress, like: list[Check] | None = None) -> None:
        """Relative limits become numbers: those of the checks of another tune, if it is given."""
        progress("compiling", 0, None)
        self.validator.compile()
        if like is not None:
            return self.validator.adopt_relative_limits(like)
        draws = self.seeds["calibration"], self.validator.draws()
        return self.validator.fix_relative_limits(self.problem.space.start, *draws)

    def search(
        self, validator: Validator, progress: Progress, store: Store, known: Sequence[Point] = ()
    ) -> tuple[Search, Candidate]:
        """`validator` holds the limits, and `known` points are worth starting from."""
        bounds = [condition.bounds for condition in validator.conditions]
        job = {"objective": self.problem.objective, "limits": self.problem.limits, "bounds": bounds}
        tie(store, scenario=self.scenarios, seed=self.seeds["seed"], tune=self.options, **job)
        search = Search(validator, self.seeds, progress, store, notes=list(self.notes))
        points = [self.first, *known, *self._from_older_checkpoint(store)]
        best = search.run(np.array(points), self.proposed)
        for x in (self.problem.space.start, *points[1:]):
            best = best_of(best, search.candidate(x))
        return search, best

    def _from_older_checkpoint(self, store: Store) -> list[Point]:
        """Release 1.0.0 saved each start's stages, with the gains' coordinates as written."""
        found: list[Point] = []
        space = self.problem.space
        size = len(self._as_written.blocks)
        names = ["recovery", *map(str, range(8)), *(f"again-{stage}" for stage in range(8))]
        for start in range(self.options.starts):
            saved = [s["x"] for name in names if (s := store.load(f"start-{start}-{name}"))]
            if not saved:
                break
            x = saved[-1]
            count = len(self._as_written.start)
            others = sum(len(block.start) for block in space.blocks[size:])
            if len(x) == count + others:
                then = self._as_written.apply(self.scenarios[0], x[:count]).gains
                gains = {name: then[name].value for name in space.gain_names}
                found.append(
                    space.locate(gains, np.r_[self.first[: len(self.first) - others], x[count:]])
                )
        return found

    def finish(self, search: Search, best: Candidate) -> tuple[Point, Tuning]:
        best, verdict = validated(search, best)
        problem = self.problem
        afters = verdict.evaluations
        seeds = self.seeds
        limited = {limit.goal.name for limit in problem.limits}
        if search.hard is not None:
            harder = ", with normal spreads a quarter wider" * (search.hard.widening > 1)
            search.note(
                "Cheaper gains lose a few runs, so the gains were also tuned to survive the draws "
                f"that failed first{harder}."
            )
        elif limited and set(slack_limits(verdict.checks)) == limited and not best.miss:
            search.note(NONE_BINDS)
        checks = list(verdict.checks)
        for case, scenario in enumerate(self.scenarios):
            for missed in () if scenario.run.refine else missed_disturbances(scenario):
                what = f"share of disturbances.{missed.number} that the step misses"
                checks.append(Check(case, FINER, what, "", missed.share, 0.0, TOLERANCE))
                search.note(f"{missed.message}.")
        used = {name: seeds[name] for name in ("seed", "training", "calibration")}
        return best.x, Tuning(
            objective=problem.objective,
            value=verdict.objective,
            befores=list(map(_as_given, self.scenarios, problem.batches, afters)),
            afters=afters,
            checks=checks,
            trace=np.reshape(search.trace, (-1, 2)),
            seeds=used | {"validation": afters[0].seed},
            gradients=problem.gradients,
            sensitivity=sensitivities(problem, best.x, search.flights(NARROWEST)),
            notes=search.notes,
            cautions=search.validator.cautions,
            interval=verdict.interval,
            search=search.account | {"derivatives": problem.mode},
        )


def _error_limit(scenario: Scenario, limits: tuple[Limit, ...]) -> float | None:
    errors = [x.value for x in limits if x.goal.metric in ERROR_METRICS and not x.relative]
    return min(errors) / scenario.units.km if errors else None


def _as_given(scenario: Scenario, batch: Batch, after: Evaluation) -> Evaluation:
    """The scenario on the same draws. The compiled batch serves unless its start was moved."""
    start = batch.space.start
    ours, theirs = (
        paths.leaves(nominal((each.law, each.navigation, each.reference)))
        for each in (batch.space.apply(batch.scenario, start), scenario)
    )

    def same(new: ArrayLike, old: ArrayLike) -> bool:
        fits = np.shape(old) in ((), np.shape(new))
        return new is old or (fits and np.allclose(new, old, rtol=1e-12, atol=0))

    if ours.keys() == theirs.keys() and all(same(ours[path], theirs[path]) for path in ours):
        return batch.evaluation(start, batch.draws(after.seed, after.runs))[1]
    return evaluate(scenario, after.runs, after.seed)
