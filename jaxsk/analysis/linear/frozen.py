"""The loop of a scheduled law with its settings held, and the search for its weakest."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.frames import Frames
from jaxsk.analysis.linear.loop_model import LoopModel
from jaxsk.analysis.linear.margins import as_reported, is_stable, limited
from jaxsk.analysis.linear.visits import Settings, held, in_the_loop
from jaxsk.control.scheduled import Scheduled
from jaxsk.core.distributions import nominal
from jaxsk.core.hooks import Progress, silent
from jaxsk.core.text import Summary
from jaxsk.simulation.result import plain
from jaxsk.simulation.scenario import Scenario

Pool: TypeAlias = Float[np.ndarray, "points settings"]

STABLE = Limit("floquet_multiplier", 1.0)
#: The step of a difference in a setting.
_NARROW = 1e-3
#: How many points of a pool are tried at random, and how often the weakest is followed downhill.
_AT_RANDOM = 12
_DESCENTS = 3
#: The rows of a readable table, and the linearised loops that are kept for reuse.
_MOST_REPORTED = 16
_REMEMBERED = 64


class Weak(NamedTuple):
    """A point of a pool, by its row, and how far inside a limit it is, as a share of that."""

    slack: float
    row: int
    value: float


class FrozenLoops:
    """Of one scenario with a scheduled law, whose base gains do not change."""

    def __init__(self, scenario: Scenario, progress: Progress = silent) -> None:
        self.scenario = nominal(scenario)
        self._frames = Frames.of(scenario)
        self.law: Scheduled = self.scenario.law
        self._factors = len(self.law.factor_names)
        self.in_the_loop = in_the_loop(self.law)
        self._models: dict[bytes, LoopModel] = {}
        self._progress = progress
        self._searches = itertools.count(1)

    def _model(self, settings: Settings) -> LoopModel:
        if (key := settings[: self.in_the_loop].tobytes()) not in self._models:
            self._models = dict(list(self._models.items())[-_REMEMBERED:])
            self._models[key] = LoopModel.of(held(self.scenario, settings), self._frames)
        return self._models[key]

    def margin(
        self, name: str, settings: Settings, near: float | None = None
    ) -> tuple[float, Callable[[LoopModel], float]]:
        if name != STABLE.goal.name:  # a search, of which a fence takes hundreds
            self._progress("checking margins", next(self._searches), None)
        return limited(name, self._model(settings), self.scenario.units.time, near)

    def slack(self, limit: Limit, settings: Settings) -> float:
        """Below zero if the limit is missed."""
        return _slack(limit, self.margin(limit.goal.name, settings, limit.value)[0])

    def slope(self, limit: Limit, settings: Settings) -> Settings:
        """Of the slack."""
        nearby = self.margin(limit.goal.name, settings)[1]
        slope = np.zeros(len(settings))
        here = _slack(limit, nearby(self._model(settings)))
        for i, step in enumerate(_NARROW * np.eye(self.in_the_loop, len(settings))):
            slope[i] = _slack(limit, nearby(self._model(settings + step))) - here
        return np.nan_to_num(slope / _NARROW, posinf=0.0, neginf=0.0)

    def extremes(self, pool: Pool, directions: Pool | None = None) -> list[int]:
        """The rows at which a setting is least or greatest, or that reach furthest these ways."""
        own = pool[:, : self.in_the_loop]
        others = [] if directions is None else (pool @ directions[directions.any(1)].T).argmax(0)
        rows = np.random.default_rng(0).choice(len(pool), min(_AT_RANDOM, len(pool)), False)
        return list(map(int, dict.fromkeys([*others, *own.argmin(0), *own.argmax(0), *rows])))

    def weakest(self, limit: Limit, pool: Pool, directions: Pool | None = None) -> Weak:
        """The least of the extremes, and then of the points that lie furthest downhill from it."""
        slacks = {row: self.slack(limit, pool[row]) for row in self.extremes(pool, directions)}
        for _ in range(_DESCENTS):
            row = min(slacks, key=slacks.__getitem__)
            downhill = int(np.argmin(pool @ self.slope(limit, pool[row])))
            if downhill in slacks:
                break
            slacks[downhill] = self.slack(limit, pool[downhill])
        row = min(slacks, key=slacks.__getitem__)
        name = limit.goal.name
        return Weak(slacks[row], row, float(as_reported(name, self.margin(name, pool[row])[0])))

    def described(
        self, pool: Pool, times: Float[np.ndarray, " points"], rows: Sequence[int] = ()
    ) -> list[Summary]:
        """These rows, the least stable point and some extremes, in the order of their times."""
        rows = [*rows, self.weakest(STABLE, pool).row, *self.extremes(pool)]
        points = []
        for row in sorted(list(dict.fromkeys(rows))[:_MOST_REPORTED], key=times.__getitem__):
            multiplier = self.margin(STABLE.goal.name, pool[row])[0]
            disk = math.nan
            if math.isfinite(multiplier):
                disk = as_reported("disk_margin", self.margin("disk_margin", pool[row])[0])
            figures = {
                "time_s": times[row] * self.scenario.units.time,
                "factors": np.exp(pool[row, : self._factors]),
                "weights": pool[row, self._factors :],
                "floquet_multiplier": multiplier,
                "disk_margin": disk,
            }
            stable = {"stable": is_stable(multiplier)}
            points.append({name: plain(value) for name, value in figures.items()} | stable)
        return points


def _slack(limit: Limit, value: float) -> float:
    if math.isnan(value):
        return -math.inf
    return value / limit.value - 1 if limit.is_lower else math.log(limit.value / max(value, 1e-300))
