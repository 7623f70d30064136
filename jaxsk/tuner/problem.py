"""A tuning problem: an objective and limits over several scenarios, smoothed or exact."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsk.analysis.goals import Goal, Limit
from jaxsk.compiler.placement import cpu, processor_for
from jaxsk.core.errors import InputError
from jaxsk.core.words import figure, label
from jaxsk.models.orbits.reference import AbstractReference
from jaxsk.simulation.batches import evaluate
from jaxsk.simulation.devices import MANY_CALLS, compile_together
from jaxsk.simulation.scenario import Scenario
from jaxsk.tuner.batch import FULL_WIDTH, Batch, Draws, Simulated
from jaxsk.tuner.design import Design
from jaxsk.tuner.effort import count_operations
from jaxsk.tuner.settings import TuneSettings
from jaxsk.tuner.space import Point, Points, Space

#: How sharply the worst of several scenarios is picked out, in the logarithm of the objective.
_SHARPNESS = 100.0
#: A scenario with a smaller share in that worst gets none, which spares its gradient.
_LEAST_SHARE = 1e-6
#: Keeps the multiplier of a limit that cannot be met from growing without end.
_MOST_MULTIPLIER = 1e3
#: Draws for the global stage. A mean ranks basins on a handful; a percentile needs a tail to see.
_FEWEST_DRAWS = 6
_FEWEST_FOR_TAIL = 16
#: The most that a GPU adds unasked. The mean of so many is within 3 % of their spread.
_MOST_FREE_DRAWS = 1024
#: What a run simulated alone costs in runs of a batch, and a reverse pass in forward ones.
_ALONE = 4
_PASS = 5
#: So many runs together take under twice as long as one, unless a step takes more operations
#: than this, as one that solves a Riccati equation does.
_SETS_AT_ONCE = 4
_SIMPLE_STEP = 1e5
#: The margins, as the operations of a batch that take as long.
_MARGIN_OPERATIONS = 5e8


class HardDraws(NamedTuple):
    """Runs that must not fail either, with their normal spreads multiplied by `widening`."""

    seed: int
    indices: tuple[int, ...]
    widening: float

    @staticmethod
    def saved(hard: "HardDraws | None") -> dict[str, np.ndarray]:
        return {} if hard is None else {f"hard_{k}": np.array(v) for k, v in hard._asdict().items()}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "HardDraws | None":
        if "hard_seed" not in saved:
            return None
        seed, indices, widening = (saved[f"hard_{name}"].tolist() for name in cls._fields)
        return cls(seed, tuple(indices), widening)


class RunPlan(NamedTuple):
    """How a batch is simulated: with what smoothing, and on which `runs` draws of which seed."""

    width: float
    seed: int
    runs: int
    hard: HardDraws | None = None
    first: int = 0


class Sample(NamedTuple):
    """The smoothed problem at one point. `figures` has the objective, then one column per limit."""

    x: Point
    width: float
    draws: list[Draws]
    simulated: list[Simulated]
    figures: Float[np.ndarray, "scenarios goals"]

    @property
    def lost(self) -> bool:
        return not all(simulated.results.ok.all() for simulated in self.simulated)


def least_size(objectives: Float[np.ndarray, " objectives"]) -> float:
    """Of those that are finite and not zero, and at most one."""
    sizes = np.abs(objectives)
    return np.min(sizes, where=(sizes > 0) & np.isfinite(sizes), initial=1.0)


def soft_worst(
    objectives: Float[np.ndarray, " scenarios"], smallest: float
) -> tuple[float, Float[np.ndarray, " scenarios"]]:
    """The logarithm of the worst, rounded, and its derivative. Below `smallest` it turns linear."""
    logs = np.arcsinh(objectives / smallest)
    shares = np.exp(_SHARPNESS * (logs - logs.max()))
    value = logs.max() + math.log(shares.sum()) / _SHARPNESS
    shares = np.where(shares < _LEAST_SHARE, 0.0, shares) / shares.sum()
    return float(value), shares / np.hypot(objectives, smallest)


@dataclasses.dataclass
class Problem:
    """One set of parameters in several scenarios. Limits hold in each; the worst is minimised."""

    scenarios: list[Scenario]
    space: Space
    objective: Goal
    limits: tuple[Limit, ...]
    settings: TuneSettings
    mode: str = "reverse"
    truncate: int = 0
    nominal_reference: AbstractReference | None = None
    other_metrics: tuple[str, ...] = ()  # that have gradients too
    evaluations: int = 0
    gradients: int = 0
    #: While descents run side by side, what they call in place of `simulate`.
    ask_for: Callable[[Points, Batch, RunPlan], None] | None = None

    def __post_init__(self) -> None:
        if not self.objective.is_flown:
            raise InputError("a margin can be a limit but not the objective", "minimize")
        self.limits = tuple(map(self._with_scale, self.limits))
        self.goals = [self.objective, *(limit.goal for limit in self.limits)]
        simulated = (goal.metric for goal in self.goals if goal.is_flown)
        self.metrics = list(dict.fromkeys((*simulated, *self.other_metrics)))
        self._designed = [i for i, goal in enumerate(self.goals) if not goal.is_flown]
        limits = [self.limits[i - 1] for i in self._designed]
        designs = (Design(s, self.space, limits, self.nominal_reference) for s in self.scenarios)
        self._operations = count_operations(self.scenarios[0])  # and bad input fails at once
        first = self.scenarios[0]
        self.draws = self.settings.draws
        #: The runs that cost a GPU no more than one does; zero on the CPU.
        self.free_width = processor_for(self.draws, first.timeline.steps, MANY_CALLS).free_width
        sets = len(self.space.start) + 1 if self.mode == "differences" else 1
        self.draws = max(self.draws, min(self.free_width // sets, _MOST_FREE_DRAWS))
        self.batches = [self.batch(scenario) for scenario in self.scenarios]
        self._designs = dict(zip(self.batches, designs, strict=True))
        self._simulated: dict[tuple[Batch, RunPlan], dict[bytes, np.ndarray]] = {}

    def _with_scale(self, limit: Limit) -> Limit:
        """A limit of zero has no size of its own to measure a miss by."""
        if limit.value or limit.scale:
            return limit
        options: dict[str, Any] = {"metrics": [limit.metric], "history": self.settings.history}
        (values,) = evaluate(self.scenarios[0], _FEWEST_FOR_TAIL, **options).metrics.values()
        return dataclasses.replace(
            limit, scale=float(np.abs(values[np.isfinite(values)]).max(initial=0))
        )

    def batch(self, scenario: Scenario, stretch: float = 1.0) -> Batch:
        """`stretch` is how many times as long as the run that is tuned its own is."""
        is_simple = self._operations.run < _SIMPLE_STEP * self.scenarios[0].timeline.steps
        has_many = self.mode == "differences" and len(self.space.start) > 2 * len(cpu().devices)
        how = self.mode, self.settings.history, self.truncate
        sets = _SETS_AT_ONCE if is_simple and has_many else 1
        return Batch(scenario, self.space, self.metrics, self.draws, *how, sets, stretch)

    def compile(self, others: Sequence[Batch] = ()) -> None:
        """The gradients come first, since they take longest."""
        jobs = [batch.job(gradient=True) for batch in self.batches if self.mode != "differences"]
        compile_together(jobs + [batch.job() for batch in dict.fromkeys((*self.batches, *others))])

    def in_words(self, objective: float) -> str:
        return f"{label(self.objective.name)} {figure(self.objective.name, objective)}"

    @property
    def few_draws(self) -> int:
        """Enough to tell basins apart, and so many that a point and its neighbours fill blocks."""
        draws = self.settings.draws
        sets = len(self.space.start) + 1
        if self.mode != "differences" or self.batches[0].shares_design:
            return min(draws, FULL_WIDTH // 2)
        least = (
            _FEWEST_DRAWS if all(goal.over == "mean" for goal in self.goals) else _FEWEST_FOR_TAIL
        )
        return min(draws, math.ceil(least * sets / FULL_WIDTH) * FULL_WIDTH // sets)

    def descents_at_once(self, flights: RunPlan) -> int:
        """How many a GPU has room for side by side, each with the neighbours of its point.

        Margins are found on the CPU, one at a time, so a limit on one leaves no such room.
        """
        if self.mode != "differences" or self.batches[0].shares_design or self._designed:
            return 0
        runs = len(self.batches[0].draws(0, flights.runs).indices)
        return self.free_width // (runs * (len(self.space.start) + 1))

    def has_cheap_neighbours(self, flights: RunPlan) -> bool:
        """Whether they add so few blocks that simulating them with every trial point saves time."""
        batch = self.batches[0]
        runs = flights.runs * (len(self.space.start) + 1)
        is_packed = batch.is_random and not batch.shares_design
        return (
            self.mode == "differences"
            and is_packed
            and runs <= max(3 * FULL_WIDTH, self.free_width)
        )

    def iteration_operations(self, flights: RunPlan) -> float:
        """Of the values and the slopes at one point."""
        design, run = self._operations
        runs = flights.runs if self.batches[0].is_random else _ALONE
        each = design + runs * run + _MARGIN_OPERATIONS * bool(self._designed)
        slopes = len(self.space.start) if self.mode == "differences" else _PASS * len(self.goals)
        return (1 + slopes) * each * len(self.scenarios)

    def summarised(
        self, simulated: Simulated
    ) -> tuple[Float[np.ndarray, " sets"], Float[np.ndarray, "sets goals"]]:
        """How badly each set's runs fail, and its simulated figures over those that do not.

        The first is zero if none failed. It is higher for earlier failures, so that it leads
        towards gains that last, as a shorter horizon would, with nothing to compile.
        """
        ok = simulated.results.ok
        lost = np.mean(~ok * (1 + 1 / np.log(2 + simulated.results.end_time_s / 1e-3)), axis=1)
        figures = np.full((len(ok), len(self.goals)), math.inf)
        for row, values, kept in zip(figures, simulated.values, ok, strict=True):
            for i, goal in enumerate(self.goals):
                if not (goal.is_flown and kept.any()):
                    continue
                if np.all(np.isfinite(column := values[kept, self.metrics.index(goal.metric)])):
                    row[i] = goal.weights(column) @ column
        return lost, figures

    def figures(
        self, batch: Batch, points: Points, flights: RunPlan, designed: bool = True
    ) -> tuple[Float[np.ndarray, " sets"], Float[np.ndarray, "sets goals"]]:
        """As `summarised`, and if `designed`, with the margins too. No point is evaluated twice."""
        known = self._simulated.setdefault((batch, flights), {})
        keys = [x.tobytes() for x in points]
        if new := [x for key, x in zip(keys, points, strict=True) if key not in known]:
            (self.ask_for or self.simulate)(np.array(new), batch, flights)
        rows = np.reshape([known[key] for key in keys], (-1, 1 + len(self.goals)))
        lost = rows[:, 0]
        figures = rows[:, 1:]
        if designed and self._designed:
            for row in np.flatnonzero(lost == 0):
                figures[row, self._designed] = self._designs[batch](points[row])
        return lost, figures

    def simulate(self, points: Points, batch: Batch, flights: RunPlan) -> None:
        """And remember the figures of each point."""
        new = {x.tobytes(): x for x in points}
        self.evaluations += len(new)
        draws = batch.draws(flights.seed, flights.runs, flights.first)
        fresh = np.array(list(new.values()))
        lost, figures = self.summarised(batch.fly_many(fresh, flights.width, draws))
        if (hard := flights.hard) is not None:
            draws = Draws(hard.seed, np.array(hard.indices))
            spreads = np.tile(batch.widened(hard.widening), (len(fresh), 1))
            lost += self.summarised(batch.fly_many(fresh, flights.width, draws, spreads))[0]
        self._simulated[batch, flights].update(
            zip(new, np.column_stack([lost, figures]), strict=True)
        )

    def columns(
        self, x: Point, batch: Batch, simulated: Simulated, designed: bool
    ) -> list[np.ndarray]:
        """For each goal, its values in the runs that did not fail, or its one `designed` value."""
        values = simulated.values[simulated.results.ok]
        single = np.full((len(self.goals), 1), np.nan)
        if designed and self._designed:
            single[self._designed] = self._designs[batch](x, in_full=True)[:, None]
        return [
            values[:, self.metrics.index(goal.metric)] if goal.is_flown else single[i]
            for i, goal in enumerate(self.goals)
        ]

    def sample(self, x: Point, width: float, seed: int, count: int, first: int = 0) -> Sample:
        self.evaluations += 1
        draws = [batch.draws(seed, count, first) for batch in self.batches]
        simulated = [
            batch.simulate(x, width, d) for batch, d in zip(self.batches, draws, strict=True)
        ]
        alone = (jax.tree.map(lambda column: column[None], runs) for runs in simulated)
        figures = np.vstack([self.summarised(runs)[1] for runs in alone])
        if self._designed:
            figures[:, self._designed] = [design(x) for design in self._designs.values()]
        return Sample(
            x, width, draws, simulated, np.nan_to_num(figures, nan=math.inf, posinf=math.inf)
        )

    def pull_back(self, sample: Sample, slopes: Float[np.ndarray, "scenarios goals"]) -> Point:
        """The gradient of the figures' sum weighted by `slopes`."""
        self.gradients += 1
        each = zip(self.batches, sample.draws, sample.simulated, slopes, strict=True)
        return np.sum([self._pull_back(sample.x, sample.width, *one) for one in each], axis=0)

    def gradient(
        self, batch: Batch, x: Point, flights: RunPlan, slopes: Float[np.ndarray, " goals"]
    ) -> Point:
        """The same for one batch."""
        draws = batch.draws(flights.seed, flights.runs, flights.first)
        return self._pull_back(
            x, flights.width, batch, draws, batch.simulate(x, flights.width, draws), slopes
        )

    def _pull_back(
        self,
        x: Point,
        width: float,
        batch: Batch,
        draws: Draws,
        simulated: Simulated,
        slopes: np.ndarray,
    ) -> Point:
        ok = simulated.results.ok
        weights = np.zeros_like(simulated.values)
        for goal, slope in zip(self.goals, slopes, strict=True):
            if goal.is_flown and slope:
                column = self.metrics.index(goal.metric)
                weights[ok, column] += slope * goal.weights(simulated.values[ok, column])
        gradient = batch.pull_back(x, width, draws, weights)
        if slopes[self._designed].any():
            gradient += self._designs[batch].gradient(x, slopes[self._designed])
        return gradient


class Merit(NamedTuple):
    """The augmented Lagrangian. Both the objective and the limits enter by their logarithms.

    That makes it the same problem at any scale, so there is no weight to choose. `bounds` are the
    limits as the smoothed training draws must meet them.
    """

    limits: tuple[Limit, ...]
    bounds: Float[np.ndarray, "scenarios limits"]
    multipliers: Float[np.ndarray, "scenarios limits"]
    penalty: float
    smallest: float  # the objective's size below which its logarithm turns linear

    def excesses(self, figures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = [
            limit.excess(value, bound)
            for row, bounds in zip(figures, self.bounds, strict=True)
            for limit, value, bound in zip(self.limits, row[1:], bounds, strict=True)
        ]
        both = np.reshape(pairs, (*self.bounds.shape, 2))
        return both[..., 0], both[..., 1]

    def __call__(self, figures: Float[np.ndarray, "scenarios goals"]) -> tuple[float, np.ndarray]:
        """The value, and its derivative with respect to the figures."""
        if not np.all(np.isfinite(figures)):
            return math.inf, np.zeros_like(figures)
        value, shares = soft_worst(figures[:, 0], self.smallest)
        excess, slope = self.excesses(figures)
        pressure = np.maximum(self.multipliers + self.penalty * excess, 0.0)
        value += np.sum(pressure**2 - self.multipliers**2) / (2 * self.penalty)
        return float(value), np.c_[shares, pressure * slope]

    def largest_excess(self, figures: np.ndarray) -> float:
        if not np.all(np.isfinite(figures)):
            return math.inf
        return float(np.max(self.excesses(figures)[0], initial=-math.inf))

    def updated(self, figures: np.ndarray, rate: float = 1.0) -> "Merit":
        if not np.all(np.isfinite(figures)):
            return self
        step = rate * self.penalty * self.excesses(figures)[0]
        return self._replace(multipliers=np.clip(self.multipliers + step, 0.0, _MOST_MULTIPLIER))
