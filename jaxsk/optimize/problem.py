"""The one problem that every solver is given: an objective and limits, under several conditions.

Each case, which is a scenario or a mission, has up to three conditions: the run as it is, a longer
one, and one in finer steps. The limits must hold under all of them.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float

from jaxsk.analysis import confidence
from jaxsk.analysis.checks import AS_TUNED, FINER, LONGER, longer_run
from jaxsk.analysis.goals import Goal, Limit
from jaxsk.compiler.placement import cpu, processor_for
from jaxsk.core.errors import InputError
from jaxsk.core.words import figure, label
from jaxsk.models.orbits.reference import AbstractReference
from jaxsk.optimize.batch import Batch, BatchProgram, Draws, Runs
from jaxsk.optimize.design import DesignFigures
from jaxsk.optimize.parameters.blocks import Point, Points
from jaxsk.optimize.parameters.space import Space
from jaxsk.optimize.settings import TuneSettings
from jaxsk.simulation.batches import evaluate
from jaxsk.simulation.devices import CALLS_PER_SEARCH, compile_together
from jaxsk.simulation.effort import count_operations
from jaxsk.simulation.scenario import Scenario

#: The most draws that a GPU adds unasked. The mean of so many is within 3 % of their spread.
_MOST_FREE_DRAWS = 1024
#: So many runs together take under twice as long as one, unless a step takes more operations
#: than `_SIMPLE_STEP`, as one that solves a Riccati equation does.
_SETS_AT_ONCE = 4
_SIMPLE_STEP = 1e5
#: No margin speaks for a mode that the law leaves alone, so runs this many times as long must.
LEFT_ALONE_HORIZON = 10.0
#: The runs that show how large a metric is, for a limit of zero.
_SIZING_RUNS = 16


class Sampling(NamedTuple):
    """How a solver simulates a point. It must survive the `stress` draws too."""

    smoothing: float
    draws: Draws
    stress: Draws | None = None


class PointMap(Protocol):
    """A function from the solver's vector to the point of one case, as a family's network is."""

    def __call__(self, x: Point) -> Point: ...

    def jacobian(self, x: Point) -> Float[np.ndarray, "point parameters"]: ...

    def pull_back(self, x: Point, gradient: Point) -> Point: ...


@dataclasses.dataclass(eq=False)
class Condition:
    """One case simulated in one way. `bounds` has the number that each limit stands for there."""

    case: int
    name: str
    batch: Batch
    bounds: list[float]
    design: DesignFigures | None = None  # only as tuned, since a margin needs no run
    point_map: PointMap | None = None

    def point(self, x: Point) -> Point:
        return x if self.point_map is None else self.point_map(x)

    def pull_back(self, x: Point, gradient: Point) -> Point:
        return gradient if self.point_map is None else self.point_map.pull_back(x, gradient)

    def is_checked(self, goal: Goal) -> bool:
        return goal.is_simulated or self.name == AS_TUNED


@dataclasses.dataclass
class Problem:
    """Minimise the objective of the worst case, or with `is_summed` that of all cases together.

    The `goals` are the objective and then each limit's statistic. A *figure* is a goal's value.
    """

    scenarios: list[Scenario]
    space: Space
    objective: Goal
    limits: tuple[Limit, ...]
    settings: TuneSettings
    mode: str
    truncate: int = 0
    nominal_reference: AbstractReference | None = None
    other_metrics: tuple[str, ...] = ()  # these have gradients too
    test_draws: int = 0  # the fewest for a final verdict
    is_summed: bool = False
    left_alone: str = ""  # in words, any modes that the law neither damps nor lets grow
    gradients: int = 0
    #: While descents run side by side, they call this in place of `simulate`.
    request: Callable[[Points, Batch, Sampling], None] | None = None

    def __post_init__(self) -> None:
        if not self.objective.is_simulated:
            raise InputError("a margin can be a limit but not the objective", "minimize")
        first = self.scenarios[0]
        self.limits = tuple(map(self._with_scale, self.limits))
        self.goals = [self.objective, *(limit.goal for limit in self.limits)]
        simulated = [goal.metric for goal in self.goals if goal.is_simulated]
        self.metrics = tuple(dict.fromkeys([*simulated, *self.other_metrics]))
        #: The places of the goals that need no run.
        self.designed = [i for i, goal in enumerate(self.goals) if not goal.is_simulated]
        self.operations = count_operations(first)  # this also makes bad input fail at once
        processor = processor_for(self.settings.draws, first.timeline.steps, CALLS_PER_SEARCH)
        #: The runs that cost a GPU no more than one does; zero on the CPU.
        self.free_width = processor.free_width
        sets = len(self.space.start) + 1 if self.mode == "differences" else 1
        self.draws = max(self.settings.draws, min(self.free_width // sets, _MOST_FREE_DRAWS))
        self.conditions = [c for case in range(len(self.scenarios)) for c in self._conditions(case)]
        self.batch = self.conditions[0].batch
        self._known: dict[tuple[Batch, Sampling], dict[bytes, np.ndarray]] = {}

    def _with_scale(self, limit: Limit) -> Limit:
        """A limit of zero has no size of its own to measure a miss by."""
        if limit.value or limit.scale:
            return limit
        history = self.settings.history
        runs = evaluate(self.scenarios[0], _SIZING_RUNS, metrics=[limit.metric], history=history)
        (values,) = runs.metrics.values()
        scale = float(np.abs(values[np.isfinite(values)]).max(initial=0))
        return replace(limit, scale=scale)

    def _conditions(self, case: int) -> list[Condition]:
        scenario = self.scenarios[case]
        variants = {
            AS_TUNED: scenario,
            LONGER: longer_run(scenario, self.horizon),
            FINER: scenario.with_run(refinement=2 * scenario.run.refinement),
        }
        is_simple = self.operations.run < _SIMPLE_STEP * self.scenarios[0].timeline.steps
        has_many = self.mode == "differences" and len(self.space.start) > 2 * len(cpu().devices)
        sets_at_once = _SETS_AT_ONCE if is_simple and has_many else 1
        # A Riccati sweep, a filter, a network or a reference costs too much to have for each run.
        shares = self.operations.has_design or any(x.changes_design for x in self.space.blocks)
        history = self.settings.history
        program = BatchProgram(self.metrics, history, self.mode, self.truncate, shares)
        conditions = []
        for name, variant in variants.items():
            if variant is not None:
                stretch = variant.run.duration / scenario.run.duration
                stretched = program._replace(stretch=stretch)
                batch = Batch(variant, self.space, stretched, self.draws, sets_at_once)
                bounds = [x.value * (stretch if x.goal.kind == "total" else 1) for x in self.limits]
                conditions.append(Condition(case, name, batch, bounds))
        if self.designed:
            limits = [self.limits[i - 1] for i in self.designed]
            design = DesignFigures(scenario, self.space, limits, self.nominal_reference)
            conditions[0].design = design
        return conditions

    @property
    def horizon(self) -> float:
        """The length of the longer run, as a multiple of the run's."""
        return max(self.settings.validation_horizon, LEFT_ALONE_HORIZON if self.left_alone else 1)

    @property
    def as_tuned(self) -> list[Condition]:
        """The first condition of each case."""
        return [condition for condition in self.conditions if condition.name == AS_TUNED]

    def on_design(self, condition: Condition) -> list[float]:
        """The condition's bounds on the goals that need no run."""
        return [condition.bounds[i - 1] for i in self.designed]

    def with_conditions(self, conditions: list[Condition]) -> "Problem":
        """A copy that shares the compiled programs and the points that are known."""
        other = copy.copy(self)
        other.conditions = conditions
        return other

    def with_limits(self, values: Sequence[float]) -> "Problem":
        """Such a copy with other numbers for the limits, of which none may be relative."""
        factors = np.divide([x or 1.0 for x in values], [x.value or 1.0 for x in self.limits])
        scaled = [replace(c, bounds=(factors * c.bounds).tolist()) for c in self.conditions]
        return self.with_conditions(scaled)

    def compile(self) -> None:
        """The gradients come first, since they take longest."""
        jobs = [c.batch.job(gradient=True) for c in self.as_tuned if self.mode != "differences"]
        jobs += [job for c in self.as_tuned if c.design for job in c.design.jobs()]
        compile_together(jobs + [condition.batch.job() for condition in self.conditions])

    def validation_draws(self, scale: int = 1, is_final: bool = False) -> int:
        """`scale` times the runs that are set or that the statistics need, within the budget."""
        goals = self.goals if is_final else self.goals[1:]
        least = max(self.settings.validation_draws, self.test_draws if is_final else 0)
        needed = [confidence.draws_needed(goal) for goal in goals if goal.is_simulated]
        return min(scale * max([least, *needed]), max(self.settings.validation_budget, least))

    def describe(self, objective: float) -> str:
        return f"{label(self.objective.name)} {figure(self.objective.name, objective)}"

    def summarize(
        self, runs: Runs
    ) -> tuple[Float[np.ndarray, " sets"], Float[np.ndarray, "sets goals"]]:
        """For each point, how badly its runs fail, and its figures over the runs that do not.

        The first is zero if none failed. It is higher for earlier failures, which leads a solver
        towards gains that last. A figure that cannot be had is infinite.
        """
        ok = runs.results.ok
        lost = np.mean(~ok * (1 + 1 / np.log(2 + runs.results.end_time_s / 1e-3)), axis=1)
        figures = np.full((len(ok), len(self.goals)), math.inf)
        for row in np.flatnonzero(ok.any(1)):
            for i, goal in enumerate(self.goals):
                if goal.is_simulated:
                    values = runs.values[row, ok[row], self.metrics.index(goal.metric)]
                    if np.all(np.isfinite(values)):
                        figures[row, i] = goal.weights(values) @ values
        return lost, figures

    def figures(
        self,
        condition: Condition,
        points: Points,
        sampling: Sampling,
        quick: bool = False,
        near: Point | None = None,
    ) -> tuple[Float[np.ndarray, " sets"], Float[np.ndarray, "sets goals"]]:
        """As `summarize`, and unless `quick`, with the margins too. No point is simulated twice.

        The points of a finite difference are `near` its centre.
        """
        known = self._known.setdefault((condition.batch, sampling), {})
        if new := [x for x in points if x.tobytes() not in known]:
            (self.request or self.simulate)(np.array(new), condition.batch, sampling)
        rows = np.reshape([known[x.tobytes()] for x in points], (-1, 1 + len(self.goals)))
        lost = rows[:, 0]
        figures = rows[:, 1:]
        if condition.design and not quick and np.any(lost == 0):
            designed = condition.design.estimates(
                points[lost == 0], self.on_design(condition), near
            )
            figures[np.ix_(lost == 0, self.designed)] = designed
        return lost, figures

    def simulate(self, points: Points, batch: Batch, sampling: Sampling) -> None:
        """Simulate these points, and remember their figures."""
        distinct = {x.tobytes(): x for x in points}
        points = np.array(list(distinct.values()))
        smoothing, draws, stress = sampling
        runs = batch.simulate_many(points, smoothing, draws, *([stress] if stress else []))
        count = len(batch.indices(draws))
        lost, figures = self.summarize(jax.tree.map(lambda column: column[:, :count], runs))
        if stress is not None:
            lost += self.summarize(jax.tree.map(lambda column: column[:, count:], runs))[0]
        self._known[batch, sampling].update(zip(distinct, np.c_[lost, figures], strict=True))
