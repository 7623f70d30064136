"""A trajectory through a table's records, joined by the dynamics from each to the next.

Each arc gets the push, linear in time, that brings it to the next record. That push stands for
whatever the spacecraft felt and the model lacks.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsk.models.orbits.arcs import BY_PUSH, Arcs, Knots

#: Each record is a good guess, so a leg that needs more will not converge.
_ITERATIONS = 12
#: An arc has arrived when it misses by this share of its distance from the origin.
_ARRIVED = 1e-9
_EXACT = 1e-14
_QUADRATURE = (np.arange(16) + 0.5) / 16


class Stretch(NamedTuple):
    """Records with no jump among them, in model units. Only `start` to `stop` is used."""

    times: Float[np.ndarray, " records"]
    states: Float[np.ndarray, "records 6"]
    start: float
    stop: float


class Legs(NamedTuple):
    """The used part of each arc between two records.

    Attributes:
        effort: the delta-v of its push.
        is_joined: false if no push was found that reaches the next record.
    """

    first: Knots
    last: Knots
    effort: Float[np.ndarray, " legs"]
    is_joined: Bool[np.ndarray, " legs"]


class Joint(NamedTuple):
    """Where one stretch meets the next, after a `gap` that was bridged by coasting."""

    time: float
    gap: float
    position_jump: float


def legs_of(arcs: Arcs, stretch: Stretch, slack: float) -> Legs:
    """An arc of which no more than `slack` is used is left out."""
    times, states, start, stop = stretch
    used = np.flatnonzero((times[1:] > start + slack) & (times[:-1] < stop - slack))
    starts = times[used]
    ends = times[used + 1]
    origins = states[used]
    goals = states[used + 1]
    pushes, is_joined = _pushes(arcs, starts, origins, ends, goals)
    first = arcs.propagate(starts, origins, np.maximum(starts, start), pushes)[0]
    last = arcs.propagate(starts, origins, np.minimum(ends, stop), pushes)[0]
    last = last._replace(state=np.where((is_joined & (ends <= stop))[:, None], goals, last.state))
    lengths = last.time - first.time
    changes = first.push[:, 3:] * lengths[:, None]
    sampled = first.push[:, :3, None] + np.multiply.outer(changes, _QUADRATURE)
    return Legs(first, last, np.linalg.norm(sampled, axis=1).mean(1) * lengths, is_joined)


def _pushes(
    arcs: Arcs, starts: np.ndarray, origins: np.ndarray, ends: np.ndarray, goals: np.ndarray
) -> tuple[Float[np.ndarray, "arcs 6"], Bool[np.ndarray, " arcs"]]:
    """By Newton's method. An arc stops when its miss doubles, or has arrived and stalls."""
    pushes = np.zeros_like(origins)
    misses = np.full(len(starts), np.inf)
    best = pushes.copy()
    rows = np.arange(len(starts))
    for _ in range(_ITERATIONS):
        reached, slopes = arcs.propagate(
            starts[rows], origins[rows], ends[rows], pushes[rows], BY_PUSH
        )
        miss = goals[rows] - reached.state
        size = np.abs(miss).max(1) / np.linalg.norm(goals[rows, :3], axis=1)
        goes_on = (size > _EXACT) & (size < misses[rows] / np.where(size < _ARRIVED, 2, 0.5))
        better = size < misses[rows]
        best[rows[better]], misses[rows[better]] = pushes[rows[better]], size[better]
        if not len(rows := rows[goes_on]):
            break
        pushes[rows] += np.linalg.solve(slopes[goes_on], miss[goes_on, :, None])[..., 0]
    return best, misses < _ARRIVED


def bridged(arcs: Arcs, stretches: list[Legs], slack: float) -> tuple[Knots, Knots, list[Joint]]:
    """All the legs' ends, with the gaps between stretches closed. Times within `slack` are one.

    The earlier stretch coasts on and the later one back, to the time at which they come closest.
    """
    firsts = [s.first for s in stretches]
    lasts = [s.last for s in stretches]
    joints = []
    for earlier, later in itertools.pairwise(stretches):
        before = earlier.last.at([-1])
        after = later.first.at([0])
        ends = Knots.joined(before, after)
        gap = float(after.time[0] - before.time[0])
        time = float(after.time[0])
        if gap > slack:
            arrived = arcs.propagate(before.time, before.state, after.time)[0]
            apart, faster = (after.state - arrived.state).reshape(2, 3)
            back = np.clip(apart @ faster / (faster @ faster + 1e-300), 0, gap)
            if back > slack:
                time = float(before.time[0] if back > gap - slack else time - back)
            coasting = arcs.knots(ends.time, ends.state)
            ends = arcs.propagate(ends.time, ends.state, np.full(2, time))[0]
            for first, last in ((coasting.at([0]), ends.at([0])), (ends.at([1]), coasting.at([1]))):
                if last.time[0] - first.time[0] > slack / 2:
                    firsts.append(first)
                    lasts.append(last)
        joints.append(Joint(time, gap, float(np.linalg.norm(np.diff(ends.state[:, :3], axis=0)))))
    return Knots.joined(*firsts), Knots.joined(*lasts), joints
