"""Building the fence that keeps a law's settings where their frozen loops meet the limits.

Each setting that misses a limit gives a wall: the tangent to the limit, a little inside it.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.frozen import FrozenLoops, Pool
from jaxsk.analysis.linear.visits import Settings
from jaxsk.control.safeguards import Fence

#: A fixed count, so that adding a wall does not recompile the loop.
WALLS = 40
#: How far along the way from the centre to the limit a wall stands.
_INSIDE = 0.95
#: New runs reach a little further than those seen, so the pool is stretched by this much first.
_STRETCH = 1.2
#: The share of a margin that is kept in hand, for points that are weaker than any that was found.
_ROOM = 0.01
#: Bounds the work of building a fence.
_MOST_CUTS = 40
#: This many bisections place a wall to under 1 %.
_BISECTIONS = 7
#: The slack that is sought for the centre, and how much of it a squared unit of distance costs.
_ROOMY = 0.2
_NEARNESS = 0.02
#: Stands for the slack of a loop that has no figures.
_FAR_OUTSIDE = 1e3
#: Bounds the work of seeking the centre, which need not be the best one.
_MOST_CLIMBS = 12
#: The least cosine between a wall's normal and its ray. A wall along the ray would not stop it.
_LEAST_COSINE = 0.05

Demands = Sequence[tuple[FrozenLoops, Limit]]


def find_centre(demands: Demands) -> Settings | None:
    """Settings well inside the limits, though tuned gains lie on them; None if none are found.

    It maximises the least slack, which is the last coordinate of the search.
    """
    low, high = demands[0][0].law.setting_range
    tried: list[tuple[float, Settings]] = []

    def room(x: Settings) -> np.ndarray:
        slacks = np.array([_slack_for_centre(*demand, x[:-1]) for demand in demands])
        tried.append((min(slacks.min(), _ROOMY) - _NEARNESS * x[:-1] @ x[:-1], x[:-1].copy()))
        return slacks - x[-1]

    def slopes(x: Settings) -> np.ndarray:
        return np.array([np.r_[loops.slope(limit, x[:-1]), -1.0] for loops, limit in demands])

    def cost(x: Settings) -> tuple[float, Settings]:
        return _NEARNESS * x[:-1] @ x[:-1] - x[-1], np.r_[2 * _NEARNESS * x[:-1], -1.0]

    start = np.zeros(len(low) + 1)
    start[-1] = room(start).min()
    if start[-1] < _ROOMY:
        scipy.optimize.minimize(
            cost,
            start,
            jac=True,
            method="SLSQP",
            bounds=[*zip(low, high, strict=True), (None, _ROOMY)],
            constraints={"type": "ineq", "fun": room, "jac": slopes},
            options={"maxiter": _MOST_CLIMBS, "ftol": 1e-3},
        )
    centre = max(tried, key=lambda pair: pair[0])[1]
    return centre if all(_slack_for_centre(*demand, centre) > 0 for demand in demands) else None


def _slack_for_centre(loops: FrozenLoops, limit: Limit, settings: Settings) -> float:
    slack = max(loops.slack(limit, settings), -_FAR_OUTSIDE)
    # A slow mode of a filter is near to one at any gains, and far from unstable.
    return _ROOMY if slack > 0 and not limit.is_lower and limit.value >= 1 else slack


def pull_inside(fence: Fence, pool: Pool) -> Pool:
    offsets = pool - fence.centre
    return fence.centre + offsets / np.maximum((offsets @ fence.walls.T).max(1), 1.0)[:, None]


def add_walls(fence: Fence, demands: Demands, pool: Pool, spread: int) -> Fence:
    """Add walls until no point of the pool is found to miss a limit once it is inside.

    So many points are `spread` over the pool, besides its extremes.
    """
    stretched = fence.centre + _STRETCH * (pool - fence.centre)
    pool = np.clip(stretched, *demands[0][0].law.setting_range)
    cuts = 0
    for loops, limit in demands:
        room = min(_ROOM, loops.slack(limit, fence.centre) / 4) if limit.is_lower else 0.0
        while cuts < _MOST_CUTS:
            before = cuts
            points = pull_inside(fence, pool)
            rows = loops.extremes(points, fence, spread)
            for slack, row in sorted(zip(loops.slacks(limit, points[rows]), rows, strict=True)):
                point = pull_inside(fence, pool[row, None])[0]
                if slack < room and loops.slack(limit, point) < room:
                    fence = _with_wall(fence, loops, limit, point, room)
                    cuts += 1
            if cuts == before:
                weakest = loops.weakest(limit, points, rows)
                point = points[weakest.row]
                slack = loops.exact_slack(limit, point) if weakest.slack >= room else weakest.slack
                if slack >= room:
                    break
                fence = _with_wall(fence, loops, limit, point, room + weakest.slack - slack)
                cuts += 1
    return fence


def _with_wall(
    fence: Fence, loops: FrozenLoops, limit: Limit, outside: Settings, room: float
) -> Fence:
    """Add a wall where the ray from the centre to a point `outside` the limit crosses it.

    The estimate of the slack must have this much `room` at that point, and less nearer the centre.
    """
    ray = outside - fence.centre
    if not ray[: loops.loop_settings].any():  # the centre itself misses, as validation will show
        return fence
    met = 0.0
    missed = 1.0
    for _ in range(_BISECTIONS):
        middle = (met + missed) / 2
        if loops.slack(limit, fence.centre + middle * ray) >= middle * room:
            met = middle
        else:
            missed = middle
    normal = -loops.slope(limit, fence.centre + missed * ray)
    walls = fence.walls.copy()
    if not normal @ ray > _LEAST_COSINE * np.linalg.norm(normal) * np.linalg.norm(ray):
        normal = ray * (np.arange(len(ray)) < loops.loop_settings)  # the limit is not convex here
    free = np.flatnonzero(~walls.any(1))
    if len(free):
        place = free[0]
    else:  # the wall that is nearest to stopping this point moves in
        place = np.argmax(walls @ ray)
        normal = walls[place] if walls[place] @ ray > 0 else normal
    walls[place] = normal / (normal @ ray * _INSIDE * max(met, missed / 2))
    return Fence(fence.centre, walls)
