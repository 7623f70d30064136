"""Turn a table's segments into a trajectory that a model can follow, and warn of doubtful data."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsk.core.epochs import to_date
from jaxsk.core.errors import InputError
from jaxsk.core.text import duration, number
from jaxsk.core.units import DAY, Units
from jaxsk.io.formats.kernels import PLANETS, EphemerisKernel, load_ephemeris
from jaxsk.io.formats.segments import Segment
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.dynamics.ephemeris import Ephemeris
from jaxsk.models.orbits.arcs import Arcs, Knots
from jaxsk.models.orbits.following import Joint, Legs, Stretch, bridge_gaps, join_records
from jaxsk.models.orbits.trajectory import SLACK, Trajectory

#: Epochs within this many seconds are equal, since dates are often written to the millisecond.
SAME_TIME = 2e-3
#: Two records this close, and a hundred times closer than their neighbours, bracket a burn.
_BRACKET_S = 2.0
#: This acceleration, in m/s^2, is several times the solar pressure on any spacecraft but a sail.
_UNEXPLAINED = 1e-6
#: A smaller delta-v (in m/s) or position jump (in metres) is not worth a warning.
_SMALL_EFFORT = 0.01
_SMALL_JUMP = 10.0

#: An epoch, and why the table cannot be followed from there.
Obstacle = tuple[float, str]


class Covering(NamedTuple):
    """A model in which records are joined, its epoch, and a segment's states in its axes and SI."""

    dynamics: AbstractDynamics
    epoch: float
    states: Callable[[Segment], Float[np.ndarray, "records 6"]]

    @property
    def units(self) -> Units:
        return self.dynamics.units


def as_reference(
    segments: list[Segment],
    kernel: EphemerisKernel,
    system: Ephemeris,
    needed: float = math.inf,
    solar_pressure: float = 0.0,
) -> Trajectory:
    """Follow the table in the ephemeris model. The time `needed` is in its units."""

    def cover(parts: list[Segment]) -> Covering:
        """Load the same model again, over the time span of all these records."""
        start = min(part.epochs[0] for part in parts)
        days = (max(part.epochs[-1] for part in parts) - start) / DAY
        planets = [name for name in system.tracks if name in PLANETS]
        model = load_ephemeris(start, days, str(system.circular.name), planets, kernel.path)
        return Covering(model, start, lambda part: 1e3 * part.from_earth(kernel))

    second = system.units.time
    parts = order_segments(segments)
    return follow(parts, system.epoch, system.span * second, cover, needed * second, solar_pressure)


def follow(
    parts: list[Segment],
    start: float,
    span_s: float,
    cover: Callable[[list[Segment]], Covering],
    needed_s: float,
    solar_pressure: float = 0.0,
    moves_origin: bool = False,
) -> Trajectory:
    """Follow ordered segments from the epoch `start`, until the span or the table ends.

    A fault in the table raises an error if it comes within the time that is needed. A later fault
    only ends the trajectory.
    """
    check_covered(parts, start)
    end = min(start + span_s, parts[-1].stop)
    until = min(start + needed_s, end) - SAME_TIME

    def end_before(obstacles: list[Obstacle]) -> float:
        epoch, problem = min(obstacles, default=(end, ""))
        if epoch < until:
            raise InputError(problem)
        return min(epoch, end)

    end = end_before([gap for stop, gap in _gaps(parts) if stop > start + SAME_TIME])
    parts = _trim(parts, start, end)
    model = cover(parts)
    second = model.units.time
    arcs = Arcs(model.dynamics, solar_pressure)
    slack = SAME_TIME / second
    legs = [join_records(arcs, _stretch(part, model), slack / 4) for part in parts]
    first, last, joints = bridge_gaps(arcs, legs, slack)
    first, last = arcs.subdivide(first, last)

    lead = (start - model.epoch) / second
    early = lead + 2 * SLACK * span_s / second
    first, last = (knots.at(last.time > early) for knots in (first, last))
    end = end_before([*_impacts(model, first, last), *_unreachable_records(model, legs, early)])
    late = (end - SAME_TIME - model.epoch) / second
    joints = [joint for joint in joints if early < joint.time < late]
    run_end = (until - model.epoch) / second
    jumps = _jump_warnings(model, joints, run_end, moves_origin)
    for doubt in (*jumps, *_effort_warnings(model, legs, early, run_end)):
        warnings.warn(doubt, stacklevel=3)
    kept = first.time < late
    first, last = (k.at(kept)._replace(time=k.time[kept] - lead) for k in (first, last))
    covers_model = end > start + span_s - SAME_TIME
    span = (span_s if covers_model else end - start) / second
    times = [joint.time - lead for joint in joints]
    return Trajectory.through(first, last, span, solar_pressure, times)


def order_segments(segments: list[Segment]) -> list[Segment]:
    """Split the segments at their burns, sort them, and cut each one where the next begins."""
    if not all(segment.is_geometric for segment in segments):
        raise InputError(
            "is corrected for light time, so its states are not where the spacecraft was at the "
            "times given; request geometric states"
        )
    parts = [part for segment in segments for part in _split_at_burns(segment)]
    instants = [part.start for part in parts if part.stop - part.start <= SAME_TIME]
    parts = sorted((p for p in parts if p.stop - p.start > SAME_TIME), key=lambda p: p.start)
    if not parts:
        raise InputError("has no two records at different times, so it is no trajectory")
    for epoch in instants:
        if not any(p.start - _BRACKET_S <= epoch <= p.stop + _BRACKET_S for p in parts):
            problem = f"the segment at {to_date(epoch)} holds one instant only, and is left out"
            warnings.warn(problem, stacklevel=3)
    kept = []
    for earlier, later in itertools.pairwise(parts):
        if earlier.stop > later.start + _BRACKET_S:
            span = f"{to_date(later.start)} to {to_date(min(earlier.stop, later.stop))}"
            if earlier.name != later.name:
                problem = f"holds both '{earlier.name}' and '{later.name}' from {span}"
                raise InputError(f"{problem}; keep one of them")
            warnings.warn(f"two segments cover {span}; the later is followed", stacklevel=3)
        if later.start - earlier.start > SAME_TIME:
            stop = later.start if earlier.stop > later.start else earlier.stop
            kept.append(dataclasses.replace(earlier, useable=(earlier.start, stop)))
    return [*kept, parts[-1]]


def check_covered(parts: list[Segment], epoch: float) -> None:
    if not parts[0].start - SAME_TIME <= epoch < parts[-1].stop - SAME_TIME:
        span = f"{to_date(parts[0].start)} to {to_date(parts[-1].stop)}"
        raise InputError(f"the epoch lies outside the table, which covers {span}")


def _split_at_burns(segment: Segment) -> Iterator[Segment]:
    steps = np.diff(segment.epochs)
    around = np.minimum(np.r_[np.inf, steps[:-1]], np.r_[steps[1:], np.inf])
    is_jump = (steps < SAME_TIME) | (steps < np.minimum(_BRACKET_S, around / 100))
    edges = [0, *(np.flatnonzero(is_jump) + 1), len(segment.epochs)]
    for first, after in itertools.pairwise(edges):
        if segment.epochs[first] <= segment.stop and segment.epochs[after - 1] >= segment.start:
            yield segment.select_records(slice(first, after))


def _gaps(parts: list[Segment]) -> Iterator[tuple[float, Obstacle]]:
    """Yield the end and obstacle of each gap that exceeds the spacing of the nearby records."""
    for earlier, later in itertools.pairwise(parts):
        spacing = max(np.diff(earlier.epochs)[-2:].max(), np.diff(later.epochs)[:2].max())
        gap = later.start - earlier.stop
        if gap > 1.01 * spacing:
            span = f"from {to_date(earlier.stop)} to {to_date(later.start)}"
            remedy = "end the run before it, start it after, or supply the missing segment"
            yield later.start, (earlier.stop, f"has a gap of {duration(gap)}, {span}; {remedy}")


def _trim(parts: list[Segment], start: float, end: float) -> list[Segment]:
    """Keep only the records that are needed from `start` to `end`."""
    first = max(sum(part.start <= start + SAME_TIME for part in parts) - 1, 0)
    last = sum(part.stop < end - SAME_TIME for part in parts)
    kept = []
    for part in parts[first : last + 1]:
        low = min(max(start, part.start), part.stop - SAME_TIME)
        high = max(min(end, part.stop), part.start + SAME_TIME)
        first_record = max(part.epochs.searchsorted(low, "right") - 1, 0)
        kept.append(part.select_records(slice(first_record, part.epochs.searchsorted(high) + 1)))
    return kept


def _stretch(part: Segment, model: Covering) -> Stretch:
    units = model.units
    times = (np.r_[part.epochs, part.start, part.stop] - model.epoch) / units.time
    states = model.states(part) / np.repeat([[units.length, units.velocity]], 3, axis=1)
    return Stretch(times[:-2], states, *times[-2:])


def _epoch(model: Covering, time: float) -> float:
    return model.epoch + float(time) * model.units.time


def _impacts(model: Covering, first: Knots, last: Knots) -> Iterator[Obstacle]:
    for piece in np.flatnonzero(np.maximum(first.body, last.body) >= 0)[:1]:
        inside = first if first.body[piece] >= 0 else last
        name = model.dynamics.bodies(0.0)[inside.body[piece]].name
        date = to_date(_epoch(model, inside.time[piece]))
        remedy = "check the table's centre and units, or end the run sooner"
        problem = f"the path lies inside the {name} at {date}; {remedy}"
        yield _epoch(model, first.time[piece]), problem


def _unreachable_records(
    model: Covering, stretches: list[Legs], after: float
) -> Iterator[Obstacle]:
    for legs in stretches:
        is_clear = (legs.first.body < 0) & (legs.last.time > after)
        for leg in np.flatnonzero(~legs.is_joined & is_clear)[:1]:
            start, stop = (_epoch(model, knots.time[leg]) for knots in (legs.first, legs.last))
            problem = f"no path joins the records at {to_date(start)} and {to_date(stop)}"
            remedy = "check the table's centre, frame and units, or give closer records"
            yield start + SAME_TIME / 2, f"{problem}; {remedy}"


def _jump_warnings(
    model: Covering, joints: list[Joint], until: float, moves_origin: bool
) -> Iterator[str]:
    jumps = []
    for joint in joints:
        size = joint.position_jump * model.units.length
        allowed = _SMALL_JUMP + _UNEXPLAINED * (joint.gap * model.units.time) ** 2 / 2
        if joint.time < until and size > allowed:
            jumps.append((size, joint.time))
    if jumps:
        size, time = max(jumps)
        others = f", the largest of {len(jumps)} jumps" if len(jumps) > 1 else ""
        place = f"{number(size / 1e3)} km at {to_date(_epoch(model, time))}"
        effect = (
            "the spacecraft is moved with it" if moves_origin else "the law pays to follow that"
        )
        yield f"the table's position jumps by {place}{others}; {effect}"


def _effort_warnings(
    model: Covering, stretches: list[Legs], start: float, stop: float
) -> Iterator[str]:
    starts, ends, efforts = np.hstack([[s.first.time, s.last.time, s.effort] for s in stretches])
    efforts = efforts * model.units.velocity
    is_large = efforts > _UNEXPLAINED * (ends - starts) * model.units.time
    efforts = np.where(is_large & (ends > start) & (starts < stop), efforts, 0.0)
    if efforts.sum() > _SMALL_EFFORT:
        worst = efforts.argmax()
        count = np.count_nonzero(efforts)
        dates = " and ".join(to_date(_epoch(model, times[worst])) for times in (starts, ends))
        others = f", and {count:,} such pairs {number(efforts.sum())} m/s" if count > 1 else ""
        yield (
            f"the model cannot join the table's records at {dates} by coasting: they take "
            f"{number(efforts[worst])} m/s{others}. The law pays for that, be it a burn within a "
            "segment, a force that the model lacks, or too few digits"
        )
