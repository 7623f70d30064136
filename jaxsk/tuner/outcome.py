"""What a tune returns, and how it reads."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.checks import Check, slack_limits
from jaxsk.analysis.goals import Goal
from jaxsk.core.distributions import nominal
from jaxsk.core.pandas_tables import data_frame
from jaxsk.core.text import Printable, Summary, Table
from jaxsk.core.units import size_in_si
from jaxsk.simulation.batches import Evaluation
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.tuning import tuning_tables

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning(Printable):
    """What `tune` returns. If it is not `feasible`, these are the gains that came closest.

    Attributes:
        objective: the `metric` that was minimised, and the statistic that it is taken `over`.
        value: the objective on the validation draws, in the worst scenario.
        befores: the starting gains on the validation draws, as an `Evaluation` of each scenario.
        afters: the tuned gains on the same draws.
        checks: a `Check` of every limit under every condition.
        trace: the training objective and the largest relative violation of a limit, at the starting
            gains and then at each iteration that led to the result.
        seeds: of each set of draws.
        gradients: how many were taken in this call.
        sensitivity: the percent change of each figure for one percent of a gain or of an
            uncertainty.
        notes: what the search met on its way.
        search: how the `derivatives` were taken, and what the global stage did: the sets of gains
            `screened`, the `descents`, the `draws` of each, and the local minima (`basins`) found.
        cautions: the usual checks that were shortened or left out.
        interval: the 95 % interval of `value`; None if nothing is random.

    Example:
        >>> tuning = jaxsk.tune(jaxsk.load("hill-hold"), limits={"mean_error": "5 cm"})
        >>> tuning.to_pandas()["status"].unique().tolist()
        ['met']
    """

    objective: Goal
    value: float
    befores: list[Evaluation]
    afters: list[Evaluation]
    checks: list[Check]
    trace: Float[np.ndarray, "iterations 2"]
    seeds: dict[str, int]
    gradients: int
    sensitivity: Summary = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    search: Summary = dataclasses.field(default_factory=dict)
    cautions: list[str] = dataclasses.field(default_factory=list)
    interval: tuple[float, float] | None = None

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

    def summary(self) -> Summary:
        """Plain data, as `jaxsk tune --json` prints it."""
        first, *others = (
            {"before": before.summary(), "after": after.summary()}
            for before, after in zip(self.befores, self.afters, strict=True)
        )
        old, new = (nominal(side.scenario).gains for side in (self.before, self.after))
        gains = {
            name: {"before": plain(old[name].value), "after": plain(new[name].value)}
            | _in_si(new[name].declared.unit, self.scenario)
            for name in new
        }
        goal = self.objective
        objective = {"metric": goal.name, "over": goal.over, "value": plain(self.value)}
        objective["ci95"] = self.interval and plain(self.interval)
        if all(goal.name in each.metrics and not each.failed for each in self.befores):
            objective["before"] = plain(max(goal.of(b.metrics[goal.name]) for b in self.befores))
        return {
            "feasible": self.feasible,
            "objective": objective,
            **first,
            "other_scenarios": others,
            "gains": gains,
            "checks": [check.summary() for check in self.checks],
            "sensitivity": self.sensitivity,
            "slack_limits": slack_limits(self.checks),
            "search": self.search,
            "seeds": self.seeds,
            "notes": self.notes,
            "cautions": self.cautions,
            "trace": plain(self.trace),
            "timing": self.after.placement(),
        }

    def tables(self) -> list[Table]:
        return tuning_tables(self.summary())

    def to_pandas(self) -> "DataFrame":
        """A row for each of the `checks`. For the validation runs, use `after.to_pandas()`."""
        return data_frame(
            [dataclasses.asdict(each) | {"status": each.status} for each in self.checks]
        )


def _in_si(unit: str, scenario: Scenario) -> Summary:
    """The gain's SI unit, and one model unit in it; nothing for a unit that is not understood."""
    size = size_in_si(unit, scenario.units)
    return {} if size is None else {"unit": unit, "model_unit": size}
