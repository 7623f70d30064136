"""A table's segments as a reference in the ephemeris model, and what is doubtful about them."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator

import numpy as np

from jaxsk.core.errors import InputError
from jaxsk.core.text import duration, number
from jaxsk.core.units import DAY
from jaxsk.io.formats.epochs import to_date
from jaxsk.io.formats.kernels import PLANETS, Kernel, load_ephemeris
from jaxsk.io.formats.segments import Segment
from jaxsk.models.dynamics.ephemeris import Ephemeris
from jaxsk.models.orbits.arcs import Arcs, Knots
from jaxsk.models.orbits.following import Joint, Legs, Stretch, bridged, legs_of
from jaxsk.models.orbits.trajectory import SLACK, Trajectory

#: In seconds. Dates are often written to the millisecond.
_SAME_TIME = 2e-3
#: Two records this close, and a hundred times closer than their neighbours, bracket a burn.
_BRACKET_S = 2.0
#: In m/s^2: several times the solar pressure on any spacecraft but a sail.
_UNEXPLAINED = 1e-6
#: In m/s and in metres: less than this is not worth a warning.
_SMALL_EFFORT = 0.01
_SMALL_JUMP = 10.0

#: An epoch, and why the table cannot be followed from there.
Obstacle = tuple[float, str]


def as_reference(
    segments: list[Segment],
    kernel: Kernel,
    system: Ephemeris,
    needed: float = math.inf,
    solar_pressure: float = 0.0,
) -> Trajectory:
    """The table from the model's epoch to the end of its span, or of the table.

    A fault of the table is refused if it comes before the time `needed`. After that it only ends
    the reference.
    """
    second = system.units.time
    parts = in_order(segments)
    check_covered(parts, system.epoch)
    end = min(system.epoch + system.span * second, parts[-1].stop)
    until = min(system.epoch + needed * second, end) - _SAME_TIME

    def stopped(obstacles: list[Obstacle]) -> float:
        epoch, problem = min(obstacles, default=(end, ""))
        if epoch < until:
            raise InputError(problem)
        return min(epoch, end)

    end = stopped([gap for stop, gap in _gaps(parts) if stop > system.epoch + _SAME_TIME])
    parts = _within(parts, system.epoch, end)
    sky = _covering(parts, system, kernel)
    arcs = Arcs(sky, solar_pressure)
    legs = [legs_of(arcs, _stretch(part, kernel, sky), _SAME_TIME / second / 4) for part in parts]
    *ends, joints = bridged(arcs, legs, _SAME_TIME / second)
    first, last = arcs.subdivided(*ends)

    lead = (system.epoch - sky.epoch) / second
    early = lead + 2 * SLACK * system.span
    first, last = (knots.at(last.time > early) for knots in (first, last))
    end = stopped([*_buried(sky, first, last), *_unjoined(sky, legs, early)])
    joints = [j for j in joints if early < j.time < (end - _SAME_TIME - sky.epoch) / second]
    used = early, (until - sky.epoch) / second
    for doubt in (*_jumps(sky, joints, used[1]), *_unexplained(sky, legs, *used)):
        warnings.warn(doubt, stacklevel=3)
    kept = first.time < (end - _SAME_TIME - sky.epoch) / second
    first, last = (k.at(kept)._replace(time=k.time[kept] - lead) for k in (first, last))
    span = system.span if end > system.epoch + system.span * second - _SAME_TIME else None
    times = [joint.time - lead for joint in joints]
    return Trajectory.through(
        first, last, span or (end - system.epoch) / second, solar_pressure, times
    )


def in_order(segments: list[Segment]) -> list[Segment]:
    """Split at each burn within a segment, sorted, and with each cut where the next begins."""
    if not all(segment.is_geometric for segment in segments):
        raise InputError(
            "is corrected for light time, so its states are not where the spacecraft was at the "
            "times given; request geometric states"
        )
    parts = [part for segment in segments for part in _split(segment)]
    instants = [part.start for part in parts if part.stop - part.start <= _SAME_TIME]
    parts = sorted((p for p in parts if p.stop - p.start > _SAME_TIME), key=lambda p: p.start)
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
                raise InputError(
                    f"holds both '{earlier.name}' and '{later.name}' from {span}; keep one of them"
                )
            warnings.warn(f"two segments cover {span}; the later is followed", stacklevel=3)
        if later.start - earlier.start > _SAME_TIME:
            stop = later.start if earlier.stop > later.start else earlier.stop
            kept.append(dataclasses.replace(earlier, useable=(earlier.start, stop)))
    return [*kept, parts[-1]]


def check_covered(parts: list[Segment], epoch: float) -> None:
    if not parts[0].start - _SAME_TIME <= epoch < parts[-1].stop - _SAME_TIME:
        span = f"{to_date(parts[0].start)} to {to_date(parts[-1].stop)}"
        raise InputError(f"the epoch lies outside the table, which covers {span}")


def _split(segment: Segment) -> Iterator[Segment]:
    steps = np.diff(segment.epochs)
    around = np.minimum(np.r_[np.inf, steps[:-1]], np.r_[steps[1:], np.inf])
    is_jump = (steps < _SAME_TIME) | (steps < np.minimum(_BRACKET_S, around / 100))
    edges = [0, *(np.flatnonzero(is_jump) + 1), len(segment.epochs)]
    for first, after in itertools.pairwise(edges):
        if segment.epochs[first] <= segment.stop and segment.epochs[after - 1] >= segment.start:
            yield segment.only(slice(first, after))


def _gaps(parts: list[Segment]) -> Iterator[tuple[float, Obstacle]]:
    """Each with its end. One no longer than the records on either side are apart is bridged."""
    for earlier, later in itertools.pairwise(parts):
        spacing = max(np.diff(earlier.epochs)[-2:].max(), np.diff(later.epochs)[:2].max())
        if (gap := later.start - earlier.stop) > 1.01 * spacing:
            span = f"from {to_date(earlier.stop)} to {to_date(later.start)}"
            remedy = "end the run before it, start it after, or supply the missing segment"
            yield later.start, (earlier.stop, f"has a gap of {duration(gap)}, {span}; {remedy}")


def _within(parts: list[Segment], start: float, end: float) -> list[Segment]:
    """With only the records that are needed from `start` to `end`."""
    first = max(sum(part.start <= start + _SAME_TIME for part in parts) - 1, 0)
    last = sum(part.stop < end - _SAME_TIME for part in parts)
    kept = []
    for part in parts[first : last + 1]:
        low = min(max(start, part.start), part.stop - _SAME_TIME)
        high = max(min(end, part.stop), part.start + _SAME_TIME)
        records = max(part.epochs.searchsorted(low, "right") - 1, 0), part.epochs.searchsorted(high)
        kept.append(part.only(slice(records[0], records[1] + 1)))
    return kept


def _covering(parts: list[Segment], system: Ephemeris, kernel: Kernel) -> Ephemeris:
    """The same model, over all of these records."""
    start = min(part.epochs[0] for part in parts)
    days = (max(part.epochs[-1] for part in parts) - start) / DAY
    planets = [name for name in system.tracks if name in PLANETS]
    return load_ephemeris(start, days, str(system.circular.name), planets, kernel.path)


def _stretch(part: Segment, kernel: Kernel, sky: Ephemeris) -> Stretch:
    units = sky.units
    times = (np.r_[part.epochs, part.start, part.stop] - sky.epoch) / units.time
    states = 1e3 * part.from_earth(kernel) / np.repeat([[units.length, units.velocity]], 3, axis=1)
    return Stretch(times[:-2], states, *times[-2:])


def _epoch(sky: Ephemeris, time: float) -> float:
    return sky.epoch + float(time) * sky.units.time


def _buried(sky: Ephemeris, first: Knots, last: Knots) -> Iterator[Obstacle]:
    for piece in np.flatnonzero(np.maximum(first.body, last.body) >= 0)[:1]:
        inside = first if first.body[piece] >= 0 else last
        name = sky.bodies(0.0)[inside.body[piece]].name
        date = to_date(_epoch(sky, inside.time[piece]))
        remedy = "check the table's centre and units, or end the run sooner"
        problem = f"the path lies inside the {name} at {date}; {remedy}"
        yield _epoch(sky, first.time[piece]), problem


def _unjoined(sky: Ephemeris, stretches: list[Legs], after: float) -> Iterator[Obstacle]:
    for legs in stretches:
        is_clear = (legs.first.body < 0) & (legs.last.time > after)
        for leg in np.flatnonzero(~legs.is_joined & is_clear)[:1]:
            start, stop = (_epoch(sky, knots.time[leg]) for knots in (legs.first, legs.last))
            problem = f"no path joins the records at {to_date(start)} and {to_date(stop)}"
            remedy = "check the table's centre, frame and units, or give closer records"
            yield start + _SAME_TIME / 2, f"{problem}; {remedy}"


def _jumps(sky: Ephemeris, joints: list[Joint], until: float) -> Iterator[str]:
    metres = [
        (size, joint.time)
        for joint in joints
        if joint.time < until
        and (size := joint.position_jump * sky.units.length)
        > _SMALL_JUMP + _UNEXPLAINED * (joint.gap * sky.units.time) ** 2 / 2
    ]
    if metres:
        size, time = max(metres)
        others = f", the largest of {len(metres)} jumps" * (len(metres) > 1)
        yield (
            f"the table's position jumps by {number(size / 1e3)} km at {to_date(_epoch(sky, time))}"
            f"{others}; the law pays to follow that"
        )


def _unexplained(sky: Ephemeris, stretches: list[Legs], start: float, stop: float) -> Iterator[str]:
    starts, ends, efforts = np.hstack([[s.first.time, s.last.time, s.effort] for s in stretches])
    efforts = efforts * sky.units.velocity
    is_large = efforts > _UNEXPLAINED * (ends - starts) * sky.units.time
    efforts = np.where(is_large & (ends > start) & (starts < stop), efforts, 0.0)
    if efforts.sum() > _SMALL_EFFORT:
        worst = efforts.argmax()
        count = np.count_nonzero(efforts)
        dates = " and ".join(to_date(_epoch(sky, times[worst])) for times in (starts, ends))
        others = f", and {count:,} such pairs {number(efforts.sum())} m/s" * int(count > 1)
        yield (
            f"the model cannot join the table's records at {dates} by coasting: they take "
            f"{number(efforts[worst])} m/s{others}. The law pays for that, be it a burn within a "
            "segment, a force that the model lacks, or too few digits"
        )
