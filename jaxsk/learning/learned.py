"""What learning returns, and how it reads."""

import dataclasses
from typing import TYPE_CHECKING, Any

from jaxsk.control.monitor import LEVELS, SIGNALS, input_names
from jaxsk.control.schedules import Rule
from jaxsk.core.pandas_tables import data_frame
from jaxsk.core.text import Printable, Summary, Table, number
from jaxsk.core.units import Units
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.learning import learning_tables, worse_than_base
from jaxsk.tuner.outcome import Tuning

if TYPE_CHECKING:
    from pandas import DataFrame

#: A term with a smaller slope moves its gain by under 0.1 % a decade, and is not worth printing.
_LEAST_SLOPE = 1e-3


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Learning(Printable):
    """What `learn` returns: the learned law, its verdict, and how it compares with fixed gains.

    Attributes:
        training: a `Tuning`, whose `before` is the best fixed gains and `after` the learned law.
        baselines: the tunes of the fixed gains and of the other laws, by name.
        comparison: by condition and law, the statistics and the learned law's paired difference.
        frozen: the margins at the weakest and the most extreme gains that the law visited.
        guarded_runs: in how many of the validation runs the guard acted; None without a guard.

    Example:
        >>> def saving(learning: jaxsk.Learning):  # over the best fixed gains
        ...     return 1 - learning.training.value / learning.baselines["best fixed"].value
    """

    training: Tuning
    baselines: dict[str, Tuning]
    comparison: Summary
    frozen: list[Summary]
    guarded_runs: int | None = None

    @property
    def scenario(self) -> Scenario:
        """The first scenario, with the learned law."""
        return self.training.scenario

    @property
    def feasible(self) -> bool:
        """Whether the learned law is shown to meet every limit."""
        return self.training.feasible

    def summary(self) -> Summary:
        """Plain data, as `jaxsk learn --json` prints it."""
        law: Any = self.scenario.law
        rule = _in_words(law, self.scenario.units) if isinstance(law.schedule, Rule) else []
        craft = self.scenario.spacecraft
        summary = self.training.summary()
        schedule: Summary = {"gains": list(law.gains), "inputs": input_names(law.inputs)}
        schedule |= {"rule": rule, "per_axis": list(law.per_axis or ())}
        schedule["command_unit"] = craft.command_unit
        size = craft.command_size(self.scenario.units)
        for name in ("residual_limit", "command_limit"):
            bound = getattr(law, name)
            schedule[name] = None if bound is None else plain(bound * size)
        worse = worse_than_base(self.comparison, summary)
        return summary | {
            "schedule": schedule,
            "guarded_runs": self.guarded_runs,
            "worse_than_base": worse,
            "cautions": [*summary["cautions"], *worse],
            "baselines_feasible": {name: found.feasible for name, found in self.baselines.items()},
            "comparison": self.comparison,
            "frozen": self.frozen,
        }

    def tables(self) -> list[Table]:
        return learning_tables(self.summary())

    def to_pandas(self) -> "DataFrame":
        """The comparison: a row for each condition and law, and a column for each statistic."""
        rows = [
            {"condition": condition, "law": name, "runs": own["runs"], "failed": own["failed"]}
            | {f"{each['metric']} {each['over']}": each["value"] for each in own["statistics"]}
            for condition, laws in self.comparison.items()
            for name, own in laws.items()
        ]
        return data_frame(rows, "condition", "law")


def _in_words(law: Any, units: Units) -> list[list[str]]:
    """A rule's factors, with its thresholds in SI."""
    sizes = {"m": units.length, "m/s": units.velocity, "m/s^2": units.acceleration, "s": units.time}
    scales = dict(zip(law.inputs, law.scales, strict=True))

    def excess(name: str, threshold: float) -> str:
        if not (unit := SIGNALS.get(name)) or name not in LEVELS or name == "time":
            return f"max({name} {-threshold:+.3g}, 0)"
        return f"log10 max({name} / {number(10**threshold * scales[name] * sizes[unit])} {unit}, 1)"

    terms = list(map(excess, input_names(law.inputs), law.schedule.thresholds))
    return [
        [gain, f"{'×' if slope > 0 else '÷'} (1 + {abs(slope):.3g} {term})"]
        for gain, slopes in zip(law.gains, law.schedule.slopes, strict=True)
        for slope, term in zip(slopes, terms, strict=True)
        if abs(slope) > _LEAST_SLOPE
    ]
