"""Building the fence that keeps a law's settings where their frozen loops meet the limits.

Each setting that misses a limit gives a wall: the tangent to the limit, a little inside it.
"""

from collections.abc import Sequence

import numpy as np

from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.frozen import FrozenLoops, Pool
from jaxsk.analysis.linear.visits import Settings
from jaxsk.control.safeguards import Fence

#: A fixed count, so that adding a wall does not recompile the loop.
WALLS = 24
#: How far along the way from the centre to the limit a wall stands.
_INSIDE = 0.95
#: New runs reach a little further than those seen, so the pool is stretched by this much first.
_STRETCH = 1.2
#: Bounds the work of building a fence.
_MOST_CUTS = 40
#: This many bisections place a wall to under 1 %.
_BISECTIONS = 7
#: The slack that is sought for the centre, and the lengths of the steps towards it.
_ROOMY = 0.2
_STEPS = (1.0, 0.5, 0.25, 0.1, 0.03)
#: Bounds the work of seeking the centre, which need not be the best one.
_MOST_CLIMBS = 8
#: The least cosine between a wall's normal and its ray. A wall along the ray would not stop it.
_LEAST_COSINE = 0.05

Demands = Sequence[tuple[FrozenLoops, Limit]]


def find_centre(demands: Demands) -> Settings | None:
    """Settings well inside the limits, though tuned gains lie on them; None if none are found."""
    low, high = demands[0][0].law.setting_range

    def least_slack(settings: Settings) -> tuple[float, int]:
        slacks = [loops.slack(limit, settings) for loops, limit in demands]
        # A slow mode of a filter is near to one at any gains, and far from unstable.
        slacks = [
            _ROOMY if slack > 0 and not limit.is_lower and limit.value >= 1 else slack
            for slack, (_, limit) in zip(slacks, demands, strict=True)
        ]
        return min(slacks), int(np.argmin(slacks))

    centre = np.zeros(len(low))
    for _ in range(_MOST_CLIMBS):
        slack, place = least_slack(centre)
        if slack >= _ROOMY:
            break
        loops, limit = demands[place]
        slope = loops.slope(limit, centre)
        uphill = slope / (np.linalg.norm(slope) or 1.0)
        trials = (np.clip(centre + step * uphill, low, high) for step in _STEPS)
        better = next((x for x in trials if least_slack(x)[0] > slack), None)
        if better is None:
            break
        centre = better
    return centre if least_slack(centre)[0] > 0 else None


def pull_inside(fence: Fence, pool: Pool) -> Pool:
    offsets = pool - fence.centre
    return fence.centre + offsets / np.maximum((offsets @ fence.walls.T).max(1), 1.0)[:, None]


def add_walls(fence: Fence, demands: Demands, pool: Pool) -> Fence:
    """Add walls until no point of the pool is found to miss a limit once it is inside."""
    stretched = fence.centre + _STRETCH * (pool - fence.centre)
    pool = np.clip(stretched, *demands[0][0].law.setting_range)
    cuts = 0
    for loops, limit in demands:
        while cuts < _MOST_CUTS:
            before = cuts
            points = pull_inside(fence, pool)
            rows = loops.extremes(points, fence.walls)
            for _, row in sorted(zip(loops.slacks(limit, points[rows]), rows, strict=True)):
                point = pull_inside(fence, pool[row, None])[0]
                if loops.slack(limit, point) < 0:
                    fence = _with_wall(fence, loops, limit, point)
                    cuts += 1
            if cuts == before:
                weakest = loops.weakest(limit, points, fence.walls)
                point = points[weakest.row]
                exact = loops.exact_slack(limit, point) if weakest.slack >= 0 else weakest.slack
                if exact >= 0:
                    break
                error = weakest.slack - exact if weakest.slack >= 0 else 0.0
                fence = _with_wall(fence, loops, limit, point, error)
                cuts += 1
    return fence


def _with_wall(
    fence: Fence, loops: FrozenLoops, limit: Limit, outside: Settings, error: float = 0.0
) -> Fence:
    """Add a wall where the ray from the centre to a point `outside` the limit crosses it.

    The estimate of the slack is too high by `error` at that point, and by less nearer the centre.
    """
    ray = outside - fence.centre
    if not ray[: loops.loop_settings].any():  # the centre itself misses, as validation will show
        return fence
    met = 0.0
    missed = 1.0
    for _ in range(_BISECTIONS):
        middle = (met + missed) / 2
        if loops.slack(limit, fence.centre + middle * ray) >= middle * error:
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
