"""What learning returns, and how it reads."""

import dataclasses
from typing import Any

from jaxsk.control.scheduled import SIGNALS, input_names
from jaxsk.control.schedules import Rule
from jaxsk.core.text import Printable, Table, number
from jaxsk.core.units import Units
from jaxsk.simulation.scenario import Scenario
from jaxsk.summaries.learning import learning_tables
from jaxsk.tuner.outcome import Tuning


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Learning(Printable):
    """The outcome of `learn`.

    Attributes:
        training: as a `Tuning`, whose `before` is the best fixed gains and `after` the learned law.
        baselines: the tunes of the fixed gains and of the other laws, by name.
        comparison: by condition and law, the means and the learned law's paired difference.
        frozen: the margins at gains that the law visited.
    """

    training: Tuning
    baselines: dict[str, Tuning]
    comparison: dict[str, Any]
    frozen: list[dict[str, Any]]

    @property
    def scenario(self) -> Scenario:
        return self.training.scenario

    @property
    def feasible(self) -> bool:
        return self.training.feasible

    def summary(self) -> dict[str, Any]:
        law: Any = self.scenario.law
        rule = _in_words(law, self.scenario.units) if isinstance(law.schedule, Rule) else []
        return self.training.summary() | {
            "schedule": {"gains": list(law.gains), "inputs": input_names(law.inputs), "rule": rule},
            "baselines_feasible": {name: found.feasible for name, found in self.baselines.items()},
            "comparison": self.comparison,
            "frozen": self.frozen,
        }

    def tables(self) -> list[Table]:
        return learning_tables(self.summary())


def _in_words(law: Any, units: Units) -> list[list[str]]:
    """A rule's factors, with its thresholds in SI."""
    sizes = {"m": units.length, "m/s^2": units.acceleration}
    scales = dict(zip(law.inputs, law.scales, strict=True))

    def excess(name: str, threshold: float) -> str:
        if not (unit := SIGNALS.get(name)):
            return f"max({name} {-threshold:+.3g}, 0)"
        return f"log10 max({name} / {number(10**threshold * scales[name] * sizes[unit])} {unit}, 1)"

    terms = list(map(excess, input_names(law.inputs), law.schedule.thresholds))
    return [
        [gain, f"{'×' if slope > 0 else '÷'} (1 + {abs(slope):.3g} {term})"]
        for gain, slopes in zip(law.gains, law.schedule.slopes, strict=True)
        for slope, term in zip(slopes, terms, strict=True)
        if abs(slope) > 1e-3
    ]
