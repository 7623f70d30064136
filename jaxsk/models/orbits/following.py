"""Join a table's records into a trajectory, by propagating from each record to the next.

Each arc gets the push (an extra acceleration, linear in time) that brings it to the next record.
The push stands for whatever force the spacecraft felt and the model lacks.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsk.models.orbits.arcs import BY_PUSH, Arcs, Knots

#: Each record is a good guess, so an arc that needs more Newton iterations will not converge.
_ITERATIONS = 12
#: An arc has arrived when it misses by this share of its distance from the origin.
_ARRIVED = 1e-9
_EXACT = 1e-14
_QUADRATURE = (np.arange(16) + 0.5) / 16


class Stretch(NamedTuple):
    """Records with no jump among them, in model units, used only from `start` to `stop`."""

    times: Float[np.ndarray, " records"]
    states: Float[np.ndarray, "records 6"]
    start: float
    stop: float


class Legs(NamedTuple):
    """The used part of each arc between two records.

    Attributes:
        effort: the delta-v of each arc's push.
        is_joined: false if no push was found that reaches the next record.
    """

    first: Knots
    last: Knots
    effort: Float[np.ndarray, " legs"]
    is_joined: Bool[np.ndarray, " legs"]


class Joint(NamedTuple):
    """The point where one stretch meets the next, after a `gap` that was bridged by coasting."""

    time: float
    gap: float
    position_jump: float


def join_records(arcs: Arcs, stretch: Stretch, slack: float) -> Legs:
    """Join the records of a stretch, leaving out any arc of which at most `slack` is used."""
    times, states, start, stop = stretch
    used = np.flatnonzero((times[1:] > start + slack) & (times[:-1] < stop - slack))
    starts = times[used]
    ends = times[used + 1]
    origins = states[used]
    goals = states[used + 1]
    pushes, is_joined = _solve_pushes(arcs, starts, origins, ends, goals)
    first = arcs.propagate(starts, origins, np.maximum(starts, start), pushes)[0]
    last = arcs.propagate(starts, origins, np.minimum(ends, stop), pushes)[0]
    last = last._replace(state=np.where((is_joined & (ends <= stop))[:, None], goals, last.state))
    lengths = last.time - first.time
    changes = first.push[:, 3:] * lengths[:, None]
    sampled = first.push[:, :3, None] + np.multiply.outer(changes, _QUADRATURE)
    return Legs(first, last, np.linalg.norm(sampled, axis=1).mean(1) * lengths, is_joined)


def _solve_pushes(
    arcs: Arcs, starts: np.ndarray, origins: np.ndarray, ends: np.ndarray, goals: np.ndarray
) -> tuple[Float[np.ndarray, "arcs 6"], Bool[np.ndarray, " arcs"]]:
    """Find each arc's push by Newton's method, and report whether the arc arrives.

    The iteration of an arc stops when its miss doubles, or when it has arrived and stalls.
    """
    pushes = np.zeros_like(origins)
    misses = np.full(len(starts), np.inf)
    best = pushes.copy()
    rows = np.arange(len(starts))
    for _ in range(_ITERATIONS):
        unfinished = starts[rows], origins[rows], ends[rows], pushes[rows]
        arrivals, jacobians = arcs.propagate(*unfinished, BY_PUSH)
        miss = goals[rows] - arrivals.state
        size = np.abs(miss).max(1) / np.linalg.norm(goals[rows, :3], axis=1)
        goes_on = (size > _EXACT) & (size < misses[rows] / np.where(size < _ARRIVED, 2, 0.5))
        better = size < misses[rows]
        best[rows[better]] = pushes[rows[better]]
        misses[rows[better]] = size[better]
        rows = rows[goes_on]
        if not len(rows):
            break
        pushes[rows] += np.linalg.solve(jacobians[goes_on], miss[goes_on, :, None])[..., 0]
    return best, misses < _ARRIVED


def bridge_gaps(
    arcs: Arcs, stretches: list[Legs], slack: float
) -> tuple[Knots, Knots, list[Joint]]:
    """Close the gaps between stretches, and return the ends of all legs, and the joints.

    The earlier stretch coasts forwards and the later one backwards, to the time at which they come
    closest. Times within `slack` of each other count as equal.
    """
    firsts = [s.first for s in stretches]
    lasts = [s.last for s in stretches]
    joints = []
    for earlier, later in itertools.pairwise(stretches):
        before = earlier.last.at([-1])
        after = later.first.at([0])
        ends = Knots.concatenate(before, after)
        gap = float(after.time[0] - before.time[0])
        time = float(after.time[0])
        if gap > slack:
            arrived = arcs.propagate(before.time, before.state, after.time)[0]
            position_miss, velocity_miss = (after.state - arrived.state).reshape(2, 3)
            speed_squared = velocity_miss @ velocity_miss + 1e-300
            back = np.clip(position_miss @ velocity_miss / speed_squared, 0, gap)
            if back > slack:
                time = float(before.time[0] if back > gap - slack else time - back)
            coasting = arcs.knots(ends.time, ends.state)
            ends = arcs.propagate(ends.time, ends.state, np.full(2, time))[0]
            for first, last in ((coasting.at([0]), ends.at([0])), (ends.at([1]), coasting.at([1]))):
                if last.time[0] - first.time[0] > slack / 2:
                    firsts.append(first)
                    lasts.append(last)
        joints.append(Joint(time, gap, float(np.linalg.norm(np.diff(ends.state[:, :3], axis=0)))))
    return Knots.concatenate(*firsts), Knots.concatenate(*lasts), joints
