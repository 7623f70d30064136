"""Choose the steps along the orbit at which to linearise the closed loop.

A frame is one whole cycle of samples and fixes. Where the loop changes slowly, one frame is
linearised and stands for its neighbours too, so that 30,000 samples an orbit cost no more than 60.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsk.core.errors import InputError
from jaxsk.core.units import DAY
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.timeline import AbstractTimeline

#: A frame stands for at most this share of the motion's time scale, and of the orbit.
_TIME_SCALE_SHARE = 0.25
_SPAN_SHARE = 1 / 32
#: Bounds on the work: frames in a span, linearised samples in all, and samples in one frame.
_USUAL_FRAMES = 512
_MOST_SAMPLES = 4096
_LONGEST_CYCLE = 2048
#: A continuous loop is treated as a sampled one, with each frame cut into this many samples.
_FINER = 4096
#: Samples whose lengths differ by less than this share are alike, so one may stand for others.
_EVEN = 1e-2
#: Whole samples seldom add up to a period exactly. They count as one within this share of it.
_NEAR_PERIOD = 0.02
#: A filter is simulated up to the frames. It counts as settled after so many periods and samples.
_SETTLING_PERIODS = 64
_SETTLING_SAMPLES = 1024
#: An estimate takes one frame in so many, if each stands for others anyway. Enough must be left to
#: resolve an orbit, and the motion's time scale, or a slow loop may seem unstable.
_THINNING = 4
_FEWEST_FRAMES = 12


class Frames(NamedTuple):
    """The chosen `steps`, as indices in the `timeline`. Rows are padded with steps not `used`.

    Attributes:
        repeats: how many times each frame acts.
        sliver: under continuous control, the length to which each step is cut.
        share: how much of the span the frames cover; under one if the run is short of a period.
        span: the time over which multipliers are given: a period, or else the run.
        free_modes: how many modes the law leaves alone by design.
        thinning: for how many frames one may stand in an estimate.
    """

    timeline: AbstractTimeline
    steps: Int[np.ndarray, "frames samples steps"]
    used: Bool[np.ndarray, "frames samples steps"]
    lengths: Float[np.ndarray, "frames samples steps"]
    repeats: int
    sliver: float | None
    span: float
    share: float
    free_modes: int
    thinning: int

    @classmethod
    def of(cls, scenario: Scenario) -> "Frames":
        period = scenario.model.period
        if period is not None and scenario.windows and scenario.windows.daily:
            period = max(period, DAY / scenario.units.time)
        span = scenario.run.duration if period is None else float(period)
        scenario = _extend_to_period(scenario, span)
        timeline = scenario.timeline
        times, starts = timeline.nodes()
        is_continuous = scenario.sample_time is None and timeline.events.fixes is None
        starts = _window(timeline, times, starts, None if period is None else span)
        sample_count = len(starts) - 1
        length = times[starts[-1]] - times[starts[0]]
        cycle = min(_cycle_length(timeline), sample_count)
        scale = min(scenario.system.time_scale, scenario.model.reference.shortest_time_scale)
        longest = max(_TIME_SCALE_SHARE * scale, min(span / _USUAL_FRAMES, scale))
        longest = min(longest, _SPAN_SHARE * span)
        cycles = sample_count // cycle
        wanted = longest * cycles / length  # cycles for each frame to stand for
        if cycle > 1:
            # Many long cycles are thinned further, but never past the plant's time of change.
            changing = scenario.model.reference.shortest_time_scale
            changing = changing if scenario.system.knot_times is None else scale
            thinned = min(2 * sample_count / _MOST_SAMPLES, cycles / 4, changing * cycles / length)
            wanted = max(wanted, thinned)
        is_even = np.ptp(np.diff(times[starts])) < _EVEN * length / sample_count
        repeats = 2 ** math.floor(math.log2(max(wanted, 1.0))) if is_even else 1

        frames = round(cycles / repeats)
        first_samples = cycle * ((np.arange(frames) + 0.5) * cycles / frames).astype(int)
        if period is None:
            first_samples = first_samples[-max(_MOST_SAMPLES // cycle, 4) :]
        samples = first_samples[:, None] + np.arange(cycle)
        step_counts = np.ones_like(samples) if is_continuous else np.diff(starts)[samples]
        used = np.arange(step_counts.max()) < step_counts[..., None]
        steps = starts[samples][..., None] + used * np.arange(step_counts.max())
        share = float(length / span) if period is not None else 1.0
        free = scenario.law.unscheduled.free_modes()[0]
        is_resolved = (
            len(steps) >= _THINNING * _FEWEST_FRAMES and _THINNING * length <= frames * scale
        )
        thinning = _THINNING if is_resolved and (repeats > 1 or is_continuous) else 1
        rest = span, share, free, thinning
        if not is_continuous:
            lengths = used * np.diff(times)[steps]
            return cls(timeline, steps, used, lengths, repeats, None, *rest)
        sliver = length / frames / (repeats * _FINER)
        repeats *= _FINER
        return cls(timeline, steps, used, used * sliver, repeats, sliver, *rest)


def thinned_rows(count: int, most: int) -> tuple[list[int], list[int]]:
    """One frame in `most`, and for how many each then stands.

    Those numbers are powers of two. They add up to `count`, since a slow mode that resonates with
    the orbit is sensitive to the period.
    """
    whole, rest = divmod(count, most)
    factors = np.array([most] * whole + [2**bit for bit in range(most) if rest >> bit & 1])
    return (np.cumsum(factors) - (factors + 1) // 2).tolist(), factors.tolist()


def _extend_to_period(scenario: Scenario, span: float) -> Scenario:
    """Extend the run to a period after the first fixes, if reference, burns and memory allow."""
    run = scenario.run
    plan = scenario.timeline.events.fixes
    wanted = run.first_burn + span + 2 * scenario.timeline.interval
    wanted += plan.delay + 3 * plan.taken.every if plan else 0
    is_fixed = run.burn_times is not None or scenario.model.period is None
    if is_fixed or wanted <= run.duration or wanted > scenario.system.last_time:
        return scenario
    try:
        return scenario.lasting(wanted)
    except InputError:  # too many steps
        return scenario


def _window(
    timeline: AbstractTimeline, times: np.ndarray, starts: np.ndarray, period: float | None
) -> Int[np.ndarray, " edges"]:
    """The steps that bound the whole samples of a late period, or else of the run."""
    is_whole = times[-1] - times[starts[-1]] > (1 - 1e-3) * timeline.interval
    edges = np.r_[starts, len(times) - 1] if is_whole or len(starts) == 1 else starts
    if plan := timeline.events.fixes:
        begun = plan.taken.first + plan.delay + timeline.interval
        settled = begun if period else max(begun, times[-1] / 2)
        edges = edges[min(times[edges].searchsorted(settled), len(edges) - 2) :]
    if period is None:
        return edges
    settled = times[edges].searchsorted(_SETTLING_PERIODS * period)
    edges = edges[: max(settled, _SETTLING_SAMPLES)]
    # A few samples that do not add up to a period are no cycle of the loop.
    back = times[edges[-1]] - times[edges[:-1]]
    first = np.abs(back - period).argmin()
    return edges[first:] if abs(back[first] - period) < _NEAR_PERIOD * period else edges


def _cycle_length(timeline: AbstractTimeline) -> int:
    """The number of samples after which the pattern of fixes and samples repeats."""
    plan = timeline.events.fixes
    if plan is None or plan.taken.listed is not None:
        return 1
    ratio = Fraction(timeline.interval / plan.taken.every)
    for max_denominator in (8, 64, _LONGEST_CYCLE):
        nearest = ratio.limit_denominator(max_denominator)
        if abs(nearest / ratio - 1) < 1e-3:
            return nearest.denominator
    return round(1 / ratio)
