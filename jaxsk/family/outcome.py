"""What learning a family returns."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.goals import Limits, as_limits
from jaxsk.core.pandas_tables import data_frame
from jaxsk.core.text import Printable, Summary, Table
from jaxsk.family.missions import Mission
from jaxsk.family.network import GainNetwork
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.family import family_tables
from jaxsk.tuner.outcome import Tuning
from jaxsk.tuner.validation import Verdict

if TYPE_CHECKING:
    from pandas import DataFrame

#: Points along each input at which the summary gives the gains.
_SWEEP = 21


class Trial(NamedTuple):
    """A mission that training never saw. `value_alone` is on the draws of the `verdict`."""

    mission: Mission
    verdict: Verdict
    alone: Tuning | None = None
    value_alone: float | None = None

    @property
    def feasible(self) -> bool:
        return all(check.met for check in self.verdict.checks)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Family(Printable):
    """What `learn_family` returns: the network, and its verdict on missions that it never saw.

    Attributes:
        network: what `save_gains` takes as `family`, beside `scenario`.
        centre: the `Tuning` of the central mission.
        trials: the network's gains on the test missions, and each of those tuned alone.
        trace: for each step, the geometric mean of the objective and the largest relative
            violation.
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
        mission = mission.replace(law=self.scenario.law, navigation=self.scenario.navigation)
        others = {name: gain.value for name, gain in self.scenario.gains.items() if "." in name}
        return self.network(mission.with_gains(**others), as_limits(limits))

    def summary(self) -> Summary:
        """Plain data, as `jaxsk family --json` prints it."""
        goal = self.centre.objective
        ranges = self.network.ranges.inputs
        units = [each.unit(self.scenario) for each in ranges]

        def physical(place: int, coordinates: Iterable[float]) -> list[float]:
            values = (np.max(ranges[place].value(each)) for each in coordinates)
            return plain(units[place][1] * np.array(list(values)))

        def row(trial: Trial) -> Summary:
            simulated = trial.verdict.evaluations[0]
            own = trial.verdict.evaluations[0].scenario.gains
            alone = trial.alone and {
                "value": plain(trial.value_alone),
                "feasible": trial.alone.feasible,
            }
            return {
                "inputs": [physical(i, [x])[0] for i, x in enumerate(trial.mission)],
                "gains": {name: plain(own[name].value) for name in self.network.gains},
                "value": plain(trial.verdict.objective),
                "runs": simulated.runs,
                "feasible": trial.feasible,
                "checks": [check.summary() for check in trial.verdict.checks],
                "alone": alone,
            }

        sweep = np.linspace(-1, 1, _SWEEP)
        inputs = [
            {"name": each.name, "unit": units[i][0], "is_log": each.is_log}
            | {"values": physical(i, sweep), "factors": self._factors(np.outer(sweep, axis))}
            for i, (each, axis) in enumerate(zip(ranges, np.eye(len(ranges)), strict=True))
        ]
        return {
            "feasible": self.feasible,
            "objective": {"metric": goal.name, "over": goal.over},
            "inputs": inputs,
            "missions": list(map(row, self.trials)),
            "seeds": self.seeds,
            "notes": self.notes,
            "cautions": self.cautions,
            "trace": plain(self.trace),
        }

    def _factors(self, missions: Float[np.ndarray, "missions inputs"]) -> dict[str, list[float]]:
        """The size of each gain over that of the central mission."""
        space = self.network.space(self.scenario)
        factors = {}
        points = space.clip(space.start + self.network.weights(missions))
        for name, (block, part) in zip(space.gain_names, space.parts(), strict=True):
            sizes = [
                np.linalg.norm(*block.values(x[part]).values()) for x in (space.start, *points)
            ]
            factors[name] = plain(np.array(sizes[1:]) / (sizes[0] or 1.0))
        return factors

    def tables(self) -> list[Table]:
        return family_tables(self.summary())

    def to_pandas(self) -> "DataFrame":
        """A row for each test mission: its inputs, and its objective beside that of a tune."""
        summary = self.summary()
        names = [
            each["name"] + f" [{each['unit']}]" * bool(each["unit"]) for each in summary["inputs"]
        ]
        rows = [
            dict(zip(names, row["inputs"], strict=True))
            | {"feasible": row["feasible"], "objective": row["value"]}
            | {"objective_tuned_alone": row["alone"] and row["alone"]["value"]}
            for row in summary["missions"]
        ]
        return data_frame(rows)
