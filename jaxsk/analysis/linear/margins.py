"""Stability margins of the loop as it runs: periodic, sampled, and with its delays and lag."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsk.analysis.linear import crossings, floquet
from jaxsk.analysis.linear.crossings import AXIS_GROUPS, NEUTRAL_GROWTH, find_crossing
from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.analysis.linear.visits import extreme_settings, frozen_scenario
from jaxsk.core.arrays import Scalar
from jaxsk.core.metric_table import CLASSICAL_MARGINS
from jaxsk.core.pandas_tables import DataFrame, data_frame
from jaxsk.core.text import Reported
from jaxsk.simulation.refinement import with_refined_step
from jaxsk.simulation.scenario import Scenario

#: What is commonly asked of a flight control loop. A burn that cancels an error overshoots by as
#: much at twice the gain, so no law of burns reaches 6 dB on an unstable orbit.
FOR_THRUST = {"gain_margin_db": 6.0, "phase_margin_deg": 30.0}
FOR_BURNS = {"gain_margin_db": 3.0, "phase_margin_deg": 20.0}
_ABSENT = 1e30  # stands for an infinite margin, and keeps differences finite
#: A multiplier this near to one is one.
_ROUNDING = 1e-11
#: A mode whose growth is this near to zero is left alone. A slow integrator decays faster.
_NEUTRAL = 1e-9
#: Enough for a smooth Bode plot over several decades.
_FREQUENCIES = 600
#: Frames that span this share of a period count as covering it, since they hold whole samples.
_MOST_OF_PERIOD = 0.9
#: A search for gains needs a margin only between these multiples of its limit.
_NEAR_BELOW = 0.7
_NEAR_ABOVE = 1.5
#: The exponential of much more overflows.
_LARGEST_LOG = 700.0


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Margins(Reported):
    """What `margins` returns: the Floquet multipliers, and the margins at the actuator's input.

    A margin is the least change that makes the linearised loop unstable, so it is zero if the loop
    is unstable already. Each array has a value for each axis, with the other two unchanged.

    Attributes:
        multipliers: over a period of the reference, or else over the run.
        floquet_multiplier: the largest magnitude among them.
        gain_margin_db: the smaller of the rise and the fall.
        phase_margin_deg, delay_margin_s, disk_margin: the other three margins.
        is_linear: false if the law has no finite derivative at zero error. Every figure is then
            NaN.
        all_axes: each margin by name, with all three axes changed: alike, or for the disk margin,
            each in its own way.
        covers_period: false if the loop could be followed over only part of its orbit.
        sample_time_s: None under continuous control.
        left_alone: in words, any modes that the law neither damps nor lets grow. Those that it
            declares are left out of every figure.
        usual: the gain and phase margins that `tune` keeps by default with this kind of actuator.
        response: `rate_rad_s`, and each axis's `loop_gain` with the loop frozen at one phase.

    Example:
        >>> jaxsk.margins(jaxsk.load("hill-hold")).to_pandas().index.tolist()
        ['x', 'y', 'z', 'all']
    """

    multipliers: Complex[np.ndarray, " states"]
    floquet_multiplier: float
    gain_margin_db: Float[np.ndarray, "3"]
    phase_margin_deg: Float[np.ndarray, "3"]
    delay_margin_s: Float[np.ndarray, "3"]
    disk_margin: Float[np.ndarray, "3"]
    is_linear: bool = True
    all_axes: dict[str, float] = dataclasses.field(default_factory=dict)
    covers_period: bool = True
    sample_time_s: float | None = None
    response: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    left_alone: str = ""
    usual: dict[str, float] = dataclasses.field(default_factory=FOR_THRUST.copy)

    @property
    def stable(self) -> bool:
        """Whether every multiplier lies inside the unit circle."""
        return is_stable(self.floquet_multiplier)

    def least(self, name: str) -> float:
        """The least of one margin, such as `gain_margin_db`, on each axis and on all at once."""
        return float(np.min([*getattr(self, name), self.all_axes.get(name, math.inf)]))

    def to_pandas(self) -> DataFrame:
        """A column for each margin, and a row for each axis and for `all` of them at once."""
        together = dict.fromkeys(CLASSICAL_MARGINS, math.nan) | self.all_axes
        columns = {name: [*getattr(self, name), together[name]] for name in CLASSICAL_MARGINS}
        return data_frame({"axis": ["x", "y", "z", "all"], **columns}, "axis")


def usual_margins(scenario: Scenario) -> dict[str, float]:
    return dict(FOR_BURNS if scenario.spacecraft.timing == "impulsive" else FOR_THRUST)


def is_stable(multiplier: float) -> bool:
    return bool(multiplier < 1 - _ROUNDING)


def is_unstable(multiplier: float) -> bool:
    """Whether a mode grows. A loop with a neutral mode is neither stable nor unstable."""
    return bool(multiplier > math.exp(NEUTRAL_GROWTH))


def modes_left_alone(scenario: Scenario, model: LoopModel) -> str:
    """In words, the modes that the law declares free, or else those that are neutral."""
    count, name = scenario.law.unscheduled.free_modes()
    axes = [] if count or not model.is_finite else floquet.neutral_axes(model, _NEUTRAL)
    return f"a drift along {' and '.join('xyz'[axis] for axis in axes)}" if axes else name


def margins(scenario: Scenario) -> Margins:
    """Find the stability margins of the nominal loop, at the actuator's input.

    The simulator's own step is linearised along the reference, with its sampling, delays, filter
    and lag. A margin is the least change that takes a Floquet multiplier of that loop to one.

    Args:
        scenario: for a scheduled law, each figure is the worst over the extremes of the gains that
            64 runs visit, with those gains held.

    Returns:
        The `Margins`: of gain, phase, delay and disk, for each axis and for all at once.

    Example:
        >>> found = jaxsk.margins(jaxsk.load("hill-hold"))
        >>> found.stable, bool(found.phase_margin_deg.min() > 20)
        (True, True)

    References:
        Seiler, Packard and Gahinet, An introduction to disk margins, IEEE Control Systems Magazine
        40(5), 2020.
    """
    scenario = with_refined_step(scenario) if scenario.sample_time else scenario
    frames = Frames.of(scenario)
    found: list[Margins] = []
    for settings in extreme_settings(scenario):
        so_far = _worst(found) if found else None
        found.append(_margins_of_fixed_law(frozen_scenario(scenario, settings), frames, so_far))
    return _worst(found)


def largest_multiplier(scenario: Scenario) -> float:
    """The `floquet_multiplier` that `margins` gives, with no search for a margin."""
    frames = Frames.of(scenario)
    frozen = (frozen_scenario(scenario, settings) for settings in extreme_settings(scenario))
    models = (LoopModel.of(each, frames) for each in frozen)
    return float(np.max([limited_margin("floquet_multiplier", x, 1.0).value for x in models]))


def _worst(found: list[Margins]) -> Margins:
    """The worst of each figure. The response is that of the loop with the least disk margin."""
    if absent := [each for each in found if not each.is_linear]:
        return absent[0]
    slowest = max(found, key=lambda each: each.floquet_multiplier)
    by_axis: Any = {}
    all_axes = {}
    for name in CLASSICAL_MARGINS:
        by_axis[name] = np.min([getattr(each, name) for each in found], 0)
        all_axes[name] = min(each.all_axes[name] for each in found)
    response = min(found, key=lambda each: each.all_axes["disk_margin"]).response
    return dataclasses.replace(slowest, **by_axis, all_axes=all_axes, response=response)


def _margins_of_fixed_law(scenario: Scenario, frames: Frames, others: Margins | None) -> Margins:
    """A margin that is above that of the `others` is not sought, and so is infinite."""
    model = LoopModel.of(scenario, frames)
    second = scenario.units.time
    if not model.is_finite:
        absent: Any = {name: np.full(3, np.nan) for name in CLASSICAL_MARGINS}
        multipliers = np.full(model.a.shape[-1], np.nan, complex)
        return Margins(multipliers, math.nan, **absent, is_linear=False)
    logs = floquet.log_multipliers(model, model.a)
    with np.errstate(over="ignore", invalid="ignore"):
        multipliers = np.exp(logs[np.argsort(-logs.real)])
        largest = float(np.exp(logs.real.max()))
    sizes = {name: np.zeros(len(AXIS_GROUPS)) for name in CLASSICAL_MARGINS}
    if logs.real.max() <= NEUTRAL_GROWTH:
        for name in CLASSICAL_MARGINS:
            highest = np.full(len(AXIS_GROUPS), math.inf)
            if others is not None and others.is_linear:
                unit = second if name == "delay_margin_s" else 1.0
                highest = np.r_[getattr(others, name), others.all_axes[name]] / unit
            pairs = zip(AXIS_GROUPS, highest, strict=True)
            sizes[name] = np.array([find_crossing(name, model, x, (0, y)).size for x, y in pairs])
    sizes["delay_margin_s"] *= second
    sizes["disk_margin"][3] = sizes["disk_margin"].min()  # one axis alone is one such way
    fastest = min(30 * floquet.fastest_rate(model), math.pi / model.intervals[0].sum())
    rates = np.geomspace(1e-2 * min(1 / scenario.system.time_scale, fastest), fastest, _FREQUENCIES)
    loop_gain = floquet.frequency_response(model, rates)
    by_axis: Any = {name: each[:3] for name, each in sizes.items()}
    return Margins(
        multipliers,
        largest,
        **by_axis,
        all_axes={name: float(each[3]) for name, each in sizes.items()},
        covers_period=frames.share > _MOST_OF_PERIOD,
        sample_time_s=scenario.sample_time and scenario.sample_time * second,
        response={"rate_rad_s": rates / second, "loop_gain": loop_gain},
        left_alone=modes_left_alone(scenario, model),
        usual=usual_margins(scenario),
    )


class LimitedMargin(NamedTuple):
    """A margin as a limit sees it, and a quick way to that of a loop very like this one."""

    value: float
    of_nearby_loop: Callable[[LoopModel], float]


def limited_margin(
    name: str, model: LoopModel, second: float, near: float | None = None
) -> LimitedMargin:
    """The least margin over the axes, singly and together. `second` is the model's unit of time.

    An unstable loop has a negative one, which rises towards zero. To save time it is sought only
    `near` a limit, if one is given.
    """

    def from_growth(other: LoopModel) -> float:
        if not other.is_finite:
            return math.nan
        rate = floquet.growth(other, other.a)
        return math.exp(min(rate, _LARGEST_LOG)) if name == "floquet_multiplier" else -rate

    if name == "floquet_multiplier" or not from_growth(model) >= -NEUTRAL_GROWTH:
        return LimitedMargin(from_growth(model), from_growth)
    unit = second if name == "delay_margin_s" else 1.0
    low = 0.0 if near is None else _NEAR_BELOW * near
    high = _ABSENT if near is None else _NEAR_ABOVE * near
    nearest = crossings.least_crossing(name, model, (low / unit, high / unit))
    size = nearest.first_order_size(model)
    value = min(unit * nearest.size, high)
    return LimitedMargin(value, lambda other: min(unit * size(other), high))


def as_reported(name: str, value: float) -> Scalar:
    """The value of a `LimitedMargin` as people read it: zero if unstable, infinite if absent."""
    if name not in CLASSICAL_MARGINS:
        return value
    return np.where(value > _ABSENT / 2, np.inf, np.fmax(value, 0.0))
