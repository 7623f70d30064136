"""The loop of a scheduled law with its settings held, and the search for its weakest."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.estimate import ESTIMATED, MarginEstimator, margin_limits
from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.analysis.linear.margins import (
    LimitedMargin,
    as_reported,
    is_stable,
    is_unstable,
    limited_margin,
)
from jaxsk.analysis.linear.visits import Settings, frozen_scenario, loop_setting_count
from jaxsk.control.safeguards import Fence
from jaxsk.control.scheduled import Scheduled
from jaxsk.core.distributions import nominal
from jaxsk.core.hooks import Progress, silent
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario

Pool: TypeAlias = Float[np.ndarray, "points settings"]

STABLE = Limit("floquet_multiplier", 1.0)
#: The step of a difference in a setting.
_NARROW = 1e-3
#: How many points that are spread over a pool are tried in training, and for a verdict.
FEW = 24
MANY = 96
#: This share of them is on the walls of a fence.
_SHARE_ON_WALLS = 0.75
#: A point counts as on a wall beyond this share of the way there.
_ON_A_WALL = 0.97
#: The weakest point in so many is followed downhill, as far as each of these curvatures allows.
_ROWS_A_DESCENT = 30
_CURVATURES = (0.0, 0.1, 0.5)
#: A pool whose points have all this slack so far is in no danger.
_CLEAR = 0.1
#: The rows of a readable table, and the linearised loops that are kept for reuse.
_MOST_REPORTED = 16
_REMEMBERED = 64


@dataclasses.dataclass(frozen=True)
class FrozenPoint:
    """The loop with the settings of one moment. It has no figures if the law has no derivative."""

    time_s: float | None
    factors: list[float | None]
    weights: list[float | None]
    floquet_multiplier: float | None
    disk_margin: float | None
    stable: bool

    @property
    def is_unstable(self) -> bool:
        return is_unstable(self.floquet_multiplier or 0.0)


class WeakestPoint(NamedTuple):
    """A point of a pool, by its row, and how far inside a limit it is, as a share of that."""

    slack: float
    row: int


class FrozenLoops:
    """The linearised loops of one scenario, with its schedule held at any settings."""

    def __init__(
        self, scenario: Scenario, progress: Progress = silent, limits: Sequence[Limit] = ()
    ) -> None:
        """The slacks of these `limits` are quick estimates, if their margins have one."""
        self.scenario = nominal(scenario)
        self._frames = Frames.of(scenario)
        self.law: Scheduled = self.scenario.law
        self._factors = len(self.law.factor_names)
        self.loop_settings = loop_setting_count(self.law)
        self._models: dict[bytes, LoopModel] = {}
        self._progress = progress
        self._searches = itertools.count(1)
        self._estimated = [limit for limit in limits if limit.goal.metric in ESTIMATED]
        self._limits = margin_limits({limit.goal.name: limit.value for limit in self._estimated})

    @functools.cached_property
    def _estimator(self) -> MarginEstimator:
        model = self._model(np.full(self.loop_settings, _NARROW))  # no weight is zero by chance
        has_disk = any(limit.goal.metric == "disk_margin" for limit in self._estimated)
        loops = self.scenario, frozen_scenario, self._frames, model
        return MarginEstimator(*loops, self.loop_settings, has_disk)

    def _model(self, settings: Settings) -> LoopModel:
        key = settings[: self.loop_settings].tobytes()
        if key not in self._models:
            self._models = dict(list(self._models.items())[-_REMEMBERED:])
            self._models[key] = LoopModel.of(frozen_scenario(self.scenario, settings), self._frames)
        return self._models[key]

    def margin(self, name: str, settings: Settings, near: float | None = None) -> LimitedMargin:
        if name != STABLE.goal.name:  # a search, of which a fence takes hundreds
            self._progress("checking margins", next(self._searches), None)
        return limited_margin(name, self._model(settings), self.scenario.units.time, near)

    def slacks(self, limit: Limit, pool: Pool) -> list[float]:
        """How far inside a limit each loop is, as a share of that. It is negative outside."""
        if limit in self._estimated:
            figures = self._estimator(pool[:, : self.loop_settings], self._limits)
            return [_slack(limit, value) for value in figures[:, ESTIMATED.index(limit.goal.name)]]
        return [self.exact_slack(limit, each) for each in pool]

    def slack(self, limit: Limit, settings: Settings) -> float:
        return self.slacks(limit, settings[None])[0]

    def exact_slack(self, limit: Limit, settings: Settings) -> float:
        return _slack(limit, self.margin(limit.goal.name, settings, limit.value).value)

    def slope(self, limit: Limit, settings: Settings) -> Settings:
        """The gradient of the slack."""
        name = limit.goal.name
        own = settings[: self.loop_settings]
        points = np.vstack([own, own + _NARROW * np.eye(len(own))])
        if limit in self._estimated:
            values = self._estimator.near(own, points, self._limits)[:, ESTIMATED.index(name)]
        else:
            nearby = self.margin(name, settings).of_nearby_loop
            values = np.array([nearby(self._model(point)) for point in points])
        here, *moved = (_slack(limit, value) for value in values)
        with np.errstate(invalid="ignore"):
            slope = np.nan_to_num((np.array(moved) - here) / _NARROW, posinf=0.0, neginf=0.0)
        return np.pad(slope, (0, len(settings) - len(own)))

    def extremes(self, pool: Pool, fence: Fence | None = None, spread: int = FEW) -> list[int]:
        """The rows at which a setting is least or greatest, and so many that are `spread` out.

        A flat wall reaches beyond a curved limit far from where it was placed. So with a `fence`,
        most of those are on its walls, and the row that is nearest to each wall is added.
        """
        own = pool[:, : self.loop_settings]
        rows = [*own.argmin(0), *own.argmax(0)]
        if fence is not None and fence.walls.any():
            reaches = (pool - fence.centre) @ fence.walls[fence.walls.any(1)].T
            outer = np.flatnonzero(reaches.max(1) > _ON_A_WALL)
            on_walls = outer[_far_apart(own[outer], round(_SHARE_ON_WALLS * spread))]
            rows = [*reaches.argmax(0), *rows, *on_walls]
            spread -= len(on_walls)
        return list(map(int, dict.fromkeys([*rows, *_far_apart(own, spread)])))

    def weakest(self, limit: Limit, pool: Pool, rows: Sequence[int]) -> WeakestPoint:
        """The least of these rows, and of the points that lie downhill from the weakest of them."""
        slacks = dict(zip(rows, self.slacks(limit, pool[list(rows)]), strict=True))
        followed: set[int] = set()
        for _ in range(max(len(rows) // _ROWS_A_DESCENT, 1)):
            row = min(slacks.keys() - followed, key=lambda row: (slacks[row], row))
            if slacks[row] > _CLEAR and followed:
                break
            followed.add(row)
            slope = self.slope(limit, pool[row])
            offsets = pool - pool[row]
            falls = offsets @ slope
            bends = np.linalg.norm(slope) * np.einsum("ij,ij->i", offsets, offsets)
            lower = sorted({int(np.argmin(falls + c * bends)) for c in _CURVATURES} - slacks.keys())
            if lower:
                slacks.update(zip(lower, self.slacks(limit, pool[lower]), strict=True))
        row = min(slacks, key=slacks.__getitem__)
        return WeakestPoint(slacks[row], row)

    def summarize(
        self, pool: Pool, times: Float[np.ndarray, " points"], rows: Sequence[int]
    ) -> list[FrozenPoint]:
        """These rows, the least stable point and some extremes, in the order of their times."""
        extremes = self.extremes(pool)
        rows = [*rows, self.weakest(STABLE, pool, extremes).row, *extremes]
        points = []
        for row in sorted(list(dict.fromkeys(rows))[:_MOST_REPORTED], key=times.__getitem__):
            multiplier = self.margin(STABLE.goal.name, pool[row]).value
            disk = math.nan
            if math.isfinite(multiplier):
                disk = as_reported("disk_margin", self.margin("disk_margin", pool[row]).value)
            point = FrozenPoint(
                time_s=plain(times[row] * self.scenario.units.time),
                factors=plain(np.exp(pool[row, : self._factors])),
                weights=plain(pool[row, self._factors :]),
                floquet_multiplier=plain(multiplier),
                disk_margin=plain(disk),
                stable=is_stable(multiplier),
            )
            points.append(point)
        return points


def _slack(limit: Limit, value: float) -> float:
    if math.isnan(value):
        return -math.inf
    return value / limit.value - 1 if limit.is_lower else math.log(limit.value / max(value, 1e-300))


def _far_apart(points: Pool, count: int) -> Int[np.ndarray, " rows"]:
    """Each is the furthest from those before it."""
    rows = np.zeros(min(count, len(points)), int)
    distances = np.full(len(points), np.inf)
    for place in range(1, len(rows)):
        to_last = scipy.spatial.distance.cdist(points[rows[place - 1], None], points)[0]
        distances = np.minimum(distances, to_last)
        rows[place] = distances.argmax()
    return rows
