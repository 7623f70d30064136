"""Which steps of a run stand for its loop: those of an orbit, in frames that each repeat a while.

A frame is one whole cycle of samples and fixes. Where the loop changes slowly, one frame in a few
is linearised and counts for them all, so that 30,000 samples an orbit cost no more than 60.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsk.core.errors import InputError
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.timeline import AbstractTimeline

#: A frame stands for at most this share of the motion's time scale, and of the orbit.
_OF_TIME_SCALE = 0.25
_OF_SPAN = 1 / 32
#: Bounds on the work: frames in a span, linearised samples in all, and samples in one frame.
_USUAL_FRAMES = 512
_MOST_SAMPLES = 4096
_LONGEST_CYCLE = 2048
#: A continuous loop is taken as one sampled this much faster than its solver steps.
_FINER = 4096
#: Samples whose lengths differ by less than this share are alike, so one may stand for others.
_EVEN = 1e-2
#: Whole samples seldom add up to a period exactly. They count as one within this share of it.
_NEAR_PERIOD = 0.02


class Frames(NamedTuple):
    """`steps` are numbers in the `timeline`. Rows are padded with steps that are not `used`.

    Attributes:
        repeats: how many times each frame acts.
        sliver: under continuous control, the length to which each step is cut.
        share: of the span that they cover, which is under one if the run is short of a period.
        span: the time over which multipliers are given: a period, or else the run.
    """

    timeline: AbstractTimeline
    steps: Int[np.ndarray, "frames samples steps"]
    used: Bool[np.ndarray, "frames samples steps"]
    lengths: Float[np.ndarray, "frames samples steps"]
    repeats: int
    sliver: float | None
    span: float
    share: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Frames":
        period = scenario.model.period
        span = scenario.run.duration if period is None else float(period)
        scenario = _long_enough(scenario, span)
        timeline = scenario.timeline
        times, starts = timeline.nodes()
        is_continuous = scenario.sample_time is None and timeline.events.fixes is None
        starts = _window(timeline, times, starts, None if period is None else span)
        count = len(starts) - 1
        length = times[starts[-1]] - times[starts[0]]
        cycle = min(_cycle(timeline), count)
        scale = min(scenario.system.time_scale, scenario.model.reference.shortest_time_scale)
        longest = min(
            max(_OF_TIME_SCALE * scale, min(span / _USUAL_FRAMES, scale)), _OF_SPAN * span
        )
        cycles = count // cycle
        # Many long cycles are thinned further, but never past the time in which the plant changes.
        changing = scenario.model.reference.shortest_time_scale
        changing = changing if scenario.system.knot_times is None else scale
        thinned = min(2 * count / _MOST_SAMPLES, cycles / 4, changing * cycles / length)
        wanted = max(longest * cycles / length, thinned * (cycle > 1))
        is_even = np.ptp(np.diff(times[starts])) < _EVEN * length / count
        repeats = 2 ** math.floor(math.log2(max(wanted, 1.0))) if is_even else 1
        frames = round(cycles / repeats)
        firsts = cycle * ((np.arange(frames) + 0.5) * cycles / frames).astype(int)
        firsts = firsts if period is not None else firsts[-max(_MOST_SAMPLES // cycle, 4) :]
        samples = firsts[:, None] + np.arange(cycle)
        counts = np.ones_like(samples) if is_continuous else np.diff(starts)[samples]
        used = np.arange(counts.max()) < counts[..., None]
        steps = starts[samples][..., None] + used * np.arange(counts.max())
        covered = span, float(length / span) if period is not None else 1.0
        if not is_continuous:
            return cls(timeline, steps, used, used * np.diff(times)[steps], repeats, None, *covered)
        sliver = length / frames / (repeats * _FINER)
        return cls(timeline, steps, used, used * sliver, repeats * _FINER, sliver, *covered)


def _long_enough(scenario: Scenario, span: float) -> Scenario:
    """For a whole period after the first fixes, if the reference, the burns and memory allow."""
    run = scenario.run
    timeline = scenario.timeline
    plan = scenario.timeline.events.fixes
    wanted = run.first_burn + span + 2 * timeline.interval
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
    """The steps that bound the whole samples of the last period, or else of the run."""
    is_whole = times[-1] - times[starts[-1]] > (1 - 1e-3) * timeline.interval
    edges = np.r_[starts, len(times) - 1] if is_whole or len(starts) == 1 else starts
    if plan := timeline.events.fixes:
        begun = plan.taken.first + plan.delay + timeline.interval
        settled = begun if period else max(begun, times[-1] / 2)
        edges = edges[min(times[edges].searchsorted(settled), len(edges) - 2) :]
    if period is None:
        return edges
    # A few samples that do not add up to a period are no cycle of the loop.
    back = times[edges[-1]] - times[edges[:-1]]
    first = np.abs(back - period).argmin()
    return edges[first:] if abs(back[first] - period) < _NEAR_PERIOD * period else edges


def _cycle(timeline: AbstractTimeline) -> int:
    """The samples after which fixes come at the same places again."""
    plan = timeline.events.fixes
    if plan is None or plan.taken.listed is not None:
        return 1
    ratio = Fraction(timeline.interval / plan.taken.every)
    for most in (8, 64, _LONGEST_CYCLE):
        if abs((near := ratio.limit_denominator(most)) / ratio - 1) < 1e-3:
            return near.denominator
    return round(1 / ratio)
