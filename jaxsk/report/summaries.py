"""Results reduced to what is reported. Tables, pages and JSON are all made from these objects.

Their fields are the keys of the JSON, and a result folder's record is read back into them. A field
with a default is one that only a command sets, and is left out of the JSON otherwise.
"""

from typing import Any, TypeAlias

from msgspec import UNSET, Struct, UnsetType

from jaxsk.analysis.comparison import Comparison
from jaxsk.analysis.floor import FloorGap
from jaxsk.analysis.linear.frozen import FrozenPoint
from jaxsk.analysis.linear.margins import is_unstable
from jaxsk.analysis.statistics import Interval, Number, PairedDifference, Statistics
from jaxsk.optimize.result import SearchSummary
from jaxsk.optimize.sensitivity import Sensitivities

#: One number, or a list of them to any depth.
Numbers: TypeAlias = Number | list[Any]


class _Summary(Struct, omit_defaults=True):
    pass


class Timing(_Summary):
    """Where a batch ran, and for how long."""

    compile_s: Number = None
    run_s: Number = None
    device: str | None = None
    backend: str | None = None


class CommandSummary(_Summary, kw_only=True):
    """What the summary of any command may have."""

    timing: Timing | None = None
    warnings: list[str] | None = None
    cautions: list[str] | None = None
    gains_file: str | None = None


class RunSummary(CommandSummary):
    status: str
    end_time_s: Number
    metrics: dict[str, Numbers]


class GridSummary(_Summary):
    """`failed` and each of the `means` have one level of lists for each of the `axes`."""

    axes: dict[str, list[Numbers]]
    failed: list[Any]
    means: dict[str, list[Any]]


class BatchSummary(CommandSummary):
    """For `evaluate`, the first law's batch, with all the laws and their differences from it."""

    runs: int
    failed: int
    failures: dict[str, int]
    failed_share_ci95: Interval
    metrics: dict[str, Statistics]
    grid: GridSummary | None = None
    controllers: "dict[str, BatchSummary] | None" = None
    differences: dict[str, PairedDifference] | None = None


class MarginsSummary(_Summary):
    """Each margin has a value for each axis, which is None if nothing limits it."""

    stable: bool
    is_linear: bool
    covers_period: bool
    sample_time_s: Number
    gain_margin_db: list[Number]
    phase_margin_deg: list[Number]
    delay_margin_s: list[Number]
    disk_margin: list[Number]
    floquet_multiplier: Number
    all_axes: dict[str, Number]
    usual: dict[str, float]
    left_alone: str = ""

    @property
    def is_unstable(self) -> bool:
        """A multiplier of None is too large to compute."""
        multiplier = self.floquet_multiplier
        return self.is_linear and (multiplier is None or is_unstable(multiplier))


class CheckSummary(_Summary):
    """The fields of a `Check`, and its outcome."""

    scenario: int
    condition: str
    metric: str
    over: str
    value: Number
    standard_error: Number
    limit: Number
    is_lower: bool
    draws: int
    bound: Number
    confidence: Number
    share_beyond: Number
    scale: Number
    met: bool
    status: str
    usual: Number = None


class Objective(_Summary):
    metric: str
    over: str


class TunedObjective(Objective):
    value: Number
    ci95: Interval | None
    before: Number = None


class GainChange(_Summary):
    """In model units. If the gain's SI `unit` is known, `model_unit` is their size in it."""

    before: Numbers
    after: Numbers
    unit: str | None = None
    model_unit: Number = None


class BeforeAndAfter(_Summary):
    before: BatchSummary
    after: BatchSummary


class RankedLaw(_Summary):
    controller: str
    feasible: bool
    objective: Number
    failed: int
    over_best_ci95: Interval
    ci95: Interval | None = None


class RankingSummary(_Summary):
    objective: Objective
    runs: int
    seed: int
    laws: list[RankedLaw]
    notes: list[str]


class TuningSummary(CommandSummary, kw_only=True):
    """For several laws, that of the best, with the `ranking` and the summaries of all."""

    feasible: bool
    objective: TunedObjective
    before: BatchSummary
    after: BatchSummary
    other_scenarios: list[BeforeAndAfter]
    gains: dict[str, GainChange]
    checks: list[CheckSummary]
    sensitivity: Sensitivities
    slack_limits: list[str]
    search: SearchSummary
    seeds: dict[str, int]
    notes: list[str]
    trace: list[list[Number]]
    margins: MarginsSummary | None = None
    margin_cost: Number = None
    fuel_floor: FloorGap | UnsetType | None = UNSET
    ranking: RankingSummary | None = None
    controllers: "dict[str, TuningSummary] | None" = None


class ScheduleSummary(_Summary):
    """`rule` has rows of a gain and a factor in words. Both limits are in the `command_unit`."""

    gains: list[str]
    inputs: list[str]
    rule: list[list[str]]
    per_axis: list[str]
    command_unit: str
    residual_limit: Number
    command_limit: Number


class LearningSummary(TuningSummary, kw_only=True):
    schedule: ScheduleSummary
    guarded_runs: int | None
    worse_than_base: list[str] | None  # None if that was not looked for
    baselines_feasible: dict[str, bool]
    comparison: Comparison
    frozen: list[FrozenPoint]


class FrontPoint(_Summary):
    limit: float
    reached: Number
    objective: Number
    feasible: bool
    binds: bool
    notes: list[str]
    gains_file: str | None = None


class FrontSummary(CommandSummary):
    metric: str
    objective: str
    fronts: dict[str, list[FrontPoint]]
    feasible: bool | None = None


class FamilyInput(_Summary):
    """Along one input, the `factors` by which each gain differs from the central mission's."""

    name: str
    unit: str
    is_log: bool
    values: list[float]
    factors: dict[str, list[Number]]


class TunedAlone(_Summary):
    value: Number
    feasible: bool


class MissionSummary(_Summary):
    inputs: list[float]
    gains: dict[str, Numbers]
    value: Number
    runs: int
    feasible: bool
    checks: list[CheckSummary]
    alone: TunedAlone | None

    @property
    def surplus(self) -> Number:
        """The share by which the network's objective is above that of a successful tune."""
        if not (self.alone and self.alone.feasible and self.alone.value) or self.value is None:
            return None
        return (self.value - self.alone.value) / abs(self.alone.value)


class FamilySummary(CommandSummary):
    feasible: bool
    objective: Objective
    inputs: list[FamilyInput]
    missions: list[MissionSummary]
    seeds: dict[str, int]
    notes: list[str]
    trace: list[list[Number]]


SUMMARY_OF_COMMAND: dict[str, type[CommandSummary]] = {
    "simulate": RunSummary,
    "evaluate": BatchSummary,
    "tune": TuningSummary,
    "learn": LearningSummary,
    "pareto": FrontSummary,
    "family": FamilySummary,
}


class ResultRecord(Struct):
    """What a result folder says of itself beside its summary. It names its files by label."""

    command: str
    command_line: str
    scenario: str
    description: str
    controllers: list[str]
    seed: int
    histories: dict[str, str]
    runs: dict[str, str]
    loop: str | None
