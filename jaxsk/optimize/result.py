"""What the optimiser returns. `report/` turns these results into tables, pages and JSON."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.checks import Check
from jaxsk.analysis.comparison import Comparison
from jaxsk.analysis.goals import Goal, Limits, as_limits
from jaxsk.analysis.linear.frozen import FrozenPoint
from jaxsk.core.metric_table import REFERENCE_SHIFT
from jaxsk.core.pandas_tables import DataFrame
from jaxsk.core.text import Reported, Summary, to_plain
from jaxsk.optimize.parameters.missions import Mission
from jaxsk.optimize.parameters.network import GainNetwork
from jaxsk.optimize.sensitivity import Sensitivities
from jaxsk.simulation.evaluation import Evaluation
from jaxsk.simulation.scenario import Scenario


@dataclasses.dataclass(frozen=True)
class BasinSummary:
    """A local minimum. `gain` differs most from the best minimum's, by this `factor`."""

    objective: float | None
    within_limits: bool
    descents: int
    gain: str | None
    factor: float | None


@dataclasses.dataclass(frozen=True)
class SearchSummary:
    """How gradients were taken, and what the global stage did if there was one."""

    derivatives: str = ""
    screened: int = 0
    descents: int = 0
    draws: int = 0
    basins: list[BasinSummary] = dataclasses.field(default_factory=list)


class _Optimized(Reported):
    def to_pandas(self) -> DataFrame:
        """Its main table, whose rows the class describes."""
        from jaxsk.report.data_frames import as_data_frame

        return as_data_frame(self)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning(_Optimized):
    """What `tune` returns. If it is not `feasible`, these are the gains that came closest.

    In pandas it has a row for each check. For the validation runs, use `after.to_pandas()`.

    Attributes:
        objective: the `metric` that was minimised, and the statistic that it is taken `over`.
        value: the objective on the validation draws, in the worst scenario.
        interval: the 95 % interval of `value`; None if nothing is random.
        befores: the starting gains on the validation draws, as an `Evaluation` of each scenario.
        afters: the tuned gains on the same draws.
        checks: a `Check` of every limit under every condition.
        trace: the training objective and the largest relative violation of a limit, at the starting
            gains and then at each iteration that led to the result.
        seeds: of each set of draws.
        gradients: how many were taken in this call.
        notes: what the search met on its way.
        cautions: the usual checks that were shortened or left out.
        search_summary: how the `derivatives` were taken, and what the global stage did: the sets of
            gains `screened`, the `descents`, the `draws` of each, and the minima (`basins`) found.
        sensitivities: the percent change of each figure for one percent of each of the `gains` and
            of the `uncertainties`.
        left_alone: in words, any modes that the law neither damps nor lets grow.
        margin_cost: how much of `value` a local search saves once the margins are lifted; None if
            that was not tried.

    Example:
        >>> tuning = jaxsk.tune(jaxsk.load("hill-hold"), limits={"mean_error": "5 cm"})
        >>> tuning.to_pandas()["status"].unique().tolist()
        ['met']
    """

    objective: Goal
    value: float
    interval: tuple[float, float] | None
    befores: list[Evaluation]
    afters: list[Evaluation]
    checks: list[Check]
    trace: Float[np.ndarray, "iterations 2"]
    seeds: dict[str, int]
    gradients: int
    notes: list[str]
    cautions: list[str]
    search_summary: SearchSummary
    sensitivities: Sensitivities
    left_alone: str = ""
    margin_cost: float | None = None

    @property
    def feasible(self) -> bool:
        """Whether every limit is shown to hold, under every condition."""
        return all(check.met for check in self.checks)

    @property
    def before(self) -> Evaluation:
        """The starting gains on the validation draws, in the first scenario."""
        return self.befores[0]

    @property
    def after(self) -> Evaluation:
        """The tuned gains on the same draws."""
        return self.afters[0]

    @property
    def scenario(self) -> Scenario:
        """The first scenario, with the tuned gains."""
        return self.after.scenario

    @property
    def search(self) -> Summary:
        """The `search_summary` as plain data."""
        return to_plain(self.search_summary)

    @property
    def sensitivity(self) -> Summary:
        """The `sensitivities` as plain data."""
        return to_plain(self.sensitivities)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Front(_Optimized):
    """What `pareto` returns: for each law, a validated tune at each level.

    In pandas it has a row for each law and limit, with the value `reached` and the `objective`.

    Attributes:
        metric: what is traded against the objective.
        levels: the limits on it, in rising order and in the unit that ends its name.
        tunings: by law, a `Tuning` for each level.

    Example:
        >>> front = jaxsk.pareto(jaxsk.load("hill-hold"), ["5 cm"])
        >>> front.to_pandas()["feasible"].tolist()
        [True]
    """

    metric: str
    levels: list[float]
    tunings: dict[str, list[Tuning]]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Ranking(_Optimized):
    """What `tune_all` returns. Laws that meet the limits come first, the best of them first.

    In pandas it has a row for each law, with the 95 % interval of its excess over the best.

    Attributes:
        tunings: each law's `Tuning`, by name and in that order.
        values: each law's objective metric on the same new draws, in its worst scenario. A run that
            failed is NaN.
        seed: of those draws.
        notes: what makes the comparison uneven, and what the other laws' searches met.

    Example:
        >>> laws = {"adrc": jaxsk.load("hill-hold")}
        >>> ranking = jaxsk.tune_all(laws, limits={"mean_error": "5 cm"})
        >>> ranking.to_pandas()["feasible"].to_dict()
        {'adrc': True}
    """

    tunings: dict[str, Tuning]
    values: dict[str, Float[np.ndarray, " runs"]]
    seed: int
    notes: list[str]

    @property
    def best(self) -> Tuning:
        """The tune of the first law."""
        return next(iter(self.tunings.values()))


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Learning(_Optimized):
    """What `learn` returns: the learned law, its verdict, and how it compares with fixed gains.

    In pandas it has a row for each condition and law, and a column for each statistic.

    Attributes:
        training: a `Tuning`, whose `before` is the best fixed gains and `after` the learned law.
        baselines: the tunes of the fixed gains and of the other laws, by name.
        by_condition: by condition and law, the statistics and the learned law's paired difference.
        frozen_points: the margins at the weakest and the most extreme gains that the law visited.
        guarded_runs: in how many of the validation runs the guard acted; None without a guard.

    Example:
        >>> def saving(learning: jaxsk.Learning):  # over the best fixed gains
        ...     return 1 - learning.training.value / learning.baselines["best fixed"].value
    """

    training: Tuning
    baselines: dict[str, Tuning]
    by_condition: Comparison
    frozen_points: list[FrozenPoint]
    guarded_runs: int | None

    @property
    def scenario(self) -> Scenario:
        """The first scenario, with the learned law."""
        return self.training.scenario

    @property
    def feasible(self) -> bool:
        """Whether the learned law is shown to meet every limit."""
        return self.training.feasible

    @property
    def comparison(self) -> Summary:
        """`by_condition` as plain data."""
        return to_plain(self.by_condition)

    @property
    def frozen(self) -> list[Summary]:
        """The `frozen_points` as plain data."""
        return to_plain(self.frozen_points)


class Trial(NamedTuple):
    """A mission that training never saw. `value_alone` is on the draws of its `evaluation`."""

    mission: Mission
    evaluation: Evaluation
    value: float
    checks: list[Check]
    alone: Tuning | None = None
    value_alone: float | None = None

    @property
    def feasible(self) -> bool:
        return all(check.met for check in self.checks)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Family(_Optimized):
    """What `learn_family` returns: the network, and its verdict on missions that it never saw.

    In pandas it has a row for each test mission, with its objective beside that of a tune.

    Attributes:
        network: what `save_gains` takes as `family`, beside `scenario`.
        centre: the `Tuning` of the central mission.
        trials: the network's gains on the test missions, and each of those tuned alone.
        trace: for each step, the mean objective and the largest relative violation.
        seeds: of each set of draws.
        notes: what training met on its way.
        cautions: the usual checks that were shortened or left out.

    Example:
        >>> def worst_excess(family: jaxsk.Family):  # over tuning each mission alone
        ...     table = family.to_pandas()
        ...     return (table["objective"] / table["objective_tuned_alone"]).max() - 1
    """

    network: GainNetwork
    centre: Tuning
    trials: list[Trial]
    trace: Float[np.ndarray, "steps 2"]
    seeds: dict[str, int]
    notes: list[str]
    cautions: list[str]

    @property
    def scenario(self) -> Scenario:
        """The central mission, with the gains that the network starts from."""
        return self.centre.scenario

    @property
    def feasible(self) -> bool:
        """Whether the network's gains meet the limits in every test mission."""
        return all(trial.feasible for trial in self.trials)

    def tuned(self, mission: Scenario, limits: Limits | None = None) -> Scenario:
        """Give a mission of the family its gains. One outside the family is refused.

        Args:
            mission: the family's scenario, with a value in place of each range.
            limits: as for `tune`; needed for those that differ between missions.

        Returns:
            The mission with the family's law and its own gains.
        """
        return self.network(with_tuned_parts(mission, self.centre), as_limits(limits))


def with_tuned_parts(scenario: Scenario, tuning: Tuning) -> Scenario:
    """The scenario with a tune's law and navigator, and with what it tuned of the reference."""
    tuned = tuning.scenario
    scenario = scenario.replace(law=tuned.law, navigation=tuned.navigation)
    if any(check.metric == REFERENCE_SHIFT for check in tuning.checks):
        return scenario.replace(reference=tuned.reference)
    gains = {name: gain.value for name, gain in tuned.gains.items() if gain.part == "reference"}
    return scenario.with_gains(**gains)
