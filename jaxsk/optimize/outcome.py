"""What a tune returns, and how it reads."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsk.control.scheduled import base_law
from jaxsk.core.distributions import nominal
from jaxsk.core.fields import gains_of
from jaxsk.core.text import Printable, Table, number
from jaxsk.optimize.basins import search_table
from jaxsk.optimize.checks import Check, checks_table, slack_limits
from jaxsk.optimize.goals import Goal
from jaxsk.optimize.sensitivity import sensitivity_tables
from jaxsk.simulation.evaluate import Evaluation, failure_note
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning(Printable):
    """The outcome of `tune`. If it is not `feasible`, these are the gains that came closest.

    Attributes:
        value: the objective on the validation draws, in the worst scenario.
        befores: the starting gains on the validation draws, in each scenario.
        afters: the tuned gains on the same draws.
        checks: every limit under every condition.
        trace: the training objective and the largest relative excess: at the starting gains, then
            at each iteration of the descent that won the global stage, and of those after it.
        gradients: how many were taken in this call.
        search: how the `derivatives` were taken, and what the global stage did: the sets of gains
            `screened`, the `descents`, the `draws` of each, and the `basins` that they ended in.
    """

    objective: Goal
    value: float
    befores: list[Evaluation]
    afters: list[Evaluation]
    checks: list[Check]
    trace: Float[np.ndarray, "iterations 2"]
    seeds: dict[str, int]
    gradients: int
    sensitivity: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    search: dict[str, Any] = dataclasses.field(default_factory=dict)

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
        first, *others = (
            {"before": before.summary(), "after": after.summary()}
            for before, after in zip(self.befores, self.afters, strict=True)
        )
        old, new = (nominal(base_law(side.scenario.law)) for side in (self.before, self.after))
        gains = {
            name: {"before": plain(getattr(old, name)), "after": plain(getattr(new, name))}
            for name in gains_of(new)
        }
        goal = self.objective
        return {
            "feasible": self.feasible,
            "objective": {"metric": goal.name, "over": goal.over, "value": plain(self.value)},
            **first,
            "other_scenarios": others,
            "gains": gains,
            "checks": [check.summary() for check in self.checks],
            "sensitivity": self.sensitivity,
            "slack_limits": slack_limits(self.checks),
            "search": self.search,
            "seeds": self.seeds,
            "notes": self.notes,
            "trace": plain(self.trace),
        }

    def tables(self) -> list[Table]:
        return tuning_tables(self.summary())


def tuning_tables(summary: Mapping[str, Any]) -> list[Table]:
    """The last one is the verdict."""
    tables = [_before_and_after(summary, "On fresh draws")]
    for case, pair in enumerate(summary["other_scenarios"], 2):
        tables.append(_before_and_after(pair, f"Scenario {case}"))
    tables.append(_gains(summary["gains"]))
    if "basins" in summary.get("search", ()):
        tables.append(search_table(summary["search"], summary["objective"]["metric"]))
    if (checks := checks_table(summary["checks"])).rows:
        tables.append(checks)
    tables += sensitivity_tables(summary["sensitivity"])
    return [*tables, *map(Table, summary["notes"]), Table(_verdict(summary["checks"]))]


def _before_and_after(pair: Mapping[str, Any], title: str) -> Table:
    sides, several = ("before", "after"), pair["after"]["runs"] > 1
    columns = [(side, figure) for figure in ("mean", "p95")[: 1 + several] for side in sides]

    def cell(metric: str, side: str, figure: str) -> str:
        figures = pair[side]["metrics"][metric]
        return number(figures[figure], "never" if figures["never"] else "none")

    rows = [
        [name, *(cell(name, *column) for column in columns)] for name in pair["after"]["metrics"]
    ]
    header = [f"{figure} {side}" if several else side for side, figure in columns]
    notes = dict.fromkeys(failure_note(pair[side]) for side in sides)
    return Table(f"{title} ({'; after: '.join(notes)})", ["metric", *header], rows)


def _gains(gains: Mapping[str, Any]) -> Table:
    rows = [
        [name, number(gain["before"]), number(gain["after"])]
        for name, gain in gains.items()
        if not np.allclose(gain["before"], gain["after"], rtol=1e-9, atol=0)
    ]
    title = "Gains, in model units" if rows else "No gain changed."
    return Table(title, ["gain", "before", "after"], rows)


def _verdict(checks: list[dict[str, Any]]) -> str:
    missed = next((check for check in checks if not check["met"]), None)
    if missed is None:
        return "All limits are met."
    value = number(missed["value"], "unbounded")
    value += f" ± {missed['standard_error']:.2g}" if missed["standard_error"] else ""
    return (
        f"The limits are NOT met: {missed['metric']} is {value} against "
        f"{number(missed['limit'])} ({missed['condition']}). These gains came closest."
    )
